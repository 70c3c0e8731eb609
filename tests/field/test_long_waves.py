import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, map_coordinates

from tests.toy_earth import ROCK, G, R
from tilegeo import ResidualTerrain
from tilegeo.field.surface import Surface

LONGITUDE, LATITUDE = np.linspace(8, 14, 301), np.linspace(43, 49, 301)


@pytest.fixture(scope="module")
def rough():
    """Ridges of 700 m, 12 km apart, in a range 250 km wide. Their heights have no long waves."""
    east, north = np.meshgrid(LONGITUDE - 11, LATITUDE - 46)
    envelope = np.exp(-((east / 1.8) ** 4) - (north / 1.3) ** 4)
    height = 1500 + 700 * envelope * np.cos(2 * np.pi * north / 0.12)
    return ResidualTerrain(Surface("ridges", LONGITUDE, LATITUDE, height), 280).rigid()


def test_rough_terrain_is_a_dipole_layer_whose_potential_a_model_holds_already(rough):
    north = 46 + np.linspace(-0.24, 0.24, 48, endpoint=False)
    # Straight lines through six nodes of each wave keep 5/6 of its variance.
    layer = np.pi * G * ROCK * 5 / 6 * 700**2 / 2 / 9.8
    assert rough.evaluate("height_anomaly", 11, north, 2300).mean() == pytest.approx(layer, rel=0.05)
    assert abs(rough.beyond(280).evaluate("height_anomaly", 11, north, 2300).mean()) < 0.1 * layer


@pytest.mark.parametrize("quantity", ["potential", "gravity_disturbance"])
def test_the_harmonics_that_are_taken_off_equal_newtons_integral_from_afar(quantity):
    """From 400 km up, nothing beyond degree 280 is left. Masses lie on land and in the sea."""
    noise = gaussian_filter(np.random.default_rng(0).standard_normal((LATITUDE.size, LONGITUDE.size)), 8)
    taper = np.hanning(LATITUDE.size)
    height = 2000 * noise / noise.std() * np.outer(taper, taper)
    terrain = ResidualTerrain(Surface("noise", LONGITUDE, LATITUDE, height), 100)
    # Two by two Gauss nodes between each four of the DEM's, where the ground is bilinear.
    gauss = (np.arange(300)[:, None] + 0.5 + np.array([-1, 1]) / np.sqrt(12)).ravel()
    height, smooth = (
        map_coordinates(one, np.meshgrid(gauss, gauss, indexing="ij"), order=1) for one in (height, terrain.smooth)
    )
    east, north = np.radians(np.meshgrid(8 + 0.02 * gauss, 43 + 0.02 * gauss))
    r, phi, expected = R + 400e3, np.radians(45), 0.0
    cosine = np.sin(phi) * np.sin(north) + np.cos(phi) * np.cos(north) * np.cos(east - np.radians(12))

    def kernel(radius):
        distance = np.sqrt(r**2 + radius**2 - 2 * r * radius * cosine)
        return 1 / distance if quantity == "potential" else 1e5 * (r - radius * cosine) / distance**3

    for density, part in ((ROCK, np.maximum), (ROCK - 1030, np.minimum)):
        top, base = part(height, 0), part(smooth, 0)
        for node in np.polynomial.legendre.leggauss(2)[0]:
            radius = R + (top + base) / 2 + node * (top - base) / 2
            mass = density * (top - base) / 2 * (np.radians(0.01) * radius) ** 2 * np.cos(north)
            expected += G * (mass * kernel(radius)).sum()
    taken_off = terrain.evaluate(quantity, 12, 45, 400e3) - terrain.beyond(280).evaluate(quantity, 12, 45, 400e3)
    assert taken_off == pytest.approx(expected, rel=1e-3)
