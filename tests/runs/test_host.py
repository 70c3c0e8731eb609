"""A run leaves the program that calls it as it was. Each test starts such a program."""

import os
import platform
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from dask.system import CPU_COUNT

from tests import small
from tests.processes import written
from tilegeo.numerics.threads import allowed_threads

ROOT = Path(__file__).parents[2]
THREAD_COUNTS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
needs_glibc = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is tuned")

KEEPS_FREED_MEMORY = """
def keeps_freed_memory():
    import ctypes, psutil
    glibc = ctypes.CDLL(None)
    glibc.malloc.restype = ctypes.c_void_p
    glibc.free.argtypes = [ctypes.c_void_p]
    size = 30 << 20
    glibc.malloc_trim(0)
    before = psutil.Process().memory_info().rss
    block = glibc.malloc(size)
    ctypes.memset(block, 1, size)
    glibc.free(block)
    return psutil.Process().memory_info().rss - before > size / 2
"""
"""Glibc has no call that tells its settings, so this watches what it does with a large block."""
NEVER_KEEP = {"MALLOC_MMAP_THRESHOLD_": "65536", "MALLOC_TRIM_THRESHOLD_": "65536"}
"""The host's own choice. Without one, glibc adapts its thresholds to the blocks that it sees."""


def run_program(program, *arguments, **variables):
    """In an environment without the variables that Dask sets, so that a leak shows."""
    environment = {
        name: value
        for name, value in os.environ.items()
        if name not in (*THREAD_COUNTS, "PYTHONHASHSEED") and not name.startswith("MALLOC_")
    }
    command = [sys.executable, "-c", program, *map(str, arguments)]
    done = subprocess.run(
        command, cwd=ROOT, env=environment | variables, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr


def workflow_in(folder):
    return written(small.workflow(folder, bounds=(10, 11, 40, 41)), folder)


def test_local_workers_leave_the_callers_environment_alone(tmp_path):
    program = """
import os, sys, tilegeo
before = set(os.environ.items())
tilegeo.run(sys.argv[1], workers=1, report=False)
changed = set(os.environ.items()) ^ before
# Any nanny leaves this mark, by which Dask's own processes know to show their titles.
assert {name for name, _ in changed} <= {"__DASK_PARENT_PID"}, changed
"""
    run_program(program, workflow_in(tmp_path))


@needs_glibc
def test_run_leaves_the_callers_malloc_alone(tmp_path):
    program = """
import sys, tilegeo
assert not keeps_freed_memory()
tilegeo.run(sys.argv[1], report=False)
assert not keeps_freed_memory(), "malloc was retuned"
"""
    run_program(KEEPS_FREED_MEMORY + program, workflow_in(tmp_path), **NEVER_KEEP)


@needs_glibc
def test_local_workers_are_tuned_also_after_a_restart():
    program = """
import os
from distributed import Client
from tilegeo.cluster.connection import local_cluster
with local_cluster(1) as cluster, Client(cluster) as client:
    client.restart()
    assert list(client.run(keeps_freed_memory).values()) == [True]
    assert list(client.run(os.getenv, "OMP_NUM_THREADS").values()) == ["1"]
assert not keeps_freed_memory()
"""
    run_program(KEEPS_FREED_MEMORY + program, **NEVER_KEEP)


@pytest.mark.skipif(CPU_COUNT < 2, reason="BLAS takes no more threads than there are cores")
def test_two_runs_in_threads_leave_blas_its_threads(tmp_path):
    """The run that begins to solve first also ends first, so their limits do not nest."""
    program = """
import sys, threading, tilegeo
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info
from tilegeo.numerics.threads import reproducible
from tilegeo.stages import solve

def blas_threads():
    return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

first_solves = threading.Event()
second_solves = threading.Event()
real_solve = solve._solve

def solve_in_step(*arguments):
    with reproducible():
        if not first_solves.is_set():
            first_solves.set()
            assert second_solves.wait(200)
        else:
            second_solves.set()
            first.result()
        assert blas_threads() == {1}, "the other run has lifted this one's limit"
    return real_solve(*arguments)

solve._solve = solve_in_step
assert blas_threads() == {2}
with ThreadPoolExecutor(2) as pool:
    first = pool.submit(tilegeo.run, sys.argv[1], report=False)
    assert first_solves.wait(200)
    pool.submit(tilegeo.run, sys.argv[2], report=False).result()
assert blas_threads() == {2}, blas_threads()
"""
    workflows = [workflow_in(tmp_path / name) for name in ("first", "second")]
    run_program(program, *workflows, OMP_NUM_THREADS="2")


def test_blas_that_cannot_be_asked_leaves_all_cores(monkeypatch):
    """As with Apple's Accelerate."""
    monkeypatch.setattr(
        "tilegeo.numerics.threads._blas", lambda: SimpleNamespace(lib_controllers=[])
    )
    monkeypatch.setattr("os.cpu_count", lambda: 12)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert allowed_threads() == 12
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert allowed_threads() == 3
