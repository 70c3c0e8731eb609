"""Dates as people write them, and times in the units of CF."""

import warnings
from datetime import datetime

import cftime
import pandas as pd

from tilegeo.errors import InputError
from tilegeo.numerics.arrays import Floats

_DAY_AND_MONTH = r"^(\d\d?)([./-])(\d\d?)[./-]\d\d"
_EPOCH = pd.Timestamp(0, tz="UTC")


def seconds_since_1970(values: Floats, units: str) -> Floats:
    """Convert times from one of CF's units, such as "days since 1950-01-01"."""
    if units.strip().startswith("nanosecond"):  # xarray writes these, and cftime lacks them
        return seconds_since_1970(values / 1e3, units.replace("nano", "micro"))
    try:
        epoch, next_day = cftime.date2num(
            [datetime(1970, 1, 1), datetime(1970, 1, 2)], units.strip(), "standard"
        )
    except (ValueError, TypeError):
        raise InputError(
            f'{units!r} is not a unit of time. Write it like "days since 1950-01-01".'
        ) from None
    return (values - float(epoch)) * (86_400 / float(next_day - epoch))


def seconds_of(dates: pd.Series) -> pd.Series:
    return (pd.to_datetime(dates, utc=True) - _EPOCH).dt.total_seconds()


class DateParser:
    """For the parts of one column. What one part shows of its order holds for those after it."""

    def __init__(self) -> None:
        self._is_day_first: bool | None = None

    def parse(self, text: pd.Series) -> tuple[pd.Series, pd.Series]:
        """Seconds since 1970, or NaN; and the rows in which nothing tells day from month."""
        dates = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
        is_ambiguous = pd.Series(False, text.index)
        others = text[dates.isna()].dropna()
        parts = others.str.extract(_DAY_AND_MONTH)
        first, second = parts[0].astype(float), parts[2].astype(float)
        if self._is_day_first is None and (second > 12).any():
            self._is_day_first = False
        elif self._is_day_first is None and ((first > 12) | (parts[1] == ".")).any():
            self._is_day_first = True
        if self._is_day_first is None:
            is_ambiguous[others.index] = (first != second) & first.notna()
        # A clock's time alone would be put on today, and a row in the other order be turned round.
        month = second if self._is_day_first else first
        is_date = (others.str.contains(r"\d{4}|[A-Za-z]{3}.\d\d") | first.notna()) & ~(month > 12)
        seconds = seconds_of(dates)
        for is_day_first, rows in others[is_date].groupby(first.notna() & bool(self._is_day_first)):
            with warnings.catch_warnings(action="ignore"):
                own = pd.to_datetime(
                    rows.str.replace("UTC+", "+"),
                    format="mixed",
                    dayfirst=bool(is_day_first),
                    utc=True,
                    errors="coerce",
                )
            seconds[rows.index] = seconds_of(own)
        return seconds.mask(is_ambiguous), is_ambiguous
