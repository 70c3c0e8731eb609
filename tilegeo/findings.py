"""What a run has to tell its user, and how much each thing matters."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    severity: Literal["note", "warning"]
    """A warning says that the result may be wrong.

    A note says what was done as a matter of routine.
    """
    text: str

    @property
    def is_warning(self) -> bool:
        return self.severity == "warning"

    def __str__(self) -> str:
        """As logs, and the lists of `notes` in a plan and a store, show it."""
        return f"Warning: {self.text}" if self.is_warning else self.text


def routine(text: str) -> Finding:
    return Finding("note", text)


def warning(text: str, *, only_if: bool = True) -> Finding:
    """Or else a routine note."""
    return Finding("warning" if only_if else "note", text)
