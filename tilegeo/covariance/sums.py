"""The covariance of a sum of independent signals, and that of one random constant."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tilegeo.covariance.draws import Draws
from tilegeo.covariance.model import AddedMatrix, Covariance, Matrix, SpectralCovariance
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.field.points import Points
from tilegeo.numerics.arrays import Floats, Selection, kernel, row_of


def summed(parts: Sequence[Covariance]) -> Covariance:
    """Spectral covariances are joined into one, so that a pair of points takes one look-up."""
    spectral = [part for part in parts if isinstance(part, SpectralCovariance)]
    others = [part for part in parts if not isinstance(part, SpectralCovariance)]
    if spectral:
        spectra = [part.spectrum.variances for part in spectral if part.spectrum is not None]
        spectrum = Spectrum(np.sum(spectra, axis=0)) if spectra else None
        sea = next((part.sea for part in spectral if part.sea is not None), None)
        others.insert(0, SpectralCovariance(spectrum, sea))
    return others[0] if len(others) == 1 else _Sum(others)


def constant_part(covariance: Covariance, points: Points) -> Floats:
    """The size at each point of the signal's random constant, if it has one."""
    parts = covariance.parts if isinstance(covariance, _Sum) else []
    constant = next((part for part in parts if isinstance(part, ConstantCovariance)), None)
    return np.zeros(len(points)) if constant is None else constant.size(points)


@dataclass(frozen=True, eq=False)
class _Sum:
    parts: list[Covariance]

    @property
    def last_degree(self) -> int:
        return max(part.last_degree for part in self.parts)

    def variance(self, points: Points) -> Floats:
        return np.sum([part.variance(points) for part in self.parts], axis=0)

    def between(self, rows: Points, columns: Points, noise: Floats | None = None) -> Matrix:
        return SumOfMatrices([part.between(rows, columns, noise) for part in self.parts])

    def drawn(self, points: Points, draws: Draws) -> Floats:
        return np.sum([part.drawn(points, draws) for part in self.parts], axis=0)


@dataclass(frozen=True, eq=False)
class SumOfMatrices(Matrix):
    parts: list[Matrix]

    def block(self, rows: Selection, columns: Selection, out: Floats | None = None) -> Floats:
        out = self.parts[0].block(rows, columns, out)
        for part in self.parts[1:]:
            part.added_to(out, rows, columns)
        return out


@dataclass(frozen=True, eq=False)
class ConstantCovariance:
    """C(p, q) = size(p) size(q)."""

    size: Callable[[Points], Floats]
    last_degree = 0

    def variance(self, points: Points) -> Floats:
        return self.size(points) ** 2

    def between(self, rows: Points, columns: Points, noise: Floats | None = None) -> Matrix:
        return _Product(self.size(rows), self.size(columns))

    def drawn(self, points: Points, draws: Draws) -> Floats:
        return np.outer(self.size(points), draws.constant("level"))


@dataclass(frozen=True, eq=False)
class _Product(AddedMatrix):
    rows: Floats
    columns: Floats

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.columns.size

    def added_to(self, out: Floats, rows: Selection, columns: Selection) -> Floats:
        _add_product(self.rows[rows], self.columns[columns], out)
        return out


@kernel
def _add_product(rows: Floats, columns: Floats, out: Floats) -> None:
    for i in np.flatnonzero(rows):
        own_out = row_of(out, i)
        for j in range(columns.size):
            own_out[j] += rows[i] * columns[j]
