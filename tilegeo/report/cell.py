"""A cell's charts as a matplotlib figure."""

from os import PathLike, fspath

from matplotlib.figure import Figure

from tilegeo.errors import InputError
from tilegeo.report.charts import charts_of
from tilegeo.store import result as store


def plot_cell(path: str | PathLike[str], cell: str) -> Figure:
    """A cell's empirical (dots) and fitted (lines) covariances and its spectrum; `cell` is like
    "r1c2".
    """
    cells = store.open_result(fspath(path), "cells")
    covariances = store.open_table(fspath(path), "covariances")
    if cell not in cells["cell"].to_numpy():
        raise InputError(
            f"The store has no cell {cell!r}. Cells are named by row and column, from r1c1 in the north-west."
        )
    spectrum = cells["degree_variance"].sel(cell=cell).to_numpy()
    charts = charts_of(
        covariances[covariances["cell"] == cell], cells["degree"].to_numpy(), spectrum
    )
    columns = max(1, min(3, len(charts)))
    figure = Figure(figsize=(4.3 * columns, 3 * max(1, -(-len(charts) // 3))), layout="constrained")
    for number, chart in enumerate(charts, 1):
        axes = figure.add_subplot(-(-len(charts) // 3), columns, number)
        (axes.loglog if chart.is_logarithmic else axes.plot)(chart.x, chart.line)
        if chart.dots is not None:
            axes.plot(chart.x, chart.dots, "k.")
        axes.set_title(chart.title, fontsize="small")
        axes.set_xlabel(chart.x_label)
    return figure
