"""How far a result misses check points, beside its own sigmas and beside the reference alone."""

import numpy as np
import pandas as pd

from tilegeo.checks.rivals import TIE, rms
from tilegeo.field.quantities import quantity_named
from tilegeo.findings import Finding, routine, warning
from tilegeo.heights.correctors import DATUM_PARAMETERS, after_datum_fit

_FEWEST_FOR_DATUM = 2 * DATUM_PARAMETERS
_TOLERATED = 1.5
"""Misfit over sigma. Predicted errors are seldom better than to a half."""
_SIGNIFICANT = 2.0
"""In sigmas of a statistic."""
_SHIFTED = 3.0
"""A mean misfit of so many sigmas needs a cause."""
_SAME_DATUM = 1.25
"""A datum is such a cause, if the model's mean misfit is the same within this factor."""


def judged(name: str, quantity: str, table: pd.DataFrame) -> tuple[dict[str, float], list[Finding]]:
    """The statistics of observed less predicted values, and what to tell of them.

    Points that are also data say nothing of the result's quality. So they count only if there are
    no others.
    """
    if "observed" not in table:
        return {}, []
    table = table.dropna(subset=["observed", "predicted"])
    if len(table) < 2:
        return {}, []
    also_data = int(table["is_data"].sum())
    is_independent = len(table) - also_data >= 2
    if is_independent:
        table = table[~table["is_data"]]
    statistics = _statistics(quantity, table) | {
        "also_data": also_data,
        "independent": len(table) if is_independent else 0,
    }
    findings = [routine(_described(name, quantity, statistics))]
    if is_independent:
        findings += [warning(f"{name}: {doubt}") for doubt in _doubts(quantity, table)]
    return statistics, findings


def _statistics(quantity: str, table: pd.DataFrame) -> dict[str, float]:
    """The statistics of the misfits, and for heights also after a four-parameter datum fit."""
    misfit = (table["observed"] - table["predicted"]).to_numpy()
    statistics = {
        "mean": misfit.mean(),
        "sd": misfit.std(ddof=1),
        "sd_of_reference": (table["observed"] - table["reference"]).std(),
        "predicted_error": rms(table["predicted_sigma"].to_numpy()),
        "error_over_sigma": rms(misfit / table["misfit_sigma"].clip(lower=1e-30).to_numpy()),
    }
    if quantity in ("height_anomaly", "geoid") and len(table) >= _FEWEST_FOR_DATUM:
        left = after_datum_fit(misfit, table["longitude"], table["latitude"])
        statistics["sd_after_datum_fit"] = left.std(ddof=DATUM_PARAMETERS)
    return {"count": len(table)} | {name: float(value) for name, value in statistics.items()}


def _described(name: str, quantity: str, statistics: dict[str, float]) -> str:
    fitted = statistics.get("sd_after_datum_fit")
    also_data = statistics["also_data"]
    text = (
        f"{name}: observed − predicted at {statistics['count']:,} points "
        f"has mean {statistics['mean']:.3g} "
        f"and sd {statistics['sd']:.3g} {quantity_named(quantity).unit}"
    )
    if fitted is not None:
        text += f" ({fitted:.3g} after a four-parameter datum fit)"
    text += f"; the reference alone leaves {statistics['sd_of_reference']:.3g}."
    if not statistics["independent"]:
        return f"{text} These points are also data, so they are no independent check."
    if also_data:
        text += f" Another {also_data:,} are also data, and do not count."
    return text


def _doubts(quantity: str, table: pd.DataFrame) -> list[str]:
    about = quantity_named(quantity)
    count = len(table)
    doubts = []
    ours = (table["observed"] - table["predicted"]).to_numpy()
    models = (table["observed"] - table["reference"]).to_numpy()
    sigma = table["misfit_sigma"].clip(lower=1e-30).to_numpy()
    varying = ours - ours.mean()
    models_varying = models - models.mean()

    # Levelling, deflections and the sea's topography each have a datum of their own, which no sigma
    # of ours includes.
    is_levelled = about.is_height and quantity != "sea_surface_height"
    has_datum = is_levelled or quantity.startswith("deflection")
    ratio = rms((varying if has_datum else ours) / sigma)
    if ratio > _TOLERATED * (1 + _SIGNIFICANT / np.sqrt(2 * count)):
        aside = ", even with their mean taken off" if has_datum else ""
        doubts.append(
            f"the result misses these {count:,} points by {ratio:.2g} times its sigmas{aside}. "
            "Either its errors are too small, or the points have errors of their own: "
            "then give their `sigma`."
        )

    loss = varying**2 - models_varying**2
    is_significant = loss.mean() > _SIGNIFICANT * loss.std(ddof=1) / np.sqrt(count)
    if is_significant and rms(varying) > (1 + TIE) * rms(models_varying):
        doubts.append(
            "the result does worse than the reference alone, "
            f"with an sd of {ours.std(ddof=1):.3g} against {models.std(ddof=1):.3g} {about.unit}. "
            "Check the data for offsets, and their heights."
        )

    is_offset = abs(ours.mean()) > _SHIFTED * rms(sigma)
    if is_offset and abs(ours.mean()) > _SAME_DATUM * abs(models.mean()):
        doubts.append(
            f"the result misses these points by {ours.mean():.3g} {about.unit} on average, "
            f"which is {abs(ours.mean()) / rms(sigma):.2g} times its sigmas, "
            f"and the reference alone by only {models.mean():.3g}. "
            "Check the datum of the data and of the points, and their heights."
        )
    return doubts
