"""A scheduler and workers in processes of their own, and object storage."""

from contextlib import ExitStack

import fsspec
import pytest
import xarray as xr
from distributed import Security

import tilegeo
from tests import small
from tests.processes import free_port, scheduler_command, started, wait_for, worker_command, written
from tilegeo import ClusterError, InputError
from tilegeo.errors import without_credentials

SECRET = "not-a-real-secret"


@pytest.fixture
def s3(tmp_path, monkeypatch):
    port = free_port()
    environment = {
        "ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": SECRET,
    }
    for name, value in (
        environment | {"EC2_METADATA_DISABLED": "true", "DEFAULT_REGION": "us-east-1"}
    ).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    with started(["moto_server", "-H", "127.0.0.1", "-p", port], tmp_path / "moto") as server:
        wait_for(lambda: "Running on" in server.log.read_text())
        filesystem = fsspec.filesystem("s3")
        filesystem.mkdir("bucket")
        yield filesystem
        filesystem.clear_instance_cache()


@pytest.fixture
def tls(tmp_path):
    """Dask's configuration for TLS with a self-signed certificate, as environment variables."""
    security, pem = Security.temporary(), tmp_path / "tls.pem"
    pem.write_text(security.tls_client_cert + security.tls_client_key)
    keys = ("CA_FILE", "SCHEDULER__CERT", "WORKER__CERT", "CLIENT__CERT")
    settings = {"REQUIRE_ENCRYPTION": "True", "DEFAULT_SCHEME": "tls"} | {
        f"TLS__{key}": str(pem) for key in keys
    }
    return {f"DASK_DISTRIBUTED__COMM__{key}": value for key, value in settings.items()}


def test_separate_processes_over_tls_with_the_store_on_s3_equal_the_local_result(
    tmp_path, run, s3, tls
):
    workflow = small.workflow(tmp_path, small.gravity(600), stations=small.QUICK)
    workflow["points"] = [{"path": workflow["data"][0]["path"], "quantity": "gravity_anomaly"}]
    local, file = run(workflow), tmp_path / "scheduler.json"
    s3.put(workflow["data"][0]["path"], "bucket/input/gravity.csv")
    workflow["data"][0]["path"], workflow["output"]["path"] = (
        "s3://bucket/input/*.csv",
        "s3://bucket/result.zarr",
    )
    with ExitStack() as stack:
        stack.enter_context(
            started(scheduler_command("--scheduler-file", file), tmp_path / "scheduler", tls)
        )
        for name, threads in (("one", 1), ("two", 2)):
            stack.enter_context(
                started(
                    worker_command("--scheduler-file", file, "--nthreads", threads),
                    tmp_path / name,
                    tls,
                )
            )
        command = ["tilegeo", "run", written(workflow, tmp_path), "--scheduler", file]
        runner = stack.enter_context(started(command, tmp_path / "runner", tls))
        assert runner.wait(240) == 0, runner.log.read_text()
        assert "tls://127.0.0.1" in file.read_text()
        with pytest.raises(ClusterError, match="certificates"):
            tilegeo.run(workflow, scheduler=file, overwrite=True)
    s3.invalidate_cache()
    xr.testing.assert_allclose(xr.open_zarr("s3://bucket/result.zarr"), local, atol=1e-9)
    assert xr.open_zarr("s3://bucket/result.zarr", group="points/gravity").sizes["point"] == 600
    assert tilegeo.status("s3://bucket/result.zarr").done == 4
    contents = [
        *s3.cat(s3.find("bucket/result.zarr")).values(),
        *(log.read_bytes() for log in tmp_path.rglob("*.log")),
    ]
    assert not any(SECRET.encode() in content for content in contents)
    with pytest.raises(tilegeo.StoreError, match="no-bucket"):
        run(workflow | {"output": {"path": "s3://no-bucket/result.zarr"}})


def test_credentials_in_a_url_reach_neither_store_nor_log(tmp_path, run, caplog):
    workflow, port = small.workflow(tmp_path), free_port()
    with started(
        ["python", "-u", "-m", "http.server", "-b", "127.0.0.1", port], tmp_path
    ) as server:
        wait_for(lambda: "Serving" in server.log.read_text())
        workflow["data"][0]["path"] = (
            f"http://user:{SECRET}@127.0.0.1:{port}/gravity.csv?token={SECRET}"
        )
        workflow["data"][0] |= {"sigma": 1, "parameters": ["bias"]}
        result = run(workflow)
    assert f"http://127.0.0.1:{port}/gravity.csv" in result.attrs["notes"]
    stored = b"".join(
        path.read_bytes() for path in (tmp_path / "result.zarr").rglob("*") if path.is_file()
    )
    assert SECRET.encode() not in stored and SECRET.encode("utf-32-le") not in stored
    assert "gravity.csv" in caplog.text and SECRET not in caplog.text
    with pytest.raises(InputError, match="--secret") as refusal:
        tilegeo.kubernetes_manifests(workflow, "tilegeo")
    assert SECRET not in str(refusal.value)
    assert without_credentials("at s3://key:a/b+c@bucket/x.csv: bad") == "at s3://bucket/x.csv: bad"
