"""What a satellite-only model does for the geoid: python -m benchmarks.satellites [STORE ...]

Without a store it runs a closed loop. Stores of real data are set against a GOCE model.
"""

import logging
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.special import sph_legendre_p_all

import tilegeo
from benchmarks.real_data import DATA
from benchmarks.stations import rms
from tilegeo.field.harmonics import HarmonicModel
from tilegeo.formats.icgem import write_icgem

MODELS = DATA / "ggm"
BOUNDS = (20, 26, -30, -24)
PATCH = (21.75, -28.25)
BUMP = (24.3, -25.7)
"""The middles of the stations that are 6 mGal too high, and of the model's error of 30 cm."""


def random_earth(last_degree):
    """The flattened Earth, with random coefficients by Kaula's rule beyond degree 4."""
    degree = np.arange(last_degree + 1)
    normal, zero = np.zeros((2, degree.size, degree.size))
    normal[[0, 2, 4], 0] = 1, -4.841651e-4, 7.903e-7
    flattened = HarmonicModel(
        "normal", 3.986004415e14, 6_378_136.3, normal, zero, None, "tide_free"
    )
    kaula = 1e-5 / degree.clip(1) ** 2 * (degree > 4)
    return with_errors(flattened, kaula, "simulated", np.random.default_rng(99))


def with_errors(truth, sigma, name, random):
    """The truth up to the last degree of `sigma`, which is that of each of its coefficients."""
    model = truth.truncated(sigma.size - 1)
    cosine, sine = np.tril(random.standard_normal((2, sigma.size, sigma.size))) * sigma[:, None]
    sine[:, 0] = 0
    power = (2 * np.arange(sigma.size) + 1) * sigma**2
    errors = {"cosine": model.cosine + cosine, "sine": model.sine + sine, "error_power": power}
    return replace(model, name=name, **errors)


def with_bump(model, metres):
    """Its geoid is raised by a bell of 0.7°, less the waves below degree 70 that GRACE knows."""
    degree = np.arange(model.max_degree + 1)
    longitude, latitude = np.radians(BUMP)
    shape = np.exp(-((degree * np.radians(0.7)) ** 2) / 2) * (degree >= 70)
    shape *= metres / model.radius / (shape @ (2 * degree + 1))
    legendre = sph_legendre_p_all(model.max_degree, model.max_degree, np.pi / 2 - latitude)[0]
    norm = np.sqrt(np.where(degree == 0, 4 * np.pi, 8 * np.pi)) * (-1) ** degree
    bump = shape[:, None] * legendre[:, : degree.size] * norm * np.exp(1j * degree * longitude)
    return replace(model, cosine=model.cosine + bump.real, sine=model.sine + bump.imag)


def simulated_job(folder, truth, has_faults, seed=0, stations=4000):
    """With a combined model to degree 360, and a satellite-only one with errors like GOCE's."""
    random = np.random.default_rng(seed)
    degree = np.arange(361)
    of_combined = 1e-10 * np.interp(
        degree, [2, 3, 50, 100, 200, 360], [0, 0.02, 0.14, 0.9, 0.3, 0.1]
    )
    of_satellite = 2e-12 * (1 + np.exp((degree[:281] - 110) / 40)) * (degree[:281] > 2)
    combined = with_bump(with_errors(truth, of_combined, "combined", random), 0.3 * has_faults)
    write_icgem(combined, folder / "combined.gfc")
    write_icgem(with_errors(truth, of_satellite, "satellite", random), folder / "satellite.gfc")

    west, east, south, north = BOUNDS
    longitude, latitude = random.uniform(
        [west - 1, south - 1], [east + 1, north + 1], (stations, 2)
    ).T
    field = tilegeo.ReferenceField(truth)
    geoid = field.evaluate("height_anomaly", longitude, latitude)
    value = field.evaluate("gravity_anomaly", longitude, latitude, geoid)
    in_patch = (np.abs(longitude - PATCH[0]) < 0.75) & (np.abs(latitude - PATCH[1]) < 0.75)
    value += random.standard_normal(stations) + 6.0 * has_faults * in_patch
    table = pd.DataFrame({"longitude": longitude, "latitude": latitude, "value": value})
    table.to_csv(folder / "stations.csv", index=False)
    return {
        "region": {"bounds": BOUNDS, "spacing": 0.2},
        "reference": {"model": [folder / "combined.gfc", folder / "satellite.gfc"]},
        "data": [{"path": folder / "stations.csv", "quantity": "gravity_anomaly"}],
        "output": {"path": folder / "result.zarr", "quantities": ["height_anomaly"]},
    }


def errors_of(result, truth):
    """The geoid's rms error in cm, and error/sigma."""
    nodes = np.meshgrid(result["longitude"], result["latitude"])
    error = result["height_anomaly"] - tilegeo.ReferenceField(truth).evaluate("geoid", *nodes)
    return 100 * rms(error.to_numpy()), rms((error / result["height_anomaly_sigma"]).to_numpy())


def closed_loop(folder):
    """The truth is EGM2008 to degree 720."""
    truth = tilegeo.read_icgem(MODELS / "EGM2008_to2190.gfc.gz").truncated(720)
    print("| Faults | Models | Error (cm) | Error/sigma |\n|---|---|---|---|")
    named = []
    for has_faults in (False, True):
        workflow = simulated_job(folder, truth, has_faults)
        both = workflow["reference"]["model"]
        for name, models in (("combined", both[0]), ("both", both)):
            own = workflow | {"reference": {"model": models}}
            result = tilegeo.run(own, overwrite=True, report=name == "both")
            error, ratio = errors_of(result, truth)
            print(f"| {'yes' if has_faults else 'no'} | {name} | {error:.1f} | {ratio:.2f} |")
        notes = result.attrs["notes"].splitlines()
        named += [note for note in notes if "Against the satellite" in note] or [
            "Nothing is named."
        ]
    print(*named, sep="\n")


def less_goce(result):
    """The geoid less an independent GOCE model's to degree 200, smoothed over 60 km."""
    goce = tilegeo.read_icgem(MODELS / "GOCE_TIM_R6_nosigma_headerless.txt", 200)
    whole = tilegeo.read_icgem(MODELS / "EGM2008_to2190.gfc.gz")
    cosine, sine = whole.cosine.copy(), whole.sine.copy()
    cosine[3:201, :201] = goce.cosine[3:]
    sine[3:201, :201] = goce.sine[3:]
    field = tilegeo.ReferenceField(replace(whole, cosine=cosine, sine=sine))
    nodes = np.meshgrid(result["longitude"], result["latitude"])
    height = result["surface_height"].to_numpy() if "surface_height" in result else 0.0
    difference = result["height_anomaly"] - field.evaluate("height_anomaly", *nodes, height)
    kilometres = 111.2 * float(result["latitude"][1] - result["latitude"][0])
    widths = 60 / kilometres / np.array([1, np.cos(np.radians(nodes[1].mean()))])
    inside = gaussian_filter(np.ones(difference.shape), widths, mode="constant")
    return gaussian_filter(difference.to_numpy(), widths, mode="constant") / inside


def goce(*stores):
    """For stores that `python -m benchmarks.scoreboard --keep` has left."""
    for store in stores:
        difference = 100 * less_goce(xr.open_zarr(store))
        print(f"{store}: {rms(difference):.1f} cm rms, {abs(difference).max():.0f} at most")


if __name__ == "__main__":
    logging.getLogger("tilegeo").setLevel("ERROR")
    if sys.argv[1:]:
        goce(*sys.argv[1:])
    else:
        with tempfile.TemporaryDirectory() as scratch:
            closed_loop(Path(scratch))
