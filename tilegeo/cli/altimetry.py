"""The commands that look at altimeter tracks."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

import tilegeo
from tilegeo.cli import display
from tilegeo.cli.app import Columns, Json, Overwrite, Plot, app, columns_in

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Scales = Annotated[
    tuple[float, float], typer.Option(help="Where the signal's correlation halves: km, days.")
]
_LARGEST_WITHOUT_GEOID = 5.0
"""In metres. The sea's own topography is smaller."""


def _read(files: list[str], columns: str | None, quantity: str | None = None) -> "pd.DataFrame":
    import pandas as pd

    names = columns_in(columns)
    tables = [tilegeo.read_table(file, names, quantity=quantity) for file in files]
    for file, table in zip(files, tables, strict=True):
        display.show_notes(table.attrs["notes"])
        gaps = int(table.isna().any(axis=1).sum())
        if gaps:
            display.show_notes([f"{file}: {gaps:,} row(s) with a missing value are not used."])
        if len(files) > 1 and "track" in table and "cycle" not in table:
            table["track"] = f"{file}:" + table["track"]
    return pd.concat(tables, ignore_index=True)


@app.command()
def tracks(
    files: Annotated[list[str], typer.Argument(help="Along-track altimetry.", show_default=False)],
    estimator: Annotated[
        str, typer.Option("--estimator", "--method", help="cov1, cov2, var1 or var2.")
    ] = "var2",
    quantity: Annotated[str | None, typer.Option(help="Where a file holds several.")] = None,
    columns: Columns = None,
    model: Annotated[
        str | None, typer.Option(help="A global model, whose geoid is taken off first.")
    ] = None,
    out: Annotated[str | None, typer.Option("--out", "-o", help="Write the table as CSV.")] = None,
    plot: Plot = None,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Each pass's bias, tilt, signal and noise, from its second-order variogram."""
    from tilegeo.formats.writing import refuse_inputs, write_table

    refuse_inputs((out, plot), (*files, model))
    table = _read(files, columns, quantity)
    if "value" not in table:
        raise tilegeo.InputError(
            f"{files[0]}: no column of values. Name it in the header, or with --columns."
        )
    table = table.dropna(subset=["longitude", "latitude", "value"])
    if model is not None:
        reference = tilegeo.ReferenceField(tilegeo.read_icgem(model))
        table["value"] -= reference.evaluate("geoid", table["longitude"], table["latitude"])
    elif table["value"].abs().max() > _LARGEST_WITHOUT_GEOID:
        display.show_notes(
            ["These heights hold the geoid, which will pass for signal. Take it off with --model."]
        )
    found = tilegeo.fit_tracks(table, estimator).reset_index()
    unfitted = int((found["note"] != "").sum())
    if unfitted:
        display.show_notes([f"{unfitted} of {len(found)} passes are too short or broken to fit."])
    if out:
        write_table(found, out, overwrite)
    if plot:
        display.save_figure(tilegeo.plot_tracks(table, estimator), plot, overwrite)
    if as_json:
        display.show_json(found.to_dict("records"))
    else:
        display.show_tracks(found)


@app.command()
def resolution(
    files: Annotated[
        list[str] | None, typer.Argument(help="Your own tracks, in place of missions.")
    ] = None,
    mission: Annotated[
        list[str] | None,
        typer.Option(
            help="topex, geosat, ers, sentinel-3 …, or inclination,revolutions,nodal days,days. "
            "Repeat it or join with +; add :days=5 or :longitude=1.4 for offsets."
        ),
    ] = None,
    span: Annotated[
        float | None, typer.Option(help="The half-span in degrees. Default: search 2 to 8.")
    ] = None,
    days: Annotated[
        float | None, typer.Option(help="The half-span in days. Default: search 10 to 50.")
    ] = None,
    latitude: Annotated[float, typer.Option(help="Where missions are judged.")] = 30.0,
    bounds: Annotated[
        tuple[float, float, float, float] | None,
        typer.Option(help="Judge a region's sea instead: west, east, south, north."),
    ] = None,
    variability: Annotated[
        float, typer.Option(min=0, help="The largest share by which the bias may vary.")
    ] = 0.1,
    threshold: Annotated[
        float, typer.Option(min=0, help="A mean bias so small that it may vary.")
    ] = 0.01,
    scales: Scales = (50, 30),
    columns: Columns = None,
    plot: Plot = None,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """The sampling error of loess maps from given tracks, and their finest resolution."""
    from tilegeo.formats.writing import refuse_inputs
    from tilegeo.ocean.resolution import DAYS, SPANS

    refuse_inputs([plot], files or ())
    if bool(files) == bool(mission):
        raise tilegeo.InputError(
            "Give either --mission, such as --mission topex, or files of tracks."
        )
    source: Any = _read(files, columns) if files else mission
    is_region = bool(files or bounds)
    signal = tilegeo.SignalScales(*scales)
    every = 4 if is_region else 1  # a region has many more places to judge
    spans = (SPANS[::every] if span is None else span, DAYS[::every] if days is None else days)
    found = tilegeo.resolution(
        source,
        *spans,
        latitude=latitude,
        bounds=bounds,
        variability=variability,
        threshold=threshold,
        scales=signal,
    )
    chosen = _chosen_spans(found)
    figures = {
        name: chosen[name].item() for name in ("span", "days", "mean", "variability", "acceptable")
    }
    if chosen["mean"].isnull():
        raise tilegeo.InputError(
            "The tracks are too sparse for loess with such spans. Choose a larger --span or --days."
        )
    if plot:
        pair = figures["span"], figures["days"]
        bias = tilegeo.bias_map(source, *pair, bounds=bounds, scales=signal) if is_region else None
        if bounds is not None:
            *_, south, north = bounds
            latitude = (south + north) / 2
        transfer = tilegeo.zonal_transfer(source, *pair, latitude=latitude)
        figure = tilegeo.plot_resolution(found, transfer=transfer, bias=bias)
        display.save_figure(figure, plot, overwrite)
    if as_json:
        display.show_json(figures | found.attrs)
    else:
        print(display.described_resolution(figures, found["mean"].size > 1))


def _chosen_spans(search: "xr.Dataset") -> "xr.Dataset":
    """The best pair of spans, or the least variable if none is acceptable."""
    if "best_span" in search.attrs:
        return search.sel(span=search.attrs["best_span"], days=search.attrs["best_days"])
    variability = search["variability"].fillna(float("inf"))
    return search.isel(variability.argmin(...))  # type: ignore[arg-type]
