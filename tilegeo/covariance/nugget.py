"""A data set's white noise, by maximum likelihood on small patches, where signal and noise part
most clearly.
"""

import numpy as np
from scipy.spatial import cKDTree

from tilegeo.covariance.model import SpectralCovariance
from tilegeo.covariance.patches import contrasts
from tilegeo.covariance.prior import Removed, prior_spectrum
from tilegeo.errors import InputError
from tilegeo.field.observations import Observations
from tilegeo.numerics.arrays import Floats
from tilegeo.numerics.threads import in_parallel

_PATCH = 200
_MOST_PATCHES = 16
_FEWEST = 30
_GROSS = 4.0
_MOST_DROPPED = 10
_LEAST_SIGNAL = 1e-2
_MOST_SIGNAL = 1e2
"""Its variance, as a share of the data's."""
_DEPTHS = (0.0, 1e3, 2.5e3, 6e3, 15e3)
_NOISE = np.geomspace(0.003, 1.2, 80)
"""The candidates, as shares of the data's spread.

Gridded data have no white noise, but the solver needs some.
"""
_SIGNAL_TO_NOISE = np.geomspace(_LEAST_SIGNAL / _NOISE[-1] ** 2, _MOST_SIGNAL / _NOISE[0] ** 2, 100)
"""The candidates for the ratio of the variances."""


def estimate_sigma(observations: Observations) -> float:
    """The noise of residual observations of one quantity, in its unit; their own sigmas are not
    looked at.

    It includes whatever signal is too short for the data to resolve.
    """
    if len(observations) < _FEWEST:
        raise InputError(
            f"The noise cannot be told from fewer than {_FEWEST} observations. Give a `sigma`."
        )
    vectors = observations.points.vectors.T
    centres = np.random.default_rng(0).permutation(len(vectors))[
        : min(_MOST_PATCHES, -(-len(vectors) // _PATCH))
    ]
    nearest = cKDTree(vectors).query(vectors[centres], min(_PATCH, len(vectors)))[1]
    patches = [(index, contrasts(observations[index])) for index in np.sort(nearest, axis=1)]
    if not (
        patches := [(index, basis) for index, basis in patches if basis.shape[1] >= _FEWEST // 3]
    ):
        raise InputError("The tracks are too short to tell the noise from. Give a `sigma`.")
    spread = np.sqrt(
        np.mean([np.mean((observations.value[index] @ basis) ** 2) for index, basis in patches])
    )
    if not spread > 1e-9:
        raise InputError("The values do not vary, so their noise cannot be told. Give a `sigma`.")
    indices = [index for index, _ in patches]
    points = observations.points[np.concatenate(indices)].as_gravity_field()
    prior = prior_spectrum(Removed(180)).lowered(max(0.0, -points.height.min()))
    matrices = [
        SpectralCovariance(prior.lowered(depth)).between(points, points) for depth in _DEPTHS
    ]

    def costs_of(number: int) -> Floats:
        own = slice(number * nearest.shape[1], (number + 1) * nearest.shape[1])
        return _cleaned_costs(
            observations[indices[number]], [one.block(own, own) for one in matrices], spread
        )

    cost = np.sum(in_parallel(costs_of, range(len(patches))), axis=0)
    # A flat prior on sigma: unseen noise is not taken for none.
    likely = np.exp((cost.min() - cost) / 2) * _NOISE
    return float(f"{spread * (likely @ _NOISE) / likely.sum():.2g}")


def _cleaned_costs(patch: Observations, signals: list[Floats], spread: float) -> Floats:
    """`_costs` without the patch's gross errors, which would pass for noise."""
    kept = np.arange(len(patch))
    for _ in range(_MOST_DROPPED):
        own = patch[kept]
        costs, ratio = _costs(
            own.value / spread, contrasts(own), [one[np.ix_(kept, kept)] for one in signals]
        )
        if ratio.max() < _GROSS:
            break
        kept = np.delete(kept, ratio.argmax())
    return costs


def _costs(values: Floats, basis: Floats, signals: list[Floats]) -> tuple[Floats, Floats]:
    """−2 ln likelihood for each candidate noise, at the signal's best amplitude and depth; and
    leave-one-out ratios.

    Along the signal's axes, the variances are σ² s with s = 1 + r × power, for the noise σ and the
    ratio r. So the cost Σ y²/(σ² s) + ln(σ² s) needs its sums only once for each ratio.
    """
    best = np.full(_NOISE.size, np.inf)
    ratio = np.zeros(values.size)
    amplitude = _SIGNAL_TO_NOISE[:, None] * _NOISE**2
    is_allowed = (amplitude >= _LEAST_SIGNAL) & (amplitude <= _MOST_SIGNAL)
    for signal in signals:
        power, axes = np.linalg.eigh(basis.T @ signal @ basis)
        shape = 1 + _SIGNAL_TO_NOISE[:, None] * power.clip(0) / power.mean()
        squares = (1 / shape) @ (values @ basis @ axes) ** 2
        logarithms = np.log(shape).sum(axis=1)
        cost = squares[:, None] / _NOISE**2 + logarithms[:, None] + power.size * np.log(_NOISE**2)
        cost[~is_allowed] = np.inf
        if cost.min() < best.min():
            (row, column) = np.unravel_index(cost.argmin(), cost.shape)
            axes = basis @ axes
            weighted = axes / (shape[row] * _NOISE[column] ** 2)
            ratio = np.abs(weighted @ (values @ axes)) / np.sqrt(
                (weighted * axes).sum(axis=1).clip(1e-9)
            )
        best = np.minimum(best, cost.min(axis=0))
    return best, ratio
