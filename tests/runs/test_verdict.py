"""What must be a warning, and what must not."""

import numpy as np
import pandas as pd
import pytest

import tilegeo
from tests import small
from tests import toy_earth as toy
from tilegeo.cell.judging import judged
from tilegeo.findings import Finding
from tilegeo.store.result import findings_of

BOUNDS = (19.5, 20.5, -0.5, 0.5)


def warnings_in(findings):
    return " ".join(one.text for one in findings if one.is_warning)


def checked(quantity, misfit, of_reference, count=60, seed=0):
    """Each misfit is a mean and a standard deviation, and the sigma is 1."""
    random, table = np.random.default_rng(seed), toy.scattered(BOUNDS, count)
    predicted, reference = (random.normal(*one, count) for one in (misfit, of_reference))
    table = table.assign(
        observed=0.0,
        predicted=predicted,
        reference=reference,
        predicted_sigma=1.0,
        misfit_sigma=1.0,
    )
    return warnings_in(judged("marks", quantity, table.assign(is_data=False))[1])


@pytest.mark.parametrize(
    ("quantity", "misfit", "of_reference", "expected"),
    [
        ("gravity_anomaly", (0, 5), (0, 9), "times its sigmas"),
        ("gravity_anomaly", (5, 1), (5, 9), "times its sigmas"),
        ("geoid", (-90, 5), (-90, 9), "times its sigmas"),
        ("geoid", (0, 1.2), (0, 0.6), "worse than the reference alone, with an sd"),
        ("geoid", (5, 1), (3.3, 4), "and the reference alone by only"),
        ("sea_surface_height", (5, 1), (5, 4), "times its sigmas"),
        ("geoid", (35, 1), (0, 9), "and the reference alone by only"),
    ],
)
def test_checks_that_are_missed_give_a_warning(quantity, misfit, of_reference, expected):
    assert expected in checked(quantity, misfit, of_reference)


def test_true_errors_a_datum_and_a_tie_with_the_model_seldom_give_one():
    alarms = [
        checked("geoid", (-90, 1), (-90, 1), count, seed)
        for count in (5, 30, 300)
        for seed in range(40)
    ]
    assert np.mean([bool(one) for one in alarms]) < 0.05


def test_the_report_warns_of_a_missed_check_and_does_not_call_data_independent(run, tmp_path):
    table, other = small.gravity(), small.gravity(seed=1)
    job = small.workflow(tmp_path, table)
    job["points"] = [toy.entry(tmp_path, "same", table.drop(columns="quantity"), "gravity_anomaly")]
    result = run(job, report=True)
    page = (tmp_path / "result.zarr/report.html").read_text(encoding="utf-8")
    assert "independent points of" not in page and "No independent points have checked" in page
    assert "same: observed" in result.attrs["notes"] and "same" not in warnings_in(
        findings_of(result.attrs)
    )

    wrong = other.drop(columns="quantity").assign(value=-other["value"])
    job["points"] = [toy.entry(tmp_path, "wrong", wrong, "gravity_anomaly")]
    run(job, report=True, overwrite=True)
    page = (tmp_path / "result.zarr/report.html").read_text(encoding="utf-8")
    assert "nothing that needs your attention" not in page
    assert (
        "times its sigmas" in page
        and "worse than the reference alone" in page
        and "independent points of" in page
    )


def test_grids_that_no_data_inform_are_named(run, tmp_path):
    table = toy.scattered((-31, -29, 30, 31), 400).assign(time=np.linspace(20_000, 20_020, 400))
    table["value"] = 0.1 * np.sin(3 * table["longitude"]) * np.cos(4 * table["latitude"])
    keys = {"sigma": 0.01, "time_units": "days since 1950-01-01"}
    job = {
        "region": {"bounds": (-31, -29, 30, 31)},
        "data": [toy.entry(tmp_path, "tracks", table, "sea_level_anomaly", **keys)],
        "ocean": {"correlation_days": 20},
        "output": {
            "path": tmp_path / "result.zarr",
            "quantities": ["sea_level_anomaly", "mean_dynamic_topography", "gravity_anomaly"],
            "dates": ["2004-10-15", "2010-01-01"],
        },
    }
    expected = (
        "No data inform sea_level_anomaly on 2010-01-01, mean_dynamic_topography, gravity_anomaly:"
    )
    assert expected in warnings_in(findings_of(run(job).attrs))


def planned(folder, table, bounds=BOUNDS, **sections):
    table = table.assign(value=toy.long_waves(table["longitude"], table["latitude"])[1])
    job = toy.workflow(
        folder, bounds, [toy.entry(folder, "stations", table, "gravity_anomaly")], ["geoid"]
    )
    return warnings_in(tilegeo.plan(job | sections).findings)


def test_one_profile_cannot_show_an_area(tmp_path):
    along = np.linspace(0, 1, 200)
    road = pd.DataFrame(
        {"longitude": 19.5 + along, "latitude": along - 0.5 + 0.05 * np.sin(9 * along)}
    )
    assert "cover only" in planned(tmp_path, road) and "cover only" in planned(tmp_path, road[::10])
    assert not planned(tmp_path, toy.scattered(BOUNDS, 40, margin=0))
    town = toy.scattered((20, 20.02, 0, 0.02), 20_000, margin=0)
    assert not planned(tmp_path, pd.concat([town, toy.scattered(BOUNDS, 200, margin=0)]))


def test_stations_closer_than_any_covariance_resolves_are_not_called_too_few(run, tmp_path):
    bounds = (20, 20.004, 0, 0.004)
    table = toy.scattered(bounds, 300, margin=0)
    table["value"] = toy.long_waves(*table.T.values)[1] + np.sin(3000 * table["longitude"])
    job = toy.workflow(
        tmp_path, bounds, [toy.entry(tmp_path, "a", table, "gravity_anomaly")], ["gravity_anomaly"]
    )
    job["region"]["spacing"] = 0.0002
    found = warnings_in(findings_of(run(job).attrs))
    assert "no covariance here resolves" in found and "too few" not in found


def test_stations_far_off_the_dem_are_named_even_if_they_agree(tmp_path):
    def ground(longitude, latitude):
        return 1000 + 200 * np.sin(7 * longitude) * np.cos(5 * latitude)

    table, terrain = toy.scattered(BOUNDS, 400), toy.dem(tmp_path, BOUNDS, ground)
    height = ground(table["longitude"], table["latitude"])
    assert not planned(tmp_path, table.assign(height=height), terrain=terrain)
    assert not planned(tmp_path, table.assign(height=4000.0), terrain=terrain)  # a flight
    is_wrong = table["longitude"] > 21.2
    found = planned(tmp_path, table.assign(height=height + 300 * is_wrong), terrain=terrain)
    assert (
        f"{is_wrong.sum()} station(s) lie far off the DEM" in found
        and "stations.csv, line" in found
    )
    assert "lie 150 m below it throughout" in planned(
        tmp_path, table.assign(height=height - 150), terrain=terrain
    )


def test_a_store_with_notes_alone_keeps_its_warnings():
    found = findings_of({"notes": "Warning: look here.\nAll is well."})
    assert found == [Finding("warning", "look here."), Finding("note", "All is well.")]
