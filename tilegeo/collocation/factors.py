"""Cholesky factors of signal plus noise: dense, and block-banded for finite covariances."""

from typing import Protocol

import numpy as np

from tilegeo.covariance.model import Matrix
from tilegeo.field.points import Points, principal_axes
from tilegeo.numerics import lapack
from tilegeo.numerics.arrays import Floats, Integers

_BLOCK = 256
"""The rows in each block of a banded factor."""


class Factor(Protocol):
    """The upper triangular factor U of a covariance matrix C = UᵀU."""

    log_determinant: float
    """ln det C."""

    def whiten(self, right: Floats, first: int = 0) -> None:
        """Overwrite `right` with U⁻ᵀ right.

        Its rows are those from `first`, a whole block, on; earlier ones are 0.
        """
        ...

    def unwhiten(self, right: Floats) -> None:
        """Overwrite `right` with U⁻¹ right."""
        ...


class DenseFactor:
    def __init__(self, signal: Matrix, noise: Floats) -> None:
        self._upper = signal.upper_triangle(np.arange(noise.size))
        self._upper[np.diag_indices(noise.size)] += noise**2
        lapack.cholesky(self._upper)
        self.log_determinant = 2 * float(np.log(np.diag(self._upper)).sum())

    def whiten(self, right: Floats, first: int = 0) -> None:
        lapack.solve_transposed(self._upper[first:, first:], right)

    def unwhiten(self, right: Floats) -> None:
        lapack.solve(self._upper, right)


def strips(points: Points, support: float) -> tuple[Integers, Integers]:
    """Sort points into strips across their longest extent, one block each.

    Returns the order and, per block, the end of the last block that comes within `support` (a
    chord) of it.
    """
    position = principal_axes(points.vectors)[0] @ points.vectors
    order = np.argsort(position, kind="stable")
    position = position[order]
    last = np.minimum(np.arange(_BLOCK, len(points) + _BLOCK, _BLOCK), len(points)) - 1
    reach = np.searchsorted(position, position[last] + support, side="right")
    by_group = np.lexsort((points.group_label[order], np.arange(len(points)) // _BLOCK))
    return order[by_group], np.minimum(-(-reach // _BLOCK) * _BLOCK, len(points))


class BandedFactor:
    """Holds each block row from the diagonal to its last non-zero block.

    Cholesky's method fills nothing beyond that.
    """

    def __init__(self, signal: Matrix, noise: Floats, ends: Integers) -> None:
        self.panels: list[Floats] = []
        for block, end in enumerate(ends):
            start = block * _BLOCK
            panel = signal.block(slice(start, start + _BLOCK), slice(start, end))
            size = panel.shape[0]
            panel[np.diag_indices(size)] += noise[start : start + size] ** 2
            for earlier in np.flatnonzero(ends[:block] > start):
                shared = self.panels[earlier][:, start - earlier * _BLOCK :]
                panel[:, : shared.shape[1]] -= shared[:, :size].T @ shared
            try:
                lapack.cholesky(panel[:, :size])
            except lapack.NotPositiveDefinite as failure:
                raise lapack.NotPositiveDefinite(start + failure.row) from None
            lapack.solve_transposed(panel[:, :size], panel[:, size:])
            self.panels.append(panel)
        self.log_determinant = 2 * sum(float(np.log(np.diag(panel)).sum()) for panel in self.panels)

    def unwhiten(self, right: Floats) -> None:
        for block, panel in reversed(list(enumerate(self.panels))):
            start = block * _BLOCK
            size = panel.shape[0]
            rows = right[start : start + size]
            rows -= panel[:, size:] @ right[start + size : start + panel.shape[1]]
            lapack.solve(panel[:, :size], rows)

    def whiten(self, right: Floats, first: int = 0) -> None:
        for block, panel in enumerate(self.panels[first // _BLOCK :]):
            start = block * _BLOCK
            size = panel.shape[0]
            rows = right[start : start + size]
            if rows.any():
                lapack.solve_transposed(panel[:, :size], rows)
                right[start + size : start + panel.shape[1]] -= panel[:, size:].T @ rows
