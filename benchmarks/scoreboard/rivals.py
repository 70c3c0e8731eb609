"""What a user has for nothing: EGM2008, and thirty lines of kriging or optimal interpolation."""

from functools import cache

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

import tilegeo
from benchmarks.real_data import DATA
from benchmarks.stations import BOUGUER, kilometres, kriged

EGM2008 = DATA / "ggm/EGM2008_to2190.gfc.gz"
ON_EGM2008 = {"reference": {"model": EGM2008}}
WITH_SATELLITES = {"reference": {"model": [EGM2008, DATA / "ggm/ITU_GGC16_headerless.txt"]}}


@cache
def _field():
    return tilegeo.ReferenceField(tilegeo.read_icgem(EGM2008))


def egm2008(quantity, table):
    """At a table's places, whose heights are above sea level."""
    longitude, latitude = table["longitude"].to_numpy(), table["latitude"].to_numpy()
    geoid = _field().evaluate("height_anomaly", longitude, latitude)
    return _field().evaluate(
        quantity, longitude, latitude, geoid + np.asarray(table.get("height", 0.0))
    )


def kriged_bouguer(known, wanted):
    return kriged(known, wanted, BOUGUER).to_numpy()


def kriged_residuals(known, wanted):
    """EGM2008, plus ordinary kriging of the anomalies that it leaves."""
    residuals = known.assign(value=known["value"] - egm2008("gravity_anomaly", known), height=0.0)
    return (
        egm2008("gravity_anomaly", wanted)
        + kriged(residuals, wanted.assign(height=0.0), 0.0).to_numpy()
    )


def optimal_interpolation(known, wanted, count=200):
    """Of sea level: a Matérn 3/2 of 4 cm, 40 km and 20 days, a Gaussian of 5 cm and 400 km, and 1
    cm of noise.
    """

    def covariance(distance, days):
        scaled = np.sqrt(3) * distance / 40
        eddies = 0.04**2 * (1 + scaled) * np.exp(-scaled - np.abs(days) / 20)
        return eddies + 0.05**2 * np.exp(-((distance / 400) ** 2))

    places, times, mean = kilometres(known), known["time"].to_numpy(), known["value"].mean()
    values, found = known["value"].to_numpy() - mean, []
    distances, nearest = cKDTree(places).query(kilometres(wanted), count)
    for distance, index, time in zip(distances, nearest, wanted["time"], strict=True):
        matrix = covariance(cdist(places[index], places[index]), times[index, None] - times[index])
        weights = np.linalg.solve(
            matrix + 0.01**2 * np.eye(count), covariance(distance, times[index] - time)
        )
        found.append(weights @ values[index])
    return mean + np.array(found)
