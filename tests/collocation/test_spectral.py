import numpy as np
import pytest
import xarray as xr

import tilegeo
from benchmarks import heights, windows
from tests import small, textbook
from tilegeo import Collocation, GridInput, InputError, Spectrum

CASES = {
    "two inputs": lambda: heights.gridded(40),
    "gravity with coarser satellite grids": lambda: heights.gridded(50, satellites=True),
    "a few nodes missing": lambda: heights.gridded(45)[np.flatnonzero(np.arange(45**2) % 97)],
}


@pytest.mark.parametrize("case", CASES)
def test_spectral_agrees_with_dense_inside_the_cell(case):
    dense, spectral = (
        Collocation(windows.SPECTRUM, solver=one).fit(CASES[case]())
        for one in ("dense", "spectral")
    )
    for quantity, height in (("height_anomaly", 0), ("gravity_anomaly", 2000)):
        (exact, exact_sigma), (value, sigma) = (
            one.predict(quantity, *windows.grid(23), height) for one in (dense, spectral)
        )
        assert np.abs((value - exact) / exact_sigma).max() < 0.05
        assert np.quantile(np.abs(sigma / exact_sigma - 1), 0.9) < 0.12


def test_scattered_input_and_gaps_name_the_solver_to_use():
    data = heights.gridded(30)
    hole = np.hypot(data.points.longitude - 12, data.points.latitude - 40) < 0.6
    for bad, cause in (
        (windows.two_kinds(200), "scattered"),
        (data[np.flatnonzero(~hole)], "large gaps"),
    ):
        with pytest.raises(InputError, match=f'{cause}.*"sparse"'):
            Collocation(windows.SPECTRUM, solver="spectral").fit(bad).predict("geoid", 12, 40)


def test_noise_spectrum_from_repeat_cycles_weights_the_combination():
    (axes, table), random = small.gridded_gravity(), np.random.default_rng(0)
    level = table.assign(quantity="potential")
    noise = 4 * np.eye(625) + textbook.covariance(
        np.where(np.arange(700) > 400, 25 / 299, 0), level, level
    )
    drawn = random.multivariate_normal(np.zeros(625), 40 * noise, 40, method="cholesky")
    cycles = xr.DataArray(drawn.reshape(40, 25, 25), {"cycle": range(40)} | axes)
    estimated = tilegeo.noise_spectrum(cycles)
    assert estimated.sum() == pytest.approx(29, rel=0.1)
    grid = xr.DataArray(table["value"].to_numpy().reshape(25, 25), axes)
    result = tilegeo.combine_grids(
        [GridInput("gravity_anomaly", grid, noise_spectrum=estimated)],
        ["gravity_anomaly"],
        spectrum=Spectrum(small.VARIANCES),
    )
    signal = textbook.covariance(small.VARIANCES, table, table)
    gain = np.linalg.solve(signal + noise, signal)
    sigma = np.sqrt(np.diag(signal - signal @ gain)).reshape(25, 25)
    inner = np.s_[6:-6, 6:-6]
    assert (
        np.abs(
            (result["gravity_anomaly"].to_numpy() - (table["value"] @ gain).reshape(25, 25)) / sigma
        )[inner].max()
        < 0.5
    )
    np.testing.assert_allclose(result["gravity_anomaly_sigma"][inner], sigma[inner], rtol=0.2)
    assert result["gravity_anomaly_error_spectrum"].sum() ** 0.5 == pytest.approx(
        sigma[12, 12], rel=0.2
    )
