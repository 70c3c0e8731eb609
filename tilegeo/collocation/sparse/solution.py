"""The solver `sparse`: conjugate gradients on the full covariance, with every approximation checked as it goes."""

from itertools import takewhile

import numpy as np
import pandas as pd

from tilegeo.arrays import Floats, Integers
from tilegeo.collocation.boxes import Cloud
from tilegeo.collocation.lapack import NotPositiveDefinite
from tilegeo.collocation.parameters import Design
from tilegeo.collocation.sparse.probes import Probes
from tilegeo.collocation.sparse.products import CompressedCovariance, sum_at_targets
from tilegeo.collocation.sparse.two_scales import Sizes, TwoScales
from tilegeo.covariance.model import Covariance, Matrix
from tilegeo.covariance.noise import coloured_covariance
from tilegeo.errors import SolverError
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.threads import in_parallel

TOLERANCE = 1e-6
"""Of the preconditioned residual, relative to that of the data."""
_COMPRESSION = 7e-3
"""Where the product starts. A fitted spectrum's kinks ring faintly at all distances, and a finer one must hold that."""
_PRODUCT_TOLERANCE = 0.01
"""The rms error of a compressed product at sampled rows, in sigmas."""
_MOST_ITERATIONS = 150
_CHECKED_ROWS, _CHECKED_OF_EACH_KIND = 256, 24


class NotConverged(SolverError):
    """The sparse solver cannot vouch for its result."""


class SparseSolution:
    """Solves (C + D) w + A x = y with Aᵀw = P x, for the signal C, the noise D and the parameters' prior weights P."""

    def __init__(
        self, covariance: Covariance, observations: Observations, tolerance: float = TOLERANCE, memory: float = np.inf
    ) -> None:
        self._covariance = covariance
        order = np.argsort(observations.points.group_label, kind="stable")
        self._observations = data = observations[order]
        self._place = np.argsort(order)
        self._design, self._cloud = Design.of(data), Cloud.of(data.points)
        self._signal = coloured_covariance(covariance, data)
        self.details: dict[str, float] = {}
        self._sparseness, compression = self._cloud.sparseness(data.points), _COMPRESSION
        ground = self._cloud.layers()[-1]
        area = np.prod(np.ptp(self._cloud.position[:2, ground], axis=1))
        ladder = Sizes.ladder(len(data), area * covariance.last_degree**2 / (4 * np.pi))
        affordable = list(takewhile(lambda sizes: sizes.memory(len(data)) <= memory, ladder))
        self._ladder = iter(affordable or [Sizes.first(len(data))])
        self.doubt = ""
        """Why the last prediction's errors may be further from exact than the probes allow; empty if they are not."""
        self._try_harder("")
        self._product = CompressedCovariance(self._signal, self._cloud, data.sigma, compression)
        while True:
            values = data.value[:, None]
            weights, estimate, left, iterations = self._iterate(values, tolerance**2 * self._energy(values))
            self._weights, self._estimate = weights[:, 0], estimate[:, 0]
            self.details |= {"iterations": iterations, "residual": float(tolerance * np.sqrt(left[0]))}
            if not left[0] <= 1:
                self._try_harder(f"the residual is still {self.details['residual']:.1e} after {iterations} iterations")
            elif (error := self._product_error()) <= _PRODUCT_TOLERANCE:
                break
            elif (compression := compression / 20) > 1e-8:
                del self._product
                self._product = CompressedCovariance(self._signal, self._cloud, data.sigma, compression)
            else:
                raise NotConverged(f"the compressed covariances stay {error:.2g} sigma away from the full ones")

    @property
    def parameters(self) -> pd.DataFrame:
        return self._design.table(self._estimate, self._parameter_covariance)

    def weights(self) -> Floats:
        return self._weights[self._place]

    def precision_diagonal(self) -> Floats:
        """That of the two scales, and so approximate."""
        return self._scales.precision_diagonal()[self._place]

    def precision(self, index: Integers) -> Floats:
        return self._scales.precision(self._place[index])

    def _try_harder(self, reason: str) -> None:
        """Raise the rank and the support."""
        data = self._observations
        for sizes in self._ladder:
            earlier = getattr(self.__dict__.pop("_scales", None), "sizes", None)  # not two in memory
            try:
                self._scales = TwoScales(
                    self._covariance, self._signal, data, self._design, self._cloud, self._sparseness, sizes
                )
            except NotPositiveDefinite:
                reason = "its preconditioner does not factor"
                if earlier is not None:
                    self._scales = TwoScales(
                        self._covariance, self._signal, data, self._design, self._cloud, self._sparseness, earlier
                    )
                continue
            self.details |= {"rank": self._scales.rank, "neighbours": sizes.neighbours}
            self._parameter_covariance = self._scales.parameter_covariance
            return
        raise NotConverged(reason)

    def _energy(self, values: Floats) -> Floats:
        return _dot(values, self._scales.solve(values)[0]).clip(1e-12 * values.shape[0])

    def _iterate(self, values: Floats, goal: Floats) -> tuple[Floats, Floats, Floats, int]:
        """Solve each column until the error's energy is below its `goal`. Returns w, x, energy/goal and the steps."""
        noise, design = self._observations.sigma[:, None] ** 2, self._design.matrix
        residual = values.copy()
        weights, estimate = np.zeros_like(values), np.zeros((design.shape[1], values.shape[1]))
        direction, drift, previous = np.zeros_like(weights), np.zeros_like(estimate), np.ones(values.shape[1])
        free = self._design.prior_weight[:, None] == 0
        for iteration in range(_MOST_ITERATIONS + 1):
            step, shift = self._scales.solve(residual)
            # Free parameters take their share of the residual at once; left in, it would swamp the rest in rounding.
            estimate += shift * free
            residual -= design @ (shift * free)
            energy = _dot(residual, step)
            active = ~(np.abs(energy) <= goal)
            if not active.any() or iteration == _MOST_ITERATIONS:
                break
            memory = np.where(active, energy / previous, 0.0)
            direction, drift = step + memory * direction, shift * ~free + memory * drift
            image = self._product @ direction + noise * direction + design @ drift
            length = np.divide(energy, _dot(direction, image), out=np.zeros_like(energy), where=active)
            weights += length * direction
            estimate += length * drift
            residual -= length * image
            previous = np.where(active, energy, 1.0)
        return weights, estimate, np.abs(energy) / goal, iteration

    def _product_error(self) -> float:
        sigma = self._observations.sigma
        rows = np.concatenate(
            [
                group.index[:: max(1, min(sigma.size // _CHECKED_ROWS, group.index.size // _CHECKED_OF_EACH_KIND))]
                for group in self._observations.points.groups
            ]
        )
        parts = in_parallel(
            lambda part: self._signal.block(part, slice(None)) @ self._weights, np.array_split(rows, 16)
        )
        error = (np.concatenate(parts) - (self._product @ self._weights[:, None])[rows, 0]) / sigma[rows]
        self.details["product_error"] = float(np.sqrt(np.mean(error**2)))
        return self.details["product_error"]

    def predict(self, targets: Points) -> tuple[Floats, Floats]:
        """The signal and its error variance, which includes the uncertainty of the parameters."""
        if not len(targets):
            return np.empty(0), np.empty(0)
        order = np.argsort(targets.group_label, kind="stable")
        targets, data = targets[order], self._observations
        cross = self._covariance.between(data.points, targets, data.sigma)
        cloud, prior = Cloud.of(targets, self._cloud.axes), self._covariance.variance(targets)
        variance = np.minimum(self._checked_variance(targets, cloud, cross, prior), prior)
        signal = sum_at_targets(cross, self._cloud, targets, self._weights, data.sigma, np.sqrt(variance))
        back = np.argsort(order)
        return signal[back], variance[back]

    def _checked_variance(self, targets: Points, cloud: Cloud, cross: Matrix, prior: Floats) -> Floats:
        """From the two scales, which are calibrated and refined until they agree with exact solutions at probes."""

        def exact_variance(index: Integers, approximate: Floats) -> Floats | None:
            return self._exact_variance(cross.block(slice(None), index), prior[index], approximate)

        probes = Probes(targets.groups, exact_variance)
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
            if not self.doubt:
                return variance
            try:
                self._try_harder(self.doubt)
            except NotConverged:
                return variance

    def _exact_variance(self, columns: Floats, prior: Floats, approximate: Floats) -> Floats | None:
        weights, _, left, _ = self._iterate(columns, 4e-3 * approximate)
        return (prior - _dot(columns, weights)).clip(1e-12 * prior) if (left <= 1).all() else None

    def _variance(self, targets: Points, cloud: Cloud, cross: Matrix, prior: Floats) -> Floats:
        scales, variance = self._scales, prior.copy()
        anchored = scales.anchored(targets)

        def lower(tile: Integers) -> None:
            variance[tile] -= scales.explained(cross, anchored, tile, cloud.bounds(tile))

        in_parallel(lower, scales.tiles(cloud))
        return variance.clip(1e-12 * prior)


def _dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("ij,ij->j", first, second)
