"""How far an update has moved a result."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from tilegeo.comparison.figures import statistics_of
from tilegeo.comparison.sides import Grids
from tilegeo.field.quantities import QUANTITY_NAMES
from tilegeo.store.result import finished_attributes, open_result

_MOST_VALUES = 1e6
"""Of each grid. A larger one is sampled, so that the earlier result fits into memory."""


def earlier_grids(store: str) -> xr.Dataset | None:
    """A sample of the result that an update is about to replace, if there is one."""
    if finished_attributes(store) is None:
        return None
    result = open_result(store, with_dask=False)
    result = result[[name for name in QUANTITY_NAMES if name in result]]
    result = result.isel(time=slice(1), missing_dims="ignore")
    every = slice(
        None, None, 1 + int(np.sqrt(max(one.size for one in result.values()) / _MOST_VALUES))
    )
    return result.isel(latitude=every, longitude=every).load()


def movements(earlier: xr.Dataset | None, store: str) -> Iterator[str]:
    """One sentence for each grid that both have. A change of conventions counts as a movement."""
    if earlier is None:
        return
    result = open_result(store, with_dask=False)
    if result.attrs == earlier.attrs:
        return
    if "time" in result.dims:
        result = result.isel(time=np.isin(result["time"], earlier.coords.get("time", [])))
    now = Grids("", result)
    nodes = xr.Dataset(
        coords={axis: earlier[axis].to_numpy() for axis in ("latitude", "longitude")}
    )
    for name in (str(one) for one in earlier.data_vars if one in result and result[one].size):
        moved = now.on(name, nodes) - earlier[name].reset_coords(drop=True)
        if moved.count():
            found = statistics_of(moved, now.on(f"{name}_sigma", nodes))
            about = result[name].attrs
            yield (
                f"The {about['long_name']} has moved by {found['rms']:.2g} {about['units']} rms, "
                f"which is {found['rms_over_sigma']:.2g} of its sigma: by {found['mean']:+.2g} on "
                f"average, and from {found['min']:+.2g} to {found['max']:+.2g}."
            )
