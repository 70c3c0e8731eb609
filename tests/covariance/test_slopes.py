"""Covariances of horizontal derivatives, against finite differences."""

import numpy as np
import pandas as pd

from tests import textbook
from tilegeo import Spectrum
from tilegeo.covariance.model import SpectralCovariance

ROUGH = Spectrum.tscherning_rapp(max_degree=1500).variances * (np.arange(1501) > 100)


def as_differences(table, step=2e-4):
    """Each row as a weighted pair of rows; a deflection becomes a central difference of the height
    anomaly.
    """
    north, east = (table["quantity"] == f"deflection_{name}" for name in ("north", "east"))
    scale = -206_264.806 / (2 * np.radians(step) * (textbook.R + table["height"]))
    for sign in (1, -1):
        moved = table.assign(
            quantity=table["quantity"].mask(north | east, "height_anomaly"),
            latitude=table["latitude"] + sign * step * north,
            longitude=table["longitude"]
            + sign * step * east / np.cos(np.radians(table["latitude"])),
        )
        yield moved, np.where(north | east, sign * scale, 0.5)


def test_deflection_covariances_equal_finite_differences():
    random, names = (
        np.random.default_rng(0),
        ("deflection_north", "deflection_east", "gravity_anomaly", "potential"),
    )
    table = pd.concat(
        [textbook.scatter(random, name, 15, (0, 3000), (10, 10.7, 40, 40.7)) for name in names],
        ignore_index=True,
    )
    table.iloc[15, 1:] = table.iloc[0, 1:]
    exact = sum(
        np.outer(left, right) * textbook.covariance(ROUGH, first, second)
        for first, left in as_differences(table)
        for second, right in as_differences(table)
    )
    points, covariance = (
        textbook.observations(table.assign(value=0, sigma=1)).points,
        SpectralCovariance(Spectrum(ROUGH)),
    )
    found, size = (
        covariance.between(points, points).block(slice(None), slice(None)),
        np.sqrt(np.diag(exact)),
    )
    # The textbook's recursion rounds at this step.
    assert np.abs((found - exact) / np.outer(size, size)).max() < 2e-3
    np.testing.assert_allclose(covariance.variance(points), np.diag(found), rtol=1e-6)
