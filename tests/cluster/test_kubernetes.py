"""The manifests for Kubernetes."""

import copy
import re
import sys
from contextlib import ExitStack
from importlib.metadata import distribution

import jsonschema
import kubernetes_validate
import numpy as np
import pytest
import xarray as xr
import yaml

import tilegeo
from tests import small
from tests.processes import started


def closed(schema):
    """The operator's schemas let unknown keys pass."""
    if isinstance(schema, dict):
        shut = {"additionalProperties": False} if schema.get("type") == "object" and "properties" in schema else {}
        return {key: closed(value) for key, value in schema.items()} | shut
    return schema


def validate(manifest):
    if manifest["kind"] != "DaskJob":
        return kubernetes_validate.validate(manifest, kubernetes_validate.utils.latest_version(), strict=True)
    crds = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds"
    definition = yaml.safe_load(distribution("dask-kubernetes").locate_file(f"{crds}/daskjob.yaml").read_text())
    schema = definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]
    return jsonschema.Draft7Validator(closed(schema)).validate(manifest["spec"])


def pods_of(manifests):
    if job := next((one["spec"] for one in manifests if one["kind"] == "DaskJob"), None):
        return [
            job["cluster"]["spec"]["scheduler"]["spec"],
            job["cluster"]["spec"]["worker"]["spec"],
            job["job"]["spec"],
        ]
    return [one["spec"]["template"]["spec"] for one in manifests if "template" in one.get("spec", {})]


@pytest.mark.skipif(sys.platform != "linux", reason="needs a second loopback address for the fixed ports")
@pytest.mark.parametrize("operator", [True, False])
def test_manifests_are_valid_and_their_commands_complete_a_run(tmp_path, run, operator):
    workflow = small.workflow(tmp_path / "volume")
    manifests = list(yaml.safe_load_all(tilegeo.kubernetes_manifests(workflow, "tilegeo:1", operator=operator)))
    for manifest in manifests:
        validate(manifest)
    misspelt = copy.deepcopy(manifests)
    pods_of(misspelt)[-1]["containers"][0]["comand"] = []
    with pytest.raises(Exception, match="comand"):
        validate(misspelt[-1])
    address = "127.{}.{}.1".format(*np.random.default_rng().integers(1, 250, 2))
    with ExitStack() as stack:
        for pod in pods_of(manifests):
            (container,), root = pod["containers"], tmp_path / pod["containers"][0]["name"]
            (home := root / container["workingDir"][1:]).mkdir(parents=True)
            for mount in container["volumeMounts"]:
                if mount["name"] == "data":
                    (root / mount["mountPath"][1:]).symlink_to(tmp_path / "volume")
                elif mount["name"] == "workflow":
                    (root / mount["mountPath"][1:]).write_text(manifests[0]["data"][mount["subPath"]])
            # What Kubernetes and the operator supply: the pod's address, its /tmp, the service's name, a worker's name.
            environment = {"DASK_WORKER_NAME": "first", "DASK_SCHEDULER_ADDRESS": "tcp://any-scheduler:8786"}
            environment = environment if operator and container["name"] != "scheduler" else {}
            environment |= {one["name"]: one.get("value", address) for one in container["env"]}
            environment = {
                name: re.sub(r"[\w-]+-scheduler", address, value).replace("/tmp/", f"{tmp_path.parent}/")
                for name, value in environment.items()
            }
            command = [re.sub(r"\$\((\w+)\)", lambda m, e=environment: e[m[1]], word) for word in container["command"]]
            process = stack.enter_context(started(command, home, environment))
        assert process.wait(240) == 0, process.log.read_text()
    expected = run(small.workflow(tmp_path / "local"))
    xr.testing.assert_allclose(xr.open_zarr(tmp_path / "volume/result.zarr"), expected, atol=1e-9)
