"""Whatever dies or changes meanwhile, running again ends in the undisturbed result."""

import json
import os
import signal
import threading
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tilegeo
from tests import small
from tests.processes import started, wait_for, written
from tilegeo import SolverError, StoreError


def twelve_cells(folder, table=None):
    table = small.gravity(6000, (9.5, 14.5, 39.5, 43.5)) if table is None else table
    workflow = small.workflow(folder, table, (10, 14, 40, 43), stations=small.QUICK)
    workflow["region"]["spacing"] = 0.05
    return workflow


@pytest.fixture(scope="module")
def undisturbed(client, tmp_path_factory):
    return tilegeo.run(
        twelve_cells(tmp_path_factory.mktemp("undisturbed")), scheduler=client
    ).load()


def assert_same(result, expected):
    for name in expected.data_vars:
        np.testing.assert_allclose(result[name], expected[name], rtol=0, atol=1e-9)


def solved(folder):
    """When each finished cell was written."""
    return {
        path.name: path.stat().st_mtime_ns for path in folder.glob("result.zarr/work/cells/*.npz")
    }


def stop_after_cells(run, workflow, count):
    def progress(stage, done, total):
        if stage == "Solving cells" and done == count:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(workflow, progress=progress)
    time.sleep(1.5)  # for the task that was under way


def test_run_killed_at_ten_seeded_moments(tmp_path, undisturbed):
    path, random, kept = written(twelve_cells(tmp_path), tmp_path), np.random.default_rng(0), {}
    work = tmp_path / "result.zarr" / "work"
    moments = [
        work.exists,
        *(
            lambda name=name: any(work.glob(f"scratch/*/{name}"))
            for name in ("background.npz", "rows", "empirical")
        ),
        *(lambda count=count: len(solved(tmp_path)) >= count for count in (1, 4, 7, 10, 12)),
        lambda: any(work.glob("scratch/*/draft-*/cells")),
    ]
    for moment in moments:
        locks = len(list(work.glob("locks/*.npz")))
        with started(["tilegeo", "run", path], tmp_path) as process:
            wait_for(lambda: len(list(work.glob("locks/*.npz"))) > locks or process.poll())  # noqa: B023
            wait_for(lambda: moment() or process.poll())  # noqa: B023
            time.sleep(random.uniform(0, 0.05))
            assert process.poll() is None, process.log.read_text()
        assert tilegeo.status(work.parent).state == "stopped"
        with pytest.raises(FileNotFoundError):
            xr.open_zarr(work.parent)
        assert solved(tmp_path).items() >= kept.items()
        kept = solved(tmp_path)
    assert_same(tilegeo.run(path, workers=1), undisturbed)
    assert solved(tmp_path) == kept
    assert tilegeo.status(work.parent).state == "finished"


def test_worker_killed_in_a_cell(tmp_path, undisturbed, run, client):
    workflow, killed = twelve_cells(tmp_path), []
    processes = client.run(os.getpid)

    def kill_a_busy_worker():
        def busy():
            return [
                one
                for one, keys in client.processing().items()
                if any(key.startswith("solve-") for key in keys)
            ]

        killed.append(wait_for(busy)[0])
        os.kill(processes[killed[0]], signal.SIGKILL)

    killer = threading.Thread(target=kill_a_busy_worker)
    killer.start()
    assert_same(run(workflow), undisturbed)
    killer.join()
    assert killed[0] not in client.nthreads()
    client.wait_for_workers(2)


def test_truncated_and_lost_records_are_redone_and_no_other_cell(tmp_path, undisturbed, run):
    workflow = twelve_cells(tmp_path)
    stop_after_cells(run, workflow, 6)
    status, kept = tilegeo.status(tmp_path / "result.zarr"), solved(tmp_path)
    assert (status.state, status.done, status.remaining) == ("stopped", len(kept), 12 - len(kept))
    damaged = tmp_path / "result.zarr/work/cells" / kept.popitem()[0]
    damaged.write_bytes(damaged.read_bytes()[:2000])
    for part in tmp_path.glob("result.zarr/work/scratch/*/rows/*/*"):
        part.unlink()
    assert_same(run(workflow), undisturbed)
    assert solved(tmp_path).items() > kept.items()


def test_store_that_refuses_writes(tmp_path, undisturbed, run):
    workflow, cells = twelve_cells(tmp_path), tmp_path / "result.zarr/work/cells"
    stop_after_cells(run, workflow, 9)
    kept = solved(tmp_path)
    (cells / kept.popitem()[0]).unlink()  # the workers may have finished all twelve meanwhile

    def block(stage, done, total):
        if (stage, done) == ("Solving cells", 0):  # a file in the folder's place stops even root
            cells.rename(tmp_path / "aside")
            cells.touch()

    with pytest.raises(StoreError, match=r"(?s)cells failed.*cannot write"):
        run(workflow, progress=block)
    cells.unlink()
    (tmp_path / "aside").rename(cells)
    assert_same(run(workflow), undisturbed)
    assert solved(tmp_path).items() > kept.items()


def test_update_names_the_change_and_redoes_only_the_cells_that_it_touches(tmp_path, run):
    table = small.gravity(6000, (9.5, 14.5, 39.5, 43.5))
    run(twelve_cells(tmp_path, table))
    before = solved(tmp_path)
    table.loc[table.query("longitude < 10.3 and latitude > 42.7").index[:3], "value"] += 3
    changed = twelve_cells(tmp_path, table)
    with pytest.raises(StoreError, match=r"gravity\.csv.*--update"):
        run(changed)
    updated = run(changed, update=True).load()
    assert [name[:4] for name in solved(tmp_path).keys() - before.keys()] == ["r1c1"]
    assert len(solved(tmp_path).items() & before.items()) == 11
    np.testing.assert_allclose(
        updated["height_anomaly"], run(changed, overwrite=True)["height_anomaly"], atol=1e-3
    )
    changed["data"][0]["margin"] = 0.4
    with pytest.raises(StoreError, match=r"data\.gravity\.margin"):
        run(changed)


def test_one_failing_cell_does_not_stop_the_rest(tmp_path, run):
    table = small.gravity(600, (9.5, 14.5, 39.5, 43.5))
    crowd = small.gravity(300, (9.6, 9.7, 43.3, 43.4)).assign(sigma=1e-9)
    workflow = small.textbook_workflow(tmp_path, pd.concat([table, crowd]), (10, 14, 40, 43))
    with pytest.raises(SolverError, match="1 of 12 cells failed: r1c1"):
        run(workflow)
    with started(["tilegeo", "status", "result.zarr", "--json"], tmp_path) as process:
        process.wait()
    status = json.loads(process.log.read_text())
    assert [status[key] for key in ("state", "done", "failed", "remaining")] == ["failed", 11, 1, 0]
    assert "sigma" in status["failures"]["r1c1"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_second_run_is_refused_and_signals_stop_cleanly(tmp_path, run, number):
    path = written(twelve_cells(tmp_path), tmp_path)
    with started(["tilegeo", "run", path], tmp_path) as process:
        wait_for(lambda: any(tmp_path.glob("result.zarr/work/scratch")))
        with pytest.raises(StoreError, match=f"another run .process {process.pid}"):
            run(path)
        assert tilegeo.status(tmp_path / "result.zarr").state == "running"
        wait_for(lambda: solved(tmp_path))
        os.killpg(process.pid, number) if number == signal.SIGINT else process.terminate()
        assert process.wait(60) == 128 + number
    assert "Stopped" in process.log.read_text()
    assert "Traceback" not in process.log.read_text()
    assert tilegeo.status(tmp_path / "result.zarr").state == "stopped"


def test_run_that_stops_while_it_publishes_leaves_no_half_result(
    tmp_path, undisturbed, run, monkeypatch
):
    def stop(*_, **__):
        raise KeyboardInterrupt

    workflow = twelve_cells(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        # The root comes last, after the members have moved.
        patch.setattr("tilegeo.store.draft.put_whole", stop)
        run(workflow)
    assert (tmp_path / "result.zarr" / "latitude").exists()
    with pytest.raises(FileNotFoundError):
        xr.open_zarr(tmp_path / "result.zarr")
    kept = solved(tmp_path)
    assert_same(run(workflow), undisturbed)
    assert solved(tmp_path) == kept


def test_status_is_finished_once_a_run_has_returned_the_result(tmp_path, run):
    workflow, store = small.textbook_workflow(tmp_path), tmp_path / "result.zarr"
    run(workflow)
    small.gravity(300, (10.1, 10.2, 40.1, 40.2)).assign(sigma=1e-9).to_csv(
        tmp_path / "crowd.csv", index=False
    )
    hopeless = workflow | {
        "data": [{"path": str(tmp_path / "crowd.csv"), "quantity": "gravity_anomaly"}]
    }
    with pytest.raises(SolverError):
        run(hopeless, update=True)
    assert tilegeo.status(store).state == "failed"
    run(workflow)
    assert tilegeo.status(store).state == "finished"
