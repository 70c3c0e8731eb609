"""Errors whose message is meant for the user: it says where, what, and the remedy."""


class TilegeoError(Exception):
    """Base of every error that tilegeo raises on purpose."""


class InputError(TilegeoError, ValueError):
    """A workflow, a file or an argument cannot be used as it is."""


class SolverError(TilegeoError):
    """A collocation system cannot be solved."""


class StoreError(TilegeoError):
    """The output path cannot be read or written as asked."""
