"""Records that a run keeps in the store's `work` folder."""

import hashlib
import io
import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from fsspec.implementations.local import LocalFileSystem

from tilegeo.errors import StoreError
from tilegeo.formats.storage import filesystem_of, put_whole, reaching

FOLDER = "work"
Record = dict[str, Any]
"""Arrays, DataFrames and anything that JSON holds, by name."""


class DamagedRecord(StoreError):
    """An intermediate result is missing or not whole."""


@dataclass(frozen=True)
class Workspace:
    """Each record is one object, written whole by one task. Nothing is pickled, so reading runs no code."""

    store: str
    folder: str = FOLDER

    def _at(self, name: str) -> tuple[Any, str]:
        filesystem, root = filesystem_of(self.store)
        return filesystem, "/".join(part for part in (root, self.folder, name) if part)

    def save(self, name: str, record: Mapping[str, Any], *, durably: bool = False) -> None:
        filesystem, path = self._at(f"{name}.npz")
        content = _encode(record)
        with reaching(self.store, "write"):
            _make_parent(filesystem, path)
            put_whole(filesystem, path, content, durably=durably)

    def create(self, name: str, record: Mapping[str, Any]) -> bool:
        """Save unless the record exists. Of several callers at once, one gets True."""
        filesystem, path = self._at(f"{name}.npz")
        with reaching(self.store, "write"):
            _make_parent(filesystem, path)
            try:
                if isinstance(filesystem, LocalFileSystem):
                    with Path(path).open("xb") as stream:
                        stream.write(_encode(record))
                else:
                    filesystem.pipe_file(path, _encode(record), mode="create")
            except FileExistsError:
                return False
        return True

    def load(self, name: str) -> Record:
        if (record := self.find(name)) is None:
            raise DamagedRecord(f"{self.store}: the intermediate result {name} is missing or damaged. Run again.")
        return record

    def find(self, name: str) -> Record | None:
        """The record, or None if it is absent or damaged."""
        filesystem, path = self._at(f"{name}.npz")
        with reaching(self.store, "read"):
            try:
                content = filesystem.cat_file(path)
            except (FileNotFoundError, NotADirectoryError):
                return None
        try:
            return _decode(content)
        except (zipfile.BadZipFile, EOFError, ValueError, KeyError, OSError, NotImplementedError):
            return None

    def entries(self, folder: str) -> list[str]:
        """All that is directly in a folder, sorted."""
        filesystem, path = self._at(folder)
        with reaching(self.store, "read"):
            try:
                return sorted(entry.rstrip("/").rpartition("/")[2] for entry in filesystem.ls(path, detail=False))
            except (FileNotFoundError, NotADirectoryError):
                return []

    def names(self, folder: str) -> list[str]:
        """The records directly in a folder, sorted, as `load` takes them."""
        return [f"{folder}/{file.removesuffix('.npz')}" for file in self.entries(folder) if file.endswith(".npz")]

    def remove(self, entry: str = "") -> None:
        """A folder, or a record with its ending."""
        filesystem, path = self._at(entry)
        with reaching(self.store, "write"):
            if filesystem.exists(path):
                filesystem.rm(path, recursive=True)


def _make_parent(filesystem: Any, path: str) -> None:
    # Object stores have no folders, and would take this for a request to make the bucket.
    if not filesystem.async_impl:
        filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)


def digest(*parts: Any) -> str:
    """A fingerprint of arrays, tables and anything that JSON holds."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, pd.DataFrame):
            total.update(digest(list(part.columns), *(_plain(column) for _, column in part.items())).encode())
        elif isinstance(part, np.ndarray):
            total.update(str(part.shape).encode() + part.tobytes())
        else:
            total.update(json.dumps(part, sort_keys=True).encode())
    return total.hexdigest()[:16]


def _plain(column: pd.Series) -> np.ndarray:
    return column.to_numpy() if column.dtype.kind in "biuf" else np.array(column.tolist(), dtype=str)


def _encode(record: Mapping[str, Any]) -> bytes:
    arrays: dict[str, Any] = {}
    plain, tables = {}, {}
    for key, value in record.items():
        if isinstance(value, pd.DataFrame):
            tables[key] = list(value.columns)
            for name, column in value.items():
                arrays[f"{key}/{name}"] = _plain(column)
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
