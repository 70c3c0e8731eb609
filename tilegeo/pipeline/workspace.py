"""Intermediate results of a run, kept in the store's `work` folder until the run ends."""

import io
import json
import uuid
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import fsspec
import numpy as np
import pandas as pd
from fsspec.implementations.local import LocalFileSystem

from tilegeo.errors import StoreError

FOLDER = "work"
Record = dict[str, Any]
"""Arrays, DataFrames and anything that JSON holds, by name."""


@dataclass(frozen=True)
class Workspace:
    """Each record is one object, written whole by one task. Nothing is pickled, so reading runs no code."""

    store: str

    def _at(self, name: str) -> tuple[Any, str]:
        filesystem, root = fsspec.url_to_fs(self.store)
        return filesystem, f"{root}/{FOLDER}/{name}".rstrip("/")

    def save(self, name: str, record: Mapping[str, Any]) -> None:
        filesystem, path = self._at(f"{name}.npz")
        content = _encode(record)
        try:
            if isinstance(filesystem, LocalFileSystem):  # object stores replace an object at once; disks do not
                filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
                filesystem.pipe_file(temporary := f"{path}.{uuid.uuid4().hex}.part", content)
                filesystem.mv(temporary, path)
            else:
                filesystem.pipe_file(path, content)
        except OSError as error:
            raise StoreError(
                f"{self.store}: cannot write ({error}). Check the path, permissions and free space."
            ) from None

    def load(self, name: str) -> Record:
        if (record := self.find(name)) is None:
            raise StoreError(f"{self.store}: the intermediate result {name} is missing or damaged. Run again.")
        return record

    def find(self, name: str) -> Record | None:
        """The record, or None if it is absent or damaged."""
        filesystem, path = self._at(f"{name}.npz")
        try:
            return _decode(filesystem.cat_file(path))
        except (FileNotFoundError, NotADirectoryError, zipfile.BadZipFile, EOFError, ValueError):
            return None

    def names(self, folder: str) -> list[str]:
        """The records directly in a folder, sorted, as `load` takes them."""
        filesystem, path = self._at(folder)
        try:
            files = [entry.rpartition("/")[2] for entry in filesystem.ls(path, detail=False, refresh=True)]
        except FileNotFoundError:
            return []
        return sorted(f"{folder}/{file.removesuffix('.npz')}" for file in files if file.endswith(".npz"))

    def remove(self, folder: str = "") -> None:
        filesystem, path = self._at(folder)
        if filesystem.exists(path):
            filesystem.rm(path, recursive=True)


def _encode(record: Mapping[str, Any]) -> bytes:
    arrays: dict[str, Any] = {}
    plain, tables = {}, {}
    for key, value in record.items():
        if isinstance(value, pd.DataFrame):
            tables[key] = list(value.columns)
            for name, column in value.items():
                arrays[f"{key}/{name}"] = column.to_numpy(dtype=None if column.dtype.kind in "biuf" else str)
        elif isinstance(value, np.ndarray):
            arrays[key] = value
        else:
            plain[key] = value
    buffer = io.BytesIO()
    np.savez(buffer, _index=np.array(json.dumps([plain, tables])), **arrays)
    return buffer.getvalue()


def _decode(content: bytes) -> Record:
    with np.load(io.BytesIO(content)) as archive:
        arrays = dict(archive)
    plain, tables = json.loads(arrays.pop("_index").item())
    frames = {key: pd.DataFrame({name: arrays.pop(f"{key}/{name}") for name in names}) for key, names in tables.items()}
    return plain | frames | arrays
