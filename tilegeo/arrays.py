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
    """Compile a serial kernel that releases the GIL; numba's own thread pool is unsafe under Dask's threads."""
    return _compiled(function, {"contract"})


def reducing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel whose sums may be reordered, without which they cannot use vector instructions."""
    return _compiled(function, {"contract", "reassoc"})


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A piece of a kernel's loop. A call would keep that loop from using vector instructions."""
    return _compiled(function, {"contract"}, forceinline=True)


def _compiled(function: Callable[..., Any], liberties: set[str], **options: Any) -> Callable[..., Any]:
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


def taken(packed: Floats, columns: Selection) -> Floats:
    """Some columns of an array, with contiguous rows as the kernels need them."""
    return np.ascontiguousarray(packed[:, columns]) if isinstance(columns, slice) else packed.take(columns, axis=1)


@kernel
def add_rows(total: Floats, index: Integers, rows: Floats) -> None:
    """total[index] += rows, several times faster and without the GIL."""
    for i in range(index.size):
        for j in range(rows.shape[1]):
            total[index[i], j] += rows[i, j]
