"""Choosing the prior from which a fit starts: its level, the removed degree, and how the short waves end."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np

from tilegeo.arrays import Floats
from tilegeo.covariance.empirical import Empirical
from tilegeo.covariance.fitting import Fit, Knots, is_enough, most_probable_scales, refit, whiten
from tilegeo.covariance.prior import Removed, ending, prior_spectrum
from tilegeo.covariance.spectrum import MAX_DEGREE, Spectrum
from tilegeo.covariance.statistics import Statistics, bands
from tilegeo.errors import SolverError
from tilegeo.field.ellipsoid import EARTH_RADIUS

Judge = Callable[[Fit], float]
"""−2 ln likelihood of some of the observations themselves under a fit."""

_WORTH_JUDGING, _CONVINCING = 2.0, 6.0
"""In −2 ln likelihood: odds of 3 to 1, and of 20 to 1."""
_DEPTHS = np.geomspace(60e3, 500, 25)
_MOST_STEPS = 20


def starting_point(empiricals: list[Empirical], removed: Removed, judge: Judge) -> Fit:
    """The prior for any fit.

    The binned covariances propose shapes for the short waves, but hardly tell a cliff from a steady decline. A false
    cliff makes the result worse and its errors far too small, so the `judge` decides.
    """
    statistics = Statistics(empiricals, bands((removed.degree or 0) + 1))
    if not is_enough(statistics):
        return Fit(prior_spectrum(removed), (removed.degree or 0) + 1)
    prior = _best_prior(statistics, removed)
    plain = refit(empiricals, prior)
    if not (rivals := _shaped_priors(statistics, prior, plain)):
        return prior

    def cost(candidate: Fit) -> float:
        try:
            return judge(plain if candidate is prior else refit(empiricals, candidate))
        except (SolverError, np.linalg.LinAlgError):
            return np.inf

    return min([prior, *rivals], key=lambda candidate: cost(candidate) + _CONVINCING * (candidate is not prior))


def _best_prior(statistics: Statistics, removed: Removed) -> Fit:
    """The member of the family of priors that suits the data best."""
    depth = max(0.0, -statistics.lowest_elevation * EARTH_RADIUS)
    degrees = [0, *np.geomspace(8, 3000, 70).astype(int)] if removed.degree is None else [removed.degree]
    levels = (1.0, 0.1, 0.01) if removed.degree is None else (0.1,)
    members = [(replace(removed, degree=int(degree)), level) for degree, level in product(degrees, levels)]

    def power(amplitude: float) -> Floats:
        spectra = (prior_spectrum(member, amplitude, level).lowered(depth) for member, level in members)
        return np.column_stack([statistics.bands.total(spectrum) for spectrum in spectra])

    # The power is linear in the amplitude; stated errors do not scale with it.
    unit = power(1.0)
    scaled = power(2.0) - unit
    fixed = unit - scaled
    expected = statistics.design @ np.column_stack([fixed, scaled])
    best, amplitude = len(members) // 2, 1.0
    for _ in range(12):
        current = fixed[:, best] + amplitude * scaled[:, best]
        whitened = whiten(statistics, current, np.column_stack([statistics.values, expected]))
        target, slope = whitened[:, :1] - whitened[:, 1 : 1 + len(members)], whitened[:, 1 + len(members) :]
        # One unit of weight on the present amplitude keeps it where only satellite data see the field.
        pull = amplitude**-2.0
        amplitudes = ((target * slope).sum(axis=0) + pull * amplitude) / ((slope**2).sum(axis=0) + pull)
        amplitudes = amplitudes.clip(max(amplitude / 30, 1e-6), min(amplitude * 30, 1e3))
        best = int(np.argmin(((target - slope * amplitudes) ** 2).sum(axis=0)))
        amplitude = float(amplitudes[best])
    member, level = members[best]
    return Fit(prior_spectrum(member, amplitude, level).lowered(depth), (member.degree or 0) + 1, depth)


def _shaped_priors(statistics: Statistics, prior: Fit, fit: Fit) -> list[Fit]:
    """Priors with other short waves that the covariances favour; smooth scales alone could not reach these.

    Data that were gridded, filtered or taken from a model end in a cliff. Deep sources, as under the sea, fade
    steadily.
    """
    evidence, degree, shaped = _Evidence(statistics, prior, fit), prior.spectrum.degrees, []

    def damping(degree: Floats, depth: float) -> Floats:
        return np.exp(-2 * (degree - prior.split).clip(0) * depth / EARTH_RADIUS)

    ends = np.exp(np.arange(np.log(max(1.2 * prior.split, 30)), np.log(MAX_DEGREE / 2), 0.04))
    plain, _ = evidence.of(np.ones(1))
    shapes: list[tuple[Callable[[Floats, float], Floats], Floats, tuple[float, ...]]]
    shapes = [(damping, _DEPTHS, (0.5, 1.0, 2.0)), (ending, ends, (0.9, 1.0, 1.15))]
    for shape, sizes, variations in shapes:
        cost, size = evidence.best(shape, sizes)
        for varied in size * np.array(variations) if cost < plain - _WORTH_JUDGING else ():
            _, level = evidence.of(shape(statistics.bands.degree, varied))
            factor = shape(degree, varied) * np.where(degree >= prior.split, level, 1.0)
            shaped.append(replace(prior, spectrum=Spectrum(prior.spectrum.variances * factor)))
    return shaped


class _Evidence:
    """How probable the empirical covariances are under a prior of another shape, with the weights of a first fit."""

    def __init__(self, statistics: Statistics, prior: Fit, fit: Fit) -> None:
        self._degree, knots = statistics.bands.degree, Knots(prior.split)
        columns = np.column_stack([statistics.values, statistics.design])
        whitened = whiten(statistics, statistics.bands.total(fit.spectrum), columns) / max(1.0, fit.misfit)
        self._values, self._design = whitened[:, 0], whitened[:, 1:]
        self._basis, self._root = knots.basis(self._degree), knots.root
        self._power, self._above = statistics.bands.total(prior.spectrum), self._degree >= prior.split

    def best(self, shape: Callable[[Floats, float], Floats], sizes: Floats) -> tuple[float, float]:
        """The least cost among `sizes`, which leave ever more short waves, and the last that is about as likely.

        Too few short waves would make the errors too small.
        """
        costs = np.array([self.of(shape(self._degree, size))[0] for size in sizes])
        if not np.isfinite(costs).any():
            return np.inf, np.nan
        return float(costs.min()), float(sizes[costs < costs.min() + 1][-1])

    def of(self, factor: Floats) -> tuple[float, float]:
        """−2 ln likelihood with a factor on each band, and the level of the degrees above the removed model."""
        values, design, basis, above = self._values, self._design, self._basis, self._above
        power = self._power * factor
        response = design @ (power * above)
        level = max(float(response @ (values - design @ (power * ~above)) / (response @ response + 1e-30)), 1e-3)
        power, log_scale = power * np.where(above, level, 1.0), np.zeros(len(self._root))
        for _ in range(_MOST_STEPS):
            scaled = design * (power * np.exp(basis @ log_scale))
            slope = scaled @ basis
            solution, _, cost = most_probable_scales(
                values - scaled.sum(axis=1) + slope @ log_scale, slope @ self._root
            )
            step = self._root @ solution - log_scale
            log_scale += step / max(1.0, np.abs(step).max())
            if np.abs(step).max() < 0.05:
                return cost, level
        return np.inf, level
