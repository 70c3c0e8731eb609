"""The commands that write what a cluster needs."""

from typing import Annotated

import typer

import tilegeo
from tilegeo.cli.app import WorkflowFile, app

deploy = typer.Typer(help="Write what a cluster needs to run a workflow.", no_args_is_help=True)
app.add_typer(deploy, name="deploy")


@deploy.command()
def kubernetes(
    workflow: WorkflowFile,
    image: Annotated[str, typer.Option(help="An image built from deploy/Dockerfile.")],
    name: Annotated[str | None, typer.Option(help="Of the job. Default: from the store's name.")] = None,
    namespace: Annotated[str | None, typer.Option(help="Default: kubectl's.")] = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Default: one per cell, at most 16.")] = None,
    volume_claim: Annotated[str | None, typer.Option(help="Holds the local paths. Default: NAME-data.")] = None,
    secret: Annotated[str | None, typer.Option(help="A Secret with the object store's environment variables.")] = None,
    plain: Annotated[bool, typer.Option("--plain", help="For a cluster without Dask's operator.")] = False,
    operator_namespace: Annotated[str, typer.Option(help="Where Dask's operator runs.")] = "dask-operator",
) -> None:
    """Print manifests for `kubectl apply -f -`."""
    manifests = tilegeo.kubernetes_manifests(
        workflow,
        image,
        name=name,
        namespace=namespace,
        workers=workers,
        volume_claim=volume_claim,
        secret=secret,
        operator=not plain,
        operator_namespace=operator_namespace,
    )
    print(manifests, end="")
