"""A table's rows of totals and means.

A name alone does not tell them, since a station may be called "Total" too.
"""

import re

import numpy as np
import pandas as pd

from tilegeo.numerics.arrays import Floats

_WORDS = ("total", "sum", "gesamt", "average", "mean")
_NAME = re.compile(
    rf'(?i)[\s,;|"]*(grand |sub)?({"|".join(_WORDS)})(s|me)?\b:?"?\s*([,;|\t]|[-\d(]|$)'
)
_OF_NUMBERS = b"0123456789.+-"
"""Without these characters, a table is short, and quickly searched for words."""
_PLAIN = re.compile(r"[-+−]?[\d.,'\s]+")
_SUMMING_ERROR = 1e-12
"""The relative error of a sum.

A workbook holds all its digits, of which the last depend on the order of the terms.
"""


def is_named_as_total(line: str) -> bool:
    return bool(_NAME.match(line))


def may_hold_totals(text: str, lines: list[str]) -> bool:
    """Whether one of these lines, which `text` joins, is named as a total."""
    words = text.encode(errors="replace").translate(None, _OF_NUMBERS).lower()
    return any(word.encode() in words for word in _WORDS) and any(map(is_named_as_total, lines))


class Footers:
    """Finds the totals that seem to have a place, since their coordinates were summed up too."""

    def __init__(self, columns: int, decimal_mark: str) -> None:
        self._sum = np.zeros(columns)
        self._count = np.zeros(columns)
        self._decimal_mark = decimal_mark
        self._last_digits: dict[int, Floats] = {}

    def suspect(self, line: int, numbers: list[str]) -> None:
        """Mark a row that is named as a total, with its numbers as they are written."""
        self._last_digits[line] = np.array(
            [self._last_digit(text.strip("() ")) for text in numbers]
        )

    def among(self, numbers: pd.DataFrame) -> list[int]:
        """The lines of the suspects that sum up all rows above.

        It takes each part of the table in turn.
        """
        values = numbers.to_numpy(float)
        start = 0
        found = []
        for at in np.flatnonzero(numbers.index.isin(self._last_digits)).tolist():
            self._add(values[start:at])
            start = at
            line = numbers.index[at]
            if self._sums_up(values[at], self._last_digits[line]):
                found.append(line)
                start += 1
        self._add(values[start:])
        return found

    def _last_digit(self, text: str) -> float:
        """What the last digit of a number is worth.

        A spreadsheet writes no mean in minutes or with a hemisphere, so those are exact.
        """
        return 0.1 ** len(text.partition(self._decimal_mark)[2]) if _PLAIN.fullmatch(text) else 0.0

    def _add(self, rows: Floats) -> None:
        is_number = np.isfinite(rows)
        self._sum += rows.sum(axis=0, where=is_number)
        self._count += is_number.sum(axis=0)

    def _sums_up(self, row: Floats, last_digit: Floats) -> bool:
        """Whether each number is, to its last digit, the sum or mean of two or more above it."""
        mean = self._sum / self._count.clip(1)
        misfit = np.minimum(np.abs(row - self._sum), np.abs(row - mean))
        agrees = (misfit < last_digit + _SUMMING_ERROR * np.abs(row)) & (self._count > 1)
        return bool(agrees[np.isfinite(row)].all())
