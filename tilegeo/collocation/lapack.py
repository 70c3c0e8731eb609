"""The LAPACK and BLAS routines that take minutes, called in place and without the GIL.

SciPy's Python wrappers hold the GIL, which silences a Dask worker's heartbeat, and copy any array that is a view.
Matrices here are float64 in row-major order, and may be views with whole rows apart.
"""

import ctypes
from collections.abc import Callable
from types import ModuleType
from typing import Any

from scipy.linalg import cython_blas, cython_lapack

from tilegeo.arrays import Floats


class NotPositiveDefinite(ArithmeticError):
    """A Cholesky factorisation broke down at `row`."""

    def __init__(self, row: int) -> None:
        super().__init__(row)
        self.row = row


def _routine(module: ModuleType, name: str) -> Callable[..., None]:
    capsule = module.__pyx_capi__[name]
    api = ctypes.pythonapi
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * (signature.count(b",") + 1))(address(capsule, signature))


_potrf, _trsm = _routine(cython_lapack, "dpotrf"), _routine(cython_blas, "dtrsm")


def _integer(value: int) -> Any:
    return ctypes.byref(ctypes.c_int(value))


def _matrix(array: Floats) -> tuple[int, Any]:
    """Address and leading dimension. Fortran sees the transpose."""
    if array.dtype != float or (array.shape[1] > 1 and array.strides[1] != 8):
        raise TypeError("expected float64 with contiguous rows")
    return array.ctypes.data, _integer(max(array.strides[0] // 8, array.shape[1], 1))


def cholesky(matrix: Floats) -> None:
    """Overwrite the upper triangle of a symmetric matrix with U, where UᵀU is the matrix. The rest is not touched."""
    info = ctypes.c_int()
    _potrf(b"L", _integer(matrix.shape[0]), *_matrix(matrix), ctypes.byref(info))
    if info.value:
        raise NotPositiveDefinite(info.value - 1)


def solve_transposed(upper: Floats, right: Floats) -> None:
    """Overwrite `right` with U⁻ᵀ right."""
    one = ctypes.byref(ctypes.c_double(1.0))
    rows, columns = right.shape
    _trsm(b"R", b"L", b"T", b"N", _integer(columns), _integer(rows), one, *_matrix(upper), *_matrix(right))
