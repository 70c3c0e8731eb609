"""The commands that hand a result on."""

from typing import Annotated

import typer

import tilegeo
from tilegeo.cli.app import (
    Author,
    Frame,
    License,
    Mask,
    Name,
    Overwrite,
    Sigma,
    Store,
    VerticalCrs,
    app,
)
from tilegeo.errors import without_credentials


@app.command()
def report(
    store: Store,
    out: Annotated[
        str | None, typer.Option("--out", "-o", help="Default: report.html in the store.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write one HTML page with maps, checks, covariances and provenance."""
    print(f"Report: {tilegeo.write_report(store, out, overwrite=overwrite)}")


@app.command()
def export(
    store: Store,
    file: Annotated[
        str | None, typer.Argument(help="Ending in .nc, .tif, .ggxf, .gtx, .isg, .gri or .csv.")
    ] = None,
    out: Annotated[str | None, typer.Option("--out", "-o", help="The same as FILE.")] = None,
    quantity: Annotated[
        str | None, typer.Option(help="Default: all; for one grid, the geoid or height anomaly.")
    ] = None,
    format: Annotated[
        str | None, typer.Option(help="netcdf, geotiff, ggxf, gtx, isg, gravsoft or csv.")
    ] = None,
    date: Annotated[
        str | None, typer.Option(help="Of a sea level grid, such as 2014-05-25.")
    ] = None,
    table: Annotated[
        str | None, typer.Option(help="In place of the grids: points/NAME, outliers, cells …")
    ] = None,
    name: Name = None,
    author: Author = None,
    license: License = None,
    crs: Frame = None,
    vertical_crs: VerticalCrs = None,
    sigma: Sigma = False,
    mask: Mask = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a result as netCDF, GeoTIFF, GGXF, GTX, ISG, a GRAVSOFT grid or CSV."""
    path = file or out
    if path is None or (file and out):
        raise tilegeo.InputError("Name one file to write, such as geoid.tif.")
    tilegeo.export(
        store,
        path,
        quantity=quantity,
        format=format,
        day=date,
        table=table,
        overwrite=overwrite,
        name=name,
        author=author,
        license=license,
        crs=crs,
        vertical_crs=vertical_crs,
        sigma=sigma,
        mask=mask,
    )
    print(f"Written: {without_credentials(path)}")
