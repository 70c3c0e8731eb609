"""Weighting several global models, all of them simulated."""

from dataclasses import replace

import numpy as np
import pytest

import tilegeo
from benchmarks.satellites import random_earth, with_errors

TRUTH = random_earth(120)
DEGREE = np.arange(121)
LEVEL = np.full(121, 1e-10)
STEEP = 1e-12 * np.exp(DEGREE[:101] / 15)
"""The sigmas of a combined model and of a satellite-only one. They cross at degree 69."""


def models(understated=1.0):
    random = np.random.default_rng(1)
    combined = with_errors(TRUTH, LEVEL * understated, "combined", random)
    combined = replace(combined, error_power=combined.error_power / understated**2)
    return combined, with_errors(TRUTH, STEEP, "satellite", random)


def error_power(model):
    truth = TRUTH.truncated(model.max_degree)
    return ((model.cosine - truth.cosine) ** 2 + (model.sine - truth.sine) ** 2).sum(axis=1)


def test_mean_is_better_than_either_and_states_its_true_errors():
    combined, satellite = models()
    mean = tilegeo.combine_models([satellite, combined])
    near_crossing = slice(62, 77)
    best = np.minimum(error_power(combined)[:101], error_power(satellite))
    assert error_power(mean)[near_crossing].sum() < 0.75 * best[near_crossing].sum()
    assert np.mean(error_power(mean)[10:] / mean.error_power[10:]) == pytest.approx(1, abs=0.07)
    np.testing.assert_array_equal(mean.cosine[101:], combined.cosine[101:])
    np.testing.assert_allclose(mean.sine, tilegeo.combine_models([combined, satellite]).sine)


def test_errors_grow_where_the_models_disagree():
    mean = tilegeo.combine_models(models(understated=3.0))
    near_crossing = slice(62, 77)
    ratio = error_power(mean)[near_crossing] / mean.error_power[near_crossing]
    assert ratio.mean() == pytest.approx(1, abs=0.15)


def test_other_constants_and_another_tide_system_change_nothing():
    combined, satellite = models()
    gm, radius = 3.986e14, 6_371_000.0
    factor = satellite.gm / gm * (satellite.radius / radius) ** DEGREE[:101]
    other = replace(
        satellite,
        gm=gm,
        radius=radius,
        cosine=satellite.cosine * factor[:, None],
        sine=satellite.sine * factor[:, None],
        error_power=satellite.error_power * factor**2,
    ).in_tide_system("zero_tide")
    found, expected = (tilegeo.combine_models([one, combined]) for one in (other, satellite))
    assert (found.gm, found.radius, found.tide_system) == (TRUTH.gm, TRUTH.radius, "tide_free")
    np.testing.assert_allclose(found.cosine, expected.cosine, rtol=0, atol=1e-18)
    np.testing.assert_allclose(found.error_ceiling(), expected.error_ceiling())


def test_only_satellites_set_a_ceiling():
    combined, satellite = models()
    assert combined.error_ceiling() is None
    ceiling = tilegeo.combine_models([combined, satellite]).truncated(110).error_ceiling()
    np.testing.assert_allclose(ceiling[3:101], 4 * satellite.error_degree_variances()[3:])
    assert np.isinf(ceiling[101:]).all()


def test_model_without_sigmas_is_named():
    combined, satellite = models()
    with pytest.raises(tilegeo.InputError, match="satellite lacks the sigmas"):
        tilegeo.combine_models([combined, replace(satellite, error_power=None)])


def test_real_models_are_told_apart(data):
    names = ["EGM2008_to360.gfc.gz", "EGM96.gfc.gz", "EIGEN-6S.gfc", "ITU_GGC16_headerless.txt"]
    ceilings = [tilegeo.read_icgem(data / "ggm" / name).error_ceiling() for name in names]
    assert [one is not None for one in ceilings] == [False, False, True, True]
