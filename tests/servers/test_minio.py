"""Stores on MinIO, whose answers to conditional writes differ from moto's."""

import json
import secrets
import threading
from concurrent.futures import ThreadPoolExecutor

import fsspec
import pytest
import requests
import xarray as xr

import tilegeo
from tests import small
from tests.processes import started, wait_for, written
from tilegeo.store.lock import Lock
from tilegeo.workflow.job import load_job

ADDRESS = "127.0.0.1:9000"
RACES, RACERS = 10, 4
"""Enough that some racers find the store free, and lose only at the conditional write."""


def is_serving():
    try:
        return requests.get(f"http://{ADDRESS}/minio/health/cluster", timeout=10).ok
    except OSError:
        return False


@pytest.fixture(scope="module")
def s3(servers, tmp_path_factory):
    folder, user, password = tmp_path_factory.mktemp("minio"), "tester", secrets.token_hex(16)
    server = {
        "MINIO_ROOT_USER": user,
        "MINIO_ROOT_PASSWORD": password,
        "MINIO_UPDATE": "off",
        "MINIO_BROWSER": "off",
    }
    client = {
        "AWS_ENDPOINT_URL": f"http://{ADDRESS}",
        "AWS_ACCESS_KEY_ID": user,
        "AWS_SECRET_ACCESS_KEY": password,
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    command = [
        servers / "bin" / "minio",
        "server",
        "data",
        "--address",
        ADDRESS,
        "--certs-dir",
        "certificates",
    ]
    with started(command, folder, server), pytest.MonkeyPatch.context() as patch:
        for name, value in client.items():
            patch.setenv(name, value)
        wait_for(is_serving)
        filesystem = fsspec.filesystem("s3")
        filesystem.mkdir("geodata")
        yield filesystem
        filesystem.clear_instance_cache()


def test_job_from_minio_to_minio_equals_the_local_one(s3, run, tmp_path):
    workflow, store = small.workflow(tmp_path), "s3://geodata/result.zarr"
    expected = run(workflow)
    s3.put(workflow["data"][0]["path"], "geodata/input/gravity.csv")
    workflow["data"][0]["path"], workflow["output"]["path"] = "s3://geodata/input/*.csv", store
    with started(
        ["tilegeo", "run", written(workflow, tmp_path), "--workers", 2], tmp_path
    ) as runner:
        assert runner.wait(240) == 0, runner.log.read_text()
    s3.invalidate_cache()
    xr.testing.assert_allclose(xr.open_zarr(store), expected, atol=1e-9)
    assert tilegeo.status(store).state == "finished"
    assert s3.exists(f"{store}/report.html")


def test_one_run_wins_the_lock_and_the_others_hear_that_the_store_is_busy(s3, tmp_path):
    workflow, start = small.workflow(tmp_path), threading.Barrier(RACERS)

    def take_lock(store):
        job = load_job(workflow | {"output": {"path": store}})
        start.wait(60)
        try:
            Lock(job)
        except tilegeo.StoreError as error:
            return str(error)
        return "won"

    with ThreadPoolExecutor(RACERS) as pool:
        for race in range(RACES):
            answers = list(pool.map(take_lock, [f"s3://geodata/race-{race}.zarr"] * RACERS))
            answers.remove("won")
            assert ["is working on it" in answer for answer in answers] == [True] * (RACERS - 1), (
                answers
            )


def test_run_that_may_not_delete_says_so_and_keeps_the_earlier_result(s3, tmp_path, monkeypatch):
    store = "s3://kept/result.zarr"
    s3.mkdir("kept")
    workflow = small.textbook_workflow(tmp_path, output={"path": store})
    first = tilegeo.run(workflow).load()
    rights = ["s3:GetObject", "s3:PutObject", "s3:ListBucket", "s3:GetBucketLocation"]
    everyone = {
        "Effect": "Allow",
        "Principal": "*",
        "Action": rights,
        "Resource": ["arn:aws:s3:::kept", "arn:aws:s3:::kept/*"],
    }
    policy = json.dumps({"Version": "2012-10-17", "Statement": [everyone]})
    s3.call_s3("put_bucket_policy", Bucket="kept", Policy=policy)
    with monkeypatch.context() as patch, pytest.raises(tilegeo.StoreError, match="right to delete"):
        patch.setitem(fsspec.config.conf, "s3", {"anon": True})
        tilegeo.run(workflow, overwrite=True)
    s3.invalidate_cache()
    xr.testing.assert_equal(xr.open_zarr(store), first)
