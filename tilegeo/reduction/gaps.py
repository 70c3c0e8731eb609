"""What a point's own height adds to a global model that is finer than the known ground around it.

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
    """The model's gravity anomaly in mGal, interpolated like the ground and cut at its last degree.

    The cut spreads a gap's m to the stations around it. Their residuals would otherwise carry it
    into the gap again.
    """
    weight: Surface
    """w."""
    hill_share: Surface
    """β."""

    def hills(self, longitude: Floats, latitude: Floats, plate: Floats, model: Floats) -> Floats:
        """The attraction in mGal of the hills that the model lacks: w (2πGρδ − β m).

        `plate` is 2πGρδ at the points, and `model` the model's anomaly there.
        """
        interpolated = self.interpolated_model.at(longitude, latitude, extended=True)
        weight = self.weight.at(longitude, latitude, extended=True)
        share = self.hill_share.at(longitude, latitude, extended=True)
        return weight * (plate - share * (model - interpolated))


def geology_slope(longitude: Floats, latitude: Floats, bouguer: Floats, distance: float) -> float:
    """The slope in mGal²/m of the Bouguer anomalies' variogram, over about `distance` metres."""
    index = thinned(longitude, latitude, min(np.degrees(distance / EARTH_RADIUS), _WIDEST_LAG))
    if index.size < _FEWEST:
        return 0.0
    vectors = unit_vectors(longitude[index], latitude[index])
    residuals, variance = kriging_residuals(vectors, bouguer[index, None])
    return float(robust_sigma(residuals[:, 0] / np.sqrt(variance)) ** 2)


def gaps_of(
    interpolated: Surface, hills: Surface, geology: float, distance: Floats, degree: int
) -> Gaps:
    """From the variograms' slopes in mGal²/m, at `distance` metres from a known height.

    Under a linear variogram, the share of an interpolation's error that lies beyond a model to
    `degree` is ∫ (1 − J₀(t))/t² dt, from x = distance · degree/R on. That falls from 1 to 1/x, as
    does 1/√(1 + x²).
    """
    beyond = 1 / np.hypot(1.0, distance * degree / EARTH_RADIUS)
    hill_share = hills.height / (hills.height + geology + 1e-30)
    weight = beyond / (beyond + (1 - hill_share) * (1 - beyond))
    steps = steps_of(interpolated)
    long_waves = low_passed(interpolated.height, interpolated.latitude, steps, degree)
    return Gaps(
        interpolated_model=replace(interpolated, height=long_waves),
        weight=replace(hills, height=weight),
        hill_share=replace(hills, height=hill_share),
    )
