"""h − H − N as a grid, filtered by the error spectra of the geoid and of the benchmarks."""

from typing import NamedTuple

import numpy as np
from scipy.fft import dctn, idctn
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator, RegularGridInterpolator
from scipy.spatial import Delaunay, cKDTree

from tilegeo.collocation.screening import LeftOut
from tilegeo.heights.correctors import Plane, corrector_design, require_enough
from tilegeo.heights.hybrid import Hybrid
from tilegeo.heights.surfaces import Differences, Surface
from tilegeo.numerics.arrays import Floats

_NODES_PER_SPACING = 5
_MOST_NODES = 500
"""The spectral method's grid resolves the benchmarks' spacing, up to so many nodes across."""
_MOST_LEFT_OUT_SINGLY = 100
_FOLDS = 30
"""Each cross-validation grids the benchmarks anew, so larger sets are left out in folds."""


class _Gridded(NamedTuple):
    """A corrector's parameters, and the filtered grid of what it leaves."""

    trend: Floats
    grid: Floats


class Spectral(Surface):
    """MIMOST on two geoids, the gravimetric one and that of the benchmarks, which is gridded first.

    Both hold the same geoid, far larger than their errors. The best combination is then the first
    plus their difference times P_g/(P_g + P_b), for the error spectra of the two; these come from
    the hybrid fit.
    """

    def __init__(self, differences: Differences, plane: Plane, corrector: str) -> None:
        vectors = differences.vectors
        values = differences.observations.value
        require_enough(plane, corrector_design("plane", plane, vectors), "a grid")
        self._plane = plane
        self._corrector = corrector
        self._hybrid = Hybrid(differences, plane, corrector)
        self.factors = self._hybrid.factors
        self.details = self._hybrid.details

        # Three neighbours lie within the spacing, so each benchmark stands for about its square.
        places = plane.benchmarks.T
        to_third_neighbour, _ = cKDTree(places).query(places, [4])
        spacing = float(np.median(to_third_neighbour)) or plane.size
        step = max(spacing / _NODES_PER_SPACING, plane.size / _MOST_NODES)
        self._axes = [
            np.arange(one.min() - 2 * spacing, one.max() + 2 * spacing, step)
            for one in plane.benchmarks
        ]
        x, y = self._axes
        along_x = np.pi * np.arange(x.size) / (x.size * step)
        along_y = np.pi * np.arange(y.size) / (y.size * step)
        geoid_error = self._hybrid.signal.power(np.hypot(along_x[:, None], along_y))
        benchmark_error = (self.factors @ differences.variances).mean() * spacing**2
        self._filter = geoid_error / (geoid_error + benchmark_error)
        self._combined = self._gridded(vectors, values)

        residual = self._cross_validated(vectors, values)
        of_hybrid = self._hybrid.left_out
        sound = ~of_hybrid.is_outlier
        squares = np.sum(residual[sound] ** 2)
        hybrid_squares = np.sum(of_hybrid.residual[sound] ** 2 + 1e-18)
        self._scale = max(1.0, float(squares / hybrid_squares))
        self.left_out = LeftOut(residual, of_hybrid.sigma * self._scale**0.5, of_hybrid.weight)

    def _cross_validated(self, vectors: Floats, values: Floats) -> Floats:
        """Each benchmark's value less the surface through the others."""
        folds = values.size if values.size <= _MOST_LEFT_OUT_SINGLY else _FOLDS
        residual = np.empty(values.size)
        for fold in range(folds):
            aside = np.arange(values.size) % folds == fold
            without = self._gridded(vectors[:, ~aside], values[~aside])
            residual[aside] = values[aside] - self._evaluate(without, vectors[:, aside])
        return residual

    def _gridded(self, vectors: Floats, values: Floats) -> _Gridded:
        """Linear in the benchmarks' triangles, like the nearest one beyond them, then filtered."""
        design = corrector_design(self._corrector, self._plane, vectors)
        trend = np.linalg.lstsq(design, values)[0]
        rest = values - design @ trend
        places = (self._plane.axes @ vectors).T
        nodes = np.meshgrid(*self._axes, indexing="ij")
        grid = LinearNDInterpolator(Delaunay(places, qhull_options="QJ"), rest)(*nodes)
        grid = np.where(np.isnan(grid), NearestNDInterpolator(places, rest)(*nodes), grid)
        return _Gridded(trend.astype(float), idctn(dctn(grid) * self._filter))

    def _evaluate(self, gridded: _Gridded, vectors: Floats) -> Floats:
        place = [
            one.clip(axis[0], axis[-1])
            for one, axis in zip(self._plane.axes @ vectors, self._axes, strict=True)
        ]
        trend = np.dot(corrector_design(self._corrector, self._plane, vectors), gridded.trend)
        return trend + RegularGridInterpolator(self._axes, gridded.grid)(tuple(place))

    def at(self, vectors: Floats) -> tuple[Floats, Floats]:
        """The errors are the hybrid's, scaled by how much worse the cross-validation is."""
        _, variance = self._hybrid.at(vectors)
        return self._evaluate(self._combined, vectors), self._scale * variance
