"""Kubernetes without nodes: etcd, the API server, the controllers and Dask's operator."""

import json
import secrets
import subprocess
from contextlib import ExitStack, contextmanager
from importlib.metadata import distribution

import requests
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from tests.processes import started, wait_for

API_HOST, API_PORT = "127.0.0.1", 6443
API = f"https://{API_HOST}:{API_PORT}"
ETCD = "http://127.0.0.1:2379"
CONTROLLERS = "deployment,replicaset,job,garbagecollector,serviceaccount,namespace"
DEFINITIONS = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds"


class ControlPlane:
    """An administrator's access to it."""

    def __init__(self, programs, folder):
        self.programs, self.folder = programs, folder
        self.token = secrets.token_hex()
        self.authority = folder / "certificates" / "apiserver.crt"
        self.config = folder / "kubeconfig.json"

    def request(self, method, path, body=None):
        kind = "application/strategic-merge-patch+json" if method == "PATCH" else "application/json"
        headers = {"Authorization": f"Bearer {self.token}", "Content-Type": kind}
        answer = requests.request(
            method, API + path, json=body, headers=headers, verify=self.authority, timeout=60
        )
        answer.raise_for_status()
        return answer.json()

    def kubectl(self, *arguments, text=None):
        command = [
            self.programs / "kubectl",
            "--kubeconfig",
            self.config,
            "--cache-dir",
            self.folder / "cache",
        ]
        done = subprocess.run([*command, *arguments], input=text, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def is_ready(self):
        try:
            return self.request("GET", "/api/v1/namespaces/default")
        except OSError:
            return False

    def write_credentials(self):
        key = rsa.generate_private_key(public_exponent=65537, key_size=2048)
        form = (
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        (self.folder / "accounts.key").write_bytes(key.private_bytes(*form))
        (self.folder / "tokens.csv").write_text(f"{self.token},tester,tester,system:masters\n")
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [
                {
                    "name": "test",
                    "cluster": {"server": API, "certificate-authority": str(self.authority)},
                }
            ],
            "users": [{"name": "test", "user": {"token": self.token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        }
        self.config.write_text(json.dumps(config))


@contextmanager
def control_plane(programs, folder):
    plane = ControlPlane(programs, folder)
    plane.write_credentials()
    etcd = [
        programs / "etcd",
        "--unsafe-no-fsync",
        f"--listen-client-urls={ETCD}",
        f"--advertise-client-urls={ETCD}",
    ]
    api_server = [
        programs / "kube-apiserver",
        f"--etcd-servers={ETCD}",
        f"--bind-address={API_HOST}",
        f"--advertise-address={API_HOST}",
        f"--secure-port={API_PORT}",
        "--endpoint-reconciler-type=none",  # it would refuse a loopback address
        # Only written into Services; nothing connects to it.
        "--service-cluster-ip-range=10.0.0.0/24",
        f"--cert-dir={plane.authority.parent}",
        "--authorization-mode=RBAC",
        "--token-auth-file=tokens.csv",
        f"--service-account-issuer={API}",
        "--service-account-key-file=accounts.key",
        "--service-account-signing-key-file=accounts.key",
    ]
    controllers = [
        programs / "kube-controller-manager",
        f"--kubeconfig={plane.config}",
        f"--controllers={CONTROLLERS}",
        "--leader-elect=false",
        "--secure-port=0",
    ]
    operator = [
        "kopf",
        "run",
        "--standalone",
        "--all-namespaces",
        "-m",
        "dask_kubernetes.operator.controller",
    ]
    with ExitStack() as stack:
        stack.enter_context(started(etcd, folder))
        stack.enter_context(started(api_server, folder))
        wait_for(plane.is_ready)
        # Before the controllers start, since the garbage collector is slow to notice new kinds.
        plane.kubectl(
            "create", "--filename", distribution("dask-kubernetes").locate_file(DEFINITIONS)
        )
        plane.kubectl("wait", "--for=condition=Established", "--all", "customresourcedefinitions")
        stack.enter_context(started(controllers, folder))
        stack.enter_context(started(operator, folder, {"KUBECONFIG": str(plane.config)}))
        yield plane
