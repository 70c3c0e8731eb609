"""Tide systems, ellipsoids and the atmosphere."""

import numpy as np

from tilegeo.field import conventions
from tilegeo.field.quantities import quantity_named


def test_conventions_meet_published_values():
    latitude, zero = np.array([0.0, 90.0]), np.zeros(2)
    geoid, anomaly = quantity_named("geoid"), quantity_named("gravity_anomaly")
    # Ekman (1989): −30.4 + 91.2 sin²φ µGal. The IERS: zero-tide less tide-free is 0.0296 − 0.0888 sin²φ m.
    np.testing.assert_allclose(
        conventions.tide_shift(anomaly, latitude, "zero_tide", "mean_tide"), [-0.0304, 0.0608], atol=2e-4
    )
    np.testing.assert_allclose(
        conventions.tide_shift(geoid, latitude, "tide_free", "zero_tide"), [0.0296, -0.0592], atol=2e-4
    )
    np.testing.assert_allclose(
        conventions.ellipsoid_shift(geoid, latitude, zero, "TOPEX", "WGS84"), [-0.7, -0.7137], atol=1e-4
    )
    # Moritz (1980): γ of 1980 less that of 1967 is 0.8316 + 0.0782 sin²φ − 0.0007 sin⁴φ mGal.
    np.testing.assert_allclose(
        conventions.ellipsoid_shift(anomaly, latitude, zero, "GRS80", "GRS67"), [0.8316, 0.9091], atol=1e-3
    )
    observed = np.array([978_032.67715, 983_218.63685])
    np.testing.assert_allclose(
        conventions.gravity_above_normal(observed, latitude, zero, "GRS80", True), 0.874, atol=1e-4
    )
