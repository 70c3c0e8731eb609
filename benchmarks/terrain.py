"""A run on a simulated DEM of over 10⁹ nodes, in tiles: python -m benchmarks.terrain [TILES_A_SIDE]

The tiles are of 1° at one arc second, and take 2 GB on disk. The figure is the most memory that any
worker has used.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from distributed import Client

import tilegeo
from tilegeo.cluster.connection import local_cluster

NODES, WEST, SOUTH = 3601, 20, 45
WAVES = 1.9 ** np.arange(1, 13)
"""In radians per degree. Each wave's height falls with its length, down to 300 m."""


def simulated_heights(longitude, latitude):
    """The two factors whose products, summed over the waves, are the heights above 1,500 m."""
    return 900 / WAVES**0.8 * np.sin(WAVES * latitude[:, None] + 1), np.sin(
        1.1 * WAVES * longitude[:, None]
    )


def write_tiles(folder, count):
    step = 1 / (NODES - 1)
    for west in range(WEST, WEST + count):
        for south in range(SOUTH, SOUTH + count):
            along = np.linspace(0, 1, NODES)
            down, across = simulated_heights(west + along, south + 1 - along)
            place = rasterio.Affine(step, 0, west - step / 2, 0, -step, south + 1 + step / 2)
            about = {"crs": "EPSG:4326", "transform": place, "dtype": "int16", "tiled": True}
            with rasterio.open(
                folder / f"tile_{west}_{south}.tif", "w", "GTiff", NODES, NODES, 1, **about
            ) as file:
                file.write(np.rint(1500 + down @ across.T).astype(np.int16), 1)


def large_dem(folder, count=9):
    write_tiles(folder, count)
    # With the margin of the data and the reach of the terrain, all tiles are used.
    west, east, south, north = WEST + 3, WEST + count - 3, SOUTH + 3, SOUTH + count - 3
    random = np.random.default_rng(0)
    longitude, latitude = (
        random.uniform(west - 1, east + 1, 5000),
        random.uniform(south - 1, north + 1, 5000),
    )
    height = 1500 + np.einsum("ij,ij->i", *simulated_heights(longitude, latitude))
    value = 0.1119 * (height - 1500) + random.normal(0, 1, height.size)
    table = pd.DataFrame(
        {"longitude": longitude, "latitude": latitude, "height": height, "value": value}
    )
    table.to_csv(folder / "gravity.csv", index=False)
    workflow = {
        "region": {"bounds": [west, east, south, north], "spacing": "1m"},
        "terrain": {"dem": folder / "tile_*.tif", "reduction": "rtm", "degree": 360},
        "data": [{"path": folder / "gravity.csv", "quantity": "gravity_anomaly"}],
        "output": {"path": folder / "result.zarr", "quantities": ["geoid", "gravity_anomaly"]},
    }
    with local_cluster(2) as cluster, Client(cluster) as client:
        start = time.perf_counter()
        result = tilegeo.run(workflow, scheduler=client, report=False)
        seconds = time.perf_counter() - start
        peaks = client.run(lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
    down, across = simulated_heights(result["longitude"].to_numpy(), result["latitude"].to_numpy())
    return {
        "nodes": float((count * (NODES - 1) + 1) ** 2),
        "seconds": seconds,
        "peak memory of a worker (GB)": max(peaks.values()) / 1e9,
        "surface_height less the truth, at most (m)": float(
            abs(result["surface_height"] - 1500 - down @ across.T).max()
        ),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        for label, value in large_dem(Path(name), *map(int, sys.argv[1:])).items():
            print(f"{label}: {value:.3g}")
