"""From a workflow's files to checked rows, with every default filled in and every omission noted."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from tilegeo.arrays import Floats
from tilegeo.errors import InputError
from tilegeo.field.conventions import ellipsoid_shift, tide_shift
from tilegeo.field.quantities import quantity_named
from tilegeo.formats.tables import TableReader
from tilegeo.pipeline.background import Background
from tilegeo.pipeline.job import Job
from tilegeo.pipeline.workflow import Data, PointSet

_VALUE_NAMES = {
    "gravity_anomaly": ("anomaly", "faa", "free_air", "free_air_anomaly", "freeair", "dg"),
    "gravity": ("g", "gobs", "g_obs", "gra_obs", "observed_gravity"),
    "deflection_north": ("xi",),
    "deflection_east": ("eta",),
    "gravity_disturbance": ("disturbance",),
    "height_anomaly": ("zeta",),
    "geoid": ("geoid_height", "undulation"),
    "sea_surface_height": ("ssh",),
    "potential_rr": ("trr", "t_rr", "tzz", "t_zz"),
}
# Units that a header may state and that are plainly not the quantity's own.
_FOREIGN_UNITS = {
    "m": r"[cmk]m|ft|feet|m?gal",
    "mGal": r"[uµμ]?gal|g\.?u\.?|[nuµμ]?m ?/? ?s.*|m",
    "1e-9 s-2": r"me|meotvos|mgal.*|1?/?s.*",
}


def read_rows(
    job: Job, source: Data | PointSet, path: str, background: Background, notes: list[str]
) -> Iterator[pd.DataFrame]:
    """The rows of one file in parts, indexed by line. Heights that come from the terrain are NaN."""
    quantity, data = quantity_named(source.signal), source if isinstance(source, Data) else None
    wanted = {
        "sigma": data and data.error_covariance is None,
        "track": data and data.has_tracks,
        "time": data and "tilt" in data.parameters,
    }
    skip = [name for name, needed in wanted.items() if not needed]
    reader = TableReader(path, source.columns, (source.quantity, *_VALUE_NAMES.get(source.quantity, ())), skip)
    notes.extend(reader.layout.notes)
    _check_columns(job, source, reader, notes)
    incomplete: list[int] = []
    omitted = total = 0
    for table in reader:
        if source.quantity == "gravity":
            problem = "is not gravity in mGal, which is near 980,000. Check the unit and the column."
            reader.refuse(table, "value", (table["value"] < 8e5) | (table["value"] > 9.9e5), problem)
        elif "value" in table:
            problem = f"is impossible for a {quantity.long_name} in {quantity.unit}. Check the unit and the column."
            reader.refuse(table, "value", table["value"].abs() > quantity.limit, problem)
        if data is not None:
            if data.sigma is not None:
                table["sigma"] = table["sigma"].fillna(data.sigma) if "sigma" in table else data.sigma
            if data.error_covariance is not None:
                table["row"] = total + np.arange(len(table))
            total += len(table)
            missing = table.isna().any(axis=1)
            incomplete, omitted = [*incomplete, *table.index[missing][:5]][:5], omitted + int(missing.sum())
            table = table[~missing].copy()
            if "sigma" in table:
                reader.refuse(table, "sigma", table["sigma"] <= 0, "is not positive. Give the row's true noise.")
        else:
            for name in table.columns.drop("value", errors="ignore"):
                reader.refuse(
                    table, name, table[name].isna(), "is missing, so nothing can be predicted. Mend the line."
                )
        if "height" not in table:
            table["height"] = np.nan if _lies_on_terrain(job, source) else float(source.height or 0)  # type: ignore[arg-type]
        if quantity.is_oceanic:
            problem = f"is not 0, where a {quantity.name} lies. If this column holds the values, name it `value`."
            reader.refuse(table, "height", table["height"] != 0, problem)
        if "value" in table:
            table["value"] += _conversion(source, table, background, source.ellipsoid, source.tide_system)
        yield table
    if omitted:
        shown = ", ".join(map(str, incomplete)) + (", …" if omitted > 5 else "")
        notes.append(f"{path}: {omitted:,} row(s) with a missing value are not used: line {shown}.")
    if data and data.error_covariance and (size := len(background.error_covariances[data.name])) != total:
        raise InputError(
            f"{path} has {total:,} rows, but {data.error_covariance} has {size:,}. Give one file and its matrix."
        )


def _lies_on_terrain(job: Job, source: Data | PointSet) -> bool:
    """For rows without a height."""
    if source.height is not None or job.workflow.terrain is None:
        return source.height == "terrain"
    is_ground = not quantity_named(source.signal).is_oceanic and not source.signal.startswith("potential")
    return source.signal == "geoid" or (job.workflow.removes_terrain and is_ground)


def _conversion(
    source: Data | PointSet, table: pd.DataFrame, background: Background, ellipsoid: str | None, tide_system: str | None
) -> Floats:
    """What brings the values to the result's ellipsoid and tide system."""
    quantity, target = quantity_named(source.signal), background.conventions
    latitude, height = table["latitude"].to_numpy(), table["height"].fillna(0).to_numpy()
    shift = np.zeros(len(table))
    if ellipsoid is not None and source.quantity != "gravity":
        shift += ellipsoid_shift(quantity, latitude, height, ellipsoid, target["ellipsoid"])
    if tide_system is not None and target["tide_system"] != "unknown":
        shift += tide_shift(quantity, latitude, tide_system, target["tide_system"])
    elif source.tide_system is not None:
        raise InputError(f"{source.name!r} has a tide_system, but the result has none. Set reference.tide_system.")
    return shift


def _check_columns(job: Job, source: Data | PointSet, reader: TableReader, notes: list[str]) -> None:
    path, columns, quantity = reader.path, reader.positions, quantity_named(source.signal)
    for name in ("value", "sigma"):
        unit = reader.layout.units.get(name, "")
        if name in columns and unit and re.fullmatch(_FOREIGN_UNITS.get(quantity.unit, ""), unit):
            raise InputError(
                f"{path}: the {name} is in {unit}, but a {quantity.name} is in {quantity.unit}. Convert it."
            )
    if "height" in columns and source.height is not None:
        raise InputError(f"{path}: the file has a height column, and {source.name!r} has a `height`. Leave one out.")
    if "height" not in columns and source.height is None and not quantity.is_oceanic:
        if _lies_on_terrain(job, source):
            notes.append(f"{path}: no heights, so the points are taken to lie on the DEM.")
        elif source.quantity == "gravity":
            notes.append(f"{path}: no heights, so gravity is taken as observed at sea level.")
        elif quantity.name == "potential_rr":
            notes.append(f"{path}: no heights, so the gradients are taken at height 0. Give `height` in metres.")
        elif job.workflow.terrain is not None:
            notes.append(f'{path}: no heights, so the points lie at 0. If they lie on the DEM, set height = "terrain".')
    if not isinstance(source, Data):
        return
    reader.require("value")
    if source.sigma is not None and "sigma" in columns:
        notes.append(f"{path}: the sigma column is used; the workflow's `sigma` only fills its gaps.")
    if "tilt" in source.parameters and "track" not in columns:
        notes.append(f"{path}: no track column, so the whole file is one track.")
    if quantity.name == "sea_surface_height" and not source.parameters:
        notes.append(f"{source.name}: with no `parameters`, dynamic topography and orbit errors go into the geoid.")
