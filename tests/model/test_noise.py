"""The estimate of a data set's white noise."""

import numpy as np
import pytest

import tilegeo
from benchmarks import windows
from tests.model import simulated
from tilegeo.field.points import Points
from tilegeo.model.noise import are_alike, gross_errors, is_gridded

TABLE = simulated.scattered(3000)
SIGNAL = simulated.field(simulated.ANOMALY_VARIANCES, 1)(TABLE["longitude"], TABLE["latitude"])
NOISE = np.random.default_rng(2).normal(0, 2, len(TABLE))


@pytest.mark.parametrize("sigma", [2.0, 6.0])
def test_noise_is_estimated(sigma):
    random = np.random.default_rng(0)
    data = windows.observed(
        windows.band_limited(4000),
        random,
        "gravity_anomaly",
        *windows.scattered(random, 20_000),
        0,
        sigma,
    )
    assert tilegeo.estimate_sigma(data) == pytest.approx(sigma, rel=0.15)


def test_estimate_does_not_depend_on_the_order_of_the_rows():
    data, _ = simulated.observed(TABLE, SIGNAL + NOISE)
    shuffled = data[np.random.default_rng(0).permutation(len(data))]
    assert tilegeo.estimate_sigma(shuffled) == tilegeo.estimate_sigma(data)


@pytest.mark.parametrize(
    ("offset", "factor", "expected"), [(0, 1, True), (1, 1, False), (0, 2, False)]
)
def test_sets_are_alike_unless_their_level_or_their_noise_differs(offset, factor, expected):
    second = np.arange(len(TABLE)) % 3 == 0
    data, order = simulated.observed(
        TABLE, SIGNAL + np.where(second, offset + factor * NOISE, NOISE)
    )
    assert are_alike(data, second[order]) == expected


def test_gross_errors_are_found_without_a_fit():
    planted = np.arange(len(TABLE)) % 100 == 0
    data, order = simulated.observed(TABLE, SIGNAL + NOISE + 60 * planted)
    found = gross_errors(data)
    assert found[planted[order]].all()
    assert found[~planted[order]].mean() < 0.01


def test_grids_are_told_from_stations_whose_places_are_rounded():
    east, north = np.meshgrid(np.linspace(20, 22, 40), np.geomspace(40, 42, 30))
    at_sea = np.hypot(east - 21, north - 41) > 0.5
    assert is_gridded(Points.of("potential", east[at_sea], north[at_sea]))
    rounded = np.random.default_rng(0).uniform(0, 2, (2, 20_000)).round(2)
    assert not is_gridded(Points.of("potential", *rounded))
