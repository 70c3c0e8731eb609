"""Numbers and angles as people and spreadsheets write them."""

import math
import re
from collections.abc import Iterable

import numpy as np

from tilegeo.formats.text import parse_number
from tilegeo.numerics.arrays import Flags, Floats

SPREADSHEET_ERROR = re.compile(
    r"\s*#(N/A|NV|DIV/0!|VALUE!|WERT!|REF!|NUM!|NULL!|NAME\?)", re.IGNORECASE
)
_MISSING = frozenset(
    {"", "nan", "-nan", "na", "n/a", "null", "none", "-", "--", "–", "—", "*", "\\n"}
)
_GROUPED = {
    mark: re.compile(rf"[-+−]?[1-9]\d{{0,2}}([{groups} '’\xa0\u202f\u2009]\d{{3}})+(\{mark}\d*)?")
    for mark, groups in ((".", ","), (",", "."))
}
"""Numbers with thousands separators, by their decimal mark."""
_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW]?)\s*([-+−]?){_PART}\s*(?:[°º˚d:\s-]\s*(?:{_PART}\s*(?:['′’m:\s-]\s*(?:{_PART}\s*(?:[\"″”]|''|(?<=\d)s)?)?)?)?)?"
    r"\s*([NSEWnsew]?)"
)
HEMISPHERES = {"longitude": "EW", "latitude": "NS"}
_NINES = [
    999.0,
    999.9,
    999.99,
    999.999,
    9999.0,
    9999.9,
    9999.99,
    9999.999,
    99999.0,
    99999.9,
    99999.99,
    999999.0,
    9999999.0,
]
_LEAST_INTEGERS = [-32768.0, -32767.0, -2147483648.0, -2147483647.0]
_HUGE = 1e20
_NEAR_A_MARK = 0.2
_ROWS_PER_NAME = 10
"""A line or a survey has at least so many rows."""


def is_missing(text: str) -> bool:
    return text.strip().lower() in _MISSING or bool(SPREADSHEET_ERROR.fullmatch(text))


def number_in(text: str, decimal_mark: str = ".") -> float | None:
    """The number in a text, or None.

    It may have thousands separators or the other decimal mark, or be negative in brackets.
    """
    text = text.strip().lstrip("'")
    if text[:1] + text[-1:] == "()" or (text[-1:] == "-" and text[:1].isdigit()):
        size = number_in(text.strip("()").removesuffix("-"), decimal_mark)
        return None if size is None else -abs(size)
    other = "," if decimal_mark == "." else "."
    has_both_marks = other in text and decimal_mark in text
    has_spaced_groups = not set(text).isdisjoint(" '’\xa0\u202f")
    marks = [decimal_mark, other] if has_both_marks or has_spaced_groups else [decimal_mark]
    for mark in marks:
        if _GROUPED[mark].fullmatch(text):
            return parse_number(re.sub(rf"[^-+−\d{mark}]", "", text).replace(",", "."))
    return parse_number(text.replace(",", "."))


def degrees_in(text: str, axis: str) -> float | None:
    """The degrees in such as 28°56'13.9"S, S 28 56.23 or -28:56:13.9.

    The result is None if the text is no angle along this `axis`.
    """
    number = number_in(text.replace(",", "."))
    if number is not None and "d" not in text.lower():
        return number
    if not (match := _ANGLE.fullmatch(text.strip())):
        return None
    before, sign, *parts, after = match.groups()
    degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in parts)
    hemisphere = (before + after).upper()
    if hemisphere not in ("", *HEMISPHERES[axis]) or minutes > 60 or seconds > 60:
        return None
    is_negative = sign in ("-", "−") or hemisphere in ("W", "S")
    return math.copysign(degrees + minutes / 60 + seconds / 3600, -1 if is_negative else 1)


def looks_numeric(text: str) -> bool:
    if not any(character.isdigit() for character in text):
        return parse_number(text) is not None
    is_angle = bool(re.search("[°º˚]|[NSEW]$", text)) and any(
        degrees_in(text, axis) is not None for axis in HEMISPHERES
    )
    return is_angle or number_in(text) is not None


def decimal_mark_of(numbers: Iterable[str]) -> str:
    """1,234 alone could have either mark, so the numbers that can have only one decide."""
    votes = {".": 0, ",": 0}
    has_commas = False
    for text in numbers:
        if marks := re.findall(r"[.,](?=\d)", text):
            last = marks[-1]
            has_commas |= last == ","
            other = "," if last == "." else "."
            if marks.count(last) > 1:  # only a thousands separator recurs
                votes[other] += 1
            elif len(marks) > 1 or not _GROUPED[other].fullmatch(text.strip("()")):
                votes[last] += 1
    return "," if votes[","] > votes["."] or (has_commas and not votes["."]) else "."


def is_fill(values: Floats, is_height: bool, of_dem: bool = False) -> Flags:
    """Whether each value is one of the numbers by which programs mark a gap.

    A station may lie at 999 m, and the sea floor at −999 m.
    """
    marks = [*_LEAST_INTEGERS, *(sign * nines for nines in _NINES for sign in (1, -1))]
    if is_height:
        lowest = -1000 if of_dem else 0
        marks = [mark for mark in marks if not lowest < mark < 1000]
    is_large = (np.abs(values) > 998) & np.isfinite(values)
    large = values[is_large]
    single_precision = large.clip(-_HUGE, _HUGE).astype(np.float32)
    is_listed = np.isin(single_precision, np.array(marks, np.float32))
    is_large[is_large] = is_listed | (np.abs(large) >= _HUGE)
    return is_large


def standing_apart(values: Floats, is_mark: Flags) -> Flags:
    """Those of the marked values near which lies no other.

    Among values of 950 and 1020, 999 is just one more.
    """
    is_gap = is_mark.copy()
    for mark in np.unique(values[is_mark]):
        is_near = np.abs(values[~is_mark] - mark) < _NEAR_A_MARK * abs(mark)
        if is_near.sum() >= (values == mark).sum():
            is_gap &= values != mark
    return is_gap


def is_identifier(values: Floats) -> bool:
    """Whether the numbers count or name something: they are whole, and in order or few."""
    values = values[np.isfinite(values)]
    count = np.unique(values).size
    is_in_order = count > 1 and (np.diff(values) >= 0).all()
    are_few = count <= values.size / _ROWS_PER_NAME
    return bool((values % 1 == 0).all() and (is_in_order or are_few))
