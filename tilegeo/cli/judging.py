"""The commands that judge a result: against another, and against data that were left out."""

from typing import Annotated

import typer

import tilegeo
from tilegeo.cli import display
from tilegeo.cli.app import Json, Kind, Overwrite, Page, Scheduler, Workers, app
from tilegeo.findings import warning

Side = Annotated[
    str, typer.Argument(help="A store, a grid file or a global model.", show_default=False)
]


@app.command()
def compare(
    a: Side,
    b: Side,
    quantity: Annotated[str | None, typer.Option(help="Default: all that both have.")] = None,
    benchmarks: Annotated[
        str | None, typer.Option(help="GNSS/levelling, to say which is better.")
    ] = None,
    kind: Kind = None,
    bounds: Annotated[
        tuple[float, float, float, float] | None, typer.Option(help="West, east, south, north.")
    ] = None,
    dem: Annotated[
        str | None, typer.Option(help="The ground for a model, where the grid has none.")
    ] = None,
    page: Page = None,
    out: Annotated[
        str | None, typer.Option("--out", "-o", help="The difference, in a format of `export`.")
    ] = None,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Show A less B: its statistics, its wavelengths, and which meets benchmarks better."""
    from tilegeo.comparison.difference import octaves_of, summary_of
    from tilegeo.formats.writing import refuse_outputs

    refuse_outputs([page, out], [a, b, benchmarks, dem], overwrite)
    found = tilegeo.compare(
        a, b, quantity=quantity, benchmarks=benchmarks, kind=kind, bounds=bounds, dem=dem
    )
    display.show_notes(found.attrs["notes"].splitlines())
    if page:
        tilegeo.write_report(found, page, overwrite=overwrite)
    if out:
        tilegeo.export(found, out, overwrite=overwrite)
    verdicts = found.attrs["verdict"].splitlines()
    tables = {"statistics": summary_of(found), "by_wavelength": octaves_of(found)}
    if as_json:
        content = {name: table.to_dict("records") for name, table in tables.items()}
        display.show_json(content | {"verdicts": verdicts})
        return
    print(found.attrs["title"])
    for table in tables.values():
        print()
        display.show_table(table)
    print("", *verdicts, f"Page: {page}" if page else "For maps, add --page FILE.html.", sep="\n")


@app.command()
def validate(
    workflows: Annotated[
        list[str],
        typer.Argument(help="A workflow, and any to compare it with.", show_default=False),
    ],
    leave: Annotated[
        str | None,
        typer.Option(help="blocks, surveys, passes, stretches or points. Default: by the data."),
    ] = None,
    data: Annotated[
        list[str] | None,
        typer.Option(help="A data set that loses them. Default: all on the ground."),
    ] = None,
    size: Annotated[
        float | None, typer.Option(help="Degrees of a block (0.5), or km of a stretch (50).")
    ] = None,
    folds: Annotated[
        int | None, typer.Option(min=1, help="Runs, each without other rows. Default: as needed.")
    ] = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    page: Page = None,
    out: Annotated[
        str | None, typer.Option("--out", "-o", help="The rows that were left out, as CSV.")
    ] = None,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Leave data out, predict them from the rest, and set that beside the reference alone."""
    from tilegeo.cluster.allocator import keep_freed_memory
    from tilegeo.formats.writing import refuse_outputs, write_table
    from tilegeo.workflow.job import load_job

    keep_freed_memory(alone=True)
    jobs = [load_job(one) for one in workflows]
    inputs = [path for job in jobs for path in (job.store, *job.input_files)]
    refuse_outputs([page, out], [*workflows, *inputs], overwrite)
    with display.progress() as progress:
        found = tilegeo.validate(
            *workflows,
            leave=leave,
            data=data,
            size=size,
            folds=folds,
            scheduler=scheduler,
            workers=workers,
            progress=progress,
        )
    display.show_notes(map(warning, found.notes))
    if as_json:
        display.show_json({"summary": found.summary.to_dict("records"), "verdicts": found.verdicts})
    else:
        display.show_table(found.summary)
        print("", *found.verdicts, sep="\n")
    if out:
        write_table(found.points, out, overwrite)
    if page:
        tilegeo.write_report(found, page, overwrite=overwrite)
