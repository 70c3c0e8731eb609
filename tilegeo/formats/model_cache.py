"""Keeping large gravity models in binary form, so that their text is parsed only once."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path, PurePosixPath

import numpy as np

from tilegeo.field.harmonics import HarmonicModel
from tilegeo.formats.fingerprints import checksum
from tilegeo.version import build

WORTH_KEEPING = 1e6
"""In bytes. A smaller file is parsed within a fifth of a second."""
_MOST_MODELS = 8
"""One of degree 2190 takes 77 MB."""


def cached_model(path: str, options: object, parse: Callable[[], HarmonicModel]) -> HarmonicModel:
    """What `parse` gives for this file's content and these `options`.

    A damaged or read-only cache is no error.
    """
    folder = _folder()
    if folder is None or not Path(path).is_file() or Path(path).stat().st_size < WORTH_KEEPING:
        return parse()
    identity = (checksum(path), PurePosixPath(path).name, options, build())
    key = hashlib.sha256(repr(identity).encode()).hexdigest()
    entry = folder / f"model-{key[:32]}.npz"
    with suppress(Exception), entry.open("rb") as stream:  # damage shows as any kind of error
        fields = {name: one if one.ndim else one.item() for name, one in np.load(stream).items()}
        if fields.pop("count") == len(fields):
            return HarmonicModel(**fields)
    model = parse()
    if not model.notes:  # these name the file's folder, which may be another the next time
        with suppress(OSError):
            _keep(model, entry)
    return model


def _folder() -> Path | None:
    if (chosen := os.environ.get("TILEGEO_CACHE")) is not None:
        return Path(chosen) if chosen else None
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "tilegeo")
    except RuntimeError:  # a user without a home, as in some containers
        return None


def _keep(model: HarmonicModel, entry: Path) -> None:
    entry.parent.mkdir(parents=True, exist_ok=True)
    arrays = {
        name: value
        for name, value in asdict(model).items()
        if value is not None and name != "notes"
    }
    with tempfile.TemporaryDirectory(dir=entry.parent) as scratch:
        whole = Path(scratch, entry.name)
        np.savez(whole, count=len(arrays), **arrays)
        whole.replace(entry)
    oldest_first = sorted(entry.parent.glob("model-*.npz"), key=lambda one: one.stat().st_mtime)
    for old in oldest_first[:-_MOST_MODELS]:
        old.unlink()
