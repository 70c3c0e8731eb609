"""Smooth fields on a lattice of nodes, from sums of scattered values under a bell."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter

from tilegeo.field.points import Points
from tilegeo.field.surface import Surface
from tilegeo.numerics.arrays import Floats

_NODE_SPACING = 0.1
"""In degrees."""


def nodes_around(points: Points, reach: float) -> Surface:
    """Ones at whole multiples of the spacing, as far beyond the points as a bell reaches."""

    def axis(coordinate: Floats, beyond: float) -> Floats:
        first = round((coordinate.min() - beyond) / _NODE_SPACING)
        last = round((coordinate.max() + beyond) / _NODE_SPACING)
        return np.arange(first, last + 1) * _NODE_SPACING

    x, y, _ = points.vectors.mean(axis=1)
    middle = np.degrees(np.arctan2(y, x))
    east = middle + (points.longitude - middle + 180) % 360 - 180
    beyond = 3 * reach
    longitude = axis(east, beyond / _narrowing(points))
    latitude = axis(points.latitude, beyond)
    return Surface("strength", longitude, latitude, np.ones((latitude.size, longitude.size)))


def _narrowing(points: Points) -> float:
    """The length of a degree of longitude, in degrees of arc."""
    return max(float(np.cos(np.radians(points.latitude.mean()))), 0.1)


def under_bells(nodes: Surface, points: Points, values: Floats, reach: float) -> Floats:
    """The sum of the values under a bell of height 1 around each node, with the sd `reach`."""
    row = np.rint((points.latitude - nodes.latitude[0]) / _NODE_SPACING)
    column = np.rint((nodes.unwrapped(points.longitude) - nodes.longitude[0]) / _NODE_SPACING)
    sums = np.zeros(nodes.height.shape)
    np.add.at(sums, (row.astype(int), column.astype(int)), values)
    widths = np.array([reach, reach / _narrowing(points)]) / _NODE_SPACING
    return gaussian_filter(sums, widths, mode="constant") * 2 * np.pi * widths.prod()


def as_stored(field: Surface) -> Surface:
    """The store keeps single precision, and its model must give the cell's result again."""
    return replace(field, height=field.height.astype(np.float32).astype(float))
