"""A closed loop: simulated files, a workflow that uses them, and the truth for its result."""

from collections.abc import Sequence
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tilegeo.errors import InputError
from tilegeo.field.conventions import tide_shift
from tilegeo.field.quantities import quantity_named
from tilegeo.field.surface import Surface
from tilegeo.formats.icgem import write_icgem
from tilegeo.numerics.threads import allowed_threads
from tilegeo.simulation import surveys
from tilegeo.simulation.campaigns import simulate_real_earth
from tilegeo.simulation.files import prepare_folder, write_grids, write_workflow
from tilegeo.simulation.surveys import ALTITUDE, GROUND_MARGIN, SATELLITE_MARGIN, Bounds
from tilegeo.simulation.truth import REFERENCE_DEGREE, Truth, draw_terrain
from tilegeo.workflow.job import load_job
from tilegeo.workflow.tiling import widened

PathName = str | PathLike[str]
_QUANTITIES = ["height_anomaly", "gravity_anomaly"]
_DATA: dict[str, dict[str, Any]] = {
    "land_gravity": {"quantity": "gravity_anomaly", "sigma": 2.0, "margin": GROUND_MARGIN},
    "ship_gravity": {"quantity": "gravity_anomaly", "sigma": 5.0, "margin": GROUND_MARGIN},
    "altimetry": {
        "quantity": "sea_surface_height",
        "sigma": 0.03,
        "margin": GROUND_MARGIN,
        "parameters": ["bias", "tilt"],
    },
    "potential": {
        "quantity": "potential",
        "sigma": surveys.POTENTIAL_NOISE,
        "margin": SATELLITE_MARGIN,
    },
    "gradients": {
        "quantity": "potential_rr",
        "sigma": surveys.GRADIENT_NOISE,
        "margin": SATELLITE_MARGIN,
    },
}


def simulate(
    folder: str | PathLike[str],
    *,
    bounds: Bounds = (2, 20, 35, 47),
    spacing: float | str = "12m",
    cell: float = 3.0,
    observations: int = 16_000,
    max_degree: int = 720,
    seed: int = 0,
    track_bias: float = 0.2,
    overwrite: bool = False,
    truth: PathName | None = None,
    reference: PathName | None = None,
    dem: PathName | Sequence[PathName] = (),
    topography: PathName | None = None,
    cruise_bias: float = 5.0,
    altimeter_factor: int = 1,
) -> Path:
    """Write a simulation into `folder`, and return the path of its workflow.

    It holds the data, a reference model, a DEM and the truth.

    `observations` are shared among land gravity, ship gravity and altimetry by the real land and
    sea; grids of T and T_rr at 250 km come on top. The true field ends at `max_degree`. The
    altimeter's biases have a standard deviation of `track_bias` metres, and its tilts change that
    much in 200 s. The same arguments give the same files.

    With a model as the `truth`, the field is the real one, and the workflow removes another model,
    the `reference`. A `dem`, or several, adds the terrain beyond the truth's last degree. A grid of
    mean dynamic `topography` puts the sea in motion. The data are then land surveys, cruises with
    biases of `cruise_bias` mGal and with drifts, a repeat and a geodetic altimeter, and T_rr. Those
    two fly `altimeter_factor` times as long as their share of the `observations` takes.
    """
    folder = Path(folder)
    if observations < 10 or not REFERENCE_DEGREE < max_degree <= 5400 or seed < 0:
        raise InputError(
            f"Simulate 10 or more observations, a max_degree of {REFERENCE_DEGREE + 1} to 5400, "
            "and a seed from 0."
        )
    if altimeter_factor < 1:
        raise InputError("The altimeter_factor must be 1 or more.")
    region = {"bounds": list(bounds), "spacing": spacing, "cell": cell}
    dems = [dem] if isinstance(dem, str | PathLike) else dem
    if truth is not None and reference is not None:
        return simulate_real_earth(
            folder,
            region,
            truth=_absolute(truth),
            reference=_absolute(reference),
            dems=[_absolute(one) for one in dems],
            topography=None if topography is None else _absolute(topography),
            observations=observations,
            track_bias=track_bias,
            cruise_bias=cruise_bias,
            altimeter_factor=altimeter_factor,
            seed=seed,
            overwrite=overwrite,
        )
    if truth or reference or dems or topography or altimeter_factor != 1:
        raise InputError(
            "The real Earth needs two models: a `truth` of high degree, "
            "and a `reference` to remove."
        )
    return _simulate_random_earth(
        folder, region, observations, max_degree, seed, track_bias, overwrite
    )


def _absolute(path: PathName) -> str:
    return fspath(path) if "://" in fspath(path) else str(Path(path).expanduser().absolute())


def _simulate_random_earth(
    folder: Path,
    region: dict[str, Any],
    observations: int,
    max_degree: int,
    seed: int,
    track_bias: float,
    overwrite: bool,
) -> Path:
    workflow: dict[str, Any] = {
        "region": region,
        "reference": {"model": "reference.gfc"},
        "terrain": {"dem": "terrain.nc"},
        "data": [
            {"name": name, "path": f"{name}.csv", **options} for name, options in _DATA.items()
        ],
        "output": {"path": "result.zarr", "quantities": _QUANTITIES},
    }
    tiling = load_job(workflow).tiling
    prepare_folder(folder, overwrite)
    field_random, survey_random = np.random.default_rng(seed).spawn(2)
    truth = Truth.draw(max_degree, field_random)
    terrain = draw_terrain(widened(tiling.region.bounds, GROUND_MARGIN), field_random)
    tables = _surveys(tiling.region.bounds, observations, terrain, survey_random)
    workflow["data"] = [data for data in workflow["data"] if len(tables[data["name"]])]
    path = write_workflow(folder, workflow, seed)
    for data in workflow["data"]:
        table = _observe(truth, tables[data["name"]], data, track_bias, survey_random)
        table.to_csv(folder / data["path"], index=False)
    write_icgem(truth.reference.model, folder / "reference.gfc")
    spectrum = np.column_stack([truth.spectrum.degrees, truth.spectrum.variances])
    np.savetxt(folder / "true_degree_variances.txt", spectrum, fmt=("%d", "%.10e"))
    write_grids(
        folder / "terrain.nc", terrain.longitude, terrain.latitude, {"height": terrain.height}
    )
    longitude, latitude = np.meshgrid(tiling.longitude, tiling.latitude)
    height = terrain.at(longitude, latitude)
    grids = {
        name: truth.evaluate(name, longitude, latitude, height, allowed_threads())
        for name in _QUANTITIES
    }
    write_grids(folder / "truth.nc", tiling.longitude, tiling.latitude, grids)
    return path


def compare_with_truth(result: xr.Dataset, truth: xr.Dataset) -> pd.DataFrame:
    """The rms of the true error, of the predicted one, and of error/sigma, for each quantity.

    The errors are in the quantity's unit. Nodes at which the truth is NaN, as the sea's is on land,
    do not count.
    """
    rows = {}
    for name in truth.data_vars:
        if name in result:
            error = result[name].to_numpy() - truth[name].to_numpy()
            sigma = result[f"{name}_sigma"].to_numpy()
            is_known = truth[name].notnull().to_numpy()
            rows[name] = [
                np.sqrt(np.mean(values[is_known] ** 2)) for values in (error, sigma, error / sigma)
            ]
    return pd.DataFrame.from_dict(
        rows, orient="index", columns=["true_error", "predicted_error", "error_over_sigma"]
    )


def _surveys(
    bounds: Bounds, number: int, terrain: Surface, random: np.random.Generator
) -> dict[str, pd.DataFrame]:
    ground = widened(bounds, GROUND_MARGIN)
    sea_share = surveys.at_sea(surveys.scatter(ground, 20_000, random)).mean()
    marine = round(number * sea_share)
    land = surveys.land_stations(ground, number - marine, random).round(6)
    altimetry = surveys.altimeter_tracks(ground, marine * 2 // 3, random)
    grid = surveys.satellite_grid(widened(bounds, SATELLITE_MARGIN)).assign(height=ALTITUDE)
    ships = surveys.ship_lines(ground, marine - len(altimetry), random)
    height = terrain.at(land["longitude"].to_numpy(), land["latitude"].to_numpy())
    return {
        "land_gravity": land.assign(height=height.round(1)),
        "ship_gravity": ships.round(6).assign(height=0.0),
        "altimetry": altimetry.round(6).assign(height=0.0),
        "potential": grid,
        "gradients": grid,
    }


def _observe(
    truth: Truth,
    table: pd.DataFrame,
    data: dict[str, Any],
    bias: float,
    random: np.random.Generator,
) -> pd.DataFrame:
    longitude, latitude, height = table[["longitude", "latitude", "height"]].to_numpy().T
    value = truth.evaluate(data["quantity"], longitude, latitude, height, allowed_threads())
    value += random.normal(0, data["sigma"], len(table))
    if data["quantity"] == "sea_surface_height":  # an altimeter sees the permanent tide
        value += tide_shift(quantity_named("geoid"), latitude, "tide_free", "mean_tide")
    if "track" in table:
        value += surveys.orbit_errors(table, bias, random)
    return table.assign(value=value.round(7))
