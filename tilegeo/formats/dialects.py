"""Text tables whose header is a format of its own: ICGEM's grids and points, sparse ISG, and MGD77T."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from tilegeo.formats.text import parse_number


@dataclass(frozen=True)
class Dialect:
    labels: list[str]
    first_line: int
    separator: str | None = None
    missing: float | None = None
    """The value that marks a gap."""
    is_ragged: bool = False
    """Whether rows may end before their empty last fields."""


def dialect_of(head: Sequence[str]) -> Dialect | None:
    if head and {"LAT", "LON", "SURVEY_ID"} <= set(
        labels := [one.strip(' "\n') for one in head[0].upper().split("\t")]
    ):
        return Dialect(["clock" if label == "TIME" else label for label in labels], 2, "\t", is_ragged=True)
    end = next((number for number, line in enumerate(head, 1) if line.lstrip().lower().startswith("end_of_head")), None)
    if end is None:
        return None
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
