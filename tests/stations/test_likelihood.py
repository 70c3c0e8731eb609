from dataclasses import replace

import numpy as np
import pytest
from tilegeo.stations.likelihood import Freedom, Likelihood
from tilegeo.stations.surveys import areas_of, offsets_from, plain_offsets

from tests.stations import simulated
from tests.stations.simulated import ANOMALY_VARIANCES, DEGREE, SPECTRUM
from tilegeo import Spectrum
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.covariance.varying import VaryingCovariance


def test_gradient_is_that_of_the_likelihood_by_finite_differences(monkeypatch):
    monkeypatch.setattr("tilegeo.stations.likelihood._CLIP", 1e9)
    monkeypatch.setattr("tilegeo.stations.likelihood._MIXED", 0.0)
    table, random = simulated.scattered(300, side=0.5), np.random.default_rng(0)
    stations = simulated.stations_of(table, random.normal(0, 4, 300), random.integers(2, size=300))
    points = replace(stations.points, ground=random.uniform(0, 900, 300))
    stations = replace(stations, points=points, strength=random.uniform(0.5, 2, 300))
    start = replace(
        simulated.model(2),
        height_scale=500.0,
        fine_sigma=1.0,
        correlated_sigma=np.array([1.0, 2.0]),
    )
    likelihood = Likelihood(stations, start, 361, 100)

    def log_likelihood(step):
        """By a plain solve for each row, with the covariance that the solvers get."""
        likelihood._unknowns = step
        model = likelihood._model()
        matrix = full_covariance(model, stations)
        total = 0.0
        for row in np.vstack([near.members.T for near in likelihood._batches]):
            last = np.linalg.inv(matrix[np.ix_(row, row)])[-1]
            total -= ((last @ stations.value[row]) ** 2 / last[-1] - np.log(last[-1])) / 2
        return total

    analytic = sum(likelihood._sums(near, stations)[0] for near in likelihood._batches)
    numeric = [
        (log_likelihood(step) - log_likelihood(-step)) / 0.02
        for step in 0.01 * np.eye(analytic.size)
    ]
    np.testing.assert_allclose(analytic, numeric, rtol=0.02, atol=0.02)


def full_covariance(model, stations):
    class Strength:
        def at(self, *_, **__):
            return stations.strength

    signal = VaryingCovariance(
        SpectralCovariance(model.spectrum), Strength(), model.height_scale, model.fine_sigma
    )
    points, survey = stations.points, stations.survey
    kilometres = 6371 * np.linalg.norm(points.vectors[:, :, None] - points.vectors[:, None], axis=0)
    shared = (
        (survey[:, None] == survey) * model.correlated_sigma[survey] ** 2 * np.exp(-kilometres / 50)
    )
    return (
        signal.between(points, points).block(slice(None), slice(None))
        + shared
        + np.diag(model.noise_factor[survey])
    )


@pytest.mark.parametrize("seed", range(2))
def test_fit_finds_the_spectrum_the_noise_and_the_offset_of_a_survey(seed):
    table, random = simulated.scattered(5000, seed), np.random.default_rng(seed)
    survey = (table["longitude"] + random.normal(0, 0.2, len(table)) > 23.4).to_numpy(int)
    value = simulated.field(ANOMALY_VARIANCES, seed)(table["longitude"], table["latitude"])
    stations = simulated.stations_of(
        table, value + random.normal(0, 1 + 2 * survey) + 3 * survey, survey
    )
    too_rough = Spectrum(SPECTRUM.variances * np.where(DEGREE > 360, DEGREE / 600, 1))
    free = Freedom(
        spectrum=True, height_scale=False, noise=np.ones(2, bool), correlated=np.zeros(2, bool)
    )
    fitted = Likelihood(stations, simulated.model(2, too_rough), 361, 600).fit(stations, free)

    np.testing.assert_allclose(np.sqrt(fitted.model.noise_factor), [1, 3], rtol=0.2)
    found = fitted.model.spectrum.variances / SPECTRUM.variances.clip(1e-30) * ANOMALY_VARIANCES
    assert found[1000:].sum() == pytest.approx(ANOMALY_VARIANCES[1000:].sum(), rel=0.25)
    assert fitted.gain > 40
    # Whichever the differences are taken from, the survey that is off is found.
    for datum in (0, 1):
        offset, sigma = offsets_from(fitted.offset_normal, fitted.offset_right, datum)
        plain = plain_offsets(stations, fitted.model.spectrum, offset, sigma, areas_of(stations, 2))
        np.testing.assert_allclose(plain, [0, 3], atol=3 * sigma.max())
        assert sigma.max() < 0.4
