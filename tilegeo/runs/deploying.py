"""Manifests that run a workflow on Kubernetes, with Dask's operator or without."""

import json
import math
import os
import re
from pathlib import Path, PurePosixPath
from typing import Any

import tomli_w
import yaml

from tilegeo.cluster.memory import USABLE_MEMORY, WORKER_MEMORY
from tilegeo.errors import InputError, without_credentials
from tilegeo.runs.planning import plan_job
from tilegeo.stages.plan import Plan, Resources
from tilegeo.workflow.job import Job, WorkflowLike, load_job

Manifest = dict[str, Any]
_PORT, _DASHBOARD_PORT = 8786, 8787
_HOME, _VOLUME, _USER = "/job", "data", 10001
_MOST_WORKERS = 16
_HEADROOM = 2.0
"""A hard cell makes the sparse solver raise its rank beyond the plan."""
_LABEL = "dask.org/cluster-name"
_PATH_KEYS = ("path", "model", "dem", "degree_variances", "prior", "error_covariance", "noise_spectrum")


def kubernetes_manifests(
    workflow: WorkflowLike,
    image: str,
    *,
    name: str | None = None,
    namespace: str | None = None,
    workers: int | None = None,
    volume_claim: str | None = None,
    secret: str | None = None,
    operator: bool = True,
    operator_namespace: str = "dask-operator",
) -> str:
    """YAML for `kubectl apply`: the workflow, a Dask cluster sized from the plan, a runner and a network policy.

    Local paths must be on `volume_claim` (by default NAME-data). `secret` names a Secret whose keys become environment
    variables, such as AWS_ACCESS_KEY_ID. Without `operator`, the cluster is two Deployments and the runner a Job.
    """
    job = load_job(workflow)
    stem = PurePosixPath(job.workflow.output.path.rstrip("/")).stem.lower()
    name = name or "tilegeo-" + re.sub(r"[^a-z0-9]+", "-", stem)[:40].strip("-").ljust(1, "0")
    for what, label, most in (("name", name, 53), ("namespace", namespace or "default", 63)):
        if not re.fullmatch(r"[a-z]([a-z0-9-]*[a-z0-9])?", label) or len(label) > most:
            raise InputError(f"The {what} {label!r} must be at most {most} lower-case letters, digits and hyphens.")
    if not re.fullmatch(r"[\w.:/-]+(@sha256:\w+)?", image):
        raise InputError("The image must be a name such as registry.example/tilegeo:1, without credentials.")
    content, local_files = _relocated(job)
    plan = plan_job(job, Resources(1, 1, math.inf, math.inf))
    workers = workers or max(1, min(_MOST_WORKERS, int((plan.cells["observations"] > 0).sum())))
    claim = volume_claim or (f"{name}-data" if local_files else None)
    pods = _pods(name, image, plan, claim, secret)
    cluster = _with_operator(name, pods, workers) if operator else _plain(name, pods, workers)
    manifests = [
        _object("v1", "ConfigMap", name, data={"workflow.toml": tomli_w.dumps(content)}),
        _network_policy(name, operator_namespace if operator else None),
        *cluster,
    ]
    for manifest in manifests:
        manifest["metadata"] |= {"namespace": namespace} if namespace else {}
    heading = [f"{len(plan.cells):,} cells; the largest has {plan.cells['observations'].max():,} observations."]
    if local_files:
        heading += [f"The volume claim {claim} must be ReadWriteMany, and is where these paths lie:"]
        heading += [f"  {path}" for path in local_files]
    if "://" in job.store and secret is None:
        heading += ["No secret is named, so the pods need an identity of their own to reach the store."]
    text = yaml.dump_all(json.loads(json.dumps(manifests)), Dumper=_Dumper, sort_keys=False, explicit_start=True)
    return "".join(f"# {' '.join(line.splitlines())}\n" for line in heading) + text


class _Dumper(yaml.SafeDumper):
    def represent_scalar(self, tag: str, value: Any, style: str | None = None) -> yaml.ScalarNode:
        return super().represent_scalar(tag, value, "|" if "\n" in value else style)


def _relocated(job: Job) -> tuple[dict[str, Any], list[str]]:
    """The workflow with its local paths on the volume, and those paths from the volume's root."""
    content = job.workflow.model_dump(mode="json", exclude_defaults=True)
    sections = [one for value in content.values() for one in (value if isinstance(value, list) else [value])]
    local = []
    for section, key in ((one, key) for one in sections for key in _PATH_KEYS if isinstance(one.get(key), str)):
        section[key] = job.locate(section[key]).removeprefix("file://")
        if without_credentials(section[key]) != section[key]:
            raise InputError(f"{section[key]} is given with credentials, which a manifest must not hold. Use --secret.")
        if "://" not in section[key]:
            local.append((section, key, Path(os.path.normpath(section[key]))))
    root = os.path.commonpath([path.parent for *_, path in local]) if local else ""
    root = re.split(r"/[^/]*[*?\[]", root)[0] or "/"
    for section, key, path in local:
        section[key] = f"{_VOLUME}/{path.relative_to(root).as_posix()}"
    return content, list(dict.fromkeys(section[key].removeprefix(f"{_VOLUME}/") for section, key, _ in local))


def _object(version: str, kind: str, name: str, **body: Any) -> Manifest:
    return {"apiVersion": version, "kind": kind, "metadata": {"name": name}, **body}


def _labels(name: str, component: str) -> dict[str, str]:
    """As the operator sets them."""
    return {_LABEL: name, "dask.org/component": component}


def _pods(name: str, image: str, plan: Plan, claim: str | None, secret: str | None) -> dict[str, Manifest]:
    def pod(role: str, command: list[str], mebibytes: int, **more: Any) -> Manifest:
        mounts = [{"name": "scratch", "mountPath": "/tmp"}]
        volumes: list[Manifest] = [{"name": "scratch", "emptyDir": {}}]
        if role == "runner":
            mounts.append({"name": "workflow", "mountPath": f"{_HOME}/workflow.toml", "subPath": "workflow.toml"})
            volumes.append({"name": "workflow", "configMap": {"name": name}})
        if role != "scheduler" and claim:
            mounts.append({"name": "data", "mountPath": f"{_HOME}/{_VOLUME}"})
            volumes.append({"name": "data", "persistentVolumeClaim": {"claimName": claim}})
        if role != "scheduler" and secret:
            more["envFrom"] = [{"secretRef": {"name": secret}}]
        container = {
            "name": role,
            "image": image,
            "command": command,
            "workingDir": _HOME,
            "env": [
                {"name": "POD_IP", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}},
                {"name": "NUMBA_CACHE_DIR", "value": "/tmp/numba"},
                {"name": "MPLCONFIGDIR", "value": "/tmp/matplotlib"},
                {"name": "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "value": "120s"},
            ],
            "resources": {"requests": {"cpu": "1", "memory": f"{mebibytes}Mi"}, "limits": {"memory": f"{mebibytes}Mi"}},
            "securityContext": {
                "allowPrivilegeEscalation": False,
                "readOnlyRootFilesystem": True,
                "capabilities": {"drop": ["ALL"]},
            },
            "volumeMounts": mounts,
            **more,
        }
        user = {"runAsNonRoot": True, "runAsUser": _USER, "runAsGroup": _USER, "fsGroup": _USER}
        return {
            "containers": [container],
            "volumes": volumes,
            "automountServiceAccountToken": False,
            # Else a service named dask-… would give variables that Dask takes for its configuration.
            "enableServiceLinks": False,
            "securityContext": user | {"seccompProfile": {"type": "RuntimeDefault"}},
        }

    needed = (_HEADROOM * max(plan.cells["memory"].max(), 0.5e9) + WORKER_MEMORY) / USABLE_MEMORY
    memory = 512 * math.ceil(needed / 2**29)
    listen = ["--host", "$(POD_IP)", "--no-dashboard", "--dashboard-address"]
    ports = [
        {"name": port["name"], "containerPort": port["port"], "protocol": "TCP"} for port in _service(name)["ports"]
    ]
    worker = ["dask", "worker", *listen, "$(POD_IP):0", "--nthreads", "1", "--memory-limit", f"{memory}MiB"]
    return {
        "scheduler": pod(
            "scheduler",
            ["dask", "scheduler", *listen, f"$(POD_IP):{_DASHBOARD_PORT}", "--port", str(_PORT)],
            1024,
            ports=ports,
            readinessProbe={"httpGet": {"port": "http-dashboard", "path": "/health"}, "periodSeconds": 5},
        ),
        "worker": pod("worker", worker, memory),
        "runner": pod("runner", ["tilegeo", "run", "workflow.toml"], 2048) | {"restartPolicy": "OnFailure"},
    }


def _service(name: str) -> Manifest:
    ports = {"tcp-comm": _PORT, "http-dashboard": _DASHBOARD_PORT}
    return {
        "type": "ClusterIP",
        "selector": _labels(name, "scheduler"),
        "ports": [{"name": key, "protocol": "TCP", "port": port, "targetPort": key} for key, port in ports.items()],
    }


def _with_operator(name: str, pods: dict[str, Manifest], workers: int) -> list[Manifest]:
    # The operator names each worker, and retires workers by that name.
    pods["worker"]["containers"][0]["command"] += ["--name", "$(DASK_WORKER_NAME)"]
    cluster = {
        "scheduler": {"spec": pods["scheduler"], "service": _service(name)},
        "worker": {"replicas": workers, "spec": pods["worker"]},
    }
    spec = {"job": {"spec": pods["runner"]}, "cluster": {"spec": cluster}}
    return [_object("kubernetes.dask.org/v1", "DaskJob", name, spec=spec)]


def _plain(name: str, pods: dict[str, Manifest], workers: int) -> list[Manifest]:
    def template(role: str) -> Manifest:
        return {"metadata": {"labels": _labels(name, role)}, "spec": pods[role]}

    def deployment(role: str, replicas: int) -> Manifest:
        spec = {"replicas": replicas, "selector": {"matchLabels": _labels(name, role)}, "template": template(role)}
        return _object("apps/v1", "Deployment", f"{name}-{role}", spec=spec)

    for role in ("worker", "runner"):
        address = {"name": "DASK_SCHEDULER_ADDRESS", "value": f"tcp://{name}-scheduler:{_PORT}"}
        pods[role]["containers"][0]["env"].append(address)
    return [
        _object("v1", "Service", f"{name}-scheduler", spec=_service(name)),
        deployment("scheduler", 1),
        deployment("worker", workers),
        _object("batch/v1", "Job", f"{name}-runner", spec={"backoffLimit": 10, "template": template("runner")}),
    ]


def _network_policy(name: str, operator_namespace: str | None) -> Manifest:
    """Whoever reaches a Dask port can run code there, so only the job's own pods and the operator may."""
    own = {"matchLabels": {_LABEL: name}}
    peers: list[Manifest] = [{"podSelector": own}]
    if operator_namespace is not None:
        namespace = {"matchLabels": {"kubernetes.io/metadata.name": operator_namespace}}
        operator = {"matchLabels": {"app.kubernetes.io/name": "dask-kubernetes-operator"}}
        peers.append({"namespaceSelector": namespace, "podSelector": operator})
    spec = {"podSelector": own, "policyTypes": ["Ingress"], "ingress": [{"from": peers}]}
    return _object("networking.k8s.io/v1", "NetworkPolicy", name, spec=spec)
