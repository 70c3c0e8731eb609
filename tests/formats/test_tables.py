"""Tables as people, programs and spreadsheets write them all give the clean table, or a refusal
that says why.
"""

import csv
import io
import tarfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests import small
from tilegeo import InputError, read_icgem, read_table
from tilegeo.formats import lines, text
from tilegeo.formats.units import unit_named

COLUMNS = ["longitude", "latitude", "height", "value"]
CLEAN = [[-70.5125, -0.2575, 1219.2, -12.5], [-71.25, -1.5, 304.8, 7.25]]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "file.txt").write_text(content, encoding="utf-8")
        return read_table(tmp_path / "file.txt", **options)

    return read


SAME = {
    "long names": "Station Longitude,StationLatitude,height_above_sea_m,Free-air anomaly mGal\n"
    "-70.5125,-0.2575,1219.2,-12.5\n-71.25,-1.5,304.8,7.25\n",
    "units in names": (
        "lon,lat,elevation_ft,faa_um_s2\n-70.5125,-0.2575,4000,-125\n-71.25,-1.5,1000,72.5\n"
    ),
    "units in brackets": (
        "lon,lat,H [km],faa (µGal)\n-70.5125,-0.2575,1.2192,-12500\n-71.25,-1.5,0.3048,7250\n"
    ),
    "row of units": (
        "lon,lat,h,faa\ndeg,deg,feet,m s-2\n-70.5125,-0.2575,4000,-12.5e-5\n"
        "-71.25,-1.5,1000,7.25e-5\n"
    ),
    "directions": (
        "longitude (W),lat_south,height,faa\n70.5125,0.2575,1219.2,-12.5\n71.25,1.5,304.8,7.25\n"
    ),
    "symbols": "lon,lat,h,faa\n70°30'45\"W,0°15'27\"S,1219.2,-12.5\nW 71 15,-1:30:00,304.8,7.25\n",
    "parts": "lon_deg,lon_min,lon_sec,EW,lat_d,lat_m,h,faa\n"
    "70,30,45,W,-0,15.45,1219.2,-12.5\n71,15,0,W,-1,30,304.8,7.25\n",
    "hemispheres": "lon lat h faa\n70.5125W 0.2575S 1219.2 -12.5\n71.25W 1.5S 304.8 7.25\n",
    "thousands": 'lon,lat,h,faa\n(70.5125),-0.2575,"1,219.2",(12.50)\n-71.25,-1.5,304.8,7.25\n',
    "thousands, German": "lon;lat;h;faa\n-70,5125;-0,2575;1.219,2;-12,5\n-71,25;-1,5;304,8;7,25\n",
    "thousands, French": "lon;lat;h;faa\n-70,5125;-0,2575;1 219,2;−12,5\n-71,25;-1,5;304,8;7,25\n",
    "totals": "name,lon,lat,h,faa\nA,-70.5125,-0.2575,1219.2,-12.5\nB,-71.25,-1.5,304.8,7.25\n"
    "Total,-141.7,-1.7,1524,-5\n",
    "names with spaces": "name lon lat h faa\n"
    "Cerro del Sol 2 -70.5125 -0.2575 1219.2 -12.5\nB -71.25 -1.5 304.8 7.25\n",
    "names with a hash": "name,lon,lat,h,faa\n"
    "#12,-70.5125,-0.2575,1219.2,-12.5\nS1,-71.25,-1.5,304.8,7.25\n#S2,1,1,1,1\n",
    "only such names": (
        "name,lon,lat,h,faa\n#12,-70.5125,-0.2575,1219.2,-12.5\n#13,-71.25,-1.5,304.8,7.25\n"
    ),
    "mostly text": "a,b,c,d,e,f,i,j,k,lon,lat,h,faa\n"
    + "x," * 9
    + "-70.5125,-0.2575,1219.2,-12.5\n"
    + "x," * 9
    + "-71.25,-1.5,304.8,7.25\n",
    "unneeded columns": "lon,lat,lat_correction,ellipsoidal_height,H,height_error,"
    "instrument_height,faa,bouguer,time\n"
    "-70.5125,-0.2575,1.5,1250,1219.2,0.1,0.3,-12.5,-140.1,noon\n"
    "-71.25,-1.5,1.5,340,304.8,0.1,0.3,7.25,-20.5,9:30\n",
    "z beside values": "x,y,z,faa\n-70.5125,-0.2575,1219.2,-12.5\n-71.25,-1.5,304.8,7.25\n",
}


@pytest.mark.parametrize("kind", SAME)
def test_each_spelling_gives_the_clean_table(read, kind):
    np.testing.assert_allclose(read(SAME[kind])[COLUMNS], CLEAN, atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "note"),
    [
        ("units in names", "'elevation_ft' is converted from ft to m"),
        ("directions", "'lat_south' counts the other way"),
        ("totals", "1 row(s) of totals are not used: line 4"),
        ("names with a hash", "1 row(s) are commented out, and not used: line 4"),
        (
            "unneeded columns",
            "not used: lat_correction, ellipsoidal_height, height_error, "
            "instrument_height, bouguer",
        ),
    ],
)
def test_what_is_changed_or_left_out_is_noted(read, kind, note):
    assert note in "\n".join(read(SAME[kind]).attrs["notes"])


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
def test_stations_named_like_totals_are_data(read, separator):
    names = ["Total", "A", "Mean 2", "SUM-1", "Average", "Summe", "Total (old)"]
    rows = [[name, f"1{at}.25", f"4{at}.5", f"{at * at}.75"] for at, name in enumerate(names)]
    table = read("\n".join(map(separator.join, [["name", "lon", "lat", "faa"], *rows])))
    assert table["value"].tolist() == [at * at + 0.75 for at in range(7)]
    assert "totals" not in "".join(table.attrs.get("notes", []))


@pytest.mark.parametrize(
    ("footer", "kept"),
    [
        ("Total,,,12.0", 0),
        ("Total,12.0", 0),
        ("Total,32.0,136.25,99.0", 0),  # beyond the pole
        ("Mean,10.667,45.417,4.00", 0),
        ("Mean,10.666666666666666,45.416666666666664,", 0),
        ("Total,32.0,136.25,12.0\nMean,10.67,45.42,4.0\nAverage,10.7,45.4,4", 0),
        ("Mean,10.667,45.417,7.00", 1),
        ("Mean,10.669,45.417,4.00", 1),
        ("Mean,10°40'E,45°30'N,4.00", 1),
    ],
)
@pytest.mark.parametrize("characters", [30, 1 << 20])
def test_totals_have_no_place_or_sum_up_the_rows_above(read, monkeypatch, footer, kept, characters):
    monkeypatch.setattr(lines, "_CHARACTERS_AT_ONCE", characters)
    table = read(
        f"name,lon,lat,faa\nA,10.25,45.5,1.5\nTotal,10.75,45.0,8.0\nB,11.0,45.75,2.5\n{footer}\n"
    )
    assert len(table) == 3 + kept
    assert ("of totals are not used: line 5" in "".join(table.attrs["notes"])) != kept


def test_projected_station_named_like_a_total_is_data_and_its_footer_is_not(read):
    rows = "A,500000,5000000,1.5\nTotal,501000,5002000,2.5\nSum,1001000,10002000,4.0\n"
    assert read("name,easting,northing,faa\n" + rows, crs="EPSG:32632")["value"].tolist() == [
        1.5,
        2.5,
    ]


@given(
    st.lists(st.text('ab 1.,;"\n#\té', max_size=8), min_size=3, max_size=3),
    st.sampled_from(",;\t"),
    st.booleans(),
)
def test_any_valid_csv_is_read(tmp_path_factory, remarks, separator, quotes_all):
    rows = [
        ["lon", "remark", "lat", "height\n(m)", "faa"],
        *([*CLEAN[0][:1], one, *CLEAN[0][1:]] for one in remarks),
    ]
    csv.writer(content := io.StringIO(), delimiter=separator, quoting=int(quotes_all)).writerows(
        rows
    )
    (path := tmp_path_factory.mktemp("csv") / "file.csv").write_bytes(content.getvalue().encode())
    np.testing.assert_allclose(read_table(path)[COLUMNS], [CLEAN[0]] * 3)


def test_gaps_are_missing_and_counted_but_a_real_999_is_not(read):
    table = read(
        "lon,lat,h,faa\n1.5,2.5,999,#N/A\n#DIV/0!,2.5,-9999,3.5\n1.5,2.5,4,-999.0\n"
        "1.5,2.5,5,-99999\n"
    )
    np.testing.assert_equal(table[COLUMNS].isna().sum().tolist(), [1, 0, 1, 3])
    assert "1 row(s) have -9999 for the height, which marks a gap: line 3" in "\n".join(
        table.attrs["notes"]
    )
    assert read("# missing value: -88\nlon,lat,faa\n1.5,2.5,-88\n")["value"].isna().all()
    assert read("lon,lat,value\n1.5,2.5,950\n1.5,2.6,999\n1.5,2.7,1020\n")["value"].notna().all()


def test_sigmas_have_the_unit_of_their_values_unless_they_name_one(read):
    assert read("lon,lat,faa (uGal),sigma\n1.5,2.5,9000,50\n")["sigma"].item() == pytest.approx(
        0.05
    )
    assert read("lon,lat,zeta (m),zeta_error_cm\n1.5,2.5,40,3\n")["sigma"].item() == pytest.approx(
        0.03
    )


@pytest.mark.parametrize(
    ("spelling", "size"),
    [
        ("US survey feet", 0.3048006096),
        ("µm/s²", 0.1),
        ("10^-5 m s-2", 1),
        ("0.1 mGal", 0.1),
        ("microgal", 1e-3),
        ("g.u.", 0.1),
        ("nm s**-2", 1e-4),
        ("Eötvös", 1),
        ("1e-9 s-2", 1),
        ("cm s-1", 0.01),
        ("arc seconds", 1),
    ],
)
def test_units_have_their_size(spelling, size):
    assert unit_named(spelling).size == pytest.approx(size)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("lon,lat,h,bouguer_anomaly\n1.5,2.5,3,4.5\n", "holds Bouguer anomalies"),
        ("lon,lat,anomaly (Bouguer)\n1.5,2.5,4.5\n", "holds Bouguer anomalies"),
        ("easting,northing,faa\n500000,4649776,1.5\n", "projected.*`crs`"),
        ("lon,lat,faa_old,faa_new\n1.5,2.5,3.5,4.5\n", "both 'faa_old' and 'faa_new'.*`variable`"),
        ("lon,lat,faa\n10°70'E,2.5,3.5\n1.5,2.5,3.5\n", "line 2: longitude.*not a number"),
        ("lon,lat,faa\n10.5N,2.5E,3.5\n", "line 2: longitude '10.5N'"),
        ("lon (W),lat,faa\n-1.5,2.5,3.5\n", "line 2.*counts the other way"),
        ("name lon lat faa\nA 1.5 2.5 3.5\nB 1.5 2.5 7.5 3.5\nC 1.5 2.5 3.5\n", "line 3: 5 fields"),
        ('lon,lat,faa,remark\n1.5,2.5,3.5,"open\n', "line 2: a quotation mark is not closed"),
        ('{"type": "FeatureCollection", "features": []}', "GeoJSON.*ogr2ogr"),
    ],
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(InputError, match=f"file.txt.*{message}"):
        read(content)


def test_projected_points(read):
    # On the central meridian, the northing is 0.9996 times the meridian's arc, which is
    # 4,984,944.378 m to 45°.
    table = read(
        f"easting (km),northing (km),faa\n500,{4984.944378 * 0.9996},1.5\n", crs="EPSG:32633"
    )
    np.testing.assert_allclose(table[["longitude", "latitude"]], [[15, 45]], atol=1e-7)
    assert read("# EPSG: 32633\nx,y,faa\n500000,0,1.5\n")["longitude"].item() == pytest.approx(15)


def test_lines_keep_their_numbers_from_the_fast_parser_to_the_careful_one(read, monkeypatch):
    monkeypatch.setattr(lines, "_CHARACTERS_AT_ONCE", 60)
    rows = [f"1.5,2.5,{number}.5\n" for number in range(2, 40)]
    rows[10], rows[25] = "\n", "# a remark\n"
    table = read("lon,lat,faa\n" + "".join(rows))
    assert len(table) == 36
    np.testing.assert_array_equal(table["value"], table.index + 0.5)


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this survey"])
    sheet = book.create_sheet("Stations")
    for row in (["Survey of 1998"], [], ["Name", "Longitude", "Latitude", "Height\n(m)", "FAA"]):
        sheet.append(row)
    for row in (
        ["A; 1", *CLEAN[0]],
        ["B", *CLEAN[1]],
        ["C", 1.5, 2.5, 3, "#N/A"],
        ["Total", None, None, None, -5.25],
    ):
        sheet.append(row)
    book.save(tmp_path / "survey.xlsx")
    table = read_table(tmp_path / "survey.xlsx")
    np.testing.assert_allclose(table[COLUMNS], [*CLEAN, [1.5, 2.5, 3, np.nan]])
    assert table.index.tolist() == [4, 5, 6]
    with pytest.raises(InputError, match=r"no sheet 'Other'. It has: Sheet, Stations"):
        read_table(tmp_path / "survey.xlsx", sheet="Other")


def test_mgd77_records(read):
    def record(latitude, longitude, anomaly):
        return f"5CRUISE01+00199901020304000{latitude:+08}{longitude:+09}".ljust(
            90, "9"
        ) + f"9801234+99999{anomaly}".ljust(30, "9")

    header = [
        "4CRUISE01MGD77".ljust(78) + "01",
        *(f"{number:02}".rjust(80) for number in range(2, 25)),
    ]
    content = (
        "\n".join([*header, record(-3512345, 1800000, "-0125"), record(-3500000, -100000, "+9999")])
        + "\n"
    )
    table = read(content)
    np.testing.assert_allclose(
        table[["longitude", "latitude", "value"]], [[18, -35.12345, -12.5], [-1, -35, np.nan]]
    )
    assert read(content, quantity="gravity")["value"].tolist() == [980123.4] * 2
    padded = (
        "\n".join(
            [*header, *(record(0, 0, one) for one in ("   99", " -999", "99999", "     ", "+0099"))]
        )
        + "\n"
    )
    np.testing.assert_allclose(read(padded)["value"], [9.9, -99.9, np.nan, np.nan, 9.9])


def test_rads_passes(read):
    columns = (
        "time [seconds since 1985-01-01]",
        "latitude [degrees_north]",
        "longitude [degrees_east]",
        "sea level anomaly [cm]",
    )
    header = "".join(f"# Col {number} = {label}\n" for number, label in enumerate(columns, 1))
    table = read(
        "".join(
            f"# RADS_ASC\n# Cycle = 007\n# Pass = {one:04}\n{header}86400 35.5 18.5 {one}\n"
            for one in (3, 12)
        )
    )
    assert table[["track", "cycle", "value"]].to_numpy().tolist() == [
        ["3", "7", 0.03],
        ["12", "7", 0.12],
    ]
    assert table["time"].iloc[0] == pd.Timestamp("1985-01-02")


def test_model_in_a_tar_archive(tmp_path):
    model = small.model(tmp_path)
    (tmp_path / "README").write_text("About the model")
    with tarfile.open(tmp_path / "model.tar.gz", "w:gz") as archive:
        for name in ("README", "model.gfc"):
            archive.add(tmp_path / name, name)
    np.testing.assert_array_equal(read_icgem(tmp_path / "model.tar.gz").cosine, model.cosine)


def test_netcdf_past_the_limit_is_refused_before_it_is_read(tmp_path):
    with (tmp_path / "huge.nc").open("wb") as stream:
        stream.write(b"CDF\x01")
        stream.truncate(int(text.LARGEST_FILE) + 10)  # a hole, which takes no room
    with pytest.raises(InputError, match="too large to read in one piece"):
        read_table(tmp_path / "huge.nc")
