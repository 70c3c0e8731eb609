"""The one scale of time."""

from datetime import date

import numpy as np

from tilegeo.numerics.arrays import Floats

DAYS = "days since 1950-01-01"
"""The unit of all times where the sea is modelled."""
_EPOCH = date(1950, 1, 1)


def days_of(dates: list[date]) -> Floats:
    return np.array([(one - _EPOCH).days for one in dates], float)
