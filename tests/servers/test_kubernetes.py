"""The manifests on a real control plane with Dask's operator.

Their pods run on the stand-in of node.py.
"""

import json
import secrets
import shutil
import tomllib
from contextlib import ExitStack

import pytest
import requests
import xarray as xr

import tilegeo
from benchmarks.real_data import ROOT
from tests import small
from tests.cli.test_commands import command
from tests.cluster.clusters import loopback_cluster
from tests.processes import scheduler_command, wait_for, worker_command, written
from tests.servers.containers import Container
from tests.servers.control_plane import control_plane
from tests.servers.jobs import CELLS, cells_done, long_workflow
from tests.servers.node import Node
from tilegeo.cluster.admission import python_version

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
        folders = tmp_path / "volume", tmp_path / "pods"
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
    return {path: path.stat().st_mtime_ns for path in (store / "work" / "cells").glob("*.npz")}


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
    with node.processes[node.started_as("worker")[0]].frozen():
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


EAT_MEMORY = "from distributed import Client; Client().run(lambda: len(b'x' * {bytes}))"


def test_cut_of_the_mediterranean_outlives_a_worker_that_is_killed_for_its_memory(new_node, data):
    node = new_node(IPV4)
    workflow = tomllib.loads((ROOT / "workflows/mediterranean.toml").read_text(encoding="utf-8"))
    (inputs := node.volume / "real").mkdir(parents=True)

    def copied(path):
        return shutil.copy(data / path.partition("/data/")[2], inputs)

    model = workflow["reference"]["model"] = copied(workflow["reference"]["model"])
    dems = workflow["terrain"]["dem"] = [copied(path) for path in workflow["terrain"]["dem"]]
    workflow["region"] = {"bounds": [8, 10, 43, 45], "spacing": "3m", "cell": 1}
    folder = node.volume / "input/mediterranean"
    tilegeo.simulate(
        folder,
        bounds=(8, 10, 43, 45),
        spacing="3m",
        observations=3000,
        truth=data / "ggm/EGM2008_to360.gfc.gz",
        reference=model,
        dem=dems,
    )
    job = deploy(node, workflow, "--workers", 1, "--plain")
    store = node.volume / "mediterranean.zarr"
    node.wait_for(lambda: cells_done(store))
    worker = node.processes[node.started_as("worker")[0]]
    # Below the limit that Dask knows, so that the kernel is the one who kills.
    with worker.with_less_memory(0.7):
        worker.execute("python", "-c", EAT_MEMORY.format(bytes=worker.bytes))
    assert outcome(node, job) == ("Complete", 0)
    assert "killed by signal 9" in worker.log.read_text()
    assert (store / "zarr.json").stat().st_uid == 10001
    found = tilegeo.compare_with_truth(xr.open_zarr(store), xr.load_dataset(folder / "truth.nc"))
    assert found.loc["geoid", "true_error"] < 0.1
    assert xr.open_zarr(store)["surface_height"].max() > 1000


def test_client_of_another_python_is_refused_and_harms_no_one(tmp_path):
    """The image has another Python than these tests only on some machines."""
    container = {
        "resources": {"limits": {"memory": "2Gi"}},
        "securityContext": {"readOnlyRootFilesystem": True, "allowPrivilegeEscalation": False},
    }
    (scratch := tmp_path / "scratch").mkdir()
    scratch.chmod(0o777)
    mounts = {"/tmp": scratch, "/etc/hosts": "/etc/hosts"}
    with ExitStack() as stack:

        def start(command):
            one = Container(
                tmp_path, container, command, {}, mounts, {"uid": 10001, "gid": 10001}, "testhost"
            )
            stack.callback(one.remove)
            return one

        cluster = stack.enter_context(loopback_cluster(0))
        worker = start([*map(str, worker_command(cluster.scheduler_address, "--nthreads", 1))])
        wait_for(lambda: cluster.scheduler.workers)
        theirs = worker.execute("python", "-V").stdout.split()[1]
        if theirs.startswith(f"{python_version()}."):
            pytest.skip("the image has the same Python")
        addresses = list(cluster.scheduler.workers)
        with pytest.raises(
            tilegeo.ClusterError, match=f"Worker .* but this run has {python_version()}"
        ):
            tilegeo.run(small.workflow(tmp_path), scheduler=cluster)
        assert list(cluster.scheduler.workers) == addresses
        assert not [name for name in cluster.scheduler.worker_plugins if "tilegeo" in name]

        start(scheduler_command("--scheduler-file", "/tmp/scheduler.json"))
        with pytest.raises(
            tilegeo.ClusterError, match=r"The Dask scheduler has Python 3\.\d+, but"
        ):
            tilegeo.run(small.workflow(tmp_path), scheduler=scratch / "scheduler.json")
