"""Letting a task use again the memory that it has freed.

Dask has glibc hand every freed array back to the system at once. A solve makes millions of such
arrays, and then spends a quarter of its time waiting for fresh pages.
"""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import psutil
from distributed.system import MEMORY_LIMIT

_M_TRIM_THRESHOLD = -1
_M_TOP_PAD = -2
_M_MMAP_THRESHOLD = -3
_LARGEST_REUSED = 32 << 20
_MOST_KEPT = 128 << 20
"""In bytes. The first is the most that glibc allows before its version 2.35."""
_LARGEST_ALONE = 256 << 20
_MOST_KEPT_ALONE = 1536 << 20
"""The same for a process that has the machine to itself.

The probes of a very large cell make arrays of that size.
"""
_MOST_HELD = 0.15
"""The share of a machine's memory that its local workers may hold on to between their tasks.

Plans leave it free.
"""


@cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


@contextmanager
def reusing_memory(sharers: int | None = None, *, alone: bool = False) -> Iterator[None]:
    """What is free at the end goes back to the system, so that Dask does not count it against the
    worker.

    Dask sets no limit to the `sharers` of a local machine. Each keeps a modest amount for its next
    cell. A process that works `alone` also keeps larger arrays for use within the task.
    """
    if (library := _glibc()) is None:
        yield
        return
    library.mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED)
    library.mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT)
    # A thread's heaps heed only this, and are else given up whole.
    library.mallopt(_M_TOP_PAD, _MOST_KEPT)
    if alone and _MOST_HELD * MEMORY_LIMIT > _MOST_KEPT_ALONE:
        library.mallopt(_M_MMAP_THRESHOLD, _LARGEST_ALONE)
        library.mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT_ALONE)
    try:
        yield
    finally:
        library.mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED)
        library.mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT)
        if (
            sharers is None
            or psutil.Process().memory_info().rss > _MOST_HELD * MEMORY_LIMIT / sharers
        ):
            library.malloc_trim(0)
