"""Realisations of a cell's error, by simulation.

A field and the data's errors are drawn from the cell's covariances, and the cell predicts the field
from those simulated data. What it misses is one realisation. Neighbours draw the same field
and the same errors, so their realisations blend as their results do.
"""

from collections.abc import Callable

import numpy as np

from tilegeo.collocation.solvers import Solver
from tilegeo.covariance.draws import Draws
from tilegeo.covariance.model import Covariance
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.numerics.arrays import Floats, indices_by_label
from tilegeo.workflow.job import Job

_BINS = np.array([[1e-6], [1e-6], [1.0]])
"""Degrees of longitude and latitude, and metres of height: far coarser than any rounding."""
_OFF_EDGE = 1 / 3
"""In bins. No number with a few decimals then lies on the edge of one."""


def draws_of(job: Job) -> Draws:
    return Draws(job.workflow.output.ensemble, job.workflow.output.seed)


def prediction_errors(
    draws: Draws, covariance: Covariance, solver: Solver
) -> Callable[[Points, Floats], Floats]:
    """A function from targets and their sigmas to predicted less true values there (rows)."""
    if not draws.members:
        return lambda targets, _sigma: np.empty((len(targets), 0))
    data = solver.observations
    weights = solver.weights_of(covariance.drawn(data.points, draws) + _errors_of(data, draws))

    def errors_at(targets: Points, sigma: Floats) -> Floats:
        return solver.estimates(targets, weights, sigma) - covariance.drawn(targets, draws)

    return errors_at


def _errors_of(data: Observations, draws: Draws) -> Floats:
    """White and correlated errors, and the biases and tilts that have a prior.

    Free ones leave no trace.
    """
    points = data.points
    identity = _identity(points)
    errors = data.sigma[:, None] * draws.white(*identity, _repeats(identity))
    for index in indices_by_label(data.track):
        first = index[0]
        name = data.track_names[data.track[first]]  # the same in every cell
        chord = data.correlation_chord[index].max()
        if chord:
            power = 2 if data.is_smooth[first] else 1
            correlated = draws.exponential(name, points.vectors[:, index], chord, power)
            errors[index] += data.correlated_sigma[index, None] * correlated
        if 0 < data.bias_sigma[first] < np.inf:
            errors[index] += data.bias_sigma[first] * draws.constant(f"bias of {name}")
        if 0 < data.tilt_sigma[first] < np.inf:
            tilt = np.outer(data.along_track(index), draws.constant(f"tilt of {name}"))
            errors[index] += data.tilt_sigma[first] * tilt
    index = np.flatnonzero(data.error_row >= 0)
    if index.size:
        # The symmetric root keeps each error near its own white number, so that cells with other
        # rows draw alike.
        rows = data.error_row[index]
        variances, axes = np.linalg.eigh(data.error_matrix[np.ix_(rows, rows)])
        white = draws.white(*identity[:, index])
        errors[index] += (axes * np.sqrt(variances.clip(0))) @ (axes.T @ white)
    return errors


def _identity(points: Points) -> Floats:
    """What tells an observation in every cell and on every machine, with one column for each.

    Places may have been projected and heights fitted, so their last digits differ between
    processors.
    """
    place = np.array([points.longitude % 360, points.latitude, points.height + points.ground])
    return np.vstack([np.floor(place / _BINS + _OFF_EDGE), points.quantity, points.time])


def _repeats(identity: Floats) -> Floats:
    """For each column, how many equal ones come before it.

    Two surveys may have measured at one place.
    """
    labels = np.unique(np.nan_to_num(identity), axis=1, return_inverse=True)[1]
    before = np.zeros(identity.shape[1])
    order = np.argsort(labels, kind="stable")
    before[order] = np.arange(order.size) - np.searchsorted(labels[order], labels[order])
    return before
