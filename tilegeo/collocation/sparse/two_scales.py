"""An approximate collocation in two scales: low rank for the long waves, finite support for the short ones.

The long waves are what the potential at some hundreds of anchors explains: y = V u + A x + e, with u of unit variance.
The rest, e, has covariance C − V Vᵀ plus noise, and is short-ranged. Each box of observations is conditioned on its
nearest predecessors only (Vecchia's approximation), which gives a sparse B with B e white. Unlike a taper, this is
positive definite for every mixture of quantities, and exact within the support.

It preconditions the exact iteration, and it gives the errors.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from tilegeo.arrays import Flags, Floats, Integers, add_rows
from tilegeo.collocation import lapack
from tilegeo.collocation.boxes import Cloud, smallest, split
from tilegeo.collocation.parameters import Design
from tilegeo.collocation.sparse.anchors import choose_anchors, long_errors
from tilegeo.collocation.sparse.sizes import Sizes
from tilegeo.covariance.model import Covariance, Matrix
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.threads import as_they_come, in_parallel

Explained = Callable[[Integers], Floats]
_ROWS_AT_ONCE = 1024
_BOXES_AT_ONCE = 8
"""Enough to keep the threads busy, and few enough to need little memory."""
_TILE = 700
"""The most places whose targets share one support. With more, the errors of a spectrum that ends get too inexact."""
_MOST_WITHIN_TILE = 0.7
"""The data within a tile, as a share of `Sizes.neighbours`. The rest of its support lies around it."""
_TILE_THICKNESS = 1e-3
"""In Earth radii: data some kilometres above or below a tile count as within it."""
_SINGLE_PRECISION_RATIO = 2e4
"""Up to this ratio of signal to noise variance, single precision serves a first attempt at twice the speed."""


@dataclass(frozen=True, eq=False)
class _Rows:
    """The rows of B that belong to one box."""

    support: Integers
    """The observations at which these rows are not zero: the box's neighbours, then the box."""
    transposed: Floats
    """Their entries there, with one column for each row of B."""
    place: slice
    """Of these rows in B."""


class TwoScales:
    """V and B for one set of observations, with the normal equations of u and x solved."""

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
        self.sizes = sizes
        self._covariance = covariance
        self._signal = signal
        self._noise = observations.sigma
        self._design = design
        self._cloud = cloud
        self._reach = np.sqrt(sparseness)
        points = observations.points
        self._anchors = choose_anchors(covariance, points, cloud, sparseness, sizes)
        errors = long_errors(observations, sizes.error_rank)
        self._signal_rank = len(self._anchors.points)
        self.rank = self._signal_rank + errors.shape[1]
        is_single = sizes.single and (covariance.variance(points) / self._noise**2).max() < _SINGLE_PRECISION_RATIO
        self.dtype: type = np.float32 if is_single else np.float64
        self._long = self._all_long_waves(points, errors)
        """V."""
        self._whitened: Floats = np.empty((len(points), self.rank + design.matrix.shape[1]), self.dtype)
        """B [V A]."""
        self._rows = self._condition_boxes()
        """B."""
        self._root = self._solve_normal_equations()
        """R with R Rᵀ the posterior covariance of u and x."""
        self._working_root: Floats = self._root.astype(self.dtype, copy=False)

    def _all_long_waves(self, points: Points, errors: Floats) -> Floats:
        anchored = self.anchored(points)
        long: Floats = np.empty((len(points), self.rank), self.dtype)

        def fill(start: int) -> None:
            rows = slice(start, start + _ROWS_AT_ONCE)
            long[rows] = np.hstack([self._long_waves(anchored, rows), errors[rows]])

        in_parallel(fill, range(0, len(points), _ROWS_AT_ONCE))
        return long

    def _condition_boxes(self) -> list[_Rows]:
        """Each box is conditioned on its neighbours among the boxes before it."""
        boxes = self._cloud.boxes(self.sizes.box)
        turn = np.empty(self._noise.size, int)
        for number, box in enumerate(boxes):
            turn[box] = number
        starts = np.cumsum([0, *map(len, boxes)])
        return in_parallel(
            lambda number: self._condition(boxes[number], turn < number, starts[number]), range(len(boxes))
        )

    def _solve_normal_equations(self) -> Floats:
        """U⁻¹ of the normal matrix UᵀU = (B [V A])ᵀ (B [V A]) + the prior weights of u and x."""
        count, unknowns = self._whitened.shape
        normal = np.zeros((unknowns, unknowns))

        def share(start: int) -> Floats:
            # The normal equations span too many orders of magnitude for single precision.
            lapack.add_gram(part := np.zeros_like(normal), self._whitened[start : start + step].astype(float))
            return part

        step = max(_ROWS_AT_ONCE, 2 * unknowns)
        for part in as_they_come(share, range(0, count, step)):
            normal += part
        normal[np.diag_indices_from(normal)] += np.append(np.ones(self.rank), self._design.prior_weight)
        lapack.cholesky(normal)
        return lapack.inverse_of_upper(normal).astype(float, copy=False)

    def _long_waves(self, anchored: Matrix, which: Integers | slice) -> Floats:
        """Rows of V: the covariances with the anchors, whitened."""
        rows = np.ascontiguousarray(anchored.block(slice(None), which).T)
        lapack.times_upper(rows, self._anchors.whitening)
        return rows

    def _covariance_on(self, support: Integers) -> Floats:
        """Its upper triangle, with the noise."""
        matrix = self._signal.upper_triangle(support, self.dtype)
        matrix[np.diag_indices(support.size)] += self._noise[support] ** 2
        return matrix

    def _short_factor(self, matrix: Floats, support: Integers, long: Floats) -> Floats:
        """Turn the covariance on a support into the Cholesky factor of e's."""
        lapack.subtract_square(matrix, long)
        try:
            lapack.cholesky(matrix)
        except lapack.NotPositiveDefinite as failure:
            raise lapack.NotPositiveDefinite(int(support[failure.row])) from None
        return matrix

    def _score(self, bounds: Floats) -> Floats:
        """Distance, shortened for sparse data: these have no closer point of their kind to speak for them."""
        return self._cloud.distance(bounds) / self._reach

    def _condition(self, box: Integers, earlier: Flags, start: int) -> _Rows:
        """With UᵀU the covariance of e on the support, the box's rows of B are the last rows of U⁻ᵀ."""
        score = np.where(earlier, self._score(self._cloud.bounds(box)), np.inf)
        support = np.concatenate([smallest(score, self.sizes.neighbours), box])
        long = self._long[support]
        transposed: Floats = np.eye(support.size, box.size, box.size - support.size, self.dtype)
        lapack.solve(self._short_factor(self._covariance_on(support), support, long), transposed)
        place = slice(start, start + box.size)
        self._whitened[place, : self.rank] = transposed.T @ long
        self._whitened[place, self.rank :] = (self._design.matrix[support].T @ transposed).T
        return _Rows(support, transposed, place)

    @property
    def parameter_covariance(self) -> Floats:
        return self._root[self.rank :] @ self._root[self.rank :].T

    def solve(self, values: Floats) -> tuple[Floats, Floats]:
        """For columns of observations y: the weights C⁻¹(y − A x) and the parameters x, both approximate."""

        working: Floats = values.astype(self.dtype, copy=False)

        def whiten(rows: _Rows) -> tuple[Floats, Floats]:
            white = np.dot(rows.transposed.T, working.take(rows.support, axis=0))
            return white, np.dot(white.T, self._whitened[rows.place])

        def spread(pair: tuple[_Rows, Floats]) -> Floats:
            rows, white = pair
            return np.dot(rows.transposed, white - np.dot(self._whitened[rows.place], taken))

        whites, projections = zip(*in_parallel(whiten, self._rows, _BOXES_AT_ONCE), strict=True)
        estimate = self._root @ (self._root.T @ np.sum(projections, axis=0, dtype=float).T)
        weights, taken = np.zeros_like(values), estimate.astype(self.dtype)
        parts = as_they_come(spread, zip(self._rows, whites, strict=True), _BOXES_AT_ONCE)
        for rows, part in zip(self._rows, parts, strict=True):
            add_rows(weights, rows.support, part)
        return weights, estimate[self.rank :]

    @cached_property
    def _taken(self) -> Floats:
        """Bᵀ B [V A] R, whose square is what u and x take from Bᵀ B."""
        taken = np.zeros_like(self._whitened)
        for start in range(0, len(self._rows), _BOXES_AT_ONCE):
            batch = self._rows[start : start + _BOXES_AT_ONCE]
            parts = in_parallel(lambda rows: rows.transposed @ self._whitened[rows.place], batch)
            for rows, part in zip(batch, parts, strict=True):
                add_rows(taken, rows.support, part)
        blocks = [taken[start : start + _ROWS_AT_ONCE] for start in range(0, len(taken), _ROWS_AT_ONCE)]
        in_parallel(lambda block: lapack.times_upper(block, self._working_root), blocks)
        return taken

    def precision_diagonal(self) -> Floats:
        """Of the matrix that `solve` applies: Bᵀ B, less what u and x take."""
        diagonal = -np.einsum("ij,ij->i", self._taken, self._taken).astype(float)
        for rows in self._rows:
            diagonal[rows.support] += np.einsum("ij,ij->i", rows.transposed, rows.transposed)
        return diagonal

    def precision(self, index: Integers) -> Floats:
        """A block of that matrix."""
        position = np.full(self._noise.size, -1)
        position[index] = np.arange(index.size)
        taken = self._taken[index].astype(float)
        block = -(taken @ taken.T)
        for rows in self._rows:
            here = position[rows.support]
            part, here = rows.transposed[here >= 0].astype(float), here[here >= 0]
            block[np.ix_(here, here)] += part @ part.T
        return block

    def tiles(self, targets: Cloud, per_place: int) -> list[Integers]:
        """Boxes of targets, each small enough for its support to reach well beyond it. A place may have several."""

        def fitting(tile: Integers) -> Iterator[Integers]:
            bounds = targets.bounds(tile)
            bounds[:, 2] += [-_TILE_THICKNESS, _TILE_THICKNESS]
            within = np.count_nonzero(self._cloud.distance(bounds) == 0)
            if tile.size == 1 or within <= _MOST_WITHIN_TILE * self.sizes.neighbours:
                yield tile
            else:
                yield from (part for half in split(targets.position, tile, 2) for part in fitting(half))

        return [part for tile in targets.boxes(_TILE * per_place) for part in fitting(tile)]

    def anchored(self, targets: Points) -> Matrix:
        """The covariances of the anchors (rows) with some points."""
        return self._covariance.between(self._anchors.points, targets, self._anchors.noise)

    def explaining(self, cross: Matrix, anchored: Matrix, bounds: Floats) -> tuple[Explained, Explained]:
        """Two functions that tell by how much the data lower the variance of some targets within the `bounds`.

        The second has only the support's data, and gives cᵀC⁻¹c in a tenth of the time. What it misses varies smoothly.
        The first gives, for a target with long waves v, whose short part has the covariances c with the support, and
        with w = C_e⁻¹ c:

            vᵀv + cᵀw − |Rᵀ [Vᵀw − v, Aᵀw]|²
        """
        support = smallest(self._score(bounds), 2 * self.sizes.neighbours)
        long, design = self._long[support], self._design.matrix[support].T
        whole = self._covariance_on(support)
        factor = self._short_factor(whole.copy(), support, long)

        def explained(targets: Integers) -> Floats:
            # A target has no share in the errors' long waves.
            own, of_signal = self._long_waves(anchored, targets), slice(self._signal_rank)
            weights = cross.block(support, targets, np.empty((support.size, targets.size), self.dtype))
            weights -= long[:, of_signal] @ own.T.astype(self.dtype)
            lapack.solve_transposed(factor, weights)
            total = np.einsum("ij,ij->i", own, own) + np.einsum("ij,ij->j", weights, weights)
            lapack.solve(factor, weights)
            # What the neighbours leave of u, and bring in of x, adds its own uncertainty.
            left: Floats = np.empty((targets.size, len(self._root)), self.dtype)
            left[:, : self.rank] = weights.T @ long
            left[:, of_signal] -= own
            left[:, self.rank :] = (design @ weights).T
            lapack.times_upper(left, self._working_root)
            return total - np.einsum("ij,ij->i", left, left)

        @cache
        def whole_factor() -> Floats:
            return self._short_factor(whole, support, long[:, :0])

        def explained_alone(targets: Integers) -> Floats:
            weights = cross.block(support, targets, np.empty((support.size, targets.size), self.dtype))
            lapack.solve_transposed(whole_factor(), weights)
            return np.einsum("ij,ij->j", weights, weights)

        return explained, explained_alone
