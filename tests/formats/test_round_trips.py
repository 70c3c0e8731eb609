"""Each format gives back what was written, and a file too large is refused."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import tilegeo
from tests import small
from tilegeo import InputError


@given(
    st.sampled_from(["nc", "tif", "gtx", "isg", "gri", "csv"]),
    st.integers(-180, 175),
    st.integers(2, 7),
    st.integers(2, 7),
    st.sampled_from([1 / 60, 0.25, 2.0]),
)
def test_each_format_reads_back_what_it_wrote(tmp_path_factory, ending, west, rows, columns, step):
    values = np.random.default_rng(rows).uniform(-80, 80, (rows, columns))
    values[0, -1] = np.nan
    axes = {"latitude": -3 + step * np.arange(rows), "longitude": west + step * np.arange(columns)}
    path = tmp_path_factory.mktemp("formats") / f"grid.{ending}"
    tilegeo.export(xr.Dataset({"geoid": (list(axes), values, {"units": "m"})}, axes), path)
    grid = tilegeo.read_grid(path)
    np.testing.assert_allclose(grid, values, atol=6e-5)
    np.testing.assert_allclose((grid["longitude"] - axes["longitude"] + 1) % 360, 1, atol=1e-6)
    np.testing.assert_allclose(grid["latitude"], axes["latitude"], atol=1e-6)
    assert tilegeo.read_table(path)["value"].sum() == pytest.approx(np.nansum(values), abs=1e-2)


@pytest.mark.parametrize("kind", ["parquet", "nc", "zarr"])
def test_binary_tables_equal_text(tmp_path, kind):
    table = (
        small.gravity(30)
        .drop(columns="quantity")
        .rename(columns={"longitude": "LON", "value": "FAA"})
    )
    table.to_csv(tmp_path / "table.csv", index=False)
    path = tmp_path / f"table.{kind}"
    {
        "parquet": table.to_parquet,
        "nc": table.to_xarray().to_netcdf,
        "zarr": lambda to: table.to_xarray().to_zarr(to, zarr_format=2),
    }[kind](path)
    found, text = tilegeo.read_table(path), tilegeo.read_table(tmp_path / "table.csv")
    np.testing.assert_allclose(found[text.columns], text)


def test_oversized_input_is_refused_before_it_is_read(tmp_path):
    (tmp_path / "huge.gri").write_text("-90 90 0 360 0.0001 0.0001\n1 2 3\n")
    (tmp_path / "line.csv").write_text("longitude,latitude,value\n" + "1," * 100_000)
    for name, message in (
        ("huge.gri", "the limit is"),
        ("line.csv", "line 2: over 100,000 characters"),
    ):
        with pytest.raises(InputError, match=message):
            tilegeo.read_table(tmp_path / name)


def test_zarr_store_serves_as_data_and_its_change_is_noticed(tmp_path, run):
    workflow, table = small.workflow(tmp_path), small.gravity(60).drop(columns="quantity")
    workflow["data"][0]["path"] = tmp_path / "stations.zarr"
    table.to_xarray().to_zarr(tmp_path / "stations.zarr", zarr_format=2)
    run(workflow)
    table.assign(value=table["value"] + 1).to_xarray().to_zarr(
        tmp_path / "stations.zarr", zarr_format=2, mode="w"
    )
    with pytest.raises(tilegeo.StoreError, match=r"stations\.zarr"):
        run(workflow)
