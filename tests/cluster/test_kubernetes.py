"""The manifests for Kubernetes, as far as they can be judged without a server. tests/servers
applies them.
"""

import json
import tomllib
from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import kubernetes_validate
import numpy as np
import pytest
import yaml

import tilegeo
from tests import small, toy_earth
from tilegeo import InputError

DEFINITIONS = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds"
EXAMPLE = Path(__file__).parents[2] / "deploy" / "mediterranean.yaml"


def closed(schema):
    """The operator's schemas let unknown keys pass."""
    if isinstance(schema, dict):
        shut = (
            {"additionalProperties": False}
            if schema.get("type") == "object" and "properties" in schema
            else {}
        )
        return {key: closed(value) for key, value in schema.items()} | shut
    return schema


def validate(manifest):
    if not manifest["kind"].startswith("Dask"):
        return kubernetes_validate.validate(
            manifest, kubernetes_validate.utils.latest_version(), strict=True
        )
    file = distribution("dask-kubernetes").locate_file(
        f"{DEFINITIONS}/{manifest['kind'].lower()}.yaml"
    )
    schema = yaml.safe_load(file.read_text())["spec"]["versions"][0]["schema"]["openAPIV3Schema"][
        "properties"
    ]["spec"]
    return jsonschema.Draft7Validator(closed(schema)).validate(manifest["spec"])


@pytest.fixture
def deploy(tmp_path):
    workflow = small.workflow(tmp_path)
    return lambda **options: list(
        yaml.safe_load_all(tilegeo.kubernetes_manifests(workflow, "tilegeo:1", **options))
    )


def of_kind(kind, manifests):
    return [manifest for manifest in manifests if manifest["kind"] == kind]


def pods_of(manifests):
    """By the name of their container."""
    pods = [
        one["spec"]["template"]["spec"]
        for one in of_kind("Job", manifests) + of_kind("Deployment", manifests)
    ]
    for cluster in of_kind("DaskCluster", manifests):
        pods += [cluster["spec"]["scheduler"]["spec"], cluster["spec"]["worker"]["spec"]]
    return {pod["containers"][0]["name"]: pod for pod in pods}


@pytest.mark.parametrize(
    "options", [{"min_workers": 0, "secret": "keys", "namespace": "geo"}, {"operator": False}]
)
def test_manifests_fit_the_schemas_and_a_misspelt_key_would_not(deploy, options):
    manifests = deploy(**options)
    for manifest in manifests:
        validate(manifest)
    pods_of(manifests)["worker"]["containers"][0]["comand"] = []
    with pytest.raises(Exception, match="comand"):
        for manifest in manifests:
            validate(manifest)


def test_example_has_the_objects_and_commands_of_today(deploy):
    example, fresh = list(yaml.safe_load_all(EXAMPLE.read_text())), deploy()
    assert [one["kind"] for one in example] == [one["kind"] for one in fresh]
    for name, pod in pods_of(fresh).items():
        assert flags_of(pods_of(example)[name]) == flags_of(pod)


def test_pods_that_compute_copy_the_images_kernels_to_their_cache(deploy):
    dockerfile = (EXAMPLE.parent / "Dockerfile").read_text()
    pods = pods_of(deploy())
    for name in ("worker", "runner"):
        (copier,) = pods[name]["initContainers"]
        (container,) = pods[name]["containers"]
        *_, source, target = copier["command"]
        assert f"ENV NUMBA_CACHE_DIR={source.removesuffix('/.')}\n" in dockerfile
        assert {"name": "NUMBA_CACHE_DIR", "value": target} in container["env"]
        (shared,) = copier["volumeMounts"]
        assert shared in container["volumeMounts"]
        assert Path(target).is_relative_to(shared["mountPath"])


def test_workers_start_with_malloc_tuned(deploy):
    (container,) = pods_of(deploy())["worker"]["containers"]
    assert {"name": "MALLOC_TRIM_THRESHOLD_", "value": str(128 * 2**20)} in container["env"]


def flags_of(pod):
    return [word for word in pod["containers"][0]["command"] if word.startswith("--")]


@pytest.mark.parametrize("operator", [True, False])
def test_runner_alone_has_a_token_and_may_only_delete_its_own_cluster(deploy, operator):
    manifests = deploy(operator=operator)
    assert [
        name for name, pod in pods_of(manifests).items() if pod["automountServiceAccountToken"]
    ] == ["runner"]
    (role,) = of_kind("Role", manifests)
    cluster = [one for one in manifests if one["kind"] in ("DaskCluster", "Service", "Deployment")]
    assert [(rule["verbs"], rule["resourceNames"]) for rule in role["rules"]] == [
        (["delete"], [one["metadata"]["name"]]) for one in cluster
    ]


def test_users_account_is_used_where_the_store_is_reached_and_is_not_replaced(deploy):
    manifests = deploy(service_account="geodesist")
    accounts = {name: pod.get("serviceAccountName") for name, pod in pods_of(manifests).items()}
    assert accounts == {"runner": "geodesist", "worker": "geodesist", "scheduler": None}
    assert of_kind("ServiceAccount", manifests) == []


def test_launches_of_the_longest_name_share_a_label_but_no_name(deploy):
    first, second = deploy(name="n" * 53), deploy(name="n" * 53)
    assert {one["metadata"]["name"] for one in first}.isdisjoint(
        one["metadata"]["name"] for one in second
    )
    assert len({json.dumps(one["metadata"]["labels"]) for one in first + second}) == 1
    assert len(of_kind("DaskCluster", first)[0]["metadata"]["name"]) == 53


def test_default_number_of_workers_gives_way_to_the_minimum(deploy):
    for least, most in ((0, 4), (6, 6)):
        manifests = deploy(min_workers=least)
        scaling = of_kind("DaskAutoscaler", manifests)[0]["spec"]
        assert (scaling["minimum"], scaling["maximum"]) == (least, most)
        assert of_kind("DaskCluster", manifests)[0]["spec"]["worker"]["replicas"] == least


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"update": True, "overwrite": True}, "Choose one"),
        ({"min_workers": 1, "operator": False}, "leave out --plain"),
        ({"min_workers": 3, "workers": 2}, "from 0 to --workers, which is 2"),
        ({"workers": -1}, "Give 1 or more"),
        ({"service_account": "geo/desist"}, "kubectl get serviceaccounts"),
        ({"name": "Geoid"}, "lower-case"),
    ],
)
def test_bad_options_are_refused_with_a_remedy(deploy, options, remedy):
    with pytest.raises(InputError, match=remedy):
        deploy(**options)


def test_lists_of_dems_and_models_are_moved_to_the_volume_and_hold_no_credentials(tmp_path):
    bounds = (10, 12, 40, 42)
    for name in ("fine", "coarse"):
        (tmp_path / name).mkdir()
    dems = [
        toy_earth.dem(tmp_path / one, bounds, np.hypot, 0.1)["dem"] for one in ("fine", "coarse")
    ]
    workflow = small.workflow(tmp_path, terrain={"dem": dems})
    manifests = list(yaml.safe_load_all(tilegeo.kubernetes_manifests(workflow, "tilegeo:1")))
    [text] = of_kind("ConfigMap", manifests)[0]["data"].values()
    assert tomllib.loads(text)["terrain"]["dem"] == ["data/fine/dem.nc", "data/coarse/dem.nc"]
    workflow["reference"] = {"model": ["a.gfc", "https://me:secret@127.0.0.1/b.gfc"]}
    with pytest.raises(InputError, match="with credentials") as refusal:
        tilegeo.kubernetes_manifests(workflow, "tilegeo:1")
    assert "me:secret" not in str(refusal.value)
