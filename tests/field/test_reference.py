import boule
import ducc0
import numpy as np
import pytest
from scipy.special import gammaln, lpmv

from tests.heights import mountains
from tilegeo import ReferenceField, read_icgem, read_table
from tilegeo.field.ellipsoid import geocentric, normal_gravity, normal_zonals
from tilegeo.field.harmonics import HarmonicModel
from tilegeo.field.synthesis import Synthesis
from tilegeo.simulation.truth import Truth


@pytest.fixture(scope="module")
def field():
    return Truth.draw(200, np.random.default_rng(0)).reference


def test_synthesis_equals_a_direct_sum():
    random = np.random.default_rng(1)
    cosine, sine = np.tril(random.standard_normal((2, 31, 31)))
    sine[:, 0] = 0
    longitude, latitude = (
        random.uniform(-180, 360, 40),
        np.append(random.uniform(-90, 90, 38), [-90, 90]),
    )
    radius, expected = random.uniform(6.35e6, 6.7e6, 40), np.zeros(40)
    for n, m in zip(*np.tril_indices(31), strict=True):
        norm = (-1) ** m * np.sqrt(
            (2 - (m == 0)) * (2 * n + 1) * np.exp(gammaln(n - m + 1) - gammaln(n + m + 1))
        )
        wave = cosine[n, m] * np.cos(m * np.radians(longitude)) + sine[n, m] * np.sin(
            m * np.radians(longitude)
        )
        expected += (
            (6.4e6 / radius) ** (n + 1) * norm * lpmv(m, n, np.sin(np.radians(latitude))) * wave
        )
    found = Synthesis(
        HarmonicModel("random", 6.4e6, 6.4e6, cosine, sine), longitude, latitude, radius
    ).potential()
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_gravity_and_gradient_are_finite_differences_of_the_potential(field):
    # On the equator the ellipsoid's normal is the radius.
    longitude, step = np.linspace(0, 300, 7), 100.0
    below, at, above = field.evaluate(
        "potential", longitude, 0, np.array([[3000 - step], [3000], [3000 + step]])
    )
    disturbance = field.evaluate("gravity_disturbance", longitude, 0, 3000)
    np.testing.assert_allclose(disturbance, (below - above) / (2 * step) * 1e5, atol=3e-3)
    gradient = field.evaluate("potential_rr", longitude, 0, 3000)
    np.testing.assert_allclose(gradient, (below - 2 * at + above) / step**2 * 1e9, atol=2e-3)
    anomaly = field.evaluate("gravity_anomaly", longitude, 0, 3000)
    np.testing.assert_allclose(
        disturbance - anomaly, 0.3084 * field.evaluate("height_anomaly", longitude, 0, 3000), 2e-3
    )


def test_normal_field_as_a_model_leaves_only_the_zero_degree_term():
    gm, radius = 3.986004415e14, 6378136.3
    cosine = np.zeros((21, 21))
    cosine[:, 0] = normal_zonals("GRS80", gm, radius)
    assert -cosine[2, 0] * 5**0.5 * gm * radius**2 / (3.986005e14 * 6378137**2) == pytest.approx(
        108263e-8, rel=1e-9
    )
    cosine[0, 0] = 1
    model = HarmonicModel("normal", gm, radius, cosine, 0 * cosine)
    assert ReferenceField(model, zero_degree=False).evaluate("geoid", 10, 45) == pytest.approx(
        0, abs=1e-9
    )
    assert ReferenceField(model).evaluate("geoid", 10, 45) == pytest.approx(-0.937, abs=1e-3)
    assert ReferenceField(model, w0=62_636_853.4).evaluate("geoid", 10, 45) == pytest.approx(
        -0.177, abs=1e-3
    )


def test_geoid_lies_under_the_ground_by_helmerts_height():
    place = np.linspace(0, 1, 20), np.linspace(1, 0, 20)
    model, true = mountains.model(), mountains.exact(*place)
    assert np.ptp(true["normal"] - true["helmert"]) > 0.5
    np.testing.assert_allclose(
        model.evaluate("geoid", *place, true["h"]), true["h"] - true["helmert"], atol=0.003
    )
    on_ellipsoid = mountains.disturbing(*place, 0.0) / boule.GRS80.normal_gravity(
        (None, place[1], 0.0), si_units=True
    )
    np.testing.assert_allclose(model.evaluate("geoid", *place), on_ellipsoid, atol=1e-6)


def test_zero_tide_geoid_differs_by_the_permanent_deformation(field):
    other = ReferenceField(field.model.in_tide_system("zero_tide"))
    latitude = np.array([0.0, 35.0, 90.0])
    ekman = 0.3 * (0.099 - 0.296 * np.sin(np.radians(latitude)) ** 2)
    np.testing.assert_allclose(
        other.evaluate("geoid", 0, latitude) - field.evaluate("geoid", 0, latitude),
        ekman,
        atol=1e-3,
    )


def test_synthesis_matches_the_icgem_service(data):
    field = ReferenceField(read_icgem(data / "ggm/EGM96.gfc.gz"), "WGS84")
    longitude, latitude, gravity = np.loadtxt(
        data / "check_values/EGM96_gravity.gdf", skiprows=34
    ).T
    found = (
        field.evaluate("gravity_disturbance", longitude, latitude)
        + normal_gravity(latitude, 0, "WGS84") * 1e5
    )
    assert np.abs(found - gravity).max() < 1e-3
    longitude, latitude, potential = np.loadtxt(
        data / "check_values/EGM96_potential.gdf", skiprows=35
    ).T
    spherical, radius = geocentric(latitude, 0 * latitude, "WGS84")
    centrifugal = (boule.WGS84.angular_velocity * radius * np.cos(np.radians(spherical))) ** 2 / 2
    normal = boule.WGS84.reference_normal_gravity_potential - centrifugal
    assert (
        np.abs(field.evaluate("potential", longitude, latitude) + normal - potential).max() < 1e-3
    )


def test_residuals_match_gravsoft(data):
    table = read_table(data / "new_mexico/nmfa")
    field = ReferenceField(read_icgem(data / "ggm/EGM96.gfc.gz"))
    residual = table["value"] - field.evaluate(
        "gravity_anomaly", table["longitude"], table["latitude"], table["height"]
    )
    assert (
        residual - np.loadtxt(data / "new_mexico/gravsoft_outputs/nmfa-egm96.dat")[:, 5]
    ).std() < 0.05


def test_reference_deflections_are_the_slopes_of_its_geoid():
    field, step = Truth.draw(181, np.random.default_rng(0)).reference, 1e-3
    north = np.diff(field.evaluate("geoid", 10, [-step, step]))[0] / (
        np.radians(2 * step) * 6_335_439
    )
    east = np.diff(field.evaluate("geoid", [10 - step, 10 + step], 0))[0] / (
        np.radians(2 * step) * 6_378_137
    )
    assert field.evaluate("deflection_north", 10, 0) == pytest.approx(-206_265 * north, abs=1e-3)
    assert field.evaluate("deflection_east", 10, 0) == pytest.approx(-206_265 * east, abs=1e-3)


def test_gradient_equals_that_of_a_transform_over_the_whole_sphere():
    """A white spectrum is the worst case for the lattice.

    The points include the poles and straddle longitude 0.
    """
    random, last = np.random.default_rng(2), 400
    model = HarmonicModel(
        "white", 1.0, 1.0, *np.tril(random.standard_normal((2, last + 1, last + 1)))
    )
    model.sine[:, 0] = 0
    longitude, latitude = (
        random.uniform(-3, 3, 300),
        np.append(random.uniform(-90, 90, 296), [-90, -89.9, 89.99, 90]),
    )
    coefficients, degree = model.complex_coefficients
    place = {
        "loc": np.radians(np.column_stack([90 - latitude, longitude % 360])),
        "lmax": last,
        "epsilon": 1e-11,
    }
    south, east = ducc0.sht.synthesis_general(
        alm=coefficients[None], spin=1, mode="DERIV1", **place
    )
    (up,) = ducc0.sht.synthesis_general(alm=-(degree + 1) * coefficients[None], spin=0, **place)
    found = Synthesis(model, longitude, latitude, np.ones(300)).gradient()
    np.testing.assert_allclose(found, [east, -south, up], atol=3e-5 * up.std())
