"""What is known before the data: the reference model, the terrain, and any given spectra."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from tilegeo.arrays import Floats
from tilegeo.covariance.prior import Removed
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.errors import InputError
from tilegeo.field.harmonics import HarmonicModel
from tilegeo.field.quantities import quantity_named
from tilegeo.field.reference import ReferenceField
from tilegeo.field.surface import Surface
from tilegeo.field.terrain import ROCK_DENSITY, ResidualTerrain, geoid_separation
from tilegeo.formats.grids import grid_in, read_dem, surface_of
from tilegeo.formats.icgem import read_icgem
from tilegeo.formats.matrices import read_matrix
from tilegeo.formats.spectra import read_degree_variances
from tilegeo.formats.vocabulary import Vocabulary
from tilegeo.ocean.topography import prior_values
from tilegeo.store.work import Stored
from tilegeo.threads import allowed_threads
from tilegeo.workflow.job import Job
from tilegeo.workflow.schema import Workflow

_ROWS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class Background:
    workflow: Workflow
    model: HarmonicModel | None = None
    dem: Surface | None = None
    spectrum: Spectrum | None = None
    topography: Surface | None = None
    errors: dict[str, Floats] = field(default_factory=dict)
    """By the name of their data set: its error covariance, or its noise degree variances."""
    notes: tuple[str, ...] = ()

    @classmethod
    def read(cls, job: Job) -> "Background":
        """From the user's files, which are checked on the way."""
        workflow, notes = job.workflow, list[str]()
        model = dem = spectrum = topography = None
        if (options := workflow.reference) is not None:
            model = read_icgem(job.locate(options.model), options.max_degree, epoch=options.epoch)
            notes += model.notes
            model = replace(model, gm=options.gm or model.gm, radius=options.radius or model.radius, notes=())
            if options.tide_system is not None:
                model = model.in_tide_system(options.tide_system)
            if model.tide_system == "unknown":
                notes.append(f"{options.model}: the model names no tide system. State it with reference.tide_system.")
        if (terrain := workflow.terrain) is not None:
            dem = read_dem(job.locate(terrain.dem), terrain.columns, terrain.variable)
            latitude, longitude = job.tiling.latitude, job.tiling.longitude
            rows = np.array_split(latitude, -(-latitude.size // _ROWS_AT_ONCE))
            if min(dem.at(*np.meshgrid(longitude, part)).min() for part in rows) < 0 and terrain.below_zero == "sea":
                notes.append(f"{terrain.dem}: heights below 0 are taken as sea floor, and predicted at height 0.")
        if workflow.covariance.degree_variances is not None:
            spectrum = read_degree_variances(job.locate(workflow.covariance.degree_variances))
        if (ocean := workflow.ocean) is not None and ocean.prior is not None:
            path = job.locate(ocean.prior)
            topography = surface_of(path, grid_in(path, Vocabulary.of("mean_dynamic_topography", ocean.prior_variable)))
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

    @cached_property
    def _ground(self) -> Surface | None:
        if self.dem is None or self.workflow.terrain is None or self.workflow.terrain.below_zero == "land":
            return self.dem
        return replace(self.dem, height=self.dem.height.clip(0))

    @cached_property
    def _terrain(self) -> ResidualTerrain | None:
        if self.dem is None or (options := self.workflow.terrain) is None or options.reduction == "none":
            return None
        water = options.water_density if options.below_zero == "sea" else 0.0
        degree = options.degree or self.removed.degree or 0
        return ResidualTerrain(self.dem, degree, rock_density=options.rock_density, water_density=water)

    def height(self, longitude: Floats, latitude: Floats) -> Floats:
        """Of the surface on which grids are predicted, in metres."""
        if self._ground is None or not longitude.size:
            return np.zeros(longitude.shape)
        return self._ground.at(longitude, latitude)

    def values(self, quantity: str, longitude: Floats, latitude: Floats, height: Floats) -> Floats:
        """All that is removed and restored."""
        place = longitude, latitude, height
        return self.model_values(quantity, *place) + self.terrain_values(quantity, *place)

    def model_values(self, quantity: str, longitude: Floats, latitude: Floats, height: Floats) -> Floats:
        def evaluate(name: str, *place: Floats) -> Floats:
            if self.reference is None:
                return np.zeros(place[0].shape)
            return self.reference.evaluate(name, *place, threads=allowed_threads())

        density = ROCK_DENSITY if self.workflow.terrain is None else self.workflow.terrain.rock_density
        values = _on_surface(evaluate, density, quantity, longitude, latitude, height)
        if self.topography is not None and "mean" in quantity_named(quantity).fields:
            values = values + prior_values(self.topography, quantity, longitude, latitude)
        return values

    def terrain_values(self, quantity: str, longitude: Floats, latitude: Floats, height: Floats) -> Floats:
        if self._terrain is None:
            return np.zeros(longitude.shape)
        return _on_surface(self._terrain.evaluate, 0.0, quantity, longitude, latitude, height)

    @property
    def removed(self) -> Removed:
        if self.reference is None:
            return Removed()
        return Removed(self.reference.model.max_degree, self.reference.model.error_degree_variances())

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
        } | ({} if reference.w0 is None else {"w0": reference.w0})


def _on_surface(
    evaluate: Callable[..., Floats], density: float, quantity: str, longitude: Floats, latitude: Floats, height: Floats
) -> Floats:
    """A quantity at points of the surface; for the geoid, under them. One of its parts brings the Bouguer plate."""
    if quantity != "geoid":
        return evaluate(quantity, longitude, latitude, height * (not quantity_named(quantity).at_sea_level))
    geoid, land = evaluate("height_anomaly", longitude, latitude, height), height != 0
    if land.any():
        anomaly = evaluate("gravity_anomaly", longitude[land], latitude[land], height[land])
        geoid[land] += geoid_separation(anomaly, latitude[land], height[land], density)
    return geoid


@dataclass(frozen=True, eq=False)
class BackgroundArrays:
    """The fields of a `Background` that come from files."""

    model: HarmonicModel | None
    dem: Surface | None
    spectrum: Spectrum | None
    topography: Surface | None
    errors: dict[str, Floats]


@dataclass(frozen=True, eq=False)
class StoredBackground:
    arrays: Stored[BackgroundArrays]
    conventions: dict[str, Any]
    notes: list[str]

    def load(self, job: Job) -> Background:
        return _loaded(_Request(job.run_id, self.arrays, job.workflow))


@dataclass(frozen=True)
class _Request:
    run_id: str
    arrays: Stored[BackgroundArrays]
    workflow: Workflow = field(compare=False)


@lru_cache(maxsize=1)
def _loaded(request: _Request) -> Background:
    """Kept in memory for the worker's next task of the same run."""
    return Background(request.workflow, **vars(request.arrays.load()))
