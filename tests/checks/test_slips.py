"""A slip is named before anything is solved, and sound data pass. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import tilegeo
from benchmarks.slips import SLIPS, finding, surveys
from tilegeo import InputError
from tilegeo.field.ellipsoid import normal_gravity
from tilegeo.formats.icgem import write_icgem
from tilegeo.reduction.background import Background
from tilegeo.reduction.sources import read_rows
from tilegeo.simulation.truth import Truth
from tilegeo.workflow.job import load_job


@pytest.fixture(scope="module")
def truth():
    return Truth.draw(500, np.random.default_rng(1))


@pytest.fixture(scope="module")
def folder(truth, tmp_path_factory):
    folder = tmp_path_factory.mktemp("slips")
    write_icgem(truth.reference.model.truncated(120), folder / "model.gfc")
    return folder


def anomalies(truth):
    return lambda *place: truth.evaluate("gravity_anomaly", *place, threads=1)


@pytest.fixture(scope="module")
def sound(truth):
    """Wide enough for the model to tell, and away from the meridians where a swap or a mirror
    changes little.
    """
    found = surveys(
        anomalies(truth), np.random.default_rng(2), 12, (8, 12), (300, 400), longitudes=(20, 80)
    )
    return [
        table
        for table in found
        if min(abs(table["latitude"].mean()), abs(table.mean().iloc[:2].diff().iloc[1])) > 8
    ]


def workflow(folder, table, quantity="gravity_anomaly", model=True, **keys):
    """As `init` would write it: around the data as they are."""
    table.to_csv(folder / "survey.csv", index=False)
    east, north = table.iloc[:, :2][["longitude", "latitude"]].to_numpy().T
    return {
        "region": {
            "bounds": [
                np.floor(east.min()),
                np.ceil(east.max()),
                np.floor(north.min()),
                np.ceil(north.max()),
            ]
        },
        "data": [{"path": folder / "survey.csv", "quantity": quantity, **keys}],
        "output": {"path": folder / "result.zarr"},
    } | ({"reference": {"model": folder / "model.gfc"}} if model else {})


def rows_read(plan):
    job, notes = load_job(plan), []
    data = job.workflow.data[0]
    return pd.concat(
        read_rows(job, data, job.locate(data.path), Background.read(job), notes)
    ), notes


def test_no_sound_survey_of_any_size_is_stopped(truth):
    tables = surveys(anomalies(truth), np.random.default_rng(3), 200, rows=(3, 300))
    model = tilegeo.ReferenceField(truth.reference.model.truncated(90))
    assert [found for table in tables if (found := finding(model, table))] == []


@settings(max_examples=30)
@given(number=st.integers(0, 100), slip=st.sampled_from(list(SLIPS)))
def test_one_random_slip_stops_the_plan_and_is_named(folder, sound, number, slip):
    with pytest.raises(InputError, match=f"survey.csv.*{slip}"):
        tilegeo.plan(workflow(folder, SLIPS[slip](sound[number % len(sound)])))


def test_run_stops_too_and_the_key_lets_it_go_on_with_a_warning(folder, sound, run):
    wrong = SLIPS["wrong sign"](sound[0])
    with pytest.raises(InputError, match=r"wrong sign.*check = false"):
        run(workflow(folder, wrong))
    assert tilegeo.plan(workflow(folder, wrong, check=False)).notes[0].startswith("Warning: ")
    assert not [
        note
        for note in tilegeo.plan(workflow(folder, sound[0])).notes
        if note.startswith("Warning")
    ]


def observed(table):
    return table.assign(
        value=table["value"] + normal_gravity(table["latitude"], table["height"]) * 1e5
    )


@pytest.mark.parametrize("slip", ["swapped", "the unit of the heights were ft"])
def test_normal_gravity_tells_without_a_model(folder, sound, slip):
    table = observed(sound[0])
    wrong = SLIPS[slip](table) if slip in SLIPS else table.assign(height=table["height"] / 0.3048)
    tilegeo.plan(workflow(folder, table, "gravity", model=False))
    with pytest.raises(InputError, match=slip):
        tilegeo.plan(workflow(folder, wrong, "gravity", model=False))


@pytest.fixture
def hills():
    east, north = np.random.default_rng(0).uniform((2, 45), (3, 46), (80, 2)).T
    height = 900 + 400 * np.sin(5 * east) * np.cos(6 * north)
    return pd.DataFrame(
        {
            "longitude": east,
            "latitude": north,
            "height": height,
            "value": 20 * np.sin(7 * east + 3 * north),
        }
    )


def test_heights_are_checked_against_the_dem(folder, hills):
    axes = {"lat": np.arange(44, 47.01, 0.05), "lon": np.arange(1, 4.01, 0.05)}
    ground = 900 + 400 * np.sin(5 * axes["lon"]) * np.cos(6 * axes["lat"])[:, None]
    xr.Dataset({"z": (list(axes), ground)}, axes).to_netcdf(folder / "dem.nc")

    def plan(height):
        return tilegeo.plan(
            workflow(folder, hills.assign(height=height), model=False)
            | {"terrain": {"dem": folder / "dem.nc"}}
        )

    # On the ground, and in two aircraft.
    for height in (hills["height"], 3000.0, hills["height"] + 300):
        plan(height)
    for factor, named in (
        (1 / 0.3048, "unit of the heights were ft"),
        (0.3048, "unit of the DEM were ft"),
    ):
        with pytest.raises(InputError, match=f"miss the DEM.*{named}"):
            plan(factor * hills["height"])


def test_two_sets_are_checked_against_each_other_and_a_repeated_one_counts_once(folder, hills, run):
    both = workflow(folder, hills, model=False, sigma=1)
    alone = run(both, overwrite=True)["height_anomaly_sigma"].load()
    both["data"].append({"path": folder / "second.csv", "quantity": "gravity_anomaly", "sigma": 1})
    hills.assign(longitude=hills["longitude"] + 0.01, value=10 * hills["value"]).to_csv(
        folder / "second.csv", index=False
    )
    with pytest.raises(
        InputError, match=r"second\.csv: the values differ from those of survey.*µm/s²"
    ):
        tilegeo.plan(both)
    hills.to_csv(folder / "second.csv", index=False)
    twice = run(both, overwrite=True)
    assert "second repeats rows of survey" in twice.attrs["notes"]
    np.testing.assert_allclose(twice["height_anomaly_sigma"], alone, rtol=1e-6)


def test_set_that_misses_the_region_and_altimetry_ashore(folder, hills):
    plan = workflow(folder, hills, model=False)
    SLIPS["the longitudes were mirrored"](hills.assign(longitude=hills["longitude"] + 0.5)).to_csv(
        folder / "survey.csv", index=False
    )
    with pytest.raises(InputError, match=r"outside the region.*longitudes were mirrored"):
        tilegeo.plan(plan)
    in_the_sahara = pd.DataFrame(
        {"longitude": hills["longitude"] + 22, "latitude": hills["latitude"] - 22, "value": 0.1}
    )
    with pytest.raises(
        InputError, match=r"100% of the points lie on land.*longitudes were mirrored"
    ):
        tilegeo.plan(workflow(folder, in_the_sahara, "sea_level_anomaly", model=False))


def test_gravity_on_land_needs_heights(folder, hills):
    table = observed(hills).drop(columns="height").assign(crew=1)
    with pytest.raises(InputError, match=r"gravity on land needs heights.*crew"):
        tilegeo.plan(workflow(folder, table, "gravity", model=False))
    tilegeo.plan(workflow(folder, table, "gravity", model=False, height=900))


def test_declared_heights_and_conventions_are_converted(folder, hills, truth):
    geoid = tilegeo.ReferenceField(truth.reference.model.truncated(120)).evaluate(
        "geoid", hills["longitude"], hills["latitude"]
    )
    table = hills.assign(height=hills["height"] + geoid).rename(columns={"height": "h_over_ell"})
    np.testing.assert_allclose(
        rows_read(workflow(folder, table))[0]["height"], hills["height"], atol=0.1
    )

    plan = workflow(folder, hills.drop(columns="height"), "geoid")
    (path := folder / "survey.csv").write_text("# tide system: mean-tide\n" + path.read_text())
    converted, notes = rows_read(plan)
    # Ekman (1989): the mean geoid lies (1 + k)(9.9 − 29.6 sin²φ) cm above the tide-free one.
    tide = 1.3 * (0.099 - 0.296 * np.sin(np.radians(hills["latitude"])) ** 2)
    np.testing.assert_allclose(converted["value"], hills["value"] - tide, atol=1e-6)
    assert "converted from mean_tide" in "\n".join(map(str, notes))


def test_plate_is_put_back_on_request(folder, sound):
    table = SLIPS["Bouguer"](sound[0]).rename(columns={"value": "bouguer_anomaly"})
    with pytest.raises(InputError, match="holds Bouguer anomalies"):
        tilegeo.plan(workflow(folder, table))
    assert not [
        note
        for note in tilegeo.plan(workflow(folder, table, bouguer_density=2670)).notes
        if "Warning" in note
    ]


@pytest.mark.parametrize(
    ("wrong", "named"),
    [
        (lambda table: table.rename(columns={"h": "H", "H": "h"}), "h and H were swapped"),
        (lambda table: table.assign(H=table["H"] / 0.3048), "the levelled heights were in feet"),
        (lambda table: table.assign(H=table["H"] + 10), "offset by -10"),
    ],
)
def test_benchmarks_are_checked_against_the_geoid(hills, wrong, named):
    axes = {"latitude": [44.0, 47], "longitude": [1.0, 4]}
    geoid = xr.DataArray(np.full((2, 2), 48.0), axes)
    marks = hills[["longitude", "latitude"]].assign(
        h=hills["height"] / 20 + 48 + hills["value"] / 1e3, H=hills["height"] / 20
    )
    with pytest.raises(InputError, match=named):
        tilegeo.orthometric_heights(wrong(marks), geoid=geoid)
    assert named in tilegeo.orthometric_heights(wrong(marks), geoid=geoid, check=False).notes[0]
