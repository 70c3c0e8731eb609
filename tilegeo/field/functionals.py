"""How each quantity follows from a known field: from a global model, and from the residual terrain.

A `Quantity` names one function of each kind. They return SI units, and follow Heiskanen and Moritz
(1967), chapter 2.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tilegeo.numerics.arrays import Floats


class KnownField(Protocol):
    """A disturbing potential T at some points.

    Each member is computed when it is first asked for.
    """

    @property
    def potential(self) -> Floats:
        """T in m²/s²."""

    @property
    def gradient(self) -> tuple[Floats, Floats, Floats]:
        """The derivatives of T towards east, north and up, in m/s²."""

    @property
    def second_radial_derivative(self) -> Floats:
        """∂²T/∂r² in 1/s²."""

    @property
    def tensor(self) -> Floats:
        """The second derivatives in 1/s², with the shape (3, 3, points).

        The axes are east, north and radially up.
        """

    @property
    def radius(self) -> Floats:
        """r in metres."""

    @property
    def gamma(self) -> Floats:
        """Normal gravity γ in m/s²."""


class ModelField(KnownField, Protocol):
    """The field of a global model, which is large enough to need exact ellipsoidal geometry."""

    @property
    def potential_offset(self) -> float:
        """W₀ − U₀ in m²/s²."""

    def gamma_below(self, depth: Floats) -> Floats:
        """Normal gravity in m/s², `depth` metres below the points."""


def nothing(field: KnownField) -> Floats:
    """Zero, for quantities of the sea alone, in which the gravity field has no part."""
    return np.zeros(field.radius.shape)


def potential(field: KnownField) -> Floats:
    """T."""
    return field.potential


def second_radial_derivative(field: KnownField) -> Floats:
    """∂²T/∂r²."""
    return field.second_radial_derivative


@dataclass(frozen=True)
class TensorElement:
    """The derivative of T along two of the axes east, north and up."""

    first: int
    second: int

    def __call__(self, field: KnownField) -> Floats:
        return field.tensor[self.first, self.second]


def deflection_north(field: KnownField) -> Floats:
    """ξ = −(∂T/∂north)/γ."""
    _, north, _ = field.gradient
    return -north / field.gamma


def deflection_east(field: KnownField) -> Floats:
    """η = −(∂T/∂east)/γ."""
    east, _, _ = field.gradient
    return -east / field.gamma


def bruns_height(field: KnownField) -> Floats:
    """Bruns' formula, ζ = T/γ."""
    return field.potential / field.gamma


def height_above_datum(model: ModelField) -> Floats:
    """Bruns' formula for a datum of potential W₀: ζ = (T − (W₀ − U₀))/γ."""
    return (model.potential - model.potential_offset) / model.gamma


def linear_disturbance(field: KnownField) -> Floats:
    """δg = −∂T/∂h."""
    _, _, up = field.gradient
    return -up


def exact_disturbance(model: ModelField) -> Floats:
    """δg = |g| − γ, where the vector g is normal gravity plus the gradient of T."""
    east, north, up = model.gradient
    return np.sqrt((model.gamma - up) ** 2 + north**2 + east**2) - model.gamma


def spherical_anomaly(field: KnownField) -> Floats:
    """The fundamental equation in spherical approximation, Δg = −∂T/∂r − 2T/r."""
    return linear_disturbance(field) - 2 * field.potential / field.radius


def exact_anomaly(model: ModelField) -> Floats:
    """Δg = |g| at the point, less γ on the telluroid, which lies ζ below it."""
    on_telluroid = model.gamma_below(height_above_datum(model))
    return exact_disturbance(model) + model.gamma - on_telluroid
