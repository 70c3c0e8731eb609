"""A toy Earth whose field is known in closed form, for jobs with all defaults.

It shares no code with the package.

Its geoid is one sectorial wave of up to 60 m, on top of the normal field of GRS80.
"""

import boule
import numpy as np
import pandas as pd
import xarray as xr

G, R, ROCK = 6.6743e-11, 6_371_000.0, 2670.0
PLATE = 2 * np.pi * G * ROCK * 1e5
"""In mGal/m."""
_GM, _AXIS, _C22 = 3.986005e14, 6_378_137.0, 5e-6
_J = {2: 1.08263e-3, 4: -2.37091222e-6, 6: 6.08347e-9, 8: -1.427e-11}


def model(folder, max_degree=180):
    """The [reference] section. The model is free of error, and says so."""
    cosines = {(0, 0): 1.0, (2, 2): _C22} | {(n, 0): -j / np.sqrt(2 * n + 1) for n, j in _J.items()}
    head = (
        f"earth_gravity_constant {_GM}\nradius {_AXIS}\nmax_degree {max_degree}\n"
        "tide_system tide_free\n"
    )
    rows = (
        f"gfc {n} {m} {cosines.get((n, m), 0.0)} 0.0 1e-13 1e-13\n"
        for n in range(max_degree + 1)
        for m in range(n + 1)
    )
    (folder / "model.gfc").write_text(f"{head}errors formal\nend_of_head\n{''.join(rows)}")
    return {"model": folder / "model.gfc"}


def gamma(latitude, height):
    """In mGal."""
    return boule.GRS80.normal_gravity((None, np.asarray(latitude), np.asarray(height)))


def long_waves(longitude, latitude, height=0.0):
    """The height anomaly in metres and the gravity anomaly in mGal, at a height above sea level."""
    longitude, latitude, height = np.broadcast_arrays(longitude, latitude, height)
    zeta = np.zeros(height.shape)
    for _ in range(2):  # the point lies ζ above its height
        _, geocentric, r = boule.GRS80.geodetic_to_spherical((None, latitude, height + zeta))
        harmonic = (
            np.sqrt(15)
            / 2
            * np.cos(np.radians(geocentric)) ** 2
            * np.cos(np.radians(2 * longitude))
        )
        potential = _GM / r * (_AXIS / r) ** 2 * _C22 * harmonic
        zeta = 1e5 * potential / gamma(latitude, height)
    return zeta, 1e5 * potential / r


def waves(longitude, latitude, amplitudes, degrees, seed=0):
    """Plane waves near the equator, of these amplitudes in mGal: their height anomaly and their
    gravity.
    """
    heading, phase = np.random.default_rng(seed).uniform(0, 2 * np.pi, (2, len(degrees)))
    east, north = (np.radians(np.asarray(one))[..., None] for one in (longitude, latitude))
    gravity = amplitudes * np.cos(
        degrees * (east * np.cos(heading) + north * np.sin(heading)) + phase
    )
    return (gravity * R / degrees).sum(axis=-1) / 978_000, gravity.sum(axis=-1)


def observed_gravity(latitude, height, anomaly):
    """As a gravimeter under the atmosphere reads it."""
    return gamma(latitude, height) + anomaly - (0.874 - 9.9e-5 * height + 3.56e-9 * height**2)


def scattered(bounds, count, margin=1.0, seed=0):
    west, east, south, north = bounds
    places = np.random.default_rng(seed).uniform(
        (west - margin, south - margin), (east + margin, north + margin), (count, 2)
    )
    return pd.DataFrame(places, columns=["longitude", "latitude"])


def dem(folder, bounds, heights, step=1 / 60, margin=2.0):
    """The [terrain] section, for a function of longitude and latitude."""
    west, east, south, north = bounds
    axes = {
        "latitude": np.arange(south - margin, north + margin + step / 2, step),
        "longitude": np.arange(west - margin, east + margin + step / 2, step),
    }
    grid = heights(*np.meshgrid(axes["longitude"], axes["latitude"]))
    xr.Dataset({"elevation": (tuple(axes), grid)}, axes).to_netcdf(folder / "dem.nc")
    return {"dem": folder / "dem.nc"}


def entry(folder, name, table, quantity, **keys):
    """For [[data]] or [[points]]."""
    table.to_csv(folder / f"{name}.csv", index=False)
    return {"path": folder / f"{name}.csv", "quantity": quantity, **keys}


def workflow(folder, bounds, data, quantities, **sections):
    output = {"path": folder / "result.zarr", "quantities": quantities}
    return {
        "region": {"bounds": bounds},
        "reference": model(folder),
        "data": data,
        "output": output,
    } | sections


def nodes(result):
    return np.meshgrid(result["longitude"], result["latitude"])


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
