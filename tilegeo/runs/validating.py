"""Leaving data out, and predicting them from the rest with the whole of a workflow."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from os import fspath
from pathlib import PurePosixPath

import numpy as np
import pandas as pd

from tilegeo.checks.validation import Validation
from tilegeo.cluster.choice import Scheduler
from tilegeo.errors import InputError, listed, without_credentials
from tilegeo.field.quantities import quantity_named
from tilegeo.findings import Finding
from tilegeo.reduction.background import Background
from tilegeo.reduction.holdout import FOLDS, KINDS, groups_of
from tilegeo.report.grids import unit_shown
from tilegeo.runs.holding import held_job, passing_folder
from tilegeo.runs.progress import Progress
from tilegeo.runs.running import run_job
from tilegeo.stages.partition import batches_of, labelled_rows
from tilegeo.store.result import open_table
from tilegeo.store.work import Folder
from tilegeo.workflow.entries import Data, PointSet
from tilegeo.workflow.job import Holdout, Job, WorkflowLike

_ENOUGH = 200
"""So many rows give an rms to a twentieth. By default, runs are added until they are left out."""
_SAME_STATION = 0.002
"""In km. Another survey may list the very station, which then tests nothing."""
_FOUND = ["height", "observed", "predicted", "reference", "predicted_sigma", "misfit_sigma"]


def validate(
    workflow: WorkflowLike,
    *others: WorkflowLike,
    leave: str | None = None,
    data: Sequence[str] | str | None = None,
    size: float | None = None,
    folds: int | None = None,
    scheduler: Scheduler = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Validation:
    """Leave some data out of a workflow, and predict them from the rest. No result is changed.

    `leave` is "blocks", "surveys", "passes", "stretches" or "points". By default altimetry loses
    passes, cruises and flights stretches, and other data on the ground blocks. `data` names the
    sets that lose them. `size` is a block's side in degrees, or a stretch's length in km.

    Each of the `folds` is one run, which leaves out a ninth of the blocks or a fifth of the others.
    By default, all surveys take their turn, and else as many folds as hold 200 rows. `others` are
    further workflows, which lose the same rows and are compared with the first.
    """
    if leave not in (None, *KINDS):
        raise InputError(f"{leave!r} cannot be left out. Choose one of: {', '.join(KINDS)}.")
    if not (size is None or size > 0) or not (folds is None or folds >= 1):
        raise InputError("`size` and `folds` must be positive.")
    workflows = [workflow, *others]
    with ExitStack() as stack:
        jobs = [stack.enter_context(held_job(one, in_store=True)) for one in workflows]
        sets = _chosen(jobs[0], data)
        holdout = Holdout({one.name: leave or _usual_kind(one) for one in sets}, size)
        rows = [_grouped_rows(job, holdout) for job in jobs]
        turns = _turns(rows[0], folds or (FOLDS if leave == "surveys" else None))
        warnings = stack.enter_context(_collected_warnings())
        parts = []
        for name, job, own in zip(_names(workflows), jobs, rows, strict=True):
            folder = stack.enter_context(passing_folder(job))
            for fold, groups in enumerate(turns, 1):
                left_out = own[own["group"].isin(groups)]
                trial = _trial(job, replace(holdout, groups=groups), left_out, folder / str(fold))
                run_job(trial, scheduler, workers, progress)
                parts.append(_predicted(trial, left_out).assign(workflow=name, fold=fold))
    points = pd.concat(parts, ignore_index=True)
    units = {one.name: unit_shown(quantity_named(one.signal).unit) for one in sets}
    return Validation(points, units, holdout.kinds, list(dict.fromkeys(warnings)))


def _names(workflows: list[WorkflowLike]) -> list[str]:
    """The files' names, or their paths where those are alike."""
    paths = [
        f"workflow {number}" if isinstance(one, Mapping) else without_credentials(fspath(one))
        for number, one in enumerate(workflows, 1)
    ]
    names = [PurePosixPath(path).name for path in paths]
    if len(set(paths)) < len(paths):
        raise InputError("A workflow is given twice. Name each once.")
    return names if len(set(names)) == len(names) else paths


def _chosen(job: Job, names: Sequence[str] | str | None) -> list[Data]:
    sets = {data.name: data for data in job.workflow.data}
    if not names:
        low = [one for one in sets.values() if not quantity_named(one.signal).is_from_satellites]
        return low or list(sets.values())
    names = [names] if isinstance(names, str) else names
    for name in names:
        if name not in sets:
            raise InputError(f"The workflow has no data {name!r}. It has: {listed(list(sets))}.")
    return [sets[name] for name in names]


def _usual_kind(data: Data) -> str:
    quantity = quantity_named(data.signal)
    if quantity.is_sea_level and quantity.name != "mean_dynamic_topography":
        return "passes"
    return "stretches" if data.parameters or data.filter_length else "blocks"


def _grouped_rows(job: Job, holdout: Holdout) -> pd.DataFrame:
    """All rows that may be left out, in the order of the files, each with its `group`."""
    if missing := holdout.kinds.keys() - {data.name for data in job.workflow.data}:
        raise InputError(
            f"One workflow has no data named {listed(sorted(missing))}. "
            "Give the same data the same `name` in all, or choose some with --data."
        )
    background = Background.read(job)
    parts = []
    for batch in batches_of(job):
        name = batch.source.name
        if not isinstance(batch.source, Data) or name not in holdout.kinds:
            continue
        files = dict(enumerate(map(job.short, batch.files), batch.first_file))
        for table in labelled_rows(job, batch, background, []):
            longitude, latitude = table[["longitude", "latitude"]].to_numpy().T
            inside = job.tiling.contains(longitude, latitude)
            parts.append(
                table.filter(["line", "longitude", "latitude"]).assign(
                    data=name,
                    file=table["file"].map(files),
                    track=table.get("track", ""),
                    group=groups_of(holdout, name, table),
                    kind=holdout.kinds[name],
                    is_inside=np.bincount(inside, minlength=len(table)) > 0,
                )
            )
    return pd.concat(parts, ignore_index=True)


def _turns(rows: pd.DataFrame, folds: int | None) -> list[frozenset[str]]:
    """The groups that each run leaves out."""
    turn = pd.Series(0, rows["group"].unique())
    for kind, own in rows.groupby("kind"):
        groups = own["group"].unique()
        if len(groups) < 2:
            raise InputError(
                f"{listed(list(own['data'].unique()))}: the rows make only one of the {kind}, so "
                "nothing would be left to predict from. Choose other --leave or --size."
            )
        if kind in ("surveys", "passes"):
            turn[groups] = np.arange(len(groups)) % FOLDS
        else:
            turn[sorted(groups)] = np.arange(len(groups))
    counts = rows.loc[rows["is_inside"], "group"].map(turn).value_counts().sort_index()
    if not len(counts):
        raise InputError("No observation lies in the region. Check region.bounds and the columns.")
    folds = folds or 1 + int(counts.cumsum().searchsorted(_ENOUGH))
    return [frozenset(turn.index[turn == number]) for number in counts.index[:folds]]


def _trial(job: Job, holdout: Holdout, left_out: pd.DataFrame, folder: Folder) -> Job:
    """The job with the rows that are left out as its points, and with next to no grid."""
    workflow = job.workflow
    losing = set(left_out["data"])
    points = [PointSet(**one.model_dump()) for one in workflow.data if one.name in losing]
    west, east, south, north = workflow.region.bounds
    spacing = min(workflow.region.cell, east - west, north - south) / 4
    output = {"path": folder.url, "dates": workflow.output.dates[:1], "ensemble": 0}
    changes = {"points": points, "output": workflow.output.model_copy(update=output)}
    if workflow.solver.method != "spectral":  # that one solves on the grid's own nodes
        changes["region"] = workflow.region.model_copy(update={"spacing": spacing})
    return replace(job, workflow=workflow.model_copy(update=changes), holdout=holdout)


def _predicted(trial: Job, left_out: pd.DataFrame) -> pd.DataFrame:
    parts = []
    for data in trial.workflow.data:
        rows = left_out[left_out["data"] == data.name].drop(columns=["kind", "is_inside"])
        if not len(rows):
            continue
        found = open_table(trial.store, f"points/{data.name}")
        is_test = found["predicted"].notna()
        if not quantity_named(data.signal).is_oceanic:
            is_test &= ~(found["distance"] < _SAME_STATION)
        rows = rows.reset_index(drop=True).join(found[[*_FOUND, "distance"]])[is_test]
        for name, by in (("misfit", "predicted"), ("misfit_of_reference", "reference")):
            rows[name] = rows["observed"] - rows[by]
            if "bias" in data.parameters:
                rows[name] -= rows.groupby("track")[name].transform("mean")
        parts.append(rows)
    return pd.concat(parts)


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """Each run would repeat the notes of the workflow's own. So only its warnings are kept."""
    warnings: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        if isinstance(record.msg, Finding) and record.msg.is_warning:
            warnings.append(record.msg.text)
        return not isinstance(record.msg, Finding)

    logger = logging.getLogger("tilegeo")
    logger.addFilter(keep)
    try:
        yield warnings
    finally:
        logger.removeFilter(keep)
