"""The types and chunks of the store's groups."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from tilegeo.store import groups
from tilegeo.store.groups import stored_values, write_group
from tilegeo.store.work import Folder

TABLE = pd.DataFrame(
    {
        "value": [1.5, np.nan, 0.0, -2.0],
        "line": [3, 0, 1, 2],
        "flag": [True, False, False, True],
        "name": pd.Series(["Paraná", None, "a\nb", "0"], dtype="string"),
    }
)


@pytest.mark.parametrize("rows", [0, 4])
def test_columns_keep_their_types_even_without_rows(tmp_path, rows):
    table = TABLE.head(rows)
    columns = {name: ("entry", stored_values(column)) for name, column in table.items()}
    write_group(Folder(str(tmp_path)), xr.Dataset(columns))
    stored = zarr.open_group(tmp_path, mode="r")
    types = {name: array.metadata.to_dict()["data_type"] for name, array in stored.arrays()}
    assert types == {"value": "float64", "line": "int64", "flag": "bool", "name": "string"}
    np.testing.assert_array_equal(stored["value"][:], table["value"])
    assert stored["name"][:].tolist() == ["Paraná", "", "a\nb", "0"][:rows]


def test_second_attempt_replaces_the_first_and_chunks_hold_whole_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(groups, "_CHUNK_VALUES", 16)
    folder = Folder(str(tmp_path))
    write_group(folder, xr.Dataset({"remains": ("cell", [1.0])}))
    group = xr.Dataset({"count": (("cell", "data"), np.arange(36).reshape(12, 3))})
    write_group(folder, group)
    stored = xr.open_zarr(tmp_path, consolidated=False)
    xr.testing.assert_identical(stored, group)
    assert stored["count"].encoding["chunks"] == (5, 3)
