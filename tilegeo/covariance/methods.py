"""The covariance fits behind one interface."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tilegeo.covariance.empirical import Empirical, empirical_covariances
from tilegeo.covariance.fitting import FEWEST_POINTS, Fit, FitFailed, refit
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.covariance.patches import Patches
from tilegeo.covariance.prior import Removed
from tilegeo.covariance.simplex import fit_simplex
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.covariance.starting import Judge, starting_point
from tilegeo.covariance.statistics import Statistics, bands
from tilegeo.covariance.tscherning_rapp import fit_tscherning_rapp
from tilegeo.errors import InputError
from tilegeo.field.observations import Observations
from tilegeo.numerics.threads import reproducible

FITS: dict[str, Callable[[list[Empirical], Fit], Fit]] = {
    "regularised": refit,
    "simplex": fit_simplex,
    "tscherning-rapp": fit_tscherning_rapp,
}
"""Each takes empirical covariances and a prior.

With too few data it returns the prior, marked as not fitted.
"""


def fit_with(method: str, empiricals: list[Empirical], prior: Fit) -> Fit:
    """A fit that fails gives way to the regularised one, and that to the prior; the result's note
    says so.
    """
    try:
        return replace(FITS[method](empiricals, prior), note="")
    except (FitFailed, np.linalg.LinAlgError) as failure:
        if method == "regularised":
            return replace(
                prior.unfitted(), note=f"the fit failed ({failure}), so its prior was used"
            )
        fallback = fit_with("regularised", empiricals, prior)
        return replace(
            fallback,
            note=fallback.note or f"the {method} fit failed ({failure}), so regularised was used",
        )


def fit_region(
    method: str, empiricals: list[Empirical], removed: Removed, given: Spectrum | None, judge: Judge
) -> Fit:
    """From a given spectrum, or from scratch."""
    prior = (
        starting_point(empiricals, removed, judge)
        if given is None
        else Fit(given, (removed.degree or 0) + 1)
    )
    return fit_with(method, empiricals, prior)


def fit_spectrum(
    observations: Observations,
    *,
    method: str = "regularised",
    removed_degree: int | None = None,
    error_variances: ArrayLike | None = None,
    prior: Spectrum | None = None,
    cross_covariances: bool = True,
) -> Spectrum:
    """Fit degree variances to residual observations, by "regularised", "simplex" or
    "tscherning-rapp".

    `removed_degree` is the reference model's last, if known, and `error_variances` are its error
    degree variances from degree 0, in m⁴/s⁴. Or give a whole `prior` to start from. A fallback is
    reported to the logger "tilegeo".
    """
    if method not in FITS:
        raise InputError(f"{method!r} is not a fit. Use one of: {', '.join(FITS)}.")
    errors = None if error_variances is None else np.asarray(error_variances, dtype=float)
    if errors is not None and (removed_degree is None or errors.size <= removed_degree):
        raise InputError(
            "error_variances needs removed_degree, and one value for each degree from 0 to it."
        )
    return fitted_spectrum(
        observations, {}, method, Removed(removed_degree, errors), prior, cross_covariances
    )


def fitted_spectrum(
    observations: Observations,
    noise: Mapping[int, Spectrum],
    method: str = "regularised",
    removed: Removed | None = None,
    prior: Spectrum | None = None,
    cross_covariances: bool = True,
) -> Spectrum:
    """As `fit_spectrum`.

    `noise` has the degree variances of further errors, by the number of their track.
    """
    empiricals = empirical_covariances(observations, noise)
    empiricals = [one for one in empiricals if cross_covariances or one.first == one.second]
    patches = Patches([observations], [noise])
    lowest = observations.points.height.min()

    def judge(fit: Fit) -> float:
        return patches.cost(SpectralCovariance(fit.below(lowest).spectrum))

    with reproducible():
        fit = fit_region(method, empiricals, removed or Removed(), prior, judge)
    if fit.note:
        logging.getLogger("tilegeo").warning("fit_spectrum: %s.", fit.note)
    elif not fit.is_fitted:
        raise InputError(
            f"A spectrum needs at least {FEWEST_POINTS} observations of one kind, spread over an area."
        )
    return fit.below(lowest).spectrum


def covariance_table(observations: Observations, spectrum: Spectrum | None = None) -> pd.DataFrame:
    """The empirical auto- and cross-covariances, less the noise, beside those of `spectrum` if
    given.

    Columns: first, second, estimator, distance (degrees), pairs, empirical, modelled. Bins widen
    with distance, and are joined until each holds 30 pairs.
    """
    table = Statistics(empirical_covariances(observations), bands()).table(
        spectrum or Spectrum(np.ones(3))
    )
    return table if spectrum is not None else table.drop(columns="modelled")
