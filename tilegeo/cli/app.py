"""The application, and the options that several commands share."""

from typing import Annotated

import typer

app = typer.Typer(
    help="Tiled least-squares collocation for geoids over whole seas and continents.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Store = Annotated[str, typer.Argument(help="The store, a path or URL.", show_default=False)]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result.")]
Update = Annotated[
    bool, typer.Option("--update", help="Redo the cells that changed inputs or settings touch.")
]
Plot = Annotated[str | None, typer.Option(help="Draw into this PNG, PDF or SVG file.")]
Page = Annotated[str | None, typer.Option(help="Write a page with maps to this HTML file.")]
Workers = Annotated[
    int | None, typer.Option(min=1, help="Local worker processes. Default: one per core.")
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        "--scheduler",
        "--scheduler-file",
        help="A Dask scheduler's address or file. "
        "Default: DASK_SCHEDULER_ADDRESS, else a local cluster.",
    ),
]
Kind = Annotated[
    str | None, typer.Option(help="Of the levelled heights: orthometric, normal or helmert.")
]

# What signs a grid.
Name = Annotated[str | None, typer.Option(help="The name under which the grid is published.")]
Author = Annotated[str | None, typer.Option(help="Who publishes the grid.")]
License = Annotated[str | None, typer.Option("--license", "--licence", help="Such as CC-BY-4.0.")]
Frame = Annotated[
    str | None, typer.Option(help="The geographic frame of GNSS coordinates, such as EPSG:4258.")
]
VerticalCrs = Annotated[
    str | None, typer.Option(help="The height datum: a code such as EPSG:5720, or its name.")
]
Sigma = Annotated[bool, typer.Option("--sigma", help="Add the errors to a GeoTIFF or GGXF file.")]
Mask = Annotated[
    str | None, typer.Option(help="Keep only the grid within these polygons: GeoJSON, or corners.")
]
WorkflowFile = Annotated[str, typer.Argument(help="The workflow, a TOML file.", show_default=False)]
Columns = Annotated[
    str | None,
    typer.Option(
        "--columns", help='Such as "latitude,longitude,value", or "height=Cota,sigma=Err".'
    ),
]


def columns_in(text: str | None) -> list[str] | dict[str, str] | None:
    if text is None:
        return None
    parts = [[word.strip() for word in one.split("=", 1)] for one in text.split(",")]
    return {one[0]: one[-1] for one in parts} if "=" in text else [one[0] for one in parts]
