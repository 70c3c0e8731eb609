"""A default never stands in for a column that may be there."""

import tomllib
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import tilegeo
from tests import small, toy_earth
from tests.cli.test_commands import command
from tilegeo import InputError
from tilegeo.reduction.background import Background
from tilegeo.reduction.sources import read_rows
from tilegeo.workflow.job import load_job

BOUNDS = (20, 21, 10, 11)
COLUMNS = ["longitude", "latitude", "height", "value"]
WORDS = ["Qwe", "KORKEUS", "wys", "f_3", "Zut(a)", "mjk", "Vrednost", "b7"]


def hills(east, north):
    return 900 + 400 * np.sin(23 * east) * np.cos(19 * north)


@cache
def stations(quantity="gravity_anomaly", slope=toy_earth.PLATE, aloft=0, bounds=BOUNDS):
    table = toy_earth.scattered(bounds, 200, margin=0)
    table["height"] = hills(table["longitude"], table["latitude"]) + aloft
    table["value"] = slope * (table["height"] - aloft - 900) + 20 * np.sin(3 * table["longitude"])
    if quantity == "gravity":
        table["value"] = toy_earth.observed_gravity(
            table["latitude"], table["height"], table["value"]
        )
    return table.round(5)


def as_read(path, quantity="gravity_anomaly", terrain=None, **keys):
    """The rows as a run takes them, and its notes."""
    data = [{"path": path, "quantity": quantity, **keys}]
    workflow = {"region": {"bounds": BOUNDS}, "data": data, "output": {"path": "unused"}}
    job = load_job(workflow | ({"terrain": terrain} if terrain else {}))
    notes = []
    rows = pd.concat(read_rows(job, job.workflow.data[0], str(path), Background.read(job), notes))
    return rows, " ".join(one.text for one in notes)


def idle_columns(count):
    random = np.random.default_rng(0)
    return [
        np.arange(count),
        random.integers(1, 5, count),
        random.uniform(0, 1, count).round(3),
        random.uniform(0, 2000, count).round(1),
        random.normal(0, 30, count).round(2),
        np.full(count, "text"),
    ]


@settings(max_examples=120, phases=[Phase.generate])
@given(
    st.sampled_from(["gravity", "gravity_anomaly"]),
    st.sampled_from([0, toy_earth.PLATE]),
    st.sets(st.sampled_from(COLUMNS)) | st.sets(st.sampled_from(COLUMNS[2:])),
    st.sets(st.integers(0, 5), max_size=3),
    st.permutations(WORDS),
    st.sampled_from([",", " ", ";", "parquet"]),
    st.randoms(use_true_random=False),
)
def test_unknown_labels_and_idle_columns_give_the_clean_rows_or_a_question(
    tmp_path_factory, quantity, slope, renamed, idle, words, form, random
):
    clean = stations(quantity, slope)
    table = clean.rename(columns=dict(zip(sorted(renamed), words, strict=False)))
    for word, number in zip(words[4:], idle, strict=False):
        table[word] = idle_columns(len(table))[number]
    table = table[random.sample(list(table), table.shape[1])]
    path = tmp_path_factory.getbasetemp() / "unknown"
    table.to_parquet(path) if form == "parquet" else table.to_csv(path, sep=form, index=False)
    try:
        rows, _ = as_read(path, quantity)
    except InputError as question:
        assert renamed, "a table with known labels needs no question"
        assert any(word in str(question) for word in words)
        told = dict(zip(sorted(renamed), words, strict=False))
        rows, _ = as_read(path, quantity, columns=told)
    np.testing.assert_allclose(rows[COLUMNS], clean[COLUMNS])


@pytest.mark.parametrize("quantity", ["gravity", "gravity_anomaly"])
def test_values_tell_the_height_from_an_idle_column(tmp_path, quantity):
    table = stations(quantity).rename(columns={"height": "wys"}).assign(mjk=idle_columns(200)[3])
    table.to_csv(tmp_path / "a.csv", index=False)
    rows, notes = as_read(tmp_path / "a.csv", quantity)
    np.testing.assert_allclose(rows["height"], table["wys"])
    assert "'wys' fits" in notes


def test_dem_tells_a_height_from_an_idle_column_and_asks_about_a_flight(tmp_path):
    terrain = toy_earth.dem(tmp_path, BOUNDS, hills, margin=0.1)
    path = tmp_path / "a.csv"
    stations(slope=0).rename(columns={"height": "wys"}).to_csv(path, index=False)
    np.testing.assert_allclose(as_read(path, terrain=terrain)[0]["height"], stations()["height"])
    stations(slope=0).drop(columns="height").assign(mjk=idle_columns(200)[3]).to_csv(
        path, index=False
    )
    assert "taken to lie on the DEM" in as_read(path, terrain=terrain)[1]
    stations(slope=0, aloft=2000).rename(columns={"height": "wys"}).to_csv(path, index=False)
    with pytest.raises(InputError, match="it may be 'wys'"):
        as_read(path, terrain=terrain)
    assert (as_read(path, terrain=terrain, height=0)[0]["height"] == 0).all()


def test_ships_other_columns_raise_no_question(tmp_path):
    ship = stations(slope=-0.07, bounds=(-30, -29, 10, 11)).rename(columns={"height": "wys"})
    ship.assign(mjk=idle_columns(200)[3] * 0.18, kts=8.5).to_csv(tmp_path / "a.csv", index=False)
    assert (as_read(tmp_path / "a.csv")[0]["height"] == 0).all()


@pytest.mark.parametrize(
    ("labels", "is_used"),
    [
        (["Position error"], False),
        (["sigma (m)"], False),
        (["err", "uncertainty"], False),
        (["Horizontal accuracy", "FAA accuracy"], True),
        (["GPS RMS (m)", "std dev (mGal)"], True),
    ],
)
def test_sigma_is_one_of_the_values_and_doubt_about_it_stops_nothing(tmp_path, labels, is_used):
    table = stations().rename(columns={"value": "faa"})
    table.assign(**dict(zip(labels[::-1], (0.7, 50), strict=False))).to_csv(
        tmp_path / "a.csv", index=False
    )
    rows, _ = as_read(tmp_path / "a.csv")
    assert set(rows.get("sigma", [])) == ({0.7} if is_used else set())


def test_joined_words_are_read_and_a_value_before_its_correction_is_not(tmp_path):
    (path := tmp_path / "a.txt").write_text(
        "DECLON GPSLAT GNDELEV raw_faa faa_final\n20.5 10.5 300 -31 19\n"
    )
    assert tilegeo.read_table(path).to_numpy().tolist() == [[20.5, 10.5, 300, 19]]


def test_header_is_never_read_by_position_and_the_remedy_works_in_each_command(tmp_path):
    table = stations().rename(columns={"longitude": "L", "latitude": "B", "value": "faa"})
    table[["B", "L", "height", "faa"]].to_csv(tmp_path / "a.txt", sep=" ", index_label="nr")
    assert "among the labels nr, B, L" in command("init", "a.txt", cwd=tmp_path).stderr
    told = ["--columns", "longitude=L,latitude=B"]
    assert command("init", "a.txt", *told, cwd=tmp_path).returncode == 0
    [data] = tomllib.loads((tmp_path / "workflow.toml").read_text(encoding="utf-8"))["data"]
    np.testing.assert_allclose(
        as_read(tmp_path / "a.txt", columns=data["columns"])[0][COLUMNS], stations()
    )
    with pytest.raises(InputError, match="no column 'Cota'"):
        tilegeo.read_table(tmp_path / "a.txt", data["columns"] | {"height": "Cota"})

    table[:20].assign(h=130 + table["L"], H=100).to_csv(tmp_path / "marks.csv", index=False)
    done = command("heights", "marks.csv", "--method", "polynomial", *told, cwd=tmp_path)
    assert "has used 20 benchmarks" in done.stdout, done.stderr


@pytest.mark.parametrize(
    "text",
    [
        "/ CG-6 Survey\n/Station LatUser LonUser CorrGrav\nS0 10.1 20.1 3989.2\n",
        "lon,lat,height,gravity\n20.1,10.1,300,3989.2\n",
    ],
)
def test_gravimeters_readings_are_named(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match="gravimeter's relative readings"):
        as_read(tmp_path / "a.txt", "gravity")


def test_init_takes_no_survey_on_a_lattice_for_a_dem(tmp_path):
    table = small.gridded_gravity()[1].rename(columns={"value": "wys"}).drop(columns="quantity")
    table.assign(height=3000.0, mjk=table["wys"] / 2).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match="The others are: wys, mjk"):
        tilegeo.starter_workflow([tmp_path / "a.csv"])
    text = tilegeo.starter_workflow([tmp_path / "a.csv"], columns={"value": "wys"})
    assert tomllib.loads(text)["data"][0]["columns"] == {"value": "wys"}
