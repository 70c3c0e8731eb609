"""The strength of the short waves, and what it leaves of outliers."""

import numpy as np

from tests.model import simulated
from tests.model.simulated import ANOMALY_VARIANCES, DEGREE
from tilegeo.collocation.solvers import Solver
from tilegeo.covariance.varying import strength_at
from tilegeo.field.points import Points
from tilegeo.model.gravity import with_short_waves
from tilegeo.model.signal import first_short_degree, short_share
from tilegeo.model.solution import screened
from tilegeo.model.strength import gravity_strength, with_strength

TABLE = simulated.scattered(5000)
PLACE = TABLE["longitude"].to_numpy(), TABLE["latitude"].to_numpy()
SHARE = short_share(DEGREE, first_short_degree(simulated.SPECTRUM))
LONG = simulated.field(ANOMALY_VARIANCES * (1 - SHARE), 1)(*PLACE)
SHORT = simulated.field(ANOMALY_VARIANCES * SHARE, 2)(*PLACE)
NOISE = np.random.default_rng(2).normal(0, 0.5, len(TABLE))


def fitted(value):
    """The strength at the stations, or None, and the weight that each station deserves."""
    data, order = simulated.observed(TABLE, value + NOISE, sigma=0.5)
    model = with_short_waves(simulated.model(), simulated.SPECTRUM)
    data = model.applied(data)
    model = with_strength(model, gravity_strength(model, data, of_tracks=False), of_tracks=False)
    found = screened(model, data, lambda own: Solver("sparse", model.covariance, own, own.points))
    strength = model.strength and strength_at(model.strength, Points.of("geoid", *PLACE))
    return strength, found.left_out.weight[np.argsort(order)]


def test_even_field_stays_even_and_has_next_to_no_outliers():
    strength, weight = fitted(LONG + SHORT)
    assert strength is None
    assert np.count_nonzero(weight < 1) <= 2


def test_strength_follows_the_true_one():
    true = 1.2 + 0.7 * np.tanh((PLACE[0] - 23) / 0.4)
    strength, weight = fitted(LONG + true * SHORT)
    assert np.std(np.log(strength / true)) < 0.12
    assert np.count_nonzero(weight < 1) <= 5  # rough ground is no error


def test_blunders_lose_their_weight_and_a_real_peak_keeps_it():
    peak = 60 * np.exp(-((PLACE[0] - 23) ** 2 + PLACE[1] ** 2) / (2 * 0.06**2))
    errors, planted = np.zeros(len(TABLE)), np.arange(0, len(TABLE), 100)
    errors[planted] = np.resize([25, -40, 90], planted.size)
    _, weight = fitted(LONG + SHORT + peak + errors)
    assert (weight[planted] < 1).all()
    assert np.median(weight[planted]) < 0.03
    assert np.count_nonzero(weight[errors == 0] < 1) <= 3
    assert weight[errors == 0].min() > 0.5  # none is taken out in the place of a blunder beside it
    assert (weight[(peak > 20) & (errors == 0)] == 1).all()


def test_steep_peaks_are_not_taken_away_station_by_station():
    """Nine point masses at a depth of 4 km, far too steep for the spectrum."""
    distances = [
        np.hypot(PLACE[0] - east, PLACE[1] - north)
        for east in (22.2, 23, 23.8)
        for north in (-0.8, 0, 0.8)
    ]
    peaks = sum(100 / (1 + (one / 0.04) ** 2) ** 1.5 for one in distances)
    assert np.mean(fitted(LONG + SHORT + peaks)[1][peaks > 10] < 0.1) < 0.02


def test_two_blunders_side_by_side_do_not_shield_each_other():
    pairs = np.argsort(np.hypot(PLACE[0] - PLACE[0][:10, None], PLACE[1] - PLACE[1][:10, None]))[
        :, [0, 3]
    ]
    errors = np.zeros(len(TABLE))
    errors[pairs] = 90, -80
    assert (fitted(LONG + SHORT + errors)[1][pairs] < 0.1).all()
