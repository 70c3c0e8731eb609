"""Comparing a sample of each data set with the model, the DEM, the coastline and the other sets, before any solve."""

from collections.abc import Iterator
from itertools import combinations, permutations

import numpy as np
import pandas as pd

from tilegeo.checks import slips
from tilegeo.checks.ground import against_coast, against_dem
from tilegeo.checks.model import Trial, Verdict, for_checking
from tilegeo.checks.pairs import against_other
from tilegeo.errors import InputError, joined, warning
from tilegeo.field.quantities import quantity_named
from tilegeo.stages.common.background import Background, StoredBackground
from tilegeo.stages.common.gravity import as_signal
from tilegeo.stages.common.rows import folder_of
from tilegeo.stages.partition import Tally, sample_of
from tilegeo.workflow.job import Job
from tilegeo.workflow.schema import Data

_GO_ON = "If the data are right as they are, write check = false in their [[data]]."
_FEW = 0.05
"""Of the points. A slip that brings no more into the region may do so by chance."""


def check_data(job: Job, tallies: list[Tally], background: StoredBackground) -> list[str]:
    """Returns warnings."""
    return checked(job, tallies, background.load(job))


def checked(job: Job, tallies: list[Tally], background: Background) -> list[str]:
    samples = {}
    for data in job.workflow.data:
        own = [tally.sample for tally in tallies if tally.folder == folder_of(job, data) and tally.sample is not None]
        if own:
            samples[data.name] = data, sample_of(pd.concat(own, ignore_index=True))
    verdicts = [
        (data, verdict) for data, table in samples.values() if (verdict := _verdict(job, data, table, background))
    ]
    if not verdicts:  # else the one that is wrong is known already
        verdicts = list(_among_sets(list(samples.values()), background))

    notes, refusals = list(_repeats(list(samples.values()))), []
    for data, verdict in verdicts:
        where = job.short(job.locate(data.path))
        if verdict.slip is None:
            remedy = "None of the usual slips explains that. Check the coordinates, the quantity and the unit."
            notes.append(warning(f"{where}: {verdict.contradiction}. {remedy}"))
        elif data.check:
            refusals.append(InputError(f"{slips.refusal(where, verdict.contradiction, verdict.slip)} {_GO_ON}"))
        else:
            notes.append(
                warning(f"{slips.refusal(where, verdict.contradiction, verdict.slip)} They are used as they are.")
            )
    if refusals:
        raise joined(refusals)
    return notes


def _verdict(job: Job, data: Data, table: pd.DataFrame, background: Background) -> Verdict | None:
    """The first that names a slip, else the first."""
    if (misplaced := _against_region(job, data, table)) is not None or not table["is_used"].any():
        return misplaced
    table, quantity = table[table["is_used"]], quantity_named(data.signal)
    model, verdicts = for_checking(background.reference), []
    if background.dry_dem is not None and not quantity.is_oceanic and not table["lacks_height"].any():
        is_above_sea = model is not None and data.signal != "gravity_disturbance"
        geoid = (
            model.evaluate("height_anomaly", table["longitude"], table["latitude"]) if model and is_above_sea else None
        )
        verdicts.append(against_dem(table, background.dry_dem, geoid))
    if "gravity" in quantity.fields and (model is not None or data.quantity == "gravity"):
        ellipsoid, is_observed = background.conventions["ellipsoid"], data.quantity == "gravity"
        trial = Trial(
            quantity, model, lambda rows: as_signal(data, rows, ellipsoid), is_observed, "bias" in data.parameters
        )
        verdicts.append(trial.verdict(table))
    elif (ashore := against_coast(table, quantity.is_oceanic)) is not None:
        # Heights of hills at sea may be an aircraft's after all, so without a model that is only a doubt.
        verdicts.append(ashore if quantity.is_oceanic else Verdict(ashore.contradiction, None))
    return min(filter(None, verdicts), key=lambda verdict: verdict.slip is None, default=None)


def _against_region(job: Job, data: Data, table: pd.DataFrame) -> Verdict | None:
    """A data set that misses the region would silently be left out."""
    if table["is_used"].any():
        return None
    shares = {}
    for slip in slips.possible(table):
        moved = slip.undo(table)
        found = job.tiling.distribute(
            moved["longitude"].to_numpy(), moved["latitude"].to_numpy(), job.workflow.margin(data)
        )
        shares[slip] = len({position for _, index in found for position in index}) / len(table)
    best = max(shares, key=lambda slip: shares[slip])
    return Verdict("the points lie outside the region", best) if shares[best] > _FEW else None


def _among_sets(samples: list[tuple[Data, pd.DataFrame]], background: Background) -> Iterator[tuple[Data, Verdict]]:
    ellipsoid, blamed = background.conventions["ellipsoid"], set[str]()
    signals = [
        (data, table.assign(value=as_signal(data, table, ellipsoid))[table["is_used"]]) for data, table in samples
    ]
    for (data, table), (other, known) in permutations(signals[::-1], 2):
        if data.signal != other.signal or table.empty or known.empty or {data.name, other.name} & blamed:
            continue
        if verdict := against_other(table, known, other.name, quantity_named(data.signal).unit):
            blamed.add(data.name)
            yield data, verdict


def _repeats(samples: list[tuple[Data, pd.DataFrame]]) -> Iterator[str]:
    for (first, earlier), (second, later) in combinations(samples, 2):
        if first.signal == second.signal and np.isin(later["hash"], earlier["hash"]).any():
            yield f"{second.name} repeats rows of {first.name}, with the same place and value. Each counts once."
