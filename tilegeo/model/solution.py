"""Solving under a model: once to find the outliers, and again if they are to lose their weight."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tilegeo.collocation.screening import LeftOut, leave_one_out, leave_tracks_out
from tilegeo.collocation.solvers import Solver
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.field.quantities import QUANTITY_NAMES
from tilegeo.field.separation import plate_separation
from tilegeo.model.model import Model
from tilegeo.numerics import robust
from tilegeo.numerics.arrays import Floats

_WORTH_SOLVING = 0.5
"""Outliers that all deserve more of their weight pull too little to be worth a second solve."""
_LENIENCE = 3.0
"""On the threshold for a far zone's means, where the strength is unknown and may be so large."""


@dataclass(frozen=True, eq=False)
class Screened:
    solver: Solver
    left_out: LeftOut
    weight: Floats
    """The share of its weight that each observation has in the solver."""
    ratios: Floats
    """Residual/sigma of the sound measurements, and else NaN. At sea, whole passes are left out."""


def screened(model: Model, data: Observations, solve: Callable[[Observations], Solver]) -> Screened:
    """The model has been applied to the `data`."""
    solver = solve(data)
    left_out = leave_one_out(solver.solution, data, model.threshold)
    of_means = robust.weight(np.nan_to_num(left_out.ratio), _LENIENCE * model.threshold)
    left_out = replace(left_out, weight=np.where(data.samples > 0, of_means, left_out.weight))
    is_sound = ~left_out.is_outlier
    is_test = is_sound & (data.samples == 0)
    is_pass = data.points.is_sea_level & (model.sea is not None)
    of_passes = leave_tracks_out(solver.solution, data, np.flatnonzero(is_test & is_pass))
    grids = [name for name, group in model.groups.items() if group.is_grid]
    is_single = ~is_pass & ~np.isin(model.group_names(data), grids)
    ratios = np.where(is_test & is_single, left_out.ratio, of_passes)

    weight: Floats = np.ones(len(data))
    if model.outliers == "removed" and 0 < is_sound.mean() < 1:
        weight = is_sound.astype(float)
        del solver  # not two in memory
        solver = solve(data[np.flatnonzero(is_sound)])
    elif model.outliers == "downweighted" and left_out.weight.min() < _WORTH_SOLVING:
        weight = left_out.weight
        sigma = np.sqrt(data.sigma**2 + left_out.further_variance)
        if not solver.raise_noise(sigma):
            del solver
            solver = solve(replace(data, sigma=sigma))
    return Screened(solver, left_out, weight, ratios)


def with_geoid_heights_raised(
    model: Model,
    data: Observations,
    predict: Callable[[Observations, Points], tuple[Floats, Floats]],
) -> Observations:
    """Residual geoid heights under the ground as height anomalies on it: ζ = N − Δg H/γ.

    The residual field has its sources below the ground, and cannot be continued down to the geoid.
    So a first solve will `predict` Δg there, and its error variance joins the noise.
    """
    is_geoid = data.points.quantity == QUANTITY_NAMES.index("geoid")
    index = np.flatnonzero(is_geoid & (data.points.ground != 0))
    if not index.size:
        return data
    quantity = np.full(index.size, QUANTITY_NAMES.index("gravity_anomaly"))
    points = replace(data.points[index], quantity=quantity)
    per_anomaly = plate_separation(np.ones(index.size), points.latitude, points.ground, density=0.0)

    def raised(anomaly: Floats | float, variance: Floats) -> Observations:
        value = data.value.copy()
        sigma = data.sigma.copy()
        value[index] -= per_anomaly * anomaly
        sigma[index] = np.sqrt(sigma[index] ** 2 + per_anomaly**2 * variance)
        return replace(data, value=value, sigma=sigma)

    # The unknown term is much alike at neighbouring points, so it must not average away as noise.
    return raised(*predict(raised(0.0, index.size * model.covariance.variance(points)), points))
