"""A run's requests to its store, and what their delay costs: python -m benchmarks.object_store

The store is MinIO on loopback, which `make test-servers` installs. A relay counts the requests and
holds each one back, as the way to a cloud's store would. The input is simulated.
"""

import asyncio
import logging
import os
import re
import secrets
import tempfile
import threading
import tomllib
from collections import Counter
from contextlib import suppress
from pathlib import Path

import fsspec
import requests

import tilegeo
from benchmarks.measuring import measured
from benchmarks.real_data import ROOT
from tests.processes import started, wait_for

HOST, SERVER, RELAY = "127.0.0.1", 19_000, 19_001
DELAY = 0.03
REQUEST = re.compile(rb"(GET|PUT|HEAD|POST|DELETE) /\S* HTTP/1")


class Relay:
    def __init__(self):
        self.delay, self.counts = 0.0, Counter()
        threading.Thread(target=lambda: asyncio.run(self._serve()), daemon=True).start()

    async def _serve(self):
        await (await asyncio.start_server(self._connect, HOST, RELAY)).serve_forever()

    async def _connect(self, reader, writer):
        answers, server = await asyncio.open_connection(HOST, SERVER)
        await asyncio.gather(self._copy(reader, server), self._copy(answers, writer))

    async def _copy(self, reader, writer):
        with suppress(ConnectionError):
            while content := await reader.read(1 << 20):
                if request := REQUEST.match(content):
                    self.counts[request[1].decode()] += 1
                    await asyncio.sleep(self.delay)
                writer.write(content)
                await writer.drain()
        writer.close()


def is_serving():
    with suppress(OSError):
        return requests.get(f"http://{HOST}:{SERVER}/minio/health/cluster", timeout=10).ok


def main(folder):
    path = tilegeo.simulate(folder / "loop", observations=12_000)
    workflow = tomllib.loads(path.read_text(encoding="utf-8"))
    os.chdir(path.parent)
    user, password = "benchmark", secrets.token_hex(16)
    server = {"MINIO_ROOT_USER": user, "MINIO_ROOT_PASSWORD": password}
    server |= {"MINIO_UPDATE": "off", "MINIO_BROWSER": "off"}
    os.environ.update(
        AWS_ENDPOINT_URL=f"http://{HOST}:{RELAY}",
        AWS_ACCESS_KEY_ID=user,
        AWS_SECRET_ACCESS_KEY=password,
        AWS_EC2_METADATA_DISABLED="true",
    )
    command = [ROOT / ".servers/bin/minio", "server", "data", "--address", f"{HOST}:{SERVER}"]
    relay, seconds = Relay(), {}
    stores = {
        "a disk": ("result.zarr", 0.0),
        "MinIO": ("s3://geodata/near.zarr", 0.0),
        f"MinIO with {1e3 * DELAY:.0f} ms of delay": ("s3://geodata/far.zarr", DELAY),
    }
    with started([*command, "--certs-dir", "certificates"], folder, server):
        wait_for(is_serving)
        fsspec.filesystem("s3").mkdir("geodata")
        for name, (store, delay) in stores.items():
            workflow["output"]["path"], relay.delay, relay.counts = store, delay, Counter()
            with measured() as run:
                tilegeo.run(workflow, workers=2)
            seconds[name] = run.seconds
            print(
                f"{name}: {run.seconds:.0f} s, {run.seconds / seconds['a disk']:.2f} of the disk's;"
                f" {relay.counts.total():,} requests {dict(relay.counts)}",
                flush=True,
            )
    print(f"{len(tilegeo.plan(workflow).cells)} cells")


if __name__ == "__main__":
    logging.getLogger("tilegeo").setLevel("ERROR")
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
