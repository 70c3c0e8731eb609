"""Choosing the prior from which a fit starts: its level, the removed degree, and how the short
waves end.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np

from tilegeo.covariance.empirical import Empirical
from tilegeo.covariance.fitting import (
    Fit,
    Knots,
    is_enough,
    most_probable_scales,
    refit,
    whiten,
    within_trust,
)
from tilegeo.covariance.prior import Removed, ending, prior_spectrum
from tilegeo.covariance.spectrum import MAX_DEGREE, Spectrum
from tilegeo.covariance.statistics import Statistics, bands
from tilegeo.errors import SolverError
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.numerics.arrays import Floats

Judge = Callable[[Fit], float]
"""−2 ln likelihood of some of the observations themselves under a fit."""

_WORTH_JUDGING = 2.0
_CONVINCING = 6.0
"""In −2 ln likelihood: odds of 3 to 1, and of 20 to 1."""
_REMOVED_DEGREES = (0, *np.geomspace(8, 3000, 70).astype(int))
"""The candidates, 9% apart, where it is not known what was removed from the data."""
_ERROR_LEVELS = (1.0, 0.1, 0.01)
_USUAL_ERROR_LEVEL = 0.1
"""The candidates for the size of the removed model's errors in `prior_spectrum`, and the one for a
known degree.
"""
_AMPLITUDE_ROUNDS = 12
_AMPLITUDE_STEP = 30
"""The weights depend on the amplitude, so it is found in rounds, each of which moves it by at most
this factor.
"""
_LEAST_AMPLITUDE = 1e-6
_MOST_AMPLITUDE = 1e3
_DEPTHS = np.geomspace(60e3, 500, 25)
"""The candidates in metres for sources that lie deeper than the prior's."""
_END_SPACING = 0.04
"""In log degree, of the candidates for the end of a spectrum."""
_DEPTH_VARIATIONS = (0.5, 1.0, 2.0)
_END_VARIATIONS = (0.9, 1.0, 1.15)
"""The covariances fix a depth or an end only roughly, so the judge gets these multiples of the best
one.
"""
_MOST_STEPS = 20
_SETTLED = 0.05
"""Of the rough fit under each candidate shape, which only has to rank them."""

Shape = Callable[[Floats, float], Floats]
"""From degrees and a size, such as a depth, to a factor on the prior's degree variances."""


def starting_point(
    empiricals: list[Empirical], removed: Removed, new_judge: Callable[[], Judge] | None
) -> Fit:
    """The prior for any fit.

    The binned covariances propose shapes for the short waves, but hardly tell a cliff from a steady
    decline. A false cliff makes the result worse and its errors far too small, so a judge
    decides. Without one, the prior keeps its usual shape.
    """
    statistics = Statistics(empiricals, bands((removed.degree or 0) + 1))
    if not is_enough(statistics):
        return Fit(prior_spectrum(removed), (removed.degree or 0) + 1)
    prior = _best_prior(statistics, removed)
    if new_judge is None:
        return prior
    plain = refit(empiricals, prior)
    if not (rivals := _shaped_priors(statistics, prior, plain)):
        return prior
    judge = new_judge()

    def cost(candidate: Fit) -> float:
        try:
            return judge(plain if candidate is prior else refit(empiricals, candidate))
        except (SolverError, np.linalg.LinAlgError):
            return np.inf

    return min(
        [prior, *rivals],
        key=lambda candidate: cost(candidate) + _CONVINCING * (candidate is not prior),
    )


def _best_prior(statistics: Statistics, removed: Removed) -> Fit:
    """The member of the family of priors that suits the data best."""
    depth = max(0.0, -statistics.lowest_elevation * EARTH_RADIUS)
    degrees = _REMOVED_DEGREES if removed.degree is None else (removed.degree,)
    levels = _ERROR_LEVELS if removed.degree is None else (_USUAL_ERROR_LEVEL,)
    members = [
        (replace(removed, degree=int(degree)), level) for degree, level in product(degrees, levels)
    ]

    def power(amplitude: float) -> Floats:
        spectra = (
            prior_spectrum(member, amplitude, level).lowered(depth) for member, level in members
        )
        return np.column_stack([statistics.bands.total(spectrum) for spectrum in spectra])

    # The power is linear in the amplitude; stated errors do not scale with it.
    unit = power(1.0)
    scaled = power(2.0) - unit
    fixed = unit - scaled
    expected = statistics.design @ np.column_stack([fixed, scaled])
    best = len(members) // 2
    amplitude = 1.0
    for _ in range(_AMPLITUDE_ROUNDS):
        current = fixed[:, best] + amplitude * scaled[:, best]
        whitened = whiten(statistics, current, np.column_stack([statistics.values, expected]))
        # One column per member, for the regression of what its fixed part leaves on its scaled
        # part.
        values, of_fixed, slope = np.split(whitened, [1, 1 + len(members)], axis=1)
        target = values - of_fixed
        # One unit of weight on the present amplitude keeps it where only satellite data see the
        # field.
        pull = amplitude**-2.0
        amplitudes = ((target * slope).sum(axis=0) + pull * amplitude) / (
            (slope**2).sum(axis=0) + pull
        )
        lowest = max(amplitude / _AMPLITUDE_STEP, _LEAST_AMPLITUDE)
        highest = min(amplitude * _AMPLITUDE_STEP, _MOST_AMPLITUDE)
        amplitudes = amplitudes.clip(lowest, highest)
        best = int(np.argmin(((target - slope * amplitudes) ** 2).sum(axis=0)))
        amplitude = float(amplitudes[best])
    member, level = members[best]
    return Fit(
        prior_spectrum(member, amplitude, level).lowered(depth), (member.degree or 0) + 1, depth
    )


def _shaped_priors(statistics: Statistics, prior: Fit, fit: Fit) -> list[Fit]:
    """Priors with other short waves that the covariances favour; smooth scales alone could not
    reach these.

    Data that were gridded, filtered or taken from a model end in a cliff. Deep sources, as under
    the sea, fade steadily.
    """
    evidence = _Evidence(statistics, prior, fit)
    degree = prior.spectrum.degrees

    def damping(degree: Floats, depth: float) -> Floats:
        return np.exp(-2 * (degree - prior.split).clip(0) * depth / EARTH_RADIUS)

    ends = np.exp(
        np.arange(np.log(max(1.2 * prior.split, 30)), np.log(MAX_DEGREE / 2), _END_SPACING)
    )
    plain, _ = evidence.of(np.ones(1))
    shapes: list[tuple[Shape, Floats, tuple[float, ...]]] = [
        (damping, _DEPTHS, _DEPTH_VARIATIONS),
        (ending, ends, _END_VARIATIONS),
    ]
    shaped = []
    for shape, sizes, variations in shapes:
        cost, size = evidence.best(shape, sizes)
        if not cost < plain - _WORTH_JUDGING:
            continue
        for varied in size * np.array(variations):
            _, level = evidence.of(shape(statistics.bands.degree, varied))
            factor = shape(degree, varied) * np.where(degree >= prior.split, level, 1.0)
            shaped.append(replace(prior, spectrum=Spectrum(prior.spectrum.variances * factor)))
    return shaped


class _Evidence:
    """How probable the empirical covariances are under a prior of another shape, with the weights
    of a first fit.
    """

    def __init__(self, statistics: Statistics, prior: Fit, fit: Fit) -> None:
        self._degree = statistics.bands.degree
        knots = Knots(prior.split)
        columns = np.column_stack([statistics.values, statistics.design])
        whitened = whiten(statistics, statistics.bands.total(fit.spectrum), columns) / max(
            1.0, fit.misfit
        )
        self._values = whitened[:, 0]
        self._design = whitened[:, 1:]
        self._basis = knots.basis(self._degree)
        self._root = knots.root
        self._power = statistics.bands.total(prior.spectrum)
        self._above = self._degree >= prior.split

    def best(self, shape: Shape, sizes: Floats) -> tuple[float, float]:
        """The least cost among `sizes`, which leave ever more short waves, and the last that is
        about as likely.

        Too few short waves would make the errors too small.
        """
        # Neighbouring sizes need much the same scales, so each fit goes on from the one before.
        log_scale = np.zeros(len(self._root))
        costs = np.array(
            [self.of(shape(self._degree, size), log_scale)[0] for size in sizes[::-1]]
        )[::-1]
        if not np.isfinite(costs).any():
            return np.inf, np.nan
        return float(costs.min()), float(sizes[costs < costs.min() + 1][-1])

    def of(self, factor: Floats, log_scale: Floats | None = None) -> tuple[float, float]:
        """−2 ln likelihood with a factor on each band, and the level of the degrees above the
        removed model.

        The fit starts from `log_scale`, and leaves its result there.
        """
        values = self._values
        design = self._design
        basis = self._basis
        above = self._above
        power = self._power * factor
        response = design @ (power * above)
        level = max(
            float(response @ (values - design @ (power * ~above)) / (response @ response + 1e-30)),
            1e-3,
        )
        power = power * np.where(above, level, 1.0)
        log_scale = np.zeros(len(self._root)) if log_scale is None else log_scale
        for _ in range(_MOST_STEPS):
            scaled = design * (power * np.exp(basis @ log_scale))
            slope = scaled @ basis
            solution, _, cost = most_probable_scales(
                values - scaled.sum(axis=1) + slope @ log_scale, slope @ self._root
            )
            step = self._root @ solution - log_scale
            log_scale += within_trust(step)
            if np.abs(step).max() < _SETTLED:
                return cost, level
        return np.inf, level
