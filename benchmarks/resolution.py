"""Best resolutions beside the paper's, and loess on real tracks: python -m benchmarks.resolution
[NAME ...]
"""

import sys

import numpy as np
import xarray as xr

import tilegeo
from benchmarks.measuring import measured
from benchmarks.ocean import held_out_tracks
from benchmarks.real_data import ROOT, load

SCENARIOS = {
    "geosat": (4.25, 35),
    "ers": (3.25, 50),
    "topex": (6.75, 25),
    "topex+ers": (6.75, 30),
    "topex+ers+gfo": (6.75, 35),
    "topex+jason:days=5": (6.5, 25),
    "topex+jason:longitude=1.417": (4, 25),
    "ers+ers:days=1": (3.5, 50),
    "ers+ers:days=8.75": (3.25, 45),
    "ers+ers:days=17.5": (3, 20),
}


def best(found):
    return (
        "{best_span:g}°, {best_days:g} d".format(**found.attrs)
        if "best_span" in found.attrs
        else "none"
    )


def scenarios():
    print("| Missions | Paper | Ours | Variability at the paper's | Seconds |")
    for missions, (span, days) in SCENARIOS.items():
        with measured() as run:
            found = tilegeo.resolution(missions)
        theirs = float(found["variability"].sel(span=span, days=days))
        print(
            f"| `{missions}` | {span:g}°, "
            f"{days} d | {best(found)} | {theirs:.0%} | {run.seconds:.0f} |",
            flush=True,
        )


def mediterranean():
    data = load("mediterranean_loess", ROOT)["data"][0]
    for missions in ("topex", "ers"):
        print(f"{missions}, at 38°N in open sea: {best(tilegeo.resolution(missions, latitude=38))}")
    found = tilegeo.resolution(
        tilegeo.read_table(data["path"], data["columns"]), np.arange(2, 8.1), [20, 30, 50]
    )
    print(
        f"The real tracks: {best(found)}\n"
        f"{found[['mean', 'variability']].to_dataframe().unstack().round(3)}"
    )


def left_out(folder=ROOT / "workflows", spans=(2, 3, 4)):
    workflow, (known, aside), figures = (
        load("mediterranean_loess", folder),
        held_out_tracks(folder),
        {},
    )
    workflow["data"][0] |= {"path": known, "columns": None}
    workflow["points"] = [{"path": aside, "quantity": "absolute_dynamic_topography"}]
    for span in spans:
        workflow["solver"]["span"] = span
        result = tilegeo.run(workflow, overwrite=True)
        points = xr.open_zarr(workflow["output"]["path"], group="points/left_out").to_dataframe()
        mapped = points.dropna()
        figures[span] = (
            len(mapped) / len(points),
            mapped["observed"].std(),
            (mapped["observed"] - mapped["predicted"]).std(),
        )
        print(
            "{}°: {:.0%} of the points mapped, their sd {:.4f} m, their misfit {:.4f} m".format(
                span, *figures[span]
            )
        )
    tilegeo.plot_map(result, "absolute_dynamic_topography").savefig(folder / "input" / "loess.png")
    return figures


if __name__ == "__main__":
    cases = {one.__name__: one for one in (scenarios, mediterranean, left_out)}
    for case in sys.argv[1:] or cases:
        cases[case]()
