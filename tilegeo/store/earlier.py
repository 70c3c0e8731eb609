"""What an update keeps of the earlier run.

Any new row moves the region's estimates a little, and so would touch all cells. An earlier
estimate therefore stays for as long as the data support it.
"""

from collections.abc import Callable
from typing import TypeVar

from tilegeo.store.work import work_folder
from tilegeo.workflow.job import Job

ALIKE = 0.25
"""The share by which an earlier estimate may differ from a fresh one, and still be kept."""
Value = TypeVar("Value")


def kept(
    job: Job, name: str, fresh: Value, is_supported: Callable[[Value], bool], key: str = ""
) -> Value:
    """The earlier run's value if that had the same settings and `key` and `is_supported`."""
    folder = work_folder(job.store) / "earlier" / name
    stored = folder.file(f"fit-{job.model_key}{key}", type(fresh))
    earlier = stored.find()
    if earlier is not None and is_supported(earlier):
        return earlier
    folder.remove()
    stored.save(fresh, durably=True)
    return fresh
