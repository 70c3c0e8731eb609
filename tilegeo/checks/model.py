"""A data set against the global model and normal gravity."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tilegeo.checks import slips
from tilegeo.checks.evidence import Expectation, representatives
from tilegeo.checks.slips import Slip
from tilegeo.covariance.prior import Removed
from tilegeo.field.points import Points, unit_vectors
from tilegeo.field.quantities import GRAVITY, Quantity
from tilegeo.field.reference import ReferenceField
from tilegeo.field.terrain import ROCK_DENSITY, plate_gradient
from tilegeo.numerics.arrays import Floats
from tilegeo.reduction.outline import slope_on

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
"""By unit, the sigma of a sound data set's level: zero-degree terms, datums, and the sea's
topography.
"""
_FREE_LEVEL = 30.0
"""Times as much, for a level that may be anything."""
_NOISE = {"mGal": 2.0, "m": 0.15, "m2 s-2": 0.5, "arc_second": 0.5, "1e-9 s-2": 0.01}
"""The least that is assumed."""
_FAR_TOO_SMALL = 200.0
"""Values whose rms is so many times below the model's are in a larger unit."""


@dataclass(frozen=True)
class Verdict:
    contradiction: str
    slip: Slip | None
    """None if none of the usual ones explains it."""


@dataclass(frozen=True, eq=False)
class Trial:
    """Of one data set, whose rows have longitude, latitude, height and value, and perhaps a sigma."""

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
        height = table["height"].to_numpy() * (not self.quantity.at_sea_level)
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
            """In an area of any roughness, and in a rough one.

            A `factor` on the values scales their density.
            """
            both = [
                expected.cost(residual, level_sigma, least) for least in (_SMOOTH, _LEAST_ROUGHNESS)
            ]
            return np.array(both) - len(rows) * np.log(factor)

        as_given = costs(signal - model)
        without_model = costs(signal, wide)
        rivals = {self._offset(signal - model): costs(signal - model, wide)}
        for slip, factor in self._slips_of_values():
            rivals[slip] = costs(self.to_signal(slip.undo(rows)) - model, factor=factor)
        if (
            self.quantity.name in GRAVITY
            and not self.is_observed_gravity
            and not rises_with_height(table)
        ):
            rivals[slips.BOUGUER] = costs(signal + plate_gradient(ROCK_DENSITY) * ground - model)
        # Else the model has confirmed the place beyond any doubt.
        if without_model[0] - as_given[0] < 2 * _GROSS:
            for slip in slips.possible(table):
                rivals[slip] = costs(
                    self.to_signal(moved := slip.undo(rows)) - self.predicted(moved)
                )

        slip, best = min(rivals.items(), key=lambda pair: pair[1][0])
        if _is_proven(slip, as_given - best, without_model - best):
            return Verdict(contradiction, slip)
        return Verdict(contradiction, None) if min(as_given - without_model) > CONVINCING else None

    def _expectation(self, rows: pd.DataFrame) -> Expectation:
        points = Points.of(self.quantity.name, rows["longitude"], rows["latitude"], rows["height"])
        model = None if self.model is None else self.model.model
        removed = (
            Removed()
            if model is None
            else Removed(model.max_degree, model.error_degree_variances())
        )
        noise = np.hypot(
            np.nan_to_num(np.asarray(rows.get("sigma", 0.0), float)),
            np.full(len(rows), _NOISE[self.quantity.unit]),
        )
        # Each track's bias counts as noise.
        return Expectation(
            self.quantity, points, removed, noise * (3 if self.has_free_level else 1)
        )

    def _level(self, rows: pd.DataFrame, ground: Floats) -> float:
        """Stations lie in valleys, or on hills.

        The deeper these are, the more that can shift them all.
        """
        level = _LEVELS[self.quantity.unit] * (_FREE_LEVEL if self.has_free_level else 1)
        relief = (rows["height"] - ground).std(ddof=0) * (self.quantity.name in GRAVITY)
        return float(np.hypot(level, plate_gradient(ROCK_DENSITY) * relief / 4))

    def _slips_of_values(self) -> list[tuple[Slip, float]]:
        """Each with the factor by which it scales the values."""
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
        here, every = (
            unit_vectors(one["longitude"].to_numpy(), one["latitude"].to_numpy())
            for one in (rows, table)
        )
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
        """A number that marks gaps recurs, at places where the other rows have very different
        values.
        """
        counts = table["value"].value_counts()
        is_mark = table["value"] == counts.index[0]
        mark = counts.index[0]
        others = table["value"][~is_mark]
        if counts.iloc[0] < 3 or others.nunique() < 20 or counts.iloc[0] < 3 * counts.iloc[1]:
            return None
        low, high = others.quantile([0.02, 0.98])
        if low - (high - low) / 2 < mark < high + (high - low) / 2:
            return None
        contradiction = f"{is_mark.mean():.1%} of the values are {mark:g}, and most others {low:.3g} to {high:.3g}"
        return Verdict(
            contradiction, Slip(f"{mark:g} were a fill value that marks gaps", "Replace it by NaN.")
        )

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
    """The slip `gains` so much on the data as given, and its support is what it gains on the data
    without any model.

    Either the model plainly confirms the slip, or it plainly contradicts the data and does not
    speak against the slip. Another place must be confirmed, and not by a faint trend alone: several
    are tried, and the model is flat in many.
    """
    (gain, gain_if_rough) = gains
    (support, support_if_rough) = supports
    if gain < CONVINCING:
        return False
    if slip in slips.OF_PLACE:
        return bool(support > CONVINCING and support_if_rough > CONVINCING / 2)
    return bool(support > CONVINCING or gain_if_rough > (CONVINCING if support > 0 else _GROSS))


def rises_with_height(table: pd.DataFrame) -> bool:
    """As free-air anomalies do from one station to the next, and Bouguer anomalies do not."""
    slope = slope_on(*table[["longitude", "latitude", "value", "height"]].to_numpy().T)
    return slope.estimate - 2 * slope.sigma > plate_gradient(ROCK_DENSITY) / 3


def for_checking(model: ReferenceField | None) -> ReferenceField | None:
    if model is None or model.model.max_degree <= LAST_DEGREE:
        return model
    return replace(model, model=model.model.truncated(LAST_DEGREE))
