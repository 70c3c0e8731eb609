"""The sparse solver's parts, each against a direct computation."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import windows
from tilegeo.collocation.boxes import Cloud, Neighbours
from tilegeo.collocation.dense import DenseSolution
from tilegeo.collocation.solvers import Solver
from tilegeo.collocation.sparse import products
from tilegeo.collocation.sparse.solution import SparseSolution
from tilegeo.collocation.sparse.sums import sum_at_targets
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.field.points import Points
from tilegeo.numerics import lapack

COVARIANCE = SpectralCovariance(windows.SPECTRUM)


@pytest.fixture(scope="module")
def coast():
    """With tracks, satellites, and land gravity whose errors are correlated."""
    data = windows.coast(3500)
    on_land = data.points.is_surface_gravity
    return replace(data, correlated_sigma=0.5 * on_land, correlation_chord=0.008 * on_land)


@pytest.mark.parametrize("seed", range(5))
def test_neighbours_are_those_that_a_search_of_all_points_finds(seed):
    random = np.random.default_rng(seed)
    cloud = Cloud.of(Points.of("geoid", *random.normal(0, [[1], [3]], (2, 5000))))
    boxes, reach = (
        cloud.boxes(60),
        np.where(random.random(5000) < 0.02, 5.0, random.uniform(1, 2, 5000)),
    )
    neighbours = Neighbours(cloud, boxes, reach)
    for number in (0, 1, *random.integers(len(boxes), size=10)):
        bounds, earlier = (
            cloud.bounds(boxes[number]),
            np.concatenate([boxes[0][:0], *boxes[:number]]),
        )
        expected = earlier[np.argsort((cloud.distance(bounds) / reach)[earlier])[:100]]
        np.testing.assert_array_equal(
            neighbours.nearest(bounds, 100, before=number), np.sort(expected)
        )
        assert neighbours.count_within(bounds) == np.count_nonzero(cloud.distance(bounds) == 0)


def test_inverse_is_whole_also_in_a_corner_of_a_larger_matrix():
    rows = np.random.default_rng(0).standard_normal((700, 900))
    space = np.pad(np.triu(rows @ rows.T), (0, 3))
    lapack.invert(space[:700, :700])
    np.testing.assert_allclose(space, np.pad(np.linalg.inv(rows @ rows.T), (0, 3)), atol=1e-12)


def test_leave_one_out_precisions_are_those_of_the_dense_solver(coast):
    dense, sparse = DenseSolution(COVARIANCE, coast), SparseSolution(COVARIANCE, coast)
    size = np.sqrt(dense.precision_diagonal())
    assert np.quantile(np.abs(np.sqrt(sparse.precision_diagonal()) / size - 1), 0.99) < 0.01
    index = np.random.default_rng(0).permutation(len(coast))[:500]
    difference = (sparse.precision(index) - dense.precision(index)) / np.outer(
        size[index], size[index]
    )
    assert np.abs(difference).max() < 0.05
    np.testing.assert_allclose(
        np.diag(sparse.precision(index)), sparse.precision_diagonal()[index], rtol=1e-3
    )


def test_solving_again_with_more_noise_keeps_the_product_and_equals_a_new_dense_solution(coast):
    targets = Points.of("height_anomaly", *windows.grid(15))
    solver = Solver("sparse", COVARIANCE, coast, targets)
    product, sigma = (
        solver.solution._product,
        coast.sigma * np.where(np.arange(len(coast)) % 9, 1, 30),
    )
    assert solver.raise_noise(sigma)
    exact, exact_variance = DenseSolution(COVARIANCE, replace(coast, sigma=sigma)).predict(targets)
    found, variance = solver.predict(targets)
    assert solver.solution._product is product
    np.testing.assert_allclose(found, exact, atol=5e-4)
    assert np.quantile(np.abs(np.sqrt(variance / exact_variance) - 1), 0.95) < 0.05
    assert not solver.raise_noise(sigma + np.inf)


def test_product_holds_where_far_points_are_drawn_from_a_thinned_sample(monkeypatch):
    monkeypatch.setattr(products, "_OF_EACH_KIND", 500)
    data = windows.two_kinds(16_000)
    signal = COVARIANCE.between(data.points, data.points, data.sigma)
    vector, rows = (
        np.random.default_rng(0).standard_normal((len(data), 1)) / data.sigma[:, None],
        slice(0, None, 16),
    )
    found = (
        products.CompressedCovariance(signal, Cloud.of(data.points), data.track, data.sigma, 1e-3)
        @ vector
    )
    assert (
        np.std((found[rows] - signal.block(rows, slice(None)) @ vector)[:, 0] / data.sigma[rows])
        < 2e-3
    )


def test_sums_at_many_targets_equal_the_direct_ones():
    data = windows.two_kinds(8000)
    targets = Points.concatenate(
        [Points.of(name, *windows.grid(50)) for name in ("geoid", "gravity_anomaly")]
    )
    cross, sigma = (
        COVARIANCE.between(data.points, targets, data.sigma),
        np.repeat([0.02, 3.0], 2500),
    )
    weights = np.random.default_rng(0).standard_normal((len(data), 2)) / data.sigma[:, None]
    found = sum_at_targets(cross, data.points, targets, weights, sigma)[::5]
    direct = cross.block(slice(None), slice(0, None, 5)).T @ weights
    assert np.std((found - direct) / sigma[::5, None]) < 0.005


def test_sums_hold_for_a_spectrum_that_ends_whose_waves_a_first_sample_misses():
    spectrum = windows.band_limited(1500)
    data, targets = windows.coast(12_000, spectrum), Points.of("height_anomaly", *windows.grid(41))
    solution = SparseSolution(SpectralCovariance(spectrum), data)
    cross = SpectralCovariance(spectrum).between(data.points, targets, data.sigma)
    direct = solution.weights() @ cross.block(slice(None), slice(None))
    assert np.std(solution.predict(targets)[0] - direct) < 2e-4
