"""Simulated jobs whose truth shares no code with tilegeo.

They lie in cases/known_truth, beside the real data.
"""

import tomllib
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import tilegeo
from benchmarks.real_data import DATA
from benchmarks.scoreboard.rivals import EGM2008, egm2008
from benchmarks.scoreboard.scores import Score

FOLDER = DATA.parent / "cases" / "known_truth"


def workflow_of(name, folder):
    workflow = tomllib.loads((FOLDER / f"{name}.toml").read_text())
    for section in (workflow["reference"], workflow.get("terrain", {}), *workflow["data"]):
        section |= {
            key: FOLDER / section[key] for key in ("model", "dem", "path") if key in section
        }
    workflow["output"]["path"] = folder / "result.zarr"
    return workflow


def _nodes(workflow, truth_name):
    """The result and the truth, as tables of the same nodes."""
    result = tilegeo.run(workflow, overwrite=True)
    truth = xr.load_dataset(FOLDER / f"{truth_name}_truth.nc")
    return (one.to_dataframe(["latitude", "longitude"]).reset_index() for one in (result, truth))


def _score(quantity, result, truth, model=None):
    error, sigma = result[quantity] - truth[quantity], result[f"{quantity}_sigma"]
    unit = "mGal" if quantity == "gravity_anomaly" else "cm"
    return Score(quantity.replace("_", " "), unit, result, error, sigma, model)


def alps(name, folder):
    result, truth = _nodes(workflow_of(name, folder), "alps")
    ground = truth.assign(height=truth["surface_height"])
    for quantity in ("height_anomaly", "gravity_anomaly"):
        yield _score(quantity, result, truth, egm2008(quantity, ground) - truth[quantity])
    yield _score("geoid", result, truth, egm2008("geoid", ground) - truth["geoid"])


def level(name, folder):
    """The truth is EGM2008, so that is no rival."""
    yield _score("height_anomaly", *_nodes(workflow_of(name, folder), name))


def sea(folder):
    workflow = workflow_of("sea", folder)
    workflow["output"]["quantities"].append("mean_dynamic_topography")
    result, truth = _nodes(workflow, "sea")
    for quantity in workflow["output"]["quantities"]:
        yield _score(quantity, result, truth)


def alps_heights(folder):
    """Every second benchmark gets its normal height from the others and EGM2008, which is the
    truth.
    """
    table = pd.read_csv(FOLDER / "benchmarks.csv")
    known, wanted = table[::2], table[1::2]
    found = tilegeo.orthometric_heights(known, wanted, geoid=EGM2008, kind="normal").points
    error = np.asarray(found["orthometric_height"] - wanted["orthometric_height"])
    yield Score(
        "normal heights from GNSS", "cm", wanted, error, found["orthometric_height_sigma"], None
    )


CASES = {
    **{name: partial(alps, name) for name in ("alps", "alps_ellipsoidal", "alps_no_heights")},
    **{name: partial(level, name) for name in ("level_46N", "level_70N")},
    "sea": sea,
    "alps_heights": alps_heights,
}
