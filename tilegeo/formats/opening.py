"""The one way in: any file of points or of a grid, as a table in parts."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from os import PathLike, fspath

import numpy as np
import pandas as pd
import xarray as xr

from tilegeo.errors import InputError
from tilegeo.formats import datasets, netcdf
from tilegeo.formats.altimetry import altimetry_frame
from tilegeo.formats.columns import positions_of
from tilegeo.formats.dates import seconds_of
from tilegeo.formats.declarations import CONVENTIONS, declared_by
from tilegeo.formats.grids import lattice_in
from tilegeo.formats.lattice import Lattice
from tilegeo.formats.projections import are_degrees
from tilegeo.formats.reader import ROWS_AT_ONCE, Hints, Reader, is_text
from tilegeo.formats.tables import TableReader
from tilegeo.formats.text import first_bytes, is_archive, open_binary
from tilegeo.formats.vocabulary import Columns, Vocabulary
from tilegeo.formats.workbooks import is_workbook

_IDLE_ROWS = 500


def read_table(
    path: str | PathLike[str],
    columns: Columns | None = None,
    *,
    quantity: str | None = None,
    variable: str | None = None,
    crs: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read points from a table, along-track altimetry, or any format of `read_grid`.

    A table may be text, a workbook, Parquet, netCDF or Zarr.

    `columns` names each column, or maps some names to the file's labels. Where a file holds several
    kinds of values, `quantity` or `variable` chooses. `crs` names the system of projected
    coordinates, and `sheet` a workbook's sheet.

    The result has those of longitude, latitude, height, value, sigma, track, cycle and time that
    the file has, and the line or record numbers as its index. A swath has `nadir_offset`, in km.
    Units that the file declares are
    converted to degrees, metres, mGal, Eötvös or arc seconds. A missing or rejected number is NaN.
    Dates become datetimes. `attrs` has `notes` on what was guessed, converted or not used, and the
    quantity, ellipsoid, tide_system and lacking corrections where the file says them.
    """
    reader = open_table(fspath(path), Vocabulary.of(quantity, variable), Hints(columns, crs, sheet))
    reader.require_told()
    table = pd.concat(reader)
    if reader.is_dated and "time" in table:
        table["time"] = pd.to_datetime(table["time"], unit="s")
    declared = {
        key: value
        for key, value in reader.about.items()
        if key in ("quantity", "corrections", *CONVENTIONS)
    }
    table.attrs = {"notes": reader.notes, **declared}
    return table


def open_table(path: str, vocabulary: Vocabulary, hints: Hints) -> Reader:
    if isinstance(hints.columns, Mapping):
        return open_table(path, vocabulary.telling(hints.columns), replace(hints, columns=None))
    if datasets.is_zarr(path):
        return FrameReader(path, _zarr_frames(path, vocabulary), vocabulary, hints.crs)
    start = first_bytes(path)
    if is_workbook(path, start):
        return TableReader(path, vocabulary, hints)
    if start[:4] in netcdf.MAGIC or is_archive(start):
        frames = _netcdf_frames(path, vocabulary)
    elif start.startswith(b"PAR1"):
        frames = _parquet_frames(path, hints.columns)
    elif (lattice := lattice_in(path, hints)) is not None:
        frames = _node_frames(lattice)
    else:
        return TableReader(path, vocabulary, hints)
    return FrameReader(path, frames, vocabulary, hints.crs)


class FrameReader(Reader):
    """The reader for formats that name their columns and hold numbers.

    A frame's `attrs` may give the label of its `value`.
    """

    place = "record"

    def __init__(
        self, path: str, frames: Iterator[pd.DataFrame], vocabulary: Vocabulary, crs: str | None
    ) -> None:
        if (first := next(frames, None)) is None:
            raise InputError(f"{path}: no rows. Check the file.")
        self._frames = chain([first], frames)
        self._attributes = dict(first.attrs)
        labels = [str(label) for label in first.columns]
        about = dict(first.attrs)
        named = ["value" if label == about.get("value") else label for label in labels]
        chosen = replace(vocabulary, variable=None) if "value" in about else vocabulary
        super().__init__(path, labels, positions_of(chosen, path, named), vocabulary, about, crs)
        if self.unused:
            self.notes.append(f"{path}: not used: {', '.join(self.unused)}.")
        numbers = first.head(_IDLE_ROWS).set_axis(labels, axis=1).select_dtypes("number")
        self.idle = {
            str(label): one.to_numpy(float)
            for label, one in numbers.items()
            if label in self.unused
        }
        self.is_dated = bool(about.get("is_dated"))

    def _parts(self) -> Iterator[pd.DataFrame]:
        count = 0
        for frame in self._frames:
            if frame.attrs != self._attributes:
                raise InputError(
                    f"{self.path}: its members differ in kind or ellipsoid. "
                    "Put each kind in its own archive."
                )
            table = frame.iloc[:, list(self.positions.values())]
            table = table.set_axis(list(self.positions), axis=1)
            table.index = pd.RangeIndex(count + 1, count + len(frame) + 1, name="line")
            count += len(frame)
            table.attrs = {}
            for name, column in table.items():
                if is_text(str(name)):
                    is_whole = column.dtype.kind == "f" and (column.dropna() % 1 == 0).all()
                    names = column.astype("Int64") if is_whole else column
                    table[name] = names.astype(str).mask(column.isna())
                elif column.dtype.kind == "M":
                    self.is_dated = True
                    table[name] = seconds_of(column)
            yield table


def _node_frames(grid: Lattice) -> Iterator[pd.DataFrame]:
    """A projected grid's nodes stay where they are, so no value is interpolated."""
    is_projected = "crs" in grid.about or not are_degrees(grid.longitude, grid.latitude)
    axes = ["x", "y"] if is_projected else ["longitude", "latitude"]
    label = grid.about.get("name") or "value"
    for rows in np.array_split(np.arange(grid.latitude.size), 1 + grid.values.size // ROWS_AT_ONCE):
        columns = (*np.meshgrid(grid.longitude, grid.latitude[rows]), grid.values[rows])
        nodes = np.column_stack([one.ravel() for one in columns])
        frame = pd.DataFrame(nodes, columns=[*axes, label])
        frame.attrs = grid.about | {"value": label}
        yield frame


def _zarr_frames(path: str, vocabulary: Vocabulary) -> Iterator[pd.DataFrame]:
    with datasets.open_dataset(path) as dataset:
        yield from datasets.frames_of(path, dataset, vocabulary)


def _netcdf_frames(path: str, vocabulary: Vocabulary) -> Iterator[pd.DataFrame]:
    """An archive's passes are joined, since each alone is too small a part."""
    pending: list[pd.DataFrame] = []
    quantity = vocabulary.quantities[0] if len(vocabulary.quantities) == 1 else None
    for content in netcdf.members(path):
        with netcdf.opened(path, content) as file:
            frame = altimetry_frame(path, file, quantity, vocabulary.variable, vocabulary.flag)
            dataset = datasets.loaded(path, file, vocabulary) if frame is None else xr.Dataset()
        if frame is None:
            yield from datasets.frames_of(path, dataset, vocabulary)
            continue
        is_full = sum(map(len, pending)) >= ROWS_AT_ONCE
        if pending and (is_full or frame.attrs != pending[0].attrs):
            yield pd.concat(pending)
            pending = []
        pending.append(frame)
    if pending:
        yield pd.concat(pending)


def _parquet_frames(path: str, columns: Sequence[str] | None) -> Iterator[pd.DataFrame]:
    import pyarrow
    import pyarrow.parquet

    with open_binary(path) as stream:
        try:
            file = pyarrow.parquet.ParquetFile(stream)
            attributes = json.loads((file.metadata.metadata or {}).get(b"PANDAS_ATTRS", "{}"))
            for batch in file.iter_batches(ROWS_AT_ONCE):
                frame = batch.to_pandas(ignore_metadata=True)
                frame.attrs = declared_by(attributes)
                yield frame.rename(columns=dict(zip(frame.columns, columns or (), strict=False)))
        except pyarrow.ArrowException as error:
            raise InputError(
                f"{path}: cannot be read as Parquet ({error}). Check that it is whole."
            ) from None
