"""A data set against the global model and normal gravity."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tilegeo.checks import slips
from tilegeo.checks.evidence import Expectation, representatives
from tilegeo.checks.slips import Slip
from tilegeo.covariance.kriging import slope_on
from tilegeo.covariance.prior import Removed
from tilegeo.field.points import Points, unit_vectors
from tilegeo.field.quantities import GRAVITY, Quantity
from tilegeo.field.reference import ReferenceField
from tilegeo.field.terrain import ROCK_DENSITY, plate_gradient
from tilegeo.numerics.arrays import Floats

LAST_DEGREE = 360
"""Of the model, for this check. Higher degrees would take seconds, and tell little more."""
CONVINCING = 10.0
"""In −ln likelihood.

With a dozen slips on trial, chance passes this for about one sound data set in two thousand.
"""
_GROSS = 2.5 * CONVINCING
_SMOOTH = 0.3
"""The least roughness of a real field.

With less, smooth trends that agree by chance would count as proof.
"""
_LEAST_ROUGHNESS = 0.7
"""Values contradict the model only if they would do so in an area of at least this roughness."""
_LEVELS = {"mGal": 4.0, "m": 1.5, "m2 s-2": 15.0, "arc_second": 2.0, "1e-9 s-2": 0.05}
"""The sigma of a sound data set's level, by unit.

It allows for zero-degree terms, datums, and the sea's topography.
"""
_FREE_LEVEL = 30.0
"""The factor on that sigma for a level that may be anything."""
_NOISE = {"mGal": 2.0, "m": 0.15, "m2 s-2": 0.5, "arc_second": 0.5, "1e-9 s-2": 0.01}
"""The least noise that is assumed, by unit."""
_FAR_TOO_SMALL = 200.0
"""Values whose rms is so many times below the model's are in a larger unit."""


@dataclass(frozen=True)
class Verdict:
    contradiction: str
    slip: Slip | None
    """None if none of the usual ones explains it."""


@dataclass(frozen=True, eq=False)
class Trial:
    """A test of one data set against the model.

    Its rows have longitude, latitude, height and value, and perhaps a sigma.
    """

    quantity: Quantity
    model: ReferenceField | None
    to_signal: Callable[[pd.DataFrame], Floats]
    """From such rows to values of the quantity.

    For observed gravity, it takes normal gravity off.
    """
    is_observed_gravity: bool = False
    has_free_level: bool = False

    def predicted(self, table: pd.DataFrame) -> Floats:
        if self.model is None:
            return np.zeros(len(table))
        height = np.zeros(len(table)) if self.quantity.at_sea_level else table["height"].to_numpy()
        return self.model.evaluate(
            self.quantity.name, table["longitude"], table["latitude"], height
        )

    def verdict(self, table: pd.DataFrame) -> Verdict | None:
        """None if nothing speaks against the data."""
        if (verdict := self._of_gaps(table)) is not None:
            return verdict
        rows = representatives(table.assign(given=table["value"], value=self.to_signal(table)))
        signal = rows["value"].to_numpy()
        rows = rows.assign(value=rows["given"])
        ground = self._smooth_heights(rows, table)
        model = self.predicted(rows)
        expected = self._expectation(rows)
        level = self._level(rows, ground)
        wide = _FREE_LEVEL * _LEVELS[self.quantity.unit]
        contradiction = self._described(signal, model)
        if (slip := self._larger_unit(signal, model)) is not None:
            return Verdict(contradiction, slip)

        def costs(residual: Floats, level_sigma: float = level, factor: float = 1.0) -> Floats:
            """The costs in an area of any roughness, and in a rough one.

            A `factor` on the values scales their density.
            """
            in_any = expected.cost(residual, level_sigma, _SMOOTH)
            in_rough = expected.cost(residual, level_sigma, _LEAST_ROUGHNESS)
            return np.array([in_any, in_rough]) - len(rows) * np.log(factor)

        as_given = costs(signal - model)
        without_model = costs(signal, wide)
        rivals = {self._offset(signal - model): costs(signal - model, wide)}
        for slip, factor in self._slips_of_values():
            rivals[slip] = costs(self.to_signal(slip.undo(rows)) - model, factor=factor)
        is_anomaly = self.quantity.name in GRAVITY and not self.is_observed_gravity
        if is_anomaly and not rises_with_height(table):
            rivals[slips.BOUGUER] = costs(signal + plate_gradient(ROCK_DENSITY) * ground - model)
        # Else the model has confirmed the place beyond any doubt.
        if without_model[0] - as_given[0] < 2 * _GROSS:
            for slip in slips.possible(table):
                moved = slip.undo(rows)
                rivals[slip] = costs(self.to_signal(moved) - self.predicted(moved))

        slip = min(rivals, key=lambda rival: rivals[rival][0])
        best = rivals[slip]
        if _is_proven(slip, as_given - best, without_model - best):
            return Verdict(contradiction, slip)
        return Verdict(contradiction, None) if min(as_given - without_model) > CONVINCING else None

    def _expectation(self, rows: pd.DataFrame) -> Expectation:
        points = Points.of(self.quantity.name, rows["longitude"], rows["latitude"], rows["height"])
        removed = Removed()
        if self.model is not None:
            model = self.model.model
            removed = Removed(model.max_degree, model.error_degree_variances())
        stated = np.nan_to_num(np.asarray(rows.get("sigma", 0.0), float))
        noise = np.hypot(stated, np.full(len(rows), _NOISE[self.quantity.unit]))
        if self.has_free_level:
            noise *= 3  # each track's bias counts as noise
        return Expectation(self.quantity, points, removed, noise)

    def _level(self, rows: pd.DataFrame, ground: Floats) -> float:
        """The sigma of the data's level.

        Stations lie in valleys, or on hills. The deeper these are, the more that can shift them
        all.
        """
        level = _LEVELS[self.quantity.unit] * (_FREE_LEVEL if self.has_free_level else 1)
        if self.quantity.name not in GRAVITY:
            return level
        relief = (rows["height"] - ground).std(ddof=0)
        return float(np.hypot(level, plate_gradient(ROCK_DENSITY) * relief / 4))

    def _slips_of_values(self) -> list[tuple[Slip, float]]:
        """The slips to try on the values, each with the factor by which it scales them."""
        if self.is_observed_gravity:
            return [(slips.of_unit("m", "height")[slips.FOOT], 1.0)]
        smaller = [
            (slip, factor)
            for factor, slip in slips.of_unit(self.quantity.unit).items()
            if factor < 1
        ]
        return [(slips.SIGN, 1.0), *smaller]

    def _smooth_heights(self, rows: pd.DataFrame, table: pd.DataFrame) -> Floats:
        """The ground as the model sees it.

        Bouguer anomalies lack its attraction, and have no hills to be explained.
        """
        here = unit_vectors(rows["longitude"].to_numpy(), rows["latitude"].to_numpy())
        every = unit_vectors(table["longitude"].to_numpy(), table["latitude"].to_numpy())
        degree = LAST_DEGREE if self.model is None else self.model.model.max_degree
        weight = np.exp((here.T @ every - 1) * degree**2)
        return weight @ table["height"].to_numpy() / weight.sum(axis=1)

    def _larger_unit(self, signal: Floats, model: Floats) -> Slip | None:
        ours = np.sqrt(np.mean(signal**2))
        theirs = np.sqrt(np.mean(model**2))
        larger = {
            factor: slip
            for factor, slip in slips.of_unit(self.quantity.unit).items()
            if factor > _FAR_TOO_SMALL
        }
        if not larger or signal.size < 3 or not 0 < _FAR_TOO_SMALL * ours < theirs:
            return None
        return larger[min(larger, key=lambda factor: abs(np.log(factor * ours / theirs)))]

    def _offset(self, residual: Floats) -> Slip:
        offset = float(np.median(residual))
        remedy = 'Take it off, or let it be estimated with parameters = ["bias"].'
        if self.quantity.name in GRAVITY and 10 < offset < 18:
            remedy += ' For values in the Potsdam datum, write corrections = ["potsdam"].'
        return Slip(f"their datum were offset by {offset:+.3g} {self.quantity.unit}", remedy)

    def _of_gaps(self, table: pd.DataFrame) -> Verdict | None:
        """Look for a fill value: a number that recurs, and lies far from the other values."""
        counts = table["value"].value_counts()
        mark = counts.index[0]
        is_mark = table["value"] == mark
        others = table["value"][~is_mark]
        if counts.iloc[0] < 3 or others.nunique() < 20 or counts.iloc[0] < 3 * counts.iloc[1]:
            return None
        low, high = others.quantile([0.02, 0.98])
        if low - (high - low) / 2 < mark < high + (high - low) / 2:
            return None
        contradiction = (
            f"{is_mark.mean():.1%} of the values are {mark:g}, "
            f"and most others {low:.3g} to {high:.3g}"
        )
        slip = Slip(f"{mark:g} were a fill value that marks gaps", "Replace it by NaN.")
        return Verdict(contradiction, slip)

    def _described(self, signal: Floats, model: Floats) -> str:
        unit = self.quantity.unit
        left = signal - model
        if self.model is None:
            return f"the values differ from normal gravity by {_spread(left)} {unit}"
        figures = f"they have {_spread(signal)} {unit}, and it has {_spread(model)}"
        if signal.size > 5 and signal.std() and model.std():
            figures += f", with a correlation of {np.corrcoef(signal, model)[0, 1]:.2f}"
        return f"the values contradict the reference model ({figures})"


def _spread(values: Floats) -> str:
    return f"{values.mean():.3g} ± {values.std():.3g}"


def _is_proven(slip: Slip, gains: Floats, supports: Floats) -> bool:
    """Whether the evidence for a slip is significant.

    `gains` is by how much undoing it lowers the cost of the data as given, and `supports` by how
    much it lowers that of the data without any model.

    Either the model confirms the slip, or it contradicts the data and does not speak against the
    slip. Another place must be confirmed, and not by a faint trend alone: several are tried, and
    the model is flat in many.
    """
    gain, gain_if_rough = gains
    support, support_if_rough = supports
    if gain < CONVINCING:
        return False
    if slip in slips.OF_PLACE:
        return bool(support > CONVINCING and support_if_rough > CONVINCING / 2)
    return bool(support > CONVINCING or gain_if_rough > (CONVINCING if support > 0 else _GROSS))


def rises_with_height(table: pd.DataFrame) -> bool:
    """Whether values rise with height, as free-air anomalies do and Bouguer anomalies do not."""
    slope = slope_on(*table[["longitude", "latitude", "value", "height"]].to_numpy().T)
    return slope.estimate - 2 * slope.sigma > plate_gradient(ROCK_DENSITY) / 3


def for_checking(model: ReferenceField | None) -> ReferenceField | None:
    if model is None or model.model.max_degree <= LAST_DEGREE:
        return model
    return replace(model, model=model.model.truncated(LAST_DEGREE))
