"""How the start of a run scales with its cells and observations: python -m benchmarks.scaling.

All input is simulated.
"""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

import tilegeo
from benchmarks.measuring import measured


def global_job(path):
    """Up to the second graph's first result, in a process of its own so that its peak memory is the
    client's.
    """
    workflow = {
        "region": {"bounds": [-180, 180, -90, 90], "spacing": "5m"},
        "data": [{"path": path, "quantity": "gravity_anomaly", "sigma": 2}],
        "output": {"path": f"{path}.zarr"},
    }
    clock = {}

    def progress(stage, done, total):
        if stage.startswith("Reading"):
            clock["read"] = time.perf_counter()
        elif not done:
            clock["cells"] = max(total, clock.get("cells", 0))
        else:
            seconds = time.perf_counter() - clock["read"]
            print(
                f"{clock['cells']:,} cells submitted, and a first task done, "
                f"{seconds:.1f} s after reading",
                end="",
            )
            raise KeyboardInterrupt

    with measured() as run, measured(children=False) as client, suppress(KeyboardInterrupt):
        tilegeo.run(workflow, progress=progress)
    print(
        f"; {client.memory / 1e6:.0f} MB on the client, {run.memory / 1e6:.0f} MB with the workers"
    )


def planning(folder):
    for count in (300_000, 3_000_000, 10_000_000):
        random = np.random.default_rng(0)
        columns = {"longitude": (-180, 180), "latitude": (-90, 90), "value": (-50, 50)}
        table = pd.DataFrame(
            {name: random.uniform(*limits, count).round(4) for name, limits in columns.items()}
        )
        table.to_csv(path := folder / f"{count}.csv", index=False)
        print(f"{count:,} observations: ", end="", flush=True)
        subprocess.run([sys.executable, "-m", "benchmarks.scaling", "global_job", path], check=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["global_job"]:
        global_job(sys.argv[2])
    else:
        with tempfile.TemporaryDirectory() as name:
            planning(Path(name))
