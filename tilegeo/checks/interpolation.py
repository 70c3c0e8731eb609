"""What a user of a grid loses by interpolating it bilinearly, as PROJ does. No sigma shows that."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import cKDTree
from scipy.special import j0

from tilegeo.covariance.spectrum import Spectrum
from tilegeo.field.ellipsoid import EARTH_RADIUS, normal_gravity
from tilegeo.field.points import unit_vectors
from tilegeo.field.quantities import MILLIGAL
from tilegeo.numerics.arrays import Floats

_COARSEST = 4
"""The loss is extrapolated from those of every second and every fourth node."""
_NEAREST = np.radians(1 / 60)
_FARTHEST = np.radians(10 / 60)
"""Stations so far apart tell the waves that usual grids miss. Closer ones tell mostly noise."""
_FEWEST_PAIRS = 30
_NEIGHBOURS = 8
_BLUNDERS = 0.995
"""Larger differences than this share of them count as no larger."""
_USUAL_ROUGHNESS = 1.0
"""Where the data cannot tell, the field is as rough as the Earth's on average."""


@dataclass(frozen=True)
class Loss:
    """In the grid's unit."""

    nodes: int
    rms: float
    worst: float

    @classmethod
    def joined(cls, parts: list["Loss"]) -> "Loss":
        nodes = sum(one.nodes for one in parts)
        squares = sum(one.nodes * one.rms**2 for one in parts)
        return cls(nodes, (squares / max(nodes, 1)) ** 0.5, max(one.worst for one in parts))


def loss_of_grid(values: Floats) -> Loss:
    """From the grid itself: e(Δ) = e(2Δ)² / e(4Δ), for the loss e at a spacing Δ.

    Halving the spacing quarters the loss of a smooth field, and at least halves a rough one's.
    """
    rows, columns = (1 + (size - 1) // _COARSEST * _COARSEST for size in values.shape)
    if min(rows, columns) <= _COARSEST:
        return Loss(0, 0.0, 0.0)
    values = values[:rows, :columns]
    axes = np.arange(rows), np.arange(columns)
    nodes = tuple(np.meshgrid(*axes, indexing="ij"))

    def missed(step: int) -> Floats:
        coarse = RegularGridInterpolator([axis[::step] for axis in axes], values[::step, ::step])
        return coarse(nodes) - values

    second, fourth = missed(2), missed(_COARSEST)
    share = np.clip(second.std() / (fourth.std() + 1e-30), 1 / 4, 1 / 2)
    return Loss(values.size, float(share * second.std()), float(share * np.abs(second).max()))


def roughness_of(longitude: Floats, latitude: Floats, anomaly: Floats) -> float:
    """The factor on Tscherning and Rapp's degree variances that close gravity anomalies show.

    It is the sum of their squared differences over that of 2 Σ cₙ (1 − Pₙ(cos ψ)).
    """
    if anomaly.size <= _NEIGHBOURS:
        return _USUAL_ROUGHNESS
    vectors = unit_vectors(longitude, latitude).T
    distance, nearest = cKDTree(vectors).query(vectors, np.arange(2, _NEIGHBOURS + 2))
    first, rank = np.nonzero((distance > _NEAREST) & (distance < _FARTHEST))
    if first.size < _FEWEST_PAIRS:
        return _USUAL_ROUGHNESS
    squares = (anomaly[first] - anomaly[nearest[first, rank]]) ** 2
    usual = Spectrum.tscherning_rapp()
    of_gravity = usual.variances * (usual.degrees / EARTH_RADIUS / MILLIGAL) ** 2
    lags = np.linspace(_NEAREST, _FARTHEST, 10)
    expected = 2 * (1 - j0(np.outer(lags, usual.degrees))) @ of_gravity
    observed = squares.clip(max=np.quantile(squares, _BLUNDERS)).sum()
    return float(observed / np.interp(distance[first, rank], lags, expected).sum())


def expected_loss(roughness: float, spacing: float, latitude: float) -> float:
    """The rms loss of a geoid in metres, for a spacing in degrees.

    With the weights w of a mesh's corners, it is the mean over the mesh of C(0) − 2 wᵀc + wᵀC w.
    """
    usual = Spectrum.tscherning_rapp()
    variances = roughness * usual.variances / normal_gravity(latitude, 0.0) ** 2
    sides = np.radians(spacing) * np.array([np.cos(np.radians(latitude)), 1.0])
    corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    squares = []
    # The mesh is symmetric, so four places in one quarter of it stand for all.
    for place in ([0.125, 0.125], [0.125, 0.375], [0.375, 0.125], [0.375, 0.375]):
        weights = np.append(np.prod(1 - np.abs(corners - place), axis=1), -1.0)
        points = np.vstack([corners, place]) * sides
        apart = np.linalg.norm(points[:, None] - points, axis=2)
        squares.append(weights @ ((j0(apart[..., None] * usual.degrees) - 1) @ variances) @ weights)
    return float(np.sqrt(np.mean(squares)))
