"""What each worker process of a local cluster runs as it starts, as one of Dask's preloads."""

import signal

from distributed import Worker

from tilegeo.cluster.allocator import keep_freed_memory


def dask_setup(worker: Worker) -> None:
    # Ctrl-C reaches the whole process group, but stopping is the run's own business.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    keep_freed_memory()
