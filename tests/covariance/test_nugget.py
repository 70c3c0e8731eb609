"""The estimate of a data set's white noise."""

import numpy as np
import pytest

import tilegeo
from benchmarks import windows


@pytest.mark.parametrize("sigma", [2.0, 6.0])
def test_noise_is_estimated(sigma):
    random = np.random.default_rng(0)
    data = windows.observed(
        windows.band_limited(4000), random, "gravity_anomaly", *windows.scattered(random, 20_000), 0, sigma
    )
    assert tilegeo.estimate_sigma(data) == pytest.approx(sigma, rel=0.15)
