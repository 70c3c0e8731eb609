"""The classical fit: a scale on the error degree variances, then model 4 of Tscherning and Rapp
with A and a depth.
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
_SCALE_DOUBT = 3.0
"""Of the error scale, relative to the prior's.

Anomalies in a small window hardly see those degrees.
"""
_WORST_MISFIT = 15.0


def fit_tscherning_rapp(empiricals: list[Empirical], prior: Fit) -> Fit:
    statistics = Statistics(empiricals, bands(prior.split))
    if not is_enough(statistics):
        return prior.unfitted()
    unit = Spectrum.tscherning_rapp(amplitude=1.0, s=1.0)
    signal = Spectrum(unit.variances * fading(unit.degrees) * (unit.degrees >= prior.split))
    errors = np.zeros(unit.variances.size)
    errors[: min(prior.split, prior.spectrum.variances.size)] = prior.spectrum.variances[
        : prior.split
    ]
    depths = _DEPTHS + prior.depth
    parts = np.column_stack(
        [
            statistics.bands.sums(errors),
            *(statistics.bands.total(signal.lowered(d)) for d in depths),
        ]
    )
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
        (scale, amplitude) = trials[best][0]
        misfit = trials[best][1] / np.sqrt(statistics.size)
        if amplitude <= 0:
            raise FitFailed("the Tscherning-Rapp model gets no signal above the removed degree")
        power = np.sqrt(power * (parts[:, [0, 1 + best]] @ (max(scale, 1e-3), amplitude)))
    if misfit > _WORST_MISFIT:
        raise FitFailed(
            f"the Tscherning-Rapp model misses the covariances by {misfit:.0f} times their expected errors"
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
