"""An approximate collocation in two scales: low rank for the long waves, finite support for the short ones.

The long waves are what the potential at some hundreds of anchors explains: y = V u + A x + e, with u of unit variance.
The rest, e, has covariance C − V Vᵀ plus noise, and is short-ranged. Each box of observations is conditioned on its
nearest predecessors only (Vecchia's approximation), which gives a sparse B with B e white. Unlike a taper, this is
positive definite for every mixture of quantities, and exact within the support.

It preconditions the exact iteration, and it gives the errors.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dpstrf
from scipy.spatial import cKDTree

from tilegeo.arrays import Floats, Integers, add_rows
from tilegeo.collocation import lapack
from tilegeo.collocation.boxes import Cloud, smallest, split
from tilegeo.collocation.parameters import Design
from tilegeo.covariance.model import Covariance, Matrix
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.threads import as_they_come, in_parallel

_ANCHOR_NOISE = 1e-6
"""As a share of the anchors' variance. It keeps the tables' errors from being amplified."""
_ANCHORS_PER_LAYER = 150
_ROWS_AT_ONCE = 1024
_HIGHEST_RANK = 5000
_TILE, _FEW = 700, 600
_PRODUCT_BYTES = 16_000
"""Per observation, of the compressed covariance and the iteration's vectors."""
_SINGLE_PRECISION_RATIO = 5e3
"""Up to this ratio of signal to noise variance, single precision serves a first attempt at twice the speed."""


@dataclass(frozen=True)
class Sizes:
    rank: int
    neighbours: int
    """The support, as the number of observations on which a box is conditioned. A tile of targets gets twice this."""

    evenness: float = 1.0
    """0 spreads the anchors like the data, 2 evenly over the area that these cover."""
    single: bool = False
    """Whether single precision may be used."""
    lift: float = 0.0
    """The anchors' height above the data, in their own spacings. Up there they alias no short waves."""

    @classmethod
    def first(cls, observations: int) -> "Sizes":
        if observations <= _FEW:  # the support holds them all, which is exact
            return cls(_FEW // 2, _FEW)
        growth = (max(observations, 10_000) / 40_000) ** 0.25
        return cls(round(650 * growth), round(400 * growth), single=True)

    def memory(self, observations: int) -> float:
        """Bytes that the whole sparse solver holds with these sizes."""
        per_observation = (20 if self.single else 24) * self.rank + 8 * (self.neighbours + self.box) + _PRODUCT_BYTES
        return observations * per_observation + 24 * self.rank**2 + 200 * self.neighbours**2

    @classmethod
    def ladder(cls, observations: int, modes: float) -> list["Sizes"]:
        """What to try, in turn, for a field that has about `modes` degrees of freedom where there are data.

        The geoid from dense, precise gravity gains most from more and higher anchors, and rough fields from a wider
        support. A spectrum that ends abruptly rings far beyond any support, but then a rank above its number of modes
        is exact.
        """
        first, complete = cls.first(observations), round(1.35 * modes) + 200
        steps = [first, replace(first, rank=round(2.4 * first.rank), lift=1.8)]
        for more, wider, lift in ((3.5, 1.8, 1.8), (6, 3.5, 1.5)):
            steps.append(cls(round(first.rank * more), round(first.neighbours * wider), lift=lift))
        if complete <= _HIGHEST_RANK:
            steps.insert(0 if complete <= 2 * first.rank else 2, cls(complete, first.neighbours // 2, evenness=2.0))
        return steps

    @property
    def box(self) -> int:
        return self.neighbours * 2 // 3


@dataclass(frozen=True, eq=False)
class _Rows:
    """The rows of B that belong to one box."""

    support: Integers
    transposed: Floats
    whitened: Floats
    """The same rows of B [V A]."""


class TwoScales:
    def __init__(
        self,
        covariance: Covariance,
        signal: Matrix,
        observations: Observations,
        design: Design,
        cloud: Cloud,
        sparseness: Floats,
        sizes: Sizes,
    ) -> None:
        self._covariance, self._signal, self._noise = covariance, signal, observations.sigma
        self._design, self._cloud, self.sizes = design, cloud, sizes
        points = observations.points
        anchors = _place_anchors(points, cloud, sparseness**sizes.evenness, sizes.rank, sizes.lift)
        anchors = Points.concatenate([anchors, *_sea_anchors(covariance, points, cloud, sizes.rank // 3)])
        self._anchors, self._anchor_noise, self._whitening = _independent(covariance, anchors)
        self.rank = len(self._anchors)
        self._reach = np.sqrt(sparseness)
        anchored = covariance.between(self._anchors, points, self._anchor_noise)
        parts = [slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(points), _ROWS_AT_ONCE)]
        coarse = sizes.single and (covariance.variance(points) / self._noise**2).max() < _SINGLE_PRECISION_RATIO
        self._type: type = np.float32 if coarse else np.float64
        self._long = np.empty((len(points), self.rank), self._type)

        def fill(part: slice) -> None:
            self._long[part] = self._long_waves(anchored, part)

        in_parallel(fill, parts)
        boxes = cloud.boxes(sizes.box)
        turn = np.empty(len(points), int)
        for number, box in enumerate(boxes):
            turn[box] = number
        self._rows = in_parallel(lambda box: self._condition(box, turn < turn[box[0]]), boxes)
        normal = np.zeros((self.rank + design.matrix.shape[1],) * 2)
        for start in range(0, len(boxes), 8):
            lapack.add_gram(normal, np.vstack([rows.whitened for rows in self._rows[start : start + 8]]))
        normal[np.diag_indices_from(normal)] += np.append(np.ones(self.rank), design.prior_weight)
        lapack.cholesky(normal)
        self._root = lapack.inverse_of_upper(normal)
        """R with R Rᵀ the posterior covariance of u and x."""

    def _long_waves(self, anchored: Matrix, which: Integers | slice) -> Floats:
        """Rows of V."""
        rows = np.ascontiguousarray(anchored.block(slice(None), which).T)
        lapack.times_upper(rows, self._whitening)
        return rows

    def _short_factor(self, support: Integers, long: Floats) -> Floats:
        """The Cholesky factor of e's covariance."""
        matrix = self._signal.upper_triangle(support, self._type)
        matrix[np.diag_indices(support.size)] += self._noise[support] ** 2
        lapack.subtract_square(matrix, long)
        try:
            lapack.cholesky(matrix)
        except lapack.NotPositiveDefinite as failure:
            raise lapack.NotPositiveDefinite(int(support[failure.row])) from None
        return matrix

    def _score(self, bounds: Floats) -> Floats:
        """Distance, shortened for sparse data: these have no closer point of their kind to speak for them."""
        return self._cloud.distance(bounds) / self._reach

    def _condition(self, box: Integers, earlier: np.ndarray) -> _Rows:
        score = np.where(earlier, self._score(self._cloud.bounds(box)), np.inf)
        support = np.concatenate([smallest(score, self.sizes.neighbours), box])
        long = self._long[support]
        transposed: Floats = np.eye(support.size, box.size, box.size - support.size, self._type)
        lapack.solve(self._short_factor(support, long), transposed)
        # The normal equations span too many orders of magnitude for single precision.
        whitened = np.hstack([transposed.T @ long, (self._design.matrix[support].T @ transposed).T], dtype=float)
        return _Rows(support, transposed.astype(float), whitened)

    @property
    def parameter_covariance(self) -> Floats:
        return self._root[self.rank :] @ self._root[self.rank :].T

    def solve(self, values: Floats) -> tuple[Floats, Floats]:
        """For columns of observations y: the weights C⁻¹(y − A x) and the parameters x, both approximate."""

        def whiten(rows: _Rows) -> tuple[Floats, Floats]:
            white = rows.transposed.T @ values[rows.support]
            return white, white.T @ rows.whitened

        def spread(pair: tuple[_Rows, Floats]) -> Floats:
            rows, white = pair
            return rows.transposed @ (white - rows.whitened @ estimate)

        whites, projections = zip(*in_parallel(whiten, self._rows), strict=True)
        estimate, weights = self._root @ (self._root.T @ np.sum(projections, axis=0).T), np.zeros_like(values)
        for rows, part in zip(self._rows, as_they_come(spread, zip(self._rows, whites, strict=True)), strict=True):
            add_rows(weights, rows.support, part)
        return weights, estimate[self.rank :]

    def precision_diagonal(self) -> Floats:
        """Of the matrix that `solve` applies: Bᵀ B, less what u and x take."""
        diagonal, taken = np.zeros(self._noise.size), np.zeros((self._noise.size, len(self._root)))

        def take(rows: _Rows) -> Floats:
            rotated = rows.whitened.copy()
            lapack.times_upper(rotated, self._root)
            return rows.transposed @ rotated

        for start in range(0, len(self._rows), 8):
            batch = self._rows[start : start + 8]
            for rows, part in zip(batch, in_parallel(take, batch), strict=True):
                diagonal[rows.support] += np.einsum("ij,ij->i", rows.transposed, rows.transposed)
                add_rows(taken, rows.support, part)
        return diagonal - np.einsum("ij,ij->i", taken, taken)

    def precision(self, index: Integers) -> Floats:
        """A block of that matrix."""
        position = np.full(self._noise.size, -1)
        position[index] = np.arange(index.size)
        block, taken = np.zeros((index.size, index.size)), np.zeros((index.size, len(self._root)))
        for rows in self._rows:
            here = position[rows.support]
            part, here = rows.transposed[here >= 0], here[here >= 0]
            block[np.ix_(here, here)] += part @ part.T
            taken[here] += part @ rows.whitened
        lapack.times_upper(taken, self._root)
        return block - taken @ taken.T

    def tiles(self, targets: Cloud) -> list[Integers]:
        """Boxes of targets, each small enough for its support to reach well beyond it."""

        def fitting(tile: Integers) -> Iterator[Integers]:
            bounds = targets.bounds(tile)
            bounds[:, 2] += [-1e-3, 1e-3]  # data may lie some kilometres above or below
            if tile.size == 1 or np.count_nonzero(self._cloud.distance(bounds) == 0) <= 0.7 * self.sizes.neighbours:
                yield tile
            else:
                yield from (part for half in split(targets.position, tile, 2) for part in fitting(half))

        return [part for tile in targets.boxes(_TILE) for part in fitting(tile)]

    def anchored(self, targets: Points) -> Matrix:
        return self._covariance.between(self._anchors, targets, self._anchor_noise)

    def explained(self, cross: Matrix, anchored: Matrix, tile: Integers, bounds: Floats) -> Floats:
        """By how much the data lower the variance of a tile of targets."""
        support = smallest(self._score(bounds), 2 * self.sizes.neighbours)
        long, own = self._long[support], self._long_waves(anchored, tile)
        factor = self._short_factor(support, long)
        weights = cross.block(support, tile, np.empty((support.size, tile.size), self._type))
        weights -= long @ own.T.astype(self._type)
        lapack.solve_transposed(factor, weights)
        explained = np.einsum("ij,ij->i", own, own) + np.einsum("ij,ij->j", weights, weights)
        lapack.solve(factor, weights)
        # What the neighbours leave of u, and bring in of x, adds its own uncertainty.
        left: Floats = np.empty((tile.size, len(self._root)), self._type)
        left[:, : self.rank] = weights.T @ long - own
        left[:, self.rank :] = (self._design.matrix[support].T @ weights).T
        lapack.times_upper(left, self._root.astype(self._type, copy=False))
        return explained - np.einsum("ij,ij->i", left, left)


def _place_anchors(points: Points, cloud: Cloud, weight: Floats, rank: int, lift: float) -> Points:
    """The potential in the middle of boxes of equal total `weight`."""
    boxes = []
    for layer in cloud.layers():
        total = np.cumsum(weight[layer])
        drawn = layer[np.searchsorted(total, (np.arange(2 * layer.size) + 0.5) / (2 * layer.size) * total[-1])]
        count = max(_ANCHORS_PER_LAYER, rank * layer.size // len(points))
        boxes += split(cloud.position, drawn, min(count, layer.size))
    x, y, z = np.array([points.vectors[:, box].mean(axis=1) for box in boxes]).T
    place = np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
    layer = cloud.layer[[box[0] for box in boxes]]
    # One height per layer keeps the anchors' tables one-dimensional.
    height = np.bincount(cloud.layer, points.height)[layer] / np.bincount(cloud.layer)[layer]
    if lift and (ground := layer == layer.min()).sum() > 4:
        directions = np.column_stack([x, y, z])[ground]
        height[ground] += lift * EARTH_RADIUS * np.median(cKDTree(directions).query(directions, [3])[0])
    return Points.of("potential", *place, height)


def _sea_anchors(covariance: Covariance, points: Points, cloud: Cloud, count: int) -> list[Points]:
    """The mean topography at some of the points that see it, if it has a covariance."""
    seeing = [group.index for group in points.groups if "mean" in group.quantity.fields]
    if not seeing:
        return []
    index = np.concatenate(seeing)
    chosen = points[np.array([box[box.size // 2] for box in split(cloud.position, index, min(count, index.size))])]
    anchors = Points.of("mean_dynamic_topography", chosen.longitude, chosen.latitude)
    return [anchors] if covariance.variance(anchors).all() else []


def _independent(covariance: Covariance, anchors: Points) -> tuple[Points, Floats, Floats]:
    """The anchors that the others do not determine, their noise, and U⁻¹ of their covariance UᵀU."""
    size = np.sqrt(covariance.variance(anchors)).clip(1e-150)
    noise = size * _ANCHOR_NOISE**0.5
    matrix = covariance.between(anchors, anchors, noise).block(slice(None), slice(None)) + np.diag(noise**2)
    _, pivots, needed, _ = dpstrf(matrix / np.outer(size, size), tol=3 * _ANCHOR_NOISE)
    kept = np.sort(pivots[:needed] - 1)
    matrix = matrix[np.ix_(kept, kept)]
    lapack.cholesky(matrix)
    return anchors[kept], noise[kept], lapack.inverse_of_upper(matrix).astype(float, copy=False)
