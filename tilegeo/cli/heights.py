"""The surveyor's command."""

from typing import Annotated

import typer

import tilegeo
from tilegeo.cli import display
from tilegeo.cli.app import (
    Author,
    Columns,
    Frame,
    Json,
    Kind,
    License,
    Mask,
    Name,
    Overwrite,
    Page,
    Sigma,
    VerticalCrs,
    app,
    columns_in,
)


@app.command()
def heights(
    benchmarks: Annotated[
        str,
        typer.Argument(help="With longitude, latitude, ellipsoidal_height, orthometric_height."),
    ],
    points: Annotated[
        str | None, typer.Option(help="With longitude, latitude and ellipsoidal_height.")
    ] = None,
    geoid: Annotated[
        str | None, typer.Option(help="A store, a grid file or a global model.")
    ] = None,
    method: Annotated[
        str, typer.Option(help="hybrid, integrated, polynomial or spectral.")
    ] = "hybrid",
    out: Annotated[
        str | None,
        typer.Option("--out", "-o", help="The points, as CSV. Default: standard output."),
    ] = None,
    residuals: Annotated[
        str | None,
        typer.Option(help="The benchmarks' leave-one-out residuals and adjusted heights, as CSV."),
    ] = None,
    grid: Annotated[
        str | None, typer.Option(help="The fitted geoid, in a format of `export`.")
    ] = None,
    dem: Annotated[
        str | None, typer.Option(help="The ground, for a grid from a global model.")
    ] = None,
    corrector: Annotated[
        str | None, typer.Option(help="bias, plane, four or five. Default: plane if it is fixed.")
    ] = None,
    order: Annotated[
        int | None, typer.Option(help="Of the polynomial. Default: by cross-validation.")
    ] = None,
    exact: Annotated[
        bool, typer.Option("--exact", help="Fit the polynomial without weights.")
    ] = False,
    observations: Annotated[
        str | None, typer.Option(help="For integrated: kind, from, to, value or x, y, z, sigma.")
    ] = None,
    gravity: Annotated[
        str | None, typer.Option(help="For integrated: a table of gravity anomalies.")
    ] = None,
    covariance: Annotated[
        str | None, typer.Option(help="For integrated: exponential, reilly, moritz or poisson.")
    ] = None,
    columns: Columns = None,
    kind: Kind = None,
    datum: Annotated[
        str | None, typer.Option(help="The height_datum of the grid. Default: the commonest.")
    ] = None,
    gnss_tide: Annotated[
        str | None, typer.Option(help="tide_free, zero_tide or mean_tide.")
    ] = None,
    levelling_tide: Annotated[
        str | None, typer.Option(help="The same, for the levelled heights.")
    ] = None,
    check: Annotated[bool, typer.Option(help="Stop if h − H contradicts the geoid.")] = True,
    gnss_errors: Annotated[
        str | None, typer.Option(help="A covariance matrix of the ellipsoidal heights, in m².")
    ] = None,
    levelling_errors: Annotated[
        str | None, typer.Option(help="The same of the levelled heights.")
    ] = None,
    geoid_errors: Annotated[str | None, typer.Option(help="The same of the geoid.")] = None,
    page: Page = None,
    name: Name = None,
    author: Author = None,
    license: License = None,
    crs: Frame = None,
    vertical_crs: VerticalCrs = None,
    sigma: Sigma = False,
    mask: Mask = None,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Heights for GNSS points, or a hybrid geoid, from levelled benchmarks."""
    from tilegeo.formats import writing

    if dem and not grid:
        raise tilegeo.InputError(
            "--dem serves only --grid, since points have their own heights. Leave it out."
        )
    if not grid and any((name, author, license, crs, vertical_crs, sigma, mask)):
        raise tilegeo.InputError(
            "Some of these options describe a grid. Name its file with --grid."
        )
    matrices = {
        "ellipsoidal_height": gnss_errors,
        "orthometric_height": levelling_errors,
        "geoid": geoid_errors,
    }
    writing.refuse_outputs(
        (out, residuals, grid, page),
        (benchmarks, points, geoid, dem, mask, observations, gravity, *matrices.values()),
        overwrite,
    )
    found = tilegeo.orthometric_heights(
        benchmarks,
        points,
        geoid=geoid,
        method=method,
        corrector=corrector,
        order=order,
        smoothing=not exact,
        observations=observations,
        gravity=gravity,
        covariance=covariance,
        columns=columns_in(columns),
        kind=kind,
        datum=datum,
        gnss_tide=gnss_tide,
        levelling_tide=levelling_tide,
        check=check,
        error_covariances={kind: path for kind, path in matrices.items() if path},
    )
    display.show_notes(found.findings)
    if grid:
        tilegeo.export(
            found.grid(dem=dem),
            grid,
            overwrite=overwrite,
            name=name,
            author=author,
            license=license,
            crs=crs,
            vertical_crs=vertical_crs,
            sigma=sigma,
            mask=mask,
        )
    if page:
        tilegeo.write_report(found, page, overwrite=overwrite)
    if residuals:
        computed = found.benchmarks.filter(regex="^(residual|sigma|misfit|adjusted_.*)$").columns
        rounded = found.benchmarks.round(dict.fromkeys(computed, 5))
        writing.write_table(rounded, residuals, overwrite)
    table = found.points.round({"orthometric_height": 5, "orthometric_height_sigma": 5})
    if out:
        writing.write_table(table, out, overwrite)
    if as_json:
        display.show_json(found.statistics | ({} if out else {"points": table.to_dict("records")}))
        return
    if points and not out:
        print(writing.csv_text(table), end="")
    summary = "\n".join(found.summary)
    if points and not out:  # standard output holds the table
        display.messages.print(summary)
    else:
        print(summary)
