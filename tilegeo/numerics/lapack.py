"""The LAPACK and BLAS routines that take the time, called in place and without the GIL.

SciPy's Python wrappers hold the GIL, which silences a Dask worker's heartbeat, and copy any array
that is a view. Matrices here are float64 or float32 in row-major order, and may be views with whole
rows apart. Fortran sees their transposes, so its "lower" is our upper and its "right" our left.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cython_blas, cython_lapack

_LARGEST_AT_ONCE = 8192
"""OpenBLAS's threaded factorisation has crashed at 20,000 rows. Its matrix products do not."""
_PANEL = 512
"""Rows at a time, which is enough for a matrix product to reach its full speed."""
_PRECISIONS = {"float64": ("d", ctypes.c_double), "float32": ("s", ctypes.c_float)}
"""The first letter of a routine's name, and the type of its real numbers."""
Array = NDArray[np.floating[Any]]


class NotPositiveDefinite(ArithmeticError):
    """A Cholesky factorisation broke down at `row`."""

    def __init__(self, row: int) -> None:
        super().__init__(row)
        self.row = row


@cache
def _routine(name: str) -> Callable[..., None]:
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    name_getter = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_getter = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = name_getter(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = pointer_getter(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    parameters = [ctypes.c_void_p] * (signature.count(b",") + 1)
    return ctypes.CFUNCTYPE(None, *parameters)(address)


def _call(name: str, *arguments: Any) -> None:
    """Each matrix becomes its address and leading dimension; numbers go by reference."""
    matrices = [argument for argument in arguments if isinstance(argument, np.ndarray)]
    dtype = matrices[0].dtype
    prefix, real = _PRECISIONS[dtype.name]
    if not all(matrix.dtype == dtype and _has_contiguous_rows(matrix) for matrix in matrices):
        raise TypeError("expected matrices of one type with contiguous rows")
    passed: list[Any] = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            leading = max(argument.strides[0] // dtype.itemsize, argument.shape[1], 1)
            passed += [argument.ctypes.data, ctypes.byref(ctypes.c_int(leading))]
        elif isinstance(argument, int):
            passed.append(ctypes.byref(ctypes.c_int(argument)))
        elif isinstance(argument, float):
            passed.append(ctypes.byref(real(argument)))
        else:
            passed.append(argument)
    _routine(prefix + name)(*passed)


def _has_contiguous_rows(matrix: Array) -> bool:
    return not matrix.size or matrix.shape[1] <= 1 or matrix.strides[1] == matrix.itemsize


def cholesky(matrix: Array) -> None:
    """Overwrite the upper triangle of a symmetric matrix with U, where UᵀU is the matrix.

    The rest is junk.
    """
    if matrix.shape[0] <= _LARGEST_AT_ONCE:
        _factor_block(matrix, 0)
        return
    for start in range(0, matrix.shape[0], _PANEL):
        panel = matrix[start : start + _PANEL, start:]
        size, width = panel.shape
        if start:
            above = matrix[:start, start:]
            _call("gemm", b"N", b"T", width, size, start, -1.0, above, above[:, :size], 1.0, panel)
        _factor_block(panel[:, :size], start)
        if width > size:
            solve_transposed(panel[:, :size], panel[:, size:])


def _factor_block(matrix: Array, first_row: int) -> None:
    info = ctypes.c_int()
    _call("potrf", b"L", matrix.shape[0], matrix, ctypes.byref(info))
    if info.value:
        raise NotPositiveDefinite(first_row + info.value - 1)


def pivoted_cholesky(matrix: Array, least: float) -> tuple[NDArray[np.intc], int]:
    """As `cholesky`, with the largest diagonal element first for as long as one exceeds `least`.

    Returns the order of the rows and columns, and the rank: the number of rows of U.
    """
    size = len(matrix)
    if not size or matrix.diagonal().max() <= least:  # LAPACK always takes the first
        return np.arange(size, dtype=np.intc), 0
    order = np.empty(size, np.intc)
    work = np.empty(2 * size, matrix.dtype)
    rank = ctypes.c_int()
    info = ctypes.byref(ctypes.c_int())
    outputs = (order.ctypes, ctypes.byref(rank))
    _call("pstrf", b"L", size, matrix, *outputs, float(least), work.ctypes, info)
    return order - 1, rank.value  # LAPACK counts from 1


def inverse_of_upper(upper: Array) -> Array:
    inverse = np.triu(upper)
    _call("trtri", b"L", b"N", upper.shape[0], inverse, ctypes.byref(ctypes.c_int()))
    return inverse


def invert(matrix: Array) -> None:
    """Overwrite a positive definite matrix with its whole inverse. The upper triangle is read."""
    cholesky(matrix)
    _call("potri", b"L", matrix.shape[0], matrix, ctypes.byref(ctypes.c_int()))
    for start in range(0, matrix.shape[0], _PANEL):
        panel = slice(start, start + _PANEL)
        matrix[panel, :start] = matrix[:start, panel].T
        matrix[panel, panel] = np.triu(matrix[panel, panel]) + np.triu(matrix[panel, panel], 1).T


def solve_transposed(upper: Array, right: Array) -> None:
    """Overwrite `right` with U⁻ᵀ right."""
    _call("trsm", b"R", b"L", b"T", b"N", *right.shape[::-1], 1.0, upper, right)


def solve(upper: Array, right: Array) -> None:
    """Overwrite `right` with U⁻¹ right."""
    _call("trsm", b"R", b"L", b"N", b"N", *right.shape[::-1], 1.0, upper, right)


def transposed_times(upper: Array, right: Array) -> None:
    """Overwrite `right` with Uᵀ right."""
    _call("trmm", b"R", b"L", b"T", b"N", *right.shape[::-1], 1.0, upper, right)


def add_square(matrix: Array, rows: Array) -> None:
    """Add rows rowsᵀ to the upper triangle of `matrix`."""
    _call("syrk", b"L", b"T", *rows.shape, 1.0, rows, 1.0, matrix)


def add_gram(matrix: Array, rows: Array, factor: float = 1.0) -> None:
    """Add `factor` times rowsᵀ rows to the upper triangle of `matrix`."""
    _call("syrk", b"L", b"N", *rows.shape[::-1], factor, rows, 1.0, matrix)
