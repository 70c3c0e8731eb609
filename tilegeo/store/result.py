"""The layout of the Zarr store, and how it is read.

docs/store.md describes it, and a change to either needs a new `FORMAT_VERSION`.
"""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, fields
from os import PathLike, fspath
from typing import Any

import pandas as pd
import xarray as xr

from tilegeo.errors import InputError, StoreConflict, StoreError
from tilegeo.field.quantities import EQUATORIAL_BAND
from tilegeo.findings import Finding, warning
from tilegeo.formats.fingerprints import checksum
from tilegeo.formats.storage import filesystem_of, reaching
from tilegeo.formats.writing import refuse_inputs
from tilegeo.model.groups import Group
from tilegeo.store.work import PASSING, WORK, Folder, work_folder

FORMAT_VERSION = 1
EQUATOR_NOTE = (
    f"Currents are missing within {EQUATORIAL_BAND:g}° of the equator, "
    "where they are not geostrophic."
)
REPORT = "report.html"
SPECTRA = "model_spectra"
STRENGTHS = "model_nodes"
"""The group that holds the nodes of the grids which the table `model_strength` lists."""
METADATA = "zarr.json"
PLACE = ("longitude", "latitude", "height")
PARTS = {"reference": "the reference model's", "terrain": "the residual terrain's"}
"""The grids `<quantity>_<part>` that a result is the sum of, with what the data have added."""
_LATER_TABLES = (
    "surveys",
    "cruises",
    "reductions",
    "model_terms",
    "model_groups",
    "model_strength",
    "ground_errors",
)
"""A store of format 1 may lack these, and they are then read as empty. Name new tables here."""
TABLES = {
    "covariances": (
        "cell",
        "first",
        "second",
        "estimator",
        "distance",
        "pairs",
        "empirical",
        "modelled",
    ),
    "parameters": ("cell", "data", "track", "parameter", "observations", "estimate", "sigma"),
    "validation": ("cell", "data", "observations", "misfit", "predicted_misfit", "ratio"),
    "coverage": (
        "cell",
        "data",
        "longitude",
        "latitude",
        "ratio",
        "relief",
        "distance",
        "residual",
        "misfit",
        "above_dem",
    ),
    "reductions": (
        "cell",
        "data",
        "observations",
        "observed_mean",
        "observed_sd",
        "less_model_mean",
        "less_model_sd",
        "less_terrain_mean",
        "less_terrain_sd",
    ),
    "surveys": (
        "data",
        "survey",
        "stations",
        "sigma",
        "correlated_sigma",
        "offset",
        "offset_sigma",
    ),
    "cruises": (
        "data",
        "cruise",
        "observations",
        "bias",
        "bias_sigma",
        "drift",
        "drift_sigma",
        "crossovers",
        "mean_before",
        "rms_before",
        "mean_after",
        "rms_after",
    ),
    "model_terms": ("cell", "term", "parameter", "value", "unit", "prior", "prior_spread"),
    "model_groups": ("cell", "group", *(one.name for one in fields(Group))),
    "model_strength": ("cell", "term", "west", "east", "south", "north", "columns", "rows"),
    "ground_errors": ("cell", "longitude", "latitude", "error", "sigma"),
    "outliers": (
        "cell",
        "data",
        "file",
        "line",
        "longitude",
        "latitude",
        "observed",
        "residual",
        "sigma",
        "ratio",
        "weight",
    ),
}
"""The columns of each table. `write_table` writes any that is named here."""


def finished_attributes(url: str) -> dict[str, Any] | None:
    """The attributes of the finished result at `url`, or None if a run may start or go on there."""
    filesystem, root = filesystem_of(url)
    with reaching(url, "read"):
        with suppress(FileNotFoundError, NotADirectoryError, ValueError):
            metadata = json.loads(filesystem.cat_file(f"{root}/{METADATA}"))
            attributes = metadata.get("attributes", {})
            is_ours = str(attributes.get("source")).startswith("tilegeo")
            if is_ours and "format_version" in attributes:
                return attributes
        is_file = filesystem.isfile(root)
    if is_file or not _is_empty_or_begun(url):
        raise StoreConflict(
            f"{url} exists and is not a tilegeo store, so it is left alone. "
            "Choose another output.path."
        )
    return None


def _is_empty_or_begun(url: str) -> bool:
    """Whether the folder is empty, or a run has taken its lock or was about to."""
    entries = Folder(url).entries()
    work = work_folder(url).entries()
    return not entries or "locks" in work or (entries == [WORK] and {*work} <= {PASSING})


def open_result(url: str, group: str | None = None, *, with_dask: bool = True) -> xr.Dataset:
    """Open a group of a finished store. Its arrays are read only when they are used.

    Without Dask they are read in this process, even if the user has a current `Client`.
    """
    _readable_attributes(url)
    result = xr.open_zarr(url, group=group, chunks={} if with_dask else None)
    if "zero_degree" in result.attrs:  # earlier stores have a flag, which netCDF cannot hold
        result.attrs["zero_degree"] = int(result.attrs["zero_degree"])
    result.encoding["source"] = url
    return result


def store_of(result: str | PathLike[str] | xr.Dataset) -> str:
    """The URL of a store, or of the one that a Dataset was opened from; else empty."""
    if isinstance(result, xr.Dataset):
        return str(result.encoding.get("source", ""))
    return fspath(result).rstrip("/")


def _readable_attributes(url: str) -> dict[str, Any]:
    """The root's attributes. A store that is unfinished, or of a later format, is refused."""
    attributes = finished_attributes(url)
    if attributes is None:
        raise StoreError(
            f"{url} holds no finished result. `tilegeo status` tells how far its run has come."
        )
    version = attributes["format_version"]
    if version > FORMAT_VERSION:
        raise StoreError(f"{url} has format {version}, from a later tilegeo. Upgrade tilegeo.")
    return attributes


def as_attributes(findings: Sequence[Finding]) -> dict[str, str]:
    """`notes` is for people to read, and `findings` for programs."""
    return {
        "notes": "\n".join(map(str, findings)),
        "findings": json.dumps([asdict(one) for one in findings]),
    }


def findings_of(attributes: Mapping[str, Any]) -> list[Finding]:
    """A store's findings. Earlier stores have only `notes`, in which a warning has a label."""
    if "findings" in attributes:
        return [Finding(**one) for one in json.loads(attributes["findings"])]
    label = "Warning: "
    lines = attributes["notes"].splitlines()
    return [warning(line.removeprefix(label), only_if=line.startswith(label)) for line in lines]


def open_table(url: str, group: str) -> pd.DataFrame:
    """Read a group as a table. Of `cells`, it has the variables with one value per cell."""
    return open_tables(url, [group])[0]


def open_tables(url: str, groups: Sequence[str]) -> list[pd.DataFrame]:
    workflow = json.loads(_readable_attributes(url)["workflow"])
    known = ["cells", *TABLES, *(f"points/{one['name']}" for one in workflow["points"])]
    stored = xr.open_groups(url, engine="zarr")
    tables = []
    for group in groups:
        if group not in known:
            raise InputError(f"{url} has no table {group!r}. It has: {', '.join(known)}.")
        if group in _LATER_TABLES and f"/{group}" not in stored:
            table = pd.DataFrame(columns=list(TABLES[group]))
        else:
            table = _table_of(stored[f"/{group}"])
        leading = TABLES.get(group, ("cell", *PLACE))
        first = [name for name in leading if name in table]
        tables.append(table[[*first, *sorted(table.columns.drop(first))]])
    return tables


def _table_of(group: xr.Dataset) -> pd.DataFrame:
    one_per_row = group.drop_dims(["member", "data", "degree"], errors="ignore")
    columns = {name: variable.to_numpy() for name, variable in one_per_row.variables.items()}
    # Pandas does not know NumPy's strings of variable length.
    text = {name: one.astype(object) for name, one in columns.items() if one.dtype.kind == "T"}
    return pd.DataFrame(columns | text)


def protect_inputs(url: str, attributes: Mapping[str, Any], path: str) -> None:
    """Refuse to write `path` if it is part of the store, or a file that its result came from.

    The store does not know where those files lie now, but it knows their checksums.
    """
    refuse_inputs([path], [url])
    filesystem, inner = filesystem_of(path)
    with reaching(path, "be checked"):
        if not filesystem.isfile(inner):
            return
    checksums = json.loads(attributes.get("input_checksums", "{}"))
    is_input = f"sha256:{checksum(path)}" in checksums.values()
    if is_input or path.lower().endswith(".toml"):
        what = "an input of this result" if is_input else "a workflow"
        raise StoreError(f"{path} is {what}, so it is not replaced. Choose another name.")
