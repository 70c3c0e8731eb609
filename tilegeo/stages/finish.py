"""Making the draft the store's result. The process that holds the lock does this itself."""

import logging
from dataclasses import asdict, dataclass
from datetime import UTC, datetime

from tilegeo.cell.ocean import Sea
from tilegeo.cell.solved import SolvedCell
from tilegeo.cell.spectra import RegionalSpectrum
from tilegeo.findings import Finding
from tilegeo.reduction.background import StoredBackground
from tilegeo.stages.sea import sea_attributes, sea_notes
from tilegeo.store.cells import keep_only
from tilegeo.store.identity import Identity
from tilegeo.store.lock import require_lock
from tilegeo.store.result import as_attributes, publish
from tilegeo.store.unfinished import end_run
from tilegeo.store.work import Folder
from tilegeo.workflow.job import Job

log = logging.getLogger("tilegeo")


@dataclass(frozen=True, eq=False)
class Outcome:
    """What the graph has found, beside what it has written into the draft."""

    ground: StoredBackground | None
    regional: RegionalSpectrum | None
    sea: Sea | None
    cells: list[SolvedCell]
    notes: list[list[Finding]]
    """Of the tables, and of each set of points."""


def finish(
    job: Job, identity: Identity, of_plan: list[Finding], found: Outcome, draft: Folder
) -> None:
    if kept := sum(cell.was_kept for cell in found.cells):
        log.warning("%d of %d cells were solved already, and were kept.", kept, len(found.cells))
    attributes = {
        "title": "Gravity field by least-squares collocation",
        "history": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} tilegeo run",
        **asdict(identity),
        **found.cells[0].rows.background.conventions,
    }
    notes = [] if found.ground is None else list(found.ground.notes)
    if found.regional is not None:
        notes += found.regional.notes
    notes += [note for own in found.notes for note in own]
    if found.sea is not None:
        attributes |= sea_attributes(found.sea.fit)
        notes += sea_notes(job)
    for note in notes:
        log.warning(note)
    require_lock(job)
    publish(draft, attributes | as_attributes(of_plan + notes))
    end_run(job.store)
    keep_only(job.store, [cell.result for cell in found.cells])
