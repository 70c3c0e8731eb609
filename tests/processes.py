"""Real processes for tests: the command line, Dask and an S3 server, all on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import tomli_w

BIN = Path(sys.executable).parent


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


@contextmanager
def started(command, folder, environment=None):
    """In a process group of its own, which is killed at the end.

    Its output goes to `process.log`.
    """
    folder.mkdir(exist_ok=True, parents=True)
    log = folder / f"{time.monotonic_ns()}.log"
    with log.open("w") as stream:
        process = subprocess.Popen(
            [str(BIN / command[0]), *map(str, command[1:])],
            cwd=folder,
            env=os.environ | (environment or {}),
            stdout=stream,
            stderr=stream,
            start_new_session=True,
        )
    process.log = log
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def written(workflow, folder):
    path = folder / "workflow.toml"
    path.write_text(tomli_w.dumps(workflow))
    return path


def worker_command(*arguments):
    return [
        "dask",
        "worker",
        *arguments,
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]


def scheduler_command(*arguments):
    return ["dask", "scheduler", *worker_command(*arguments)[2:], "--port", "0"]
