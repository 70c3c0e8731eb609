"""A run's progress in Jupyter."""

import sys
import time

from tilegeo.runs.progress import Progress

_PAUSE = 0.25
"""Seconds between two updates, so that thousands of tasks do not flood the browser."""


def progress_in_notebook() -> Progress | None:
    """A bar that follows the stages; None unless this is a notebook's kernel."""
    if "ipykernel" not in sys.modules:
        return None
    from IPython.display import display

    handle = display({"text/plain": "Starting"}, raw=True, display_id=True)
    last = 0.0

    def show(stage: str, done: int, total: int) -> None:
        nonlocal last
        if handle and (done == total or (done and time.monotonic() - last > _PAUSE)):
            last = time.monotonic()
            text = f"{stage}: {done}/{total}"
            bar = f'<progress value="{done}" max="{total}"></progress> {text}'
            handle.update({"text/plain": text, "text/html": bar}, raw=True)

    return show
