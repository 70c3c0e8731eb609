"""What each rung of the sparse solver's ladder achieves on its own: python -m benchmarks.ladder
[OBSERVATIONS]

All input is simulated. For each kind of data and each rung, it prints the iterations, the share of
the nodes whose geoid error is within 5% of the dense solver's, and the processor time over that of
the first rung.
"""

import sys
import time
from unittest.mock import patch

import numpy as np

from benchmarks import windows
from tilegeo.collocation.dense import DenseSolution
from tilegeo.collocation.sparse import sizes, solution
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.field.points import Points


def cases(count):
    ending = windows.band_limited(1500)
    return {
        "Anomalies and heights": (windows.SPECTRUM, windows.two_kinds(count, terrain=True)),
        "Precise anomalies": (windows.SPECTRUM, windows.gravity_only(count)),
        "A coast": (windows.SPECTRUM, windows.coast(count)),
        "A spectrum that ends": (ending, windows.gravity_only(count, ending)),
    }


def on_one_rung(rung, covariance, data, targets):
    """The iterations, the error variances and the seconds; None if the rung is not on this ladder,
    or fails.
    """

    def only_this_rung(observations, modes):
        return {rung: sizes.ladder(observations, modes)[rung]}

    start = time.process_time()
    try:
        with patch.object(solution, "ladder", only_this_rung):
            solved = solution.SparseSolution(covariance, data)
    except (KeyError, solution.NotConverged):
        return None
    variance = solved.predict(targets)[1]
    return solved.details["iterations"], variance, time.process_time() - start


def main(count=12_000):
    rungs = ["first", *sizes.RUNGS, "whole field"]
    longitude, latitude = windows.grid(31)
    targets = Points.of("height_anomaly", longitude, latitude, windows.hills(longitude, latitude))
    # Compiles the kernels.
    on_one_rung("first", SpectralCovariance(windows.SPECTRUM), windows.two_kinds(3000), targets)
    print(f"| Data | {' | '.join(rungs)} |")
    for name, (spectrum, data) in cases(count).items():
        covariance = SpectralCovariance(spectrum)
        exact = DenseSolution(covariance, data).predict(targets)[1]
        results = [on_one_rung(rung, covariance, data, targets) for rung in rungs]
        unit = next(result[2] for result in results if result)
        cells = []
        for result in results:
            if result is None:
                cells.append("")
                continue
            iterations, variance, seconds = result
            close = np.mean(np.abs(np.sqrt(variance / exact) - 1) < 0.05)
            cells.append(f"{iterations}, {close:.0%}, {seconds / unit:.1f}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
