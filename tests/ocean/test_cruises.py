import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from tilegeo.ocean.crossovers import moments
from tilegeo.ocean.cruises import Courses, Equations, adjust_cruises, tile_equations

from tests import small, textbook
from tilegeo import Observations, Spectrum
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.field.points import Points
from tilegeo.reduction.lines import crossings, distance_run, independent_samples, low_passed


def test_one_tile_gives_the_textbooks_biases_and_drifts():
    random = np.random.default_rng(0)
    table = textbook.scatter(
        random, "gravity_anomaly", 120, value=random.normal(0, 9, 120), sigma=2.0
    )
    cruise, time = np.repeat([0, 1, 2, -1], 30), random.uniform(0, 1e5, 120)
    place = table["longitude"], table["latitude"]
    observations = Observations.of(
        "gravity_anomaly", *place, value=table["value"], sigma=2, time=time + 1e9
    )
    sums = moments(observations.points.vectors[:, :90], cruise[:90], 3)
    own_times = time[:90].reshape(3, 30)
    courses = Courses.of(sums, own_times.mean(axis=1) + 1e9, np.ptp(own_times, axis=1))
    tile = tile_equations(
        SpectralCovariance(Spectrum(small.VARIANCES)), observations, cruise, courses
    )
    found = adjust_cruises([tile], np.full((3, 2), np.inf), np.zeros(3, int))

    share = [(time - times.mean()) / np.ptp(times) for times in own_times]
    design = np.column_stack(
        [column * (cruise == at) for at in range(3) for column in (1.0, share[at])]
    )
    *_, parameters, sigmas = textbook.collocate(small.VARIANCES, table, design, table[:1])
    whole = np.column_stack([np.ones(3), courses.length])
    np.testing.assert_allclose((found.estimate * whole).ravel(), parameters, atol=0.01)
    np.testing.assert_allclose((found.sigma * whole).ravel(), sigmas, rtol=1e-3)


def adjusted_in_tiles(wander, random, count=60):
    """The adjustment of cruises that are seen six at a time, and their true biases."""
    bias, tiles = random.normal(0, 5, count), []
    # Differences between the cruises are known well, and their common level poorly.
    covariance = 0.25 * np.eye(6) + 4.0
    normal = np.kron(np.linalg.inv(covariance), [[1, 0], [0, 0]])
    for _ in range(100):
        present = np.sort(random.choice(count, 6, replace=False))
        seen = random.multivariate_normal(
            bias[present], covariance + wander**2 * np.eye(6), method="cholesky"
        )
        tiles.append(
            Equations(
                (2 * present[:, None] + [0, 1]).ravel(), normal, normal @ np.kron(seen, [1, 0])
            )
        )
    return adjust_cruises(tiles, np.tile([np.inf, 0.0], (count, 1)), np.zeros(count, int)), bias


@pytest.mark.parametrize("wander", [0.0, 2.0])
def test_levels_that_change_from_tile_to_tile_are_measured_and_enter_the_sigmas(wander):
    """All cruises of one adjustment share the error of their common level, so it takes many to
    judge the sigmas.
    """
    random = np.random.default_rng(1)
    trials = [adjusted_in_tiles(wander, random) for _ in range(20)]
    np.testing.assert_allclose([found.wander[0] for found, _ in trials], wander, atol=0.25)
    ratios = [(found.estimate[:, 0] - bias) / found.sigma[:, 0] for found, bias in trials]
    assert 0.7 < np.sqrt(np.mean(np.square(ratios))) < 1.3
    assert not any(found.estimate[:, 1].any() for found, _ in trials)


@given(st.floats(-180, 180), st.floats(-70, 70), st.integers(30, 3000))
def test_a_zigzag_crosses_a_line_once_in_each_leg_however_densely_that_is_sampled(
    west, south, samples
):
    x = np.concatenate([np.linspace(0, 1, 100), np.linspace(-0.01, 1.01, samples)])
    y = np.concatenate([0.1 * np.cos(5 * np.pi * x[:100]), np.full(samples, 0.003)])
    track = np.repeat([0, 1], [100, samples])
    found = crossings(
        Points.of("gravity_anomaly", west + x, south + y), track, 30 * x - 50 * y + 4 * track
    )
    assert len(found) == 5
    np.testing.assert_allclose(found["difference"], -4, atol=0.01)


def test_lines_at_other_heights_and_gaps_give_no_crossing():
    def count(height, step):
        along = np.arange(-0.3, 0.4, step)
        line, zeros, track = along + 0.001, 0 * along, np.repeat([0, 1], along.size)
        points = Points.of(
            "gravity_anomaly", np.append(line, zeros), np.append(zeros, line), height * track
        )
        return len(crossings(points, track, 1.0 * track))

    assert [count(0, 0.05), count(2000, 0.05), count(0, 0.2)] == [1, 0, 0]


def test_filter_halves_a_wave_of_its_length_and_keeps_lines_apart():
    km = np.tile(np.arange(0, 60, 0.05), 2)
    table = pd.DataFrame(
        {"longitude": 3.0, "latitude": km / 111.195, "track": np.repeat(["a", "b"], km.size // 2)}
    )
    track, distance = table["track"].to_numpy(), distance_run(table)
    np.testing.assert_allclose(distance, km, atol=1e-3)
    level, wave, inner = 100.0 * (track == "b"), np.sin(2 * np.pi * km / 6), (km > 10) & (km < 50)
    np.testing.assert_allclose(
        low_passed(track, distance, level + wave, 6, inner), (level + wave / 2)[inner], atol=1e-3
    )
    assert independent_samples(track, distance, 6).sum() == 2 * 20
