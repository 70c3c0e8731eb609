"""Working out how a text table is laid out: separator, header, and what each column holds."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from tilegeo.errors import InputError
from tilegeo.formats.columns import UnclearColumns, positions_of
from tilegeo.formats.dialects import Dialect, dialect_of
from tilegeo.formats.labels import BOUGUER, BRACKETS, read_label
from tilegeo.formats.lines import is_blank, is_content, split
from tilegeo.formats.numbers import is_identifier, is_missing, looks_numeric, number_in
from tilegeo.formats.vocabulary import Vocabulary
from tilegeo.numerics.arrays import Floats

GRAVSOFT_COLUMNS = ("id", "latitude", "longitude", "height", "value")
_FRACTION = re.compile(r"[-+−(]?[\d,. ]*[.,]\d+\S*")
_LINES_ABOVE_TABLE = 50
_MOST_ROWS = 0.8
"""A separator is believed if it gives at least this share of the rows that the best one gives."""

Line = tuple[int, str]


class MissingHeader(InputError):
    """Nothing names the columns."""


@dataclass(frozen=True)
class Layout:
    separator: str | None
    """None for any run of white space."""
    first_line: int
    """The number, from 1, of the first line after the header."""
    labels: list[str]
    """One for each column, with its unit. Those that have none are empty."""
    positions: dict[str, int]
    sample: list[list[str]]
    """The fields of the first rows."""
    header: str | None = None
    dialect: Dialect | None = None
    is_gravsoft: bool = False
    notes: list[str] = field(default_factory=list)


def detect_layout(
    path: str, head: Sequence[Line], columns: Sequence[str] | None, vocabulary: Vocabulary
) -> Layout:
    """Find the layout from a file's first lines."""
    wants_anomalies = not vocabulary.variable and "gravity_anomaly" in vocabulary.quantities
    if (dialect := dialect_of(path, [line for _, line in head], wants_anomalies)) is not None:
        return _of_dialect(path, head, dialect, columns, vocabulary)
    fewest = 2 if "latitude" in vocabulary.required else 1
    # Where every station is named like #12, there is nothing but what looks like comments.
    for content in (
        [(number, line) for number, line in head if is_content(line)],
        [(number, line) for number, line in head if not is_blank(line)],
    ):
        separator = _separator([line for _, line in content], fewest, vocabulary)
        if rows := _rows(content, separator, fewest):
            break
    else:
        raise InputError(
            f"{path}: no rows of numbers found. It should be a table with one point per line."
        )
    sample = [fields for _, fields in rows]
    widths = [width for width, _ in Counter(map(len, sample)).most_common()]
    width = widths[0]
    first_data, _ = rows[0]
    above = [(number, line) for number, line in head if number < first_data]
    if (header := _find_header(above, separator, vocabulary, widths)) is not None:
        (last, text), labels = header
        below = ((number, line) for number, line in above if number > last)
        next_number, next_line = next(below, (last, ""))
        if units := _units_row(next_line, separator, len(labels)):
            last = next_number
            labels = [
                f"{label} ({unit})" if unit else label
                for label, unit in zip(labels, units, strict=True)
            ]
        # The header may have several lines.
        first_line = next(number for number, _ in head if number > last)
        if columns is None:
            positions, notes = _positions(path, labels, sample, vocabulary)
            return Layout(
                separator, first_line, labels, positions, sample, text.strip(), notes=notes
            )
        labels = _as_told(path, first_data, columns, width, labels)
        positions = positions_of(vocabulary, path, labels)
        return Layout(separator, first_line, labels, positions, sample, text.strip())

    first_line = _first_row(content, first_data, separator, width)
    if columns is not None:
        labels = _as_told(path, first_data, columns, width)
        return Layout(separator, first_line, labels, positions_of(vocabulary, path, labels), sample)
    _refuse_unknown_header(path, above, separator, width, vocabulary)
    if separator is None and width >= 4 and _looks_like_gravsoft(sample):
        named = GRAVSOFT_COLUMNS[:width]
        labels = [*named, *(f"column {number + 1}" for number in range(len(named), width))]
        notes = [f"{path}: read as GRAVSOFT points ({', '.join(named)})."]
        positions = positions_of(vocabulary, path, labels)
        return Layout(None, first_line, labels, positions, sample, is_gravsoft=True, notes=notes)
    wanted = " and the ".join(vocabulary.required[:2])
    shown = [*vocabulary.required, "value"][: max(3, len(vocabulary.required))]
    example = ", ".join(f'"{name}"' for name in shown)
    raise MissingHeader(
        f"{path}, line {first_data}: no header above this line names the {wanted}. "
        f"Add one, or name the columns, such as columns = [{example}], or by --columns."
    )


def _refuse_unknown_header(
    path: str, above: list[Line], separator: str | None, width: int, vocabulary: Vocabulary
) -> None:
    """A table with a header is never read by the position of its columns."""
    for number, line in [one for one in above if not is_blank(one[1])][-1:]:
        labels = split(line.lstrip("#%!/ "), separator)
        if (
            len(labels) == width
            and not any(map(looks_numeric, labels))
            and len(vocabulary.required) > 1
        ):
            wanted = vocabulary.required[:2]
            raise UnclearColumns.of(
                f"{path}, line {number}: the {' and the '.join(wanted)} are not known among "
                f"the labels {', '.join(labels[:40])}.",
                **dict(zip(wanted, labels, strict=False)),
            )


def column_of(rows: list[list[str]], position: int) -> Floats | None:
    """The numbers in a column, unless it holds text too, or nothing."""
    fields = [
        row[position] for row in rows if not is_missing("".join(row[position : position + 1]))
    ]
    numbers = [number_in(field) for field in fields]
    return np.array(numbers) if numbers and None not in numbers else None


def _of_dialect(
    path: str,
    head: Sequence[Line],
    dialect: Dialect,
    columns: Sequence[str] | None,
    vocabulary: Vocabulary,
) -> Layout:
    rows = dialect.as_rows((number, line) for number, line in head if number >= dialect.first_line)
    sample = [split(line, dialect.separator) for _, line in rows if is_content(line)]
    if not sample:
        raise InputError(
            f"{path}: no rows of numbers follow the header. Check that the file is whole."
        )
    labels = dialect.labels
    notes = list[str]()
    if columns is None or dialect.has_fixed_labels:
        positions, notes = _positions(
            path, labels, [] if dialect.has_fixed_labels else sample, vocabulary
        )
    else:
        width = len(labels) - len(dialect.added)
        labels = [*_as_told(path, dialect.first_line, columns, width, labels), *dialect.added]
        positions = positions_of(vocabulary, path, labels)
    return Layout(
        dialect.separator,
        dialect.first_line,
        labels,
        positions,
        sample,
        dialect=dialect,
        notes=notes,
    )


def _as_told(
    path: str, line: int, columns: Sequence[str], width: int, declared: Sequence[str] = ()
) -> list[str]:
    """The user's names, with the units that the file's own header declares."""
    if len(columns) > width:
        raise InputError(
            f"{path}, line {line}: {width} columns, but `columns` names {len(columns)}. "
            "Correct `columns`."
        )
    labels = [*columns, *(f"column {number + 1}" for number in range(len(columns), width))]
    if len(declared) < width:
        return labels
    for position, own in enumerate(declared[: len(columns)]):
        unit = read_label(own).unit_text
        if unit and read_label(labels[position]).unit is None:
            labels[position] += f" ({unit})"
    return labels


def _positions(
    path: str, labels: list[str], sample: list[list[str]], vocabulary: Vocabulary
) -> tuple[dict[str, int], list[str]]:
    """Where each column stands, and notes on what was guessed.

    If no label names the values, they can only be the one other column of measurements.
    """
    positions = positions_of(vocabulary, path, labels)
    if "value" in positions or "value" not in vocabulary.aliases or not vocabulary.takes_any_value:
        return positions, []
    unknown = [
        at
        for at, label in enumerate(labels)
        if label and at not in positions.values() and not vocabulary.meaning(label)
    ]
    whole_rows = [row for row in sample if len(row) == len(labels)]
    rows = whole_rows or [row[-len(labels) :] for row in sample]
    fractional = [
        at for at in unknown if any(_FRACTION.fullmatch("".join(row[at : at + 1])) for row in rows)
    ]
    if bouguer := [labels[at] for at in fractional if read_label(labels[at]).quantity == BOUGUER]:
        if len(bouguer) == len(fractional):
            raise bouguer_refusal(path, bouguer[0])
    elif len(fractional) == 1 and all(
        (numbers := column_of(rows, at)) is None or is_identifier(numbers)
        for at in {*unknown} - {*fractional}
    ):
        position = fractional[0]
        note = f"{path}: the column {labels[position]!r} is taken for the values."
        return positions | {"value": position}, [note]
    return positions, []


def bouguer_refusal(path: str, label: str) -> InputError:
    return InputError(
        f"{path}: {label!r} holds Bouguer anomalies, which lack the terrain's attraction and would "
        "put the geoid metres off. Give free-air anomalies or observed gravity. For simple Bouguer "
        "anomalies, you may state their density instead, such as bouguer_density = 2670."
    )


def _is_row(fields: list[str], fewest: int, is_strict: bool = True) -> bool:
    """A title may hold a number or two, but fewer than a third of its words are."""
    numbers = sum(map(looks_numeric, fields))
    if numbers < fewest:
        return False
    words = sum(field != "" for field in fields)
    return fewest == 1 or not is_strict or 3 * numbers >= words


def _rows(content: list[Line], separator: str | None, fewest: int) -> list[tuple[int, list[str]]]:
    lines = [(number, split(line, separator)) for number, line in content]
    rows = [(number, fields) for number, fields in lines if _is_row(fields, fewest)]
    if rows:
        return rows
    return [(number, row) for number, row in lines if _is_row(row, fewest, is_strict=False)]


def _separator(lines: list[str], fewest: int, vocabulary: Vocabulary) -> str | None:
    """The separator of a header and the row below it.

    Without a header, it is the one under which most lines are rows of numbers.
    """
    for mark in (";", "|", ",", "\t"):
        for line, below in pairwise(lines[:_LINES_ABOVE_TABLE]):
            labels = split(line, mark)
            fields = split(below, mark)
            if (
                1 < len(labels) == len(fields)
                and vocabulary.names_places(labels)
                and _is_row(fields, fewest, is_strict=False)
            ):
                if mark != "\t":
                    return mark
                widths = {len(split(one, mark)) for one in lines[lines.index(line) :]}
                if len(widths) == 1:  # else tabs and spaces are mixed
                    return mark
    counts = {
        mark: sum(_is_row(split(line, mark), fewest) for line in lines)
        for mark in (";", "|", "\t", ",", None)
    }
    enough = _MOST_ROWS * max(counts.values())
    best = next(mark for mark, count in counts.items() if count >= enough)
    if best == "\t" and any(
        " " in field and _is_row(field.split(), 2) for line in lines for field in split(line, "\t")
    ):
        return None  # tabs and spaces mixed
    if (
        best == ","
        and counts[None] >= counts[","]
        and not any(re.search(r",\s", line) for line in lines[-3:])
    ):
        return None  # the commas are decimal marks
    return best if counts[best] else None


def _find_header(
    lines: Sequence[Line], separator: str | None, vocabulary: Vocabulary, widths: list[int]
) -> tuple[Line, list[str]] | None:
    """The last line, commented out or not, that names both coordinates, and its labels."""
    for number, text in reversed(lines):
        line = text.strip("\r\n").lstrip("#%!/ ")
        if not line.strip():
            continue
        if separator is None:  # keep "lat (deg)" in one piece
            line = BRACKETS.sub(lambda unit: f"({unit.group(1).replace(' ', '_')})", line)
        # Names with a space in them are set apart by more; and a remark may follow a colon.
        readings = [
            split(line, separator),
            re.split(r"\s{2,}|\t", line.strip()),
            line.partition(": ")[0].split(),
        ]
        if named := [one for one in readings if vocabulary.names_places(one)]:
            fitting = (one for width in widths for one in named if len(one) == width)
            return (number, text), next(fitting, named[0])
    return None


def _units_row(line: str, separator: str | None, width: int) -> list[str]:
    """The line under the header, if it has the table's width and no number."""
    fields = split(line, separator) if is_content(line) else []
    if len(fields) != width or any(map(looks_numeric, fields)):
        return []
    return ["" if is_missing(field) else field.strip("()[] ") for field in fields]


def _first_row(content: list[Line], first_data: int, separator: str | None, width: int) -> int:
    """The number of the first row of a table without a header.

    A line that is as wide as the rows and holds a number is a damaged row, not a title.
    """
    for number, line in content:
        fields = split(line, separator)
        if number < first_data and len(fields) == width and any(map(looks_numeric, fields)):
            return number
    return first_data


def _looks_like_gravsoft(rows: list[list[str]]) -> bool:
    """Whole station numbers, mostly distinct, before coordinates with decimals."""
    stations = [row[0] for row in rows]
    are_numbers = all(station.isdigit() for station in stations)
    mostly_differ = 2 * len(set(stations)) > len(stations)
    return are_numbers and mostly_differ and all("." in row[1] for row in rows)
