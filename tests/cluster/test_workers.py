"""Workers that pause, leave, join late or are unfit cost a run nothing."""

import shutil
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest
from distributed import Client, Status

import tilegeo
from tests import small
from tests.cluster.clusters import (
    CELLS,
    assert_same,
    loopback_cluster,
    many_cells,
    when_cells_are_solved,
)
from tests.processes import BIN, started, wait_for, worker_command, written
from tilegeo import ClusterError

NO_PAUSING = {"DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False"}
"""Or the worker's own watch on its memory would end a pause that the test has begun."""


def set_status(client, worker, status):
    client.run(lambda dask_worker: setattr(dask_worker, "status", status), workers=[worker])


def test_paused_worker_does_not_hold_up_the_run(tmp_path, undisturbed):
    with loopback_cluster(1) as cluster, Client(cluster, set_as_default=False) as client:
        (free,) = client.nthreads()
        with started(
            worker_command(cluster.scheduler_address, "--nthreads", 1), tmp_path, NO_PAUSING
        ):
            client.wait_for_workers(2)
            (other,) = client.nthreads().keys() - {free}
            progress = when_cells_are_solved(2, lambda: set_status(client, other, Status.paused))
            assert_same(
                tilegeo.run(many_cells(tmp_path), scheduler=client, progress=progress), undisturbed
            )
            assert cluster.scheduler.workers[other].status == Status.paused


def test_three_retirements_in_turn_are_no_failure(tmp_path, undisturbed):
    retired = []

    def retire_a_busy_worker(stage, done, total):
        if stage == "Solving cells" and done in (1, 3, 5):
            busy = max(client.processing().items(), key=lambda item: len(item[1]))[0]
            retired.extend(client.retire_workers([busy]))

    with loopback_cluster(4) as cluster, Client(cluster, set_as_default=False) as client:
        result = tilegeo.run(
            many_cells(tmp_path), scheduler=client, report=False, progress=retire_a_busy_worker
        )
    assert len(retired) == 3
    assert_same(result, undisturbed)


def test_workers_that_are_all_unfit_end_the_run_before_work_starts(tmp_path, run, monkeypatch):
    with pytest.raises(ClusterError, match="does not see the store"):
        run(small.workflow(tmp_path, output={"path": "memory://only-here.zarr"}))
    monkeypatch.setattr("tilegeo.cluster.workers.build", lambda: "0.0.1")
    with pytest.raises(ClusterError, match=r"this run has 0\.0\.1"):
        run(small.workflow(tmp_path))


def test_worker_too_small_for_tilegeo_is_told_how_much_it_needs(tmp_path):
    with (
        loopback_cluster(1, memory_limit="500MiB") as cluster,
        pytest.raises(ClusterError, match=r"limit of 0\.52 GB.*at least 0\.7 GB"),
    ):
        tilegeo.run(small.workflow(tmp_path), scheduler=cluster)


def with_another_version(address, folder, hidden):
    shutil.copytree(
        Path(tilegeo.__file__).parent,
        folder / "tilegeo",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    with (folder / "tilegeo" / "errors.py").open("a") as source:
        source.write("# changed\n")
    return started(worker_command(address, "--nthreads", 1), folder, {"PYTHONPATH": str(folder)})


def without_the_mount(address, folder, hidden):
    private = [shutil.which("unshare") or "unshare", "--map-root-user", "--mount"]
    if not shutil.which("unshare") or subprocess.run([*private, "true"]).returncode:
        pytest.skip("this machine gives a process no mounts of its own")
    dask, *arguments = worker_command(address, "--nthreads", 1)
    script = f'mount -t tmpfs tmpfs "{hidden}" && exec "$@"'
    return started([*private, "sh", "-c", script, "sh", BIN / dask, *arguments], folder)


@pytest.mark.parametrize(
    ("start", "complaint"),
    [(with_another_version, "has tilegeo"), (without_the_mount, "does not see the store")],
)
def test_unfit_worker_that_joins_late_is_named_and_costs_no_work(
    tmp_path, undisturbed, caplog, start, complaint
):
    shared = tmp_path / "shared"

    def join():
        set_status(client, fit, Status.paused)  # so that work is left when the other arrives
        stack.enter_context(start(cluster.scheduler_address, tmp_path / "late", shared))
        wait_for(lambda: any(complaint in str(events) for events in client.get_events().values()))
        time.sleep(1)  # for the run to hear of it
        set_status(client, fit, Status.running)

    with ExitStack() as stack:
        cluster = stack.enter_context(loopback_cluster(1, memory_limit=0))
        client = stack.enter_context(Client(cluster, set_as_default=False))
        (fit,) = client.nthreads()
        result = tilegeo.run(
            many_cells(shared), scheduler=client, progress=when_cells_are_solved(3, join)
        )
        (late,) = client.nthreads().keys() - {fit}
    assert f"Worker {late} gets no tasks: it {complaint}" in caplog.text
    assert set(cluster.witness.ran_on.values()) == {fit}
    assert sum(name.startswith("solve-") for name in cluster.witness.order) == CELLS
    assert_same(result, undisturbed)


def test_killed_run_leaves_no_plugin_on_a_shared_cluster(tmp_path):
    def plugins():
        return [name for name in cluster.scheduler.worker_plugins if "tilegeo" in name]

    workflow = written(many_cells(tmp_path), tmp_path)
    with loopback_cluster(1) as cluster:
        with started(
            ["tilegeo", "run", workflow, "--scheduler", cluster.scheduler_address], tmp_path
        ):
            wait_for(plugins)
        wait_for(lambda: not plugins())
        assert len(cluster.scheduler.workers) == 1


def test_local_worker_that_a_signal_stops_goes_on(tmp_path, undisturbed):
    def stop_the_workers():
        for child in psutil.Process().children():
            if child not in before and "spawn_main" in " ".join(child.cmdline()):
                child.suspend()
                stopped.append(child)

    before, stopped = psutil.Process().children(), []
    progress = when_cells_are_solved(2, stop_the_workers)
    assert_same(tilegeo.run(many_cells(tmp_path), workers=1, progress=progress), undisturbed)
    assert len(stopped) == 1
