"""The terms of the signal. docs/model.md has their formulas."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from tilegeo.covariance.coastal import CoastalCovariance
from tilegeo.covariance.fitting import Knots
from tilegeo.covariance.model import Covariance, SpectralCovariance
from tilegeo.covariance.sea_surface import Fading, SeaSurface
from tilegeo.covariance.spectrum import MAX_DEGREE, Spectrum
from tilegeo.covariance.sums import ConstantCovariance, summed
from tilegeo.covariance.varying import ExponentialCovariance, ShortCovariance
from tilegeo.field.ellipsoid import EARTH_RADIUS, normal_gravity
from tilegeo.field.points import Points
from tilegeo.field.surface import Surface
from tilegeo.model.likelihood import Prior
from tilegeo.model.shore import shore_coordinates
from tilegeo.numerics.arrays import Floats

_FIRST_SHORT = 400.0
"""The degree at which waves begin to turn from long to short, unless the field is rough."""
_MOST_BENT = 100.0
"""In m², as in `first_short_degree`. As ln D changes by 1 over some 50 km, this allows 2 mm."""
_FINE_LENGTH = 300.0
"""In metres, of the signal beyond the spectrum, whose shortest half wave is 900 m."""
_JET_DEGREE = 300.0
_JET_DEPTH = 10e3
"""Jets and standing gyres are as wide as usual eddies, however smooth a region's own may be."""
_BASIN_DEGREE = 30.0
_BASIN_DEPTH = 100e3
"""A basin swings in waves of a thousand kilometres, and has next to no currents."""


def parameter(centre: float, spread: float, unit: str = "") -> Any:
    """A field that the likelihood may fit. Its logarithm has a normal prior of this `spread`."""
    return field(default=centre, metadata={"spread": spread, "unit": unit})


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """One independent part of the signal.

    A parameter whose name ends in "sigma" scales a variance component. The others shape it.
    """

    is_local: ClassVar[bool] = False
    """Whether the local strength scales it."""
    of_correlation: ClassVar[tuple[str, ...]] = ()
    """The parameters that shape its `correlation`, and none of its components."""

    @abstractmethod
    def covariance(self, strength: Surface | None) -> Covariance: ...

    def priors(self) -> dict[str, Prior]:
        return {one.name: Prior(one.metadata["spread"]) for one in fields(self) if one.metadata}

    def components(self) -> dict[str, Self]:
        """The term cut into its variance components, by the parameter that scales each."""
        sigmas = [name for name in self.priors() if name.endswith("sigma")]
        return {own: self.times({name: 1.0 * (name == own) for name in sigmas}) for own in sigmas}

    def correlation(self, points: Points) -> Floats:
        """A matrix by which the sum of its components is multiplied, element by element."""
        return np.ones((len(points), len(points)))

    def times(self, factors: Mapping[str, float]) -> Self:
        """With each parameter that `factors` names multiplied by its factor."""
        names = [one.name for one in fields(self) if one.name in factors]
        return replace(self, **{name: getattr(self, name) * factors[name] for name in names})


@dataclass(frozen=True, eq=False)
class Waves(Term):
    """A harmonic field, the same everywhere. The likelihood scales each octave of its spectrum."""

    spectrum: Spectrum
    split: int = 1
    """The first degree above the removed model."""

    def covariance(self, strength: Surface | None) -> Covariance:
        return SpectralCovariance(self.spectrum)

    @property
    def _knots(self) -> Knots:
        # Scattered data cannot tell narrower bands apart, and longer waves hardly vary in a gap.
        return Knots(self.split, spacing=math.log(2), first=100)

    def _octaves(self) -> dict[str, Floats]:
        """The share of each degree in each octave, by the name of its scale."""
        shares = self._knots.basis(self.spectrum.degrees).T
        return dict(zip(self._names(), shares, strict=True))

    def _names(self) -> list[str]:
        return [f"degree {degree:.0f}" for degree in self._knots.degree]

    def priors(self) -> dict[str, Prior]:
        """The spectrum from which the fit starts is good to a factor of e in variance."""
        places = zip(self._names(), self._knots.position, strict=True)
        return {name: Prior(0.5, position) for name, position in places} | super().priors()

    def components(self) -> dict[str, Self]:
        variances = self.spectrum.variances
        gravity = variances * self.spectrum.degrees**2
        return {
            name: replace(self, spectrum=Spectrum(variances * share))
            for name, share in self._octaves().items()
            if share @ gravity > 1e-9 * gravity.sum()
        }

    def times(self, factors: Mapping[str, float]) -> Self:
        scaled = super().times(factors)
        if factors.keys().isdisjoint(self._names()):
            return scaled
        octaves = self._octaves().items()
        scale = sum(factors.get(name, 1.0) ** 2 * share for name, share in octaves)
        return replace(scaled, spectrum=Spectrum(self.spectrum.variances * scale))


@dataclass(frozen=True, eq=False)
class ShortWaves(Waves):
    """The part of the spectrum that is stronger in some places than in others.

    Stations on a ridge and in a valley differ by more than their distance explains, which the
    `height_scale` allows for. It is infinite if gravity does not depend on the ground.
    """

    is_local = True
    of_correlation = ("height_scale",)
    first_degree: float = _FIRST_SHORT
    height_scale: float = parameter(1500.0, 2.0, "m")

    def covariance(self, strength: Surface | None) -> Covariance:
        if strength is None and math.isinf(self.height_scale):
            return super().covariance(None)
        return ShortCovariance(self.spectrum, strength, self.height_scale)

    def components(self) -> dict[str, Self]:
        octaves = super().components().items()
        return {name: replace(octave, height_scale=math.inf) for name, octave in octaves}

    def correlation(self, points: Points) -> Floats:
        return ShortCovariance(self.spectrum, None, self.height_scale).in_height(points)


@dataclass(frozen=True, eq=False)
class FineSignal(Term):
    """The gravity that is too short for the spectrum."""

    is_local = True
    fine_sigma: float = parameter(0.3, 1.0, "mGal")

    def covariance(self, strength: Surface | None) -> Covariance:
        return ExponentialCovariance("fine", self.fine_sigma, _FINE_LENGTH, strength)


@dataclass(frozen=True, eq=False)
class GravityLevel(Term):
    """A constant in gravity near the ground, such as an error of its datum.

    It is no harmonic field, so maps of gravity keep it and the geoid does not. There, one mGal
    would make a decimetre.
    """

    level_sigma: float = parameter(0.3, 1.0, "mGal")

    def covariance(self, strength: Surface | None) -> Covariance:
        return ConstantCovariance(
            lambda points: np.where(points.is_surface_gravity, self.level_sigma, 0.0)
        )


@dataclass(frozen=True, eq=False)
class GroundError(Term):
    """The error that gravity near the ground has over whole districts, whoever measured it.

    Like the level, it stays in maps of gravity and out of the geoid.
    """

    error_sigma: float = parameter(0.3, 1.5, "mGal")
    error_length: float = parameter(100.0, 0.5, "km")
    size: Surface | None = None
    """E, the local factor on its sigma."""

    def covariance(self, strength: Surface | None) -> Covariance:
        return ExponentialCovariance("ground", self.error_sigma, 1e3 * self.error_length, self.size)


@dataclass(frozen=True)
class Sea(SeaSurface, Term):
    """The mean dynamic topography and the sea level's variation about it.

    In the open sea, their covariance in space is that of `SeaSurface`.
    """

    mean_sigma: float = parameter(0.1, 1.0, "m")
    mean_degree: float = parameter(80.0, 0.7)
    varying_sigma: float = parameter(0.04, 1.5, "m")
    varying_degree: float = parameter(250.0, 0.6)
    correlation_days: float = parameter(15.0, 0.8, "days")
    depth: float = parameter(10e3, 0.8, "m")
    jet_sigma: float = parameter(0.025, 0.3, "m")
    """Of the mean's jets and standing gyres, which its long waves would not foretell.

    Only a long record or dense gravity can tell them from eddies and the geoid, so the prior is
    narrow. With it, the mean bends over 14 to 220 km as DUACS's of the Mediterranean does.
    """
    slow_ratio: float = parameter(1.0, 0.7)
    """Of the variation that lasts a season to the rest, as sigmas."""
    time_order: float = 1.5
    """Of Matérn's correlation in time: 1.5 is smooth, and 0.5 the exponential."""
    barrier_length: float = parameter(45.0, 0.5, "km")
    shore_length: float = parameter(30.0, 0.15, "km")
    """The units of the first two `shore_coordinates`, and of the third.

    Few heights lie near enough to a shore to tell the third, so its prior is narrow.
    """
    size: Surface | None = None
    """S, the local factor on its sigmas."""
    record_days: float = 0.0
    """The length of the record whose cycles were stacked, or 0 if none were.

    The eddies' mean over that time is one field in all its profiles, and no part of the mean sea.
    """
    level: float = 0.0
    level_without_geoid: float = 0.0
    """The region's mean topography in metres, in sea surface heights and in the other data."""
    datum_sigma: float = 0.0
    """The error of that level, which no data can show."""

    @classmethod
    def plain(cls, surface: SeaSurface) -> Self:
        """That sea, which has no coasts."""
        given = {one.name: getattr(surface, one.name) for one in fields(SeaSurface)}
        given |= {"barrier_length": math.inf, "shore_length": math.inf}
        return cls(**given, jet_sigma=0.0, slow_ratio=0.0, time_order=0.5)

    @cached_property
    def spectra(self) -> dict[str, Spectrum]:
        spectra = super().spectra
        jets = SeaSurface(self.jet_sigma, _JET_DEGREE, depth=_JET_DEPTH).spectra
        means = [own["mean"].variances for own in (spectra, jets) if "mean" in own]
        return spectra | {"mean": Spectrum(np.sum(means, axis=0))} if means else spectra

    @property
    def fading(self) -> Fading:
        slow_share = self.slow_ratio**2 / (1 + self.slow_ratio**2)
        return Fading(float(self.correlation_days), self.time_order > 1, slow_share)

    def covariance(self, strength: Surface | None) -> Covariance:
        is_open = math.isinf(self.barrier_length) and math.isinf(self.shore_length)
        own = SpectralCovariance(None, self) if is_open and not self.size else self.coastal("sea")
        if not (self.record_days and self.varying_sigma):
            return own
        sigma = self.varying_sigma * math.sqrt(self.fading.mean_over(self.record_days))
        eddies = replace(self, mean_sigma=0.0, jet_sigma=0.0, varying_sigma=sigma)
        return summed([own, replace(eddies.coastal("record"), times=_as_one_day)])

    def coastal(self, name: str) -> CoastalCovariance:
        lengths = np.array([[self.barrier_length], [self.barrier_length], [self.shore_length]])
        return CoastalCovariance(
            name, self, lambda *at: shore_coordinates(*at) / lengths, self.size
        )


def _as_one_day(points: Points) -> Floats:
    """One time for all heights that have none, as a stack's profiles; and none for the others."""
    return np.where(points.is_sea_level & np.isnan(points.time), 0.0, np.nan)


@dataclass(frozen=True, eq=False)
class Basin(Term):
    """The rise and fall of whole basins under the wind, which is wider and quicker than eddies."""

    basin_sigma: float = parameter(0.015, 1.0, "m")
    basin_days: float = parameter(7.0, 0.8, "days")

    def covariance(self, strength: Surface | None) -> Covariance:
        sea = Sea(
            mean_sigma=0.0,
            jet_sigma=0.0,
            varying_sigma=self.basin_sigma,
            varying_degree=_BASIN_DEGREE,
            correlation_days=self.basin_days,
            depth=_BASIN_DEPTH,
            slow_ratio=0.0,
            shore_length=math.inf,
        )
        return sea.coastal("basin")


def short_share(degree: Floats, first_degree: float) -> Floats:
    """The share of each degree's variance that counts as short. From thrice the first, all does.

    It is never quite 0 or 1, so that neither part is empty.
    """
    position = np.log(np.maximum(degree, 1) / first_degree) / np.log(3)
    return (np.sin(np.pi / 2 * position.clip(0, 1)) ** 2).clip(1e-12, 1 - 1e-12)


def first_short_degree(spectrum: Spectrum) -> float:
    """The lowest degree from which the strength D may scale the waves without spoiling the geoid.

    D times a harmonic field is harmonic only where D is smooth beside its waves. A wave of degree
    n, with a geoid height N_n, gets an error of about N_n (R/n) |∇ ln D|. So Σ N_n² (R/n)², over
    the short waves, must stay small: the rougher the field, the later they begin.
    """
    degree = np.maximum(spectrum.degrees, 1)
    bent = spectrum.variances * (EARTH_RADIUS / degree / normal_gravity(45.0, 0.0)) ** 2
    for first in np.geomspace(_FIRST_SHORT, MAX_DEGREE, 40):
        if short_share(degree, first) @ bent < _MOST_BENT**2:
            break
    return float(first)
