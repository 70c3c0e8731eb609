"""A data set's white noise, by maximum likelihood on small patches, where signal and noise part most clearly."""

import numpy as np
from scipy.linalg import null_space
from scipy.spatial import cKDTree

from tilegeo.arrays import Floats
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.covariance.prior import Removed, prior_spectrum
from tilegeo.errors import InputError
from tilegeo.field.observations import Observations

_PATCH, _MOST_PATCHES, _FEWEST = 200, 16, 30
_DEPTHS = (0.0, 1e3, 2.5e3, 6e3, 15e3)
_NOISE = np.geomspace(0.003, 1.2, 80)
"""The candidates, as shares of the data's spread. Gridded data have no white noise, but the solver needs some."""


def estimate_sigma(observations: Observations) -> float:
    """The noise of residual observations of one quantity, in its unit; their own sigmas are not looked at.

    It includes whatever signal is too short for the data to resolve.
    """
    if len(observations) < _FEWEST:
        raise InputError(f"The noise cannot be told from fewer than {_FEWEST} observations. Give a `sigma`.")
    vectors = observations.points.vectors.T
    centres = np.random.default_rng(0).permutation(len(vectors))[: min(_MOST_PATCHES, -(-len(vectors) // _PATCH))]
    nearest = cKDTree(vectors).query(vectors[centres], min(_PATCH, len(vectors)))[1]
    patches = [(patch, _contrasts(patch)) for patch in (observations[np.sort(index)] for index in nearest)]
    if not (patches := [(patch, basis) for patch, basis in patches if basis.shape[1] >= _FEWEST // 3]):
        raise InputError("The tracks are too short to tell the noise from. Give a `sigma`.")
    spread = np.sqrt(np.mean([np.mean((patch.value @ basis) ** 2) for patch, basis in patches]))
    if not spread > 1e-9:
        raise InputError("The values do not vary, so their noise cannot be told. Give a `sigma`.")
    costs = np.array([_costs(patch, basis, spread) for patch, basis in patches])
    # Each patch has its own roughness; the noise is common to all. The median patch keeps gross errors out of it.
    own = _NOISE[costs.argmin(axis=1)]
    sound = own <= 3 * max(np.median(own), _NOISE[costs.sum(axis=0).argmin()] / 2)
    cost = costs[sound].sum(axis=0)
    likely = np.exp((cost.min() - cost) / 2) * _NOISE  # a flat prior on sigma: unseen noise is not taken for none
    return float(f"{spread * (likely @ _NOISE) / likely.sum():.2g}")


def _contrasts(patch: Observations) -> Floats:
    """Orthonormal combinations of the values from which their mean, biases and tilts drop out."""
    columns = [np.ones(len(patch))]
    for index in patch.tracks():
        for values in (1.0, patch.along_track(index)) if patch.tilt_sigma[index[0]] > 0 else (1.0,):
            columns.append(np.zeros(len(patch)))
            columns[-1][index] = values
    return null_space(np.array(columns))


def _costs(patch: Observations, basis: Floats, spread: float) -> Floats:
    """−2 ln likelihood for each candidate noise, at the best amplitude and depth of the signal."""
    points, best = patch.points.as_gravity_field(), np.full(_NOISE.size, np.inf)
    amplitudes, lowest = np.geomspace(1e-2, 1e2, 40)[:, None, None], max(0.0, -points.height.min())
    for depth in _DEPTHS:
        covariance = SpectralCovariance(prior_spectrum(Removed(180)).lowered(depth + lowest))
        signal, axes = np.linalg.eigh(
            basis.T @ covariance.between(points, points).block(slice(None), slice(None)) @ basis
        )
        variance = amplitudes * signal.clip(0) / signal.mean() + _NOISE[:, None] ** 2
        cost = ((patch.value @ basis @ axes / spread) ** 2 / variance + np.log(variance)).sum(axis=2)
        best = np.minimum(best, cost.min(axis=0))
    return best
