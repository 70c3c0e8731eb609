"""The Kubernetes objects of one launch: a Dask cluster, and a runner that uses it.

The runner is always a Job, since only a Job brings an evicted pod back. The operator's DaskJob
makes its pod once. Kubernetes ties nothing to the end of a Job, so the runner deletes the cluster
itself. Its role allows only that.
"""

import json
from dataclasses import dataclass
from typing import Any, Literal

from tilegeo.cluster.allocator import MALLOC_VARIABLES

Manifest = dict[str, Any]
Component = Literal["scheduler", "worker", "runner"]

DATA_FOLDER = "data"
"""Where the volume claim is mounted, from the workflow's folder."""
DASHBOARD_PORT = 8787
LONGEST_NAME = 53
"""The operator's limit: it adds "-scheduler", and a Service's name has at most 63 characters."""
NAME_LABEL = "app.kubernetes.io/instance"
"""Every object has this label, with the name that all launches of a workflow share."""
GAVE_UP = 3
"""The runner's exit code when another pod would do no better. Python itself exits with 1 or 2."""

_SCHEDULER_PORT = 8786
_PORTS = {"tcp-comm": _SCHEDULER_PORT, "http-dashboard": DASHBOARD_PORT}
"""By the names that the operator looks for."""
_CLUSTER_LABEL = "dask.org/cluster-name"
_OPERATOR_API = "kubernetes.dask.org/v1"
_HOME = "/job"
_USER = 10001
_IMAGE_KERNELS = "/opt/kernels"
"""Both as in deploy/Dockerfile."""
_KERNEL_CACHE = "/tmp/numba"
_COPYING_MEBIBYTES = 128
"""Enough for `cp`."""
_SCHEDULER_MEBIBYTES = 1024
_RUNNER_MEBIBYTES = 2048
"""The scheduler and the runner hold the graph and the report, but no observations."""
_MOST_CRASHES = 10
"""Kubernetes doubles its pause after each crash, so ten outlast a fault of half an hour.

Evictions do not count.
"""
_CONNECT_TIMEOUT = "120s"
"""Pods start in any order, and the scheduler's node may still be pulling the image."""
_POD_HOST = "[$(POD_IP)]"
"""Dask needs the brackets around an IPv6 address, and accepts them around an IPv4 address."""
_SCHEDULER_HOSTNAME = "scheduler"
_HTTP_ROUTES = (
    "health",
    "statics",
    "scheduler.info",
    "scheduler.json",
    "scheduler.prometheus",
    "scheduler.api",
)


@dataclass(frozen=True)
class Launch:
    """All that decides the objects."""

    name: str
    suffix: str
    """Tells launches of one name apart.

    A Job cannot be changed or run twice, so each launch has its own objects.
    """
    namespace: str | None
    image: str
    workflow: str
    """As TOML, with its local paths in `DATA_FOLDER`."""
    run_flags: tuple[str, ...]
    workers: int
    min_workers: int | None
    """If given, the operator scales between this and `workers`."""
    worker_mebibytes: int
    volume_claim: str | None
    secret: str | None
    service_account: str | None
    operator_namespace: str | None
    """None on a cluster without Dask's operator."""

    @property
    def full_name(self) -> str:
        room = LONGEST_NAME - len(self.suffix) - 1
        return f"{self.name[:room].rstrip('-')}-{self.suffix}"

    @property
    def has_operator(self) -> bool:
        return self.operator_namespace is not None

    def name_of(self, component: Component) -> str:
        return f"{self.full_name}-{component}"


def objects_of(launch: Launch) -> list[Manifest]:
    """In the order in which to create them."""
    cluster = _operator_cluster(launch) if launch.has_operator else _plain_cluster(launch)
    files = {"workflow.toml": launch.workflow}
    return [
        _object(launch, "v1", "ConfigMap", launch.full_name, data=files),
        _network_policy(launch),
        *_right_to_delete(launch, cluster),
        *cluster,
        *_autoscaler(launch),
        _runner_job(launch, cluster),
    ]


def _object(launch: Launch, version: str, kind: str, name: str, **body: Any) -> Manifest:
    metadata = {"name": name, "labels": {NAME_LABEL: launch.name}}
    if launch.namespace:
        metadata["namespace"] = launch.namespace
    return {"apiVersion": version, "kind": kind, "metadata": metadata, **body}


# The cluster


def _operator_cluster(launch: Launch) -> list[Manifest]:
    replicas = launch.workers if launch.min_workers is None else launch.min_workers
    spec = {
        "scheduler": {"spec": _scheduler_pod(launch), "service": _service(launch)},
        "worker": {"replicas": replicas, "spec": _worker_pod(launch)},
    }
    return [_object(launch, _OPERATOR_API, "DaskCluster", launch.full_name, spec=spec)]


def _autoscaler(launch: Launch) -> list[Manifest]:
    """The operator deletes it with its cluster."""
    if launch.min_workers is None:
        return []
    spec = {"cluster": launch.full_name, "minimum": launch.min_workers, "maximum": launch.workers}
    return [_object(launch, _OPERATOR_API, "DaskAutoscaler", launch.full_name, spec=spec)]


def _plain_cluster(launch: Launch) -> list[Manifest]:
    return [
        _object(launch, "v1", "Service", launch.name_of("scheduler"), spec=_service(launch)),
        _deployment(launch, "scheduler", _scheduler_pod(launch), replicas=1),
        _deployment(launch, "worker", _worker_pod(launch), replicas=launch.workers),
    ]


def _deployment(launch: Launch, component: Component, pod: Manifest, replicas: int) -> Manifest:
    spec = {
        "replicas": replicas,
        "selector": {"matchLabels": _selector(launch, component)},
        "template": _template(launch, component, pod),
    }
    return _object(launch, "apps/v1", "Deployment", launch.name_of(component), spec=spec)


def _service(launch: Launch) -> Manifest:
    return {
        "type": "ClusterIP",
        "selector": _selector(launch, "scheduler"),
        "ports": [
            {"name": name, "protocol": "TCP", "port": port, "targetPort": name}
            for name, port in _PORTS.items()
        ],
    }


def _selector(launch: Launch, component: Component) -> dict[str, str]:
    """The labels that the operator gives its own pods."""
    return {_CLUSTER_LABEL: launch.full_name, "dask.org/component": component}


def _template(launch: Launch, component: Component, pod: Manifest) -> Manifest:
    return {
        "metadata": {"labels": {NAME_LABEL: launch.name} | _selector(launch, component)},
        "spec": pod,
    }


def _network_policy(launch: Launch) -> Manifest:
    """Whoever reaches a Dask port can run code, so only our own pods and the operator may."""
    own = {"matchLabels": {_CLUSTER_LABEL: launch.full_name}}
    peers: list[Manifest] = [{"podSelector": own}]
    if launch.has_operator:
        namespace = {"matchLabels": {"kubernetes.io/metadata.name": launch.operator_namespace}}
        operator = {"matchLabels": {"app.kubernetes.io/name": "dask-kubernetes-operator"}}
        peers.append({"namespaceSelector": namespace, "podSelector": operator})
    spec = {"podSelector": own, "policyTypes": ["Ingress"], "ingress": [{"from": peers}]}
    return _object(launch, "networking.k8s.io/v1", "NetworkPolicy", launch.full_name, spec=spec)


# The runner


def _runner_job(launch: Launch, cluster: list[Manifest]) -> Manifest:
    rules = [
        {"action": "FailJob", "onExitCodes": {"operator": "In", "values": [GAVE_UP]}},
        {"action": "Ignore", "onPodConditions": [{"type": "DisruptionTarget", "status": "True"}]},
    ]
    spec = {
        "backoffLimit": _MOST_CRASHES,
        "podFailurePolicy": {"rules": rules},
        "template": _template(launch, "runner", _runner_pod(launch, cluster)),
    }
    return _object(launch, "batch/v1", "Job", launch.name_of("runner"), spec=spec)


def _right_to_delete(launch: Launch, cluster: list[Manifest]) -> list[Manifest]:
    """The runner's account may delete the objects of its own cluster, and nothing else."""
    name = launch.name_of("runner")
    group = "rbac.authorization.k8s.io"
    rules = [
        {
            "apiGroups": [part["apiVersion"].rpartition("/")[0]],
            "resources": [_plural(part)],
            "resourceNames": [part["metadata"]["name"]],
            "verbs": ["delete"],
        }
        for part in cluster
    ]
    binding = {
        "roleRef": {"apiGroup": group, "kind": "Role", "name": name},
        "subjects": [{"kind": "ServiceAccount", "name": launch.service_account or name}],
    }
    account = [] if launch.service_account else [_object(launch, "v1", "ServiceAccount", name)]
    return [
        *account,
        _object(launch, f"{group}/v1", "Role", name, rules=rules),
        _object(launch, f"{group}/v1", "RoleBinding", name, **binding),
    ]


def _plural(manifest: Manifest) -> str:
    return f"{manifest['kind'].lower()}s"


def _api_path(manifest: Manifest) -> str:
    """Where the API server has the object.

    Kubernetes fills in the namespace when it starts the container.
    """
    version = manifest["apiVersion"]
    root = "apis" if "/" in version else "api"
    name = manifest["metadata"]["name"]
    return f"/{root}/{version}/namespaces/$(POD_NAMESPACE)/{_plural(manifest)}/{name}"


# The pods


def _scheduler_pod(launch: Launch) -> Manifest:
    # `kubectl port-forward` arrives on loopback; the probe and the operator arrive on the pod's
    # address. Dask takes no IPv6 address for its dashboard, but the pod's host name resolves to
    # that address.
    dashboard = f"127.0.0.1:{DASHBOARD_PORT},{_SCHEDULER_HOSTNAME}:{DASHBOARD_PORT}"
    command = ["dask", "scheduler", "--host", _POD_HOST, "--port", str(_SCHEDULER_PORT)]
    command += ["--dashboard-address", dashboard]
    container = _dask_container("scheduler", launch.image, command, _SCHEDULER_MEBIBYTES)
    container["ports"] = [
        {"name": name, "containerPort": port, "protocol": "TCP"} for name, port in _PORTS.items()
    ]
    container["readinessProbe"] = {
        "httpGet": {"port": "http-dashboard", "path": "/health"},
        "periodSeconds": 5,
    }
    if launch.has_operator:
        # Without the HTTP API the operator scales by Dask's own protocol, which needs the same
        # version at both ends.
        routes = json.dumps([f"distributed.http.{route}" for route in _HTTP_ROUTES])
        container["env"] += _environment({"DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES": routes})
    return _pod(container) | {"hostname": _SCHEDULER_HOSTNAME}


def _worker_pod(launch: Launch) -> Manifest:
    command = ["dask", "worker", "--host", _POD_HOST]
    command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    command += ["--nthreads", "1", "--memory-limit", f"{launch.worker_mebibytes}MiB"]
    if launch.has_operator:
        # The operator names each worker, and retires workers by that name.
        command += ["--name", "$(DASK_WORKER_NAME)"]
    container = _dask_container("worker", launch.image, command, launch.worker_mebibytes)
    container["env"] += _environment(MALLOC_VARIABLES)
    return _pod_with_data(launch, container)


def _runner_pod(launch: Launch, cluster: list[Manifest]) -> Manifest:
    command = ["tilegeo", "deploy", "runner", "workflow.toml", *launch.run_flags]
    for part in cluster:
        command += ["--delete", _api_path(part)]
    container = _dask_container("runner", launch.image, command, _RUNNER_MEBIBYTES)
    container["env"].append(_from_pod("POD_NAMESPACE", "metadata.namespace"))
    pod = _pod_with_data(launch, container)
    config_map = {"configMap": {"name": launch.full_name}}
    _mount(pod, "workflow", config_map, "workflow.toml", subPath="workflow.toml")
    return pod | {
        "serviceAccountName": launch.service_account or launch.name_of("runner"),
        "automountServiceAccountToken": True,
        # The Job sees exit codes only if it replaces the pod itself.
        "restartPolicy": "Never",
    }


def _pod_with_data(launch: Launch, container: Manifest) -> Manifest:
    """A pod that reaches the scheduler, the inputs and the store."""
    address = f"tcp://{launch.name_of('scheduler')}:{_SCHEDULER_PORT}"
    container["env"].append({"name": "DASK_SCHEDULER_ADDRESS", "value": address})
    if launch.secret:
        container["envFrom"] = [{"secretRef": {"name": launch.secret}}]
    pod = _pod(container) | {"initContainers": [_kernel_copier(launch)]}
    if launch.volume_claim:
        claim = {"persistentVolumeClaim": {"claimName": launch.volume_claim}}
        _mount(pod, "data", claim, DATA_FOLDER)
    if launch.service_account:
        pod["serviceAccountName"] = launch.service_account
    return pod


def _kernel_copier(launch: Launch) -> Manifest:
    """Numba reads compiled kernels only from a folder that it may write to, unlike the image."""
    command = ["cp", "-R", f"{_IMAGE_KERNELS}/.", _KERNEL_CACHE]
    return _container("kernels", launch.image, command, _COPYING_MEBIBYTES)


def _pod(container: Manifest) -> Manifest:
    return {
        "containers": [container],
        "volumes": [{"name": "scratch", "emptyDir": {}}],
        "automountServiceAccountToken": False,
        # Else a service named dask-… would give variables that Dask takes for its configuration.
        "enableServiceLinks": False,
        "securityContext": {
            "runAsNonRoot": True,
            "runAsUser": _USER,
            "runAsGroup": _USER,
            "fsGroup": _USER,
            # Else each pod would first walk through every file of the volume.
            "fsGroupChangePolicy": "OnRootMismatch",
            "seccompProfile": {"type": "RuntimeDefault"},
        },
    }


def _dask_container(
    component: Component, image: str, command: list[str], mebibytes: int
) -> Manifest:
    variables = {
        "NUMBA_CACHE_DIR": _KERNEL_CACHE,
        "MPLCONFIGDIR": "/tmp/matplotlib",
        "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": _CONNECT_TIMEOUT,
    }
    environment = [_from_pod("POD_IP", "status.podIP"), *_environment(variables)]
    return _container(component, image, command, mebibytes) | {"env": environment}


def _environment(variables: dict[str, str]) -> list[Manifest]:
    return [{"name": name, "value": value} for name, value in variables.items()]


def _container(name: str, image: str, command: list[str], mebibytes: int) -> Manifest:
    memory = f"{mebibytes}Mi"
    return {
        "name": name,
        "image": image,
        "command": command,
        "workingDir": _HOME,
        "resources": {"requests": {"cpu": "1", "memory": memory}, "limits": {"memory": memory}},
        "securityContext": {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        },
        "volumeMounts": [{"name": "scratch", "mountPath": "/tmp"}],
    }


def _mount(pod: Manifest, name: str, source: Manifest, path: str, **options: str) -> None:
    """Give the pod's container a volume, at a path from its working folder."""
    pod["volumes"].append({"name": name, **source})
    (container,) = pod["containers"]
    container["volumeMounts"].append({"name": name, "mountPath": f"{_HOME}/{path}", **options})


def _from_pod(variable: str, field: str) -> Manifest:
    return {"name": variable, "valueFrom": {"fieldRef": {"fieldPath": field}}}
