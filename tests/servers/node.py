"""A stand-in for a node: it runs the pods of one namespace, and tells the API server how they fare.

Each runs in the built image, with its init container, command, environment, user, read-only root,
volumes, host name, account and memory limit. No network policy or seccomp profile is enforced.
"""

import os
import re
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from pathlib import Path

import requests

from tests.processes import wait_for
from tests.servers.containers import Container
from tests.servers.control_plane import API_HOST, API_PORT

HOSTS = Path("/etc/hosts")
ROUND_SECONDS = 0.25
PATIENCE_SECONDS = 240
"""Far more than any step needs, also on a busy machine."""


class Node:
    """All its pods have the one `address`. Their volume claims are the folder `volume`."""

    def __init__(self, plane, namespace, address, volume, folder):
        self.plane, self.namespace, self.address = plane, namespace, address
        self.url_host = f"[{address}]" if ":" in address else address
        self.volume, self.folder = volume, folder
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
            if pod["status"]["phase"] not in ("Succeeded", "Failed"):
                self.plane.request(
                    "PATCH", f"{path}/status", {"status": _ended(pod, process.poll())}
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
        spec = pod["spec"]
        root = self.folder / pod["metadata"]["name"]
        group = spec["securityContext"]["fsGroup"]
        volumes = {
            one["name"]: self._volume(pod, one, root / one["name"], group)
            for one in spec["volumes"]
        }
        hostname = spec.get("hostname", pod["metadata"]["name"][:63])
        self._resolve(hostname)
        user = {
            "uid": spec["securityContext"]["runAsUser"],
            "gid": spec["securityContext"]["runAsGroup"],
        }
        for container in [*spec.get("initContainers", []), *spec["containers"]]:
            environment = self._environment(container)
            command = [
                re.sub(r"\$\((\w+)\)", lambda match, known=environment: known[match[1]], word)
                for word in container["command"]
            ]
            mounts = {"/etc/hosts": HOSTS} | {
                one["mountPath"]: volumes[one["name"]] / one.get("subPath", "")
                for one in container["volumeMounts"]
            }
            running = Container(root, container, command, environment, mounts, user, hostname)
            self._stack.callback(running.remove)
            if container not in spec["containers"]:
                assert running.wait(PATIENCE_SECONDS) == 0, running.log.read_text()
        return running

    def _volume(self, pod, volume, place, group):
        """Its folder, which belongs to the pod's `fsGroup`."""
        if "persistentVolumeClaim" in volume:
            place = self.volume
        place.mkdir(parents=True, exist_ok=True)
        if "configMap" in volume:
            path = f"{self._core}/configmaps/{volume['configMap']['name']}"
            for name, text in self.plane.request("GET", path)["data"].items():
                (place / name).write_text(text)
        elif "projected" in volume:  # the API server adds it to a pod that is to have a token
            account = f"{self._core}/serviceaccounts/{pod['spec']['serviceAccountName']}"
            token = self.plane.request("POST", f"{account}/token", {})["status"]["token"]
            (place / "token").write_text(token)
            shutil.copy(self.plane.authority, place / "ca.crt")
        if place.stat().st_gid != group:
            for path in (place, *place.rglob("*")):
                os.chown(path, -1, group)
                path.chmod(path.stat().st_mode | (0o2070 if path.is_dir() else 0o060))
        return place

    def _environment(self, container):
        fields = {"status.podIP": self.address, "metadata.namespace": self.namespace}
        environment = {
            "KUBERNETES_SERVICE_HOST": API_HOST,
            "KUBERNETES_SERVICE_PORT": str(API_PORT),
        }
        for variable in container.get("env", []):
            if "valueFrom" in variable:
                environment[variable["name"]] = fields[
                    variable["valueFrom"]["fieldRef"]["fieldPath"]
                ]
            else:
                environment[variable["name"]] = variable["value"]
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
