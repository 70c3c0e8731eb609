"""Bringing a file's values and heights into the conventions of the result."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from tilegeo.errors import InputError
from tilegeo.field.conventions import ELLIPSOID_NAMES, ellipsoid_shift, level_shift, tide_shift
from tilegeo.field.ellipsoid import normal_gravity
from tilegeo.field.quantities import GRAVITY, MILLIGAL, quantity_named
from tilegeo.findings import Finding, routine, warning
from tilegeo.formats.declarations import CONVENTIONS
from tilegeo.formats.labels import read_label
from tilegeo.formats.reader import Reader
from tilegeo.numerics.arrays import Floats
from tilegeo.reduction.background import Background
from tilegeo.reduction.rows import PLACE
from tilegeo.workflow.entries import Data, PointSet
from tilegeo.workflow.job import Job

_NOTABLE_SHIFT = 0.005
"""In metres. A smaller change of the zero level gets no note."""


def conventions_of(
    source: Data | PointSet, reader: Reader, background: Background, notes: list[Finding]
) -> tuple[str | None, str | None]:
    """The ellipsoid and the tide system of the values.

    The workflow's word goes before the file's.
    """
    quantity = quantity_named(source.signal)
    target = background.conventions
    declared = {
        key: reader.about[key]
        for key in CONVENTIONS
        if key in reader.about and getattr(source, key) is None
    }
    if "gravity" not in quantity.fields or "value" not in reader.positions:
        declared = {}
    if source.quantity == "gravity" or "1930" in source.corrections:
        declared.pop("ellipsoid", None)
    if declared.get("ellipsoid", "GRS80") not in ELLIPSOID_NAMES:
        raise InputError(
            f"{reader.path}: its ellipsoid, {declared['ellipsoid']}, is not known. "
            f"Convert the values, and set `ellipsoid` to one of: {', '.join(ELLIPSOID_NAMES)}."
        )
    for key, own in declared.items():
        if target[key] == "unknown":
            note = f"the values stay {own}, since the result names no tide system."
            notes.append(routine(f"{reader.path}: {note}"))
        elif own != target[key]:
            note = (
                f"the values are converted from {own}, which the file declares, to {target[key]}."
            )
            notes.append(routine(f"{reader.path}: {note}"))
    tide_system = source.tide_system or declared.get("tide_system")
    if (
        tide_system is None
        and quantity.name == "sea_surface_height"
        and "value" in reader.positions
    ):
        # The real sea has the permanent tide in it, and altimetry leaves it there.
        tide_system = "mean_tide"
        if target["tide_system"] not in ("unknown", tide_system):
            notes.append(
                routine(
                    f"{reader.path}: the heights are taken as mean-tide, as altimetry is, and "
                    f"converted to {target['tide_system']}. If they are not, set `tide_system`."
                )
            )
    return source.ellipsoid or declared.get("ellipsoid"), tide_system


def declared_corrections(source: Data | PointSet, reader: Reader, notes: list[Finding]) -> set[str]:
    """Those that the values lack by the file's own word, and that the workflow does not ask for."""
    lacking = set(reader.about.get("corrections", "").split()) - {*source.corrections}
    if source.quantity == "gravity" or source.ellipsoid:
        lacking.discard("1930")
    if lacking:
        named = " and ".join(sorted(lacking))
        notes.append(
            routine(f"{reader.path}: by its header, the values get the correction for {named}.")
        )
    return lacking


def has_ellipsoidal_heights(
    source: Data | PointSet, reader: Reader, background: Background, notes: list[Finding]
) -> bool:
    """Whether the heights are above the ellipsoid, and the model's geoid can convert them.

    Either the file says so, or the quantity's convention.
    """
    label = reader.labels.get("height", "")
    quantity = quantity_named(source.signal)
    if quantity.is_oceanic:
        return False
    if quantity.has_ellipsoidal_heights:
        is_given = "height" in reader.positions or isinstance(source.height, float)
        is_denied = read_label(label).is_above_sea and source.quantity != "gravity"
        return is_given and not is_denied and background.reference is not None
    if not read_label(label).is_ellipsoidal:
        if read_label(label).may_be_ellipsoidal and not quantity.is_from_satellites:
            notes.append(
                warning(
                    f"{reader.path}: {label!r} is taken as above sea level. "
                    'If it is not, call it "ellipsoidal_height".'
                )
            )
        return False
    if background.reference is not None and not quantity.is_from_satellites:
        notes.append(
            routine(
                f"{reader.path}: {label!r} is above the ellipsoid, "
                "so the reference model's geoid is taken off it."
            )
        )
    elif source.quantity == "gravity":
        raise InputError(
            f"{reader.path}: {label!r} is above the ellipsoid, "
            "but an anomaly needs heights above sea level. Add a [reference] model, "
            "whose geoid converts them, or write ellipsoidal_heights = true."
        )
    return background.reference is not None


def above_sea_level(
    job: Job, source: Data | PointSet, table: pd.DataFrame, background: Background
) -> pd.DataFrame:
    """The rows, with their ellipsoidal heights turned into heights above sea level.

    The DEM and the ground have such heights too.
    """
    longitude, latitude, given = table[PLACE].to_numpy().T
    level = background.sea_level(longitude, latitude, given)
    if job.workflow.solver.method == "spectral":  # its grids must stay at one height
        east, north = job.tiling.centre
        level = background.sea_level(np.full(given.size, east), np.full(given.size, north), given)
    table = table.assign(height=given - level)
    if source.quantity == "gravity" and source.signal == "gravity_disturbance":
        # Normal gravity is taken off at the new height, but for a disturbance it belongs at the
        # point itself.
        normal = partial(normal_gravity, latitude, ellipsoid=background.conventions["ellipsoid"])
        table["value"] += (normal(given - level) - normal(given)) / MILLIGAL
    if isinstance(source, PointSet) and quantity_named(source.signal).has_ellipsoidal_heights:
        table["given_height"] = given
    return table


def conversion(
    source: Data | PointSet,
    table: pd.DataFrame,
    background: Background,
    ellipsoid: str | None,
    tide_system: str | None,
) -> Floats:
    """What brings the values to the result's ellipsoid and tide system."""
    quantity = quantity_named(source.signal)
    target = background.conventions
    latitude = table["latitude"].to_numpy()
    height = table["height"].fillna(0).to_numpy()
    shift = np.zeros(len(table))
    if ellipsoid in ELLIPSOID_NAMES and ellipsoid and source.quantity != "gravity":
        shift += ellipsoid_shift(
            quantity, latitude, height, ellipsoid, target["ellipsoid"], background.zero_level
        )
    if tide_system is not None and target["tide_system"] != "unknown":
        shift += tide_shift(quantity, latitude, tide_system, target["tide_system"])
    elif source.tide_system is not None:
        raise InputError(
            f"{source.name!r} has a tide_system, but the result has none. "
            "Set reference.tide_system."
        )
    return shift


def convention_notes(
    source: Data | PointSet, background: Background, ellipsoid: str | None
) -> Iterator[str]:
    quantity = quantity_named(source.signal)
    target = background.conventions["ellipsoid"]
    latitude = np.array([45.0])
    own = ellipsoid or target
    shift = level_shift(quantity, latitude, own, target, background.zero_level).item()
    if abs(shift) > _NOTABLE_SHIFT:
        yield (
            f"{source.name}: the heights change by {shift:+.2f} m, "
            f"from the zero level of {ellipsoid} to that of {target}. "
            "To change only their ellipsoid, as suits GNSS/levelling, give reference.w0 a value."
        )
    is_asked = "atmosphere" in source.model_fields_set and not source.corrections
    if is_asked and source.signal in GRAVITY and source.quantity != "gravity":
        yield (
            f"{source.name}: `atmosphere` does nothing to anomalies. "
            'For those, write corrections = ["atmosphere"].'
        )
