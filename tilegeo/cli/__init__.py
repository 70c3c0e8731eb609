"""The command line: a thin layer over the public functions."""

from tilegeo.cli.commands import main

__all__ = ["main"]
