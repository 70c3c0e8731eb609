"""Loading a workflow, with messages that name the line and key, into the small object that every
task gets.
"""

import difflib
import glob
import re
import tomllib
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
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

    def locate(self, path: str) -> str:
        if "://" in path:
            return path
        return (
            f"{self.folder}/{path}"
            if "://" in self.folder
            else str(Path(self.folder) / Path(path).expanduser())
        )

    def files(self, pattern: str) -> list[str]:
        """The files that a `path` names, in a fixed order."""
        url = self.locate(pattern)
        filesystem, inner = filesystem_of(url)
        if not glob.has_magic(without_credentials(pattern)) or (
            "://" not in url and filesystem.exists(inner)
        ):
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
        return (
            []
            if self.workflow.terrain is None
            else [self.files(pattern) for pattern in self.workflow.terrain.dems]
        )

    def short(self, text: str) -> str:
        """Paths in `text` as the workflow gives them, less any credentials."""
        return without_credentials(
            text.replace(self.folder.rstrip("/") + "/", "") if self.folder != "/" else text
        )

    @property
    def store(self) -> str:
        return self.locate(self.workflow.output.path).rstrip("/")

    @property
    def tiling(self) -> Tiling:
        return tiling_of(self.workflow.region, self.workflow.overlap)


def load_job(workflow: WorkflowLike) -> Job:
    """From a TOML file, or from a mapping of the same shape, whose paths are relative to the
    working folder.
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
        problems = dict.fromkeys(
            _describe(name, text, problem) for problem in _without_echoes(error.errors())
        )
        raise InputError("\n".join(problems)) from None


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return fspath(value) if isinstance(value, PathLike) else value


def _without_echoes(problems: list[Any]) -> list[Any]:
    """A misspelt key is also reported as missing; once is enough."""
    meant = {
        (*p["loc"][:-1], _suggestion(p["loc"])) for p in problems if p["type"] == "extra_forbidden"
    }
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
    sections = [
        c
        for c in (annotation, *get_args(annotation))
        if isinstance(c, type) and issubclass(c, BaseModel)
    ]
    return list(sections[0].model_fields)


def _suggestion(location: Location) -> str | None:
    return next(
        iter(difflib.get_close_matches(str(location[-1]).lower(), _keys(location[:-1]), n=1)), None
    )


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
        case "string_pattern_mismatch":
            message = f"{problem['input']!r} may hold only letters, digits, spaces and _ . + -."
        case _ if keys[-1] == "height":
            message = f'should be metres or "terrain", not {problem["input"]!r}.'
        case _:
            message = f"{problem['msg'].removeprefix('Input ')}, not {problem['input']!r}."
    line = _line_of(text, location)
    return f"{name}{f', line {line}' if line else ''}: {'.'.join(keys) + ': ' if keys else ''}{message}"


def _line_of(text: str, location: Location) -> int | None:
    """The line of the key, else of its section. tomllib keeps no positions."""
    lines: dict[Location, int] = {}
    section: Location = ()
    for number, line in enumerate(text.splitlines(), 1):
        if match := re.match(r"\s*(\[\[?)\s*([\w-]+)\s*\]", line):
            lines.setdefault((match[2],), number)
            count = sum(len(key) == 2 and key[0] == match[2] for key in lines)
            section = (match[2], count) if match[1] == "[[" else (match[2],)
            lines[section] = number
        elif match := re.match(r'\s*"?([\w-]+)"?\s*=', line):
            lines[(*section, match[1])] = number
    return next(
        (lines[location[:n]] for n in range(len(location), 0, -1) if location[:n] in lines), None
    )
