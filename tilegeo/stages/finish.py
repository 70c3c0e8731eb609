"""Making the draft the store's result. The process that holds the lock does this itself."""

import logging
from dataclasses import asdict, dataclass, fields
from datetime import UTC, datetime
from typing import Any

import numpy as np

from tilegeo.cell.modelling import Region
from tilegeo.checks.interpolation import Loss
from tilegeo.covariance.sea_surface import SeaSurface
from tilegeo.errors import listed
from tilegeo.field.quantities import EQUATORIAL_BAND, quantity_named
from tilegeo.findings import Finding, routine
from tilegeo.model.signal import Sea
from tilegeo.reduction.background import StoredBackground
from tilegeo.stages.gather import GatheredCells
from tilegeo.store.cells import keep_only
from tilegeo.store.draft import publish
from tilegeo.store.identity import Identity
from tilegeo.store.lock import require_lock
from tilegeo.store.result import EQUATOR_NOTE, as_attributes
from tilegeo.store.unfinished import end_run
from tilegeo.store.work import Folder
from tilegeo.workflow.job import Job

_NOTABLE_LOSS = 0.002
"""In metres. No geoid is so good that less would matter."""
log = logging.getLogger("tilegeo")


@dataclass(frozen=True, eq=False)
class Outcome:
    """What the graph has found, beside what it has written into the draft."""

    background: StoredBackground
    ground: StoredBackground | None
    region: Region | None
    cells: list[GatheredCells]
    notes: list[list[Finding]]
    """Of the tables, and of each set of points."""
    losses: list[dict[str, Loss]]
    """By interpolation, in each chunk."""


def finish(
    job: Job, identity: Identity, of_plan: list[Finding], found: Outcome, draft: Folder
) -> None:
    results = [result for part in found.cells for result in part.results]
    if kept := sum(part.kept for part in found.cells):
        log.warning("%d of %d cells were solved already, and were kept.", kept, len(results))
    attributes = {
        "title": "Gravity field by least-squares collocation",
        "history": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} tilegeo run",
        **asdict(identity),
        **found.background.conventions,
    }
    notes = [] if found.ground is None else list(found.ground.notes)
    if found.region is not None:
        notes += found.region.notes
    notes += [note for own in found.notes for note in own]
    if found.region is not None and found.region.model.sea is not None:
        attributes |= _sea_attributes(job, found.region.model.sea)
        notes += _sea_notes(job)
    for name in found.losses[0]:
        loss = Loss.joined([own[name] for own in found.losses if name in own])
        if loss.nodes:
            attributes[f"{name}_interpolation_error"] = round(loss.rms, 5)
            notes += _loss_notes(name, loss)
    for note in notes:
        log.warning(note)
    require_lock(job)
    publish(draft, attributes | as_attributes(of_plan + notes))
    end_run(job.store)
    keep_only(job.store, results)


def _loss_notes(name: str, loss: Loss) -> list[Finding]:
    text = (
        f"Interpolating the grid of the {name.replace('_', ' ')}, as PROJ and `heights` do, loses "
        f"about {100 * loss.rms:.1f} cm rms and up to {100 * loss.worst:.1f}, which is not in its "
        "sigmas. A region.spacing half as wide loses a quarter to a half of that."
    )
    return [routine(text)] if loss.rms >= _NOTABLE_LOSS else []


def _sea_attributes(job: Job, sea: Sea) -> dict[str, Any]:
    return {f"sea_{one.name}": getattr(sea, one.name) for one in fields(SeaSurface)} | {
        "sea_level": sea.level,
        "sea_datum": "The tracks' biases and tilts are zero on average over the region.",
        "sea_anomaly_reference": _mean_of_anomalies(job),
    }


def _mean_of_anomalies(job: Job) -> str:
    """What `sea_level_anomaly` is an anomaly of."""
    workflow = job.workflow
    anomalies = [
        one.name
        for one in workflow.data
        if "mean" not in quantity_named(one.signal).fields and one in workflow.sea_data
    ]
    if anomalies:
        return f"The mean surface that the makers of {listed(anomalies)} have taken off."
    if workflow.ocean is not None and workflow.ocean.prior is not None:
        prior = job.short(job.locate(workflow.ocean.prior))
        return f"The mean topography {prior}, as the data correct it."
    return "The mean of many years, as far as the data show it."


def _sea_notes(job: Job) -> list[Finding]:
    wanted = [*job.workflow.output.quantities, *(points.signal for points in job.workflow.points)]
    has_currents = any(quantity_named(name).is_current for name in wanted)
    is_near_equator = np.abs(job.tiling.latitude).min() < EQUATORIAL_BAND
    return [routine(EQUATOR_NOTE)] if has_currents and is_near_equator else []
