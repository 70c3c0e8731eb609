"""The methods of fitting a spectrum, on fields whose spectrum is known."""

import numpy as np
import pytest

import tilegeo
from benchmarks import windows
from benchmarks.finite import true_values
from tests import textbook
from tilegeo import Observations, Spectrum
from tilegeo.covariance import methods
from tilegeo.covariance.fitting import FitFailed
from tilegeo.simulation.truth import random_model


@pytest.fixture(scope="module")
def papers_test():
    """Degrees 1501 to 2190 at 24,328 points in 9° by 9°."""
    random, degree = np.random.default_rng(0), np.arange(2191)
    true = Spectrum.tscherning_rapp(max_degree=2190).variances * (degree > 1500) * 1.7
    model, place = (
        random_model("truth", true, random),
        (random.uniform(5, 14, 24_328), random.uniform(40, 49, 24_328)),
    )
    parts = [
        Observations.of(name, *place, value=true_values(model, name, place), sigma=sigma)
        for name, sigma in (("gravity_anomaly", 0.1), ("geoid", 0.001))
    ]
    guess = Spectrum.tscherning_rapp(max_degree=2190).variances * np.where(
        degree > 1500, 1, 0.1 * (degree / 1500) ** 4
    )
    return Observations.concatenate(parts), true, Spectrum(guess)


@pytest.mark.parametrize("method", ["simplex", "regularised"])
def test_joint_fit_recovers_the_spectrum_and_the_cross_covariance_that_it_was_not_given(
    papers_test, method
):
    data, true, guess = papers_test
    fitted = tilegeo.fit_spectrum(
        data, method=method, removed_degree=1500, prior=guess, cross_covariances=False
    )
    assert fitted.variances[1501:].sum() == pytest.approx(true.sum(), rel=0.1)
    if method == "simplex":  # the regularised fit keeps some of its prior there, by design
        assert fitted.variances[:1501].sum() < 0.05 * true.sum()
    cross = tilegeo.covariance_table(data, fitted).query("estimator == 'cross_covariance'")
    assert (
        np.sqrt(np.mean((cross["modelled"] - cross["empirical"]) ** 2))
        < 0.05 * cross["empirical"].max()
    )


def test_tscherning_rapp_fit_finds_amplitude_and_depth():
    true = Spectrum.tscherning_rapp(
        150, s=(1 - 4000 / textbook.R) ** 2, max_degree=4000
    ).variances * (np.arange(4001) > 360)
    random = np.random.default_rng(0)
    place = random.uniform(5, 12, 12_000), random.uniform(40, 46, 12_000)
    value = true_values(
        random_model("truth", true, random), "gravity_anomaly", place
    ) + random.normal(0, 1, 12_000)
    data = Observations.of("gravity_anomaly", *place, value=value, sigma=1)
    fitted = tilegeo.fit_spectrum(data, method="tscherning-rapp", removed_degree=360)
    np.testing.assert_allclose(
        fitted.variances[[500, 1000, 2000]], true[[500, 1000, 2000]], rtol=0.2
    )


def test_failed_fit_falls_back_and_says_so(monkeypatch, caplog):
    def fail(*_):
        raise FitFailed("no solution")

    monkeypatch.setitem(methods.FITS, "simplex", fail)
    data = windows.gravity_only(1000)
    np.testing.assert_array_equal(
        tilegeo.fit_spectrum(data, method="simplex").variances, tilegeo.fit_spectrum(data).variances
    )
    assert "simplex fit failed (no solution)" in caplog.text
