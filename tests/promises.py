"""What releases have promised: the public surface, and stores that must keep opening.

`python -m tests.promises` adds today's surface to the record, and a simulated store if its format
has none yet. It never takes anything away.
"""

import inspect
import shutil
import tempfile
from pathlib import Path
from typing import get_args

import typer
from pydantic import BaseModel

import tilegeo
from docs.generate import MEMBERS, choices
from tests import small
from tilegeo.cli.app import app
from tilegeo.store.result import FORMAT_VERSION
from tilegeo.workflow.schema import Workflow

RELEASED = Path(__file__).with_name("released")
SURFACE = RELEASED / "surface.txt"


def arguments_of(name, thing):
    yield name
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return
    for position, one in enumerate(inspect.signature(thing).parameters.values()):
        place = "" if one.kind == one.KEYWORD_ONLY else f" at {position}"
        yield f"{name} takes {one.name}{place}" + ("" if one.default is one.empty else ", optional")


def python_surface():
    for name in tilegeo.__all__:
        yield from arguments_of(name, owner := getattr(tilegeo, name))
        for member in MEMBERS.get(name, "").split():
            yield from arguments_of(f"{name}.{member}", getattr(owner, member))


def command_surface():
    def walk(name, command):
        yield name
        yield from (
            f"{name} {flag}" for one in command.params for flag in (*one.opts, *one.secondary_opts)
        )
        for inner, subcommand in getattr(command, "commands", {}).items():
            yield from walk(f"{name} {inner}", subcommand)

    return walk("tilegeo", typer.main.get_command(app))


def workflow_surface():
    for name, field in Workflow.model_fields.items():
        for section in (field.annotation, *get_args(field.annotation)):
            if inspect.isclass(section) and issubclass(section, BaseModel):
                for key, option in section.model_fields.items():
                    yield f"[{name}] {key}" + ("" if option.is_required() else ", optional")
                    yield from (
                        f"[{name}] {key} = {choice}" for choice in choices(option.annotation)
                    )


def surface():
    """One line per promise. What is optional keeps the promise of its required form too."""
    lines = {*python_surface(), *command_surface(), *workflow_surface()}
    return lines | {line.removesuffix(", optional") for line in lines}


def recorded_surface():
    return set(SURFACE.read_text(encoding="utf-8").splitlines()) if SURFACE.exists() else set()


def record_store(archive):
    """From simulated anomalies, with tracks and an outlier so that every table has rows."""
    with tempfile.TemporaryDirectory() as name:
        folder, table = Path(name), small.gravity(400)
        table.loc[7, ["longitude", "latitude", "value"]] = 10.5, 40.5, 90.0
        small.workflow(folder, table.assign(track=table.index % 4).round(4))
        (folder / "workflow.toml").write_text(
            "region = {bounds = [10, 12, 40, 41], spacing = 0.25, cell = 1}\n"
            'data = [{path = "gravity.csv", quantity = "gravity_anomaly", parameters = ["bias"]}]\n'
            'points = [{name = "check", path = "gravity.csv", quantity = "gravity_anomaly"}]\n'
            "screening = {remove = true}\n"
            'output = {path = "result.zarr", quantities = ["geoid", "gravity_anomaly"]}\n'
        )
        tilegeo.run(folder / "workflow.toml", report=False)
        shutil.rmtree(folder / "result.zarr" / "work")  # no part of the format
        shutil.make_archive(
            archive.with_suffix("").with_suffix(""), "xztar", folder, owner="root", group="root"
        )


if __name__ == "__main__":
    RELEASED.mkdir(exist_ok=True)
    lines = recorded_surface() | surface()
    brief = sorted(line for line in lines if f"{line}, optional" not in lines)
    SURFACE.write_text("\n".join(brief) + "\n", encoding="utf-8")
    if not (archive := RELEASED / f"format_{FORMAT_VERSION}.tar.xz").exists():
        record_store(archive)
