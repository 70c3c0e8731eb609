"""Whole commands, each beside its peer in the same run: python -m benchmarks.commands [NAME ...]

The peers are GPBoost (pip install '.[peers]') and tilegeo's last release, which is taken from this
clone's history. The input and the stores stay in workflows/input/commands.
"""

import io
import os
import shutil
import subprocess
import sys
import tarfile
import tomllib
from functools import cache, partial

import numpy as np
import pandas as pd
import tomli_w
import xarray as xr

import tilegeo
from benchmarks import mediterranean, stations, windows
from benchmarks.coast import FIRST_OF_2014
from benchmarks.measuring import dense_operations, lapack_rate, measured
from benchmarks.real_data import DATA, ROOT
from tilegeo.formats.coastlines import is_sea

FOLDER = ROOT / "workflows" / "input" / "commands"
MODEL_CACHE = FOLDER / "cache"
RELEASE = "0726503"


def timed(*arguments, source=ROOT):
    """A Python process that finds its modules in `source`.

    `busy` is its share of all the cores' time.
    """
    environment = {
        name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"
    }
    environment["TILEGEO_CACHE"] = str(MODEL_CACHE)
    before = sum(os.times()[2:4])
    with measured(itself=False) as run:
        done = subprocess.run(
            [sys.executable, *map(str, arguments)],
            cwd=source,
            env=environment,
            capture_output=True,
            text=True,
            check=False,
        )
    if done.returncode:
        sys.exit(done.stderr)
    run.busy = (sum(os.times()[2:4]) - before) / run.seconds / os.cpu_count()
    return run


def command(*arguments, source=ROOT):
    return timed("-m", "tilegeo", *arguments, "--overwrite", source=source)


@cache
def compiled(source):
    """The `source`, once a run of its demo has compiled the kernels."""
    command("demo", FOLDER / "demo", source=source)
    return source


def release():
    if not (source := FOLDER / RELEASE).exists():
        archive = subprocess.run(
            ["git", "archive", RELEASE, "tilegeo"], cwd=ROOT, capture_output=True, check=True
        )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(source, filter="data")
    return source


def job(name, workflow, **tables):
    """Write a workflow and its tables into a folder of their own."""
    (folder := FOLDER / name).mkdir(parents=True, exist_ok=True)
    for stem, table in tables.items():
        table.to_csv(folder / f"{stem}.csv", index=False)
    workflow["output"] = {"path": "result.zarr"} | workflow.get("output", {})
    (path := folder / "workflow.toml").write_text(tomli_w.dumps(workflow))
    return path


def described(run):
    return f"{run.seconds:.1f} s, {run.memory / 1e9:.1f} GB, cores {run.busy:.0%} busy"


def fastest(rivals, repeats):
    """Of so many runs of each. They take turns, since a shared machine's speed drifts."""
    rounds = [{name: run() for name, run in rivals.items()} for _ in range(repeats)]
    return {
        name: min((one[name] for one in rounds), key=lambda run: run.seconds) for name in rivals
    }


def beside_release(run_with, repeats=1):
    runs = fastest(
        {"release": partial(run_with, release()), "now": partial(run_with, ROOT)}, repeats
    )
    for name, run in runs.items():
        print(f"{name}: {described(run)}")
    time = runs["now"].seconds / runs["release"].seconds
    processor = time * runs["now"].busy / runs["release"].busy
    print(f"{time:.2f} of the release's time, and {processor:.2f} of its processor time")


def parana_job(seed=0):
    """All stations but a twentieth and those in the holes, to a 1′ grid of gravity with errors."""
    table, bounds, sections = stations.parana()
    known, wanted = stations.split(table, bounds, seed, share=0.05)
    workflow = {
        "region": {"bounds": bounds, "spacing": "1m"},
        "reference": {"model": str(sections["reference"]["model"])},
        "data": [{"path": "known.csv", "quantity": "gravity_anomaly"}],
        "points": [{"path": "left_out.csv", "quantity": "gravity_anomaly"}],
        "output": {"quantities": ["gravity_anomaly"]},
    }
    return job("parana", workflow, known=known, left_out=wanted[stations.COLUMNS]), known, wanted


def parana():
    """GPBoost is given the stations less the model, and the heights of the nodes.

    It writes no report.
    """
    path, known, wanted = parana_job()
    command("run", path)  # compiles
    folder = path.parent
    result, model = xr.open_zarr(folder / "result.zarr"), DATA / "ggm/EGM2008_to360.gfc.gz"
    nodes = result["surface_height"].rename("height").to_dataframe().reset_index()
    field = tilegeo.ReferenceField(tilegeo.read_icgem(model))

    def reference(table):
        return field.evaluate(
            "gravity_anomaly", table["longitude"], table["latitude"], table["height"]
        )

    known.assign(value=known["value"] - reference(known)).to_csv(
        folder / "peer_known.csv", index=False
    )
    pd.concat([wanted, nodes])[stations.COLUMNS[:3]].to_csv(folder / "peer_wanted.csv", index=False)
    rivals = {
        "tilegeo": partial(command, "run", path),
        "GPBoost": partial(timed, "-m", "benchmarks.gpboost_peer", folder),
    }
    ours, peer = fastest(rivals, repeats=3).values()
    predicted = {
        "tilegeo": xr.open_zarr(folder / "result.zarr", group="points/left_out")[
            "predicted"
        ].to_numpy(),
        "GPBoost": np.load(folder / "peer.npz")["value"][: len(wanted)] + reference(wanted),
    }
    left_out = wanted["in_hole"].value_counts().to_dict()
    print(f"{len(known):,} stations to {len(nodes):,} nodes; left out are {left_out}")
    for (name, values), run in zip(predicted.items(), (ours, peer), strict=True):
        single, holes = (
            stations.rms(own) for _, own in (wanted["value"] - values).groupby(wanted["in_hole"])
        )
        print(
            f"{name}: {described(run)}; single stations {single:.2f} mGal, holes {holes:.2f} mGal"
        )
    print(f"{ours.seconds / peer.seconds:.2f} of GPBoost's time")


def from_init():
    """Paraná's own file and EGM2008 to degree 2190, with whatever `init` writes."""
    (path := FOLDER / "from_init" / "workflow.toml").parent.mkdir(parents=True, exist_ok=True)
    files = DATA / "parana/stations.csv.gz", DATA / "ggm/EGM2008_to2190.gfc.gz"

    def both(source):
        shutil.rmtree(MODEL_CACHE, ignore_errors=True)  # a new user has the model's text parsed
        first = command("init", *files, "--out", path, source=compiled(source))
        run = command("run", path, source=source)
        run.seconds += first.seconds
        return run

    beside_release(both)


def small_job():
    """A thousand of New Mexico's stations."""
    table, bounds, sections = stations.new_mexico()
    workflow = {
        "region": {"bounds": bounds},
        "reference": {"model": str(sections["reference"]["model"])},
        "data": [{"path": "stations.csv", "quantity": "gravity_anomaly"}],
    }
    return job("small", workflow, stations=table.sample(1000, random_state=0))


def small():
    path = small_job()
    beside_release(lambda source: command("run", path, source=source), repeats=3)


def fine_job(spacing, **output):
    """Five hundred of New Mexico's stations, to a geoid on a fine grid of 2°."""
    table, bounds, sections = stations.new_mexico()
    west, _, south, _ = bounds
    workflow = {
        "region": {"bounds": [west, west + 2, south, south + 2], "spacing": spacing},
        "reference": {"model": str(sections["reference"]["model"])},
        "data": [{"path": "stations.csv", "quantity": "gravity_anomaly"}],
        "output": output,
    }
    return job(f"fine_{spacing}", workflow, stations=table.sample(500, random_state=0))


def beside_plan(path):
    plan, run = tilegeo.plan(path), command("run", path)
    return (
        f"{described(run)}; the plan has {plan.seconds / run.seconds:.2f} of that time "
        f"and {plan.memory / run.memory:.2f} of that memory"
    )


def fine(spacing="5s"):
    print(beside_plan(fine_job(spacing)))


def finest():
    fine("1s")


def plans():
    """The plan beside the run, for jobs with an ensemble and with dates."""
    jobs = {"a geoid, 200 members": fine_job("1m", ensemble=200)}
    tracks = tilegeo.ground_tracks("jason", (2, 10, 36, 44), (FIRST_OF_2014, FIRST_OF_2014 + 365))
    east, north, day = tracks[["longitude", "latitude", "time"]].to_numpy().T
    noise = np.random.default_rng(0).normal(0, 0.025, len(tracks))
    value = 0.06 * np.sin(3 * east + day / 10) * np.cos(4 * north) + noise
    table = tracks[["longitude", "latitude", "time"]].assign(value=value)[is_sea(east, north)]
    for days, members in ((1, 0), (365, 0), (30, 50)):
        output = {
            "quantities": ["sea_level_anomaly"],
            "dates": list(pd.date_range("2014-01-01", periods=days).date),
            "ensemble": members,
        }
        workflow = {
            "region": {"bounds": [3, 9, 37, 43], "spacing": 0.125},
            "data": [{"path": "heights.csv", "quantity": "sea_level_anomaly"}],
            "output": output,
        }
        jobs[f"{days} date(s), {members} members"] = job(f"dates_{days}", workflow, heights=table)
    for name, path in jobs.items():
        print(f"{name}: {beside_plan(path)}", flush=True)


def reading(count=10_000_000):
    """`tilegeo plan` on simulated rows with quoted names and some gaps.

    Pandas only reads them, and checks nothing.
    """
    random, limits = (
        np.random.default_rng(0),
        {"longitude": (-6, 37), "latitude": (30, 46), "height": (0, 900)},
    )
    table = pd.DataFrame(
        {name: random.uniform(*one, count).round(5) for name, one in limits.items()}
    )
    table["value"] = np.where(
        random.random(count) < 1e-3, np.nan, random.normal(0, 20, count).round(2)
    )
    table["survey"] = pd.Categorical.from_codes(
        np.arange(count) * 20 // count, [f"Area {n}, 1970" for n in range(20)]
    )
    data = {"path": "rows.csv", "quantity": "gravity_anomaly", "sigma": 2}
    path = job(
        "reading",
        {"region": {"bounds": [-6, 37, 30, 46], "spacing": "1m"}, "data": [data]},
        rows=table,
    )
    ours = timed("-m", "tilegeo", "plan", path)
    peer = timed(
        "-c", "import pandas, sys; pandas.read_csv(sys.argv[1])", path.with_name("rows.csv")
    )
    print(
        f"{count:,} rows: {ours.seconds:.1f} s, "
        f"which is {ours.seconds / peer.seconds:.1f} times that of pandas"
    )


def large_job(count, spectrum=None):
    """Simulated anomalies and geoid heights in a window of 5°, to a 1′ grid of the inner 3°.

    A `spectrum` is both that of their field and the one that the run is given.
    """
    data = windows.two_kinds(count, spectrum or windows.SPECTRUM)
    table = pd.DataFrame(
        {"longitude": data.points.longitude, "latitude": data.points.latitude, "value": data.value}
    )
    groups = {group.quantity.name: group.index for group in data.points.groups}
    sets = [
        {"path": f"{name}.csv", "quantity": name, "sigma": data.sigma[own[0]]}
        for name, own in groups.items()
    ]
    workflow = {"region": {"bounds": [11, 14, 39, 42], "spacing": "1m"}, "data": sets}
    tables = {name: table.iloc[own] for name, own in groups.items()}
    if spectrum is None:
        return job(f"cell_{count}", workflow, **tables)
    workflow["covariance"] = {"fit": "fixed", "degree_variances": "spectrum.txt"}
    path = job(f"given_{count}", workflow, **tables)
    rows = np.column_stack([spectrum.degrees, spectrum.variances])
    np.savetxt(path.with_name("spectrum.txt"), rows)
    return path


def ending_field(count=40_000):
    """The large cell for a field that ends at degree 3,000, as the median of three runs."""
    variances = tilegeo.Spectrum.tscherning_rapp(max_degree=3000).variances
    path = large_job(count, tilegeo.Spectrum(variances * (np.arange(variances.size) > 360)))
    dense = dense_operations(count, 181**2) / max(lapack_rate() for _ in range(3))
    _, run, _ = sorted((command("run", path) for _ in range(3)), key=lambda run: run.seconds)
    print(f"{described(run)}; {dense / run.seconds:.1f} times faster than dense")


def large_cell(counts=(4_000, 40_000, 400_000)):
    """The fastest of three runs counts, for LAPACK too. The largest cell is run once."""
    rate = max(lapack_rate() for _ in range(3))
    print(f"LAPACK: {rate / 1e9:.0f} Gflop/s")
    command("run", large_job(counts[0]))  # compiles
    for count in counts:
        path, dense = large_job(count), dense_operations(count, 181**2) / rate
        run = min(
            (command("run", path) for _ in range(1 if count == max(counts) else 3)),
            key=lambda run: run.seconds,
        )
        cell = xr.open_zarr(path.parent / "result.zarr", group="cells").isel(cell=0)
        solver = float(cell["solve_seconds"] + cell["predict_seconds"])
        print(
            f"{count:,}: {described(run)}; {dense / run.seconds:.1f} times faster than dense, "
            f"and the solver alone ({solver:.1f} s) {dense / solver:.1f} times",
            flush=True,
        )


def million(bounds=(-6, 37, 30, 46)):
    """workflows/million.toml, checked against its truth."""
    folder = ROOT / "workflows" / "input" / "million"
    if not (folder / "truth.nc").exists():
        tilegeo.simulate(
            folder, bounds=(-6, 37, 30, 46), spacing="1m", observations=1_000_000, max_degree=2160
        )
    workflow = tomllib.loads(
        (ROOT / "workflows/million.toml").read_text().replace("input/million", "../../million")
    )
    workflow["region"]["bounds"], workflow["output"]["path"] = bounds, "result.zarr"
    path = job("million", workflow)

    def checked(source):
        run, result = (
            command("run", path, source=compiled(source)),
            xr.open_zarr(path.with_name("result.zarr")),
        )
        truth = xr.load_dataset(folder / "truth.nc").interp_like(result, method="nearest")
        print(tilegeo.compare_with_truth(result, truth), flush=True)
        return run

    beside_release(checked)


def million_in_part():
    """Eight of its 90 cells, from Sardinia to Albania."""
    million((9, 21, 37, 43))


def mediterranean_strip():
    """Eighteen of the 90 cells of workflows/mediterranean.toml, from Libya to the Alps."""
    workflow = mediterranean.surveyed("mediterranean")
    workflow["region"]["bounds"] = [9, 18, 30, 46]
    path = job("strip", workflow | {"output": workflow["output"] | {"path": "result.zarr"}})
    beside_release(lambda source: command("run", path, source=compiled(source)))


if __name__ == "__main__":
    quick = (small, parana, from_init, reading, large_cell, ending_field, fine, million_in_part)
    slow = (plans, finest, million, mediterranean_strip)
    benchmarks = {one.__name__: one for one in (*quick, *slow)}
    for name in sys.argv[1:] or benchmarks:
        print(f"== {name}", flush=True)
        benchmarks[name]()
