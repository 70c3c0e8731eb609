"""Covariances between any quantities at any heights, from one spectrum."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, pairwise, product
from typing import Any, Protocol

import numpy as np

from tilegeo.covariance import shears, slopes
from tilegeo.covariance.draws import WAVES, Axes, Draws
from tilegeo.covariance.sea_surface import Fading, SeaSurface, fade_in_time
from tilegeo.covariance.spectrum import MAX_DEGREE, Spectrum
from tilegeo.covariance.tables import Table, attenuated_sums, shared_table
from tilegeo.field.points import Group, Points, largest_chord
from tilegeo.field.quantities import Quantity
from tilegeo.numerics.arrays import Floats, Integers, Selection, kernel
from tilegeo.numerics.threads import in_parallel

TOLERANCE = 1e-7
"""The error of a tabulated covariance, at most, as a share of its value at distance 0."""
NOISE_TOLERANCE = 1e-4
"""The same as a share of the noise variance, where stricter. More could spoil definiteness."""
_ROUNDING = 3e-13
_SHEAR_MARGIN = 8
"""A shear's covariance adds several tables, with large factors."""
_STRIP = 128
_TIME_ROW = 8
"""Of packed points: it follows the unit vector, the elevation, the factor and the direction."""


class Matrix(ABC):
    """A covariance matrix whose blocks are computed on demand."""

    @abstractmethod
    def block(self, rows: Selection, columns: Selection, out: Floats | None = None) -> Floats: ...

    def added_to(self, out: Floats, rows: Selection, columns: Selection) -> Floats:
        out += self.block(rows, columns)
        return out

    def upper_triangle(self, index: Integers, dtype: type = float) -> Floats:
        """Of the square block of `index`; well below the diagonal it is zero."""
        out: Floats = np.zeros((index.size, index.size), dtype)

        def fill(start: int) -> None:
            strip = slice(start, start + _STRIP)
            self.block(index[strip], index[start:], out[strip, start:])

        in_parallel(fill, range(0, index.size, _STRIP))
        return out


class AddedMatrix(Matrix):
    """One whose kernel adds to a block, which saves a pass over it where matrices are summed."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def added_to(self, out: Floats, rows: Selection, columns: Selection) -> Floats: ...

    def block(self, rows: Selection, columns: Selection, out: Floats | None = None) -> Floats:
        sizes = [
            len(range(size)[part]) if isinstance(part, slice) else part.size
            for part, size in zip((rows, columns), self.shape, strict=True)
        ]
        return np.positive(self.added_to(np.zeros(sizes), rows, columns), out=out)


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
        """The covariances of two sets of points. `noise` has the rows' sigmas, if they are data."""
        ...

    def drawn(self, points: Points, draws: Draws) -> Floats:
        """Random signals (columns) with this covariance."""
        ...


@dataclass(frozen=True)
class SpectralCovariance:
    """The full covariance of the gravity field, of the sea, or of both, evaluated from tables."""

    spectrum: Spectrum | None
    sea: SeaSurface | None = None

    @property
    def last_degree(self) -> int:
        if self.sea is not None or self.spectrum is None:
            return MAX_DEGREE
        gravity = np.cumsum(self.spectrum.variances * self.spectrum.degrees**2)
        return int(np.searchsorted(gravity, (1 - 1e-4) * gravity[-1]))

    @property
    def _spectra(self) -> dict[str, Spectrum]:
        """By the name of their field."""
        spectra = {} if self.sea is None else self.sea.spectra
        return spectra if self.spectrum is None else {"gravity": self.spectrum} | spectra

    def terms(
        self, first: Quantity, second: Quantity, elevation: float, varying: bool = False
    ) -> Floats:
        """Coefficients of P_n of the steady or the varying fields that two quantities share."""
        spectra = self._spectra
        shared = [
            name
            for name in first.fields
            if name in second.fields and (name == "varying") == varying
        ]
        parts = [
            spectra[name].terms(first, second, elevation) for name in shared if name in spectra
        ]
        total = np.zeros(max((part.size for part in parts), default=1))
        for part in parts:
            total[: part.size] += part
        return total

    def variance(self, points: Points) -> Floats:
        variance = np.empty(len(points))
        for group in points.groups:
            elevation = 2 * points.elevation[group.index]
            quantity = group.quantity
            steady = self.terms(quantity, quantity, elevation.min())
            varying = self.terms(quantity, quantity, elevation.min(), varying=True)
            variance[group.index] = attenuated_sums(steady, elevation - elevation.min())
            variance[group.index] += varying.sum() * np.isfinite(points.time[group.index])
        return variance.clip(0) * points.factor**2

    def between(
        self, rows: Points, columns: Points, noise: Floats | None = None
    ) -> "TabulatedMatrix":
        symmetric = rows is columns
        pairs: dict[tuple[int, int], list[_Part]] = {}
        for i, first in enumerate(rows.groups):
            for j, second in enumerate(columns.groups):
                if symmetric and j < i:
                    pairs[i, j] = [replace(part, spins=part.spins[::-1]) for part in pairs[j, i]]
                    continue
                resolution = self._resolution(rows, first, noise)
                resolution *= self._resolution(columns, second, noise if symmetric else None)
                pairs[i, j] = list(self._parts(rows, first, columns, second, resolution))
        every_part = chain.from_iterable(pairs.values())
        is_scalar = not any(any(part.spins) or part.fading for part in every_part)
        return TabulatedMatrix(_Packed.of(rows, is_scalar), _Packed.of(columns, is_scalar), pairs)

    def drawn(self, points: Points, draws: Draws, axes: Axes | None = None) -> Floats:
        """The sea's waves may run along further `axes`."""
        found = np.zeros((len(points), draws.members))
        spectra = self._spectra
        if "gravity" in spectra:
            found += draws.spectral("gravity", "gravity", spectra["gravity"], points)
        if "mean" in spectra:
            found += draws.spectral("mean", "mean", spectra["mean"], points, axes)
        if self.sea is not None and "varying" in spectra:
            places, frequencies = axes or (np.empty((0, len(points))), np.empty((0, WAVES)))
            in_time = (
                np.vstack([places, np.nan_to_num(points.time)]),
                np.vstack([frequencies, self.sea.fading.frequencies(draws.random("time"), WAVES)]),
            )
            varying = draws.spectral("varying", "varying", spectra["varying"], points, in_time)
            found += varying * np.isfinite(points.time)[:, None]
        return found

    def _parts(
        self, rows: Points, first: Group, columns: Points, second: Group, resolution: float
    ) -> Iterator["_Part"]:
        row_elevation = rows.elevation[first.index]
        column_elevation = columns.elevation[second.index]
        lowest = row_elevation.min() + column_elevation.min()
        highest = row_elevation.max() + column_elevation.max()
        chord = largest_chord(rows.vectors[:, first.index], columns.vectors[:, second.index])
        rows_are_timed = np.isfinite(rows.time[first.index]).any()
        columns_are_timed = np.isfinite(columns.time[second.index]).any()
        variations = (False, True) if rows_are_timed and columns_are_timed else (False,)
        components = first.quantity.components, second.quantity.components
        for one, other, varying in product(*components, variations):
            terms = self.terms(one, other, lowest, varying)
            size = np.abs(terms).sum()
            if not size:
                continue
            spins = (one.spin, other.spin)
            rounding = _ROUNDING * size * 100 ** min(sum(spins), 2)
            tolerance = max(min(TOLERANCE * size, resolution), rounding)
            if 2 in spins:
                tolerance /= _SHEAR_MARGIN
            is_odd = sum(spins) % 2 == 1
            tables = [
                shared_table(terms, chord, lowest, highest, tolerance, series, times_chord=is_odd)
                for series in _series_for(spins)
            ]
            yield _Part(tables, spins, self.sea.fading if varying and self.sea else None)

    def _resolution(self, points: Points, group: Group, noise: Floats | None) -> float:
        """The root of the error that the group's own table may have, before the points' factors."""
        lowest = 2 * points.elevation[group.index].min()
        steady = self.terms(group.quantity, group.quantity, lowest)
        varying = self.terms(group.quantity, group.quantity, lowest, varying=True)
        allowed = TOLERANCE * (steady.sum() + varying.sum())
        if noise is not None:
            noise_variance = (noise[group.index] / points.factor[group.index]) ** 2
            allowed = min(allowed, NOISE_TOLERANCE * noise_variance.min())
        return float(np.sqrt(allowed))


def _series_for(spins: tuple[int, ...]) -> list[Any]:
    """What turns a pair's terms into those of each of its tables."""
    if 2 in spins:
        return shears.series_for(min(spins))
    if sum(spins) == 2:
        return [slopes.two_slopes, slopes.curvature]
    if sum(spins) == 1:
        return [slopes.one_slope]
    return [np.asarray]


@dataclass(frozen=True, eq=False)
class _Part:
    """The steady or the time-varying covariance of two groups."""

    tables: list[Table]
    spins: tuple[int, ...]
    """Of the rows and of the columns."""
    fading: Fading | None

    def fill(self, rows: Floats, columns: Floats, out: Floats) -> Floats:
        if 2 in self.spins:
            tabulated = np.empty((len(self.tables), *out.shape))
            for table, values in zip(self.tables, tabulated, strict=True):
                table.fill(rows, columns, values)
            shears.turn(rows, columns, *self.spins, tabulated, out)
            return out
        self.tables[0].fill(rows, columns, out)
        if sum(self.spins) == 1:
            slopes.turn_one(rows, columns, *self.spins, out)
        elif sum(self.spins) == 2:
            curved = np.empty(out.shape)
            self.tables[1].fill(rows, columns, curved)
            slopes.turn_two(rows, columns, curved, out)
        if self.fading is not None:
            fade_in_time(rows[_TIME_ROW], columns[_TIME_ROW], self.fading, out)
        return out


@dataclass(frozen=True, eq=False)
class _Packed:
    """Points as the table kernel reads them, with the position of each one's group."""

    values: Floats
    group: Integers

    @classmethod
    def of(cls, points: Points, is_scalar: bool) -> "_Packed":
        """Steady scalars need neither directions nor times, which would only slow the gathering."""
        group = np.unique(points.group_label, return_inverse=True)[1]
        rows = [points.vectors, points.elevation, points.factor]
        return cls(np.vstack(rows if is_scalar else [*rows, points.directions, points.time]), group)

    def runs(self, part: Selection) -> Iterator[tuple[int, slice, Floats]]:
        """Each stretch of one group within `part`: the group, its place there, and its points."""
        index = np.arange(*part.indices(self.group.size)) if isinstance(part, slice) else part
        for start, stop in pairwise(_edges_of_runs(self.group, index)):
            points = self.values.take(index[start:stop], axis=1)
            yield self.group[index[start]], slice(start, stop), points


@kernel
def _edges_of_runs(group: Integers, index: Integers) -> list[int]:
    return [
        i
        for i in range(index.size + 1)
        if i in (0, index.size) or group[index[i]] != group[index[i - 1]]
    ]


@dataclass(frozen=True, eq=False)
class TabulatedMatrix(Matrix):
    """Blocks are computed fastest where the points of each group lie together."""

    rows: _Packed
    columns: _Packed
    pairs: dict[tuple[int, int], list[_Part]]

    def block(self, rows: Selection, columns: Selection, out: Floats | None = None) -> Floats:
        if out is None:
            out = np.empty((self.rows.group[rows].size, self.columns.group[columns].size))
        column_runs = list(self.columns.runs(columns))
        for i, row_place, row_points in self.rows.runs(rows):
            for j, column_place, column_points in column_runs:
                parts = self.pairs[i, j]
                target = out[row_place, column_place]
                if parts:
                    parts[0].fill(row_points, column_points, target)
                else:
                    target[:] = 0
                for part in parts[1:]:
                    target += part.fill(row_points, column_points, np.empty(target.shape))
        return out
