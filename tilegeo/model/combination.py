"""Spectral combination of xarray grids, and their noise spectra."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from tilegeo.collocation.spectral.solution import SpectralSolution
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.errors import InputError
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.field.quantities import quantity_named
from tilegeo.model.spectra import fitted_spectrum
from tilegeo.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class GridInput:
    """Residuals of a quantity on dimensions latitude and longitude, at one height in metres.

    The noise is white with `sigma`, or has the degree variances `noise_spectrum`, from degree 0 and
    in the square of the quantity's unit.
    """

    quantity: str
    grid: xr.DataArray
    height: float = 0.0
    sigma: float | None = None
    noise_spectrum: ArrayLike | None = None


def _planar(grid: xr.DataArray, dimensions: int) -> tuple[xr.DataArray, Floats]:
    """The grid with latitude and longitude last, and their steps in radians on the sphere."""
    has_axes = {"latitude", "longitude"} <= set(grid.dims)
    if not has_axes or grid.ndim != dimensions or min(grid.shape) < 2:
        raise InputError(
            f"Expected {dimensions} dimensions with latitude and longitude, not {dict(grid.sizes)}."
        )
    north = np.abs(np.diff(grid["latitude"])).mean()
    east = np.abs(np.diff(grid["longitude"])).mean()
    narrowing = np.cos(np.radians(grid["latitude"].to_numpy().mean()))
    return grid.transpose(..., "latitude", "longitude"), np.radians([north, east * narrowing])


def noise_spectrum(cycles: xr.DataArray) -> Floats:
    """The noise degree variances of the mean of repeated grids.

    They follow from how the grids differ along their third dimension.
    """
    cycles, steps = _planar(cycles, 3)
    deviation = np.nan_to_num((cycles - cycles.mean(cycles.dims[:1])).to_numpy())
    count, rows, columns = deviation.shape
    taper = np.outer(np.hanning(rows + 2)[1:-1], np.hanning(columns + 2)[1:-1])
    periodograms = np.abs(np.fft.fft2(deviation * taper)) ** 2
    power = periodograms.sum(axis=0) / (taper**2).sum() / (count * (count - 1))
    north_step, east_step = steps
    northward = np.fft.fftfreq(rows, north_step)
    eastward = np.fft.fftfreq(columns, east_step)
    degree = 2 * np.pi * np.hypot(northward[:, None], eastward)
    # The power is averaged over rings of waves, which are as wide as the grid resolves.
    shorter_side = (steps * (rows, columns)).min()
    _, ring = np.unique(np.round(degree.ravel() * shorter_side / (2 * np.pi)), return_inverse=True)
    centre = np.bincount(ring, degree.ravel()) / np.bincount(ring)
    mean = np.bincount(ring, power.ravel()) / np.bincount(ring)
    degrees = np.arange(np.sqrt(4 * np.pi / steps.prod()))
    return np.interp(degrees, centre, mean) * steps.prod() * (2 * degrees + 1) / (4 * np.pi)


def split_noise(variances: Floats) -> tuple[float, Spectrum | None]:
    """The sigma of the white part of noise degree variances, and the spectrum of the rest.

    The degree variances must end where their grid does.
    """
    variances = Spectrum(variances).variances
    degree = np.arange(float(variances.size))
    even = (2 * degree + 1) / variances.size**2
    upper_half = (variances / even)[variances.size // 2 :]
    white = max(float(np.quantile(upper_half, 0.2)), 1e-4 * variances.sum())
    rest = (variances - white * even).clip(0)
    return float(np.sqrt(white)), Spectrum(rest) if rest.sum() > 0.02 * white else None


def combine_grids(
    inputs: Sequence[GridInput],
    quantities: Sequence[str] = ("height_anomaly",),
    *,
    spectrum: Spectrum | None = None,
    height: float = 0.0,
) -> xr.Dataset:
    """Combine grids of residuals by MIMOST, on the nodes of the first at `height` metres.

    The result has each quantity, its `_sigma`, and its `_error_spectrum` by degree. Without a
    `spectrum`, one is fitted.
    """
    if not inputs:
        raise InputError("Give at least one grid.")
    parts = []
    noises = dict[int, Spectrum]()
    for number, one in enumerate(inputs):
        if (one.sigma is None) == (one.noise_spectrum is None):
            raise InputError(
                f"Give the grid of the {one.quantity} either a sigma or a noise_spectrum."
            )
        sigma = one.sigma
        if sigma is None:
            sigma, coloured = split_noise(np.asarray(one.noise_spectrum, float))
            if coloured is not None:
                noises[number] = coloured
        parts.append(_observations_of(one, sigma))
    observations = Observations.concatenate(parts)
    first, _ = _planar(inputs[0].grid, 2)
    spectrum = spectrum or fitted_spectrum(observations, noises)
    solution = SpectralSolution(SpectralCovariance(spectrum), observations, noises)
    result = xr.Dataset(coords={axis: first[axis].to_numpy() for axis in first.dims})
    east, north = np.meshgrid(first["longitude"], first["latitude"])
    middle_latitude = float(first["latitude"].mean())
    for name in quantities:
        quantity = quantity_named(name)
        value, variance = solution.predict(Points.of(name, east, north, height))
        for suffix, values in (("", value), ("_sigma", np.sqrt(variance))):
            attributes = {"units": quantity.unit, "long_name": quantity.long_name}
            result[name + suffix] = (first.dims, values.reshape(first.shape), attributes)
        error_spectrum = solution.error_degree_variances(quantity, middle_latitude, height)
        result[f"{name}_error_spectrum"] = ("degree", error_spectrum)
    return result.assign_coords(degree=np.arange(result.sizes["degree"]))


def _observations_of(given: GridInput, sigma: float) -> Observations:
    """The nodes of a grid that have values, with white noise of this `sigma`."""
    grid, _ = _planar(given.grid, 2)
    values = grid.to_numpy()
    known = np.isfinite(values)
    east, north = np.meshgrid(grid["longitude"], grid["latitude"])
    return Observations.of(
        given.quantity, east[known], north[known], given.height, value=values[known], sigma=sigma
    )
