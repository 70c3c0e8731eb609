"""How progress, notes and tables look on a terminal and in a log."""

import json
import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TaskID,
    TextColumn,
    TimeElapsedColumn,
)
from rich.table import Table

from tilegeo.errors import InputError, without_credentials
from tilegeo.findings import Finding, routine
from tilegeo.showing import duration

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from tilegeo import Plan, Status

_LOG_SECONDS = 10.0
"""A log gets a line of progress so often, and at the end of each stage."""
_MOST_CELLS = 100
"""A plan of more cells lists only its largest."""
_LARGEST_SHOWN = 20
"""Of cells or of passes, where there are too many to list."""
messages = Console(stderr=True, markup=False, highlight=False, soft_wrap=True, emoji=False)


def _show(finding: Finding) -> None:
    messages.print(f"{finding.severity.title()}: {without_credentials(finding.text)}")


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _show(record.msg if isinstance(record.msg, Finding) else routine(record.getMessage()))


@contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """Bars on a terminal, plain lines elsewhere; notes appear in between."""
    logger = logging.getLogger("tilegeo")
    handler = _Notes()
    logger.addHandler(handler)
    try:
        if messages.is_terminal:
            columns = (
                TextColumn("{task.description}"),
                BarColumn(),
                MofNCompleteColumn(),
                TimeElapsedColumn(),
            )
            with Progress(*columns, console=messages) as bars:
                yield _bars(bars)
        else:
            yield _lines()
    finally:
        logger.removeHandler(handler)


def _bars(bars: Progress) -> Callable[[str, int, int], None]:
    stages: dict[str, TaskID] = {}

    def show(stage: str, done: int, total: int) -> None:
        if stage not in stages:
            stages[stage] = bars.add_task(stage)
        bars.update(stages[stage], completed=done, total=total)

    return show


def _lines() -> Callable[[str, int, int], None]:
    start = time.monotonic()
    last = start

    def show(stage: str, done: int, total: int) -> None:
        nonlocal last
        if done == total or time.monotonic() - last > _LOG_SECONDS:
            last = time.monotonic()
            messages.print(f"[{duration(last - start):>7}] {stage}: {done}/{total}")

    return show


def _print_table(headings: list[str], rows: list[list[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for position, heading in enumerate(headings):
        table.add_column(heading, justify="right" if position else "left")
    for row in rows:
        table.add_row(*row)
    Console(markup=False, highlight=False, width=400).print(table)


def show_plan(plan: "Plan") -> None:
    cells = plan.cells
    if len(cells) > _MOST_CELLS:
        cells = cells.nlargest(_LARGEST_SHOWN, "seconds")
    rows = [
        [
            str(name),
            f"{cell['west']:g} to {cell['east']:g}",
            f"{cell['south']:g} to {cell['north']:g}",
            *(f"{count:,}" for count in plan.counts.loc[name]),
            cell["solver"] if cell["observations"] else "no data",
            f"{cell['memory'] / 1e9:.2f} GB",
            duration(cell["seconds"]),
        ]
        for name, cell in cells.iterrows()
    ]
    headings = ["cell", "longitude", "latitude", *plan.counts.columns, "solver", "memory", "time"]
    _print_table(headings, rows)
    if len(cells) < len(plan.cells):
        print(f"(the {len(cells)} largest cells)")
    show_notes(plan.findings)
    print(f"\n{plan.summary}")


def show_table(table: "pd.DataFrame") -> None:
    def shown(value: object) -> str:
        return f"{value:.3g}".replace("nan", "") if isinstance(value, float) else str(value)

    headings = [str(name).replace("_", " ") for name in table.columns]
    _print_table(headings, [[*map(shown, row)] for row in table.itertuples(index=False)])


def show_errors(comparison: "pd.DataFrame", units: dict[str, str]) -> None:
    rows = []
    for name, true, predicted, ratio in comparison.itertuples():
        unit = units[name]
        rows.append([name, f"{true:.3g} {unit}", f"{predicted:.3g} {unit}", f"{ratio:.2f}"])
    _print_table(["rms of", "true error", "predicted error", "error/sigma"], rows)


def described_status(status: "Status") -> str:
    lines = [
        f"{status.state.capitalize()}: {status.done} of {status.total} cells done, "
        f"{status.failed} failed, {status.remaining} remaining."
    ]
    if status.state == "running":
        stage = status.stage or "Starting"
        if status.seconds_left is None:
            lines.append(f"{stage}.")
        else:
            lines.append(f"{stage}; about {duration(status.seconds_left)} left.")
    elif status.state != "finished":
        lines.append("`tilegeo run` goes on from here.")
    return "\n".join(lines + (list(status.failures.values()) or [status.error or ""])).strip()


def show_notes(notes: Iterable[Finding | str]) -> None:
    """Plain text is a routine note."""
    for note in notes:
        _show(note if isinstance(note, Finding) else routine(note))


def show_json(content: Any) -> None:
    """With null for NaN, which JSON lacks."""
    print(json.dumps(json.loads(json.dumps(content), parse_constant=lambda _: None), indent=2))


def save_figure(figure: "Figure", path: str, overwrite: bool) -> None:
    from tilegeo.formats.writing import new_file

    ending = path.rpartition(".")[2].lower()
    if ending not in ("png", "pdf", "svg"):
        raise InputError(f"{path}: a plot's name must end in .png, .pdf or .svg.")
    with new_file(path, overwrite) as file:
        figure.savefig(file, format=ending, dpi=110)


def show_tracks(tracks: "pd.DataFrame") -> None:
    fitted = tracks[tracks["note"] == ""].drop(columns="note").set_index("track")
    longest = fitted.nlargest(_LARGEST_SHOWN, "points")
    shown = fitted[fitted.index.isin(longest.index)]
    rows = [
        [str(name), *(f"{value:.4g}" for value in row)]
        for name, row in [*shown.iterrows(), ("median", fitted.median())]
    ]
    _print_table(
        ["pass", "points", "bias (m)", "tilt (m/100 km)", "signal (m)", "length (km)", "noise (m)"],
        rows,
    )
    if len(shown) < len(fitted):
        print(f"(the {len(shown)} longest of {len(fitted)} passes; --out writes them all)")


def described_resolution(figures: dict[str, Any], searched: bool) -> str:
    spans = (
        f"{figures['span']:g}° by {figures['days']:g} days: "
        f"mean relative bias {figures['mean']:.4f}, variability {figures['variability']:.0%}"
    )
    if not searched:
        verdict = "support" if figures["acceptable"] else "do not support"
        return f"{spans}. The tracks {verdict} this resolution."
    if figures["acceptable"]:
        return f"Best resolution: {spans}."
    return f"No spans meet the criteria. The most even are {spans}."
