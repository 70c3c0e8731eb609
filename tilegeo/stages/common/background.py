"""What is known before the data: the reference model, the terrain, and any given spectra."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from tilegeo.arrays import Floats
from tilegeo.covariance.prior import Removed, guessed_from
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.errors import InputError
from tilegeo.field.conventions import ZeroLevel
from tilegeo.field.harmonics import HarmonicModel
from tilegeo.field.masses import is_even
from tilegeo.field.quantities import GRAVITY, quantity_named
from tilegeo.field.reference import ReferenceField, potential_named
from tilegeo.field.relief import Dem
from tilegeo.field.separation import Topography, plate_separation
from tilegeo.field.surface import Surface
from tilegeo.field.terrain import ROCK_DENSITY, ResidualTerrain, plate_gradient
from tilegeo.formats.grids import grid_in, surface_of
from tilegeo.formats.icgem import read_icgem
from tilegeo.formats.matrices import read_matrix
from tilegeo.formats.spectra import read_degree_variances
from tilegeo.formats.vocabulary import Vocabulary
from tilegeo.ocean.topography import prior_values
from tilegeo.stages.common.dem import DemFiles, Overview
from tilegeo.stations.ground import surrounding_level
from tilegeo.store.work import Stored
from tilegeo.threads import allowed_threads
from tilegeo.workflow.job import Job
from tilegeo.workflow.schema import Workflow

_ROWS_AT_ONCE = 64
_USUAL_DEGREE = 360
"""Where the residual terrain begins if no model is named. It is restored as it was removed, so any degree is valid."""


@dataclass(frozen=True, eq=False)
class Ground:
    """The terrain that the stations' gravity has been found to depend on."""

    surface: Surface | None
    """Of the masses that are removed. None where that is the DEM as it was given."""
    density: float
    in_the_air: list[str]
    """The folders of the [[data]] and [[points]] entries that do not lie on it."""
    relief: Surface
    """Its roughness: by how many metres it changes over a kilometre."""
    height_sigma: Surface
    potential_sigma: Surface
    """The error of the heights in metres, and what that does to T, in m²/s²."""


@dataclass(frozen=True, eq=False)
class Background:
    workflow: Workflow
    model: HarmonicModel | None = None
    dem: Dem | None = None
    spectrum: Spectrum | None = None
    topography: Surface | None = None
    errors: dict[str, Floats] = field(default_factory=dict)
    """By the name of their data set: its error covariance, or its noise degree variances."""
    notes: tuple[str, ...] = ()
    ground: Ground | None = None

    @classmethod
    def read(cls, job: Job) -> "Background":
        """From the user's files, which are checked on the way."""
        workflow, notes = job.workflow, list[str]()
        model = dem = spectrum = topography = None
        if (options := workflow.reference) is not None:
            model = read_icgem(job.locate(options.model), options.max_degree, epoch=options.epoch)
            if workflow.covariance.guess == "model":
                whole = read_icgem(job.locate(options.model), epoch=options.epoch)
                if whole.max_degree == model.max_degree:
                    raise InputError(f"{options.model} has no degrees left to guess from. Lower reference.max_degree.")
                spectrum = guessed_from(whole, model.max_degree)
            notes += model.notes
            model = replace(model, gm=options.gm or model.gm, radius=options.radius or model.radius, notes=())
            if options.tide_system is not None:
                model = model.in_tide_system(options.tide_system)
            if model.tide_system == "unknown":
                notes.append(f"{options.model}: the model names no tide system. State it with reference.tide_system.")
        if workflow.terrain is not None:
            files = DemFiles(job)
            dem = files.dem(files.overview(notes))
            notes += _notes_below_zero(job, dem)
        if workflow.covariance.degree_variances is not None:
            spectrum = read_degree_variances(job.locate(workflow.covariance.degree_variances))
        if (ocean := workflow.ocean) is not None and ocean.prior is not None:
            path = job.locate(ocean.prior)
            grid = grid_in(path, Vocabulary.of("mean_dynamic_topography", ocean.prior_variable))
            topography, notes = surface_of(path, grid), notes + grid.attrs.get("notes", [])
            if not 0 <= np.nanmax(np.abs(topography.height), initial=-1) < 10:
                raise InputError(f"{path}: these values are no dynamic topography in metres. Check the unit.")
            topography = topography.filled()
            topography.at(*np.meshgrid(job.tiling.longitude[[0, -1]], job.tiling.latitude[[0, -1]]))
        matrices = {
            one.name: read_matrix(job.locate(one.error_covariance)) for one in workflow.data if one.error_covariance
        }
        for data in workflow.data:
            if data.noise_spectrum is not None:
                matrices[data.name] = read_degree_variances(job.locate(data.noise_spectrum)).variances
        return cls(workflow, model, dem, spectrum, topography, matrices, tuple(notes))

    @cached_property
    def reference(self) -> ReferenceField | None:
        if self.model is None or (options := self.workflow.reference) is None:
            return None
        return ReferenceField(self.model, options.ellipsoid, options.zero_degree, options.w0)

    @property
    def dry_dem(self) -> Surface | None:
        """The DEM's overview, with the sea at 0."""
        return None if self.dem is None else self.dem.overview.surface

    @property
    def rock_density(self) -> float:
        """As stated. That of the masses which are removed may have been estimated."""
        return ROCK_DENSITY if self.workflow.terrain is None else self.workflow.terrain.rock_density

    @property
    def terrain_degree(self) -> int:
        """Beyond which the terrain is residual."""
        options = self.workflow.terrain
        return (options and options.degree) or (self.model and self.model.max_degree) or _USUAL_DEGREE

    @cached_property
    def _terrain(self) -> ResidualTerrain | None:
        options, ground, degree = self.workflow.terrain, self.ground, self.terrain_degree
        density = self.rock_density if ground is None else ground.density
        if ground is not None and ground.surface is not None:
            return ResidualTerrain(ground.surface, degree, rock_density=density, water_density=0.0).rigid()
        if self.dem is None or options is None or options.reduction == "none":
            return None
        water = options.water_density if options.below_zero != "land" else 0.0
        terrain = ResidualTerrain(self.dem, degree, rock_density=density, water_density=water)
        return terrain if ground is None else terrain.rigid()

    @cached_property
    def _topography(self) -> Topography | None:
        if self.dem is None or not is_even(self.dem.overview.solid.longitude, self.dem.overview.solid.latitude):
            return None
        return Topography(self.dem, self.rock_density)

    def height(self, longitude: Floats, latitude: Floats) -> Floats:
        """Of the surface on which grids are predicted, in metres."""
        if self.dem is not None and longitude.size:
            return self.dem.height(longitude, latitude)
        return self._top_of_masses(longitude, latitude)

    def _top_of_masses(self, longitude: Floats, latitude: Floats) -> Floats:
        if self.ground is None or not longitude.size:
            return np.zeros(longitude.shape)
        if self.ground.surface is not None:
            return self.ground.surface.at(longitude, latitude, extended=True)
        assert self.dem is not None
        return self.dem.height(longitude, latitude, extended=True)

    @cached_property
    def surroundings(self) -> Surface | None:
        """The level from which ridges and valleys count, if gravity depends on the ground."""
        top = None if self.ground is None else self.ground.surface or self.dry_dem
        return None if top is None else surrounding_level(top)

    def is_on_ground(self, folder: str) -> bool:
        return self.ground is not None and folder not in self.ground.in_the_air

    def true_heights(self, table: pd.DataFrame, on_ground: bool) -> Floats:
        """Rows without a height lie on the ground, once that is known."""
        longitude, latitude, height = table[["longitude", "latitude", "height"]].to_numpy().T
        if not on_ground or not table["lacks_height"].any():
            return height
        return np.where(table["lacks_height"], self._top_of_masses(longitude, latitude), height)

    def draped(self, longitude: Floats, latitude: Floats, height: Floats, on_ground: bool) -> tuple[Floats, Floats]:
        """`height` and `ground`, as `Points` has them."""
        if self.ground is None:
            return height, np.zeros(height.shape)
        ground = height if on_ground else np.minimum(height, self._top_of_masses(longitude, latitude))
        return height - ground, ground

    def values(self, longitude: Floats, latitude: Floats, height: Floats, on_ground: bool) -> Callable[[str], Floats]:
        """All that is removed and restored, as a function of the quantity's name."""
        of_model, of_terrain = (
            self._model_at(longitude, latitude, height),
            self._terrain_at(longitude, latitude, height, on_ground),
        )
        return lambda quantity: of_model(quantity) + of_terrain(quantity)

    def model_values(self, quantity: str, longitude: Floats, latitude: Floats, height: Floats) -> Floats:
        return self._model_at(longitude, latitude, height)(quantity)

    def terrain_values(
        self, quantity: str, longitude: Floats, latitude: Floats, height: Floats, on_ground: bool
    ) -> Floats:
        return self._terrain_at(longitude, latitude, height, on_ground)(quantity)

    def _model_at(self, longitude: Floats, latitude: Floats, height: Floats) -> Callable[[str], Floats]:
        field_at = _no_field if self.reference is None else partial(self.reference.at, threads=allowed_threads())
        on_surface = _on_surface(field_at, self.rock_density, longitude, latitude, height)

        def value_of(quantity: str) -> Floats:
            values = on_surface(quantity)
            if quantity == "geoid" and (land := height != 0).any() and self._topography is not None:
                values[land] += self._topography.separation(longitude[land], latitude[land])
            if self.topography is not None and "mean" in quantity_named(quantity).fields:
                values = values + prior_values(self.topography, quantity, longitude, latitude)
            return values

        return value_of

    def _terrain_at(
        self, longitude: Floats, latitude: Floats, height: Floats, on_ground: bool
    ) -> Callable[[str], Floats]:
        """No grid passes through every station. So gravity is taken on the grid, plus a plate from there."""
        if self._terrain is None:
            return _no_field(longitude, latitude, height)
        if self.ground is None or not on_ground:
            return _on_surface(self._terrain.at, 0.0, longitude, latitude, height)
        top = self._top_of_masses(longitude, latitude)
        on_top = _on_surface(self._terrain.at, 0.0, longitude, latitude, top)
        plate = plate_gradient(self.ground.density) * (height - top)
        return lambda quantity: on_top(quantity) + plate * (quantity in GRAVITY)

    @property
    def removed(self) -> Removed:
        if self.reference is None:
            return Removed()
        return Removed(self.reference.model.max_degree, self.reference.model.error_degree_variances())

    @property
    def zero_level(self) -> ZeroLevel:
        """Without a model, the data are residuals, which have no zero-degree term."""
        options = self.workflow.reference
        return ZeroLevel(False) if options is None else ZeroLevel(options.zero_degree, potential_named(options.w0))

    @property
    def conventions(self) -> dict[str, Any]:
        """What a user needs to know to compare the result with any other; they become attributes of the store."""
        if (reference := self.reference) is None:
            return {"reference_model": "none", "ellipsoid": "GRS80", "tide_system": "unknown", "zero_degree": False}
        return {
            "reference_model": reference.model.name,
            "reference_max_degree": reference.model.max_degree,
            "ellipsoid": reference.ellipsoid,
            "tide_system": reference.model.tide_system,
            "zero_degree": reference.zero_degree,
            "zero_degree_term": round(reference.zero_degree_height, 6),
            "above_ihrs": round(self.zero_level.above_ihrs(reference.ellipsoid), 3),
        } | ({} if self.zero_level.w0 is None else {"w0": self.zero_level.w0})


def _notes_below_zero(job: Job, dem: Dem) -> list[str]:
    """This also refuses a DEM that does not cover the region."""
    latitude, longitude, relief = job.tiling.latitude, job.tiling.longitude, dem.overview
    wet = dry = 0
    for rows in np.array_split(latitude, -(-latitude.size // _ROWS_AT_ONCE)):
        solid, surface = (one.at(*np.meshgrid(longitude, rows)) for one in (relief.solid, relief.surface))
        wet += int((solid < np.minimum(surface, 0)).sum())
        dry += int((surface < 0).sum())
    assert job.workflow.terrain is not None
    notes = []
    if wet:
        notes.append(f"{relief.solid.name}: heights below 0 at sea are its floor, and results there lie at height 0.")
    if dry and job.workflow.terrain.below_zero is None:
        notes.append(
            f"{relief.solid.name}: {dry:,} node(s) of the region lie below 0 but inland, and are taken as dry land."
        )
    return notes


def _no_field(longitude: Floats, _latitude: Floats, _height: Floats) -> Callable[[str], Floats]:
    return lambda _quantity: np.zeros(longitude.shape)


def _on_surface(
    field_at: Callable[..., Callable[[str], Floats]],
    density: float,
    longitude: Floats,
    latitude: Floats,
    height: Floats,
) -> Callable[[str], Floats]:
    """A quantity at points of the surface; for the geoid, under them. One of its parts brings the Bouguer plate."""
    above, at_sea_level = (field_at(longitude, latitude, level) for level in (height, 0 * height))

    def value_of(quantity: str) -> Floats:
        if quantity == "geoid":
            return above("height_anomaly") + plate_separation(above("gravity_anomaly"), latitude, height, density)
        return (at_sea_level if quantity_named(quantity).at_sea_level else above)(quantity)

    return value_of


@dataclass(frozen=True, eq=False)
class BackgroundArrays:
    """The fields of a `Background` that come from files."""

    model: HarmonicModel | None
    dem: Overview | None
    spectrum: Spectrum | None
    topography: Surface | None
    errors: dict[str, Floats]


@dataclass(frozen=True, eq=False)
class StoredBackground:
    arrays: Stored[BackgroundArrays]
    conventions: dict[str, Any]
    notes: list[str]
    ground: Stored[Ground] | None = None
    ground_fingerprint: str = ""

    def load(self, job: Job) -> Background:
        return _loaded(_Request(job.run_id, self.arrays, self.ground, job))


@dataclass(frozen=True)
class _Request:
    run_id: str
    arrays: Stored[BackgroundArrays]
    ground: Stored[Ground] | None
    job: Job = field(compare=False)


@lru_cache(maxsize=1)
def _loaded(request: _Request) -> Background:
    """Kept in memory for the worker's next task of the same run."""
    ground = None if request.ground is None else request.ground.load()
    job, arrays = request.job, request.arrays.load()
    dem = None if arrays.dem is None else DemFiles(job).dem(arrays.dem)
    return Background(job.workflow, arrays.model, dem, arrays.spectrum, arrays.topography, arrays.errors, ground=ground)
