"""No package imports from a layer above its own, and each library has its few users."""

import ast
import inspect
import re
from dataclasses import dataclass
from pathlib import Path

import tilegeo
from tilegeo.cluster.graph import TITLES

LAYERS = [
    ("numerics", "errors", "findings", "showing", "version"),
    ("field",),
    ("covariance",),
    ("collocation",),
    ("formats",),
    ("model",),
    ("checks", "ocean", "heights"),
    ("workflow",),
    ("store",),
    ("reduction", "comparison"),
    ("cell",),
    ("stages",),
    ("cluster", "report"),
    ("runs", "simulation"),
    ("cli", "__init__", "__main__"),
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
USERS = {
    "dask": {"cluster"},
    "distributed": {"cluster"},
    "zarr": {"store"},
    "typer": {"cli"},
    "rich": {"cli"},
    "matplotlib": {"report", "cli"},
    "IPython": {"runs"},
    "jinja2": {"report"},
}
PACKAGE = Path(tilegeo.__file__).parent


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def is_allowed(package, module):
    first, second, *_ = [*module.split("."), "__init__"]
    if first == "tilegeo":
        return LEVEL[second] <= LEVEL[package]
    return package in USERS.get(first, {package})


def test_imports_point_downwards():
    own = {
        path: path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for path in PACKAGE.rglob("*.py")
    }
    assert len(own) > 50
    assert [
        (path, name)
        for path, one in own.items()
        for name in imports(path)
        if not is_allowed(one, name)
    ] == []


def test_each_node_of_the_drawn_graph_is_a_stage_of_that_name():
    page = (PACKAGE.parent / "CONTRIBUTING.md").read_text(encoding="utf-8")
    drawing = page.partition("```mermaid")[2].partition("```")[0]
    drawn = {
        name
        for line in drawing.splitlines()
        if "-->" in line
        for name in re.findall(r"[a-z_]+", line)
    }
    assert drawn == {path.stem for path in (PACKAGE / "stages").glob("[a-z]*.py")}
    assert drawn == {*TITLES, "plan", "finish"}


def written_docstring(definition):
    """From the source, since a dataclass without one gets its signature as `__doc__`."""
    (statement,) = ast.parse(inspect.getsource(definition)).body
    return ast.get_docstring(statement)


@dataclass
class Undocumented:
    value: int


def test_generated_docstring_does_not_count():
    assert Undocumented.__doc__
    assert written_docstring(Undocumented) is None


def test_every_public_name_resolves_and_is_documented():
    names = [name for name in tilegeo.__all__ if name != "__version__"]
    assert [name for name in names if not written_docstring(getattr(tilegeo, name))] == []
