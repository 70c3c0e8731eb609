"""Checking a workflow and sizing its run, without running it."""

from tilegeo.cluster.memory import local_resources
from tilegeo.findings import routine
from tilegeo.reduction.background import Background
from tilegeo.runs.holding import held_job
from tilegeo.stages.check import checked
from tilegeo.stages.partition import batches_of, count
from tilegeo.stages.plan import Plan, Resources, plan_from
from tilegeo.workflow.job import Job, WorkflowLike


def plan(workflow: WorkflowLike, *, workers: int | None = None) -> Plan:
    """Check a workflow (a TOML file or a mapping) and all its inputs, and size the run.

    Nothing is written.
    """
    with held_job(workflow) as job:
        return plan_job(job, local_resources(workers))


def plan_job(job: Job, resources: Resources) -> Plan:
    background = Background.read(job)
    tallies = [count(job, batch, background) for batch in batches_of(job)]
    findings = [*checked(job, tallies, background), *map(routine, background.notes)]
    return plan_from(job, tallies, findings, resources)
