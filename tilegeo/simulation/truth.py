"""A random Earth: a reference model, the field that it misses, and hills on the real land."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from tilegeo.covariance.spectrum import Spectrum
from tilegeo.field.ellipsoid import EARTH_RADIUS, normal_zonals
from tilegeo.field.harmonics import HarmonicModel
from tilegeo.field.masses import ABOVE_ALL_TERRAIN
from tilegeo.field.points import Points
from tilegeo.field.quantities import quantity_named
from tilegeo.field.reference import ReferenceField
from tilegeo.field.surface import Surface
from tilegeo.field.synthesis import Synthesis
from tilegeo.formats.coastlines import is_sea
from tilegeo.numerics.arrays import Floats

REFERENCE_DEGREE = 180
_GM = 3.986004415e14
_TERRAIN_STEP = 1 / 12


@dataclass(frozen=True, eq=False)
class Truth:
    reference: ReferenceField
    residual: HarmonicModel
    spectrum: Spectrum
    """The degree variances from which the residual was drawn."""

    @classmethod
    def draw(cls, max_degree: int, random: np.random.Generator) -> "Truth":
        standard = Spectrum.tscherning_rapp(max_degree=max_degree)
        degree = standard.degrees
        low = slice(REFERENCE_DEGREE + 1)
        # The truth departs from what a fit would assume, and the model's sigmas are too hopeful, as
        # real ones are.
        bump = np.exp(-(np.log(np.maximum(degree, 1) / 400) ** 2) / 0.3)
        signal = standard.variances * 0.35 * (1 + 0.8 * bump)
        variances = signal.copy()
        variances[low] *= 0.2 * (degree[low] / REFERENCE_DEGREE) ** 3
        cosine, sine = _coefficients(signal[low], random)
        cosine[:21, 0] += normal_zonals("GRS80", _GM, EARTH_RADIUS)
        cosine[0, 0] = 1.0
        stated = variances[low] / 2 * (EARTH_RADIUS / _GM) ** 2
        reference = HarmonicModel("simulated", _GM, EARTH_RADIUS, cosine, sine, stated, "tide_free")
        residual = random_model("residual", variances, random)
        return cls(ReferenceField(reference), residual, Spectrum(variances))

    def evaluate(
        self, quantity: str, longitude: Floats, latitude: Floats, height: Floats, threads: int
    ) -> Floats:
        """The true values of a quantity.

        The residual follows the spherical approximation, so `spectrum` is exactly its covariance.
        """
        kind = quantity_named(quantity)
        points = Points.of(quantity, longitude, latitude, height)
        radius = EARTH_RADIUS + points.height
        synthesis = Synthesis(self.residual, points.longitude, points.latitude, radius, threads)
        residual = synthesis.potential(kind.degree_factor(self.spectrum.degrees)) * points.factor
        # Heights count from sea level, but those of satellites and of disturbances from the
        # ellipsoid.
        level = self.reference.evaluate("height_anomaly", longitude, latitude, threads=threads)
        is_above_sea = (height < ABOVE_ALL_TERRAIN) & (not kind.has_ellipsoidal_heights)
        above_ellipsoid = height + np.where(is_above_sea, level, 0.0)
        reference = self.reference.evaluate(
            quantity, longitude, latitude, above_ellipsoid, threads=threads
        )
        return reference + residual.reshape(reference.shape)


def random_model(name: str, variances: Floats, random: np.random.Generator) -> HarmonicModel:
    """A field drawn from degree variances of T in m⁴/s⁴."""
    return HarmonicModel(name, _GM, EARTH_RADIUS, *_coefficients(variances, random))


def _coefficients(variances: Floats, random: np.random.Generator) -> tuple[Floats, Floats]:
    sigma = np.sqrt(variances / (2 * np.arange(variances.size) + 1)) * EARTH_RADIUS / _GM
    draws = random.standard_normal((2, variances.size, variances.size))
    cosine, sine = np.tril(draws * sigma[:, None])
    sine[:, 0] = 0.0
    return cosine, sine


def draw_terrain(bounds: tuple[float, float, float, float], random: np.random.Generator) -> Surface:
    """Hills of up to about 2,000 m that fall to 0 at the real coast."""
    west, east, south, north = bounds
    longitude = np.linspace(west, east, int((east - west) / _TERRAIN_STEP) + 2)
    latitude = np.linspace(south, north, int((north - south) / _TERRAIN_STEP) + 2)
    land = ~is_sea(*np.meshgrid(longitude, latitude))
    hills = gaussian_filter(random.standard_normal(land.shape), 5)
    inland = (2 * gaussian_filter(land.astype(float), 4) - 1).clip(0)
    height = 250 * np.logaddexp(0, 1 + 2 * hills / hills.std()) * inland * land
    return Surface("simulated terrain", longitude, latitude, height.round(1))
