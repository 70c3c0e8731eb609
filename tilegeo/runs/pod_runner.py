"""What the runner's pod does: run, try again after a passing fault, and delete its cluster."""

import os
import ssl
import time
import traceback
import urllib.error
import urllib.request
from collections.abc import Callable, Sequence
from http import HTTPStatus
from pathlib import Path

from tilegeo.cluster.kubernetes import GAVE_UP
from tilegeo.errors import (
    ClusterError,
    InputError,
    SolverError,
    StoreConflict,
    TilegeoError,
    without_credentials,
)
from tilegeo.formats.storage import REMEDY

RUN_PAUSES = (10, 30, 60, 120, 240, 480)
"""Seconds between tries.

A quarter of an hour outlasts the restart of a node, and idle workers cost little in it.
"""
DELETE_PAUSES = (1, 5, 30)
"""Seconds between requests to an API server that does not answer, as while it restarts."""
ACCOUNT_FOLDER = Path("/var/run/secrets/kubernetes.io/serviceaccount")
_ANSWER_SECONDS = 30

Say = Callable[[str], None]


def run_and_free(run: Callable[[], None], cluster: Sequence[str], say: Say) -> int:
    """Call `run` until it succeeds or is hopeless, then delete the `cluster` by its API paths.

    Returns the pod's exit code. A signal passes through and deletes nothing, since the next pod
    needs the cluster.
    """
    succeeded = _keep_trying(run, say)
    for path in cluster:
        *_, namespace, kind, name = path.split("/")
        try:
            _delete(path)
            say(f"Deleted {kind}/{name}.")
        except ClusterError as error:
            remedy = f"kubectl delete --namespace {namespace} {kind}/{name}"
            say(f"Note: {kind}/{name} was not deleted ({error}). Free its resources with: {remedy}")
    return 0 if succeeded else GAVE_UP


def _keep_trying(run: Callable[[], None], say: Say) -> bool:
    pauses = list(RUN_PAUSES)
    while True:
        try:
            run()
            return True
        except Exception as error:
            if isinstance(error, TilegeoError):
                say(f"Error: {error}")
            else:
                say(f"Error: {without_credentials(traceback.format_exc())}")
            if is_lasting(error) or not pauses:
                say(
                    "The runner gives up, and finished cells are kept. "
                    "Mend the cause, and deploy again."
                )
                return False
        say(f"The fault may pass, so the run goes on in {pauses[0]} s.")
        time.sleep(pauses.pop(0))


def is_lasting(error: Exception) -> bool:
    """Whether the same workflow on the same inputs is sure to fail again."""
    if REMEDY in str(error):  # the storage failed, even if it was an input that it failed to give
        return False
    return isinstance(error, InputError | SolverError | StoreConflict)


def _delete(path: str) -> None:
    pauses = list(DELETE_PAUSES)
    while True:
        try:
            _request_deletion(path)
            return
        except OSError as error:
            status = error.code if isinstance(error, urllib.error.HTTPError) else None
            if status == HTTPStatus.NOT_FOUND:  # an earlier pod has deleted it
                return
            if status == HTTPStatus.FORBIDDEN or not pauses:
                raise ClusterError(str(error)) from None
        time.sleep(pauses.pop(0))


def _request_deletion(path: str) -> None:
    """One request, with the address and the credentials that Kubernetes gives a pod."""
    host = os.environ.get("KUBERNETES_SERVICE_HOST")
    if host is None:
        raise ClusterError("this process is not in a pod")
    host = f"[{host}]" if ":" in host else host
    port = os.environ["KUBERNETES_SERVICE_PORT"]
    token = (ACCOUNT_FOLDER / "token").read_text(encoding="ascii").strip()
    request = urllib.request.Request(
        f"https://{host}:{port}{path}?propagationPolicy=Background",
        headers={"Authorization": f"Bearer {token}"},
        method="DELETE",
    )
    context = ssl.create_default_context(cafile=ACCOUNT_FOLDER / "ca.crt")
    trusting = urllib.request.HTTPSHandler(context=context)
    # A proxy that is set for the object store cannot reach the API server.
    direct = urllib.request.ProxyHandler({})
    urllib.request.build_opener(trusting, direct).open(request, timeout=_ANSWER_SECONDS).close()
