"""One self-contained HTML page about a store."""

import base64
import hashlib
import json
from importlib.resources import files
from itertools import product
from os import PathLike, fspath
from pathlib import PurePosixPath
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import tomli_w
import xarray as xr

from tilegeo.errors import without_credentials
from tilegeo.formats.writing import new_file
from tilegeo.report.charts import charts_of
from tilegeo.report.explorer import explorer_of
from tilegeo.report.grids import box_of, quantities_of
from tilegeo.report.pictures import COLOURS, Scale
from tilegeo.report.sheets import coverage_sheet, grid_sheets, residual_sheets
from tilegeo.report.verdict import data_summary, typical_errors, units_of
from tilegeo.store import result as store

_MOST_CELLS = 200
_MOST_ROWS = 200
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
_THIRDS = ("lowest_third", "middle_third", "highest_third")
_FEWEST_FOR_THIRDS = 30
_SPECIAL = ("workflow", "input_checksums", "notes", "findings")


def write_report(
    path: str | PathLike[str], out: str | PathLike[str] | None = None, *, overwrite: bool = False
) -> str:
    """Write the report of the store at `path`, by default as report.html in the store.

    Returns where it is.
    """
    url = fspath(path).rstrip("/")
    target = f"{url}/{store.REPORT}" if out is None else fspath(out)
    result = store.open_result(url, with_dask=False)
    store.protect_inputs(url, result.attrs, target)
    content = _content(url, result)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("tilegeo.report", ""),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["shown"] = _shown
    with new_file(target, overwrite or out is None) as file:
        file.write_text(templates.get_template("page.html").render(content), encoding="utf-8")
    return without_credentials(target)


def _content(url: str, result: xr.Dataset) -> dict[str, Any]:
    cells, *tables = store.open_tables(url, ["cells", *store.TABLES])
    covariances, parameters, validation, coverage, reductions, surveys, cruises, outliers = tables
    workflow = json.loads(result.attrs["workflow"])
    by_degree = store.open_result(url, "cells", with_dask=False)
    degree = by_degree["degree"].to_numpy()
    spectra = dict(zip(cells["cell"], by_degree["degree_variance"].to_numpy(), strict=True))
    timings = cells.filter(like="_seconds")
    cells = cells.assign(seconds=timings.sum(axis=1))
    shown = (
        cells
        if len(cells) <= _MOST_CELLS
        else cells.sort_values(["misfit" if "misfit" in cells else "seconds"], ascending=False)
    )
    by_cell = dict(list(covariances.groupby("cell")))
    checks = [
        {"points": one["name"], **store.open_result(url, f"points/{one['name']}").attrs}
        for one in workflow["points"]
    ]
    places = {name: outliers[name].map("{:.5f}".format) for name in ("longitude", "latitude")}
    findings = store.findings_of(result.attrs)
    pooled = _pooled(validation)
    outliers = outliers.sort_values("ratio", key=abs, ascending=False)
    units = units_of(workflow)
    explorer = explorer_of(result, outliers)
    box = box_of(result)
    script = (files("tilegeo.report") / "explorer.js").read_text(encoding="utf-8")
    return {
        "title": PurePosixPath(without_credentials(url)).name,
        "result": result,
        "warnings": [one.text for one in findings if one.is_warning],
        "notes": [one.text for one in findings if not one.is_warning],
        "summary": data_summary(workflow, reductions, pooled, outliers),
        "typical_errors": typical_errors(result, quantities_of(result)),
        "explorer": explorer,
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "scales": [Scale(colours, 0.0, 1.0) for colours in COLOURS],
        "maps": grid_sheets(result, explorer, cells),
        "differences": _differences(result),
        "residuals": [
            residual_sheets(box, own, str(name), units[str(name)])
            for name, own in coverage.groupby("data", sort=False)
            if "misfit" in own and own["misfit"].notna().any()
        ],
        "coverage": coverage_sheet(box, cells, coverage, outliers),
        "checks": pd.DataFrame(checks),
        "is_checked": any(one.get("independent", one.get("count")) for one in checks),
        "validation": pooled,
        "honesty": _by_surroundings(url, coverage, [one["name"] for one in workflow["points"]]),
        "surveys": surveys,
        "cruises": cruises.sort_values("rms_before", ascending=False),
        "outliers": outliers.assign(**places),
        "spread": parameters.groupby(["data", "parameter"])
        .agg(
            estimates=("estimate", "size"),
            mean=("estimate", "mean"),
            sd=("estimate", "std"),
            median_sigma=("sigma", "median"),
        )
        .reset_index(),
        "parameters": parameters.sort_values("estimate", key=abs, ascending=False),
        "cells": shown.filter(_CELL_COLUMNS),
        "charts": {
            name: charts_of(by_cell.get(name, covariances[:0]), degree, spectra[name])
            for name in shown["cell"][:_MOST_CELLS]
        },
        "timings": timings.agg(["sum", "median", "max"])
        .T.rename(index=lambda name: name.removesuffix("_seconds"))
        .rename_axis("stage")
        .reset_index(),
        "attributes": {key: value for key, value in result.attrs.items() if key not in _SPECIAL},
        "checksums": pd.DataFrame(
            json.loads(result.attrs["input_checksums"]).items(), columns=["file", "checksum"]
        ),
        "workflow": tomli_w.dumps(workflow),
        "most_rows": _MOST_ROWS,
    }


def _by_surroundings(url: str, left_out: pd.DataFrame, point_sets: list[str]) -> pd.DataFrame:
    """Error/sigma in thirds of the relief and of the distance from the data.

    Earlier stores lack what that takes.
    """
    tables = {
        f"{name}, each left out": table
        for name, table in left_out.groupby("data")
        if "ratio" in table
    }
    for name in point_sets:
        if {"observed", "misfit_sigma"} <= set(table := store.open_table(url, f"points/{name}")):
            tables[name] = table.assign(
                ratio=(table["observed"] - table["predicted"]) / table["misfit_sigma"]
            )
    rows = []
    for (name, table), (column, unit) in product(
        tables.items(), (("relief", "m"), ("distance", "km"))
    ):
        known = table.dropna(subset=["ratio", column]).sort_values(column)
        if len(known) >= _FEWEST_FOR_THIRDS and known[column].nunique() > 1:
            row = {"points": name, "by": f"{column} ({unit})"}
            for label, index in zip(_THIRDS, np.array_split(np.arange(len(known)), 3), strict=True):
                own = known.iloc[index]
                row[label] = (
                    f"{np.sqrt(np.mean(own['ratio'] ** 2)):.2f} (to {own[column].max():.3g})"
                )
            rows.append(row | {"beyond_three_sigmas": f"{(known['ratio'].abs() > 3).mean():.1%}"})
    return pd.DataFrame(rows)


def _pooled(validation: pd.DataFrame) -> pd.DataFrame:
    """Root mean squares over all cells."""
    squares = (validation[["misfit", "predicted_misfit", "ratio"]] ** 2).mul(
        validation["observations"], axis=0
    )
    sums = (
        squares.groupby(validation["data"])
        .sum()
        .div(validation.groupby("data")["observations"].sum(), axis=0)
    )
    return np.sqrt(sums).reset_index()


def _differences(result: xr.Dataset) -> list[str]:
    if not (
        names := [name for name in ("geoid", "height_anomaly") if f"{name}_ensemble" in result]
    ):
        return []
    # It loads matplotlib, which is slow.
    from tilegeo.report.differences import chart_of_relative_errors

    return [chart_of_relative_errors(result, name) for name in names]


def _shown(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return (
            ""
            if np.isnan(value)
            else f"{value:,.0f}"
            if abs(float(value)) >= 1e4
            else f"{value:.4g}"
        )
    return str(value)
