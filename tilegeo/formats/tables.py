"""The checks on every table, and the reader for text: CSV, white space and GRAVSOFT points, in bounded memory."""

import io
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import IO

import numpy as np
import pandas as pd

from tilegeo.arrays import Flags, Integers
from tilegeo.errors import InputError
from tilegeo.formats.dialects import LINE_MARK
from tilegeo.formats.layout import GRAVSOFT_COLUMNS, MISSING, detect_layout, is_content, split
from tilegeo.formats.text import is_legacy, open_text, parse_number
from tilegeo.formats.vocabulary import TEXT_COLUMNS, Vocabulary

ROWS_AT_ONCE = 500_000
GRAVSOFT_UNKNOWN = 9999.0
_HEAD_LINES = 500
_LONGEST_LINE = 100_000
_RANGES = {
    "longitude": (-360.0, 720.0, "Longitudes are in degrees."),
    "latitude": (-90.0, 90.0, "Are longitude and latitude swapped?"),
    "height": (-12e3, 5e6, "Heights are in metres."),
}
_WRONG_UNITS = {"longitude": r"rad\w*|gon", "latitude": r"rad\w*|gon", "height": r"km|cm|mm|ft|feet"}


class Reader(ABC):
    """Iterates over a table in checked parts, indexed by line. Times become numbers, dates as seconds since 1970."""

    place = "line"
    decimal_comma = False

    def __init__(
        self,
        path: str,
        positions: dict[str, int],
        units: dict[str, str],
        notes: list[str],
        vocabulary: Vocabulary,
        skip: Sequence[str],
    ) -> None:
        self.path, self.units, self.notes = path, units, notes
        self.positions = {
            name: positions[name] for name in vocabulary.aliases if name in positions and name not in skip
        }
        self.about: dict[str, str] = {}
        """What the file says of its quantity, ellipsoid and tide_system."""
        self.labels: dict[str, str] = {}
        """What the file calls each column."""
        self.is_dated = False
        """Whether the times read so far were dates."""
        for name in vocabulary.required:
            self.require(name)
        for name, pattern in _WRONG_UNITS.items():
            for column in (column for column in units if column.endswith(name)):
                if re.fullmatch(pattern, unit := units[column]):
                    raise InputError(
                        f"{path}: the {column} is in {unit}. Convert it to {'m' if name == 'height' else 'degrees'}."
                    )

    @abstractmethod
    def __iter__(self) -> Iterator[pd.DataFrame]: ...

    def require(self, name: str, remedy: str = "Name it in the header, or in `columns`.") -> None:
        if name not in self.positions:
            raise InputError(f"{self.path}: no {name} column (found {', '.join(self.positions)}). {remedy}")

    def refuse(self, table: pd.DataFrame, name: str, bad: Flags | pd.Series, problem: str) -> None:
        """Raise for the first row that `bad` marks."""
        if bad.any():
            value = table[name][bad]
            more = f" ({len(value) - 1:,} more such rows follow.)" if len(value) > 1 else ""
            raise InputError(f"{self.path}, {self.place} {value.index[0]}: {name} {value.iloc[0]} {problem}{more}")

    def checked(self, table: pd.DataFrame) -> pd.DataFrame:
        for name in table.columns:
            if name in TEXT_COLUMNS:
                table[name] = table[name].str.strip().replace("", None)
            elif table[name].dtype.kind not in "fiu":
                table[name] = self._numbers(table, name)
            else:
                table[name] = table[name].astype(float)
            if name not in TEXT_COLUMNS:
                self.refuse(table, name, np.isinf(table[name]), "is not finite. Write NaN for a missing value.")
        for name, (low, high, hint) in _RANGES.items():
            if name in table:
                outside = (table[name] < low) | (table[name] > high)
                self.refuse(table, name, outside, f"is outside {low:g} to {high:g}. {hint}")
        return table

    def _numbers(self, table: pd.DataFrame, name: str) -> pd.Series:
        """The slow way, for a column that the fast parser did not take for numbers."""
        text = table[name].fillna("").astype(str).str.strip()
        missing = text.str.lower().isin(MISSING)
        plain = text.str.replace(",", ".") if self.decimal_comma else text
        numbers = plain.mask(missing, "nan").map(parse_number).astype(float)
        remedy = "is not a number. Mend it, or write NaN for a missing value."
        if name == "time" and numbers.isna().all():
            dates = pd.to_datetime(text.mask(missing), format="ISO8601", utc=True, errors="coerce")
            self.is_dated = True
            numbers = (dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
            remedy = "is neither a number nor a date like 2015-03-27T14:05:00. Mend it."
        self.refuse(text.map(repr).to_frame(name), name, numbers.isna() & ~missing, remedy)
        return numbers


class TableReader(Reader):
    """For text."""

    def __init__(
        self, path: str, columns: Sequence[str] | None, vocabulary: Vocabulary, skip: Sequence[str] = ()
    ) -> None:
        with open_text(path) as stream:
            self.layout = layout = detect_layout(
                path, list(islice(_lines(path, stream), _HEAD_LINES)), columns, vocabulary
            )
        self._gravsoft = layout.is_gravsoft or tuple(columns or ())[1:] == GRAVSOFT_COLUMNS[1:]
        self.decimal_comma = layout.decimal_comma
        self._has_marks = layout.dialect is not None and layout.dialect.has_line_marks
        # The name from a line's mark is put behind each of its rows, as one more column.
        self._width = layout.width + self._has_marks
        positions = {"track": layout.width} | layout.positions if self._has_marks else layout.positions
        super().__init__(path, positions, layout.units, list(layout.notes), vocabulary, skip)
        if self.positions.keys() & TEXT_COLUMNS and is_legacy(path):
            self.notes.append(
                f"{path}: not UTF-8, so names are read as Windows-1252. If they look wrong, save it as UTF-8."
            )
        self.labels = {name: layout.labels[position] for name, position in layout.positions.items()}

    def __iter__(self) -> Iterator[pd.DataFrame]:
        with open_text(self.path) as stream:
            numbered: Iterator[tuple[int, str]]
            numbered = islice(enumerate(_lines(self.path, stream), 1), self.layout.first_line - 1, None)
            numbered = _with_line_names(numbered) if self._has_marks else numbered
            # Files that were joined end to end repeat their header.
            rows = (row for row in numbered if is_content(row[1]) and row[1].strip() != self.layout.header)
            for first in rows:
                numbers, lines = zip(*chain([first], islice(rows, ROWS_AT_ONCE - 1)), strict=True)
                table = self.checked(self._parse(np.array(numbers), lines))
                if "value" in table and self._gravsoft:
                    table["value"] = table["value"].mask(table["value"].between(GRAVSOFT_UNKNOWN, GRAVSOFT_UNKNOWN + 1))
                elif "value" in table and self.layout.dialect:
                    table["value"] = table["value"].mask(table["value"] == self.layout.dialect.missing)
                yield table

    def _parse(self, numbers: Integers, lines: Sequence[str]) -> pd.DataFrame:
        layout = self.layout
        if any("#" in line for line in lines):
            lines = [re.sub(r'\s+#[ \t][^"\n]*$', "", line) for line in lines]
        if layout.dialect and layout.dialect.is_ragged:
            lines = [line.rstrip("\n") + "\t" * (layout.width - 1 - line.count("\t")) + "\n" for line in lines]
        self._check_widths(numbers, lines)
        table = pd.read_csv(
            io.StringIO("".join(lines)),
            sep=layout.separator or r"\s+",
            header=None,
            names=range(self._width),
            index_col=False,
            usecols=list(self.positions.values()),
            decimal="," if layout.decimal_comma else ".",
            skipinitialspace=True,
            dtype={position: str for name, position in self.positions.items() if name in TEXT_COLUMNS},
            keep_default_na=False,
            na_values=["", "nan", "NaN"],
            low_memory=False,
        )
        table = table.rename(columns={position: name for name, position in self.positions.items()})
        return table[list(self.positions)].set_axis(pd.Index(numbers, name="line"))

    def _check_widths(self, numbers: Integers, lines: Sequence[str]) -> None:
        """A field too many or too few shifts the others, which would be read as the wrong thing."""
        separator, width = self.layout.separator, self._width
        for number, line in zip(numbers, lines, strict=True):
            if '"' not in line and len(line.split(separator)) == width:
                continue
            fields = split(line, separator)
            if line.count('"') % 2:
                raise InputError(f"{self.path}, line {number}: a quotation mark is not closed. Mend the line.")
            if len(fields) < width or any(fields[width:]):
                raise InputError(
                    f"{self.path}, line {number}: {len(fields) - self._has_marks} fields where the table has "
                    f"{self.layout.width}. Mend the line (NaN stands for a missing value), or start it with # to "
                    "leave it out."
                )


def _with_line_names(numbered: Iterable[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """The rows of a Geosoft file, each with the name of its survey line at the end."""
    name = ""
    for number, line in numbered:
        if mark := LINE_MARK.match(line):
            name = mark[1]
        elif is_content(line) and not line.lstrip().startswith("/"):
            yield number, " ".join(["NaN" if field == "*" else field for field in line.split()] + [f"{name}\n"])


def _lines(path: str, stream: IO[str]) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: stream.readline(_LONGEST_LINE), ""), 1):
        if len(line) == _LONGEST_LINE:
            raise InputError(
                f"{path}, line {number}: over {_LONGEST_LINE:,} characters. Put each point on its own line."
            )
        yield line
