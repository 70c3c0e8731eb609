"""The tasks that give each cell its spectrum: empirical covariances per cell, one regional fit, then a fit per cell."""

from dataclasses import asdict, replace

import numpy as np

from tilegeo.covariance.empirical import Channel, Empirical, empirical_covariances, pool
from tilegeo.covariance.fitting import Fit, fit_region, refit
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.pipeline.background import stored_background
from tilegeo.pipeline.job import Job
from tilegeo.pipeline.tiling import Cell
from tilegeo.pipeline.window import read_window
from tilegeo.pipeline.workspace import Record

REGIONAL = "regional"


def estimate_covariances(job: Job, cell: Cell, threads: int) -> None:
    observations = read_window(job, cell).observations
    empiricals = [] if observations is None else empirical_covariances(observations)
    descriptions = [{name: value for name, value in vars(one).items() if name != "sums"} for one in empiricals]
    job.workspace.save(
        f"empirical/{cell.name}", {"about": descriptions, "sums": np.array([e.sums for e in empiricals])}
    )


def _empiricals(record: Record) -> list[Empirical]:
    return [
        Empirical(**about | {"first": Channel(*about["first"]), "second": Channel(*about["second"])}, sums=sums)
        for about, sums in zip(record["about"], record["sums"], strict=True)
    ]


def fit_regional_spectrum(job: Job, cells: list[Cell], threads: int) -> bool:
    """Returns whether the data were enough for a fit."""
    workspace, background = job.workspace, stored_background(job)
    pooled = pool(_empiricals(workspace.load(f"empirical/{cell.name}")) for cell in cells)
    # Windows overlap, so their areas add up to more than the data cover.
    west, east, south, north = job.workflow.region.bounds
    side, margins = job.workflow.region.cell, 2 * min(map(job.workflow.margin, job.workflow.data))
    share = (east - west + margins) * (north - south + margins) / (len(job.tiling.cells) * (side + margins) ** 2)
    share = float(np.clip(share, 1 / len(cells), 1))
    pooled = [replace(one, area=one.area * share, points=int(one.points * share) + 1) for one in pooled]
    if background.spectrum is None:
        fit = fit_region(pooled, background.removed)
    else:
        fit = refit(pooled, Fit(background.spectrum, (background.removed.degree or 0) + 1))
    workspace.save(REGIONAL, asdict(fit) | {"spectrum": fit.spectrum.variances})
    return fit.is_fitted


def cell_spectrum(job: Job, cell: Cell, has_data: bool, lowest: float) -> tuple[Fit, str, list[Empirical]]:
    """The spectrum for a cell whose lowest point is at `lowest` metres, its origin, and the cell's empiricals."""
    empiricals = _empiricals(job.workspace.load(f"empirical/{cell.name}")) if has_data else []
    if job.workflow.covariance.fit == "fixed":
        given = stored_background(job).spectrum
        assert given is not None
        return Fit(given, split=1), "fixed", empiricals
    record = job.workspace.load(REGIONAL)
    regional = Fit(Spectrum(record.pop("spectrum")), **record)
    fit = refit(empiricals, regional.below(lowest))
    return fit, "cell" if fit.is_fitted else "regional" if regional.is_fitted else "prior", empiricals
