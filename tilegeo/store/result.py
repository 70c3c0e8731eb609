"""The layout of the Zarr store. docs/store.md describes it; a change to either needs a new
`FORMAT_VERSION`.

A run fills a draft in the `work` folder, so that an earlier result stays until the new one is
whole. `publish` moves the draft into place and writes the root's metadata last. Until then no
reader can take the store for finished.
"""

import json
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from fsspec.implementations.local import LocalFileSystem
from zarr.buffer.cpu import Buffer

from tilegeo.errors import InputError, StoreConflict, StoreError
from tilegeo.field.quantities import EQUATORIAL_BAND, QUANTITY_NAMES, quantity_named
from tilegeo.findings import Finding, warning
from tilegeo.formats.storage import filesystem_of, put_whole, reaching
from tilegeo.formats.text import checksum
from tilegeo.formats.writing import refuse_inputs
from tilegeo.numerics.arrays import Floats, Integers
from tilegeo.store.groups import METADATA, Variable, write_group
from tilegeo.store.work import WORK, Folder, scratch, work_folder
from tilegeo.workflow.dates import DAYS, days_of
from tilegeo.workflow.job import Job
from tilegeo.workflow.schema import DATED, Output

FORMAT_VERSION = 1
CHUNK = 512
EQUATOR_NOTE = f"Currents are missing within {EQUATORIAL_BAND:g}° of the equator, where they are not geostrophic."
REPORT = "report.html"
_COORDINATES: dict[str, dict[str, Any]] = {
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "height": {"long_name": "height", "units": "m"},
}
_MEMBERS = ("latitude", "longitude", "time", "surface_height", "no_data", "points", "cells", REPORT)
_LATER_TABLES = ("surveys", "cruises", "reductions")
"""The stores of the first release lack these."""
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
    ),
    "reductions": (
        *("cell", "data", "observations", "observed_mean", "observed_sd"),
        *("less_model_mean", "less_model_sd", "less_terrain_mean", "less_terrain_sd"),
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
        *("data", "cruise", "observations", "bias", "bias_sigma", "drift", "drift_sigma"),
        *("crossovers", "mean_before", "rms_before", "mean_after", "rms_after"),
    ),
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


def finished_attributes(url: str) -> dict[str, Any] | None:
    """The attributes of the finished result at `url`, or None if a run may start or go on there."""
    filesystem, root = filesystem_of(url)
    with reaching(url, "read"):
        with suppress(FileNotFoundError, NotADirectoryError, ValueError):
            attributes = json.loads(filesystem.cat_file(f"{root}/{METADATA}")).get("attributes", {})
            if "format_version" in attributes and str(attributes.get("source")).startswith(
                "tilegeo"
            ):
                return attributes
        is_file = filesystem.isfile(root)
    entries = Folder(url).entries() if not is_file else []
    work = work_folder(url).entries()
    if is_file or (entries and "locks" not in work and (entries != [WORK] or work)):
        raise StoreConflict(
            f"{url} exists and is not a tilegeo store, so it is left alone. Choose another output.path."
        )
    return None


def open_result(url: str, group: str | None = None, *, with_dask: bool = True) -> xr.Dataset:
    """A group of a finished store.

    Either way its arrays are read only when they are used, but Dask is slow to load.
    """
    _attributes(url)
    return xr.open_zarr(url, group=group, chunks={} if with_dask else None)


def _attributes(url: str) -> dict[str, Any]:
    """This refuses a store that cannot be read."""
    if (attributes := finished_attributes(url)) is None:
        raise StoreError(
            f"{url} holds no finished result. `tilegeo status` tells how far its run has come."
        )
    if attributes["format_version"] > FORMAT_VERSION:
        raise StoreError(
            f"{url} has format {attributes['format_version']}, from a later tilegeo. Upgrade tilegeo."
        )
    return attributes


def as_attributes(findings: Sequence[Finding]) -> dict[str, str]:
    """`notes` is for people to read, and `findings` for programs."""
    return {
        "notes": "\n".join(map(str, findings)),
        "findings": json.dumps([asdict(one) for one in findings]),
    }


def findings_of(attributes: Mapping[str, Any]) -> list[Finding]:
    """Of a store. Earlier ones have only their `notes`, in which a warning has this label."""
    if "findings" in attributes:
        return [Finding(**one) for one in json.loads(attributes["findings"])]
    label = "Warning: "
    lines = attributes["notes"].splitlines()
    return [warning(line.removeprefix(label), only_if=line.startswith(label)) for line in lines]


def open_table(url: str, group: str) -> pd.DataFrame:
    """A group that is a table; of `cells`, what has one value per cell."""
    return open_tables(url, [group])[0]


def open_tables(url: str, groups: Sequence[str]) -> list[pd.DataFrame]:
    points = [f"points/{one['name']}" for one in json.loads(_attributes(url)["workflow"])["points"]]
    root = zarr.open_group(url, mode="r")
    tables = []
    for group in groups:
        if group not in (known := ["cells", *TABLES, *points]):
            raise InputError(f"{url} has no table {group!r}. It has: {', '.join(known)}.")
        if group in points:  # only these have dates to decode, for which xarray takes its time
            table = (
                open_result(url, group, with_dask=False)
                .drop_dims("member", errors="ignore")
                .to_dataframe()
            )
        elif group in _LATER_TABLES and group not in root:
            table = pd.DataFrame(columns=list(TABLES[group]))
        else:
            table = _columns_of(
                cast(zarr.Group, root[group]), "cell" if group == "cells" else "entry"
            )
        first = [
            name
            for name in TABLES.get(group, ("cell", "longitude", "latitude", "height"))
            if name in table
        ]
        tables.append(table[[*first, *table.columns.drop(first)]].reset_index(drop=True))
    return tables


def _columns_of(group: zarr.Group, dimension: str) -> pd.DataFrame:
    arrays = {
        name: one
        for name, one in group.arrays()
        if getattr(one.metadata, "dimension_names", ()) == (dimension,)
    }
    columns = {name: np.asarray(array[:]) for name, array in sorted(arrays.items())}
    return pd.DataFrame(
        {
            name: one if one.dtype.kind in "biuf" else one.astype(object)
            for name, one in columns.items()
        }
    )


def protect_inputs(url: str, attributes: Mapping[str, Any], path: str) -> None:
    """Refuse to write `path` if it is part of the store, or a file that its result came from.

    The store does not know where those files lie now, but it knows their checksums.
    """
    refuse_inputs([path], [url])
    filesystem, inner = filesystem_of(path)
    with reaching(path, "be checked"):
        if not filesystem.isfile(inner):
            return
    is_input = (
        f"sha256:{checksum(path)}" in json.loads(attributes.get("input_checksums", "{}")).values()
    )
    if is_input or path.lower().endswith(".toml"):
        what = "an input of this result" if is_input else "a workflow"
        raise StoreError(f"{path} is {what}, so it is not replaced. Choose another name.")


def create_draft(job: Job) -> Folder:
    """Lay out the empty grids.

    Each run has its own draft, which no task left over from another can write into.
    """
    draft = scratch(job) / f"draft-{job.run_id}"
    output = job.workflow.output
    with reaching(job.store, "write"):
        _lay_out(draft.url, job.tiling.longitude, job.tiling.latitude, output)
    return draft


def _lay_out(url: str, longitude: Floats, latitude: Floats, output: Output) -> None:
    days = days_of(output.dates)
    for name, values in (("latitude", latitude), ("longitude", longitude)):
        attributes = _COORDINATES[name] | {"axis": "Y" if name == "latitude" else "X"}
        zarr.create_array(
            f"{url}/{name}",
            data=values,
            dimension_names=[name],
            attributes=attributes,
            fill_value=np.nan,
        )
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
        if output.ensemble:
            grids[f"{quantity}_ensemble"] = _described_ensemble(quantity)
        if quantity.startswith("current_"):
            grids[quantity]["comment"] = EQUATOR_NOTE
    if days.size:
        about: dict[str, Any] = {
            "standard_name": "time",
            "units": DAYS,
            "calendar": "standard",
            "axis": "T",
        }
        zarr.create_array(
            f"{url}/time", data=days, dimension_names=["time"], attributes=about, fill_value=np.nan
        )
    shape = (latitude.size, longitude.size)
    for name, attributes in grids.items():
        is_ensemble = name.endswith("_ensemble")
        further = {"member": output.ensemble} if is_ensemble else {}
        further |= {"time": days.size} if name.startswith(DATED) else {}
        zarr.create_array(
            f"{url}/{name}",
            shape=(*further.values(), *shape),
            chunks=(1,) * len(further) + (min(CHUNK, shape[0]), min(CHUNK, shape[1])),
            dtype="int8" if name == "no_data" else "float32" if is_ensemble else "float64",
            fill_value=-1 if name == "no_data" else np.nan,
            dimension_names=[*further, "latitude", "longitude"],
            attributes=attributes,
        )
    zarr.create_group(f"{url}/points")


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
    described["time"] = {"standard_name": "time", "units": DAYS, "calendar": "standard"}
    # CF's way to tell the coordinates from the rest.
    on_points = {"coordinates": " ".join(sorted(_COORDINATES))}
    variables = {
        key: Variable(
            ("point",), table[key].to_numpy(), about if key in _COORDINATES else about | on_points
        )
        for key, about in described.items()
        if key in table
    }
    if len(errors):
        about = _described_ensemble(quantity) | on_points
        variables[f"{quantity}_ensemble"] = Variable(("member", "point"), errors, about)
    write_group(draft / "points" / name, variables, {"quantity": quantity, **statistics})


def write_cells(
    draft: Folder, summary: pd.DataFrame, counts: pd.DataFrame, degrees: Integers, spectra: Floats
) -> None:
    variables = {
        str(name): Variable(("cell",), _values(column))
        for name, column in summary.reset_index().items()
    }
    variables |= {
        "data": Variable(("data",), _values(counts.columns)),
        "degree": Variable(("degree",), degrees),
        "count": Variable(
            ("cell", "data"), counts.to_numpy(), {"long_name": "rows in the cell and its margin"}
        ),
        "degree_variance": Variable(
            ("cell", "degree"), spectra, {"long_name": "degree variance of T", "units": "m4 s-4"}
        ),
    }
    write_group(draft / "cells", variables)


def write_table(draft: Folder, name: str, of_cells: list[pd.DataFrame]) -> None:
    table = (
        pd.concat(of_cells)
        if of_cells
        else pd.DataFrame({column: np.empty(0) for column in TABLES[name]})
    )
    write_group(
        draft / name,
        {column: Variable(("entry",), _values(table[column])) for column in TABLES[name]},
    )


def _values(column: pd.Series | pd.Index) -> np.ndarray:
    """Numbers and flags as they are.

    Text becomes objects, and so Zarr's strings of variable length.
    """
    column = column.infer_objects()
    return (
        column.to_numpy()
        if column.dtype.kind in "biuf"
        else column.to_numpy(dtype=object, na_value="")
    )


def publish(draft: Folder, attributes: Mapping[str, Any]) -> None:
    """Put the draft in the place of any earlier result."""
    filesystem, root = filesystem_of(draft.store)
    _, source = draft.locate()
    with reaching(draft.store, "write"):
        files = [path.rpartition(f"{draft.path}/")[2] for path in filesystem.find(source)]
        metadata = {
            name: filesystem.cat_file(f"{source}/{name}")
            for name in files
            if name.endswith(f"/{METADATA}")
        }
        _remove_result(filesystem, root)
        if isinstance(filesystem, LocalFileSystem):
            for member in draft.entries():
                filesystem.mv(f"{source}/{member}", f"{root}/{member}")
        else:  # object stores cannot rename
            filesystem.copy(
                [f"{source}/{name}" for name in files], [f"{root}/{name}" for name in files]
            )
        put_whole(
            filesystem, f"{root}/{METADATA}", _root_metadata(metadata, attributes), durably=True
        )


def _remove_result(filesystem: Any, root: str) -> None:
    """What the user has put into the store stays."""
    if filesystem.exists(f"{root}/{METADATA}"):
        filesystem.rm(f"{root}/{METADATA}")
    for member in filesystem.ls(root, detail=False):
        # A killed run may have left one of its own members without metadata.
        name = member.rpartition("/")[2].removesuffix("_sigma").removesuffix("_ensemble")
        if filesystem.exists(f"{member}/{METADATA}") or name in (
            *_MEMBERS,
            *TABLES,
            *QUANTITY_NAMES,
        ):
            filesystem.rm(member, recursive=True)


def _root_metadata(metadata: dict[str, bytes], attributes: Mapping[str, Any]) -> bytes:
    """Consolidated in memory from the members' `metadata`, so that the root appears whole, in one
    write.
    """
    members = {name: Buffer.from_bytes(content) for name, content in metadata.items()}
    memory = zarr.storage.MemoryStore(members)  # type: ignore[arg-type]
    about = {"Conventions": "CF-1.11", "format_version": FORMAT_VERSION, **attributes}
    zarr.open_group(memory, mode="a", zarr_format=3, attributes=about)
    with warnings.catch_warnings():
        # Xarray expects it; Zarr 3 warns of it.
        warnings.filterwarnings("ignore", message="Consolidated metadata")
        zarr.consolidate_metadata(memory)
    return members[METADATA].to_bytes()
