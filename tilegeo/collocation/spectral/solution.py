"""The solver `spectral`, for grids: MIMOST, iterated until the grid's edges and the sphere's curvature are allowed for.

Inputs on the largest one's grid are combined wave by wave. Coarser ones, such as satellite grids, are few, and are
solved densely first.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.interpolate import RegularGridInterpolator
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial import cKDTree

from tilegeo.arrays import Floats, Integers
from tilegeo.collocation.boxes import Cloud
from tilegeo.collocation.parameters import Design
from tilegeo.collocation.sparse.products import sum_at_targets
from tilegeo.collocation.spectral.lattices import OTHER_SOLVER, Axis, ParallelsProduct, inputs_of, unwrapped
from tilegeo.collocation.spectral.mimost import System, left_by, transfer
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.errors import InputError, SolverError
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.field.quantities import Quantity

_MOST_ASIDE = 3000
_MOST_ITERATIONS = 1500
_TOLERANCE = 1e-2
"""The iteration's error, in sigmas of any prediction."""
_PROBE_TOLERANCE = 0.03
_PROBES = np.array([0, 0.12, 0.5, 0.88, 1])


class SpectralSolution:
    def __init__(
        self, covariance: SpectralCovariance, observations: Observations, noise: Mapping[int, Spectrum] | None = None
    ) -> None:
        """`noise` has the degree variances of errors beyond the white ones, by the track number of their input."""
        self._covariance, self._observations, points = covariance, observations, observations.points
        self._middle = float(np.degrees(np.arctan2(*points.vectors[1::-1].mean(axis=1))))
        self._inputs = inputs = inputs_of(observations, self._middle)
        self._noises = [(noise or {}).get(one.track) for one in inputs]
        first, longitude = max(inputs, key=lambda one: one.index.size), unwrapped(points.longitude, self._middle)
        shares = [
            one.index.size > first.index.size / 4
            and first.east.holds(one.east.nodes)
            and first.north.holds(one.north.nodes)
            for one in inputs
        ]
        main, aside = ([one for one, own in zip(inputs, shares, strict=True) if own == kind] for kind in (True, False))
        main_noise, aside_noise = (
            [one for one, own in zip(self._noises, shares, strict=True) if own == kind] for kind in (True, False)
        )
        self._main, self._aside = (
            np.concatenate([np.empty(0, int), *(one.index for one in own)]) for own in (main, aside)
        )
        east, north = Axis.through(longitude[self._main]), Axis.through(points.latitude[self._main])
        if self._aside.size > _MOST_ASIDE or east is None or north is None:
            raise InputError(f"The spectral solver needs all large inputs on the same nodes. {OTHER_SOLVER}")
        self._shape = (east.size, len(main), north.size)
        self._nodes = (
            east.position(longitude[self._main]).round().astype(int),
            np.repeat(np.arange(len(main)), [one.index.size for one in main]),
            north.position(points.latitude[self._main]).round().astype(int),
        )
        if np.unique(np.ravel_multi_index(self._nodes, self._shape)).size < self._main.size:
            raise InputError(f"The spectral solver needs one value per node, but some have several. {OTHER_SOLVER}")
        self._product = ParallelsProduct(
            covariance, main, east, north, [None if one is None else SpectralCovariance(one) for one in main_noise]
        )
        self._system = System(left_by(covariance.spectrum.variances, aside, aside_noise), main, main_noise, east, north)
        self._factor, self._link = None, np.empty((0, self._main.size))
        if aside:
            self._solve_aside(aside, aside_noise)
        weights, iterations = self._iterate(observations.value[:, None], np.array([_TOLERANCE**2]))
        self._weights, self.details = weights[:, 0], {"iterations": float(iterations)}
        self.parameters: pd.DataFrame = Design.of(observations).table(np.empty(0), np.empty((0, 0)))

    def _solve_aside(self, inputs: list, noises: list[Spectrum | None]) -> None:
        own = self._observations[self._aside]
        matrix = self._covariance.between(own.points, own.points, own.sigma).block(slice(None), slice(None))
        for one, noise in zip(inputs, noises, strict=True):
            if noise is not None:
                there = np.flatnonzero(np.isin(self._aside, one.index))
                level = Points.of("potential", own.points.longitude[there], own.points.latitude[there])
                matrix[np.ix_(there, there)] += (
                    SpectralCovariance(noise).between(level, level).block(slice(None), slice(None))
                )
        self._factor = cho_factor(matrix + np.diag(own.sigma**2))
        self._link = self._covariance.between(own.points, self._observations.points[self._main], own.sigma / 30).block(
            slice(None), slice(None)
        )

    def _through_aside(self, values: Floats) -> Floats:
        return values if self._factor is None else cho_solve(self._factor, values)

    def _gridded(self, values: Floats) -> Floats:
        grids = np.zeros((*self._shape, values.shape[1]))
        grids[self._nodes] = values
        return grids

    def _image(self, values: Floats) -> Floats:
        """The main inputs' covariance, given the others, times `values`."""
        grids = self._gridded(values)
        image = (self._product @ grids.reshape(len(grids), -1, values.shape[1])).reshape(grids.shape)[self._nodes]
        image += self._observations.sigma[self._main, None] ** 2 * values
        return image - self._link.T @ self._through_aside(self._link @ values) if self._aside.size else image

    def _iterate(self, values: Floats, goal: Floats) -> tuple[Floats, int]:
        """Conjugate gradients until each column's error has less energy than its goal. The first step is MIMOST's."""
        residual = values[self._main] - self._link.T @ self._through_aside(values[self._aside])
        solution, direction, previous = np.zeros_like(residual), np.zeros_like(residual), np.ones(goal.size)
        active = np.arange(goal.size)
        for iteration in range(_MOST_ITERATIONS):  # noqa: B007
            step = self._system.solve(self._gridded(residual))[self._nodes]
            energy = np.einsum("ij,ij->j", residual, step)
            if not (going := ~(energy <= goal[active])).any():
                break
            direction = (step + energy / previous * direction)[:, going]
            active, residual, previous = active[going], residual[:, going], energy[going]
            image = self._image(direction)
            length = previous / np.einsum("ij,ij->j", direction, image)
            solution[:, active] += length * direction
            residual -= length * image
        else:
            raise SolverError(f"the spectral solver did not converge; a sigma may be far too small. {OTHER_SOLVER}")
        weights = np.empty(values.shape)
        weights[self._main], weights[self._aside] = (
            solution,
            self._through_aside(values[self._aside] - self._link @ solution),
        )
        return weights, iteration

    def weights(self) -> Floats:
        return self._weights.copy()

    def precision_diagonal(self) -> Floats:
        """As on an endless grid; unknown for the inputs aside."""
        diagonal = np.full(self._weights.size, np.nan)
        diagonal[self._main] = np.diag(self._system.precision()[0, 0])[self._nodes[1]]
        return diagonal

    def precision(self, index: Integers) -> Floats:
        position = np.zeros(self._weights.size, int)
        position[self._main] = np.arange(self._main.size)
        column, number, row = (axis[position[index]] for axis in self._nodes)
        return self._system.precision()[column[:, None] - column, row[:, None] - row, number[:, None], number]

    def error_degree_variances(self, quantity: Quantity, latitude: float, height: float) -> Floats:
        """The error spectrum of an endless grid, in the square of the quantity's unit."""
        spectrum = self._covariance.spectrum
        return (
            left_by(spectrum.variances, self._inputs, self._noises)
            * transfer(quantity, latitude, height, spectrum.degrees) ** 2
        )

    def predict(self, targets: Points) -> tuple[Floats, Floats]:
        """The variance is that of the error spectrum, plus what the edges add, which is found exactly at probes."""
        data, prior, variance = self._observations, self._covariance.variance(targets), np.empty(len(targets))
        cross, longitude = (
            self._covariance.between(data.points, targets, data.sigma),
            unwrapped(targets.longitude, self._middle),
        )
        for group in targets.groups:
            if group.quantity.direction:
                raise InputError(f"The spectral solver gives no {group.quantity.name}. {OTHER_SOLVER}")
            index, place = group.index, np.column_stack([longitude, targets.latitude])[group.index]
            base = self._system.error_variance(group.quantity, float(targets.height[index].mean()), *place.T)
            scaled = (place - place.min(axis=0)) / np.ptp(place, axis=0).clip(1e-9)
            lattice = np.stack(np.meshgrid(_PROBES, _PROBES, indexing="ij"), axis=-1).reshape(-1, 2)
            probes = np.arange(index.size) if index.size <= len(lattice) else cKDTree(scaled).query(lattice)[1]
            columns = cross.block(slice(None), index[probes])
            weights = self._iterate(columns, _PROBE_TOLERANCE * np.maximum(base[probes], 1e-6 * prior[index[probes]]))[
                0
            ]
            exact = (prior[index[probes]] - np.einsum("ij,ij->j", columns, weights)).clip(1e-3 * base[probes])
            if index.size > len(lattice):
                ratio = np.log(exact / base[probes]).reshape(_PROBES.size, -1)
                exact = base * np.exp(RegularGridInterpolator((_PROBES, _PROBES), ratio)(scaled))
            variance[index] = np.minimum(exact, prior[index])
        return sum_at_targets(
            cross, Cloud.of(data.points), targets, self._weights, data.sigma, np.sqrt(variance)
        ), variance
