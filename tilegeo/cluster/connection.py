"""Finding or starting a Dask cluster, and checking that its workers can do the job."""

import logging
import signal
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec
from os import PathLike, fspath
from pathlib import Path

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, default_client
from distributed.system import MEMORY_LIMIT

from tilegeo.cluster.executor import WORKER_MEMORY, Executor, Progress, Resources, joined
from tilegeo.errors import ClusterError, InputError, TilegeoError
from tilegeo.formats.storage import filesystem_of, reaching
from tilegeo.store.lock import latest_lock
from tilegeo.version import build
from tilegeo.workflow.job import Job

Scheduler = str | PathLike[str] | Client | None
_LOCAL_MEMORY = 0.85
_FILE_SECONDS = 30


def local_resources(workers: int | None = None) -> Resources:
    workers = workers or max(1, min(CPU_COUNT, int(MEMORY_LIMIT / (6 * WORKER_MEMORY))))
    memory = _LOCAL_MEMORY * MEMORY_LIMIT - workers * WORKER_MEMORY
    return Resources(workers, workers, memory, memory)


@contextmanager
def connection(scheduler: Scheduler, workers: int | None) -> Iterator[Client | None]:
    """To the given scheduler; else none for local `workers`; else to the current `Client` or Dask's address."""
    if scheduler is not None and workers is not None:
        raise InputError("`workers` is for a local cluster. Leave it out, or leave out the scheduler.")
    if scheduler is None and workers is None:
        scheduler = dask.config.get("scheduler-address", None)
        with suppress(ValueError):
            scheduler = default_client()
    if scheduler is None or isinstance(scheduler, Client):
        yield scheduler
        return
    client = _connect(fspath(scheduler))
    try:
        yield client
    finally:
        client.close()


@contextmanager
def executor_for(
    job: Job, client: Client | None, workers: int | None, progress: Progress, files: list[str]
) -> Iterator[Executor]:
    """On the client's workers once they are checked, or else on a local cluster."""
    if client is None:
        machine = local_resources(workers)
        with local_cluster(machine.slots) as cluster, Client(cluster, set_as_default=False) as client:
            # Ctrl-C reaches the whole process group, but stopping is this process's business.
            client.run(_ignore_interrupts)
            yield Executor(client, job, progress, machine)
        return
    executor = Executor(client, job, progress)
    executor.wait_for_workers()
    _check_workers(client, job, files)
    yield executor


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _connect(scheduler: str) -> Client:
    is_file = "://" not in scheduler and (scheduler.endswith(".json") or Path(scheduler).is_file())
    deadline = time.monotonic() + _FILE_SECONDS
    while is_file and not Path(scheduler).is_file():  # Dask itself would wait for ever
        if time.monotonic() > deadline:
            raise ClusterError(f"{scheduler}: no such scheduler file. Start `dask scheduler --scheduler-file` first.")
        time.sleep(0.5)
    try:
        return Client(**{"scheduler_file" if is_file else "address": scheduler}, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ClusterError(
            f"No Dask scheduler answers at {scheduler} ({error}). Check the address, and for tls:// the certificates."
        ) from None


def _check_workers(client: Client, job: Job, files: list[str]) -> None:
    problems: list[TilegeoError] = []
    for address, answer in client.run(_Inspection(job, files, build()), on_error="return").items():
        if isinstance(answer, OSError):  # it has just died, which the run can bear
            continue
        if isinstance(answer, BaseException):
            answer = f"cannot load this tilegeo ({answer!r}). Install {build()} there."
        problems += [ClusterError(f"Worker {address} {answer}")] if answer else []
    if problems:
        raise joined(problems)


class _Inspection:
    """Runs on each worker, and says what keeps it from working."""

    def __init__(self, job: Job, files: list[str], expected: str) -> None:
        self._job, self._files, self._expected = job, files, expected

    def __call__(self) -> str:
        if build() != self._expected:
            return f"has tilegeo {build()}, but this run has {self._expected}. Install the same on both."
        shared = "Use a shared file system, mounted at the same path, or object storage."
        try:
            if latest_lock(self._job.ledger)[1].get("run_id") != self._job.run_id:
                return f"does not see the store {self._job.store}. {shared}"
            self._job.workspace.save("inspection", {})
            for file in self._files:
                filesystem, path = filesystem_of(file)
                with reaching(file, "read"):
                    if not filesystem.exists(path):
                        return f"does not see {file}. {shared}"
        except TilegeoError as error:
            return f"fails on {error}"
        return ""


@contextmanager
def local_cluster(workers: int) -> Iterator[LocalCluster]:
    # New processes would run the user's script again, unless it had a main guard. They need nothing from it, and
    # multiprocessing leaves a main module of this name alone.
    main = sys.modules["__main__"]
    spec, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    settings = {"distributed.worker.profile.enabled": False, "distributed.scheduler.worker-ttl": None}
    try:
        with dask.config.set(settings), warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Port .* is already in use")
            with LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,  # the workers share the machine, and `Executor.map` keeps their sum within it
                silence_logs=logging.CRITICAL,
            ) as cluster:
                yield cluster
    finally:
        main.__spec__ = spec
