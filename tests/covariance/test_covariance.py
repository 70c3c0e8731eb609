import platform
import re
from itertools import combinations_with_replacement

import numba
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import dblquad
from scipy.special import eval_legendre

from benchmarks import windows
from tests import textbook
from tilegeo import InputError, Spectrum
from tilegeo.covariance import tables
from tilegeo.covariance.finite import HALF_LENGTH, FiniteCovariance, sanso_schuh
from tilegeo.covariance.legendre import legendre_series, legendre_sums
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.field.points import Points

KINDS = ("height_anomaly", "gravity_anomaly", "gravity_disturbance", "potential", "potential_rr")
EVERYTHING = slice(None)


def points_of(table):
    return Points.of(
        table["quantity"].iloc[0], table["longitude"], table["latitude"], table["height"]
    )


@pytest.mark.parametrize(("first", "second"), list(combinations_with_replacement(KINDS, 2)))
def test_tables_match_direct_sums_from_below_the_sea_to_orbit(first, second):
    random = np.random.default_rng(1)
    variances = Spectrum.tscherning_rapp(max_degree=3000).variances * (np.arange(3001) > 60)
    heights = [-500, -20, 0, 0, 300, 2500, 5900, 10e3, 40e3, 225e3, 300e3]
    rows = textbook.scatter(random, first, 22, box=(8, 14, 38, 44)).assign(height=heights * 2)
    near = rows.assign(
        quantity=second, longitude=rows["longitude"] + np.append(0, np.geomspace(1e-4, 2, 21))
    )
    model = SpectralCovariance(Spectrum(variances))
    expected = textbook.covariance(variances, rows, near)
    scale = np.sqrt(
        np.outer(*(np.diag(textbook.covariance(variances, one, one)) for one in (rows, near)))
    )
    found = model.between(points_of(rows), points_of(near)).block(EVERYTHING, EVERYTHING)
    assert np.abs((found - expected) / scale).max() < 2e-6
    np.testing.assert_allclose(
        model.variance(points_of(rows)), np.diag(textbook.covariance(variances, rows, rows)), 1e-6
    )


def test_tscherning_rapp_has_its_published_anomaly_variance():
    model = SpectralCovariance(Spectrum.tscherning_rapp(max_degree=60_000))
    assert model.variance(Points.of("gravity_anomaly", 0, 0))[0] == pytest.approx(1795.0, abs=0.1)


@given(st.floats(0, 2), st.integers(0, 400))
def test_legendre_recursion_agrees_with_scipy(chord, degree):
    found = legendre_sums(np.array([degree]), degree, np.array([chord**2]))[0, 0]
    assert found == pytest.approx(eval_legendre(degree, 1 - chord**2 / 2), abs=1e-10)


@pytest.mark.parametrize("x", [0.1, HALF_LENGTH, 0.8])
def test_finite_function_is_the_self_convolution_of_a_paraboloid(x):
    def overlap(d):
        def product(v, u):
            return (1 - u * u - v * v) * (1 - (u - d) ** 2 - v * v)

        return dblquad(product, d / 2, 1, 0, lambda u: np.sqrt(1 - u * u))[0]

    assert sanso_schuh(x) == pytest.approx(overlap(2 * x) / overlap(0), abs=1e-7)
    assert sanso_schuh(HALF_LENGTH) == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize("kinds", [KINDS[1:2], KINDS])
def test_finite_covariances_are_positive_definite_and_end(kinds):
    random = np.random.default_rng(2)
    points = Points.concatenate(
        [points_of(textbook.scatter(random, kind, 80, box=(0, 12, 30, 42))) for kind in kinds]
    )
    spectrum = Spectrum(
        Spectrum.tscherning_rapp(max_degree=1000).variances * (np.arange(1001) > 180)
    )
    finite = FiniteCovariance.suited_to(SpectralCovariance(spectrum), points)
    matrix = finite.between(points, points).block(EVERYTHING, EVERYTHING)
    size = np.sqrt(np.diag(matrix))
    assert finite.substitute == (len(kinds) == 1)
    assert np.linalg.eigvalsh(matrix / np.outer(size, size))[0] > -1e-7
    assert (matrix == 0).mean() > 0.4


@pytest.mark.parametrize("variances", [[0, 0], [1, -1], [1, np.nan], [[1.0]]])
def test_impossible_spectra_are_refused(variances):
    with pytest.raises(InputError):
        Spectrum(np.array(variances))


def test_tables_reach_the_antipode():
    variances = Spectrum.tscherning_rapp(max_degree=600).variances * (np.arange(601) > 72)
    table = textbook.scatter(
        np.random.default_rng(0), "gravity_anomaly", 40, (0, 3000), (0, 360, -90, 90)
    )
    opposite = table.assign(
        longitude=table["longitude"] + 180, latitude=table.index / 200 - table["latitude"]
    )
    table = pd.concat([table, opposite], ignore_index=True)
    points = textbook.observations(table.assign(value=0, sigma=1)).points
    found = (
        SpectralCovariance(Spectrum(variances))
        .between(points, points)
        .block(slice(None), slice(None))
    )
    exact = textbook.covariance(variances, table, table)
    assert np.abs(found - exact).max() < 2e-7 * exact.max()


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
def test_table_kernel_uses_vector_instructions():
    data = windows.two_kinds(20, terrain=True)
    SpectralCovariance(windows.SPECTRUM).between(data.points, data.points).block(
        slice(None), slice(None)
    )
    signature = tables._fill.signatures[0]
    fresh = numba.njit(signature, error_model="numpy", fastmath={"contract"})(tables._fill.py_func)
    assert len(re.findall(r"\bv?(?:fmadd\d+|mul)pd\b", fresh.inspect_asm(signature))) > 10


@pytest.mark.parametrize("count", [1, 3])
def test_series_are_sums_of_scipys_polynomials(count):
    weights, angle = np.random.default_rng(0).normal(size=(count, 301)), np.linspace(0, np.pi, 300)
    expected = weights @ eval_legendre(np.arange(301)[:, None], np.cos(angle))
    np.testing.assert_allclose(
        legendre_series(weights, 4 * np.sin(angle / 2) ** 2), expected, atol=1e-9
    )
