"""Tests on real servers.

`make test-servers` installs the servers, and runs this folder through isolated.sh.
"""

import os
import socket
from pathlib import Path

import pytest
from distributed import Client

from tests.cluster.clusters import loopback_cluster


@pytest.fixture(scope="session", autouse=True)
def servers():
    """The folder of the servers' programs."""
    interfaces = [name for _, name in socket.if_nameindex()]
    if "TILEGEO_SERVERS" not in os.environ or interfaces != ["lo"]:
        pytest.exit(
            "These tests use fixed ports and write /etc/hosts. Run them with `make test-servers`.",
            1,
        )
    folder = Path(os.environ["TILEGEO_SERVERS"])
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.lower().endswith("_proxy") or name.startswith("AWS_"):
                patch.delenv(name)
        yield folder


@pytest.fixture(scope="session")
def client():
    """For the local runs that results are compared with.

    It leaves the dashboard's usual port to the pods.
    """
    with loopback_cluster(1) as cluster, Client(cluster, set_as_default=False) as client:
        yield client
