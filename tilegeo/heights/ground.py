"""The ground under the nodes of a grid. A global model's h − H depends on its height."""

from os import PathLike

import numpy as np

from tilegeo.errors import InputError
from tilegeo.field.surface import Surface
from tilegeo.formats.tiles import read_dem
from tilegeo.heights.geoids import Geoid
from tilegeo.numerics.arrays import Floats

DemLike = str | PathLike[str] | Surface
_HARMLESS = 0.02
"""In metres: the usual error of a GNSS height.

No node may change by more if the ground is taken for a plain.
"""


def ground_at(
    geoid: Geoid, dem: DemLike | None, longitude: Floats, latitude: Floats, levelled: Floats
) -> Floats:
    """The ellipsoidal height of the ground, in metres.

    `levelled` are the heights of the benchmarks and the points. Without a DEM, the ground is a
    plain at their median, if their lowest or their highest would give much the same h − H.
    """
    if geoid.model is None:
        if dem is not None:
            raise InputError(
                f"A DEM serves only a global model, which {geoid.name} is not. Leave it out."
            )
        return np.zeros(longitude.size)
    if dem is not None:
        surface = dem if isinstance(dem, Surface) else read_dem(dem)
        # What lies below the sea and below all stations is the sea's floor.
        height = surface.at(longitude, latitude).clip(min(0.0, levelled.min()))
        return geoid.ellipsoidal_height(longitude, latitude, height)

    median = np.median(levelled)
    plain = geoid.ellipsoidal_height(longitude, latitude, np.full(longitude.size, median))
    on_plain = geoid.at(longitude, latitude, plain).value
    rises = np.array([levelled.min(), levelled.max()]) - median
    change = max(
        np.abs(geoid.at(longitude, latitude, plain + rise).value - on_plain).max() for rise in rises
    )
    if change > _HARMLESS:
        raise InputError(
            f"A grid from {geoid.name} needs the height of the ground: "
            f"at the stations' heights of {levelled.min():,.0f} to {levelled.max():,.0f} m, "
            f"it changes by up to {change:.2f} m. "
            "Give a DEM with --dem, or with grid(dem=…) in Python."
        )
    return plain
