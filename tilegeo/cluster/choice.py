"""Where a job runs.

Dask's `distributed` is slow to load and to start, so a small job on this machine does without.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, TypeAlias

import dask

from tilegeo.cluster.in_process import ThisProcess
from tilegeo.cluster.tasks import Runner
from tilegeo.errors import InputError
from tilegeo.workflow.job import Job

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import Cluster
else:
    Client = Cluster = object

Scheduler: TypeAlias = str | PathLike[str] | Client | Cluster | None
Starter = Callable[[list[str]], AbstractContextManager[Runner]]
"""Given some of the input files, it makes a runner ready whose workers see them."""
_FEW_CELLS = 4
"""Up to so many run in this process. Worker processes would take seconds to start."""


@contextmanager
def chosen_runner(job: Job, scheduler: Scheduler, workers: int | None) -> Iterator[Starter]:
    """On the given scheduler; else on local `workers`; else on the current `Client` or at Dask's
    address; else here.
    """
    if scheduler is not None and workers is not None:
        raise InputError(
            "`workers` is for a local cluster. Leave it out, or leave out the scheduler."
        )
    if scheduler is None and workers is None:
        scheduler = _current_scheduler()
        if scheduler is None and len(job.tiling.cells) <= _FEW_CELLS:
            yield lambda _files: nullcontext(ThisProcess())
            return
    from tilegeo.cluster.connection import connection, on_cluster

    with connection(scheduler) as client:
        yield partial(on_cluster, job, client, workers)


def _current_scheduler() -> Scheduler:
    if distributed := sys.modules.get("distributed"):  # without it, no `Client` can have been made
        with suppress(ValueError):
            return distributed.default_client()
    return dask.config.get("scheduler-address", None)
