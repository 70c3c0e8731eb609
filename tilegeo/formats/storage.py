"""Disks and object stores behind one interface."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from tilegeo.errors import InputError, StoreError, TilegeoError

_REMOTE_CLIENTS = (
    "botocore",
    "aiobotocore",
    "aiohttp",
    "gcsfs",
    "google",
    "azure",
    "fsspec",
    "paramiko",
)
REMEDY = "Check the path, the permissions or credentials, and the free space."


def filesystem_of(url: str) -> tuple[Any, str]:
    """The file system and the path in it.

    It remembers no listing, since other processes write there too.
    """
    try:
        filesystem, path = fsspec.url_to_fs(url)
    except (ImportError, ValueError) as error:
        raise InputError(f"{url}: this kind of URL cannot be opened ({error}).") from None
    filesystem.invalidate_cache()
    filesystem.dircache.use_listings_cache = False
    return filesystem, path


def is_storage_failure(error: BaseException) -> bool:
    """Clients of object stores do not derive all their errors from OSError."""
    return isinstance(error, OSError) or type(error).__module__.partition(".")[0] in _REMOTE_CLIENTS


@contextmanager
def reaching(url: str, verb: str, kind: type[TilegeoError] = StoreError) -> Iterator[None]:
    """Turn a failure of the storage into a message."""
    try:
        yield
    except Exception as error:
        if not is_storage_failure(error):
            raise
        raise kind(f"{url}: cannot {verb} ({error}). {REMEDY}") from None


def put_whole(filesystem: Any, path: str, content: bytes, *, durably: bool = False) -> None:
    """Write so that no reader sees a part.

    `durably` waits until a disk has it, so that it outlives a power cut.
    """
    # Object stores replace an object at once; disks do not.
    if not isinstance(filesystem, LocalFileSystem):
        filesystem.pipe_file(path, content)
        return
    temporary = Path(f"{path}.{uuid.uuid4().hex}.part")
    try:
        with temporary.open("wb") as stream:
            stream.write(content)
            if durably:
                stream.flush()
                os.fsync(stream.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def remove(filesystem: Any, path: str) -> None:
    """Remove a file or a folder. S3 reports a refusal where s3fs does not look."""
    files = set() if isinstance(filesystem, LocalFileSystem) else set(filesystem.find(path))
    filesystem.rm(path, recursive=True)
    if files and not files.isdisjoint(filesystem.find(path)):
        raise PermissionError(f"{path} is still there, as when the right to delete is lacking")
