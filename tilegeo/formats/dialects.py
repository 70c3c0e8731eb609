"""Text tables with a header of their own: ICGEM, sparse ISG, MGD77(T), Geosoft XYZ and RADS."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from tilegeo.formats.text import Lines

_LINE_MARK = re.compile(r"\s*(?:line|tie|trend|base|test|random)\s+(\S+)\s*$", re.IGNORECASE)
"""In Geosoft's XYZ files, such a row starts each survey line and names it."""
_MGD77_FIELDS = {
    "LAT": (27, 35, 1e-5),
    "LON": (35, 44, 1e-5),
    "GRA_OBS": (90, 97, 0.1),
    "FREEAIR": (103, 108, 0.1),
}
"""Where each starts and stops in a record, and its last digit in degrees or mGal."""
_MGD77_RECORD = re.compile(r"[35].{26}[-+ \d]{17}.{64}")


@dataclass(frozen=True)
class Dialect:
    labels: list[str]
    first_line: int
    separator: str | None = None
    as_rows: Callable[[Lines], Lines] = iter
    """Turns the lines from `first_line` on into plain rows, with a field for each label."""
    added: tuple[str, ...] = ()
    """The last labels, whose fields `as_rows` takes from the lines between the rows."""
    has_fixed_labels: bool = False
    """Whether the format prescribes them, so that the user's `columns` do not count."""


def dialect_of(head: Sequence[str], wants_anomalies: bool) -> Dialect | None:
    """The dialect of a file that starts with these lines, or None.

    Cruises have both observed gravity and anomalies, and give the latter if they may.
    """
    if (cruise := _mgd77(head)) is not None:
        cruise.labels[:] = [
            "observed" if label == "GRA_OBS" and wants_anomalies else label
            for label in cruise.labels
        ]
        return cruise
    return _rads(head) or _icgem(head) or _geosoft(head)


def _mgd77(head: Sequence[str]) -> Dialect | None:
    labels = [one.strip(' "\n') for one in "".join(head[:1]).upper().split("\t")]
    if {"LAT", "LON", "SURVEY_ID"} <= set(labels):
        labels = ["clock" if label == "TIME" else label for label in labels]
        return Dialect(labels, 2, "\t", partial(_padded, width=len(labels)), has_fixed_labels=True)
    first = next((number for number, line in enumerate(head, 1) if _MGD77_RECORD.match(line)), None)
    is_bare = (
        first == 1
        and all(len(line.rstrip("\n")) == 120 for line in head[:3])
        and "." not in head[0][9:]
    )
    if first is None or not (head[0][9:14] == "MGD77" or is_bare):
        return None
    return Dialect(["SURVEY_ID", *_MGD77_FIELDS], first, "\t", _mgd77_rows, has_fixed_labels=True)


def _padded(lines: Lines, width: int) -> Lines:
    """MGD77T's rows may end before their empty last fields."""
    for number, line in lines:
        yield number, line.rstrip("\n") + "\t" * (width - 1 - line.count("\t")) + "\n"


def _mgd77_rows(lines: Lines) -> Lines:
    def field(text: str, last_digit: float) -> str:
        # Nines throughout mark a gap, but "   99" is a value.
        if re.fullmatch(r"[-+ ]?9+|[-+ ]*", text):
            return ""
        return f"{int(text) * last_digit:.5f}" if re.fullmatch(r" *[-+]?\d+", text) else text

    for number, line in lines:
        is_header = len(line.rstrip("\n")) == 80 and line[78:80].isdigit()  # of a further cruise
        if line.strip() and not is_header:
            fields = [
                field(line[start:stop], digit) for start, stop, digit in _MGD77_FIELDS.values()
            ]
            yield number, "\t".join([line[1:9].strip(), *fields]) + "\n"


def _rads(head: Sequence[str]) -> Dialect | None:
    """Each pass has its own header, with lines such as "# Col  2    = latitude [degrees_north]"."""
    columns = dict(re.findall(r"(?m)^#\s*Col\s+(\d+)\s*=\s*(.*?)\s*$", "".join(head)))
    if not columns:
        return None
    labels = []
    for label in columns.values():
        _, bracket, unit = label.partition(" [")
        is_time = label.startswith("time") and bracket
        labels.append(f"time [{unit}" if is_time else label)
    return Dialect([*labels, "cycle", "track"], 1, None, _rads_rows, added=("cycle", "track"))


def _rads_rows(lines: Lines) -> Lines:
    current = {"cycle": "0", "pass": "0"}
    for number, line in lines:
        if match := re.match(r"(?i)#\s*(cycle|pass)\s*=\s*(\d+)", line):
            current[match[1].lower()] = str(int(match[2]))
        elif line.strip() and not line.lstrip().startswith("#"):
            yield number, f"{line.strip()} {current['cycle']} {current['pass']}\n"


def _icgem(head: Sequence[str]) -> Dialect | None:
    is_end = [line.lstrip().lower().startswith("end_of_head") for line in head]
    if not any(is_end):
        return None
    end = is_end.index(True) + 1
    header = [line.strip() for line in head[: end - 1]]
    text = "\n".join(header)
    if ordering := re.search(r"(?im)^data ordering\s*:\s*(lat, *lon|lon, *lat)", text):
        return Dialect([*ordering[1].replace(" ", "").split(","), "value"], end + 1)
    _, _, description = text.partition("description of columns")
    described = re.findall(r"(?m)^\d+ +([A-Za-z]\w*)[^\[\n]*(\[[^\]]*\])?", description)
    for line, below in zip(header, [*header[1:], ""], strict=True):
        names = line.split()
        if not described and names[:2] == ["longitude", "latitude"]:
            units = below.split() if len(below.split()) == len(names) else [""] * len(names)
            described = list(zip(names, units, strict=True))
    # A model's values hold at the height that was asked for, which is where tilegeo's model is
    # taken too.
    labels = [("height" if name == "h_over_ell" else name) + unit for name, unit in described]
    return Dialect(labels, end + 1) if labels else None


def _geosoft(head: Sequence[str]) -> Dialect | None:
    """The labels are in the last comment that has a word for each column."""
    comments = [line.strip().lstrip("/").split() for line in head if line.lstrip().startswith("/")]
    rows = [
        (number, line)
        for number, line in enumerate(head, 1)
        if line.strip() and line.lstrip()[0] != "/"
    ]
    if len(rows) < 2:
        return None
    first_number, first_row = rows[0]
    if not _LINE_MARK.match(first_row):
        return None
    width = next((len(line.split()) for _, line in rows if not _LINE_MARK.match(line)), 0)
    named = [
        words for words in comments if len(words) == width and re.search("[A-Za-z]", "".join(words))
    ]
    labels = named[-1] if named else [f"column {number + 1}" for number in range(width)]
    return Dialect([*labels, "track"], first_number, None, _geosoft_rows, added=("track",))


def _geosoft_rows(lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    name = ""
    for number, line in lines:
        if mark := _LINE_MARK.match(line):
            name = mark[1]
        elif line.strip() and not line.lstrip().startswith(("/", "#")):
            yield number, f"{line.strip()} {name}\n"
