"""Whether the data hold the terrain's attraction, and if so the ground to remove and restore."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tilegeo.covariance.kriging import Slope, pooled, slope_on
from tilegeo.field.masses import ABOVE_ALL_TERRAIN
from tilegeo.field.points import random_rank
from tilegeo.field.quantities import GRAVITY, MILLIGAL, quantity_named
from tilegeo.field.surface import Surface
from tilegeo.field.terrain import ROCK_DENSITY, plate_gradient
from tilegeo.findings import Finding, routine
from tilegeo.reduction.background import Background, StoredBackground
from tilegeo.reduction.land import Ground, Land
from tilegeo.reduction.masses import RegionalMasses
from tilegeo.reduction.outline import Uncertainty
from tilegeo.reduction.rows import PLACE, CellRows, folder_of, fullest_cells, stored_table
from tilegeo.store.earlier import kept
from tilegeo.store.encoding import digest
from tilegeo.store.work import scratch
from tilegeo.workflow.entries import Data, PointSet
from tilegeo.workflow.job import Job

_LEAST_SLOPE = 0.25 * plate_gradient(ROCK_DENSITY)
_MOST_SLOPE = 2 * plate_gradient(ROCK_DENSITY)
"""In mGal/m. Ice gives a third of rock's slope.

Twice as much is no terrain, but a mistake in the reduction.
"""
_SIGNIFICANT = 4.0
"""In sigmas. A slope, or a change of the density, is believed only beyond this."""
_LEAST_CHANGE = 0.03
"""Of the density. Less does not matter, and would make an update solve all cells again."""
_CLEARANCE = 100.0
"""Metres above the ground, beyond twice its error, from which a set of points is taken to fly."""
_FEW_BURIED = 0.2
"""Of a data set at one level. A ship's grid may reach so far ashore."""
_MOST_FOR_DENSITY = 10_000
"""So many stations tell it to a percent."""
_NO_TRACE = (
    "The data show little of the attraction of {}, so it is not removed. "
    'To insist, set reduction = "rtm".'
)


@dataclass(frozen=True)
class _Found:
    fingerprint: str
    """Empty if gravity does not depend on height."""
    notes: list[Finding]


def find_ground(job: Job, cells: list[CellRows]) -> StoredBackground:
    """The cells' background with the ground, and with the notes on it alone."""
    given = cells[0].background
    stored = scratch(job).file("ground_arrays", Ground)

    def find() -> _Found:
        ground, notes = _ground(job, cells, given.load(job))
        if ground is None:
            return _Found("", notes)
        stored.save(ground)
        return _Found(digest(ground.masses, ground.density, ground.in_the_air, ground.gaps), notes)

    found = scratch(job).file("ground", _Found).find_or_compute(find)
    ground = stored if found.fingerprint else None
    return replace(given, notes=found.notes, ground=ground, ground_fingerprint=found.fingerprint)


def _ground(
    job: Job, cells: list[CellRows], background: Background
) -> tuple[Ground | None, list[Finding]]:
    workflow = job.workflow
    land = background.land
    present = [
        source for source in workflow.sources if any(rows.count(job, source) for rows in cells)
    ]
    samples = [(source, _sample(job, source, cells)) for source in present]
    low = [
        (source, table)
        for source, table in samples
        if isinstance(source, Data) and _feels_terrain(source, table)
    ]
    rising = [(data, table) for data, table in low if _rises(data, _on_dry_land(land, table))]
    is_expected = workflow.expects_terrain and bool(low)
    is_expected = is_expected and not any(_is_buried(land, data, table) for data, table in low)
    if not (rising or is_expected):
        return None, []

    margin = max(workflow.margin(data) + (data.mean_over or 0) / 2 for data, _ in low)
    places = pd.concat([table for _, table in rising or low])
    masses = RegionalMasses(job, cells, background, [data for data, _ in rising], places, margin)
    ground, uncertainty = _with_masses(job, land, masses, samples, with_floor=is_expected)
    notes = []
    if is_expected:
        on_land, at_sea = _traces(job, replace(background, ground=ground), low)
        if not rising and _is_absent(pooled(on_land + at_sea)):
            return None, [routine(_NO_TRACE.format("the DEM's terrain"))]
        if _is_absent(pooled(at_sea)):
            ground, uncertainty = _with_masses(job, land, masses, samples, with_floor=False)
            notes.append(routine(_NO_TRACE.format("the DEM's sea floor")))

    density = _density(job, replace(background, ground=ground), rising)
    ground = replace(ground, gaps=masses.gaps(uncertainty, density))
    potential_sigma = uncertainty.potential_sigma(land.degree, MILLIGAL * plate_gradient(density))
    ground = replace(ground, density=density, potential_sigma=potential_sigma)
    notes += map(routine, _notes(background, ground, [source.name for source, _ in rising]))
    if land.dem is None:
        for source, table in samples:
            if folder_of(job, source) not in ground.in_the_air and table["lacks_height"].any():
                text = f"{source.name}: the rows without a height are put on that ground."
                notes.append(routine(text))
    return ground, notes


def _with_masses(
    job: Job,
    land: Land,
    masses: RegionalMasses,
    samples: list[tuple[Data | PointSet, pd.DataFrame]],
    with_floor: bool,
) -> tuple[Ground, Uncertainty]:
    """The ground with the stated density, and as yet without the error of its potential."""
    relief = masses.relief(with_floor)
    uncertainty = masses.uncertainty(is_dem_itself=relief is None)
    top = relief or (None if land.dem is None else land.dem.overview)
    assert top is not None
    sigma = uncertainty.height_sigma(land.degree)
    flying = [
        folder_of(job, source)
        for source, table in samples
        if _flies(source, table, top.surface, sigma)
    ]
    ground = Ground(
        masses=relief,
        density=land.rock_density,
        in_the_air=flying,
        relief=uncertainty.relief,
        height_sigma=sigma,
        potential_sigma=sigma,
    )
    return ground, uncertainty


def _sample(job: Job, source: Data | PointSet, cells: list[CellRows]) -> pd.DataFrame:
    fullest = fullest_cells(job, [source], cells)
    table = pd.concat([stored_table(job, rows, source) for rows in fullest])
    return table.drop_duplicates(PLACE)


def _feels_terrain(data: Data, table: pd.DataFrame) -> bool:
    sees_gravity = "gravity" in quantity_named(data.signal).fields
    return sees_gravity and table["height"].min() < ABOVE_ALL_TERRAIN


def _on_dry_land(land: Land, table: pd.DataFrame) -> pd.DataFrame:
    return table[~land.is_under_water(*table[PLACE].to_numpy().T)]


def _rises(data: Data, table: pd.DataFrame) -> bool:
    if data.signal not in GRAVITY:
        return False
    longitude, latitude, height = table[PLACE].to_numpy().T
    slope = slope_on(longitude, latitude, (table["value"] - table["reference"]).to_numpy(), height)
    return max(_LEAST_SLOPE, _SIGNIFICANT * slope.sigma) < slope.estimate < _MOST_SLOPE


def _is_buried(land: Land, data: Data, table: pd.DataFrame) -> bool:
    """Data at one level under the hills have been continued there, and feel no hill as it is."""
    if not isinstance(data.height, float) or land.dem is None:
        return False
    longitude, latitude, _ = table[PLACE].to_numpy().T
    top = land.dem.height(longitude, latitude, extended=True)
    return bool(np.mean(top > data.height + _CLEARANCE) > _FEW_BURIED)


def _flies(
    source: Data | PointSet, table: pd.DataFrame, top: Surface, height_sigma: Surface
) -> bool:
    """Or otherwise keeps its own height, like the sea's surface and whatever lies at one level."""
    quantity = quantity_named(source.signal)
    if quantity.is_oceanic or quantity.is_from_satellites or isinstance(source.height, float):
        return True
    longitude, latitude, height = table[PLACE].to_numpy().T
    allowance = _CLEARANCE + 2 * height_sigma.at(longitude, latitude, extended=True)
    return bool(np.median(height - top.at(longitude, latitude, extended=True) - allowance) > 0)


def _traces(
    job: Job, background: Background, sets: list[tuple[Data, pd.DataFrame]]
) -> tuple[list[Slope], list[Slope]]:
    """The share of the terrain's effect that each data set shows, on land and at sea."""
    on_land = []
    at_sea = []
    for data, table in sets:
        longitude, latitude, _ = table[PLACE].to_numpy().T
        is_ashore = background.land.top_of_masses(longitude, latitude) != 0
        on_land.append(_share_of_effect(job, background, data, table[is_ashore]))
        at_sea.append(_share_of_effect(job, background, data, table[~is_ashore]))
    return on_land, at_sea


def _is_absent(share: Slope) -> bool:
    """To remove an effect of which the data hold less than half would make them rougher."""
    return share.estimate + _SIGNIFICANT * share.sigma < 0.5


def _density(job: Job, background: Background, rising: list[tuple[Data, pd.DataFrame]]) -> float:
    """The stated density, unless the stations show one that differs significantly."""
    land = background.land
    shares = []
    for sets in job.workflow.like_sets:
        tables = [_on_dry_land(land, table) for data, table in rising if data in sets]
        if tables:
            table = pd.concat(tables).drop_duplicates(PLACE)
            first = next(data for data, _ in rising if data in sets)
            shares.append(_share_of_effect(job, background, first, table))
    share = pooled(shares)
    estimate = land.rock_density * share.estimate
    tolerance = land.rock_density * max(_LEAST_CHANGE, _SIGNIFICANT * share.sigma)
    if abs(land.rock_density - estimate) <= tolerance:
        return land.rock_density
    fresh = round(float(estimate), -1)
    return kept(job, "density", fresh, lambda earlier: abs(earlier - estimate) <= tolerance)


def _share_of_effect(job: Job, background: Background, data: Data, table: pd.DataFrame) -> Slope:
    rank = random_rank(table["longitude"].to_numpy(), table["latitude"].to_numpy())
    table = table.iloc[np.argsort(rank, kind="stable")[:_MOST_FOR_DENSITY]]
    longitude, latitude, height = table[PLACE].to_numpy().T
    on_ground = background.land.is_on_ground(folder_of(job, data))
    effect = background.terrain_values(data.signal, longitude, latitude, height, on_ground)
    return slope_on(longitude, latitude, (table["value"] - table["reference"]).to_numpy(), effect)


def _notes(background: Background, ground: Ground, rising: list[str]) -> list[str]:
    if background.workflow.removes_terrain and ground.density == background.land.rock_density:
        return []
    density = f"{ground.density:,.0f} kg/m³"
    done = f"terrain's attraction is removed and restored, with a density of {density}."
    if rising:
        notes = [f"{', '.join(rising)}: gravity rises with the stations' heights, so the {done}"]
    else:
        notes = [f"The {done}"]
    if background.dem is None:
        notes.append(
            "There is no DEM, so the grids lie on the ground that the stations outline, "
            "which `surface_height` records. Its uncertainty is part of the errors. "
            "Add a DEM under [terrain] for a better result."
        )
    return notes
