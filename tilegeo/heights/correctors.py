"""Surfaces that take up the difference between a geoid and a levelling datum."""

import numpy as np
from numpy.typing import ArrayLike

from tilegeo.arrays import Floats
from tilegeo.field.points import unit_vectors


def after_datum_fit(difference: Floats, longitude: ArrayLike, latitude: ArrayLike) -> Floats:
    """What a constant and a shift of the origin leave of differences in height."""
    design = np.column_stack([np.ones(difference.size), *unit_vectors(np.asarray(longitude), np.asarray(latitude))])
    return difference - design @ np.linalg.lstsq(design, difference)[0]
