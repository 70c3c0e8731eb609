"""Sharing one machine's cores among the tasks that run on it, from moment to moment."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from tilegeo.errors import ClusterError


@dataclass(frozen=True)
class Cores:
    """Each busy worker keeps a file in the `folder`.

    So the last cell sees that it is alone, and spreads out.
    """

    count: int
    folder: str

    @contextmanager
    def occupied(self, worker: int) -> Iterator[None]:
        """A worker that is started again has the same number, and so clears its own file."""
        mark = Path(self.folder, str(worker))
        mark.touch()
        try:
            yield
        finally:
            with suppress(OSError):
                mark.unlink()

    def share(self) -> int:
        """What each running task may use now. Asking also ends a task whose run is over."""
        try:
            busy = len(os.listdir(self.folder))  # noqa: PTH208  (it is asked often)
        except FileNotFoundError:
            raise ClusterError("The run was stopped.") from None
        return max(1, self.count // max(1, busy))


@contextmanager
def shared_cores(count: int) -> Iterator[Cores]:
    with tempfile.TemporaryDirectory(prefix="tilegeo-", ignore_cleanup_errors=True) as folder:
        yield Cores(count, folder)
