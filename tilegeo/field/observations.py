"""Observed values with their noise, and the bias and tilt that their tracks may carry."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import ArrayLike

from tilegeo.arrays import Floats, Integers, indices_by_label
from tilegeo.errors import InputError
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.points import Points, principal_axes

TILT_LENGTH = 100e3
"""A tilt is the change over this many metres along the track."""


@dataclass(frozen=True, eq=False)
class Observations:
    """Residual observations, one array element each. Make them with `of`, and join kinds with `concatenate`."""

    points: Points
    value: Floats
    sigma: Floats
    track: Integers
    time: Floats
    """Any linear measure of time, or NaN."""
    bias_sigma: Floats
    """The prior of the track's bias: 0 for no bias, infinite for a free one."""
    tilt_sigma: Floats

    @classmethod
    def of(
        cls,
        quantity: str,
        longitude: ArrayLike,
        latitude: ArrayLike,
        height: ArrayLike = 0.0,
        *,
        value: ArrayLike,
        sigma: ArrayLike,
        track: ArrayLike = 0,
        time: ArrayLike = np.nan,
        parameters: Sequence[str] = (),
        bias_sigma: float = np.inf,
        tilt_sigma: float = np.inf,
    ) -> "Observations":
        """Observations of one quantity, in its unit, at degrees and metres.

        `parameters` names what each track carries: "bias", "tilt" or both. They are free unless `bias_sigma`, or
        `tilt_sigma` per 100 km, gives a prior. A tilt runs with `time` if given, else with distance. Tracks are
        numbered from 0 in the sorted order of their labels.
        """
        points = Points.of(quantity, longitude, latitude, height)
        shape = np.broadcast(longitude, latitude, height).shape
        values, sigmas, times = (np.broadcast_to(a, shape).astype(float).ravel() for a in (value, sigma, time))
        if not (np.isfinite(values).all() and np.isfinite(sigmas).all() and (sigmas > 0).all()):
            raise InputError("Every value must be finite and every sigma positive. Leave out the rows that are not.")
        if not set(parameters) <= {"bias", "tilt"}:
            raise InputError(f'parameters may hold "bias" and "tilt", not {list(parameters)}.')
        return cls(
            points,
            values,
            sigmas,
            np.unique(np.broadcast_to(track, shape).ravel(), return_inverse=True)[1],
            times,
            np.full(len(points), bias_sigma if "bias" in parameters else 0.0),
            np.full(len(points), tilt_sigma if "tilt" in parameters else 0.0),
        )

    @classmethod
    def concatenate(cls, parts: Sequence["Observations"]) -> "Observations":
        """Join sets of observations. Their tracks stay apart: each set's numbers go on from those before it."""
        starts = np.cumsum([0, *(part.track.max(initial=-1) + 1 for part in parts)])
        parts = [replace(part, track=part.track + start) for part, start in zip(parts, starts, strict=False)]
        arrays = (np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)[1:])
        return cls(Points.concatenate([part.points for part in parts]), *arrays)

    def __len__(self) -> int:
        return self.value.size

    def __getitem__(self, index: Integers | slice) -> "Observations":
        return Observations(*(getattr(self, field.name)[index] for field in fields(self)))

    def tracks(self) -> list[Integers]:
        """The positions of the observations of each track that has a parameter."""
        members = np.flatnonzero((self.bias_sigma > 0) | (self.tilt_sigma > 0))
        return [members[index] for index in indices_by_label(self.track[members])]

    def along_track(self, index: Integers) -> Floats:
        """The tilt's coordinate on one track: `TILT_LENGTH`s from its middle, rising with time, or else northward."""
        vectors, time = self.points.vectors[:, index], self.time[index]
        direction = principal_axes(vectors)[0]
        direction = direction * np.sign(direction[2] if abs(direction[2]) > 1e-6 else direction.sum())
        distance = np.arcsin((direction @ vectors).clip(-1, 1)) * EARTH_RADIUS / TILT_LENGTH
        if np.isfinite(time).all() and np.ptp(time) > 0:
            return (time - time.mean()) / time.std() * distance.std()
        return distance - distance.mean()
