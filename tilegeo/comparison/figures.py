"""The figures of a difference between two grids, and its size by wavelength."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.fft import dctn, idctn

from tilegeo.field.surface import Surface

_OCTAVE = 100.0
"""In km. The bands of wavelength end at this times the powers of two."""


def statistics_of(difference: xr.DataArray, sigma: xr.DataArray | None) -> dict[str, float]:
    """Each node counts by its area. `sd_over_sigma` lacks the mean, which a datum may cause."""
    area = xr.DataArray(np.cos(np.radians(difference["latitude"]))).clip(1e-9)

    def mean(grid: xr.DataArray) -> float:
        return float(grid.weighted(area).mean())

    varying = difference - mean(difference)
    found = {
        "nodes": int(difference.count()),
        "mean": mean(difference),
        "sd": mean(varying**2) ** 0.5,
        "rms": mean(difference**2) ** 0.5,
        "min": float(difference.min()),
        "max": float(difference.max()),
    }
    if sigma is not None:
        found["rms_over_sigma"] = mean((difference / sigma.where(sigma > 0)) ** 2) ** 0.5
        found["sd_over_sigma"] = mean((varying / sigma.where(sigma > 0)) ** 2) ** 0.5
    return found


def by_wavelength(difference: xr.DataArray) -> pd.Series:
    """The rms in each octave, by its shortest wavelength in km. Of several dates, the first's.

    The octaves are cut from a cosine transform, which has no step at the grid's edge. Gaps are
    filled for it, and count in no rms. The grid is taken as a plane, at its middle latitude.
    """
    grid = difference.isel(time=0, missing_dims="ignore")
    is_known = np.isfinite(grid.to_numpy())
    if min(grid.shape) < 2 or not is_known.any():
        return pd.Series(dtype=float)
    surface = Surface(
        "", grid["longitude"].to_numpy(), grid["latitude"].to_numpy(), grid.to_numpy()
    )
    spectrum = dctn(surface.filled().height)
    north, east = (
        1e3 * np.arange(count) / (2 * count * spacing)
        for count, spacing in zip(grid.shape, surface.node_spacings, strict=True)
    )
    per_kilometre = np.hypot(north[:, None], east)
    per_kilometre[0, 0] = np.nan  # the mean has no wavelength
    octave = np.floor(-np.log2(per_kilometre * _OCTAVE))
    found = {
        _OCTAVE * 2**one: np.sqrt(np.mean(idctn(spectrum * (octave == one))[is_known] ** 2))
        for one in np.unique(octave[np.isfinite(octave)])
    }
    return pd.Series(found)
