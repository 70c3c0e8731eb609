"""Errors whose message is meant for the user: it says where, what, and the remedy."""

import re
from collections.abc import Sequence

_USER = re.compile(r"(?<=://)(?:[^/\s\"@:]*:(?!\d+/)[^\s\"@]*|[^/\s\"@]*)@")
_QUERY = re.compile(r"(https?://[^\s\"?]*)\?[^\s\"]*[^\s\":,.)']")


def without_credentials(text: str) -> str:
    """Take user names, passwords and query strings out of every URL in `text`.

    Query strings hold tokens and signatures.
    """
    return _QUERY.sub(r"\1", _USER.sub("", text))


def listed(names: Sequence[str], most: int = 8) -> str:
    """The first few names, as a list in a message."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


class TilegeoError(Exception):
    """Base of every error that tilegeo raises on purpose."""

    def __init__(self, message: str = "") -> None:
        super().__init__(without_credentials(message))


class InputError(TilegeoError, ValueError):
    """A workflow, a file or an argument cannot be used as it is."""


class SolverError(TilegeoError):
    """A collocation system cannot be solved."""


class StoreError(TilegeoError):
    """The output path cannot be read or written as asked."""


class StoreConflict(StoreError):
    """The output path holds something else, and will until the user decides what becomes of it."""


class ClusterError(TilegeoError):
    """The Dask cluster cannot do the work."""


def joined(failures: Sequence[TilegeoError], heading: str = "", most: int = 5) -> TilegeoError:
    """One error for many, of the first one's kind."""
    messages = list(dict.fromkeys(map(str, failures)))
    more = [f"… and {len(messages) - most} more."] if len(messages) > most else []
    return type(failures[0])("\n".join(filter(None, [heading, *messages[:most], *more])))
