"""Algebra on thousands of small matrices. For one so small, a call of LAPACK takes longer than the arithmetic."""

import numpy as np

from tilegeo.arrays import Floats, kernel, reducing_kernel


@reducing_kernel
def contrast_of(matrix: Floats, lower: Floats, contrast: Floats) -> None:
    """The combination of all values that is the last one less its best prediction from the others.

    With L Lᵀ the `matrix`, it is the last row of L⁻¹, scaled to end in 1. L is written into `lower`.
    """
    size = len(matrix)
    for i in range(size):
        for j in range(i + 1):
            left = matrix[i, j]
            for k in range(j):
                left -= lower[i, k] * lower[j, k]
            lower[i, j] = left / lower[j, j] if j < i else np.sqrt(max(left, 1e-12 * matrix[i, i]))
    contrast[-1] = 1.0
    for i in range(size - 2, -1, -1):
        left = 0.0
        for j in range(i + 1, size):
            left -= lower[j, i] * contrast[j]
        contrast[i] = left / lower[i, i]


@kernel
def solved(factors: Floats, right: Floats) -> Floats:
    """(L Lᵀ)⁻¹ times the leading rows of `right`, for each factor L."""
    count, size, _ = factors.shape
    found, row = right[:, :size].copy(), np.empty(right.shape[2])
    for number in range(count):
        lower, own = factors[number], found[number]
        for step in range(2 * size):  # down with L, and then up with Lᵀ
            i = step if step < size else 2 * size - 1 - step
            for k in range(row.size):
                row[k] = own[i, k]
            for j in range(i) if step < size else range(i + 1, size):
                entry = lower[max(i, j), min(i, j)]
                for k in range(row.size):
                    row[k] -= entry * own[j, k]
            for k in range(row.size):
                own[i, k] = row[k] / lower[i, i]
    return found


@reducing_kernel
def row_sums(weights: Floats, parts: Floats) -> Floats:
    """Σ_j weights[c, i, j] parts[k, c, i, j], in the shape (c, i, k)."""
    count, size, _ = weights.shape
    found = np.empty((count, size, len(parts)))
    for k in range(len(parts)):
        for c in range(count):
            for i in range(size):
                total = np.float32(0.0)
                for j in range(size):
                    total += weights[c, i, j] * parts[k, c, i, j]
                found[c, i, k] = total
    return found
