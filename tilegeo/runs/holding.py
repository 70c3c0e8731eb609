"""A workflow's tables and grids in memory, as files for the time of one command.

So they pass the same readers and checks as any file, and no task carries them along.
"""

import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache
from numbers import Real
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from tilegeo.errors import TilegeoError
from tilegeo.field.surface import Surface
from tilegeo.formats.storage import reaching
from tilegeo.store.result import finished_attributes
from tilegeo.store.work import PASSING, WORK, Folder, make_parent
from tilegeo.workflow.job import Job, WorkflowLike, load_job

Held: TypeAlias = pd.DataFrame | xr.Dataset | xr.DataArray | Surface
_TEMPORARY = "tilegeo-results-"


@cache
def _temporary_stores() -> TemporaryDirectory:
    """It is removed as Python ends."""
    return TemporaryDirectory(prefix=_TEMPORARY)


def is_temporary(store: str) -> bool:
    return Path(store).parent.name.startswith(_TEMPORARY)


@contextmanager
def held_job(workflow: WorkflowLike, *, in_store: bool = False) -> Iterator[Job]:
    """The job, whose inputs are all files. Those `in_store` are seen by every worker."""
    objects: dict[str, Held] = {}
    if isinstance(workflow, Mapping):
        workflow = _with_store(_named(workflow, objects))
    job = load_job(workflow)
    if not objects:
        yield job
        return
    with ExitStack() as stack:
        folder = local = Folder(stack.enter_context(TemporaryDirectory()))
        if in_store:
            folder = stack.enter_context(passing_folder(job))
        for name, thing in objects.items():
            _write(thing, Path(local.url) / name)
            if in_store:
                _copy(Path(local.url) / name, folder)
        try:
            yield replace(job, held={name: f"{folder.url}/{name}" for name in objects})
        except TilegeoError as error:  # the user knows no such folder
            error.args = (str(error).replace(f"{folder.url}/", ""),)
            raise


@contextmanager
def passing_folder(job: Job) -> Iterator[Folder]:
    """A folder in the store that is removed afterwards, as is a store that was made only for it."""
    finished_attributes(job.store)  # refuses a folder that is no store
    store = Folder(job.store)
    is_new = not store.entries()
    folder = store / WORK / PASSING / uuid.uuid4().hex
    try:
        yield folder
    finally:
        folder.remove()
        is_bare = store.entries() == [WORK] and {*(store / WORK).entries()} <= {PASSING}
        if is_new and is_bare and not (store / WORK / PASSING).entries():
            store.remove()


def _named(value: Any, objects: dict[str, Held]) -> Any:
    """With a name in place of each table or grid, which joins the `objects` under it."""
    if isinstance(value, Held):
        name = f"{type(value).__name__}_{len(objects) + 1}"
        objects[name] = value
        return name
    if isinstance(value, Mapping):
        return {key: _named(item, objects) for key, item in value.items()}
    return [_named(item, objects) for item in value] if isinstance(value, list | tuple) else value


def _with_store(workflow: dict[str, Any]) -> dict[str, Any]:
    output = workflow.get("output", {})
    if not isinstance(output, Mapping) or "path" in output:
        return workflow
    path = Path(_temporary_stores().name) / f"result-{uuid.uuid4().hex[:8]}.zarr"
    return workflow | {"output": {**output, "path": path}}


def _plain(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Those that a file can hold."""
    return {
        str(key): int(value) if isinstance(value, bool) else value
        for key, value in attributes.items()
        if isinstance(value, str | Real)
    }


def _write(thing: Held, file: Path) -> None:
    if isinstance(thing, pd.DataFrame):
        levels = [name for name in thing.index.names if name and name not in thing]
        table = thing.reset_index(levels).rename(columns=str)
        # A column of mixed objects is read as a file's text would be.
        table = table.astype({name: "string" for name in table if table[name].dtype == object})
        table.attrs = _plain(thing.attrs)
        table.to_parquet(file, index=False)
        return
    if isinstance(thing, Surface):
        axes = {"latitude": thing.latitude, "longitude": thing.longitude}
        thing = xr.DataArray(thing.height, axes, name="height")
    if isinstance(thing, xr.DataArray):
        thing = thing.to_dataset(name=thing.name or "value").assign_attrs(thing.attrs)
    grids = thing.drop_encoding().copy()
    grids.attrs = _plain(grids.attrs)
    for variable in grids.variables.values():
        variable.attrs = _plain(variable.attrs)
    grids.to_netcdf(file, engine="netcdf4")


def _copy(file: Path, folder: Folder) -> None:
    filesystem, path = folder.locate()
    with reaching(folder.store, "write"):
        make_parent(filesystem, f"{path}/{file.name}")
        filesystem.put_file(str(file), f"{path}/{file.name}")
