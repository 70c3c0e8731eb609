"""Splitting altimetry into passes, and stacking their cycles."""

import numpy as np
import pandas as pd
import pytest

import tilegeo


def test_passes_are_split_and_cycles_stacked():
    tracks, random = tilegeo.ground_tracks("topex", (0, 15, 30, 40), (0, 9 * 9.9156)), np.random.default_rng(0)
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
    assert np.std((profiles["value"] - np.sin(profiles["latitude"])) / profiles["sigma"]) == pytest.approx(1, abs=0.1)
