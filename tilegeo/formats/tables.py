"""The reader for text tables and workbooks, in bounded memory."""

import io
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from itertools import chain, islice

import pandas as pd

from tilegeo.errors import InputError
from tilegeo.formats.declarations import declared_in
from tilegeo.formats.labels import BRACKETS, plain
from tilegeo.formats.layout import GRAVSOFT_COLUMNS, Layout, column_of, detect_layout
from tilegeo.formats.lines import (
    COMMENT_MARKS,
    is_blank,
    is_content,
    numbered,
    physical_lines,
    records,
    runs_on,
    split,
)
from tilegeo.formats.numbers import decimal_mark_of, is_missing, looks_numeric
from tilegeo.formats.reader import ROWS_AT_ONCE, Hints, Reader, is_text
from tilegeo.formats.text import Lines, first_bytes, open_text
from tilegeo.formats.totals import Footers, is_named_as_total, may_hold_totals
from tilegeo.formats.units import unit_named
from tilegeo.formats.vocabulary import COORDINATES, Vocabulary
from tilegeo.formats.workbooks import is_workbook, sheet_lines

GRAVSOFT_UNKNOWN = 9999.0
_HEAD_LINES = 500
_OF_TOTALS = "row(s) of totals are not used"
_USUAL_GAPS = ["", "NaN", "nan", "NA"]
"""The fast parser knows these. Rarer marks of a missing value are left to the careful one."""
_REMARK = re.compile(r'\s+#[ \t][^"\n]*$')


class TableReader(Reader):
    def __init__(self, path: str, vocabulary: Vocabulary, hints: Hints) -> None:
        self.path = path
        notes = list[str]()
        is_sheet = is_workbook(path, first_bytes(path))
        self._sheet = sheet_lines(path, hints.sheet, vocabulary, notes) if is_sheet else None
        with self._batches() as batches:
            head = list(islice(records(path, numbered(batches)), _HEAD_LINES))
        assert not isinstance(hints.columns, Mapping)  # `open_table` has told the vocabulary
        layout = detect_layout(path, head, hints.columns, vocabulary)
        self.layout = layout
        about = declared_in(line for number, line in head if number < layout.first_line)
        about |= layout.dialect.about if layout.dialect else _of_system_column(layout)
        super().__init__(path, layout.labels, layout.positions, vocabulary, about, hints.crs)
        self._gravsoft = (
            layout.is_gravsoft or tuple(hints.columns or ())[1:] == GRAVSOFT_COLUMNS[1:]
        )
        self._width = len(layout.labels)
        self._numeric = [
            position
            for name, position in self.positions.items()
            if not is_text(name) and name != "time"
        ]
        whole_rows = [row for row in layout.sample if len(row) == self._width]
        if not is_sheet:
            self.decimal_mark = decimal_mark_of(
                row[at]
                for row in whole_rows or layout.sample
                for at in self._numeric
                if at < len(row)
            )
        has_own_labels = not (hints.columns or layout.is_gravsoft or layout.dialect)
        unused = [label for label in self.unused if has_own_labels or label.startswith("column ")]
        notes += layout.notes
        if unused:
            notes.append(f"{path}: not used: {', '.join(unused)}.")
        self.notes[:0] = notes
        if not (
            hints.columns
            or layout.is_gravsoft
            or (layout.dialect and layout.dialect.has_fixed_labels)
        ):
            columns = {
                label: column_of(whole_rows, layout.labels.index(label)) for label in self.unused
            }
            self.idle = {label: one for label, one in columns.items() if one is not None}

    @contextmanager
    def _batches(self) -> Iterator[Iterator[list[str]]]:
        if self._sheet is not None:
            yield iter([self._sheet])
            return
        with open_text(self.path) as stream:
            yield physical_lines(self.path, stream)

    def _parts(self) -> Iterator[pd.DataFrame]:
        pending: list[pd.DataFrame] = []
        self._footers = Footers(len(self._numeric), self.decimal_mark)
        with self._batches() as batches:
            for table in self._tables(batches):
                is_full = sum(map(len, pending)) >= ROWS_AT_ONCE
                if pending and (is_full or not table.dtypes.equals(pending[0].dtypes)):
                    yield pd.concat(pending)
                    pending = []
                pending.append(table)
        yield pd.concat(pending or [self._from_fields([], [])])

    def _checked(self, table: pd.DataFrame) -> pd.DataFrame:
        names = [name for name, position in self.positions.items() if position in self._numeric]
        for name in names:
            table[name] = self.numbers(table, name)
        if footers := self._footers.among(table[names]):
            self.omit(_OF_TOTALS, footers)
            table = table.drop(footers)
        table = super()._checked(table)
        if self._gravsoft and "value" in table:
            is_unknown = table["value"].between(GRAVSOFT_UNKNOWN, GRAVSOFT_UNKNOWN + 1)
            table["value"] = table["value"].mask(is_unknown)
        return table

    def _tables(self, batches: Iterator[list[str]]) -> Iterator[pd.DataFrame]:
        """Plain batches of lines go to the fast parser.

        A quoted field may run on into the next batch.
        """
        start = 1
        dialect = self.layout.dialect
        for batch in batches:
            above = min(max(self.layout.first_line - start, 0), len(batch))
            start += above
            batch = batch[above:]
            if not batch:
                continue
            is_plain = not dialect or dialect.as_rows is iter
            table = self._quickly(batch, start) if is_plain else None
            if table is not None:
                yield table
            elif is_plain and not any(map(runs_on, batch)):
                yield from self._with_care(numbered(iter([batch]), start))
            else:
                lines = numbered(chain([batch], batches), start)
                rows = records(self.path, lines) if dialect is None else dialect.as_rows(lines)
                yield from self._with_care(rows)
                return
            start += len(batch)

    def _quickly(self, lines: list[str], start: int) -> pd.DataFrame | None:
        """None unless each line is a whole row, with plain numbers or gaps where numbers belong."""
        text = "\n".join(lines)
        separator = self.layout.separator
        count = len(lines)
        unquoted = "".join(text.split('"')[::2])
        if separator is None:
            is_regular = '"' not in text
        else:
            is_regular = (
                unquoted.count(separator) == count * (self._width - 1)
                and unquoted.count("\n") == count - 1
            )
        if not is_regular or (self.decimal_mark == "," and "." in text) or _needs_care(text, lines):
            return None
        kinds = {position: str for name, position in self.positions.items() if is_text(name)}
        try:
            table = pd.read_csv(
                io.StringIO(text),
                sep=separator or r"\s+",
                header=None,
                dtype=kinds | dict.fromkeys(self._numeric, float),
                decimal=self.decimal_mark,
                skipinitialspace=True,
                keep_default_na=False,
                na_values={
                    position: _USUAL_GAPS if position in self._numeric else [""]
                    for position in range(self._width)
                },
                low_memory=False,
            )
        except ValueError:
            return None
        if table.shape != (count, self._width) or table[self._numeric].isna().all(axis=1).any():
            return None
        # Between spaces, a short line looks like one that ends in a gap.
        if (
            separator is None
            and table[self._width - 1].isna().any()
            and len(text.split()) != table.size
        ):
            return None
        table = table[list(self.positions.values())].set_axis(list(self.positions), axis=1)
        return table.set_axis(pd.RangeIndex(start, start + count, name="line"))

    def _with_care(self, lines: Lines) -> Iterator[pd.DataFrame]:
        split_lines = ((number, self._fields(number, line)) for number, line in lines)
        rows = ((number, fields) for number, fields in split_lines if fields is not None)
        while batch := list(islice(rows, ROWS_AT_ONCE // 5)):
            numbers = [number for number, _ in batch]
            yield self._from_fields(numbers, [fields for _, fields in batch])

    def _from_fields(self, numbers: list[int], rows: list[list[str]]) -> pd.DataFrame:
        columns = {
            name: [row[position] for row in rows] for name, position in self.positions.items()
        }
        return pd.DataFrame(columns, pd.Index(numbers, int, name="line"), dtype=str)

    def _fields(self, number: int, line: str) -> list[str] | None:
        """None for a line that is no row. Files that were joined end to end repeat their header."""
        if is_blank(line) or line.strip() == self.layout.header:
            return None
        fields = split(_REMARK.sub("", line) if "#" in line[1:] else line, self.layout.separator)
        if not is_content(line) and not self._is_named_with_hash(fields):
            fewest = max(2, len(self._numeric) - 1)
            if len(fields) >= self._width and sum(map(looks_numeric, fields)) >= fewest:
                self.omit("row(s) are commented out, and not used", [number])
            return None
        if len(fields) > self._width and self.layout.separator is None:
            fields = self._with_whole_name(fields)
        if is_named_as_total(line):
            if not self._has_place(fields):
                self.omit(_OF_TOTALS, [number])
                return None
            self._footers.suspect(number, [fields[position] for position in self._numeric])
        if len(fields) < self._width or any(fields[self._width :]):
            # A field too many or too few shifts the others, which would be read as the wrong thing.
            added = len(self.layout.dialect.added) if self.layout.dialect else 0
            raise InputError(
                f"{self.path}, line {number}: {len(fields) - added} fields where the "
                f"table has {self._width - added}. Mend the line (NaN stands for a missing value), "
                "or start it with # to leave it out."
            )
        return fields

    def _has_place(self, fields: list[str]) -> bool:
        """Whether it is a whole row with valid coordinates.

        In a table without coordinates, it must have all the required columns instead.
        """
        if len(fields) < self._width or any(fields[self._width :]):
            return False
        if not COORDINATES.keys() <= self.positions.keys():
            return not any(
                is_missing(fields[self.positions[name]]) for name in self._vocabulary.required
            )
        return all(self.is_coordinate(fields[self.positions[axis]], axis) for axis in COORDINATES)

    def _is_named_with_hash(self, fields: list[str]) -> bool:
        """Whether a line that starts with such as #12 is a row of that name.

        If the other rows are named like 12, it is a comment.
        """
        is_marked = re.fullmatch(r"#\S.*", fields[0])
        if 0 in self._numeric or not is_marked or len(fields) != self._width:
            return False
        return self._holds_numbers(fields) and _shape(fields[0][1:]) not in self._shapes_of_names

    @cached_property
    def _shapes_of_names(self) -> set[str]:
        return {_shape(row[0]) for row in self.layout.sample}

    def _holds_numbers(self, fields: list[str]) -> bool:
        return all(
            looks_numeric(fields[position]) or is_missing(fields[position])
            for position in self._numeric
        )

    def _with_whole_name(self, fields: list[str]) -> list[str]:
        """Where white space sets the fields apart, a name may hold some too.

        No number with decimals is part of one.
        """
        surplus = len(fields) - self._width
        readings = []
        for start in (position for position in range(self._width) if position not in self._numeric):
            words = fields[start : start + surplus + 1]
            joined = [*fields[:start], " ".join(words), *fields[start + surplus + 1 :]]
            is_name = not looks_numeric(words[0]) and not any(
                looks_numeric(word) and not word.isdigit() for word in words
            )
            if is_name and self._holds_numbers(joined):
                readings.append(joined)
        numbers = {tuple(reading[position] for position in self._numeric) for reading in readings}
        is_unambiguous = len(numbers) == 1
        return readings[0] if is_unambiguous else fields


def _of_system_column(layout: Layout) -> dict[str, str]:
    """A receiver names its system in each row, as in "… + NAVD88 height (ftUS)"."""
    for at, label in enumerate(layout.labels):
        if plain(label) in ("cs_name", "coordinate_system", "crs"):
            in_brackets = BRACKETS.findall("".join(layout.sample[0][at : at + 1]))
            if in_brackets and unit_named(in_brackets[-1]):
                return {"height_units": in_brackets[-1]}
    return {}


def _needs_care(text: str, lines: list[str]) -> bool:
    """Whether there may be comments or totals among these lines, which `text` joins."""
    # One character is found far faster.
    if any(mark[0] in text and mark in text for mark in COMMENT_MARKS):
        return True
    return may_hold_totals(text, lines)


def _shape(name: str) -> str:
    """S12 and P7 both have the shape A9."""
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "A", name))
