"""Working out how a text table is laid out: separator, header, and what each column holds."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from tilegeo.errors import InputError
from tilegeo.formats.dialects import Dialect, dialect_of
from tilegeo.formats.text import parse_number
from tilegeo.formats.vocabulary import UNIT, Vocabulary

GRAVSOFT_COLUMNS = ("id", "latitude", "longitude", "height", "value")
MISSING = frozenset({"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"})
_SPREADSHEET_ERROR = re.compile(r"\s*#(N/A|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?)")
COMMENT_MARKS = ("#", "%", "!", "//")


class MissingHeader(InputError):
    """Nothing names the columns."""


@dataclass(frozen=True)
class Layout:
    separator: str | None
    """None for any run of white space."""
    first_line: int
    """The number, from 1, of the first line after the header."""
    width: int
    positions: dict[str, int]
    units: dict[str, str]
    """What the header says in brackets, in lower case."""
    header: str | None
    decimal_comma: bool
    notes: tuple[str, ...]
    is_gravsoft: bool
    dialect: Dialect | None
    labels: list[str]


def split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return line.split() if '"' not in line else next(csv.reader([" ".join(line.split())], delimiter=" "))
    return [field.strip() for field in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def is_content(line: str) -> bool:
    """Neither blank, nor an empty spreadsheet row, nor a comment."""
    return bool(line.strip(' \t\n\r,;"\x1a\xa0')) and (
        not line.lstrip().startswith(COMMENT_MARKS) or bool(_SPREADSHEET_ERROR.match(line))
    )


def detect_layout(path: str, head: Sequence[str], columns: Sequence[str] | None, vocabulary: Vocabulary) -> Layout:
    """Find the layout from a file's first lines."""
    dialect = dialect_of(head)
    start = 1 if dialect is None else dialect.first_line
    content = [(number, line) for number, line in enumerate(head, 1) if number >= start and is_content(line)]
    fewest = 2 if "latitude" in vocabulary.required else 1
    separator = _separator([line for _, line in content], fewest) if dialect is None else dialect.separator
    rows = [(number, fields) for number, line in content if _is_data(fields := split(line, separator), fewest)]
    if not rows:
        raise InputError(f"{path}: no rows of numbers found. It should be a table with one point per line.")
    decimal_comma = separator != "," and any(re.fullmatch(r"[-+−]?\d*,\d+\S*", f) for _, row in rows for f in row)
    width = Counter(len(row) for _, row in rows).most_common(1)[0][0]
    header = None if dialect else _find_header(head[: rows[0][0] - 1], separator, vocabulary, width)
    notes, is_gravsoft = [], False
    first_line = start if dialect else header[0] + 1 if header else _first_row(content, rows[0][0], separator, width)
    if columns is not None and not (dialect and dialect.is_ragged):
        labels = list(columns)
        if len(labels) > width:
            raise InputError(
                f"{path}, line {rows[0][0]}: {width} columns, but `columns` names {len(labels)}. Correct `columns`."
            )
    elif dialect or header:
        labels = dialect.labels if dialect else header[1]  # type: ignore[index]
        width = len(labels)
    elif separator is None and width >= 4 and _looks_like_gravsoft([row for _, row in rows]):
        labels, is_gravsoft = list(GRAVSOFT_COLUMNS[:width]), True
        notes.append(f"{path}: read as GRAVSOFT points ({', '.join(labels)}).")
    else:
        wanted = " and the ".join(vocabulary.required[:2])
        example = ", ".join(f'"{name}"' for name in [*vocabulary.required, "value"][: max(3, len(vocabulary.required))])
        raise MissingHeader(
            f"{path}, line {rows[0][0]}: no header above this line names the {wanted}. "
            f"Add one, or name the columns, such as columns = [{example}]."
        )
    if (
        dialect
        and dialect.is_ragged
        and not vocabulary.variable
        and "gravity_anomaly" in vocabulary.aliases.get("value", ())
    ):
        labels = ["observed" if label == "GRA_OBS" else label for label in labels]
    positions = vocabulary.positions(path, labels)
    others = [position for position, label in enumerate(labels) if position not in positions.values() and label]
    if columns is None and header and "value" in vocabulary.aliases.keys() - positions.keys():
        # The one other column of fractional numbers can only be the values.
        fractional = [
            at
            for at in others
            if any(re.fullmatch(r"[-+−]?\d*[.,]\d+\S*", "".join(row[at : at + 1])) for _, row in rows)
        ]
        if len(fractional) == 1 and vocabulary.takes_any_value:
            positions["value"] = others.pop(others.index(fractional[0]))
            notes.append(f"{path}: the column {labels[fractional[0]]!r} is taken for the values.")
    unused = [] if columns is not None or is_gravsoft or dialect else [labels[position] for position in others]
    if unused := unused + [f"column {position + 1}" for position in range(len(labels), width)]:
        notes.append(f"{path}: not used: {', '.join(unused)}.")
    units = {name: unit.group(1).strip().lower() for name, at in positions.items() if (unit := UNIT.search(labels[at]))}
    if header and (below := _units_row(head[header[0] : rows[0][0] - 1], separator, width)):
        units |= {name: below[position] for name, position in positions.items() if below[position]}
        first_line += 1
    header_text = head[header[0] - 1].strip() if header else None
    return Layout(
        separator,
        first_line,
        width,
        positions,
        units,
        header_text,
        decimal_comma,
        tuple(notes),
        is_gravsoft,
        dialect,
        labels,
    )


def _is_data(fields: list[str], fewest: int = 2) -> bool:
    numbers = sum(parse_number(field.replace(",", ".")) is not None for field in fields)
    return numbers >= fewest and (fewest == 1 or 3 * numbers >= sum(field != "" for field in fields))


def _separator(lines: list[str], fewest: int) -> str | None:
    """The separator under which most lines are rows of numbers."""
    counts = {mark: sum(_is_data(split(line, mark), fewest) for line in lines) for mark in (";", "|", "\t", ",", None)}
    best = next(mark for mark, count in counts.items() if count >= 0.8 * max(counts.values()))
    if best == "\t" and any(" " in field and _is_data(field.split()) for line in lines for field in split(line, "\t")):
        return None  # tabs and spaces mixed
    if best == "," and counts[None] >= counts[","] and not any(re.search(r",\s", line) for line in lines[-3:]):
        return None  # the commas are decimal marks
    return best


def _find_header(
    lines: Sequence[str], separator: str | None, vocabulary: Vocabulary, width: int
) -> tuple[int, list[str]] | None:
    """The last line, commented out or not, that names both coordinates."""
    for number in range(len(lines), 0, -1):
        line = lines[number - 1].strip("\r\n").lstrip("#%!/ ")
        if not line.strip():
            continue
        if separator is None:  # keep "lat (deg)" in one piece
            line = UNIT.sub(lambda unit: f"({unit.group(1).replace(' ', '')})", line)
        # Names with a space in them are set apart by more; and a remark may follow a colon.
        readings = [split(line, separator), re.split(r"\s{2,}|\t", line.strip()), line.partition(": ")[0].split()]
        named = [one for one in readings if set(vocabulary.required[:2]) <= {*map(vocabulary.meaning, one)}]
        if named:
            return number, next((one for one in named if len(one) == width), named[0])
    return None


def _units_row(lines: Sequence[str], separator: str | None, width: int) -> list[str]:
    """The line under the header, if it has the table's width and no number."""
    fields = split(lines[0], separator) if lines and is_content(lines[0]) else []
    is_units = len(fields) == width and all(parse_number(field.replace(",", ".")) is None for field in fields)
    return [field.strip("()[] ").lower() for field in fields] if is_units else []


def _first_row(content: list[tuple[int, str]], first_data: int, separator: str | None, width: int) -> int:
    """Without a header, a line as wide as the rows and holding a number is a damaged row, not a title."""
    for number, line in content:
        fields = split(line, separator)
        if number < first_data and len(fields) == width and any(parse_number(field) is not None for field in fields):
            return number
    return first_data


def _looks_like_gravsoft(rows: list[list[str]]) -> bool:
    """Whole station numbers, mostly distinct, before coordinates with decimals."""
    stations = [row[0] for row in rows]
    numbered = all(station.isdigit() for station in stations) and 2 * len(set(stations)) > len(stations)
    return numbered and all("." in row[1] for row in rows)
