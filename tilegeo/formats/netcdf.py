"""Opening netCDF files, alone or in an archive, and CF's packing."""

import tarfile
import threading
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from tilegeo.errors import InputError
from tilegeo.formats.labels import read_label
from tilegeo.formats.text import LARGEST_FILE, open_binary, too_large, whole
from tilegeo.formats.units import METRE, unit_named
from tilegeo.numerics.arrays import Floats

MAGIC = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")
_library = threading.RLock()
"""The netCDF library is not safe under threads."""


def members(path: str) -> Iterator[bytes]:
    """The content of a netCDF file, or of each one in a tar or zip archive."""
    found = False
    with open_binary(path, several=True) as stream:
        start = stream.read(4)
        stream.seek(0)
        if start in MAGIC:
            yield whole(path, stream)
            return
        archived = _zipped(stream) if start == b"PK\x03\x04" else _tarred(stream)
        for size, member in archived:
            if size > LARGEST_FILE:
                raise too_large(path)
            content = member.read()
            if content[:4] in MAGIC:
                found = True
                yield content
    if not found:
        raise InputError(
            f"{path}: an archive without netCDF files. "
            "Unpack it, and name the files with a pattern."
        )


def _zipped(stream: IO[bytes]) -> Iterator[tuple[int, IO[bytes]]]:
    with zipfile.ZipFile(stream) as archive:
        for name in sorted(archive.namelist()):
            yield archive.getinfo(name).file_size, archive.open(name)


def _tarred(stream: IO[bytes]) -> Iterator[tuple[int, IO[bytes]]]:
    with tarfile.open(fileobj=stream, mode="r|") as archive:
        for member in archive:
            file = archive.extractfile(member) if member.isfile() else None
            if file:
                yield member.size, file


def group_with_places(file: Any) -> Any:
    """The root, or else the first group that has coordinates.

    Jason's files have those of 1 Hz before 20 Hz.
    """
    groups = [file]
    for group in groups:
        if any(read_label(name).axis for name in group.variables):
            return group
        groups += [group.groups[name] for name in sorted(group.groups)]
    return file


def variables_under(group: Any) -> dict[str, Any]:
    """The variables of a group and those within it. Of two of one name, the Ku band's counts."""
    found = dict(group.variables)
    for name in sorted(group.groups, key=lambda name: name != "ku"):
        found = variables_under(group.groups[name]) | found
    return found


def _refuse_truncated(path: str, dataset: Any) -> None:
    """The library would give zeros for what a classic file lacks."""
    needed = sum(one.size * one.dtype.itemsize for one in dataset.variables.values())
    if Path(path).stat().st_size < needed:
        raise OSError("it ends early")


@contextmanager
def opened(path: str, content: bytes | None) -> Iterator[Any]:
    """Without its `content`, a file on a disk is opened in place."""
    import netCDF4

    name = path if content is None else "memory.nc"
    with _library:
        try:
            with netCDF4.Dataset(name, memory=content) as dataset:
                if content is None and dataset.data_model.startswith("NETCDF3"):
                    _refuse_truncated(path, dataset)
                yield dataset
        except MemoryError:
            raise InputError(
                f"{path}: its values do not fit into this machine's memory. Cut it."
            ) from None
        except (OSError, RuntimeError, IndexError, AttributeError) as error:
            raise InputError(
                f"{path}: cannot be read as netCDF ({error}). Check that it is whole."
            ) from None


def unpacked(variable: Any, within_range: bool = True) -> Floats:
    """The scaled values, with NaN for fill values and, if asked, outside the valid range."""
    variable.set_auto_mask(within_range)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="WARNING: valid_")
        values: Floats = np.ma.filled(np.ma.asarray(variable[:], dtype=float), np.nan)
    return np.where(np.abs(values) > 1e30, np.nan, values)


def values_of(variable: Any, within_range: bool = True) -> Floats:
    """As `unpacked`, with any length in metres."""
    unit = unit_named(str(getattr(variable, "units", "")))
    size = unit.size if unit is not None and unit.base == METRE else 1.0
    return size * unpacked(variable, within_range)
