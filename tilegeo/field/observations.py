"""Observed values with their noise, and the bias and tilt that their tracks may carry."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from tilegeo.errors import InputError
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.points import Points, footprint_of_block, principal_axes, random_rank
from tilegeo.numerics.arrays import Flags, Floats, Integers, indices_by_label

LARGEST_BLOCK = 10.0
"""In degrees. Beyond this, a block is too curved for a mean's planar factors."""
TILT_LENGTH = 100e3
"""A tilt is the change over this many metres along the track."""
_SHARED = ("error_matrix", "track_names")


@dataclass(frozen=True, eq=False)
class Observations:
    """Residual observations, one array element each.

    Make them with `of`, and join kinds with `concatenate`.
    """

    points: Points
    value: Floats
    sigma: Floats
    track: Integers
    bias_sigma: Floats
    """The prior of the track's bias: 0 for no bias, infinite for a free one."""
    tilt_sigma: Floats
    correlated_sigma: Floats
    """Of a further error, which is correlated along the track or by `error_matrix`."""
    correlation_chord: Floats
    """Where the correlation along the track has fallen to 1/e; 0 for none."""
    error_row: Integers
    """The observation's row in `error_matrix`, or −1."""
    error_matrix: Floats
    """Shared by all: the covariances of errors beyond `sigma`."""
    track_names: np.ndarray
    """Shared by all: the name of each track, by which a `Model` finds its group."""
    samples: Floats
    """For a block mean of a far zone, the number of places that it was formed from; else 0."""
    is_smooth: Flags
    """Whether the correlation along the track is a bell, and no exponential."""
    nadir_offset: Floats
    """In a swath, the kilometres to one side of its middle; else NaN."""

    @classmethod
    def of(
        cls,
        quantity: str,
        longitude: ArrayLike,
        latitude: ArrayLike,
        height: ArrayLike = 0.0,
        *,
        value: ArrayLike,
        sigma: ArrayLike | None = None,
        track: ArrayLike = 0,
        time: ArrayLike = np.nan,
        parameters: Sequence[str] = (),
        bias_sigma: float = np.inf,
        tilt_sigma: float = np.inf,
        correlated_sigma: ArrayLike = 0.0,
        correlation_length: float = 100.0,
        error_covariance: ArrayLike | None = None,
        mean_over: float | None = None,
    ) -> "Observations":
        """Observations of one quantity, in its unit, at degrees and metres.

        `parameters` names what each track carries: "bias", "tilt" or both. They are free unless
        `bias_sigma`, or `tilt_sigma` per 100 km, gives a prior. A tilt runs with `time` if given,
        else with distance. Tracks are numbered from 0 in the sorted order of their labels. For the
        sea's time-varying part, `time` is in days.

        The noise is white with `sigma`. `correlated_sigma` adds an error whose correlation along
        each track falls to 1/e in `correlation_length` kilometres. Or give the whole
        `error_covariance`, in place of both.

        With `mean_over`, each value is the mean over a block of so many degrees of longitude and
        latitude.
        """
        points = Points.of(quantity, longitude, latitude, height, time)
        if mean_over is not None:
            if not 0 < mean_over <= LARGEST_BLOCK:
                raise InputError(
                    f"mean_over is the side of a block in degrees, up to {LARGEST_BLOCK:g}."
                )
            points.footprint[:] = footprint_of_block(mean_over, float(points.latitude.mean()))
        shape = np.broadcast(longitude, latitude, height, time).shape
        values = np.broadcast_to(value, shape).astype(float).ravel()
        correlated = np.broadcast_to(correlated_sigma, shape).astype(float).ravel()
        if (sigma is None) == (error_covariance is None) or (sigma is None and correlated.any()):
            raise InputError(
                "Give either sigma, with or without correlated_sigma, or error_covariance."
            )
        if not ((correlated >= 0).all() and correlation_length > 0):
            raise InputError(
                "correlated_sigma must not be negative, and correlation_length must be positive."
            )
        sigmas = np.broadcast_to(1.0 if sigma is None else sigma, shape).astype(float).ravel()
        if not (np.isfinite(values).all() and np.isfinite(sigmas).all() and (sigmas > 0).all()):
            raise InputError(
                "Every value must be finite and every sigma positive. "
                "Leave out the rows that are not."
            )
        if not set(parameters) <= {"bias", "tilt"}:
            raise InputError(f'parameters may hold "bias" and "tilt", not {list(parameters)}.')
        names, numbers = np.unique(np.broadcast_to(track, shape).ravel(), return_inverse=True)
        correlation_chord = correlation_length * 1e3 / EARTH_RADIUS
        observations = cls(
            points=points,
            value=values,
            sigma=sigmas,
            track=numbers,
            bias_sigma=np.full(len(points), bias_sigma if "bias" in parameters else 0.0),
            tilt_sigma=np.full(len(points), tilt_sigma if "tilt" in parameters else 0.0),
            correlated_sigma=correlated,
            correlation_chord=np.where(correlated > 0, correlation_chord, 0.0),
            is_smooth=np.zeros(len(points), bool),
            nadir_offset=np.full(len(points), np.nan),
            error_row=np.full(len(points), -1),
            samples=np.zeros(len(points)),
            error_matrix=np.empty((0, 0)),
            track_names=names.astype(str),
        )
        if error_covariance is None:
            return observations
        return observations.with_error_covariance(error_covariance)

    @classmethod
    def concatenate(cls, parts: Sequence["Observations"]) -> "Observations":
        """Join sets of observations.

        Their tracks stay apart: each set's numbers go on from those before it.
        """
        renumbered = []
        tracks = 0
        rows = 0
        for part in parts:
            used = np.unique(part.error_row[part.error_row >= 0])
            row = np.where(part.error_row >= 0, rows + np.searchsorted(used, part.error_row), -1)
            matrix = part.error_matrix[np.ix_(used, used)]
            renumbered.append(
                replace(part, track=part.track + tracks, error_row=row, error_matrix=matrix)
            )
            tracks += part.track_names.size
            rows += used.size
        arrays = {
            field.name: np.concatenate([getattr(part, field.name) for part in renumbered])
            for field in fields(cls)
            if field.name not in ("points", "error_matrix")
        }
        return cls(
            points=Points.concatenate([part.points for part in parts]),
            error_matrix=block_diag(*(part.error_matrix for part in renumbered)),
            **arrays,
        )

    def continued_by(self, others: "Observations") -> "Observations":
        """These and then the `others`, where tracks of one name are one track."""
        joined = Observations.concatenate([self, others])
        names, track = np.unique(joined.track_names[joined.track], return_inverse=True)
        return replace(joined, track=track, track_names=names)

    def with_error_covariance(
        self, covariance: ArrayLike, index: ArrayLike | None = None
    ) -> "Observations":
        """With this in place of the errors of all observations, or of any kinds at `index`."""
        index = np.arange(len(self))[slice(None) if index is None else np.asarray(index)]
        white, rest = split_white(np.asarray(covariance, dtype=float), index.size)
        rows = len(self.error_matrix) + np.arange(index.size)
        own = {
            "sigma": white,
            "correlated_sigma": np.sqrt(np.diag(rest)),
            "correlation_chord": 0.0,
            "error_row": rows,
        }
        changed = {name: getattr(self, name).copy() for name in own}
        for name, values in own.items():
            changed[name][index] = values
        return replace(self, error_matrix=block_diag(self.error_matrix, rest), **changed)

    def __len__(self) -> int:
        return self.value.size

    def __getitem__(self, index: Integers | slice) -> "Observations":
        own = [field.name for field in fields(self) if field.name not in _SHARED]
        return replace(self, **{name: getattr(self, name)[index] for name in own})

    def fixed_order(self) -> Integers:
        """Positions that put the observations in an order which does not depend on the given one.

        It looks random, so the first so many are a fair sample.
        """
        points = self.points
        place = [points.height + points.ground, points.longitude % 360, points.latitude]
        ties = [self.sigma, self.value, points.time, points.quantity, *place]
        return np.lexsort([*ties, random_rank(points.longitude, points.latitude)])

    def tracks(self) -> list[Integers]:
        """The positions of the observations of each track that has a parameter."""
        members = np.flatnonzero((self.bias_sigma > 0) | (self.tilt_sigma > 0))
        return [members[index] for index in indices_by_label(self.track[members])]

    def along_track(self, index: Integers) -> Floats:
        """The tilt's coordinate on one track, in `TILT_LENGTH`s from its middle.

        It rises with time, or else northward. A swath rolls, so its tilt runs across it.
        """
        if np.isfinite(self.nadir_offset[index]).all():
            return self.nadir_offset[index] * 1e3 / TILT_LENGTH
        vectors = self.points.vectors[:, index]
        time = self.points.time[index]
        direction = principal_axes(vectors)[0]
        northward = direction[2]
        direction = direction * np.sign(northward if abs(northward) > 1e-6 else direction.sum())
        distance = np.arcsin((direction @ vectors).clip(-1, 1)) * EARTH_RADIUS / TILT_LENGTH
        if np.isfinite(time).all() and np.ptp(time) > 0:
            return (time - time.mean()) / time.std() * distance.std()
        return distance - distance.mean()


def split_white(covariance: Floats, count: int) -> tuple[Floats, Floats]:
    """An error covariance as the sigmas of a white part, which solvers scale by, and the rest."""
    is_square = covariance.shape == (count, count)
    if not (is_square and np.isfinite(covariance).all() and (np.diag(covariance) > 0).all()):
        raise InputError(
            f"The error covariance must be {count} by {count}, finite, "
            "and positive on its diagonal."
        )
    size = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(size, size)
    lowest = np.linalg.eigvalsh(correlation)[0]
    if np.abs(correlation - correlation.T).max() > 1e-5 or lowest < -1e-5:
        raise InputError(
            "The error covariance must be symmetric and positive semi-definite. "
            "Check its row order."
        )
    white_share = max(0.9 * lowest, 0.0)
    rest = covariance - np.diag(size**2 * white_share)
    # A singular matrix gets a white part of 1% of its sigmas on top.
    return size * np.sqrt(max(white_share, 1e-4)), rest
