"""Finding a Dask cluster, or starting one on this machine."""

import logging
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.machinery import ModuleSpec
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import dask
import psutil
from distributed import Client, LocalCluster, Nanny
from distributed.deploy import Cluster

from tilegeo.cluster.cores import shared_cores
from tilegeo.cluster.memory import local_resources
from tilegeo.cluster.submission import OnCluster
from tilegeo.cluster.workers import admitted
from tilegeo.errors import ClusterError, without_credentials
from tilegeo.workflow.job import Job

_FILE_SECONDS = 30
"""A scheduler that was started along with the run has written its file by then."""
_WATCH_SECONDS = 5.0
_LOOPBACK = "127.0.0.1"
_LOCAL_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.worker-ttl": None,  # a laptop may sleep
    # At Dask's 1 s, a small job's workers idle.
    "distributed.scheduler.work-stealing-interval": "100ms",
}
log = logging.getLogger("tilegeo")


@contextmanager
def connection(scheduler: str | PathLike[str] | Client | Cluster | None) -> Iterator[Client | None]:
    if scheduler is None or isinstance(scheduler, Client):
        yield scheduler
        return
    if isinstance(scheduler, Cluster):
        client = Client(scheduler, set_as_default=False)
    elif hasattr(scheduler, "get_client"):  # the clusters of Dask Gateway are of their own class
        client = scheduler.get_client(set_as_default=False)
    elif isinstance(scheduler, str | PathLike):
        client = _connect(fspath(scheduler))
    else:
        raise ClusterError(
            f"A {type(scheduler).__name__} is no scheduler. Give an address, a cluster or a Client."
        )
    try:
        yield client
    finally:
        client.close()


@contextmanager
def on_cluster(
    job: Job, client: Client | None, local_workers: int | None, files: list[str]
) -> Iterator[OnCluster]:
    """The client's workers, or else local ones, checked to see the store and the `files`."""
    with ExitStack() as stack:
        machine = cores = None
        if client is None:
            machine = local_resources(local_workers)
            cluster = stack.enter_context(local_cluster(machine.slots))
            client = stack.enter_context(Client(cluster, set_as_default=False))
            cores = stack.enter_context(shared_cores(machine.cores))
        with suppress(KeyError):  # a scheduler that serves no pages
            log.warning("Dask's dashboard is at %s", without_credentials(client.dashboard_link))
        yield OnCluster(stack.enter_context(admitted(client, job, files, machine, cores)))


def _connect(scheduler: str) -> Client:
    is_file = "://" not in scheduler and (scheduler.endswith(".json") or Path(scheduler).is_file())
    deadline = time.monotonic() + _FILE_SECONDS
    while is_file and not Path(scheduler).is_file():  # Dask itself would wait for ever
        if time.monotonic() > deadline:
            raise ClusterError(
                f"{scheduler}: no such scheduler file. "
                "Start `dask scheduler --scheduler-file` first."
            )
        time.sleep(0.5)
    try:
        if is_file:
            return Client(scheduler_file=scheduler, set_as_default=False)
        return Client(scheduler, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ClusterError(
            f"No Dask scheduler answers at {scheduler} ({error}). "
            "Check the address, and for tls:// the certificates."
        ) from None


class _TidyNanny(Nanny):
    """Sets a worker's thread counts in the worker's environment alone.

    Dask's own nanny also writes them into the environment of the program that starts the cluster.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.pre_spawn_env = {}  # `self.env`, which the worker sets for itself, has them too


@contextmanager
def local_cluster(workers: int) -> Iterator[LocalCluster]:
    # New processes would run the user's script again, unless it had a main guard. They need nothing
    # from it, and multiprocessing leaves a main module of this name alone.
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        with _started_cluster(workers) as cluster, _kept_going(cluster):
            yield cluster
    finally:
        main.__spec__ = spec


@contextmanager
def _kept_going(cluster: LocalCluster) -> Iterator[None]:
    """Let a worker go on that a signal has stopped. Dask would wait for it for ever."""
    done = threading.Event()

    def watch() -> None:
        while not done.wait(_WATCH_SECONDS):
            for nanny in list(cluster.workers.values()):
                with suppress(psutil.Error):
                    if nanny.pid and psutil.Process(nanny.pid).status() == psutil.STATUS_STOPPED:
                        log.warning("Worker %s was stopped by a signal, and goes on.", nanny.name)
                        psutil.Process(nanny.pid).resume()

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def _started_cluster(workers: int) -> LocalCluster:
    with dask.config.set(_LOCAL_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Port .* is already in use")
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            worker_class=_TidyNanny,
            env={"VECLIB_MAXIMUM_THREADS": "1"},  # Dask limits all but Apple's Accelerate
            preload=["tilegeo.cluster.local_worker"],
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:8787",
            # The workers share the machine, and their offers add up to no more than it has.
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )
