"""A cell's rows in the store: the handle that edges carry, and their residuals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

from tilegeo.field.points import random_rank
from tilegeo.findings import Finding
from tilegeo.numerics.arrays import Flags, Floats
from tilegeo.reduction.background import StoredBackground
from tilegeo.reduction.lines import low_passed
from tilegeo.store.work import DamagedWork, Folder, Stored, loaded, scratch
from tilegeo.workflow.entries import Data, PointSet
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import Cell

PLACE = ["longitude", "latitude", "height"]
MEASUREMENT = ["around", "latitude", "height", "observed"]
"""Residuals that agree in these columns are of one measurement."""
_TELLING_CELLS = 8
"""So many of the fullest cells hold enough close pairs, and no task need wait for the rest."""
Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class CellRows:
    """The rows that lie in a cell and its margin, with all that reduces them."""

    cell: Cell
    counts: dict[str, int]
    """By the folder of each [[data]] or [[points]] entry that has rows here."""
    background: StoredBackground
    terrain: Stored[dict[str, Floats]] | None = None
    """By folder, three rows: the terrain's effect, and `height` and `ground` as in `Points`."""
    normal_points: tuple[str, ...] = ()
    """The names of the data sets that all cells take as normal points."""

    @property
    def observations(self) -> int:
        return sum(count for folder, count in self.counts.items() if folder.startswith("data"))

    @property
    def has_data(self) -> bool:
        return self.observations > 0

    def count(self, job: Job, *sources: Data | PointSet) -> int:
        return sum(self.counts.get(folder_of(job, source), 0) for source in sources)


@dataclass(frozen=True)
class Noise:
    pools: dict[str, str]
    """Data sets that do not differ are one pool. This has the name of its first, for each set."""
    sigmas: dict[str, float]
    """By the name of each pool that states none."""
    notes: dict[str, Finding]
    grids: list[str]
    """The pools of gridded gravity, whose errors other gravity can test."""


def folder_of(job: Job, source: Data | PointSet) -> str:
    """Such as data-0; the entry's name might not suit every storage."""
    if isinstance(source, Data):
        return f"data-{job.workflow.data.index(source)}"
    return f"points-{job.workflow.points.index(source)}"


def rows_folder(job: Job, cell_name: str) -> Folder:
    """Holds one table for each piece of the input that has rows in the cell."""
    return scratch(job) / "rows" / cell_name


def points_folder(job: Job, source: PointSet) -> Folder:
    """Holds all pieces of a set of points, in the order of the files."""
    return scratch(job) / folder_of(job, source)


def stored_pieces(job: Job, rows: CellRows, source: Data | PointSet) -> dict[str, pd.DataFrame]:
    """The cell's rows of one entry, by the piece of the input that they come from."""
    folder = rows_folder(job, rows.cell.name)
    prefix = f"{folder_of(job, source)}-"
    names = [name for name in folder.names() if name.startswith(prefix)]
    tables = loaded([folder.file(name, pd.DataFrame) for name in names])
    pieces = dict(zip(names, tables, strict=True))
    found = sum(map(len, pieces.values()))
    expected = rows.count(job, source)
    if found != expected:
        raise DamagedWork(
            f"{job.store}: {rows.cell} has {found:,} of its {expected:,} rows of {source.name}. "
            "Run again."
        )
    return pieces


def stored_table(job: Job, rows: CellRows, source: Data | PointSet) -> pd.DataFrame:
    """Data come in an order that depends neither on that of their rows, nor on their files."""
    table = pd.concat(stored_pieces(job, rows, source).values(), ignore_index=True)
    if isinstance(source, PointSet):
        return table
    rank = random_rank(table["longitude"].to_numpy(), table["latitude"].to_numpy())
    of_content = pd.util.hash_pandas_object(as_given(table), index=False)
    return table.iloc[np.lexsort([of_content, rank])].reset_index(drop=True)


def residuals(job: Job, rows: CellRows, data: Data, table: pd.DataFrame) -> pd.DataFrame:
    """With the reference model and the terrain removed, and exact repeats of a row left out.

    `height` then counts from `ground`. Filtered lines are thinned, and what is removed from them is
    filtered too.
    """
    effect = 0.0
    height = table["height"]
    ground = 0.0
    if rows.terrain is not None:
        effect, height, ground = rows.terrain.load()[folder_of(job, data)]
    around = (table["longitude"] % 360).round(9) % 360
    compared = as_given(table).assign(longitude=around)
    if not data.has_tracks:  # a station that two agencies list is still one measurement
        compared = compared.drop(columns="track", errors="ignore")
    value = np.array(table["value"] - table["reference"] - effect)
    used = samples_used(table)
    if data.filter_length is not None:
        track = table["track"].to_numpy()
        distance = table["distance"].to_numpy()
        unfiltered = (table["reference"] + effect).to_numpy()
        removed = low_passed(track, distance, unfiltered, data.filter_length, used)
        value[used] = table["value"][used] - removed
    table = table.assign(
        value=value, observed=table["value"], around=around, height=height, ground=ground
    )
    return table[used & ~compared.duplicated()]


def samples_used(table: pd.DataFrame) -> Flags:
    """All rows, unless they are of filtered lines."""
    return table["is_sample"].to_numpy() if "is_sample" in table else np.full(len(table), True)


def as_given(table: pd.DataFrame) -> pd.DataFrame:
    """Without the columns that change when another row does."""
    return table.drop(columns=["reference", "position", "file", "line"], errors="ignore")


def fullest_cells(
    job: Job, sources: Sequence[Data | PointSet], cells: list[CellRows]
) -> list[CellRows]:
    ranked = sorted(cells, key=lambda rows: -rows.count(job, *sources))
    return [rows for rows in ranked[:_TELLING_CELLS] if rows.count(job, *sources)]


def ample_sample(cells: Sequence[Item], counts: Sequence[int], size: int) -> list[Item]:
    """Up to `size` cells, spread over the region, each at least a quarter as full as any."""
    least = max(counts) / 4
    ample = [cell for cell, count in zip(cells, counts, strict=True) if count >= least]
    chosen = np.linspace(0, len(ample) - 1, size).round().astype(int)
    return [ample[number] for number in np.unique(chosen)]
