"""Submitting the second graph.

It is submitted again only to give cells more memory, or after workers have died.
"""

import logging
import math
from dataclasses import replace

from tilegeo.cell.budget import NeedsMoreMemory
from tilegeo.cluster.graph import CellWork, Inputs, solving_graph
from tilegeo.cluster.tasks import Failures, Runner, WorkersDied
from tilegeo.errors import SolverError, TilegeoError, joined, listed
from tilegeo.runs.progress import Follower
from tilegeo.stages.finish import Outcome
from tilegeo.stages.partition import Batch
from tilegeo.stages.plan import Plan, Resources, budgets_of, rows_of_cells
from tilegeo.store.cells import begun_cells
from tilegeo.store.unfinished import memory_limit
from tilegeo.store.work import DamagedWork, Folder
from tilegeo.workflow.job import Job

_LAST = -1
"""The priority of a cell that may be what kills workers."""
log = logging.getLogger("tilegeo")


def solve_region(
    job: Job,
    batches: list[Batch],
    inputs: Inputs,
    plan: Plan,
    resources: Resources,
    draft: Folder,
    runner: Runner,
    follower: Follower,
) -> Outcome:
    work = _work_of(job, inputs, plan, resources)
    files = _files_of(job, batches)
    failed_before = math.inf
    while True:
        graph, outcome = solving_graph(job, list(work.values()), files, draft)
        follower.begin(graph, plan.cells["seconds"].to_dict(), resources.cores)
        with runner.submitted(graph) as solving:
            failures = solving.wait(follower.ended, follower.check)
            if not failures:
                return solving.results(outcome)
        alone = _to_run_alone(job, work, failures, resources.task_memory)
        workers_died = any(isinstance(error, WorkersDied) for error in failures.values())
        # Dask gives up all tasks of a worker that keeps dying, also those that only waited there.
        has_bystanders = workers_died and len(failures) < failed_before
        is_damaged = any(isinstance(error, DamagedWork) for error in failures.values())
        if is_damaged or not (alone or has_bystanders):
            break
        if alone:
            names = listed(sorted(alone))
            log.warning("%d cell(s) (%s) are tried again, with a worker each.", len(alone), names)
        work = work | alone
        failed_before = len(failures)
    if any(isinstance(error, SolverError | WorkersDied) for error in failures.values()):
        memory_limit(job.store).remove()  # larger workers may be the remedy, and must then count
    raise summary_of(job, failures)


def summary_of(job: Job, failures: Failures) -> TilegeoError:
    """One error for all. Damage goes first, since the run can mend it."""
    nodes = sorted(
        failures, key=lambda node: (not isinstance(failures[node], DamagedWork), node.key)
    )
    heading = ""
    cells = sorted({node.cell.name for node in nodes if node.cell is not None})
    if cells:
        heading = (
            f"{len(cells)} of {len(job.tiling.cells)} cells failed: {listed(cells)}. "
            "All finished work is kept. Mend the cause and run again; "
            "with --update if that changes the workflow or an input."
        )
    return joined([failures[node] for node in nodes], heading)


def _work_of(job: Job, inputs: Inputs, plan: Plan, resources: Resources) -> dict[str, CellWork]:
    """By the name of each cell.

    The slowest go first, so that none is left to run alone at the end.
    """
    budgets = budgets_of(job, plan, resources)
    priorities = plan.cells["seconds"].rank(method="first").to_dict()
    cells = {rows.cell.name: rows for rows in rows_of_cells(job, inputs.tallies, inputs.background)}
    return {
        name: CellWork(rows, budgets[name], int(priorities[name])) for name, rows in cells.items()
    }


def _files_of(job: Job, batches: list[Batch]) -> dict[str, list[str]]:
    files: dict[str, list[str]] = {data.name: [] for data in job.workflow.data}
    for data in job.workflow.data:
        for batch in batches:
            if batch.source == data:
                files[data.name] += map(job.short, batch.files)
    return files


def _to_run_alone(
    job: Job, work: dict[str, CellWork], failures: Failures, whole_worker: float
) -> dict[str, CellWork]:
    """The cells that asked for more memory, or were being solved when their workers died."""
    begun = begun_cells(job.store, job.key)
    alone = {}
    for node, error in failures.items():
        if node.cell is None:
            continue
        name = node.cell.name
        one = work[name]
        if one.budget.could_get_more:
            budget = replace(one.budget, memory=whole_worker, could_get_more=False)
            one = replace(one, budget=budget)
        was_being_solved = begun.get(name) is False
        if isinstance(error, NeedsMoreMemory):
            alone[name] = one
        elif isinstance(error, WorkersDied) and was_being_solved and one.priority != _LAST:
            alone[name] = replace(one, priority=_LAST)
    return alone
