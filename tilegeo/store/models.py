"""Each cell's model in the store: its numbers, groups and strength as tables, and its spectrum."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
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
from tilegeo.store.result import SPECTRA, STRENGTHS, TABLES, open_result, open_tables, store_of
from tilegeo.store.work import Folder


def at_stored_degrees(model: Model | None) -> Floats:
    """Its degree variances at the `STORED_DEGREES`; NaN for a cell without a model."""
    if model is None:
        return np.full(STORED_DEGREES.size, np.nan)
    return np.append(model.spectrum.variances, 0.0).take(STORED_DEGREES, mode="clip")


@dataclass(frozen=True, eq=False)
class Models:
    """Cells' models in their stored form, which is far smaller than they are."""

    spectra: dict[str, np.ndarray]
    nodes: np.ndarray
    """Those of one grid of `model_strength` after another."""

    @classmethod
    def of(cls, models: Mapping[str, Model]) -> "Models":
        grids = [grid.height.ravel() for one in models.values() for grid in _grids_of(one).values()]
        spectra = {cell: one.spectrum.variances.astype(np.float32) for cell, one in models.items()}
        return cls(spectra, np.concatenate([np.empty(0), *grids], dtype=np.float32))


def _grids_of(model: Model) -> dict[str, Surface]:
    sizes = {
        "short_waves": model.strength,
        "ground_error": None if model.ground_error is None else model.ground_error.size,
        "sea": None if model.sea is None else model.sea.size,
        "errors": model.calibration,
    }
    return {term: grid for term, grid in sizes.items() if grid is not None}


def model_tables(cell: str, model: Model) -> dict[str, pd.DataFrame]:
    """A cell's rows in the store's tables."""
    grids = [
        (cell, term, *grid.longitude[[0, -1]], *grid.latitude[[0, -1]], *grid.height.shape[::-1])
        for term, grid in _grids_of(model).items()
    ]
    return {
        "model_terms": model.table(),
        "model_groups": model.group_table(),
        "model_strength": pd.DataFrame(grids, columns=list(TABLES["model_strength"])),
    }


def write_models(draft: Folder, parts: list[Models]) -> None:
    of_cells = {cell: spectrum for part in parts for cell, spectrum in part.spectra.items()}
    degrees = np.arange(max((one.size for one in of_cells.values()), default=1))
    variances = np.zeros((len(of_cells), degrees.size), np.float32)
    for row, own in zip(variances, of_cells.values(), strict=True):
        row[: own.size] = own
    about = {"long_name": "degree variances of T", "units": "m4 s-4"}
    axes = {"cell": stored_values(pd.Index([*of_cells], dtype=object)), "degree": degrees}
    spectra = xr.Dataset({"degree_variance": (list(axes), variances, about)}, axes)
    write_group(draft / SPECTRA, spectra)
    nodes = np.concatenate([part.nodes for part in parts])
    write_group(draft / STRENGTHS, xr.Dataset({"strength": ("node", nodes)}))


def read_strengths(url: str, table: pd.DataFrame, chosen: pd.Series) -> dict[Any, Surface]:
    """The grids of the `chosen` rows of the whole table `model_strength`, by cell and term."""
    if not chosen.any():
        return {}
    size = table["columns"] * table["rows"]
    table = table.assign(start=size.cumsum() - size, stop=size.cumsum())[chosen]
    first = table["start"].min()
    nodes = open_result(url, STRENGTHS, with_dask=False)["strength"]
    values = nodes[first : table["stop"].max()].to_numpy()
    return {
        (one["cell"], one["term"]): Surface(
            "strength",
            np.linspace(one["west"], one["east"], one["columns"]),
            np.linspace(one["south"], one["north"], one["rows"]),
            values[one["start"] - first : one["stop"] - first].reshape(one["rows"], -1),
        )
        for one in table.to_dict("records")
    }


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
    grids = read_strengths(url, strength, strength["cell"] == cell)
    sizes = {term: grid for (_, term), grid in grids.items()}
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
