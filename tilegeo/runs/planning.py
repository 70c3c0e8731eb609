"""What a run will do and take, known before any cell is solved."""

import re
import time
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tilegeo.cluster.connection import local_resources
from tilegeo.cluster.executor import Resources
from tilegeo.collocation.direct import DENSE_LIMIT
from tilegeo.collocation.solvers import choose, cost
from tilegeo.errors import InputError
from tilegeo.field.quantities import quantity_named
from tilegeo.ocean.coverage import track_spacing
from tilegeo.stages.background import Background
from tilegeo.stages.partition import Tally, batches_of, count
from tilegeo.threads import limited
from tilegeo.workflow.job import Job, WorkflowLike, load_job
from tilegeo.workflow.schema import Data

_START_SECONDS, _CELL_SECONDS = 8.0, 1.0
_TYPICAL_SUPPORT = 2.0
_LIKE_NOTES = 3


@dataclass(frozen=True, eq=False)
class Plan:
    """The cells of a workflow, and estimates for a run on this machine."""

    cells: pd.DataFrame
    """By cell name: west, east, south, north, observations, predictions, solver, memory (bytes), seconds (one core)."""
    counts: pd.DataFrame
    """The rows of each data set (columns) in each cell with its margin."""
    notes: list[str]
    """What was guessed or left out while reading."""
    workers: int
    memory: float
    """Bytes that the cells which run together need at the peak."""
    seconds: float


def plan(workflow: WorkflowLike, *, workers: int | None = None) -> Plan:
    """Check a workflow (a TOML file or a mapping) and all its inputs, and size the run. Nothing is written."""
    return plan_job(load_job(workflow), local_resources(workers))


def plan_job(job: Job, resources: Resources) -> Plan:
    background = Background.read(job)
    tallies = [count(job, batch, background) for batch in batches_of(job)]
    return plan_from(job, tallies, list(background.notes), resources)


def plan_from(job: Job, tallies: list[Tally], notes: list[str], resources: Resources) -> Plan:
    workflow, tiling = job.workflow, job.tiling
    names = pd.Index([cell.name for cell in tiling.cells], name="cell")
    counts = pd.DataFrame(0, names, [data.name for data in workflow.data])
    points = pd.Series(0, names)
    for tally in tallies:
        found = pd.Series(tally.per_cell, dtype=int).reindex(names, fill_value=0)
        if isinstance(tally.batch.source, Data):
            counts[tally.batch.source.name] += found
        else:
            points += found
    notes = [job.short(note) for note in notes + _reading_notes(job, tallies) + _resolution_notes(job, tallies)]
    if not counts.to_numpy().any():
        raise InputError("\n".join([*notes, "No observation lies in the region. Check region.bounds and the columns."]))
    cells = pd.DataFrame([cell.bounds for cell in tiling.cells], names)
    cells["observations"] = counts.sum(axis=1)
    down = [tiling.nodes_of(row[0])[0].size for row in tiling.rows]
    across = [tiling.nodes_of(cell)[1].size for cell in tiling.rows[0]]
    cells["predictions"] = np.outer(down, across).ravel() * len(workflow.output.quantities) + points
    cells["solver"] = workflow.solver.method
    if workflow.solver.method == "auto":
        cells["solver"] = [
            choose(row.observations, row.predictions, resources.task_memory) for row in cells.itertuples()
        ]
    reach = (workflow.solver.support or _TYPICAL_SUPPORT) / (
        workflow.region.cell + 2 * min(map(workflow.margin, workflow.data))
    )
    costs = [cost(row.solver, row.observations, row.predictions, reach) for row in cells.itertuples()]
    rate = _operations_per_second()
    cells["memory"] = [one.memory for one in costs]
    cells["seconds"] = [one.operations / rate + _CELL_SECONDS for one in costs]
    _refuse_oversized(job, cells, resources)
    memory = min(cells["memory"].nlargest(resources.slots).sum(), resources.memory)
    return Plan(
        cells, counts, notes, resources.slots, memory, _START_SECONDS + cells["seconds"].sum() / resources.cores
    )


def _reading_notes(job: Job, tallies: list[Tally]) -> list[str]:
    notes = []
    for source in job.workflow.sources:
        own = [tally for tally in tallies if tally.batch.source == source]
        notes += _abridged([note for tally in own for note in tally.notes])
        rows, used = sum(tally.rows for tally in own), sum(tally.used for tally in own)
        if not rows:
            raise InputError(f"{job.locate(source.path)}: no row is complete. Check the columns for missing values.")
        if used < rows:
            fate = "and its margin, and are not needed" if isinstance(source, Data) else "and are predicted as NaN"
            swapped = not used and any(tally.used_if_swapped for tally in own)
            hint = " Are longitude and latitude swapped?" if swapped else ""
            notes.append(f"{source.name}: {rows - used:,} of {rows:,} rows lie outside the region {fate}.{hint}")
    return notes


def _resolution_notes(job: Job, tallies: list[Tally]) -> list[str]:
    """No map holds waves shorter than two spacings of its tracks."""
    workflow, is_loess = job.workflow, job.workflow.solver.method == "loess"
    only_altimetry = all(quantity_named(data.signal).is_oceanic for data in workflow.data)
    if not (only_altimetry or any(quantity_named(name).is_oceanic for name in workflow.output.quantities)):
        return []
    spacing = track_spacing([box for tally in tallies for box in tally.boxes], job.tiling.centre)
    asked = workflow.solver.spans[0] if is_loess else 2 * float(np.diff(job.tiling.latitude[:2])[0])
    if asked >= 2 * spacing:
        return []
    return [
        f"The {'span' if is_loess else 'grid'} asks for a finer resolution ({asked:.2g}°) than the tracks support: "
        f"they "
        f"lie about {spacing:.2g}° apart, so detail under {2 * spacing:.2g}° shows the tracks, not the sea. "
        "`tilegeo resolution` finds the spans that they do support."
    ]


def _abridged(notes: list[str]) -> list[str]:
    """A thousand files of one kind give the same note a thousand times."""
    notes = list(dict.fromkeys(notes))
    kinds = [re.sub(r"^.*?: ", "", note) for note in notes]
    total, seen, kept = Counter(kinds), Counter[str](), []
    for note, kind in zip(notes, kinds, strict=True):
        seen[kind] += 1
        if total[kind] <= _LIKE_NOTES:
            kept.append(note)
        elif seen[kind] == 1:
            kept.append(f"{note} The same holds for {total[kind] - 1:,} more files.")
    return kept


def _refuse_oversized(job: Job, cells: pd.DataFrame, resources: Resources) -> None:
    too_many = (cells["solver"] == "dense") & (cells["observations"] > DENSE_LIMIT)
    oversized = too_many | (cells["memory"] > resources.task_memory)
    if oversized.any():
        position = int(np.argmax(cells["memory"].where(oversized, 0)))
        worst = cells.iloc[position]
        limit = (
            f"{DENSE_LIMIT:,} observations" if too_many.iloc[position] else f"{resources.task_memory / 1e9:.1f} GB here"
        )
        remedy = "" if worst["solver"] == "sparse" else 'solver.method = "sparse", '
        raise InputError(
            f"{oversized.sum()} cell(s) are too large. The largest, {job.tiling.cells[position]}, has "
            f"{worst['observations']:,} observations and needs {worst['memory'] / 1e9:.1f} GB with the "
            f"{worst['solver']} solver; the limit is {limit}. Use {remedy}a smaller region.cell or smaller margins."
        )


def _operations_per_second() -> float:
    """The speed of a matrix product on one core of this machine."""
    matrix, seconds = np.ones((600, 600)), []
    with limited(1):
        for _ in range(3):
            start = time.perf_counter()
            matrix @ matrix.copy()
            seconds.append(time.perf_counter() - start)
    return 2 * 600**3 / min(seconds)
