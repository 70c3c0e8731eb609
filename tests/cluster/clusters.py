"""Clusters whose workers a test can add, pause and take away, all on loopback."""

import threading
from contextlib import contextmanager

import xarray as xr
from distributed import LocalCluster, SchedulerPlugin

from tests import small

CELLS = 24


def many_cells(folder):
    return small.textbook_workflow(
        folder, small.gravity(3000, box=(9.5, 16.5, 39.5, 44.5)), bounds=(10, 16, 40, 44)
    )


def assert_same(result, expected):
    xr.testing.assert_allclose(result, expected, rtol=0, atol=1e-9)


@contextmanager
def loopback_cluster(workers, **options):
    """With Dask's own settings, as a user's cluster has them.

    Its scheduler runs in the test's process.
    """
    defaults = {
        "threads_per_worker": 1,
        "memory_limit": "4GB",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=workers, **defaults | options) as cluster:
        cluster.witness = Witness(cluster.scheduler)
        cluster.scheduler.add_plugin(cluster.witness)
        yield cluster


def before_each_solve(folder, statement):
    """A `preload` for workers, which runs a statement that may look at the `cell`."""
    script = f"""
import os, time
from tilegeo.stages import solve

from tilegeo.cell import collocating

def changed(setting, *rest):
    cell = setting.cell.cell.name
    {statement}
    return collocating.collocator_for(setting, *rest)

solve.collocator_for = changed
"""
    (folder / "preload.py").write_text(script)
    return [str(folder / "preload.py")]


class Witness(SchedulerPlugin):
    """Notes what the scheduler sees. Tasks go by their name without the graph's token."""

    def __init__(self, scheduler):
        self.scheduler = scheduler
        self.graphs, self.most_workers = 0, 0
        self.edges, self.ran_on, self.pinned, self.erred, self.order = {}, {}, set(), set(), []

    def update_graph(self, scheduler, **_):
        self.graphs += 1

    def add_worker(self, scheduler, worker):
        self.most_workers = max(self.most_workers, len(scheduler.workers))

    def transition(self, key, start, finish, *_, **details):
        name, task = _name_of(key), self.scheduler.tasks.get(key)
        if finish == "processing":
            self.edges[name] = {_name_of(one.key) for one in task.dependencies}
            if task.worker_restrictions or task.host_restrictions:
                self.pinned.add(name)
        elif (start, finish) == ("processing", "memory"):
            self.ran_on[name] = details["worker"]
            self.order.append(name)
        elif finish == "erred":
            self.erred.add(name)


def _name_of(key):
    return key.rpartition("-")[0]


def when_cells_are_solved(count, action):
    """A `progress` function that calls `action` once.

    The run's own thread waits meanwhile, but Dask goes on.
    """
    done_once = threading.Event()

    def progress(stage, done, total):
        if (stage, done) == ("Solving cells", count) and not done_once.is_set():
            done_once.set()
            action()

    return progress
