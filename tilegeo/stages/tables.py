"""Gathering what each cell found out into the store's tables, and into notes for the user."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from tilegeo.cell.modelling import Region
from tilegeo.cell.solved import SolvedCell
from tilegeo.cell.targets import grid_labels
from tilegeo.errors import listed
from tilegeo.findings import Finding, routine, warning
from tilegeo.reduction.rows import Noise
from tilegeo.store import result as store
from tilegeo.store.cells import STORED_DEGREES
from tilegeo.store.models import stored_spectra, write_models
from tilegeo.store.work import Folder
from tilegeo.workflow.job import Job

_SHORT_TRACK = 3
"""A bias and a tilt leave nothing of fewer points."""
_POOR_CALIBRATION = 2.0
_LARGE_OFFSET = 5.0
"""In mGal. Ties to base stations are far better, so this is another datum."""
_MANY_OUTLIERS = 0.03
"""Real surveys hold a percent or two of blunders."""
_STEPS = ("less_model", "less_terrain")
_ROUGHER = 1.5
"""The second may exceed the first by chance, where the terrain offsets what else is left; but
hardly by so much.
"""
_CELLS_NAMED = 6
_CROSSOVER_RMS = ("rms_before", "rms_after")


def write_tables(
    job: Job,
    cells: list[SolvedCell],
    noise: Noise,
    region: Region | None,
    files: dict[str, list[str]],
    draft: Folder,
) -> list[Finding]:
    """`files` names those of each data set. Returns notes."""
    summaries = []
    models = {}
    remarks = defaultdict(list)
    informed = set[str]()
    tables: dict[str, list[pd.DataFrame]] = {name: [] for name in store.TABLES}
    for solved in cells:
        cell = solved.rows.cell
        result = solved.result.load()
        place = {"cell": cell.name, "row": cell.row, "column": cell.column, **cell.bounds}
        summaries.append(
            place | result.summary | {"note": "; ".join(one.text for one in result.remarks)}
        )
        for remark in result.remarks:
            remarks[remark].append(cell.name)
        informed.update(result.informed)
        models[cell.name] = result.model
        for name, table in result.tables.items():
            if len(table):
                table = _located(job, solved, table, files) if name == "outliers" else table
                tables[name].append(table.assign(cell=cell.name))
    if region is not None:
        tables["surveys"] = _surveys(job, region)
        tables["cruises"] = _cruises(job, region)
    summary = pd.DataFrame(summaries).set_index("cell")
    counts = pd.DataFrame(
        {data.name: [one.rows.count(job, data) for one in cells] for data in job.workflow.data}
    )
    store.write_cells(draft, summary, counts, STORED_DEGREES, stored_spectra(models))
    tables |= write_models(draft, models)
    for name, found in tables.items():
        store.write_table(draft, name, found)
    notes = _noise_notes(noise, tables["surveys"]) + _cell_notes(summary, remarks)
    notes += _uninformed_notes(job, informed) + _terrain_notes(tables["reductions"])
    notes += _cruise_notes(tables["cruises"])
    return (
        notes
        + _track_notes(tables["parameters"])
        + _outlier_notes(job, tables["outliers"], tables["reductions"])
    )


def _surveys(job: Job, region: Region) -> list[pd.DataFrame]:
    table = region.of_kind("survey")
    groups = [region.model.groups[name] for name in table.index]
    surveys = table.assign(
        data=[job.workflow.data[number].name for number in table["data"]],
        survey=table["label"],
        stations=table["observations"],
        sigma=table["noise"] / table["places"] * [group.noise_factor for group in groups],
        correlated_sigma=[group.correlated_sigma for group in groups],
        offset=np.nan_to_num(table.get("bias", 0.0)),
        offset_sigma=table.get("bias_sigma", np.nan),
    )
    return [surveys] if len(surveys) else []


def _cruises(job: Job, region: Region) -> list[pd.DataFrame]:
    table = region.of_kind("cruise")
    if not len(table):
        return []
    cruises = table.assign(
        data=[job.workflow.data[number].name for number in table["data"]],
        cruise=table["label"],
        drift=table["drift"] * table["length"],
        drift_sigma=table["drift_sigma"] * table["length"],
        crossovers=table["crossovers"].astype(int),
    )
    return [cruises]


def _located(
    job: Job, solved: SolvedCell, outliers: pd.DataFrame, files: dict[str, list[str]]
) -> pd.DataFrame:
    """The outliers with their file, line and observed value."""
    found = solved.window.load().rows.iloc[outliers["observation"]].reset_index(drop=True)
    names = [
        files[data][number] for data, number in zip(outliers["data"], found["file"], strict=True)
    ]
    return outliers.assign(file=names, line=found["line"], observed=found["observed"])


def _noise_notes(noise: Noise, surveys: list[pd.DataFrame]) -> list[Finding]:
    """What the stations' likelihood has found replaces the first estimate of their noise."""
    notes = dict(noise.notes)
    offsets = []
    for name, own in surveys[0].groupby("data") if surveys else []:
        least = own["sigma"].min()
        most = own["sigma"].max()
        if name in noise.sigmas and not notes[str(name)].is_warning:
            found = (
                f"{most:.2g} mGal"
                if len(own) == 1
                else f"{least:.2g} to {most:.2g} mGal in {len(own)} surveys"
            )
            notes[str(name)] = routine(f"{name}: no sigma is given; the data show {found}.")
        if len(off := own[own["offset"] != 0]):
            amounts = [
                f"{row.offset:+.2g} mGal" + f" in {row.survey}" * bool(row.survey)
                for row in off.itertuples()
            ]
            note = (
                f"{name}: the values are offset against those of other surveys, by {listed(amounts)}. That was taken "
                "off. The group `surveys` has the figures."
            )
            offsets.append(warning(note, only_if=off["offset"].abs().max() > _LARGE_OFFSET))
    return [*notes.values(), *offsets]


def _cruise_notes(cruises: list[pd.DataFrame]) -> list[Finding]:
    notes = []
    for name, own in cruises[0].groupby("data") if cruises else []:
        note = f"{name}: {len(own):,} line(s) were adjusted for the region, by biases of {own['bias'].min():+.1f} to "
        note += f"{own['bias'].max():+.1f} mGal."
        if (count := own["crossovers"].sum()) > 0:
            before, after = (
                np.sqrt((own["crossovers"] * own[one] ** 2).sum() / count) for one in _CROSSOVER_RMS
            )
            note += f" At their crossovers they differed by {before:.2g} mGal rms, and now by {after:.2g}."
        notes.append(routine(f"{note} The group `cruises` has the figures."))
    return notes


def _cell_notes(summary: pd.DataFrame, of_cells: dict[Finding, list[str]]) -> list[Finding]:
    """`of_cells` has the names of the cells that made each remark."""
    is_empty = summary["no_data"]
    remarks = [
        (
            is_empty & (summary["solver"] != "loess"),
            "have no data, and hold the reference model with its prior error",
        ),
        (
            ~is_empty & (summary["spectrum"] == "regional"),
            "have no fit of their own, and use the regional spectrum",
        ),
        (summary["repeated"] > 0, "hold rows that repeat another exactly; each counts once"),
    ]
    notes = [
        routine(f"{_listed(summary.index[which])} {remark}.")
        for which, remark in remarks
        if which.any()
    ]
    if (is_poor := summary["calibration"] > _POOR_CALIBRATION).any():
        notes.append(
            warning(
                f"{_listed(summary.index[is_poor])} misfit their own data over {_POOR_CALIBRATION:g} times more than "
                "predicted, and their errors are scaled up. Check the sigmas and units; for an offset, give its data "
                'set parameters = ["bias"].'
            )
        )
    for remark, names in of_cells.items():
        notes.append(replace(remark, text=f"In {_listed(names)}, {remark.text}."))
    return notes


def _uninformed_notes(job: Job, informed: set[str]) -> list[Finding]:
    labels = [
        label
        for own in grid_labels(job.workflow.output).values()
        for label in own
        if label not in informed
    ]
    text = (
        f"No data inform {listed(labels)}: such a grid holds only what was known before, with its prior error. Add "
        "data that see it, at the right place and time, or leave it out of [output]."
    )
    return [warning(text)] if labels else []


def _terrain_notes(reductions: list[pd.DataFrame]) -> list[Finding]:
    notes = []
    for name, own in pd.concat(reductions).groupby("data") if reductions else []:
        before, after = (
            np.sqrt(np.average(own[f"{step}_sd"] ** 2, weights=own["observations"]))
            for step in _STEPS
        )
        if after > _ROUGHER * before:
            text = f"{name}: taking the terrain off makes the data rougher, from an sd of {before:.3g} to {after:.3g}."
            notes.append(
                warning(
                    f"{text} Check the DEM and the heights, and whether the data are reduced already."
                )
            )
    return notes


def _track_notes(parameters: list[pd.DataFrame]) -> list[Finding]:
    if not parameters:
        return []
    longest = pd.concat(parameters).groupby(["data", "track"])["observations"].max()
    return [
        routine(
            f"{name}: {len(short):,} track(s) have fewer than {_SHORT_TRACK} points, such as {short.index[0][1]}. "
            "Their bias and tilt take up most of what they say."
        )
        for name, short in longest[longest < _SHORT_TRACK].groupby("data")
    ]


def _outlier_notes(
    job: Job, outliers: list[pd.DataFrame], counts: list[pd.DataFrame]
) -> list[Finding]:
    if not outliers:
        return []
    notes = []
    for name, own in pd.concat(outliers).groupby("data"):
        worst = own.sort_values("ratio", key=abs, ascending=False).head(3)
        shown = "; ".join(f"{row.file}, line {row.line}" for row in worst.itertuples())
        treatment = "removed" if job.workflow.screening.remove else "flagged, but used"
        if not job.workflow.screening.remove and (lighter := int((own["weight"] < 1).sum())):
            treatment = f"flagged, of which {lighter:,} got less weight"
        note = f"{name}: {len(own):,} outlier(s) {treatment}. The worst: {shown}. All are in the group `outliers`."
        total = sum(table.loc[table["data"] == name, "observations"].sum() for table in counts)
        notes.append(warning(note, only_if=len(own) > max(_MANY_OUTLIERS * total, len(worst))))
    return notes


def _listed(names: pd.Index | list[str]) -> str:
    more = ", …" if len(names) > _CELLS_NAMED else ""
    return f"{len(names)} cell(s) ({', '.join(names[:_CELLS_NAMED])}{more})"
