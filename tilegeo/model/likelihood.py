"""The restricted likelihood of independent blocks of observations, and its maximum.

A block's values y have the covariance C and free parameters with the design A. With
Q = C⁻¹ − C⁻¹A (AᵀC⁻¹A)⁻¹ AᵀC⁻¹ and w = Q y, and with C_k the derivative of C by an unknown θ_k:

    −2 ln L = yᵀw + ln |C| + ln |AᵀC⁻¹A|
    ∂ ln L/∂θ_k = (wᵀC_k w − tr Q C_k) / 2

The search takes damped Newton steps. Its curvature is the average information (C_k w)ᵀQ(C_l w)/2
of Gilmour, Thompson and Cullis (1995). Each θ is the logarithm of a factor on a parameter.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import orth

from tilegeo.covariance.fitting import CORRELATION_LENGTH
from tilegeo.numerics import lapack
from tilegeo.numerics.arrays import Floats, Integers, indices_by_label, kernel
from tilegeo.numerics.threads import in_parallel

_MOST_STEPS = 20
_LONGEST_STEP = 1.5
_SETTLED = 2.0
"""The search ends where a step would lower −2 ln L by less. Chance gives 1 for each unknown."""
_DIFFERENCE = 0.02
"""In θ, for derivatives by a shape. It stands well clear of the errors of the tables."""

Factors = Mapping[str, float]


class Prior(NamedTuple):
    """Of a parameter's logarithm, about the value from which the search starts."""

    spread: float
    position: float = math.nan
    """For the scales of a spectrum, in log degree. Those close together are correlated."""


class Block(NamedTuple):
    rows: slice
    """Among the observations of all blocks."""
    values: Floats
    design: Floats
    """An orthonormal basis of the free parameters' columns."""


def blocks_of(values: list[Floats], designs: list[Floats]) -> list[Block]:
    ends = np.cumsum([one.size for one in values]).tolist()
    return [
        Block(slice(end - own.size, end), own, orth(design) if design.size else design)
        for end, own, design in zip(ends, values, designs, strict=True)
    ]


class Matrices(NamedTuple):
    """Of one block: some variance components, and a correlation that multiplies them all."""

    components: Floats
    """With a first axis for the components."""
    correlation: Floats

    @classmethod
    def of(cls, *components: Floats) -> "Matrices":
        return cls(np.array(components), _ones(len(components[0])))


@cache
def _ones(size: int) -> Floats:
    return np.ones((size, size))


class Part(NamedTuple):
    """One part of the covariance."""

    matrices: Callable[[Factors], list[Matrices]]
    """Those of each block, given factors on the `shapes`."""
    sigmas: ArrayLike = (("",),)
    """For each component (rows), the parameter that scales it.

    There may be a column for each observation, if those of different parameters are uncorrelated.
    """
    shapes: Sequence[str] = ()

    @classmethod
    def known(cls, matrices: list[Floats], sigmas: ArrayLike = "") -> "Part":
        """One component whose shape is known."""
        each = [Matrices.of(matrix) for matrix in matrices]
        return cls(lambda _: each, np.atleast_2d(sigmas))


class BlockPrecision:
    """Q and w of all blocks. One whose matrix does not factor has Q = 0, and so says nothing."""

    def __init__(
        self, blocks: list[Block], matrices: list[Floats], further: Floats | None = None
    ) -> None:
        """Any `further` variance of each row is added to the `matrices`."""
        self.blocks = blocks
        self._matrices = matrices
        variance = np.zeros(blocks[-1].rows.stop) if further is None else further
        self._inverted = in_parallel(partial(self._invert, further=variance), range(len(blocks)), 4)

    def _invert(self, number: int, further: Floats) -> tuple[Floats, float]:
        """Q, and the two logarithms of determinants."""
        design = self.blocks[number].design
        root = self._matrices[number].copy()
        root[np.diag_indices(len(root))] += further[self.blocks[number].rows]
        try:
            lapack.cholesky(root)
            whitening = lapack.inverse_of_upper(root)
            basis, normal_root = np.linalg.qr(whitening.T @ design)
        except lapack.NotPositiveDefinite:
            return np.zeros(root.shape), math.inf
        whitening -= whitening @ basis @ basis.T
        diagonals = np.concatenate([np.diag(root), np.abs(np.diag(normal_root))])
        return whitening @ whitening.T, 2 * float(np.log(diagonals).sum())

    def add_noise(self, variance: Floats) -> None:
        for number, block in enumerate(self.blocks):
            if variance[block.rows].any():
                self._inverted[number] = self._invert(number, variance)

    @property
    def inverses(self) -> list[Floats]:
        return [inverse for inverse, _ in self._inverted]

    @property
    def cost(self) -> float:
        """−2 ln L, up to a constant."""
        values = np.concatenate([block.values for block in self.blocks])
        return float(values @ self.weights()) + sum(logarithm for _, logarithm in self._inverted)

    def weights(self) -> Floats:
        pairs = zip(self.inverses, self.blocks, strict=True)
        return np.concatenate([inverse @ block.values for inverse, block in pairs])

    def precision_diagonal(self) -> Floats:
        return np.concatenate([np.diag(inverse) for inverse in self.inverses])

    def squared_ratios(self) -> Floats:
        """Of each residual against the rest of its block to its sigma."""
        return self.weights() ** 2 / self.precision_diagonal().clip(1e-300)

    def precision(self, index: Integers) -> Floats:
        found = np.zeros((index.size, index.size))
        starts = np.array([block.rows.start for block in self.blocks])
        numbers = np.searchsorted(starts, index, side="right") - 1
        for own in indices_by_label(numbers):
            number = numbers[own[0]]
            rows = index[own] - starts[number]
            found[np.ix_(own, own)] = self._inverted[number][0][np.ix_(rows, rows)]
        return found

    def normal_equations(self, design: Floats) -> tuple[Floats, Floats]:
        """AᵀQA and Aᵀw, for further parameters that all blocks share."""
        pairs = zip(self.inverses, self.blocks, strict=True)
        weighted = np.vstack([inverse @ design[block.rows] for inverse, block in pairs])
        return design.T @ weighted, design.T @ self.weights()


@dataclass(frozen=True, eq=False)
class Estimate:
    factors: dict[str, float]
    precision: BlockPrecision
    cost: float
    """−2 ln of the likelihood times the prior."""


def most_probable(
    blocks: list[Block],
    parts: list[Part],
    priors: Mapping[str, Prior],
    outliers: Callable[[BlockPrecision], Floats] | None = None,
) -> Estimate:
    """The factors on the parameters that `priors` names. The others stay as they are.

    `outliers` gives the further variance of each row: first at the start, and again for a second
    search from the result of the first.
    """
    names = pd.Index(list(priors), dtype=object)
    spread, position = np.reshape(list(priors.values()), (-1, 2)).T
    correlation = np.exp(-np.abs(position[:, None] - position) / CORRELATION_LENGTH)
    correlation = np.where(np.isnan(correlation), np.eye(names.size), correlation)
    prior_weight = np.linalg.inv(correlation * np.outer(spread, spread))
    observations = blocks[-1].rows.stop
    unknowns = [_unknowns_of(part, names, observations) for part in parts]

    def trial(theta: Floats, further: Floats) -> _Trial:
        linear = _Linearised(blocks, parts, unknowns, pd.Series(theta, names))
        precision = BlockPrecision(blocks, linear.totals, further)
        return _Trial(theta, linear, precision, float(theta @ prior_weight @ theta))

    further: Floats = np.zeros(observations)
    best = trial(np.zeros(names.size), further)
    for is_second in (False,) if outliers is None else (False, True):
        if is_second:
            best = best._replace(precision=BlockPrecision(blocks, best.linear.totals))
        if outliers is not None:
            further = outliers(best.precision)
            best.precision.add_noise(further)
        best = _descended(best, partial(trial, further=further), prior_weight)
    factors = dict(zip(names, np.exp(best.theta).tolist(), strict=True))
    return Estimate(factors, best.precision, best.cost)


class _Trial(NamedTuple):
    theta: Floats
    linear: "_Linearised"
    precision: BlockPrecision
    of_prior: float

    @property
    def cost(self) -> float:
        return self.precision.cost + self.of_prior


def _descended(best: _Trial, trial: Callable[[Floats], _Trial], prior_weight: Floats) -> _Trial:
    """By the method of Levenberg and Marquardt: a step that raises the cost is damped."""
    damping = 0.0
    is_new = True
    for _ in range(_MOST_STEPS):
        if is_new:
            gradient, information = best.linear.score(best.precision)
            slope = gradient - prior_weight @ best.theta
        step = np.linalg.solve(information + prior_weight + damping * np.eye(slope.size), slope)
        if not step @ slope > _SETTLED / (1 + damping):
            break
        found = trial(best.theta + step / max(1.0, np.abs(step).max() / _LONGEST_STEP))
        is_new = found.cost < best.cost
        best = found if is_new else best
        damping = damping / 4 if is_new else max(4.0, 8 * damping)
    return best


def _unknowns_of(part: Part, names: pd.Index, observations: int) -> Integers:
    """For each component and observation, the position of its sigma among the unknowns, or −1."""
    sigmas = np.asarray(part.sigmas, object)
    positions = names.get_indexer(pd.Index(sigmas.ravel())).reshape(sigmas.shape)
    return np.broadcast_to(positions, (len(sigmas), observations))


class _Linearised:
    """The covariance of each block at some θ, and its derivatives."""

    def __init__(
        self, blocks: list[Block], parts: list[Part], unknowns: list[Integers], theta: pd.Series
    ) -> None:
        self._names = theta.index
        self._parts = parts
        self._unknowns = unknowns
        self._scales = [np.exp(2 * np.append(theta, 0.0))[own] for own in unknowns]
        self._factors = [
            {name: math.exp(theta[name]) for name in part.shapes if name in theta} for part in parts
        ]
        self._matrices = [
            part.matrices(own) for part, own in zip(parts, self._factors, strict=True)
        ]
        self._sums = list(map(partial(_summed, blocks), self._matrices, self._scales))
        self.totals = [reduce(np.add, each) for each in zip(*self._sums, strict=True)]

    def score(self, precision: BlockPrecision) -> tuple[Floats, Floats]:
        """The gradient of ln L, and the average information."""
        weights = precision.weights()
        inverses = precision.inverses
        gradient = np.zeros(self._names.size + 1)  # the last takes what belongs to no unknown
        images = np.zeros((self._names.size + 1, weights.size))

        def add(matrices: list[Matrices], unknown: Integers, factor: Floats | float) -> None:
            def of_block(number: int) -> Floats:
                own = weights[precision.blocks[number].rows]
                return _products(*matrices[number], inverses[number], own)

            image, trace = factor * np.dstack(in_parallel(of_block, range(len(inverses)), 8))
            np.add.at(gradient, unknown, (weights * image - trace) / 2)
            for own, values in zip(unknown, image, strict=True):
                images[own, np.arange(weights.size)] += values

        for number, part in enumerate(self._parts):
            scale = self._scales[number]
            factors = self._factors[number]
            if self._unknowns[number].max() >= 0:
                add(self._matrices[number], self._unknowns[number], 2 * scale)
            for name, factor in factors.items():
                moved = part.matrices(factors | {name: factor * math.exp(_DIFFERENCE)})
                changes = map(
                    np.subtract, _summed(precision.blocks, moved, scale), self._sums[number]
                )
                unknown = np.full((1, weights.size), self._names.get_loc(name))
                add(list(map(Matrices.of, changes)), unknown, 1 / _DIFFERENCE)
        information, _ = precision.normal_equations(images[:-1].T)
        return gradient[:-1], information / 2


def _summed(blocks: list[Block], matrices: list[Matrices], scale: Floats) -> list[Floats]:
    def of_block(number: int) -> Floats:
        return _scaled_sum(*matrices[number], scale[:, blocks[number].rows].copy())

    return in_parallel(of_block, range(len(blocks)), together=8)


@kernel
def _scaled_sum(components: Floats, correlation: Floats, scale: Floats) -> Floats:
    total = np.zeros(correlation.shape)
    for k in range(len(components)):
        for i in range(len(total)):
            for j in range(len(total)):
                total[i, j] += scale[k, i] * components[k, i, j]
    total *= correlation
    return total


@kernel
def _products(components: Floats, correlation: Floats, inverse: Floats, weights: Floats) -> Floats:
    """For each component M, times the correlation: M w, and the diagonal of M Q."""
    found = np.empty((2, *components.shape[:2]))
    for k in range(len(components)):
        for i in range(weights.size):
            image = trace = 0.0
            for j in range(weights.size):
                entry = components[k, i, j] * correlation[i, j]
                image += entry * weights[j]
                trace += entry * inverse[i, j]
            found[0, k, i] = image
            found[1, k, i] = trace
    return found
