"""Errors that the user has described are no signal, and no white noise either."""

import numpy as np
from scipy.special import eval_legendre

from tests.model import simulated
from tilegeo import Observations, Spectrum
from tilegeo.covariance.binning import CHORD, NOISE
from tilegeo.covariance.empirical import empirical_covariances

TABLE = simulated.scattered(600)
EAST, NORTH = TABLE["longitude"].to_numpy(), TABLE["latitude"].to_numpy()
ANGLE = np.radians(np.hypot(EAST[:, None] - EAST, NORTH[:, None] - NORTH))


def booked_noise(data, noise=None):
    variogram = empirical_covariances(data, noise)[0].merged()
    return variogram.mean(CHORD), variogram.mean(NOISE)


def test_variogram_expects_what_an_error_covariance_says_at_each_distance():
    matrix = 9 * np.exp(-ANGLE / 0.01) + np.eye(len(TABLE))
    chord, noise = booked_noise(
        Observations.of("gravity_anomaly", EAST, NORTH, value=0, error_covariance=matrix)
    )
    np.testing.assert_allclose(noise, 1 + 9 * (1 - np.exp(-chord / 0.01)), rtol=0.01)


def test_variogram_expects_what_a_noise_spectrum_says_at_each_distance():
    variances = np.where(np.arange(301) > 100, 0.02, 0.0)
    data = Observations.of("gravity_anomaly", EAST, NORTH, value=0, sigma=1)
    chord, noise = booked_noise(data, {0: Spectrum(variances)})
    expected = 1 + variances @ (1 - eval_legendre(np.arange(301)[:, None], 1 - chord**2 / 2))
    np.testing.assert_allclose(noise, expected, rtol=0.02)
