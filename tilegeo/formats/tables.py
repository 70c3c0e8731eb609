"""Reading tables of points: CSV, whitespace-separated text and GRAVSOFT points, in bounded memory."""

import io
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from os import PathLike, fspath

import numpy as np
import pandas as pd

from tilegeo.arrays import Flags, Integers
from tilegeo.errors import InputError
from tilegeo.formats.layout import GRAVSOFT_COLUMNS, MISSING, Layout, detect_layout, is_content, split
from tilegeo.formats.text import open_text, parse_number

ROWS_AT_ONCE = 500_000
GRAVSOFT_UNKNOWN = 9999.0
_HEAD_LINES = 500
_RANGES = {
    "longitude": (-360.0, 720.0, "Longitudes are in degrees."),
    "latitude": (-90.0, 90.0, "Are longitude and latitude swapped?"),
    "height": (-12e3, 5e6, "Heights are in metres."),
}
_WRONG_UNITS = {"longitude": r"rad\w*|gon", "latitude": r"rad\w*|gon", "height": r"km|cm|mm|ft|feet"}


def read_table(path: str | PathLike[str], columns: Sequence[str] | None = None) -> pd.DataFrame:
    """Read a table of points. `columns` names the columns of a file without a header.

    The result has those of longitude, latitude, height, value, sigma, track and time that the file has, and the line
    numbers as its index. A missing number is NaN. `attrs["notes"]` says what was guessed or not used.
    """
    reader = TableReader(fspath(path), columns)
    table = pd.concat(reader)
    table.attrs["notes"] = list(reader.layout.notes)
    return table


class TableReader:
    """Iterates over a table in parts. Times become numbers, dates as seconds since 1970."""

    def __init__(
        self,
        path: str,
        columns: Sequence[str] | None = None,
        value_names: Sequence[str] = (),
        skip: Sequence[str] = (),
    ) -> None:
        self.path = path
        with open_text(path) as stream:
            self.layout: Layout = detect_layout(path, list(islice(stream, _HEAD_LINES)), columns, value_names)
        self._gravsoft = self.layout.is_gravsoft or tuple(columns or ())[1:] == GRAVSOFT_COLUMNS[1:]
        self.positions = {name: position for name, position in self.layout.positions.items() if name not in skip}
        self.require("longitude")
        self.require("latitude")
        for name, pattern in _WRONG_UNITS.items():
            if re.fullmatch(pattern, unit := self.layout.units.get(name, "")):
                raise InputError(
                    f"{path}: the {name} is in {unit}. Convert it to {'m' if name == 'height' else 'degrees'}."
                )

    def require(self, name: str, remedy: str = "Name it in the header, or in `columns`.") -> None:
        if name not in self.positions:
            raise InputError(f"{self.path}: no {name} column (found {', '.join(self.layout.positions)}). {remedy}")

    def refuse(self, table: pd.DataFrame, name: str, bad: Flags | pd.Series, problem: str) -> None:
        """Raise for the first row that `bad` marks."""
        if bad.any():
            value = table[name][bad]
            more = f" ({len(value) - 1:,} more such rows follow.)" if len(value) > 1 else ""
            raise InputError(f"{self.path}, line {value.index[0]}: {name} {value.iloc[0]} {problem}{more}")

    def __iter__(self) -> Iterator[pd.DataFrame]:
        with open_text(self.path) as stream:
            numbered = islice(enumerate(stream, 1), self.layout.first_line - 1, None)
            # Files that were joined end to end repeat their header.
            rows = (row for row in numbered if is_content(row[1]) and row[1].strip() != self.layout.header)
            for first in rows:
                numbers, lines = zip(*chain([first], islice(rows, ROWS_AT_ONCE - 1)), strict=True)
                yield self._checked(self._parse(np.array(numbers), lines))

    def _parse(self, numbers: Integers, lines: Sequence[str]) -> pd.DataFrame:
        layout = self.layout
        if any("#" in line for line in lines):
            lines = [re.sub(r'\s+#[ \t][^"\n]*$', "", line) for line in lines]
        self._check_widths(numbers, lines)
        table = pd.read_csv(
            io.StringIO("".join(lines)),
            sep=layout.separator or r"\s+",
            header=None,
            names=range(layout.width),
            index_col=False,
            usecols=list(self.positions.values()),
            decimal="," if layout.decimal_comma else ".",
            skipinitialspace=True,
            dtype={self.positions["track"]: str} if "track" in self.positions else None,
            keep_default_na=False,
            na_values=["", "nan", "NaN"],
            low_memory=False,
        )
        table = table.rename(columns={position: name for name, position in self.positions.items()})
        return table.set_axis(pd.Index(numbers, name="line"))

    def _check_widths(self, numbers: Integers, lines: Sequence[str]) -> None:
        """A field too many or too few shifts the others, which would be read as the wrong thing."""
        separator, width = self.layout.separator, self.layout.width
        for number, line in zip(numbers, lines, strict=True):
            if '"' not in line and len(line.split(separator)) == width:
                continue
            fields = split(line, separator)
            if line.count('"') % 2:
                raise InputError(f"{self.path}, line {number}: a quotation mark is not closed. Mend the line.")
            if len(fields) < width or any(fields[width:]):
                raise InputError(
                    f"{self.path}, line {number}: {len(fields)} fields where the table has {width}. Mend the line "
                    "(NaN stands for a missing value), or start it with # to leave it out."
                )

    def _checked(self, table: pd.DataFrame) -> pd.DataFrame:
        for name in table.columns:
            if name == "track":
                table[name] = table[name].str.strip().replace("", None)
            elif table[name].dtype.kind not in "fiu":
                table[name] = self._numbers(table, name)
            else:
                table[name] = table[name].astype(float)
            if name != "track":
                self.refuse(table, name, np.isinf(table[name]), "is not finite. Write NaN for a missing value.")
        if self._gravsoft and "value" in table:
            table["value"] = table["value"].mask(table["value"].between(GRAVSOFT_UNKNOWN, GRAVSOFT_UNKNOWN + 1))
        for name, (low, high, hint) in _RANGES.items():
            if name in table:
                outside = (table[name] < low) | (table[name] > high)
                self.refuse(table, name, outside, f"is outside {low:g} to {high:g}. {hint}")
        return table

    def _numbers(self, table: pd.DataFrame, name: str) -> pd.Series:
        """The slow way, for a column that the fast parser did not take for numbers."""
        text = table[name].fillna("").astype(str).str.strip()
        missing = text.str.lower().isin(MISSING)
        plain = text.str.replace(",", ".") if self.layout.decimal_comma else text
        numbers = plain.mask(missing, "nan").map(parse_number).astype(float)
        remedy = "is not a number. Mend it, or write NaN for a missing value."
        if name == "time" and numbers.isna().all():
            dates = pd.to_datetime(text.mask(missing), format="ISO8601", utc=True, errors="coerce")
            numbers = (dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
            remedy = "is neither a number nor a date like 2015-03-27T14:05:00. Mend it."
        self.refuse(text.map(repr).to_frame(name), name, numbers.isna() & ~missing, remedy)
        return numbers
