"""h − H − N as a corrector and a collocated signal, with variance components."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from tilegeo.collocation.boxes import split
from tilegeo.collocation.screening import calibration
from tilegeo.errors import InputError
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.observations import TILT_LENGTH
from tilegeo.heights.correctors import Plane, corrector_design, require_enough
from tilegeo.heights.matrices import HeightErrors, white_sigma
from tilegeo.heights.surfaces import KINDS, Differences, Surface
from tilegeo.model.likelihood import Factors, Matrices, Part, Prior, blocks_of, most_probable
from tilegeo.numerics.arrays import Floats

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
