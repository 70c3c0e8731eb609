"""The layout of the Zarr store.

docs/store.md describes it, and a change to either needs a new `FORMAT_VERSION`.

A run fills a draft in the `work` folder, so that an earlier result stays until the new one is
whole. `publish` moves the draft into place and writes the root's metadata last. Until then no
reader can take the store for finished.
"""

import json
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, fields
from os import PathLike, fspath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from fsspec.implementations.local import LocalFileSystem
from zarr.buffer.cpu import Buffer

from tilegeo.errors import InputError, StoreConflict, StoreError
from tilegeo.field.quantities import EQUATORIAL_BAND, QUANTITY_NAMES, quantity_named
from tilegeo.findings import Finding, warning
from tilegeo.formats.fingerprints import checksum
from tilegeo.formats.frames import horizontal_crs
from tilegeo.formats.storage import filesystem_of, put_whole, reaching, remove
from tilegeo.formats.writing import refuse_inputs
from tilegeo.model.groups import Group
from tilegeo.numerics.arrays import Floats, Integers
from tilegeo.store.groups import stored_values, write_group
from tilegeo.store.work import PASSING, WORK, Folder, scratch, work_folder
from tilegeo.workflow.dates import DAYS, days_of
from tilegeo.workflow.job import Job
from tilegeo.workflow.schema import DATED, Output, Workflow

FORMAT_VERSION = 1
CHUNK = 512
"""Nodes along each side of a grid's chunk."""
EQUATOR_NOTE = (
    f"Currents are missing within {EQUATORIAL_BAND:g}° of the equator, "
    "where they are not geostrophic."
)
REPORT = "report.html"
SPECTRA = "model_spectra"
_METADATA = "zarr.json"
_TIME = {"standard_name": "time", "units": DAYS, "calendar": "standard"}
_COORDINATES: dict[str, dict[str, Any]] = {
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "height": {"long_name": "height", "units": "m"},
}
_PLACE = ("longitude", "latitude", "height")
_AXES = ("latitude", "longitude", "time", "crs")
_MEMBERS = (*_AXES, "surface_height", "no_data", "points", "cells", REPORT)
PARTS = {"reference": "the reference model's", "terrain": "the residual terrain's"}
"""The grids `<quantity>_<part>` that a result is the sum of, with what the data have added."""
_OF_A_QUANTITY = re.compile(f"_(sigma|ensemble|{'|'.join(PARTS)})$")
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
    "model_strength": ("cell", "term", "longitude", "latitude", "strength"),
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
            metadata = json.loads(filesystem.cat_file(f"{root}/{_METADATA}"))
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
        leading = TABLES.get(group, ("cell", *_PLACE))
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


def create_draft(job: Job) -> Folder:
    """Lay out the empty grids.

    Each run has its own draft, which no task left over from another can write into.
    """
    draft = scratch(job) / f"draft-{job.run_id}"
    with reaching(job.store, "write"):
        _lay_out(draft.url, job.tiling.longitude, job.tiling.latitude, job.workflow)
    return draft


def _lay_out(url: str, longitude: Floats, latitude: Floats, workflow: Workflow) -> None:
    output = workflow.output
    crs = horizontal_crs(output.crs, workflow.ellipsoid)
    zarr.create_array(f"{url}/crs", shape=(), dtype="int32", attributes=crs.to_cf())
    _write_axis(url, "latitude", latitude, _COORDINATES["latitude"] | {"axis": "Y"})
    _write_axis(url, "longitude", longitude, _COORDINATES["longitude"] | {"axis": "X"})
    days = days_of(output.dates)
    if days.size:
        _write_axis(url, "time", days, _TIME | {"axis": "T"})
    shape = (latitude.size, longitude.size)
    chunk = (min(CHUNK, latitude.size), min(CHUNK, longitude.size))
    for name, attributes in _described_grids(output).items():
        leading = {}
        dtype = "int8" if name == "no_data" else "float64"
        if name.endswith("_ensemble"):
            leading["member"] = output.ensemble
            dtype = "float32"
        if name.startswith(DATED) and not name.endswith(tuple(PARTS)):
            leading["time"] = days.size
        zarr.create_array(
            f"{url}/{name}",
            shape=(*leading.values(), *shape),
            chunks=(1,) * len(leading) + chunk,
            dtype=dtype,
            fill_value=-1 if name == "no_data" else np.nan,
            dimension_names=[*leading, "latitude", "longitude"],
            attributes=attributes | {"grid_mapping": "crs", "coordinates": "crs"},
        )
    zarr.create_group(f"{url}/points")


def _write_axis(url: str, name: str, values: Floats, attributes: dict[str, Any]) -> None:
    zarr.create_array(
        f"{url}/{name}",
        data=values,
        dimension_names=[name],
        attributes=attributes,
        fill_value=np.nan,
    )


def _described_grids(output: Output) -> dict[str, dict[str, Any]]:
    """The CF attributes of each grid, by its name."""
    grids: dict[str, dict[str, Any]] = {
        "surface_height": {
            "long_name": "height of the surface on which the grids are predicted",
            "units": "m",
        },
        "no_data": {
            "long_name": "cell without data",
            "flag_values": [0, 1],
            "flag_meanings": "has_data no_data",
        },
    }
    for quantity in output.quantities:
        grids[quantity], grids[f"{quantity}_sigma"] = _described(quantity)
        grids[quantity]["ancillary_variables"] = f"{quantity}_sigma no_data"
        for part, whose in PARTS.items():
            grids[f"{quantity}_{part}"] = {
                "long_name": f"{whose} part of the {grids[quantity]['long_name']}",
                "units": grids[quantity]["units"],
            }
        if output.ensemble:
            grids[f"{quantity}_ensemble"] = _described_ensemble(quantity)
        if quantity.startswith("current_"):
            grids[quantity]["comment"] = EQUATOR_NOTE
    return grids


def _described(name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """CF attributes of a quantity and of its sigma."""
    quantity = quantity_named(name)
    value = {"long_name": quantity.long_name, "units": quantity.unit}
    sigma = {"long_name": f"standard error of the {quantity.long_name}", "units": quantity.unit}
    if quantity.standard_name:
        value["standard_name"] = quantity.standard_name
        sigma["standard_name"] = f"{quantity.standard_name} standard_error"
    return value, sigma


def _described_ensemble(name: str) -> dict[str, Any]:
    quantity = quantity_named(name)
    return {
        "long_name": f"realisations of the error of the {quantity.long_name}",
        "units": quantity.unit,
    }


def write_grids(draft: Folder, chunk: tuple[slice, slice], grids: Mapping[str, np.ndarray]) -> None:
    for name, values in grids.items():
        zarr.open_array(f"{draft.url}/{name}", mode="r+")[(..., *chunk)] = values


def write_points(
    draft: Folder,
    name: str,
    quantity: str,
    table: pd.DataFrame,
    errors: Floats,
    statistics: dict[str, float],
) -> None:
    """`errors` has a row for each member of the ensemble."""
    value, sigma = _described(quantity)
    described = {
        "predicted": value,
        "predicted_sigma": sigma,
        "observed": value,
        "reference": value,
    } | _COORDINATES
    described["misfit_sigma"] = {
        "long_name": "expected size of observed less predicted",
        "units": value["units"],
    }
    described["relief"] = {
        "long_name": "standard deviation of the heights of the nearest like data",
        "units": "m",
    }
    described["distance"] = {"long_name": "distance to the nearest like data", "units": "km"}
    described["time"] = _TIME
    variables: dict[str, tuple] = {
        key: ("point", table[key].to_numpy(), about)
        for key, about in described.items()
        if key in table
    }
    if len(errors):
        about = _described_ensemble(quantity)
        variables[f"{quantity}_ensemble"] = (("member", "point"), errors, about)
    group = xr.Dataset(variables, attrs={"quantity": quantity, **statistics})
    write_group(draft / "points" / name, group.set_coords(_PLACE))


def write_cells(
    draft: Folder, summary: pd.DataFrame, counts: pd.DataFrame, degrees: Integers, spectra: Floats
) -> None:
    variables: dict[Any, tuple] = {
        name: ("cell", stored_values(column)) for name, column in summary.reset_index().items()
    }
    about_counts = {"long_name": "rows in the cell and its margin"}
    about_spectra = {"long_name": "degree variance of T", "units": "m4 s-4"}
    variables |= {
        "data": ("data", stored_values(counts.columns)),
        "degree": ("degree", degrees),
        "count": (("cell", "data"), counts.to_numpy(), about_counts),
        "degree_variance": (("cell", "degree"), spectra, about_spectra),
    }
    write_group(draft / "cells", xr.Dataset(variables))


def write_table(draft: Folder, name: str, of_cells: list[pd.DataFrame]) -> None:
    columns = list(TABLES[name])
    table = pd.concat(of_cells) if of_cells else pd.DataFrame(columns=columns, dtype=float)
    variables = {column: ("entry", stored_values(table[column])) for column in columns}
    write_group(draft / name, xr.Dataset(variables))


def publish(draft: Folder, attributes: Mapping[str, Any]) -> None:
    """Put the draft in the place of any earlier result."""
    filesystem, root = filesystem_of(draft.store)
    _, source = draft.locate()
    with reaching(draft.store, "write"):
        files = [path.rpartition(f"{draft.path}/")[2] for path in filesystem.find(source)]
        metadata = {
            name: filesystem.cat_file(f"{source}/{name}")
            for name in files
            if name.endswith(f"/{_METADATA}")
        }
        _remove_result(filesystem, root)
        if isinstance(filesystem, LocalFileSystem):
            for member in draft.entries():
                filesystem.mv(f"{source}/{member}", f"{root}/{member}")
        else:  # object stores cannot rename
            sources = [f"{source}/{name}" for name in files]
            filesystem.copy(sources, [f"{root}/{name}" for name in files])
        consolidated = _root_metadata(metadata, attributes)
        put_whole(filesystem, f"{root}/{_METADATA}", consolidated, durably=True)


def _remove_result(filesystem: Any, root: str) -> None:
    """Remove an earlier result. What the user has put into the store stays."""
    if filesystem.exists(f"{root}/{_METADATA}"):
        remove(filesystem, f"{root}/{_METADATA}")
    own_names = {*_MEMBERS, SPECTRA, *TABLES, *QUANTITY_NAMES}
    for member in filesystem.ls(root, detail=False):
        # A killed run may have left one of its own members without metadata.
        name = _OF_A_QUANTITY.sub("", member.rpartition("/")[2])
        if filesystem.exists(f"{member}/{_METADATA}") or name in own_names:
            remove(filesystem, member)


def _root_metadata(metadata: dict[str, bytes], attributes: Mapping[str, Any]) -> bytes:
    """Consolidate the members' `metadata` in memory, so that the root appears in one write."""
    members = {name: Buffer.from_bytes(content) for name, content in metadata.items()}
    memory = zarr.storage.MemoryStore(members)  # type: ignore[arg-type]
    about = {"Conventions": "CF-1.11", "format_version": FORMAT_VERSION, **attributes}
    zarr.open_group(memory, mode="a", zarr_format=3, attributes=about)
    with warnings.catch_warnings():
        # Xarray expects it; Zarr 3 warns of it.
        warnings.filterwarnings("ignore", message="Consolidated metadata")
        zarr.consolidate_metadata(memory)
    return members[_METADATA].to_bytes()
