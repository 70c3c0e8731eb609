"""A job long enough to be interrupted, and ways to watch it."""

import tilegeo
from tests import small

CELLS = 36


def long_workflow(folder):
    table = small.gravity(5000, box=(9.5, 16.5, 39.5, 46.5))
    return small.textbook_workflow(folder, table, bounds=(10, 16, 40, 46))


def cells_done(store):
    try:
        return tilegeo.status(store).done
    except tilegeo.StoreError:  # the run has not begun
        return 0
