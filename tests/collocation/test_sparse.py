import re

import numpy as np
import pytest

import tilegeo
from benchmarks import windows
from tilegeo import Collocation, Observations, SeaSurface, SolverError, Spectrum
from tilegeo.collocation.boxes import Cloud
from tilegeo.collocation.solvers import Solver
from tilegeo.collocation.sparse import probes, solution
from tilegeo.collocation.sparse.products import CompressedCovariance
from tilegeo.collocation.sparse.skeletons import find_skeleton
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.covariance.noise import coloured_covariance
from tilegeo.covariance.prior import Removed, ending, prior_spectrum
from tilegeo.field.points import Points

CASES = {
    "two kinds on hills": lambda: (windows.SPECTRUM, windows.two_kinds(5000, terrain=True)),
    "clusters, a hole, tracks and satellites": lambda: (windows.SPECTRUM, windows.coast(5000)),
    "a spectrum that ends": lambda: (
        ending := windows.band_limited(1500),
        windows.gravity_only(4000, ending),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_sparse_equals_dense(case):
    spectrum, data = CASES[case]()
    dense, iterated = (
        Collocation(spectrum, solver=solver).fit(data) for solver in ("dense", "sparse")
    )
    longitude, latitude = windows.grid(31)
    for quantity, tolerance in (("height_anomaly", 1e-3), ("gravity_anomaly", 0.1)):
        place = longitude, latitude, windows.hills(longitude, latitude)
        (exact, exact_sigma), (found, sigma) = (
            dense.predict(quantity, *place),
            iterated.predict(quantity, *place),
        )
        assert np.abs(found - exact).max() < tolerance
        assert np.quantile(np.abs(sigma / exact_sigma - 1), 0.95) < 0.05
    assert iterated.details["solver"] == "sparse"
    assert iterated.details["residual"] <= solution.TOLERANCE
    np.testing.assert_allclose(
        iterated.parameters["estimate"], dense.parameters["estimate"], atol=1e-3
    )
    np.testing.assert_allclose(iterated.parameters["sigma"], dense.parameters["sigma"], rtol=0.1)


def test_compressed_product_equals_the_full_matrix():
    data = windows.two_kinds(6000)
    signal = SpectralCovariance(windows.SPECTRUM).between(data.points, data.points, data.sigma)
    product = CompressedCovariance(signal, Cloud.of(data.points), data.track, data.sigma, 1e-3)
    vector = np.random.default_rng(0).standard_normal((len(data), 1)) / data.sigma[:, None]
    error = (product @ vector - signal.block(slice(None), slice(None)) @ vector)[:, 0] / data.sigma
    assert error.std() < 5e-3
    assert product.stored < len(data) ** 2 / 4


def test_compressed_product_holds_at_every_row_under_satellite_grids():
    random = np.random.default_rng(0)
    nodes = [
        axis.ravel() for axis in np.meshgrid(np.arange(-3, 6.1, 0.5), np.arange(40, 49.1, 0.5))
    ]
    places = [random.uniform(*limits, 27_000) for limits in ((-1, 4), (42, 47), (0, 1000))]
    ground = Observations.of("gravity_anomaly", *places, value=0, sigma=2)
    aloft = [
        Observations.of(quantity, *nodes, 250e3, value=0, sigma=sigma)
        for quantity, sigma in (("potential", 0.02), ("potential_rr", 6e-4))
    ]
    data, prior = (
        Observations.concatenate([ground, *aloft]),
        prior_spectrum(Removed(180), 0.4, 0.01),
    )
    covariance = SpectralCovariance(Spectrum(prior.variances * ending(prior.degrees, 2160)))
    signal = covariance.between(data.points, data.points, data.sigma)
    vector, rows = (
        random.standard_normal((len(data), 1)) / data.sigma[:, None],
        np.arange(len(ground), len(data)),
    )
    found = (
        CompressedCovariance(signal, Cloud.of(data.points), data.track, data.sigma, 7e-3) @ vector
    )
    assert (
        np.abs(
            (found[rows] - signal.block(rows, slice(None)) @ vector)[:, 0] / data.sigma[rows]
        ).max()
        < 0.04
    )


def test_stalled_iteration_says_so_and_falls_back(monkeypatch, caplog):
    monkeypatch.setattr(solution, "_MOST_ITERATIONS", 0)
    data = windows.two_kinds(1000)
    model = Collocation(windows.SPECTRUM, solver="sparse").fit(data)
    exact = Collocation(windows.SPECTRUM, solver="dense").fit(data).predict("geoid", 12, 40)
    assert model.predict("geoid", 12, 40) == exact
    assert model.details["solver"] == "dense"
    assert "did not converge" in caplog.text
    with pytest.raises(SolverError, match=r"did not converge.*smaller cells"):
        Solver("sparse", SpectralCovariance(windows.SPECTRUM), data, data.points, memory=1e6)


def test_doubtful_errors_are_reported_where_dense_does_not_fit(monkeypatch):
    monkeypatch.setattr(probes, "SIGMA_TOLERANCE", 0.0)
    data = windows.two_kinds(1500)
    solver = Solver("sparse", SpectralCovariance(windows.SPECTRUM), data, data.points, memory=1e6)
    solver.predict(data.points[:100])
    assert re.search("values are exact, but the errors are up to", solver.note)


@pytest.mark.parametrize(
    ("share_off", "fewest", "most"), [(0.0, 200, 200), (0.01, 190, 200), (0.09, 0, 8)]
)
def test_probes_pass_good_errors_and_catch_a_few_percent_of_bad_ones(share_off, fewest, most):
    targets = Points.of("geoid", np.linspace(0, 1, 5000), 40)
    random, passed = np.random.default_rng(0), 0
    for _ in range(200):
        exact = random.uniform(1, 2, 5000)
        variance = 1.5 * exact * np.where(random.random(5000) < share_off, 1.07**2, 1)
        passed += not probes.Probes(
            targets, lambda index, _, exact=exact: exact[index], np.ones(exact.size)
        ).calibrate(variance)
        assert np.median(variance / exact) == pytest.approx(1)
    assert fewest <= passed <= most


def test_probes_mend_an_error_that_varies_by_district_and_spare_the_unimportant():
    east, north = np.random.default_rng(0).uniform(0, 4, (2, 5000))
    exact, is_inner = np.ones(5000), east < 3.5
    variance = (1 + 0.08 * np.sin(1.5 * east) * np.cos(1.5 * north)) ** 2 * np.where(is_inner, 1, 2)
    sample = probes.Probes(
        Points.of("geoid", east, north), lambda index, _: exact[index], 1.0 * is_inner
    )
    assert not sample.calibrate(variance)
    assert np.mean(np.abs(np.sqrt(variance[is_inner]) - 1) < 0.05) > 0.99


def test_sparse_equals_dense_for_the_sea():
    sea = SeaSurface(0.08, 60, 0.05, 100, 10)
    spectrum = Spectrum(
        Spectrum.tscherning_rapp(max_degree=700).variances * (np.arange(701) > 300) / 4
    )
    random, tracks = (
        np.random.default_rng(0),
        tilegeo.ground_tracks("ers+topex", (10, 14, 33, 37), (0, 70), seconds=2),
    )
    place = {name: tracks[name] for name in ("longitude", "latitude", "time")}
    heights = Observations.of(
        "sea_surface_height",
        **place,
        value=0,
        sigma=0.03,
        track=tracks["track"],
        parameters=["bias"],
        bias_sigma=0.05,
    )
    data = Observations.concatenate(
        [
            heights,
            Observations.of(
                "gravity_anomaly",
                *random.uniform(0, 4, (2, 1200)) + np.array([[10], [33]]),
                value=0,
                sigma=2,
            ),
        ]
    )
    signal = (
        SpectralCovariance(spectrum, sea)
        .between(data.points, data.points)
        .block(slice(None), slice(None))
    )
    data.value[:] = np.linalg.cholesky(signal + np.diag(data.sigma**2)) @ random.standard_normal(
        len(data)
    )
    dense, sparse = (
        Collocation(spectrum, solver=one, sea=sea).fit(data) for one in ("dense", "sparse")
    )
    for quantity, time in (
        ("mean_dynamic_topography", np.nan),
        ("current_east", np.nan),
        ("sea_level_anomaly", 30.0),
    ):
        nodes = *np.meshgrid(np.linspace(11, 13, 15), np.linspace(34, 36, 15)), 0.0, time
        (exact, exact_sigma), (value, sigma) = (
            dense.predict(quantity, *nodes),
            sparse.predict(quantity, *nodes),
        )
        np.testing.assert_allclose(value, exact, atol=1e-3)
        assert np.quantile(np.abs(sigma / exact_sigma - 1), 0.95) < 0.05
    assert sparse.details["solver"] == "sparse"


@pytest.mark.parametrize("tolerance", [1e-3, 1e-11])
def test_skeleton_reaches_its_tolerance_also_beyond_half_of_the_digits(tolerance):
    near, far = np.linspace(0, 1, 150), np.linspace(1.3, 5, 300)
    matrix = 1 / (far - near[:, None])
    rows, weights = find_skeleton(
        lambda columns: matrix[:, columns].copy(), np.ones(far.size), tolerance, 0
    )
    assert np.linalg.norm(weights @ matrix[rows] - matrix, axis=1).max() < 1.1 * tolerance
    assert rows.size <= 1.5 * np.linalg.matrix_rank(matrix, tolerance)


def test_compressed_product_holds_on_a_few_lines_with_errors_of_their_own():
    random = np.random.default_rng(0)
    track, along = np.mgrid[:12, :40].reshape(2, -1)
    place = random.uniform(0, 4, 12)[track] + along / 40, along / 8
    lines = Observations.of(
        "gravity_anomaly", *place, value=0, sigma=2, track=track, correlated_sigma=1.5
    )
    land = Observations.of("gravity_anomaly", *random.uniform(0, 5, (2, 12_000)), value=0, sigma=2)
    data = Observations.concatenate([lines, land])
    signal = coloured_covariance(SpectralCovariance(windows.SPECTRUM), data)
    vector, rows = random.standard_normal((len(data), 1)) / data.sigma[:, None], slice(len(lines))
    product = CompressedCovariance(signal, Cloud.of(data.points), data.track, data.sigma, 2.5e-3)
    error = (product @ vector)[rows] - signal.block(rows, slice(None)) @ vector
    assert error.std() < 0.01 * 2


def test_auto_takes_the_dense_solver_before_a_dearer_sparse_attempt(monkeypatch):
    monkeypatch.setattr(probes, "SIGMA_TOLERANCE", 0.0)
    supports = []
    built = solution.TwoScales
    monkeypatch.setattr(
        solution, "TwoScales", lambda *given: supports.append(given[-1].neighbours) or built(*given)
    )
    data = windows.two_kinds(6500)
    solver = Solver("auto", SpectralCovariance(windows.SPECTRUM), data, data.points[:100])
    assert solver.name == "sparse"
    solver.predict(data.points[:100])
    assert solver.name == "dense"
    assert max(supports) < 2 * supports[0]


def test_compressed_product_holds_at_a_few_passes_in_a_cell_of_land():
    random = np.random.default_rng(0)
    land = Observations.of("gravity_anomaly", *random.uniform(0, 5, (2, 12_000)), value=0, sigma=1)
    track, along = np.mgrid[:15, :20].reshape(2, -1)
    place = 0.3 * track + 0.02 * along, 0.25 * along
    passes = Observations.of("sea_surface_height", *place, value=0, sigma=0.03, time=25.0 * track)
    data = Observations.concatenate([passes, land])
    signal = SpectralCovariance(windows.SPECTRUM, SeaSurface(0.1, 80, 0.05)).between(
        data.points, data.points, data.sigma
    )
    vector, rows = random.standard_normal((len(data), 1)) / data.sigma[:, None], slice(len(passes))
    found = (
        CompressedCovariance(signal, Cloud.of(data.points), data.track, data.sigma, 2.5e-3) @ vector
    )
    assert np.std(found[rows] - signal.block(rows, slice(None)) @ vector) < 0.01 * 0.03
