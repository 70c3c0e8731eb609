"""Jobs that run in the calling process, and the sharing of its cores."""

import threading
import time

import numpy as np
import psutil
import pytest

import tilegeo
from tests import small
from tilegeo.cluster.cores import shared_cores
from tilegeo.simulation.warm_up import warm_up
from tilegeo.stages import solve
from tilegeo.threads import allowed_threads, granted, in_parallel, reproducible


def test_few_cells_start_no_process_and_give_what_a_cluster_gives(tmp_path, run):
    on_cluster, before, seen = run(small.workflow(tmp_path / "a")), set(psutil.Process().children()), set()
    here = tilegeo.run(
        small.workflow(tmp_path / "b"), report=False, progress=lambda *_: seen.update(psutil.Process().children())
    )
    assert seen <= before
    np.testing.assert_allclose(here["height_anomaly"], on_cluster["height_anomaly"], atol=1e-9)


def test_stopping_such_a_run_ends_its_task(tmp_path, monkeypatch):
    began, ended = threading.Event(), threading.Event()

    def endless(*_):
        began.set()
        try:
            while True:
                in_parallel(time.sleep, [0.01])
        finally:
            ended.set()

    def interrupt(*_):
        if began.is_set():
            raise KeyboardInterrupt

    monkeypatch.setattr(solve, "_solve", endless)
    monkeypatch.setattr("tilegeo.cluster.workers.Workers.watch", interrupt)
    with pytest.raises(KeyboardInterrupt):
        tilegeo.run(small.workflow(tmp_path), report=False)
    assert ended.wait(10)


def test_last_task_gets_the_cores_that_the_others_leave():
    with shared_cores(8) as cores, cores.occupied(0), granted(cores.share), reproducible():
        with cores.occupied(1), cores.occupied(2):
            assert allowed_threads() == 2
        assert allowed_threads() == 8


def test_the_images_warm_up_stays_with_the_sparse_solver():
    """Its errors are tiny beside its signal, so probes that lose digits in single precision would fail it."""
    solvers = warm_up()
    assert set(solvers) == {"sparse"}
