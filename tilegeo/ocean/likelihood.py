"""Fitting the sea's covariance to what altimetry has beyond the geoid.

The tracks' variograms give C_ss = C_NN + C_ζζ, and so a first topography. But the residual geoid is the larger part,
and its sampling error swamps that difference. So the fit goes on, by maximum likelihood, on patches of altimetry from
which the geoid that the other data predict has been taken, with the covariance of that geoid's error.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from tilegeo.arrays import Floats, Integers, indices_by_label, kernel
from tilegeo.collocation.adjustment import Adjustment
from tilegeo.collocation.dense import DenseSolution
from tilegeo.collocation.likelihood import most_probable
from tilegeo.collocation.parameters import Design
from tilegeo.covariance.binning import LAG_CHORD2, NOISE, WINDOW
from tilegeo.covariance.empirical import Empirical
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.covariance.noise import coloured_covariance
from tilegeo.covariance.sea_surface import GRAVITY, SeaSurface
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.covariance.statistics import Statistics, bands
from tilegeo.field.observations import Observations
from tilegeo.field.quantities import QUANTITIES

_SEA_POINTS, _PER_TRACK, _OTHER_POINTS = 450, 18, 3500
_PRIORS = {
    # The centre and the standard deviation of the logarithm.
    "mean_sigma": (0.1, 1.0),
    "mean_degree": (80.0, 0.7),
    "depth": (10e3, 0.8),
    "varying_sigma": (0.04, 1.5),
    "varying_degree": (120.0, 0.6),
    "correlation_days": (15.0, 0.8),
    "track_factor": (1.5, 0.6),
}
_VARYING = ("varying_sigma", "varying_degree", "correlation_days")


def _at_lags(sea: SeaSurface) -> dict[str, Floats]:
    """Each part's covariance in m² at `LAG_CHORD2`."""
    found = {name: bands().legendre @ bands().total(one) + one.variances[:2].sum() for name, one in sea.spectra.items()}
    return {name: found.get(name, 0 * LAG_CHORD2) / GRAVITY**2 for name in ("mean", "varying")}


def _is_sea(one: Empirical) -> bool:
    return one.first.quantity == one.second.quantity == "sea_surface_height"


def less_sea(empiricals: list[Empirical], sea: SeaSurface | None) -> list[Empirical]:
    """C_NN = C_ss − C_ζζ: the sea's part is booked as noise, so that a fit of the gravity field leaves it alone."""
    if sea is None:
        return empiricals
    covariance, result = sum(_at_lags(sea).values()), []
    for one in empiricals:
        if _is_sea(one):
            one = replace(one, sums=one.sums.copy())
            one.sums[:, NOISE] += one.sums[:, WINDOW:] @ covariance
        result.append(one)
    return result


def sigma_from_variograms(empiricals: list[Empirical], spectrum: Spectrum) -> float:
    """C_ζζ = C_ss − C_NN: the topography's sigma, for the usual shape of its covariance."""
    tracks, usual = [one for one in empiricals if _is_sea(one) and one.first == one.second], SeaSurface()
    plain, reduced = Statistics(tracks, bands()), Statistics(less_sea(tracks, usual), bands())
    if not plain.size:
        return usual.mean_sigma
    geoid, unit = plain.design @ bands().total(spectrum), plain.values - reduced.values
    weight = unit / (np.abs(geoid) + np.abs(unit) + 1e-12) ** 2
    return usual.mean_sigma * float(np.sqrt(np.clip(weight @ (plain.values - geoid) / (weight @ unit), 0.1, 100)))


@dataclass(frozen=True, eq=False)
class Patch:
    """Some altimetry of one cell, less the geoid."""

    values: Floats
    known: Floats
    """The covariance of the geoid's error and of correlated noise."""
    sigma: Floats
    tracks: Floats
    """The covariance of the biases and tilts."""
    vectors: Floats
    time: Floats
    """NaN for a point without a time-varying part."""
    has_mean: Floats
    has_geoid: Floats


def patch_of(observations: Observations, spectrum: Spectrum, compact: bool) -> Patch:
    """A `compact` patch keeps the data's density, and shows short waves; else whole tracks show the long ones."""
    random, points = np.random.default_rng(0), observations.points
    oceanic = np.array([quantity.is_oceanic for quantity in QUANTITIES])[points.quantity]
    sea, others = np.flatnonzero(oceanic), random.permutation(np.flatnonzero(~oceanic))
    if compact:
        centre = points.vectors[:, sea].mean(axis=1)
        closeness = points.vectors[:, sea[np.argmax(centre @ points.vectors[:, sea])]] @ points.vectors
        sea = random.permutation(sea[np.argsort(-closeness[sea], kind="stable")[: 2 * _SEA_POINTS]])
        others = others[np.argsort(-closeness[others], kind="stable")]
    else:
        tracks = [sea[index] for index in indices_by_label(observations.track[sea])]
        each = max(_PER_TRACK, -(-_SEA_POINTS // len(tracks)))
        sea = np.concatenate([random.permutation(tracks[number])[:each] for number in random.permutation(len(tracks))])
    chosen, covariance = observations[np.sort(sea[:_SEA_POINTS])], SpectralCovariance(spectrum)
    values, known = chosen.value, coloured_covariance(covariance, chosen).block(slice(None), slice(None))
    has_mean, has_geoid, has_varying = (
        np.array([float(name in quantity.fields) for quantity in QUANTITIES])[chosen.points.quantity]
        for name in ("mean", "gravity", "varying")
    )
    if others.size and has_geoid.any():
        aloft = points.height[others] > 25e3
        kept = np.concatenate([others[aloft][: _OTHER_POINTS // 4], others[~aloft]])[:_OTHER_POINTS]
        geoid, error = DenseSolution(covariance, observations[np.sort(kept)]).predict_jointly(chosen.points)
        prior = covariance.between(chosen.points, chosen.points).block(slice(None), slice(None))
        values, known = values - geoid, known - prior + error
    design = Design.of(chosen)
    columns = design.matrix.toarray() / np.sqrt(design.prior_weight)
    time = np.where(has_varying, chosen.points.time, np.nan)
    return Patch(values, known, chosen.sigma, columns @ columns.T, chosen.points.vectors, time, has_mean, has_geoid)


@dataclass(frozen=True)
class SeaFit:
    sea: SeaSurface
    track_factor: float
    """On the sigmas of the tracks' corrections."""
    level_with_geoid: float
    """The region's mean topography in metres, as sea surface heights show it."""
    level_without_geoid: float


def fit_sea(patches: list[Patch], first_sigma: float, fixed: Mapping[str, float]) -> SeaFit:
    """The most probable statistics under weak priors. Those that `fixed` names are taken as given."""
    fixed = dict(fixed)
    if not any(np.isfinite(patch.time).any() for patch in patches):
        fixed = {name: _PRIORS[name][0] for name in _VARYING} | {"varying_sigma": 0.0} | fixed
    free = [name for name in _PRIORS if name not in fixed]
    centre, spread = np.log([_PRIORS[name][0] for name in free]), np.array([_PRIORS[name][1] for name in free])
    geometry = [_lags(patch) for patch in patches]

    def trial(scaled: Floats) -> tuple[float, SeaFit]:
        values = dict(zip(free, np.exp(centre + spread * scaled).tolist(), strict=True)) | fixed
        factor = values.pop("track_factor")
        parts = _at_lags(sea := SeaSurface(**values))
        # Two levels are common to all patches, and have a prior of a few metres.
        cost, normal, right = 0.0, np.eye(2) / 9, np.zeros(2)
        for patch, (lag, share) in zip(patches, geometry, strict=True):
            matrix = patch.known + factor**2 * patch.tracks
            _add_sea(
                lag, share, patch.has_mean, patch.time, parts["mean"], parts["varying"], sea.correlation_days, matrix
            )
            adjustment = Adjustment.of(matrix, patch.sigma, patch.values, np.empty((patch.values.size, 0)))
            levels = np.column_stack([patch.has_geoid, patch.has_mean - patch.has_geoid])
            projected, weight = adjustment.predict_jointly(levels)
            cost, normal, right = (
                cost + adjustment.misfit + adjustment.log_determinant,
                normal + weight,
                right + projected,
            )
        level = np.linalg.solve(normal, right)
        return cost - right @ level + np.linalg.slogdet(normal)[1], SeaFit(sea, factor, *level.tolist())

    start = np.array([np.log(first_sigma / _PRIORS[name][0]) if name == "mean_sigma" else 0.0 for name in free])
    return trial(most_probable(lambda x: trial(x)[0], start, sum(patch.values.size for patch in patches)))[1]


def _lags(patch: Patch) -> tuple[Integers, Floats]:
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
    """To the upper triangle."""
    for i in range(time.size):
        for j in range(i, time.size):
            k, upper = lag[i, j], share[i, j]
            out[i, j] += has_mean[i] * has_mean[j] * (mean[k] + upper * (mean[k + 1] - mean[k]))
            apart = abs(time[i] - time[j]) / days
            if apart < 20:
                out[i, j] += np.exp(-apart) * (varying[k] + upper * (varying[k + 1] - varying[k]))
