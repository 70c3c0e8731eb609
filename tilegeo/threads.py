"""Sharing one computation among the cores that its caller allows."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from threading import local
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (SciPy brings its own BLAS, which must be loaded before it can be limited)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
_this_thread = local()


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def allowed_threads() -> int:
    """As many as BLAS may use, so that OMP_NUM_THREADS and threadpoolctl govern everything."""
    if getattr(_this_thread, "is_helper", False):
        return 1
    return min((library.num_threads for library in _blas().lib_controllers), default=1)


@contextmanager
def limited(threads: int) -> Iterator[None]:
    with _blas().limit(limits=threads):
        yield


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map over items on the allowed threads, each with a serial BLAS. The function must release the GIL to gain."""
    return list(as_they_come(function, items))


def as_they_come(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`in_parallel`, for a caller who adds the results up. Their order is fixed, and so is the sum's rounding."""
    items = list(items)
    threads = min(allowed_threads(), len(items))
    if threads <= 1:
        yield from map(function, items)
        return
    helper = (_this_thread, "is_helper", True)
    with limited(1), ThreadPoolExecutor(threads, initializer=setattr, initargs=helper) as pool:
        yield from pool.map(function, items)
