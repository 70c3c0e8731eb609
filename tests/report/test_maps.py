"""Where things land on the report's maps, and in which colours."""

import base64
import io

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.image import imread
from matplotlib.quiver import Quiver

from tilegeo import plot_map
from tilegeo.report.explorer import explorer_of
from tilegeo.report.grids import Box
from tilegeo.report.maps import coverage_figure, residual_figure

BOX = Box(175.0, 185.0, -5.0, 5.0)
CELLS = pd.DataFrame({"cell": ["r1c1"], "west": [175.0], "south": [-5], "north": [5.0]})
NOWHERE = pd.DataFrame({"longitude": [], "latitude": []})


def sea():
    """A topography that rises to the north, and one current everywhere."""
    axes = {"latitude": np.linspace(-5, 5, 11), "longitude": np.linspace(175, 185, 11)}
    rising = xr.DataArray(np.add.outer(axes["latitude"], 0 * axes["longitude"]), axes)
    grids = {
        "mean_dynamic_topography": rising,
        "current_east": 0 * rising + 0.3,
        "current_north": 0 * rising + 0.4,
    }
    grids |= {f"{name}_sigma": grid for name, grid in grids.items()}
    about = {"long_name": "sea", "units": "m"}
    return xr.Dataset({name: grid.assign_attrs(about) for name, grid in grids.items()})


def test_dots_land_at_their_places_across_the_date_line():
    places = pd.DataFrame({"longitude": [-177.5, 177.5], "latitude": [2.5, -4]})
    places = places.assign(residual=[1.0, -3], misfit=[np.nan, 1])
    left, right, *_ = residual_figure(BOX, places, "ships", "mGal").axes
    residuals = left.collections[0]
    np.testing.assert_array_equal(residuals.get_offsets(), [[182.5, 2.5], [177.5, -4]])
    np.testing.assert_allclose(residuals.get_clim(), [-3, 3], rtol=0.01)
    np.testing.assert_array_equal(right.collections[0].get_offsets(), [[177.5, -4]])
    assert left.xaxis.get_major_formatter()(182) == "178°W"


def test_job_without_data_has_a_map_of_its_cells():
    (axes,) = coverage_figure(BOX, CELLS, NOWHERE.assign(data=[]), NOWHERE).axes
    assert [line.get_marker() for line in axes.lines] == ["None"]  # the coast alone
    assert [(text.get_text(), text.xy) for text in axes.texts] == [("r1c1", (175, 5))]


def test_explorer_has_north_up_and_leaves_missing_nodes_clear():
    result = sea()
    result["mean_dynamic_topography"][0, -1] = np.nan
    layer = explorer_of(result, NOWHERE).layers["mean_dynamic_topography"]
    pixels = imread(io.BytesIO(base64.b64decode(layer.image)))
    green = pixels[:, 0, 1]
    assert (np.diff(green) < 0).all()
    assert np.argwhere(pixels[..., 3] == 0).tolist() == [[10, 10]]
    share = ((np.linspace(5, -5, 11) - layer.low) / (layer.high - layer.low)).clip(0, 1)
    np.testing.assert_allclose(pixels[:, 0], colormaps["viridis"](share), atol=0.02)


def test_currents_are_drawn_on_their_topography():
    axes = plot_map(sea(), "mean_dynamic_topography").axes[0]
    (arrows,) = [one for one in axes.collections if isinstance(one, Quiver)]
    np.testing.assert_allclose(np.column_stack([arrows.U, arrows.V]), [[0.3, 0.4]] * 121)
