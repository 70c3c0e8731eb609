"""Fitting the sea's covariance to what altimetry has beyond the geoid.

The tracks' variograms give C_ss = C_NN + C_ζζ, and so a first topography. But the residual geoid is
the larger part, and its sampling error swamps that difference. So the fit goes on, by maximum
likelihood, on patches of altimetry from which the geoid that the other data predict has been taken,
with the covariance of that geoid's error.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tilegeo.collocation.adjustment import Adjustment
from tilegeo.collocation.dense import DenseSolution
from tilegeo.collocation.likelihood import most_probable
from tilegeo.collocation.parameters import Design
from tilegeo.covariance.binning import LAG_CHORD2, NOISE, WINDOW
from tilegeo.covariance.empirical import Empirical
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.covariance.noise import CorrelatedErrors
from tilegeo.covariance.sea_surface import GRAVITY, SeaSurface
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.covariance.statistics import Statistics, bands
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.field.quantities import QUANTITIES, Field
from tilegeo.numerics.arrays import Floats, Integers, indices_by_label, kernel

_SEA_POINTS = 450
"""In a patch. Each trial of the fit factors a matrix of this size for every patch."""
_PER_TRACK = 18
"""In a patch of whole tracks: enough to tell a track's bias and tilt from the sea."""
_OTHER_POINTS = 3500
"""Of the data that predict a patch's geoid. Up to a quarter of them are from satellites."""
_ALOFT = 25e3
"""Metres above which data are taken to be from satellites."""
_LEVEL_SIGMA = 3.0
"""The prior in metres of the two levels that all patches share."""
_GEOID_ERROR_SPREAD = 0.7
"""Of the logarithm of each patch's factor on the geoid's error variance, which may well be off by a
factor of two.
"""
_UNCORRELATED = 20
"""After so many correlation times, the varying part's correlation is below 10⁻⁸, and is not
computed.
"""


class _Prior(NamedTuple):
    """A log-normal prior."""

    centre: float
    log_sigma: float


_PRIORS = {
    "mean_sigma": _Prior(0.1, 1.0),
    "mean_degree": _Prior(80.0, 0.7),
    "depth": _Prior(10e3, 0.8),
    "varying_sigma": _Prior(0.04, 1.5),
    "varying_degree": _Prior(120.0, 0.6),
    "correlation_days": _Prior(15.0, 0.8),
    "track_factor": _Prior(1.5, 0.6),
}
_VARYING = ("varying_sigma", "varying_degree", "correlation_days")


def _at_lags(sea: SeaSurface) -> dict[str, Floats]:
    """Each part's covariance in m² at `LAG_CHORD2`."""
    found = {
        name: bands().legendre @ bands().total(one) + one.variances[:2].sum()
        for name, one in sea.spectra.items()
    }
    return {name: found.get(name, 0 * LAG_CHORD2) / GRAVITY**2 for name in ("mean", "varying")}


def _is_sea(one: Empirical) -> bool:
    return one.first.quantity == one.second.quantity == "sea_surface_height"


def less_sea(empiricals: list[Empirical], sea: SeaSurface | None) -> list[Empirical]:
    """C_NN = C_ss − C_ζζ: the sea's part is booked as noise, so that a fit of the gravity field
    leaves it alone.
    """
    if sea is None:
        return empiricals
    covariance = sum(_at_lags(sea).values())
    result = []
    for one in empiricals:
        if _is_sea(one):
            one = replace(one, sums=one.sums.copy())
            one.sums[:, NOISE] += one.sums[:, WINDOW:] @ covariance
        result.append(one)
    return result


def sigma_from_variograms(empiricals: list[Empirical], spectrum: Spectrum) -> float:
    """C_ζζ = C_ss − C_NN: the topography's sigma, for the usual shape of its covariance."""
    usual = SeaSurface()
    tracks = [one for one in empiricals if _is_sea(one) and one.first == one.second]
    plain = Statistics(tracks, bands())
    if not plain.size:
        return usual.mean_sigma
    of_geoid = plain.design @ bands().total(spectrum)
    of_usual_sea = plain.values - Statistics(less_sea(tracks, usual), bands()).values
    # A regression of what the geoid leaves on the usual sea. Each bin's error is in proportion to
    # its size.
    weight = of_usual_sea / (np.abs(of_geoid) + np.abs(of_usual_sea) + 1e-12) ** 2
    variance_factor = weight @ (plain.values - of_geoid) / (weight @ of_usual_sea)
    return usual.mean_sigma * float(np.sqrt(np.clip(variance_factor, 0.1, 100)))


@dataclass(frozen=True, eq=False)
class Patch:
    """Some altimetry of one cell, less the geoid."""

    values: Floats
    geoid_error: Floats
    correlated_noise: Floats
    """Both are covariances."""
    sigma: Floats
    tracks: Floats
    """The covariance of the biases and tilts."""
    vectors: Floats
    time: Floats
    """NaN for a point without a time-varying part."""
    has_mean: Floats
    has_geoid: Floats


def patch_of(observations: Observations, spectrum: Spectrum, compact: bool) -> Patch:
    """A `compact` patch keeps the data's density, and shows short waves; else whole tracks show the
    long ones.
    """
    sea, others = _chosen_for_patch(observations, compact)
    chosen = observations[sea]
    covariance = SpectralCovariance(spectrum)
    has_geoid = _sees(chosen.points, "gravity")
    every = slice(None)
    if others.size and has_geoid.any():
        geoid, error = DenseSolution(covariance, observations[others]).predict_jointly(
            chosen.points
        )
    else:
        geoid = np.zeros(sea.size)
        error = covariance.between(chosen.points, chosen.points).block(every, every)
    design = Design.of(chosen)
    columns = design.matrix.toarray() / np.sqrt(design.prior_weight)
    return Patch(
        values=chosen.value - geoid,
        geoid_error=error,
        correlated_noise=CorrelatedErrors(chosen).block(every, every),
        sigma=chosen.sigma,
        tracks=columns @ columns.T,
        vectors=chosen.points.vectors,
        time=np.where(_sees(chosen.points, "varying"), chosen.points.time, np.nan),
        has_mean=_sees(chosen.points, "mean"),
        has_geoid=has_geoid,
    )


def _sees(points: Points, field: Field) -> Floats:
    """1 for the points whose quantity holds this field, else 0."""
    return np.array([float(field in quantity.fields) for quantity in QUANTITIES])[points.quantity]


def _chosen_for_patch(observations: Observations, compact: bool) -> tuple[Integers, Integers]:
    """The positions of a patch's altimetry, and of the other data that predict its geoid."""
    random = np.random.default_rng(0)
    points = observations.points
    is_oceanic = np.array([quantity.is_oceanic for quantity in QUANTITIES])[points.quantity]
    sea = np.flatnonzero(
        np.array([quantity.is_sea_level for quantity in QUANTITIES])[points.quantity]
    )
    others = random.permutation(np.flatnonzero(~is_oceanic))
    if compact:
        # The mean of the altimetry may lie on land, so the patch is centred on the point nearest to
        # it.
        mean = points.vectors[:, sea].mean(axis=1)
        centre = points.vectors[:, sea[np.argmax(mean @ points.vectors[:, sea])]]
        closeness = centre @ points.vectors
        sea = random.permutation(sea[np.argsort(-closeness[sea], kind="stable")[: 2 * _SEA_POINTS]])
        others = others[np.argsort(-closeness[others], kind="stable")]
    else:
        tracks = [sea[index] for index in indices_by_label(observations.track[sea])]
        each = max(_PER_TRACK, math.ceil(_SEA_POINTS / len(tracks)))
        sea = np.concatenate(
            [
                random.permutation(tracks[number])[:each]
                for number in random.permutation(len(tracks))
            ]
        )
    is_aloft = points.height[others] > _ALOFT
    others = np.concatenate([others[is_aloft][: _OTHER_POINTS // 4], others[~is_aloft]])
    return np.sort(sea[:_SEA_POINTS]), np.sort(others[:_OTHER_POINTS])


@dataclass(frozen=True)
class SeaFit:
    sea: SeaSurface
    track_factor: float
    """On the sigmas of the tracks' corrections."""
    level_with_geoid: float
    """The region's mean topography in metres, as sea surface heights show it."""
    level_without_geoid: float


def fit_sea(patches: list[Patch], first_sigma: float, fixed: Mapping[str, float]) -> SeaFit:
    """The most probable statistics under weak priors.

    Those that `fixed` names are taken as given.
    """
    fixed = dict(fixed)
    if not any(np.isfinite(patch.time).any() for patch in patches):
        fixed = {name: _PRIORS[name].centre for name in _VARYING} | {"varying_sigma": 0.0} | fixed
    free = [name for name in _PRIORS if name not in fixed]
    centre = np.log([_PRIORS[name].centre for name in free])
    spread = np.array([_PRIORS[name].log_sigma for name in free])
    lags = [_lags(patch) for patch in patches]

    def trial(patches: list[Patch], scaled: Floats) -> tuple[float, SeaFit]:
        values = dict(zip(free, np.exp(centre + spread * scaled).tolist(), strict=True)) | fixed
        track_factor = values.pop("track_factor")
        sea = SeaSurface(**values)
        cost, levels = _cost_and_levels(patches, lags, sea, track_factor)
        return cost, SeaFit(sea, track_factor, *levels.tolist())

    usual = trial(patches, np.zeros(len(free)))[1]
    rescaled = [_with_fitted_geoid_error(*pair, usual) for pair in zip(patches, lags, strict=True)]
    start = np.array(
        [
            np.log(first_sigma / _PRIORS[name].centre) if name == "mean_sigma" else 0.0
            for name in free
        ]
    )
    best = most_probable(
        lambda scaled: trial(rescaled, scaled)[0], start, sum(one.values.size for one in patches)
    )
    return trial(rescaled, best)[1]


def _with_fitted_geoid_error(patch: Patch, lags: tuple[Integers, Floats], fit: SeaFit) -> Patch:
    """The field is rougher in some patches than their cell's spectrum says.

    That must not pass for a rough sea.

    The geoid's error rules the short waves, so a rough guess at the sea is enough to size it.
    """

    def scaled(by: Floats) -> Patch:
        return replace(patch, geoid_error=patch.geoid_error * np.exp(_GEOID_ERROR_SPREAD * by[0]))

    def cost(by: Floats) -> float:
        return _cost_and_levels([scaled(by)], [lags], fit.sea, fit.track_factor)[0]

    return (
        scaled(most_probable(cost, np.zeros(1), patch.values.size))
        if patch.has_geoid.any()
        else patch
    )


def _cost_and_levels(
    patches: list[Patch], lags: list[tuple[Integers, Floats]], sea: SeaSurface, track_factor: float
) -> tuple[float, Floats]:
    """−2 ln likelihood of all patches, and the sea's level in the data with the geoid and in those
    without.

    The patches are independent but for the two levels x. With N x = b their normal equations,
    summed over the patches, the cost is Σ (yᵀC⁻¹y + ln |C|) − bᵀx + ln |N|.
    """
    at_lags = _at_lags(sea)
    mean = at_lags["mean"]
    varying = at_lags["varying"]
    cost = 0.0
    normal = np.eye(2) / _LEVEL_SIGMA**2
    right = np.zeros(2)
    for patch, (lag, share) in zip(patches, lags, strict=True):
        matrix = patch.geoid_error + patch.correlated_noise + track_factor**2 * patch.tracks
        _add_sea(
            lag, share, patch.has_mean, patch.time, mean, varying, sea.correlation_days, matrix
        )
        adjustment = Adjustment.of(
            matrix, patch.sigma, patch.values, np.empty((patch.values.size, 0))
        )
        cost = cost + adjustment.misfit + adjustment.log_determinant
        # Given the levels' design A in place of covariances, a prediction returns AᵀC⁻¹y and
        # AᵀC⁻¹A.
        design = np.column_stack([patch.has_geoid, patch.has_mean - patch.has_geoid])
        own_right, own_normal = adjustment.predict_jointly(design)
        normal += own_normal
        right += own_right
    levels = np.linalg.solve(normal, right).astype(float)
    return cost - right @ levels + np.linalg.slogdet(normal).logabsdet, levels


def _lags(patch: Patch) -> tuple[Integers, Floats]:
    """For each pair of points, the lag below their distance, and the share of the way to the next
    lag.
    """
    chord2 = ((patch.vectors[:, :, None] - patch.vectors[:, None]) ** 2).sum(axis=0)
    lag = (np.searchsorted(LAG_CHORD2, chord2, side="right") - 1).clip(0, LAG_CHORD2.size - 2)
    return lag, (chord2 - LAG_CHORD2[lag]) / np.diff(LAG_CHORD2).clip(1e-30)[lag]


@kernel
def _add_sea(
    lag: Integers,
    share: Floats,
    has_mean: Floats,
    time: Floats,
    mean: Floats,
    varying: Floats,
    days: float,
    out: Floats,
) -> None:
    """Add C_mean(ψ) + C_varying(ψ) exp(−|Δt|/days) to the upper triangle, from their values at the
    lags.
    """
    for i in range(time.size):
        for j in range(i, time.size):
            k = lag[i, j]
            upper = share[i, j]
            out[i, j] += has_mean[i] * has_mean[j] * (mean[k] + upper * (mean[k + 1] - mean[k]))
            apart = abs(time[i] - time[j]) / days
            if apart < _UNCORRELATED:
                out[i, j] += np.exp(-apart) * (varying[k] + upper * (varying[k + 1] - varying[k]))
