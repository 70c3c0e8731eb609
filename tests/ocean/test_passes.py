"""Splitting altimetry into passes, and stacking their cycles."""

import numpy as np
import pandas as pd
import pytest

import tilegeo


def test_passes_are_split_and_cycles_stacked():
    tracks, random = (
        tilegeo.ground_tracks("topex", (0, 15, 30, 40), (0, 9 * 9.9156)),
        np.random.default_rng(0),
    )
    for seconds in (None, tracks["time"] * 86_400):
        found = tilegeo.split_passes(tracks["longitude"], tracks["latitude"], seconds)
        long = tracks.groupby("track")["time"].transform("size") > 5
        assert (pd.Series(found)[long].groupby(tracks["track"]).nunique() == 1).mean() > 0.95
        assert tracks["track"][long].groupby(found[long]).nunique().max() == 1
    table = tracks.assign(
        cycle=tracks["track"] // 254,
        track=tracks["track"] % 254,
        value=np.sin(tracks["latitude"]) + random.normal(0, 0.06, len(tracks)),
    )
    profiles = tilegeo.stack_cycles(table).dropna()
    assert profiles["count"].median() == 9
    assert np.std(
        (profiles["value"] - np.sin(profiles["latitude"])) / profiles["sigma"]
    ) == pytest.approx(1, abs=0.1)


def test_stacking_leaves_spikes_out_and_keeps_a_seamount_and_the_eddies():
    random, along = np.random.default_rng(0), np.arange(200)
    mean = 0.8 * np.exp(-(((along - 100) / 1.5) ** 2))
    eddies = 0.1 * np.sin(along / 8 + random.uniform(0, 2 * np.pi, (12, 1)))
    values = mean + eddies + random.normal(0, 0.015, eddies.shape)
    values[random.integers(0, 12, 13), np.arange(13) * 15 + 4] -= random.uniform(0.3, 2.5, 13)
    table = pd.DataFrame({"value": values.ravel(), "cycle": np.repeat(range(12), 200), "track": 1})
    profile = tilegeo.stack_cycles(table.assign(longitude=10.0, latitude=np.tile(0.06 * along, 12)))
    assert profile["spikes"].sum() == 13
    np.testing.assert_allclose(profile["value"], mean + eddies.mean(axis=0), atol=0.025)
