"""Writing the store's groups: the sets of points, the cells and the tables."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tilegeo.formats.storage import reaching
from tilegeo.store.work import Folder

_CHUNK_VALUES = 1 << 20
"""A chunk holds whole rows and about so many values, so that a long table can be read in parts."""


def write_group(folder: Folder, group: xr.Dataset) -> None:
    """Replace whatever the folder holds, such as the remains of a task that has failed."""
    encoding = {name: _encoding_of(variable) for name, variable in group.variables.items()}
    with reaching(folder.store, "write"):
        group.to_zarr(folder.url, mode="w", zarr_format=3, consolidated=False, encoding=encoding)


def _encoding_of(variable: xr.Variable) -> dict[str, Any]:
    rows, *row_shape = variable.shape
    rows_per_chunk = min(rows, _CHUNK_VALUES // max(1, math.prod(row_shape)))
    return {"chunks": (max(1, rows_per_chunk), *row_shape)}


def stored_values(column: pd.Series | pd.Index) -> np.ndarray:
    """Numbers and flags stay as they are, and text becomes strings of variable length."""
    column = column.infer_objects()
    if column.dtype.kind in "biuf":
        return column.to_numpy()
    return column.to_numpy(dtype=object, na_value="").astype(np.dtypes.StringDType())
