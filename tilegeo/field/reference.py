"""The reference model that is removed from observations and restored to predictions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from tilegeo.errors import InputError
from tilegeo.field.ellipsoid import (
    EARTH_RADIUS,
    ELLIPSOIDS,
    IHRS_POTENTIAL,
    geocentric,
    normal_gravity,
    normal_zonals,
)
from tilegeo.field.functionals import exact_anomaly, height_above_datum
from tilegeo.field.harmonics import HarmonicModel
from tilegeo.field.points import Points
from tilegeo.field.quantities import MILLIGAL, quantity_named
from tilegeo.field.separation import plate_separation
from tilegeo.field.synthesis import Synthesis
from tilegeo.field.terrain import ROCK_DENSITY
from tilegeo.numerics.arrays import Floats

_NAMED_LEVELS = {"IHRS": IHRS_POTENTIAL, "ellipsoid": None}


def potential_named(w0: float | str | None) -> float | None:
    """W₀ in m²/s², or None for the ellipsoid's own."""
    return _NAMED_LEVELS[w0] if isinstance(w0, str) else w0


@dataclass(frozen=True, eq=False)
class ReferenceField:
    """A harmonic model less the normal field of an ellipsoid, in exact ellipsoidal geometry.

    With `zero_degree`, T includes the difference between the model's GM and the ellipsoid's, and
    heights refer to the level surface of potential `w0` (m²/s², or "IHRS"; by default the
    "ellipsoid"'s own).
    """

    model: HarmonicModel
    ellipsoid: str = "GRS80"
    zero_degree: bool = True
    w0: float | str | None = None

    def __post_init__(self) -> None:
        if self.ellipsoid not in ELLIPSOIDS:
            raise InputError(
                f"{self.ellipsoid!r} is not a known ellipsoid. Use one of: {', '.join(ELLIPSOIDS)}."
            )
        if isinstance(self.w0, str) and self.w0 not in _NAMED_LEVELS:
            raise InputError(
                f'{self.w0!r} is no zero level. Give w0 in m²/s², or as "IHRS" or "ellipsoid".'
            )
        if self._given_potential is not None and not self.zero_degree:
            raise InputError(
                "w0 is part of the zero-degree term. Set zero_degree to true, or leave w0 out."
            )

    @property
    def zero_degree_height(self) -> float:
        """The zero-degree term of the height anomaly in metres, at 45° latitude."""
        potential = self._disturbing.cosine[0, 0] * self.model.gm / EARTH_RADIUS
        gamma = normal_gravity(45.0, 0.0, self.ellipsoid)
        return float((potential - self._potential_offset) / gamma)

    def evaluate(
        self,
        quantity: str,
        longitude: ArrayLike,
        latitude: ArrayLike,
        height: ArrayLike | None = None,
        *,
        threads: int = 1,
    ) -> Floats:
        """The quantity in its unit, at geodetic coordinates (degrees) and ellipsoidal heights (m).

        For "geoid", `height` is that of the ground, and the result is the geoid under it: the
        height anomaly there, plus the separation under a Bouguer plate of 2,670 kg/m³.

        Without a height, the points lie on the ellipsoid, and "geoid" is the height anomaly there.
        That is the geoid at sea. Under land it is too high, by about 0.1 m under 1,000 m of rock
        and 1 m under 3,000 m.
        """
        if height is None:
            on_ellipsoid = self.at(longitude, latitude, 0.0, threads=threads)
            return on_ellipsoid("height_anomaly" if quantity == "geoid" else quantity)
        return self.at(longitude, latitude, height, threads=threads)(quantity)

    def at(
        self, longitude: ArrayLike, latitude: ArrayLike, height: ArrayLike, *, threads: int = 1
    ) -> Callable[[str], Floats]:
        """As `evaluate`, but a function of the quantity's name.

        All quantities share one sum of the series.
        """
        shape = np.broadcast(longitude, latitude, height).shape
        points = Points.of("potential", longitude, latitude, height)
        field = _ModelAtPoints(
            self._disturbing, self.ellipsoid, self._potential_offset, points, threads
        )

        def value_of(quantity: str) -> Floats:
            if quantity == "geoid":
                return _geoid_under(points, field).reshape(shape)
            wanted = quantity_named(quantity)
            return (wanted.reference_value(field) / wanted.unit_in_si).reshape(shape)

        return value_of

    @property
    def _given_potential(self) -> float | None:
        return potential_named(self.w0)

    @property
    def _potential_offset(self) -> float:
        """W0 − U0 in m²/s²."""
        own = ELLIPSOIDS[self.ellipsoid].reference_normal_gravity_potential
        return (self._given_potential or own) - own

    @cached_property
    def _disturbing(self) -> HarmonicModel:
        """The coefficients of T: the model's, less those of the normal field."""
        cosine = self.model.cosine.copy()
        # Zonals above the model's last degree stay out, like everything else up there.
        zonals = normal_zonals(self.ellipsoid, self.model.gm, self.model.radius)[: cosine.shape[0]]
        cosine[: zonals.size, 0] -= zonals
        if not self.zero_degree:
            cosine[0, 0] = 0.0
        return replace(self.model, cosine=cosine)


class _ModelAtPoints:
    """A model of T as a `functionals.ModelField`."""

    def __init__(
        self,
        model: HarmonicModel,
        ellipsoid: str,
        potential_offset: float,
        points: Points,
        threads: int,
    ) -> None:
        self._model = model
        self._ellipsoid = ellipsoid
        self._points = points
        self._threads = threads
        self._geocentric_latitude, self.radius = geocentric(
            points.latitude, points.height, ellipsoid
        )
        self.gamma = normal_gravity(points.latitude, points.height, ellipsoid)
        self.potential_offset = potential_offset

    @cached_property
    def _synthesis(self) -> Synthesis:
        return Synthesis(
            self._model,
            self._points.longitude,
            self._geocentric_latitude,
            self.radius,
            self._threads,
        )

    @cached_property
    def potential(self) -> Floats:
        return self._synthesis.potential()

    @cached_property
    def gradient(self) -> tuple[Floats, Floats, Floats]:
        """The series' gradient, turned from geocentric axes to the ellipsoid's normal."""
        east, northward, outward = self._synthesis.gradient()
        tilt = np.radians(self._points.latitude - self._geocentric_latitude)
        north = northward * np.cos(tilt) - outward * np.sin(tilt)
        up = outward * np.cos(tilt) + northward * np.sin(tilt)
        return east, north, up

    @cached_property
    def tensor(self) -> Floats:
        return self._synthesis.tensor()

    @property
    def second_radial_derivative(self) -> Floats:
        return self.tensor[2, 2]

    def gamma_below(self, depth: Floats) -> Floats:
        return normal_gravity(self._points.latitude, self._points.height - depth, self._ellipsoid)


def _geoid_under(ground: Points, field: _ModelAtPoints) -> Floats:
    """The geoid height in metres: N = ζ + (Δg − 2πGρH) H/γ̄.

    ζ and Δg are those on the ground (Heiskanen and Moritz, 1967, section 8-13).
    """
    height_anomaly = height_above_datum(field)
    anomaly = exact_anomaly(field) / MILLIGAL
    geoid = height_anomaly
    for _ in range(2):  # H is h − N, and each round gains three digits
        height = ground.height - geoid
        geoid = height_anomaly + plate_separation(anomaly, ground.latitude, height, ROCK_DENSITY)
    return geoid
