"""Mapping one cell by loess, in the place of collocation."""

import time
from datetime import UTC, datetime
from functools import partial

import numpy as np

from tilegeo.cell.solved import SolvedCell, solved_once
from tilegeo.cell.targets import Targets, predicted_in_blocks
from tilegeo.cell.validation import check_point_rows, coverage_of
from tilegeo.cell.window import ReducedCell
from tilegeo.collocation.screening import LeftOut
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.findings import routine
from tilegeo.numerics.arrays import Floats, Integers, indices_by_label
from tilegeo.numerics.threads import in_parallel
from tilegeo.ocean.sampling import Smoother
from tilegeo.store.cells import CellResult, Predictions
from tilegeo.store.work import Stored
from tilegeo.workflow.job import Job


def map_by_loess(job: Job, cell: ReducedCell) -> SolvedCell:
    return solved_once(job, cell, [], partial(_mapped, job, cell))


def _mapped(job: Job, cell: ReducedCell, stored: Stored[CellResult]) -> CellResult:
    start = time.perf_counter()
    window = cell.window.load()
    data = window.observations
    remarks = set()

    def predict(targets: Targets) -> tuple[Predictions, list[str]]:
        found = np.full((2, len(targets.points)), np.nan)
        if len(data) and len(targets.points):
            found = _smoothed(job, data, targets.points)
        is_missing = np.isnan(found[0])
        if is_missing.any():
            remarks.add(routine("nodes with too few data around them are missing"))
        whole = targets.results(found[0], found[1], errors=np.empty((len(targets.points), 0)))
        informed = targets.informed(1.0 * is_missing, np.ones(is_missing.size), data.points)
        return Predictions(whole), informed

    points, informed = predicted_in_blocks(job, cell.rows, window, stored, predict)
    summary = {
        "no_data": not len(data),
        "observations": len(window.rows),
        "repeated": window.repeated,
        "spectrum": "none",
        "solver": "loess",
        "calibration": 1.0,
        "pieces": 1,
        "solved_at": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "predict_seconds": time.perf_counter() - start,
    }
    unknown = np.full(len(data), np.nan)
    left_out = LeftOut(unknown, unknown, np.ones(len(data)))
    for folder, rows in check_point_rows(job, cell.rows, window, data, left_out).items():
        points.whole[folder] = np.vstack([points.whole[folder], rows])
    tables = {"coverage": coverage_of(job, cell.rows.cell, window, data)}
    return CellResult(job.run_id, points, summary, None, tables, list(remarks), informed)


def _smoothed(job: Job, data: Observations, points: Points) -> Floats:
    """The value and its error variance against the low-passed sea: the noise, and the sampling
    error.
    """
    smoother = Smoother(data.points.longitude, data.points.latitude, data.points.time)
    signal_variance = max(data.value.var() - np.mean(data.sigma**2), 0.0)
    spans = job.workflow.solver.spans
    found = np.full((2, len(points)), np.nan)

    def smooth(index: Integers) -> None:
        place = points.longitude[index[0]], points.latitude[index[0]]
        bias, value, noise = smoother.at(
            *place, points.time[index], *spans, (data.value, data.sigma)
        )
        found[:, index] = value, noise + bias.clip(0) * signal_variance

    # By latitude, since neighbours along a parallel share their ideal filter.
    _, place_number = np.unique(points.latitude + 1j * points.longitude, return_inverse=True)
    in_parallel(smooth, indices_by_label(place_number))
    return found
