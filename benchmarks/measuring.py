"""What the speed benchmarks share: clocks, peak memory, and the machine's LAPACK rate."""

import threading
import time
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import numpy as np
import psutil

from tilegeo.numerics import lapack


@contextmanager
def measured(itself=True, children=True):
    """Yields an object that gets `seconds`, and `memory`: peak resident bytes.

    These are of this process `itself` and of its `children`. `largest` is the peak of any one.
    """
    result = SimpleNamespace(memory=0, largest=0)
    done, process = threading.Event(), psutil.Process()

    def watch():
        while not done.wait(0.25):
            with suppress(psutil.Error):
                family = itself * [process] + children * process.children(recursive=True)
                resident = [one.memory_info().rss for one in family]
                result.memory = max(result.memory, sum(resident))
                result.largest = max([result.largest, *resident])

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    start = time.perf_counter()
    try:
        yield result
    finally:
        result.seconds = time.perf_counter() - start
        done.set()
        watcher.join()


def lapack_seconds(n, m):
    """A Cholesky factorisation of n by n and a triangular solve for m columns, on the allowed
    threads.
    """
    matrix, right = np.full((n, n), 0.5), np.ones((n, m))
    matrix[np.diag_indices(n)] = 2
    start = time.perf_counter()
    lapack.cholesky(matrix)
    lapack.solve_transposed(matrix, right)
    return time.perf_counter() - start


def dense_operations(n, m):
    return n**3 / 3 + n**2 * m


def lapack_rate():
    return dense_operations(6000, 4000) / lapack_seconds(6000, 4000)
