"""Simulated surveys of the real Earth, with the errors that such surveys have."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from tilegeo.errors import InputError
from tilegeo.field.points import unit_vectors
from tilegeo.field.surface import Surface
from tilegeo.formats.grids import grid_in, surface_of
from tilegeo.formats.icgem import read_icgem
from tilegeo.formats.vocabulary import Vocabulary
from tilegeo.numerics.arrays import Floats
from tilegeo.ocean.orbits import SECONDS_PER_DAY
from tilegeo.reduction.background import Background
from tilegeo.simulation import surveys
from tilegeo.simulation.earth import RealEarth
from tilegeo.simulation.files import prepare_folder, write_grids, write_workflow
from tilegeo.simulation.surveys import ALTITUDE, GROUND_MARGIN, SATELLITE_MARGIN, Bounds
from tilegeo.workflow.job import load_job
from tilegeo.workflow.tiling import widened

_STATIONS_PER_SURVEY = 5000
_MOST_SURVEYS = 20
_SURVEY_NOISE = (0.5, 2.0)
"""In mGal: the range of the land surveys' noise."""
_SURVEY_OFFSET = 0.3
"""In mGal: the sigma of the land surveys' levels."""
_DRIFT_PER_BIAS = 0.4
"""The sigma of a cruise's drift from start to end, as a share of that of its bias."""
_ALTIMETRY = {
    "quantity": "sea_surface_height",
    "sigma": 0.03,
    "time_units": "seconds since 2010-01-01",
}
_DATA: dict[str, dict[str, Any]] = {
    "land_gravity": {"quantity": "gravity_anomaly"},
    "ship_gravity": {"quantity": "gravity_anomaly", "sigma": 2.0, "parameters": ["bias", "tilt"]},
    "repeat_altimetry": _ALTIMETRY | {"stack": True},
    "geodetic_altimetry": _ALTIMETRY | {"parameters": ["bias", "tilt"]},
    "gradients": {"quantity": "potential_rr", "sigma": surveys.GRADIENT_NOISE},
}
_OF_THE_SEA = ["mean_dynamic_topography", "current_east", "current_north"]


def simulate_real_earth(
    folder: Path,
    region: dict[str, Any],
    *,
    truth: str,
    reference: str,
    dems: list[str],
    topography: str | None,
    observations: int,
    track_bias: float,
    cruise_bias: float,
    altimeter_factor: int,
    seed: int,
    overwrite: bool,
) -> Path:
    """The arguments are those of `simulate`."""
    terrain = {"terrain": {"dem": dems, "reduction": "rtm"}} if dems else {}
    quantities = ["geoid", "gravity_anomaly"]
    if topography:
        quantities += _OF_THE_SEA
    workflow: dict[str, Any] = {
        "region": region,
        "reference": {"model": reference},
        **terrain,
        "data": [{"name": name, "path": f"{name}.csv", **keys} for name, keys in _DATA.items()],
        "output": {"path": "result.zarr", "quantities": quantities},
    }
    job = load_job(workflow | {"reference": {"model": truth}, "region": region | {"cell": 360}})
    removed = read_icgem(reference)
    sea = None if topography is None else _read_topography(topography)
    background = Background.read(job)
    assert background.model is not None
    if removed.max_degree >= background.model.max_degree:
        raise InputError(
            f"{truth} must go to a higher degree than {reference}, which is removed. "
            "Are they swapped?"
        )
    if background.model.tide_system in ("tide_free", "zero_tide"):
        workflow["reference"]["tide_system"] = background.model.tide_system
    prepare_folder(folder, overwrite)
    of_earth, random = np.random.default_rng(seed).spawn(2)
    earth = RealEarth(background, sea, of_earth)
    tables = _places(earth, job.tiling.region.bounds, observations, altimeter_factor, random)
    workflow["data"] = [data for data in workflow["data"] if len(tables[data["name"]])]
    if not any("altimetry" in data["name"] for data in workflow["data"]):
        workflow["output"]["quantities"] = ["geoid", "gravity_anomaly"]
    path = write_workflow(folder, workflow, seed)

    for data in workflow["data"]:
        table = _observed(earth, data["quantity"], tables[data["name"]].round(6))
        if data["name"] == "land_gravity":
            table = _with_survey_errors(table, random)
        else:
            table["value"] += random.normal(0, data["sigma"], len(table))
        if data["name"] == "ship_gravity":
            error, cruises = _cruise_errors(table, cruise_bias, random)
            table["value"] += error
            cruises.to_csv(folder / "true_cruises.csv", index=False)
        if data["name"] == "geodetic_altimetry":
            table["value"] += surveys.orbit_errors(table, track_bias, random)
        table.round({"value": 7}).to_csv(folder / data["path"], index=False)
    _write_truth(folder / "truth.nc", earth, job.tiling.longitude, job.tiling.latitude)
    return path


def _read_topography(path: str) -> Surface:
    surface = surface_of(path, grid_in(path, Vocabulary.of("mean_dynamic_topography")))
    if not 0 <= np.nanmax(np.abs(surface.height), initial=-1) < 10 or min(surface.height.shape) < 4:
        raise InputError(
            f"{path}: this is no dynamic topography in metres on 4 by 4 nodes or more. "
            "Check the file."
        )
    return surface


def _places(
    earth: RealEarth, bounds: Bounds, number: int, factor: int, random: np.random.Generator
) -> dict[str, pd.DataFrame]:
    """Land and sea get their shares by area.

    At sea, ships and the two altimeters get a third each, and the altimeters that times a `factor`.
    """
    ground = widened(bounds, GROUND_MARGIN)
    sea_share = surveys.at_sea(surveys.scatter(ground, 20_000, random)).mean()
    third = round(number * sea_share) // 3
    marine = {
        "ship_gravity": surveys.cruises(ground, third, random),
        "repeat_altimetry": surveys.altimeter_tracks(ground, factor * third, random, repeats=True),
        "geodetic_altimetry": surveys.altimeter_tracks(ground, factor * third, random),
    }
    # The coastline is coarser than a DEM may be, and no ship sails under a hill.
    for name, table in marine.items():
        height = earth.height(table["longitude"].to_numpy(), table["latitude"].to_numpy())
        marine[name] = table[height == 0]
    ships, *altimeters = map(len, marine.values())
    land = surveys.land_stations(ground, number - ships - sum(altimeters) // factor, random)
    grid = surveys.satellite_grid(widened(bounds, SATELLITE_MARGIN)).assign(height=ALTITUDE)
    return {"land_gravity": land, **marine, "gradients": grid}


def _observed(earth: RealEarth, quantity: str, table: pd.DataFrame) -> pd.DataFrame:
    """The table with its true values. What is no track and no satellite's grid is on the ground."""
    longitude = table["longitude"].to_numpy()
    latitude = table["latitude"].to_numpy()
    if quantity == "sea_surface_height":
        days = table["time"].to_numpy() / SECONDS_PER_DAY
        return table.assign(value=earth.sea_surface(longitude, latitude, days))
    if "height" not in table:
        height = 0.0 if "track" in table else earth.height(longitude, latitude).round(1)
        table = table.assign(height=height)
    value = earth.field(quantity, longitude, latitude, table["height"].to_numpy())
    return table.assign(value=value)


def _with_survey_errors(table: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    """Each survey has the stations nearest to its centre, its own noise and its own level."""
    vectors = unit_vectors(table["longitude"].to_numpy(), table["latitude"].to_numpy()).T
    count = min(1 + len(table) // _STATIONS_PER_SURVEY, _MOST_SURVEYS)
    _, survey = cKDTree(vectors[:count]).query(vectors)
    level = random.normal(0, _SURVEY_OFFSET, count)
    noise = random.uniform(*_SURVEY_NOISE, count)
    error = random.normal(level[survey], noise[survey])
    return table.assign(survey=survey + 1, value=table["value"] + error)


def _cruise_errors(
    table: pd.DataFrame, sigma: float, random: np.random.Generator
) -> tuple[Floats, pd.DataFrame]:
    """Each row's error in mGal, and each cruise's bias and drift."""
    names, cruise = np.unique(table["track"], return_inverse=True)
    time = table.groupby("track")["time"]
    duration = time.transform("max") - time.transform("min")
    share = ((table["time"] - time.transform("mean")) / duration).fillna(0)
    bias, drift = random.normal(0, [[sigma], [_DRIFT_PER_BIAS * sigma]], (2, names.size))
    error = bias[cruise] + drift[cruise] * share.to_numpy()
    return error, pd.DataFrame({"cruise": names, "bias": bias, "drift": drift})


def _write_truth(path: Path, earth: RealEarth, longitude: Floats, latitude: Floats) -> None:
    east = np.tile(longitude, latitude.size)
    north = np.repeat(latitude, longitude.size)
    height = earth.height(east, north)
    grids = {name: earth.field(name, east, north, height) for name in ("geoid", "gravity_anomaly")}
    grids |= earth.circulation(east, north)
    grids = {name: grid.reshape(latitude.size, -1) for name, grid in grids.items()}
    write_grids(path, longitude, latitude, grids)
