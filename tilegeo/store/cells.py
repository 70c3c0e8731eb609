"""The solved cells in a store.

Each is one file, named by the cell and by a fingerprint of all that decides its result. A folder of
the same name has a file for each block of its grids, and is written first.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from tilegeo.findings import Finding
from tilegeo.model.model import Model
from tilegeo.numerics.arrays import Floats
from tilegeo.store.work import Folder, Stored, scratch, scratch_of, work_folder
from tilegeo.workflow.blocks import Block
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import Cell

STORED_DEGREES = np.union1d(np.arange(100), np.geomspace(100, 21_600, 400).round().astype(int))
"""The degrees at which a store keeps each cell's spectrum."""
_BEGUN = "begun"


@dataclass(frozen=True, eq=False)
class Predictions:
    """By the name of a grid, or by the folder of a set of points."""

    whole: dict[str, Floats]
    """The residual, stacked on its sigma and on the members of its error."""
    to_calibrate: dict[str, Floats] = field(default_factory=dict)
    """The solver's own part of these, with its variance in place of the sigma."""

    def only(self, names: Collection[str]) -> "Predictions":
        parts = self.whole, self.to_calibrate
        return Predictions(*({key: one[key] for key in one if key in names} for one in parts))


@dataclass(frozen=True, eq=False)
class CellResult:
    run_id: str
    """The run that solved the cell."""
    points: Predictions
    summary: dict[str, Any]
    """The cell's row of the store's group `cells`."""
    model: Model | None
    """None for loess, which has none."""
    tables: dict[str, pd.DataFrame]
    """The cell's rows of the store's other tables, by their name."""
    remarks: list[Finding]
    """What the cell's fit and its solve have found. Each text completes "In this cell, …"."""
    informed: list[str]
    """The grids of which the cell's data have told something, as `grid_labels` names them."""
    tests: pd.DataFrame = field(default_factory=pd.DataFrame)
    """As `tests_of` gives them."""


def cells_folder(store: str) -> Folder:
    return work_folder(store) / "cells"


def begin_cell(job: Job, cell: Cell, fingerprint: str) -> Stored[CellResult]:
    """The handle of a cell's result.

    A mark in the scratch folder tells `status` that this file is the current one.
    """
    name = f"{cell.name}-{fingerprint}"
    (scratch(job) / _BEGUN).file(name, bool).save(True)
    return cells_folder(job.store).file(name, CellResult)


def stored_block(result: Stored[CellResult], block: Block) -> Stored[Predictions]:
    return (result.folder / result.name).file(str(block.number), Predictions)


def begun_cells(store: str, key: str) -> dict[str, bool]:
    """For the name of each cell that the job of this key has begun: whether it is solved."""
    solved = set(cells_folder(store).names())
    begun = (scratch_of(store, key) / _BEGUN).names()
    return {name.partition("-")[0]: name in solved for name in begun}


def keep_only(store: str, current: list[Stored[CellResult]]) -> None:
    """Remove the results of earlier settings and inputs."""
    folder = cells_folder(store)
    names = {result.name for result in current}
    for entry in folder.entries():
        if entry.removesuffix(".npz") not in names:
            (folder / entry).remove()
