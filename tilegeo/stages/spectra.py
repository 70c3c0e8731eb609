"""The tasks that give each cell its spectrum: empirical covariances per cell, one regional fit, then a fit per cell."""

from dataclasses import asdict, fields, replace
from functools import cache

import numpy as np

from tilegeo.collocation.screening import plainly_wrong
from tilegeo.covariance.empirical import Channel, Empirical, empirical_covariances, pool, weighted
from tilegeo.covariance.fitting import Fit
from tilegeo.covariance.methods import fit_region, fit_with
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.covariance.patches import Patches
from tilegeo.covariance.sea_surface import SeaSurface
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.field.observations import Observations
from tilegeo.field.quantities import QUANTITY_NAMES
from tilegeo.ocean.likelihood import less_sea
from tilegeo.stages.background import stored_background
from tilegeo.stages.parts import Stocked
from tilegeo.stages.window import Window, grid_of, read_window
from tilegeo.store.records import Record, digest
from tilegeo.threads import limited
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import Cell

REGIONAL, FIRST = "regional", "first"
_ALIKE = 0.25
_JUDGING_CELLS = 4


def estimate_covariances(job: Job, stocked: Stocked, threads: int) -> str:
    """Returns the fingerprint of the cell's data and targets."""
    cell = stocked[0]
    if (earlier := job.workspace.find(f"empirical/{cell.name}")) is not None:
        return earlier["fingerprint"]
    window = read_window(job, stocked)
    with limited(1):
        empiricals = [] if window.observations is None else empirical_covariances(_for_fitting(job, window))
    fingerprint = digest(window.fingerprint, *grid_of(job, cell))
    record = {
        "about": [{name: value for name, value in vars(one).items() if name != "sums"} for one in empiricals],
        "sums": np.array([one.sums for one in empiricals]),
        "fingerprint": fingerprint,
    }
    job.workspace.save(f"empirical/{cell.name}", record)
    return fingerprint


def _for_fitting(job: Job, window: Window) -> Observations:
    """Without plain gross errors, which would pass for a rough field."""
    observations = window.observations
    assert observations is not None
    if job.workflow.models_sea:  # the sea's level and its change between passes drop out as a bias does
        at_sea = observations.points.quantity == QUANTITY_NAMES.index("sea_surface_height")
        observations = replace(observations, bias_sigma=np.where(at_sea, np.inf, observations.bias_sigma))
    return observations[np.flatnonzero(~plainly_wrong(observations))]


def _empiricals(record: Record) -> list[Empirical]:
    return [
        Empirical(**about | {"first": Channel(*about["first"]), "second": Channel(*about["second"])}, sums=sums)
        for about, sums in zip(record["about"], record["sums"], strict=True)
    ]


def fit_regional_spectrum(job: Job, assignment: tuple[list[Stocked], str, SeaSurface | None], threads: int) -> Record:
    """Returns the fit's `fingerprint`, whether it `is_fitted`, and whether an earlier one was `kept` or `replaced`.

    Every cell's fit starts from the regional one, so any new row would touch them all. Under the same settings an
    earlier regional spectrum therefore stays for as long as the data support it.
    """
    cells, settings, sea = assignment
    if (record := job.workspace.find(REGIONAL)) is None:
        with limited(1):
            fit = _regional_fit(job, cells, sea)
        record = asdict(fit) | {"spectrum": fit.spectrum.variances, "settings": settings}
        earlier, fate = job.ledger.find(REGIONAL), "new"
        if earlier is not None and earlier["settings"] == settings:
            if not _alike(_fit_of(earlier), fit):
                fate = "replaced"
            else:
                fate = "new" if np.array_equal(earlier["spectrum"], record["spectrum"]) else "kept"
                record = earlier
        job.ledger.save(REGIONAL, record, durably=True)
        job.workspace.save(REGIONAL, record := record | {"fate": fate})
    about = {name: record[name] for name in ("fate", "note")}
    return about | {"fingerprint": digest(record["spectrum"]), "is_fitted": _fit_of(record).is_fitted}


def fit_first_spectrum(job: Job, cells: list[Stocked], threads: int) -> None:
    """The regional spectrum under a usual sea, from which the fit of the real one starts."""
    if job.workspace.find(FIRST) is None:
        with limited(1):
            fit = _regional_fit(job, cells, SeaSurface())
        job.workspace.save(FIRST, asdict(fit) | {"spectrum": fit.spectrum.variances})


def _fit_of(record: Record) -> Fit:
    return Fit(Spectrum(record["spectrum"]), **{field.name: record[field.name] for field in fields(Fit)[1:]})


def _alike(first: Fit, second: Fit) -> bool:
    """Whether the variances of T and of gravity agree, in the sum and roughly octave by octave."""
    size = max(first.spectrum.variances.size, second.spectrum.variances.size)
    octave = np.log2(np.arange(size) + 1).astype(int)
    for power in (0, 2):
        one, other = (
            np.bincount(octave[: s.degrees.size], s.variances * s.degrees**power, octave[-1] + 1)
            for s in (first.spectrum, second.spectrum)
        )
        if np.abs(one - other).sum() > _ALIKE * one.sum():
            return False
    return first.is_fitted == second.is_fitted


def _regional_fit(job: Job, cells: list[Stocked], sea: SeaSurface | None) -> Fit:
    workspace, background = job.workspace, stored_background(job)
    pooled = pool(_empiricals(workspace.load(f"empirical/{cell.name}")) for cell, _ in cells)
    # Windows overlap, so their areas add up to more than the data cover.
    west, east, south, north = job.workflow.region.bounds
    side, margins = job.workflow.region.cell, 2 * min(map(job.workflow.margin, job.workflow.data))
    share = (east - west + margins) * (north - south + margins) / (len(job.tiling.cells) * (side + margins) ** 2)
    share = float(np.clip(share, 1 / len(cells), 1))
    pooled = [replace(one, area=one.area * share, points=int(one.points * share) + 1) for one in pooled]

    @cache
    def patches() -> Patches:
        most = max(rows for _, rows in cells)
        ample = [one for one in cells if one[1] >= most / 4]
        chosen = np.unique(np.linspace(0, len(ample) - 1, _JUDGING_CELLS).round().astype(int))
        return Patches([_for_fitting(job, read_window(job, ample[number])) for number in chosen])

    def judge(fit: Fit) -> float:
        return patches().cost(SpectralCovariance(fit.below(patches().lowest).spectrum, sea))

    method = job.workflow.covariance.fit
    return fit_region(method, less_sea(pooled, sea), background.removed, background.spectrum, judge)


def cell_spectrum(
    job: Job, cell: Cell, lowest: float, sea: SeaSurface | None, regional_name: str = REGIONAL
) -> tuple[Fit, str, list[Empirical]]:
    """The spectrum for a cell whose lowest point is at `lowest` metres, its origin, and the cell's empiricals."""
    empiricals = _empiricals(job.workspace.load(f"empirical/{cell.name}"))
    if job.workflow.covariance.fit == "fixed":
        given = stored_background(job).spectrum
        assert given is not None
        return Fit(given, split=1), "fixed", empiricals
    regional = _fit_of(job.workspace.load(regional_name))
    options, pooled = job.workflow.covariance, empiricals
    if options.smoothing:
        neighbours = (_empiricals(job.workspace.load(f"empirical/{one.name}")) for one in job.tiling.around(cell))
        pooled = pool([empiricals, *(weighted(one, options.smoothing) for one in neighbours)])
    fit = fit_with(options.fit, less_sea(pooled, sea), regional.below(lowest))
    return fit, "cell" if fit.is_fitted else "regional" if regional.is_fitted else "prior", empiricals
