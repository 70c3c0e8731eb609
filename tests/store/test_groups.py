"""Groups that are written at once, against xarray's own writing of the same."""

import json

import numpy as np
import pytest
import xarray as xr

from tilegeo.store import groups
from tilegeo.store.groups import Variable, write_group
from tilegeo.store.work import Folder


def variables_of(rows):
    random = np.random.default_rng(rows)
    return {
        "value": Variable(
            ("entry",),
            np.where(random.random(rows) < 0.2, np.nan, random.normal(size=rows)),
            {"a": 1},
        ),
        "single": Variable(("member", "entry"), random.normal(size=(5, rows)).astype(np.float32)),
        "by_column": Variable(
            ("entry", "degree"), np.asfortranarray(random.integers(-9, 9, (rows, 3)))
        ),
        "flag": Variable(("entry",), random.random(rows) < 0.5),
        "name": Variable(("entry",), np.array(["Paraná", "", "a\nb", "0"] * rows, object)[:rows]),
    }


@pytest.mark.parametrize("rows", [1, 7, 8, 50])
def test_group_reads_back_as_xarrays_own_does(tmp_path, monkeypatch, rows):
    monkeypatch.setattr(groups, "_CHUNK_VALUES", 16)
    variables, attributes = variables_of(rows), {"count": np.int64(3), "sd": np.nan}
    write_group(Folder(str(tmp_path), "ours"), variables, attributes)
    dataset = xr.Dataset(
        {name: (one.dimensions, one.values, one.attributes) for name, one in variables.items()}
    )
    dataset.assign_attrs(attributes).to_zarr(tmp_path / "theirs", zarr_format=3, consolidated=False)
    ours, theirs = (
        xr.open_zarr(tmp_path / name, consolidated=False).load() for name in ("ours", "theirs")
    )
    xr.testing.assert_identical(ours, theirs)
    for name in variables:
        first, second = (
            json.loads((tmp_path / one / name / "zarr.json").read_text())
            for one in ("ours", "theirs")
        )
        assert ours[name].dtype == theirs[name].dtype
        assert all(first[key] == second[key] for key in ("attributes", "data_type", "fill_value"))


def test_table_without_rows_opens(tmp_path):
    write_group(Folder(str(tmp_path)), variables_of(0))
    assert xr.open_zarr(tmp_path, consolidated=False).load().sizes == {
        "entry": 0,
        "member": 5,
        "degree": 3,
    }
