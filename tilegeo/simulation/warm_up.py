"""Compile the kernels ahead of the first run, as deploy/Dockerfile does.

The command is: python -m tilegeo.simulation.warm_up
"""

import tempfile
import tomllib
from contextlib import chdir

from tilegeo.runs.running import run
from tilegeo.simulation.closed_loop import simulate
from tilegeo.store.result import open_table


def warm_up() -> list[str]:
    """One small job on land and sea, with the terrain and the sparse solver.

    Returns the solver that each cell took.
    """
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        path = simulate(
            ".", bounds=(8, 10, 43, 45), observations=6000, max_degree=360, overwrite=True
        )
        workflow = tomllib.loads(path.read_text(encoding="utf-8"))
        workflow["terrain"]["reduction"] = "rtm"
        workflow["solver"] = {"method": "sparse"}
        workflow["region"]["spacing"] = "3m"
        workflow["output"]["quantities"] = [
            "geoid",
            "gravity_anomaly",
            "deflection_east",
            "current_east",
        ]
        run(workflow, report=False)
        return open_table(workflow["output"]["path"], "cells")["solver"].tolist()


if __name__ == "__main__":
    warm_up()
