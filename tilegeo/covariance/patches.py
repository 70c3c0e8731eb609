"""The exact likelihood on small patches of data, which tells short waves apart far better than
binned covariances.
"""

from collections.abc import Mapping

import numpy as np
from scipy.linalg import cho_factor, cho_solve, null_space

from tilegeo.covariance.model import Covariance, SpectralCovariance
from tilegeo.covariance.noise import coloured_covariance
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.numerics.arrays import Floats
from tilegeo.numerics.threads import in_parallel

_COUNT = 4
_SIZE = 400
_WIDENINGS = (1, 4)
"""Every other patch is thinned from a wider area, so that dense data show more than their noise."""


def contrasts(patch: Observations) -> Floats:
    """Orthonormal combinations of the values from which each quantity's mean, the biases and the
    tilts drop out.
    """
    columns = [
        1.0 * (patch.points.quantity == quantity) for quantity in np.unique(patch.points.quantity)
    ]
    for index in patch.tracks():
        for values in (1.0, patch.along_track(index)) if patch.tilt_sigma[index[0]] > 0 else (1.0,):
            columns.append(np.zeros(len(patch)))
            columns[-1][index] = values
    return null_space(np.array(columns))


def _further_errors(patch: Observations, spectra: Mapping[int, Spectrum]) -> Floats:
    """What `coloured_covariance` leaves out: the white noise, and that of the noise spectra."""
    errors = np.diag(patch.sigma**2)
    for track, spectrum in spectra.items():
        if (index := np.flatnonzero(patch.track == track)).size:
            # The potential at height 0 has the factor 1, so its covariance is that of the spectrum
            # itself.
            level = Points.of(
                "potential", patch.points.longitude[index], patch.points.latitude[index]
            )
            errors[np.ix_(index, index)] += (
                SpectralCovariance(spectrum).between(level, level).block(slice(None), slice(None))
            )
    return errors


class Patches:
    """A few patches, taken in turn from several sets of observations: of their lowest that see the
    gravity field.
    """

    def __init__(
        self, sets: list[Observations], noise: list[Mapping[int, Spectrum]] | None = None
    ) -> None:
        """`noise` has, for each set, the degree variances of further errors by the number of their
        track.
        """
        random = np.random.default_rng(0)
        self._patches = []
        seeing = [
            [group for group in one.points.groups if "gravity" in group.quantity.fields]
            for one in sets
        ]
        layer = min((group.layer for groups in seeing for group in groups), default=0)
        pools = [
            (one[np.concatenate(indices)], spectra)
            for one, groups, spectra in zip(sets, seeing, noise or [{}] * len(sets), strict=True)
            if (indices := [group.index for group in groups if group.layer == layer])
        ]
        for number in range(_COUNT if pools else 0):
            pool, spectra = pools[number % len(pools)]
            closeness = pool.points.vectors[:, random.integers(len(pool))] @ pool.points.vectors
            near = np.argsort(-closeness, kind="stable")[: _SIZE * _WIDENINGS[number % 2]]
            patch = pool[np.sort(random.permutation(near)[:_SIZE])]
            self._patches.append((patch, contrasts(patch), _further_errors(patch, spectra)))
        self.lowest = min(
            (float(patch.points.height.min()) for patch, *_ in self._patches), default=0.0
        )

    def cost(self, covariance: Covariance) -> float:
        """−2 ln likelihood, up to a constant."""

        def of_patch(patch: Observations, basis: Floats, errors: Floats) -> float:
            matrix = coloured_covariance(covariance, patch).block(slice(None), slice(None)) + errors
            try:
                factor = cho_factor(basis.T @ matrix @ basis)
            except np.linalg.LinAlgError:
                return np.inf
            values = patch.value @ basis
            return values @ cho_solve(factor, values) + 2 * np.log(np.diag(factor[0])).sum()

        return sum(in_parallel(lambda one: of_patch(*one), self._patches))
