"""Checking a sample of each data set before any solve.

It is compared with the model, the DEM, the coastline and the other sets.
"""

from collections.abc import Iterator
from itertools import combinations, permutations

import numpy as np
import pandas as pd

from tilegeo.checks import slips
from tilegeo.checks.coverage import FINEST_DETAIL, covered_share, station_spacing
from tilegeo.checks.ground import against_coast, against_dem
from tilegeo.checks.model import Trial, Verdict, for_checking
from tilegeo.checks.pairs import against_other
from tilegeo.errors import InputError, joined
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.masses import ABOVE_ALL_TERRAIN
from tilegeo.field.quantities import quantity_named
from tilegeo.findings import Finding, routine, warning
from tilegeo.reduction.background import Background, StoredBackground
from tilegeo.reduction.gravity import as_signal
from tilegeo.reduction.off_dem import dem_findings
from tilegeo.reduction.rows import folder_of
from tilegeo.stages.partition import Tally, sample_of
from tilegeo.workflow.entries import Data
from tilegeo.workflow.job import Job

_GO_ON = "If the data are right as they are, write check = false in their [[data]]."
_FEW = 0.05
"""A slip that brings no larger share of the points into the region may do so by chance."""
_LEAST_COVERED = 0.25
"""The least share of the region with data. A country in its bounding box fills more."""


def check_data(job: Job, tallies: list[Tally], background: StoredBackground) -> list[Finding]:
    return checked(job, tallies, background.load(job))


def checked(job: Job, tallies: list[Tally], background: Background) -> list[Finding]:
    samples = {}
    for data in job.workflow.data:
        own = [
            tally.sample
            for tally in tallies
            if tally.folder == folder_of(job, data) and tally.sample is not None
        ]
        if own:
            samples[data.name] = data, sample_of(pd.concat(own, ignore_index=True))
    verdicts = []
    for data, table in samples.values():
        if verdict := _verdict(job, data, table, background):
            verdicts.append((data, verdict))
    if not verdicts:  # else the one that is wrong is known already
        verdicts = list(_among_sets(list(samples.values()), background))

    notes = [routine(text) for text in _repeats(list(samples.values()))]
    refusals = []
    for data, verdict in verdicts:
        where = job.short(job.locate(data.path))
        if verdict.slip is None:
            remedy = (
                "None of the usual slips explains that. "
                "Check the coordinates, the quantity and the unit."
            )
            notes.append(warning(f"{where}: {verdict.contradiction}. {remedy}"))
            continue
        refusal = slips.refusal(where, verdict.contradiction, verdict.slip)
        if data.check:
            refusals.append(InputError(f"{refusal} {_GO_ON}"))
        else:
            notes.append(warning(f"{refusal} They are used as they are."))
    if refusals:
        raise joined(refusals)
    for data, table in samples.values():
        folder = folder_of(job, data)
        parts = [part for one in tallies if one.folder == folder for part in one.off_dem]
        notes += dem_findings(data, table, parts, background)
    return notes + _layout_doubts(job, list(samples.values()), tallies)


def _layout_doubts(
    job: Job, samples: list[tuple[Data, pd.DataFrame]], tallies: list[Tally]
) -> list[Finding]:
    """Warnings if the data cover little of the region, or show detail that the grid lacks.

    Satellites see the whole region, but none of its detail. So they count only where there is
    nothing else.
    """
    low = [(data, table) for data, table in samples if table["height"].median() < ABOVE_ALL_TERRAIN]
    near = low or samples
    if not near:
        return []
    doubts = []
    tiling = job.tiling
    folders = [folder_of(job, data) for data, _ in near]
    parts = {part for one in tallies if one.folder in folders for part in one.covered}
    sample = pd.concat([table for _, table in near])
    across, up = tiling.fractions(sample["longitude"].to_numpy(), sample["latitude"].to_numpy())
    share = covered_share(across, up, parts)
    if share < _LEAST_COVERED:
        doubts.append(
            f"The data cover only {share:.0%} of the region, as a profile or a patch does, "
            "and cannot show the field in the rest of it. The errors there may be far too small. "
            "Add data, or narrow region.bounds."
        )
    node_spacing = np.radians(EARTH_RADIUS) * np.diff(tiling.latitude[:2])[0]
    if node_spacing >= FINEST_DETAIL / 2:
        return [warning(text) for text in doubts]
    for data, table in near:
        used = sum(one.used for one in tallies if one.folder == folder_of(job, data))
        own = table[table["is_used"]]
        spacing = station_spacing(own["longitude"].to_numpy(), own["latitude"].to_numpy(), used)
        if spacing < FINEST_DETAIL / 4 and not data.has_tracks:
            doubts.append(
                f"{data.name}: the points lie {spacing:.0f} m apart and "
                f"the nodes {node_spacing:.0f} m, but no covariance here resolves less than "
                f"{FINEST_DETAIL:.0f} m. The grid lacks the detail that they show."
            )
    return [warning(text) for text in doubts]


def _verdict(job: Job, data: Data, table: pd.DataFrame, background: Background) -> Verdict | None:
    """Of the verdicts on one data set, the first that names a slip, else the first."""
    if not table["is_used"].any():
        return _against_region(job, data, table)
    table = table[table["is_used"]]
    quantity = quantity_named(data.signal)
    model = for_checking(background.reference)
    verdicts = []
    has_own_heights = not quantity.is_oceanic and not table["lacks_height"].any()
    if background.dry_dem is not None and has_own_heights:
        geoid = None
        if model is not None:
            geoid = model.evaluate("height_anomaly", table["longitude"], table["latitude"])
        were_ellipsoidal = quantity.has_ellipsoidal_heights
        verdicts.append(against_dem(table, background.dry_dem, geoid, were_ellipsoidal))
    if "gravity" in quantity.fields and (model is not None or data.quantity == "gravity"):
        ellipsoid = background.conventions["ellipsoid"]
        trial = Trial(
            quantity,
            model,
            lambda rows: as_signal(data, rows, ellipsoid),
            is_observed_gravity=data.quantity == "gravity",
            has_free_level="bias" in data.parameters,
        )
        verdicts.append(trial.verdict(table))
    elif (ashore := against_coast(table, quantity.is_oceanic)) is not None:
        # Heights of hills at sea may be an aircraft's after all, so without a model that is only a
        # doubt.
        verdicts.append(ashore if quantity.is_oceanic else Verdict(ashore.contradiction, None))
    return min(filter(None, verdicts), key=lambda verdict: verdict.slip is None, default=None)


def _against_region(job: Job, data: Data, table: pd.DataFrame) -> Verdict | None:
    """The slip that keeps a data set out of the region. It would silently be left out."""
    shares = {}
    for slip in slips.possible(table):
        moved = slip.undo(table)
        found = job.tiling.distribute(
            moved["longitude"].to_numpy(), moved["latitude"].to_numpy(), job.workflow.margin(data)
        )
        shares[slip] = len({position for _, index in found for position in index}) / len(table)
    best = max(shares, key=lambda slip: shares[slip])
    return Verdict("the points lie outside the region", best) if shares[best] > _FEW else None


def _among_sets(
    samples: list[tuple[Data, pd.DataFrame]], background: Background
) -> Iterator[tuple[Data, Verdict]]:
    ellipsoid = background.conventions["ellipsoid"]
    blamed = set[str]()
    signals = [
        (data, table.assign(value=as_signal(data, table, ellipsoid))[table["is_used"]])
        for data, table in samples
    ]
    for (data, table), (other, known) in permutations(signals[::-1], 2):
        is_comparable = data.signal == other.signal and not table.empty and not known.empty
        if not is_comparable or {data.name, other.name} & blamed:
            continue
        if verdict := against_other(table, known, other.name, quantity_named(data.signal).unit):
            blamed.add(data.name)
            yield data, verdict


def _repeats(samples: list[tuple[Data, pd.DataFrame]]) -> Iterator[str]:
    for (first, earlier), (second, later) in combinations(samples, 2):
        if first.signal == second.signal and np.isin(later["hash"], earlier["hash"]).any():
            yield (
                f"{second.name} repeats rows of {first.name}, with the same place and value. "
                "Each counts once."
            )
