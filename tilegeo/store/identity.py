"""All that decides a result, and what a run may do with what a store already holds."""

import json
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from tilegeo.errors import StoreError, without_credentials
from tilegeo.formats.text import checksum
from tilegeo.stages.partition import Batch
from tilegeo.stages.spectra import REGIONAL
from tilegeo.store import result as store
from tilegeo.store.records import digest
from tilegeo.version import __version__, build
from tilegeo.workflow.job import Job
from tilegeo.workflow.schema import Workflow

UNFINISHED = "run"
"""The ledger has this record from the start of a run to its end."""
Identity = dict[str, str]


def identity_of(job: Job, batches: list[Batch]) -> Identity:
    """As attributes of the store."""
    files = [job.locate(path) for path in job.workflow.background_files.values()]
    files += [path for batch in batches for path in batch.files]
    with ThreadPoolExecutor(8) as pool:
        checksums = dict(zip(map(job.short, files), pool.map(checksum, files), strict=True))
    return {
        "source": f"tilegeo {__version__}",
        "workflow": without_credentials(job.workflow.model_dump_json(exclude_none=True)),
        "input_checksums": json.dumps({name: f"sha256:{value}" for name, value in checksums.items()}),
    }


def key_of(identity: Identity) -> str:
    return digest(_facts(identity), build())


def shared_fingerprint(job: Job, identity: Identity) -> str:
    """Of what touches every cell's spectrum and residuals."""
    workflow, checksums = job.workflow, json.loads(identity["input_checksums"])
    files = workflow.background_files
    if workflow.terrain is not None and workflow.terrain.reduction == "none":
        del files["dem"]  # it then gives heights only, which each cell's own fingerprint holds
    settings = workflow.model_dump(include={"reference", "terrain", "covariance", "ocean"}, mode="json")
    for section in filter(None, settings.values()):
        for key in ("dem", *files):
            section.pop(key, None)
    return digest(settings, {key: checksums[job.short(job.locate(path))] for key, path in files.items()}, build())


def _facts(identity: dict[str, Any]) -> dict[str, Any]:
    """Settings by their dotted keys, and checksums by file."""

    def flattened(prefix: str, value: Any) -> Iterator[tuple[str, Any]]:
        if isinstance(value, dict):
            for key, inner in value.items():
                yield from flattened(f"{prefix}.{key}".lstrip("."), inner)
        elif prefix in ("data", "points"):
            yield f"the list of [[{prefix}]]", [entry["name"] for entry in value]
            for entry in value:
                yield from flattened(f"{prefix}.{entry['name']}", entry)
        elif prefix != "output.path":
            yield prefix, value

    try:  # validating fills in the keys that an earlier version did not have
        workflow = Workflow.model_validate_json(identity["workflow"]).model_dump(mode="json", exclude_none=True)
    except ValueError:
        workflow = json.loads(identity["workflow"])
    return dict(flattened("", workflow)) | json.loads(identity["input_checksums"])


def changes(earlier: dict[str, Any], identity: Identity) -> list[str]:
    old, new = _facts(earlier), _facts(identity)
    return [name for name in old | new if old.get(name) != new.get(name)]


def is_finished(job: Job, identity: Identity) -> bool:
    result, unfinished = store.finished_attributes(job.store), job.ledger.find(UNFINISHED)
    return (
        result is not None and not changes(result, identity) and (not unfinished or bool(changes(unfinished, identity)))
    )


def claim(job: Job, identity: Identity, *, update: bool, overwrite: bool) -> list[str]:
    """Make the store this job's, or refuse. Returns what changed since its last run."""
    ledger = job.ledger
    result, unfinished = store.finished_attributes(job.store), ledger.find(UNFINISHED)
    earlier = unfinished or result
    changed = changes(earlier, identity) if earlier else []
    if changed and not (update or overwrite) and (result is not None or ledger.names("cells")):
        raise StoreError(
            f"{job.store} holds {'an unfinished run' if unfinished else 'a result'} of other settings or inputs "
            f"({listed(changed)}). Redo the cells that this touches with --update, or all with --overwrite, or choose "
            "another output.path."
        )
    goes_on = unfinished is not None and not changed
    if not goes_on and not (update and ledger.names("cells")):
        for entry in ("cells", f"{REGIONAL}.npz", "scratch"):
            ledger.remove(entry)
    ledger.save(UNFINISHED, identity | {"key": job.key, "cells": len(job.tiling.cells)}, durably=True)
    return changed


def listed(names: list[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
