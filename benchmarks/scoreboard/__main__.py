"""python -m benchmarks.scoreboard [CASE ...] [--keep FOLDER]: prints the table that opens
docs/accuracy.md.
"""

import argparse
import logging
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.scoreboard import known_truth, land, marine_gravity, sea_surface
from benchmarks.scoreboard.scores import HEADER

CASES = known_truth.CASES | land.CASES | marine_gravity.CASES | sea_surface.CASES

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=f"The cases are: {', '.join(CASES)}.")
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--keep", type=Path, help="a folder in which the inputs and stores stay")
    options = parser.parse_args()
    logging.getLogger("tilegeo").setLevel("ERROR")  # the stores hold the notes
    print(HEADER)
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.cases:
            folder = (options.keep or Path(scratch)).resolve() / name
            folder.mkdir(parents=True, exist_ok=True)
            start = time.perf_counter()
            for score in CASES[name](folder):
                print(score.row(name), flush=True)
            print(f"{name} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
