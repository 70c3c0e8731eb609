"""A cell's strengths where the sea is modelled. Its neighbours need the sea's before they solve."""

from dataclasses import dataclass, replace

import numpy as np

from tilegeo.cell.modelling import FEWEST_TO_REFINE, Region, cell_strength, with_own_groups
from tilegeo.cell.window import ReducedCell, owned
from tilegeo.field.points import Points
from tilegeo.field.surface import Surface
from tilegeo.model.model import Model
from tilegeo.model.strength import SeaStrength, joined, sea_strength, with_strength
from tilegeo.numerics.threads import reproducible
from tilegeo.store.work import Stored, loaded, scratch
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import Cell

_POINTS_OF_OUTLINE = 9
"""Along each parallel that bounds a cell. So many also outline a polar cap."""


@dataclass(frozen=True, eq=False)
class Strengths:
    gravity: Surface | None = None
    sea: SeaStrength | None = None
    """None if the cell has too few data of the sea to have a say."""


def find_strengths(job: Job, cell: ReducedCell, region: Region) -> Stored[Strengths]:
    """That of the gravity field comes first, or a seamount would pass for a current."""

    def find() -> Strengths:
        if region.model.sea is None:
            return Strengths()
        window = cell.window.load()
        sample = window.fit_sample
        model = with_own_groups(region, window, far=sample[:0])
        model = region.model_down_to(model, float(sample.points.height.min(initial=0)))
        gravity = cell_strength(job, region, model, sample)
        of_sea = sample[np.flatnonzero(sample.points.is_of_sea)]
        if len(of_sea) < FEWEST_TO_REFINE:
            return Strengths(gravity)
        model = with_strength(model, gravity, of_tracks=region.is_led_by_tracks(job))
        own = owned(job, cell.rows.cell, of_sea).points
        return Strengths(gravity, sea_strength(model, model.applied(of_sea), own))

    stored = (scratch(job) / "strengths").file(cell.rows.cell.name, Strengths)
    with reproducible():
        stored.find_or_compute(find)
    return stored


def with_strengths(
    job: Job, cell: Cell, region: Region, model: Model, found: list[Stored[Strengths]]
) -> Model:
    """The first that was `found` is the cell's own, and the rest are those of the cells near it."""
    if model.sea is None or not found:
        return model
    strengths = [*loaded(found)]
    west, east, south, north = cell.box
    longitude, latitude = np.meshgrid(np.linspace(west, east, _POINTS_OF_OUTLINE), [south, north])
    outline = Points.of("potential", longitude.ravel(), latitude.ravel())
    size = joined([one.sea for one in strengths if one.sea is not None], outline)
    model = replace(model, sea=replace(model.sea, size=size))
    return with_strength(model, strengths[0].gravity, of_tracks=region.is_led_by_tracks(job))
