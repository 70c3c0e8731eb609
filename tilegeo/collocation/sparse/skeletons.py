"""Seen from afar, a box of points acts like a few of them: its skeleton."""

from collections.abc import Callable

import numpy as np

from tilegeo.arrays import Floats, Integers, reducing_kernel
from tilegeo.collocation import lapack

_FIRST_SAMPLE = 256
_SAMPLES_PER_RANK = 3


def find_skeleton(
    rows_against: Callable[[Integers], Floats], importance: Floats, tolerance: float, seed: int, care: float = 1.0
) -> tuple[Integers, Floats]:
    """Rows s of a wide matrix A, in ascending order, and weights P such that A ≈ P A[s].

    `rows_against(columns)` computes columns of A. Only a sample is computed, drawn by `importance` and weighted so that
    each row's error has a norm of about `tolerance` over all columns of positive importance. `care` is a factor on
    the sample's size.
    """
    candidates = np.flatnonzero(importance > 0)
    share, size = importance[candidates] / importance[candidates].sum(), round(care * _FIRST_SAMPLE)
    offset = np.random.default_rng(seed).random()
    while True:
        chance = (share * size).clip(max=1.0) if size < candidates.size else np.ones(candidates.size)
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


@reducing_kernel
def _pivoted_rows(matrix: Floats, tolerance: float) -> tuple[Integers, Floats]:
    """Gram-Schmidt on the longest row left, until none exceeds `tolerance`: the pivots, and all rows' coordinates."""
    count, width = matrix.shape
    most = min(count, width)
    pivots, coordinates, square = np.empty(most, np.int64), np.zeros((most, count)), np.empty(count)
    for i in range(count):
        square[i] = (matrix[i] ** 2).sum()
    rank = 0
    while rank < most and square.max() > tolerance**2:
        pivot = pivots[rank] = np.argmax(square)
        length = np.sqrt(square[pivot])
        unit = matrix[pivot] / length
        coordinates[rank, pivot], square[pivot] = length, -1.0
        for i in range(count):
            if square[i] < 0:
                continue
            row, along, left = matrix[i], 0.0, 0.0
            for j in range(width):
                along += row[j] * unit[j]
            for j in range(width):
                row[j] -= along * unit[j]
                left += row[j] * row[j]
            coordinates[rank, i], square[i] = along, left
        rank += 1
    return pivots[:rank], coordinates[:rank]
