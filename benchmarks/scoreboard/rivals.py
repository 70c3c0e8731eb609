"""What a user has for nothing: EGM2008, and some lines of kriging or optimal interpolation."""

from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve
from scipy.optimize import minimize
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


def kriged_component(known, wanted, name, side):
    """Kriging of the means in boxes, with the length and the noise that best predict each box."""
    boxes = known.groupby([known["longitude"] // side, known["latitude"] // side])
    means = boxes[["longitude", "latitude", name]].mean()
    places, values = kilometres(means), (means[name] - means[name].mean()).to_numpy()

    def covariance(at, length):
        scaled = np.sqrt(3) * cdist(at, places) / length
        return (1 + scaled) * np.exp(-scaled)

    trials = []
    for length, nugget, noise in product((30, 50, 80, 130, 200), (0.01, 0.1, 0.3), (1, 3, 10, 30)):
        errors = np.diag(nugget + noise / boxes.size().to_numpy())
        inverse = np.linalg.inv(covariance(places, length) + errors)
        weights = inverse @ values
        misfit = np.average((weights / np.diag(inverse)) ** 2, weights=boxes.size().clip(upper=40))
        trials.append((misfit, length, weights))
    _, length, weights = min(trials, key=lambda trial: trial[0])
    return means[name].mean() + covariance(kilometres(wanted), length) @ weights


class Interpolation(NamedTuple):
    """Optimal interpolation of sea level: eddies of Matérn's 3/2, and a Gaussian of 400 km."""

    eddies: float = 0.04
    kilometres: float = 40.0
    days: float = 20.0
    broad: float = 0.05
    noise: float = 0.01
    """The three sigmas are in metres."""

    def covariance(self, distance, days):
        scaled = np.sqrt(3) * distance / self.kilometres
        eddies = self.eddies**2 * (1 + scaled) * np.exp(-scaled - np.abs(days) / self.days)
        return eddies + self.broad**2 * np.exp(-((distance / 400) ** 2))

    def weights(self, known):
        places, times = kilometres(known), known["time"].to_numpy()
        matrix = self.covariance(cdist(places, places), times[:, None] - times)
        values = known["value"].to_numpy()
        noise = self.noise**2 * np.eye(len(known))
        return solve(matrix + noise, values - values.mean(), assume_a="pos")

    def __call__(self, known, wanted, steps=(), count=1000):
        """The sea level, and its change over each of some `steps` in degrees east and north.

        The places of one square degree and three days share their nearest `count` heights.
        """

        def position(table):
            return np.column_stack([kilometres(table), table["time"] * self.kilometres / self.days])

        tree, found = cKDTree(position(known)), np.empty((1 + len(steps), len(wanted)))
        boxes = [wanted["longitude"] // 1, wanted["latitude"] // 1, wanted["time"] // 3]
        for index in wanted.groupby(boxes).indices.values():
            own = wanted.iloc[index]
            near = known.iloc[tree.query(position(own).mean(axis=0), min(count, len(known)))[1]]
            level = partial(self.level, near, self.weights(near), own)
            changes = [level(np.divide(one, 2)) - level(np.divide(one, -2)) for one in steps]
            found[:, index] = level((0, 0)), *changes
        return found

    def level(self, known, weights, wanted, shift):
        moved = wanted[["longitude", "latitude"]] + shift
        days = wanted["time"].to_numpy()[:, None] - known["time"].to_numpy()
        covariance = self.covariance(cdist(kilometres(moved), kilometres(known)), days)
        return known["value"].mean() + covariance @ weights

    @classmethod
    def tuned(cls, known, size=600, boxes=12):
        """With the scales that best predict each known pass from the others, in some boxes."""
        position = np.column_stack([kilometres(known), 4 * known["time"]])
        centres = np.random.default_rng(0).choice(len(known), boxes)
        parts = []
        for index in cKDTree(position).query(position[centres], size)[1]:
            own = known.iloc[index]
            times = own["time"].to_numpy()
            apart = cdist(kilometres(own), kilometres(own)), times[:, None] - times
            passes = own.reset_index().groupby("track").indices.values()
            parts.append((apart, (own["value"] - own["value"].mean()).to_numpy(), passes))

        def misfit(logarithms):
            trial, total = cls(cls().eddies, *np.exp(logarithms)), 0.0
            for apart, values, passes in parts:
                inverse = np.linalg.inv(trial.covariance(*apart) + trial.noise**2 * np.eye(size))
                weights = inverse @ values
                for own in passes:
                    total += np.sum(solve(inverse[np.ix_(own, own)], weights[own]) ** 2)
            return np.log(total)

        start = np.log(cls()[1:])
        limits = list(zip(start - 2.5, start + 2.5, strict=True))
        best = minimize(misfit, start, bounds=limits, options={"maxfun": 50, "ftol": 1e-4})
        return cls(cls().eddies, *np.exp(best.x))
