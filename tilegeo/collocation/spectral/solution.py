"""The solver `spectral`, for grids.

MIMOST is iterated until the grid's edges and the sphere's curvature are allowed for. Inputs on the
largest one's grid are combined wave by wave. Coarser ones, such as satellite grids, are few, and
are solved densely first.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy  # it loads `interpolate` on first use, which most runs never make
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial import cKDTree

from tilegeo.collocation.parameters import Design
from tilegeo.collocation.sparse.sums import sum_at_targets
from tilegeo.collocation.spectral.lattices import (
    OTHER_SOLVER,
    TABLE_CARE,
    Axis,
    Input,
    ParallelsProduct,
    inputs_of,
    unwrapped,
)
from tilegeo.collocation.spectral.mimost import System, left_by, transfer
from tilegeo.covariance.model import Matrix, SpectralCovariance
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.errors import InputError, SolverError
from tilegeo.field.observations import Observations
from tilegeo.field.points import Group, Points
from tilegeo.field.quantities import Quantity
from tilegeo.numerics.arrays import Floats, Integers

_MOST_ASIDE = 3000
"""The most nodes of the coarser inputs, whose covariances with the main ones are held in full."""
_LEAST_MAIN_SHARE = 0.25
"""With less than this share of the largest input's nodes, the shared grid would be mostly empty."""
_MOST_ITERATIONS = 1500
_TOLERANCE = 1e-2
"""The iteration's error, in sigmas of any prediction."""
_PROBE_TOLERANCE = 0.03
"""The error of a probe's variance, as a share of it."""
_PROBES = np.array([0, 0.12, 0.5, 0.88, 1])
"""The probes' places along each side of the targets.

They crowd at the edges, where the error rises fastest.
"""
_PROBE_LATTICE = np.stack(np.meshgrid(_PROBES, _PROBES, indexing="ij"), axis=-1).reshape(-1, 2)


class SpectralSolution:
    """Solves (C + D) w = y.

    The main inputs share one grid; the others are set aside, and eliminated first.
    """

    def __init__(
        self,
        covariance: SpectralCovariance,
        observations: Observations,
        noise: Mapping[int, Spectrum] | None = None,
    ) -> None:
        """`noise` has the degree variances of coloured errors, by their input's track number."""
        assert covariance.spectrum is not None
        self._covariance = covariance
        self._spectrum = covariance.spectrum
        self._observations = observations
        x, y, _ = observations.points.vectors.mean(axis=1)
        self._middle = float(np.degrees(np.arctan2(y, x)))
        self._inputs = inputs_of(observations, self._middle)
        self._noise_by_track = noise or {}
        main, aside = _main_and_aside(self._inputs)
        self._main = _positions(main)
        self._aside = _positions(aside)
        east, north = self._lay_out_grid(main)

        main_noise = self._noises(main)
        coloured = [None if one is None else SpectralCovariance(one) for one in main_noise]
        self._product = ParallelsProduct(covariance, main, east, north, coloured)
        left_by_aside = left_by(covariance.spectrum.variances, aside, self._noises(aside))
        self._system = System(left_by_aside, main, main_noise, east, north)
        self._factor = None
        """The Cholesky factor of the covariance of the inputs aside."""
        self._link = np.empty((0, self._main.size))
        """Their covariances (rows) with the main ones."""
        if aside:
            self._factor_aside(aside)

        weights, iterations = self._iterate(observations.value[:, None], np.array([_TOLERANCE**2]))
        self._weights = weights[:, 0]
        self.details = {"iterations": float(iterations)}
        self.parameters: pd.DataFrame = Design.of(observations).table(np.empty(0), np.empty((0, 0)))

    def _noises(self, inputs: list[Input]) -> list[Spectrum | None]:
        return [self._noise_by_track.get(one.track) for one in inputs]

    def _lay_out_grid(self, main: list[Input]) -> tuple[Axis, Axis]:
        """Find each main observation's column, input and row on the shared grid.

        Returns the grid's axes.
        """
        points = self._observations.points[self._main]
        longitude = unwrapped(points.longitude, self._middle)
        east = Axis.through(longitude)
        north = Axis.through(points.latitude)
        if self._aside.size > _MOST_ASIDE or east is None or north is None:
            raise InputError(
                f"The spectral solver needs all large inputs on the same nodes. {OTHER_SOLVER}"
            )
        self._shape = (east.size, len(main), north.size)
        number = np.repeat(np.arange(len(main)), [one.index.size for one in main])
        self._nodes = (east.nearest(longitude), number, north.nearest(points.latitude))
        if np.unique(np.ravel_multi_index(self._nodes, self._shape)).size < self._main.size:
            raise InputError(
                f"The spectral solver needs one value per node, but some have several. "
                f"{OTHER_SOLVER}"
            )
        return east, north

    def _factor_aside(self, inputs: list[Input]) -> None:
        own = self._observations[self._aside]
        everything = slice(None)
        signal = self._covariance.between(own.points, own.points, own.sigma)
        matrix = signal.block(everything, everything)
        for one, noise in zip(inputs, self._noises(inputs), strict=True):
            if noise is not None:
                there = np.flatnonzero(np.isin(self._aside, one.index))
                # The potential at height 0 has the factor 1, so its covariance is that of the
                # noise's own spectrum.
                nodes = own.points[there]
                level = Points.of("potential", nodes.longitude, nodes.latitude)
                coloured = SpectralCovariance(noise).between(level, level)
                matrix[np.ix_(there, there)] += coloured.block(everything, everything)
        self._factor = cho_factor(matrix + np.diag(own.sigma**2))
        main_points = self._observations.points[self._main]
        link = self._covariance.between(own.points, main_points, own.sigma / TABLE_CARE)
        self._link = link.block(everything, everything)

    def _through_aside(self, values: Floats) -> Floats:
        """The inverse covariance of the inputs aside, times `values`."""
        return values if self._factor is None else cho_solve(self._factor, values)

    def _gridded(self, values: Floats) -> Floats:
        """Columns of main observations on the shared grid, with 0 at missing nodes."""
        grids = np.zeros((*self._shape, values.shape[1]))
        grids[self._nodes] = values
        return grids

    def _image(self, values: Floats) -> Floats:
        """The main inputs' covariance, given the others, times `values`."""
        grids = self._gridded(values)
        product = self._product @ grids.reshape(len(grids), -1, values.shape[1])
        image = product.reshape(grids.shape)[self._nodes]
        image += self._observations.sigma[self._main, None] ** 2 * values
        if not self._aside.size:
            return image
        return image - self._link.T @ self._through_aside(self._link @ values)

    def _iterate(self, values: Floats, goal: Floats) -> tuple[Floats, int]:
        """Conjugate gradients until each column's error has less energy than its goal.

        The first step is MIMOST's.
        """
        residual = values[self._main] - self._link.T @ self._through_aside(values[self._aside])
        solution = np.zeros_like(residual)
        direction = np.zeros_like(residual)
        previous = np.ones(goal.size)
        active = np.arange(goal.size)
        for iteration in range(_MOST_ITERATIONS):
            step = self._system.solve(self._gridded(residual))[self._nodes]
            energy = np.einsum("ij,ij->j", residual, step)
            going = ~(energy <= goal[active])
            if not going.any():
                return self._all_weights(values, solution), iteration
            direction = (step + energy / previous * direction)[:, going]
            active = active[going]
            residual = residual[:, going]
            previous = energy[going]
            image = self._image(direction)
            length = previous / np.einsum("ij,ij->j", direction, image)
            solution[:, active] += length * direction
            residual -= length * image
        raise SolverError(
            f"the spectral solver did not converge; a sigma may be far too small. {OTHER_SOLVER}"
        )

    def _all_weights(self, values: Floats, of_main: Floats) -> Floats:
        """The weights of all observations, from those of the main ones."""
        weights = np.empty(values.shape)
        weights[self._main] = of_main
        weights[self._aside] = self._through_aside(values[self._aside] - self._link @ of_main)
        return weights

    def weights(self) -> Floats:
        return self._weights.copy()

    def precision_diagonal(self) -> Floats:
        """The diagonal as on an endless grid. It is unknown for the inputs aside."""
        diagonal = np.full(self._weights.size, np.nan)
        _, number, _ = self._nodes
        diagonal[self._main] = np.diag(self._system.precision()[0, 0])[number]
        return diagonal

    def precision(self, index: Integers) -> Floats:
        position = np.zeros(self._weights.size, int)
        position[self._main] = np.arange(self._main.size)
        column, number, row = (axis[position[index]] for axis in self._nodes)
        columns_apart = column[:, None] - column
        rows_apart = row[:, None] - row
        return self._system.precision()[columns_apart, rows_apart, number[:, None], number]

    def error_degree_variances(self, quantity: Quantity, latitude: float, height: float) -> Floats:
        """The error spectrum of an endless grid, in the square of the quantity's unit."""
        spectrum = self._spectrum
        unknown = left_by(spectrum.variances, self._inputs, self._noises(self._inputs))
        return unknown * transfer(quantity, latitude, height, spectrum.degrees) ** 2

    def predict(self, targets: Points) -> tuple[Floats, Floats]:
        """The signal and its error variance."""
        data = self._observations
        prior = self._covariance.variance(targets)
        cross = self._covariance.between(data.points, targets, data.sigma)
        variance = np.empty(len(targets))
        for group in targets.groups:
            if group.quantity.spin:
                raise InputError(
                    f"The spectral solver gives no {group.quantity.name}. {OTHER_SOLVER}"
                )
            variance[group.index] = self._error_variance(targets, group, cross, prior[group.index])
        signal = sum_at_targets(cross, data.points, targets, self._weights, np.sqrt(variance))
        return signal, variance

    def _error_variance(
        self, targets: Points, group: Group, cross: Matrix, prior: Floats
    ) -> Floats:
        """The error variance of an endless grid, times a factor for the edges.

        That factor is found exactly at probes, and interpolated.
        """
        own = targets[group.index]
        place = np.column_stack([unwrapped(own.longitude, self._middle), own.latitude])
        endless = self._system.error_variance(group.quantity, float(own.height.mean()), *place.T)
        in_unit_square = (place - place.min(axis=0)) / np.ptp(place, axis=0).clip(1e-9)
        are_all_probes = len(own) <= len(_PROBE_LATTICE)
        if are_all_probes:
            probes = np.arange(len(own))
        else:
            _, probes = cKDTree(in_unit_square).query(_PROBE_LATTICE)

        columns = cross.block(slice(None), group.index[probes])
        goal = _PROBE_TOLERANCE * np.maximum(endless[probes], 1e-6 * prior[probes])
        weights, _ = self._iterate(columns, goal)
        explained = np.einsum("ij,ij->j", columns, weights)
        exact = (prior[probes] - explained).clip(1e-3 * endless[probes])
        if are_all_probes:
            return np.minimum(exact, prior)
        log_factor = np.log(exact / endless[probes]).reshape(_PROBES.size, -1)
        log_factor_at = scipy.interpolate.RegularGridInterpolator((_PROBES, _PROBES), log_factor)
        factor = np.exp(log_factor_at(in_unit_square))
        return np.minimum(endless * factor, prior)


def _main_and_aside(inputs: list[Input]) -> tuple[list[Input], list[Input]]:
    """The large inputs that lie on the largest one's nodes, and the others."""
    largest = max(inputs, key=lambda one: one.index.size)
    main = []
    aside = []
    for one in inputs:
        is_large = one.index.size > _LEAST_MAIN_SHARE * largest.index.size
        if is_large and largest.east.holds(one.east.nodes) and largest.north.holds(one.north.nodes):
            main.append(one)
        else:
            aside.append(one)
    return main, aside


def _positions(inputs: list[Input]) -> Integers:
    """The positions of these inputs' values among all observations."""
    return np.concatenate([np.empty(0, int), *(one.index for one in inputs)])
