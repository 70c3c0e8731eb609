import numpy as np
import pytest

from tilegeo import ResidualTerrain
from tilegeo.field.relief import Dem, Relief
from tilegeo.field.separation import Topography, plate_separation
from tilegeo.field.surface import Surface

G, R, GAMMA = 6.6743e-11, 6_371_000.0, 9.7803
AXIS = np.linspace(-0.6, 0.6, 481)
DISTANCE = R * np.radians(np.hypot(AXIS, AXIS[:, None]))


def on_axis(height_at, level, density=2670):
    """Potential and downward attraction on the axis of a round body above 0, summed over exact
    hollow cylinders.
    """
    edges = np.linspace(0, 60e3, 6001)
    top = height_at((edges[1:] + edges[:-1]) / 2) - level

    def of_cylinders(radius):
        def integral(z):
            slant = np.hypot(radius, z)
            return (
                z * slant + radius**2 * np.arcsinh(z / (radius + 1e-9)) - z * np.abs(z)
            ) / 2, slant - np.abs(z)

        return np.array(integral(top)) - np.array(integral(0 * top - level))

    potential, upward = (
        2 * np.pi * G * density * (of_cylinders(edges[1:]) - of_cylinders(edges[:-1])).sum(axis=1)
    )
    return potential, upward


@pytest.mark.parametrize(
    "height_at",
    [
        lambda s: 3500 * np.exp(-((s / 6e3) ** 2)),
        lambda s: 3000 * np.exp(-((s / 35e3) ** 6)) - 1800 * np.exp(-((s / 3e3) ** 2)),
    ],
    ids=["peak", "valley"],
)
def test_geoid_under_a_body_of_known_masses(height_at):
    """The geoid is the potential at sea level over γ, inside the masses, and the height anomaly
    that on top.
    """
    height = np.array([height_at(0.0)])
    (on_top, attraction), (at_sea_level, _) = on_axis(height_at, height[0]), on_axis(height_at, 0.0)
    true = (at_sea_level - on_top) / GAMMA
    plate = plate_separation(1e5 * np.array([attraction]), np.zeros(1), height, 2670)
    grid = Surface("mountain", AXIS, AXIS, height_at(DISTANCE))
    rest = Topography(Dem(Relief(grid, grid.height < 0)), 2670).separation(np.zeros(1), np.zeros(1))
    assert abs(plate - true) > 0.03
    assert plate + rest == pytest.approx(true, abs=0.003)


def test_plateau_needs_no_correction_even_at_the_edge_of_its_dem():
    grid = Surface("plateau", AXIS, AXIS, np.full(DISTANCE.shape, 2000.0))
    places = np.array([0, 0.58, -0.6, 0.6])
    np.testing.assert_allclose(
        Topography(Dem(Relief(grid, grid.height < 0)), 2670).separation(places, places),
        0,
        atol=0.002,
    )


@pytest.mark.parametrize("plain", [300.0, -60.0])
@pytest.mark.parametrize("height", [None, 3000.0])
def test_dry_depression_among_seas_attracts_as_it_does_on_dry_land(plain, height):
    """With water nowhere, the density of water must not matter."""
    grid = Surface("depression", AXIS, AXIS, plain - 600 * np.exp(-((DISTANCE / 8e3) ** 2)))
    east = np.linspace(0, 0.1, 9)
    level = grid.at(east, 0 * east) if height is None else height
    with_seas, dry = (
        ResidualTerrain(Dem(Relief(grid, grid.height < 0)), 180),
        ResidualTerrain(grid, 180, water_density=0),
    )
    for quantity, tolerance in (("gravity_anomaly", 0.1), ("height_anomaly", 0.001)):
        found, expected = (one.evaluate(quantity, east, 0.0, level) for one in (with_seas, dry))
        np.testing.assert_allclose(found, expected, atol=tolerance)
