"""Each cell's model in the store: its numbers, groups and strength as tables, and its spectrum."""

from collections.abc import Mapping
from dataclasses import fields
from os import PathLike
from typing import Any, get_args

import numpy as np
import pandas as pd
import xarray as xr

from tilegeo.covariance.spectrum import Spectrum
from tilegeo.errors import InputError, StoreError, listed
from tilegeo.field.surface import Surface
from tilegeo.model.groups import Group
from tilegeo.model.model import Model
from tilegeo.model.signal import Waves
from tilegeo.numerics.arrays import Floats
from tilegeo.store.cells import STORED_DEGREES
from tilegeo.store.groups import stored_values, write_group
from tilegeo.store.result import SPECTRA, open_result, open_tables, store_of
from tilegeo.store.work import Folder


def stored_spectra(models: Mapping[str, Model | None], degrees: Any = STORED_DEGREES) -> Floats:
    """Each cell's degree variances at some degrees; NaN for a cell without a model."""
    spectra = np.full((len(models), degrees.size), np.nan)
    for row, model in zip(spectra, models.values(), strict=True):
        if model is not None:
            row[:] = np.append(model.spectrum.variances, 0.0).take(degrees, mode="clip")
    return spectra


def write_models(draft: Folder, cells: Mapping[str, Model | None]) -> dict[str, list[pd.DataFrame]]:
    """Write the spectra, and return the parts of the model's tables."""
    models = {name: model for name, model in cells.items() if model is not None}
    degrees = np.arange(max((one.spectrum.variances.size for one in models.values()), default=1))
    variances = stored_spectra(models, degrees).astype(np.float32)
    about = {"long_name": "degree variances of T", "units": "m4 s-4"}
    axes = {"cell": stored_values(pd.Index(list(models), dtype=object)), "degree": degrees}
    write_group(
        draft / SPECTRA, xr.Dataset({"degree_variance": (list(axes), variances, about)}, axes)
    )
    tables: dict[str, list[pd.DataFrame]] = {
        "model_terms": [],
        "model_groups": [],
        "model_strength": [],
    }
    for name, model in models.items():
        tables["model_terms"].append(model.table().assign(cell=name))
        if model.groups:
            tables["model_groups"].append(model.group_table().assign(cell=name))
        sizes = {
            "short_waves": model.strength,
            "ground_error": None if model.ground_error is None else model.ground_error.size,
            "sea": None if model.sea is None else model.sea.size,
            "errors": model.calibration,
        }
        for term, grid in sizes.items():
            if grid is not None:
                tables["model_strength"].append(_nodes_of(grid).assign(cell=name, term=term))
    return tables


def _nodes_of(grid: Surface) -> pd.DataFrame:
    east, north = np.meshgrid(grid.longitude, grid.latitude)
    strength = grid.height.ravel().astype(np.float32)
    return pd.DataFrame(
        {"longitude": east.ravel(), "latitude": north.ravel(), "strength": strength}
    )


def _grid_of(nodes: pd.DataFrame) -> Surface:
    grid = nodes.pivot(index="latitude", columns="longitude", values="strength")
    return Surface("strength", grid.columns.to_numpy(), grid.index.to_numpy(), grid.to_numpy(float))


def read_model(store: str | PathLike[str] | xr.Dataset, cell: str = "r1c1") -> Model:
    """The model with which a cell of a finished store, or of what `run` returned, was solved."""
    url = store_of(store)
    numbers, groups, strength = open_tables(url, ["model_terms", "model_groups", "model_strength"])
    if not len(numbers):
        raise StoreError(
            f"{url} holds no model: it was mapped by loess, or by an earlier tilegeo. "
            "Run it again with --overwrite."
        )
    if cell not in (cells := list(numbers["cell"].unique())):
        raise InputError(f"{url} has no cell {cell!r}. It has: {listed(cells)}.")
    spectra = open_result(url, SPECTRA, with_dask=False)["degree_variance"]
    spectrum = Spectrum(spectra[cells.index(cell)].to_numpy())

    numbers = numbers[numbers["cell"] == cell]
    of_terms = strength[strength["cell"] == cell].groupby("term")
    sizes = {term: _grid_of(nodes) for term, nodes in of_terms}
    parts: dict[str, Any] = {"strength": sizes.pop("short_waves", None)}
    for field in fields(Model):
        own = numbers[numbers["term"] == field.name]
        if len(own):
            term, _ = get_args(field.type)
            values = dict(zip(own["parameter"], own["value"].tolist(), strict=True))
            if issubclass(term, Waves):
                values |= {"spectrum": spectrum, "split": int(values["split"])}
            if field.name in sizes:
                values["size"] = sizes[field.name]
            parts[field.name] = term(**values)
    threshold = numbers[numbers["parameter"] == "threshold"].iloc[0]
    own = groups[groups["cell"] == cell].drop(columns="cell").set_index("group")
    model = Model(
        groups={str(name): Group(**row) for name, row in own.to_dict("index").items()},  # type: ignore[misc]
        threshold=float(threshold["value"]),
        outliers=threshold["term"],
        calibration=sizes.get("errors"),
        **parts,
    )
    return model.with_spectrum(spectrum)
