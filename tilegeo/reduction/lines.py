"""Survey lines: distance along them, the filter that their values have passed, and crossings."""

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.spatial import cKDTree

from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.points import Points, unit_vectors
from tilegeo.numerics.arrays import Flags, Floats, Integers

_SIGMA_PER_WAVELENGTH = np.sqrt(np.log(2) / 2) / np.pi
"""A Gaussian of this sigma passes half the amplitude of a wave of length 1."""
_FILTER_REACH = 4.0
"""In sigmas."""
_LONGEST_SEGMENT = 15e3 / EARTH_RADIUS
"""Across a wider gap, a line's value is not interpolated."""
_SAME_LEVEL = 500.0
"""In metres. Lines further apart in height differ by the field more than by their errors."""


def distance_run(table: pd.DataFrame) -> Floats:
    """Kilometres from the first row of each row's `track`, for rows in the order of measurement."""
    longitude = table["longitude"].to_numpy()
    latitude = table["latitude"].to_numpy()
    vectors = pd.DataFrame(unit_vectors(longitude, latitude).T)
    track = table["track"].to_numpy()
    steps = np.linalg.norm(vectors.groupby(track).diff().fillna(0), axis=1) * EARTH_RADIUS / 1e3
    return pd.Series(steps).groupby(track).cumsum().to_numpy()


def independent_samples(track: np.ndarray, distance: Floats, wavelength: float) -> Flags:
    """One sample in each half `wavelength`, which is all that a filtered line holds."""
    steps = pd.DataFrame({"track": track, "step": distance // (wavelength / 2)})
    return ~steps.duplicated().to_numpy()


def footprint_of_filter(wavelength: float) -> float:
    """The radius ψ in radians of the cap that has the filter's spread σ: ψ²/2 = σ².

    To second order it damps a wave as the filter does, on average over the wave's directions.
    """
    return float(np.sqrt(2) * _SIGMA_PER_WAVELENGTH * wavelength * 1e3 / EARTH_RADIUS)


def low_passed(
    track: np.ndarray, distance: Floats, values: Floats, wavelength: float, wanted: Flags
) -> Floats:
    """At the `wanted` rows, Gaussian means along each track that halve a wave of this length."""
    sigma = _SIGMA_PER_WAVELENGTH * wavelength
    places = np.column_stack([distance / sigma, 2 * _FILTER_REACH * pd.factorize(track)[0]])
    centres = cKDTree(places[wanted])
    pairs = centres.sparse_distance_matrix(cKDTree(places), _FILTER_REACH, output_type="ndarray")
    bell = np.exp(-(pairs["v"] ** 2) / 2)
    shape = int(wanted.sum()), values.size
    weights = coo_array((bell, (pairs["i"], pairs["j"])), shape)
    return (weights @ values) / (weights @ np.ones(values.size))


def crossings(points: Points, track: Integers, values: Floats) -> pd.DataFrame:
    """Where two tracks cross, for points that are sorted by track and along it.

    Each row has the place, the two tracks, and `difference`: the first's value less the second's,
    both interpolated. `first_at` and `second_at` are the positions among the points, with their
    fractions.
    """
    vectors = points.vectors.T
    length = np.linalg.norm(np.diff(vectors, axis=0), axis=1)
    start = np.flatnonzero((track[1:] == track[:-1]) & (length > 0) & (length < _LONGEST_SEGMENT))
    # Of two segments that cross, the middle of the shorter lies within the longer's length of the
    # longer's middle.
    middle = (vectors[start] + vectors[start + 1]) / 2
    near = cKDTree(middle).query_ball_point(middle, length[start])
    one = np.repeat(start, [len(found) for found in near])
    other = start[np.concatenate([np.empty(0, int), *near]).astype(int)]
    pairs = np.sort([one, other], axis=0)[:, track[one] != track[other]]
    first, second = np.unique(pairs, axis=1)

    def fraction(own: Integers, crossed: Integers) -> Floats:
        """Of the way along a segment at which it passes the great circle of another."""
        pole = np.cross(vectors[crossed], vectors[crossed + 1] - vectors[crossed])
        before = np.einsum("ij,ij->i", vectors[own] - vectors[crossed], pole)
        after = np.einsum("ij,ij->i", vectors[own + 1] - vectors[crossed], pole)
        return before / np.where(before == after, np.nan, before - after)

    fractions = np.array([fraction(first, second), fraction(second, first)])
    cross = ((fractions >= 0) & (fractions < 1)).all(axis=0)
    level = points.height + points.ground
    cross &= np.abs(level[first] - level[second]) < _SAME_LEVEL
    first = first[cross]
    second = second[cross]
    first_at = first + fractions[0, cross]
    second_at = second + fractions[1, cross]
    return pd.DataFrame(
        {
            "longitude": points.longitude[first],
            "latitude": points.latitude[first],
            "first": track[first],
            "second": track[second],
            "first_at": first_at,
            "second_at": second_at,
            "difference": between(values, first_at) - between(values, second_at),
        }
    )


def between(values: Floats, position: Floats) -> Floats:
    """Linear interpolation at positions with fractions."""
    below = position.astype(int)
    return values[below] + (position - below) * (values[below + 1] - values[below])
