import numpy as np
import pytest
from scipy.integrate import tplquad

from benchmarks import land
from tilegeo import InputError, ResidualTerrain
from tilegeo.field import prisms
from tilegeo.field.surface import Surface

G, R, GAMMA = 6.6743e-11, 6_371_000.0, 9.7803
AXIS = np.linspace(-1, 1, 201)


def waves(wavelength, amplitude, mean=1500.0, **options):
    """Ridges along the meridians at the equator."""
    height = mean + amplitude * np.cos(2 * np.pi * (AXIS + 1.005) / wavelength) * np.ones(
        (AXIS.size, 1)
    )
    return ResidualTerrain(Surface("waves", AXIS, AXIS, height), 180, **options)


def test_prism_equals_numerical_integration():
    total = np.zeros(4)
    prisms.add_prisms(np.array([[1.0, 3.0, -2.0, 1.0, -4.0, -0.5, 1.0]]).T.copy(), 1, total)
    for index, factor in enumerate(
        (lambda *p: p[0] ** 2 + p[1] ** 2 + p[2] ** 2, *(lambda *p, k=k: p[k] for k in range(3)))
    ):
        exact = tplquad(
            lambda z, y, x, f=factor: f(x, y, z) / (x * x + y * y + z * z) ** 1.5,
            1,
            3,
            -2,
            1,
            -4,
            -0.5,
        )[0]
        assert total[index] == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize(
    ("mean", "height", "density"), [(1500, 1500, 2670), (1500, 4000, 2670), (-3000, 0, 1640)]
)
def test_low_ridges_give_the_field_of_a_wavy_sheet(mean, height, density):
    """Also in the valleys, where the harmonic correction acts, and over the sea floor."""
    terrain, longitude = waves(0.402, 30, mean), np.linspace(-0.2, 0.2, 23)
    number, phase = 2 * np.pi / (np.radians(0.402) * R), 2 * np.pi * (longitude + 1.005) / 0.402
    level = height + 30 * np.cos(phase) * (height == mean)
    size = 2 * np.pi * G * density * 30 * np.exp(-number * (height - mean))
    expected = {
        "gravity_disturbance": 1e5 * size * np.cos(phase),
        "height_anomaly": size / number / GAMMA * np.cos(phase),
        "deflection_east": 206_265 * size / GAMMA * np.sin(phase),
    }
    for quantity, values in expected.items():
        found = terrain.evaluate(quantity, longitude, 0.0, level)
        assert np.abs(found - found.mean() - values + values.mean()).max() < 0.02 * values.max(), (
            quantity
        )


def test_levels_equal_a_direct_sum_over_rough_terrain():
    random = np.random.default_rng(0)
    spectrum = np.fft.rfft2(random.standard_normal((201, 201)))
    spectrum /= (np.hypot(*np.meshgrid(np.fft.rfftfreq(201), np.fft.fftfreq(201))) + 0.02) ** 2
    rough = np.fft.irfft2(spectrum, (201, 201))
    dem = Surface("rough", AXIS, AXIS + 45, 2000 + 400 * rough / rough.std())
    terrain, (east, north) = (
        ResidualTerrain(dem, 360),
        np.radians(np.meshgrid(dem.longitude, dem.latitude)),
    )
    layers = (
        terrain.smooth + (dem.height - terrain.smooth) * ((np.arange(6) + 0.5) / 6)[:, None, None]
    )
    mass = 2670 * (dem.height - terrain.smooth) / 6 * (np.radians(0.01) * R) ** 2 * np.cos(north)
    for longitude, latitude in random.uniform(-0.9, 0.9, (6, 2)) + np.array([0, 45]):
        phi, r = np.radians(latitude), R + 7000
        cosine = np.sin(phi) * np.sin(north) + np.cos(phi) * np.cos(north) * np.cos(
            east - np.radians(longitude)
        )
        distance = np.sqrt(r**2 + (R + layers) ** 2 - 2 * r * (R + layers) * cosine)
        potential, pull = (
            G * (mass / distance).sum(),
            G * (mass * (r - (R + layers) * cosine) / distance**3).sum(),
        )
        assert terrain.evaluate("potential", longitude, latitude, 7000) == pytest.approx(
            potential, abs=0.01
        )
        assert terrain.evaluate("gravity_disturbance", longitude, latitude, 7000) == pytest.approx(
            1e5 * pull, abs=0.1
        )


def test_long_waves_stay_with_the_model_and_a_small_dem_is_refused():
    terrain = waves(4.02, 500)
    assert abs(terrain.evaluate("gravity_anomaly", 0.3, 0.0, 3000)) < 0.01
    with pytest.raises(InputError, match=r"longitudes 1\.5 to 2.*the grid spans -1 to 1"):
        terrain.evaluate("gravity_anomaly", [0, 1.5, 2], 0.0, 1500)


def test_new_mexico_reduction_and_covariance_against_gravsoft(data):
    ours, theirs, covariance = land.reduction().values()
    assert ours <= theirs
    assert covariance < 0.05
