"""Where a job runs: on a given cluster, on local workers, or in the calling process."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from os import PathLike
from typing import TypeAlias

import dask
from distributed import Client, default_client
from distributed.deploy import Cluster

from tilegeo.cluster.connection import connection, on_cluster
from tilegeo.cluster.in_process import ThisProcess
from tilegeo.cluster.memory import local_resources
from tilegeo.cluster.tasks import Runner
from tilegeo.errors import InputError
from tilegeo.stages.plan import Resources
from tilegeo.workflow.job import Job

Scheduler: TypeAlias = str | PathLike[str] | Client | Cluster | None
Starter = Callable[[list[str]], AbstractContextManager[Runner]]
"""Given some of the input files, it makes a runner ready whose workers see them."""
_FEW_CELLS = 4
"""Up to so many run in this process. Worker processes would take seconds to start."""


@contextmanager
def chosen_runner(job: Job, scheduler: Scheduler, workers: int | None) -> Iterator[Starter]:
    """Choose where the job runs.

    The first of these that is there serves: the given `scheduler`, local `workers`, the
    current `Client`, the address in Dask's configuration, and this machine.
    """
    if scheduler is not None and workers is not None:
        raise InputError(
            "`workers` is for a local cluster. Leave it out, or leave out the scheduler."
        )
    if scheduler is None and workers is None:
        scheduler = _current_scheduler()
        if scheduler is None and _is_small(job):
            yield lambda _files: nullcontext(ThisProcess())
            return
    with connection(scheduler) as client:
        yield partial(on_cluster, job, client, workers)


def resources_here(job: Job, workers: int | None) -> Resources:
    """What the job would get on this machine."""
    if workers is None and _is_small(job):
        return ThisProcess().resources()
    return local_resources(workers)


def _is_small(job: Job) -> bool:
    return len(job.tiling.cells) <= _FEW_CELLS


def _current_scheduler() -> Scheduler:
    with suppress(ValueError):  # there is no current client
        return default_client()
    return dask.config.get("scheduler-address", None)
