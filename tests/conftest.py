import os

import numpy as np
import pytest
from distributed import Client
from hypothesis import settings

import tilegeo
from benchmarks.real_data import DATA
from tests import small
from tilegeo.cluster.connection import local_cluster

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("the real data are absent; set TILEGEO_DATA to their folder")
    return DATA


@pytest.fixture(scope="session")
def client():
    """One cluster for all runs, to save its start-up."""
    with local_cluster(2) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def run(client):
    return lambda workflow, **options: tilegeo.run(
        workflow, scheduler=client, **{"report": False} | options
    )


@pytest.fixture(autouse=True)
def _hear_notes(caplog):
    """A local cluster silences the handlers of Dask's logger, and pytest's is one of them."""
    caplog.set_level("WARNING")


@pytest.fixture(scope="session")
def store(client, tmp_path_factory):
    """A finished store with an outlier, tracks and points, for tests that only read it."""
    folder, table = tmp_path_factory.mktemp("finished"), small.gravity(700)
    table.loc[
        table.query("10.4 < longitude < 11.6 and 40.4 < latitude < 41.6").index[0], "value"
    ] += 80
    workflow = small.workflow(
        folder, table.assign(track=np.where(table.index % 2, small.HOSTILE, "b"))
    )
    workflow["data"][0]["parameters"] = ["bias"]
    workflow["points"] = [
        {"name": "check", "path": folder / "gravity.csv", "quantity": "gravity_anomaly"}
    ]
    workflow["output"]["quantities"] = ["gravity_anomaly", "geoid", "deflection_east"]
    tilegeo.run(workflow, scheduler=client)
    return folder / "result.zarr"


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """Tests leave the user's cache alone."""
    os.environ["TILEGEO_CACHE"] = str(tmp_path_factory.mktemp("cache"))
