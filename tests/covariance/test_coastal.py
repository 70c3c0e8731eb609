"""The covariance of a sea with coasts, a varying strength and a smooth course in time."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tilegeo import Collocation, Model, Observations
from tilegeo.covariance.draws import Draws
from tilegeo.covariance.noise import CorrelatedErrors
from tilegeo.field.points import Points
from tilegeo.field.surface import Surface
from tilegeo.formats.coastlines import is_sea
from tilegeo.model.shore import shore_coordinates
from tilegeo.model.signal import Basin, Sea

ALL = slice(None)
MEAN = "mean_dynamic_topography"
OF_THE_SEA = [
    MEAN,
    "sea_surface_height",
    "sea_level_anomaly",
    "current_east",
    "current_anomaly_north",
]
AXES = np.arange(5, 20.0), np.arange(36, 46.0)
STRENGTH = Surface("strength", *AXES, np.random.default_rng(0).uniform(0.6, 1.6, (10, 15)))
AROUND_ITALY = Model(sea=Sea(size=STRENGTH), basin=Basin())


def matrix(model, rows, columns=None):
    return model.covariance.between(rows, rows if columns is None else columns).block(ALL, ALL)


def correlation(sea, *places):
    found = matrix(Model(sea=sea), Points.of(MEAN, *np.transpose(places)))
    return found[0, 1] / found[0, 0]


def mixed(random, count, box=(14.5, 37.5, 17.5, 40.5)):
    """Of all kinds, also on land and of the gravity field, around Calabria."""
    return Points.concatenate(
        [
            Points.of(
                name,
                *random.uniform(box[:2], box[2:], (count, 2)).T,
                0,
                random.uniform(0, 9, count),
            )
            for name in [*OF_THE_SEA, "gravity_anomaly"]
        ]
    )


def test_land_is_a_barrier_and_the_open_sea_is_as_without_it():
    plain = Sea.plain(Sea())
    across_calabria = (15.95, 39.2), (17.25, 39.2)
    assert correlation(plain, *across_calabria) > 0.5
    assert correlation(Sea(), *across_calabria) < 0.15
    atlantic = (-40, 30), (-41, 30.5)
    without_jets = correlation(Sea(jet_sigma=0.0), *atlantic)
    assert without_jets == pytest.approx(correlation(plain, *atlantic), rel=1e-5)


def test_the_flow_follows_a_straight_coast():
    """That of the Landes runs north."""
    speeds = {
        name: np.sqrt(
            Model(sea=Sea()).covariance.variance(
                Points.of(name, [-1.4, -8], 44.4 + np.array([0, 2]))
            )
        )
        for name in ("current_east", "current_north")
    }
    at_coast, offshore = speeds["current_east"] / speeds["current_north"]
    assert at_coast < 0.4
    assert offshore == pytest.approx(1, abs=0.01)


@given(st.integers(0, 1000))
def test_any_mixture_is_positive_definite_and_has_the_stated_variances(seed):
    points = mixed(np.random.default_rng(seed), 25)
    found = matrix(AROUND_ITALY, points)
    size = np.sqrt(np.diag(found)).clip(1e-9)
    assert np.linalg.eigvalsh(found / np.outer(size, size))[0] > -1e-4
    np.testing.assert_allclose(np.diag(found), AROUND_ITALY.covariance.variance(points), rtol=0.03)


def test_currents_are_the_geostrophic_slopes_of_the_predicted_surface():
    random = np.random.default_rng(0)
    east, north = random.uniform((11, 40), (15, 42), (400, 2)).T
    east, north = east[is_sea(east, north)], north[is_sea(east, north)]
    values = 0.1 * np.sin(2 * east) * np.cos(3 * north)
    data = Observations.of(
        "absolute_dynamic_topography", east, north, value=values, sigma=0.01, time=1
    )
    solved = Collocation(AROUND_ITALY).fit(data)
    ahead, behind = (
        solved.predict("absolute_dynamic_topography", east, north + step, time=2)[0]
        for step in (0.01, -0.01)
    )
    of_slope = -9.802 / (2 * 7.292e-5 * np.sin(np.radians(north))) * (ahead - behind) / 2224
    found, _ = solved.predict("absolute_current_east", east, north, time=2)
    assert np.std(found - of_slope) < 0.05 * np.std(of_slope)


def test_the_sea_fades_smoothly_in_time_and_a_share_of_it_lasts():
    days = np.array([0, 1, 10, 40, 90.0])
    points = Points.of("sea_level_anomaly", -40, 30, 0, days)
    found = matrix(Model(sea=Sea(correlation_days=10, slow_ratio=0.5)), points)[0]
    fast, slow = (
        (1 + 2.1462 * days / length) * np.exp(-2.1462 * days / length) for length in (10, 90)
    )
    assert fast[2] == pytest.approx(1 / np.e, abs=1e-4)
    np.testing.assert_allclose(found, 0.04**2 * (0.8 * fast + 0.2 * slow), rtol=5e-3)


def test_drawn_seas_have_the_covariance():
    points = mixed(np.random.default_rng(1), 12, (15.5, 38.5, 17.2, 39.5))
    points = points[np.flatnonzero(points.is_of_sea)]
    drawn = np.hstack(
        [AROUND_ITALY.covariance.drawn(points, Draws(200, seed)) for seed in range(25)]
    )
    expected = matrix(AROUND_ITALY, points)
    size = np.sqrt(np.diag(expected))
    assert np.abs((drawn @ drawn.T / drawn.shape[1] - expected) / np.outer(size, size)).max() < 0.1


def test_a_smooth_error_along_a_pass_is_a_bell():
    north = np.array([0, 0.1, 0.3])
    data = Observations.of(
        MEAN, 0, north, value=0, sigma=1, correlated_sigma=2, correlation_length=25
    )
    found = CorrelatedErrors(replace(data, is_smooth=np.ones(3, bool))).block(ALL, ALL)[0]
    np.testing.assert_allclose(found, 4 * np.exp(-((111.195 * north / 25) ** 2)), rtol=1e-4)


@pytest.mark.parametrize(
    "place", [(15, 40), (5, 60), (20, 70), (-180, -16.9), (180, 64.9), (10, 80)]
)
def test_shore_coordinates_do_not_jump_where_their_tiles_meet(place):
    east, north = np.array(place)[:, None] + [[-1e-6, 1e-6], [-1e-6, 1e-6]]
    before, after = shore_coordinates(east, north)[0].T
    assert np.abs(before - after).max() < 3


def test_shore_coordinates_exist_at_the_poles():
    assert not shore_coordinates(np.array([0.0, 77]), np.array([90.0, -90])).any()


def test_smooth_eddies_leave_the_mean_currents_their_jets():
    def of_jets(depth):
        point = Points.of("current_east", -40, 38)
        seas = Sea(depth=depth), Sea(depth=depth, jet_sigma=0.0)
        whole, without = (Model(sea=sea).covariance.variance(point)[0] for sea in seas)
        return np.sqrt(whole - without)

    assert of_jets(30e3) == pytest.approx(of_jets(10e3), rel=1e-3)
    assert 0.05 < of_jets(30e3) < 0.08


def test_stacked_profiles_share_the_eddies_mean_over_their_record():
    """That mean is taken here over the covariances of single days."""
    sea, days = Sea(mean_sigma=0.0, jet_sigma=0.0), np.arange(0.5, 300)
    places = [-40, -40.4], [38, 38.2]

    def between(sea, first, second):
        return Model(sea=sea).covariance.between(first, second).block(slice(None), slice(None))

    daily = [Points.of("sea_surface_height", *one, time=days) for one in zip(*places, strict=True)]
    stacked = replace(sea, record_days=300.0)
    profiles = Points.of("sea_surface_height", *places)
    found = between(stacked, profiles, profiles)
    expected = [between(sea, daily[0], one).mean() for one in daily]
    np.testing.assert_allclose(found[0], expected, rtol=1e-3)
    np.testing.assert_allclose(Model(sea=stacked).covariance.variance(profiles), np.diag(found))
    for quantity in ("mean_dynamic_topography", "current_east"):
        assert not between(stacked, profiles, Points.of(quantity, *places)).any()
