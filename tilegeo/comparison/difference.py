"""A less B, in the same conventions and on the same nodes."""

import json
from dataclasses import replace
from os import PathLike, fspath

import numpy as np
import pandas as pd
import xarray as xr

from tilegeo.comparison.benchmarks import at_benchmarks
from tilegeo.comparison.figures import by_wavelength, statistics_of
from tilegeo.comparison.sides import (
    GROUND,
    UNNAMED,
    Conventions,
    GlobalModel,
    Grids,
    SideLike,
    side_of,
)
from tilegeo.errors import InputError
from tilegeo.field.quantities import GEOIDS, QUANTITY_NAMES, quantity_named
from tilegeo.formats.coastlines import is_land
from tilegeo.formats.tiles import read_dem
from tilegeo.formats.writing import main_quantity
from tilegeo.numerics.arrays import Floats
from tilegeo.workflow.tiling import Span

Side = Grids | GlobalModel
_OF_TWO_MODELS = ["height_anomaly", "gravity_anomaly"]
_MODEL_NODES = 360
"""Along the longer side of the grid on which two models are compared."""
_EARTH = (-180.0, 180.0, -90.0, 90.0)
_NOTABLE_SHIFT = 1e-4
"""In the quantity's unit. A smaller conversion gets no note."""
_OTHER_GROUND = 5.0
"""In metres, as an rms. It makes half a mGal."""
_COARSER = 1.5


def compare(
    a: SideLike,
    b: SideLike,
    *,
    quantity: str | None = None,
    benchmarks: str | PathLike[str] | None = None,
    kind: str | None = None,
    bounds: tuple[float, float, float, float] | None = None,
    dem: str | PathLike[str] | None = None,
) -> xr.Dataset:
    """A less B, under the name of each quantity that both have, or of the one `quantity`.

    Each side is a store, a Dataset, a grid file or a global model. B is brought to A's tide system,
    ellipsoid and zero level, where both name theirs, and is interpolated to A's nodes. A model is
    evaluated on the other side's nodes and ground, or on a `dem`. Two models are compared over the
    whole Earth, unless `bounds` give west, east, south and north.

    Each difference has its statistics as attributes, its rms in each octave as `…_by_wavelength`,
    and the root of both sides' error variances as `…_sigma`. With a file of `benchmarks`, whose
    levelled heights are of this `kind`, the attribute `verdict` says which side is better. `notes`
    says what was converted. `write_report` makes a page of it.
    """
    sides = _with_shared_quantities([side_of(a, "A"), side_of(b, "B")], quantity)
    if sides[0].name == sides[1].name:
        sides = [
            replace(side, name=f"{side.name} ({one})")
            for side, one in zip(sides, "AB", strict=True)
        ]
    names = [name for name in sides[0].quantities if name in sides[1].quantities]
    gridded = [side for side in sides if isinstance(side, Grids)]
    names = [quantity] if quantity else names if gridded else _OF_TWO_MODELS
    # A grid's conventions go first, since a model takes on any exactly.
    first, second = sorted(sides, key=lambda side: isinstance(side, GlobalModel))
    target = first.conventions | second.conventions
    notes = _convention_notes(sides, target, names)
    sides = [_converted(side, target, notes) for side in sides]

    ground = _ground(gridded, bounds, dem)
    notes += _ground_notes(gridded, ground, names)
    grids = [
        side if isinstance(side, Grids) else _shifted(side.as_grids(names, ground), target)
        for side in sides
    ]
    result = _difference(grids[0], grids[1], names, ground)
    verdicts: list[str] = []
    if benchmarks is not None:
        result["benchmark_misfit"], verdicts = at_benchmarks(fspath(benchmarks), sides, kind, notes)
    checksums = [json.loads(side.grids.attrs.get("input_checksums", "{}")) for side in gridded]
    return result.assign_attrs(
        target.attributes,
        title=f"{sides[0].name} less {sides[1].name}",
        a=sides[0].name,
        b=sides[1].name,
        verdict="\n".join(verdicts),
        notes="\n".join(dict.fromkeys(notes)),
        input_checksums=json.dumps(
            dict(enumerate(one for own in checksums for one in own.values()))
        ),
    )


def _with_shared_quantities(sides: list[Side], quantity: str | None) -> list[Side]:
    """A grid without a name is taken for what `export` would write of the other side."""
    if quantity is not None:
        quantity_named(quantity)
    for number, side in enumerate(sides):
        if isinstance(side, Grids) and UNNAMED in side.grids:
            other = sides[1 - number].quantities or ["geoid"]
            name = quantity or main_quantity(other)
            sides[number] = replace(side, grids=side.grids.rename({UNNAMED: name}))

    def shared() -> set[str]:
        first, second = (set(side.quantities) for side in sides)
        return first & second & set(QUANTITY_NAMES if quantity is None else [quantity])

    if shared().isdisjoint(GEOIDS) and all(set(side.quantities) & set(GEOIDS) for side in sides):
        for number, side in enumerate(sides):
            if isinstance(side, Grids) and shared().isdisjoint(GEOIDS):
                sides[number] = side.with_both_geoids()
    if not shared():
        held = ", but ".join(f"{side.name} has {', '.join(side.quantities[:6])}" for side in sides)
        raise InputError(
            f"There is no {quantity or 'quantity'} on both sides: {held}. Add one to "
            "output.quantities. A geoid and a height anomaly differ by decimetres in mountains."
        )
    return sides


def _convention_notes(sides: list[Side], target: Conventions, names: list[str]) -> list[str]:
    notes = []
    has_heights = any(quantity_named(name).is_height for name in names)
    for side in sides:
        own = side.conventions
        stated = {"tide system": own.tide_system, "zero level": own.level}
        lacking = [what for what, one in stated.items() if one is None]
        if lacking and has_heights and target != Conventions():
            notes.append(
                f"{side.name} names no {' and no '.join(lacking)}, so it is taken as it is. "
                "That may add up to a metre to the mean, and a slight tilt."
            )
    return notes


def _converted(side: Side, target: Conventions, notes: list[str]) -> Side:
    """In the target's conventions, except that a model stays out of the mean-tide system."""
    own = side.conventions
    middle = np.array([45.0])
    if isinstance(side, Grids):
        middle = side.grids["latitude"].mean().to_numpy()[None]
    name = main_quantity(side.quantities)
    about = quantity_named(name)
    for cause, shift in own.shifts(target, about, middle).items():
        if abs(shift.item()) > _NOTABLE_SHIFT:
            notes.append(
                f"{side.name} is brought to the other's {cause}, which changes its "
                f"{about.long_name} by {shift.item():+.3f} {about.unit} at {middle.item():.0f}°."
            )
    if isinstance(side, GlobalModel):
        return side.following(target)
    return _shifted(side, target)


def _shifted(side: Grids, target: Conventions) -> Grids:
    latitude = side.grids["latitude"]
    shifted = {}
    for name in side.quantities:
        shifts = side.conventions.shifts(target, quantity_named(name), latitude.to_numpy())
        shifted[name] = side.grids[name] + latitude.copy(
            data=sum(shifts.values(), 0 * latitude.data)
        )
    return replace(
        side, grids=side.grids.assign(shifted).drop_attrs().assign_attrs(target.attributes)
    )


def _ground(
    gridded: list[Grids], bounds: tuple[float, ...] | None, dem: str | PathLike[str] | None
) -> xr.DataArray:
    """The nodes of the comparison, with their heights; NaN where these are not known."""
    west, east, south, north = bounds or _EARTH
    if not (west < east and -90 <= south < north <= 90):
        raise InputError("The bounds must be west, east, south, north, each pair ascending.")
    axes: dict[str, Floats]
    if gridded:
        axes = {axis: gridded[0].grids[axis].to_numpy() for axis in ("latitude", "longitude")}
    else:
        step = max(east - west, north - south) / _MODEL_NODES
        ends = {"latitude": (south, north), "longitude": (west, east)}
        axes = {
            axis: np.linspace(*own, 2 + int(np.ptp(own) / step - 1e-6))
            for axis, own in ends.items()
        }
    spans = Span(south, north, periodic=False), Span(west, east, periodic=True)
    axes = {
        axis: own[span.within(own, 0)]
        for (axis, own), span in zip(axes.items(), spans, strict=True)
    }
    ground = xr.DataArray(np.nan, axes, list(axes))
    if not ground.size:
        raise InputError("No node lies within the bounds. They are west, east, south, north.")
    if dem is not None:
        return ground.copy(
            data=read_dem(dem).at(*np.meshgrid(axes["longitude"], axes["latitude"])).clip(0)
        )
    own = [
        side.on(GROUND, ground.to_dataset(name=GROUND)) for side in gridded if GROUND in side.grids
    ]
    return own[0] if own else ground


def _ground_notes(gridded: list[Grids], ground: xr.DataArray, names: list[str]) -> list[str]:
    notes = []
    nodes = ground.to_dataset(name=GROUND)
    has_land = is_land(*np.meshgrid(ground["longitude"], ground["latitude"])).any()
    if len(gridded) == 1 and has_land and ground.isnull().all():
        notes.append(
            "The model is evaluated at sea level, since the grid has no heights. Under mountains "
            "that is off by decimetres, so give a DEM with --dem."
        )
    if len(gridded) < 2:
        return notes
    first, second = gridded
    if all(GROUND in side.grids for side in gridded) and names != ["geoid"]:
        apart = float(np.sqrt(((first.on(GROUND, nodes) - second.on(GROUND, nodes)) ** 2).mean()))
        if apart > _OTHER_GROUND:
            notes.append(
                f"The two lie on grounds that differ by {apart:.0f} m rms. That is part of the "
                "difference in gravity, by 0.11 mGal for each metre."
            )
    steps = [float(side.grids["latitude"].diff("latitude").mean()) for side in gridded]
    if steps[1] > _COARSER * steps[0]:
        notes.append(
            f"{second.name} is the coarser, so its interpolation is part of the difference. "
            "Swap the two to compare them at its nodes."
        )
    return notes


def _difference(first: Grids, second: Grids, names: list[str], ground: xr.DataArray) -> xr.Dataset:
    nodes = ground.to_dataset(name=GROUND)
    grids = {}
    octaves = {}
    for name in names:
        difference = first.on(name, nodes) - second.on(name, nodes)
        if not difference.count():
            continue
        sigmas = [
            one.on(f"{name}_sigma", nodes)
            for one in (first, second)
            if f"{name}_sigma" in one.grids
        ]
        sigma = sum(one**2 for one in sigmas) ** 0.5 + 0 * difference if sigmas else None
        about = quantity_named(name)
        unit = {"units": about.unit}
        described = {"long_name": f"difference in {about.long_name}", **unit}
        grids[name] = difference.assign_attrs(described | statistics_of(difference, sigma))
        if sigma is not None:
            grids[f"{name}_sigma"] = sigma.assign_attrs(long_name="its joint sigma", **unit)
        octaves[f"{name}_by_wavelength"] = by_wavelength(difference)
    if not grids:
        raise InputError(
            f"{first.name} and {second.name} have no place, or no date, in common. "
            "Check their coordinates."
        )
    result = xr.Dataset(grids).merge(pd.DataFrame(octaves).rename_axis("wavelength").to_xarray())
    result["wavelength"].attrs = {"long_name": "shortest wavelength of the octave", "units": "km"}
    return result


def summary_of(difference: xr.Dataset) -> pd.DataFrame:
    """One row for each quantity of what `compare` returns."""
    held = [name for name in QUANTITY_NAMES if name in difference]
    rows = pd.DataFrame([{"quantity": name, **difference[name].attrs} for name in held])
    return rows.drop(columns="long_name").rename(columns={"units": "unit"})


def octaves_of(difference: xr.Dataset) -> pd.DataFrame:
    """The rms of each quantity (columns) in each band of wavelength."""
    held = [name for name in QUANTITY_NAMES if name in difference]
    bands = [
        f"{round(low, 1):g} to {round(2 * low, 1):g}" for low in difference["wavelength"].to_numpy()
    ]
    columns = {name: difference[f"{name}_by_wavelength"].to_numpy() for name in held}
    return pd.DataFrame({"wavelength (km)": bands} | columns)
