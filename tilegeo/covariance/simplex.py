"""The fit by linear programming of De Gaetani and others (2016).

The model is α times the error degree variances plus β times guessed ones above them. The smallest
α + β is sought under which every empirical auto- and cross-covariance is met within a tolerance. An
inner loop shifts the two sets of degree variances, and an outer one tightens the tolerance until no
shift has a solution left.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import scipy  # it loads `optimize` on first use, which most runs never make

from tilegeo.covariance.empirical import Empirical
from tilegeo.covariance.fitting import Fit, FitFailed, is_enough
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.covariance.statistics import Statistics, bands
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.numerics.arrays import Floats

_SHIFTS = (0.0, -0.1, 0.1, -0.25, 0.25)
"""Shifts of the error degree variances along the degrees, as shares of the removed degree."""
_DEEPENINGS = (0.0, -600.0, 600.0, -300.0, 300.0, 1200.0, 2400.0, 5000.0)
"""Metres by which the guessed degree variances' sources are lowered."""
_LOOSEST = 30.0
"""The first tolerance.

Tolerances are in expected errors of the empirical values, which puts all quantities on one scale.
"""
_TIGHTENING = 0.95
"""A tolerance counts as tighter if it is at most this share of the best so far."""


def fit_simplex(empiricals: list[Empirical], prior: Fit) -> Fit:
    """Fit α and β on the best pair of shifts.

    With too few data, return the prior, marked as not fitted.
    """
    statistics = Statistics(empiricals, bands(prior.split))
    if not is_enough(statistics):
        return prior.unfitted()
    errors = _shifted_errors(prior)
    guesses = _deepened_guesses(prior)
    size = np.sqrt(np.diag(statistics.error_covariance(statistics.bands.total(prior.spectrum))))
    values = statistics.values / size
    of_errors = [statistics.design @ statistics.bands.sums(one) / size for one in errors]
    of_guesses = [statistics.design @ statistics.bands.sums(one) / size for one in guesses]

    tolerance = _LOOSEST
    best = None
    for i, j in product(range(len(errors)), range(len(guesses))):
        design = np.column_stack([of_errors[i], of_guesses[j]])
        tighter = _tightened(design, values, tolerance)
        if tighter is not None:
            tolerance, scales = tighter
            best = errors[i], guesses[j], scales, design
    if best is None:
        raise FitFailed(
            f"no scales meet the empirical covariances "
            f"within {_LOOSEST:g} times their expected errors"
        )

    error, guess, (alpha, beta), design = best
    if not (beta * guess).any():
        raise FitFailed("the linear programme leaves no signal above the removed degree")
    misfit = float(np.sqrt(np.mean((design @ (alpha, beta) - values) ** 2)))
    parameters = {"error_scale": float(alpha), "signal_scale": float(beta), "tolerance": tolerance}
    spectrum = Spectrum(alpha * error + beta * guess)
    return replace(prior, spectrum=spectrum, misfit=misfit, parameters=parameters)


def _shifted_errors(prior: Fit) -> list[Floats]:
    """The prior's degree variances up to the removed degree, shifted by each of `_SHIFTS`."""
    variances = prior.spectrum.variances
    degree = prior.spectrum.degrees
    last = min(prior.split, degree.size) - 1
    sources = [
        (degree + shift * prior.split).round().astype(int).clip(0, last) for shift in _SHIFTS
    ]
    return [np.where(degree < prior.split, variances[source], 0.0) for source in sources]


def _deepened_guesses(prior: Fit) -> list[Floats]:
    """The prior's degree variances above the removed degree n₀, for each depth d of `_DEEPENINGS`.

    They are multiplied by exp(−2(n − n₀)d/R).
    """
    degree = prior.spectrum.degrees
    above = np.where(degree >= prior.split, prior.spectrum.variances, 0.0)
    return [
        above * np.exp(-2 * (degree - prior.split) * depth / EARTH_RADIUS) for depth in _DEEPENINGS
    ]


def _tightened(design: Floats, values: Floats, to_beat: float) -> tuple[float, Floats] | None:
    """The tightest tolerance that has a solution, and its scales, found by bisection.

    Returns None if that is no improvement.
    """
    loose = to_beat
    tight = 0.0
    found = None
    # Most shifts cannot beat the best so far, which one programme shows.
    trial = _TIGHTENING * loose
    while tight < _TIGHTENING * loose and loose > 1e-6:
        scales = _feasible(design, values, trial)
        if scales is None:
            tight = trial
        else:
            loose = trial
            found = (trial, scales)
        trial = (loose + tight) / 2
    return found


def _feasible(design: Floats, values: Floats, tolerance: float) -> Floats | None:
    """The scales of least sum, none negative, with |design @ scales − values| ≤ tolerance.

    Returns None if there are none.
    """
    limits = np.concatenate([values + tolerance, tolerance - values])
    result = scipy.optimize.linprog(
        [1.0, 1.0], A_ub=np.vstack([design, -design]), b_ub=limits, method="highs-ds"
    )
    return result.x.clip(0) if result.status == 0 else None
