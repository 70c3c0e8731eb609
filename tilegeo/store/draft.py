"""Writing a store.

A run fills a draft in the `work` folder, so that an earlier result stays until the new one is
whole. `publish` moves the draft into place and writes the root's metadata last. Until then no
reader can take the store for finished.
"""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from fsspec.implementations.local import LocalFileSystem
from zarr.buffer.cpu import Buffer

from tilegeo.field.quantities import QUANTITY_NAMES, quantity_named
from tilegeo.formats.frames import horizontal_crs
from tilegeo.formats.storage import filesystem_of, put_whole, reaching, remove
from tilegeo.numerics.arrays import Floats, Integers
from tilegeo.store.groups import stored_values, write_group
from tilegeo.store.result import (
    EQUATOR_NOTE,
    FORMAT_VERSION,
    METADATA,
    PARTS,
    PLACE,
    REPORT,
    SPECTRA,
    STRENGTHS,
    TABLES,
)
from tilegeo.store.work import Folder, scratch
from tilegeo.workflow.blocks import WIDEST_CHUNK, Chunk, chunk_side
from tilegeo.workflow.dates import DAYS, days_of
from tilegeo.workflow.job import Job
from tilegeo.workflow.schema import Workflow
from tilegeo.workflow.sections import DATED, Output

_TIME = {"standard_name": "time", "units": DAYS, "calendar": "standard"}
_COORDINATES: dict[str, dict[str, Any]] = {
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "height": {"long_name": "height", "units": "m"},
}
_AXES = ("latitude", "longitude", "time", "crs")
_MEMBERS = (*_AXES, "surface_height", "no_data", "points", "cells", REPORT)
_OF_A_QUANTITY = re.compile(f"_(sigma|ensemble|{'|'.join(PARTS)})$")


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
    side = chunk_side(output)
    chunk = (min(side, latitude.size), min(side, longitude.size))
    # Narrower chunks hold more members, so that the files are no more in number.
    together = {"member": (WIDEST_CHUNK // side) ** 2, "time": 1}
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
            chunks=(*(together[axis] for axis in leading), *chunk),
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


def write_grids(
    draft: Folder, chunk: Chunk, grids: Mapping[str, np.ndarray], *, are_dated: bool
) -> None:
    axes = (chunk.dates, chunk.rows, chunk.columns) if are_dated else (chunk.rows, chunk.columns)
    for name, values in grids.items():
        zarr.open_array(f"{draft.url}/{name}", mode="r+")[_place(*axes)] = values


def drafted_grid(draft: Folder, chunk: Chunk, name: str) -> Floats:
    """Of a grid without dates."""
    grid = zarr.open_array(f"{draft.url}/{name}", mode="r")
    return np.asarray(grid[_place(chunk.rows, chunk.columns)])


def _place(*last_axes: range) -> Any:
    return (..., *(slice(axis.start, axis.stop) for axis in last_axes))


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
    write_group(draft / "points" / name, group.set_coords(PLACE))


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
        names = [name for name in files if name.endswith(f"/{METADATA}")]
        paths = [f"{source}/{name}" for name in names]
        contents = filesystem.cat_ranges(paths, None, None)
        for failure in (one for one in contents if isinstance(one, Exception)):
            raise failure
        metadata = dict(zip(names, contents, strict=True))
        _remove_result(filesystem, root)
        if isinstance(filesystem, LocalFileSystem):
            for member in draft.entries():
                filesystem.mv(f"{source}/{member}", f"{root}/{member}")
        else:  # object stores cannot rename
            sources = [f"{source}/{name}" for name in files]
            filesystem.copy(sources, [f"{root}/{name}" for name in files])
        consolidated = _root_metadata(metadata, attributes)
        put_whole(filesystem, f"{root}/{METADATA}", consolidated, durably=True)


def _remove_result(filesystem: Any, root: str) -> None:
    """Remove an earlier result. What the user has put into the store stays."""
    if filesystem.exists(f"{root}/{METADATA}"):
        remove(filesystem, f"{root}/{METADATA}")
    own_names = {*_MEMBERS, SPECTRA, STRENGTHS, *TABLES, *QUANTITY_NAMES}
    for member in filesystem.ls(root, detail=False):
        # A killed run may have left one of its own members without metadata.
        name = _OF_A_QUANTITY.sub("", member.rpartition("/")[2])
        if filesystem.exists(f"{member}/{METADATA}") or name in own_names:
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
    return members[METADATA].to_bytes()
