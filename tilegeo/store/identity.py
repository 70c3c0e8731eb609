"""All that decides a result: the settings, the inputs and the code."""

import json
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, TypeVar

from tilegeo.errors import InputError, listed, without_credentials
from tilegeo.formats.fingerprints import checksum, companions, stamp
from tilegeo.store.encoding import digest
from tilegeo.store.work import scratch
from tilegeo.version import __version__, build
from tilegeo.workflow.job import Job
from tilegeo.workflow.schema import Workflow

_FILES_AT_ONCE = 8
"""Several checksums are taken at once, since each mostly waits for the storage."""
Value = TypeVar("Value")
_ORDER = "the order of"
_MODEL_SECTIONS = {"reference", "terrain", "covariance", "stations", "ocean"}


@dataclass(frozen=True)
class Identity:
    """The store's attributes of these names."""

    source: str
    workflow: str
    input_checksums: str


class Watch:
    """A job's input files, and whether they are still as when this was made.

    It is made before their checksums are taken, so that these are of the bytes that the run reads.
    """

    def __init__(self, job: Job) -> None:
        self.files = _with_companions(job.input_files)
        self._stamps = _each(stamp, self.files)

    def begin(self, job: Job) -> None:
        """An interrupted run may have read a file while it was another, so it then reads again."""
        stamps = digest(sorted(self._stamps.values()))
        recorded = scratch(job).file("stamps", str)
        if recorded.find() != stamps:
            scratch(job).remove()
            recorded.save(stamps)

    def check(self, job: Job, *, only_dems: bool = False) -> None:
        """DEMs are read to the end of a run, and other files only at its start."""
        now = _each(stamp, _with_companions(chain(*job.dem_files)) if only_dems else self.files)
        changed = [job.short(path) for path, one in now.items() if self._stamps.get(path) != one]
        if changed:
            scratch(job).remove()
            raise InputError(f"{listed(changed)} changed while the run read it. Run again.")


def _each(function: Callable[[str], Value], paths: Iterable[str]) -> dict[str, Value]:
    paths = list(paths)
    with ThreadPoolExecutor(_FILES_AT_ONCE) as pool:
        return dict(zip(paths, pool.map(function, paths), strict=True))


def _with_companions(paths: Iterable[str]) -> list[str]:
    return [one for path, others in _each(companions, paths).items() for one in (path, *others)]


def identity_of(job: Job, files: list[str]) -> Identity:
    checksums = {job.short(path): one for path, one in _each(checksum, files).items()}
    return Identity(
        source=f"tilegeo {__version__}",
        workflow=without_credentials(job.workflow.model_dump_json(exclude_none=True)),
        input_checksums=json.dumps({name: f"sha256:{value}" for name, value in checksums.items()}),
    )


def with_fingerprints(job: Job, identity: Identity) -> Job:
    return replace(job, key=digest(_facts(identity), build()), model_key=_model_key(job, identity))


def changes(earlier: Identity, identity: Identity) -> list[str]:
    """The keys and the files that differ."""
    old = _facts(earlier)
    new = _facts(identity)
    # That version recorded another default for this key.
    smoothing = "covariance.smoothing"
    if earlier.source == "tilegeo 0.1.0" and (old.get(smoothing), new[smoothing]) == (0.0, 0.5):
        old[smoothing] = new[smoothing]
    changed = [name for name in old | new if old.get(name) != new.get(name)]
    files = json.loads(earlier.input_checksums) | json.loads(identity.input_checksums)
    # A section or an entry that came or went is one change, and not one for each of its defaults.
    sections = set.intersection(*({_section_of(name) for name in facts} for facts in (old, new)))
    keys = [name for name in changed if name not in files and not name.startswith(_ORDER)]
    named = [name if _section_of(name) in sections else _section_of(name) for name in keys]
    edited = [name for name in changed if name in files and name in old and name in new]
    # Files and entries come and go with the keys that name them.
    return list(dict.fromkeys(named + edited)) if keys else changed


def _section_of(key: str) -> str:
    return key.rpartition(".")[0]


def _model_key(job: Job, identity: Identity) -> str:
    workflow = job.workflow
    checksums = json.loads(identity.input_checksums)
    files = workflow.background_files
    dems = [
        [checksums[job.short(path)] for path in _with_companions(tiles)] for tiles in job.dem_files
    ]
    settings = workflow.model_dump(include=_MODEL_SECTIONS, mode="json")
    for section in filter(None, settings.values()):
        for key in ("dem", *files):
            section.pop(key, None)
    others = {key: checksums[job.short(job.locate(path))] for key, path in files.items()}
    return digest(settings, others, dems, build())


def _facts(identity: Identity) -> dict[str, Any]:
    """Settings by their dotted keys, and checksums by file."""

    def flattened(prefix: str, value: Any) -> Iterator[tuple[str, Any]]:
        if isinstance(value, dict):
            for key, inner in value.items():
                yield from flattened(f"{prefix}.{key}".lstrip("."), inner)
        elif prefix in ("data", "points"):
            yield f"{_ORDER} [[{prefix}]]", [entry["name"] for entry in value]
            for entry in value:
                yield from flattened(f"{prefix}.{entry['name']}", entry)
        elif prefix != "output.path":
            yield prefix, value

    recorded = json.loads(identity.workflow)
    try:  # validating fills in the keys that an earlier version did not have
        validated = Workflow.model_validate_json(identity.workflow)
        workflow = validated.model_dump(mode="json", exclude_none=True)
    except ValueError:
        workflow = recorded
    # A store whose workflow has no [stations] recorded another default for this key.
    if "stations" not in recorded and workflow.get("terrain", {}).get("below_zero") == "sea":
        del workflow["terrain"]["below_zero"]
    return dict(flattened("", workflow)) | json.loads(identity.input_checksums)
