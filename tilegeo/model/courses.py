"""Where and when a cruise or a pass ran, which fixes the coordinate along which it drifts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.observations import TILT_LENGTH
from tilegeo.field.points import Points
from tilegeo.numerics.arrays import Floats

_AXES = ["x", "y", "z"]
_PRODUCTS = [first + second for first in _AXES for second in _AXES]
MOMENTS = dict.fromkeys(["places", "time", *_AXES, *_PRODUCTS], "sum") | {
    "start": "min",
    "end": "max",
}
"""The columns of `moments`, and how those of several points or cells are joined."""


@dataclass(frozen=True, kw_only=True)
class Course:
    x: float = 0.0
    y: float = 0.0
    z: float = 0.0
    """Its direction at its middle, level and northward."""
    length: float = 0.0
    """In units of 100 km: that of a straight line with the same spread."""
    middle_time: float = 0.0
    duration: float = 0.0
    """0 where the drift runs with distance."""


def moments(points: Points) -> pd.DataFrame:
    """One row for each point."""
    vectors = points.vectors
    products = (vectors[:, None] * vectors).reshape(9, -1)
    table = pd.DataFrame(np.vstack([vectors, products]).T, columns=[*_AXES, *_PRODUCTS])
    return table.assign(places=1, time=points.time, start=points.time, end=points.time)


def courses_of(sums: pd.DataFrame) -> pd.DataFrame:
    """The fields of `Course`, from the `moments` of each track: the axis of its widest spread."""
    count = sums[["places"]].to_numpy()
    centre = sums[_AXES].to_numpy() / count
    products = (sums[_PRODUCTS].to_numpy() / count).reshape(-1, 3, 3)
    variances, axes = np.linalg.eigh(products - centre[:, :, None] * centre[:, None])
    direction = axes[..., -1]
    upward = (direction * centre).sum(axis=1) / (centre**2).sum(axis=1)
    direction -= centre * upward[:, None]
    direction *= np.where(direction[:, 2:] < 0, -1, 1)
    return pd.DataFrame(direction, sums.index, _AXES).assign(
        length=np.sqrt(12 * variances[:, -1].clip(0)) * EARTH_RADIUS / TILT_LENGTH,
        middle_time=sums["time"] / sums["places"],
        duration=(sums["end"] - sums["start"]).fillna(0),
    )


def along(courses: pd.DataFrame, points: Points) -> Floats:
    """In units of 100 km from the middle of each point's course, by time or else northward."""
    sine = np.einsum("ij,ji->i", courses[_AXES].to_numpy(), points.vectors).clip(-1, 1)
    by_place = np.arcsin(sine) * EARTH_RADIUS / TILT_LENGTH
    length, middle, duration = courses[["length", "middle_time", "duration"]].to_numpy().T
    by_time = (points.time - middle) * length / np.where(duration > 0, duration, np.nan)
    return np.where(np.isnan(by_time), by_place, by_time)
