"""The folder of a simulation, and the files in it."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from tilegeo.errors import StoreError

_HEADING = "# Simulated by `tilegeo simulate`"


def prepare_folder(folder: Path, overwrite: bool) -> None:
    try:
        if folder.exists() and any(folder.iterdir()):
            earlier = folder / "workflow.toml"
            if not (earlier.is_file() and earlier.read_bytes().startswith(_HEADING.encode())):
                raise StoreError(
                    f"{folder} holds other files, which are left alone. Choose a new folder."
                )
            if not overwrite:
                raise StoreError(
                    f"{folder} holds a simulation. "
                    "Choose a new folder, or replace it with --overwrite."
                )
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise StoreError(f"{folder}: cannot write ({error}). Choose another folder.") from None


def write_grids(
    path: Path, longitude: np.ndarray, latitude: np.ndarray, grids: dict[str, np.ndarray]
) -> None:
    variables = {name: (("latitude", "longitude"), values) for name, values in grids.items()}
    axes = {"longitude": longitude, "latitude": latitude}
    xr.Dataset(variables, axes, {"source": "simulated"}).to_netcdf(path)


def write_workflow(folder: Path, workflow: dict[str, Any], seed: int) -> Path:
    """Enough of TOML for sections of plain values, which JSON spells the same way."""
    text = f"{_HEADING} with seed {seed}.\n"
    for section, content in workflow.items():
        for entry in content if isinstance(content, list) else [content]:
            text += f"\n[[{section}]]\n" if isinstance(content, list) else f"\n[{section}]\n"
            for key, value in entry.items():
                text += f"{key} = {json.dumps(value, default=float)}\n"
    path = folder / "workflow.toml"
    path.write_text(text, encoding="utf-8")
    return path
