"""All that a collocation assumes, as one value."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd

from tilegeo.covariance.model import Covariance
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.covariance.sums import summed
from tilegeo.covariance.varying import strength_at
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.field.surface import Surface
from tilegeo.model.groups import Group, group_name, with_groups
from tilegeo.model.signal import (
    Basin,
    FineSignal,
    GravityLevel,
    GroundError,
    Sea,
    ShortWaves,
    Term,
    Waves,
    short_share,
)
from tilegeo.numerics.arrays import Floats
from tilegeo.numerics.robust import THRESHOLD
from tilegeo.showing import as_html, as_text


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """The signal's terms and the groups' errors of y = s + A x + e, as docs/model.md describes.

    `read_model` gives the one that a cell used, and `Collocation` takes it. Print it to see it.
    """

    waves: Waves | None = None
    _: KW_ONLY
    short_waves: ShortWaves | None = None
    fine: FineSignal | None = None
    gravity_level: GravityLevel | None = None
    ground_error: GroundError | None = None
    sea: Sea | None = None
    basin: Basin | None = None
    strength: Surface | None = None
    """D, by which the short waves and the fine signal are multiplied."""
    groups: dict[str, Group] = field(default_factory=dict)
    """By "data set/track". The group "data set/" serves all its tracks that have none."""
    threshold: float = THRESHOLD
    outliers: Literal["listed", "downweighted", "removed"] = "listed"
    calibration: Surface | None = None
    """c, the factor on all predicted errors."""

    @property
    def terms(self) -> dict[str, Term]:
        """Those of the signal that the model has, by name."""
        parts = {one.name: getattr(self, one.name) for one in fields(self)}
        return {name: part for name, part in parts.items() if isinstance(part, Term)}

    @cached_property
    def covariance(self) -> Covariance:
        """Of the whole signal."""
        return summed([term.covariance(self.strength) for term in self.terms.values()])

    @property
    def spectrum(self) -> Spectrum:
        """Of the gravity field, where the strength is 1."""
        parts = [term for term in self.terms.values() if isinstance(term, Waves)]
        return Spectrum(np.sum([term.spectrum.variances for term in parts], axis=0))

    def with_spectrum(self, spectrum: Spectrum) -> "Model":
        """With another spectrum, which is cut into long and short waves as this one is."""
        assert self.waves is not None
        if self.short_waves is None:
            return replace(self, waves=replace(self.waves, spectrum=spectrum))
        share = short_share(spectrum.degrees, self.short_waves.first_degree)
        return replace(
            self,
            waves=replace(self.waves, spectrum=Spectrum(spectrum.variances * (1 - share))),
            short_waves=replace(self.short_waves, spectrum=Spectrum(spectrum.variances * share)),
        )

    def group_names(self, observations: Observations) -> np.ndarray:
        """The name of each observation's group."""
        names = [group_name(self.groups, track) for track in observations.track_names]
        return np.array(names, object)[observations.track]

    def times(self, factors: Mapping[str, float]) -> "Model":
        """With parameters multiplied. Those of a group are named as in "bias_sigma of saral/"."""
        terms = {name: term.times(factors) for name, term in self.terms.items()}
        groups = {name: group.times(factors, name) for name, group in self.groups.items()}
        return replace(self, groups=groups, **terms)  # type: ignore[arg-type]

    def applied(self, observations: Observations) -> Observations:
        """With the groups' errors, and less their biases and drifts and the sea's level."""
        data = with_groups(observations, self.groups)
        sigma = np.hypot(data.sigma, self.sampling_sigma(data))
        return replace(data, value=data.value - self.level(data.points), sigma=sigma)

    def sampling_sigma(self, data: Observations) -> Floats:
        """By how much a mean of n places misses that of the cap around their centre.

        One place misses a wave by the share 1 − β, for the cap's factor β. So the variance is
        Σ σₙ (1 − 2 β + β²) / n, in which β is nearly the squared factor of a cap of half the area.
        """
        sigma = np.zeros(len(data))
        if (index := np.flatnonzero(data.samples)).size:
            caps = data.points[index]
            at_point, over_half, over_cap = (
                self.covariance.variance(replace(caps, footprint=caps.footprint * math.sqrt(area)))
                for area in (0, 0.5, 1)
            )
            missed = (at_point - 2 * over_half + over_cap).clip(0)
            sigma[index] = np.sqrt(missed / data.samples[index])
        return sigma

    def level(self, points: Points) -> Floats:
        """The known mean of the signal at each point."""
        sea = self.sea or Sea()
        level = np.where(points.sees("gravity"), sea.level, sea.level_without_geoid)
        return level * points.has_sea_level

    def datum_sigma(self, points: Points) -> Floats:
        """The error of that mean, which is the same at all points."""
        return np.where(points.has_sea_level, (self.sea or Sea()).datum_sigma, 0.0)

    def restored(self, points: Points, signal: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """A solver's prediction with the mean put back, and its calibrated error variance."""
        variance = strength_at(self.calibration, points) ** 2 * variance
        variance += self.datum_sigma(points) ** 2
        return signal + self.level(points), variance

    def table(self) -> pd.DataFrame:
        """Each number of the terms: `term`, `parameter`, `value`, `unit`, and any `prior`.

        `prior_spread` is the standard deviation of the prior's logarithm.
        """
        rows = [
            (
                name,
                one.name,
                float(getattr(term, one.name)),
                one.metadata.get("unit", ""),
                one.default if one.metadata else math.nan,
                one.metadata.get("spread", math.nan),
            )
            for name, term in self.terms.items()
            for one in fields(term)
            if isinstance(getattr(term, one.name), Real)
        ]
        rows.append((self.outliers, "threshold", self.threshold, "sigmas", math.nan, math.nan))
        typical = 1.0 if self.calibration is None else float(self.calibration.height.mean())
        rows.append(("errors", "calibration", typical, "", math.nan, math.nan))
        columns = ["term", "parameter", "value", "unit", "prior", "prior_spread"]
        return pd.DataFrame(rows, columns=columns)

    def group_table(self) -> pd.DataFrame:
        """One row for each group."""
        rows = [{"group": name, **vars(group)} for name, group in self.groups.items()]
        return pd.DataFrame(rows, columns=["group", *(one.name for one in fields(Group))])

    def _shown(self) -> tuple[pd.DataFrame, str, pd.DataFrame]:
        strength = np.ones(1) if self.strength is None else self.strength.height
        return (
            self.table(),
            f"The strength runs from {strength.min():.2f} to {strength.max():.2f}.",
            self.group_table().loc[:, "group":"drift_sigma"],
        )

    def __repr__(self) -> str:
        return as_text(*self._shown())

    def _repr_html_(self) -> str:
        return as_html(*self._shown())
