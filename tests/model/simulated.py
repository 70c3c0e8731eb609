"""Simulated stations, from fields of plane waves that share no code with the package."""

import numpy as np
import pandas as pd

from tilegeo import Model, Observations, Spectrum
from tilegeo.model.groups import Group
from tilegeo.model.signal import FineSignal, Waves

R = 6_371_000.0
DEGREE = np.arange(6001.0)
ANOMALY_VARIANCES = (
    np.where(DEGREE > 360, 60 * 360.0**1.5 / DEGREE.clip(1) ** 2.5, 1e-3 * (DEGREE > 1)) * 1.5
)
SPECTRUM = Spectrum(ANOMALY_VARIANCES * (1e-5 * R / (DEGREE - 1).clip(1)) ** 2)
"""About 60 mGal² beyond degree 360."""


def field(variances, seed, waves=1500):
    """A function of longitude and latitude near the equator, whose covariance is Σ variances[n]
    J0(n ψ).
    """
    random = np.random.default_rng(seed)
    degree = random.choice(variances.size, waves, p=variances / variances.sum())
    heading, phase = random.uniform(0, 2 * np.pi, (2, waves))

    def at(longitude, latitude):
        east, north = (np.radians(np.asarray(one))[..., None] for one in (longitude, latitude))
        angle = degree * (east * np.cos(heading) + north * np.sin(heading)) + phase
        return np.sqrt(2 * variances.sum() / waves) * np.cos(angle).sum(axis=-1)

    return at


def scattered(count, seed=0, side=2.0):
    """On the equator, in the middle of Africa."""
    longitude, latitude = np.random.default_rng(seed).uniform(0, side, (2, count))
    return pd.DataFrame({"longitude": 22 + longitude, "latitude": latitude - side / 2})


def hills(seed=5):
    """Heights with a spread of 250 m about 1,000 m, rough at all scales."""
    variances = np.where(DEGREE > 150, DEGREE.clip(1) ** -2.0, 0.0)
    relief = field(250**2 * variances / variances.sum(), seed)
    return lambda longitude, latitude: 1000 + relief(longitude, latitude)


def observed(table, value, survey="a", sigma=1.0):
    """In their fixed order, with the position of each in the table."""
    track = np.char.add("land/", np.broadcast_to(survey, len(table)).astype(str))
    place = table["longitude"], table["latitude"]
    data = Observations.of("gravity_anomaly", *place, value=value, sigma=sigma, track=track)
    order = data.fixed_order()
    return data[order], order


def model(spectrum=SPECTRUM, surveys=("a",)):
    errors = {
        "correlated_sigma": 0.1,
        "correlation_length": 50.0,
        "bias_sigma": 0,
        "drift_sigma": 0,
    }
    groups = {f"land/{name}": Group(kind="survey", **errors) for name in surveys}
    return Model(Waves(spectrum, 361), fine=FineSignal(0.1), groups=groups)
