"""The spectrum that a fit starts from, and stays near where the data say nothing."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from tilegeo.covariance.spectrum import MAX_DEGREE, Spectrum
from tilegeo.field.harmonics import HarmonicModel
from tilegeo.numerics.arrays import Floats

TRUSTED_DEGREE = 360
"""Up to here, a model's stated errors are taken at their word.

They hold on the model's own sphere. Brought down to ours they grow 135 times at degree 2190, and
may pass the signal. Such short waves are also those that the data measure well.
"""


@dataclass(frozen=True, eq=False)
class Removed:
    """What is known of the model that was taken out of the data."""

    degree: int | None = None
    """Its last degree, or None if the data must tell."""
    error_variances: Floats | None = None
    """Its error degree variances, if it has any."""


def prior_spectrum(removed: Removed, amplitude: float = 1.0, error_level: float = 0.1) -> Spectrum:
    """The model's error degree variances, then Tscherning-Rapp times `amplitude`.

    Errors that are not stated are taken to grow as those of real models do, roughly with the fourth
    power of the degree relative to the signal, and to reach `error_level` times the signal at the
    last degree.
    """
    signal = _usual_signal()
    degree = signal.degrees
    variances = amplitude * signal.variances
    if removed.degree:
        low = slice(2, removed.degree + 1)
        variances[low] *= error_level * (degree[low] / removed.degree) ** 4
        if removed.error_variances is not None:
            stated = removed.error_variances[low]
            capped = np.minimum(stated, signal.variances[low])
            stated = np.where(degree[low] <= TRUSTED_DEGREE, stated, capped)
            variances[low] = np.where(stated > 0, stated, variances[low])
    return Spectrum(variances)


@cache
def _usual_signal() -> Spectrum:
    model = Spectrum.tscherning_rapp()
    return Spectrum(model.variances * fading(model.degrees))


def guessed_from(model: HarmonicModel, removed: int) -> Spectrum:
    """The model's errors up to the `removed` degree, and its own signal beyond.

    After De Gaetani and others (2016).
    """
    variances = model.degree_variances()
    errors = prior_spectrum(Removed(removed, model.error_degree_variances()))
    variances[: removed + 1] = errors.variances[: removed + 1]
    return Spectrum(variances)


def fading(degree: Floats) -> Floats:
    """A factor that takes a model to zero at `MAX_DEGREE`.

    A sharp end would ring, and make the tables large.
    """
    return np.sin(np.pi / 2 * (2 - 2 * degree / MAX_DEGREE).clip(0, 1)) ** 2


def ending(degree: Floats, end: float) -> Floats:
    """A factor on degree variances that falls from 1 to almost 0 within a tenth of degree `end`."""
    ratio = np.minimum(degree / end, 1e3)
    return 1 / (1 + ratio**40) + 1e-3 * ratio**8 / (1 + ratio**12)
