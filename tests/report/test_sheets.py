"""The page's own drawing: its colours, its ticks, and where things land on a map."""

import base64
import io
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import colormaps
from PIL import Image

from tilegeo.report.explorer import explorer_of
from tilegeo.report.pictures import Scale, round_values
from tilegeo.report.sheets import coverage_sheet, grid_sheets, residual_sheets

BOX = (175.0, 185.0, -5.0, 5.0)
CELLS = pd.DataFrame({"cell": ["r1c1"], "west": [175.0], "north": [5.0]})
NOWHERE = pd.DataFrame({"longitude": [], "latitude": []})


def pixels_of(png):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(png)))).astype(int)


@pytest.mark.parametrize(
    ("ours", "theirs"), [("value", "viridis"), ("error", "magma_r"), ("signed", "RdBu_r")]
)
def test_colours_are_matplotlibs(ours, theirs):
    share = np.append(np.linspace(-0.2, 1.2, 500), np.nan)
    found = Scale(ours, 10, 30).pixels(10 + 20 * share).astype(int)
    assert np.abs(found - colormaps[theirs](share, bytes=True)).max() <= 12


@given(st.floats(-1e4, 1e4), st.floats(1e-3, 1e4), st.integers(4, 12))
def test_ticks_are_round_and_neither_few_nor_many(low, span, most):
    ticks = round_values(low, low + span, most)
    assert 1 <= ticks.size <= most + 1
    assert low - 1e-6 * span <= ticks[0] and ticks[-1] <= low + span * (1 + 1e-6)
    assert all(f"{step:.3e}"[:5] in ("1.000", "2.000", "5.000") for step in np.diff(ticks))


def test_dots_land_at_their_places_across_the_date_line():
    places = pd.DataFrame(
        {"longitude": [-177.5, 177.5, 20], "latitude": [2.5, -4, 0], "residual": [1.0, -1, 0]}
    )
    residuals, misfits = residual_sheets(BOX, places.assign(misfit=[np.nan, 1, 0]), "ships", "mGal")
    pixels = pixels_of(residuals.dots)
    (height, width), drawn = pixels.shape[:2], pixels[..., 3] > 0
    for is_red, expected in ((True, [0.25, 0.75]), (False, [0.9, 0.25])):
        own = drawn & ((pixels[..., 0] > pixels[..., 2]) == is_red)
        np.testing.assert_allclose(
            np.argwhere(own).mean(axis=0) / [height, width], expected, atol=0.003
        )
    assert (pixels_of(misfits.dots)[..., 3] > 0).sum() == drawn.sum() / 2
    meridians = {label: x for x, label in residuals.frame.meridians}
    assert meridians["178°W"] == pytest.approx(0.7 * residuals.frame.width, abs=0.1)


def test_job_without_data_has_a_map_of_its_cells():
    sheet = coverage_sheet(BOX, CELLS, NOWHERE.assign(data=[]), NOWHERE)
    assert not pixels_of(sheet.dots).any()
    assert sheet.names == ((0, 0, "r1c1"),)


def test_north_is_up_for_grids_and_for_currents():
    axes = {"latitude": np.linspace(-5, 5, 11), "longitude": np.linspace(175, 185, 11)}
    rising = xr.DataArray(np.add.outer(axes["latitude"], 0 * axes["longitude"]), axes)
    grids = {
        "mean_dynamic_topography": rising,
        "current_east": 0 * rising + 0.3,
        "current_north": 0 * rising + 0.4,
    }
    about = {"long_name": "sea", "units": "m"}
    result = xr.Dataset(
        {
            name + end: one.assign_attrs(about)
            for name, one in grids.items()
            for end in ("", "_sigma")
        }
    )
    explorer = explorer_of(result, NOWHERE)
    green = pixels_of(explorer.layers["mean_dynamic_topography"].image)[:, 0, 1]
    assert (np.diff(green) < 0).all()
    (arrows,) = [
        sheet.arrows
        for pair in grid_sheets(result, explorer, CELLS)
        for sheet in pair
        if sheet.arrows
    ]
    tail, tip = (
        np.array(re.findall(r"M(\S+) (\S+) (\S+) (\S+)", arrows), float)
        .reshape(121, 2, 2)
        .swapaxes(0, 1)
    )
    np.testing.assert_allclose(
        (tip - tail) / np.hypot(*(tip - tail).T)[:, None], [[0.6, -0.8]] * 121, atol=0.01
    )
