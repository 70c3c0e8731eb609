"""One joint, regularised fit of the degree variances to all empirical covariances.

The unknowns are scales on a prior spectrum, at knots evenly spaced in log degree. They minimise vᵀPv + β xᵀKx, where v
are the misfits, P their weights, and xᵀKx sums the squared differences of neighbouring unknowns plus a pull towards
the prior. x is the logarithm of the scale: degree variances stay positive, and may move by orders of magnitude.
β is the value under which the empirical covariances are most probable.
"""

from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from tilegeo.arrays import Floats
from tilegeo.covariance.empirical import Empirical
from tilegeo.covariance.prior import Removed, ending, prior_spectrum
from tilegeo.covariance.spectrum import MAX_DEGREE, Spectrum
from tilegeo.covariance.statistics import Statistics, bands
from tilegeo.field.ellipsoid import EARTH_RADIUS

_KNOT_SPACING = 0.26
_CORRELATION_LENGTH = 1.5
"""In log degree: how far a scale that the data demand carries on to degrees that they do not see."""
_SPREADS = np.geomspace(0.1, 3.0, 16)
"""The candidates for β^(−1/2), the standard deviation of the log scales."""
_MOST_STEPS = 60
_STRAY = 2.5
"""In expected errors: beyond this, an empirical value loses weight."""
_EVIDENCE_FOR_AN_END = 6.0
"""In −2 ln likelihood: odds of 20 to 1."""
FEWEST_POINTS, _FEWEST_VALUES = 100, 6


class FitFailed(ArithmeticError):
    """The method has no usable solution for these covariances."""


@dataclass(frozen=True, eq=False)
class Fit:
    spectrum: Spectrum
    split: int
    """The first degree above the removed model. The scales below and above it are only loosely tied."""
    depth: float = 0.0
    """Metres by which the sources were lowered, to stay below every point."""
    misfit: float = np.nan
    """The root mean square of the misfits over their expected errors; NaN if the spectrum is the prior."""
    parameters: dict[str, float] = field(default_factory=dict)
    """What the method estimated or chose."""
    note: str = ""

    @property
    def is_fitted(self) -> bool:
        return not np.isnan(self.misfit)

    def unfitted(self) -> "Fit":
        return Fit(self.spectrum, self.split, self.depth)

    def below(self, height: float) -> "Fit":
        """With the sources deep enough for points at `height`; under the sphere the series would otherwise diverge."""
        extra = max(0.0, -height - self.depth)
        return replace(self, spectrum=self.spectrum.lowered(extra), depth=self.depth + extra)


def starting_point(empiricals: list[Empirical], removed: Removed) -> Fit:
    """The prior for any fit: its level, the removed degree if that is unknown, and the degree where the data end."""
    statistics = Statistics(empiricals, bands((removed.degree or 0) + 1))
    if not is_enough(statistics):
        return Fit(prior_spectrum(removed), (removed.degree or 0) + 1)
    prior = _best_prior(statistics, removed)
    return _ended_prior(statistics, prior, refit(empiricals, prior)) or prior


def refit(empiricals: list[Empirical], prior: Fit) -> Fit:
    """Fit scales on a prior. With too few data, return the prior, marked as not fitted."""
    statistics = Statistics(empiricals, bands(prior.split))
    if not is_enough(statistics):
        return prior.unfitted()
    knots = _Knots(prior.split)
    basis, prior_power = knots.basis(statistics.bands.degree), statistics.bands.total(prior.spectrum)
    log_scale, spread, misfit = np.zeros(knots.size), 1.0, 1.0
    for step_count in range(_MOST_STEPS):
        power = prior_power * np.exp(basis @ log_scale)
        slope = (statistics.design * power) @ basis
        whitened = whiten(statistics, power, np.column_stack([statistics.values - statistics.design @ power, slope]))
        if step_count >= _MOST_STEPS // 12:
            # A thin bin with one bad pair must not make the whole fit give up on its data.
            usual = max(1.0, 1.5 * np.median(np.abs(whitened[:, 0])))
            whitened /= np.maximum(1.0, np.abs(whitened[:, :1]) / (_STRAY * usual)) ** 1.5
        residual, slope = whitened[:, 0], whitened[:, 1:]
        misfit = float(np.sqrt(np.mean(residual**2)))
        # Real fields misfit more than Gaussian ones; without this the regularisation would give way to them.
        inflation = max(1.0, misfit) if step_count >= _MOST_STEPS // 6 else 1.0
        solution, spread, _ = _most_probable((residual + slope @ log_scale) / inflation, slope @ knots.root / inflation)
        step = knots.root @ solution - log_scale
        log_scale += step / max(1.0, np.abs(step).max()) * (1.0 if step_count < _MOST_STEPS // 3 else 0.4)
        if np.abs(step).max() < 0.01 and inflation == max(1.0, misfit):
            break
    scale = np.exp(knots.interpolate(prior.spectrum.degrees, log_scale))
    spectrum = Spectrum(prior.spectrum.variances * scale)
    return replace(prior, spectrum=spectrum, misfit=misfit, parameters={"regularisation": spread**-2})


def is_enough(statistics: Statistics) -> bool:
    return statistics.size >= _FEWEST_VALUES and max(one.points for one in statistics.functions) >= FEWEST_POINTS


def whiten(statistics: Statistics, power: Floats, columns: Floats) -> Floats:
    covariance = statistics.error_covariance(power)
    size = np.sqrt(np.diag(covariance))
    lower = cholesky(covariance / np.outer(size, size) + 1e-10 * np.eye(size.size), lower=True)
    return solve_triangular(lower, columns / size[:, None], lower=True)


def _most_probable(values: Floats, design: Floats) -> tuple[Floats, float, float]:
    """Solve values = design @ z + unit noise, for the spread of z that has the largest marginal likelihood.

    Returns z, that spread, and −2 ln of the likelihood.
    """
    left, singular, right = np.linalg.svd(design, full_matrices=False)
    projected = left.T @ values
    variance = 1 + np.outer(_SPREADS, singular) ** 2
    cost = (projected**2 / variance + np.log(variance)).sum(axis=1)
    # A mean over the candidates, not the best one: it varies smoothly, so the iteration settles.
    weight = np.exp((cost.min() - cost) / 2)
    spread = float(np.exp(weight @ np.log(_SPREADS) / weight.sum()))
    solution = right.T @ (spread**2 * singular * projected / (1 + (spread * singular) ** 2))
    return solution, spread, float(cost.min() + values @ values - projected @ projected)


class _Knots:
    """Knots on an axis of log degree that has a gap at the end of the removed model."""

    def __init__(self, split: int) -> None:
        self._split = split
        ends = [(2, MAX_DEGREE)] if split <= 3 else [(2, split - 1), (split, MAX_DEGREE)]
        pieces = [np.geomspace(a, b, 2 + int(np.log(b / a) / _KNOT_SPACING)) for a, b in ends]
        self._position = self._axis(np.concatenate(pieces))
        self.size = self._position.size
        # The inverse of this correlation is tridiagonal: it is K.
        correlation = np.exp(-np.abs(self._position[:, None] - self._position) / _CORRELATION_LENGTH)
        self.root = np.linalg.cholesky(correlation)

    def _axis(self, degree: Floats) -> Floats:
        return np.log(np.maximum(degree, 1.0)) + _CORRELATION_LENGTH * (degree > self._split - 0.5)

    def interpolate(self, degree: Floats, values: Floats) -> Floats:
        return np.interp(self._axis(degree), self._position, values)

    def basis(self, degree: Floats) -> Floats:
        return np.column_stack([self.interpolate(degree, unit) for unit in np.eye(self.size)])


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


def _ended_prior(statistics: Statistics, prior: Fit, fit: Fit) -> Fit | None:
    """The prior cut off at the degree where the data end, if they plainly do; smooth scales cannot follow a cliff.

    Data that were gridded, filtered or taken from a model end so.
    """
    degree, knots = statistics.bands.degree, _Knots(prior.split)
    design = whiten(
        statistics, statistics.bands.total(fit.spectrum), np.column_stack([statistics.values, statistics.design])
    ) / max(1.0, fit.misfit)
    values, design, basis = design[:, 0], design[:, 1:], knots.basis(degree)
    uncut, above = statistics.bands.total(prior.spectrum), degree >= prior.split

    def trial(end: float) -> tuple[float, float]:
        """−2 ln likelihood, and the level of the degrees above the removed model."""
        power = uncut * ending(degree, end)
        response = design @ (power * above)
        level = max(float(response @ (values - design @ (power * ~above)) / (response @ response + 1e-30)), 1e-3)
        power, log_scale = power * np.where(above, level, 1.0), np.zeros(knots.size)
        for _ in range(_MOST_STEPS // 3):
            scaled = design * (power * np.exp(basis @ log_scale))
            slope = scaled @ basis
            solution, _, cost = _most_probable(values - scaled.sum(axis=1) + slope @ log_scale, slope @ knots.root)
            step = knots.root @ solution - log_scale
            log_scale += step / max(1.0, np.abs(step).max())
            if np.abs(step).max() < 0.05:
                return cost, level
        return np.inf, level

    ends = np.append(np.exp(np.arange(np.log(max(1.2 * prior.split, 30)), np.log(MAX_DEGREE / 2), 0.04)), np.inf)
    costs, levels = np.array([trial(end) for end in ends]).T
    if not np.isfinite(costs).any() or costs[-1] < costs.min() + _EVIDENCE_FOR_AN_END:
        return None
    # An end that comes too early makes the errors too small, so take the last one that is about as likely as the best.
    chosen = np.flatnonzero(costs < costs.min() + 1)[-1]
    degree = prior.spectrum.degrees
    shape = ending(degree, ends[chosen]) * np.where(degree >= prior.split, levels[chosen], 1.0)
    return replace(prior, spectrum=Spectrum(prior.spectrum.variances * shape))
