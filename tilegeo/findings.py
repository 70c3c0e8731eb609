"""What a run has to tell its user, and how much each thing matters."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    severity: Literal["note", "warning"]
    """A warning says that the result may be wrong, and a note what was done as routine."""
    text: str

    @property
    def is_warning(self) -> bool:
        return self.severity == "warning"

    def __str__(self) -> str:
        """The text that logs show, as do the lists of `notes` in a plan and a store."""
        return f"Warning: {self.text}" if self.is_warning else self.text


def routine(text: str) -> Finding:
    return Finding("note", text)


def warning(text: str, *, only_if: bool = True) -> Finding:
    """A warning, or a routine note if `only_if` is false."""
    return Finding("warning" if only_if else "note", text)
