"""Offsets between surveys.

Where two meet, the stations tell their difference. The model tells which is off.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from tilegeo.covariance.model import SpectralCovariance
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.numerics.arrays import Floats
from tilegeo.stations.model import Stations
from tilegeo.stations.neighbours import thinned

_OFFSET_SPREAD = 10.0
"""The prior of an offset, in mGal.

The old Potsdam datum, the largest common one, is 14 mGal off.
"""
_PLAIN = 3.0
_LEAST_OFFSET = 0.2
"""The offset of one survey from another is believed beyond so many sigmas, and matters beyond so
many mGal.
"""
_LEVEL_DOUBT = 1.0
"""In mGal. Even a sound survey misses the model by about that, as by a forgotten atmospheric
correction.
"""
_BLOCK = 0.1
"""In degrees. A survey's area is the number of such blocks in which it has stations."""
_MOST_BLOCKS = 1000


def areas_of(stations: Stations, surveys: int) -> Floats:
    points = stations.points
    own = [stations.survey == survey for survey in range(surveys)]
    return np.array(
        [thinned(points.longitude[one], points.latitude[one], _BLOCK).size for one in own], float
    )


def offsets_from(normal: Floats, right: Floats, datum: int) -> tuple[Floats, Floats]:
    """Each survey's offset from the `datum` survey, and its sigma, from the normal equations of
    all.
    """
    # The datum survey's own offset is solved for too. Held at 0, it would drag the others if it is
    # the one that is off.
    covariance = np.linalg.inv(normal + np.eye(right.size) / _OFFSET_SPREAD**2)
    less_datum = np.eye(right.size) - np.eye(right.size)[datum]
    return less_datum @ covariance @ right, np.sqrt(
        np.diag(less_datum @ covariance @ less_datum.T).clip(0)
    )


def plain_offsets(
    stations: Stations, spectrum: Spectrum | None, offset: Floats, sigma: Floats, areas: Floats
) -> Floats:
    """The offsets that the data show, from the survey that is most probably right; 0 for the
    others.

    A survey is the more probably right, the larger it is, and the nearer to 0 it puts the region's
    mean residual. Without a reference model that mean says nothing, and there is no `spectrum`.
    """
    # Among many surveys, one is far more likely to lie three sigmas out by chance. So the risk is
    # shared among them.
    plain = -ndtri(ndtr(-_PLAIN) / max(1, np.count_nonzero(areas) - 1))
    offset = np.where(np.abs(offset) > np.maximum(plain * sigma, _LEAST_OFFSET), offset, 0.0)
    if not offset.any():
        return offset
    candidates = np.unique(offset)
    cost = -2 * np.log([areas[offset == one].sum() + 1e-9 for one in candidates])
    if spectrum is not None:
        level, variance = _mean_residual(
            stations, stations.value - offset[stations.survey], spectrum
        )
        cost += (level + candidates) ** 2 / (variance + _LEVEL_DOUBT**2)
    return offset - candidates[cost.argmin()]


def _mean_residual(stations: Stations, values: Floats, spectrum: Spectrum) -> tuple[float, float]:
    """The best estimate of a constant in the values, from one station in each block, and its
    variance.
    """
    points = stations.points
    side = _BLOCK
    while (index := thinned(points.longitude, points.latitude, side)).size > _MOST_BLOCKS:
        side *= 1.3
    index = index[stations.blunder[index] == 0]
    sample = points[index]
    matrix = SpectralCovariance(spectrum).between(sample, sample).block(slice(None), slice(None))
    weights = np.linalg.solve(
        matrix + np.diag(stations.noise[index] + 0.01 * np.diag(matrix)), np.ones(index.size)
    )
    return float(weights @ values[index] / weights.sum()), float(1 / weights.sum())
