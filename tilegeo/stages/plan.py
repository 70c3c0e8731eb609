"""What a run will do and take, known before any cell is solved."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from tilegeo.cell import costs
from tilegeo.cell.budget import Budget
from tilegeo.cell.far_zone import has_far_zones, most_means
from tilegeo.cell.volume import blocks_in_windows, taken_as_normal_points
from tilegeo.collocation.solvers import DENSE_LIMIT, choose, cost
from tilegeo.errors import InputError, listed
from tilegeo.field.quantities import quantity_named
from tilegeo.findings import Finding, routine, warning
from tilegeo.ocean.coverage import track_spacing
from tilegeo.reduction.background import StoredBackground
from tilegeo.reduction.rows import CellRows, folder_of
from tilegeo.showing import as_html, duration
from tilegeo.stages.partition import Tally
from tilegeo.workflow.entries import Data
from tilegeo.workflow.job import Job

_TYPICAL_SUPPORT = 2.0
"""In degrees, of a finite covariance that is yet to be chosen."""
_SPARSE_HEADROOM = 6
"""Times a sparse solver's first memory, for a stronger preconditioner or for the dense solver."""
_LIKE_NOTES = 3
_NORMAL_POINTS = (
    "{}: the passes are averaged to normal points of 3′, once each has lost its own eddies and "
    "orbit error. With `normal_points = false`, every height is solved for."
)


@dataclass(frozen=True)
class Resources:
    """What the workers offer."""

    slots: int
    """Tasks that can run at once."""
    cores: int
    memory: float
    """Bytes for all running tasks together."""
    task_memory: float
    """Bytes for the largest single task."""
    idle_memory: float = 0.0
    """Bytes that the run's processes hold without any task."""


@dataclass(frozen=True, eq=False)
class Plan:
    """The cells of a workflow, and estimates for a run on this machine."""

    cells: pd.DataFrame
    """One row for each cell, by its name.

    The columns are west, east, south, north, observations, predictions, solver, memory (bytes),
    seconds (one core), and whether it is `too_large` for any worker, and may be split.
    """
    counts: pd.DataFrame
    """The rows of each data set (columns) in each cell with its margin."""
    notes: list[str]
    """What was guessed, left out or doubted while reading."""
    workers: int
    memory: float
    """Bytes that all processes of the run hold at the peak."""
    seconds: float
    findings: list[Finding] = field(default_factory=list)
    """The same as `notes`, each with its `severity` and `text`."""
    useful_workers: int = 1
    """With more workers of one core, each would wait for longer than it works."""
    task_memory: float = 0.0
    """Bytes of the largest task, with the reference model. It need not be a cell's."""

    @property
    def summary(self) -> str:
        counts = self.cells["observations"]
        return (
            f"{len(counts):,} cells, {(counts == 0).sum():,} without data; "
            f"the largest has {counts.max():,} observations.\n"
            f"Estimate for {self.workers} worker(s) here: "
            f"time {duration(self.seconds)}, memory {self.memory / 1e9:.1f} GB.\n"
            f"Up to {self.useful_workers:,} worker(s) are worth having."
        )

    def _repr_html_(self) -> str:
        cells = self.cells.assign(memory=self.cells["memory"] / 1e9).round(2)
        cells = cells.rename(columns={"memory": "memory (GB)"}).drop(columns="too_large")
        return as_html(self.summary, cells.join(self.counts, rsuffix=" rows"), *self.notes)


def plan_from(
    job: Job, tallies: list[Tally], notes: list[Finding], resources: Resources, degree: int
) -> Plan:
    """The `degree` is that of the reference model."""
    by_folder, passes = _rows_and_passes(job, tallies)
    counts = pd.DataFrame(
        {data.name: by_folder[folder_of(job, data)] for data in job.workflow.data}
    )
    points = by_folder.sum(axis=1) - counts.sum(axis=1)
    notes = notes + _reading_notes(job, tallies) + [*map(routine, _resolution_notes(job, tallies))]
    notes = [replace(one, text=job.short(one.text)) for one in notes]
    _refuse_emptiness(job, counts, notes)
    cells = pd.DataFrame([cell.bounds for cell in job.tiling.cells], by_folder.index)
    cells["observations"] = counts.sum(axis=1)
    cells["predictions"] = _node_counts(job) * costs.values_per_node(job) + points
    condensed = taken_as_normal_points(job, by_folder, passes)
    notes += [routine(_NORMAL_POINTS.format(data.name)) for data in condensed]
    averaged = [data for data in job.workflow.data if data.stack or data in condensed]
    solved = counts.assign(
        **{data.name: counts[data.name].clip(0, blocks_in_windows(job, data)) for data in averaged}
    )
    cells = _with_costs(job, cells, solved.sum(axis=1), resources.task_memory)
    notes += map(routine, _splitting_notes(cells, resources))

    beside = costs.beside_cells(job, degree)
    operations = cells.pop("operations").to_numpy()
    speed = costs.operations_per_second()
    cells.insert(cells.columns.size - 1, "seconds", operations / speed)
    divided = (operations.sum() + beside.chunks.operations) / resources.cores
    tasks = cells["memory"].clip(beside.chunks.memory).nlargest(resources.slots)
    # The process that fits the sea keeps much of that memory.
    memory = min(tasks.sum() + beside.fit_memory, resources.memory) + resources.idle_memory
    memory += tasks.size * beside.worker_memory + beside.shared_memory
    seconds = (beside.serial + divided) / speed
    useful = costs.useful_workers(beside, operations)
    largest = max(tasks.max(), beside.fit_memory) + beside.worker_memory
    texts = [*map(str, notes)]
    return Plan(cells, counts, texts, resources.slots, memory, seconds, notes, useful, largest)


def _rows_and_passes(job: Job, tallies: list[Tally]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Of each entry's folder (columns) in each cell."""
    names = pd.Index([cell.name for cell in job.tiling.cells], name="cell")
    rows = pd.DataFrame(0, names, [folder_of(job, source) for source in job.workflow.sources])
    passes = rows.copy()
    for tally in tallies:
        for table, counts in ((rows, tally.per_cell), (passes, tally.passes)):
            table[tally.folder] += pd.Series(counts, dtype=int).reindex(names, fill_value=0)
    return rows, passes


def rows_of_cells(job: Job, tallies: list[Tally], background: StoredBackground) -> list[CellRows]:
    counts = {cell.name: Counter[str]() for cell in job.tiling.cells}
    for tally in tallies:
        for name, count in tally.per_cell.items():
            counts[name][tally.folder] += count
    condensed = taken_as_normal_points(job, *_rows_and_passes(job, tallies))
    names = tuple(data.name for data in condensed)
    return [
        CellRows(cell, dict(counts[cell.name]), background, normal_points=names)
        for cell in job.tiling.cells
    ]


def budgets_of(job: Job, plan: Plan, resources: Resources) -> dict[str, Budget]:
    """The budget of each cell, by its name."""
    budgets = {}
    share = resources.memory / resources.slots
    for row in plan.cells.itertuples():
        memory = row.memory
        solver = row.solver
        if row.solver == "sparse":
            # Stacking and block means leave fewer observations than the plan counts, so such a cell
            # chooses again.
            solver = job.workflow.solver.method
            memory = max(memory, min(share, resources.task_memory, _SPARSE_HEADROOM * memory))
        could_get_more = memory < resources.task_memory and not row.too_large
        budgets[row.Index] = Budget(solver, memory, could_get_more, may_split=row.too_large)
    return budgets


def _refuse_emptiness(job: Job, counts: pd.DataFrame, notes: list[Finding]) -> None:
    if not counts.to_numpy().any():
        problem = "No observation lies in the region. Check region.bounds and the columns."
        raise InputError("\n".join([*map(str, notes), problem]))
    of_the_sea = [data.name for data in job.workflow.sea_data]
    if job.workflow.asks_for_sea and not counts[of_the_sea].to_numpy().any():
        raise InputError(
            "No altimetry lies in the region, and no current, so the sea cannot be mapped. "
            "Check region.bounds."
        )


def _node_counts(job: Job) -> np.ndarray:
    """How many nodes each cell predicts."""
    nodes = map(job.tiling.nodes_of, job.tiling.cells)
    return np.array([rows.size * columns.size for rows, columns in nodes])


def _with_costs(job: Job, cells: pd.DataFrame, counts: pd.Series, limit: float) -> pd.DataFrame:
    """The cells with their solver, memory and operations, where one task may take `limit` bytes.

    `counts` are the most observations that reach each solver.
    """
    workflow = job.workflow
    if has_far_zones(job):
        counts = counts + np.minimum(counts.map(most_means), counts.sum() - counts)
    sizes = list(zip(counts, cells["predictions"], strict=True))
    method = workflow.solver.method
    solvers = [choose(*size, limit) if method == "auto" else method for size in sizes]
    window_side = workflow.region.cell + 2 * min(map(workflow.margin, workflow.data))
    reach = (workflow.solver.support or _TYPICAL_SUPPORT) / window_side
    least = [cost(solver, *size, reach) for solver, size in zip(solvers, sizes, strict=True)]
    likely = [
        costs.of_cell(job, solver, solve, rows, *size)
        for solver, solve, rows, size in zip(
            solvers, least, cells["observations"], sizes, strict=True
        )
    ]
    needed = np.array([one.memory for one in least])
    if method == "dense":
        limit = min(limit, cost("dense", DENSE_LIMIT, 0).memory)
    return cells.assign(
        solver=solvers,
        memory=[min(one.memory, limit) for one in likely],
        operations=[one.operations for one in likely],
        # Loess takes one node at a time, and has nothing to split.
        too_large=(needed > limit) & (method != "loess"),
    )


def _splitting_notes(cells: pd.DataFrame, resources: Resources) -> list[str]:
    large = cells[cells["too_large"]]
    if large.empty:
        return []
    worst = large.loc[large["observations"].idxmax()]
    limit = f"{resources.task_memory / 1e9:.2g} GB on the largest worker"
    if worst["solver"] == "dense" and worst["memory"] < resources.task_memory:
        limit = f"the dense solver, which takes {DENSE_LIMIT:,}"
    return [
        f"{len(large):,} cell(s) ({listed(list(large.index))}) "
        f"have up to {worst['observations']:,} observations, too many for {limit}. "
        "They are split into pieces as far as needed, which leaves out some distant data."
    ]


def _reading_notes(job: Job, tallies: list[Tally]) -> list[Finding]:
    notes = []
    for source in job.workflow.sources:
        own = [tally for tally in tallies if tally.folder == folder_of(job, source)]
        notes += _abridged([note for tally in own for note in tally.notes])
        rows = sum(tally.rows for tally in own)
        used = sum(tally.used for tally in own)
        if not rows:
            raise InputError(
                f"{job.locate(source.path)}: no row is complete. "
                "Check the columns for missing values."
            )
        if used < rows:
            if isinstance(source, Data):
                consequence = "and its margin, and are not needed"
            else:
                consequence = "and are predicted as NaN"
            swapped = not used and any(tally.used_if_swapped for tally in own)
            hint = " Are longitude and latitude swapped?" if swapped else ""
            note = (
                f"{source.name}: {rows - used:,} of {rows:,} rows lie outside the region "
                f"{consequence}.{hint}"
            )
            notes.append(warning(note, only_if=not used))
    return notes


def _resolution_notes(job: Job, tallies: list[Tally]) -> list[str]:
    """No map holds waves shorter than two spacings of its tracks."""
    workflow = job.workflow
    is_loess = job.workflow.solver.method == "loess"
    only_altimetry = all(quantity_named(data.signal).is_oceanic for data in workflow.data)
    maps_sea = any(quantity_named(name).is_oceanic for name in workflow.output.quantities)
    if not (workflow.altimetry and (only_altimetry or maps_sea)):
        return []
    spacing = track_spacing([box for tally in tallies for box in tally.boxes], job.tiling.centre)
    span, _ = workflow.solver.spans
    asked = span if is_loess else 2 * float(np.diff(job.tiling.latitude[:2])[0])
    if asked >= 2 * spacing:
        return []
    return [
        f"The {'span' if is_loess else 'grid'} asks for a finer resolution ({asked:.2g}°) than the "
        f"tracks support: they lie about {spacing:.2g}° apart, so detail under {2 * spacing:.2g}° "
        "shows the tracks, not the sea. `tilegeo resolution` finds the spans that they do support."
    ]


def _abridged(notes: list[Finding]) -> list[Finding]:
    """A thousand files of one kind give the same note a thousand times."""
    notes = list(dict.fromkeys(notes))
    kinds = [re.sub(r"^.*?: ", "", note.text) for note in notes]
    total = Counter(kinds)
    seen = Counter[str]()
    kept = []
    for note, kind in zip(notes, kinds, strict=True):
        seen[kind] += 1
        if total[kind] <= _LIKE_NOTES:
            kept.append(note)
        elif seen[kind] == 1:
            text = f"{note.text} The same holds for {total[kind] - 1:,} more files."
            kept.append(replace(note, text=text))
    return kept
