"""The reference model that is removed from observations and restored to predictions."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from tilegeo.arrays import Floats
from tilegeo.errors import InputError
from tilegeo.field.ellipsoid import EARTH_RADIUS, ELLIPSOIDS, geocentric, normal_gravity, normal_zonals
from tilegeo.field.harmonics import HarmonicModel, Synthesis
from tilegeo.field.points import Points
from tilegeo.field.quantities import quantity_named


@dataclass(frozen=True, eq=False)
class ReferenceField:
    """A harmonic model less the normal field of an ellipsoid, evaluated with exact ellipsoidal geometry.

    With `zero_degree`, T includes the difference between the model's GM and the ellipsoid's, and heights refer to the
    level surface of potential `w0` (m²/s²; by default the ellipsoid's own).
    """

    model: HarmonicModel
    ellipsoid: str = "GRS80"
    zero_degree: bool = True
    w0: float | None = None

    def __post_init__(self) -> None:
        if self.ellipsoid not in ELLIPSOIDS:
            raise InputError(f"{self.ellipsoid!r} is not a known ellipsoid. Use one of: {', '.join(ELLIPSOIDS)}.")
        if self.w0 is not None and not self.zero_degree:
            raise InputError("w0 is part of the zero-degree term. Set zero_degree to true, or leave w0 out.")

    @property
    def zero_degree_height(self) -> float:
        """The zero-degree term of the height anomaly in metres, at 45° latitude."""
        potential = self._disturbing.cosine[0, 0] * self.model.gm / EARTH_RADIUS - self._potential_offset
        return float(potential / normal_gravity(45.0, 0.0, self.ellipsoid))

    def evaluate(
        self, quantity: str, longitude: ArrayLike, latitude: ArrayLike, height: ArrayLike = 0.0, *, threads: int = 1
    ) -> Floats:
        """The quantity, in its unit, at geodetic coordinates (degrees) and heights above the ellipsoid (m)."""
        shape = np.broadcast(longitude, latitude, height).shape
        points = Points.of(quantity, longitude, latitude, height)
        return (self._in_si(quantity, points, threads) / quantity_named(quantity).unit_in_si).reshape(shape)

    def _in_si(self, quantity: str, points: Points, threads: int) -> Floats:
        latitude, radius = geocentric(points.latitude, points.height, self.ellipsoid)
        synthesis = Synthesis(self._disturbing, points.longitude, latitude, radius, threads)
        degree = np.arange(self._disturbing.max_degree + 1.0)
        gamma = normal_gravity(points.latitude, points.height, self.ellipsoid)

        def height_anomaly() -> Floats:
            return (synthesis.potential() - self._potential_offset) / gamma

        def gradient() -> tuple[Floats, Floats, Floats]:
            """Of T, towards up, north and east."""
            outward = -synthesis.potential(degree + 1) / radius
            north, east = synthesis.horizontal_gradient()
            tilt = np.radians(points.latitude - latitude)  # of the ellipsoid's normal against the radius
            return outward * np.cos(tilt) + north * np.sin(tilt), north * np.cos(tilt) - outward * np.sin(tilt), east

        def disturbance() -> Floats:
            up, north, east = gradient()
            return np.sqrt((gamma - up) ** 2 + north**2 + east**2) - gamma

        if "gravity" not in (about := quantity_named(quantity)).fields:
            return np.zeros(len(points))
        if about.direction:
            return -gradient()[1 if about.direction == "north" else 2] / gamma
        if about.is_height:
            return height_anomaly()
        match quantity:
            case "potential":
                return synthesis.potential()
            case "potential_rr":
                return synthesis.potential((degree + 1) * (degree + 2)) / radius**2
            case "gravity_disturbance":
                return disturbance()
            case "gravity_anomaly":
                on_telluroid = normal_gravity(points.latitude, points.height - height_anomaly(), self.ellipsoid)
                return disturbance() + gamma - on_telluroid
        raise NotImplementedError(quantity)

    @property
    def _potential_offset(self) -> float:
        """W0 − U0 in m²/s²."""
        return 0.0 if self.w0 is None else self.w0 - ELLIPSOIDS[self.ellipsoid].reference_normal_gravity_potential

    @cached_property
    def _disturbing(self) -> HarmonicModel:
        cosine = self.model.cosine.copy()
        # Zonals above the model's last degree stay out, like everything else up there.
        zonals = normal_zonals(self.ellipsoid, self.model.gm, self.model.radius)[: cosine.shape[0]]
        cosine[: zonals.size, 0] -= zonals
        if not self.zero_degree:
            cosine[0, 0] = 0.0
        return replace(self.model, cosine=cosine)
