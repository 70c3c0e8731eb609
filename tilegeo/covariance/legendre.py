"""Legendre polynomials and series as functions of the squared chord on the unit sphere."""

from functools import partial

import numpy as np

from tilegeo.numerics.arrays import Floats, Integers, kernel
from tilegeo.numerics.threads import in_parallel

_CHORDS_AT_ONCE = 256
_DEGREES_AT_ONCE = 8


@kernel
def legendre_sums(starts: Integers, max_degree: int, chord2: Floats) -> Floats:
    """Σ P_n over the degrees from each of `starts` to before the next.

    It has a row for each start, and a column for each squared chord. The usual recursion in cos ψ
    loses eight digits at short distances and high degrees; one in differences does not.
    """
    out = np.zeros((starts.size, chord2.size))
    value = np.ones(chord2.size)
    step = np.zeros(chord2.size)
    for n in range(max_degree + 1):
        if n >= starts[0]:
            out[np.searchsorted(starts, n, side="right") - 1] += value
        keep = n / (n + 1)
        pull = (n + 0.5) / (n + 1)
        for i in range(chord2.size):
            step[i] = keep * step[i] - pull * chord2[i] * value[i]
            value[i] += step[i]
    return out


def legendre_series(weights: Floats, chord2: Floats) -> Floats:
    """Σ_n weights[k, n] P_n for each series k (rows) and squared chord (columns)."""
    padded = np.pad(weights, ((0, 0), (0, -weights.shape[1] % _DEGREES_AT_ONCE)))
    parts = [
        chord2[start : start + _CHORDS_AT_ONCE].copy()
        for start in range(0, chord2.size, _CHORDS_AT_ONCE)
    ]
    sum_series = _one_series if len(weights) == 1 else _series
    return np.hstack(in_parallel(partial(sum_series, padded), parts))


@kernel
def _one_series(weights: Floats, chord2: Floats) -> Floats:
    """Sum a single series, for which no P_n need be stored.

    With e_n = n (P_n − P_{n−1}), the recursion is e_{n+1} = e_n − (n + ½) chord² P_n.
    """
    total = np.zeros(chord2.size)
    value = np.ones(chord2.size)
    step = np.zeros(chord2.size)
    for n in range(0, weights.shape[1], _DEGREES_AT_ONCE):
        own = weights[0, n:]
        # A tuple stays in registers.
        weight = own[0], own[1], own[2], own[3], own[4], own[5], own[6], own[7]
        for i in range(chord2.size):
            found = total[i]
            p = value[i]
            e = step[i]
            for k in range(_DEGREES_AT_ONCE):
                found += weight[k] * p
                e -= (n + k + 0.5) * chord2[i] * p
                p += e * (1 / (n + k + 1))
            total[i] = found
            value[i] = p
            step[i] = e
    return total.reshape(1, -1)


@kernel
def _series(weights: Floats, chord2: Floats) -> Floats:
    """The recursion of `legendre_sums`, four degrees at a time so that it runs in registers."""
    size = chord2.size
    total = np.zeros((weights.shape[0], size))
    value = np.ones(size)
    step = np.zeros(size)
    p0 = np.empty(size)
    p1 = np.empty(size)
    p2 = np.empty(size)
    p3 = np.empty(size)
    for n in range(0, weights.shape[1], 4):
        k0 = n / (n + 1)
        k1 = (n + 1) / (n + 2)
        k2 = (n + 2) / (n + 3)
        k3 = (n + 3) / (n + 4)
        l0 = (1 + k0) / 2
        l1 = (1 + k1) / 2
        l2 = (1 + k2) / 2
        l3 = (1 + k3) / 2
        for i in range(size):
            x = chord2[i]
            a = value[i]
            d = k0 * step[i] - l0 * x * a
            b = a + d
            d = k1 * d - l1 * x * b
            c = b + d
            d = k2 * d - l2 * x * c
            e = c + d
            d = k3 * d - l3 * x * e
            p0[i] = a
            p1[i] = b
            p2[i] = c
            p3[i] = e
            step[i] = d
            value[i] = e + d
        for series in range(weights.shape[0]):
            w0 = weights[series, n]
            w1 = weights[series, n + 1]
            w2 = weights[series, n + 2]
            w3 = weights[series, n + 3]
            row = total[series]
            for i in range(size):
                row[i] = row[i] + w0 * p0[i] + w1 * p1[i] + w2 * p2[i] + w3 * p3[i]
    return total
