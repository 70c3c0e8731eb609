"""Manifests that run a workflow on Kubernetes, with Dask's operator or without."""

import json
import math
import os
import re
import secrets
from itertools import product
from pathlib import Path, PurePosixPath
from typing import Any

import tomli_w
import yaml

from tilegeo.cluster.kubernetes import DASHBOARD_PORT, DATA_FOLDER, LONGEST_NAME, Launch, objects_of
from tilegeo.cluster.memory import USABLE_MEMORY, WORKER_MEMORY
from tilegeo.errors import InputError, without_credentials
from tilegeo.runs.planning import plan_job
from tilegeo.stages.plan import Plan, Resources
from tilegeo.workflow.job import Job, WorkflowLike, load_job

_MOST_WORKERS = 16
"""By default, so that a first try does not fill a shared cluster."""
_HEADROOM = 2.0
"""A hard cell makes the sparse solver raise its rank beyond the plan."""
_LEAST_TASK_BYTES = 0.5e9
"""Reading and blending need room however small the cells are."""
_MEMORY_STEP_MEBIBYTES = 512
_SUFFIX_BYTES = 3
"""Six digits are short to type, and two launches of one name all but never share them."""
_LONGEST_NAMESPACE = 63
_PATH_KEYS = (
    "path",
    "model",
    "dem",
    "degree_variances",
    "prior",
    "error_covariance",
    "noise_spectrum",
)


def kubernetes_manifests(
    workflow: WorkflowLike,
    image: str,
    *,
    name: str | None = None,
    namespace: str | None = None,
    workers: int | None = None,
    min_workers: int | None = None,
    volume_claim: str | None = None,
    secret: str | None = None,
    service_account: str | None = None,
    operator: bool = True,
    operator_namespace: str = "dask-operator",
    update: bool = False,
    overwrite: bool = False,
) -> str:
    """YAML for `kubectl apply`: the workflow, a Dask cluster sized for it, and a Job to run it.

    Local paths must be on `volume_claim` (by default NAME-data). `secret` names a Secret whose keys
    become environment variables, such as AWS_ACCESS_KEY_ID. The runner and the workers run as
    `service_account`, which must exist. With `min_workers`, the operator scales between that and
    `workers`. Without `operator`, the cluster is two Deployments. `update` and `overwrite` are
    those of `run`. Each call gives the objects new names, so that they run again.
    """
    if update and overwrite:
        raise InputError(
            "--update keeps the untouched cells, and --overwrite keeps none. Choose one."
        )
    if min_workers is not None and not operator:
        raise InputError(
            "Only Dask's operator scales workers. Leave out --min-workers, or leave out --plain."
        )
    job = load_job(workflow)
    name = name or _default_name(job)
    _check_names(name, namespace, service_account, image)
    content, local_files = _relocated(job)
    plan = plan_job(job, Resources(1, 1, math.inf, math.inf))
    flags = {"--update": update, "--overwrite": overwrite}
    launch = Launch(
        name=name,
        suffix=secrets.token_hex(_SUFFIX_BYTES),
        namespace=namespace,
        image=image,
        workflow=tomli_w.dumps(content),
        run_flags=tuple(flag for flag, is_given in flags.items() if is_given),
        workers=_worker_count(plan, workers, min_workers),
        min_workers=min_workers,
        worker_mebibytes=_worker_mebibytes(plan),
        volume_claim=volume_claim or (f"{name}-data" if local_files else None),
        secret=secret,
        service_account=service_account,
        operator_namespace=operator_namespace if operator else None,
    )
    heading = _heading(job, plan, launch, local_files)
    comments = "".join(f"# {' '.join(line.splitlines())}\n" for line in heading)
    # The way through JSON copies shared parts, which YAML would write as anchors.
    objects = json.loads(json.dumps(objects_of(launch)))
    return comments + yaml.dump_all(objects, Dumper=_Dumper, sort_keys=False, explicit_start=True)


def _default_name(job: Job) -> str:
    stem = PurePosixPath(job.workflow.output.path.rstrip("/")).stem.lower()
    return "tilegeo-" + (re.sub(r"[^a-z0-9]+", "-", stem)[:40].strip("-") or "0")


def _check_names(name: str, namespace: str | None, service_account: str | None, image: str) -> None:
    for what, label, most in (
        ("name", name, LONGEST_NAME),
        ("namespace", namespace or "default", _LONGEST_NAMESPACE),
    ):
        if not re.fullmatch(r"[a-z]([a-z0-9-]*[a-z0-9])?", label) or len(label) > most:
            raise InputError(
                f"The {what} {label!r} must be at most {most} "
                "lower-case letters, digits and hyphens."
            )
    account_form = r"[a-z0-9]([a-z0-9.-]*[a-z0-9])?"
    if service_account is not None and not re.fullmatch(account_form, service_account):
        raise InputError(
            f"{service_account!r} cannot be a service account. "
            "Give a name that `kubectl get serviceaccounts` lists."
        )
    if not re.fullmatch(r"[\w.:/-]+(@sha256:\w+)?", image):
        raise InputError(
            "The image must be a name such as registry.example/tilegeo:1, without credentials."
        )


def _worker_count(plan: Plan, workers: int | None, min_workers: int | None) -> int:
    least = min_workers or 0
    cells_with_data = int((plan.cells["observations"] > 0).sum())
    workers = workers or max(1, least, min(_MOST_WORKERS, cells_with_data))
    if workers < 1:
        raise InputError(f"--workers is {workers}. Give 1 or more.")
    if not 0 <= least <= workers:
        raise InputError(
            f"--min-workers is {least}. Give a number from 0 to --workers, which is {workers}."
        )
    return workers


def _worker_mebibytes(plan: Plan) -> int:
    largest_task = max(plan.task_memory, _LEAST_TASK_BYTES)
    needed = (_HEADROOM * largest_task + WORKER_MEMORY) / USABLE_MEMORY
    return _MEMORY_STEP_MEBIBYTES * math.ceil(needed / 2**20 / _MEMORY_STEP_MEBIBYTES)


def _heading(job: Job, plan: Plan, launch: Launch, local_files: list[str]) -> list[str]:
    largest = plan.cells["observations"].max()
    lines = [f"{len(plan.cells):,} cells; the largest has {largest:,} observations."]
    if local_files:
        lines.append(
            f"The volume claim {launch.volume_claim} must be ReadWriteMany, "
            "and is where these paths lie:"
        )
        lines += [f"  {path}" for path in local_files]
    if "://" in job.store and not (launch.secret or launch.service_account):
        lines.append(
            "Neither --secret nor --service-account is given, "
            "so the pods may have no right to the store."
        )
    kubectl = f"kubectl --namespace {launch.namespace}" if launch.namespace else "kubectl"
    return [
        *lines,
        "Apply these objects once. "
        "For another run, write new ones with `tilegeo deploy kubernetes`.",
        f"Progress:  {kubectl} logs --follow job/{launch.name_of('runner')}",
        f"Dashboard: {kubectl} port-forward service/{launch.name_of('scheduler')} {DASHBOARD_PORT}",
    ]


class _Dumper(yaml.SafeDumper):
    def represent_scalar(self, tag: str, value: Any, style: str | None = None) -> yaml.ScalarNode:
        return super().represent_scalar(tag, value, "|" if "\n" in value else style)


def _relocated(job: Job) -> tuple[dict[str, Any], list[str]]:
    """The workflow with its local paths on the volume, and those paths from the volume's root."""
    content = job.workflow.model_dump(mode="json", exclude_defaults=True)
    sections = []
    for value in content.values():
        sections += value if isinstance(value, list) else [value]
    # Each path as its holder and its key there. Models and DEMs may be lists.
    places: list[tuple[Any, str | int]] = []
    for section, name in product(sections, _PATH_KEYS):
        if isinstance(section.get(name), str):
            places.append((section, name))
        elif isinstance(section.get(name), list):
            places += [(section[name], number) for number in range(len(section[name]))]
    local = []
    for section, key in places:
        section[key] = job.locate(section[key]).removeprefix("file://")
        if without_credentials(section[key]) != section[key]:
            raise InputError(
                f"{section[key]} is given with credentials, which a manifest must not hold. "
                "Use --secret."
            )
        if "://" not in section[key]:
            local.append((section, key, Path(os.path.normpath(section[key]))))
    root = os.path.commonpath([path.parent for *_, path in local]) if local else ""
    # It ends before any folder with a wildcard.
    root = re.split(r"/[^/]*[*?\[]", Path(root).as_posix())[0] or "/"
    on_volume = []
    for section, key, path in local:
        relative = path.relative_to(root).as_posix()
        section[key] = f"{DATA_FOLDER}/{relative}"
        on_volume.append(relative)
    return content, list(dict.fromkeys(on_volume))
