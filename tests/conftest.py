import pytest
from distributed import Client
from hypothesis import settings

import tilegeo
from benchmarks.real_data import DATA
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
    return lambda workflow, **options: tilegeo.run(workflow, scheduler=client, **{"report": False} | options)


@pytest.fixture(autouse=True)
def _hear_notes(caplog):
    """A local cluster silences the handlers of Dask's logger, and pytest's is one of them."""
    caplog.set_level("WARNING")
