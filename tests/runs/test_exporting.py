"""Other programs read what `export` writes."""

import subprocess
from datetime import date

import numpy as np
import pandas as pd
import pyisg
import pyproj
import pytest
import xarray as xr

import tilegeo
from tests.cli.test_commands import command
from tests.processes import BIN
from tests.small import HOSTILE
from tilegeo import InputError, StoreError


@pytest.mark.parametrize("name", ["geoid.tif", "geoid.gtx"])
def test_proj_applies_our_grid(store, tmp_path, name):
    tilegeo.export(store, path := tmp_path / name)
    shift = pyproj.Transformer.from_pipeline(f"+proj=vgridshift +grids={path} +multiplier=-1")
    geoid = xr.open_zarr(store)["geoid"].load()
    for east, north in ((10.25, 41.5), (11.9, 40.1)):
        assert shift.transform(east, north, 100)[2] == pytest.approx(
            100 - geoid.interp(longitude=east, latitude=north).item(), abs=1e-5
        )


def test_pyisg_reads_our_isg(store, tmp_path):
    tilegeo.export(store, path := tmp_path / "geoid.isg")
    found = pyisg.loads(path.read_text())
    np.testing.assert_allclose(found["data"], xr.open_zarr(store)["geoid"][::-1], atol=6e-5)
    assert (found["header"]["lat_min"], found["header"]["lon_max"]) == (39.875, 12.125)


def test_cf_checker_passes_our_netcdf(store, tmp_path):
    assert command("export", store, tmp_path / "all.nc").returncode == 0
    checked = subprocess.run(
        [BIN / "compliance-checker", "--test=cf:1.11", tmp_path / "all.nc"], capture_output=True, text=True
    )
    assert "All tests passed" in checked.stdout, checked.stdout
    with pytest.raises(StoreError, match="--overwrite"):
        tilegeo.export(store, tmp_path / "all.nc")


def test_users_text_stays_text_in_csv(store, tmp_path):
    tilegeo.export(store, tmp_path / "tracks.csv", table="parameters")
    assert set(pd.read_csv(tmp_path / "tracks.csv")["track"]) == {f"'{HOSTILE}", "b"}


def test_export_of_one_date(tmp_path):
    axes = {"time": pd.to_datetime(["2014-01-01", "2014-01-02"]), "latitude": [0.0, 1], "longitude": [5.0, 6]}
    cube = xr.Dataset({"sea_level_anomaly": (list(axes), np.arange(8.0).reshape(2, 2, 2), {"units": "m"})}, axes)
    with pytest.raises(InputError, match="--date"):
        tilegeo.export(cube, tmp_path / "level.tif")
    tilegeo.export(cube, tmp_path / "level.tif", day=date(2014, 1, 2))
    assert tilegeo.read_grid(tmp_path / "level.tif").to_numpy().tolist() == [[4, 5], [6, 7]]
