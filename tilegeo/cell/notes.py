"""What the user is told of the solved cells, from the tables that they have filled."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tilegeo.cell.targets import grid_labels
from tilegeo.errors import listed
from tilegeo.field.points import unit_vectors
from tilegeo.findings import Finding, routine, warning
from tilegeo.reduction.rows import Noise
from tilegeo.workflow.job import Job

_SHORT_TRACK = 3
"""A bias and a tilt leave nothing of fewer points."""
_POOR_CALIBRATION = 2.0
_LARGE_OFFSET = 5.0
"""In mGal. Ties to base stations are far better, so this is another datum."""
_MANY_OUTLIERS = 0.03
"""Real surveys hold a percent or two of blunders."""
_ROUGHER = 1.5
"""Removing the terrain may raise the data's standard deviation by chance, but hardly so much."""
_CELLS_NAMED = 6
_WORST_PLACES = 3
_SIGNIFICANT = 2.0
"""In sigmas. The estimate is already shrunk towards 0, so chance seldom takes it so far."""
_LEAST_GROUND_ERROR = 2.0
"""In mGal. Over a degree, such an error of the ground data makes a decimetre."""


def notes_on(
    job: Job,
    noise: Noise,
    summary: pd.DataFrame,
    tables: dict[str, list[pd.DataFrame]],
    remarks: dict[Finding, list[str]],
    informed: set[str],
) -> list[Finding]:
    """`summary` has a row for each cell, and `tables` the parts of each of the store's tables.

    `remarks` has the names of the cells that made each one. `informed` has the labels of the grids
    that data inform in any cell.
    """
    return [
        *_noise_notes(noise, tables["surveys"]),
        *_cell_notes(summary, remarks),
        *_uninformed_notes(job, informed),
        *_terrain_notes(tables["reductions"]),
        *_ground_error_notes(tables["ground_errors"]),
        *_cruise_notes(tables["cruises"]),
        *_track_notes(tables["parameters"]),
        *_outlier_notes(job, tables["outliers"], tables["reductions"]),
    ]


def _by_data_set(parts: list[pd.DataFrame]) -> list[tuple[str, pd.DataFrame]]:
    """The name and the rows of each data set in a table."""
    if not parts:
        return []
    return [(str(name), own) for name, own in pd.concat(parts).groupby("data")]


def _noise_notes(noise: Noise, surveys: list[pd.DataFrame]) -> list[Finding]:
    """What the stations' likelihood has found replaces the first estimate of their noise."""
    notes = dict(noise.notes)
    offsets = []
    for name, own in _by_data_set(surveys):
        if name in noise.grids:
            notes[name] = routine(
                f"{name}: these are the nodes of a grid, and no measurements. Their error is taken "
                f"as {own['correlated_sigma'].max():.2g} mGal, and as correlated."
            )
        elif name in noise.sigmas and not notes[name].is_warning:
            least = own["sigma"].min()
            most = own["sigma"].max()
            if len(own) == 1:
                found = f"{most:.2g} mGal"
            else:
                found = f"{least:.2g} to {most:.2g} mGal in {len(own)} surveys"
            notes[name] = routine(f"{name}: no sigma is given; the data show {found}.")
        biased = own[own["offset"] != 0]
        if len(biased):
            offsets.append(_offset_note(name, biased))
    return [*notes.values(), *offsets]


def _offset_note(name: str, surveys: pd.DataFrame) -> Finding:
    amounts = []
    for row in surveys.itertuples():
        where = f" in {row.survey}" if row.survey else ""
        amounts.append(f"{row.offset:+.2g} mGal{where}")
    text = (
        f"{name}: the values are offset against those of other surveys, by {listed(amounts)}. "
        "That was taken off. The group `surveys` has the figures."
    )
    return warning(text, only_if=surveys["offset"].abs().max() > _LARGE_OFFSET)


def _ground_error_notes(parts: list[pd.DataFrame]) -> list[Finding]:
    """The worst places, each at least a degree from those before it."""
    if not parts:
        return []
    left = pd.concat(parts).sort_values("error", key=abs, ascending=False)
    left = left[left["error"].abs() > (_SIGNIFICANT * left["sigma"]).clip(_LEAST_GROUND_ERROR)]
    places: list[str] = []
    while len(left) and len(places) < _WORST_PLACES:
        worst = left.iloc[0]
        places.append(
            f"{worst.error:+.1f} mGal at longitude {worst.longitude:.1f}, "
            f"latitude {worst.latitude:.1f}"
        )
        vectors = unit_vectors(left["longitude"].to_numpy(), left["latitude"].to_numpy())
        left = left[vectors[:, 0] @ vectors < np.cos(np.radians(1))]
    text = (
        f"Against the satellite model, the ground data are off by {'; '.join(places)}. "
        "That is kept out of the geoid, but stays in the map of gravity. "
        "The group `ground_errors` has the figures."
    )
    return [warning(text)] if places else []


def _cruise_notes(cruises: list[pd.DataFrame]) -> list[Finding]:
    notes = []
    for name, own in _by_data_set(cruises):
        text = (
            f"{name}: {len(own):,} line(s) were adjusted for the region, "
            f"by biases of {own['bias'].min():+.1f} to {own['bias'].max():+.1f} mGal."
        )
        crossovers = own["crossovers"]
        if crossovers.sum() > 0:
            before = np.sqrt((crossovers * own["rms_before"] ** 2).sum() / crossovers.sum())
            after = np.sqrt((crossovers * own["rms_after"] ** 2).sum() / crossovers.sum())
            text += (
                f" At their crossovers they differed by {before:.2g} mGal rms, "
                f"and now by {after:.2g}."
            )
        notes.append(routine(f"{text} The group `cruises` has the figures."))
    return notes


def _cell_notes(summary: pd.DataFrame, remarks: dict[Finding, list[str]]) -> list[Finding]:
    is_empty = summary["no_data"]
    holds_prior = is_empty & (summary["solver"] != "loess")
    lacks_fit = ~is_empty & (summary["spectrum"] == "regional")
    has_repeats = summary["repeated"] > 0
    states = {
        "have no data, and hold the reference model with what distant data add to it": holds_prior,
        "have no fit of their own, and use the regional spectrum": lacks_fit,
        "hold rows that repeat another exactly; each counts once": has_repeats,
    }
    notes = [
        routine(f"{_listed_cells(summary.index[which])} {state}.")
        for state, which in states.items()
        if which.any()
    ]
    is_poor = summary["calibration"] > _POOR_CALIBRATION
    if is_poor.any():
        text = (
            f"{_listed_cells(summary.index[is_poor])} misfit their own data "
            f"over {_POOR_CALIBRATION:g} times more than predicted, "
            "and their errors are scaled up. Check the sigmas and units; "
            'for an offset, give its data set parameters = ["bias"].'
        )
        notes.append(warning(text))
    for remark, names in remarks.items():
        notes.append(replace(remark, text=f"In {_listed_cells(names)}, {remark.text}."))
    return notes


def _uninformed_notes(job: Job, informed: set[str]) -> list[Finding]:
    by_quantity = grid_labels(job.workflow.output)
    labels = [label for own in by_quantity.values() for label in own if label not in informed]
    text = (
        f"No data inform {listed(labels)}: "
        "such a grid holds only what was known before, with its prior error. "
        "Add data that see it, at the right place and time, or leave it out of [output]."
    )
    return [warning(text)] if labels else []


def _terrain_notes(reductions: list[pd.DataFrame]) -> list[Finding]:
    notes = []
    for name, own in _by_data_set(reductions):
        before = np.sqrt(np.average(own["less_model_sd"] ** 2, weights=own["observations"]))
        after = np.sqrt(np.average(own["less_terrain_sd"] ** 2, weights=own["observations"]))
        if after > _ROUGHER * before:
            text = (
                f"{name}: taking the terrain off makes the data rougher, "
                f"from an sd of {before:.3g} to {after:.3g}. "
                "Check the DEM and the heights, and whether the data are reduced already."
            )
            notes.append(warning(text))
    return notes


def _track_notes(parameters: list[pd.DataFrame]) -> list[Finding]:
    notes = []
    for name, own in _by_data_set(parameters):
        longest = own.groupby("track")["observations"].max()
        short = longest.index[longest < _SHORT_TRACK]
        if len(short):
            text = (
                f"{name}: {len(short):,} track(s) have fewer than {_SHORT_TRACK} points, "
                f"such as {short[0]}. Their bias and tilt take up most of what they say."
            )
            notes.append(routine(text))
    return notes


def _outlier_notes(
    job: Job, outliers: list[pd.DataFrame], counts: list[pd.DataFrame]
) -> list[Finding]:
    notes = []
    for name, own in _by_data_set(outliers):
        worst = own.sort_values("ratio", key=abs, ascending=False).head(3)
        shown = "; ".join(f"{row.file}, line {row.line}" for row in worst.itertuples())
        text = (
            f"{name}: {len(own):,} outlier(s) {_treatment(job, own)}. The worst: {shown}. "
            "All are in the group `outliers`."
        )
        total = sum(table.loc[table["data"] == name, "observations"].sum() for table in counts)
        are_many = len(own) > max(_MANY_OUTLIERS * total, len(worst))
        notes.append(warning(text, only_if=are_many))
    return notes


def _treatment(job: Job, outliers: pd.DataFrame) -> str:
    if job.workflow.screening.remove:
        return "removed"
    lighter = int((outliers["weight"] < 1).sum())
    return f"flagged, of which {lighter:,} got less weight" if lighter else "flagged, but used"


def _listed_cells(names: pd.Index | list[str]) -> str:
    more = ", …" if len(names) > _CELLS_NAMED else ""
    return f"{len(names)} cell(s) ({', '.join(names[:_CELLS_NAMED])}{more})"
