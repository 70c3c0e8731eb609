"""A cell's strengths where the data are tracks. Its neighbours need them before they solve."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tilegeo.cell.far_zone import reach_of
from tilegeo.cell.modelling import FEWEST_TO_REFINE, Region, with_own_groups
from tilegeo.cell.window import ReducedCell, owned
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.field.surface import Surface
from tilegeo.model.gravity import near_ground, surface_gravity
from tilegeo.model.model import Model
from tilegeo.model.strength import Estimate, gravity_strength, joined, sea_strength, with_strength
from tilegeo.numerics.threads import reproducible
from tilegeo.store.work import Stored, loaded, scratch
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import Cell

_REACH = 2.5
"""In degrees from a cell: its margin, and three widths of the bell of another cell's say."""
_POINTS_OF_OUTLINE = 9
"""Along each parallel that bounds a cell. So many also outline a polar cap."""


@dataclass(frozen=True, eq=False)
class Strengths:
    """Each is None if the cell has too few data to have a say."""

    gravity: Estimate | None = None
    sea: Estimate | None = None


def find_strengths(job: Job, cell: ReducedCell, region: Region) -> Stored[Strengths]:
    """That of the gravity field comes first, or a seamount would pass for a current."""
    of_tracks = region.is_led_by_tracks(job)

    def estimate(
        data: Observations, model: Model, size_of: Callable[[Model, Observations], Surface | None]
    ) -> Estimate | None:
        if len(data) < FEWEST_TO_REFINE:
            return None
        own = owned(job, cell.rows.cell, data)
        return Estimate.of(size_of(model, model.applied(data)), data.points, own.points)

    def find() -> Strengths:
        if not region.shares_strengths(job):
            return Strengths()
        window = cell.window.load()
        sample = window.fit_sample
        model = with_own_groups(region, window, far=sample[:0])
        model = region.model_down_to(model, float(sample.points.height.min(initial=0)))
        telling = near_ground(sample) if of_tracks else surface_gravity(sample)
        gravity = estimate(telling, model, partial(gravity_strength, of_tracks=of_tracks))
        if model.sea is None:
            return Strengths(gravity)
        if gravity is not None:
            model = with_strength(model, gravity.size, of_tracks=of_tracks)
        of_sea = sample[np.flatnonzero(sample.points.is_of_sea)]
        return Strengths(gravity, estimate(of_sea, model, sea_strength))

    stored = (scratch(job) / "strengths").file(cell.rows.cell.name, Strengths)
    with reproducible():
        stored.find_or_compute(find)
    return stored


def cells_with_a_say(job: Job, cell: Cell) -> list[Cell]:
    return [cell, *job.tiling.within_reach(cell, min(_REACH, reach_of(job)))]


def with_strengths(
    job: Job, cell: Cell, region: Region, model: Model, found: list[Stored[Strengths]]
) -> Model:
    """From those that the `cells_with_a_say` have `found`."""
    if not found:
        return model
    strengths = [*loaded(found)]
    west, east, south, north = cell.box
    longitude, latitude = np.meshgrid(np.linspace(west, east, _POINTS_OF_OUTLINE), [south, north])
    outline = Points.of("potential", longitude.ravel(), latitude.ravel())
    if model.sea is not None:
        size = joined([one.sea for one in strengths if one.sea is not None], outline)
        model = replace(model, sea=replace(model.sea, size=size))
    size = joined([one.gravity for one in strengths if one.gravity is not None], outline)
    return with_strength(model, size, of_tracks=region.is_led_by_tracks(job))
