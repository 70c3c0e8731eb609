"""Tide systems, ellipsoids and the atmosphere."""

import numpy as np
import pytest

from tests import small
from tilegeo import ReferenceField, read_icgem
from tilegeo.field import conventions
from tilegeo.field.quantities import quantity_named


def test_conventions_meet_published_values():
    latitude, zero = np.array([0.0, 90.0]), np.zeros(2)
    geoid, anomaly = quantity_named("geoid"), quantity_named("gravity_anomaly")
    # Ekman (1989): −30.4 + 91.2 sin²φ µGal. The IERS: zero-tide less tide-free is 0.0296 − 0.0888
    # sin²φ m.
    np.testing.assert_allclose(
        conventions.tide_shift(anomaly, latitude, "zero_tide", "mean_tide"),
        [-0.0304, 0.0608],
        atol=2e-4,
    )
    np.testing.assert_allclose(
        conventions.tide_shift(geoid, latitude, "tide_free", "zero_tide"),
        [0.0296, -0.0592],
        atol=2e-4,
    )
    np.testing.assert_allclose(
        conventions.ellipsoid_shift(geoid, latitude, zero, "TOPEX", "WGS84"),
        [-0.7, -0.7137],
        atol=1e-4,
    )
    # Moritz (1980): γ of 1980 less that of 1967 is 0.8316 + 0.0782 sin²φ − 0.0007 sin⁴φ mGal.
    np.testing.assert_allclose(
        conventions.ellipsoid_shift(anomaly, latitude, zero, "GRS80", "GRS67"),
        [0.8316, 0.9091],
        atol=1e-3,
    )
    observed = np.array([978_032.67715, 983_218.63685])
    np.testing.assert_allclose(
        conventions.gravity_above_normal(observed, latitude, zero, "GRS80", True), 0.874, atol=1e-4
    )


def test_old_gravity_gets_its_published_corrections():
    latitude, zero = np.array([0.0, 45.0, 90.0]), np.zeros(3)
    # Moritz (1980): γ of 1980 less that of 1930 is −16.3 + 13.7 sin²φ mGal.
    from_1930 = conventions.gravity_corrections(["1930"], latitude, zero, "GRS80")
    np.testing.assert_allclose(from_1930, [16.3, 9.45, 2.6], atol=0.1)
    # His table of the atmosphere has 0.87, 0.77 and 0.47 mGal at 0, 1 and 5 km.
    both = conventions.gravity_corrections(
        ["atmosphere", "potsdam"], latitude, np.array([0, 1e3, 5e3]), "GRS80"
    )
    np.testing.assert_allclose(both + 14, [0.87, 0.77, 0.47], atol=0.01)


@pytest.mark.parametrize("source", ["WGS84", "GRS67"])
@pytest.mark.parametrize("options", [{}, {"w0": 62_636_856.0}, {"zero_degree": False}])
def test_converted_heights_are_those_of_the_field_on_the_other_ellipsoid(tmp_path, source, options):
    model, latitude, level = (
        small.model(tmp_path),
        np.array([0.0, 38.0, -80.0]),
        conventions.ZeroLevel(**options),
    )
    given, wanted = (
        ReferenceField(model, one, **options).evaluate("geoid", 5, latitude)
        for one in (source, "GRS80")
    )
    shift = conventions.ellipsoid_shift(
        quantity_named("geoid"), latitude, np.zeros(3), source, "GRS80", level
    )
    np.testing.assert_allclose(given + shift, wanted, atol=0.001)


def test_sea_surface_changes_only_with_the_ellipsoids_shape():
    shift = conventions.ellipsoid_shift(
        quantity_named("sea_surface_height"), *np.zeros((2, 1)), "WGS84", "GRS80"
    )
    assert shift == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("EGM96.gfc.gz", "tide_free"), ("EIGEN-6S.gfc", "tide_free"), ("GGM05S.gfc", "zero_tide")],
)
def test_a_models_flattening_tells_the_tide_system_that_its_makers_name(data, name, expected):
    model = read_icgem(data / "ggm" / name, 4)
    assert model.tide_system == model.apparent_tide_system == expected
