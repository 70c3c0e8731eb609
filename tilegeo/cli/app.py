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
Columns = Annotated[
    str | None,
    typer.Option(help="For a file without a header, such as longitude,latitude,time,value."),
]
Plot = Annotated[str | None, typer.Option(help="Draw into this PNG, PDF or SVG file.")]
WorkflowFile = Annotated[str, typer.Argument(help="The workflow, a TOML file.", show_default=False)]
