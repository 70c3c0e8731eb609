"""Containers of the image that image.sh has built, run by runc as a kubelet would have them.

They share the tests' network, which is loopback alone.
"""

import json
import os
import secrets
import subprocess
from contextlib import contextmanager
from pathlib import Path

_SYSTEM_MOUNTS = [
    {"destination": "/proc", "type": "proc", "source": "proc"},
    {"destination": "/dev", "type": "tmpfs", "source": "tmpfs", "options": ["mode=755"]},
    {
        "destination": "/dev/shm",
        "type": "tmpfs",
        "source": "shm",
        "options": ["mode=1777", "size=64m"],
    },
    {"destination": "/sys", "type": "sysfs", "source": "sysfs", "options": ["ro"]},
    {"destination": "/sys/fs/cgroup", "type": "cgroup", "source": "cgroup", "options": ["ro"]},
]


def image_folder():
    return Path(os.environ["TILEGEO_SERVERS"]) / "image"


class Container:
    """`mounts` maps paths in it to the tests' own. The other settings are a pod's `container`."""

    def __init__(self, folder, container, command, environment, mounts, user, hostname):
        self._state = folder / "runc"
        self._name = f"tilegeo-test-{secrets.token_hex(6)}"
        self.bytes = (
            int(container["resources"]["limits"]["memory"][:-2])
            << {"Mi": 20, "Gi": 30}[container["resources"]["limits"]["memory"][-2:]]
        )
        image = json.loads((image_folder() / "config.json").read_text())["OCIv1"]["config"]
        variables = dict(one.split("=", 1) for one in image["Env"]) | environment
        security = container["securityContext"]
        binds = [
            {"destination": inner, "source": str(outer), "options": ["rbind"]}
            for inner, outer in mounts.items()
        ]
        specification = {
            "ociVersion": "1.0.2",
            "hostname": hostname,
            "root": {
                "path": str((image_folder() / "root").resolve()),
                "readonly": security["readOnlyRootFilesystem"],
            },
            "process": {
                "args": command,
                "cwd": container.get("workingDir", image["WorkingDir"]),
                "env": [f"{name}={value}" for name, value in variables.items()],
                "user": user,
                "noNewPrivileges": not security["allowPrivilegeEscalation"],
                "capabilities": {},
            },
            "mounts": _SYSTEM_MOUNTS + binds,
            "linux": {
                "namespaces": [{"type": kind} for kind in ("pid", "ipc", "uts", "mount")],
                "resources": {"memory": {"limit": self.bytes}},
            },
        }
        bundle = folder / self._name
        bundle.mkdir(parents=True)
        (bundle / "config.json").write_text(json.dumps(specification))
        self.log = bundle / "log"
        with self.log.open("w") as stream:
            self._process = subprocess.Popen(
                ["runc", "--root", self._state, "run", "--bundle", bundle, self._name],
                stdin=subprocess.DEVNULL,
                stdout=stream,
                stderr=stream,
            )
        self.poll, self.wait = self._process.poll, self._process.wait

    def _runc(self, *before, after=()):
        command = ["runc", "--root", self._state, *before, self._name, *after]
        return subprocess.run(command, capture_output=True, text=True, timeout=240)

    def terminate(self):
        self._process.terminate()  # runc hands it on

    def kill(self):
        self._runc("kill", after=["KILL"])

    def remove(self):
        self._runc("delete", "--force")
        self._process.kill()
        self._process.wait()

    def execute(self, *command):
        return self._runc("exec", after=command)

    @contextmanager
    def frozen(self):
        """So that a run cannot end before the test has interrupted it."""
        self._runc("pause").check_returncode()
        try:
            yield
        finally:
            self._runc("resume")

    @contextmanager
    def with_less_memory(self, share):
        self._runc("update", f"--memory={int(share * self.bytes)}").check_returncode()
        try:
            yield
        finally:
            self._runc("update", f"--memory={self.bytes}")
