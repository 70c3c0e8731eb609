"""Legendre polynomials and series as functions of the squared chord on the unit sphere."""

import numpy as np

from tilegeo.arrays import Floats, kernel

_DEGREES_AT_ONCE = 128
_CHORDS_AT_ONCE = 512


@kernel
def _advance(chord2: Floats, first_degree: int, value: Floats, step: Floats, out: Floats) -> None:
    """Fill the rows of `out` with P_n from `first_degree` on; `value` = P_n and `step` = P_n − P_(n−1) carry the state.

    The usual recursion in cos ψ loses eight digits at short distances and high degrees; differences do not.
    """
    for row in range(out.shape[0]):
        n = first_degree + row
        keep, pull = n / (n + 1), (n + 0.5) / (n + 1)
        for i in range(chord2.size):
            out[row, i] = value[i]
            step[i] = keep * step[i] - pull * chord2[i] * value[i]
            value[i] += step[i]


def legendre_polynomials(max_degree: int, chord2: Floats) -> Floats:
    """P_n for n = 0 … max_degree (rows) at each squared chord (columns)."""
    out = np.empty((max_degree + 1, chord2.size))
    _advance(chord2, 0, np.ones(chord2.size), np.zeros(chord2.size), out)
    return out


def legendre_series(weights: Floats, chord2: Floats) -> Floats:
    """Σ_n weights[k, n] P_n for each series k (rows) and squared chord (columns)."""
    total = np.zeros((weights.shape[0], chord2.size))
    for start in range(0, chord2.size, _CHORDS_AT_ONCE):
        columns = slice(start, start + _CHORDS_AT_ONCE)
        part = np.ascontiguousarray(chord2[columns])
        value, step, block = np.ones(part.size), np.zeros(part.size), np.empty((_DEGREES_AT_ONCE, part.size))
        for degree in range(0, weights.shape[1], _DEGREES_AT_ONCE):
            these = weights[:, degree : degree + _DEGREES_AT_ONCE]
            _advance(part, degree, value, step, block)
            total[:, columns] += these @ block[: these.shape[1]]
    return total
