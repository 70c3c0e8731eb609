"""Exponential, logarithm and arc tangent as plain arithmetic, for use inside kernels.

The C library's functions take one number at a time, and a loop that calls them cannot use vector
instructions. These are written into the loop by the compiler, and then take a tenth of the time.
"""

import math

import numpy as np

from tilegeo.numerics.arrays import inlined

_LN_2 = math.log(2)
_ROOT_2 = math.sqrt(2)
_MANTISSA_BITS = 52
_EXPONENT_OF_ONE = 1023
_SINGLE_MANTISSA_BITS = 23
_SINGLE_EXPONENT_OF_ONE = 127
_TAN_PI_8 = _ROOT_2 - 1
_FARTHEST = np.float32(60.0)
"""exp(−60) is nothing beside 1, and still a normal number in single precision."""
_DECAY_TERMS = tuple(np.float32((-1) ** k / math.factorial(k)) for k in range(7, -1, -1))
_ODD_RECIPROCALS = tuple(1 / (2 * k + 1) for k in range(9, -1, -1))
# Taylor's series of arctan(x)/x would need twice as many terms as this interpolation in x².
_ARCTAN_TERMS = tuple(
    np.polynomial.Chebyshev.interpolate(
        lambda square: np.arctan(square**0.5) / square**0.5, 10, (0, _TAN_PI_8**2)
    )
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
    .tolist()
)


@inlined
def _horner(terms: tuple[float, ...], x: float) -> float:
    total = terms[0]
    for term in terms[1:]:
        total = total * x + term
    return total


@inlined
def decay(x: np.float32) -> np.float32:
    """exp(−x) for x ≥ 0, to 10⁻⁷ as the covariances' tables are.

    It is 2⁻ᵏ exp(−r), with |r| ≤ ln(2)/2.

    In single precision, a vector holds twice the numbers, and the series needs half the terms.
    """
    x = x if x < _FARTHEST else _FARTHEST
    halvings = np.int32(x * np.float32(1 / _LN_2) + np.float32(0.5))
    scale = np.int32((_SINGLE_EXPONENT_OF_ONE - halvings) << _SINGLE_MANTISSA_BITS).view(np.float32)
    return scale * _horner(_DECAY_TERMS, x - np.float32(halvings) * np.float32(_LN_2))


@inlined
def inverse_sinh(x: float) -> float:
    """arsinh x = ln(x + √(x² + 1)), for x ≥ 0."""
    return logarithm(x + math.sqrt(x * x + 1))


@inlined
def logarithm(x: float) -> float:
    """ln x for x > 0, to rounding.

    With x = 2ᵏ m and m within a factor √2 of 1, ln m = 2 artanh((m − 1)/(m + 1)).
    """
    exponent = (np.float64(x * _ROOT_2).view(np.int64) >> _MANTISSA_BITS) - _EXPONENT_OF_ONE
    mantissa_bits = np.float64(x).view(np.int64) - (exponent << _MANTISSA_BITS)
    mantissa = np.int64(mantissa_bits).view(np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    return np.int32(exponent) * _LN_2 + 2 * ratio * _horner(_ODD_RECIPROCALS, ratio * ratio)


@inlined
def arctangent(top: float, bottom: float) -> float:
    """arctan(top/bottom) to 10⁻¹⁴, and 0 if `top` is.

    The angle is turned by a multiple of 45° to within 22.5°.
    """
    a = abs(top)
    b = abs(bottom)
    is_flat = a <= _TAN_PI_8 * b
    is_steep = b < _TAN_PI_8 * a
    turn = 0.0 if is_flat else math.pi / 2 if is_steep else math.pi / 4
    rise = a if is_flat else -b if is_steep else a - b
    run = b if is_flat else a if is_steep else a + b
    tangent = rise / (run + 1e-300)
    return math.copysign(turn + tangent * _horner(_ARCTAN_TERMS, tangent * tangent), top * bottom)
