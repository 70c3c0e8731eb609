"""One self-contained HTML page about a store.

Each section of page.html takes its values from one function here, which `_content` calls.
"""

import base64
import hashlib
import json
from dataclasses import dataclass
from importlib.resources import files
from pathlib import PurePosixPath
from typing import Any

import pandas as pd
import tomli_w
import xarray as xr

from tilegeo.errors import without_credentials
from tilegeo.report.cell import cell_figure
from tilegeo.report.differences import relative_error_figure
from tilegeo.report.explorer import explorer_of
from tilegeo.report.grids import box_of, has_reference, quantities_of
from tilegeo.report.maps import (
    change_figure,
    coverage_figure,
    dots_figure,
    ground_error_figure,
    plot_map,
    residual_figure,
    strength_figure,
)
from tilegeo.report.model import group_summary, term_summary
from tilegeo.report.pictures import picture_of
from tilegeo.report.rendering import MOST_ROWS, rendered
from tilegeo.report.validation import by_surroundings, pooled
from tilegeo.report.verdict import data_summary, typical_errors, units_of
from tilegeo.store import result as store
from tilegeo.store.models import read_strengths

Section = dict[str, Any]
"""Values for the template, by the names that it uses."""

_MOST_PLOTTED_CELLS = 12
"""Each plot takes up to a second to draw. `plot_cell` draws any other."""
_CELL_COLUMNS = [
    "cell",
    "observations",
    "solver",
    "iterations",
    "spectrum",
    "misfit",
    "calibration",
    "seconds",
    "note",
]
_SHOWN_ELSEWHERE = ("workflow", "input_checksums", "notes", "findings")
"""These attributes of the store have their own places on the page."""


@dataclass(frozen=True, eq=False)
class _Source:
    """What the page reads from a store."""

    url: str
    result: xr.Dataset
    workflow: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    """`cells` and each of the store's `TABLES`, by name."""


def store_page(url: str) -> str:
    result = store.open_result(url, with_dask=False)
    names = ["cells", *store.TABLES]
    tables = dict(zip(names, store.open_tables(url, names), strict=True))
    source = _Source(url, result, json.loads(result.attrs["workflow"]), tables)
    return rendered("page.html", _content(source))


def _content(source: _Source) -> Section:
    return {
        "title": PurePosixPath(without_credentials(source.url)).name,
        "result": source.result,
        **_verdict(source),
        **_explore(source),
        **_maps(source),
        **_checks(source),
        **_model(source),
        "surveys": source.tables["surveys"],
        "cruises": source.tables["cruises"].sort_values("rms_before", ascending=False),
        **_outliers(source),
        **_tracks(source),
        **_cells(source),
        **_timings(source),
        **_provenance(source),
    }


def _verdict(source: _Source) -> Section:
    findings = store.findings_of(source.result.attrs)
    tables = source.tables
    misfits = pooled(tables["validation"])
    return {
        "warnings": [one.text for one in findings if one.is_warning],
        "notes": [one.text for one in findings if not one.is_warning],
        "summary": data_summary(source.workflow, tables["reductions"], misfits, tables["outliers"]),
        "typical_errors": typical_errors(source.result, quantities_of(source.result)),
    }


def _explore(source: _Source) -> Section:
    script = (files("tilegeo.report") / "explorer.js").read_text(encoding="utf-8")
    return {
        "explorer": explorer_of(source.result, _largest_first(source.tables["outliers"], "ratio")),
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }


def _maps(source: _Source) -> Section:
    result = source.result
    cells = source.tables["cells"]
    places = source.tables["coverage"]
    box = box_of(result)
    units = units_of(source.workflow)
    maps = []
    for name in quantities_of(result):
        about = f"Maps of the {result[name].attrs['long_name']} and of its predicted error"
        maps.append(picture_of(plot_map(result, name, cells=cells), about))
    changes = [
        picture_of(change_figure(result, name, cells), f"Maps of the {name} less the model")
        for name in quantities_of(result)
        if has_reference(result, name)
    ]
    differences = []
    for name in ("geoid", "height_anomaly"):
        if f"{name}_ensemble" in result:
            about = "The error of a difference between two places, against their distance"
            differences.append(picture_of(relative_error_figure(result, name), about))
    residuals = []
    for name, own in places.groupby("data", sort=False):
        if "misfit" in own and own["misfit"].notna().any():
            figure = residual_figure(box, own, name, units[name])
            residuals.append(picture_of(figure, f"Maps of the residuals and misfits of {name}"))
        if "above_dem" in own and own["above_dem"].notna().any():
            figure = dots_figure(box, own, {"above_dem": f"{name}: height less the DEM's (m)"})
            residuals.append(picture_of(figure, f"Map of the heights of {name} less the DEM's"))
    coverage = coverage_figure(box, cells, places, source.tables["outliers"])
    return {
        "changes": changes,
        "maps": maps,
        "differences": differences,
        "residuals": residuals,
        "coverage": picture_of(coverage, "Map of the data, the outliers and the cells"),
    }


def _checks(source: _Source) -> Section:
    names = [one["name"] for one in source.workflow["points"]]
    checks = [
        {"points": name, **store.open_result(source.url, f"points/{name}").attrs} for name in names
    ]
    points = {name: store.open_table(source.url, f"points/{name}") for name in names}
    return {
        "checks": pd.DataFrame(checks),
        "is_checked": any(one.get("independent", one.get("count")) for one in checks),
        "validation": pooled(source.tables["validation"]),
        "by_surroundings": by_surroundings(source.tables["coverage"], points),
    }


def _model(source: _Source) -> Section:
    tables = source.tables
    pictures = []
    grids = tables["model_strength"]
    if found := read_strengths(source.url, grids, grids["term"] == "short_waves"):
        strength = {cell: grid for (cell, _), grid in found.items()}
        figure = strength_figure(box_of(source.result), strength, tables["cells"])
        pictures.append(picture_of(figure, "Map of the strength of the short waves"))
    if len(errors := tables["ground_errors"]):
        figure = ground_error_figure(box_of(source.result), errors)
        pictures.append(picture_of(figure, "Map of the ground data's errors"))
    return {
        "terms": term_summary(tables["model_terms"]),
        "groups": group_summary(tables["model_groups"]),
        "model_maps": pictures,
    }


def _outliers(source: _Source) -> Section:
    outliers = _largest_first(source.tables["outliers"], "ratio")
    places = {name: outliers[name].map("{:.5f}".format) for name in ("longitude", "latitude")}
    return {"outliers": outliers.assign(**places)}


def _tracks(source: _Source) -> Section:
    parameters = source.tables["parameters"]
    spread = parameters.groupby(["data", "parameter"]).agg(
        estimates=("estimate", "size"),
        mean=("estimate", "mean"),
        sd=("estimate", "std"),
        median_sigma=("sigma", "median"),
    )
    return {"spread": spread.reset_index(), "parameters": _largest_first(parameters, "estimate")}


def _cells(source: _Source) -> Section:
    """Where there is no room for all cells, those of the worst fit are shown."""
    cells = source.tables["cells"]
    cells = cells.assign(seconds=cells.filter(like="_seconds").sum(axis=1))
    worst_first = _largest_first(cells, "misfit" if "misfit" in cells else "seconds")
    listed = cells if len(cells) <= MOST_ROWS else worst_first
    plotted = worst_first.head(_MOST_PLOTTED_CELLS).sort_index()
    spectra = store.open_result(source.url, "cells", with_dask=False)["degree_variance"].load()
    plots = {}
    for name in plotted["cell"]:
        figure = cell_figure(name, source.tables["covariances"], spectra)
        if figure.axes:
            plots[name] = picture_of(figure, f"The covariances and the spectrum of cell {name}")
    return {
        "cells": listed.filter(_CELL_COLUMNS),
        "cell_plots": plots,
        "plots_all_cells": len(plotted) == len(cells),
    }


def _timings(source: _Source) -> Section:
    seconds = source.tables["cells"].filter(like="_seconds")
    seconds = seconds.rename(columns=lambda name: name.removesuffix("_seconds"))
    by_stage = seconds.agg(["sum", "median", "max"]).T
    return {"timings": by_stage.reset_index(names="stage")}


def _provenance(source: _Source) -> Section:
    attributes = source.result.attrs
    checksums = json.loads(attributes["input_checksums"])
    return {
        "attributes": {key: attributes[key] for key in attributes if key not in _SHOWN_ELSEWHERE},
        "checksums": pd.DataFrame(checksums.items(), columns=["file", "checksum"]),
        "workflow": tomli_w.dumps(source.workflow),
    }


def _largest_first(table: pd.DataFrame, column: str) -> pd.DataFrame:
    return table.sort_values(column, key=abs, ascending=False)
