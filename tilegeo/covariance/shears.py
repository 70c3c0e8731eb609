"""Covariances of the gradient tensor's horizontal shear, with scalars, slopes and itself.

A shear is A : ∇∇T for the traceless tensor A = (p q + q p)/2, where p and q = up × p are level unit
vectors. With p to the east it is T_en, and with p to the south-east (T_ee − T_nn)/2.

Take axes u along the great circle from the first point to the second, and w across it. A shear has
the parts a₊ = A_uu and a× = A_uw, a slope towards f has f_u and f_w, and a scalar has 1 and 0.
Every covariance is

    E × (the product of the first parts) + O × (the product of the second parts)

For K(t) with t = cos ψ and s = sin² ψ, differentiating gives:

    with a scalar   E = s K″
    with a slope    E = √s (2t K″ − s K‴)                     O = 2 √s K″
    with a shear    E = s² K⁗ − 4t s K‴ + 2 (1 + t²) K″      O = 4t K″ − 4 s K‴

K‴ and K⁗ are huge at short distances. Legendre's equation, with λ = n(n + 1), replaces them by
series of K″'s size:

    s P‴ = 4t P″ − (λ − 2) P′          s² P⁗ = 6t s P‴ − (λ − 6) s P″
"""

from collections.abc import Callable

import numpy as np

from tilegeo.covariance.slopes import differentiated, sine_squared_curvature
from tilegeo.field.quantities import spin_factor
from tilegeo.numerics.arrays import Floats, inlined, kernel

_COINCIDENT = 1e-24
"""Points with a smaller s = sin² ψ have no great circle, and any direction serves."""


def series_for(other_spin: int) -> list[Callable[[Floats], Floats]]:
    """What turns the terms of a shear and another quantity into the series that `turn` needs."""

    def of(
        operation: Callable[[Floats], Floats], less: float | None = None
    ) -> Callable[[Floats], Floats]:
        def series(terms: Floats) -> Floats:
            n = np.arange(float(terms.shape[-1]))
            weights = terms / np.maximum(spin_factor(2, n) * spin_factor(other_spin, n), 1.0)
            if less is not None:
                weights = weights * (n * (n + 1) - less)
            return operation(weights)

        return series

    if other_spin == 0:
        return [of(sine_squared_curvature)]
    second_derivative = of(lambda weights: differentiated(differentiated(weights)))
    all_series = [second_derivative, of(differentiated, 2), of(sine_squared_curvature, 6)]
    return all_series[: other_spin + 1]


@inlined
def _parts(spin: int, along: float, across: float) -> tuple[float, float]:
    if spin == 2:
        return -along * across, (along * along - across * across) / 2
    return (along, across) if spin == 1 else (1.0, 0.0)


@kernel
def turn(
    rows: Floats, columns: Floats, row_spin: int, column_spin: int, tabulated: Floats, out: Floats
) -> None:
    """From the values of `series_for` to the covariance.

    Rows 5 to 7 of the packed points hold p or f.
    """
    other_spin = min(row_spin, column_spin)
    for i in range(rows.shape[1]):
        x = rows[0, i]
        y = rows[1, i]
        z = rows[2, i]
        a = rows[5, i]
        b = rows[6, i]
        c = rows[7, i]
        for j in range(columns.shape[1]):
            p = columns[5, j]
            q = columns[6, j]
            r = columns[7, j]
            dx = columns[0, j] - x
            dy = columns[1, j] - y
            dz = columns[2, j] - z
            t = 1 - (dx * dx + dy * dy + dz * dz) / 2
            wx = y * dz - z * dy
            wy = z * dx - x * dz
            wz = x * dy - y * dx
            sine = np.sqrt(wx * wx + wy * wy + wz * wz)
            per_sine = 1 / (sine + 1e-300)
            onwards = 1.0
            if sine * sine < _COINCIDENT:
                dx, dy, dz = (a, b, c) if row_spin else (p, q, r)
                wx = y * dz - z * dy
                wy = z * dx - x * dz
                wz = x * dy - y * dx
                per_sine = 1.0
                onwards = t
            along = (a * dx + b * dy + c * dz) * per_sine
            across = (a * wx + b * wy + c * wz) * per_sine
            row_even, row_odd = _parts(row_spin, along, across)
            along = onwards * (p * dx + q * dy + r * dz) * per_sine
            across = (p * wx + q * wy + r * wz) * per_sine
            column_even, column_odd = _parts(column_spin, along, across)

            even = tabulated[0, i, j]
            odd = 0.0
            if other_spin:
                curved = tabulated[0, i, j]
                third = 4 * t * curved - tabulated[1, i, j]  # s K‴
                if other_spin == 1:
                    signed = sine if row_spin == 2 else -sine
                    even = signed * (2 * t * curved - third)
                    odd = 2 * signed * curved
                else:
                    even = 2 * t * third - tabulated[2, i, j] + 2 * (1 + t * t) * curved
                    odd = 4 * (t * curved - third)
            out[i, j] = even * row_even * column_even + odd * row_odd * column_odd
