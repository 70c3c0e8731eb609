"""Groups of observations that share their errors, and the kinds of group."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points, principal_axes
from tilegeo.formats.coastlines import is_sea
from tilegeo.model.courses import Course, along
from tilegeo.numerics.arrays import Flags, Floats

_SIGNIFICANT = 3.0
_LEAST_OFFSET = 0.2
"""A survey's offset is believed beyond so many sigmas, and matters beyond so many mGal."""


@dataclass(frozen=True, kw_only=True)
class Errors:
    """In the observations' unit. What is NaN stays as the observations state it."""

    kind: str = ""
    """The region adjusts those in `KINDS`, and each cell a "swath". Other groups have none."""
    noise_factor: float = 1.0
    """On the sigmas of the white noise."""
    correlated_sigma: float = math.nan
    correlation_length: float = math.nan
    """In kilometres."""
    is_smooth: bool = False
    """Whether that error's correlation is a bell, as along an altimeter's pass."""
    bias: float = 0.0
    bias_sigma: float = math.nan
    """What is known of the bias is taken off, and the rest has this prior; infinite if free."""
    drift: float = 0.0
    drift_sigma: float = math.nan
    """The same for the drift, per 100 km along the course."""
    is_grid: bool = False
    """Each node follows from its neighbours, so leaving it out tests nothing."""


@dataclass(frozen=True, kw_only=True)
class Group(Course, Errors):
    """The errors of a survey, a cruise, a flight line, a pass or a grid."""

    def times(self, factors: Mapping[str, float], name: str) -> "Group":
        own = {key: factors.get(f"{key} of {name}") for key in vars(self)}
        changed = {key: getattr(self, key) * factor for key, factor in own.items() if factor}
        return replace(self, **changed)


def group_name(groups: Mapping[str, Group], track: str) -> str:
    return track if track in groups else track.partition("/")[0] + "/"


def with_groups(observations: Observations, groups: Mapping[str, Group]) -> Observations:
    """The observations with their groups' errors, and less their biases and drifts."""
    if not len(observations):
        return observations
    names = np.array([group_name(groups, track) for track in observations.track_names])
    table = pd.DataFrame([vars(groups.get(name, Group())) for name in names])
    own = table.drop(columns="kind").iloc[observations.track]

    def unless_stated(column: str, stated: Floats, unit: float = 1.0) -> Floats:
        return np.where(own[column].isna(), stated, own[column] * unit)

    # The solvers know that errors are shared by their being on one track.
    is_joined = np.array([kind in KINDS and KINDS[kind].is_one_track for kind in table["kind"]])
    names = np.where(is_joined, names, observations.track_names)
    _, first, number = np.unique(names, return_index=True, return_inverse=True)
    known = own["bias"] + own["drift"] * along(own, observations.points)
    chord = unless_stated("correlation_length", observations.correlation_chord, 1e3 / EARTH_RADIUS)
    return replace(
        observations,
        value=observations.value - known.to_numpy(),
        sigma=observations.sigma * own["noise_factor"].to_numpy(),
        track=np.where(is_joined, first[number], np.arange(names.size))[observations.track],
        track_names=names,
        bias_sigma=unless_stated("bias_sigma", observations.bias_sigma),
        tilt_sigma=unless_stated("drift_sigma", observations.tilt_sigma),
        correlated_sigma=unless_stated("correlated_sigma", observations.correlated_sigma),
        correlation_chord=chord,
        is_smooth=own["is_smooth"].to_numpy(bool),
    )


class Kind:
    """How the region adjusts groups of one kind. As it stands, it suits lines that drift."""

    free_sigmas = (100.0, 100.0)
    """The priors of a bias and of a drift for which the user gives none."""
    is_one_track = False
    """Whether all tracks of a group share one bias and one correlated error."""
    is_held_by_model = True
    """Whether the reference model tells the level that all groups have in common."""

    def priors(self, group: Group) -> list[float]:
        """The sigmas of the bias and the drift; 0 for none."""
        stated = np.array([group.bias_sigma, group.drift_sigma])
        return np.where(np.isinf(stated), self.free_sigmas, stated).tolist()

    def ties(self, points: Points) -> Flags:
        """The other observations to which the groups are tied."""
        return np.zeros(len(points), bool)

    def unseen(self, points: Points, is_member: Flags) -> Floats:
        """The design of the long waves, which a tile must not take for biases."""
        return is_member[:, None].astype(float)

    def accepted(self, found: pd.DataFrame, covariance: Any) -> pd.DataFrame:
        """The adjustment's result as it is used. `covariance` is that of the biases."""
        return found

    def in_cell(self, group: Group, found: Any, outside: float, middle: float) -> Group:
        """A cell's group, from its row of the adjustment.

        The cell refines the bias and the drift. Their priors hold only what the share `outside`
        of the window knows, or else the window's data would count twice. The bias is that at the
        `middle` of the window's part of the course.
        """
        bias, bias_sigma = _from_outside(found.bias, found.bias_sigma, group.bias_sigma, outside)
        drift, drift_sigma = _from_outside(
            found.drift, found.drift_sigma, group.drift_sigma, outside
        )
        at_middle = math.hypot(bias_sigma, middle * drift_sigma, found.tare_sigma)
        course = {name: getattr(found, name) for name in vars(Course())}
        bias_sigma = at_middle if group.bias_sigma else 0.0
        return replace(
            group, bias=bias, bias_sigma=bias_sigma, drift=drift, drift_sigma=drift_sigma, **course
        )


def _from_outside(estimate: float, sigma: float, prior: float, share: float) -> tuple[float, float]:
    """An estimate and its sigma, had the data held only this `share` of their information."""
    if not prior:
        return 0.0, 0.0
    share = max(share, 1e-6)
    variance = 1 / (prior**-2 + share * max(sigma**-2 - prior**-2, 0.0))
    return estimate * share * variance / sigma**2, math.sqrt(variance)


class Cruise(Kind):
    """A ship's cruise or a flight line."""

    def ties(self, points: Points) -> Flags:
        """Stations on land have a datum of their own, and meet ships where the DEM is worst."""
        return is_sea(points.longitude, points.latitude) & (points.height == 0)


class Pass(Kind):
    """An altimeter's. No data tell the sea's level or slope from errors common to all passes.

    So only their priors hold these: biases and tilts are zero on average over the region.
    """

    free_sigmas = (0.1, 0.01)
    """In metres. The likelihood starts from these."""
    is_held_by_model = False

    def ties(self, points: Points) -> Flags:
        return points.is_sea_level

    def unseen(self, points: Points, is_member: Flags) -> Floats:
        """A plane for each quantity."""
        level_axes = principal_axes(points.vectors)[:2]
        plane = np.vstack([np.ones(len(points)), level_axes @ points.vectors]).T
        quantities = np.unique(points.quantity)
        return np.hstack([plane * (points.quantity == one)[:, None] for one in quantities])


@dataclass(frozen=True)
class Survey(Kind):
    """Gravity stations of one agency or campaign. Most have no offset, and a few a large one."""

    level_sigma: float = 1.0
    """In mGal. Even a sound survey may miss the reference model by that, as by the atmosphere."""
    free_sigmas = (10.0, 0.0)
    """In mGal. The old Potsdam datum, the largest common offset, is 14 mGal off."""
    is_one_track = True

    def priors(self, group: Group) -> list[float]:
        return list(self.free_sigmas)

    def accepted(self, found: pd.DataFrame, covariance: Any) -> pd.DataFrame:
        """The significant offsets from the survey that is most probably right; 0 for the others.

        A survey is the more probably right, the larger its area and the smaller its bias.
        """
        bias, area, tare = found[["bias", "area", "tare_sigma"]].to_numpy().T
        largest = area.argmax()
        variance = covariance.diagonal()
        of_difference = variance + variance[largest] - 2 * covariance[largest]
        sigma = np.sqrt(of_difference.clip(0) + tare**2 / found["tiles"].to_numpy().clip(1))
        # Among many surveys, one lies far out by chance. So the risk is shared among them.
        significant = -ndtri(ndtr(-_SIGNIFICANT) / (bias.size - 1))
        offset = bias - bias[largest]
        offset *= np.abs(offset) > np.maximum(significant * sigma, _LEAST_OFFSET)
        agreeing_area = (offset[:, None] == offset) @ area
        misfit = (bias[largest] + offset) ** 2 / (variance[largest] + self.level_sigma**2)
        datum = np.argmin(misfit - 2 * np.log(agreeing_area.clip(1e-300)))
        return found.assign(bias=offset - offset[datum], bias_sigma=sigma)

    def in_cell(self, group: Group, found: Any, outside: float, middle: float) -> Group:
        return replace(group, bias=found.bias)


KINDS = {"survey": Survey(), "cruise": Cruise(), "pass": Pass()}
