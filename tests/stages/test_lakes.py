"""DEMs of Lake Victoria, as if it were 300 m deep."""

import numpy as np
import pytest
from scipy.ndimage import distance_transform_edt

from tests import toy_earth as toy
from tilegeo.formats.coastlines import is_lake
from tilegeo.reduction.background import Background
from tilegeo.workflow.job import load_job

BOUNDS, LEVEL, MIDDLE = (32.5, 33.5, -1.5, -0.5), 1134.0, (np.array([33.0]), np.array([-1.2]))


def background_with(folder, depth):
    def heights(longitude, latitude):
        lake = is_lake(longitude, latitude)
        offshore, inland = distance_transform_edt(lake), distance_transform_edt(~lake)
        return LEVEL - depth * (offshore / 15).clip(0, 1) + inland.clip(0, 10) / 2

    data = [{"path": "none.csv", "quantity": "gravity_anomaly"}]
    return Background.read(
        load_job(
            toy.workflow(folder, BOUNDS, data, ["geoid"], terrain=toy.dem(folder, BOUNDS, heights))
        )
    )


@pytest.mark.parametrize("depth", [0.0, 300.0])
def test_a_lake_is_water_up_to_its_shore(tmp_path, depth):
    background = background_with(tmp_path, depth)
    height = background.land.height(*MIDDLE)
    assert height == pytest.approx(LEVEL, abs=5)
    model = background.model_at(*MIDDLE, height)
    # Geoid less height anomaly is (Δg H − 4πG ∫ ρ z dz)/γ under level layers, with z above the sea.
    rock, water = (
        toy.ROCK * (height - depth) ** 2 / 2,
        1000 * (height**2 - (height - depth) ** 2) / 2,
    )
    expected = (model("gravity_anomaly") * height - 4e5 * np.pi * toy.G * (rock + water)) / 978_000
    # The water makes 0.04 m.
    assert model("geoid") - model("height_anomaly") == pytest.approx(expected, abs=0.004)
