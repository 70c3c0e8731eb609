"""The manifests on a real control plane with Dask's operator.

Their pods run on the stand-in of node.py.
"""

import json
import secrets
from contextlib import ExitStack

import pytest
import requests
import xarray as xr

import tilegeo
from tests import small
from tests.cli.test_commands import command
from tests.processes import written
from tests.servers.control_plane import control_plane
from tests.servers.jobs import CELLS, cells_done, frozen, long_workflow
from tests.servers.node import Node

IPV4, IPV6 = "127.0.0.2", "::1"
"""Pod addresses. Neither is 127.0.0.1, where `kubectl port-forward` arrives."""


@pytest.fixture(scope="module")
def plane(servers, tmp_path_factory):
    with control_plane(servers / "bin", tmp_path_factory.mktemp("kubernetes")) as plane:
        yield plane


@pytest.fixture
def new_node(plane, tmp_path):
    """Gives a node for a new namespace, which admits only pods without privileges."""
    namespace = f"test-{secrets.token_hex(3)}"
    plane.kubectl("create", "namespace", namespace)
    plane.kubectl("label", "namespace", namespace, "pod-security.kubernetes.io/enforce=restricted")
    with ExitStack() as stack:
        stack.callback(plane.kubectl, "delete", "daskclusters", "--all", "--namespace", namespace)
        folders = tmp_path / "volume", tmp_path / "pods", plane.folder / "scratch"
        yield lambda address: stack.enter_context(
            Node(plane, namespace, address, *folders).running()
        )


def kubectl(node, *arguments, text=None):
    return node.plane.kubectl("--namespace", node.namespace, *arguments, text=text)


def deploy(node, workflow, *flags):
    """As a user does it. Returns the name of the runner's Job."""
    done = command(
        "deploy", "kubernetes", written(workflow, node.volume), "--image", "tilegeo:1", *flags
    )
    assert done.returncode == 0, done.stderr
    options = ["--validate=strict", "--warnings-as-errors", "--output=name", "--filename=-"]
    return kubectl(node, "apply", *options, text=done.stdout).split()[-1].removeprefix("job.batch/")


def outcome(node, job):
    """Wait for the Job to end and for its cluster to be gone.

    Returns its final condition and its count of failures.
    """

    def ended():
        status = node.plane.request(
            "GET", f"/apis/batch/v1/namespaces/{node.namespace}/jobs/{job}"
        )["status"]
        kinds = [
            one["type"]
            for one in status.get("conditions", [])
            if one["type"] in ("Complete", "Failed")
        ]
        return kinds and (kinds[0], status.get("failed", 0))

    found = node.wait_for(ended)
    node.wait_for(
        lambda: (
            not kubectl(
                node, "get", "daskclusters,daskautoscalers,deployments,services", "-o", "name"
            )
        )
    )
    node.wait_for(
        lambda: all(process.poll() is not None for process in list(node.processes.values()))
    )
    return found


def evict(node, pod):
    eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}}
    node.plane.request("POST", f"/api/v1/namespaces/{node.namespace}/pods/{pod}/eviction", eviction)
    return node.processes[pod].wait(120)


def log_of(node, job):
    return "".join(node.processes[pod].log.read_text() for pod in node.started_as(job))


def solved_cells(store):
    return {path: path.stat().st_mtime_ns for path in (store / "work" / "cells").rglob("*.npz")}


def assert_as_local(run, workflow, tmp_path):
    expected = run(workflow | {"output": {"path": str(tmp_path / "local.zarr")}}, overwrite=True)
    xr.testing.assert_allclose(xr.open_zarr(workflow["output"]["path"]), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("address", "flags"), [(IPV4, []), (IPV6, ["--plain"])], ids=["operator", "plain"]
)
def test_evicted_runner_comes_back_resumes_and_frees_its_workers(
    new_node, run, tmp_path, address, flags
):
    node = new_node(address)
    workflow, store = long_workflow(node.volume), node.volume / "result.zarr"
    # Even a runner that was told to overwrite must keep the cells that it has solved itself.
    job = deploy(node, workflow, "--workers", 1, "--overwrite", *flags)
    node.wait_for(lambda: cells_done(store))
    with frozen(node.processes[node.started_as("worker")[0]]):
        for host in ("127.0.0.1", node.url_host):
            assert "Bokeh" in requests.get(f"http://{host}:8787/status", timeout=60).text
        assert evict(node, node.started_as(job)[0]) == 143
        kept = solved_cells(store)
    assert 0 < len(kept) < CELLS
    assert outcome(node, job) == ("Complete", 0)
    assert len(node.started_as(job)) == 2
    assert kept.items() <= solved_cells(store).items()
    assert_as_local(run, workflow, tmp_path)


def test_run_outlives_its_scheduler(new_node, run, tmp_path):
    node = new_node(IPV4)
    workflow = long_workflow(node.volume)
    job = deploy(node, workflow, "--workers", 1, "--plain")
    node.wait_for(lambda: cells_done(node.volume / "result.zarr"))
    # A kill, since all pods here share one address, and the next scheduler needs the port.
    node.processes[node.started_as("scheduler")[0]].kill()
    assert outcome(node, job) == ("Complete", 0)
    assert "The fault may pass" in log_of(node, job)
    assert_as_local(run, workflow, tmp_path)


def test_changed_workflow_ends_its_runner_until_it_is_deployed_with_update(new_node, run, tmp_path):
    node = new_node(IPV4)
    workflow = small.workflow(node.volume)
    assert outcome(node, deploy(node, workflow, "--workers", 1)) == ("Complete", 0)
    workflow["data"][0]["path"] = str(node.volume / "other.csv")
    small.gravity(seed=1).to_csv(node.volume / "other.csv", index=False)

    refused = deploy(node, workflow, "--workers", 1)
    assert outcome(node, refused) == ("Failed", 1)
    assert log_of(node, refused).count("holds a result of other settings") == 1

    assert outcome(node, deploy(node, workflow, "--workers", 1, "--update")) == ("Complete", 0)
    assert_as_local(run, workflow, tmp_path)


def test_workers_scale_up_from_none_under_the_users_account(new_node, run, tmp_path):
    node = new_node(IPV6)
    workflow = long_workflow(node.volume)
    kubectl(node, "create", "serviceaccount", "geodesist")
    job = deploy(
        node, workflow, "--min-workers", 0, "--workers", 2, "--service-account", "geodesist"
    )
    (worker, *_) = node.wait_for(lambda: node.started_as("worker"))
    assert (
        json.loads(kubectl(node, "get", "pod", worker, "-o", "json"))["spec"]["serviceAccountName"]
        == "geodesist"
    )
    assert outcome(node, job) == ("Complete", 0)
    assert tilegeo.status(node.volume / "result.zarr").done == CELLS
    assert_as_local(run, workflow, tmp_path)
