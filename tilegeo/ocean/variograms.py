"""The covariance of one track with a bias and a tilt, by the four estimators of Sansò and others.

The model is y = a + b t + s + v, with C_ss = C₀ exp(−|τ|/T) and white noise v. cov1 takes the
covariance of the residuals of a straight line, and cov2 repeats that with the line of a
collocation. var1 and var2 start from the second-order variogram Γ = 3 C(0) − 4 C(τ) + C(2τ) + 3σ²,
from which a and b drop out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tilegeo.collocation.adjustment import Adjustment
from tilegeo.errors import InputError
from tilegeo.numerics.arrays import Flags, Floats
from tilegeo.ocean.passes import distance_along, pass_labels

ESTIMATORS = ("cov1", "cov2", "var1", "var2")
FEWEST_POINTS = 20
_MOST_POINTS = 10_000
"""A track's covariance matrix is dense, and this bounds its memory."""
_MOST_STEPS = 100_000
"""A track's gaps are filled step by step, and this bounds the memory of that."""
_MOST_LAGS = 500
_FEWEST_TERMS = 3
"""A lag with fewer pairs or triples has no value."""
_FEWEST_LAGS = 3
"""The model has three parameters."""
_NOISE_FLOOR = 1e-6
"""The least noise variance, as a share of the signal's. It keeps the matrix positive definite."""
_FIGURES = ("bias", "tilt", "signal_sigma", "correlation_length", "noise_sigma")


@dataclass(frozen=True, eq=False)
class TrackFit:
    """Lengths and the tilt are in the unit of the track's coordinate, the bias at its 0."""

    bias: float
    tilt: float
    signal_variance: float
    correlation_length: float
    noise_variance: float
    signal: Floats
    signal_sigma: Floats
    """With the uncertainty of the bias and the tilt."""


class _Model(NamedTuple):
    """C₀, T and σ²."""

    variance: float
    length: float
    """In steps along the track."""
    noise: float

    @property
    def usable_noise(self) -> float:
        return max(self.noise, _NOISE_FLOOR * self.variance)


def _evenly(coordinate: Floats, values: Floats) -> tuple[float, Floats]:
    """The usual step, and the values on it with NaN in the gaps."""
    order = np.argsort(coordinate)
    steps = np.diff(coordinate[order])
    extent = np.ptp(coordinate)
    usual = float(np.median(steps[steps > 0])) if extent > 0 else 0.0
    if not 0 < extent <= _MOST_STEPS * usual:
        raise InputError(
            "The track's points are not spread in steps along it. Give one pass at a time."
        )
    position = np.empty(coordinate.size, int)
    position[order] = np.append(0, np.cumsum(np.round(steps / usual)))  # rounding does not pile up
    count = np.bincount(position)
    series = np.bincount(position, values) / np.where(count, count, np.nan)
    return float(extent / max(position.max(), 1)), series


def _by_lag(lags: range, terms: Callable[[int], Floats]) -> tuple[Floats, Floats]:
    """The mean and the number of the finite `terms` at each lag."""
    found = [one[np.isfinite(one)] for one in map(terms, lags)]
    means = [one.mean() if one.size >= _FEWEST_TERMS else np.nan for one in found]
    return np.array(means), np.array([one.size for one in found])


def _lags(series: Floats) -> range:
    """Beyond a quarter of the track, second differences no longer use its middle."""
    return range(1, min(series.size // 4, _MOST_LAGS) + 1)


def _variogram(series: Floats) -> tuple[Floats, Floats]:
    """Γ(k) = ½ mean (y[i + k] − 2 y[i] + y[i − k])², and the number of its triples."""
    return _by_lag(
        _lags(series), lambda k: (series[2 * k :] - 2 * series[k:-k] + series[: -2 * k]) ** 2 / 2
    )


def _checked(coordinate: ArrayLike, values: ArrayLike) -> tuple[Floats, Floats, Flags]:
    """The coordinates and the values where both are known, and where that is."""
    along = np.asarray(coordinate, dtype=float)
    value = np.asarray(values, dtype=float)
    if along.ndim != 1 or along.shape != value.shape:
        raise InputError("Give one coordinate for each value.")
    known = np.isfinite(along) & np.isfinite(value)
    if not FEWEST_POINTS <= known.sum() <= _MOST_POINTS:
        raise InputError(
            f"A track of {known.sum()} points cannot be fitted; "
            f"it needs {FEWEST_POINTS} to {_MOST_POINTS:,}."
        )
    return along[known], value[known], known


def second_order_variogram(coordinate: ArrayLike, values: ArrayLike) -> pd.DataFrame:
    """Half the mean squared second difference, by `lag`, with the number of `triples`.

    Gaps and NaN are skipped.
    """
    along, value, _ = _checked(coordinate, values)
    step, series = _evenly(along, value)
    variogram, triples = _variogram(series)
    lag = step * np.array(_lags(series))
    return pd.DataFrame({"lag": lag, "variogram": variogram, "triples": triples}).dropna()


def fit_track(coordinate: ArrayLike, values: ArrayLike, estimator: str = "var2") -> TrackFit:
    """Estimate a track's covariance by "cov1", "cov2", "var1" or "var2", and filter its signal.

    `coordinate` is time or distance, in about even steps; there may be gaps. A NaN value gets a NaN
    signal.
    """
    if estimator not in ESTIMATORS:
        raise InputError(f"{estimator!r} is not an estimator. Use one of: {', '.join(ESTIMATORS)}.")
    along, value, known = _checked(coordinate, values)
    design = np.column_stack([np.ones(along.size), along - along.mean()])
    line, *_ = np.linalg.lstsq(design, value)
    step, residual = _evenly(along, value - design @ line)
    if not np.nanmean(residual**2) > 1e-20:
        raise InputError("The track is a straight line, so it has no covariance.")

    def adjusted(model: _Model) -> tuple[Adjustment, Floats]:
        lag = np.abs(along[:, None] - along)
        covariance = model.variance * np.exp(-lag / (model.length * step))
        sigma = np.full(along.size, np.sqrt(model.usable_noise))
        return Adjustment.of(covariance, sigma, value, design), covariance

    first_model = {
        "cov1": _by_products,
        "cov2": _by_products,
        "var1": _by_recursion,
        "var2": _by_variogram,
    }
    model = first_model[estimator](residual)
    if estimator == "cov2":
        adjustment, _ = adjusted(model)
        _, residual = _evenly(along, value - design @ adjustment.estimate)
        model = _by_products(residual)

    adjustment, covariance = adjusted(model)
    filtered, explained = adjustment.predict(covariance.copy())
    if estimator == "cov1":  # it keeps the straight line, and filters what that leaves
        with_noise = covariance + model.usable_noise * np.eye(along.size)
        filtered = covariance @ np.linalg.solve(with_noise, value - design @ line)
    else:
        line = adjustment.estimate
    at_middle, tilt = line
    signal, signal_sigma = np.full((2, known.size), np.nan)
    signal[known] = filtered
    signal_sigma[known] = np.sqrt((model.variance - explained).clip(0))
    return TrackFit(
        bias=float(at_middle - tilt * along.mean()),
        tilt=float(tilt),
        signal_variance=model.variance,
        correlation_length=model.length * step,
        noise_variance=model.noise,
        signal=signal,
        signal_sigma=signal_sigma,
    )


def _lengths(series: Floats) -> Floats:
    """The candidates for T, in steps. One beyond half the track cannot be told from a tilt."""
    return np.geomspace(0.5, series.size / 2, 120)


def _exponential(covariance: Floats, series: Floats) -> _Model:
    """C₀, T and σ² from the series' mean square and its covariances from lag 1 to the first 0."""
    lag = np.arange(1.0, covariance.size + 1)
    total = float(np.nanmean(series**2))
    is_before_zero = np.cumsum(covariance <= 0) == 0
    used = np.isfinite(covariance) & (is_before_zero | (lag <= _FEWEST_LAGS))
    # One row for each candidate T, under which C₀ follows by least squares.
    lengths = _lengths(series)
    shapes = np.exp(-lag[used] / lengths[:, None])
    variances = shapes @ covariance[used] / ((shapes**2).sum(axis=1) + 1e-300)
    variances = variances.clip(1e-6 * total, total)
    best = np.argmin(((variances[:, None] * shapes - covariance[used]) ** 2).sum(axis=1))
    return _Model(float(variances[best]), float(lengths[best]), total - float(variances[best]))


def _by_products(series: Floats) -> _Model:
    """From C(k) = mean y[i] y[i + k]."""
    covariance, _ = _by_lag(_lags(series), lambda k: series[k:] * series[:-k])
    return _exponential(covariance, series)


def _by_recursion(series: Floats) -> _Model:
    """C(τ) = (3 C_yy(0) + C(2τ) − Γ(τ)) / 4, from the longest lag down."""
    variogram, _ = _variogram(series)
    total = np.nanmean(series**2)
    covariance = np.zeros(2 * variogram.size + 1)
    for lag in range(variogram.size, 0, -1):
        covariance[lag] = (3 * total + np.nan_to_num(covariance[2 * lag]) - variogram[lag - 1]) / 4
    return _exponential(covariance[1 : variogram.size + 1], series)


def _by_variogram(series: Floats) -> _Model:
    """Γ(τ) = 3σ² + C₀ (3 − 4 exp(−τ/T) + exp(−2τ/T)) by least squares, with C₀, σ² ≥ 0."""
    variogram, _ = _variogram(series)
    used = np.isfinite(variogram)
    if used.sum() < _FEWEST_LAGS:
        raise InputError("The track has too many gaps for a variogram.")
    variogram = variogram[used]
    lag = np.flatnonzero(used) + 1.0
    # One row for each candidate T, under which C₀ and the nugget 3σ² follow by linear regression.
    lengths = _lengths(series)
    decay = np.exp(-lag / lengths[:, None])
    shapes = 3 - 4 * decay + decay**2
    centred = shapes - shapes.mean(axis=1, keepdims=True)
    variances = centred @ variogram / ((centred**2).sum(axis=1) + 1e-300)
    variances = variances.clip(1e-6 * variogram.mean())
    nuggets = (variogram - variances[:, None] * shapes).mean(axis=1)
    # Where the nugget comes out negative, the regression goes through the origin.
    variances = np.where(nuggets < 0, shapes @ variogram / (shapes**2).sum(axis=1), variances)
    modelled = nuggets.clip(0)[:, None] + variances[:, None] * shapes
    best = np.argmin(((modelled - variogram) ** 2).sum(axis=1))
    return _Model(float(variances[best]), float(lengths[best]), max(float(nuggets[best]), 0.0) / 3)


def fit_tracks(table: pd.DataFrame, estimator: str = "var2") -> pd.DataFrame:
    """`fit_track` for each pass of a table with longitude, latitude, value, track and maybe cycle.

    One row per pass: points, bias at its middle, tilt per 100 km, signal_sigma, correlation_length
    in km, noise_sigma, and a note where it could not be fitted.
    """
    if estimator not in ESTIMATORS:
        raise InputError(f"{estimator!r} is not an estimator. Use one of: {', '.join(ESTIMATORS)}.")
    records = []
    for label, (distance, values) in profiles(table).items():
        record: dict[str, object] = {"track": label, "points": values.size, "note": ""}
        try:
            fit = fit_track(distance - distance.mean(), values, estimator)
        except InputError as error:
            records.append(record | {"note": str(error)})
        else:
            figures = (
                fit.bias,
                100 * fit.tilt,
                fit.signal_variance**0.5,
                fit.correlation_length,
                fit.noise_variance**0.5,
            )
            records.append(record | dict(zip(_FIGURES, figures, strict=True)))
    return pd.DataFrame(records, columns=["track", "points", *_FIGURES, "note"]).set_index("track")


def profiles(table: pd.DataFrame) -> dict[str, tuple[Floats, Floats]]:
    """The distances in km and the values of each pass."""
    table = table.dropna(subset=["longitude", "latitude", "value"])
    return {
        str(label): (
            distance_along(rows["longitude"].to_numpy(), rows["latitude"].to_numpy()),
            rows["value"].to_numpy(),
        )
        for label, rows in table.groupby(pass_labels(table).to_numpy(), sort=False)
    }
