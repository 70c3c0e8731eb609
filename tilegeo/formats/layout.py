"""Working out how a text table is laid out: separator, header, and what each column holds."""

import csv
import difflib
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from tilegeo.errors import InputError
from tilegeo.formats.text import parse_number

COLUMNS = ("longitude", "latitude", "height", "value", "sigma", "track", "time")
GRAVSOFT_COLUMNS = ("id", "latitude", "longitude", "height", "value")
MISSING = frozenset({"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"})
COMMENT_MARKS = ("#", "%", "!", "//")
_ALIASES = {
    "longitude": ("lon", "long", "lng", "lambda"),
    "latitude": ("lat", "phi"),
    "height": ("h", "elevation", "elev", "altitude", "alt"),
    "sigma": ("sd", "std", "stdev", "error", "uncertainty"),
    "track": ("pass", "track_id", "survey", "survey_id", "cruise"),
}
_CANONICAL = {name: name for name in COLUMNS} | {alias: name for name, aliases in _ALIASES.items() for alias in aliases}
_UNIT = re.compile(r"\s*[(\[]([^)\]]*)[)\]]")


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
    is_gravsoft: bool = False


def split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return line.split() if '"' not in line else next(csv.reader([" ".join(line.split())], delimiter=" "))
    return [field.strip() for field in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def is_content(line: str) -> bool:
    """Neither blank, nor an empty spreadsheet row, nor a comment."""
    return bool(line.strip(' \t\n\r,;"\x1a\xa0')) and not line.lstrip().startswith(COMMENT_MARKS)


def detect_layout(path: str, head: Sequence[str], columns: Sequence[str] | None, value_names: Sequence[str]) -> Layout:
    """Find the layout from a file's first lines. `value_names` are further names for the value column."""
    content = [(number, line) for number, line in enumerate(head, 1) if is_content(line)]
    separator = _separator([line for _, line in content])
    rows = [(number, fields) for number, line in content if _is_data(fields := split(line, separator))]
    if not rows:
        raise InputError(f"{path}: no rows of numbers found. It should be a table with one point per line.")
    decimal_comma = separator != "," and any(re.fullmatch(r"[-+−]?\d*,\d+\S*", f) for _, row in rows for f in row)
    names = _CANONICAL | dict.fromkeys(value_names, "value")
    header = _find_header(head[: rows[0][0] - 1], separator, names)
    width = Counter(len(row) for _, row in rows).most_common(1)[0][0]
    notes, units, is_gravsoft = [], {}, False
    first_line = header[0] + 1 if header else _first_row(content, rows[0][0], separator, width)
    if columns is not None:
        labels = list(columns)
        if len(labels) > width:
            raise InputError(
                f"{path}, line {rows[0][0]}: {width} columns, but `columns` names {len(labels)}. Correct `columns`."
            )
    elif header:
        labels, width = header[1], len(header[1])
    elif separator is None and width >= 4 and _looks_like_gravsoft([row for _, row in rows]):
        labels, is_gravsoft = list(GRAVSOFT_COLUMNS[:width]), True
        notes.append(f"{path}: read as GRAVSOFT points ({', '.join(labels)}).")
    else:
        raise InputError(
            f"{path}, line {rows[0][0]}: no header above this line names the longitude and the latitude. Add one, or "
            'name the columns in the workflow, such as columns = ["longitude", "latitude", "value"].'
        )
    positions: dict[str, int] = {}
    unused = [f"column {position + 1}" for position in range(len(labels), width)]
    # A proper name beats an alias, so that a file may hold both `height` and `h`.
    for position, label in sorted(enumerate(labels), key=lambda item: _plain(item[1]) not in COLUMNS):
        name = names.get(_plain(label))
        if name is None or (name in positions and _plain(labels[positions[name]]) == name != _plain(label)):
            unused += [] if columns is not None or is_gravsoft or not label else [label]
            continue
        if name in positions:
            raise InputError(
                f"{path}: both {labels[positions[name]]!r} and {label!r} could be the {name}. Say which with `columns`."
            )
        positions[name] = position
        if unit := _UNIT.search(label):
            units[name] = unit.group(1).strip().lower()
    _refuse_misspelt(path, [label for label in labels if _plain(label) not in names], positions)
    if unused:
        notes.append(f"{path}: not used: {', '.join(unused)}.")
    header_text = head[header[0] - 1].strip() if header else None
    return Layout(separator, first_line, width, positions, units, header_text, decimal_comma, tuple(notes), is_gravsoft)


def _plain(label: str) -> str:
    plain = re.sub(r"[\s-]+", "_", _UNIT.sub("", label).strip().lower())
    return re.sub(r"_(deg|degrees?|dd|m)$", "", plain)


def _is_data(fields: list[str]) -> bool:
    numbers = sum(parse_number(field.replace(",", ".")) is not None for field in fields)
    return numbers >= 2 and 3 * numbers >= sum(field != "" for field in fields)


def _separator(lines: list[str]) -> str | None:
    """The separator under which most lines are rows of numbers."""
    counts = {mark: sum(_is_data(split(line, mark)) for line in lines) for mark in (";", "|", "\t", ",", None)}
    best = next(mark for mark, count in counts.items() if count >= 0.8 * max(counts.values()))
    if best == "\t" and any(" " in field and _is_data(field.split()) for line in lines for field in split(line, "\t")):
        return None  # tabs and spaces mixed
    if best == "," and counts[None] >= counts[","] and not any(re.search(r",\s", line) for line in lines[-3:]):
        return None  # the commas are decimal marks
    return best


def _find_header(lines: Sequence[str], separator: str | None, names: dict[str, str]) -> tuple[int, list[str]] | None:
    """The last line, commented out or not, that names both coordinates."""
    for number in range(len(lines), 0, -1):
        line = lines[number - 1].strip("\r\n").lstrip("#%!/ ")
        if not line.strip():
            continue
        if separator is None:  # keep "lat (deg)" in one piece
            line = _UNIT.sub(lambda unit: f"({unit.group(1).replace(' ', '')})", line)
        for labels in (split(line, separator), line.split()):
            if {"longitude", "latitude"} <= {names.get(_plain(label)) for label in labels}:
                return number, labels
    return None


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


def _refuse_misspelt(path: str, unknown: list[str], positions: dict[str, int]) -> None:
    """An ignored "hieght" would put every point at height 0."""
    absent = [name for name in COLUMNS if name not in positions]
    for label in unknown:
        close = difflib.get_close_matches(_plain(label), absent, n=1, cutoff=0.8)
        if close and _plain(label) != "weight":
            raise InputError(f"{path}: is the column {label!r} meant to be {close[0]!r}? Rename it, or set `columns`.")
