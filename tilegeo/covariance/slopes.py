"""Covariances of horizontal derivatives: deflections of the vertical, and currents.

For K(t) with t = x·y, the derivative towards e at x is K′ (e·y). A second one, towards f at y,
gives K″ (e·y)(f·x) + K′ (e·f). K″ is huge at short distances, so the table holds (1 − t²) K″, which
is of the size of K′. The series come as terms that hold each derivative's root mean square,
√(n(n + 1)/2), and so bound their effect.
"""

import numpy as np

from tilegeo.numerics.arrays import Floats, kernel


def differentiated(weights: Floats) -> Floats:
    """The Legendre coefficients of a series' derivative in t, along the last axis."""
    out = np.zeros_like(weights)
    for parity in (0, 1):
        later = weights[..., parity + 1 :: 2]
        tail_sums = np.cumsum(later[..., ::-1], axis=-1)[..., ::-1]
        out[..., parity : parity + 2 * later.shape[-1] : 2] = tail_sums
    return out * (2 * np.arange(weights.shape[-1]) + 1)


def _mean_square(terms: Floats) -> Floats:
    degree = np.arange(terms.shape[-1])
    return np.maximum(degree * (degree + 1) / 2, 1)


def one_slope(terms: Floats) -> Floats:
    """K′, from the terms of a derivative and a scalar."""
    return differentiated(terms / np.sqrt(_mean_square(terms)))


def two_slopes(terms: Floats) -> Floats:
    """K′, from the terms of two derivatives."""
    return differentiated(terms / _mean_square(terms))


def curvature(terms: Floats) -> Floats:
    """(1 − t²) K″, from the terms of two derivatives."""
    return sine_squared_curvature(terms / _mean_square(terms))


def sine_squared_curvature(weights: Floats) -> Floats:
    """The coefficients of (1 − t²) times a series' second derivative.

    They follow from (1 − t²) P″_n = 2 P′_(n−1) − n(n − 1) P_n.
    """
    degree = np.arange(weights.shape[-1])
    lowered = np.zeros_like(weights)
    lowered[..., :-1] = weights[..., 1:]
    return 2 * differentiated(lowered) - degree * (degree - 1) * weights


@kernel
def turn_one(rows: Floats, columns: Floats, row_spin: int, column_spin: int, out: Floats) -> None:
    """From K′ to the covariance.

    Rows 5 to 7 of the packed points hold the direction of the side whose spin is 1.
    """
    for i in range(rows.shape[1]):
        x = rows[0, i]
        y = rows[1, i]
        z = rows[2, i]
        a = row_spin * rows[5, i]
        b = row_spin * rows[6, i]
        c = row_spin * rows[7, i]
        for j in range(columns.shape[1]):
            dx = columns[0, j] - x
            dy = columns[1, j] - y
            dz = columns[2, j] - z
            p = column_spin * columns[5, j]
            q = column_spin * columns[6, j]
            r = column_spin * columns[7, j]
            out[i, j] *= (a - p) * dx + (b - q) * dy + (c - r) * dz


@kernel
def turn_two(rows: Floats, columns: Floats, curved: Floats, out: Floats) -> None:
    """From K′ in `out` and (1 − t²) K″ in `curved` to the covariance."""
    for i in range(rows.shape[1]):
        x = rows[0, i]
        y = rows[1, i]
        z = rows[2, i]
        a = rows[5, i]
        b = rows[6, i]
        c = rows[7, i]
        for j in range(columns.shape[1]):
            dx = columns[0, j] - x
            dy = columns[1, j] - y
            dz = columns[2, j] - z
            p = columns[5, j]
            q = columns[6, j]
            r = columns[7, j]
            chord2 = dx * dx + dy * dy + dz * dz
            row_along = a * dx + b * dy + c * dz
            column_along = p * dx + q * dy + r * dz
            sine2 = abs(chord2 * (1 - chord2 / 4))
            along = row_along * column_along / (sine2 + 1e-24)
            out[i, j] = out[i, j] * (a * p + b * q + c * r) - curved[i, j] * along
