"""Fitting the sea's covariance to what altimetry has beyond the geoid.

The residual geoid is the larger part of a sea surface height, and a small patch cannot tell the
two apart. So the geoid that a cell's other data predict is first taken off each patch, and the
covariance of its error stands in for the gravity field's.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tilegeo.collocation.dense import DenseSolution
from tilegeo.covariance.binning import NOISE, WINDOW
from tilegeo.covariance.empirical import Empirical
from tilegeo.covariance.model import Covariance
from tilegeo.covariance.sea_surface import GRAVITY, SeaSurface
from tilegeo.covariance.statistics import bands
from tilegeo.field.observations import Observations
from tilegeo.field.points import LAYER_TOPS
from tilegeo.model.fitting import ERROR_PRIOR, fitted
from tilegeo.model.groups import KINDS, Group
from tilegeo.model.likelihood import Part, Prior
from tilegeo.model.model import Model
from tilegeo.model.patches import Patches
from tilegeo.model.signal import Basin, Sea
from tilegeo.numerics.arrays import Floats, Integers

SEA_CELLS = 16
"""Strong currents fill only a small part of a sea. Patches from fewer cells may all miss them."""
_SEA_POINTS = 450
_PER_TRACK = 18
"""In a patch, and on each of its tracks: enough to tell a bias and a tilt from the sea."""
_OTHER_POINTS = 3500
"""Of the data that predict a patch's geoid. Up to a quarter of them are from satellites."""
_GEOID_PRIOR = Prior(0.35)
"""Of each patch's factor on the geoid's error. A rough field must not pass for a rough sea."""
_PUBLISHED_MEAN = 0.02
_PUBLISHED_PRIOR = Prior(0.5)
"""In metres, the usual error of a published mean topography; and how well that is known."""
_HIDING_GEOID = 0.1
"""In metres. A geoid that errs by more would pass for the short waves of the topography."""
_SHORE_BESIDE_GEOID = 100.0
"""In km. The geoid is roughest at the coast, and a shorter length would make jets of that."""
_OF_TIME = ("varying_sigma", "varying_degree", "correlation_days", "slow_ratio")
_PASS_LENGTH_PRIOR = Prior(0.3)
_FAINT = 1 / 3
"""A pass's smooth error under this share of its white noise changes nothing, and is dropped."""
_LEAST_WHITE = 0.1
"""As a share of the smooth error. A filter leaves next to no white noise, but solvers need some."""


def less_sea(empiricals: list[Empirical], sea: SeaSurface | None) -> list[Empirical]:
    """C_NN = C_ss − C_ζζ: the sea's part is booked as noise, so that a fit leaves it alone."""
    if sea is None:
        return empiricals
    spectra = sea.spectra.values()
    at_lags = sum(
        bands().legendre @ bands().total(one) + one.variances[:2].sum() for one in spectra
    )
    result = []
    for one in empiricals:
        if one.first.quantity == one.second.quantity == "sea_surface_height":
            one = replace(one, sums=one.sums.copy())
            one.sums[:, NOISE] += one.sums[:, WINDOW:] @ at_lags / GRAVITY**2
        result.append(one)
    return result


@dataclass(frozen=True, eq=False)
class SeaPatch:
    """Some altimetry of one cell less the geoid, and the covariance of that geoid's error."""

    observations: Observations
    geoid_error: Floats


def sea_patch(observations: Observations, covariance: Covariance, is_compact: bool) -> SeaPatch:
    """A compact patch shows the short waves. The others have whole tracks, for the long ones.

    The `covariance` is the gravity field's.
    """
    sea, others = _chosen(observations, is_compact)
    # In the order in which `Patches` will have them.
    chosen = observations[sea[np.argsort(observations.points.group_label[sea], kind="stable")]]
    points = chosen.points
    if not others.size or not points.sees("gravity").any():
        return SeaPatch(chosen, covariance.between(points, points).block(slice(None), slice(None)))
    geoid, error = DenseSolution(covariance, observations[others]).predict_jointly(points)
    return SeaPatch(replace(chosen, value=chosen.value - geoid), error)


def _chosen(observations: Observations, is_compact: bool) -> tuple[Integers, Integers]:
    """The positions of a patch's altimetry, and of the other data that predict its geoid."""
    points = observations.points
    sea = np.flatnonzero(points.is_of_sea)
    others = np.flatnonzero(~points.is_of_sea)
    if is_compact:
        # The mean of the altimetry may lie on land, so the patch is centred on the nearest point.
        mean = points.vectors[:, sea].mean(axis=1)
        centre = points.vectors[:, sea[np.argmax(mean @ points.vectors[:, sea])]]
        distance = -(centre @ points.vectors)
        sea = np.sort(sea[np.argsort(distance[sea], kind="stable")[: 2 * _SEA_POINTS]])
        others = others[np.argsort(distance[others], kind="stable")]
    else:
        track, _ = pd.factorize(observations.track[sea])
        each = max(_PER_TRACK, math.ceil(_SEA_POINTS / (track.max() + 1)))
        by_track = pd.Series(sea).groupby(track).head(each)
        sea = by_track.to_numpy()[np.argsort(track[by_track.index], kind="stable")]
    is_aloft = points.height[others] > LAYER_TOPS[1]
    others = np.concatenate([others[is_aloft][: _OTHER_POINTS // 4], others[~is_aloft]])
    return sea[:_SEA_POINTS], others[:_OTHER_POINTS]


def starting_sea(
    fixed: Mapping[str, float], *, has_published_mean: bool, is_plain: bool
) -> tuple[Sea, dict[str, Prior]]:
    """The sea from which the fit starts, and the priors of what is not `fixed`."""
    sea = Sea.plain(Sea()) if is_plain else Sea()
    priors = sea.priors()
    if has_published_mean:
        # A short record cannot tell the mean from eddies that last, so this prior must.
        sea = replace(sea, mean_sigma=_PUBLISHED_MEAN)
        priors["mean_sigma"] = _PUBLISHED_PRIOR
    if has_published_mean or not {"mean_sigma", "mean_degree"}.isdisjoint(fixed):
        sea = replace(sea, jet_sigma=0.0)
    if "correlation_days" in fixed:
        sea = replace(sea, slow_ratio=0.0)
    sea = replace(sea, **fixed)  # type: ignore[arg-type]
    free = [name for name in priors if name not in fixed and 0 < getattr(sea, name) < math.inf]
    return sea, {name: priors[name] for name in free}


def with_sea(
    model: Model,
    cut: list[SeaPatch],
    sea: Sea,
    priors: Mapping[str, Prior],
    noisy: Collection[str] = (),
    record_days: float = 0.0,
) -> Model:
    """With the most probable sea, and errors of the passes.

    The groups that are `noisy` have a noise that was only estimated, and is fitted again.
    `record_days` is as in `Sea`.
    """
    observations = Observations.concatenate([patch.observations for patch in cut])
    points = observations.points
    is_timed = np.isfinite(points.time) & points.sees("varying")
    priors = dict(priors)
    is_unseen = "varying_sigma" in priors and not is_timed.any()
    if not is_timed.any():
        sea = replace(sea, varying_sigma=0.0) if is_unseen else sea
        priors = {name: prior for name, prior in priors.items() if name not in _OF_TIME}

    if points.sees("gravity").all():
        sea, priors = _beside_geoid(sea, priors, cut, is_timed=bool(is_timed.any()))

    groups = dict(model.groups)
    timed = set(model.group_names(observations)[is_timed])
    priors |= {f"noise_factor of {name}": ERROR_PRIOR for name in noisy if name in timed}
    for name, group in model.groups.items():
        if group.kind == "swath":
            priors |= {f"{key} of {name}": ERROR_PRIOR for key in ("bias_sigma", "drift_sigma")}
        if group.kind == "pass":
            bias_sigma, drift_sigma = KINDS["pass"].priors(group)
            groups[name] = replace(group, bias_sigma=bias_sigma, drift_sigma=drift_sigma)
            free = [key for key in ("bias_sigma", "drift_sigma") if math.isinf(getattr(group, key))]
            priors |= {f"{key} of {name}": ERROR_PRIOR for key in free}

    # The plain means serve as the levels during the fit, which then refines them.
    has_geoid = np.column_stack([points.sees("gravity"), ~points.sees("gravity")])
    design = (has_geoid & points.has_sea_level[:, None]).astype(float)
    levels = np.linalg.lstsq(design, observations.value)[0]
    # Whoever describes the varying part by its keys describes all of it.
    basin = Basin() if set(_OF_TIME) <= set(priors) else None
    priors |= {} if basin is None else basin.priors()
    of_sea = Model(sea=sea, basin=basin, groups=groups, threshold=model.threshold)
    data = of_sea.applied(replace(observations, value=observations.value - design @ levels))
    sizes = [len(patch.observations) for patch in cut]
    patches = Patches(data, np.split(np.arange(len(data)), np.cumsum(sizes)[:-1]))
    names = [f"geoid of patch {number}" for number in range(len(cut))]
    geoid = Part.known([patch.geoid_error for patch in cut], np.repeat(names, sizes))
    # Those means have taken some of the sea's long waves, the more the fewer the patches are.
    columns = [design[block.rows] * Sea.mean_sigma for block in patches.blocks]
    of_levels = Part.known([own @ own.T / len(cut) for own in columns])
    priors |= dict.fromkeys(names, _GEOID_PRIOR)
    smooth = [name for name, group in groups.items() if group.is_smooth]
    priors |= {f"correlated_sigma of {name}": ERROR_PRIOR for name in smooth}
    priors |= {f"correlation_length of {name}": _PASS_LENGTH_PRIOR for name in smooth}
    estimate = fitted(of_sea, patches, priors, [geoid, of_levels])
    normal, right = estimate.precision.normal_equations(design)
    levels += np.linalg.lstsq(normal, right)[0]

    # Where only one kind of data shows a level, that serves for both.
    level, without_geoid = np.where(design.any(axis=0), levels, levels.sum()).tolist()
    sea = replace(sea, level=level, level_without_geoid=without_geoid, record_days=record_days)
    if record_days and is_unseen:  # only the scatter of the cycles then tells of the eddies
        of_means = np.mean(observations.correlated_sigma[points.is_sea_level] ** 2)
        sea = replace(sea, varying_sigma=math.sqrt(of_means / sea.fading.mean_over(record_days)))
    found = replace(model, sea=sea, basin=basin, groups=groups).times(estimate.factors)
    stated = pd.Series(observations.sigma).groupby(model.group_names(observations)).median()
    settled = {name: _settled(found.groups[name], stated.get(name, math.inf)) for name in smooth}
    return replace(found, groups=found.groups | settled)


def _beside_geoid(
    sea: Sea, priors: dict[str, Prior], cut: list[SeaPatch], *, is_timed: bool
) -> tuple[Sea, dict[str, Prior]]:
    """The start of the fit where all heights hold the geoid, whose errors must not pass for sea."""
    # A patch's geoid would take the jets for its own error, and leave them too weak.
    priors = {name: prior for name, prior in priors.items() if name != "jet_sigma"}
    if "shore_length" in priors:
        sea = replace(sea, shore_length=_SHORE_BESIDE_GEOID)
        priors = priors | {"shore_length": priors["barrier_length"]}
    if np.median(np.concatenate([np.diag(one.geoid_error) for one in cut])) < _HIDING_GEOID**2:
        return sea, priors
    hidden = ["mean_degree"] if is_timed else ["mean_degree", "depth"]
    return sea, {name: prior for name, prior in priors.items() if name not in hidden}


def _settled(group: Group, stated: float) -> Group:
    """A group with a smooth error, whose observations state this white noise."""
    share = group.correlated_sigma / stated
    if share < _FAINT * group.noise_factor:
        return replace(group, correlated_sigma=0.0, correlation_length=0.0, is_smooth=False)
    return replace(group, noise_factor=max(group.noise_factor, _LEAST_WHITE * share))
