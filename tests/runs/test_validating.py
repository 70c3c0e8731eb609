"""`validate` gives what a user would get who split the files by hand."""

import numpy as np
import pandas as pd
import pytest

import tilegeo
from benchmarks import stations
from benchmarks.scoreboard import land
from tests import small, toy_earth
from tilegeo import InputError
from tilegeo.store.result import open_table

BOUNDS = [10, 12, 0, 2]


def noisy_stations(count=900):
    table = toy_earth.scattered(BOUNDS, count, margin=0.3)
    place = table["longitude"], table["latitude"]
    short = toy_earth.waves(*place, np.full(12, 5.0), np.linspace(250, 700, 12))[1]
    noise = np.random.default_rng(1).normal(0, 1, count)
    return table.assign(height=0.0, value=toy_earth.long_waves(*place)[1] + short + noise)


def job_of(folder, table, **keys):
    folder.mkdir(exist_ok=True)
    data = [toy_earth.entry(folder, "gravity", table, "gravity_anomaly", **keys)]
    return toy_earth.workflow(folder, BOUNDS, data, ["gravity_anomaly"])


def test_blocks_agree_with_a_split_by_hand_and_leave_nothing_behind(tmp_path, client, run):
    table = noisy_stations()
    found = tilegeo.validate(job_of(tmp_path / "whole", table), folds=1, scheduler=client)
    assert sorted(one.name for one in (tmp_path / "whole").iterdir()) == [
        "gravity.csv",
        "model.gfc",
    ]

    known, wanted = stations.split(table, BOUNDS, seed=0, share=0)
    job = job_of(tmp_path / "split", known)
    job["points"] = [toy_earth.entry(tmp_path, "holes", wanted[table.columns], "gravity_anomaly")]
    run(job)
    by_hand = open_table(str(job["output"]["path"]), "points/holes")
    for column in ("longitude", "predicted", "predicted_sigma"):
        np.testing.assert_allclose(found.points[column], by_hand[column], atol=1e-3)
    np.testing.assert_allclose(
        table["value"].iloc[found.points["line"] - 2], found.points["observed"]
    )
    [row] = found.summary.itertuples()
    assert row.rms == pytest.approx(toy_earth.rms(by_hand["predicted"] - wanted["value"]), abs=1e-3)
    short = wanted["value"] - toy_earth.long_waves(wanted["longitude"], wanted["latitude"])[1]
    assert row.sd_of_reference == pytest.approx(short.std(), abs=0.01)
    assert "is better than its reference model alone" in found.verdicts[0]


def test_each_survey_takes_its_turn_and_a_worse_setting_is_found_out(tmp_path, client):
    table = noisy_stations(600).assign(
        survey=lambda rows: np.where(rows.index % 2, small.HOSTILE, "b")
    )
    good = job_of(tmp_path, table)
    numb = good | {"data": [good["data"][0] | {"sigma": 300}]}
    found = tilegeo.validate(good, numb, leave="surveys", scheduler=client)
    tracks = found.points.groupby(["workflow", "fold"])["track"].unique()
    assert [list(one) for one in tracks] == 2 * [["b"], [small.HOSTILE]]
    assert "workflow 2 is worse than workflow 1" in found.verdicts[1]
    assert 0.7 < found.summary["error_over_sigma"][0] < 1.3
    assert "<img" not in found._repr_html_()


def test_stretches_of_a_cruise_are_whole_and_as_long_as_asked(tmp_path, client):
    east = np.tile(np.arange(10, 12, 0.01), 3)
    table = pd.DataFrame({"longitude": east, "latitude": np.repeat([0.5, 1, 1.5], 200)})
    short = toy_earth.waves(east, table["latitude"], np.full(6, 5.0), np.linspace(250, 700, 6))[1]
    table = table.assign(
        value=short + toy_earth.long_waves(east, table["latitude"])[1], track=table["latitude"]
    )
    job = job_of(tmp_path, table, parameters=["bias"], sigma=1)
    found = tilegeo.validate(job, size=20, folds=1, scheduler=client)
    assert found.left_out == {"gravity": "stretches"}
    starts = found.points["line"].diff().ne(1).cumsum()
    lengths = found.points.groupby(starts)["longitude"].agg(np.ptp) * 111.2
    assert lengths.median() == pytest.approx(19, abs=1.2)
    assert len(found.points) == pytest.approx(600 / 5, rel=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"leave": "rows"}, "Choose one of: blocks"),
        ({"leave": "surveys"}, "nothing would be left"),
        ({"data": "ships"}, "It has: gravity"),
    ],
)
def test_what_cannot_be_left_out_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        tilegeo.validate(small.workflow(tmp_path), **options)


def test_real_holes_agree_with_the_scoreboard(data, tmp_path, client):
    table, _, _ = stations.new_mexico()
    bounds = (-107.5, -106, 33, 34)
    job = land._workflow(tmp_path, table, bounds) | {"output": {"path": tmp_path / "whole.zarr"}}
    found = tilegeo.validate(job, folds=1, scheduler=client)
    known, wanted = stations.split(table, bounds, seed=0, share=0)
    score = land._left_out(tmp_path, "", known, wanted, bounds, None)
    assert found.summary["rms"].item() == pytest.approx(toy_earth.rms(score.error), rel=0.01)
