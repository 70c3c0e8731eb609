"""What one cell says of its cruises' biases and drifts, and where they cross."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tilegeo.cell.cruises import Fleet
from tilegeo.cell.ocean import Sea, corrected
from tilegeo.cell.spectra import CellCovariances, RegionalSpectrum
from tilegeo.cell.window import Window
from tilegeo.collocation.boxes import split
from tilegeo.collocation.screening import plainly_wrong
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.errors import SolverError
from tilegeo.formats.coastlines import is_sea
from tilegeo.numerics.arrays import Integers
from tilegeo.numerics.threads import reproducible
from tilegeo.ocean.cruises import Equations, tile_equations
from tilegeo.reduction.lines import between, crossings
from tilegeo.store.work import Stored, scratch
from tilegeo.workflow.job import Job

_TILE = 1500
"""Observations. So many are solved in a tenth of a second, and still hold many crossings."""


@dataclass(frozen=True, eq=False)
class Ties:
    tiles: list[Equations]
    crossings: pd.DataFrame
    """The `first` and `second` cruise, their `difference`, and where along each of them it is."""


def tie_cell(
    job: Job, cell: CellCovariances, fleet: Fleet, regional: RegionalSpectrum, sea: Sea | None
) -> Stored[Ties]:
    def tie() -> Ties:
        window = cell.window(job)
        number = fleet.numbers(window)
        with reproducible():
            return Ties(
                _tiles(job, window, number, fleet, regional, sea),
                _crossings(job, window, number, fleet),
            )

    stored = (scratch(job) / "ties").file(cell.rows.cell.name, Ties)
    stored.find_or_compute(tie)
    return stored


def _tiles(
    job: Job,
    window: Window,
    number: Integers,
    fleet: Fleet,
    regional: RegionalSpectrum,
    sea: Sea | None,
) -> list[Equations]:
    """Of the observations that the cell owns, so that each counts once in the region.

    Stations on land are no tie. They have a datum of their own, and meet the ships where the DEM is
    at its worst.
    """
    observations = window.observations if sea is None else corrected(window, sea.tracks, sea.fit)
    assert observations is not None
    points = observations.points
    is_own = job.tiling.owns(window.cell, points.longitude, points.latitude)
    is_tie = (is_sea(points.longitude, points.latitude) & (points.height == 0)) | (number >= 0)
    index = np.flatnonzero(is_own & is_tie & ~plainly_wrong(observations))
    if not (number[index] >= 0).any():
        return []
    spectrum = regional.fit.below(float(points.height.min())).spectrum
    covariance = SpectralCovariance(spectrum, None if sea is None else sea.fit.sea)
    tiles = []
    for tile in split(points.vectors, index, -(-index.size // _TILE)):
        if (number[tile] >= 0).any():
            # The cell's own solve will report it, and the other cells must go on.
            with suppress(SolverError):
                tiles.append(
                    tile_equations(covariance, observations[tile], number[tile], fleet.courses)
                )
    return tiles


def _crossings(job: Job, window: Window, number: Integers, fleet: Fleet) -> pd.DataFrame:
    observations = window.observations
    assert observations is not None
    order = np.lexsort([window.rows["line"], window.rows["file"], observations.points.time, number])
    order = order[number[order] >= 0]
    points = observations.points[order]
    cruise = number[order]
    found = crossings(points, cruise, observations.value[order])
    along = fleet.courses.along(cruise, points)
    for side in ("first", "second"):
        found[f"{side}_along"] = between(along, found.pop(f"{side}_at").to_numpy())
    return found[
        job.tiling.owns(
            window.cell, found.pop("longitude").to_numpy(), found.pop("latitude").to_numpy()
        )
    ]
