"""Hundreds of simulated passes as one mean sea surface, alone and in whole jobs."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

import tilegeo
from tests.toy_earth import entry, rms
from tilegeo import InputError
from tilegeo.reduction.normal_points import normal_points

NOISE = 0.03
TOPOGRAPHY = "absolute_dynamic_topography"
WEST, SOUTH = -41.0, 34.0


def surface(east, north):
    """In degrees of arc from the corner. It has slopes of up to 2 cm in a kilometre."""
    return 0.3 * np.sin(7 * east) * np.cos(5 * north) + 0.1 * east


def flown(count, seed=0, west=WEST, south=SOUTH, mean=surface):
    """Straight passes over a square of 1.5°, each with its own bias, tilt and eddies."""
    random = np.random.default_rng(seed)
    along = 0.06 * (np.arange(-35, 35) + random.random((count, 1)))
    heading = random.choice([-0.3, 0.3], (count, 1))
    east = random.uniform(-0.3, 1.8, (count, 1)) + along * np.sin(heading)
    north = 0.75 + along * np.cos(heading)
    bias, tilt, phase = random.normal(0, [[[0.1]], [[0.02]], [[9]]], (3, count, 1))
    error = bias - bias.mean() + tilt * along + 0.06 * np.sin(3 * along + phase)
    table = pd.DataFrame(
        {
            "longitude": west + east.ravel() / np.cos(np.radians(south)),
            "latitude": south + north.ravel(),
            "value": (mean(east, north) + error + random.normal(0, NOISE, east.shape)).ravel(),
            "time": (20_000 + 3 * np.arange(count)[:, None] + along / 5000).ravel(),
            "track": np.repeat(np.arange(count), along.shape[1]),
        }
    )
    return table[((np.abs(east - 0.75) < 0.75) & (np.abs(north - 0.75) < 0.75)).ravel()]


def reduced(table):
    return normal_points(table.assign(sigma=NOISE, around=table["longitude"] % 360), "sea/")


def errors_of(means, west=WEST, south=SOUTH):
    east = ((means["longitude"] - west + 180) % 360 - 180) * np.cos(np.radians(south))
    return means["value"] - surface(east, means["latitude"] - south)


@pytest.mark.parametrize(("west", "south"), [(WEST, SOUTH), (-0.7, -20), (179, 75)])
def test_the_means_lose_the_errors_of_their_passes_and_state_the_rest(west, south):
    table = flown(500, 0, west, south)
    means = reduced(table)
    assert len(means) < len(table) / 8
    assert means["measurements"].sum() == len(table)
    full = means[means["measurements"] > 5]
    error = errors_of(full, west, south)
    # Plain means of ten would miss by 3.6 cm, and those of the noise alone by 0.95.
    assert rms(error) < 0.015
    assert 0.8 < rms(error / np.hypot(full["sigma"], full["correlated_sigma"])) < 1.25


def test_spikes_are_left_out_and_their_neighbours_stay():
    table = flown(400)
    spikes = table.sample(30, random_state=0).index
    spoilt = table.copy()
    spoilt.loc[spikes, "value"] += np.geomspace(0.5, 20, 30)
    means, sound = reduced(spoilt), reduced(table.drop(spikes))
    assert 30 <= means["spikes"].sum() <= 36
    assert rms(errors_of(means)) < 1.1 * rms(errors_of(sound))


def test_the_order_of_the_rows_does_not_matter():
    table = flown(300)
    first, second = (
        reduced(rows).sort_values(["latitude", "longitude"])["value"].to_numpy()
        for rows in (table, table.sample(frac=1, random_state=0))
    )
    assert first == pytest.approx(second, abs=1e-4)


def job(folder, *data, **output):
    return {
        "region": {"bounds": [WEST + 0.5, WEST + 1.3, SOUTH + 0.4, SOUTH + 1.1], "spacing": 0.1},
        "data": [{"sigma": NOISE, "margin": 0.4} | one for one in data],
        "output": {"path": folder / "sea.zarr", "quantities": ["mean_dynamic_topography"]} | output,
    }


def test_only_plentiful_passes_are_reduced_and_only_if_no_date_is_asked(tmp_path):
    def is_reduced(table, keys=None, **output):
        data = entry(tmp_path, "heights", table, TOPOGRAPHY) | (keys or {})
        plan = tilegeo.plan(job(tmp_path, data, **output))
        return any("normal points" in note for note in plan.notes)

    many = flown(1800)
    assert is_reduced(many)
    assert not is_reduced(many, {"normal_points": False})
    assert not is_reduced(many, quantities=[TOPOGRAPHY], dates=[date(2005, 1, 1)])
    assert not is_reduced(many.assign(track=many["track"] % 20))
    assert not is_reduced(flown(300))
    with pytest.raises(InputError, match="`normal_points` is for heights"):
        is_reduced(flown(30), {"normal_points": True, "block": 0.1})


def test_a_job_finds_the_mean_sea_and_the_offset_of_a_second_mission(run, tmp_path):
    def gyres(east, north):
        return 0.2 + 0.08 * np.sin(3 * east) * np.cos(2.5 * north)

    keys = {"normal_points": True, "parameters": ["bias", "tilt"]}
    first = entry(tmp_path, "first", flown(300, 1, mean=gyres), TOPOGRAPHY) | keys
    raised = flown(300, 2, mean=lambda *place: gyres(*place) + 0.25)
    second = entry(tmp_path, "second", raised, TOPOGRAPHY) | keys | {"sigma": 1.01 * NOISE}
    result = run(job(tmp_path, first, second), report=True)
    east = (result["longitude"] - WEST) * np.cos(np.radians(SOUTH))
    error = result["mean_dynamic_topography"] - gyres(east, result["latitude"] - SOUTH)
    assert rms(error) < 0.006
    assert 0.4 < rms(error / result["mean_dynamic_topography_sigma"]) < 1.5
