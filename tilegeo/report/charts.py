"""A cell's covariances and spectrum, as small charts.

The page draws them as SVG, since it may need hundreds.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.quantities import MILLIGAL
from tilegeo.numerics.arrays import Floats
from tilegeo.report.pictures import round_values

_LEFT = 52
_RIGHT = 292
_TOP = 8
_BOTTOM = 150
_DECADES = 7


@dataclass(frozen=True, eq=False)
class Chart:
    title: str
    x_label: str
    x: Floats
    line: Floats
    dots: Floats | None = None
    is_logarithmic: bool = False

    def in_pixels(self) -> dict[str, Any]:
        """For the template: the line, the dots and the ticks in a box of 300 by 185."""
        x = self.x
        ys = np.array([self.line] + ([] if self.dots is None else [self.dots]))
        x, ys = (np.log10(x), np.log10(ys)) if self.is_logarithmic else (x, ys)
        (across, x_ticks) = self._scaled(x, _LEFT, _RIGHT)
        (up, y_ticks) = self._scaled(ys, _BOTTOM, _TOP)
        paths = [
            "".join(
                f"{'M' if row or not i else 'L'}{a:.0f} {b:.0f}{'h0' * row}"
                for i, (a, b) in enumerate(zip(across, y, strict=True))
            )
            for row, y in enumerate(up)
        ]
        return {
            "line": paths[0],
            "dots": "".join(paths[1:]),
            "x_ticks": x_ticks,
            "y_ticks": y_ticks,
        }

    def _scaled(
        self, values: Floats, start: float, end: float
    ) -> tuple[Floats, list[tuple[int, str]]]:
        low, high = (
            (values.min(), values.max())
            if self.is_logarithmic
            else (min(values.min(), 0), max(values.max(), 0))
        )
        slope = (end - start) / max(high - low, 1e-30)
        ticks = round_values(low, high, 5, least_step=1.0 * self.is_logarithmic)
        return start + (values - low) * slope, [
            (round(start + (one - low) * slope), f"{10**one if self.is_logarithmic else one:g}")
            for one in ticks
        ]


def charts_of(covariances: pd.DataFrame, degree: Floats, spectrum: Floats) -> list[Chart]:
    charts = []
    for (first, second, estimator), rows in covariances.groupby(
        ["first", "second", "estimator"], sort=False
    ):
        title = f"{first if first == second else f'{first} × {second}'}: {estimator}".replace(
            "_", " "
        )
        charts.append(
            Chart(
                title,
                "distance (degrees)",
                *rows[["distance", "modelled", "empirical"]].to_numpy().T,
            )
        )
    anomaly = np.nan_to_num(spectrum) * ((degree - 1) / EARTH_RADIUS / MILLIGAL) ** 2
    if (
        shown := np.flatnonzero((degree > 1) & (anomaly > anomaly.max() / 10**_DECADES))[::3]
    ).size > 1:
        charts.append(
            Chart(
                "anomaly degree variances (mGal²)",
                "degree",
                degree[shown],
                anomaly[shown],
                is_logarithmic=True,
            )
        )
    return charts
