import numpy as np
import pytest

from tests.stations import simulated
from tilegeo.stations.ground import Outline, slope_on

LONGITUDE, LATITUDE = np.linspace(22, 24, 121), np.linspace(-1, 1, 121)
NODES = np.meshgrid(LONGITUDE, LATITUDE)
NO_SEA = np.zeros(NODES[0].shape, bool)


def outline_of(count, seed):
    table, hills = simulated.scattered(count, seed), simulated.hills(seed)
    outline, place = Outline(LONGITUDE, LATITUDE), (table["longitude"].to_numpy(), table["latitude"].to_numpy())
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
    direct = np.linalg.norm(np.stack(NODES, axis=-1)[:, :, None] - places, axis=3) @ weights[:-1] + weights[-1]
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
        spectrum = np.fft.fft2(plate * error, (242, 242)) * (wavenumber > 90 / 6371e3) / wavenumber.clip(1e-9)
        of_potential.append(np.fft.ifft2(spectrum).real[:121, :121] / uncertainty.potential_sigma(180, plate).height)
    assert 0.75 < np.sqrt(np.mean(np.square(of_height))) < 1.25
    assert 0.5 < np.sqrt(np.mean(np.square(of_potential))) < 1.3
