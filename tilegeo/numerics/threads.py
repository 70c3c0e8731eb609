"""Sharing one computation among the cores that its caller allows."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from threading import Lock, local
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (SciPy brings its own BLAS, which must be loaded before it can be limited)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
_this_thread = local()
_lock = Lock()
_limits: list[Any] = []


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def allowed_threads() -> int:
    """What has been granted to this thread; else as many as BLAS may use, so that OMP_NUM_THREADS
    governs.
    """
    threads = getattr(_this_thread, "granted", None)
    if callable(threads):
        return threads()
    return threads or min((library.num_threads for library in _blas().lib_controllers), default=1)


@contextmanager
def granted(threads: int | Callable[[], int]) -> Iterator[None]:
    """For `in_parallel`, whose results do not depend on their number.

    So that may change, if it is a function.
    """
    earlier = getattr(_this_thread, "granted", None)
    _this_thread.granted = threads
    try:
        yield
    finally:
        _this_thread.granted = earlier


@contextmanager
def reproducible() -> Iterator[None]:
    """With a serial BLAS, whose rounding would else let a fit's many decisions depend on the size
    of the cluster.
    """
    with (
        granted(getattr(_this_thread, "granted", None) or allowed_threads()),
        _blas().limit(limits=1),
    ):
        yield


@contextmanager
def limited(threads: int) -> Iterator[None]:
    with _blas().limit(limits=threads), granted(threads):
        yield


@contextmanager
def side_by_side(threads: int) -> Iterator[None]:
    """For one of several tasks in a process.

    BLAS has one limit for all, so it stays serial until the last ends.
    """
    with _lock:
        _limits.append(_blas().limit(limits=1))
    try:
        with granted(threads):
            yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()


def in_parallel(
    function: Callable[[Item], Result], items: Iterable[Item], together: int = 1
) -> list[Result]:
    """Map over items on the allowed threads, each with a serial BLAS. The function must release the
    GIL to gain.

    A thread takes so many items `together`, which pays where each takes less than a millisecond.
    """
    return list(as_they_come(function, items, together))


def as_they_come(
    function: Callable[[Item], Result], items: Iterable[Item], together: int = 1
) -> Iterator[Result]:
    """`in_parallel`, for a caller who adds the results up.

    Their order is fixed, and so is the sum's rounding.
    """
    items = list(items)
    batches = [items[start : start + together] for start in range(0, len(items), together)]
    threads = min(allowed_threads(), len(batches))
    if threads <= 1:
        yield from map(function, items)
        return
    helper = (_this_thread, "granted", 1)
    with limited(1), ThreadPoolExecutor(threads, initializer=setattr, initargs=helper) as pool:
        for results in pool.map(lambda batch: [function(item) for item in batch], batches):
            yield from results
