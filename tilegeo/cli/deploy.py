"""The commands that write what a cluster needs."""

from typing import Annotated

import typer

import tilegeo
from tilegeo.cli import commands, display
from tilegeo.cli.app import Overwrite, Update, WorkflowFile, app

deploy = typer.Typer(help="Write what a cluster needs to run a workflow.", no_args_is_help=True)
app.add_typer(deploy, name="deploy")


@deploy.command()
def kubernetes(
    workflow: WorkflowFile,
    image: Annotated[str, typer.Option(help="An image built from deploy/Dockerfile.")],
    name: Annotated[
        str | None, typer.Option(help="Of the job. Default: from the store's name.")
    ] = None,
    namespace: Annotated[str | None, typer.Option(help="Default: kubectl's.")] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Default: one per cell, at most 16.")
    ] = None,
    min_workers: Annotated[
        int | None, typer.Option(min=0, help="Let the operator scale between this and --workers.")
    ] = None,
    volume_claim: Annotated[
        str | None, typer.Option(help="Holds the local paths. Default: NAME-data.")
    ] = None,
    secret: Annotated[
        str | None, typer.Option(help="A Secret with the object store's environment variables.")
    ] = None,
    service_account: Annotated[
        str | None, typer.Option(help="An existing account for the runner and the workers.")
    ] = None,
    plain: Annotated[
        bool, typer.Option("--plain", help="For a cluster without Dask's operator.")
    ] = False,
    operator_namespace: Annotated[
        str, typer.Option(help="Where Dask's operator runs.")
    ] = "dask-operator",
    update: Update = False,
    overwrite: Overwrite = False,
) -> None:
    """Print manifests for `kubectl apply -f -`."""
    manifests = tilegeo.kubernetes_manifests(
        workflow,
        image,
        name=name,
        namespace=namespace,
        workers=workers,
        min_workers=min_workers,
        volume_claim=volume_claim,
        secret=secret,
        service_account=service_account,
        operator=not plain,
        operator_namespace=operator_namespace,
        update=update,
        overwrite=overwrite,
    )
    print(manifests, end="")


@deploy.command(hidden=True)
def runner(
    workflow: WorkflowFile,
    delete: Annotated[
        list[str], typer.Option(help="The API path of an object to delete at the end.")
    ],
    update: Update = False,
    overwrite: Overwrite = False,
) -> None:
    """The command of the runner's pod: run the workflow, and then free the Dask cluster."""
    from tilegeo.runs.pod_runner import run_and_free

    def run() -> None:
        commands.run(workflow, update=update, overwrite=overwrite)

    raise typer.Exit(run_and_free(run, delete, display.messages.print))
