import bz2
import gzip
import lzma

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tilegeo import InputError, read_icgem, read_table
from tilegeo.formats.icgem import write_icgem
from tilegeo.formats.spectra import read_degree_variances
from tilegeo.formats.tiles import read_dem
from tilegeo.simulation.truth import Truth

ROWS = st.lists(
    st.tuples(st.floats(-180, 360), st.floats(-90, 90), st.floats(-998, 998)),
    min_size=1,
    max_size=20,
)


def written(folder, text, name="file.txt"):
    (folder / name).write_text(text)
    return str(folder / name)


@given(
    rows=ROWS,
    marks=st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("   ", ".")]
    ),
    header=st.sampled_from([("longitude", "latitude", "value"), ("LON", "Lat (deg)", "Value")]),
    title=st.sampled_from(["", "# café\n", "Survey of 1998\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    pack=st.sampled_from([bytes, gzip.compress, bz2.compress, lzma.compress]),
)
def test_tables_read_the_same_however_saved(
    tmp_path_factory, rows, marks, header, title, encoding, newline, pack
):
    lines = [header, *([f"{value:.6f}".replace(".", marks[1]) for value in row] for row in rows)]
    text = title + "".join(marks[0].join(line) + "\n" for line in lines)
    path = tmp_path_factory.mktemp("table") / "points"
    path.write_bytes(pack(text.replace("\n", newline).encode(encoding)))
    np.testing.assert_allclose(
        read_table(path)[["longitude", "latitude", "value"]], rows, atol=1e-6
    )


def test_gravsoft_points_with_an_unknown_value(tmp_path):
    table = read_table(
        written(tmp_path, "1 33.5 -106.25 1400.0 12.5\n2 33.6 -106.0 1500.0 9999.99\n")
    )
    np.testing.assert_equal(
        table[["longitude", "height", "value"]].to_numpy(),
        [[-106.25, 1400, 12.5], [-106, 1500, np.nan]],
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lon,lat,value\n1,2,3\n1,2,x\n", "line 3: value 'x' is not a number"),
        ("lon,lat,value\n1,2,3\n\n35,139,3\n", "line 4: latitude 139.*swapped"),
        ("lon lat value\n1 2 3\n1 2\n1 2 3\n", "line 3: 2 fields"),
        ("lon,lat,value\n1,2,inf\n", "line 2.*not finite"),
        ("1.5 2.5 3.5\n", "no header"),
        ("lon,lat,hieght,value\n1,2,3,4\n", "meant to be 'height'"),
        ("lon,lat,height (mGal),value\n1,2,3,4\n", "in mGal, so it is no height"),
        ("", "no rows"),
    ],
)
def test_bad_tables_name_file_line_and_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=f"file.txt.*{message}"):
        read_table(written(tmp_path, text))


def test_model_survives_writing_and_a_cut_file_is_refused(tmp_path):
    model = Truth.draw(181, np.random.default_rng(0)).reference.model.truncated(12)
    write_icgem(model, tmp_path / "model.gfc")
    text = (tmp_path / "model.gfc").read_text()
    read = read_icgem(written(tmp_path, text.replace("e-", "D-")))
    np.testing.assert_allclose([read.cosine, read.sine], [model.cosine, model.sine], rtol=1e-14)
    np.testing.assert_allclose(read.error_power, model.error_power, rtol=1e-5)
    with pytest.raises(InputError, match="missing, first degree 12, order 10"):
        read_icgem(written(tmp_path, "".join(text.splitlines(keepends=True)[:-3])))
    with pytest.raises(InputError, match="ends at degree 12"):
        read_icgem(tmp_path / "model.gfc", 13)


def test_dem_is_the_same_in_three_formats(tmp_path):
    height = np.array([[1.0, 2, 3], [4, 5, 6]])
    xr.Dataset({"z": (("lat", "lon"), height)}, {"lat": [41, 40], "lon": [359, 0, 1]}).to_netcdf(
        tmp_path / "dem.nc"
    )
    nodes = "".join(f"{j - 1},{41 - i},{value}\n" for (i, j), value in np.ndenumerate(height))
    paths = [
        str(tmp_path / "dem.nc"),
        written(tmp_path, "40 41 -1 1 1 1\n1 2\n3 4 5 6\n", "dem.gri"),
        written(tmp_path, "lon,lat,height\n" + nodes, "dem.csv"),
    ]
    for surface in map(read_dem, paths):
        np.testing.assert_allclose(surface.at(np.array([359.5, 1]), np.array([40.5, 40])), [3, 6])
        with pytest.raises(InputError, match="no height at 1 points"):
            surface.at(np.array([5.0]), np.array([40.0]))


def test_degree_variances_are_zero_where_not_listed(tmp_path):
    assert read_degree_variances(
        written(tmp_path, "degree,variance\n4,2.5\n2,1D0\n")
    ).variances.tolist() == [
        0,
        0,
        1,
        0,
        2.5,
    ]
    with pytest.raises(InputError, match="line 2"):
        read_degree_variances(written(tmp_path, "2 1\n3 -1\n"))
