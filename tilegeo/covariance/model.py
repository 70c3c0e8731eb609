"""Covariances between any quantities at any heights, from one spectrum."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np

from tilegeo.arrays import Floats, Integers, Selection
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.covariance.tables import Table, attenuated_sums
from tilegeo.field.points import Group, Points, largest_chord
from tilegeo.threads import in_parallel

TOLERANCE = 1e-7
"""The error of a tabulated covariance, at most, as a share of its value at distance 0."""
NOISE_TOLERANCE = 1e-4
"""The same as a share of the noise variance, where that is stricter; a larger error could spoil definiteness."""
_ROUNDING = 3e-13
_STRIP = 128


class Matrix(ABC):
    """A covariance matrix whose blocks are computed on demand."""

    @abstractmethod
    def block(self, rows: Selection, columns: Selection, out: Floats | None = None) -> Floats: ...

    def upper_triangle(self, index: Integers, dtype: type = float) -> Floats:
        """Of the square block of `index`; well below the diagonal it is zero."""
        out: Floats = np.zeros((index.size, index.size), dtype)

        def fill(start: int) -> None:
            self.block(index[start : start + _STRIP], index[start:], out[start : start + _STRIP, start:])

        in_parallel(fill, range(0, index.size, _STRIP))
        return out


class Covariance(Protocol):
    """What a solver needs to know about a signal."""

    @property
    def last_degree(self) -> int:
        """Where the signal ends, in effect."""
        ...

    def variance(self, points: Points) -> Floats:
        """The signal's variance at each point, in the square of its unit."""
        ...

    def between(self, rows: Points, columns: Points, noise: Floats | None = None) -> Matrix:
        """The covariances of two sets of points; `noise` holds the sigmas of the rows where these are data."""
        ...


@dataclass(frozen=True)
class SpectralCovariance:
    """The full covariance of a spectrum, evaluated from tables."""

    spectrum: Spectrum

    @property
    def last_degree(self) -> int:
        gravity = np.cumsum(self.spectrum.variances * self.spectrum.degrees**2)
        return int(np.searchsorted(gravity, (1 - 1e-4) * gravity[-1]))

    def variance(self, points: Points) -> Floats:
        variance = np.empty(len(points))
        for group in points.groups:
            elevation = 2 * points.elevation[group.index]
            terms = self.spectrum.terms(group.quantity, group.quantity, elevation.min())
            variance[group.index] = attenuated_sums(terms, elevation - elevation.min())
        return variance.clip(0) * points.factor**2

    def between(self, rows: Points, columns: Points, noise: Floats | None = None) -> "TabulatedMatrix":
        symmetric = rows is columns
        tables: dict[tuple[int, int], Table] = {}
        for i, first in enumerate(rows.groups):
            for j, second in enumerate(columns.groups):
                if symmetric and j < i:
                    tables[i, j] = tables[j, i]
                    continue
                resolution = self._resolution(rows, first, noise)
                resolution *= self._resolution(columns, second, noise if symmetric else None)
                row_elevation, column_elevation = rows.elevation[first.index], columns.elevation[second.index]
                lowest = row_elevation.min() + column_elevation.min()
                terms = self.spectrum.terms(first.quantity, second.quantity, lowest)
                size = np.abs(terms).sum()
                tables[i, j] = Table.build(
                    terms,
                    largest_chord(rows.vectors[:, first.index], columns.vectors[:, second.index]),
                    lowest,
                    row_elevation.max() + column_elevation.max(),
                    tolerance=max(min(TOLERANCE * size, resolution), _ROUNDING * size),
                )
        return TabulatedMatrix(_Packed.of(rows), _Packed.of(columns), tables)

    def _resolution(self, points: Points, group: Group, noise: Floats | None) -> float:
        """The root of the error that the group's own table may have, without the points' factors."""
        signal = self.spectrum.terms(group.quantity, group.quantity, 2 * points.elevation[group.index].min()).sum()
        allowed = TOLERANCE * signal
        if noise is not None:
            allowed = min(allowed, NOISE_TOLERANCE * (noise[group.index] / points.factor[group.index]).min() ** 2)
        return float(np.sqrt(allowed))


@dataclass(frozen=True, eq=False)
class _Packed:
    """Points as the table kernel reads them, with the position of each one's group."""

    values: Floats
    group: Integers

    @classmethod
    def of(cls, points: Points) -> "_Packed":
        group = np.unique(points.group_label, return_inverse=True)[1]
        return cls(np.vstack([points.vectors, points.elevation, points.factor]), group)

    def runs(self, part: Selection) -> Iterator[tuple[int, slice, Floats]]:
        """Each stretch of one group within `part`: the group, its place in the part, and its points."""
        group, values = self.group[part], self.values[:, part]
        edges = [0, *(np.flatnonzero(group[1:] != group[:-1]) + 1), group.size] if group.size else []
        for start, stop in pairwise(edges):
            yield int(group[start]), slice(start, stop), np.ascontiguousarray(values[:, start:stop])


@dataclass(frozen=True, eq=False)
class TabulatedMatrix(Matrix):
    """Blocks are computed fastest where the points of each group lie together."""

    rows: _Packed
    columns: _Packed
    tables: dict[tuple[int, int], Table]

    def block(self, rows: Selection, columns: Selection, out: Floats | None = None) -> Floats:
        if out is None:
            out = np.empty((self.rows.group[rows].size, self.columns.group[columns].size))
        column_runs = list(self.columns.runs(columns))
        for i, row_place, row_points in self.rows.runs(rows):
            for j, column_place, column_points in column_runs:
                self.tables[i, j].fill(row_points, column_points, out[row_place, column_place])
        return out
