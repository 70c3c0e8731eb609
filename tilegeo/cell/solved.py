"""A solved cell, as the stages that fill the store get it, and the blending of neighbours."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tilegeo.cell.window import ReducedCell, Window
from tilegeo.field.surface import Surface
from tilegeo.numerics.arrays import Floats
from tilegeo.reduction.rows import CellRows
from tilegeo.store.cells import CellResult, Predictions, begin_cell, cells_folder, stored_block
from tilegeo.store.encoding import digest
from tilegeo.store.work import Stored, scratch
from tilegeo.workflow.blocks import blocks_of
from tilegeo.workflow.job import Job


@dataclass(frozen=True, eq=False)
class SolvedCell:
    rows: CellRows
    window: Stored[Window]
    result: Stored[CellResult]
    was_kept: bool
    """Whether an earlier run had solved it."""
    tests: pd.DataFrame
    """Those of its result, for the calibration of the cells around it."""
    calibration: Surface | None = None

    def factor(self, longitude: Floats, latitude: Floats) -> Floats:
        """The calibration at some places."""
        if self.calibration is None:
            return np.ones(longitude.shape)
        return self.calibration.at(longitude, latitude, extended=True)


def calibrated(predictions: Predictions, name: str, factor: Floats) -> Floats:
    """Some predictions, with the solver's part of their errors multiplied by the `factor`."""
    predicted = predictions.whole[name].copy()
    if (own := predictions.to_calibrate.get(name)) is not None:
        predicted[1] = np.sqrt(predicted[1] ** 2 + (factor**2 - 1) * own[1])
        predicted[2 : len(own)] += (factor - 1) * own[2:]
    return predicted


def solved_once(
    job: Job,
    cell: ReducedCell,
    inputs: list[str],
    solve: Callable[[Stored[CellResult]], CellResult],
) -> SolvedCell:
    """Solve unless the store holds the result.

    `inputs` are the fingerprints of all else that decides it. `solve` is told where the result will
    be, and saves the blocks beside it.
    """
    workflow = job.workflow
    settings = workflow.model_dump(include={"solver", "screening"}, mode="json")
    output = workflow.output.model_dump(exclude={"path"}, mode="json")
    stored = begin_cell(
        job, cell.rows.cell, digest(job.model_key, settings, output, cell.fingerprint, inputs)
    )
    result = stored.find()
    blocks = blocks_of(job, cell.rows.cell)
    if result is None or any(stored_block(stored, block).find() is None for block in blocks):
        stored.remove()  # a damaged result, which `status` would count as solved
        stored.save(result := solve(stored), durably=True)
    receipt = _Receipt(stored.name, result.run_id != job.run_id, result.tests)
    _receipt_of(job, cell).save(receipt)
    return receipt.solved(job, cell)


def solved_in_this_run(job: Job, cell: ReducedCell) -> SolvedCell | None:
    """The graph is submitted again if one cell needs more memory.

    The others then need not form their fingerprints anew, which takes a tenth of a small solve.
    """
    receipt = _receipt_of(job, cell).find()
    return None if receipt is None else receipt.solved(job, cell)


@dataclass(frozen=True, eq=False)
class _Receipt:
    result: str
    was_kept: bool
    tests: pd.DataFrame

    def solved(self, job: Job, cell: ReducedCell) -> SolvedCell:
        result = cells_folder(job.store).file(self.result, CellResult)
        return SolvedCell(cell.rows, cell.window, result, self.was_kept, self.tests)


def _receipt_of(job: Job, cell: ReducedCell) -> Stored[_Receipt]:
    return (scratch(job) / "receipts").file(f"{job.run_id}-{cell.rows.cell.name}", _Receipt)


@dataclass
class Blend:
    """Weighted means of residuals, of sigmas, and of the members of an ensemble.

    Neighbours share most of their data, so their errors are close to fully correlated, and then
    sigmas average linearly. For any lesser correlation that mean is on the safe side.
    """

    total: Floats
    weight: Floats

    @classmethod
    def empty(cls, *shape: int, dates: tuple[int, ...] = (), members: int = 0) -> "Blend":
        return cls(np.zeros((2 + members, *dates, *shape)), np.zeros(shape))

    def add(self, where: tuple[Any, ...], weight: Floats, values: Floats) -> None:
        self.total[(..., *where)] += weight * values
        self.weight[where] += weight

    def result(self) -> Floats:
        return self.total / np.where(self.weight > 0, self.weight, np.nan)
