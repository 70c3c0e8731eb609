"""What a point's own height adds to a global model, where the ground around it is known more coarsely than the model.

Let δ be the height above the interpolated ground. A model of high degree holds the longer waves of δ already, so a
plate of thickness δ would count them twice. Let m be the model's gravity, less its own interpolation from the places
where the ground is known. Then 2πGρ δ − m is the hills that the model lacks, less the geology that it has. The best
estimate of those hills is

    w (2πGρ δ − m),    w = σ²_hills / (σ²_hills + σ²_geology).

Next to a known height w is 1 and m is 0, which leaves Bouguer's plate. Over a plain w is 0, which leaves the model.
"""

from dataclasses import dataclass, replace

import numpy as np

from tilegeo.arrays import Floats
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.points import unit_vectors
from tilegeo.field.surface import Surface
from tilegeo.stations.neighbours import kriging_residuals, thinned

_WIDEST_LAG = 0.25
"""In degrees. Stations that are thinned further would be too few."""
_FEWEST = 20
_MEDIAN_SQUARE = 0.455
"""Of a standard normal variable. The median keeps blunders out of a variance."""


@dataclass(frozen=True, eq=False)
class Gaps:
    interpolated_model: Surface
    """The model's gravity anomaly in mGal, as the ground has been interpolated."""
    weight: Surface
    """w."""


def geology_slope(longitude: Floats, latitude: Floats, bouguer: Floats, distance: float) -> float:
    """The slope in mGal²/m of the Bouguer anomalies' variogram, over gaps of about `distance` metres."""
    index = thinned(longitude, latitude, min(np.degrees(distance / EARTH_RADIUS), _WIDEST_LAG))
    if index.size < _FEWEST:
        return 0.0
    residuals, variance = kriging_residuals(unit_vectors(longitude[index], latitude[index]), bouguer[index, None])
    return float(np.median(residuals[:, 0] ** 2 / variance) / _MEDIAN_SQUARE)


def weight_of_heights(hills: Surface, geology: float, distance: Floats, degree: int) -> Surface:
    """w, from the variograms' slopes in mGal²/m, at `distance` metres from a known height, for a model to `degree`.

    Under a linear variogram, the share of an interpolation's error that lies beyond the model is ∫ (1 − J₀(t))/t² dt
    from x = distance · degree/R on. That falls from 1 to 1/x, as does 1/√(1 + x²).
    """
    beyond = 1 / np.hypot(1.0, distance * degree / EARTH_RADIUS)
    lacking, known = hills.height * beyond, geology * (1 - beyond)
    return replace(hills, height=1 - known / (lacking + known + 1e-30))
