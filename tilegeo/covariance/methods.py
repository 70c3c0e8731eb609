"""The covariance fits behind one interface."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tilegeo.covariance.empirical import Empirical
from tilegeo.covariance.fitting import Fit, FitFailed, refit
from tilegeo.covariance.prior import Removed
from tilegeo.covariance.simplex import fit_simplex
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.covariance.starting import Judge, starting_point
from tilegeo.covariance.tscherning_rapp import fit_tscherning_rapp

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
    method: str,
    empiricals: list[Empirical],
    removed: Removed,
    given: Spectrum | None,
    judge: Callable[[], Judge] | None,
) -> Fit:
    """From a given spectrum, or from scratch."""
    prior = (
        starting_point(empiricals, removed, judge)
        if given is None
        else Fit(given, (removed.degree or 0) + 1)
    )
    return fit_with(method, empiricals, prior)
