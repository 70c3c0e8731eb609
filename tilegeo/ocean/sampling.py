"""What a linear estimate's weights say of its transfer function, sampling error and noise.

The relative expected squared bias is the mean square by which the estimate misses an ideally
low-passed signal, over the signal's variance. The signal's correlation is a Gaussian, and so the
self-convolution of a narrower one, g. With g_L the low-passed g, the bias is ∫(Σ α_j g_j − g_L)²,
which a lattice sums in time proportional to the observations.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import roots_legendre

from tilegeo.errors import InputError
from tilegeo.numerics.arrays import Floats, kernel
from tilegeo.ocean.loess import LARGEST_GAIN, check_spans, fill_weights

KILOMETRES_PER_DEGREE = 111.195
_STEP = 0.7
"""The lattice's step, in the correlation's standard deviations. Its sums then err by under 1e-4."""
_REACH = 3
"""An observation is spread over so many steps on either side."""
_MOST_NODES = 50_000_000


@dataclass(frozen=True)
class SignalScales:
    """Where the signal's Gaussian correlation has fallen to one half."""

    kilometres: float = 50.0
    days: float = 30.0

    def __post_init__(self) -> None:
        if not (5 <= self.kilometres < np.inf and 0.5 <= self.days < np.inf):
            raise InputError("The signal's scales must be at least 5 km and half a day.")

    def steps(self, latitude: float) -> Floats:
        """The lattice's steps, in degrees of longitude and latitude and in days."""
        degrees = self.kilometres / KILOMETRES_PER_DEGREE
        narrowing = max(math.cos(math.radians(latitude)), 0.02)
        half_widths = np.array([degrees / narrowing, degrees, self.days])
        return _STEP / math.sqrt(2 * math.log(2)) * half_widths


def transfer_function(
    weights: ArrayLike,
    east: ArrayLike,
    north: ArrayLike,
    time: ArrayLike,
    zonal: ArrayLike,
    meridional: ArrayLike,
    frequency: ArrayLike,
) -> np.ndarray:
    """Σ α exp(−2πi(kx + ly − ft)) at the broadcast wavenumbers, in cycles per degree and per day.

    The observations lie so many degrees `east` and `north` of the estimate, and `time` days after
    it.
    """
    waves = np.stack(np.broadcast_arrays(zonal, meridional, np.negative(frequency)), axis=-1)
    used = np.asarray(weights) != 0
    places = np.array(np.broadcast_arrays(east, north, time))[:, used]
    alpha = np.asarray(weights)[used]
    parts = np.array_split(waves.reshape(-1, 3), 1 + waves.size * alpha.size // 6_000_000)
    sums = [np.exp(-2j * np.pi * part @ places) @ alpha for part in parts]
    return np.concatenate(sums).reshape(waves.shape[:-1])


def noise_variance(weights: ArrayLike, sigma: ArrayLike) -> float:
    """The variance that white measurement noise gives the estimate: Σ (α σ)²."""
    return float(np.sum((np.asarray(weights) * np.asarray(sigma)) ** 2))


def relative_bias(
    weights: ArrayLike,
    east: ArrayLike,
    north: ArrayLike,
    time: ArrayLike,
    *,
    latitude: float,
    span: float,
    days: float,
    scales: SignalScales | None = None,
) -> float:
    """The relative expected squared bias of an estimate with these `weights`.

    The ideal filter passes the waves that are longer than `span` degrees and `days`.
    """
    check_spans(span, days)
    alpha = np.asarray(weights, dtype=float)
    steps = (scales or SignalScales()).steps(latitude)
    if not np.isfinite(alpha).all():
        return math.nan
    used = alpha != 0
    places = np.array(np.broadcast_arrays(east, north, time), dtype=float)[:, used] / steps[:, None]
    cutoffs = steps / (span, span, days)
    extents = np.abs(places).max(axis=1, initial=0)
    ideal, variance = _low_passed(tuple(cutoffs), tuple(extents))
    return _bias(alpha[used], *places, ideal, np.empty(ideal.shape)) + variance


@lru_cache(maxsize=64)
def _low_passed(cutoffs: tuple[float, ...], extents: tuple[float, ...]) -> tuple[Floats, float]:
    """g_L on a lattice that holds the `extents`, and the low-passed variance.

    The `extents` are in steps, and the `cutoffs` in cycles per step.
    """
    axes = [np.arange(-int(extent) - _REACH - 1.0, int(extent) + _REACH + 2) for extent in extents]
    if math.prod(axis.size for axis in axes) > _MOST_NODES:
        raise InputError(
            "The observations reach too many signal scales from the estimate. Use smaller spans."
        )
    most_cycles = max(cutoff * axis[-1] for cutoff, axis in zip(cutoffs, axes, strict=True))
    nodes, weights = roots_legendre(14 + int(8 * most_cycles))
    angle = np.pi / 4 * (nodes + 1)
    sine = np.sin(angle)
    cosine = np.cos(angle)
    slope = np.pi / 4 * weights * np.cos(angle)
    # An octant of the passband's ellipsoid, in nested chords: each axis with its quadrature weight.
    shrink = [np.ones(1), cosine[:, None], np.outer(cosine, cosine)[..., None]]
    waves = [cutoff * one * sine for cutoff, one in zip(cutoffs, shrink, strict=True)]
    root = [
        np.sqrt(np.sqrt(2 * np.pi) / _STEP) * np.exp(-((np.pi * wave / _STEP) ** 2))
        for wave in waves
    ]
    parts = [
        2 * cutoff * one * slope * own
        for cutoff, one, own in zip(cutoffs, shrink, root, strict=True)
    ]
    first, second, third = (
        part[..., None] * np.cos(2 * np.pi * wave[..., None] * axis)
        for part, wave, axis in zip(parts, waves, axes, strict=True)
    )
    ideal = np.tensordot(first, second.transpose(0, 2, 1) @ third.sum(axis=2), (0, 0))
    powers = [part * own for part, own in zip(parts, root, strict=True)]
    return ideal, float(np.einsum("k,kl,klf->", *powers))


@kernel
def _bias(alpha: Floats, x: Floats, y: Floats, t: Floats, ideal: Floats, spread: Floats) -> float:
    """∫(Σαg)² − 2∫(Σαg) g_L; `spread` is scratch of the lattice's shape."""
    width = 2 * _REACH + 1
    decay = _STEP * _STEP
    offsets = np.arange(-_REACH, _REACH + 1.0)
    bells = np.empty((3, width))
    corner = np.empty(3, np.int64)
    usual = np.exp(-decay * offsets**2) * (2 * decay / np.pi) ** 0.25
    spread[:] = 0.0
    for j in range(alpha.size):
        if alpha[j] == 0:
            continue
        for axis, place in enumerate((x[j], y[j], t[j])):
            node = math.floor(place + 0.5)
            corner[axis] = node + spread.shape[axis] // 2 - _REACH
            off = place - node
            factor = math.exp(-decay * off * (off + 2 * _REACH))
            ratio = math.exp(2 * decay * off)
            for i in range(width):
                bells[axis, i] = usual[i] * factor
                factor *= ratio
        for a in range(width):
            for b in range(width):
                share = alpha[j] * bells[0, a] * bells[1, b]
                line = spread[corner[0] + a, corner[1] + b, corner[2] :]
                for c in range(width):
                    line[c] += share * bells[2, c]
    return (spread * (spread - 2 * ideal)).sum()


class Smoother:
    """Loess on one set of samples, with each estimate's sampling error."""

    def __init__(
        self, longitude: Floats, latitude: Floats, time: Floats, scales: SignalScales | None = None
    ) -> None:
        self._order = np.argsort(time, kind="stable")
        self._places = np.array([longitude, latitude, time])[:, self._order]
        self._scales = scales or SignalScales()

    def at(
        self,
        longitude: float,
        latitude: float,
        times: Floats,
        span: float,
        days: float,
        data: tuple[Floats, Floats] | None = None,
    ) -> Floats:
        """Three rows: the relative bias, the estimate and its noise variance at each time.

        `data` are the samples' values and sigmas, which the last two rows need. Without them, the
        estimate is judged even where it extrapolates.
        """
        east = (self._places[0] - longitude + 180) % 360 - 180
        north = self._places[1] - latitude
        near = np.flatnonzero(east**2 + north**2 < span**2)
        steps = self._scales.steps(round(2 * latitude) / 2)
        spans = np.array([span, span, days]) / steps
        ideal, variance = _low_passed(tuple(1 / spans), tuple(spans))
        if data is None:
            values = sigmas = np.zeros(near.size)
            gain = np.inf
        else:
            all_values, all_sigmas = data
            values = all_values[self._order[near]]
            sigmas = all_sigmas[self._order[near]]
            gain = LARGEST_GAIN
        x = east[near] / span
        y = north[near] / span
        t = self._places[2, near] / days
        found = _series(x, y, t, values, sigmas, times / days, spans, gain, ideal)
        found[0] += variance
        return found


@kernel
def _series(
    x: Floats,
    y: Floats,
    t: Floats,
    values: Floats,
    sigmas: Floats,
    times: Floats,
    spans: Floats,
    gain: float,
    ideal: Floats,
) -> Floats:
    out = np.full((3, times.size), np.nan)
    spread = np.empty(ideal.shape)
    for k in range(times.size):
        first = np.searchsorted(t, times[k] - 1)
        last = np.searchsorted(t, times[k] + 1)
        a = x[first:last]
        b = y[first:last]
        c = t[first:last] - times[k]
        alpha = np.empty(last - first)
        if fill_weights(a, b, c, gain, alpha):
            out[0, k] = _bias(alpha, a * spans[0], b * spans[1], c * spans[2], ideal, spread)
            out[1, k] = (alpha * values[first:last]).sum()
            out[2, k] = ((alpha * sigmas[first:last]) ** 2).sum()
    return out
