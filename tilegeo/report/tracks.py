"""A plot of tracks and their second-order variograms."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tilegeo.errors import InputError
from tilegeo.ocean.variograms import fit_track, profiles, second_order_variogram

_SHOWN = 4
"""So many passes fit on a page."""


def plot_tracks(table: pd.DataFrame, estimator: str = "var2") -> Figure:
    """Plot the longest passes of a table such as `fit_tracks` takes.

    Each has its values with the fitted line and signal, and its variogram with the model.
    """
    passes = [(label, *profile) for label, profile in profiles(table).items()]
    fitted = []
    for label, distance, values in sorted(passes, key=_points_of, reverse=True):
        try:
            fitted.append((label, distance, values, fit_track(distance, values, estimator)))
        except InputError:
            continue
        if len(fitted) == _SHOWN:
            break
    if not fitted:
        raise InputError("No pass can be fitted, so there is nothing to plot.")
    figure = Figure(figsize=(11, 0.4 + 2.3 * len(fitted)), layout="constrained")
    rows = figure.subplots(len(fitted), 2, squeeze=False, width_ratios=(2, 1))
    for (label, distance, values, fit), (left, right) in zip(fitted, rows, strict=True):
        order = np.argsort(distance)
        line = fit.bias + fit.tilt * distance
        left.plot(distance, values, ".", color="0.6", markersize=4, label="observed")
        left.plot(distance[order], (line + fit.signal)[order], label="with the signal")
        left.plot(distance[order], line[order], "--", label="bias and tilt")
        left.set_title(f"Pass {label}", parse_math=False)
        left.set_ylabel("m")
        variogram = second_order_variogram(distance, values)
        decay = np.exp(-variogram["lag"] / fit.correlation_length)
        modelled = 3 * fit.noise_variance + fit.signal_variance * (3 - 4 * decay + decay**2)
        right.plot(variogram["lag"], variogram["variogram"], ".", color="0.4")
        right.plot(variogram["lag"], modelled)
        right.set(title=f"Second-order variogram, {estimator}", ylabel="m²", ylim=(0, None))
    rows[0, 0].legend(fontsize="small")
    rows[-1, 0].set_xlabel("km along the pass")
    rows[-1, 1].set_xlabel("lag (km)")
    return figure


def _points_of(profile: tuple) -> int:
    _, distance, _ = profile
    return distance.size
