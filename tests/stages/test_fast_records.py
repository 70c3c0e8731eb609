"""Means over time of heights at 20 Hz, and of drifters' velocities."""

import numpy as np
import pandas as pd
import pytest

import tilegeo
from tilegeo.reduction.fast_records import one_per_second, without_inertial_motion


def test_heights_at_20_hz_become_means_of_a_second_without_their_spikes():
    random = np.random.default_rng(0)
    table = tilegeo.ground_tracks("jason", (-40, -30, 20, 30), (0, 5), seconds=0.05)
    table["value"] = 0.5 * np.sin(3 * table["latitude"]) + random.normal(0, 0.07, len(table))
    table.loc[table.index[::97], "value"] += 3
    means = one_per_second(table.assign(sigma=0.07))
    assert len(means) == pytest.approx(len(table) / 20, rel=0.02)
    ratio = (means["value"] - 0.5 * np.sin(3 * means["latitude"])) / means["sigma"]
    assert ratio.std() == pytest.approx(1, abs=0.15)
    assert abs(ratio).max() < 4.5


def test_heights_at_1_hz_stay_as_they_are():
    table = tilegeo.ground_tracks("jason", (-40, -30, 20, 30), (0, 5)).assign(value=0.0)
    assert len(table) > 100
    assert one_per_second(table) is table


@pytest.mark.parametrize("fast_days", [0.4, 5])
def test_passes_at_1_hz_keep_their_rows_among_those_at_20_hz(fast_days):
    box = (-60, -20, 20, 30)
    slow = tilegeo.ground_tracks("jason", box, (6, 26)).assign(value=0.0)
    fast = tilegeo.ground_tracks("jason", box, (0, fast_days), seconds=0.05)
    fast["value"] = np.random.default_rng(0).normal(0, 0.07, len(fast))
    means = one_per_second(pd.concat([fast, slow], ignore_index=True))
    kept = means.iloc[-len(slow) :].reset_index(drop=True)
    pd.testing.assert_frame_equal(kept, slow.reset_index(drop=True), check_dtype=False)
    assert len(means) - len(slow) == pytest.approx(len(fast) / 20, rel=0.02)


def drifter(west, north, hours):
    """It drifts east at 10 cm/s, and turns in inertial circles at 30."""
    seconds = np.arange(0, 20 * 86_400, 3600 * hours)
    turning = 2 * 7.292e-5 * np.sin(np.radians(north)) * seconds + west
    longitude = (west + 0.1 * seconds / 111_195 / np.cos(np.radians(north)) + 180) % 360 - 180
    return pd.DataFrame(
        {
            "longitude": longitude,
            "latitude": north,
            "time": seconds / 86_400,
            "value": 0.1 + 0.3 * np.cos(turning),
        }
    )


@pytest.mark.parametrize(("hours", "left"), [(0.5, 0.01), (6, 0.06)])
def test_inertial_circles_average_out_of_drifters_that_are_mixed_and_have_no_names(hours, left):
    table = pd.concat(
        [drifter(*start, hours) for start in [(179, 40), (179.5, 40.3), (5, -33)]],
        ignore_index=True,
    )
    means = without_inertial_motion(table.sample(frac=1, random_state=0))
    assert 65 < len(means) < 80  # periods of 18.6 and 22 hours
    assert np.sqrt(np.mean((means["value"] - 0.1) ** 2)) < left
    assert (abs(means["longitude"][means["latitude"] > 0]) > 177).all()
    pd.testing.assert_frame_equal(means, without_inertial_motion(table))


def test_daily_velocities_stay_as_they_are():
    table = drifter(0, 40, hours=24)
    assert without_inertial_motion(table) is table


def test_a_daily_drifter_among_hourly_ones_keeps_its_rows():
    daily = drifter(20, 36, hours=24)
    means = without_inertial_motion(pd.concat([daily, drifter(0, 40, hours=1)], ignore_index=True))
    pd.testing.assert_frame_equal(means.iloc[: len(daily)], daily, check_dtype=False)
    assert len(means) < len(daily) + 30
