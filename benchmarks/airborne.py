"""Real flight lines in Victoria (Geoscience Australia)."""

import tomllib
from pathlib import Path

import tilegeo
from benchmarks.real_data import DATA

LINES = DATA / "australia" / "airborne_east_victoria.xyz.gz"


def started(folder, model="EGM2008_to2190.gfc.gz"):
    """The workflow as `tilegeo init` writes it."""
    workflow = tomllib.loads(tilegeo.starter_workflow([LINES, DATA / "ggm" / model], Path.cwd()))
    workflow["output"]["path"] = folder / "result.zarr"
    return workflow
