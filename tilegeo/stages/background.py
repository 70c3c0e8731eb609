"""Reading the reference model, the DEM and any given spectra, once for all tasks."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

from tilegeo.errors import without_credentials
from tilegeo.field.harmonics import HarmonicModel
from tilegeo.field.surface import Surface
from tilegeo.findings import Finding, routine
from tilegeo.reduction.background import Background, BackgroundArrays, StoredBackground
from tilegeo.reduction.dem import Overview
from tilegeo.store.work import scratch
from tilegeo.workflow.job import Job

_Named = TypeVar("_Named", HarmonicModel, Surface)


@dataclass(frozen=True)
class _Description:
    conventions: dict[str, Any]
    notes: list[Finding]


def read_background(job: Job) -> StoredBackground:
    arrays = scratch(job).file("background_arrays", BackgroundArrays)

    def read() -> _Description:
        found = Background.read(job)
        model = _unsigned(found.model)
        topography = _unsigned(found.topography)
        dem = None if found.dem is None else Overview(found.dem.overview, found.dem.halvings)
        arrays.save(BackgroundArrays(model, dem, found.spectrum, topography, found.errors))
        notes = [routine(job.short(note)) for note in found.notes]
        return _Description(found.conventions, notes)

    description = scratch(job).file("background", _Description).find_or_compute(read)
    return StoredBackground(arrays, description.conventions, description.notes)


def _unsigned(named: _Named | None) -> _Named | None:
    """Its name is its URL, whose credentials must not reach the store."""
    return None if named is None else replace(named, name=without_credentials(named.name))
