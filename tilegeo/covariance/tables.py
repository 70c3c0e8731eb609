"""A Legendre series tabulated over distance and height, to a stated absolute error.

The table is a mosaic of cubic patches. Both axes are cut geometrically, into 2**bits intervals per
octave, so that the leading bits of a floating-point number are the index of its interval: a look-up
needs no root and no logarithm.
"""

import hashlib
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from scipy.special import ive

from tilegeo.covariance.legendre import legendre_series
from tilegeo.covariance.vectors import LANES, evaluate_patches
from tilegeo.errors import SolverError
from tilegeo.numerics.arrays import Floats, inlined, kernel, row_of

_NODES = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2
"""The Chebyshev nodes of a cubic, as fractions of its interval."""
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
"""From a cubic's values at those nodes to its coefficients."""
_MANTISSA_BITS = 52
_BITS_OF_ONE = 1023 << 52
"""The bit pattern of 1.0 in double precision."""
_MOST_PATCHES = 4_000_000
"""A table of so many patches takes half a gigabyte."""
_MOST_INTERVALS = 200_000
"""The refinement of one axis gives up beyond so many intervals."""
_STRIDE = 256
"""The columns that are looked up at a time."""
_WIDE_CHORD = 1.2
"""A table that reaches beyond this chord is wide: see `Table.is_wide`."""
_REACH_STEP = 1.25
"""A shared table's reach is rounded up to a power of this."""
_ANTIPODE = 4 + 1e-8
"""The squared chord to the antipode, with a margin that keeps a wide table's axis finite."""
_TOO_FINE = (
    "the covariances cannot be tabulated as finely as the noise demands. "
    "Raise the smallest sigma, or remove a reference model so that the signal is smaller."
)


class Axis(NamedTuple):
    """Intervals of z = x + offset, from z = `start` on."""

    offset: float
    start: float
    shift: int
    """The number of low bits of z that give the position inside its interval."""
    size: int

    @classmethod
    def spanning(cls, low: float, high: float, scale: float, bits: int) -> "Axis":
        """Intervals over low ≤ x ≤ high.

        They are even up to about `scale` beyond `low`, and widen from there.
        """
        start = 2.0 ** round(float(np.log2(scale)))
        shift = _MANTISSA_BITS - bits
        first, last = np.array([start, start + high - low]).view(np.int64) >> shift
        return cls(start - low, start, shift, int(last - first + 1))

    def at(self, fractions: Floats) -> Floats:
        """x at the given fractions (columns) of each interval (rows)."""
        steps = np.arange(self.size + 1, dtype=np.int64) << self.shift
        edges = (np.array(self.start).view(np.int64) + steps).view(np.float64)
        return edges[:-1, None] - self.offset + np.diff(edges)[:, None] * fractions


@dataclass(frozen=True, eq=False)
class Table:
    """Σ_n terms[n] exp(−(n+1)(u − lowest)) P_n(ψ), by squared chord and the pair's elevation u."""

    distance: Axis
    elevation: Axis
    coefficients: Floats
    """[distance interval, elevation interval, power of elevation, power of distance]"""
    is_wide: bool
    """Whether it runs over 4c²/(4 − c²) in place of the squared chord c².

    Waves focus again at the antipode, and the intervals of that variable narrow there too.
    """

    @classmethod
    def build(
        cls,
        terms: Floats,
        chord: float,
        lowest: float,
        highest: float,
        tolerance: float,
        derived: Callable[[Floats], Floats] = np.asarray,
        times_chord: bool = False,
    ) -> "Table":
        """Tabulate for chords up to `chord` and elevations from `lowest` to `highest`.

        `derived` turns the terms into those of the series to be held. With `times_chord`, that will
        be multiplied by the chord at most, so it may err more near distance 0.
        """
        tail = np.cumsum(np.abs(terms[::-1]))[::-1]
        terms = terms[: max(1, np.count_nonzero(tail > tolerance / 100))]
        top_degree = 2 + np.count_nonzero(tail > tail[0] / 100)
        rate = np.arange(1.0, terms.size + 1)

        is_wide = chord > _WIDE_CHORD

        def chord2(position: Floats) -> Floats:
            return position * _ANTIPODE / (4 + position) if is_wide else position

        def over_distance(position: Floats) -> Floats:
            return legendre_series(derived(terms)[None], chord2(position))[0]

        def over_elevation(elevation: Floats) -> Floats:
            return attenuated_sums(terms, elevation - lowest)

        # All terms are largest at the lowest elevation and in phase at distance 0, so these two
        # cuts are the hardest.
        farthest = 4 * chord**2 / (_ANTIPODE - chord**2) if is_wide else chord**2
        distance, values = _refine(
            over_distance, 0.0, farthest, 4 / top_degree**2, tolerance / 3, times_chord
        )
        if (highest - lowest) * (np.abs(terms) @ rate) <= tolerance / 3:
            level = Axis.spanning(lowest, lowest, 1.0, 0)
            return cls(distance, level, (values @ _TO_POWERS.T).reshape(-1, 1, 1, 4), is_wide)
        elevation, _ = _refine(over_elevation, lowest, highest, 4 / top_degree, tolerance / 3)
        if distance.size * elevation.size > _MOST_PATCHES:
            raise SolverError(_TOO_FINE)
        mixing, attenuation = _attenuation_basis(elevation.at(_NODES).ravel() - lowest, rate)
        mixing, weights = _fewest_series(mixing, attenuation * terms, tolerance / 10)
        series = legendre_series(derived(weights), chord2(distance.at(_NODES).ravel()))
        by_distance = series.reshape(-1, distance.size, 4) @ _TO_POWERS.T
        by_elevation = _TO_POWERS @ mixing.reshape(elevation.size, 4, -1)
        coefficients = np.einsum("kip,jqk->ijqp", by_distance, by_elevation, optimize=True)
        return cls(distance, elevation, np.ascontiguousarray(coefficients), is_wide)

    def fill(self, rows: Floats, columns: Floats, out: Floats) -> None:
        """Write the covariances of two sets of points.

        Each set is packed as rows of x, y, z, elevation and factor.
        """
        _fill(self.distance, self.elevation, self.coefficients, self.is_wide, rows, columns, out)


_in_use = WeakValueDictionary[Hashable, Table]()
_recent = deque[Table](maxlen=500)
"""Keeps small tables in use for the next cells, which may have the same spectrum."""
_SMALL_TABLE = 64_000
"""In bytes. Those of data at one height are smaller."""


def shared_table(
    terms: Floats,
    chord: float,
    lowest: float,
    highest: float,
    tolerance: float,
    derived: Callable[[Floats], Floats],
    times_chord: bool,
) -> Table:
    """`Table.build`, unless another matrix holds that table already.

    A cell's data and targets need much the same. The reach and the tolerance are rounded so that
    they can agree. No result then depends on what was built before.
    """
    reach = min(2.0, _REACH_STEP ** np.ceil(np.log(chord + 1e-9) / np.log(_REACH_STEP)))
    rounded_tolerance = 2.0 ** np.floor(np.log2(tolerance))
    arguments = (float(reach), lowest, highest, rounded_tolerance, derived, times_chord)
    key = (hashlib.sha256(terms.tobytes()).digest(), arguments)
    table = _in_use.get(key)
    if table is None:
        table = Table.build(terms, *arguments)
        _in_use[key] = table
        if table.coefficients.nbytes <= _SMALL_TABLE:
            _recent.append(table)
    return table


def _refine(
    function: Callable[[Floats], Floats],
    low: float,
    high: float,
    scale: float,
    tolerance: float,
    times_root: bool = False,
) -> tuple[Axis, Floats]:
    """The coarsest axis on which cubics follow the function, and the function at their nodes."""
    bits = 3
    while True:
        axis = Axis.spanning(low, high, scale, bits)
        if axis.size > _MOST_INTERVALS:
            raise SolverError(_TOO_FINE)
        # Interpolation at Chebyshev nodes errs most at the ends of an interval.
        values = function(axis.at(np.append(_NODES, 0.0)).ravel()).reshape(-1, 5)
        at_nodes = values[:, :4]
        at_start = values[:, 4]
        errors = np.abs(at_nodes @ _TO_POWERS[0] - at_start)
        if times_root:
            errors = errors * np.sqrt(axis.at(np.ones(1))[:, 0].clip(max=1.0))
        error = errors.max()
        if error <= tolerance:
            return axis, at_nodes
        bits += int(np.clip(np.ceil(np.log2(error / tolerance) / 4), 1, 3))


def _attenuation_basis(rise: Floats, rate: Floats) -> tuple[Floats, Floats]:
    """Two thin factors of exp(−rise ⊗ rate), so that a few Legendre series serve all elevations."""
    count = 1
    half = rise.max() / 2
    while ive(count, rate[-1] * half) > 1e-14:
        count += 1
    nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    vander = np.polynomial.chebyshev.chebvander
    mixing = vander(rise / half - 1, count - 1) @ np.linalg.inv(vander(nodes, count - 1))
    return mixing, np.exp(-np.outer((nodes + 1) * half, rate))


def _fewest_series(mixing: Floats, weights: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Thinner factors of mixing @ weights, whose rows' absolute errors sum to under `tolerance`."""
    orthonormal, triangle = np.linalg.qr(mixing)
    weights = triangle @ weights
    directions, _, _ = np.linalg.svd(np.transpose(np.linalg.qr(weights.T, mode="r")))
    mixing = orthonormal @ directions
    weights = directions.T @ weights
    size = np.abs(mixing).max(axis=0) * np.abs(weights).sum(axis=1)
    keep = max(1, np.count_nonzero(np.cumsum(size[::-1]) > tolerance))
    return mixing[:, :keep], weights[:keep]


def attenuated_sums(terms: Floats, rise: Floats) -> Floats:
    """Σ_n terms[n] exp(−(n+1) rise) for each non-negative rise in elevation."""
    if not rise.any():
        return np.full(rise.size, terms.sum())
    mixing, attenuation = _attenuation_basis(rise, np.arange(1.0, terms.size + 1))
    return mixing @ (attenuation @ terms)


@inlined
def _located(axis: Axis, z: float) -> tuple[np.int64, np.float64]:
    """The interval that holds z, and its fraction of that."""
    last = (np.int64(axis.size) << axis.shift) - 1
    position = np.float64(z).view(np.int64) - np.float64(axis.start).view(np.int64)
    position = min(max(position, np.int64(0)), last)  # rounding may step just outside
    # The low bits become the mantissa of a number from 1 to 2.
    mantissa = (position << (_MANTISSA_BITS - axis.shift)) & ((1 << _MANTISSA_BITS) - 1)
    return position >> axis.shift, np.int64(mantissa | _BITS_OF_ONE).view(np.float64) - 1.0


@kernel
def _fill(
    distance: Axis,
    elevation: Axis,
    coefficients: Floats,
    is_wide: bool,
    rows: Floats,
    columns: Floats,
    out: Floats,
) -> None:
    flat = coefficients.ravel()
    # The last lanes may run beyond the columns, and must still find a patch.
    t = np.zeros(_STRIDE)
    v = np.zeros(_STRIDE)
    patch = np.zeros(_STRIDE, np.int64)
    for start in range(0, columns.shape[1], _STRIDE):
        count = min(_STRIDE, columns.shape[1] - start)
        x = columns[0, start:]
        y = columns[1, start:]
        z = columns[2, start:]
        u = columns[3, start:]
        factor = columns[4, start:]
        for i in range(rows.shape[1]):
            xi = rows[0, i]
            yi = rows[1, i]
            zi = rows[2, i]
            ui = rows[3, i] + elevation.offset
            fi = rows[4, i]
            target = row_of(out, i)[start:]
            for j in range(count):
                chord2 = (x[j] - xi) ** 2 + (y[j] - yi) ** 2 + (z[j] - zi) ** 2
                along = 4 * chord2 / (_ANTIPODE - chord2) if is_wide else chord2
                patch[j], t[j] = _located(distance, along + distance.offset)
            if coefficients.shape[2] == 1:
                for j in range(0, count, LANES):
                    evaluate_patches(flat, 1, patch, t, v, j)  # type: ignore[call-arg]
            else:
                for j in range(count):
                    level, v[j] = _located(elevation, u[j] + ui)
                    patch[j] = patch[j] * elevation.size + level
                for j in range(0, count, LANES):
                    evaluate_patches(flat, 4, patch, t, v, j)  # type: ignore[call-arg]
            for j in range(count):
                target[j] = fi * factor[j] * t[j]
