"""A stand-in for a node: it runs the pods of one namespace as local processes, and tells the API
server how they fare.

A process gets its container's command, environment, volumes, host name and account. It gets no
image, no limits and no user of its own.
"""

import os
import re
import shutil
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

import requests

from tests.processes import BIN, started, wait_for
from tests.servers.control_plane import API_HOST, API_PORT

HOSTS = Path("/etc/hosts")
ROUND_SECONDS = 0.25
PATIENCE_SECONDS = 240
"""Far more than any step needs, also on a busy machine."""
ACCOUNT = "/var/run/secrets/kubernetes.io/serviceaccount"
ENTER_POD = f"""
hostname "$1"
mount -t tmpfs tmpfs /var/run
mkdir -p {Path(ACCOUNT).parent}
ln -s "$2{ACCOUNT}" {ACCOUNT}
shift 2
exec "$@"
"""


class Node:
    """All its pods have the one `address`. Their volume claims are the folder `volume`."""

    def __init__(self, plane, namespace, address, volume, folder, scratch):
        self.plane, self.namespace, self.address = plane, namespace, address
        self.url_host = f"[{address}]" if ":" in address else address
        self.volume, self.folder, self.scratch = volume, folder, scratch
        self.processes = {}
        """By the name of the pod, in the order of their starts. Those that have ended stay."""
        self._core = f"/api/v1/namespaces/{namespace}"
        self._stack = ExitStack()
        self._deadlines = {}
        self._names = set()

    @contextmanager
    def running(self):
        stop, hosts = threading.Event(), HOSTS.read_text()
        with self._stack, ThreadPoolExecutor(1) as pool:
            self._work = pool.submit(self._work_until, stop)
            try:
                yield self
            finally:
                stop.set()
                self._work.exception()
                HOSTS.write_text(hosts)
                # Pytest shows this if the test has failed.
                for name, process in self.processes.items():
                    print(f"--- {name}\n{process.log.read_text()[-3000:]}")

    def wait_for(self, condition):
        def check():
            if self._work.done():
                self._work.result()  # raises what has stopped the node
            return condition()

        return wait_for(check, PATIENCE_SECONDS)

    def started_as(self, word):
        """The pods that have had a process, and that have `word` in their name."""
        return [name for name in list(self.processes) if word in name]

    def _work_until(self, stop):
        while not stop.wait(ROUND_SECONDS):
            for service in self.plane.request("GET", f"{self._core}/services")["items"]:
                name = service["metadata"]["name"]
                self._resolve(name)
                self._resolve(f"{name}.{self.namespace}")
            for pod in self.plane.request("GET", f"{self._core}/pods")["items"]:
                try:
                    self._tend(pod)
                except (
                    requests.HTTPError
                ) as error:  # the pod may have changed or gone since it was listed
                    if error.response.status_code not in (404, 409):
                        raise

    def _resolve(self, name):
        if name not in self._names:
            self._names.add(name)
            with HOSTS.open("a") as hosts:
                hosts.write(f"{self.address} {name}\n")

    def _tend(self, pod):
        name = pod["metadata"]["name"]
        path, process = f"{self._core}/pods/{name}", self.processes.get(name)
        is_leaving = "deletionTimestamp" in pod["metadata"]
        if process is not None and process.poll() is None:
            if is_leaving and name not in self._deadlines:
                self._deadlines[name] = time.monotonic() + pod["metadata"].get(
                    "deletionGracePeriodSeconds", 30
                )
                process.terminate()
            elif is_leaving and time.monotonic() > self._deadlines[name]:
                # As a kubelet does. A Dask worker that is stopped while it starts never ends by
                # itself.
                process.kill()
            elif not _is_ready(pod) and self._answers_probe(pod):
                status = {
                    "phase": "Running",
                    "conditions": [_true("Ready"), _true("ContainersReady")],
                }
                self.plane.request("PATCH", f"{path}/status", {"status": status})
        elif process is not None and (is_leaving or pod["spec"]["restartPolicy"] == "Never"):
            with suppress(ProcessLookupError):  # a container ends with its first process
                os.killpg(process.pid, signal.SIGKILL)
            if pod["status"]["phase"] not in ("Succeeded", "Failed"):
                self.plane.request(
                    "PATCH", f"{path}/status", {"status": _ended(pod, process.returncode)}
                )
            if is_leaving:
                self.plane.request("DELETE", path, {"gracePeriodSeconds": 0})
        elif is_leaving:
            self.plane.request("DELETE", path, {"gracePeriodSeconds": 0})
        else:
            if "nodeName" not in pod["spec"]:
                binding = {
                    "metadata": {"name": name},
                    "target": {"kind": "Node", "name": "stand-in"},
                }
                self.plane.request("POST", f"{path}/binding", binding)
            self.processes[name] = self._start(pod)

    def _answers_probe(self, pod):
        (container,) = pod["spec"]["containers"]
        if "readinessProbe" not in container:
            return True
        probe = container["readinessProbe"]["httpGet"]
        (port,) = (
            one["containerPort"] for one in container["ports"] if one["name"] == probe["port"]
        )
        try:
            return requests.get(f"http://{self.url_host}:{port}{probe['path']}", timeout=1).ok
        except OSError:
            return False

    def _start(self, pod):
        (container,) = pod["spec"]["containers"]
        root = self.folder / pod["metadata"]["name"]
        shutil.rmtree(root, ignore_errors=True)
        volumes = {volume["name"]: volume for volume in pod["spec"]["volumes"]}
        for mount in container["volumeMounts"]:
            self._mount(pod, volumes[mount["name"]], mount, root / mount["mountPath"].lstrip("/"))
        hostname = pod["spec"].get("hostname", pod["metadata"]["name"][:63])
        self._resolve(hostname)
        environment = self._environment(container)
        command = [
            re.sub(r"\$\((\w+)\)", lambda match: environment[match[1]], word)
            for word in container["command"]
        ]
        entry = [
            shutil.which("unshare"),
            "--mount",
            "--uts",
            "sh",
            "-ec",
            ENTER_POD,
            "sh",
            hostname,
            root,
        ]
        home = root / container["workingDir"].lstrip("/")
        return self._stack.enter_context(started([*entry, *command], home, environment))

    def _mount(self, pod, volume, mount, place):
        place.parent.mkdir(parents=True, exist_ok=True)
        if "persistentVolumeClaim" in volume:
            place.symlink_to(self.volume)
        elif "configMap" in volume:
            content = self.plane.request(
                "GET", f"{self._core}/configmaps/{volume['configMap']['name']}"
            )["data"]
            place.write_text(content[mount["subPath"]])
        elif (
            "projected" in volume
        ):  # the API server adds this one to a pod that is to have its account's token
            account = f"{self._core}/serviceaccounts/{pod['spec']['serviceAccountName']}"
            place.mkdir()
            (place / "token").write_text(
                self.plane.request("POST", f"{account}/token", {})["status"]["token"]
            )
            shutil.copy(self.plane.authority, place / "ca.crt")

    def _environment(self, container):
        fields = {"status.podIP": self.address, "metadata.namespace": self.namespace}
        environment = {
            "PATH": f"{BIN}:{os.environ['PATH']}",
            "PYTHONUNBUFFERED": "1",
            "KUBERNETES_SERVICE_HOST": API_HOST,
            "KUBERNETES_SERVICE_PORT": str(API_PORT),
        }
        for variable in container["env"]:
            if "valueFrom" in variable:
                environment[variable["name"]] = fields[
                    variable["valueFrom"]["fieldRef"]["fieldPath"]
                ]
            else:  # all pods share one /tmp, so that Numba compiles only once
                environment[variable["name"]] = re.sub(
                    "^/tmp", str(self.scratch), variable["value"]
                )
        return environment


def _true(condition):
    return {"type": condition, "status": "True"}


def _is_ready(pod):
    return any(
        one["type"] == "Ready" and one["status"] == "True"
        for one in pod["status"].get("conditions", [])
    )


def _ended(pod, returncode):
    (container,) = pod["spec"]["containers"]
    code = returncode if returncode >= 0 else 128 - returncode
    state = {
        "terminated": {"exitCode": code, "finishedAt": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"}
    }
    return {
        "phase": "Failed" if code else "Succeeded",
        "conditions": [{"type": "Ready", "status": "False"}],
        "containerStatuses": [
            {"name": container["name"], "image": container["image"], "state": state}
        ],
    }
