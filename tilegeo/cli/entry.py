"""The program's start and its ways to end."""

import atexit
import gc
import os
import signal
import sys
from io import TextIOWrapper

from typer.models import CommandInfo

import tilegeo
from tilegeo.cli import display
from tilegeo.cli.app import app


class _Stopped(BaseException):
    """Not a KeyboardInterrupt, which typer would swallow."""


def _stop(number: int, _frame: object) -> None:
    for each in (signal.SIGINT, signal.SIGTERM):
        signal.signal(each, signal.SIG_DFL)  # a second signal ends the process at once
    raise _Stopped(number)


_ORDER = (
    "demo",
    "init",
    "plan",
    "run",
    "status",
    "report",
    "compare",
    "validate",
    "export",
    "heights",
    "tracks",
    "resolution",
    "simulate",
)

_BLAS_PATIENCE = "14"
"""OpenBLAS's idle threads go to sleep after 2 to this power of clock ticks.

By default they spin for some hundredths of a second after each call, on the cores that tilegeo's
own threads then need.
"""


def _place_in_help(command: CommandInfo) -> int:
    return _ORDER.index(getattr(command.callback, "__name__", ""))


def main() -> None:
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", _BLAS_PATIENCE)  # it is read when NumPy loads
    atexit.register(gc.freeze)  # collecting the libraries' objects would delay the exit by 0.7 s
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, TextIOWrapper):  # on Windows, a redirected one has a narrow code page
            stream.reconfigure(encoding="utf-8", errors=stream.errors)
    app.registered_commands.sort(key=_place_in_help)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    try:
        app(prog_name="tilegeo")
    except tilegeo.TilegeoError as error:
        display.messages.print(f"Error: {error}")
        sys.exit(1)
    except _Stopped as stop:
        display.messages.print(
            "Stopped. A run keeps its finished cells, and goes on when it is started again."
        )
        sys.exit(128 + stop.args[0])
