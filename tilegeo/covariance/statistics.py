"""Empirical covariances as observations of the spectrum, with their design matrix and errors."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement, pairwise

import numpy as np
import pandas as pd

from tilegeo.covariance.binning import CHORD, COUNT, ELEVATION, FACTOR, LAG_CHORD2, NOISE, VALUE
from tilegeo.covariance.empirical import Channel, Empirical
from tilegeo.covariance.legendre import legendre_sums
from tilegeo.covariance.spectrum import MAX_DEGREE, Spectrum
from tilegeo.numerics.arrays import Floats, Integers

_AUTO_FLOOR = 0.04
"""The share of an autocovariance that the theory of an isotropic field on a whole sphere misses.

It comes from edges, uneven cover and changing roughness.
"""
_CROSS_FLOOR = 0.15
"""The same for a cross-covariance. It is larger, since the two data sets may hardly overlap."""
_SHARED_SAMPLING = 0.5
"""For the same reason, the errors of two functions are only this far as correlated as in theory."""
_NOISE_DOUBT = 0.25
"""How far a stated noise variance may be off."""


@dataclass(frozen=True, eq=False)
class Bands:
    """Runs of degrees, about 1% wide, within which a fit treats the degrees alike."""

    starts: Integers
    degree: Floats
    width: Floats
    legendre: Floats
    """The mean P_n of each band (columns) at each lag (rows)."""

    def total(self, spectrum: Spectrum) -> Floats:
        return self.sums(spectrum.variances)

    def sums(self, variances: Floats) -> Floats:
        padded = np.zeros(MAX_DEGREE + 1)
        padded[: variances.size] = variances[: MAX_DEGREE + 1]
        return np.add.reduceat(padded, self.starts)


@lru_cache(maxsize=8)
def bands(split: int = 2) -> Bands:
    """Bands of which one starts at degree `split`."""
    starts = np.union1d(np.geomspace(2, MAX_DEGREE, 900)[:-1].astype(int), [max(split, 2)])
    width = np.diff(starts, append=MAX_DEGREE + 1).astype(float)
    legendre = legendre_sums(starts, MAX_DEGREE, LAG_CHORD2).T / width
    return Bands(starts, starts + (width - 1) / 2, width, legendre)


class Statistics:
    """All binned values in one vector, less their noise.

    Its expectation is `design @ power`, for power per band.
    """

    def __init__(self, empiricals: list[Empirical], bands: Bands) -> None:
        self.bands = bands
        merged = [one for one in (empirical.merged() for empirical in empiricals) if one.sums.size]
        self._transfer = {
            one.first: _transfer(one, bands.degree) for one in merged if one.first == one.second
        }
        self.functions = [one for one in merged if {one.first, one.second} <= self._transfer.keys()]
        edges = np.cumsum([0, *(len(one.sums) for one in self.functions)])
        self._rows = [slice(start, stop) for start, stop in pairwise(edges)]
        self.size = int(edges[-1])
        self.values = np.empty(self.size)
        self.design = np.empty((self.size, bands.degree.size))
        self._response = np.empty_like(self.design)
        for one, rows in zip(self.functions, self._rows, strict=True):
            first = one.first.functional.degree_factor(bands.degree)
            second = one.second.functional.degree_factor(bands.degree)
            attenuation = np.exp(-np.outer(one.mean(ELEVATION), bands.degree + 1))
            factor = one.mean(FACTOR)[:, None]
            self.values[rows] = one.mean(VALUE) - one.mean(NOISE)
            self._response[rows] = one.window @ bands.legendre
            self.design[rows] = self._response[rows] * (first * second) * attenuation * factor

    @property
    def lowest_elevation(self) -> float:
        return min((float(one.mean(ELEVATION).min()) / 2 for one in self.functions), default=0.0)

    def error_covariance(self, power: Floats) -> Floats:
        """The covariance of the binned values, were the field Gaussian with this power per band.

        A band has (2n + 1) × width × (area / 4π) independent modes in the area, and all lags share
        their power. So the errors are strongly correlated, and a fit that took them for independent
        would chase them.
        """
        covariance = np.empty((self.size, self.size))
        per_mode = 4 * np.pi * power**2 / ((2 * self.bands.degree + 1) * self.bands.width)
        pieces = list(zip(self.functions, self._rows, strict=True))
        for (one, rows), (other, columns) in combinations_with_replacement(pieces, 2):
            gain = self._gain(one.first, one.second)
            other_gain = self._gain(other.first, other.second)
            weight = 2 * per_mode * gain * other_gain
            are_same_channels = (one.first, one.second) == (other.first, other.second)
            share = 1.0 if are_same_channels else _SHARED_SAMPLING
            of_unit_area = (self._response[rows] * weight) @ self._response[columns].T
            block = of_unit_area * share / max(one.area, other.area)
            covariance[rows, columns] = block
            covariance[columns, rows] = block.T
        for one, rows in pieces:
            noise = one.mean(NOISE)
            terms = np.minimum(one.sums[:, COUNT], one.points)
            if one.first == one.second:
                own = (self.design[rows] @ power + noise) ** 2 * (2 / terms + _AUTO_FLOOR**2)
            else:
                first_variance = self._gain(one.first, one.first) @ power
                second_variance = self._gain(one.second, one.second) @ power
                modelled = first_variance * second_variance
                own = max(float(modelled), one.mean_square**2) * (1 / terms + _CROSS_FLOOR**2)
            covariance[rows, rows] += np.diag(own) + _NOISE_DOUBT**2 * np.outer(noise, noise)
        return covariance

    def table(self, spectrum: Spectrum) -> pd.DataFrame:
        """The empirical values beside the modelled ones, with the noise removed.

        A variogram with its variance appears as a covariance.
        """
        both = np.column_stack([self.values, self.design @ self.bands.total(spectrum)])
        pieces = list(zip(self.functions, self._rows, strict=True))
        variance = {one.first: both[rows] for one, rows in pieces if one.estimator == "variance"}
        records = []
        for one, rows in pieces:
            estimator = str(one.estimator)
            values = both[rows]
            if one.first == one.second and one.first in variance:
                if estimator != "variance":
                    values = variance[one.first] - values
                estimator = "covariance"
            labels = (one.first.title, one.second.title, estimator)
            distance = np.degrees(2 * np.arcsin(one.mean(CHORD) / 2))
            counts = one.sums[:, COUNT]
            for lag, count, (empirical, modelled) in zip(distance, counts, values, strict=True):
                records.append((*labels, lag, int(count), empirical, modelled))
        columns = ["first", "second", "estimator", "distance", "pairs", "empirical", "modelled"]
        return pd.DataFrame(records, columns=columns).sort_values(columns[:4], ignore_index=True)

    def _gain(self, first: Channel, second: Channel) -> Floats:
        return self._transfer[first] * self._transfer[second]


def _transfer(autocovariance: Empirical, degree: Floats) -> Floats:
    """The factor on each degree that leads from T to a channel's quantity, at its mean height."""
    degree_factor = autocovariance.first.functional.degree_factor(degree)
    attenuation = np.exp(-(degree + 1) * autocovariance.mean(ELEVATION).mean() / 2)
    return degree_factor * attenuation * np.sqrt(autocovariance.mean(FACTOR).mean())
