"""The command line: a thin layer over the public functions.

The numerical stack loads only when a command needs it.
"""

# Each of these adds its commands.
from tilegeo.cli import altimetry, commands, deploy, heights, judging, results  # noqa: F401
from tilegeo.cli.entry import main

__all__ = ["main"]
