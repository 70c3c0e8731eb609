"""Checking a workflow and sizing its run, without running it."""

import shutil
from pathlib import Path

import numpy as np

from tilegeo.cluster.choice import resources_here
from tilegeo.cluster.memory import local_resources
from tilegeo.errors import InputError
from tilegeo.field.quantities import quantity_named
from tilegeo.findings import routine
from tilegeo.formats.coastlines import is_sea
from tilegeo.reduction.background import Background
from tilegeo.runs.holding import held_job, is_temporary
from tilegeo.stages.check import checked
from tilegeo.stages.partition import batches_of, count
from tilegeo.stages.plan import Plan, Resources, plan_from
from tilegeo.workflow.blocks import grids_at
from tilegeo.workflow.job import Job, WorkflowLike

_LEAST_STORED_BYTES = 3
"""Of a value in a compressed grid. A run's intermediate results take several times more."""


def plan(workflow: WorkflowLike, *, workers: int | None = None) -> Plan:
    """Check a workflow (a TOML file or a mapping) and all its inputs, and size the run.

    Nothing is written.
    """
    with held_job(workflow) as job:
        refuse_what_cannot_fit(job)
        return plan_job(job, resources_here(job, workers))


def plan_job(job: Job, resources: Resources) -> Plan:
    background = Background.read(job)
    tallies = [count(job, batch, background) for batch in batches_of(job)]
    findings = [*checked(job, tallies, background), *map(routine, background.notes)]
    return plan_from(job, tallies, findings, resources, background.removed.degree or 0)


def _defined_share(job: Job) -> float:
    """The least of any grid. The sea's are empty on land, which takes no room on a disk."""
    if not any(quantity_named(name).is_oceanic for name in job.workflow.output.quantities):
        return 1.0
    west, east, south, north = job.workflow.region.bounds
    return float(is_sea(*np.meshgrid(np.linspace(west, east), np.linspace(south, north))).mean())


def refuse_what_cannot_fit(job: Job) -> None:
    """The grids must fit on a local disk, and into memory if the workflow names no store."""
    output = job.workflow.output
    nodes = job.tiling.longitude.size * job.tiling.latitude.size
    values = nodes * grids_at(output, range(len(output.dates))) * (2 + output.ensemble)
    size = f"The grids hold {values:.1e} values at {nodes:,} nodes"
    remedy = "a coarser region.spacing, or fewer quantities, dates or members"
    if is_temporary(job.store) and 8 * values > (memory := local_resources(1).memory):
        raise InputError(
            f"{size}, too many for this machine's {memory / 1e9:.0f} GB of memory. "
            f"Give an output.path, {remedy}."
        )
    if "://" not in job.store:
        folder = next(parent for parent in Path(job.store).parents if parent.exists())
        free = shutil.disk_usage(folder).free
        if _LEAST_STORED_BYTES * values * _defined_share(job) > free:
            raise InputError(
                f"{size}, too many for the {free / 1e9:.3g} GB that are free in {folder}. "
                f"Choose another output.path, {remedy}."
            )
