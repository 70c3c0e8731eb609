"""The commands that write, check and run workflows."""

import gc
import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import tilegeo
from tilegeo.cli import display
from tilegeo.cli.app import (
    Columns,
    Json,
    Overwrite,
    Scheduler,
    Store,
    Update,
    Workers,
    WorkflowFile,
    app,
    columns_in,
)
from tilegeo.errors import without_credentials

NewWorkflow = Annotated[Path, typer.Option("--out", "-o", help="The workflow to write.")]
Bounds = Annotated[
    tuple[float, float, float, float], typer.Option(help="West, east, south, north.")
]


def _version(asked: bool) -> None:
    if asked:
        print(f"tilegeo {tilegeo.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def init(
    files: Annotated[
        list[str],
        typer.Argument(help="Observations, a global model and a DEM.", show_default=False),
    ],
    out: NewWorkflow = Path("workflow.toml"),
    crs: Annotated[
        str | None, typer.Option(help="Of projected files that name none, such as EPSG:32735.")
    ] = None,
    columns: Columns = None,
    store: Annotated[str, typer.Option(help="Where the result is to go.")] = "result.zarr",
    overwrite: Overwrite = False,
) -> None:
    """Look at data files, and write a workflow for them."""
    from tilegeo.formats.writing import new_file, refuse_inputs

    refuse_inputs([str(out)], files)
    with new_file(str(out), overwrite) as file:
        text = tilegeo.starter_workflow(
            files, out.parent, crs=crs, columns=columns_in(columns), store=store
        )
        file.write_text(text, encoding="utf-8")
    print(f"{text}\n# Written to {out}. Next: tilegeo run {out}")


@app.command()
def plan(workflow: WorkflowFile, workers: Workers = None) -> None:
    """Check the inputs; print cells, counts, memory and time."""
    display.show_plan(tilegeo.plan(workflow, workers=workers))


@app.command()
def run(
    workflow: WorkflowFile,
    scheduler: Scheduler = None,
    workers: Workers = None,
    update: Update = False,
    overwrite: Overwrite = False,
    report: Annotated[bool, typer.Option(help="Write report.html into the store.")] = True,
) -> None:
    """Run a workflow, or go on with an unfinished run."""
    # The libraries' objects last to the end, so no collection of garbage need look at them.
    gc.disable()
    from tilegeo.cluster.allocator import keep_freed_memory
    from tilegeo.runs import running
    from tilegeo.workflow.job import load_job

    gc.freeze()
    gc.enable()
    keep_freed_memory(alone=True)
    job = load_job(workflow)
    with display.progress() as progress:
        running.run(
            workflow,
            scheduler=scheduler,
            workers=workers,
            update=update,
            overwrite=overwrite,
            report=report,
            progress=progress,
        )
    store = without_credentials(job.store)
    print(f"Result: {store} ({job.tiling.latitude.size} by {job.tiling.longitude.size} nodes)")
    if report:
        print(f"Report: {store}/report.html")


@app.command()
def status(store: Store, as_json: Json = False) -> None:
    """Show done, failed and remaining cells, and the time left."""
    found = tilegeo.status(store)
    print(json.dumps(asdict(found), indent=2) if as_json else display.described_status(found))


@app.command()
def simulate(
    folder: Annotated[Path, typer.Argument(help="A new folder for the files.")],
    bounds: Bounds = (2, 20, 35, 47),
    spacing: Annotated[str, typer.Option(help="Of the grid: degrees, 2m or 30s.")] = "12m",
    cell: Annotated[float, typer.Option(help="Degrees.")] = 3.0,
    observations: Annotated[
        int, typer.Option(help="On land and at sea; satellite grids come on top.")
    ] = 16_000,
    max_degree: Annotated[int, typer.Option(help="Where the true field ends.")] = 720,
    seed: Annotated[int, typer.Option(help="The same seed gives the same files.")] = 0,
    overwrite: Overwrite = False,
    truth: Annotated[
        str | None, typer.Option(help="A model of high degree. Left out: a random field.")
    ] = None,
    reference: Annotated[
        str | None, typer.Option(help="With --truth: another model, which is removed.")
    ] = None,
    dem: Annotated[
        list[str] | None, typer.Option(help="With --truth: a DEM. Repeat it, the best first.")
    ] = None,
    topography: Annotated[
        str | None, typer.Option(help="With --truth: a grid of mean dynamic topography.")
    ] = None,
    cruise_bias: Annotated[
        float, typer.Option(min=0, help="With --truth: the sigma of the biases, in mGal.")
    ] = 5.0,
) -> None:
    """Write simulated data with a known truth, and a workflow for them."""
    path = tilegeo.simulate(
        folder,
        bounds=bounds,
        spacing=spacing,
        cell=cell,
        observations=observations,
        max_degree=max_degree,
        seed=seed,
        overwrite=overwrite,
        truth=truth,
        reference=reference,
        dem=dem or (),
        topography=topography,
        cruise_bias=cruise_bias,
    )
    print(f"Simulated. Next: tilegeo run {path}")


@app.command()
def demo(
    folder: Annotated[Path, typer.Argument(help="A new folder for the files.")] = Path("demo"),
    workers: Workers = None,
    overwrite: Overwrite = False,
) -> None:
    """Compute a western Mediterranean geoid from simulated data, and compare it with the truth."""
    import xarray as xr

    print("Simulating gravity, altimetry, T and T_rr for 35-47°N, 2-20°E ...", flush=True)
    workflow = tilegeo.simulate(folder, overwrite=overwrite)
    with display.progress() as progress:
        result = tilegeo.run(workflow, workers=workers, overwrite=overwrite, progress=progress)
    truth = xr.load_dataset(folder / "truth.nc")
    comparison = tilegeo.compare_with_truth(result, truth)
    print()
    units = {name: result[name].attrs["units"] for name in comparison.index}
    display.show_errors(comparison, units)
    figure = tilegeo.plot_map(result, truth=truth)
    figure.suptitle("Simulated data")
    figure.savefig(folder / "map.png", dpi=110)
    print(f"\nWorkflow: {workflow}")
    print(f"Store:    {folder / 'result.zarr'}")
    print(f"Map:      {folder / 'map.png'}")
    print(f"Report:   {folder / 'result.zarr' / 'report.html'}")
