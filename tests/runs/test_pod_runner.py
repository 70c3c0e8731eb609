"""When the runner's pod tries again, gives up and frees its cluster. tests/servers has it on a real
API server.
"""

from urllib.error import HTTPError

import pytest

from tests import small
from tilegeo import ClusterError, InputError, TilegeoError
from tilegeo.cluster.kubernetes import GAVE_UP
from tilegeo.formats.storage import reaching
from tilegeo.runs import pod_runner
from tilegeo.runs.pod_runner import is_lasting, run_and_free
from tilegeo.store.lock import locked
from tilegeo.workflow.job import load_job

CLUSTER = "/apis/kubernetes.dask.org/v1/namespaces/geo/daskclusters/geoid"


class Script:
    """A function that raises the given errors in turn, and then succeeds."""

    def __init__(self, *errors):
        self.errors, self.calls = list(errors), 0

    def __call__(self, *_):
        self.calls += 1
        if self.errors:
            raise self.errors.pop(0)


@pytest.fixture(autouse=True)
def api(monkeypatch):
    monkeypatch.setattr(pod_runner, "RUN_PAUSES", (0, 0))
    monkeypatch.setattr(pod_runner, "DELETE_PAUSES", (0, 0))
    monkeypatch.setattr(pod_runner, "_request_deletion", requests := Script())
    return requests


@pytest.mark.parametrize(
    ("errors", "tries", "code"),
    [
        ([InputError("no such file")], 1, GAVE_UP),
        ([ClusterError("no scheduler"), OSError("reset at s3://key:hidden@bucket/a")], 3, 0),
        ([ClusterError("no scheduler")] * 9, 3, GAVE_UP),
    ],
)
def test_only_passing_faults_are_tried_again_and_each_end_frees_the_cluster(
    api, errors, tries, code
):
    run, said = Script(*errors), []
    assert run_and_free(run, [CLUSTER], said.append) == code
    assert (run.calls, api.calls) == (tries, 1)
    assert "hidden" not in "".join(said)


def test_signal_leaves_the_cluster_for_the_next_pod(api):
    with pytest.raises(KeyboardInterrupt):
        run_and_free(Script(KeyboardInterrupt()), [CLUSTER], print)
    assert api.calls == 0


@pytest.mark.parametrize(
    ("status", "requests", "is_left"), [(404, 1, False), (503, 2, False), (403, 1, True)]
)
def test_finished_run_succeeds_whatever_the_api_server_answers(api, status, requests, is_left):
    api.errors, said = [HTTPError(CLUSTER, status, "refused", None, None)], []
    assert run_and_free(Script(), [CLUSTER], said.append) == 0
    assert api.calls == requests
    assert ("kubectl delete --namespace geo daskclusters/geoid" in said[-1]) == is_left


def test_real_faults_are_told_apart(tmp_path, run):
    def fault_of(workflow):
        with pytest.raises(TilegeoError) as caught:
            run(workflow)
        return caught.value

    workflow = small.workflow(tmp_path)
    with locked(load_job(workflow)):
        assert not is_lasting(fault_of(workflow))
    with (
        pytest.raises(InputError) as outage,
        reaching("s3://bucket/gravity.csv", "be read", InputError),
    ):
        raise ConnectionResetError
    assert not is_lasting(outage.value)

    run(workflow)
    assert is_lasting(fault_of(workflow | {"screening": {"remove": True}}))
    assert is_lasting(fault_of(workflow | {"output": {"path": str(tmp_path)}}))
    (tmp_path / "gravity.csv").unlink()
    assert is_lasting(fault_of(workflow))
