"""A closed loop: simulated files with a workflow that uses them, and the truth to hold the result against."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tilegeo.errors import InputError, StoreError
from tilegeo.field.surface import Surface
from tilegeo.formats.icgem import write_icgem
from tilegeo.simulation import surveys
from tilegeo.simulation.surveys import Bounds
from tilegeo.simulation.truth import REFERENCE_DEGREE, Truth, draw_terrain
from tilegeo.threads import allowed_threads
from tilegeo.workflow.job import load_job
from tilegeo.workflow.tiling import widened

_GROUND_MARGIN, _SATELLITE_MARGIN = 1.0, 3.0
_ALTITUDE = 250e3
_TILT_SECONDS = 200
_QUANTITIES = ["height_anomaly", "gravity_anomaly"]
_HEADING = "# Simulated by `tilegeo simulate`"
# The noise at altitude is that of Sansò and others' simulation of GOCE.
_DATA: dict[str, dict[str, Any]] = {
    "land_gravity": {"quantity": "gravity_anomaly", "sigma": 2.0, "margin": _GROUND_MARGIN},
    "ship_gravity": {"quantity": "gravity_anomaly", "sigma": 5.0, "margin": _GROUND_MARGIN},
    "altimetry": {
        "quantity": "sea_surface_height",
        "sigma": 0.03,
        "margin": _GROUND_MARGIN,
        "parameters": ["bias", "tilt"],
    },
    "potential": {"quantity": "potential", "sigma": 0.022, "margin": _SATELLITE_MARGIN},
    "gradients": {"quantity": "potential_rr", "sigma": 0.00061, "margin": _SATELLITE_MARGIN},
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
) -> Path:
    """Write simulated data, a reference model, a DEM, the truth and a workflow into `folder`; return the workflow.

    `observations` are shared among land gravity, ship gravity and altimetry by the real land and sea; grids of T and
    T_rr at 250 km come on top. The true field ends at `max_degree`. The altimeter's biases have a standard
    deviation of `track_bias` metres, and its tilts change that much in 200 s. The same arguments give the same files.
    """
    folder = Path(folder)
    if observations < 10 or not REFERENCE_DEGREE < max_degree <= 5400 or seed < 0:
        raise InputError(
            f"Simulate 10 or more observations, a max_degree of {REFERENCE_DEGREE + 1} to 5400, and a seed from 0."
        )
    workflow: dict[str, Any] = {
        "region": {"bounds": list(bounds), "spacing": spacing, "cell": cell},
        "reference": {"model": "reference.gfc"},
        "terrain": {"dem": "terrain.nc"},
        "data": [{"name": name, "path": f"{name}.csv", **options} for name, options in _DATA.items()],
        "output": {"path": "result.zarr", "quantities": _QUANTITIES},
    }
    tiling = load_job(workflow).tiling
    _prepare_folder(folder, overwrite)
    field_random, survey_random = np.random.default_rng(seed).spawn(2)
    truth = Truth.draw(max_degree, field_random)
    terrain = draw_terrain(widened(tiling.region.bounds, _GROUND_MARGIN), field_random)
    tables = _surveys(tiling.region.bounds, observations, terrain, survey_random)
    workflow["data"] = [data for data in workflow["data"] if len(tables[data["name"]])]
    path = folder / "workflow.toml"
    path.write_text(f"{_HEADING} with seed {seed}.\n{_toml(workflow)}", encoding="utf-8")
    for data in workflow["data"]:
        _observe(truth, tables[data["name"]], data, track_bias, survey_random).to_csv(
            folder / data["path"], index=False
        )
    write_icgem(truth.reference.model, folder / "reference.gfc")
    spectrum = np.column_stack([truth.spectrum.degrees, truth.spectrum.variances])
    np.savetxt(folder / "true_degree_variances.txt", spectrum, fmt=("%d", "%.10e"))
    _write_grids(folder / "terrain.nc", terrain.longitude, terrain.latitude, {"height": terrain.height})
    longitude, latitude = np.meshgrid(tiling.longitude, tiling.latitude)
    height = terrain.at(longitude, latitude)
    grids = {name: truth.evaluate(name, longitude, latitude, height, allowed_threads()) for name in _QUANTITIES}
    _write_grids(folder / "truth.nc", tiling.longitude, tiling.latitude, grids)
    return path


def compare_with_truth(result: xr.Dataset, truth: xr.Dataset) -> pd.DataFrame:
    """Per quantity, in its unit: the rms of the true error, of the predicted one, and of error/sigma."""
    rows = {}
    for name in truth.data_vars:
        if name in result:
            error, sigma = result[name].to_numpy() - truth[name].to_numpy(), result[f"{name}_sigma"].to_numpy()
            rows[name] = [np.sqrt(np.mean(values**2)) for values in (error, sigma, error / sigma)]
    return pd.DataFrame.from_dict(rows, orient="index", columns=["true_error", "predicted_error", "error_over_sigma"])


def _prepare_folder(folder: Path, overwrite: bool) -> None:
    try:
        if folder.exists() and any(folder.iterdir()):
            earlier = folder / "workflow.toml"
            if not (earlier.is_file() and earlier.read_bytes().startswith(_HEADING.encode())):
                raise StoreError(f"{folder} holds other files, which are left alone. Choose a new folder.")
            if not overwrite:
                raise StoreError(f"{folder} holds a simulation. Choose a new folder, or replace it with --overwrite.")
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise StoreError(f"{folder}: cannot write ({error}). Choose another folder.") from None


def _surveys(bounds: Bounds, number: int, terrain: Surface, random: np.random.Generator) -> dict[str, pd.DataFrame]:
    ground = widened(bounds, _GROUND_MARGIN)
    marine = round(number * surveys.at_sea(surveys.scatter(ground, 20_000, random)).mean())
    land = surveys.land_stations(ground, number - marine, random).round(6)
    altimetry = surveys.altimeter_tracks(ground, marine * 2 // 3, random)
    grid = surveys.satellite_grid(widened(bounds, _SATELLITE_MARGIN)).assign(height=_ALTITUDE)
    return {
        "land_gravity": land.assign(
            height=terrain.at(land["longitude"].to_numpy(), land["latitude"].to_numpy()).round(1)
        ),
        "ship_gravity": surveys.ship_lines(ground, marine - len(altimetry), random).round(6).assign(height=0.0),
        "altimetry": altimetry.round(6).assign(height=0.0),
        "potential": grid,
        "gradients": grid,
    }


def _observe(
    truth: Truth, table: pd.DataFrame, data: dict[str, Any], bias: float, random: np.random.Generator
) -> pd.DataFrame:
    longitude, latitude, height = table[["longitude", "latitude", "height"]].to_numpy().T
    value = truth.evaluate(data["quantity"], longitude, latitude, height, allowed_threads())
    value += random.normal(0, data["sigma"], len(table))
    if "track" in table:
        labels, track = np.unique(table["track"], return_inverse=True)
        elapsed = (table["time"] - table.groupby("track")["time"].transform("mean")).to_numpy()
        value += (
            random.normal(0, bias, labels.size)[track]
            + random.normal(0, bias / _TILT_SECONDS, labels.size)[track] * elapsed
        )
    return table.assign(value=value.round(7))


def _write_grids(path: Path, longitude: np.ndarray, latitude: np.ndarray, grids: dict[str, np.ndarray]) -> None:
    variables = {name: (("latitude", "longitude"), values) for name, values in grids.items()}
    xr.Dataset(variables, {"longitude": longitude, "latitude": latitude}, {"source": "simulated"}).to_netcdf(path)


def _toml(workflow: dict[str, Any]) -> str:
    """Enough of TOML for sections of plain values, which JSON spells the same way."""
    text = ""
    for section, content in workflow.items():
        for entry in content if isinstance(content, list) else [content]:
            text += f"\n[[{section}]]\n" if isinstance(content, list) else f"\n[{section}]\n"
            text += "".join(f"{key} = {json.dumps(value, default=float)}\n" for key, value in entry.items())
    return text
