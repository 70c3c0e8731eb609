"""Each cell's model in the store: its numbers, groups and strength as tables, and its spectrum."""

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
from tilegeo.store.result import SPECTRA, STRENGTHS, TABLES, open_result, open_tables, store_of
from tilegeo.store.work import Folder


def at_stored_degrees(model: Model | None) -> Floats:
    """Its degree variances at the `STORED_DEGREES`; NaN for a cell without a model."""
    if model is None:
        return np.full(STORED_DEGREES.size, np.nan)
    return np.append(model.spectrum.variances, 0.0).take(STORED_DEGREES, mode="clip")


class Models:
    """Gathers the cells' models in their stored form, which is far smaller than they are."""

    def __init__(self) -> None:
        self._spectra: dict[str, np.ndarray] = {}
        self._terms: list[pd.DataFrame] = []
        self._groups: list[pd.DataFrame] = []
        self._grids: list[tuple[Any, ...]] = []
        self._nodes = [np.empty(0, np.float32)]

    def add(self, cell: str, model: Model) -> None:
        self._spectra[cell] = model.spectrum.variances.astype(np.float32)
        self._terms.append(model.table().assign(cell=cell))
        if model.groups:
            self._groups.append(model.group_table().assign(cell=cell))
        sizes = {
            "short_waves": model.strength,
            "ground_error": None if model.ground_error is None else model.ground_error.size,
            "sea": None if model.sea is None else model.sea.size,
            "errors": model.calibration,
        }
        for term, grid in sizes.items():
            if grid is not None:
                bounds = *grid.longitude[[0, -1]], *grid.latitude[[0, -1]]
                self._grids.append((cell, term, *bounds, *grid.height.shape[::-1]))
                self._nodes.append(grid.height.ravel().astype(np.float32))

    def write(self, draft: Folder) -> dict[str, list[pd.DataFrame]]:
        """Write the spectra and the nodes, and return the parts of the model's tables."""
        degrees = np.arange(max((one.size for one in self._spectra.values()), default=1))
        variances = np.zeros((len(self._spectra), degrees.size), np.float32)
        for row, own in zip(variances, self._spectra.values(), strict=True):
            row[: own.size] = own
        about = {"long_name": "degree variances of T", "units": "m4 s-4"}
        axes = {"cell": stored_values(pd.Index([*self._spectra], dtype=object)), "degree": degrees}
        spectra = xr.Dataset({"degree_variance": (list(axes), variances, about)}, axes)
        write_group(draft / SPECTRA, spectra)
        nodes = xr.Dataset({"strength": ("node", np.concatenate(self._nodes))})
        write_group(draft / STRENGTHS, nodes)
        grids = pd.DataFrame(self._grids, columns=list(TABLES["model_strength"]))
        return {
            "model_terms": self._terms,
            "model_groups": self._groups,
            "model_strength": [grids] if self._grids else [],
        }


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
