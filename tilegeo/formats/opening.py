"""The one way in: any file of points or of a grid, as a table in parts."""

from collections.abc import Iterator, Sequence
from itertools import chain
from os import PathLike, fspath

import pandas as pd
import xarray as xr

from tilegeo.errors import InputError
from tilegeo.formats import datasets, netcdf
from tilegeo.formats.altimetry import altimetry_frame
from tilegeo.formats.grids import as_array, lattice_in
from tilegeo.formats.tables import ROWS_AT_ONCE, Reader, TableReader
from tilegeo.formats.text import first_bytes, open_binary
from tilegeo.formats.vocabulary import TEXT_COLUMNS, Vocabulary


def read_table(
    path: str | PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    quantity: str | None = None,
    variable: str | None = None,
) -> pd.DataFrame:
    """Read points from text, Parquet, netCDF, Zarr, MGD77T, along-track altimetry, or any format of `read_grid`.

    `columns` names the columns of a file without a header. Where a file holds several kinds of values, `quantity` or
    `variable` chooses. The result has those of longitude, latitude, height, value, sigma, track, cycle and time that
    the file has, and the line or record numbers as its index. A missing or rejected number is NaN. Dates become
    datetimes. `attrs` has `notes` on what was guessed or not used, and the quantity, ellipsoid and tide_system where
    the file says them.
    """
    reader = open_table(fspath(path), columns, Vocabulary.of(quantity, variable), quantity=quantity)
    table = pd.concat(reader)
    if reader.is_dated and "time" in table:
        table["time"] = pd.to_datetime(table["time"], unit="s")
    table.attrs = {"notes": reader.notes, **reader.about}
    return table


def open_table(
    path: str,
    columns: Sequence[str] | None,
    vocabulary: Vocabulary,
    skip: Sequence[str] = (),
    quantity: str | None = None,
) -> Reader:
    if datasets.is_zarr(path):
        frames = _zarr_frames(path, vocabulary)
    elif (start := first_bytes(path))[:4] in (*netcdf.MAGIC, b"PK\x03\x04") or start[257:262] == b"ustar":
        frames = _netcdf_frames(path, vocabulary, quantity)
    elif start.startswith(b"PAR1"):
        frames = _parquet_frames(path, columns)
    elif (lattice := lattice_in(path, columns)) is not None:
        frames = datasets.frames_of(path, as_array(lattice).to_dataset(), Vocabulary())
    else:
        return TableReader(path, columns, vocabulary, skip)
    return _FrameReader(path, frames, vocabulary, skip)


class _FrameReader(Reader):
    """For formats that name their columns and hold numbers."""

    place = "record"

    def __init__(self, path: str, frames: Iterator[pd.DataFrame], vocabulary: Vocabulary, skip: Sequence[str]) -> None:
        if (first := next(frames, None)) is None:
            raise InputError(f"{path}: no rows. Check the file.")
        self._frames, self._labels = chain([first], frames), [str(label) for label in first.columns]
        chosen = (
            Vocabulary(vocabulary.aliases, vocabulary.required)
            if "value" in self._labels and first.attrs
            else vocabulary
        )
        positions = chosen.positions(path, self._labels)
        units = {
            name: first.attrs.get("units", {}).get(self._labels[position], "") for name, position in positions.items()
        }
        unused = [label for position, label in enumerate(self._labels) if position not in positions.values()]
        super().__init__(
            path, positions, units, [f"{path}: not used: {', '.join(unused)}."] * bool(unused), vocabulary, skip
        )
        self.about = {key: first.attrs[key] for key in ("quantity", "ellipsoid", "tide_system") if key in first.attrs}
        self.labels = {name: self._labels[position] for name, position in positions.items()} | first.attrs.get(
            "labels", {}
        )
        self.is_dated = first.attrs.get("is_dated", False)

    def __iter__(self) -> Iterator[pd.DataFrame]:
        count = 0
        for frame in self._frames:
            if any(frame.attrs.get(key) != value for key, value in self.about.items()):
                raise InputError(
                    f"{self.path}: its members differ in kind or ellipsoid. Put each kind in its own archive."
                )
            table = frame.iloc[:, list(self.positions.values())].set_axis(list(self.positions), axis=1)
            table.index, table.attrs = pd.RangeIndex(count + 1, (count := count + len(frame)) + 1, name="line"), {}
            for name, column in table.items():
                if name in TEXT_COLUMNS:
                    is_whole = column.dtype.kind == "f" and (column.dropna() % 1 == 0).all()
                    table[name] = (column.astype("Int64") if is_whole else column).astype(str).mask(column.isna())
                elif column.dtype.kind == "M":
                    self.is_dated = True
                    table[name] = (pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
            yield self.checked(table)


def _zarr_frames(path: str, vocabulary: Vocabulary) -> Iterator[pd.DataFrame]:
    with datasets.open_dataset(path) as dataset:
        yield from datasets.frames_of(path, dataset, vocabulary)


def _netcdf_frames(path: str, vocabulary: Vocabulary, quantity: str | None) -> Iterator[pd.DataFrame]:
    """An archive's passes are joined, since each alone is too small a part."""
    pending: list[pd.DataFrame] = []
    for content in netcdf.members(path):
        with netcdf.opened(path, content) as file:
            frame = altimetry_frame(path, file, quantity, vocabulary.variable)
            dataset = datasets.loaded(path, file, vocabulary) if frame is None else xr.Dataset()
        if frame is None:
            yield from datasets.frames_of(path, dataset, vocabulary)
        elif pending and (frame.attrs != pending[0].attrs or sum(map(len, pending)) >= ROWS_AT_ONCE):
            yield pd.concat(pending)
            pending = [frame]
        else:
            pending.append(frame)
    if pending:
        yield pd.concat(pending)


def _parquet_frames(path: str, columns: Sequence[str] | None) -> Iterator[pd.DataFrame]:
    import pyarrow
    import pyarrow.parquet

    with open_binary(path) as stream:
        try:
            for batch in pyarrow.parquet.ParquetFile(stream).iter_batches(ROWS_AT_ONCE):
                frame = batch.to_pandas(ignore_metadata=True)
                yield frame.rename(columns=dict(zip(frame.columns, columns or (), strict=False)))
        except pyarrow.ArrowException as error:
            raise InputError(f"{path}: cannot be read as Parquet ({error}). Check that it is whole.") from None
