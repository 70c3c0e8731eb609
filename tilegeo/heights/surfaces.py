"""Three ways to carry h − H − N from benchmarks to other places: hybrid, polynomial, spectral."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.fft import dctn, idctn
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator, RegularGridInterpolator
from scipy.spatial import Delaunay, cKDTree
from scipy.spatial.distance import cdist

from tilegeo.collocation.adjustment import Adjustment
from tilegeo.collocation.boxes import split
from tilegeo.collocation.screening import LeftOut, calibration, leave_one_out
from tilegeo.errors import InputError
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.observations import TILT_LENGTH, Observations
from tilegeo.heights.correctors import Plane, corrector_design, require_enough
from tilegeo.heights.matrices import HeightErrors, white_sigma
from tilegeo.model.likelihood import Factors, Matrices, Part, Prior, blocks_of, most_probable
from tilegeo.numerics.arrays import Floats, Integers

SUSPECT = 3.5
"""In sigmas of a leave-one-out residual."""
KINDS = ("ellipsoidal", "orthometric", "geoid")
_AT_ONCE = 4000
_BLOCK = 300
_MOST_BLOCKS = 10
"""To bound its cost, the likelihood takes at most so many compact blocks of so many benchmarks."""
_LEAST_SPREAD = 0.005
_LEAST_SPACING = 100.0
"""In metres. They keep the priors sensible where benchmarks fit exactly, or lie together."""
_PRIORS = {
    "smooth_sigma": Prior(1.2),
    "smooth_length": Prior(1.0),
    "rough_sigma": Prior(1.2),
    "rough_length": Prior(1.0),
    "noise": Prior(1.0),
} | dict.fromkeys(KINDS, Prior(0.4))
"""Of the signal, of a factor on all sigmas, and of one on those of each kind."""

_HIGHEST_ORDER = 8
_WORST_CONDITION = 1e7
"""Of a polynomial's design matrix.

Its normal equations have the square of that, which double precision just holds.
"""

_NODES_PER_SPACING = 5
_MOST_NODES = 500
"""The spectral method's grid resolves the benchmarks' spacing, up to so many nodes across."""
_MOST_LEFT_OUT_SINGLY = 100
_FOLDS = 30
"""Each cross-validation grids the benchmarks anew, so larger sets are left out in folds."""


@dataclass(frozen=True, eq=False)
class Differences:
    """h − H − N at the benchmarks."""

    observations: Observations
    variances: Floats
    """As stated or assumed, one row for each of `KINDS`."""
    in_datum: Floats
    """As `Datums.design` gives it."""
    errors: HeightErrors

    def adjusted(
        self, signal: Floats, factors: Floats, values: Floats, design: Floats, index: Integers
    ) -> Adjustment:
        """Of the benchmarks `index`, with these `factors` on the errors of each kind."""
        shared = self.errors.combined(factors, index, index)
        white = white_sigma(factors @ self.variances[:, index], shared)
        return Adjustment.of(signal + shared, white, values, design)

    @property
    def vectors(self) -> Floats:
        return self.observations.points.vectors

    def left_out(self, adjustment: Adjustment) -> LeftOut:
        return leave_one_out(adjustment, self.observations, SUSPECT)


class Surface(ABC):
    """h − H − N as a function of place."""

    left_out: LeftOut
    details: dict[str, float | str]
    factors = np.ones(3)
    """On the variances of the three kinds of height."""

    @abstractmethod
    def at(self, vectors: Floats) -> tuple[Floats, Floats]:
        """The difference, and its error variance."""

    def at_points(self, vectors: Floats, in_datum: Floats) -> tuple[Floats, Floats]:
        """The same at the user's points, where `in_datum` is as `Datums.design` gives it.

        Only `Hybrid` tells datums apart, and knows of errors that the points share with the
        benchmarks.
        """
        return self.at(vectors)

    def corrections(self, kind: str) -> tuple[Floats, Floats] | None:
        """What the adjustment adds to the benchmarks' h or H, if any, and the sigmas afterwards."""
        return None


class Signal(NamedTuple):
    """Two Markov models, in metres: a smooth one of third order plus a rough one of first order."""

    smooth_sigma: float
    smooth_length: float
    rough_sigma: float
    rough_length: float

    def covariance(self, distance: Floats) -> Floats:
        """σ_s² (1 + x + x²/3) exp(−x) + σ_r² exp(−distance/L_r), where x = distance/L_s."""
        x = distance / self.smooth_length
        smooth = self.smooth_sigma**2 * (1 + x + x * x / 3) * np.exp(-x)
        return smooth + self.rough_sigma**2 * np.exp(-distance / self.rough_length)

    def power(self, wavenumber: Floats) -> Floats:
        """The plane Fourier transform of the covariance, in m⁴, at k radians per metre:

        10π (σ_s L_s)² / (1 + k² L_s²)^(7/2) + 2π (σ_r L_r)² / (1 + k² L_r²)^(3/2)
        """
        smooth = 10 * np.pi * (self.smooth_sigma * self.smooth_length) ** 2
        smooth_decay = (1 + (wavenumber * self.smooth_length) ** 2) ** 3.5
        rough = 2 * np.pi * (self.rough_sigma * self.rough_length) ** 2
        rough_decay = (1 + (wavenumber * self.rough_length) ** 2) ** 1.5
        return smooth / smooth_decay + rough / rough_decay


class Hybrid(Surface):
    """A corrector and a collocated signal.

    The signal has a smooth part for the waves that the geoid lacks, and a rough, long one.
    """

    def __init__(self, differences: Differences, plane: Plane, corrector: str) -> None:
        self._plane = plane
        self._corrector = corrector
        self._vectors = differences.vectors
        design = corrector_design(corrector, plane, self._vectors)
        require_enough(plane, design, f'the corrector "{corrector}"')
        self._offsets = slice(design.shape[1], None)
        design = np.hstack([design, differences.in_datum])
        if len(design) < design.shape[1] + 2 or np.linalg.matrix_rank(design) < design.shape[1]:
            raise InputError(
                "The benchmarks are too few for an offset in each height datum. "
                "Add some, or join datums."
            )
        self.signal, factors = _variance_components(differences, design, plane.size)
        self._differences = differences
        self._benchmarks = np.arange(len(design))
        values = differences.observations.value
        signal = self._between(self._vectors)
        self._adjustment = differences.adjusted(signal, factors, values, design, self._benchmarks)

        # All variances are scaled to what the cross-validation shows.
        left_out = differences.left_out(self._adjustment)
        self._scale = calibration(left_out.ratio[~left_out.is_outlier]) ** 2
        self.factors = factors * self._scale
        self.left_out = replace(left_out, sigma=left_out.sigma * self._scale**0.5)
        self.details = {"corrector": corrector, **self._datum(), **self.signal._asdict()}
        for kind, factor, variance in zip(KINDS, self.factors, differences.variances, strict=True):
            self.details[f"{kind}_sigma"] = float(np.sqrt(factor * variance.mean()))

    def _datum(self) -> dict[str, float]:
        """The corrector's value in the middle of the benchmarks, and its rise over 100 km."""
        per_length = TILT_LENGTH / self._plane.size
        scales = {"bias": 1.0, "tilt_east": per_length, "tilt_north": per_length}
        sigmas = np.sqrt(self._scale * np.diag(self._adjustment.parameter_covariance))
        found = {}
        for number, (name, scale) in enumerate(list(scales.items())[: self._offsets.start]):
            found[name] = scale * float(self._adjustment.estimate[number])
            found[f"{name}_sigma"] = scale * float(sigmas[number])
        return found

    def _between(self, vectors: Floats) -> Floats:
        """The signal's covariances of the benchmarks (rows) with other places."""
        return self.signal.covariance(EARTH_RADIUS * cdist(self._vectors.T, vectors.T))

    @property
    def offsets(self) -> tuple[Floats, Floats]:
        """By how much each other datum's heights exceed those in the main one, with sigmas."""
        variances = self._scale * np.diag(self._adjustment.parameter_covariance)
        return -self._adjustment.estimate[self._offsets], np.sqrt(variances[self._offsets])

    def at(self, vectors: Floats) -> tuple[Floats, Floats]:
        offsets, _ = self.offsets
        in_main_datum = np.zeros((vectors.shape[1], offsets.size))
        return self._predicted(vectors, in_main_datum, HeightErrors())

    def at_points(self, vectors: Floats, in_datum: Floats) -> tuple[Floats, Floats]:
        return self._predicted(vectors, in_datum, self._differences.errors)

    def _predicted(
        self, vectors: Floats, in_datum: Floats, errors: HeightErrors
    ) -> tuple[Floats, Floats]:
        """Shared errors are predicted too.

        The caller adds their whole variance, so this one may be negative.
        """
        found = []
        factors = self.factors / self._scale
        for batch in np.array_split(np.arange(len(in_datum)), 1 + len(in_datum) // _AT_ONCE):
            places = vectors[:, batch]
            corrector = corrector_design(self._corrector, self._plane, places)
            design = np.hstack([corrector, in_datum[batch]])
            shared = errors.combined(factors, self._benchmarks, self._benchmarks.size + batch)
            found.append(self._adjustment.predict(self._between(places) + shared, design))
        value, explained = np.concatenate(found, axis=1)
        return value, self._scale * (self.signal.covariance(np.zeros(1)) - explained)

    def corrections(self, kind: str) -> tuple[Floats, Floats]:
        """Equation 18 of Fotiou and others.

        With Q the kind's errors and w the weights, its share is Q w.
        """
        number = KINDS.index(kind)
        differences = self._differences
        factor = self.factors[number] / self._scale
        stated = differences.variances[number]
        name = f"{kind}_height"
        if name in differences.errors.shared:
            matrix = differences.errors.block(name, self._benchmarks, self._benchmarks)
            np.fill_diagonal(matrix, stated)
            share, explained = self._adjustment.predict(factor * matrix)
        else:
            share = factor * stated * self._adjustment.weights()
            explained = (factor * stated) ** 2 * self._adjustment.precision_diagonal()
        # The misfit is that of h − H − N.
        sign = 1 if kind == "orthometric" else -1
        variance = self._scale * (factor * stated - explained).clip(0)
        return sign * share, np.sqrt(variance)


def _variance_components(
    differences: Differences, design: Floats, size: float
) -> tuple[Signal, Floats]:
    """The signal and the factors on the three kinds of variance, by restricted maximum likelihood.

    The kinds can be told apart only as far as their sigmas differ between benchmarks; beyond that,
    a prior keeps their proportions. `size` is that of the area, in metres.
    """
    values = differences.observations.value
    vectors = differences.vectors
    residual = values - design @ np.linalg.lstsq(design, values)[0]
    blocks = split(vectors, np.arange(values.size), math.ceil(values.size / _BLOCK))
    blocks = blocks[:: math.ceil(len(blocks) / _MOST_BLOCKS)]
    # One block of several is too small to tell the corrector's tilt, and gets only a bias for each
    # of its datums.
    biases = np.column_stack([1 - differences.in_datum.sum(axis=1), differences.in_datum])
    designs = [
        design[block] if len(blocks) == 1 else biases[block][:, biases[block].any(axis=0)]
        for block in blocks
    ]
    distances = [EARTH_RADIUS * cdist(vectors.T[block], vectors.T[block]) for block in blocks]

    # The prior shares the residuals' spread between a part shorter than the spacing and one that
    # spans several.
    freedom = values.size - design.shape[1]
    spread = max(float(np.sqrt(residual @ residual / freedom)), _LEAST_SPREAD)
    spacing = max(size / np.sqrt(values.size), _LEAST_SPACING)
    usual = Signal(
        smooth_sigma=spread / 1.5,
        smooth_length=spacing / 2,
        rough_sigma=spread / 2,
        rough_length=max(size / 4, 5 * spacing),
    )

    def model_of(factors: Factors) -> tuple[Signal, Floats]:
        signal = Signal(*(value * factors[name] for name, value in usual._asdict().items()))
        return signal, (factors["noise"] * np.array([factors[kind] for kind in KINDS])) ** 2

    def covariances(factors: Factors) -> list[Matrices]:
        signal, on_kinds = model_of(factors)
        matrices = []
        for block, distance in zip(blocks, distances, strict=True):
            shared = differences.errors.combined(on_kinds, block, block)
            white = white_sigma(on_kinds @ differences.variances[:, block], shared)
            matrices.append(Matrices.of(signal.covariance(distance) + shared + np.diag(white**2)))
        return matrices

    each = blocks_of([residual[block] for block in blocks], designs)
    part = Part(covariances, shapes=list(_PRIORS))
    return model_of(most_probable(each, [part], _PRIORS).factors)


class _Terms(NamedTuple):
    """The first `coefficients` products of two Legendre polynomials up to an `order`."""

    order: int
    coefficients: int

    @classmethod
    def full(cls, order: int) -> "_Terms":
        return cls(order, (order + 1) ** 2)


_PLANE = _Terms(order=1, coefficients=3)


class Polynomial(Surface):
    """Σ a_kl x^k y^l for k, l up to an order; order 1 is tried without xy too.

    `smoothing` weights by the sigmas.
    """

    def __init__(
        self, differences: Differences, plane: Plane, order: int | None, smoothing: bool
    ) -> None:
        if order is not None and not 0 <= order <= _HIGHEST_ORDER:
            raise InputError(f"The polynomial's order must be 0 to {_HIGHEST_ORDER}.")
        self._plane = plane
        values = differences.observations.value
        stated_variance = differences.variances.sum(axis=0)
        noise = np.sqrt(stated_variance) if smoothing else np.ones(values.size)
        self._terms = self._best_terms(differences, noise, order)
        design = self._design(differences.vectors, self._terms)

        # What the polynomial cannot follow is as much an error between the benchmarks as at them.
        no_signal = np.zeros((values.size, values.size))
        freedom = values.size - design.shape[1]
        variance_factor = Adjustment.of(no_signal, noise, values, design).misfit / freedom
        noise = noise * np.sqrt(max(variance_factor, 1e-12))
        self._unfitted = max(float(np.mean(noise**2) - stated_variance.mean()), 0.0)
        self._adjustment = Adjustment.of(no_signal, noise, values, design)
        self.left_out = differences.left_out(self._adjustment)
        self.details = self._terms._asdict()

    def _best_terms(self, differences: Differences, noise: Floats, order: int | None) -> _Terms:
        """Those of the given `order`, or else those that predict the benchmarks left out best."""
        vectors = differences.vectors
        values = differences.observations.value
        if order is None:
            least = _PLANE
            candidates = [_Terms.full(0), _PLANE, *map(_Terms.full, range(1, _HIGHEST_ORDER + 1))]
        else:
            least = _Terms.full(order)
            candidates = [least]
        require_enough(self._plane, self._design(vectors, least), "the polynomial")
        scores = {}
        for terms in candidates:
            design = self._design(vectors, terms)
            if terms.coefficients + 2 <= values.size and np.linalg.cond(design) < _WORST_CONDITION:
                scores[terms] = np.mean(_left_out_residuals(design, values, noise) ** 2)
        return min(scores, key=lambda terms: scores[terms])

    def _design(self, vectors: Floats, terms: _Terms) -> Floats:
        """In coordinates that run from −1 to 1 across the benchmarks."""
        low = self._plane.benchmarks.min(axis=1, keepdims=True)
        high = self._plane.benchmarks.max(axis=1, keepdims=True)
        x, y = (2 * self._plane.axes @ vectors - low - high) / (high - low).clip(1.0)
        if not x.size:
            return np.empty((0, terms.coefficients))
        return np.polynomial.legendre.legvander2d(x, y, [terms.order] * 2)[:, : terms.coefficients]

    def at(self, vectors: Floats) -> tuple[Floats, Floats]:
        design = self._design(vectors, self._terms)
        variance = ((design @ self._adjustment.parameter_covariance) * design).sum(axis=1)
        return np.dot(design, self._adjustment.estimate), variance + self._unfitted


def _left_out_residuals(design: Floats, values: Floats, noise: Floats) -> Floats:
    """Each value less the weighted fit to all others: its residual over 1 − its leverage."""
    basis, _ = np.linalg.qr(design / noise[:, None])
    whitened = values / noise
    leverage = (basis**2).sum(axis=1)
    return (whitened - basis @ (whitened @ basis)) / (1 - leverage).clip(1e-12) * noise


class _Gridded(NamedTuple):
    """A corrector's parameters, and the filtered grid of what it leaves."""

    trend: Floats
    grid: Floats


class Spectral(Surface):
    """MIMOST on two geoids, the gravimetric one and that of the benchmarks, which is gridded first.

    Both hold the same geoid, far larger than their errors. The best combination is then the first
    plus their difference times P_g/(P_g + P_b), for the error spectra of the two; these come from
    the hybrid fit.
    """

    def __init__(self, differences: Differences, plane: Plane, corrector: str) -> None:
        vectors = differences.vectors
        values = differences.observations.value
        require_enough(plane, corrector_design("plane", plane, vectors), "a grid")
        self._plane = plane
        self._corrector = corrector
        self._hybrid = Hybrid(differences, plane, corrector)
        self.factors = self._hybrid.factors
        self.details = self._hybrid.details

        # Three neighbours lie within the spacing, so each benchmark stands for about its square.
        places = plane.benchmarks.T
        to_third_neighbour, _ = cKDTree(places).query(places, [4])
        spacing = float(np.median(to_third_neighbour)) or plane.size
        step = max(spacing / _NODES_PER_SPACING, plane.size / _MOST_NODES)
        self._axes = [
            np.arange(one.min() - 2 * spacing, one.max() + 2 * spacing, step)
            for one in plane.benchmarks
        ]
        x, y = self._axes
        along_x = np.pi * np.arange(x.size) / (x.size * step)
        along_y = np.pi * np.arange(y.size) / (y.size * step)
        geoid_error = self._hybrid.signal.power(np.hypot(along_x[:, None], along_y))
        benchmark_error = (self.factors @ differences.variances).mean() * spacing**2
        self._filter = geoid_error / (geoid_error + benchmark_error)
        self._combined = self._gridded(vectors, values)

        residual = self._cross_validated(vectors, values)
        of_hybrid = self._hybrid.left_out
        sound = ~of_hybrid.is_outlier
        squares = np.sum(residual[sound] ** 2)
        hybrid_squares = np.sum(of_hybrid.residual[sound] ** 2 + 1e-18)
        self._scale = max(1.0, float(squares / hybrid_squares))
        self.left_out = LeftOut(residual, of_hybrid.sigma * self._scale**0.5, of_hybrid.weight)

    def _cross_validated(self, vectors: Floats, values: Floats) -> Floats:
        """Each benchmark's value less the surface through the others."""
        folds = values.size if values.size <= _MOST_LEFT_OUT_SINGLY else _FOLDS
        residual = np.empty(values.size)
        for fold in range(folds):
            aside = np.arange(values.size) % folds == fold
            without = self._gridded(vectors[:, ~aside], values[~aside])
            residual[aside] = values[aside] - self._evaluate(without, vectors[:, aside])
        return residual

    def _gridded(self, vectors: Floats, values: Floats) -> _Gridded:
        """Linear in the benchmarks' triangles, like the nearest one beyond them, then filtered."""
        design = corrector_design(self._corrector, self._plane, vectors)
        trend = np.linalg.lstsq(design, values)[0]
        rest = values - design @ trend
        places = (self._plane.axes @ vectors).T
        nodes = np.meshgrid(*self._axes, indexing="ij")
        grid = LinearNDInterpolator(Delaunay(places, qhull_options="QJ"), rest)(*nodes)
        grid = np.where(np.isnan(grid), NearestNDInterpolator(places, rest)(*nodes), grid)
        return _Gridded(trend.astype(float), idctn(dctn(grid) * self._filter))

    def _evaluate(self, gridded: _Gridded, vectors: Floats) -> Floats:
        place = [
            one.clip(axis[0], axis[-1])
            for one, axis in zip(self._plane.axes @ vectors, self._axes, strict=True)
        ]
        trend = np.dot(corrector_design(self._corrector, self._plane, vectors), gridded.trend)
        return trend + RegularGridInterpolator(self._axes, gridded.grid)(tuple(place))

    def at(self, vectors: Floats) -> tuple[Floats, Floats]:
        """The errors are the hybrid's, scaled by how much worse the cross-validation is."""
        _, variance = self._hybrid.at(vectors)
        return self._evaluate(self._combined, vectors), self._scale * variance
