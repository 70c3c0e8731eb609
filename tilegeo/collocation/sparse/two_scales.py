"""An approximate collocation in two scales: anchors for long waves, finite support for short ones.

Each box of observations is conditioned on its nearest predecessors, on the anchors around it and on
a few far ones (Vecchia's approximation). With u the anchors' values and x the parameters, that
gives sparse matrices B and G such that

    B y − G [u x]

is white. The covariance of u is kept whole, so the long waves are exact. Unlike a taper, this is
positive definite for every mixture of quantities, and exact within the support. The cost of a box
does not depend on the size of its cell.

It preconditions the exact iteration, and it gives the errors.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from tilegeo.collocation.boxes import Cloud, Neighbours, split
from tilegeo.collocation.parameters import Design
from tilegeo.collocation.sparse.anchors import Anchored, Anchors, NearAnchors
from tilegeo.collocation.sparse.sizes import Sizes
from tilegeo.covariance.model import Covariance, Matrix
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.numerics import lapack
from tilegeo.numerics.arrays import (
    Floats,
    Integers,
    add_block,
    add_rows,
    distinct,
    indices_by_label,
    submatrix,
)
from tilegeo.numerics.threads import as_they_come, in_parallel

Explained = Callable[[Integers], Floats]
_BOXES_AT_ONCE = 8
"""Enough to keep the threads busy, and few enough to need little memory."""
_TILE = 700
"""The most places whose targets share one support.

With more, the errors of a spectrum that ends get too inexact.
"""
_MOST_WITHIN_TILE = 0.7
"""The data within a tile, as a share of `Sizes.neighbours`.

The rest of its support lies around it.
"""
_TILE_THICKNESS = 1e-3
"""In Earth radii: data some kilometres above or below a tile count as within it."""
_SINGLE_PRECISION_RATIO = 2e4
"""Up to this ratio of signal to noise variance, a first attempt uses single precision.

That doubles its speed.
"""
_ALOFT_FACTOR = 3
"""Data far above the ground see a wide area of it, and get so many times more anchors."""


@dataclass(frozen=True, eq=False)
class _Support:
    """Some observations close together, as V z + A x + e.

    z are their anchors' values, whitened.
    """

    anchors: NearAnchors
    long: Floats
    """V."""
    design: Floats
    """The columns of A that are not zero here."""
    unknowns: Integers
    """The positions of the anchors and of those parameters among all of u and x."""
    factor: Floats
    """U, where UᵀU is the covariance of e."""

    def of_unknowns(self, weights: Floats, less: Floats | float = 0.0) -> Floats:
        """For each column of weights on the observations, a row of what they take of u and x.

        `less` is subtracted in z.
        """
        of_anchors = (weights.T @ self.long - less) @ self.anchors.whitening.T
        return np.hstack([of_anchors, weights.T @ self.design])


@dataclass(frozen=True, eq=False)
class _Rows:
    """The rows of B and of G that belong to one box."""

    support: Integers
    """The observations at which the rows of B are not zero: the box's neighbours, then the box."""
    transposed: Floats
    """Their entries there, with one column for each row."""
    unknowns: Integers
    long: Floats
    """The rows of G at those unknowns.

    Close anchors nearly cancel each other, so this needs double precision.
    """


class TwoScales:
    """B and G for one set of observations, with the normal equations of u and x solved."""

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
        self._signal = signal
        self._noise = observations.sigma
        self._design = design
        self._cloud = cloud
        self._lowest_layer = cloud.layer.min()
        self._boxes = cloud.boxes(sizes.box)
        # Sparse data count as nearer, since they have no closer point of their kind to speak for
        # them.
        self._neighbours = Neighbours(cloud, self._boxes, np.sqrt(sparseness))
        points = observations.points
        self._anchors = Anchors(covariance, observations, cloud, sparseness, sizes)
        self._anchored = self.anchored(points)
        self.rank = len(self._anchors)
        is_single = sizes.single and _suits_single(covariance.variance(points), self._noise)
        self.dtype: type = np.float32 if is_single else np.float64
        self._rows = in_parallel(self._condition, range(len(self._boxes)))
        self._posterior = self._solve_normal_equations()
        """The covariance of u and x, given the data."""

    def raise_noise(self, sigma: Floats) -> None:
        """Take other sigmas. A few outliers change only the boxes whose supports hold them."""
        is_changed = sigma != self._noise
        self._noise = sigma
        touched = [n for n, rows in enumerate(self._rows) if is_changed[rows.support].any()]
        for number, rows in zip(touched, in_parallel(self._condition, touched), strict=True):
            self._rows[number] = rows
        for derived in ("sigma_given_neighbours", "_users", "_posterior"):
            vars(self).pop(derived, None)
        self._posterior = self._solve_normal_equations()

    def _condition(self, number: int) -> _Rows:
        """Condition a box on its neighbours among the boxes before it.

        Its rows of B are the last rows of U⁻ᵀ.
        """
        box = self._boxes[number]
        bounds = self._neighbours.bounds[number]
        neighbours = self._neighbours.nearest(bounds, self.sizes.neighbours, before=number)
        index = np.concatenate([neighbours, box])
        support = self._support(index, self._covariance_on(index), bounds)
        transposed: Floats = np.eye(index.size, box.size, box.size - index.size, self.dtype)
        lapack.solve(support.factor, transposed)
        return _Rows(index, transposed, support.unknowns, support.of_unknowns(transposed))

    def _covariance_on(self, index: Integers) -> Floats:
        """The upper triangle of some observations' covariance, with their noise."""
        matrix = self._signal.upper_triangle(index, self.dtype)
        matrix[np.diag_indices(index.size)] += self._noise[index] ** 2
        return matrix

    def _support(self, index: Integers, matrix: Floats, bounds: Floats) -> _Support:
        """Some observations as a support. Their covariance `matrix` is overwritten."""
        is_aloft = np.median(self._cloud.layer[index]) > self._lowest_layer
        count = self.sizes.near_anchors * (_ALOFT_FACTOR if is_aloft else 1)
        near = self._anchors.near(bounds, index, count)
        long = self._anchors.long_waves(near, self._anchored, index, are_data=True)
        long = long.astype(self.dtype)
        lapack.add_gram(matrix, long.T, -1.0)
        lapack.cholesky(matrix)
        parameters, design = self._design.at(index)
        unknowns = np.append(near.index, self.rank + parameters)
        return _Support(near, long, design.astype(self.dtype), unknowns, matrix)

    def _solve_normal_equations(self) -> Floats:
        """The inverse of GᵀG plus the prior weights of u and x."""
        normal = np.diag(np.append(np.zeros(self.rank), self._design.prior_weight))
        normal[: self.rank, : self.rank] = self._anchors.matrix
        lapack.invert(normal[: self.rank, : self.rank])
        squares = as_they_come(lambda rows: rows.long.T @ rows.long, self._rows, _BOXES_AT_ONCE)
        for rows, square in zip(self._rows, squares, strict=True):
            add_block(normal, rows.unknowns, rows.unknowns, square)
        lapack.invert(normal)
        return normal

    @property
    def parameter_covariance(self) -> Floats:
        return self._posterior[self.rank :, self.rank :].copy()

    def solve(self, values: Floats) -> tuple[Floats, Floats]:
        """The approximate weights C⁻¹(y − A x) and parameters x, for columns of observations y."""
        working: Floats = values.astype(self.dtype, copy=False)

        def whiten(rows: _Rows) -> tuple[Floats, Floats]:
            white = np.dot(rows.transposed.T, working.take(rows.support, axis=0)).astype(float)
            return white, np.dot(rows.long.T, white)

        def spread(pair: tuple[_Rows, Floats]) -> Floats:
            rows, white = pair
            white -= np.dot(rows.long, estimate.take(rows.unknowns, axis=0))
            return np.dot(rows.transposed, white.astype(self.dtype))

        whites = []
        right = np.zeros((len(self._posterior), values.shape[1]))
        whitened = as_they_come(whiten, self._rows, _BOXES_AT_ONCE)
        for rows, (white, part) in zip(self._rows, whitened, strict=True):
            whites.append(white)
            add_rows(right, rows.unknowns, part)
        weights = np.zeros_like(values)
        estimate = self._posterior @ right
        parts = as_they_come(spread, zip(self._rows, whites, strict=True), _BOXES_AT_ONCE)
        for rows, part in zip(self._rows, parts, strict=True):
            add_rows(weights, rows.support, part)
        return weights, estimate[self.rank :]

    @cached_property
    def sigma_given_neighbours(self) -> Floats:
        """The sigma of each observation, if the others and u and x were known.

        Its weight is about as large as 1 over this.
        """
        diagonal = np.zeros(self._noise.size)
        for rows in self._rows:
            diagonal[rows.support] += np.einsum("ij,ij->i", rows.transposed, rows.transposed)
        return diagonal**-0.5

    @cached_property
    def _turn(self) -> Integers:
        """The number of each observation's box."""
        turn = np.empty(self._noise.size, int)
        for number, box in enumerate(self._boxes):
            turn[box] = number
        return turn

    @cached_property
    def _users(self) -> list[list[tuple[_Rows, Integers]]]:
        """For each box, the rows of B that reach into it.

        They come with the positions of the box's members in their support.
        """
        users: list[list[tuple[_Rows, Integers]]] = [[] for _ in self._rows]
        for rows in self._rows:
            turn = self._turn[rows.support]
            for positions in indices_by_label(turn):
                users[turn[positions[0]]].append((rows, positions))
        return users

    def _taken(self, number: int, members: Integers) -> tuple[Integers, Floats]:
        """The rows of BᵀG at some `members` of a box, which are in ascending order.

        Returns the unknowns that these rows reach, and their entries there.
        """
        users = self._users[number]
        unknowns = distinct(np.concatenate([rows.unknowns for rows, _ in users]))
        taken = np.zeros((members.size, unknowns.size))
        for rows, positions in users:
            here = members.searchsorted(rows.support[positions]).clip(max=members.size - 1)
            is_member = members[here] == rows.support[positions]
            part = np.dot(rows.transposed[positions[is_member]], rows.long)
            add_block(taken, here[is_member], unknowns.searchsorted(rows.unknowns), part)
        return unknowns, taken

    def precision_diagonal(self) -> Floats:
        """The diagonal of the matrix that `solve` applies: BᵀB, less what u and x take."""
        diagonal = np.zeros(self._noise.size)
        users = self._users

        def fill(number: int) -> None:
            box = self._boxes[number]
            unknowns, taken = self._taken(number, box)
            posterior = submatrix(self._posterior, unknowns)
            diagonal[box] = -np.einsum("ij,ij->i", taken @ posterior, taken)

        in_parallel(fill, range(len(users)))
        return diagonal + self.sigma_given_neighbours**-2

    def precision(self, index: Integers) -> Floats:
        """A block of the matrix that `solve` applies."""
        position = np.full(self._noise.size, -1)
        position[index] = np.arange(index.size)
        ordered = np.sort(index)
        groups = [ordered[own] for own in indices_by_label(self._turn[ordered])]
        parts = [
            (position[members], *self._taken(self._turn[members[0]], members)) for members in groups
        ]
        spread = np.empty((index.size, len(self._posterior)))
        block = np.empty((index.size, index.size))
        for here, unknowns, taken in parts:
            spread[here] = taken @ self._posterior[unknowns]
        spread = np.ascontiguousarray(spread.T)
        for here, unknowns, taken in parts:
            block[here] = -taken @ spread[unknowns]
        for rows in self._rows:
            here = position[rows.support]
            part = rows.transposed[here >= 0].astype(float)
            here = here[here >= 0]
            add_block(block, here, here, part @ part.T)
        return block

    def tiles(self, targets: Cloud, per_place: int) -> list[Integers]:
        """Boxes of targets, each small enough for its support to reach well beyond it.

        A place may have several.
        """

        def fitting(tile: Integers) -> Iterator[Integers]:
            bounds = targets.bounds(tile)
            bounds[:, 2] += [-_TILE_THICKNESS, _TILE_THICKNESS]
            within = self._neighbours.count_within(bounds)
            if tile.size == 1 or within <= _MOST_WITHIN_TILE * self.sizes.neighbours:
                yield tile
            else:
                for half in split(targets.position, tile, 2):
                    yield from fitting(half)

        return [part for tile in targets.boxes(_TILE * per_place) for part in fitting(tile)]

    def anchored(self, targets: Points) -> Anchored:
        return self._anchors.signal_at(targets)

    def explaining(
        self, cross: Matrix, anchored: Anchored, bounds: Floats
    ) -> tuple[Explained, Explained]:
        """Two functions that tell how far the data lower the variance of targets within `bounds`.

        The second has only the support's data, and gives cᵀC⁻¹c in far less time. What it misses
        varies smoothly. The first gives, for a target with long waves v, whose short part has the
        covariances c with the support, and with w = C_e⁻¹ c:

            vᵀv + cᵀw − the posterior variance of (Vᵀw − v)ᵀz + wᵀA x
        """
        index = self._neighbours.nearest(bounds, 2 * self.sizes.neighbours)
        whole = self._covariance_on(index)
        support = self._support(index, whole.copy(), bounds)
        posterior = submatrix(self._posterior, support.unknowns)

        def explained(targets: Integers) -> Floats:
            own = self._anchors.long_waves(support.anchors, anchored, targets, are_data=False)
            weights = cross.block(index, targets, np.empty((index.size, targets.size), self.dtype))
            weights -= support.long @ own.T.astype(self.dtype)
            lapack.solve_transposed(support.factor, weights)
            total = np.einsum("ij,ij->i", own, own) + np.einsum("ij,ij->j", weights, weights)
            lapack.solve(support.factor, weights)
            # What the neighbours leave of u, and bring in of x, adds its own uncertainty.
            left = support.of_unknowns(weights, own)
            return total - np.einsum("ij,ij->i", left @ posterior, left)

        @cache
        def whole_factor() -> Floats:
            lapack.cholesky(whole)
            return whole

        def explained_alone(targets: Integers) -> Floats:
            weights = cross.block(index, targets, np.empty((index.size, targets.size), self.dtype))
            lapack.solve_transposed(whole_factor(), weights)
            return np.einsum("ij,ij->j", weights, weights)

        return explained, explained_alone


def _suits_single(signal_variance: Floats, sigma: Floats) -> bool:
    """Whether the noise is large enough everywhere for single precision."""
    return bool((signal_variance / sigma**2).max() < _SINGLE_PRECISION_RATIO)
