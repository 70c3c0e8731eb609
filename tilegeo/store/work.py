"""The store's `work` folder.

It holds what a run keeps so that it can resume, and what is too large for an edge of the graph.
"""

import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

from fsspec.implementations.local import LocalFileSystem

from tilegeo.errors import StoreError
from tilegeo.formats.storage import filesystem_of, is_storage_failure, put_whole, reaching, remove
from tilegeo.store.encoding import decode, encode
from tilegeo.workflow.job import Job

WORK = "work"
PASSING = "passing"
"""The folder in `work` for what a command needs only while it runs, and needs no lock for."""
_FILES_AT_ONCE = 32
Value = TypeVar("Value")
_UNREADABLE = (
    zipfile.BadZipFile,
    EOFError,
    ValueError,
    KeyError,
    TypeError,
    OSError,
    NotImplementedError,
)


class DamagedWork(StoreError):
    """An intermediate result is missing or not whole."""


@dataclass(frozen=True)
class Folder:
    """A folder of a store, on a disk or in an object store."""

    store: str = field(repr=False)  # the URL may hold a password
    path: str = ""

    def __truediv__(self, name: str) -> "Folder":
        return Folder(self.store, f"{self.path}/{name}".lstrip("/"))

    @property
    def url(self) -> str:
        return f"{self.store}/{self.path}".rstrip("/")

    def locate(self) -> tuple[Any, str]:
        """The file system, and the path in it."""
        filesystem, root = filesystem_of(self.store)
        return filesystem, f"{root}/{self.path}" if self.path else root

    def file(self, name: str, kind: type[Value]) -> "Stored[Value]":
        return Stored(self, name, kind)

    def entries(self) -> list[str]:
        """All that is directly in the folder, sorted."""
        filesystem, path = self.locate()
        with reaching(self.store, "read"):
            try:
                paths = filesystem.ls(path, detail=False)
            except (FileNotFoundError, NotADirectoryError):
                return []
        return sorted(entry.rstrip("/").rpartition("/")[2] for entry in paths)

    def names(self) -> list[str]:
        """The sorted names of the values in the folder, as `file` takes them."""
        return [entry.removesuffix(".npz") for entry in self.entries() if entry.endswith(".npz")]

    def remove(self) -> None:
        filesystem, path = self.locate()
        with reaching(self.store, "write"):
            if filesystem.exists(path):
                remove(filesystem, path)


@dataclass(frozen=True)
class Stored(Generic[Value]):
    """A handle to one value in the store. The value is written whole, by one task."""

    folder: Folder
    name: str
    kind: type[Value]

    def _locate(self) -> tuple[Any, str]:
        filesystem, path = self.folder.locate()
        return filesystem, f"{path}/{self.name}.npz"

    def save(self, value: Value, *, durably: bool = False) -> None:
        """`durably` waits until a disk has the value, so that it outlives a power cut."""
        filesystem, path = self._locate()
        content = encode(value)
        with reaching(self.folder.store, "write"):
            make_parent(filesystem, path)
            put_whole(filesystem, path, content, durably=durably)

    def create(self, value: Value) -> bool:
        """Save unless the file exists. Of several callers at once, one gets True."""
        filesystem, path = self._locate()
        with reaching(self.folder.store, "write"):
            make_parent(filesystem, path)
            if isinstance(filesystem, LocalFileSystem):
                return _create_on_disk(Path(path), encode(value))
            try:
                filesystem.pipe_file(path, encode(value), mode="create")
            except Exception as error:
                if isinstance(error, FileExistsError):
                    return False
                # Object stores differ in the error that they give the loser, so the file's presence
                # decides.
                if is_storage_failure(error) and filesystem.exists(path):
                    return False
                raise
        return True

    def find(self) -> Value | None:
        """The value, or None if it is absent or damaged."""
        filesystem, path = self._locate()
        with reaching(self.folder.store, "read"):
            try:
                # Given no start, s3fs first asks for the size, which doubles the requests.
                content = filesystem.cat_file(path, start=0)
            except (FileNotFoundError, NotADirectoryError):
                return None
        return self._decoded(content)

    def _decoded(self, content: bytes) -> Value | None:
        try:
            return decode(content, self.kind)
        except _UNREADABLE:
            return None

    def load(self) -> Value:
        value = self.find()
        if value is None:
            raise DamagedWork(
                f"{self.folder.url}: the intermediate result {self.name} is missing or damaged. "
                "Run again."
            )
        return value

    def find_or_compute(self, compute: Callable[[], Value]) -> Value:
        """Compute and save the value unless it is stored. This is all that resuming takes."""
        value = self.find()
        if value is None:
            value = compute()
            self.save(value)
        return value

    def remove(self) -> None:
        (self.folder / f"{self.name}.npz").remove()


def loaded(handles: Sequence[Stored[Value]]) -> Iterator[Value]:
    """Their values in turn. An object store is asked for many at once, which hides its delay."""
    for start in range(0, len(handles), _FILES_AT_ONCE):
        some = handles[start : start + _FILES_AT_ONCE]
        filesystem, _ = some[0]._locate()
        with reaching(some[0].folder.store, "read"):
            contents = filesystem.cat_ranges([one._locate()[1] for one in some], 0, None)
        for handle, content in zip(some, contents, strict=True):
            value = handle._decoded(content) if isinstance(content, bytes) else None
            yield handle.load() if value is None else value  # which names the fault


def work_folder(store: str) -> Folder:
    """The folder for what outlives a job: solved cells, the regional spectrum and locks."""
    return Folder(store, WORK)


def scratch(job: Job) -> Folder:
    """The folder for what only this job needs. No task left over from another job writes there."""
    return scratch_of(job.store, job.key)


def scratch_of(store: str, key: str) -> Folder:
    return work_folder(store) / "scratch" / key


def _create_on_disk(path: Path, content: bytes) -> bool:
    try:
        stream = path.open("xb")
    except FileExistsError:
        return False
    try:
        with stream:
            stream.write(content)
    except OSError:  # on a full disk, the empty file would keep the next caller out
        path.unlink()
        raise
    return True


def make_parent(filesystem: Any, path: str) -> None:
    # Object stores have no folders, and would take this for a request to make the bucket.
    if not filesystem.async_impl:
        filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
