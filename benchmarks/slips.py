"""How the check of the data fares on the real field: python -m benchmarks.slips [JOBS]

Each job is a simulated survey of EGM2008 to degree 2190, anywhere on Earth, with noise and
blunders, checked against EGM96. It is tried as it is, and with one slip.
"""

import sys

import numpy as np
import pandas as pd

import tilegeo
from benchmarks.real_data import DATA
from tilegeo.checks.model import Trial
from tilegeo.field.quantities import quantity_named

SLIPS = {
    "swapped": lambda table: table.assign(longitude=table["latitude"], latitude=table["longitude"]),
    "the longitudes were mirrored": lambda table: table.assign(longitude=-table["longitude"]),
    "the latitudes were mirrored": lambda table: table.assign(latitude=-table["latitude"]),
    "wrong sign": lambda table: table.assign(value=-table["value"]),
    "µm/s²": lambda table: table.assign(value=10 * table["value"]),
    "were Gal": lambda table: table.assign(value=table["value"] / 1e3),
    "Bouguer": lambda table: table.assign(value=table["value"] - 0.1119 * table["height"]),
    "fill value": lambda table: table.assign(
        value=table["value"].mask(table.index % 10 == 0, -777.0)
    ),
    "offset": lambda table: table.assign(value=table["value"] + 60),
}
"""By what the verdict must say."""


def surveys(field, random, count, sides=(0.05, 12), rows=(5, 600), longitudes=(-180, 180)):
    """Of any size and density.

    `field` gives the true anomalies at longitudes, latitudes and heights.
    """
    tables = []
    for _ in range(count):
        side, size = (
            np.exp(random.uniform(*np.log(sides))),
            int(np.exp(random.uniform(*np.log(rows)))),
        )
        east, north = side * (random.random((2, size)) - 0.5)
        height = random.uniform(400, 1500) * (
            1 + 0.3 * np.sin(5 * east / side) * np.cos(3 * north / side)
        )
        place = {
            "longitude": random.uniform(*longitudes) + east,
            "latitude": random.uniform(-70, 70) + north,
        }
        tables.append(pd.DataFrame(place | {"height": height}))
    every = pd.concat(tables, keys=range(count))
    errors = random.normal(0, 1, len(every)) + random.normal(0, 60, len(every)) * (
        random.random(len(every)) < 0.01
    )
    every["value"] = field(*every.to_numpy().T) + errors
    return [every.loc[number] for number in range(count)]


def finding(model, table):
    """The slip for which a run would stop, or an empty string."""
    verdict = Trial(
        quantity_named("gravity_anomaly"), model, lambda rows: rows["value"].to_numpy()
    ).verdict(table)
    return verdict.slip.finding if verdict and verdict.slip else ""


def main(count=300):
    truth, model = (
        tilegeo.ReferenceField(tilegeo.read_icgem(DATA / "ggm" / name))
        for name in ("EGM2008_to2190.gfc.gz", "EGM96.gfc.gz")
    )
    random, rows = np.random.default_rng(0), []
    for table in surveys(
        lambda *place: truth.evaluate("gravity_anomaly", *place), random, int(count)
    ):
        possible = [
            name for name in SLIPS if name != "swapped" or table["longitude"].abs().max() < 90
        ]
        slip = random.choice(possible)
        found, side = finding(model, SLIPS[slip](table)), np.ptp(table["latitude"])
        size = (
            "wide"
            if side > 2 and len(table) > 50
            else "middling"
            if side > 0.5 and len(table) > 20
            else "small"
        )
        outcome = {
            "named": slip in found,
            "stopped as another slip": bool(found) and slip not in found,
        }
        rows.append(
            {"size": size, "jobs": 1, "sound but stopped": bool(finding(model, table)), **outcome}
        )
    print(pd.DataFrame(rows).groupby("size").sum().to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
