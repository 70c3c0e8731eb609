import numpy as np
import pandas as pd
import pytest

from tests import textbook
from tilegeo import Collocation, InputError, Observations, SolverError, Spectrum
from tilegeo.covariance.finite import FiniteCovariance
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.field.points import Points
from tilegeo.numerics import lapack

DEGREE = np.arange(721)
VARIANCES = (
    Spectrum.tscherning_rapp(max_degree=720).variances * 0.3 * np.minimum(1, (DEGREE / 180) ** 4)
)


@pytest.fixture(scope="module")
def cell():
    """Four kinds of data drawn from their joint covariance, and the design matrix of the tracks."""
    random = np.random.default_rng(3)
    along = np.linspace(0, 1, 25)
    starts_and_slopes = [(0.1, 0.7), (0.7, 0.7), (1.2, 0.7), (1.0, -0.8), (1.9, -0.8)]
    tracks = [
        pd.DataFrame(
            {
                "longitude": 10 + start + slope * along,
                "latitude": 40 + 2 * along,
                "time": 30 * along + 99 * i,
            }
        ).assign(quantity="sea_surface_height", height=0.0, sigma=0.03, track=i)
        for i, (start, slope) in enumerate(starts_and_slopes)
    ]
    table = pd.concat(
        [
            textbook.scatter(
                random, "gravity_anomaly", 200, (-300, 2500), sigma=random.uniform(1, 4, 200)
            ),
            *tracks,
            textbook.scatter(random, "potential", 40, (245e3, 255e3), (7, 15, 37, 45), sigma=0.02),
            textbook.scatter(
                random, "potential_rr", 40, (245e3, 255e3), (7, 15, 37, 45), sigma=0.0006
            ),
        ],
        ignore_index=True,
    )
    full = textbook.covariance(VARIANCES, table, table) + np.diag(table["sigma"] ** 2)
    design = np.zeros((len(table), 10))
    for track, rows in table.groupby("track").indices.items():
        design[rows, 2 * int(track)], design[rows, 2 * int(track) + 1] = 1, along - 0.5
    values = np.linalg.cholesky(full) @ random.standard_normal(len(table)) + design @ random.normal(
        0, 0.3, 10
    )
    return table.assign(value=values), design


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("quantity", ["height_anomaly", "gravity_anomaly", "potential_rr"])
def test_cell_of_four_kinds_with_tracks_equals_the_textbook(cell, quantity, solver):
    table, design = cell
    targets = textbook.scatter(np.random.default_rng(4), quantity, 60, (0, 1500))
    expected, sigma, parameters, parameter_sigma = textbook.collocate(
        VARIANCES, table, design, targets
    )
    model = Collocation(Spectrum(VARIANCES), solver=solver).fit(textbook.observations(table))
    found, found_sigma = model.predict(
        quantity, targets["longitude"], targets["latitude"], targets["height"]
    )
    assert np.abs(found - expected).max() < 1e-3 * sigma.min()
    np.testing.assert_allclose(found_sigma, sigma, rtol=1e-3)
    biases = model.parameters.query("parameter == 'bias'")
    np.testing.assert_allclose(biases["estimate"], parameters[::2], atol=1e-5)
    np.testing.assert_allclose(biases["sigma"], parameter_sigma[::2], rtol=1e-3)


def test_free_parameters_absorb_any_bias_and_tilt(cell):
    table, design = cell
    shifted = table.assign(value=table["value"] + design @ np.arange(10.0))
    first, second = (
        Collocation(Spectrum(VARIANCES))
        .fit(textbook.observations(one))
        .predict("geoid", [10.5, 11.5], 41)[0]
        for one in (table, shifted)
    )
    np.testing.assert_allclose(first, second, atol=1e-7)


def test_bias_with_a_prior_equals_a_constant_added_to_the_covariance():
    random = np.random.default_rng(5)
    table = textbook.scatter(random, "geoid", 50, value=random.normal(1, 0.2, 50))
    data = Observations.of(
        "geoid",
        table["longitude"],
        table["latitude"],
        value=table["value"],
        sigma=0.1,
        parameters=["bias"],
        bias_sigma=0.3,
    )
    target = textbook.scatter(random, "geoid", 1)
    weights = np.linalg.solve(
        textbook.covariance(VARIANCES, table, table) + 0.09 + 0.01 * np.eye(50), table["value"]
    )
    found, _ = (
        Collocation(Spectrum(VARIANCES))
        .fit(data)
        .predict("geoid", target["longitude"], target["latitude"])
    )
    assert found[0] == pytest.approx(
        (textbook.covariance(VARIANCES, target, table) @ weights)[0], abs=1e-5
    )


def test_banded_factor_equals_a_full_solve_of_the_tapered_matrix():
    random = np.random.default_rng(6)
    box = (0, 12, 40, 42)
    kinds = [("gravity_anomaly", 2.0), ("height_anomaly", 0.05)]
    table = pd.concat(
        textbook.scatter(
            random, kind, 700, box=box, sigma=sigma, value=random.normal(0, 5 * sigma, 700)
        )
        for kind, sigma in kinds
    )
    data, targets = textbook.observations(table), Points.of("geoid", np.linspace(0, 12, 30), 41)
    finite = FiniteCovariance.suited_to(
        SpectralCovariance(Spectrum(VARIANCES)), data.points, support=1.5
    )
    matrix = finite.between(data.points, data.points).block(slice(None), slice(None)) + np.diag(
        data.sigma**2
    )
    cross = finite.between(data.points, targets).block(slice(None), slice(None))
    gain = np.linalg.solve(matrix, cross)
    model = Collocation(Spectrum(VARIANCES), solver="finite", support=1.5).fit(data)
    found, sigma = model.predict("geoid", targets.longitude, targets.latitude)
    np.testing.assert_allclose(found, data.value @ gain, atol=1e-5)
    np.testing.assert_allclose(
        sigma**2, finite.variance(targets) - (gain * cross).sum(axis=0), atol=1e-6
    )


def test_matrix_that_does_not_factor_names_place_and_cause():
    data = Observations.of(
        "gravity_anomaly", np.full(40, 10.0), 40, value=np.arange(40.0), sigma=1e-12
    )
    with pytest.raises(SolverError, match=r"longitude 10\.00000.*same place.*sigma"):
        Collocation(Spectrum(VARIANCES)).fit(data).predict("geoid", 10, 40)


@pytest.mark.parametrize(
    "bad",
    [
        {"value": np.nan},
        {"sigma": 0},
        {"latitude": 139},
        {"parameters": ["drift"]},
        {"quantity": "gravel"},
    ],
)
def test_bad_observations_are_refused(bad):
    with pytest.raises(InputError):
        Observations.of(
            **{"quantity": "geoid", "longitude": 0, "latitude": 0, "value": 1, "sigma": 1} | bad
        )


def test_cholesky_in_panels_equals_numpys(monkeypatch):
    monkeypatch.setattr(lapack, "_LARGEST_AT_ONCE", 10)
    monkeypatch.setattr(lapack, "_PANEL", 16)
    matrix = np.cov(np.random.default_rng(0).standard_normal((70, 200)))
    lapack.cholesky(found := np.triu(matrix))
    np.testing.assert_allclose(np.triu(found), np.linalg.cholesky(matrix).T, atol=1e-12)
    matrix[40, 40] = -1
    with pytest.raises(lapack.NotPositiveDefinite, match="40"):
        lapack.cholesky(matrix)
