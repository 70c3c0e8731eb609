"""Letting tilegeo's own processes use again the memory that they have freed.

Dask has glibc hand every freed array back to the system at once. A solve makes millions of such
arrays, and then spends a quarter of its time waiting for fresh pages.

These settings cannot be undone. So they are made only in the command line's process, in local
workers and in pods, and never in a program that calls tilegeo or on a cluster of the user's.
"""

import ctypes
import platform
from functools import cache

import psutil
from distributed.system import MEMORY_LIMIT

# The numbers of `mallopt`'s parameters, from glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_TOP_PAD = -2
_M_MMAP_THRESHOLD = -3

_LARGEST_REUSED = 32 << 20
"""In bytes. It is the most that glibc allows before its version 2.35."""
_MOST_KEPT = 128 << 20
"""The free bytes that a process keeps for its next arrays."""
_LARGEST_REUSED_ALONE = 256 << 20
_MOST_KEPT_ALONE = 1536 << 20
"""The same for a process that has the machine to itself.

The probes of a very large cell make arrays of that size.
"""
_MOST_HELD = 0.15
"""The share of a machine's memory that its processes may hold on to. Plans leave it free."""

MALLOC_VARIABLES = {
    "MALLOC_MMAP_THRESHOLD_": str(_LARGEST_REUSED),
    "MALLOC_TRIM_THRESHOLD_": str(_MOST_KEPT),
    "MALLOC_TOP_PAD_": str(_MOST_KEPT),
}
"""What `keep_freed_memory` sets, for the environment of a process that is yet to start."""


@cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def keep_freed_memory(*, alone: bool = False) -> None:
    """Tune this process for good. One that works `alone` also keeps larger arrays."""
    library = _glibc()
    if library is None:
        return
    library.mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED)
    library.mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT)
    # A thread's heaps heed only this, and are else given up whole.
    library.mallopt(_M_TOP_PAD, _MOST_KEPT)
    if alone and _MOST_KEPT_ALONE < _MOST_HELD * MEMORY_LIMIT:
        library.mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_ALONE)
        library.mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT_ALONE)


def return_freed_memory(sharers: int | None) -> None:
    """Hand back what a task has freed, so that Dask does not count it against the worker.

    Dask sets no limit to the `sharers` of a local machine, so each keeps a modest amount for its
    next cell. This changes no setting.
    """
    library = _glibc()
    if library is None:
        return
    if sharers is None or psutil.Process().memory_info().rss > _MOST_HELD * MEMORY_LIMIT / sharers:
        library.malloc_trim(0)
