"""How far a result depends on its cells: `python -m benchmarks.tiles [CASE ...] [--keep FOLDER]`.

Each job runs with all defaults, then with its cells moved by half their side, and then with cells
of 2°. The cells begin at the region's north-western corner, so that corner is moved. The data are
cut to what all three jobs read.
"""

import argparse
import logging
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import tilegeo
from benchmarks import stations
from benchmarks.real_data import DATA
from benchmarks.scoreboard.land import GLOBAL_DEM, NEW_MEXICO_DEM
from benchmarks.scoreboard.marine_gravity import saral_workflow
from benchmarks.scoreboard.rivals import ON_EGM2008, WITH_SATELLITES
from benchmarks.scoreboard.scores import data_set
from benchmarks.stations import rms

HALF_A_CELL = 1.5


def parana(folder, reference=ON_EGM2008):
    table = pd.read_csv(DATA / "parana/stations.csv.gz")
    return reference | {
        "region": {"bounds": (-54.5, -48, -26.5, -22.5), "spacing": 0.1},
        "data": [data_set(folder, table, "gravity")],
        "output": {"quantities": ["height_anomaly"]},
    }


def new_mexico(folder, reference=ON_EGM2008):
    table, _, _ = stations.new_mexico()
    return reference | {
        "region": {"bounds": (-107.9, -105.1, 31.6, 34.9), "spacing": 0.1},
        "data": [data_set(folder, table, "gravity_anomaly")],
        "terrain": {"dem": [NEW_MEXICO_DEM["dem"], GLOBAL_DEM["dem"]]},
        "output": {"quantities": ["height_anomaly"]},
    }


def saral(folder):
    workflow = saral_workflow()
    table = tilegeo.read_table(workflow["data"][0]["path"])
    is_read = (table["longitude"] % 360).between(327, 335) & table["latitude"].between(-24, -16)
    return workflow | {
        "region": {"bounds": (-32, -26, -23, -17), "spacing": 0.1},
        "data": [data_set(folder, table[is_read], "sea_surface_height", stack=True)],
        "output": {"quantities": ["mean_dynamic_topography"]},
    }


CASES = {
    "parana": parana,
    "parana_two_models": lambda folder: parana(folder, WITH_SATELLITES),
    "new_mexico": new_mexico,
    "saral": saral,
}


def compared(case, folder):
    """Rows of the table: each other tiling against the usual one."""
    workflow = CASES[case](folder)
    region = workflow["region"]
    west, east, south, north = region["bounds"]
    (quantity,) = workflow["output"]["quantities"]

    def result(name, **changes):
        output = workflow["output"] | {"path": folder / f"{name}.zarr"}
        job = workflow | {"region": region | changes, "output": output}
        return tilegeo.run(job, overwrite=True, report=False).load()

    usual = result("usual")
    others = {
        "moved by half a cell": result(
            "moved", bounds=(west - HALF_A_CELL, east, south, north + HALF_A_CELL)
        ),
        "cells of 2°": result("smaller", cell=2),
    }
    for name, other in others.items():
        other = other.reindex_like(usual[quantity], method="nearest")
        sigma = usual[f"{quantity}_sigma"].to_numpy()
        change = (other[quantity] - usual[quantity]).to_numpy()
        of_sigma = other[f"{quantity}_sigma"].to_numpy() / sigma - 1
        yield (
            f"| {case} | {name} | {100 * rms(change):.2f} cm | {rms(change / sigma):.2f} "
            f"| {np.abs(change / sigma).max():.2f} | {np.abs(of_sigma).max():.0%} |"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--keep", type=Path, help="a folder in which the stores stay")
    arguments = parser.parse_args()
    logging.getLogger("tilegeo").setLevel("ERROR")
    print("| Case | Change | Rms | In sigmas | At worst | Sigma, at worst |\n" + "|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as temporary:
        for case in arguments.cases:
            folder = Path(arguments.keep or temporary) / case
            folder.mkdir(parents=True, exist_ok=True)
            print(*compared(case, folder), sep="\n", flush=True)


if __name__ == "__main__":
    main()
