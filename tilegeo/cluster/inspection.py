"""What a worker must have for a job: the store, the inputs, and enough memory."""

from dataclasses import dataclass, field

from tilegeo.cluster.memory import LEAST_TASK_MEMORY, USABLE_MEMORY, WORKER_MEMORY, offered_by
from tilegeo.errors import TilegeoError, without_credentials
from tilegeo.formats.storage import filesystem_of, reaching
from tilegeo.store.lock import holds_lock
from tilegeo.store.unfinished import prove_writable
from tilegeo.workflow.job import Job

_SHARE = "Use a shared file system, mounted at the same path, or object storage."


@dataclass(frozen=True)
class Inspection:
    job: Job
    files: list[str] = field(repr=False)
    offers: dict[int, int] | None = None
    """Bytes, by the name of each worker of a local cluster.

    Others offer what their own limit allows.
    """

    def of(self, name: int, memory_limit: float | None) -> tuple[str, int]:
        """Runs on the worker.

        Returns what keeps it from working, if anything, and the bytes that it offers.
        """
        if self.offers is not None:
            return self._storage_problem(), self.offers[name]
        if memory_limit and offered_by(memory_limit) < LEAST_TASK_MEMORY:
            least = (LEAST_TASK_MEMORY + WORKER_MEMORY) / USABLE_MEMORY
            problem = (
                f"has a memory limit of {memory_limit / 1e9:.2g} GB, "
                f"and tilegeo takes {WORKER_MEMORY / 1e9:g} GB before it starts to work. "
                f"Give each worker at least {least / 1e9:.1f} GB; "
                "`tilegeo plan` shows what the cells need on top."
            )
            return problem, 0
        return self._storage_problem(), offered_by(memory_limit)

    def _storage_problem(self) -> str:
        try:
            if not holds_lock(self.job):
                return f"does not see the store {without_credentials(self.job.store)}. {_SHARE}"
            prove_writable(self.job.store)
            for file in self.files:
                filesystem, path = filesystem_of(file)
                with reaching(file, "read"):
                    if not filesystem.exists(path):
                        return f"does not see {without_credentials(file)}. {_SHARE}"
        except TilegeoError as error:
            return f"fails on {error}"
        return ""
