"""Counting the region's tracks, and making the model's groups of them."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from tilegeo.cell.window import Window
from tilegeo.covariance.kriging import thinned
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.observations import Observations
from tilegeo.field.quantities import quantity_named
from tilegeo.model.courses import MOMENTS, courses_of, moments
from tilegeo.model.groups import Group, group_name
from tilegeo.numerics.arrays import Flags, Floats
from tilegeo.numerics.robust import robust_sigma
from tilegeo.reduction.normal_points import as_normal_points
from tilegeo.workflow.entries import Data
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import Cell

_BLOCK = 0.1
"""In degrees. A track's area is the number of such blocks in which it has observations."""
_FEWEST_IN_SURVEY = 30
_MOST_SURVEYS = 30
"""Smaller surveys, and those beyond the largest so many, are taken together."""
_SURVEY_SIGMA = 0.3
_SURVEY_LENGTH = 50.0
"""In mGal and km, of a survey's correlated error: the ties and the spacing of its base stations."""
_GRID_SIGMA = 2.0
_GRID_LENGTH = 10.0
"""The same for a grid. Those from altimetry miss ships by so much, in their shortest waves."""
_GRID_PRIOR_TESTS = 3
"""That sigma counts as so many tests of the grid."""
_TESTING_CHORD = 2e3 / EARTH_RADIUS
"""A measurement within 2 km of a node tests it."""
_PASS_SIGMA = 0.01
_PASS_LENGTH = 25.0
"""In metres and km, of a pass's smooth error: what a filter leaves of its noise, and tides."""
_LONGEST_PASS = 1 / 24
"""In days."""
_SWATH = Group(
    kind="swath",
    bias_sigma=0.02,
    drift_sigma=0.03,
    correlated_sigma=0.005,
    correlation_length=10.0,
    is_smooth=True,
)
"""What a swath's calibration leaves of its bias and its roll; and its waves and internal tides."""
_COUNTS = ["observations", "area", "low", "flown", "pixels", "estimated", "nodes", "tests"]
_SUMS = dict.fromkeys([*_COUNTS, "stacked", "record", "noise", "misfit"], "sum")
_JOINED = {"data": "min", "label": "first"} | _SUMS | MOMENTS


def tally_tracks(job: Job, cell: Cell, window: Window) -> pd.DataFrame:
    """For each track's `name`, sums over the observations that the cell owns.

    They count `observations`, `area`, the `low` gravity, the heights that were `flown` in one
    pass, the `pixels` of swaths, the `nodes` of grids, and those whose `noise` is `estimated`. A
    grid has no area, so that measurements hold the level. `tests` and `misfit` are as in
    `_tests_of_grids`. `record` is the sum of the days over which the `stacked` rows are means.
    """
    data = window.observations
    points = data.points
    rows = window.rows
    is_own = job.tiling.owns(cell, points.longitude, points.latitude)
    is_grid = rows["is_grid"].to_numpy(bool)
    starts_block = np.zeros(len(data), int)
    starts_block[thinned(points.longitude, points.latitude, _BLOCK, data.track)] = 1
    times = pd.Series(points.time).groupby(data.track)
    duration = (times.transform("max") - times.transform("min")).to_numpy()
    table = moments(points).assign(
        name=data.track_names[data.track],
        data=rows["data"],
        label=rows["label"],
        observations=rows["measurements"],
        area=starts_block * ~is_grid,
        nodes=is_grid,
        low=points.is_surface_gravity,
        flown=points.is_sea_level & (duration > 0) & (duration < _LONGEST_PASS),
        pixels=np.isfinite(data.nadir_offset),
        stacked=rows["record"] > 0,
        record=rows["record"],
        estimated=rows["is_estimated"],
        noise=rows["noise"],
        **_tests_of_grids(data, is_grid),
    )
    return table[is_own].groupby("name").agg(_JOINED).reset_index()


def _tests_of_grids(data: Observations, is_grid: Flags) -> dict[str, Floats]:
    """For each node: 1 if a measurement is near, and then the variance of such differences.

    That is the grid's error as a value at a point. The likelihood would find too little, since
    part of it is the short waves that the grid has lost, which are not independent of the signal.
    """
    tests, misfit = np.zeros((2, len(data)))
    measured = np.flatnonzero(data.points.is_surface_gravity & ~is_grid)
    vectors = data.points.vectors.T
    for track in np.unique(data.track[is_grid]):
        nodes = np.flatnonzero(data.track == track)
        distance, nearest = cKDTree(vectors[nodes]).query(vectors[measured])
        is_near = distance < _TESTING_CHORD
        tested = nodes[nearest[is_near]]
        if tested.size > 1:
            # The level of each survey or cruise is not yet known.
            difference = pd.Series(data.value[measured[is_near]] - data.value[tested])
            difference -= difference.groupby(data.track[measured[is_near]]).transform("median")
            tests[tested] = 1
            misfit[tested] = robust_sigma(difference.to_numpy()) ** 2
    return {"tests": tests, "misfit": misfit}


def groups_of(
    job: Job, tallies: list[pd.DataFrame], normal_points: Collection[str]
) -> tuple[dict[str, Group], pd.DataFrame]:
    """The groups before any fit, and a table of the surveys and lines that have a `kind`.

    Each data set is a group, and each large survey is one. The table has the sums of
    `tally_tracks` and the `Course` of each, by its name. `normal_points` is as in `CellRows`.
    """
    tracks = pd.concat([one for one in tallies if len(one)]).groupby("name").agg(_JOINED)
    pool = tracks.index.str.partition("/").get_level_values(0) + "/"
    of_pools = tracks.groupby(pool).agg({"data": "min", "places": "sum"} | _SUMS)
    groups = {str(name): _group_of(job, sums, normal_points) for name, sums in of_pools.iterrows()}
    tracks["kind"] = [groups[name].kind for name in pool]
    is_survey = tracks["kind"] == "survey"
    stations = tracks.loc[is_survey, "places"]
    for name in sorted(stations[stations >= _FEWEST_IN_SURVEY].nlargest(_MOST_SURVEYS).index):
        groups[name] = groups[group_name(groups, name)]
    joined = np.where(is_survey, [group_name(groups, name) for name in tracks.index], tracks.index)
    tracks["label"] = tracks["label"].where(joined == tracks.index, "")
    table = tracks.groupby(joined).agg(_JOINED | {"kind": "first"}).query("kind != ''")
    table = table.drop(columns=list(MOMENTS)[1:]).join(courses_of(table))
    return groups, table.rename_axis("name").reset_index()


def _group_of(job: Job, sums: pd.Series, normal_points: Collection[str]) -> Group:
    """Of a data set, from the `sums` of its tracks."""
    workflow = job.workflow
    data = workflow.data[int(sums["data"])]
    if data.name in normal_points:
        data = as_normal_points(workflow, data)
    if data.are_stations and workflow.models_surveys and sums["low"]:
        survey = Group(kind="survey", bias_sigma=0.0, drift_sigma=0.0)
        if sums["nodes"]:
            squares = sums["misfit"] + _GRID_PRIOR_TESTS * _GRID_SIGMA**2
            sigma = math.sqrt(squares / (sums["tests"] + _GRID_PRIOR_TESTS))
            return replace(
                survey, is_grid=True, correlated_sigma=sigma, correlation_length=_GRID_LENGTH
            )
        given = workflow.stations.correlated_sigma
        sigma = _SURVEY_SIGMA if given is None else given
        return replace(survey, correlated_sigma=sigma, correlation_length=_SURVEY_LENGTH)
    if sums["pixels"] and workflow.models_sea and data.error_covariance is None:
        return _swath_of(data)
    kind = "cruise" if data in workflow.cruise_data else ""
    if workflow.models_sea and data.parameters and quantity_named(data.signal).is_sea_level:
        kind = "pass"
    # The errors of a stack differ from row to row, and stay with the rows.
    is_even = data.correlated_sigma is not None and not data.stack
    group = Group(
        kind=kind,
        correlated_sigma=data.correlated_sigma if is_even else math.nan,  # type: ignore[arg-type]
        correlation_length=data.correlation_length if is_even else math.nan,
        bias_sigma=(data.bias_sigma or math.inf) if "bias" in data.parameters else 0.0,
        drift_sigma=(data.tilt_sigma or math.inf) if "tilt" in data.parameters else 0.0,
    )
    is_described = data.correlated_sigma or data.error_covariance
    if is_described or not workflow.models_surveys or 2 * sums["flown"] < sums["places"]:
        return group
    return replace(
        group, correlated_sigma=_PASS_SIGMA, correlation_length=_PASS_LENGTH, is_smooth=True
    )


def _swath_of(data: Data) -> Group:
    """What the user states of its errors is where their fit starts."""
    return replace(
        _SWATH,
        bias_sigma=data.bias_sigma or _SWATH.bias_sigma,
        drift_sigma=data.tilt_sigma or _SWATH.drift_sigma,
        correlated_sigma=data.correlated_sigma or _SWATH.correlated_sigma,
    )
