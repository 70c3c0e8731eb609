"""Text tables whose header is a format of its own: ICGEM's grids and points, sparse ISG, MGD77T and Geosoft XYZ."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from tilegeo.formats.text import parse_number

LINE_MARK = re.compile(r"\s*(?:line|tie|trend|base|test|random)\s+(\S+)\s*$", re.IGNORECASE)
"""In Geosoft's XYZ files, such a row starts each survey line and names it."""


@dataclass(frozen=True)
class Dialect:
    labels: list[str]
    first_line: int
    separator: str | None = None
    missing: float | None = None
    """The value that marks a gap."""
    is_ragged: bool = False
    """Whether rows may end before their empty last fields."""
    has_line_marks: bool = False
    """Geosoft's, which also starts comments with a slash and writes a star for a gap."""


def dialect_of(head: Sequence[str]) -> Dialect | None:
    if head and {"LAT", "LON", "SURVEY_ID"} <= set(
        labels := [one.strip(' "\n') for one in head[0].upper().split("\t")]
    ):
        return Dialect(["clock" if label == "TIME" else label for label in labels], 2, "\t", is_ragged=True)
    end = next((number for number, line in enumerate(head, 1) if line.lstrip().lower().startswith("end_of_head")), None)
    if end is None:
        return _geosoft(head)
    header = [line.strip() for line in head[: end - 1]]
    text = "\n".join(header)
    gap = re.search(r"(?im)^(?:gapvalue|nodata)[\s=:]+(\S+)", text)
    missing = parse_number(gap[1]) if gap else None
    if ordering := re.search(r"(?im)^data ordering\s*:\s*(lat, *lon|lon, *lat)", text):
        return Dialect([*ordering[1].replace(" ", "").split(","), "value"], end + 1, missing=missing)
    if described := re.findall(
        r"(?m)^\d+ +([A-Za-z]\w*)[^\[\n]*(\[[^\]]*\])?", text.partition("description of columns")[2]
    ):
        return Dialect([name + unit for name, unit in described], end + 1, missing=missing)
    for position, line in enumerate(header):
        if line.split()[:2] == ["longitude", "latitude"]:
            units = [*header[position + 1 : position + 2], ""][0].split()
            labels = (
                line.split()
                if len(units) != len(line.split())
                else [a + b for a, b in zip(line.split(), units, strict=True)]
            )
            return Dialect(labels, end + 1, missing=missing)
    return None


def _geosoft(head: Sequence[str]) -> Dialect | None:
    """The labels are in the last comment that has a word for each column."""
    comments = [line.strip().lstrip("/").split() for line in head if line.lstrip().startswith("/")]
    rows = [(number, line) for number, line in enumerate(head, 1) if line.strip() and line.lstrip()[0] != "/"]
    if len(rows) < 2 or not LINE_MARK.match(rows[0][1]):
        return None
    width = next((len(line.split()) for _, line in rows if not LINE_MARK.match(line)), 0)
    named = [words for words in comments if len(words) == width and re.search("[A-Za-z]", "".join(words))]
    labels = named[-1] if named else [f"column {number + 1}" for number in range(width)]
    return Dialect(labels, rows[0][0], has_line_marks=True)
