from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests import textbook
from tilegeo import Model, Observations, Spectrum
from tilegeo.collocation.dense import DenseSolution
from tilegeo.collocation.sparse.solution import SparseSolution
from tilegeo.field.points import Points
from tilegeo.field.surface import Surface
from tilegeo.model.signal import (
    FineSignal,
    GravityLevel,
    ShortWaves,
    Waves,
    first_short_degree,
    short_share,
)

VARIANCES = 0.2 * Spectrum.tscherning_rapp(max_degree=2500).variances * (np.arange(2501) > 180)
STRENGTH = Surface(
    "strength", np.array([10.0, 12.0]), np.array([40.0, 42.0]), np.array([[0.4, 1.0], [1.5, 3.0]])
)
WAVES = Spectrum(VARIANCES)
MODEL = Model(
    Waves(WAVES),
    short_waves=ShortWaves(WAVES, height_scale=300.0),
    fine=FineSignal(1.5),
    gravity_level=GravityLevel(2.0),
    strength=STRENGTH,
).with_spectrum(WAVES)
COVARIANCE = MODEL.covariance


def on_hills(points):
    return replace(
        points, local_height=600 + 500 * np.sin(9 * points.longitude) * np.cos(11 * points.latitude)
    )


def test_covariance_is_its_formula_by_direct_sums_and_is_positive_definite():
    random = np.random.default_rng(0)
    table = pd.concat(
        [textbook.scatter(random, name, 40) for name in ("height_anomaly", "gravity_anomaly")]
    )
    table.iloc[-1, :] = table.iloc[-2, :]
    table.iloc[-1, table.columns.get_loc("latitude")] += 0.002
    parts = [
        Points.of(name, own["longitude"], own["latitude"])
        for name, own in table.groupby("quantity", sort=False)
    ]
    points, share = on_hills(Points.concatenate(parts)), short_share(np.arange(2501.0), 400)
    long, short = (
        textbook.covariance(VARIANCES * part, table, table) for part in (1 - share, share)
    )
    ground = points.local_height * (table["quantity"] == "gravity_anomaly").to_numpy()
    rise = np.hypot(ground[:, None] - ground, 150) - 150
    metres = textbook.R * np.linalg.norm(
        points.vectors[:, :, None] - points.vectors[:, None], axis=0
    )
    fine, strength = (
        1.5 * (table["quantity"] == "gravity_anomaly"),
        STRENGTH.at(points.longitude, points.latitude),
    )
    short = short / (1 + rise / 300) + np.outer(fine, fine) * np.exp(-metres / 300)
    expected = long + np.outer(strength, strength) * short + 2.0**2 * np.outer(fine > 0, fine > 0)

    found, size = (
        COVARIANCE.between(points, points).block(slice(None), slice(None)),
        np.sqrt(np.diag(expected)),
    )
    np.testing.assert_allclose((found - expected) / np.outer(size, size), 0, atol=1e-6)
    np.testing.assert_allclose(COVARIANCE.variance(points), size**2, rtol=1e-6)
    assert np.linalg.eigvalsh(found / np.outer(size, size))[0] > 0


@pytest.mark.parametrize("quantity", ["height_anomaly", "gravity_anomaly"])
def test_sparse_solver_stays_exact_with_it_and_with_the_errors_of_surveys(quantity):
    random = np.random.default_rng(1)
    east, north = random.uniform([10, 40], [12, 42], (3500, 2)).T
    errors = {
        "correlated_sigma": 0.5,
        "correlation_length": 50,
        "parameters": ["bias"],
        "bias_sigma": 0.3,
    }
    value = 15 * np.sin(7 * east) * np.cos(9 * north) + random.normal(0, 1, east.size)
    data = Observations.of(
        "gravity_anomaly", east, north, value=value, sigma=1, track=east + north > 52, **errors
    )
    data = replace(data, points=on_hills(data.points))
    targets = on_hills(
        Points.of(quantity, *np.meshgrid(np.linspace(10.3, 11.7, 20), np.linspace(40.3, 41.7, 20)))
    )
    (exact, exact_variance), (found, variance) = (
        solver(COVARIANCE, data).predict(targets) for solver in (DenseSolution, SparseSolution)
    )
    assert np.abs((found - exact) / np.sqrt(exact_variance)).max() < 0.02
    np.testing.assert_allclose(np.sqrt(variance / exact_variance), 1, atol=0.05)


@pytest.mark.parametrize("roughness", [1.0, 100.0])
def test_a_strength_scales_only_waves_that_then_stay_harmonic(roughness):
    """Stokes's formula in the plane, by FFT, must turn the scaled gravity into the scaled geoid."""
    spectrum = Spectrum(roughness * Spectrum.tscherning_rapp(max_degree=3000).variances / 5)
    side, nodes, radius = 1e6, 400, 6.371e6
    wavenumber = (
        2 * np.pi * np.hypot(*np.meshgrid(*2 * [np.fft.fftfreq(nodes, side / nodes)])).clip(1e-9)
    )
    degree = (wavenumber * radius).astype(int)
    white = np.fft.fft2(np.random.default_rng(0).standard_normal(degree.shape)) * nodes
    east = np.linspace(0, side, nodes, endpoint=False)
    strength = np.exp(0.3 * np.sin(2 * np.pi * east / 100e3))  # by a factor of 1.8 in 50 km

    def geoid_error(first_short):
        short = spectrum.variances * short_share(spectrum.degrees, first_short)
        power = (
            np.where(degree <= 3000, short[degree.clip(max=3000)], 0)
            / np.bincount(degree.ravel())[degree]
        )
        potential = white * np.sqrt(power)
        gravity = strength * np.fft.ifft2(potential * wavenumber).real
        by_stokes = np.fft.ifft2(np.fft.fft2(gravity) / wavenumber * (degree > 0)).real
        return np.std(by_stokes - strength * np.fft.ifft2(potential).real) / 9.8

    assert geoid_error(first_short_degree(spectrum)) < 0.002 < geoid_error(400)
