"""The covariances of the sea's topography and its currents."""

import numpy as np

from benchmarks import ocean
from tilegeo import SeaSurface, Spectrum
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.field.points import Points

SEA = SeaSurface(0.08, 60, 0.05, 100, 10)


COVARIANCE = SpectralCovariance(
    Spectrum(Spectrum.tscherning_rapp(max_degree=700).variances * (np.arange(701) > 300) / 4), SEA
)


def matrix(first, second):
    return COVARIANCE.between(first, second).block(slice(None), slice(None))


def test_current_covariances_equal_finite_differences():
    random, step = np.random.default_rng(0), 4e-3
    east, north = random.uniform(10, 12, 25), random.uniform(35, 37, 25)
    factor = 9.798 / (
        2 * 7.292115e-5 * np.sin(np.radians(north)) * 6_371_000 * np.radians(2 * step)
    )

    def differences(name):
        """The current as a weighted pair of topographies."""
        for sign in (1, -1):
            shift = (
                (0, sign * step)
                if name == "current_east"
                else (sign * step / np.cos(np.radians(north)), 0)
            )
            yield (
                Points.of("mean_dynamic_topography", east + shift[0], north + shift[1]),
                sign * factor * (-1 if name == "current_east" else 1),
            )

    heights = Points.of("sea_surface_height", east[::-1], north, time=3.0)
    for first in ocean.CURRENTS:
        current = Points.of(first, east, north)
        exact = sum(left[:, None] * matrix(one, heights) for one, left in differences(first))
        np.testing.assert_allclose(matrix(current, heights), exact, atol=3e-3 * np.abs(exact).max())
        for second in ocean.CURRENTS:
            exact = sum(
                np.outer(left, right) * matrix(one, other)
                for one, left in differences(first)
                for other, right in differences(second)
            )
            np.testing.assert_allclose(
                matrix(current, Points.of(second, east, north)),
                exact,
                atol=5e-3 * COVARIANCE.variance(current).max(),
            )


def test_space_time_covariance_is_positive_definite_with_the_stated_variances():
    random = np.random.default_rng(0)
    points = Points.of(
        "absolute_dynamic_topography",
        *random.uniform(40, 43, (2, 1200)),
        time=random.uniform(0, 30, 1200),
    )
    values = np.linalg.eigvalsh(found := matrix(points, points))
    assert values[0] > -1e-7 * values[-1]
    np.testing.assert_allclose(np.diag(found), 0.08**2 + 0.05**2, rtol=3e-3)
