"""Whether the geoid's errors are true: python -m benchmarks.errors [NAME ...]"""

import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import tilegeo
from benchmarks.real_data import DATA, checks, load
from benchmarks.stations import auvergne_nodes, kilometres, rms


def halves(folder, share=1.0, dem=True):
    """Two Auvergne geoids, from disjoint halves of the nodes and on two reference models."""
    table, results, figures = auvergne_nodes().sample(frac=share, random_state=0), [], {}
    for number, model in enumerate(("EGM2008_to360.gfc.gz", "EIGEN-6S.gfc")):
        workflow = load("auvergne_terrain", folder)
        table.iloc[number::2].to_csv(folder / "half.csv", index=False)
        workflow["data"][0] |= {"path": folder / "half.csv", "columns": None}
        workflow["reference"] = {"model": DATA / "ggm" / model, "tide_system": "tide_free"}
        workflow["output"] = {"path": folder / f"{number}.zarr"}
        if not dem:
            del workflow["terrain"]
        results.append(tilegeo.run(workflow, overwrite=True, report=False))
        name, benchmarks = model.partition("_")[0].removesuffix(".gfc"), checks(workflow)
        figures[f"{name}: sigma (cm)"] = 100 * rms(results[-1]["height_anomaly_sigma"])
        figures[f"{name}: sigma at the benchmarks (cm)"] = 100 * benchmarks["predicted_error"]
        figures[f"{name}: their sd (cm)"] = 100 * benchmarks["sd"]
        figures[f"{name}: after a datum fit (cm)"] = 100 * benchmarks["sd_after_datum_fit"]
    difference = results[0]["height_anomaly"] - results[1]["height_anomaly"]
    sigma = np.hypot(*(one["height_anomaly_sigma"] for one in results))
    return figures | {
        "difference, rms (cm)": 100 * rms(difference),
        "difference/sigma": rms(difference / sigma),
    }


def sparse_halves_without_dem(folder):
    return halves(folder, share=0.2, dem=False)


def add_hidden_errors(path, random):
    """0.5 mGal correlated over 50 km, 1% of blunders, and 2 mGal on one of three surveys.

    Two of these share ground.
    """
    table = pd.read_csv(path)
    # Plane waves whose wavenumbers follow a Cauchy distribution add up to an exponential
    # covariance.
    waves = random.standard_normal((3, 2000)) / np.abs(random.standard_normal(2000)) / 50
    table["value"] += (
        0.5
        * np.cos(kilometres(table) @ waves + random.uniform(0, 2 * np.pi, 2000)).sum(axis=1)
        / 1000**0.5
    )
    wrong = random.random(len(table)) < 0.01
    table["value"] += (
        wrong * random.uniform(20, 100, len(table)) * random.choice([-1, 1], len(table))
    )
    is_eastern = table["longitude"] + random.normal(0, 0.5, len(table)) > table[
        "longitude"
    ].quantile(0.65)
    table["survey"] = np.where(is_eastern, "east", random.choice(["old", "new"], len(table)))
    table["value"] += 2.0 * is_eastern
    table.to_csv(path, index=False)


def _closed_loop(folder, workflow):
    result = tilegeo.run(workflow, overwrite=True, report=False)
    found = tilegeo.compare_with_truth(result, xr.load_dataset(folder / "truth.nc"))
    return {f"{quantity}: {name}": value for (quantity, name), value in found.stack().items()}


def demo(folder):
    return _closed_loop(folder / "loop", tilegeo.simulate(folder / "loop"))


def demo_with_hidden_errors(folder):
    workflow = tilegeo.simulate(folder / "loop")
    add_hidden_errors(folder / "loop" / "land_gravity.csv", np.random.default_rng(0))
    return _closed_loop(folder / "loop", workflow)


def land_with_hidden_errors(folder, seeds=3):
    """Gravity alone, inland, where nothing else holds the geoid."""
    rows = []
    for seed in range(seeds):
        path = tilegeo.simulate(
            folder / "loop", bounds=(14, 23, 46, 52), observations=12_000, seed=seed, overwrite=True
        )
        add_hidden_errors(folder / "loop" / "land_gravity.csv", np.random.default_rng(seed))
        text = path.read_text()
        others = [one["name"] for one in tomllib.loads(text)["data"][1:]]
        path.write_text(
            "\n\n".join(
                part
                for part in text.split("\n\n")
                if not any(f'name = "{one}"' in part for one in others)
            )
        )
        rows.append(_closed_loop(folder / "loop", path))
    return np.sqrt((pd.DataFrame(rows) ** 2).mean()).to_dict()


if __name__ == "__main__":
    cases = (
        halves,
        sparse_halves_without_dem,
        demo,
        demo_with_hidden_errors,
        land_with_hidden_errors,
    )
    by_name = {one.__name__: one for one in cases}
    for case in sys.argv[1:] or by_name:
        with tempfile.TemporaryDirectory() as name:
            print(
                case,
                *(f"  {label}: {value:.4f}" for label, value in by_name[case](Path(name)).items()),
                sep="\n",
            )
