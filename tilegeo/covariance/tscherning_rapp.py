"""The classical fit of a covariance.

It has a scale on the error degree variances, and above them model 4 of Tscherning and Rapp with its
amplitude A and a depth.
"""

from dataclasses import replace

import numpy as np
import scipy  # it loads `optimize` on first use, which most runs never make

from tilegeo.covariance.empirical import Empirical
from tilegeo.covariance.fitting import Fit, FitFailed, is_enough, whiten
from tilegeo.covariance.prior import fading
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.covariance.statistics import Statistics, bands
from tilegeo.field.ellipsoid import EARTH_RADIUS

_DEPTHS = np.geomspace(100.0, 50e3, 60)
"""The depths of the Bjerhammar sphere that are tried, in metres below the prior's."""
_SCALE_DOUBT = 3.0
"""The prior sigma of the error scale, relative to the prior's.

Anomalies in a small window hardly see those degrees.
"""
_WORST_MISFIT = 15.0
"""A fit fails if it misses the covariances by more than so many of their expected errors."""


def fit_tscherning_rapp(empiricals: list[Empirical], prior: Fit) -> Fit:
    statistics = Statistics(empiricals, bands(prior.split))
    if not is_enough(statistics):
        return prior.unfitted()
    unit = Spectrum.tscherning_rapp(amplitude=1.0, s=1.0)
    faded = unit.variances * fading(unit.degrees)
    signal = Spectrum(np.where(unit.degrees >= prior.split, faded, 0.0))
    removed = prior.spectrum.variances[: prior.split]
    errors = np.zeros(unit.variances.size)
    errors[: removed.size] = removed
    depths = _DEPTHS + prior.depth
    of_depths = [statistics.bands.total(signal.lowered(depth)) for depth in depths]
    parts = np.column_stack([statistics.bands.sums(errors), *of_depths])
    columns = np.column_stack([statistics.values, statistics.design @ parts])
    power = statistics.bands.total(prior.spectrum)
    for _ in range(5):  # the weights depend on the spectrum
        whitened = np.vstack([whiten(statistics, power, columns), np.zeros(columns.shape[1])])
        whitened[-1, :2] = 1 / _SCALE_DOUBT
        trials = [
            scipy.optimize.nnls(whitened[:, [1, 2 + index]], whitened[:, 0])
            for index in range(depths.size)
        ]
        best = int(np.argmin([norm for _, norm in trials]))
        (scale, amplitude), residual_norm = trials[best]
        misfit = residual_norm / np.sqrt(statistics.size)
        if amplitude <= 0:
            raise FitFailed("the Tscherning-Rapp model gets no signal above the removed degree")
        power = np.sqrt(power * (parts[:, [0, 1 + best]] @ (max(scale, 1e-3), amplitude)))
    if misfit > _WORST_MISFIT:
        raise FitFailed(
            f"the Tscherning-Rapp model misses the covariances "
            f"by {misfit:.0f} times their expected errors"
        )
    variances = scale * errors + amplitude * signal.lowered(depths[best]).variances
    # Model 4 has s^(n+2) where the depth gives s^(n+1).
    in_model_4 = amplitude / (1 - depths[best] / EARTH_RADIUS) ** 2
    parameters = {
        "error_scale": float(scale),
        "amplitude": float(in_model_4),
        "bjerhammar_depth": float(depths[best]),
    }
    return replace(prior, spectrum=Spectrum(variances), misfit=float(misfit), parameters=parameters)
