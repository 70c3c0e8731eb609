"""Places at which a quantity is observed or predicted."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from tilegeo.errors import InputError
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.quantities import (
    GRAVITY,
    QUANTITIES,
    QUANTITY_NAMES,
    Field,
    Quantity,
    quantity_named,
)
from tilegeo.numerics.arrays import Flags, Floats, Integers, indices_by_label

LAYER_TOPS = np.array([6e3, 25e3, 100e3, 400e3])
"""The tops in metres of the layers of ground and aircraft, high flights, balloons and satellites.

The covariances within one layer have one character.
"""
_FOOTPRINTS = np.append(0.0, np.geomspace(1e-5, 0.5, 250))
"""Means are grouped by the nearest of these radii, which lie 4% apart."""
_FORWARD = np.array([1.0, np.e, np.pi])
"""Principal axes point to this side, since LAPACK's signs differ between processors.

No usual axis is normal to it.
"""


def footprint_of_block(side: float, latitude: float) -> float:
    """The radius ψ in radians of the cap that has the spread of a block of `side` degrees.

    For a block with the sides a and b, ψ²/2 = (a² + b²)/12.
    """
    return float(np.radians(side) * np.sqrt((1 + np.cos(np.radians(latitude)) ** 2) / 6))


def unit_vectors(longitude: Floats, latitude: Floats) -> Floats:
    """Directions from the centre of the sphere, shape (3, n), for coordinates in degrees."""
    lam = np.radians(longitude)
    phi = np.radians(latitude)
    return np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)])


def places_of(vectors: Floats) -> tuple[Floats, Floats]:
    """The longitudes and latitudes in degrees towards which vectors of any length point."""
    x, y, z = vectors
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def random_rank(longitude: Floats, latitude: Floats) -> NDArray[np.uint64]:
    """A number for each place that looks random, and depends on nothing else.

    Samples that are drawn by it do not depend on the order of the rows, and change little as rows
    are added. Places are taken to 10 m, so that their last digits do not matter.
    """
    # No number with a few decimals lies a third of a bin from its edge.
    column = np.floor(longitude % 360 * 1e4 + 1 / 3) % 360e4
    row = np.floor((latitude + 90) * 1e4 + 1 / 3)
    return pd.util.hash_array((row * 360e4 + column).astype(np.uint64))


def principal_axes(vectors: Floats) -> Floats:
    """Orthogonal directions as rows, from the widest spread of `vectors` to the least."""
    centred = vectors - vectors.mean(axis=1, keepdims=True)
    _, eigenvectors = np.linalg.eigh(centred @ centred.T)
    axes = eigenvectors.T[::-1]
    return axes * np.copysign(1.0, axes @ _FORWARD[: len(axes)])[:, None]


def largest_chord(first: Floats, second: Floats) -> float:
    """An upper bound of the chord between two sets of unit vectors."""
    centre = np.concatenate([first, second], axis=1).mean(axis=1, keepdims=True)
    radii = [float(np.linalg.norm(vectors - centre, axis=0).max()) for vectors in (first, second)]
    return min(2.0, sum(radii))


@dataclass(frozen=True)
class Group:
    """The points of one quantity in one layer of height, with one footprint."""

    quantity: Quantity
    layer: int
    index: Integers


@dataclass(frozen=True, eq=False)
class Points:
    """Points in degrees and metres, each with its own quantity (a position in `QUANTITIES`)."""

    longitude: Floats
    latitude: Floats
    height: Floats
    quantity: Integers
    time: Floats
    """In days for the sea's time-varying part, which a point of time NaN does not have."""
    ground: Floats
    """Metres above sea level from which `height` counts.

    It is 0 unless the terrain's attraction has been removed. What is left of the field then has its
    sources below the ground, and not below the sphere.
    """
    footprint: Floats
    """The radius in radians of the cap over which the quantity is averaged, or 0 at a point."""
    local_height: Floats
    """Metres by which that ground stands above its surroundings, as on a ridge."""

    @classmethod
    def of(
        cls,
        quantity: str,
        longitude: ArrayLike,
        latitude: ArrayLike,
        height: ArrayLike = 0.0,
        time: ArrayLike = np.nan,
    ) -> "Points":
        """Points of one quantity, whose coordinates are broadcast and then flattened."""
        arrays = np.broadcast_arrays(longitude, latitude, height, time)
        east, north, up, when = (np.array(array, dtype=float).ravel() for array in arrays)
        if not (np.isfinite(east).all() and np.isfinite(up).all() and (np.abs(north) <= 90).all()):
            raise InputError(
                "Coordinates must be finite, and latitudes within ±90°. "
                "The order is longitude, latitude."
            )
        number = np.full(east.size, QUANTITIES.index(quantity_named(quantity)))
        ground, footprint, local_height = np.zeros((3, east.size))
        return cls(east, north, up, number, when, ground, footprint, local_height)

    @classmethod
    def concatenate(cls, parts: Sequence["Points"]) -> "Points":
        def joined(name: str) -> np.ndarray:
            return np.concatenate([getattr(part, name) for part in parts])

        return cls(*(joined(field.name) for field in fields(cls)))

    def __len__(self) -> int:
        return self.longitude.size

    def __getitem__(self, index: Integers | slice) -> "Points":
        return Points(*(getattr(self, field.name)[index] for field in fields(self)))

    def as_gravity_field(self) -> "Points":
        """The points with the sea's heights taken for the geoid, and currents for deflections."""

        def counterpart(quantity: Quantity) -> str:
            if not quantity.is_oceanic:
                return quantity.name
            return f"deflection_{quantity.direction}" if quantity.direction else "geoid"

        numbers = np.array([QUANTITY_NAMES.index(counterpart(one)) for one in QUANTITIES])
        return replace(self, quantity=numbers[self.quantity])

    def sees(self, field: Field) -> Flags:
        """Whether each point's quantity holds this field."""
        return np.array([field in quantity.fields for quantity in QUANTITIES])[self.quantity]

    @property
    def is_of_sea(self) -> Flags:
        """Whether each point's quantity holds any of the topography."""
        return self.sees("mean") | self.sees("varying")

    @property
    def is_sea_level(self) -> Flags:
        """Whether an altimeter sees each point's quantity."""
        return np.array([quantity.is_sea_level for quantity in QUANTITIES])[self.quantity]

    @property
    def has_sea_level(self) -> Flags:
        """Whether the mean level of the sea is part of each point's quantity."""
        return self.is_sea_level & self.sees("mean")

    @cached_property
    def is_surface_gravity(self) -> Flags:
        is_gravity = np.array([quantity.name in GRAVITY for quantity in QUANTITIES])
        return is_gravity[self.quantity] & (self.height <= LAYER_TOPS[0])

    @cached_property
    def vectors(self) -> Floats:
        return unit_vectors(self.longitude, self.latitude)

    @cached_property
    def directions(self) -> Floats:
        """The unit vector towards which each point's quantity is a slope or a shear, else zero.

        The shape is (3, n).
        """
        directions = np.zeros((3, len(self)))
        for group in self.groups:
            quantity = group.quantity
            longitude = self.longitude[group.index]
            latitude = self.latitude[group.index]
            if quantity.spin:
                of_slope = 90.0 if quantity.direction == "north" else 0.0
                angle = np.radians(of_slope if quantity.shear is None else quantity.shear)
                east = unit_vectors(longitude + 90, 0 * latitude)
                north = unit_vectors(longitude, latitude + 90)
                directions[:, group.index] = np.cos(angle) * east + np.sin(angle) * north
        return directions

    @cached_property
    def elevation(self) -> Floats:
        """ln(r/R). A pair's factor s = R²/(r r′) is exp(−sum of the two elevations)."""
        return np.log1p(self.height / EARTH_RADIUS)

    @cached_property
    def factor(self) -> Floats:
        """Each point's `Quantity.point_factor`."""
        factor = np.empty(len(self))
        for group in self.groups:
            factor[group.index] = group.quantity.point_factor(
                self.latitude[group.index], self.height[group.index]
            )
        return factor

    @property
    def layer(self) -> Integers:
        return np.searchsorted(LAYER_TOPS, self.height)

    @cached_property
    def group_label(self) -> Integers:
        """A number that the points of one group share, and that ascends with `groups`."""
        kind = self.quantity * (LAYER_TOPS.size + 1) + self.layer
        return kind * _FOOTPRINTS.size + self._footprint_class

    @cached_property
    def _footprint_class(self) -> Integers:
        return np.searchsorted((_FOOTPRINTS[1:] + _FOOTPRINTS[:-1]) / 2, self.footprint)

    @cached_property
    def groups(self) -> list[Group]:
        def group_of(index: Integers) -> Group:
            first = index[0]
            quantity = QUANTITIES[self.quantity[first]]
            footprint = float(_FOOTPRINTS[self._footprint_class[first]])
            if footprint:
                quantity = replace(quantity, footprint=footprint)
            return Group(quantity, int(np.searchsorted(LAYER_TOPS, self.height[first])), index)

        return [group_of(index) for index in indices_by_label(self.group_label)]
