import numpy as np
import pytest
from scipy.fft import dctn, idctn

import tilegeo
from tests.model import simulated
from tilegeo.covariance.kriging import slope_on
from tilegeo.field.surface import Surface
from tilegeo.reduction.outline import Outline, uncertainty_of_dem

LONGITUDE, LATITUDE = np.linspace(22, 24, 121), np.linspace(-1, 1, 121)
NODES = np.meshgrid(LONGITUDE, LATITUDE)
NO_SEA = np.zeros(NODES[0].shape, bool)


def outline_of(count, seed):
    table, hills = simulated.scattered(count, seed), simulated.hills(seed)
    outline, place = (
        Outline(LONGITUDE, LATITUDE),
        (table["longitude"].to_numpy(), table["latitude"].to_numpy()),
    )
    outline.add(*place, hills(*place))
    return outline, hills(*NODES)


@pytest.mark.parametrize("true", [0.0, 0.11])
def test_slope_on_height_is_found_despite_isostasy_and_blunders(true):
    table = simulated.scattered(2000)
    place = table["longitude"].to_numpy(), table["latitude"].to_numpy()
    plateau, hills = 1500 * np.tanh(place[0] - 23), simulated.hills()(*place)
    values = true * hills + simulated.field(simulated.ANOMALY_VARIANCES, 1)(*place)
    values[::50] += 80
    slope = slope_on(*place, values, hills + plateau)
    assert abs(slope.estimate - true) < 3 * slope.sigma < 0.01


def test_surface_equals_kriging_by_a_direct_solve():
    outline, _ = outline_of(300, 0)
    known = outline._count > 0
    places, heights = np.column_stack([one[known] for one in NODES]), outline._mean[known]
    variogram = np.linalg.norm(places[:, None] - places, axis=2) - 0.15 / 60 * np.eye(len(places))
    bordered = np.block([[variogram, np.ones((len(places), 1))], [np.ones(len(places)), 0]])
    weights = np.linalg.solve(bordered, np.append(heights, 0))
    direct = (
        np.linalg.norm(np.stack(NODES, axis=-1)[:, :, None] - places, axis=3) @ weights[:-1]
        + weights[-1]
    )
    assert np.std((outline.surface(NO_SEA).height - direct)[15:-15, 15:-15]) < 0.03 * np.std(direct)


def test_errors_of_the_surface_and_of_its_potential_are_of_the_true_size():
    of_height, of_potential, plate = [], [], 1.12e-6
    north, east = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(242, 1853.0)] * 2)
    wavenumber = np.hypot(north, east)
    for seed in range(4):
        outline, true = outline_of(1500, seed)
        error, uncertainty = outline.surface(NO_SEA).height - true, outline.uncertainty(NO_SEA)
        of_height.append(error / uncertainty.height_sigma(180).height)
        # Stokes's formula in the plane divides by the wavenumber.
        spectrum = (
            np.fft.fft2(plate * error, (242, 242))
            * (wavenumber > 90 / 6371e3)
            / wavenumber.clip(1e-9)
        )
        of_potential.append(
            np.fft.ifft2(spectrum).real[:121, :121] / uncertainty.potential_sigma(180, plate).height
        )
    assert 0.75 < np.sqrt(np.mean(np.square(of_height))) < 1.25
    assert 0.5 < np.sqrt(np.mean(np.square(of_potential))) < 1.3


def every(step, grid):
    return Surface("", grid.longitude[::step], grid.latitude[::step], grid.height[::step, ::step])


def test_a_dems_error_does_not_depend_on_the_grid_that_it_is_computed_on():
    """The ground is a tilted plane, so b grows with the step. That is divided out."""
    plane, sigmas = Surface("", LONGITUDE, LATITUDE, 500 * NODES[0]), []
    for step in (1, 5):
        uncertainty = uncertainty_of_dem(every(step, plane), spacing=3 / 3600)
        sigmas.append(
            np.median(
                uncertainty.potential_sigma(180, 1.12e-6).height / np.sqrt(uncertainty.slope.height)
            )
        )
    assert sigmas[1] == pytest.approx(sigmas[0], rel=0.05)


@pytest.mark.parametrize(
    "box", [(6, 12, 44.5, 48), (31, 39, 37, 41), (0, 8, 30, 36)], ids=["Alps", "Anatolia", "Atlas"]
)
def test_what_a_thinned_dem_misses_of_real_relief_is_within_its_stated_error(data, box):
    grid = tilegeo.read_grid(data / "dem_mask/globe_30s.nc").sel(
        longitude=slice(*box[:2]), latitude=slice(*box[2:])
    )
    true, plate = (
        Surface("", grid["longitude"].values, grid["latitude"].values, grid.values.astype(float)),
        1.12e-6,
    )
    nodes, dem = np.meshgrid(true.longitude, true.latitude), every(3, true)
    north, east = (
        np.pi * np.arange(n) / n / step
        for n, step in zip(grid.shape, true.node_spacings, strict=True)
    )
    wavenumber = np.hypot(north[:, None], east)
    spectrum = dctn(plate * (dem.at(*nodes, extended=True) - true.height)) * (
        wavenumber > 90 / 6371e3
    )
    sigma = (
        uncertainty_of_dem(every(3, dem), 3 / 120)
        .potential_sigma(240, plate)
        .at(*nodes, extended=True)
    )
    assert 0.75 < np.sqrt(np.mean((idctn(spectrum / wavenumber.clip(1e-9)) / sigma) ** 2)) < 1.3
