"""The estimate of a data set's white noise."""

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.stats import multivariate_normal

import tilegeo
from benchmarks import windows
from tilegeo.covariance import nugget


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


def test_costs_are_the_likelihood_at_the_best_amplitude():
    random = np.random.default_rng(0)
    along = np.sort(random.random(60))
    signal, basis = np.exp(-((along[:, None] - along) ** 2) / 0.02), null_space(np.ones((1, 60)))
    values = random.multivariate_normal(np.zeros(60), signal + 0.01 * np.eye(60), method="cholesky")
    costs, _ = nugget._costs(values, basis, [signal])
    for number in (35, 45, 60):
        noise = nugget._NOISE[number] ** 2 * np.eye(59)
        direct = [
            -2
            * multivariate_normal(cov=amplitude * basis.T @ signal @ basis + noise).logpdf(
                values @ basis
            )
            for amplitude in np.geomspace(0.02, 50, 200)
        ]
        assert costs[number] + 59 * np.log(2 * np.pi) == pytest.approx(min(direct), abs=0.1)
