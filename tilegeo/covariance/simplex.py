"""The fit by linear programming of De Gaetani and others (2016).

The model is α times the error degree variances plus β times guessed ones above them. The smallest α + β is sought
under which every empirical auto- and cross-covariance is met within a tolerance. An inner loop shifts the two sets of
degree variances, and an outer one tightens the tolerance until no shift has a solution left.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.optimize import linprog

from tilegeo.arrays import Floats
from tilegeo.covariance.empirical import Empirical
from tilegeo.covariance.fitting import Fit, FitFailed, is_enough
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.covariance.statistics import Statistics, bands
from tilegeo.field.ellipsoid import EARTH_RADIUS

_SHIFTS = (0.0, -0.1, 0.1, -0.25, 0.25)
"""Of the error degree variances along the degrees, as shares of the removed degree."""
_DEEPENINGS = (0.0, -600.0, 600.0, -300.0, 300.0, 1200.0, 2400.0, 5000.0)
"""Metres by which the guessed degree variances' sources are lowered."""
_LOOSEST, _TIGHTENING = 30.0, 0.95
"""Tolerances are in expected errors of the empirical values, which puts all quantities on one scale."""


def fit_simplex(empiricals: list[Empirical], prior: Fit) -> Fit:
    statistics = Statistics(empiricals, bands(prior.split))
    if not is_enough(statistics):
        return prior.unfitted()
    variances, degree = prior.spectrum.variances, prior.spectrum.degrees
    below = degree < prior.split
    errors = [
        below * variances[(degree + shift * prior.split).round().astype(int).clip(0, min(prior.split, degree.size) - 1)]
        for shift in _SHIFTS
    ]
    guesses = [~below * variances * np.exp(-2 * (degree - prior.split) * down / EARTH_RADIUS) for down in _DEEPENINGS]
    size = np.sqrt(np.diag(statistics.error_covariance(statistics.bands.total(prior.spectrum))))
    values = statistics.values / size
    low, high = (
        [statistics.design @ statistics.bands.sums(one) / size for one in parts] for parts in (errors, guesses)
    )
    tolerance, best = _LOOSEST, None
    for i, j in product(range(len(errors)), range(len(guesses))):
        design = np.column_stack([low[i], high[j]])
        loose, tight = tolerance, 0.0
        trial = _TIGHTENING * loose  # most shifts cannot beat the best so far, which one programme shows
        while tight < _TIGHTENING * loose and loose > 1e-6:
            if (scales := _feasible(design, values, trial)) is None:
                tight = trial
            else:
                loose = tolerance = trial
                best = i, j, scales, design
            trial = (loose + tight) / 2
    if best is None:
        raise FitFailed(f"no scales meet the empirical covariances within {_LOOSEST:g} times their expected errors")
    i, j, (alpha, beta), design = best
    if not (fitted := alpha * errors[i] + beta * guesses[j])[~below].any():
        raise FitFailed("the linear programme leaves no signal above the removed degree")
    misfit = float(np.sqrt(np.mean((design @ (alpha, beta) - values) ** 2)))
    parameters = {"error_scale": float(alpha), "signal_scale": float(beta), "tolerance": tolerance}
    return replace(prior, spectrum=Spectrum(fitted), misfit=misfit, parameters=parameters)


def _feasible(design: Floats, values: Floats, tolerance: float) -> Floats | None:
    limits = np.concatenate([values + tolerance, tolerance - values])
    result = linprog([1.0, 1.0], A_ub=np.vstack([design, -design]), b_ub=limits, method="highs-ds")
    return result.x.clip(0) if result.status == 0 else None
