"""Typed values as bytes: dataclasses of arrays, tables and plain values, in one NumPy archive.

Nothing is pickled, so reading a file runs no code. The reader says which type it expects.
"""

import hashlib
import io
import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd
from numpy.lib.format import descr_to_dtype, dtype_to_descr

_ARRAY = "/array"
"""The key that stands for an array in the archive's JSON."""
_TABLE = "/table"
"""The key that stands for a table there."""


def encode(value: Any) -> bytes:
    arrays: list[np.ndarray] = []
    # Every release reads the others' locks, so this envelope stays: JSON under `_index`, as the
    # first of a pair.
    plain = _as_json(value, arrays)
    layout = [(dtype_to_descr(array.dtype), array.shape) for array in arrays]
    # Each member of an archive takes its time, so all arrays share one.
    joined = np.frombuffer(b"".join(array.tobytes() for array in arrays), np.uint8)
    buffer = io.BytesIO()
    np.savez(buffer, _index=np.array(json.dumps([plain, layout])), _arrays=joined)
    return buffer.getvalue()


def decode(content: bytes, kind: Any) -> Any:
    """The value of type `kind`. Fields that the type does not know are passed over."""
    with np.load(io.BytesIO(content)) as archive:
        value, layout = json.loads(archive["_index"].item())
        joined = archive["_arrays"] if layout else b""
    arrays = []
    start = 0
    for description, shape in layout:
        arrays.append(np.ndarray(shape, descr_to_dtype(description), joined, start).copy())
        start += arrays[-1].nbytes
    return _as_type(value, kind, arrays)


def digest(*values: Any) -> str:
    """A fingerprint of anything that `encode` takes."""
    arrays: list[np.ndarray] = []
    total = hashlib.sha256(json.dumps(_as_json(values, arrays), sort_keys=True).encode())
    for array in arrays:
        total.update(str(array.shape).encode() + array.tobytes())
    return total.hexdigest()[:16]


def _as_json(value: Any, arrays: list[np.ndarray]) -> Any:
    """What JSON can hold. Arrays are appended to `arrays`, and leave their number there behind."""
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {_ARRAY: len(arrays) - 1}
    if isinstance(value, pd.DataFrame):
        return {_TABLE: _as_json(_records_of(value), arrays)}
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, Mapping):
        return {key: _as_json(item, arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _records_of(table: pd.DataFrame) -> np.ndarray:
    """One array for all columns."""
    columns = {str(name): _values_of(column) for name, column in table.items()}
    records = np.empty(len(table), [(name, column.dtype) for name, column in columns.items()])
    for name, column in columns.items():
        records[name] = column
    return records


def _values_of(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "biuf":
        return column.to_numpy()
    return np.array(column.tolist(), dtype=str)


def _as_type(value: Any, kind: Any, arrays: list[np.ndarray]) -> Any:
    if not isinstance(value, dict | list):
        return value
    if get_origin(kind) in (Union, UnionType):  # of one type and None
        kind = next(member for member in get_args(kind) if member is not NoneType)
    inner = get_args(kind) or (Any,)
    if isinstance(value, list):
        if hasattr(kind, "_fields"):  # a named tuple of plain values
            return kind(*value)
        items = [_as_type(item, inner[0], arrays) for item in value]
        return tuple(items) if get_origin(kind) is tuple else items
    if _ARRAY in value:
        return arrays[value[_ARRAY]]
    if _TABLE in value:
        records = arrays[value[_TABLE][_ARRAY]]
        return pd.DataFrame({name: records[name] for name in records.dtype.names or ()})
    if isinstance(kind, type) and is_dataclass(kind):
        types = _field_types(kind)
        known = [name for name in value if name in types]
        return kind(**{name: _as_type(value[name], types[name], arrays) for name in known})
    return {key: _as_type(item, inner[-1], arrays) for key, item in value.items()}


@cache
def _field_types(kind: type) -> dict[str, Any]:
    return get_type_hints(kind)
