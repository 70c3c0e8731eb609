"""Whether gravity rises with the stations' heights; and if so, the ground whose attraction is removed and restored."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tilegeo.field.masses import ABOVE_ALL_TERRAIN
from tilegeo.field.quantities import GRAVITY, MILLIGAL, quantity_named
from tilegeo.field.surface import Surface
from tilegeo.field.terrain import ROCK_DENSITY, plate_gradient
from tilegeo.stages.common.background import Background, Ground, StoredBackground
from tilegeo.stages.common.masses import masses_of
from tilegeo.stages.common.rows import PLACE, CellRows, folder_of, fullest_cells, stored_table
from tilegeo.stations.ground import Slope, slope_on
from tilegeo.store.encoding import digest
from tilegeo.store.work import scratch, work_folder
from tilegeo.workflow.job import Job
from tilegeo.workflow.schema import Data, PointSet

_LEAST_SLOPE, _MOST_SLOPE = 0.25 * plate_gradient(ROCK_DENSITY), 2 * plate_gradient(ROCK_DENSITY)
"""In mGal/m. Ice gives a third of rock's slope. Twice as much is no terrain, but a mistake in the reduction."""
_PLAIN = 4.0
"""In sigmas. A slope, or a change of the density, is believed only beyond this."""
_LEAST_CHANGE = 0.03
"""Of the density. Less does not matter, and would make an update solve all cells again."""
_CLEARANCE = 100.0
"""Metres above the ground, beyond twice its own error, from which a set of points is taken to fly."""
_MOST_FOR_DENSITY = 20_000


@dataclass(frozen=True)
class _Found:
    fingerprint: str
    """Empty if gravity does not depend on height."""
    notes: list[str]


def find_ground(job: Job, cells: list[CellRows]) -> StoredBackground:
    """The cells' background with the ground, and with the notes on it alone."""
    given, stored = cells[0].background, scratch(job).file("ground_arrays", Ground)

    def find() -> _Found:
        ground, notes = _ground(job, cells, given.load(job))
        if ground is None:
            return _Found("", notes)
        stored.save(ground)
        return _Found(digest(ground.surface, ground.density, ground.in_the_air), notes)

    found = scratch(job).file("ground", _Found).find_or_compute(find)
    ground = stored if found.fingerprint else None
    return replace(given, notes=found.notes, ground=ground, ground_fingerprint=found.fingerprint)


def _ground(job: Job, cells: list[CellRows], background: Background) -> tuple[Ground | None, list[str]]:
    present = [source for source in job.workflow.sources if any(rows.count(job, source) for rows in cells)]
    samples = [(source, _sample(job, source, cells)) for source in present]
    rising = [(source, table) for source, table in samples if isinstance(source, Data) and _rises(source, table)]
    if not rising:
        return None, []
    low = [source for source, table in samples if table["height"].min() < ABOVE_ALL_TERRAIN]
    margin = max(job.workflow.margin(source) for source in low if isinstance(source, Data))
    surface, uncertainty = masses_of(job, cells, background, rising, margin)
    relief, height_sigma = uncertainty.relief, uncertainty.height_sigma(background.terrain_degree)
    top = surface or background.dry_dem
    assert top is not None
    flying = [folder_of(job, source) for source, table in samples if _flies(source, table, top, height_sigma)]
    ground = Ground(surface, background.rock_density, flying, relief, height_sigma, height_sigma)
    density = _density(job, replace(background, ground=ground), rising)
    potential_sigma = uncertainty.potential_sigma(background.terrain_degree, MILLIGAL * plate_gradient(density))
    ground = replace(ground, density=density, potential_sigma=potential_sigma)
    notes = _notes(background, ground, [source.name for source, _ in rising])
    for source, table in samples if not job.workflow.removes_terrain else []:
        if folder_of(job, source) not in flying and table["lacks_height"].any():
            notes.append(f"{source.name}: the rows without a height are put on that ground, and not at height 0.")
    return ground, notes


def _sample(job: Job, source: Data | PointSet, cells: list[CellRows]) -> pd.DataFrame:
    table = pd.concat([stored_table(job, rows, source) for rows in fullest_cells(job, source, cells)])
    return table.drop_duplicates(PLACE)


def _rises(data: Data, table: pd.DataFrame) -> bool:
    if data.signal not in GRAVITY:
        return False
    longitude, latitude, height = table[PLACE].to_numpy().T
    slope = slope_on(longitude, latitude, (table["value"] - table["reference"]).to_numpy(), height)
    return max(_LEAST_SLOPE, _PLAIN * slope.sigma) < slope.estimate < _MOST_SLOPE


def _flies(source: Data | PointSet, table: pd.DataFrame, top: Surface, height_sigma: Surface) -> bool:
    """Or otherwise keeps its own height, as the sea's surface does, and whatever the user has put at one level."""
    quantity = quantity_named(source.signal)
    if quantity.is_oceanic or quantity.is_from_satellites or isinstance(source.height, float):
        return True
    longitude, latitude, height = table[PLACE].to_numpy().T
    allowance = _CLEARANCE + 2 * height_sigma.at(longitude, latitude, extended=True)
    return bool(np.median(height - top.at(longitude, latitude, extended=True) - allowance) > 0)


def _density(job: Job, background: Background, rising: list[tuple[Data, pd.DataFrame]]) -> float:
    """The stated density, or that of an earlier run, unless the stations plainly call for another."""
    slopes = [_density_factor(background, data, table) for data, table in rising]
    weights = np.array([one.sigma**-2 for one in slopes])
    if not weights.any():
        return background.rock_density
    estimate = background.rock_density * np.average([one.estimate for one in slopes], weights=weights)
    tolerance = background.rock_density * max(_LEAST_CHANGE, _PLAIN / np.sqrt(weights.sum()))
    earlier = work_folder(job.store).file("density", float)
    candidates = (background.rock_density, earlier.find() or np.inf)
    density = next((one for one in candidates if abs(one - estimate) <= tolerance), round(float(estimate), -1))
    earlier.save(density)
    return density


def _density_factor(background: Background, data: Data, table: pd.DataFrame) -> Slope:
    table = table.iloc[:: 1 + len(table) // _MOST_FOR_DENSITY]
    longitude, latitude, height = table[PLACE].to_numpy().T
    effect = background.terrain_values(data.signal, longitude, latitude, height, on_ground=True)
    return slope_on(longitude, latitude, (table["value"] - table["reference"]).to_numpy(), effect)


def _notes(background: Background, ground: Ground, names: list[str]) -> list[str]:
    if background.workflow.removes_terrain and ground.density == background.rock_density:
        return []
    notes = [
        f"{', '.join(names)}: gravity rises with the stations' heights, so the terrain's attraction is removed and "
        f"restored, with a density of {ground.density:,.0f} kg/m³."
    ]
    if background.dem is None:
        notes.append(
            "There is no DEM, so the grids lie on the ground that the stations outline, which `surface_height` "
            "records. Its uncertainty is part of the errors. Add a DEM under [terrain] for a better result."
        )
    return notes
