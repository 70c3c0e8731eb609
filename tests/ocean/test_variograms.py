"""The covariance of one track."""

from itertools import combinations

import numpy as np
import pytest

import tilegeo
from tilegeo import InputError


def test_second_order_variogram_ignores_bias_tilt_and_gaps():
    random, time = np.random.default_rng(0), np.arange(2000.0)
    values = np.linalg.cholesky(
        0.02 * np.exp(-np.abs(time[:, None] - time) / 5)
    ) @ random.standard_normal(2000) + random.normal(0, 0.03, 2000)
    kept = random.random(2000) > 0.2
    plain, tilted = (
        tilegeo.second_order_variogram(time[kept], (values + line)[kept])
        for line in (0, 3 + 0.1 * time)
    )
    np.testing.assert_allclose(tilted, plain, atol=1e-9)
    decay = np.exp(-plain["lag"] / 5)
    np.testing.assert_allclose(
        plain["variogram"][:10], (0.02 * (3 - 4 * decay + decay**2) + 0.0027)[:10], rtol=0.2
    )
    for estimator in ("cov1", "cov2", "var1", "var2"):
        fit = tilegeo.fit_track(time, np.where(kept, values + 3 + 0.1 * time, np.nan), estimator)
        assert (fit.signal_variance, fit.correlation_length, fit.tilt) == pytest.approx(
            (0.02, 5, 0.1), rel=0.4
        )
    with pytest.raises(InputError, match="5 points cannot be fitted"):
        tilegeo.fit_track(time[:5], values[:5])


def test_four_estimators_differ_as_their_definitions_say():
    """On short tracks a fitted line takes much of the signal.

    Only a variogram that is blind to lines keeps it.
    """
    random, time = np.random.default_rng(1), np.arange(100.0)
    signals = np.linalg.cholesky(
        0.02 * np.exp(-np.abs(time[:, None] - time) / 25)
    ) @ random.standard_normal((100, 60))
    tracks = signals.T + random.normal(0, 0.03, (60, 100))
    fits = {
        name: [tilegeo.fit_track(time, one, name) for one in tracks]
        for name in ("cov1", "cov2", "var1", "var2")
    }
    variance = {name: np.array([fit.signal_variance for fit in own]) for name, own in fits.items()}
    assert all(variance[name].mean() < 0.013 for name in ("cov1", "cov2", "var1"))
    assert 0.016 < variance["var2"].mean() < 0.032
    for first, second in combinations(variance, 2):
        assert np.median(np.abs(variance[first] / variance[second] - 1)) > 0.005
    straight = np.polyfit(time, tracks.T, 1)[0]
    assert [
        name for name, own in fits.items() if np.allclose([fit.tilt for fit in own], straight)
    ] == ["cov1"]
