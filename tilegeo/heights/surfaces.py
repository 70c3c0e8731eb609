"""Three ways to carry h − H − N from benchmarks to other places: hybrid, polynomial and spectral."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.fft import dctn, idctn
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator, RegularGridInterpolator
from scipy.spatial import Delaunay, cKDTree
from scipy.spatial.distance import cdist

from tilegeo.arrays import Floats
from tilegeo.collocation.adjustment import Adjustment
from tilegeo.collocation.boxes import split
from tilegeo.collocation.likelihood import most_probable
from tilegeo.collocation.screening import LeftOut, calibration, leave_one_out
from tilegeo.errors import InputError
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.observations import Observations
from tilegeo.heights.correctors import Plane, corrector_design, require_enough

SUSPECT = 3.5
"""In sigmas of a leave-one-out residual."""
KINDS = ("ellipsoidal", "orthometric", "geoid")
_BLOCK, _MOST_BLOCKS = 300, 10
_HIGHEST_ORDER = 8
_AT_ONCE = 4000


@dataclass(frozen=True, eq=False)
class Differences:
    """h − H − N at the benchmarks."""

    observations: Observations
    variances: Floats
    """As stated or assumed, one row for each of `KINDS`."""

    @property
    def vectors(self) -> Floats:
        return self.observations.points.vectors

    def left_out(self, adjustment: Adjustment) -> LeftOut:
        return leave_one_out(adjustment, self.observations, np.zeros(len(self.observations), int), SUSPECT)


class Surface(ABC):
    left_out: LeftOut
    details: dict[str, float | str]
    factors = np.ones(3)
    """On the variances of the three kinds of height."""

    @abstractmethod
    def at(self, vectors: Floats) -> tuple[Floats, Floats]:
        """The difference, and its error variance."""


class Hybrid(Surface):
    """A corrector and a collocated signal: a smooth part for the waves that the geoid lacks, and a rough, long one."""

    def __init__(self, differences: Differences, plane: Plane, corrector: str) -> None:
        self._plane, self._corrector, self._vectors = plane, corrector, differences.vectors
        design, values = corrector_design(corrector, plane, self._vectors), differences.observations.value
        require_enough(plane, design, f'the corrector "{corrector}"')
        self.signal, self.factors = _variance_components(differences, design, plane.size)
        self._adjustment = Adjustment.of(
            self._between(self._vectors), np.sqrt(self.factors @ differences.variances), values, design
        )
        found = differences.left_out(self._adjustment)
        self._scale = calibration(found) ** 2
        self.factors, self.left_out = (
            self.factors * self._scale,
            LeftOut(found.residual, found.sigma * self._scale**0.5, found.is_outlier),
        )
        names = ("smooth_sigma", "smooth_length", "rough_sigma", "rough_length")
        self.details = {"corrector": corrector, **dict(zip(names, self.signal.tolist(), strict=True))}
        for kind, factor, variance in zip(KINDS, self.factors, differences.variances, strict=True):
            self.details[f"{kind}_sigma"] = float(np.sqrt(factor * variance.mean()))

    def _between(self, vectors: Floats) -> Floats:
        return _signal(EARTH_RADIUS * cdist(self._vectors.T, vectors.T), self.signal)

    def at(self, vectors: Floats) -> tuple[Floats, Floats]:
        parts = np.array_split(vectors, 1 + vectors.shape[1] // _AT_ONCE, axis=1)
        found = [
            self._adjustment.predict(self._between(one), corrector_design(self._corrector, self._plane, one))
            for one in parts
        ]
        value, explained = np.concatenate(found, axis=1)
        return value, self._scale * (_signal(np.zeros(1), self.signal) - explained).clip(0)


def _signal(chord: Floats, parameters: Floats) -> Floats:
    """Markov models of the third and the first order."""
    smooth_sigma, smooth_length, rough_sigma, rough_length = parameters
    x = chord / smooth_length
    return smooth_sigma**2 * (1 + x + x * x / 3) * np.exp(-x) + rough_sigma**2 * np.exp(-chord / rough_length)


def _variance_components(differences: Differences, design: Floats, size: float) -> tuple[Floats, Floats]:
    """The signal's parameters and the factors on the three kinds of variance, by restricted maximum likelihood.

    The kinds can be told apart only as far as their sigmas differ between benchmarks; beyond that, a prior keeps
    their proportions.
    """
    values, vectors = differences.observations.value, differences.vectors
    residual = values - design @ np.linalg.lstsq(design, values)[0]
    blocks = split(vectors, np.arange(values.size), -(-values.size // _BLOCK))
    pieces = [
        (
            index,
            EARTH_RADIUS * cdist(vectors.T[index], vectors.T[index]),
            design[index, : None if len(blocks) == 1 else 1],
        )
        for index in blocks[:: -(-len(blocks) // _MOST_BLOCKS)]
    ]
    spread = max(float(np.sqrt(residual @ residual / (values.size - design.shape[1]))), 0.005)
    spacing = max(size / np.sqrt(values.size), 100.0)
    centre = np.log([spread / 1.5, spacing / 2, spread / 2, max(size / 4, 5 * spacing), 1, 1, 1, 1])
    doubt = np.array([1.2, 1.0, 1.2, 1.0, 1.0, 0.4, 0.4, 0.4])

    def unpacked(scaled: Floats) -> tuple[Floats, Floats]:
        all_of = np.exp(centre + doubt * scaled)
        return all_of[:4], (all_of[4] * all_of[5:]) ** 2

    def cost(scaled: Floats) -> float:
        (signal, factors), total = unpacked(scaled), 0.0
        for index, chord, columns in pieces:
            noise = np.sqrt(factors @ differences.variances[:, index])
            adjustment = Adjustment.of(_signal(chord, signal), noise, residual[index], columns)
            total += adjustment.misfit + adjustment.log_determinant
        return float(total)

    return unpacked(most_probable(cost, np.zeros(8), sum(index.size for index, *_ in pieces)))


class Polynomial(Surface):
    """Σ a_kl x^k y^l for k, l up to an order; order 1 is tried without xy too. `smoothing` weights by the sigmas."""

    def __init__(self, differences: Differences, plane: Plane, order: int | None, smoothing: bool) -> None:
        self._plane, values = plane, differences.observations.value
        noise = np.sqrt(differences.variances.sum(axis=0)) if smoothing else np.ones(values.size)
        if order is not None and not 0 <= order <= _HIGHEST_ORDER:
            raise InputError(f"The polynomial's order must be 0 to {_HIGHEST_ORDER}.")
        candidates = [(0, 1), (1, 3), *((m, (m + 1) ** 2) for m in range(1, _HIGHEST_ORDER + 1))]
        require_enough(
            plane,
            self._design(differences.vectors, (1, 3) if order is None else (order, (order + 1) ** 2)),
            "the polynomial",
        )
        scores = {}
        for candidate in candidates if order is None else [(order, (order + 1) ** 2)]:
            if (
                candidate[1] + 2 <= values.size
                and np.linalg.cond(design := self._design(differences.vectors, candidate)) < 1e7
            ):
                basis = np.linalg.qr(design / noise[:, None])[0]
                residual = (values / noise - basis @ (values / noise @ basis)) / (1 - (basis**2).sum(axis=1)).clip(
                    1e-12
                )
                scores[candidate] = np.mean((residual * noise) ** 2)
        self._shape = min(scores, key=lambda one: scores[one])
        design, nothing = self._design(differences.vectors, self._shape), np.zeros((values.size, values.size))
        # What the polynomial cannot follow is as much an error between the benchmarks as at them.
        noise = noise * np.sqrt(
            max(Adjustment.of(nothing, noise, values, design).misfit / (values.size - design.shape[1]), 1e-12)
        )
        self._unfitted = max(float(np.mean(noise**2) - differences.variances.sum(axis=0).mean()), 0.0)
        self._adjustment = Adjustment.of(nothing, noise, values, design)
        self.left_out = differences.left_out(self._adjustment)
        self.details = {"order": self._shape[0], "coefficients": self._shape[1]}

    def _design(self, vectors: Floats, shape: tuple[int, int]) -> Floats:
        low, high = self._plane.benchmarks.min(axis=1, keepdims=True), self._plane.benchmarks.max(axis=1, keepdims=True)
        x, y = (2 * self._plane.axes @ vectors - low - high) / (high - low).clip(1.0)
        return np.polynomial.legendre.legvander2d(x, y, [shape[0]] * 2)[:, : shape[1]]

    def at(self, vectors: Floats) -> tuple[Floats, Floats]:
        design = self._design(vectors, self._shape)
        variance = ((design @ self._adjustment.parameter_covariance) * design).sum(axis=1)
        return np.dot(design, self._adjustment.estimate), variance + self._unfitted


class Spectral(Surface):
    """MIMOST on two geoids, the gravimetric one and that of the benchmarks, which is gridded first.

    Both hold the same geoid, far larger than their errors. The best combination is then the first plus their
    difference times P_g/(P_g + P_b), for the error spectra of the two; these come from the hybrid fit.
    """

    def __init__(self, differences: Differences, plane: Plane, corrector: str) -> None:
        self._plane, self._corrector, vectors = plane, corrector, differences.vectors
        require_enough(plane, corrector_design("plane", plane, vectors), "a grid")
        self._hybrid = Hybrid(differences, plane, corrector)
        self.factors, values, places = self._hybrid.factors, differences.observations.value, plane.benchmarks.T
        spacing = float(np.median(cKDTree(places).query(places, [4])[0])) or plane.size
        step = max(spacing / 5, plane.size / 500)
        self._axes = [np.arange(one.min() - 2 * spacing, one.max() + 2 * spacing, step) for one in plane.benchmarks]
        number = np.hypot(
            *np.meshgrid(*(np.pi * np.arange(one.size) / (one.size * step) for one in self._axes), indexing="ij")
        )
        smooth, short, rough, long = self._hybrid.signal
        power = (
            10 * np.pi * (smooth * short) ** 2 / (1 + (number * short) ** 2) ** 3.5
            + 2 * np.pi * (rough * long) ** 2 / (1 + (number * long) ** 2) ** 1.5
        )
        # Three neighbours lie within the spacing, so that each benchmark stands for about its square.
        self._filter = power / (power + (self.factors @ differences.variances).mean() * spacing**2)
        self._combined = self._fitted(vectors, values)
        fold, residual = np.arange(values.size) % (values.size if values.size <= 100 else 30), np.empty(values.size)
        for aside in (fold == one for one in np.unique(fold)):
            residual[aside] = values[aside] - self._evaluate(
                self._fitted(vectors[:, ~aside], values[~aside]), vectors[:, aside]
            )
        theirs = self._hybrid.left_out
        self._scale = max(
            1.0,
            float(np.sum(residual[~theirs.is_outlier] ** 2) / np.sum(theirs.residual[~theirs.is_outlier] ** 2 + 1e-18)),
        )
        self.left_out, self.details = (
            LeftOut(residual, theirs.sigma * self._scale**0.5, theirs.is_outlier),
            self._hybrid.details,
        )

    def _fitted(self, vectors: Floats, values: Floats) -> tuple[Floats, Floats]:
        design, places = corrector_design(self._corrector, self._plane, vectors), (self._plane.axes @ vectors).T
        rest, nodes = (
            values - design @ (trend := np.linalg.lstsq(design, values)[0]),
            np.meshgrid(*self._axes, indexing="ij"),
        )
        grid = LinearNDInterpolator(Delaunay(places, qhull_options="QJ"), rest)(*nodes)
        grid = np.where(np.isnan(grid), NearestNDInterpolator(places, rest)(*nodes), grid)
        return trend.astype(float), idctn(dctn(grid) * self._filter)

    def _evaluate(self, fitted: tuple[Floats, Floats], vectors: Floats) -> Floats:
        place = [one.clip(axis[0], axis[-1]) for one, axis in zip(self._plane.axes @ vectors, self._axes, strict=True)]
        return np.dot(corrector_design(self._corrector, self._plane, vectors), fitted[0]) + RegularGridInterpolator(
            self._axes, fitted[1]
        )(tuple(place))

    def at(self, vectors: Floats) -> tuple[Floats, Floats]:
        """The errors are the hybrid's, scaled by how much worse the benchmarks left out come back."""
        return self._evaluate(self._combined, vectors), self._scale * self._hybrid.at(vectors)[1]
