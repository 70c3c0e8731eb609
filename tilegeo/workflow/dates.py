"""The one scale of time."""

from datetime import date, timedelta
from typing import Any

import numpy as np
from pydantic import BaseModel, PositiveInt, ValidationError

from tilegeo.numerics.arrays import Floats

DAYS = "days since 1950-01-01"
"""The unit of all times where the sea is modelled."""
_EPOCH = date(1950, 1, 1)


class _Range(BaseModel, extra="forbid"):
    first: date
    last: date
    step: PositiveInt = 1


def expanded(given: Any) -> Any:
    """The dates of a range. Anything else stays as it is."""
    if not isinstance(given, dict):
        return given
    try:
        span = _Range.model_validate(given)
    except ValidationError:
        raise ValueError(
            "a range has the dates `first` and `last`, and may have a `step` in whole days. "
            "Write it as { first = 2015-03-01, last = 2015-03-31, step = 5 }"
        ) from None
    if span.last < span.first:
        raise ValueError("`last` lies before `first`. Swap them")
    offsets = range(0, (span.last - span.first).days + 1, span.step)
    return [span.first + timedelta(days) for days in offsets]


def days_of(dates: list[date]) -> Floats:
    return np.array([(one - _EPOCH).days for one in dates], float)
