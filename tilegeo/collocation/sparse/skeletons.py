"""Seen from afar, a box of points acts like a few of them: its skeleton."""

from collections.abc import Callable

import numpy as np

from tilegeo.numerics import lapack
from tilegeo.numerics.arrays import Floats, Integers

_FIRST_SAMPLE = 320
"""The columns that are drawn at first."""
_SAMPLES_PER_RANK = 3
"""The sample is doubled until it has so many columns for each row of the skeleton."""
_RESOLVED = 1e-13
"""The share of the largest squared row that stands well clear of rounding."""


def find_skeleton(
    rows_against: Callable[[Integers], Floats],
    importance: Floats,
    tolerance: float,
    seed: int,
    care: float = 1.0,
) -> tuple[Integers, Floats]:
    """Rows s of a wide matrix A, in ascending order, and weights P such that A ≈ P A[s].

    `rows_against(columns)` computes columns of A. Only a sample is computed, drawn by `importance`
    and weighted so that each row's error has a norm of about `tolerance` over all columns of
    positive importance. `care` is a factor on the sample's size.
    """
    candidates = np.flatnonzero(importance > 0)
    share = importance[candidates] / importance[candidates].sum()
    size = round(care * _FIRST_SAMPLE)
    offset = np.random.default_rng(seed).random()
    while True:
        if size < candidates.size:
            chance = (share * size).clip(max=1.0)
        else:
            chance = np.ones(candidates.size)
        # Systematic sampling: no stretch of the columns is missed by bad luck.
        drawn = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + offset), prepend=0))
        sample = rows_against(candidates[drawn]) / np.sqrt(chance[drawn])
        pivots, coordinates = _pivoted_rows(sample, tolerance)
        if _SAMPLES_PER_RANK * pivots.size <= drawn.size or size >= candidates.size:
            break
        size *= 2
    lapack.solve(np.ascontiguousarray(coordinates[:, pivots]), coordinates)
    order = np.argsort(pivots)
    return pivots[order], coordinates[order].T


def _pivoted_rows(matrix: Floats, tolerance: float) -> tuple[Integers, Floats]:
    """The pivots and all rows' coordinates, by Gram-Schmidt on the longest row left.

    It ends when no row exceeds `tolerance`. That is the pivoted Cholesky factorisation of the rows'
    products, which runs at the speed of matrix products. But these keep only half of the digits. So
    where more are needed, the rows are reduced and the rest is factored again.
    """
    count = len(matrix)
    pivots = np.empty(0, int)
    coordinates = np.empty((0, count))
    while True:
        products = np.zeros((count, count))
        lapack.add_square(products, matrix)
        resolved = _RESOLVED * products.diagonal().max()
        order, rank = lapack.pivoted_cholesky(products, max(tolerance**2, resolved))
        found = np.empty((rank, count))
        found[:, order] = np.triu(products[:rank])
        pivots = np.append(pivots, order[:rank])
        coordinates = np.vstack([coordinates, found])
        if resolved <= tolerance**2:
            return pivots, coordinates
        directions = matrix[order[:rank]]
        lapack.solve_transposed(products[:rank, :rank], directions)
        matrix -= found.T @ directions
        matrix[pivots] = 0.0
