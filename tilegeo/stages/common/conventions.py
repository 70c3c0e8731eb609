"""Bringing a file's values and heights into the conventions of the result."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from tilegeo.arrays import Floats
from tilegeo.errors import InputError, warning
from tilegeo.field.conventions import ELLIPSOID_NAMES, ellipsoid_shift, level_shift, tide_shift
from tilegeo.field.quantities import GRAVITY, quantity_named
from tilegeo.formats.declarations import CONVENTIONS
from tilegeo.formats.labels import read_label
from tilegeo.formats.reader import Reader
from tilegeo.stages.common.background import Background
from tilegeo.workflow.schema import Data, PointSet

_NOTABLE_SHIFT = 0.005
"""In metres."""


def conventions_of(
    source: Data | PointSet, reader: Reader, background: Background, notes: list[str]
) -> tuple[str | None, str | None]:
    """The ellipsoid and the tide system of the values. The workflow's word goes before the file's."""
    quantity, target = quantity_named(source.signal), background.conventions
    declared = {key: reader.about[key] for key in CONVENTIONS if key in reader.about and getattr(source, key) is None}
    if "gravity" not in quantity.fields or "value" not in reader.positions:
        declared = {}
    if source.quantity == "gravity" or "1930" in getattr(source, "corrections", ()):
        declared.pop("ellipsoid", None)
    if declared.get("ellipsoid", "GRS80") not in ELLIPSOID_NAMES:
        raise InputError(
            f"{reader.path}: its ellipsoid, {declared['ellipsoid']}, is not known. Convert the values, and set "
            f"`ellipsoid` to one of: {', '.join(ELLIPSOID_NAMES)}."
        )
    for key, own in declared.items():
        if target[key] == "unknown":
            notes.append(f"{reader.path}: the values stay {own}, since the result names no tide system.")
        elif own != target[key]:
            notes.append(
                f"{reader.path}: the values are converted from {own}, which the file declares, to {target[key]}."
            )
    return source.ellipsoid or declared.get("ellipsoid"), source.tide_system or declared.get("tide_system")


def has_ellipsoidal_heights(source: Data | PointSet, reader: Reader, background: Background, notes: list[str]) -> bool:
    """Whether the file says so, where heights above sea level are needed and the model's geoid can make them."""
    label, quantity = reader.labels.get("height", ""), quantity_named(source.signal)
    if quantity.is_oceanic or quantity.is_from_satellites or quantity.name == "gravity_disturbance":
        return False
    if not read_label(label).is_ellipsoidal:
        if read_label(label).may_be_ellipsoidal:
            notes.append(
                warning(
                    f'{reader.path}: {label!r} is taken as above sea level. If it is not, call it "ellipsoidal_height".'
                )
            )
        return False
    if background.reference is not None:
        notes.append(
            f"{reader.path}: {label!r} is above the ellipsoid, so the reference model's geoid is taken off it."
        )
    elif source.quantity == "gravity":
        raise InputError(
            f"{reader.path}: {label!r} is above the ellipsoid, but an anomaly needs heights above sea level. Add a "
            "[reference] model, whose geoid converts them, or write ellipsoidal_heights = true."
        )
    return background.reference is not None


def conversion(
    source: Data | PointSet, table: pd.DataFrame, background: Background, ellipsoid: str | None, tide_system: str | None
) -> Floats:
    """What brings the values to the result's ellipsoid and tide system."""
    quantity, target = quantity_named(source.signal), background.conventions
    latitude, height = table["latitude"].to_numpy(), table["height"].fillna(0).to_numpy()
    shift = np.zeros(len(table))
    if ellipsoid in ELLIPSOID_NAMES and ellipsoid and source.quantity != "gravity":
        shift += ellipsoid_shift(quantity, latitude, height, ellipsoid, target["ellipsoid"], background.zero_level)
    if tide_system is not None and target["tide_system"] != "unknown":
        shift += tide_shift(quantity, latitude, tide_system, target["tide_system"])
    elif source.tide_system is not None:
        raise InputError(f"{source.name!r} has a tide_system, but the result has none. Set reference.tide_system.")
    return shift


def convention_notes(source: Data | PointSet, background: Background, ellipsoid: str | None) -> Iterator[str]:
    quantity, target = quantity_named(source.signal), background.conventions["ellipsoid"]
    (shift,) = level_shift(quantity, np.array([45.0]), ellipsoid or target, target, background.zero_level)
    if abs(shift) > _NOTABLE_SHIFT:
        yield (
            f"{source.name}: the heights change by {shift:+.2f} m, from the zero level of {ellipsoid} to that of "
            f"{target}. To change only their ellipsoid, as suits GNSS/levelling, give reference.w0 a value."
        )
    is_asked = isinstance(source, Data) and "atmosphere" in source.model_fields_set and not source.corrections
    if is_asked and source.signal in GRAVITY and source.quantity != "gravity":
        yield f'{source.name}: `atmosphere` does nothing to anomalies. For those, write corrections = ["atmosphere"].'
