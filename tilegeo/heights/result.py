"""The heights that a scheme has found, and the geoid that it has fitted to the benchmarks."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from tilegeo.errors import InputError
from tilegeo.field.points import unit_vectors
from tilegeo.findings import Finding
from tilegeo.heights.geoids import ZERO_SURFACES, Geoid
from tilegeo.heights.ground import DemLike, ground_at
from tilegeo.heights.surfaces import KINDS, Surface
from tilegeo.heights.telling import in_words
from tilegeo.numerics.arrays import Floats
from tilegeo.showing import as_html

_GEOID_SIGMA = 0.015
"""In metres: the uncorrelated error of a geoid that states none."""
_GRID_NODES = 400
"""About the most along an axis of the default grid, unless the geoid comes from a store."""


@dataclass(frozen=True, eq=False)
class FittedGeoid:
    """The geoid plus the surface."""

    surface: Surface
    geoid: Geoid
    conventions: dict[str, str]

    def at(self, longitude: Floats, latitude: Floats, height: Floats) -> tuple[Floats, Floats]:
        """h − H in the main datum, and its variance, on ground of this ellipsoidal height.

        Both are NaN beyond the geoid.
        """
        start, sigma = geoid_at(self.geoid, longitude, latitude, height)
        correction, variance = self.surface.at(unit_vectors(longitude, latitude))
        variance = variance.clip(0) + self.surface.factors[KINDS.index("geoid")] * sigma**2
        return start + correction, np.where(np.isnan(start), np.nan, variance)


@dataclass(frozen=True, eq=False)
class Heights:
    """The result of `orthometric_heights`; all lengths in metres."""

    points: pd.DataFrame
    """As given, with orthometric_height, orthometric_height_sigma and `extrapolated`.

    A point is extrapolated if it lies beyond the benchmarks' hull.
    """
    benchmarks: pd.DataFrame
    """As given, with `residual`, its `sigma`, and `suspect`.

    The residual is the levelled height less that from the others. "hybrid" and "integrated" add
    `adjusted_orthometric_height` and its `_sigma`, and "hybrid" the same of the other height.
    All but "integrated" add the `misfit` h − H less the geoid, before any fit.
    """
    statistics: dict[str, float | str]
    """The statistics of those residuals, and what the method estimated."""
    notes: list[str]
    _fitted: FittedGeoid | None = field(repr=False)
    findings: list[Finding] = field(default_factory=list)
    """The same as `notes`, each with its `severity` and `text`."""

    @property
    def summary(self) -> list[str]:
        """The check and the datum's bias and tilt, in sentences."""
        return in_words(
            self.statistics, is_geoid=self._fitted is not None and self._fitted.geoid.is_given
        )

    def correction(self, longitude: Floats, latitude: Floats) -> Floats | None:
        """What the fit adds to the geoid. None for "integrated", which has no surface."""
        if self._fitted is None:
            return None
        vectors = unit_vectors(longitude.ravel(), latitude.ravel())
        return self._fitted.surface.at(vectors)[0].reshape(longitude.shape)

    def _repr_html_(self) -> str:
        return as_html(*self.summary, self.points if len(self.points) else self.benchmarks)

    def grid(
        self,
        longitude: ArrayLike | None = None,
        latitude: ArrayLike | None = None,
        *,
        dem: DemLike | None = None,
    ) -> xr.Dataset:
        """The fitted geoid h − H and its sigma on two axes in degrees.

        Both are NaN beyond the geoid that it started from. By default the axes are those of the
        store that it started from. Otherwise they span the benchmarks and the points, in whole arc
        minutes. For normal heights, the grid is named `height_anomaly`.

        A global model is evaluated on the ground, so it needs a `dem`: a file, or what `read_dem`
        returns. Without one, the ground is a plain among the stations, and the grid is refused if
        their heights would change it by 2 cm.
        """
        if self._fitted is None:
            raise InputError(
                "The integrated method gives heights at its stations only. "
                "Use the hybrid one for a grid."
            )
        axes = {
            name: self._axis(name) if given is None else np.asarray(given, float)
            for name, given in (("latitude", latitude), ("longitude", longitude))
        }
        east, north = np.meshgrid(axes["longitude"], axes["latitude"])
        nodes = east.ravel(), north.ravel()
        levelled = np.concatenate(
            [self.benchmarks["orthometric_height"], self.points["orthometric_height"]]
        )
        ground = ground_at(self._fitted.geoid, dem, *nodes, levelled)
        value, variance = self._fitted.at(*nodes, ground)

        def variable(values: Floats, long_name: str) -> tuple[list[str], Floats, dict[str, str]]:
            return list(axes), values.reshape(east.shape), {"units": "m", "long_name": long_name}

        name = ZERO_SURFACES[self._fitted.geoid.kind]
        grids = {
            name: variable(value, f"hybrid {name.replace('_', ' ')}"),
            f"{name}_sigma": variable(np.sqrt(variance), "its standard error"),
        }
        return xr.Dataset(grids, axes, {"model_type": "hybrid"} | self._fitted.conventions)

    def _axis(self, name: str) -> Floats:
        if self._fitted is not None and self._fitted.geoid.is_store:
            return getattr(self._fitted.geoid.grid, name)
        minutes = 60 * np.concatenate([self.points[name], self.benchmarks[name]])
        if name == "longitude":
            minutes = minutes[0] + (minutes - minutes[0] + 10_800) % 21_600 - 10_800
        step = np.ceil((np.ptp(minutes) + 1) / _GRID_NODES)
        return np.arange(minutes.min() // step - 1, minutes.max() // step + 3) * step / 60


def geoid_at(
    geoid: Geoid, longitude: Floats, latitude: Floats, height: Floats
) -> tuple[Floats, Floats]:
    value, sigma, _ = geoid.at(longitude, latitude, height)
    if sigma is None:
        sigma = np.full(value.size, _GEOID_SIGMA if geoid.is_given else 0.0)
    return value, sigma
