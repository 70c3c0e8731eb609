"""Array types and the compiler decorator that every layer shares."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Selection = slice | Integers


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a serial kernel that releases the GIL.

    Numba's own thread pool is unsafe under Dask's threads.
    """
    return _compiled(function, {"contract"})


def reducing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel whose sums may be reordered, without which they cannot use vector instructions."""
    return _compiled(function, {"contract", "reassoc"})


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A piece of a kernel's loop. A call would keep that loop from using vector instructions."""
    return _compiled(function, {"contract"}, forceinline=True)


def _compiled(
    function: Callable[..., Any], liberties: set[str], **options: Any
) -> Callable[..., Any]:
    options |= {"nogil": True, "error_model": "numpy", "fastmath": liberties}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache folder, as in a read-only image
        return numba.njit(**options)(function)


def indices_by_label(labels: NDArray[Any]) -> list[Integers]:
    """The positions of each distinct label, in ascending order of label and of position."""
    if labels.size == 0:
        return []
    order = np.argsort(labels, kind="stable")
    ordered = labels[order]
    return np.split(order, np.flatnonzero(ordered[1:] != ordered[:-1]) + 1)


def distinct(positions: Integers) -> Integers:
    """In ascending order. `np.unique` hashes them, which takes far longer."""
    return np.flatnonzero(np.bincount(positions))


def taken(packed: Floats, columns: Selection) -> Floats:
    """Some columns of an array, with contiguous rows as the kernels need them."""
    if isinstance(columns, slice):
        return np.ascontiguousarray(packed[:, columns])
    return packed.take(columns, axis=1)


@inlined
def row_of(block: Floats, number: int) -> Floats:
    """A view that the compiler knows to be contiguous, also in a block of a wider matrix.

    Vector stores need that.
    """
    assert block.shape[1] <= 1 or block.strides[1] == block.itemsize  # else this would be a copy
    return np.ascontiguousarray(block[number])


@kernel
def add_rows(total: Floats, index: Integers, rows: Floats) -> None:
    """total[index] += rows, several times faster and without the GIL."""
    for i in range(index.size):
        for j in range(rows.shape[1]):
            total[index[i], j] += rows[i, j]


@kernel
def add_block(total: Floats, rows: Integers, columns: Integers, block: Floats) -> None:
    """total[np.ix_(rows, columns)] += block, likewise."""
    for i in range(rows.size):
        for j in range(columns.size):
            total[rows[i], columns[j]] += block[i, j]


@kernel
def submatrix(matrix: Floats, index: Integers) -> Floats:
    """matrix[np.ix_(index, index)], likewise."""
    block = np.empty((index.size, index.size))
    for i in range(index.size):
        for j in range(index.size):
            block[i, j] = matrix[index[i], index[j]]
    return block


@kernel
def distance_from_box(position: Floats, bounds: Floats) -> Floats:
    """The distance of each point from a box, and 0 within it.

    The first three rows of `position` are coordinates. `bounds` holds the lowest and the highest
    corner.
    """
    square = np.zeros(position.shape[1])
    for axis in range(3):
        low = bounds[0, axis]
        high = bounds[1, axis]
        coordinate = position[axis]
        for i in range(square.size):
            square[i] += max(low - coordinate[i], coordinate[i] - high, 0.0) ** 2
    return np.sqrt(square)
