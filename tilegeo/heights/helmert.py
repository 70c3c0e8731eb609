"""The zero surface of Helmert's orthometric heights, from the grids of a store."""

import numpy as np
import xarray as xr

from tilegeo.errors import InputError
from tilegeo.field.separation import plate_separation
from tilegeo.field.terrain import ROCK_DENSITY

GRIDS = ("height_anomaly", "gravity_anomaly", "surface_height")


def with_helmert_geoid(name: str, store: xr.Dataset) -> xr.Dataset:
    """The store's height anomaly ζ, and as its `geoid` h − H for Helmert's heights, in metres.

        N = ζ + (Δg − 2πGρH) H/γ̄        σ²(N) = σ²(ζ) + σ²(Δg) (H/γ̄)²

    This follows from H = C/(g + 0.0424 H); see Heiskanen and Moritz (1967), sections 4-4 and 8-13.
    The density is 2,670 kg/m³ by definition, whatever the store was computed with.
    N is formed at the nodes, since it is smoother than its parts.
    A store does not say how the errors of ζ and Δg are related, so they count as independent.
    """
    lacking = [grid for grid in GRIDS if grid not in store]
    if lacking:
        is_excerpt = lacking == ["surface_height"]
        remedy = "Give the whole store." if is_excerpt else "Add it to output.quantities."
        raise InputError(f'Helmert heights need "{lacking[0]}", which {name} lacks. {remedy}')
    store = store.transpose("latitude", "longitude", ...)
    latitude = store["latitude"].to_numpy()[:, None]
    height = store["surface_height"].to_numpy()
    anomaly = store["gravity_anomaly"].to_numpy()
    separation = plate_separation(anomaly, latitude, height, ROCK_DENSITY)
    grids = {
        "height_anomaly": store["height_anomaly"],
        "geoid": store["height_anomaly"] + separation,
    }
    if "height_anomaly_sigma" in store:
        anomaly_sigma = np.asarray(store.get("gravity_anomaly_sigma", 0.0))
        of_gravity = plate_separation(anomaly_sigma, latitude, height, density=0.0)
        grids["geoid_sigma"] = (store["height_anomaly_sigma"] ** 2 + of_gravity**2) ** 0.5
    return xr.Dataset(grids, attrs=store.attrs)
