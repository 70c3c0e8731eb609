"""From a workflow's files to checked rows, with defaults filled in and omissions noted."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from tilegeo.checks.slips import of_unit
from tilegeo.errors import InputError, listed
from tilegeo.field.conventions import free_water_correction, gravity_corrections
from tilegeo.field.quantities import (
    EQUATORIAL_BAND,
    GEOIDS,
    GRAVITY,
    SLOPE,
    Quantity,
    quantity_named,
)
from tilegeo.findings import Finding, routine, warning
from tilegeo.formats.benchmarks import open_benchmarks
from tilegeo.formats.coastlines import is_land
from tilegeo.formats.dates import seconds_since_1970
from tilegeo.formats.labels import BOUGUER
from tilegeo.formats.opening import open_table
from tilegeo.formats.reader import Hints, Omissions, Reader
from tilegeo.formats.vocabulary import Vocabulary
from tilegeo.model.combination import split_noise
from tilegeo.ocean.passes import pass_labels, usual_time_units
from tilegeo.reduction.background import Background
from tilegeo.reduction.conventions import (
    above_sea_level,
    convention_notes,
    conventions_of,
    conversion,
    declared_corrections,
    has_ellipsoidal_heights,
)
from tilegeo.reduction.fast_records import one_per_second, without_inertial_motion
from tilegeo.reduction.height_column import height_label
from tilegeo.reduction.land import Land
from tilegeo.reduction.rows import PLACE
from tilegeo.reduction.selection import by_flag, by_time_and_place
from tilegeo.reduction.slopes import on_level_of, summed_slopes
from tilegeo.workflow.dates import DAYS
from tilegeo.workflow.entries import Data, PointSet
from tilegeo.workflow.job import Job

_SHORTEST_PASS = 5
_DRAUGHT = 3.0
"""In metres. A ship's gravimeter lies no deeper."""
_ASHORE = 0.2
"""Observed gravity without heights is no ship's if more than this share lies on land.

The coastline is coarse.
"""
_READINGS = (1000.0, 10_000.0)
"""In mGal: the range of a relative gravimeter's dial."""
_MANY_GAPS = 0.2
_MANY = 0.05
"""If a larger share of the values is impossible, their unit is a likelier cause than blunders."""


def read_rows(
    job: Job, source: Data | PointSet, path: str, background: Background, notes: list[Finding]
) -> Iterator[pd.DataFrame]:
    """The rows of one file in parts, indexed by line.

    Heights that come from the terrain are NaN.
    """
    quantity = quantity_named(source.signal)
    data = source if isinstance(source, Data) else None
    needs_time = quantity.is_oceanic or (data is not None and "tilt" in data.parameters)
    tracked = data is not None and data.has_tracks
    surveyed = (
        data is not None
        and data.are_stations
        and job.workflow.models_surveys
        and job.workflow.stations.surveys
    )
    has_sigmas = data is None or data.error_covariance is None
    wanted = {
        "sigma": has_sigmas,
        "track": tracked or surveyed,
        "cycle": tracked,
        "time": needs_time,
        "nadir_offset": data is not None and quantity.is_sea_level,
    }
    named = BOUGUER if source.bouguer_density else source.quantity
    vocabulary = replace(
        Vocabulary.of(named, source.variable),
        takes_any_value=data is not None,
        survey=None if data is None else data.survey,
        flag=source.flag,
        finds_survey=surveyed,
        unneeded=tuple(name for name, needed in wanted.items() if not needed),
        needs_time=needs_time,
    )
    reader = _opened(source, path, vocabulary, background, notes)
    _check_columns(job, source, reader, notes)
    ellipsoid, tide_system = conventions_of(source, reader, background, notes)
    notes.extend(map(routine, convention_notes(source, background, ellipsoid)))
    is_ellipsoidal = has_ellipsoidal_heights(source, reader, background, notes)
    lacking = declared_corrections(source, reader, notes)
    time_units = source.time_units
    passes = 0
    submerged = 0
    incomplete = Omissions()
    total = 0
    left_out = Counter[str]()
    averaged = Counter[str]()
    for table in reader:
        if data is not None:
            if data.error_covariance is not None:
                table["row"] = (data.error_offset or 0) + total + np.arange(len(table))
            total += len(table)
        table = by_flag(source, table, left_out)
        _refuse_impossible(source, reader, table)
        if source.quantity == "gravity" and "height" not in table and source.height is None:
            _refuse_land_without_heights(reader, table)
        if source.sigma is not None:
            if "sigma" in table:
                table["sigma"] = table["sigma"].fillna(source.sigma)
            else:
                table["sigma"] = source.sigma
        if surveyed:
            table["track"] = table["track"].fillna("") if "track" in table else ""
        if data is not None:
            if data.noise_spectrum is not None:
                table["sigma"] = split_noise(background.errors[data.name])[0]
            missing = table.isna().any(axis=1)
            incomplete.add(table.index[missing])
            table = table[~missing].copy()
            if "sigma" in table:
                problem = "is not positive. Give the row's true noise."
                reader.refuse(table, "sigma", table["sigma"] <= 0, problem)
        else:
            if "sigma" in table:
                problem = "is negative. Give the point's true noise, or NaN."
                reader.refuse(table, "sigma", table["sigma"] < 0, problem)
            for name in table.columns.drop(["value", "sigma"], errors="ignore"):
                problem = "is missing, so nothing can be predicted. Mend the line."
                reader.refuse(table, name, table[name].isna(), problem)
        table["lacks_height"] = "height" not in table and source.height is None
        if "height" not in table:
            table["height"] = np.nan if _lies_on_terrain(job, source) else float(source.height or 0)  # type: ignore[arg-type]
        if is_ellipsoidal and len(table):
            table = above_sea_level(job, source, table, background)
        if source.quantity == "gravity" and (
            background.reference is not None or source.signal == "gravity_anomaly"
        ):
            submerged += _correct_for_water(table, background.land)
        if quantity.is_oceanic:
            problem = (
                f"is not 0, where a {quantity.name} lies. "
                "If this column holds the values, name it `value`."
            )
            reader.refuse(table, "height", table["height"] != 0, problem)
        if quantity.is_current and data is not None:
            problem = (
                f"lies within {EQUATORIAL_BAND:g}° of the equator, "
                "where currents are not geostrophic. Leave it out."
            )
            reader.refuse(table, "latitude", table["latitude"].abs() < EQUATORIAL_BAND, problem)
        if quantity.is_oceanic and "time" in table and len(table):
            if reader.is_dated:
                time_units = "seconds since 1970-01-01"
            time_units = time_units or _guessed_units(job, path, table, notes)
            seconds = seconds_since_1970(table["time"].to_numpy(), time_units)
            epoch = seconds_since_1970(np.zeros(1), DAYS)
            table["time"] = (seconds - epoch) / 86_400
        if quantity.is_sea_level and data is not None and "track" not in table and len(table):
            number = pass_labels(table).astype(int)
            # Else the rows are not in the order of flight.
            if np.median(np.bincount(number)[number]) >= _SHORTEST_PASS:
                table["track"] = (passes + number + 1).astype(str)
                passes = passes + number.max() + 1
        if source.quantity == SLOPE and len(table):
            table = _as_heights(reader, table, background)
        if "value" in table:
            table["value"] += conversion(source, table, background, ellipsoid, tide_system)
            place = table["latitude"].to_numpy(), np.zeros(len(table))
            table["value"] += gravity_corrections(
                lacking, *place, background.conventions["ellipsoid"]
            )
        if len(table):
            table = by_time_and_place(source, table, left_out)
        if data is not None:
            table = _averaged_in_time(data, table, averaged)
        yield table
    notes.extend(
        routine(f"{path}: {count:,} row(s) {reason}, and are not used.")
        for reason, count in (+left_out).items()
    )
    if averaged:
        period = "second, without spikes" if quantity.is_sea_level else "inertial period"
        note = (
            f"{averaged['rows']:,} rows are taken as {averaged['means']:,} means of one {period}."
        )
        notes.append(routine(f"{path}: {note}"))
    notes.extend(map(routine, reader.notes))
    if submerged:
        note = f"{submerged:,} station(s) lie under the sea, and get the free-water correction."
        notes.append(routine(f"{path}: {note}"))
    if data is not None and "track" not in reader.positions:
        untracked = f"{path}: no track column, so"
        if passes:
            notes.append(routine(f"{untracked} the rows were split into {passes:,} passes."))
        elif "tilt" in data.parameters:
            notes.append(routine(f"{untracked} the whole file is one track."))
    if omitted := incomplete.count:
        note = (
            f"{path}: {omitted:,} row(s) with a missing value are not used: "
            f"{reader.place} {incomplete}."
        )
        # An altimeter's flags reject every row over land, as a matter of routine.
        notes.append(warning(note, only_if=omitted > _MANY_GAPS * total and reader.place == "line"))
    if data and data.error_covariance:
        _check_matrix(data, path, total, len(background.errors[data.name]))


def _opened(
    source: Data | PointSet,
    path: str,
    vocabulary: Vocabulary,
    background: Background,
    notes: list[Finding],
) -> Reader:
    hints = Hints(source.columns, source.crs, source.sheet)
    benchmarks = open_benchmarks(path, vocabulary, hints) if source.signal in GEOIDS else None
    reader = benchmarks or open_table(path, vocabulary, hints)
    if isinstance(source.columns, dict) and not benchmarks:
        reader.require_told()
    if source.height is not None and "height" in reader.about:
        return open_table(
            path, replace(vocabulary, unneeded=(*vocabulary.unneeded, "height")), hints
        )
    is_told = isinstance(source.columns, list) or source.height is not None
    if is_told or "height" in reader.positions or not vocabulary.looks_for_heights:
        return reader

    def opened_with(label: str) -> Reader:
        return open_table(path, vocabulary.telling({"height": label}), hints)

    if (label := height_label(source, reader, opened_with, background.dry_dem)) is None:
        return reader
    note = f"{label!r} fits the values or the DEM as a height above sea level, and is taken for it."
    notes.append(routine(f"{path}: {note}"))
    return opened_with(label)


def _as_heights(reader: Reader, slopes: pd.DataFrame, background: Background) -> pd.DataFrame:
    if "track" not in slopes:
        raise InputError(
            f"{reader.path}: a slope rises in the direction of flight, which these rows do not "
            "show. Give them in the order in which they were measured."
        )
    heights = summed_slopes(slopes)
    model = partial(background.model_values, "sea_surface_height")
    return heights.assign(value=on_level_of(heights, model)) if len(heights) else heights


def _as_given(source: Data | PointSet) -> Quantity:
    """That of the values in the file."""
    if source.quantity == SLOPE:
        return replace(quantity_named("deflection_north"), long_name="slope of the sea surface")
    return quantity_named(source.signal)


def _averaged_in_time(data: Data, table: pd.DataFrame, averaged: Counter[str]) -> pd.DataFrame:
    """`averaged` counts the `rows` that were, and their `means`."""
    quantity = quantity_named(data.signal)
    if not quantity.is_oceanic or "time" not in table or data.error_covariance or not len(table):
        return table
    means = one_per_second(table) if quantity.is_sea_level else without_inertial_motion(table)
    if means is not table:
        averaged.update(rows=len(table), means=len(means))
    return means


def _correct_for_water(table: pd.DataFrame, land: Land) -> int:
    """Give observed gravity under the sea the free-water correction.

    Returns the number of stations that lie deeper than a ship's gravimeter.
    """
    longitude, latitude, height = table[PLACE].to_numpy().T
    is_submerged = land.is_under_water(longitude, latitude, height)
    depth = np.where(is_submerged, -height, 0.0)
    table["value"] += free_water_correction(depth, land.water_density)
    return int((is_submerged & (height < -_DRAUGHT)).sum())


def _check_matrix(data: Data, path: str, rows: int, size: int) -> None:
    if data.error_offset is None and size != rows:
        remedy = "Give one file and its matrix, or an `error_offset` into a shared one."
        raise InputError(
            f"{path} has {rows:,} rows, but {data.error_covariance} has {size:,}. {remedy}"
        )
    before = data.error_offset or 0
    if before + rows > size:
        raise InputError(
            f"{path} has {rows:,} rows, but {data.error_covariance} has only "
            f"{max(size - before, 0):,} after the first {before:,}. Check `error_offset`."
        )


def _refuse_impossible(source: Data | PointSet, reader: Reader, table: pd.DataFrame) -> None:
    if "value" not in table:
        return
    quantity = _as_given(source)
    placed = table.dropna(subset=["longitude", "latitude", "value"])
    possible = (8e5, 9.9e5) if source.quantity == "gravity" else (-quantity.limit, quantity.limit)
    is_impossible = ~placed["value"].between(*possible)
    if is_impossible.any():
        problem = f"is impossible for a {quantity.long_name} in {quantity.unit}."
        if source.quantity == "gravity":
            problem = "is not gravity in mGal, which is near 980,000."
        units = {
            factor: slip
            for factor, slip in of_unit(quantity.unit).items()
            if (factor * placed["value"]).between(*possible).all()
        }
        remedy = "Check the unit and the column, and write NaN for a gap."
        if units and is_impossible.mean() > _MANY:
            remedy = (
                f"The values would be possible if {units[max(units)].finding}. "
                "Name their unit in the header."
            )
        elif source.signal in GRAVITY and _READINGS[0] < placed["value"].median() < _READINGS[1]:
            remedy = (
                "If these are a gravimeter's relative readings, tie them to a base station first."
            )
        reader.refuse(placed, "value", is_impossible, f"{problem} {remedy}")


def _refuse_land_without_heights(reader: Reader, table: pd.DataFrame) -> None:
    longitude, latitude = table[["longitude", "latitude"]].dropna().to_numpy().T
    if is_land(longitude, latitude).sum() > _ASHORE * len(table):
        unused = f" Its other columns are: {listed(reader.unused)}." if reader.unused else ""
        raise InputError(
            f"{reader.path}: gravity on land needs heights, "
            f'since a metre makes 0.3 mGal, and no column is called so.{unused} Name one "height", '
            'or set `height` to metres or to "terrain".'
        )


def _guessed_units(job: Job, path: str, table: pd.DataFrame, notes: list[Finding]) -> str:
    units = usual_time_units(table)
    if job.workflow.models_sea or job.workflow.solver.method == "loess":
        note = f"{path}: times are taken as {units}. If they are not, set `time_units`."
        notes.append(routine(note))
    return units


def _lies_on_terrain(job: Job, source: Data | PointSet) -> bool:
    """Whether rows without a height take the DEM's."""
    if source.height is not None or job.workflow.terrain is None:
        return source.height == "terrain"
    # Its grids lie at one height, as a geoid's residuals do.
    if job.workflow.solver.method == "spectral":
        return source.signal == "geoid"
    quantity = quantity_named(source.signal)
    # Observed gravity without heights is a ship's, also where a DEM's shore reaches out to it.
    return not (quantity.is_oceanic or quantity.is_from_satellites or source.quantity == "gravity")


def _check_columns(job: Job, source: Data | PointSet, reader: Reader, notes: list[Finding]) -> None:
    path = reader.path
    columns = reader.positions
    quantity = quantity_named(source.signal)
    given = _as_given(source)
    for name in ("value", "sigma"):
        unit = reader.units.get(name, given.unit)
        if unit != given.unit:
            raise InputError(
                f"{path}: {reader.labels[name]!r} is in {unit}, but a {given.long_name} is in "
                f"{given.unit}. Check `quantity` and the column."
            )
    if "height" in columns and source.height is not None:
        raise InputError(
            f"{path}: the file has a height column, "
            f"and {source.name!r} has a `height`. Leave one out."
        )
    if "height" not in columns and source.height is None and not quantity.is_oceanic:
        if _lies_on_terrain(job, source):
            notes.append(routine(f"{path}: no heights, so the points are taken to lie on the DEM."))
        elif source.quantity == "gravity":
            note = "no heights, so gravity is taken as observed at sea level."
            notes.append(routine(f"{path}: {note}"))
        elif quantity.is_gradient:
            note = "no heights, so the gradients are taken at height 0. Give `height` in metres."
            notes.append(warning(f"{path}: {note}"))
    predicts_anomalies = isinstance(source, PointSet) and quantity.fields == ("varying",)
    if job.workflow.solver.method == "loess" or predicts_anomalies:
        reader.require("time", "Sea level is mapped in time, so each row needs one.")
    has_other_heights = source.height is not None or _lies_on_terrain(job, source)
    if source.bouguer_density is not None and not has_other_heights:
        reader.require("height", "The plate cannot be put back without heights.")
    if source.period is not None:
        reader.require("time", "A `period` needs each row's time.")
    if not isinstance(source, Data):
        return
    reader.require("value", "Name it with `variable`.")
    if source.quantity == SLOPE and "value" not in reader.units:
        raise InputError(
            f"{path}: slopes come in microradians and in arc seconds. "
            'Name their unit in the header, as in "slope (microradian)".'
        )
    if source.sigma is not None and "sigma" in columns:
        note = f"{path}: the sigma column is used; the workflow's `sigma` only fills its gaps."
        notes.append(routine(note))
    if source.stack:
        for name in ("track", "cycle"):
            reader.require(name, "Stacking needs each row's pass and cycle.")
