"""Sharing one computation among the cores that its caller allows."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from threading import Lock, get_ident, local
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded before it can be limited)
from threadpoolctl import OpenBLASController, ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
_this_thread = local()


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """BLAS has one limit for the whole process, while several threads may each ask for their own.

    A thread's latest request stands for that thread, and the least of these holds. When the last
    request ends, in whatever order, BLAS gets back the limit that it had before the first.
    """

    def __init__(self) -> None:
        self._lock = Lock()
        self._requests: dict[object, tuple[int, int]] = {}
        """The asking thread and its limit, in the order of asking."""
        self._original: Any = None

    @contextmanager
    def at_most(self, threads: int) -> Iterator[None]:
        request = object()
        try:
            with self._lock:
                if not self._requests:
                    self._original = _blas().limit(limits=None)  # this only takes note
                self._requests[request] = (get_ident(), threads)
                self._apply()
            yield
        finally:
            with self._lock:
                self._requests.pop(request, None)
                self._apply()

    def _apply(self) -> None:
        latest_by_thread = dict(self._requests.values())
        if latest_by_thread:
            _blas().limit(limits=min(latest_by_thread.values()))
        else:
            self._original.restore_original_limits()
        # Else threadpoolctl would ignore what any other thread sets, the host's too.
        OpenBLASController.clear_controlling_thread()


_blas_limit = _BlasLimit()


def allowed_threads() -> int:
    """The threads granted to this one; else as many as BLAS may use, as by OMP_NUM_THREADS."""
    threads = getattr(_this_thread, "granted", None)
    if callable(threads):
        return threads()
    limits = (library.num_threads for library in _blas().lib_controllers)
    # Apple's Accelerate cannot be asked.
    return threads or min(limits, default=0) or _without_blas()


def _without_blas() -> int:
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return int(asked) if asked.isdigit() and int(asked) else os.cpu_count() or 1


@contextmanager
def granted(threads: int | Callable[[], int]) -> Iterator[None]:
    """Let `in_parallel` use so many threads.

    Its results do not depend on their number, so a function may give another from call to call.
    """
    earlier = getattr(_this_thread, "granted", None)
    _this_thread.granted = threads
    try:
        yield
    finally:
        _this_thread.granted = earlier


@contextmanager
def reproducible() -> Iterator[None]:
    """Keep BLAS serial, and leave `in_parallel` its threads.

    A threaded BLAS's rounding would let a fit's many decisions depend on the size of the cluster.
    """
    threads = getattr(_this_thread, "granted", None) or allowed_threads()
    with granted(threads), _blas_limit.at_most(1):
        yield


@contextmanager
def limited(threads: int) -> Iterator[None]:
    """Give both BLAS and `in_parallel` so many threads."""
    with _blas_limit.at_most(threads), granted(threads):
        yield


def in_parallel(
    function: Callable[[Item], Result], items: Iterable[Item], together: int = 1
) -> list[Result]:
    """Map over items on the allowed threads, each with a serial BLAS.

    The function must release the GIL to gain. A thread takes so many items `together`, which pays
    where each takes less than a millisecond.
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
    with limited(1), ThreadPoolExecutor(threads, initializer=_grant_one_thread) as pool:
        for results in pool.map(lambda batch: [function(item) for item in batch], batches):
            yield from results


def _grant_one_thread() -> None:
    _this_thread.granted = 1
