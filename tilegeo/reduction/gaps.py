"""What a point's own height adds to a global model, where the ground around it is known more
coarsely than the model.

Let δ be the height above the interpolated ground. A model of high degree holds the longer waves of
δ already, so a plate of thickness δ would count them twice. Let m be the model's gravity, less its
own interpolation from the places where the ground is known. It holds those waves, and the geology.
With variances for the hills that the model lacks (s), the hills that it has (l) and its geology
(g), the best estimate of the first is

    w (2πGρ δ − β m),    β = l/(l + g),    w = s/(s + (1 − β) l).

Among known heights w is 1 and m is 0, which leaves Bouguer's plate. In a wide gap w is small, and
the model stands.
"""

from dataclasses import dataclass, replace

import numpy as np

from tilegeo.covariance.kriging import kriging_residuals, thinned
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.masses import steps_of
from tilegeo.field.points import unit_vectors
from tilegeo.field.reference_surface import low_passed
from tilegeo.field.surface import Surface
from tilegeo.numerics.arrays import Floats
from tilegeo.numerics.robust import robust_sigma

_WIDEST_LAG = 0.25
"""In degrees. Stations that are thinned further would be too few."""
_FEWEST = 20


@dataclass(frozen=True, eq=False)
class Gaps:
    interpolated_model: Surface
    """The model's gravity anomaly in mGal, interpolated as the ground was, and cut at the model's
    last degree.

    The cut spreads a gap's m to the stations around it. Their residuals would otherwise carry it
    into the gap again.
    """
    weight: Surface
    """w."""
    hill_share: Surface
    """β."""

    def hills(self, longitude: Floats, latitude: Floats, plate: Floats, model: Floats) -> Floats:
        """The attraction in mGal of the hills that the model lacks, from 2πGρδ and the model's
        anomaly at points.
        """
        interpolated, weight, share = (
            one.at(longitude, latitude, extended=True)
            for one in (self.interpolated_model, self.weight, self.hill_share)
        )
        return weight * (plate - share * (model - interpolated))


def geology_slope(longitude: Floats, latitude: Floats, bouguer: Floats, distance: float) -> float:
    """The slope in mGal²/m of the Bouguer anomalies' variogram, over gaps of about `distance`
    metres.
    """
    index = thinned(longitude, latitude, min(np.degrees(distance / EARTH_RADIUS), _WIDEST_LAG))
    if index.size < _FEWEST:
        return 0.0
    residuals, variance = kriging_residuals(
        unit_vectors(longitude[index], latitude[index]), bouguer[index, None]
    )
    return float(robust_sigma(residuals[:, 0] / np.sqrt(variance)) ** 2)


def gaps_of(
    interpolated: Surface, hills: Surface, geology: float, distance: Floats, degree: int
) -> Gaps:
    """From the variograms' slopes in mGal²/m, at `distance` metres from a known height, for a model
    to `degree`.

    Under a linear variogram, the share of an interpolation's error that lies beyond the model is ∫
    (1 − J₀(t))/t² dt from x = distance · degree/R on. That falls from 1 to 1/x, as does 1/√(1 +
    x²).
    """
    beyond = 1 / np.hypot(1.0, distance * degree / EARTH_RADIUS)
    hill_share = hills.height / (hills.height + geology + 1e-30)
    weight = beyond / (beyond + (1 - hill_share) * (1 - beyond))
    long_waves = low_passed(
        interpolated.height, interpolated.latitude, steps_of(interpolated), degree
    )
    return Gaps(
        replace(interpolated, height=long_waves),
        replace(hills, height=weight),
        replace(hills, height=hill_share),
    )
