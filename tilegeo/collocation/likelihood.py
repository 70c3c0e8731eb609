"""Finding a covariance's few parameters by maximum likelihood."""

from collections.abc import Callable

import numpy as np
import scipy  # it loads `optimize` on first use, which most runs never make

from tilegeo.numerics.arrays import Floats
from tilegeo.numerics.lapack import NotPositiveDefinite
from tilegeo.numerics.threads import limited

_FARTHEST = 4.0


def most_probable(cost: Callable[[Floats], float], start: Floats, observations: int) -> Floats:
    """Minimise −2 ln likelihood, over parameters that are scaled so that their prior is the
    standard normal.
    """

    def scaled(parameters: Floats) -> float:
        # Per ten observations the curvature is near 1, which the search's first step assumes.
        try:
            return (cost(parameters) + float(parameters @ parameters)) / (1 + observations / 10)
        except (NotPositiveDefinite, np.linalg.LinAlgError):
            return 1e3

    options = {
        "maxfun": 40 * (start.size + 1),
        "eps": 1e-4,
        "ftol": 0.0,
        "gtol": 0.7 / (1 + observations / 10),
    }
    with limited(1):  # the matrices are too small to share out
        # From a first guess whose matrix does not factor, the search would find no way out.
        if start.any():
            start = min((start, np.zeros(start.size)), key=scaled)
        return scipy.optimize.minimize(
            scaled,
            start,
            method="L-BFGS-B",
            bounds=[(-_FARTHEST, _FARTHEST)] * start.size,
            options=options,
        ).x
