"""Mountains on the equator, in a field of two sectorial harmonics.

Heights follow from their definitions alone.
"""

from math import comb

import numpy as np
import pandas as pd
import xarray as xr
from boule import GRS80

from tilegeo import ReferenceField
from tilegeo.field.ellipsoid import normal_zonals
from tilegeo.field.harmonics import HarmonicModel

GM, RADIUS = GRS80.geocentric_grav_const, GRS80.semimajor_axis
SECTORIALS = {2: 5e-6, 200: 1e-7}
"""By degree: 60 m of geoid, and waves of 110 mGal."""


def model():
    cosine = np.zeros((201, 201))
    cosine[:21, 0] = normal_zonals("GRS80", GM, RADIUS)
    cosine[[*SECTORIALS], [*SECTORIALS]] = [*SECTORIALS.values()]
    return ReferenceField(HarmonicModel("two waves", GM, RADIUS, cosine, 0 * cosine))


def write_model(path):
    cosine = model().model.cosine
    header = f"earth_gravity_constant {GM}\nradius {RADIUS}\nmax_degree 200\nend_of_head\n"
    rows = (f"gfc {n} {m} {cosine[n, m]} 0.0\n" for n, m in zip(*np.tril_indices(201), strict=True))
    path.write_text(header + "".join(rows))


def disturbing(longitude, latitude, h):
    _, geocentric, radius = GRS80.geodetic_to_spherical((None, latitude, h))
    total = 0.0
    for n, coefficient in SECTORIALS.items():
        legendre = (
            np.sqrt(2 * (2 * n + 1) * comb(2 * n, n) / 4**n) * np.cos(np.radians(geocentric)) ** n
        )
        total += (
            GM
            / radius
            * (RADIUS / radius) ** n
            * coefficient
            * legendre
            * np.cos(n * np.radians(longitude))
        )
    return total


def ground(longitude, latitude):
    """Ellipsoidal heights of 300 to 3,300 m."""
    return 1800 + 1500 * np.sin(9 * longitude) * np.cos(7 * latitude)


def exact(longitude, latitude, h=None):
    """Heights in metres, the geopotential number C in m²/s², and the anomaly in mGal."""
    h = ground(longitude, latitude) if h is None else h

    def normal_number(height):
        return GRS80.reference_normal_gravity_potential - GRS80.normal_gravity_potential(
            (None, latitude, height)
        )

    def number_at(height):
        return normal_number(height) - disturbing(longitude, latitude, height)

    number, gravity = number_at(h), (number_at(h + 20) - number_at(h - 20)) / 40
    normal = helmert = h
    for _ in range(5):
        normal = normal + (number - normal_number(normal)) / 9.78
        helmert = number / (gravity + 0.0424e-5 * helmert)
    anomaly = 1e5 * gravity - GRS80.normal_gravity((None, latitude, normal))
    # Under a plate, which is all that a model knows of, rigorous heights are Helmert's.
    return {
        "h": h,
        "normal": normal,
        "helmert": helmert,
        "orthometric": helmert,
        "C": number,
        "anomaly": anomaly,
    }


def stations(kind, count=40, h=None):
    longitude, latitude = np.random.default_rng(0).uniform(0, 1, (2, count))
    true, names = exact(longitude, latitude, h), [f"P{number}" for number in range(count)]
    return pd.DataFrame(
        {
            "name": names,
            "longitude": longitude,
            "latitude": latitude,
            "h": true["h"],
            "H": true[kind],
        }
    )


def on_nodes():
    """As a store has them, every arc minute."""
    axes = dict.fromkeys(("latitude", "longitude"), np.arange(-6, 67) / 60)
    true = exact(*np.meshgrid(axes["longitude"], axes["latitude"]))
    grids = {
        "height_anomaly": true["h"] - true["normal"],
        "gravity_anomaly": true["anomaly"],
        "surface_height": true["helmert"],
    }
    return xr.Dataset(
        {name: (list(axes), one) for name, one in grids.items()}, axes, {"format_version": 1}
    )
