"""The compiled loops that sum pairs and triples of observations into bins of distance.

Each pair or triple gives one term, whose expectation is a combination of the true covariance C at a
few distances, plus noise. A bin's row of sums holds the terms, and beside them that combination:
the bin's window on the lags. Distances are chords of the unit sphere.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tilegeo.numerics.arrays import Floats, Integers, kernel
from tilegeo.numerics.elementary import inverse_sinh

_LAG_SCALE = 5e-4
"""The lags are evenly spaced up to about this chord, which is 3 km, and geometrically beyond."""
_LAG_STEP = 0.03
"""The share by which one of the longer lags exceeds the one before."""
LAG_CHORD2 = np.minimum(_LAG_SCALE * np.sinh(_LAG_STEP * np.arange(301)), 2.0) ** 2
"""Squared chords of the lags: 100 m apart at first, then 3% apart, up to the antipode."""
_LAGS_PER_BIN = 7
"""A bin is about a fifth of its distance wide."""
_BINS = LAG_CHORD2.size // _LAGS_PER_BIN + 1
_MOST_UNEVEN = 0.25
"""A triple whose middle point lies within this share of the way from an end is all but a pair."""
_STRIDE_GROWTH = 5
"""Triples' strides grow by one part in so many, which is about one stride to a bin."""

# The columns of the sums. All but the first are weighted sums. The window starts at the last, with
# one column per lag.
COUNT, WEIGHT, VALUE, NOISE, CHORD, ELEVATION, FACTOR, WINDOW = range(8)

POINT = np.dtype(
    [
        # The direction from the Earth's centre.
        ("x", float),
        ("y", float),
        ("z", float),
        # As in `Points`.
        ("elevation", float),
        ("factor", float),
        ("value", float),
        ("weight", float),
        # Of the white and the correlated error together.
        ("noise_variance", float),
        # As in `Observations`.
        ("track", np.int64),
        ("correlated_sigma", float),
        ("correlation_chord", float),
        ("error_row", np.int64),
        # Its row in `Errors.by_lag`, or −1.
        ("spectrum_row", np.int64),
    ]
)
PointRecords = NDArray[np.void]
"""One `POINT` for each observation."""
_Point = np.record


class Errors(NamedTuple):
    """The covariances of errors that the points' own records do not describe."""

    matrix: Floats
    """`Observations.error_matrix`."""
    by_lag: Floats
    """One row for each noise spectrum, with its covariance at each of `LAG_CHORD2`."""


def new_sums() -> Floats:
    """Empty bins, one row each."""
    return np.zeros((_BINS, WINDOW + LAG_CHORD2.size))


@kernel
def _chord2(p: _Point, q: _Point) -> float:
    return (p.x - q.x) ** 2 + (p.y - q.y) ** 2 + (p.z - q.z) ** 2


@kernel
def _lag_below(chord2: float) -> int:
    """The position of the last of `LAG_CHORD2` that does not exceed a squared chord."""
    lag = int(inverse_sinh(math.sqrt(chord2) * (1 / _LAG_SCALE)) * (1 / _LAG_STEP))
    return min(lag, LAG_CHORD2.size - 2)


@kernel
def _noise_covariance(p: _Point, q: _Point, chord2: float, errors: Errors) -> float:
    """The covariance of two points' errors.

    It comes from an error matrix or a noise spectrum, or is σ_p σ_q exp(−distance/length) along a
    track.
    """
    if p.error_row >= 0 and q.error_row >= 0:
        return errors.matrix[p.error_row, q.error_row]
    if p.track != q.track:
        return 0.0
    if p.spectrum_row >= 0:
        lag = _lag_below(chord2)
        values = errors.by_lag[p.spectrum_row]
        upper = (chord2 - LAG_CHORD2[lag]) / (LAG_CHORD2[lag + 1] - LAG_CHORD2[lag])
        return values[lag] + upper * (values[lag + 1] - values[lag])
    if p.correlation_chord == 0:
        return 0.0
    correlation = math.exp(-math.sqrt(chord2) / p.correlation_chord)
    return p.correlated_sigma * q.correlated_sigma * correlation


@kernel
def _add_to_window(sums: Floats, row: int, lag: int, chord2: float, weight: float) -> None:
    """Book `weight` × C(chord), where C is interpolated between `lag` and the next one."""
    upper = (chord2 - LAG_CHORD2[lag]) / (LAG_CHORD2[lag + 1] - LAG_CHORD2[lag])
    sums[row, WINDOW + lag] += weight * (1.0 - upper)
    sums[row, WINDOW + lag + 1] += weight * upper


@kernel
def _add_term(
    sums: Floats,
    row: int,
    weight: float,
    value: float,
    noise: float,
    chord2: float,
    p: _Point,
    q: _Point,
) -> None:
    """Book a term's `value` and the `noise` in its expectation.

    Its height and factor are those of the pair p, q.
    """
    sums[row, COUNT] += 1.0
    sums[row, WEIGHT] += weight
    sums[row, VALUE] += weight * value
    sums[row, NOISE] += weight * noise
    sums[row, CHORD] += weight * math.sqrt(chord2)
    sums[row, ELEVATION] += weight * (p.elevation + q.elevation)
    sums[row, FACTOR] += weight * (p.factor * q.factor)


@kernel
def add_products(
    first: PointRecords,
    second: PointRecords,
    left: Integers,
    right: Integers,
    reach: float,
    sums: Floats,
) -> None:
    """Bin y_p y_q for the pairs p = first[left], q = second[right].

    Pairs beyond the squared chord `reach` are left out. The expectation is C(pq), if the two errors
    are independent.
    """
    for pair in range(left.size):
        p = first[left[pair]]
        q = second[right[pair]]
        chord2 = _chord2(p, q)
        if chord2 > reach:
            continue
        lag = _lag_below(chord2)
        row = lag // _LAGS_PER_BIN
        weight = p.weight * q.weight
        _add_term(sums, row, weight, p.value * q.value, 0.0, chord2, p, q)
        _add_to_window(sums, row, lag, chord2, weight)


@kernel
def add_differences(
    points: PointRecords,
    left: Integers,
    right: Integers,
    reach: float,
    errors: Errors,
    sums: Floats,
) -> None:
    """Bin the variogram ½(y_p − y_q)² for the pairs p = points[left], q = points[right].

    The expectation is C(0) − C(pq) + ½(σ_p² + σ_q²) − D(pq), where D is the covariance of the
    errors.
    """
    for pair in range(left.size):
        p = points[left[pair]]
        q = points[right[pair]]
        chord2 = _chord2(p, q)
        if chord2 > reach:
            continue
        lag = _lag_below(chord2)
        row = lag // _LAGS_PER_BIN
        weight = p.weight * q.weight
        value = (p.value - q.value) ** 2 / 2
        noise = (p.noise_variance + q.noise_variance) / 2 - _noise_covariance(p, q, chord2, errors)
        _add_term(sums, row, weight, value, noise, chord2, p, q)
        sums[row, WINDOW] += weight  # C(0)
        _add_to_window(sums, row, lag, chord2, -weight)


@kernel
def add_second_differences(
    track: PointRecords, along: Floats, reach: float, errors: Errors, sums: Floats
) -> None:
    """Bin 2(y_q − a y_p − b y_r)² for triples p, q, r of a track.

    The track is sorted by its coordinate `along`. a and b interpolate linearly from p and r to q,
    so a bias and a tilt cancel even across gaps. The expectation is

        2(1 + a² + b²) C(0) − 4a C(pq) − 4b C(qr) + 4ab C(pr)

    plus the same combination of the errors' covariances. For points τ apart, a = b = ½, and this is
    the second-order variogram 3C(0) − 4C(τ) + C(2τ) + 3σ². A triple is binned at half its length.
    """
    stride = 1
    while 2 * stride < along.size:
        for middle in range(stride, along.size - stride):
            first = middle - stride
            last = middle + stride
            if not along[first] < along[last]:
                continue
            a = (along[last] - along[middle]) / (along[last] - along[first])
            b = 1.0 - a
            p = track[first]
            q = track[middle]
            r = track[last]
            pq = _chord2(p, q)
            qr = _chord2(q, r)
            pr = _chord2(p, r)
            half_length2 = pr / 4
            if half_length2 > reach or not _MOST_UNEVEN < a < 1 - _MOST_UNEVEN:
                continue
            row = _lag_below(half_length2) // _LAGS_PER_BIN
            weight = p.weight * q.weight * r.weight

            value = 2 * (q.value - a * p.value - b * r.value) ** 2
            noise = 2 * (q.noise_variance + a * a * p.noise_variance + b * b * r.noise_variance)
            noise_pq = _noise_covariance(p, q, pq, errors)
            noise_qr = _noise_covariance(q, r, qr, errors)
            noise_pr = _noise_covariance(p, r, pr, errors)
            noise -= 4 * (a * noise_pq + b * noise_qr)
            noise += 4 * a * b * noise_pr
            _add_term(sums, row, weight, value, noise, half_length2, q, q)

            sums[row, WINDOW] += 2 * weight * (1 + a * a + b * b)  # C(0)
            _add_to_window(sums, row, _lag_below(pq), pq, -4 * weight * a)
            _add_to_window(sums, row, _lag_below(qr), qr, -4 * weight * b)
            _add_to_window(sums, row, _lag_below(pr), pr, 4 * weight * a * b)
        stride += 1 + stride // _STRIDE_GROWTH
