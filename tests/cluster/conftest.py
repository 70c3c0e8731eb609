import pytest

import tilegeo
from tests.cluster.clusters import many_cells


@pytest.fixture(scope="session")
def undisturbed(client, tmp_path_factory):
    return tilegeo.run(
        many_cells(tmp_path_factory.mktemp("undisturbed")), scheduler=client, report=False
    ).load()
