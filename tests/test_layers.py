"""No package imports from a layer above its own, and only the pipeline knows Dask and Zarr."""

import ast
from pathlib import Path

import tilegeo

LAYERS = [
    ("arrays", "errors", "threads", "version"),
    ("field",),
    ("covariance",),
    ("collocation",),
    ("formats", "ocean", "heights"),
    ("workflow", "store", "stages", "cluster", "runs", "simulation"),
    ("report", "cli", "__init__", "__main__"),
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
OUTSIDE = dict.fromkeys(("dask", "distributed", "zarr"), LEVEL["runs"])
OUTSIDE |= dict.fromkeys(("matplotlib", "typer", "rich", "jinja2"), LEVEL["cli"])


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def level_of(module):
    first, second, *_ = [*module.split("."), "__init__"]
    return LEVEL[second] if first == "tilegeo" else OUTSIDE.get(first, 0)


def test_imports_point_downwards():
    package = Path(tilegeo.__file__).parent
    own = {path: LEVEL[path.relative_to(package).parts[0].removesuffix(".py")] for path in package.rglob("*.py")}
    assert len(own) > 50
    assert [(path.name, name) for path, level in own.items() for name in imports(path) if level_of(name) > level] == []


def test_every_public_name_resolves_and_is_documented():
    assert [name for name in tilegeo.__all__ if not getattr(tilegeo, name).__doc__] == []
