"""What Dask's scheduler sees of a run."""

import io
import logging
import re
from urllib.request import ProxyHandler, build_opener

import pandas as pd
import pytest

import tilegeo
from tests import small
from tests.cluster.clusters import (
    CELLS,
    assert_same,
    before_each_solve,
    loopback_cluster,
    many_cells,
    when_cells_are_solved,
)
from tilegeo.cell.budget import Budget
from tilegeo.cluster.graph import CellWork, solving_graph
from tilegeo.reduction.rows import CellRows
from tilegeo.store.work import Folder
from tilegeo.workflow.job import load_job


def test_adaptive_cluster_grows_from_no_workers_and_runs_a_graph_with_edges_and_no_pinned_task(
    tmp_path,
):
    # Real cells take longer than a worker needs to start.
    with loopback_cluster(0, preload=before_each_solve(tmp_path, "time.sleep(1)")) as cluster:
        cluster.adapt(minimum=0, maximum=3, interval="200ms")
        assert not cluster.workers
        tilegeo.run(
            many_cells(tmp_path) | {"covariance": {"smoothing": 0.5}, "stations": small.QUICK},
            scheduler=cluster,
            report=False,
        )
    seen = cluster.witness
    assert seen.graphs == 2
    assert seen.most_workers >= 2
    assert len({worker for name, worker in seen.ran_on.items() if name.startswith("solve-")}) >= 2
    assert not seen.pinned
    assert len(seen.edges["pool-0"]) == CELLS
    assert "pool-0" in seen.edges["regional"]
    windows = {name for name in seen.edges if name.startswith("empirical-")}
    assert {"adjust", "empirical-r1c1", "empirical-r2c2"} <= seen.edges["solve-r1c1"]
    assert seen.edges["solve-r1c1"] <= {"adjust", *windows}
    stages = {key: {name.split("-")[0] for name in seen.edges[key]} for key in seen.edges}
    chunks = [key for key in stages if key.startswith("chunk-")]
    assert chunks
    for key in chunks:
        assert stages[key] == {"calibrate", "restore"}
        assert stages[key.replace("chunk", "restore")] <= {"ground"}


def test_chunk_waits_only_for_the_cells_under_it(tmp_path):
    workflow = small.workflow(tmp_path, bounds=(10, 30, 30, 50))
    workflow["region"]["spacing"] = 0.01
    job = load_job(workflow)
    work = [
        CellWork(CellRows(cell, {}, None), Budget("dense", 1, False, False), 0)
        for cell in job.tiling.cells
    ]
    graph, _ = solving_graph(job, work, {}, Folder(job.store))
    chunks = [node for node in graph.nodes.values() if node.stage == "chunk"]
    waited_for = [{graph.nodes[one.key].cell for one in node.arguments[1]} for node in chunks]
    assert set().union(*waited_for) == set(job.tiling.cells)
    assert max(map(len, waited_for)) < len(job.tiling.cells) / 4


def test_failed_cell_is_a_failed_task_for_dask_and_the_others_are_solved(tmp_path):
    crowd = small.gravity(300, (9.6, 9.7, 42.3, 42.4)).assign(sigma=1e-9)
    workflow = small.textbook_workflow(tmp_path, pd.concat([small.gravity(), crowd]))
    with (
        loopback_cluster(1) as cluster,
        pytest.raises(tilegeo.SolverError, match="1 of 4 cells failed: r1c1"),
    ):
        tilegeo.run(workflow, scheduler=cluster)
    assert {name for name in cluster.witness.erred if name.startswith("solve-")} == {"solve-r1c1"}
    assert {"solve-r1c2", "solve-r2c1", "solve-r2c2"} <= cluster.witness.ran_on.keys()


def test_local_run_tells_where_its_dashboard_is(tmp_path, monkeypatch, undisturbed):
    pages, notes = [], io.StringIO()
    monkeypatch.setattr(logging.getLogger("tilegeo"), "handlers", [logging.StreamHandler(notes)])

    def visit():
        address = re.search(r"dashboard is at (http://127\.0\.0\.1:\S+)", notes.getvalue())[1]
        pages.append(build_opener(ProxyHandler({})).open(address, timeout=60).read().decode())

    result = tilegeo.run(
        many_cells(tmp_path), workers=1, report=False, progress=when_cells_are_solved(1, visit)
    )
    assert "Bokeh" in pages[0]
    assert_same(result, undisturbed)
