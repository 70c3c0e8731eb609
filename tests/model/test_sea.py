"""The sea's covariance from simulated patches of altimetry."""

import numpy as np
import pytest

from tilegeo import Model, Observations, Spectrum
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.covariance.sea_surface import SeaSurface
from tilegeo.field.points import Points
from tilegeo.model.sea import SeaPatch, starting_sea, with_sea

COUNT, NOISE = 300, 0.02
TRUE = SeaSurface(mean_sigma=0.06, mean_degree=70, depth=15e3)


def patch(random, understated):
    """The geoid is off by 2 cm over some 15 km, or by `understated` times that."""
    points = Points.of("mean_dynamic_topography", *(place := random.uniform(0, 3, (2, COUNT))))
    of_sea = (
        SpectralCovariance(Spectrum(np.ones(3)), TRUE)
        .between(points, points)
        .block(slice(None), slice(None))
    )
    distance = 6371 * np.linalg.norm(points.vectors[:, :, None] - points.vectors[:, None], axis=0)
    of_geoid = 0.02**2 * np.exp(-((distance / 15) ** 2))
    root = np.linalg.cholesky(of_sea + understated**2 * of_geoid + NOISE**2 * np.eye(COUNT))
    values = root @ random.standard_normal(COUNT)
    data = Observations.of("sea_surface_height", *place, value=0.5 + values, sigma=NOISE)
    return SeaPatch(data, of_geoid)


def speed(sea):
    return np.sqrt(
        SpectralCovariance(Spectrum(np.ones(3)), sea).variance(Points.of("current_east", 0, 40))[0]
    )


def test_patches_with_a_rough_geoid_do_not_make_the_sea_rough():
    random = np.random.default_rng(0)
    patches = [patch(random, understated) for understated in (1, 1, 2.5, 1, 2, 1)]
    found = with_sea(
        Model(), patches, *starting_sea({}, has_published_mean=False, is_plain=True)
    ).sea
    assert speed(found) == pytest.approx(speed(TRUE), rel=0.3)
    assert found.level == pytest.approx(0.5, abs=0.05)
    assert found.varying_sigma == 0  # there are no times
