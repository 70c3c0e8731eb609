"""The solver `sparse`: conjugate gradients on the full covariance, each approximation checked."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from tilegeo.collocation.boxes import Cloud
from tilegeo.collocation.parameters import Design
from tilegeo.collocation.sparse.probes import Probes
from tilegeo.collocation.sparse.products import CompressedCovariance
from tilegeo.collocation.sparse.sizes import Sizes, first_sizes, ladder
from tilegeo.collocation.sparse.sums import sum_at_targets
from tilegeo.collocation.sparse.thinning import FEWEST_TO_THIN, thinned_variance
from tilegeo.collocation.sparse.two_scales import TwoScales
from tilegeo.covariance.model import Covariance, Matrix
from tilegeo.covariance.noise import coloured_covariance
from tilegeo.errors import SolverError
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.numerics.arrays import Flags, Floats, Integers, indices_by_label, kernel
from tilegeo.numerics.lapack import NotPositiveDefinite
from tilegeo.numerics.threads import in_parallel

TOLERANCE = 1e-5
"""The iteration ends when the preconditioned residual is this share of that of the data."""
_FURTHER_TOLERANCE = 1e-4
"""The same for the solutions that serve only to estimate errors."""
_COMPRESSION = 2.5e-3
"""The tolerance to which the product is compressed at first.

A fitted spectrum's kinks ring faintly at all distances, and a finer one must hold that.
"""
_REFINEMENT = (2, 10)
"""A product that fails its check is made finer by twice its excess, which has these bounds."""
_FINEST_IN_SINGLE = 2e-4
"""A product that must be finer than this may have failed by rounding, and gets double precision."""
_FINEST_COMPRESSION = 1e-8
"""The refinement gives up here, at about the accuracy of the tables."""
_PRODUCT_TOLERANCE = 0.01
"""The allowed rms error of the product, in the sigmas that their neighbours leave its rows."""
_MOST_ITERATIONS = 150
"""A good preconditioner needs a few tens. Beyond this, a larger one is the faster way."""
_CHECKED_ROWS = 256
"""The product is checked at about so many rows in all."""
_CHECKED_OF_EACH_KIND = 24
"""At least so many of those rows are of each quantity. As many have the largest weights."""
_PROBE_TOLERANCE = 4e-2
"""The share of a probe's variance that the iteration may leave.

It knows that rest to about a third, and allows for it. So the error is small beside the 10% that
the probe is to detect.
"""


class NotConverged(SolverError):
    """The sparse solver cannot vouch for its result."""


class _Iterated(NamedTuple):
    """The result of an iteration, with one column for each column of the values."""

    weights: Floats
    estimate: Floats
    left: Floats
    """The energy of the error, over its goal."""
    iterations: int
    residual: Floats

    @property
    def has_converged(self) -> bool:
        return bool((self.left <= 1).all())


class SparseSolution:
    """Solves (C + D) w + A x = y with Aᵀw = P x.

    C is the signal's covariance and D the noise's. P holds the parameters' prior weights.
    """

    _scales: TwoScales

    def __init__(
        self,
        covariance: Covariance,
        observations: Observations,
        tolerance: float = TOLERANCE,
        memory: float = np.inf,
        effort: float = np.inf,
    ) -> None:
        """No attempt takes over `memory` bytes, or over `effort` times as long as the first."""
        self._covariance = covariance
        order = np.argsort(observations.points.group_label, kind="stable")
        data = observations[order]
        self._observations = data
        self._place = np.argsort(order)
        self._design = Design.of(data)
        self._cloud = Cloud.of(data.points)
        self._signal = coloured_covariance(covariance, data)
        self.details: dict[str, float] = {}
        self._sparseness = self._cloud.sparseness(data.points)
        self._ladder: Iterator[Sizes] = iter(self._affordable_sizes(memory, effort))
        self.doubt = ""
        """Why the last prediction's errors may be less exact than the probes allow, if they may."""
        self._try_harder("")
        self._tolerance = tolerance
        self._compression = _COMPRESSION
        self._unforeseen = self._scales.sigma_given_neighbours
        """The product's errors count in these sigmas.

        The noise would ask for digits that change no result.
        """
        self._product = self._compressed()
        # A coarse product may be indefinite, and then stalls any iteration. So it is first tried on
        # rough weights.
        rough_weights, _ = self._scales.solve(data.value[:, None])
        error = self._product_error(rough_weights[:, 0])
        while error > _PRODUCT_TOLERANCE or np.isnan(error):
            self._refine_product(error)
            error = self._product_error(rough_weights[:, 0])
        self._solve()

    def raise_noise(self, sigma: Floats) -> None:
        """Solve again with sigmas that are nowhere smaller. The compressed product still serves."""
        self._observations = replace(self._observations, sigma=sigma[np.argsort(self._place)])
        self._scales.raise_noise(self._observations.sigma)
        self._solve()

    def _affordable_sizes(self, memory: float, effort: float) -> list[Sizes]:
        """The rungs of the ladder within those limits, and at least the first attempt."""
        count = len(self._observations)
        ground = self._cloud.layers()[-1]
        area = np.prod(np.ptp(self._cloud.position[:2, ground], axis=1))
        # The whole sphere has about n² harmonics up to degree n.
        modes = area * self._covariance.last_degree**2 / (4 * np.pi)
        attempts = ladder(count, modes).values()
        first = first_sizes(count)
        widest = first.neighbours * np.sqrt(effort)  # the time grows as the support's square
        affordable = [
            one for one in attempts if one.memory(count) <= memory and one.neighbours <= widest
        ]
        return affordable or [first]

    def _solve(self) -> None:
        """Find w and x.

        If the product errs, it is made finer. If the iteration stalls, the preconditioner grows.
        """
        values = self._observations.value[:, None]
        while True:
            found = self._iterate(values, self._tolerance**2 * self._energy(values))
            self._weights = found.weights[:, 0]
            self._estimate = found.estimate[:, 0]
            residual = float(self._tolerance * np.sqrt(found.left[0]))
            self.details |= {"iterations": found.iterations, "residual": residual}
            error = self._product_error(self._weights)
            if error > _PRODUCT_TOLERANCE or np.isnan(error):
                self._refine_product(error)
            elif found.has_converged:
                return
            else:
                self._try_harder(
                    f"the residual is still {residual:.1e} after {found.iterations} iterations"
                )

    def _compressed(self) -> CompressedCovariance:
        dtype = self._scales.dtype if self._compression >= _FINEST_IN_SINGLE else float
        track = self._observations.track
        return CompressedCovariance(
            self._signal, self._cloud, track, self._unforeseen, self._compression, dtype
        )

    def _refine_product(self, error: float) -> None:
        """Compress the product more finely, or give up with this `error` if it is the finest."""
        excess = np.nan_to_num(error / _PRODUCT_TOLERANCE, nan=np.inf)
        self._compression /= 2 * float(np.clip(excess, *_REFINEMENT))
        if self._compression <= _FINEST_COMPRESSION:
            raise NotConverged(
                f"the compressed covariances stay {error:.2g} sigma away from the full ones"
            )
        del self._product  # not two in memory
        self._product = self._compressed()

    @property
    def parameters(self) -> pd.DataFrame:
        return self._design.table(self._estimate, self._scales.parameter_covariance)

    def weights(self) -> Floats:
        return self._weights[self._place]

    def weights_of(self, values: Floats) -> Floats:
        """The weights that other observed values (columns) would get."""
        values = values[np.argsort(self._place)]
        found = self._iterate(values, _FURTHER_TOLERANCE**2 * self._energy(values))
        if not found.has_converged:
            raise NotConverged(
                f"the errors' covariances have not converged after {found.iterations} iterations"
            )
        return found.weights[self._place]

    def precision_diagonal(self) -> Floats:
        """The diagonal of the two scales' precision, which is approximate."""
        return self._scales.precision_diagonal()[self._place]

    def precision(self, index: Integers) -> Floats:
        return self._scales.precision(self._place[index])

    def _try_harder(self, reason: str) -> None:
        """Climb to the next rung of the ladder that factors.

        If there is none, give up for this `reason`.
        """
        for sizes in self._ladder:
            earlier = None
            if hasattr(self, "_scales"):
                earlier = self._scales.sizes
                del self._scales  # not two in memory
            try:
                self._scales = self._two_scales(sizes)
            except NotPositiveDefinite:
                reason = "its preconditioner does not factor"
                if earlier is not None:
                    self._scales = self._two_scales(earlier)
                continue
            self.details |= {"rank": self._scales.rank, "neighbours": sizes.neighbours}
            return
        raise NotConverged(reason)

    def _two_scales(self, sizes: Sizes) -> TwoScales:
        return TwoScales(
            self._covariance,
            self._signal,
            self._observations,
            self._design,
            self._cloud,
            self._sparseness,
            sizes,
        )

    def _energy(self, values: Floats) -> Floats:
        """yᵀC⁻¹y of each column, with the two scales for C."""
        weights, _ = self._scales.solve(values)
        return _dot(values, weights).clip(1e-12 * values.shape[0])

    def _iterate(self, values: Floats, goal: Floats) -> _Iterated:
        """Preconditioned conjugate gradients, until each column's error energy meets its `goal`."""
        noise = self._observations.sigma**2
        design = self._design
        free = design.prior_weight[:, None] == 0
        residual = values.copy()
        weights = np.zeros_like(values)
        estimate = np.zeros((free.size, values.shape[1]))
        # The search direction has a part in w and a part in x.
        direction = np.zeros_like(weights)
        drift = np.zeros_like(estimate)
        energy = np.zeros(values.shape[1])
        previous = np.ones(values.shape[1])
        active = np.ones(values.shape[1], bool)
        for iteration in range(_MOST_ITERATIONS + 1):
            step, shift = self._scales.solve(_narrowed(residual, active))
            step = _widened(step, active)
            shift = _widened(shift, active)
            # Free parameters take their share of the residual at once; left in, it would swamp the
            # rest in rounding.
            free_shift = np.where(free, shift, 0.0)
            estimate += free_shift
            design.add_effect(-free_shift, residual)
            energy = np.where(active, _dot(residual, step), energy)
            active = ~(np.abs(energy) <= goal)
            if not active.any() or iteration == _MOST_ITERATIONS:
                break
            carried = np.where(active, energy / previous, 0.0)
            _add_scaled(step, direction, carried)
            direction = step
            drift = np.where(free, 0.0, shift) + carried * drift
            image = _widened(self._product @ _narrowed(direction, active), active)
            _add_scaled(image, direction, np.ones_like(carried), noise)
            design.add_effect(drift, image)
            curvature = _dot(direction, image)
            length = np.divide(energy, curvature, out=np.zeros_like(energy), where=active)
            _add_scaled(weights, direction, length)
            estimate += length * drift
            _add_scaled(residual, image, -length)
            previous = np.where(active, energy, 1.0)
        return _Iterated(weights, estimate, np.abs(energy) / goal, iteration, residual)

    def _product_error(self, weights: Floats) -> float:
        """The rms difference in sigmas between the compressed and exact C w, at sampled rows."""
        sigma = self._unforeseen
        # Where the product is too small, the weights grow.
        samples: list[Integers] = [
            np.sort(np.argsort(np.abs(weights) * sigma)[-_CHECKED_OF_EACH_KIND:])
        ]
        for group in self._observations.points.groups:
            stride = min(sigma.size // _CHECKED_ROWS, group.index.size // _CHECKED_OF_EACH_KIND)
            samples.append(group.index[:: max(1, stride)])
        rows = np.concatenate(samples)
        batches = np.array_split(rows, 16)
        parts = in_parallel(lambda own: self._signal.block(own, slice(None)) @ weights, batches)
        exact = np.concatenate(parts)
        compressed = (self._product @ weights[:, None])[rows, 0]
        error = (exact - compressed) / sigma[rows]
        self.details["product_error"] = float(np.sqrt(np.mean(error**2)))
        return self.details["product_error"]

    def predict(self, targets: Points, importance: Floats | float = 1.0) -> tuple[Floats, Floats]:
        """The signal and its error variance, which includes the uncertainty of the parameters.

        In the check of the variances, each target counts by its `importance`.
        """
        if not len(targets):
            return np.empty(0), np.empty(0)
        order = np.argsort(targets.group_label, kind="stable")
        targets = targets[order]
        data = self._observations
        cross = self._covariance.between(data.points, targets, data.sigma)
        cloud = Cloud.of(targets, self._cloud.frame)
        prior = self._covariance.variance(targets)
        importance = np.broadcast_to(importance, order.shape)[order]
        variance = self._checked_variance(targets, cloud, cross, prior, importance)
        variance = np.minimum(variance, prior)
        signal = sum_at_targets(cross, data.points, targets, self._weights, np.sqrt(variance))
        back = np.argsort(order)
        return signal[back], variance[back]

    def _checked_variance(
        self, targets: Points, cloud: Cloud, cross: Matrix, prior: Floats, importance: Floats
    ) -> Floats:
        """The error variances from the two scales.

        These are calibrated and refined until they agree with exact solutions at probes.
        """

        def exact_variance(index: Integers, approximate: Floats) -> Floats | None:
            return self._exact_variance(cross.block(slice(None), index), prior[index], approximate)

        probes = Probes(targets, exact_variance, importance)
        variance = prior
        while True:
            try:
                variance = self._variance(targets, cloud, cross, prior)
            except NotPositiveDefinite:
                self.doubt = "the errors could not be refined, and are on the high side"
            else:
                self.doubt = probes.calibrate(variance)
                if np.isfinite(probes.deviation):
                    self.details["sigma_deviation"] = probes.deviation
            if self.doubt:
                with suppress(NotConverged):
                    self._try_harder(self.doubt)
                    continue
            return variance

    def _exact_variance(self, columns: Floats, prior: Floats, approximate: Floats) -> Floats | None:
        """C_tt − cᵀC⁻¹c for each column c, or None if the iteration stalls.

        cᵀC⁻¹c is taken as cᵀw + wᵀr − xᵀ(Aᵀw − P x), with the residual r. The last two terms would
        be 0 but for rounding. They make the sum stationary, so that single precision cannot spoil a
        small difference.
        """
        goal = _PROBE_TOLERANCE * approximate
        found = self._iterate(columns, goal)
        if not found.has_converged:
            return None
        design = self._design
        unbalanced = design.matrix.T @ found.weights - design.prior_weight[:, None] * found.estimate
        explained = _dot(columns + found.residual, found.weights) - _dot(found.estimate, unbalanced)
        return _less(prior, explained + found.left * goal)

    def _variance(self, targets: Points, cloud: Cloud, cross: Matrix, prior: Floats) -> Floats:
        scales = self._scales
        variance = prior.copy()
        anchored = scales.anchored(targets)
        # Variances are alike only for one quantity at one time.
        label = targets.group_label + 1j * np.nan_to_num(targets.time)
        _, kind = np.unique(label, return_inverse=True)

        def lower(tile: Integers) -> None:
            explained, explained_alone = scales.explaining(cross, anchored, cloud.bounds(tile))

            def left(index: Integers) -> Floats:
                return _less(prior[index], explained(index))

            def thinned(own: Integers) -> Floats:
                def from_nearest() -> Floats:
                    return _less(prior[own], explained_alone(own))

                return thinned_variance(
                    cloud.position[:, own], lambda index: left(own[index]), from_nearest
                )

            few = []
            for members in indices_by_label(kind[tile]):
                own = tile[members]
                if own.size >= FEWEST_TO_THIN:
                    variance[own] = thinned(own)
                else:
                    few.append(own)
            if few:
                rest = np.sort(np.concatenate(few))
                variance[rest] = left(rest)

        in_parallel(lower, scales.tiles(cloud, len(targets.groups)))
        return variance


def _less(prior: Floats, explained: Floats) -> Floats:
    """The variance that is left, which rounding must not take to 0."""
    return (prior - explained).clip(1e-12 * prior + 1e-300)


def _narrowed(vectors: Floats, active: Flags) -> Floats:
    """The columns that still iterate. No work is spent on the others."""
    return vectors if active.all() else vectors.compress(active, axis=1)


def _widened(vectors: Floats, active: Flags) -> Floats:
    """The reverse of `_narrowed`, with zeros in the other columns."""
    if active.all():
        return vectors
    whole = np.zeros((len(vectors), active.size))
    whole[:, active] = vectors
    return whole


def _dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("ij,ij->j", first, second)


@kernel
def _add_scaled(
    total: Floats, vectors: Floats, of_columns: Floats, of_rows: Floats | None = None
) -> None:
    """Add the scaled vectors to `total` in place.

    For the probes of a large cell, a fresh array would cost more than the arithmetic.
    """
    for i in range(total.shape[0]):
        factor = 1.0 if of_rows is None else of_rows[i]
        for j in range(total.shape[1]):
            total[i, j] += factor * of_columns[j] * vectors[i, j]
