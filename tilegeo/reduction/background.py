"""What is known before the data: the reference model, the terrain, and any given spectra."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from tilegeo.covariance.prior import Removed, guessed_from
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.errors import InputError, listed
from tilegeo.field.combined import combine_models
from tilegeo.field.conventions import ZeroLevel
from tilegeo.field.harmonics import HarmonicModel
from tilegeo.field.masses import ABOVE_ALL_TERRAIN
from tilegeo.field.quantities import GRAVITY, quantity_named
from tilegeo.field.reference import ReferenceField, potential_named
from tilegeo.field.relief import Dem
from tilegeo.field.separation import on_surface
from tilegeo.field.surface import Surface
from tilegeo.field.terrain import plate_gradient
from tilegeo.findings import Finding
from tilegeo.formats.grids import grid_in, surface_of
from tilegeo.formats.icgem import read_icgem
from tilegeo.formats.matrices import read_matrix
from tilegeo.formats.spectra import read_degree_variances
from tilegeo.formats.vocabulary import Vocabulary
from tilegeo.numerics.arrays import Floats
from tilegeo.numerics.threads import allowed_threads
from tilegeo.ocean.topography import prior_values
from tilegeo.reduction.dem import DemFiles, Overview
from tilegeo.reduction.land import Ground, Land
from tilegeo.store.work import Stored
from tilegeo.workflow.job import Job
from tilegeo.workflow.schema import Workflow

_ROWS_AT_ONCE = 64
_ROUGH_DEGREE = 60
"""To this degree a model gives the geoid to a few metres.

That is near enough to say where to evaluate all of the model.
"""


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
        """The background from the user's files, which are checked on the way."""
        workflow = job.workflow
        notes: list[str] = []
        model, spectrum = _read_model(job, notes)
        dem = None
        if workflow.terrain is not None:
            files = DemFiles(job, model)
            dem = files.dem(files.overview(notes))
            notes += _notes_below_zero(job, dem)
        if workflow.covariance.degree_variances is not None:
            spectrum = read_degree_variances(job.locate(workflow.covariance.degree_variances))
        topography = _read_topography(job, notes)
        return cls(workflow, model, dem, spectrum, topography, _read_errors(job), tuple(notes))

    @cached_property
    def reference(self) -> ReferenceField | None:
        options = self.workflow.reference
        if self.model is None or options is None:
            return None
        return ReferenceField(self.model, options.ellipsoid, options.zero_degree, options.w0)

    @property
    def dry_dem(self) -> Surface | None:
        """The DEM's overview, with the sea at 0."""
        return None if self.dem is None else self.dem.overview.surface

    @cached_property
    def land(self) -> Land:
        return Land(self.workflow.terrain, self.dem, self.ground, self.removed.degree)

    def model_values(
        self, quantity: str, longitude: Floats, latitude: Floats, height: Floats
    ) -> Floats:
        return self.model_at(longitude, latitude, height)(quantity)

    def terrain_values(
        self, quantity: str, longitude: Floats, latitude: Floats, height: Floats, on_ground: bool
    ) -> Floats:
        return self.land.effects_at(longitude, latitude, height, on_ground)(quantity)

    def model_anomalies(self, quantity: str, table: pd.DataFrame) -> Floats:
        """The model's gravity anomalies, at rows whose `reference` holds its `quantity`."""
        if quantity == "gravity_anomaly":
            return table["reference"].to_numpy()
        longitude, latitude, height = table[["longitude", "latitude", "height"]].to_numpy().T
        return self.model_values("gravity_anomaly", longitude, latitude, height)

    def gap_correction(self, quantity: str, table: pd.DataFrame, on_ground: bool) -> Floats:
        """What the `terrain_values` of such rows gain.

        The model knows part of what their own heights tell.
        """
        correction = np.zeros(len(table))
        gaps = None if self.ground is None else self.ground.gaps
        if gaps is None or not on_ground or quantity not in GRAVITY:
            return correction
        longitude, latitude, height = table[["longitude", "latitude", "height"]].to_numpy().T
        is_measured = ~table["lacks_height"].to_numpy() & (height > 0)
        place = longitude[is_measured], latitude[is_measured]
        above_masses = height[is_measured] - self.land.top_of_masses(*place)
        plate = plate_gradient(self.land.density) * above_masses
        of_model = self.model_anomalies(quantity, table[is_measured])
        correction[is_measured] = gaps.hills(*place, plate, of_model) - plate
        return correction

    def sea_level(self, longitude: Floats, latitude: Floats, height: Floats) -> Floats:
        """The height of sea level above the ellipsoid, in metres. For satellites it is 0."""
        level = np.zeros(height.shape)
        low = height < ABOVE_ALL_TERRAIN
        if self.reference is not None and low.any():
            place = longitude[low], latitude[low], height[low]
            threads = allowed_threads()
            level[low] = self.reference.evaluate("height_anomaly", *place, threads=threads)
        return level

    @cached_property
    def _rough_reference(self) -> ReferenceField:
        assert self.reference is not None and self.model is not None
        rough = self.model.truncated(min(_ROUGH_DEGREE, self.model.max_degree))
        return replace(self.reference, model=rough)

    def _reference_at(
        self, longitude: Floats, latitude: Floats, height: Floats
    ) -> Callable[[str], Floats]:
        """The model counts its heights from the ellipsoid, and these count from sea level."""
        if self.reference is None:
            return lambda _quantity: np.zeros(longitude.shape)

        @cache
        def field() -> Callable[[str], Floats]:
            assert self.reference is not None
            level = self._rough_reference.evaluate("height_anomaly", longitude, latitude)
            level = np.where(height < ABOVE_ALL_TERRAIN, level, 0.0)
            return self.reference.at(longitude, latitude, height + level, threads=allowed_threads())

        return lambda quantity: field()(quantity)

    def model_at(
        self, longitude: Floats, latitude: Floats, height: Floats
    ) -> Callable[[str], Floats]:
        """The reference model and any prior topography, as a function of the quantity's name."""
        of_model = on_surface(self._reference_at, self.land.density, longitude, latitude, height)

        def value_of(quantity: str) -> Floats:
            values = of_model(quantity)
            land = height != 0
            if quantity == "geoid" and land.any() and self.land.topography is not None:
                values[land] += self.land.topography.separation(longitude[land], latitude[land])
            if self.topography is not None and "mean" in quantity_named(quantity).fields:
                values = values + prior_values(self.topography, quantity, longitude, latitude)
            return values

        return value_of

    @property
    def removed(self) -> Removed:
        if self.reference is None:
            return Removed()
        model = self.reference.model
        return Removed(model.max_degree, model.error_degree_variances())

    @property
    def zero_level(self) -> ZeroLevel:
        """Without a model, the data are residuals, which have no zero-degree term."""
        options = self.workflow.reference
        if options is None:
            return ZeroLevel(False)
        return ZeroLevel(options.zero_degree, potential_named(options.w0))

    @property
    def conventions(self) -> dict[str, Any]:
        """The store's attributes that a user needs to compare the result with any other."""
        reference = self.reference
        if reference is None:
            return {
                "reference_model": "none",
                "ellipsoid": "GRS80",
                "tide_system": "unknown",
                "zero_degree": 0,
            }
        conventions = {
            "reference_model": reference.model.name,
            "reference_max_degree": reference.model.max_degree,
            "ellipsoid": reference.ellipsoid,
            "tide_system": reference.model.tide_system,
            "zero_degree": int(reference.zero_degree),
            "zero_degree_term": round(reference.zero_degree_height, 6),
            "above_ihrs": round(self.zero_level.above_ihrs(reference.ellipsoid), 3),
        }
        if self.zero_level.w0 is not None:
            conventions["w0"] = self.zero_level.w0
        return conventions


def _read_model(job: Job, notes: list[str]) -> tuple[HarmonicModel | None, Spectrum | None]:
    """The reference model, and the spectrum that is guessed from its higher degrees, if asked."""
    options = job.workflow.reference
    if options is None:
        return None, None
    paths = [job.locate(path) for path in options.models]
    named = listed(options.models)
    model = _combined(paths, options.max_degree, options.epoch)
    spectrum = None
    if job.workflow.covariance.guess == "model":
        whole = _combined(paths, None, options.epoch)
        if whole.max_degree == model.max_degree:
            raise InputError(
                f"{named} has no degrees left to guess from. Lower reference.max_degree."
            )
        spectrum = guessed_from(whole, model.max_degree)
    notes += model.notes
    gm = options.gm or model.gm
    radius = options.radius or model.radius
    model = replace(model, gm=gm, radius=radius, notes=())

    unnamed = f"{named}: the model names no tide system."
    if options.tide_system is not None:
        model = model.in_tide_system(options.tide_system)
    elif model.tide_system == "unknown" and model.apparent_tide_system:
        model = replace(model, tide_system=model.apparent_tide_system)
        notes.append(f"{unnamed} By its C20 it is {model.tide_system}.")
    if model.tide_system == "unknown":
        notes.append(f"{unnamed} State it with reference.tide_system.")
    return model, spectrum


def _combined(paths: list[str], last: int | None, epoch: date | float | None) -> HarmonicModel:
    if len(paths) == 1:
        return read_icgem(paths[0], last, epoch=epoch)
    model = combine_models([read_icgem(path, epoch=epoch) for path in paths])
    return model.truncated(last or model.max_degree)


def _read_topography(job: Job, notes: list[str]) -> Surface | None:
    """The prior mean dynamic topography, if there is one."""
    ocean = job.workflow.ocean
    if ocean is None or ocean.prior is None:
        return None
    path = job.locate(ocean.prior)
    grid = grid_in(path, Vocabulary.of("mean_dynamic_topography", ocean.prior_variable))
    topography = surface_of(path, grid)
    notes += grid.attrs.get("notes", [])
    if not 0 <= np.nanmax(np.abs(topography.height), initial=-1) < 10:
        raise InputError(
            f"{path}: these values are no dynamic topography in metres. Check the unit."
        )
    topography = topography.filled()
    # This refuses a grid that does not reach the region's corners.
    topography.at(*np.meshgrid(job.tiling.longitude[[0, -1]], job.tiling.latitude[[0, -1]]))
    return topography


def _read_errors(job: Job) -> dict[str, Floats]:
    """Each data set's error covariance or noise degree variances, by its name."""
    errors = {
        data.name: read_matrix(job.locate(data.error_covariance))
        for data in job.workflow.data
        if data.error_covariance
    }
    for data in job.workflow.data:
        if data.noise_spectrum is not None:
            errors[data.name] = read_degree_variances(job.locate(data.noise_spectrum)).variances
    return errors


def _notes_below_zero(job: Job, dem: Dem) -> list[str]:
    """Notes on heights below 0. This also refuses a DEM that does not cover the region."""
    latitude = job.tiling.latitude
    longitude = job.tiling.longitude
    relief = dem.overview
    wet = dry = 0
    for rows in np.array_split(latitude, -(-latitude.size // _ROWS_AT_ONCE)):
        nodes = np.meshgrid(longitude, rows)
        solid = relief.solid.at(*nodes)
        surface = relief.surface.at(*nodes)
        wet += int((solid < np.minimum(surface, 0)).sum())
        dry += int((surface < 0).sum())
    assert job.workflow.terrain is not None
    notes = []
    if wet:
        notes.append(
            f"{relief.solid.name}: heights below 0 at sea are its floor, "
            "and results there lie at height 0."
        )
    if dry and job.workflow.terrain.below_zero is None:
        notes.append(
            f"{relief.solid.name}: {dry:,} node(s) of the region lie below 0 but inland, "
            "and are taken as dry land."
        )
    return notes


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
    notes: list[Finding]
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
    job = request.job
    arrays = request.arrays.load()
    dem = None if arrays.dem is None else DemFiles(job, arrays.model).dem(arrays.dem)
    return Background(
        job.workflow,
        arrays.model,
        dem,
        arrays.spectrum,
        arrays.topography,
        arrays.errors,
        ground=ground,
    )
