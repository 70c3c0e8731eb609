import numpy as np
from tilegeo.stations.surroundings import Variation, surroundings_of

from tests.stations import simulated
from tests.stations.simulated import ANOMALY_VARIANCES, DEGREE

TABLE = simulated.scattered(5000)
PLACE = TABLE["longitude"].to_numpy(), TABLE["latitude"].to_numpy()
LONG, SHORT = (
    simulated.field(ANOMALY_VARIANCES * part, 1)(*PLACE) for part in (DEGREE <= 700, DEGREE > 700)
)
NOISE = np.random.default_rng(2).normal(0, 0.5, len(TABLE))


def surroundings(value):
    stations = simulated.stations_of(TABLE, value + NOISE, noise=0.25)
    return surroundings_of(
        stations, simulated.model(), 4.0, Variation(np.zeros(len(TABLE), bool), None)
    )


def test_even_field_stays_even_and_has_next_to_no_blunders():
    found = surroundings(LONG + SHORT)
    assert found.strength is None
    assert np.count_nonzero(found.stations.blunder) <= 2


def test_strength_follows_the_true_one_smoothly():
    true = 1.2 + 0.7 * np.tanh((PLACE[0] - 23) / 0.4)
    found = surroundings(LONG + true * SHORT)
    assert np.std(np.log(found.stations.strength / true)) < 0.12
    assert np.abs(np.diff(np.log(found.strength.height), axis=1)).max() < 0.2
    assert np.count_nonzero(found.stations.blunder) <= 5  # rough ground is no error


def test_blunders_lose_their_weight_and_a_real_peak_keeps_it():
    peak = 60 * np.exp(-((PLACE[0] - 23) ** 2 + PLACE[1] ** 2) / (2 * 0.06**2))
    errors, planted = np.zeros(len(TABLE)), np.arange(0, len(TABLE), 100)
    errors[planted] = np.resize([25, -40, 90], planted.size)
    blunder = surroundings(LONG + SHORT + peak + errors).stations.blunder
    assert (blunder[planted] > 100).all()
    assert np.count_nonzero(blunder[errors == 0]) <= 3
    assert not blunder[(peak > 20) & (errors == 0)].any()


def test_steep_peaks_are_not_taken_away_station_by_station():
    """Nine point masses at a depth of 4 km, far too steep for the spectrum."""
    distances = [
        np.hypot(PLACE[0] - east, PLACE[1] - north)
        for east in (22.2, 23, 23.8)
        for north in (-0.8, 0, 0.8)
    ]
    peaks = sum(100 / (1 + (one / 0.04) ** 2) ** 1.5 for one in distances)
    assert np.mean(surroundings(LONG + SHORT + peaks).stations.blunder[peaks > 10] > 100) < 0.02


def test_two_blunders_side_by_side_do_not_shield_each_other():
    pairs = np.argsort(np.hypot(PLACE[0] - PLACE[0][:10, None], PLACE[1] - PLACE[1][:10, None]))[
        :, [0, 3]
    ]
    errors = np.zeros(len(TABLE))
    errors[pairs] = 90, -80
    assert (surroundings(LONG + SHORT + errors).stations.blunder[pairs] > 1000).all()
