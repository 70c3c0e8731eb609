"""Algebra on thousands of small symmetric matrices.

For each, a call of LAPACK would take longer than the arithmetic.

The last axis of every array runs over the matrices, so that they go through each step side by side,
in vector instructions. A matrix is held as its lower triangle, row after row: its `pair`s.
"""

import numpy as np

from tilegeo.numerics.arrays import Floats, inlined, kernel


@inlined
def pair(i: int, j: int) -> int:
    """The position of entry (i, j), for j ≤ i."""
    return i * (i + 1) // 2 + j


@inlined
def _take_off(total: Floats, first: Floats, second: Floats) -> None:
    for number in range(total.size):
        total[number] -= first[number] * second[number]


@inlined
def _divide(total: Floats, by: Floats) -> None:
    for number in range(total.size):
        total[number] /= by[number]


@kernel
def contrasts_of(matrices: Floats, size: int) -> Floats:
    """The combination of all values that is the last one less its best prediction from the others.

    With L Lᵀ a matrix, it is the last row of L⁻¹, scaled to end in 1. L takes the matrix's place.
    """
    for i in range(size):
        diagonal = matrices[pair(i, i)]
        least = 1e-12 * diagonal
        for j in range(i + 1):
            for k in range(j):
                _take_off(matrices[pair(i, j)], matrices[pair(i, k)], matrices[pair(j, k)])
            if j < i:
                _divide(matrices[pair(i, j)], matrices[pair(j, j)])
        for number in range(diagonal.size):
            diagonal[number] = np.sqrt(max(diagonal[number], least[number]))
    contrasts = np.zeros((size, matrices.shape[1]))
    contrasts[-1] = 1.0
    for i in range(size - 2, -1, -1):
        for j in range(i + 1, size):
            _take_off(contrasts[i], matrices[pair(j, i)], contrasts[j])
        _divide(contrasts[i], matrices[pair(i, i)])
    return contrasts


@kernel
def whitened(factors: Floats, vectors: Floats, scale: Floats) -> Floats:
    """L⁻¹ times each of several `vectors`, times the `scale`.

    Their last elements and L's last row are left out.
    """
    found = np.empty((len(vectors), vectors.shape[1] - 1, scale.size))
    for number in range(len(vectors)):
        own = found[number]
        for i in range(len(own)):
            for n in range(scale.size):
                own[i, n] = vectors[number, i, n] * scale[n]
            for j in range(i):
                _take_off(own[i], factors[pair(i, j)], own[j])
            _divide(own[i], factors[pair(i, i)])
    return found


@kernel
def products(parts: Floats, vectors: Floats) -> Floats:
    """Each of several `parts` of the matrices, along a first axis, times the vectors."""
    size, count = vectors.shape
    found = np.zeros((len(parts), size, count))
    negated = -vectors
    for part in range(len(parts)):
        for i in range(size):
            for j in range(size):
                _take_off(found[part, i], parts[part, pair(max(i, j), min(i, j))], negated[j])
    return found
