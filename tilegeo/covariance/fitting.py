"""One joint, regularised fit of the degree variances to all empirical covariances.

The unknowns are scales on a prior spectrum, at knots evenly spaced in log degree. They minimise
vᵀPv + β xᵀKx, where v are the misfits, P their weights, and xᵀKx sums the squared differences of
neighbouring unknowns plus a pull towards the prior. x is the logarithm of the scale: degree
variances stay positive, and may move by orders of magnitude. β is the value under which the
empirical covariances are most probable.
"""

from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from tilegeo.covariance.empirical import Empirical
from tilegeo.covariance.hats import rounded_hats
from tilegeo.covariance.spectrum import MAX_DEGREE, Spectrum
from tilegeo.covariance.statistics import Statistics, bands
from tilegeo.numerics.arrays import Floats
from tilegeo.numerics.robust import robust_sigma, weight

CORRELATION_LENGTH = 1.5
"""In log degree: how far a scale that the data demand carries on to degrees that they do not see.
"""
_SPREADS = np.geomspace(0.1, 3.0, 16)
"""The candidates for β^(−1/2), the standard deviation of the log scales."""
_SETTLED = 0.01
"""The fit ends when no scale would change by more than this share."""
_STRAY = 2.5
"""In usual misfits: beyond this, an empirical value loses weight."""
FEWEST_POINTS = 100
_FEWEST_VALUES = 6
"""With fewer observations or fewer bins, a fit would only follow their noise."""


@dataclass(frozen=True)
class _Phase:
    """A run of Gauss-Newton steps under one set of rules."""

    steps: int
    """At most."""
    discounts_strays: bool = False
    """Whether values that misfit far more than the others lose weight."""
    inflates_errors: bool = False
    """Whether the expected errors are scaled up to the misfit that is left."""
    step_share: float = 1.0
    until: float = 0.0
    """It ends early with a step that changes no log scale by more."""


_PHASES = (
    # Far from the solution every value misfits, so the misfits say nothing yet about the values or
    # their errors. A model's stated errors may be a thousand times too small in variance. Until the
    # scales have caught up, all the satellite data would pass for strays, and be lost for good.
    _Phase(steps=20, until=0.5),
    # A thin bin with one bad pair must not make the whole fit give up on its data.
    _Phase(steps=5, discounts_strays=True),
    # Real fields misfit more than Gaussian ones. Without larger errors, the regularisation would
    # give way to them.
    _Phase(steps=10, discounts_strays=True, inflates_errors=True),
    # The weights follow the solution, so a fit that has not settled by now may swing. Shorter steps
    # damp that.
    _Phase(steps=40, discounts_strays=True, inflates_errors=True, step_share=0.4),
)


class FitFailed(ArithmeticError):
    """The method has no usable solution for these covariances."""


@dataclass(frozen=True, eq=False)
class Fit:
    """A spectrum, with how it was found."""

    spectrum: Spectrum
    split: int
    """The first degree above the removed model.

    The scales below and above it are only loosely tied.
    """
    depth: float = 0.0
    """Metres by which the sources were lowered, to stay below every point."""
    misfit: float = np.nan
    """The root mean square of the misfits over their expected errors; NaN if the spectrum is the
    prior.
    """
    parameters: dict[str, float] = field(default_factory=dict)
    """What the method estimated or chose."""
    note: str = ""

    @property
    def is_fitted(self) -> bool:
        return not np.isnan(self.misfit)

    def unfitted(self) -> "Fit":
        return Fit(self.spectrum, self.split, self.depth)

    def below(self, height: float) -> "Fit":
        """With the sources deep enough for points at `height`; under the sphere the series would
        otherwise diverge.
        """
        extra = max(0.0, -height - self.depth)
        return replace(self, spectrum=self.spectrum.lowered(extra), depth=self.depth + extra)


def refit(empiricals: list[Empirical], prior: Fit) -> Fit:
    """Fit scales on a prior. With too few data, return the prior, marked as not fitted."""
    statistics = Statistics(empiricals, bands(prior.split))
    if not is_enough(statistics):
        return prior.unfitted()
    knots = Knots(prior.split)
    basis = knots.basis(statistics.bands.degree)
    prior_power = statistics.bands.total(prior.spectrum)
    log_scale = np.zeros(knots.size)

    def take_step(phase: _Phase) -> tuple[float, float, float]:
        """Moves `log_scale`.

        Returns the largest change that was wanted, the misfit before it, and β^(−1/2).
        """
        residual, slope = _linearised(statistics, prior_power * np.exp(basis @ log_scale), basis)
        if phase.discounts_strays:
            discount = _stray_discount(residual)
            residual = residual / discount
            slope = slope / discount[:, None]
        misfit = float(np.sqrt(np.mean(residual**2)))
        inflation = max(1.0, misfit) if phase.inflates_errors else 1.0

        # The prior acts on the whole of x, so the equations are for x itself and not for its
        # change.
        values = (residual + slope @ log_scale) / inflation
        solution, spread, _ = most_probable_scales(values, slope @ knots.root / inflation)
        step = knots.root @ solution - log_scale
        log_scale[:] += within_trust(step) * phase.step_share
        return float(np.abs(step).max()), misfit, spread

    for phase in _PHASES:
        for _ in range(phase.steps):
            change, misfit, spread = take_step(phase)
            has_settled = change < _SETTLED and (phase.inflates_errors or misfit <= 1)
            if has_settled or change < phase.until:
                break
        if has_settled:
            break
    scale = np.exp(_basis_of_degrees(prior.split, prior.spectrum.variances.size) @ log_scale)
    spectrum = Spectrum(prior.spectrum.variances * scale)
    return replace(
        prior, spectrum=spectrum, misfit=misfit, parameters={"regularisation": spread**-2}
    )


def _linearised(statistics: Statistics, power: Floats, basis: Floats) -> tuple[Floats, Floats]:
    """The misfits at this power per band, and the model's derivatives by the log scales; both in
    expected errors.
    """
    residual = statistics.values - statistics.design @ power
    slope = (statistics.design * power) @ basis
    whitened = whiten(statistics, power, np.column_stack([residual, slope]))
    return whitened[:, 0], whitened[:, 1:]


def _stray_discount(residual: Floats) -> Floats:
    """The factor on each value's expected error."""
    return weight(residual / max(1.0, float(robust_sigma(residual))), _STRAY) ** -0.5


def misfit_of(statistics: Statistics, spectrum: Spectrum) -> float:
    """The rms of the empirical values' misfits over their expected errors, strays discounted."""
    power = statistics.bands.total(spectrum)
    residual, _ = _linearised(statistics, power, np.empty((power.size, 0)))
    return float(np.sqrt(np.mean((residual / _stray_discount(residual)) ** 2)))


def within_trust(step: Floats) -> Floats:
    """A step in log scales, shortened so that none changes by more than a factor e; the
    linearisation ends there.
    """
    return step / max(1.0, np.abs(step).max())


def is_enough(statistics: Statistics) -> bool:
    """Whether there are data enough for any fit."""
    return (
        statistics.size >= _FEWEST_VALUES
        and max(one.points for one in statistics.functions) >= FEWEST_POINTS
    )


def whiten(statistics: Statistics, power: Floats, columns: Floats) -> Floats:
    """L⁻¹ `columns`, where L Lᵀ is the covariance of the binned values.

    This makes their errors white.
    """
    covariance = statistics.error_covariance(power)
    size = np.sqrt(np.diag(covariance))
    # The correlations are factored, since the quantities' units lie many orders of magnitude apart.
    lower = cholesky(covariance / np.outer(size, size) + 1e-10 * np.eye(size.size), lower=True)
    return solve_triangular(lower, columns / size[:, None], lower=True)


def most_probable_scales(values: Floats, design: Floats) -> tuple[Floats, float, float]:
    """Solve values = design @ z + unit noise, for the spread of z that has the largest marginal
    likelihood.

    Along a singular vector of the design with singular value s, the values have the variance 1 +
    (spread × s)². Returns z, that spread, and −2 ln of the likelihood.
    """
    left, singular, right = np.linalg.svd(design, full_matrices=False)
    projected = left.T @ values
    variance = 1 + np.outer(_SPREADS, singular) ** 2
    cost = (projected**2 / variance + np.log(variance)).sum(axis=1)
    # A mean over the candidates, not the best one: it varies smoothly, so the iteration settles.
    likelihood = np.exp((cost.min() - cost) / 2)
    spread = float(np.exp(likelihood @ np.log(_SPREADS) / likelihood.sum()))
    solution = right.T @ (spread**2 * singular * projected / (1 + (spread * singular) ** 2))
    return solution, spread, float(cost.min() + values @ values - projected @ projected)


class Knots:
    """Knots on an axis of log degree that has a gap at the end of the removed model."""

    def __init__(self, split: int, spacing: float = 0.26, first: int = 2) -> None:
        """The `spacing` is in log degree. By default the knots are 30% apart."""
        self._split = split
        ends = (
            [(first, split - 1), (split, MAX_DEGREE)]
            if split > first + 1
            else [(first, MAX_DEGREE)]
        )
        pieces = [np.geomspace(a, b, 2 + int(np.log(b / a) / spacing)) for a, b in ends]
        self.degree = np.concatenate(pieces)
        self.position = self._axis(self.degree)
        self.size = self.position.size
        # The inverse of this correlation is tridiagonal: it is K.
        distance = np.abs(self.position[:, None] - self.position)
        self.root = np.linalg.cholesky(np.exp(-distance / CORRELATION_LENGTH))
        """x = root @ z turns independent unknowns z into log scales with that correlation."""

    def _axis(self, degree: Floats) -> Floats:
        return np.log(np.maximum(degree, 1.0)) + CORRELATION_LENGTH * (degree > self._split - 0.5)

    def basis(self, degree: Floats) -> Floats:
        """The matrix that interpolates from the knots (columns) to these degrees (rows)."""
        return rounded_hats(self.position, self._axis(degree)).T


@lru_cache(maxsize=2)
def _basis_of_degrees(split: int, count: int) -> Floats:
    return Knots(split).basis(np.arange(float(count)))
