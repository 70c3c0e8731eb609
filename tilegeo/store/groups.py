"""Whole Zarr groups of small arrays, written at once and as xarray would write them.

A result has a hundred such arrays. Zarr asks the storage several times for each, which takes half a
second on a disk and far longer in an object store. Here each costs one file for its metadata and
one for each chunk.
"""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numcodecs import VLenUTF8, Zstd

from tilegeo.store.work import Folder

METADATA = "zarr.json"
_CHUNK_VALUES = 1 << 20
"""A chunk holds whole rows, and about so many values."""
_NAN_IN_BASE_64 = "AAAAAAAA+H8="
"""How xarray marks NaN as the missing value."""


@dataclass(frozen=True, eq=False)
class Variable:
    dimensions: tuple[str, ...]
    values: np.ndarray
    """Numbers, flags, or text as objects."""
    attributes: Mapping[str, Any] = field(default_factory=dict)


def write_group(
    folder: Folder, variables: Mapping[str, Variable], attributes: Mapping[str, Any] | None = None
) -> None:
    files = {METADATA: _json({"node_type": "group", "attributes": attributes or {}})}
    for name, variable in variables.items():
        files |= {f"{name}/{path}": content for path, content in _files_of(variable)}
    folder.fill(files)


def _files_of(variable: Variable) -> Iterator[tuple[str, bytes]]:
    """By the Zarr 3 specification, with its codecs `bytes` or `vlen-utf8`, and then `zstd`."""
    values = variable.values
    kind = variable.values.dtype.kind
    row_shape = values.shape[1:]
    rows = int(np.clip(_CHUNK_VALUES // max(1, math.prod(row_shape)), 1, max(1, len(values))))
    serialiser = {"name": "bytes", "configuration": {"endian": "little"}}
    if kind == "O":
        serialiser = {"name": "vlen-utf8", "configuration": {}}
    metadata = {
        "node_type": "array",
        "shape": values.shape,
        "dimension_names": variable.dimensions,
        "data_type": "string" if kind == "O" else values.dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": (rows, *row_shape)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": {"O": "", "b": False, "f": "NaN"}.get(kind, 0),
        "codecs": [serialiser, {"name": "zstd", "configuration": {"level": 0, "checksum": False}}],
        "attributes": {
            **variable.attributes,
            **({"_FillValue": _NAN_IN_BASE_64} if kind == "f" else {}),
        },
    }
    yield METADATA, _json(metadata)
    for number, start in enumerate(range(0, len(values), rows)):
        # The last one must be whole too.
        chunk = np.resize(values[start : start + rows], (rows, *row_shape))
        plain = (
            VLenUTF8().encode(chunk)
            if kind == "O"
            else chunk.astype(values.dtype.newbyteorder("<")).tobytes()
        )
        yield f"c/{number}" + "/0" * len(row_shape), bytes(Zstd().encode(plain))


def _json(metadata: dict[str, Any]) -> bytes:
    return json.dumps({"zarr_format": 3, **metadata}, default=np.generic.item).encode()
