"""Python's garbage collector, in processes that are tilegeo's own."""

import gc

_THRESHOLDS = (2000, 10, 1000)
"""Python's searches of all objects are made rare, as they slow the loading of the libraries.

Those of young objects stay frequent, since such garbage may hold a solver's arrays.
"""


def collect_garbage_rarely() -> None:
    gc.set_threshold(*_THRESHOLDS)
