import numpy as np
import pytest

from tests.toy_earth import ROCK, G, R
from tilegeo import ResidualTerrain
from tilegeo.field.long_waves import long_waves
from tilegeo.field.masses import Layer
from tilegeo.field.prisms import Densities
from tilegeo.field.surface import Surface
from tilegeo.field.synthesis import Synthesis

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
    assert rough.evaluate("height_anomaly", 11, north, 2300).mean() == pytest.approx(
        layer, rel=0.05
    )
    assert abs(rough.beyond(280).evaluate("height_anomaly", 11, north, 2300).mean()) < 0.1 * layer


def test_the_harmonics_equal_newtons_integral_from_afar():
    """From 400 km up, nothing beyond degree 280 is left. Masses lie on land and in the sea."""
    height = np.random.default_rng(0).normal(0, 1500, (LATITUDE.size, LONGITUDE.size))
    east, north = np.radians(np.meshgrid(LONGITUDE, LATITUDE))
    r, phi, expected = R + 400e3, np.radians(45), 0.0
    cosine = np.sin(phi) * np.sin(north) + np.cos(phi) * np.cos(north) * np.cos(
        east - np.radians(12)
    )
    for density, thickness in ((ROCK, height.clip(min=0)), (1640, height.clip(max=0))):
        for node in np.polynomial.legendre.leggauss(2)[0]:
            radius = R + (1 + node) * thickness / 2
            mass = density * thickness / 2 * (np.radians(0.02) * radius) ** 2 * np.cos(north)
            expected += G * (mass / np.sqrt(r**2 + radius**2 - 2 * r * radius * cosine)).sum()
    layer = Layer(height, 0 * height, Densities(land=ROCK, sea=1640.0))
    model = long_waves([layer], Surface("noise", LONGITUDE, LATITUDE, height), 280, are_means=True)
    found = Synthesis(model, np.array([12.0]), np.array([45.0]), np.array([r])).potential()
    assert found == pytest.approx(expected, rel=1e-5)
