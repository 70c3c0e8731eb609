"""Geoids in the OGC's Gridded Geodetic Data Exchange Format, which is a layout of netCDF.

Groups hold grids. A grid's six `affineCoeffs` give the coordinates of the node (i, j), in the
order of the axes of the file's `interpolationCrsWkt`: a₀ + a₁ i + a₂ j, and a₃ + a₄ i + a₅ j.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from pyproj import CRS

from tilegeo.errors import InputError
from tilegeo.formats import frames, netcdf
from tilegeo.formats.declarations import OF_RESULT
from tilegeo.formats.lattice import Lattice, check_size
from tilegeo.formats.projections import crs_named

_PARAMETERS = {"geoidHeight": "", "geoidHeightUncertainty": "_sigma"}
_NODES = ("iNodeCount", "jNodeCount")


def is_ggxf(file: Any) -> bool:
    return "GGXF" in str(file.__dict__.get("Conventions", ""))


def dataset_of(path: str, file: Any) -> xr.Dataset:
    """The geoid of an open file, with any sigma. Of several grids, the largest."""
    grids = list(_grids_under(file))
    if not grids:
        raise InputError(f"{path}: this GGXF file holds no geoid heights. Give one that does.")
    grid = max(grids, key=lambda one: one["geoidHeight"].size)
    check_size(path, grid["geoidHeight"].shape)
    about = file.__dict__
    crs = crs_named(path, about.get("interpolationCrsWkt", ""))
    names = ["x", "y"] if crs.is_projected else ["longitude", "latitude"]
    if crs.axis_info[0].direction in ("north", "south"):
        names.reverse()
    axes = {}
    for name, (start, *steps) in zip(names, grid.affineCoeffs.reshape(2, 3), strict=True):
        if np.count_nonzero(steps) != 1:
            raise InputError(f"{path}: the grid is rotated. Give one along meridians or axes.")
        along = _NODES[int(np.flatnonzero(steps)[0])]
        axes[name] = along, start + sum(steps) * np.arange(len(grid.dimensions[along]))
    # The parameters' attributes are named like "parameters.0.unitSiRatio".
    ratios = {
        value: about.get(key.replace("parameterName", "unitSiRatio"), 1.0)
        for key, value in about.items()
        if key.endswith(".parameterName")
    }
    described: dict[str, Any] = {"units": "m"}
    if len(grids) > 1:
        described["notes"] = [f"{path}: of its {len(grids)} grids, only {grid.path} is used."]
    variables = {
        about.get("quantity", "geoid") + suffix: (
            grid[name].dimensions,
            netcdf.unpacked(grid[name]) * ratios.get(name, 1.0),
            described,
        )
        for name, suffix in _PARAMETERS.items()
        if name in grid.variables
    }
    dataset = xr.Dataset(variables, axes, about | {"crs": crs.to_wkt()})
    return dataset.swap_dims({along: name for name, (along, _) in axes.items()})


def _grids_under(group: Any) -> Iterator[Any]:
    if "geoidHeight" in group.variables:
        yield group
    for inner in group.groups.values():
        yield from _grids_under(inner)


def write_ggxf(grid: Lattice, file: Path) -> None:
    about = grid.about
    frame = CRS(about["frame"]).to_2d()
    datum = about.get("vertical_crs") or frames.vertical_crs("unknown").to_wkt()
    layers = {"geoidHeight": grid.values, "geoidHeightUncertainty": grid.sigma}
    held = {name: values for name, values in layers.items() if values is not None}
    west, east = (grid.longitude[[0, -1]] + 180) % 360 - 180
    header: dict[str, Any] = {
        "Conventions": "GGXF-1.0, ACDD-1.3",
        "content": "geoidModel",
        "title": about.get("title", "tilegeo"),
        "summary": f"A {about.get('model_type', 'gravimetric')} geoid model, made with tilegeo.",
        "source_file": about["file"],
        "geospatial_lat_min": grid.latitude[0],
        "geospatial_lat_max": grid.latitude[-1],
        "geospatial_lon_min": west,
        "geospatial_lon_max": 180.0 if east == -180 else east,
        "extent_description": "The extent of the grid.",
        "interpolationCrsWkt": frame.to_wkt(),
        "sourceCrsWkt": frames.with_heights(frame).to_wkt(),
        "targetCrsWkt": datum,
        "quantity": about["name"],
        "parameters.count": len(held),
    }
    credits = {"institution": "author", "license": "license"} | {key: key for key in OF_RESULT}
    header |= {key: about[own] for key, own in credits.items() if own in about}
    for number, name in enumerate(held):
        entry = {"parameterName": name, "unitName": "metre", "unitSiRatio": 1.0}
        entry |= {"uncertaintyMeasure": "1SE"} if number else {"sourceCrsAxis": 2}
        header |= {f"parameters.{number}.{key}": value for key, value in entry.items()}
    east_step, north_step = grid.steps
    affine = [[grid.latitude[0], north_step, 0], [grid.longitude[0], 0, east_step]]
    if frame.axis_info[0].direction == "east":
        affine.reverse()
    nodes = {name: (_NODES, values.astype(np.float32)) for name, values in held.items()}
    groups = {
        "/": xr.Dataset(attrs=header),
        "/geoid": xr.Dataset(attrs={"interpolationMethod": "bilinear"}),
        "/geoid/grid": xr.Dataset(nodes, attrs={"affineCoeffs": np.ravel(affine)}),
    }
    xr.DataTree.from_dict(groups).to_netcdf(file, engine="netcdf4")
