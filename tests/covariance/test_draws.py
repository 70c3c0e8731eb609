"""Random fields, against the covariances that they are drawn from."""

from dataclasses import replace

import numpy as np
import pytest

from tests.model.test_signal import COVARIANCE, MODEL, on_hills
from tilegeo.covariance.draws import Draws
from tilegeo.field.points import Points
from tilegeo.model.signal import Sea

NAMES = (
    "geoid gravity_anomaly deflection_east potential_ee potential_en potential_nr "
    "sea_surface_height current_north"
)


def test_drawn_fields_have_the_covariance_of_the_model():
    covariance = replace(MODEL, sea=Sea(0.3, 80, 0.3)).covariance
    random = np.random.default_rng(0)
    places = [
        random.uniform([10.5, 40.5, 0, 0], [10.8, 40.8, 2e3, 30], (6, 4)).T for _ in NAMES.split()
    ]
    points = on_hills(
        Points.concatenate(
            [Points.of(name, *own) for name, own in zip(NAMES.split(), places, strict=True)]
        )
    )
    drawn = np.hstack([covariance.drawn(points, Draws(1500, seed)) for seed in range(6)])
    exact = covariance.between(points, points).block(slice(None), slice(None))
    size = np.sqrt(np.diag(exact))
    assert np.abs((drawn @ drawn.T / drawn.shape[1] - exact) / np.outer(size, size)).max() < 0.07


def test_a_point_gets_the_same_numbers_in_any_company_and_with_more_members():
    points = on_hills(Points.of("gravity_anomaly", np.linspace(10, 12, 700), 41))
    many, few = COVARIANCE.drawn(points, Draws(5)), COVARIANCE.drawn(points[300:320], Draws(3))
    np.testing.assert_allclose(few, many[300:320, :3], atol=1e-3)
    assert np.abs(COVARIANCE.drawn(points[300:320], Draws(3, seed=1)) - few).mean() > 1


def test_white_numbers_are_independent_and_normal():
    white = Draws(4).white(np.arange(20_000) % 100 / 60, np.arange(20_000) // 100 / 60)
    np.testing.assert_allclose(np.cov(np.hstack([white[1:], white[:-1]]).T), np.eye(8), atol=0.03)
    assert (np.abs(white) > 2).mean() == pytest.approx(0.0455, abs=0.003)
