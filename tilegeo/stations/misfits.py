"""Each station's misfit against its neighbours, and the blunders that these misfits show."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tilegeo.numerics.arrays import Flags, Floats, Integers
from tilegeo.numerics.threads import in_parallel
from tilegeo.stations.model import Bands, Neighbourhoods, Prediction, StationModel, Stations

_ROWS_AT_ONCE = 1024
_CLIP = 4.0
"""In sigmas: the most that one station can add to the roughness around it.

So two blunders cannot shield each other.
"""
_WITNESSES = 6
"""The ring of stations around a suspect."""
_MOST_PULL = 2.0
"""In sigmas. A suspect may move the field by no more, even if it is confirmed: it would overshoot
in a gap.
"""
_NO_WEIGHT = 1e6
"""In mGal². A station with this error has no say."""
_BLUNDER_ROUNDS = 4
"""Each round judges the worst station of each neighbourhood."""


class Misfits(NamedTuple):
    residual: Floats
    variance: Floats
    signal_share: Floats
    """Of the short waves in that variance."""
    noise_share: Floats

    @property
    def excess(self) -> Floats:
        """e²/v − 1, which is 0 on average where the variances are right."""
        return np.minimum(self.residual**2 / self.variance, _CLIP**2) - 1

    def without(self, is_left_out: Flags) -> "Misfits":
        """These then say nothing: they are as large as expected, and have no share in anything."""
        residual = np.where(is_left_out, np.sqrt(self.variance), self.residual)
        return Misfits(
            residual,
            self.variance,
            self.signal_share * ~is_left_out,
            self.noise_share * ~is_left_out,
        )


class Screened(NamedTuple):
    stations: Stations
    """With their blunders."""
    misfits: Misfits
    tolerance: Floats
    """The factor on each station's threshold, by which its neighbours have spoken for it."""


class CrossValidation:
    """Each of the `rows` predicts its last station from the others.

    The first rows are the stations, in their order.
    """

    def __init__(self, stations: Stations, model: StationModel, rows: Integers) -> None:
        self.rows = rows
        self._model = model
        self._bands = Bands(model, np.ones((1, model.spectrum.variances.size)), stations.points)

    def screened(self, stations: Stations, threshold: float) -> Screened:
        """Each blunder gets the variance that brings it back to its threshold: the worse, the less
        it counts.

        A blunder makes its neighbours misfit too, so only the worst of a neighbourhood is judged in
        each round. Once it is gone, they fit. If they still misfit, the field is rough there, and
        the threshold grows with their misfits. Such a station loses only part of its weight.
        Otherwise a steep peak would be taken away station by station.
        """
        misfits = self._misfits(stations, self.rows)
        count = len(stations)
        around = self.rows[:count]
        is_judged = np.zeros(count, bool)
        tolerance = np.ones(count)
        for _ in range(_BLUNDER_ROUNDS):
            squares = misfits.residual[:count] ** 2
            variance = misfits.variance[:count]
            ratio = np.where(is_judged, 0.0, np.sqrt(squares / variance))
            is_suspect = (ratio > threshold) & (ratio >= ratio[around].max(axis=1))
            if not is_suspect.any():
                break
            is_judged |= is_suspect

            without = replace(stations, blunder=np.where(is_suspect, _NO_WEIGHT, stations.blunder))
            excess = self._updated(misfits, without, is_suspect).excess
            tolerance[is_suspect] = np.sqrt(
                1 + excess[around[is_suspect, :_WITNESSES]].mean(axis=1).clip(0)
            )

            beyond = np.maximum(
                squares - (threshold * tolerance) ** 2 * variance,
                (ratio / _MOST_PULL - 1) * variance,
            )
            stations = replace(stations, blunder=np.where(is_suspect, beyond, stations.blunder))
            misfits = self._updated(misfits, stations, is_suspect)
        return Screened(stations, misfits, tolerance)

    def _updated(self, misfits: Misfits, stations: Stations, has_changed: Flags) -> Misfits:
        values = np.array(misfits)
        touched = np.flatnonzero(has_changed[self.rows[:, :-1]].any(axis=1))
        if touched.size:
            values[:, touched] = self._misfits(stations, self.rows[touched])
        return Misfits(*values)

    def _misfits(self, stations: Stations, rows: Integers) -> Misfits:
        def of_batch(start: int) -> list[Floats]:
            near = Neighbourhoods.of(stations, rows[start : start + _ROWS_AT_ONCE], self._bands)
            found = Prediction(
                near, stations, self._model, near.long.sum(axis=0), near.short.sum(axis=0)
            )
            noise_share = (found.noise * found.contrast**2).sum(axis=0) / found.variance
            return [
                found.residual,
                found.variance,
                found.share_of(found.short + found.fine),
                noise_share,
            ]

        return Misfits(*np.hstack(in_parallel(of_batch, range(0, len(rows), _ROWS_AT_ONCE))))
