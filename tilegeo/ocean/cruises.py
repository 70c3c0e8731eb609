"""One bias and drift for each cruise or flight line of a region, by collocation with parameters.

The region is cut into tiles, whose normal equations add up. Within a tile the field's covariance
links the cruises to each other where they cross or pass, and to the altimetry there. What is left
of their common level is tied to the reference model, since the residual field has no mean.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csc_array, diags_array
from scipy.sparse.linalg import splu

from tilegeo.collocation.dense import DenseSolution
from tilegeo.covariance.model import Covariance
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.observations import TILT_LENGTH, Observations
from tilegeo.field.points import Points
from tilegeo.numerics.arrays import Floats, Integers
from tilegeo.ocean.crossovers import along_direction, directions

FREE = 100.0
"""The prior of a free bias in mGal, and of a free tilt per 100 km.

It only keeps the equations regular.
"""
_COLUMNS_AT_ONCE = 500


@dataclass(frozen=True, eq=False)
class Courses:
    """Where and when each cruise ran, one row each.

    That fixes the coordinate along which it drifts.
    """

    direction: Floats
    length: Floats
    """In `TILT_LENGTH`s: that of a straight line with the same spread."""
    middle_time: Floats
    duration: Floats
    """NaN or 0 where the drift runs with distance."""

    @classmethod
    def of(cls, sums: Floats, middle_time: Floats, duration: Floats) -> "Courses":
        """`sums` are the `moments` of each cruise's points."""
        direction = directions(sums)
        count = sums[:, 0].clip(1)
        spread = (
            np.einsum("ni,nij,nj->n", direction, sums[:, 4:].reshape(-1, 3, 3), direction) / count
        )
        return cls(
            direction,
            np.sqrt(12 * spread.clip(0)) * EARTH_RADIUS / TILT_LENGTH,
            middle_time,
            duration,
        )

    def along(self, cruise: Integers, points: Points) -> Floats:
        """`TILT_LENGTH`s from the middle of each point's cruise: by time where that is known, or
        else northward.
        """
        duration = self.duration[cruise]
        by_time = (
            (points.time - self.middle_time[cruise])
            / np.where(duration > 0, duration, 1)
            * self.length[cruise]
        )
        return np.where(
            duration > 0, by_time, along_direction(self.direction[cruise], points.vectors)
        )


@dataclass(frozen=True, eq=False)
class Equations:
    """A tile's normal equations N x = b.

    Cruise k has its bias in x[2k] and its tilt in x[2k + 1].
    """

    unknowns: Integers
    normal: Floats
    right: Floats


def tile_equations(
    covariance: Covariance, observations: Observations, cruise: Integers, courses: Courses
) -> Equations:
    """N = AᵀPA and b = AᵀPy, where P is the inverse covariance with all other tracks' parameters
    eliminated.

    `cruise` is each observation's row in `courses`, or −1.
    """
    rows = np.flatnonzero(cruise >= 0)
    present, member = np.unique(cruise[rows], return_inverse=True)
    design = np.zeros((len(observations), 2 * present.size))
    design[rows, 2 * member] = 1.0
    design[rows, 2 * member + 1] = courses.along(cruise[rows], observations.points[rows])
    others = replace(
        observations,
        bias_sigma=np.where(cruise < 0, observations.bias_sigma, 0.0),
        tilt_sigma=np.where(cruise < 0, observations.tilt_sigma, 0.0),
    )
    right, normal = DenseSolution(covariance, others).normal_equations(design)
    return Equations(np.column_stack([2 * present, 2 * present + 1]).ravel(), normal, right)


@dataclass(frozen=True, eq=False)
class CruiseCorrections:
    """One row per cruise."""

    estimate: Floats
    """The bias in mGal, and the tilt per 100 km."""
    sigma: Floats
    wander: Floats
    """In mGal: by how much the level of a cruise in a tile departs from its bias and drift, beyond
    chance.
    """

    def at(self, cruise: Integers, along: Floats) -> Floats:
        return self.estimate[cruise, 0] + self.estimate[cruise, 1] * along


def adjust_cruises(tiles: list[Equations], priors: Floats, data_set: Integers) -> CruiseCorrections:
    """`priors` are the sigmas of each cruise's bias and tilt, 0 for none.

    A `data_set` shares its wander.
    """
    prior = np.minimum(priors, FREE).ravel()
    size = priors.size
    normal = csc_array((size, size))
    right = np.zeros(size)
    for tile in tiles:
        rows, columns = np.meshgrid(tile.unknowns, tile.unknowns, indexing="ij")
        normal += coo_array((tile.normal.ravel(), (rows.ravel(), columns.ravel())), (size, size))
        right[tile.unknowns] += tile.right
    # The unknowns are scaled by their priors, whose part of the normal matrix is then the identity.
    factor = splu(
        csc_array(diags_array(prior) @ normal @ diags_array(prior) + diags_array(np.ones(size)))
    )
    estimate = prior * factor.solve(prior * right)
    inverse_diagonal = [
        np.diagonal(factor.solve(np.eye(size, min(_COLUMNS_AT_ONCE, size - start), -start)), -start)
        for start in range(0, size, _COLUMNS_AT_ONCE)
    ]
    sigma = (prior * np.sqrt(np.concatenate(inverse_diagonal))).reshape(-1, 2)
    wander, visits = _wander(tiles, estimate, normal.diagonal(), data_set)
    sigma[:, 0] = np.hypot(sigma[:, 0], (priors[:, 0] > 0) * wander / np.sqrt(visits.clip(1)))
    return CruiseCorrections(estimate.reshape(-1, 2), sigma, wander)


def _wander(
    tiles: list[Equations], estimate: Floats, total: Floats, data_set: Integers
) -> tuple[Floats, Integers]:
    """Real cruises have tares that no drift describes.

    Also returns the number of tiles that each cruise visits.

    With e = b − N x in a tile, and independent levels of variance w² in each, a bias i has

        E[eᵢ²] / Nᵢᵢ = 1 − hᵢ + w² (1 − hᵢ) Σⱼ Nᵢⱼ² / Nᵢᵢ,

    where hᵢ is the tile's share of all that is known of that bias. The sums over a data set give w.
    """
    excess = np.zeros(data_set.size)
    sensitivity = np.zeros(data_set.size)
    visits = np.zeros(data_set.size, int)
    for tile in tiles:
        cruise = tile.unknowns[::2] // 2
        of_biases = tile.normal[::2, ::2]
        weight = np.diag(of_biases)
        misfit = (tile.right - tile.normal @ estimate[tile.unknowns])[::2]
        freedom = 1 - weight / total[2 * cruise]
        excess[cruise] += misfit**2 / weight - freedom
        sensitivity[cruise] += freedom * (of_biases**2).sum(axis=1) / weight
        visits[cruise] += 1
    sums = (
        pd.DataFrame({"excess": excess, "sensitivity": sensitivity})
        .groupby(data_set)
        .transform("sum")
    )
    variance = sums["excess"] / sums["sensitivity"].where(sums["sensitivity"] > 1e-9)
    return np.sqrt(variance.fillna(0).clip(lower=0).to_numpy()), visits
