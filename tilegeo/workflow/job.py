"""Loading a workflow into the small object that every task gets.

A message about a fault in the workflow names its line and key.
"""

import difflib
import glob
import re
import tomllib
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import chain
from os import PathLike, fspath
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from tilegeo.errors import InputError, without_credentials
from tilegeo.formats.storage import filesystem_of, reaching
from tilegeo.formats.text import open_text
from tilegeo.workflow.schema import Workflow
from tilegeo.workflow.tiling import Tiling, tiling_of

WorkflowLike = str | PathLike[str] | Mapping[str, Any]
Location = tuple[int | str, ...]


@dataclass(frozen=True)
class Holdout:
    """The rows that one run of a validation leaves out. `reduction.holdout` has the rules."""

    kinds: dict[str, str]
    """What is left out of each data set, by its name."""
    size: float | None
    groups: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Job:
    """What every task gets.

    Its paths may hold passwords, so its repr, which Dask logs, leaves them out.
    """

    workflow: Workflow = field(repr=False)
    folder: str = field(repr=False)
    """Absolute, since workers have their own working folders."""
    run_id: str = field(default_factory=lambda: uuid.uuid4().hex)
    """Tells a worker that outlives a run that what it remembers is stale."""
    key: str = ""
    """The fingerprint of the settings, the inputs and the code."""
    model_key: str = ""
    """The fingerprint of that part of them which touches every cell's spectrum and residuals."""
    held: dict[str, str] = field(default_factory=dict, repr=False)
    """The files of the inputs that were given in memory, by the `path` that stands for each."""
    holdout: Holdout | None = field(default=None, repr=False)

    def locate(self, path: str) -> str:
        path = self.held.get(path, path)
        if "://" in path:
            return path
        if "://" in self.folder:
            return f"{self.folder}/{path}"
        return str(Path(self.folder) / Path(path).expanduser())

    def files(self, pattern: str) -> list[str]:
        """The files that a `path` names, in a fixed order."""
        url = self.locate(pattern)
        filesystem, inner = filesystem_of(url)
        is_pattern = glob.has_magic(without_credentials(pattern))
        if not is_pattern or ("://" not in url and filesystem.exists(inner)):
            return [url]
        if "://" in url:
            with reaching(url, "be listed", InputError):
                listed = filesystem.glob(inner, detail=True)
            # The pattern's start may hold a host, which the listing leaves out.
            start = url.removesuffix(inner) if url.endswith(inner) else ""
            found = [
                start + name if start else filesystem.unstrip_protocol(name)
                for name, about in listed.items()
                if about["type"] == "file"
            ]
        else:
            names = glob.glob(str(Path(pattern).expanduser()), root_dir=self.folder, recursive=True)  # noqa: PTH207
            found = [name for name in map(self.locate, names) if Path(name).is_file()]
        if not found:
            raise InputError(f"{url}: no file matches. Paths are relative to the workflow file.")
        return sorted(found)

    @property
    def dem_files(self) -> list[list[str]]:
        """The tiles of each DEM."""
        if self.workflow.terrain is None:
            return []
        return [self.files(pattern) for pattern in self.workflow.terrain.dems]

    @property
    def input_files(self) -> list[str]:
        background = [self.locate(path) for path in self.workflow.background_files.values()]
        data = [self.files(source.path) for source in self.workflow.sources]
        return [*background, *chain(*self.dem_files, *data)]

    def short(self, text: str) -> str:
        """Paths in `text` as the workflow gives them, less any credentials."""
        for path, file in self.held.items():
            text = text.replace(file, path)
        if self.folder != "/":
            text = re.sub(re.escape(self.folder.rstrip("/\\")) + r"[/\\]", "", text)
        return without_credentials(text)

    @property
    def store(self) -> str:
        return self.locate(self.workflow.output.path).rstrip("/")

    @property
    def tiling(self) -> Tiling:
        return tiling_of(self.workflow.region, self.workflow.overlap)


def load_job(workflow: WorkflowLike) -> Job:
    """Load a TOML file, or a mapping of the same shape.

    A mapping's paths are relative to the working folder.
    """
    if isinstance(workflow, Mapping):
        name = "workflow"
        text = ""
        folder = str(Path.cwd())
        content = _plain(workflow)
    else:
        name = fspath(workflow)
        folder = name.rpartition("/")[0] if "://" in name else str(Path(name).absolute().parent)
        with open_text(name) as stream:
            text = stream.read()
        try:
            content = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(
                f"{name}: not valid TOML: {error}. Text needs quotes, and each key may appear once."
            ) from None
    try:
        return Job(Workflow.model_validate(content), folder)
    except ValidationError as error:
        messages = [_describe(name, text, problem) for problem in _without_echoes(error.errors())]
        raise InputError("\n".join(dict.fromkeys(messages))) from None


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return fspath(value) if isinstance(value, PathLike) else value


def _without_echoes(problems: list[Any]) -> list[Any]:
    """A misspelt key is also reported as missing; once is enough."""
    unknown = [problem["loc"] for problem in problems if problem["type"] == "extra_forbidden"]
    meant = {(*location[:-1], _suggestion(location)) for location in unknown}
    return [
        problem
        for problem in problems
        if problem["type"] != "missing" or problem["loc"] not in meant
    ]


def _keys(location: Location) -> list[str]:
    """The keys that the section at `location` accepts."""
    if not location:
        return list(Workflow.model_fields)
    annotation = Workflow.model_fields[str(location[0])].annotation
    types = (annotation, *get_args(annotation))
    sections = [one for one in types if isinstance(one, type) and issubclass(one, BaseModel)]
    return list(sections[0].model_fields)


def _suggestion(location: Location) -> str | None:
    key = str(location[-1]).lower()
    close = difflib.get_close_matches(key, _keys(location[:-1]), n=1)
    return close[0] if close else None


def _describe(name: str, text: str, problem: Any) -> str:
    location: Location = problem["loc"]
    keys = [part for part in location if isinstance(part, str)][:2]
    match problem["type"]:
        case "extra_forbidden" if suggestion := _suggestion(location):
            message = f"unknown key. Did you mean `{suggestion}`?"
        case "extra_forbidden":
            message = f"unknown key. The keys here are: {', '.join(_keys(location[:-1]))}."
        case "missing" if keys[-1] == "bounds" and len(location) > 2:
            message = "needs four numbers: west, east, south, north."
        case "missing":
            message = "is missing. Add it."
        case "value_error":
            message = f"{problem['ctx']['error']}."
        case "list_type" if len(location) == 1:
            message = f"write this section with double brackets: [[{location[0]}]]."
        case "string_type" if hasattr(problem["input"], "attrs"):
            message = "is in memory, which serves only `plan`, `run` and `validate`. Give a file."
        case "string_pattern_mismatch":
            message = f"{problem['input']!r} may hold only letters, digits, spaces and _ . + -."
        case _ if keys[-1] == "height":
            message = f'should be metres or "terrain", not {problem["input"]!r}.'
        case _:
            message = f"{problem['msg'].removeprefix('Input ')}, not {problem['input']!r}."
    line = _line_of(text, location)
    where = f"{name}, line {line}" if line else name
    if keys:
        where += ": " + ".".join(keys)
    return f"{where}: {message}"


def _line_of(text: str, location: Location) -> int | None:
    """The line of the key, else of its section. tomllib keeps no positions."""
    lines: dict[Location, int] = {}
    section: Location = ()
    for number, line in enumerate(text.splitlines(), 1):
        if match := re.match(r"\s*(\[\[?)\s*([\w-]+)\s*\]", line):
            brackets, name = match.groups()
            lines.setdefault((name,), number)
            count = sum(len(key) == 2 and key[0] == name for key in lines)
            section = (name, count) if brackets == "[[" else (name,)
            lines[section] = number
        elif match := re.match(r'\s*"?([\w-]+)"?\s*=', line):
            lines[(*section, match[1])] = number
    while location and location not in lines:
        location = location[:-1]
    return lines.get(location)
