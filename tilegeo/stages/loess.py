"""The task that maps one cell by loess."""

import time
from datetime import UTC, datetime

import numpy as np
import pandas as pd

from tilegeo.arrays import Integers, indices_by_label
from tilegeo.ocean.sampling import Smoother
from tilegeo.stages.solve import STORED_DEGREES, Assignment
from tilegeo.stages.targets import Targets
from tilegeo.stages.validation import coverage_of
from tilegeo.stages.window import read_window
from tilegeo.store.records import Record
from tilegeo.store.result import TABLES
from tilegeo.threads import in_parallel
from tilegeo.workflow.job import Job


def smooth_cell(job: Job, assignment: Assignment, threads: int) -> bool:
    """The sigma is against the low-passed sea: the noise, and the sampling error at the variance of the data."""
    start, window = time.perf_counter(), read_window(job, (assignment.cell, assignment.rows))
    targets, data, options = Targets(job, assignment.cell, window), window.observations, job.workflow.solver
    points, found = targets.points, np.full((2, len(targets.points)), np.nan)
    if data is not None:
        smoother = Smoother(data.points.longitude, data.points.latitude, data.points.time)
        variance = max(data.value.var() - np.mean(data.sigma**2), 0.0)

        def smooth(index: Integers) -> None:
            place = points.longitude[index[0]], points.latitude[index[0]]
            bias, value, noise = smoother.at(*place, points.time[index], *options.spans, (data.value, data.sigma))
            found[:, index] = value, noise + bias.clip(0) * variance

        # By latitude, since neighbours along a parallel share their ideal filter.
        in_parallel(
            smooth, indices_by_label(np.unique(points.latitude + 1j * points.longitude, return_inverse=True)[1])
        )
    record: Record = {name: pd.DataFrame() for name in TABLES} | {
        "degree_variance": np.full(STORED_DEGREES.size, np.nan)
    }
    record["coverage"] = coverage_of(job, assignment.cell, window)
    record["summary"] = {
        "no_data": data is None,
        "observations": 0 if data is None else len(data),
        "repeated": window.repeated,
        "spectrum": "none",
        "solver": "loess",
        "calibration": 1.0,
        "note": "nodes with too few data around them are missing" if np.isnan(found).any() else "",
        "solved_at": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "predict_seconds": time.perf_counter() - start,
    }
    job.ledger.save(assignment.record, record | targets.results(*found), durably=True)
    return True
