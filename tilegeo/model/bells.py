"""Smooth fields on a lattice of nodes, from sums of scattered values under a bell."""

from dataclasses import replace

import numpy as np
from scipy.fft import fftfreq, irfft, next_fast_len, rfft
from scipy.ndimage import gaussian_filter1d

from tilegeo.field.points import Points
from tilegeo.field.surface import Surface
from tilegeo.numerics.arrays import Floats

_NODE_SPACING = 0.1
"""In degrees."""
_WIDEST_STRIDE = 16
"""Towards a pole, columns lie 2, 4, … times further apart. So many still divide a whole turn."""


def nodes_around(points: Points, reach: float) -> Surface:
    """Ones at whole multiples of the spacing, as far beyond the points as a bell reaches."""

    def axis(low: float, high: float, spacing: float) -> Floats:
        return np.arange(round(low / spacing), round(high / spacing) + 1, dtype=float) * spacing

    beyond = 3 * reach
    south = max(points.latitude.min() - beyond, -90.0)
    north = min(points.latitude.max() + beyond, 90.0)
    latitude = axis(south, north, _NODE_SPACING)
    narrowing = np.cos(np.radians(latitude))
    spacing = _NODE_SPACING * min(2 ** int(-np.log2(narrowing.max())), _WIDEST_STRIDE)

    x, y, _ = points.vectors.mean(axis=1)
    middle = np.degrees(np.arctan2(y, x))
    eastward = middle + (points.longitude - middle + 180) % 360 - 180
    sideways = beyond / narrowing.min()
    west = eastward.min() - sideways
    east = eastward.max() + sideways
    longitude = axis(west, east, spacing) if east - west < 360 - spacing else axis(0, 360, spacing)
    return Surface("strength", longitude, latitude, np.ones((latitude.size, longitude.size)))


def under_bells(nodes: Surface, points: Points, values: Floats, reach: float) -> Floats:
    """The sum of the values under a bell of height 1 around each node, with the sd `reach`.

    The squared distance is Δφ² + (2 cos φ sin(Δλ/2))², with the node's latitude φ. That is right at
    a pole too, and the same for all its nodes.
    """
    columns = nodes.longitude.size
    spacing = nodes.longitude[1] - nodes.longitude[0]
    row = np.rint((points.latitude - nodes.latitude[0]) / _NODE_SPACING)
    column = np.rint((nodes.unwrapped(points.longitude) - nodes.longitude[0]) / spacing)
    sums = np.zeros(nodes.height.shape)
    np.add.at(sums, (row.astype(int), column.astype(int)), values)
    width = reach / _NODE_SPACING
    sums = gaussian_filter1d(sums, width, axis=0, mode="constant") * np.sqrt(2 * np.pi) * width

    # Each row has its own bell. Padded to twice its length, its convolution does not wrap.
    size = next_fast_len(2 * columns)
    eastward = np.radians(spacing * fftfreq(size, 1 / size))
    chord = np.outer(np.cos(np.radians(nodes.latitude)), 2 * np.sin(eastward / 2))
    bells = np.exp(-((chord / np.radians(reach)) ** 2) / 2)
    return irfft(rfft(sums, size) * rfft(bells), size)[:, :columns]


def as_stored(field: Surface) -> Surface:
    """The store keeps single precision, and its model must give the cell's result again."""
    return replace(field, height=field.height.astype(np.float32).astype(float))
