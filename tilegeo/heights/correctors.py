"""Surfaces that take up the difference between a geoid and a levelling datum."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import Delaunay

from tilegeo.errors import InputError
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.points import principal_axes, unit_vectors
from tilegeo.numerics.arrays import Flags, Floats

CORRECTORS = ("bias", "plane", "four", "five")
DATUM_PARAMETERS = 4
"""Of `after_datum_fit`."""
_THINNEST = 0.02
"""Benchmarks whose spread across is less than this share of that along lie on a line."""


@dataclass(frozen=True, eq=False)
class Plane:
    """The tangent plane in the middle of the benchmarks: x east and y north, in metres."""

    axes: Floats
    benchmarks: Floats

    @classmethod
    def among(cls, vectors: Floats) -> "Plane":
        up = vectors.mean(axis=1) / np.linalg.norm(vectors.mean(axis=1))
        east = np.cross([1e-12, 0, 1], up)
        axes = EARTH_RADIUS * np.array([east, np.cross(up, east)]) / np.linalg.norm(east)
        return cls(axes, axes @ vectors)

    @property
    def size(self) -> float:
        return max(float(np.linalg.norm(np.ptp(self.benchmarks, axis=1))), 1.0)

    @property
    def is_line(self) -> bool:
        if self.benchmarks.shape[1] < 3:
            return True
        along, across = (principal_axes(self.benchmarks) @ self.benchmarks).std(axis=1)
        return bool(across <= _THINNEST * along)

    def is_outside(self, vectors: Floats) -> Flags:
        """Whether each point lies beyond the benchmarks' convex hull."""
        # Each benchmark becomes a small square, so that even a line of them has a hull.
        angles = np.linspace(0, 2 * np.pi, 5)[:4]
        square = 1e-3 * self.size * np.array([np.cos(angles), np.sin(angles)])
        corners = (self.benchmarks[:, :, None] + square[:, None]).reshape(2, -1)
        triangle = Delaunay(corners.T).find_simplex((self.axes @ vectors).T)
        is_on_far_side = np.cross(*self.axes) @ vectors < 0
        return (triangle < 0) | is_on_far_side


def corrector_design(name: str, plane: Plane, vectors: Floats) -> Floats:
    """The columns of a bias or a plane, or of a datum shift.

    "four" adds a shift of the origin to the plane, and "five" a change of the flattening too.
    """
    if name not in CORRECTORS:
        raise InputError(f"{name!r} is not a corrector. Use one of: {', '.join(CORRECTORS)}.")
    x, y = plane.axes @ vectors / plane.size
    # Local forms of the datum's columns, which in global axes are all but equal over a small area.
    up = np.cross(*plane.axes) / EARTH_RADIUS**2
    curved = [((vectors - up[:, None]) ** 2).sum(axis=0), (vectors[2] - up[2]) ** 2]
    columns = [np.ones(x.size), x, y, *(one * (EARTH_RADIUS / plane.size) ** 2 for one in curved)]
    return np.column_stack(columns[: {"bias": 1, "plane": 3, "four": 4, "five": 5}[name]])


def require_enough(plane: Plane, design: Floats, what: str) -> None:
    count, unknowns = design.shape
    if count < unknowns + 2:
        raise InputError(
            f"{count} benchmark(s) are too few for {what}, "
            f"which needs {unknowns + 2} to be checked. Add some, or choose a simpler surface."
        )
    if unknowns > 1 and (plane.is_line or np.linalg.cond(design) > 1e7):
        raise InputError(
            f"The benchmarks lie on a line (collinear), or nearly so, which does not fix {what}. "
            'Add one to the side, or use a geoid with the corrector "bias".'
        )


def after_datum_fit(difference: Floats, longitude: ArrayLike, latitude: ArrayLike) -> Floats:
    """What a constant and a shift of the origin leave of differences in height."""
    vectors = unit_vectors(np.asarray(longitude), np.asarray(latitude))
    design = np.column_stack([np.ones(difference.size), *vectors])
    parameters, *_ = np.linalg.lstsq(design, difference)
    return difference - design @ parameters
