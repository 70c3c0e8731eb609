"""The one adjustment of biases and drifts, for cruises, passes and surveys."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tilegeo
from tests import small, textbook
from tests.model import simulated
from tilegeo import Model, Observations, Spectrum
from tilegeo.model import adjustment
from tilegeo.model.adjustment import Equations, adjusted, datum_sigma, tile_equations
from tilegeo.model.courses import MOMENTS, courses_of, moments
from tilegeo.model.groups import KINDS, Group
from tilegeo.model.signal import Sea, Waves


def tracks_of(data, prefix):
    names = data.track_names[data.track]
    tracks = courses_of(moments(data.points).groupby(names).agg(MOMENTS))
    return tracks[tracks.index.str.startswith(prefix)].assign(area=1)


def adjust(model, kind, data, prefix=""):
    tracks = tracks_of(data, prefix)
    tiles = tile_equations(model, KINDS[kind], tracks, model.applied(data[data.fixed_order()]))
    return adjusted(model, KINDS[kind], tracks, tiles)


def test_one_tile_gives_the_textbooks_biases_and_drifts():
    random = np.random.default_rng(0)
    values = {"value": random.normal(0, 9, 120), "sigma": 2.0}
    table = textbook.scatter(random, "gravity_anomaly", 120, box=(-32, -30, 40, 42), **values)
    cruise = np.repeat(["ships/0", "ships/1", "ships/2", "other/"], 30)
    time = random.uniform(0, 1e5, 120)
    place = table["longitude"], table["latitude"]
    data = Observations.of("gravity_anomaly", *place, **values, time=time + 1e9, track=cruise)
    groups = {"ships/": Group(kind="cruise", bias_sigma=np.inf, drift_sigma=np.inf)}
    model = Model(Waves(Spectrum(small.VARIANCES)), groups=groups, threshold=99)
    found = adjust(model, "cruise", data, "ships")

    shares = [(time - own.mean()) / np.ptp(own) for own in time[:90].reshape(3, 30)]
    design = [
        column * (cruise == f"ships/{number}")
        for number, share in enumerate(shares)
        for column in (1.0, share)
    ]
    *_, parameters, sigmas = textbook.collocate(
        small.VARIANCES, table, np.transpose(design), table[:1]
    )
    whole = np.column_stack([np.ones(3), found["length"]])
    estimate, sigma = found[["bias", "drift"]], found[["bias_sigma", "drift_sigma"]]
    np.testing.assert_allclose(np.ravel(estimate * whole), parameters, atol=0.01)
    np.testing.assert_allclose(np.ravel(sigma * whole), sigmas, rtol=1e-3)


def adjusted_in_tiles(tare, random, count=60):
    """The adjustment of cruises that are seen six at a time, and their true biases."""
    bias = random.normal(0, 5, count)
    # Differences between the cruises are known well, and their common level poorly.
    covariance = 0.25 * np.eye(6) + 4.0
    normal = np.kron(np.linalg.inv(covariance), [[1, 0], [0, 0]])
    tiles = []
    for _ in range(100):
        present = np.sort(random.choice(count, 6, replace=False))
        with_tares = covariance + tare**2 * np.eye(6)
        seen = random.multivariate_normal(bias[present], with_tares, method="cholesky")
        unknowns = (2 * present[:, None] + [0, 1]).ravel()
        tiles.append(Equations(unknowns, normal, normal @ np.kron(seen, [1, 0])))
    model = Model(groups={"ships/": Group(bias_sigma=np.inf, drift_sigma=0.0)})
    tracks = pd.DataFrame(index=[f"ships/{number}" for number in range(count)])
    return adjusted(model, KINDS["cruise"], tracks, tiles), bias


@pytest.mark.parametrize("tare", [0.0, 2.0])
def test_levels_that_change_from_tile_to_tile_are_measured_and_enter_the_sigmas(tare):
    """The cruises of one adjustment share the error of their level, so it takes many to judge."""
    random = np.random.default_rng(1)
    trials = [adjusted_in_tiles(tare, random) for _ in range(20)]
    np.testing.assert_allclose(
        [found["tare_sigma"].iloc[0] for found, _ in trials], tare, atol=0.25
    )
    ratios = [(found["bias"] - bias) / found["bias_sigma"] for found, bias in trials]
    assert 0.7 < np.sqrt(np.mean(np.square(ratios))) < 1.3
    assert not any(found["drift"].any() for found, _ in trials)


def test_too_many_groups_to_invert_get_the_same_biases(monkeypatch):
    few, _ = adjusted_in_tiles(0.0, np.random.default_rng(0))
    monkeypatch.setattr(adjustment, "_MOST_INVERTED", 10)
    many, _ = adjusted_in_tiles(0.0, np.random.default_rng(0))
    np.testing.assert_allclose(many["bias"], few["bias"], atol=1e-6)
    np.testing.assert_allclose(many["bias_sigma"], few["bias_sigma"], rtol=0.8)


def test_passes_lose_their_biases_and_the_sea_keeps_its_slope_despite_spikes():
    random = np.random.default_rng(0)
    table = tilegeo.ground_tracks("ers", (-44, -36, 30, 38), (0, 35), seconds=2)
    number, names = pd.factorize(table["track"])
    bias = random.normal(0, 0.1, names.size)
    value = 0.1 * (table["longitude"] + 40) + bias[number] + random.normal(0, 0.02, len(table))
    value[::97] += 3
    track = [f"ers/{one:03}" for one in number]
    place = table["longitude"], table["latitude"]
    data = Observations.of("mean_dynamic_topography", *place, value=value, sigma=0.02, track=track)
    groups = {"ers/": Group(kind="pass", bias_sigma=0.1, drift_sigma=0.0)}
    model = Model(sea=Sea(varying_sigma=0.0), groups=groups)
    found = adjust(model, "pass", data)
    assert abs(found["bias"].mean()) < 1e-6  # the datum
    assert np.std(found["bias"] - bias) < 0.3 * bias.std()
    assert datum_sigma(model, KINDS["pass"], found) == pytest.approx(0.1 / np.sqrt(names.size))


@pytest.mark.parametrize(
    ("offsets", "expected"), [((0, 3), (0, 3)), ((14, 0), (14, 0)), ((0, 0), (0, 0))]
)
def test_the_survey_that_is_off_is_found_even_if_it_is_the_larger(offsets, expected):
    table = simulated.scattered(3000)
    random = np.random.default_rng(0)
    second = (table["longitude"] + random.normal(0, 0.2, len(table)) > 23.4).to_numpy(int)
    value = simulated.field(simulated.ANOMALY_VARIANCES, 0)(table["longitude"], table["latitude"])
    value += random.normal(np.take(offsets, second), 1)
    data, _ = simulated.observed(table, value, np.take(["a", "b"], second))
    model = simulated.model(surveys="ab")
    tracks = tracks_of(data, "").assign(area=[3, 1])
    tiles = tile_equations(model, KINDS["survey"], tracks, model.applied(data))
    found = adjusted(model, KINDS["survey"], tracks, tiles)
    assert found["bias_sigma"].max() < 0.4
    np.testing.assert_allclose(found["bias"], expected, atol=3 * found["bias_sigma"].max())
    assert np.count_nonzero(found["bias"]) == np.count_nonzero(expected)


@pytest.mark.parametrize("surveys", [2, 20])
def test_chance_makes_an_offset_as_rarely_among_many_surveys_as_among_two(surveys):
    is_other = np.arange(surveys) > 0
    tracks = pd.DataFrame({"area": 2 - is_other, "tare_sigma": 0.0, "tiles": 1})

    def offsets(bias):
        return KINDS["survey"].accepted(tracks.assign(bias=bias), np.diag(1.0 * is_other))["bias"]

    errors = np.random.default_rng(0).standard_normal((2000, surveys)) * is_other
    assert 0.0005 < np.mean([offsets(one).any() for one in errors]) < 0.006
    assert np.ptp(offsets(4.5 * np.eye(surveys)[1])) == 4.5


def test_a_model_takes_its_groups_biases_off_and_joins_the_small_surveys():
    track = ["land/large", "land/small", "land/tiny", "ships/1"]
    data = Observations.of("gravity_anomaly", [0, 1, 2, 3], 0, value=5, sigma=2, track=track)
    survey = Group(kind="survey", correlated_sigma=0.3, correlation_length=50)
    groups = {"land/": survey, "land/large": replace(survey, bias=4.0, noise_factor=0.5)}
    found = Model(groups=groups).applied(data)
    assert found.value.tolist() == [1, 5, 5, 5]
    assert found.sigma.tolist() == [1, 2, 2, 2]
    assert found.correlated_sigma.tolist() == [0.3, 0.3, 0.3, 0]
    assert found.track.tolist() == [0, 1, 1, 3]


@pytest.mark.parametrize("spread", [0.5, 20.0])
def test_spread_of_the_biases_is_the_most_probable_one(spread):
    """Each cruise's bias is seen once, together with a drift and an error that all share."""
    random = np.random.default_rng(0)
    count = 40
    errors = 0.1 * np.eye(count) + 9.0
    seen = random.multivariate_normal(np.zeros(count), errors + (spread**2 + 0.25) * np.eye(count))
    design = np.kron(np.eye(count), [1.0, 1.0])
    weighted = design.T @ np.linalg.inv(errors)
    tile = Equations(np.arange(2 * count), weighted @ design, weighted @ seen)
    model = Model(groups={"ships/": Group(bias_sigma=np.inf, drift_sigma=0.5)})
    tracks = pd.DataFrame(index=[f"ships/{number}" for number in range(count)])
    found = adjustment.with_bias_spread(model, KINDS["cruise"], tracks, [tile])

    def cost(sigma):
        total = errors + (sigma**2 + 0.25) * np.eye(count)
        of_prior = np.log(sigma / 3) ** 2
        return np.linalg.slogdet(total)[1] + seen @ np.linalg.solve(total, seen) + of_prior

    best = min(np.geomspace(0.1, 100, 500), key=cost)
    assert found.groups["ships/"].bias_sigma == pytest.approx(best, rel=0.05)
    assert best == pytest.approx(spread, rel=0.5)
