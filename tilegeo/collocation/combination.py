"""Spectral combination of xarray grids, and their noise spectra."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from tilegeo.collocation.spectral.solution import SpectralSolution
from tilegeo.covariance.methods import fitted_spectrum
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.errors import InputError
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.field.quantities import quantity_named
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
    """With latitude and longitude last, and their steps in radians on the sphere."""
    if (
        not {"latitude", "longitude"} <= set(grid.dims)
        or grid.ndim != dimensions
        or min(grid.shape) < 2
    ):
        raise InputError(
            f"Expected {dimensions} dimensions with latitude and longitude, not {dict(grid.sizes)}."
        )
    north, east = (np.abs(np.diff(grid[axis])).mean() for axis in ("latitude", "longitude"))
    return grid.transpose(..., "latitude", "longitude"), np.radians(
        [north, east * np.cos(np.radians(grid["latitude"].to_numpy().mean()))]
    )


def noise_spectrum(cycles: xr.DataArray) -> Floats:
    """The noise degree variances of the mean of repeated grids, from how they differ along their
    third dimension.
    """
    cycles, steps = _planar(cycles, 3)
    deviation = np.nan_to_num((cycles - cycles.mean(cycles.dims[:1])).to_numpy())
    count, rows, columns = deviation.shape
    taper = np.outer(np.hanning(rows + 2)[1:-1], np.hanning(columns + 2)[1:-1])
    power = (
        (np.abs(np.fft.fft2(deviation * taper)) ** 2).sum(axis=0)
        / (taper**2).sum()
        / (count * (count - 1))
    )
    degree = (
        2
        * np.pi
        * np.hypot(np.fft.fftfreq(rows, steps[0])[:, None], np.fft.fftfreq(columns, steps[1]))
    )
    ring = np.unique(
        np.round(degree.ravel() * (steps * (rows, columns)).min() / (2 * np.pi)),
        return_inverse=True,
    )[1]
    centre, mean = (np.bincount(ring, one.ravel()) / np.bincount(ring) for one in (degree, power))
    degrees = np.arange(np.sqrt(4 * np.pi / steps.prod()))
    return np.interp(degrees, centre, mean) * steps.prod() * (2 * degrees + 1) / (4 * np.pi)


def split_noise(variances: Floats) -> tuple[float, Spectrum | None]:
    """The sigma of the white part of noise degree variances that end where their grid does, and the
    rest.
    """
    variances = Spectrum(variances).variances
    degree = np.arange(float(variances.size))
    even = (2 * degree + 1) / variances.size**2
    white = max(
        float(np.quantile((variances / even)[variances.size // 2 :], 0.2)), 1e-4 * variances.sum()
    )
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
        sigma, coloured = (
            (one.sigma, None)
            if one.sigma is not None
            else split_noise(np.asarray(one.noise_spectrum, float))
        )
        noises |= {} if coloured is None else {number: coloured}
        grid = _planar(one.grid, 2)[0]
        known = np.isfinite(grid.to_numpy())
        (east, north) = np.meshgrid(grid["longitude"], grid["latitude"])
        parts.append(
            Observations.of(
                one.quantity,
                east[known],
                north[known],
                one.height,
                value=grid.to_numpy()[known],
                sigma=sigma,
            )
        )
    observations = Observations.concatenate(parts)
    first = _planar(inputs[0].grid, 2)[0]
    spectrum = spectrum or fitted_spectrum(observations, noises)
    solution = SpectralSolution(SpectralCovariance(spectrum), observations, noises)
    result = xr.Dataset(coords={axis: first[axis].to_numpy() for axis in first.dims})
    for name in quantities:
        quantity = quantity_named(name)
        value, variance = solution.predict(
            Points.of(name, *np.meshgrid(first["longitude"], first["latitude"]), height)
        )
        for suffix, values in (("", value), ("_sigma", np.sqrt(variance))):
            result[name + suffix] = (
                first.dims,
                values.reshape(first.shape),
                {"units": quantity.unit, "long_name": quantity.long_name},
            )
        result[f"{name}_error_spectrum"] = (
            "degree",
            solution.error_degree_variances(quantity, float(first["latitude"].mean()), height),
        )
    return result.assign_coords(degree=np.arange(result.sizes["degree"]))
