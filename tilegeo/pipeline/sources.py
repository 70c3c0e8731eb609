"""From a workflow's files to checked rows, with every default filled in and every omission noted."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from tilegeo.errors import InputError
from tilegeo.field.quantities import quantity_named
from tilegeo.formats.tables import TableReader
from tilegeo.pipeline.job import Job
from tilegeo.pipeline.workflow import Data, PointSet

_VALUE_NAMES = {
    "gravity_anomaly": ("anomaly", "faa", "free_air", "free_air_anomaly", "freeair", "dg"),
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


def read_rows(job: Job, source: Data | PointSet, path: str, notes: list[str]) -> Iterator[pd.DataFrame]:
    """The rows of one file in parts, indexed by line. Heights that come from the terrain are NaN."""
    quantity, is_data = quantity_named(source.quantity), isinstance(source, Data)
    wanted = {"sigma": is_data, "track": is_data and source.parameters, "time": is_data and "tilt" in source.parameters}  # type: ignore[union-attr]
    skip = [name for name, needed in wanted.items() if not needed]
    reader = TableReader(path, source.columns, (source.quantity, *_VALUE_NAMES.get(source.quantity, ())), skip)
    notes.extend(reader.layout.notes)
    _check_columns(job, source, reader, notes)
    incomplete = []
    for table in reader:
        if "value" in table:
            problem = f"is impossible for a {quantity.long_name} in {quantity.unit}. Check the unit and the column."
            reader.refuse(table, "value", table["value"].abs() > quantity.limit, problem)
        if isinstance(source, Data):
            if source.sigma is not None:
                table["sigma"] = table["sigma"].fillna(source.sigma) if "sigma" in table else source.sigma
            missing = table.isna().any(axis=1)
            incomplete.extend(table.index[missing])
            table = table[~missing].copy()
            reader.refuse(table, "sigma", table["sigma"] <= 0, "is not positive. Give the row's true noise.")
        else:
            for name in table.columns.drop("value", errors="ignore"):
                reader.refuse(
                    table, name, table[name].isna(), "is missing, so nothing can be predicted. Mend the line."
                )
        if "height" not in table:
            table["height"] = np.nan if source.height == "terrain" else float(source.height or 0)
        if quantity.at_sea_level:
            problem = f'is not 0, where this version takes a {quantity.name}. Use quantity = "height_anomaly".'
            reader.refuse(table, "height", table["height"] != 0, problem)
        yield table
    if incomplete:
        shown = ", ".join(map(str, incomplete[:5])) + (", …" if len(incomplete) > 5 else "")
        notes.append(f"{path}: {len(incomplete):,} row(s) with a missing value are not used: line {shown}.")


def _check_columns(job: Job, source: Data | PointSet, reader: TableReader, notes: list[str]) -> None:
    path, columns, quantity = reader.path, reader.positions, quantity_named(source.quantity)
    for name in ("value", "sigma"):
        unit = reader.layout.units.get(name, "")
        if name in columns and unit and re.fullmatch(_FOREIGN_UNITS.get(quantity.unit, ""), unit):
            raise InputError(
                f"{path}: the {name} is in {unit}, but a {quantity.name} is in {quantity.unit}. Convert it."
            )
    if "height" in columns and source.height is not None:
        raise InputError(f"{path}: the file has a height column, and {source.name!r} has a `height`. Leave one out.")
    if "height" not in columns and source.height is None and not quantity.at_sea_level:
        if quantity.name == "potential_rr":
            notes.append(f"{path}: no heights, so the gradients are taken at height 0. Give `height` in metres.")
        elif job.workflow.terrain is not None:
            notes.append(f'{path}: no heights, so the points lie at 0. If they lie on the DEM, set height = "terrain".')
    if not isinstance(source, Data):
        return
    reader.require("value")
    if source.sigma is None:
        reader.require("sigma", f"Add one, or give {source.name!r} a `sigma` in the workflow.")
    elif "sigma" in columns:
        notes.append(f"{path}: the sigma column is used; the workflow's `sigma` only fills its gaps.")
    if "tilt" in source.parameters and "track" not in columns:
        notes.append(f"{path}: no track column, so the whole file is one track.")
    if quantity.name == "sea_surface_height" and not source.parameters:
        notes.append(f"{source.name}: with no `parameters`, dynamic topography and orbit errors go into the geoid.")
