"""Random fields with a given covariance, at any points.

A field is a sum of some thousand waves with Gaussian weights. The waves and their weights depend
only on the seed and on the field's name. So two cells draw the same field where they overlap, but
for the difference in their spectra.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from tilegeo.covariance.spectrum import MAX_DEGREE, Spectrum
from tilegeo.field.points import Points, unit_vectors
from tilegeo.field.quantities import Quantity, spin_factor
from tilegeo.numerics.arrays import Floats, Integers
from tilegeo.numerics.threads import in_parallel

WAVES = 1500
"""The waves of a field, which are some 160 to an octave.

The errors of a result span a few octaves, whose variance is then met to a few percent.
"""
_LOW_DEGREE = 30
"""Waves are spaced evenly in degree up to about here, and evenly in its logarithm beyond."""
_EXPONENTIAL_WAVES = 400
"""The waves of a field with an exponential correlation."""
_POINTS_AT_ONCE = 256
_NEGLIGIBLE = 1e-10
"""A wave with less than this share of a quantity's variance is left out."""
_EVEN_STEPS = (0.7548776662466927, 0.5698402909980532)
"""Multiples of these fill a square more evenly than random numbers do.

They are powers of the plastic number.
"""

Axes = tuple[Floats, Floats]
"""Further axes (rows), such as time: each point's place on them, and each wave's frequency."""


@dataclass(frozen=True)
class Draws:
    """So many `members` of each field.

    Its methods return one row for each point and one column for each member.
    """

    members: int
    seed: int = 0

    def random(self, name: str) -> np.random.Generator:
        return np.random.default_rng([self.seed, *hashlib.sha256(name.encode()).digest()[:16]])

    def constant(self, name: str) -> Floats:
        """One standard normal number for each member."""
        return self.random(name).standard_normal(self.members)

    def white(self, *identity: Floats) -> Floats:
        """Standard normal numbers that are the same wherever these arrays hold the same values."""
        state = np.full((identity[0].size, 1), self.seed, np.uint64)
        for values in identity:
            state = _mixed(state ^ np.nan_to_num(values).astype(float).view(np.uint64)[:, None])
        bits = _mixed(state + np.arange(self.members, dtype=np.uint64)) >> np.uint64(11)
        return ndtri((bits + 0.5) / 2**53)

    def exponential(self, name: str, vectors: Floats, chord: float, power: int = 1) -> Floats:
        """A field of variance 1, with the correlation exp(−(distance/`chord`)^`power`).

        Its wavenumbers follow Cauchy's law for the power 1, and the normal law for 2.
        """
        random = self.random(name)
        shares = (np.arange(_EXPONENTIAL_WAVES) + 0.5) / _EXPONENTIAL_WAVES
        scales = chord * (ndtri((1 + shares) / 2) if power == 1 else np.sqrt(0.5))
        wavenumbers = random.standard_normal((3, _EXPONENTIAL_WAVES)) / scales
        weights = self._weights(random, _EXPONENTIAL_WAVES) / np.sqrt(_EXPONENTIAL_WAVES)

        def waves(index: Integers) -> np.ndarray:
            return _turned(vectors[:, index].T @ wavenumbers)

        return self._sum(np.arange(vectors.shape[1]), waves, weights)

    def spectral(
        self,
        name: str,
        field: str,
        spectrum: Spectrum,
        points: Points,
        axes: Axes | None = None,
    ) -> Floats:
        """What a potential with this `spectrum` adds to each point whose quantity holds `field`.

        A wave of degree n runs along the meridians of its own pole: exp(i (n + ½) θ). Over all
        poles, its covariance is P_n.
        """
        raised = np.geomspace(_LOW_DEGREE + 1.5, _LOW_DEGREE + MAX_DEGREE + 0.5, WAVES + 1)
        edges = raised - _LOW_DEGREE
        degree = (edges[1:] + edges[:-1]) / 2
        # Summed from the small end, for its digits.
        beyond = np.append(np.cumsum(spectrum.variances[::-1])[::-1], 0.0)
        power = -np.diff(np.interp(edges, np.arange(beyond.size) - 0.5, beyond)).clip(max=0)
        random = self.random(name)
        east, north = (random.random((2, 1)) + np.outer(_EVEN_STEPS, np.arange(WAVES))) % 1
        poles = unit_vectors(360 * east, np.degrees(np.arcsin(2 * north - 1)))
        weights = self._weights(random, WAVES)
        found = np.zeros((len(points), self.members))
        for group in points.groups:
            if field not in group.quantity.fields:
                continue
            lowest = points.elevation[group.index].min()
            attenuation = np.exp(-2 * (degree + 1) * lowest)
            variance = power * group.quantity.degree_factor(degree) ** 2 * attenuation
            used = np.flatnonzero(variance > _NEGLIGIBLE * variance.sum())

            def waves(
                index: Integers, quantity: Quantity = group.quantity, used: Integers = used
            ) -> np.ndarray:
                further: Floats | float = 0.0
                if axes is not None:
                    places, frequencies = map(np.atleast_2d, axes)
                    further = places[:, index].T @ frequencies[:, used]
                return _harmonic(quantity, points, index, degree[used], poles[:, used], further)

            amplitudes = weights[used] * np.sqrt(power[used, None, None])
            found[group.index] = self._sum(group.index, waves, amplitudes)
        return found * points.factor[:, None]

    def _weights(self, random: np.random.Generator, count: int) -> Floats:
        """The weights of each wave's cosine and sine, in the shape (waves, 2, members).

        More members leave the first alone.
        """
        return np.moveaxis(random.standard_normal((self.members, count, 2)), 0, -1)

    def _sum(
        self, index: Integers, waves: Callable[[Integers], np.ndarray], weights: Floats
    ) -> Floats:
        flat = weights.reshape(-1, self.members).astype(np.float32)
        parts = np.array_split(index, 1 + index.size // _POINTS_AT_ONCE)
        sums = in_parallel(lambda part: waves(part).view(np.float32) @ flat, parts)
        return np.vstack(sums, dtype=float)


def _harmonic(
    quantity: Quantity,
    points: Points,
    index: Integers,
    degree: Floats,
    poles: Floats,
    further: Floats | float,
) -> np.ndarray:
    """The quantity of each wave (columns) at the points `index`, without the points' factors."""
    vectors = points.vectors[:, index].T
    directions = points.directions[:, index].T
    cosine = (vectors @ poles).clip(-1, 1)
    waves = _turned((degree + 0.5) * np.arccos(cosine) + further)
    elevation = points.elevation[index]
    if np.ptp(elevation) == 0:
        elevation = elevation[:1]
    factor: np.ndarray | float = 0.0
    for part in quantity.components:
        own = part.degree_factor(degree) / spin_factor(part.spin, degree).clip(1e-9)
        if part.spin:
            per_sine = np.sqrt(degree * (degree + 1) / (1 - cosine**2 + 1e-12))
            along = -(directions @ poles) * per_sine
            if part.spin == 1:
                own = own * (1j * along)
            else:
                across = np.cross(vectors, directions) @ poles
                own = own * (along * across * per_sine)
        factor = factor + own
    waves *= factor * np.exp(-np.outer(elevation, degree + 1))
    return waves


def _turned(angle: Floats) -> np.ndarray:
    """exp(i angle), in single precision.

    That is enough once whole turns are taken off, and ten times faster.
    """
    reduced = (angle - 2 * np.pi * np.rint(angle / (2 * np.pi))).astype(np.float32)
    waves = np.empty(angle.shape, np.complex64)
    waves.real = np.cos(reduced)
    waves.imag = np.sin(reduced)
    return waves


def _mixed(state: np.ndarray) -> np.ndarray:
    """The step of the generator SplitMix64, after which each bit depends on all."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state ^ (state >> np.uint64(31))
