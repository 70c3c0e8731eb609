"""A job on a cluster of a real Dask Gateway, whose backend starts local processes."""

import requests
import xarray as xr
from dask_gateway import BasicAuth, Gateway

import tilegeo
from tests import small
from tests.processes import BIN, started, wait_for

ADDRESS = "127.0.0.1:8000"
SETTINGS = f"""
c.DaskGateway.backend_class = "dask_gateway_server.backends.local.UnsafeLocalBackend"
c.DaskGateway.address = "127.0.0.1:8001"
c.Proxy.address = "{ADDRESS}"
c.ClusterConfig.worker_memory = "3 G"
c.ClusterConfig.scheduler_cmd = "{BIN}/dask scheduler".split()
c.ClusterConfig.worker_cmd = "{BIN}/dask worker".split()
"""


def is_serving():
    try:
        return requests.get(f"http://{ADDRESS}/api/health", timeout=10).ok
    except OSError:
        return False


def test_job_on_a_gateway_equals_the_local_one(run, tmp_path):
    workflow = small.textbook_workflow(tmp_path)
    expected = run(workflow | {"output": {"path": tmp_path / "local.zarr"}})
    (tmp_path / "settings.py").write_text(SETTINGS)
    with started(["dask-gateway-server", "--config", "settings.py"], tmp_path) as server:
        wait_for(is_serving)
        gateway = Gateway(f"http://{ADDRESS}", auth=BasicAuth("tester"))
        try:
            with gateway, gateway.new_cluster() as cluster:
                cluster.scale(1)
                found = tilegeo.run(workflow, scheduler=cluster, report=False)
        finally:
            print(server.log.read_text()[-3000:])  # pytest shows it if the test has failed
    xr.testing.assert_allclose(found, expected, atol=1e-9)
