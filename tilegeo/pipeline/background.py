"""The reference model, the terrain and a given spectrum: read once, then shared with the tasks through storage."""

from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from tilegeo.arrays import Floats
from tilegeo.covariance.prior import Removed
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.errors import without_credentials
from tilegeo.field.harmonics import HarmonicModel
from tilegeo.field.reference import ReferenceField
from tilegeo.field.surface import Surface
from tilegeo.formats.grids import read_dem
from tilegeo.formats.icgem import read_icgem
from tilegeo.formats.spectra import read_degree_variances
from tilegeo.pipeline.job import Job
from tilegeo.pipeline.workflow import Reference
from tilegeo.pipeline.workspace import Workspace

_ROWS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class Background:
    reference: ReferenceField | None = None
    surface: Surface | None = None
    spectrum: Spectrum | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def read(cls, job: Job) -> "Background":
        """From the user's files, which are checked on the way."""
        workflow, notes = job.workflow, []
        reference = surface = spectrum = None
        if (options := workflow.reference) is not None:
            model = read_icgem(job.locate(options.model), options.max_degree)
            if options.tide_system is not None:
                model = model.in_tide_system(options.tide_system)
            if model.tide_system == "unknown":
                notes.append(f"{options.model}: the model names no tide system. State it with reference.tide_system.")
            reference = _field(model, options)
        if (terrain := workflow.terrain) is not None:
            surface = read_dem(job.locate(terrain.dem), terrain.columns)
            latitude, longitude = job.tiling.latitude, job.tiling.longitude
            rows = np.array_split(latitude, -(-latitude.size // _ROWS_AT_ONCE))
            lowest = min(surface.at(*np.meshgrid(longitude, part)).min() for part in rows)
            if terrain.below_zero == "sea":
                surface = replace(surface, height=surface.height.clip(0))
                if lowest < 0:
                    notes.append(f"{terrain.dem}: heights below 0 are taken as sea floor, and predicted at height 0.")
        if workflow.covariance.degree_variances is not None:
            spectrum = read_degree_variances(job.locate(workflow.covariance.degree_variances))
        return cls(reference, surface, spectrum, tuple(notes))

    def save(self, workspace: Workspace) -> None:
        model = None if self.reference is None else self.reference.model
        for name, part in (("model", model), ("surface", self.surface), ("spectrum", self.spectrum)):
            if part is not None:
                record = asdict(part)
                if "name" in record:
                    record["name"] = without_credentials(record["name"])
                workspace.save(f"background/{name}", record)

    def height(self, longitude: Floats, latitude: Floats) -> Floats:
        """Of the surface on which grids are predicted, in metres."""
        return np.zeros(longitude.shape) if self.surface is None else self.surface.at(longitude, latitude)

    def reference_values(
        self, quantity: str, longitude: Floats, latitude: Floats, height: Floats, threads: int
    ) -> Floats:
        if self.reference is None:
            return np.zeros(longitude.shape)
        return self.reference.evaluate(quantity, longitude, latitude, height, threads=threads)

    @property
    def removed(self) -> Removed:
        if self.reference is None:
            return Removed()
        return Removed(self.reference.model.max_degree, self.reference.model.error_degree_variances())

    @property
    def conventions(self) -> dict[str, Any]:
        """What a user needs to know to compare the result with any other; they become attributes of the store."""
        if (field := self.reference) is None:
            return {"reference_model": "none", "ellipsoid": "GRS80", "tide_system": "unknown", "zero_degree": False}
        return {
            "reference_model": field.model.name,
            "reference_max_degree": field.model.max_degree,
            "ellipsoid": field.ellipsoid,
            "tide_system": field.model.tide_system,
            "zero_degree": field.zero_degree,
            "zero_degree_term": round(field.zero_degree_height, 6),
        } | ({} if field.w0 is None else {"w0": field.w0})


def _field(model: HarmonicModel, options: Reference) -> ReferenceField:
    return ReferenceField(model, options.ellipsoid, options.zero_degree, options.w0)


def stored_background(job: Job) -> Background:
    """What `Background.save` wrote, kept in memory for the next task of the same run."""
    options = job.workflow
    has_spectrum = options.covariance.degree_variances is not None
    return _load(job.run_id, job.workspace, options.reference, options.terrain is not None, has_spectrum)


@lru_cache(maxsize=1)
def _load(_run_id: str, workspace: Workspace, reference: Reference | None, surface: bool, spectrum: bool) -> Background:
    return Background(
        None if reference is None else _field(HarmonicModel(**workspace.load("background/model")), reference),
        Surface(**workspace.load("background/surface")) if surface else None,
        Spectrum(**workspace.load("background/spectrum")) if spectrum else None,
    )
