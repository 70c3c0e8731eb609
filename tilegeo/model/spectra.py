"""The papers' first step on arrays: empirical covariances, and the fit of degree variances."""

import logging
from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tilegeo.covariance.empirical import empirical_covariances
from tilegeo.covariance.fitting import FEWEST_POINTS, Fit
from tilegeo.covariance.methods import FITS, fit_region
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.covariance.prior import Removed
from tilegeo.covariance.sea_surface import SeaSurface
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.covariance.starting import Judge
from tilegeo.covariance.statistics import Statistics, bands
from tilegeo.errors import InputError
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.model.likelihood import BlockPrecision
from tilegeo.model.patches import Patches, with_free_biases
from tilegeo.numerics.threads import reproducible

_JUDGING_PATCHES = 24
"""At each scale. With fewer, a spectrum that fades is now and then taken for another."""


def judge_by(
    observations: Observations, noise: Mapping[int, Spectrum], sea: SeaSurface | None = None
) -> Judge:
    """−2 ln likelihood of patches of the lowest observations that see the gravity field.

    `noise` has the degree variances of further errors, by the number of their track.
    """
    data = observations[np.flatnonzero(observations.points.sees("gravity"))]
    layer = data.points.layer
    data = data[np.flatnonzero(layer == layer.min())]
    patches = Patches.at_all_scales(with_free_biases(data[data.fixed_order()]), _JUDGING_PATCHES)
    points = patches.observations.points
    further = [0.0] * len(patches.blocks)
    for track, spectrum in noise.items():
        # The potential at height 0 has the factor 1, so its covariance is the spectrum's own.
        level = Points.of("potential", points.longitude, points.latitude)
        matrices = patches.blocks_of(SpectralCovariance(spectrum).between(level, level))
        is_own = patches.observations.track == track
        further = [
            total + matrix * np.outer(is_own[block.rows], is_own[block.rows])
            for total, matrix, block in zip(further, matrices, patches.blocks, strict=True)
        ]

    def cost(fit: Fit) -> float:
        covariance = SpectralCovariance(fit.below(points.height.min()).spectrum, sea)
        matrices = list(map(np.add, patches.covariances(covariance), further))
        return BlockPrecision(patches.blocks, matrices).cost

    return cost


def fit_spectrum(
    observations: Observations,
    *,
    method: str = "regularised",
    removed_degree: int | None = None,
    error_variances: ArrayLike | None = None,
    prior: Spectrum | None = None,
    cross_covariances: bool = True,
) -> Spectrum:
    """Fit degree variances to residual observations.

    The `method` is "regularised", "simplex" or "tscherning-rapp". `removed_degree` is the
    reference model's last, if known, and `error_variances` are its error degree variances from
    degree 0, in m⁴/s⁴. Or give a whole `prior` to start from. A fallback is reported to the logger
    "tilegeo".
    """
    if method not in FITS:
        raise InputError(f"{method!r} is not a fit. Use one of: {', '.join(FITS)}.")
    errors = None if error_variances is None else np.asarray(error_variances, dtype=float)
    if errors is not None and (removed_degree is None or errors.size <= removed_degree):
        raise InputError(
            "error_variances needs removed_degree, and one value for each degree from 0 to it."
        )
    removed = Removed(removed_degree, errors)
    return fitted_spectrum(observations, {}, method, removed, prior, cross_covariances)


def fitted_spectrum(
    observations: Observations,
    noise: Mapping[int, Spectrum],
    method: str = "regularised",
    removed: Removed | None = None,
    prior: Spectrum | None = None,
    cross_covariances: bool = True,
) -> Spectrum:
    """As `fit_spectrum`, with `noise` as in `judge_by`."""
    data = observations[observations.fixed_order()]
    empiricals = empirical_covariances(data, noise)
    empiricals = [one for one in empiricals if cross_covariances or one.first == one.second]
    with reproducible():
        fit = fit_region(
            method, empiricals, removed or Removed(), prior, lambda: judge_by(data, noise)
        )
    if fit.note:
        logging.getLogger("tilegeo").warning("fit_spectrum: %s.", fit.note)
    elif not fit.is_fitted:
        raise InputError(
            f"A spectrum needs at least {FEWEST_POINTS} observations of one kind, "
            "spread over an area."
        )
    return fit.below(data.points.height.min()).spectrum


def covariance_table(observations: Observations, spectrum: Spectrum | None = None) -> pd.DataFrame:
    """The empirical auto- and cross-covariances less the noise, beside those of any `spectrum`.

    Columns: first, second, estimator, distance (degrees), pairs, empirical, modelled. Bins widen
    with distance, and are joined until each holds 30 pairs.
    """
    empiricals = empirical_covariances(observations[observations.fixed_order()])
    table = Statistics(empiricals, bands()).table(spectrum or Spectrum(np.ones(3)))
    return table if spectrum is not None else table.drop(columns="modelled")
