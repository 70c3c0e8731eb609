"""Simulated residual observations in one window of 5° by 5°, for the solvers alone."""

import numpy as np

from tilegeo import Observations, Spectrum
from tilegeo.covariance.prior import Removed, prior_spectrum

WEST, SOUTH, SIDE = 10.0, 38.0, 5.0
RADIUS = 6_371_000.0
SPECTRUM = prior_spectrum(Removed(360), amplitude=0.4)


def hills(longitude, latitude):
    return (
        900 * (1 + np.sin(3 * longitude) * np.cos(4 * latitude))
        + 150 * np.sin(40 * longitude + 31 * latitude)
        + 150
    )


def field(spectrum, points, seed=0, waves=1500):
    """A random field with about that spectrum, as a sum of plane waves that fade upwards."""
    random, degrees = np.random.default_rng(seed), spectrum.degrees
    chance = np.sqrt(spectrum.variances)
    chance /= chance.sum()
    degree = random.choice(degrees.size, waves, p=chance)
    amplitude = np.sqrt(2 * spectrum.variances[degree] / chance[degree] / waves)
    azimuth, phase = random.uniform(0, 2 * np.pi, (2, waves))
    east, north = (
        np.radians(points.longitude) * np.cos(np.radians(SOUTH + SIDE / 2)),
        np.radians(points.latitude),
    )
    value = np.empty(len(points))
    for group in points.groups:
        for part in np.array_split(group.index, group.index.size // 2000 + 1):
            angle = (
                degree
                * (np.outer(east[part], np.cos(azimuth)) + np.outer(north[part], np.sin(azimuth)))
                + phase
            )
            fading = np.exp(-np.outer(points.elevation[part], degree + 1))
            value[part] = (np.cos(angle) * fading) @ (
                amplitude * group.quantity.degree_factor(degree)
            )
    return value * points.factor


def observed(spectrum, random, quantity, longitude, latitude, height, sigma, offset=0.0, **options):
    points = Observations.of(quantity, longitude, latitude, height, value=0, sigma=1).points
    value = field(spectrum, points) + sigma * random.standard_normal(len(points)) + offset
    return Observations.of(
        quantity, longitude, latitude, height, value=value, sigma=sigma, **options
    )


def scattered(random, count, margin=0.0):
    return (random.uniform(low - margin, low + SIDE + margin, count) for low in (WEST, SOUTH))


def two_kinds(count, spectrum=SPECTRUM, terrain=False):
    """Anomalies and geoid heights, evenly scattered."""
    random = np.random.default_rng(1)
    longitude, latitude = scattered(random, count // 2)
    height = hills(longitude, latitude) if terrain else 0.0
    gravity = observed(spectrum, random, "gravity_anomaly", longitude, latitude, height, 3.0)
    return Observations.concatenate(
        [gravity, observed(spectrum, random, "geoid", *scattered(random, count // 2), 0, 0.03)]
    )


def gravity_only(count, spectrum=SPECTRUM):
    """Precise anomalies on hills: the geoid's error then hangs on the whole window."""
    random = np.random.default_rng(2)
    longitude, latitude = scattered(random, count)
    return observed(
        spectrum, random, "gravity_anomaly", longitude, latitude, hills(longitude, latitude), 1.0
    )


def coast(count, spectrum=SPECTRUM):
    """Clustered gravity of unequal noise with a hole in the west, tracks with bias and tilt in the
    east, satellites.
    """
    random = np.random.default_rng(3)
    longitude, latitude = scattered(random, count)
    town = random.integers(0, 12, count)
    crowd = (
        np.where(town < 5, axis[town] + random.normal(0, 0.12, count), axis)
        for axis in (longitude, latitude)
    )
    longitude, latitude = crowd
    land = (longitude < WEST + 2.7) & (np.hypot(longitude - WEST - 1.6, latitude - SOUTH - 2) > 0.4)
    longitude, latitude = longitude[land], latitude[land]
    sigma = np.exp(random.uniform(-0.7, 1.6, land.sum()))
    parts = [
        observed(
            spectrum,
            random,
            "gravity_anomaly",
            longitude,
            latitude,
            hills(longitude, latitude),
            sigma,
        )
    ]
    track, along = (
        a.ravel()
        for a in np.meshgrid(
            np.arange(30), np.linspace(0, 1, max(count - land.sum() - 800, 90) // 30)
        )
    )
    longitude = WEST + 3.3 + track / 25 + np.where(track % 2, 1, -1) * (along - 0.5)
    offset = random.normal(0, 0.2, 30)[track] + random.normal(0, 0.1, 30)[track] * along
    options = {"track": track, "time": along, "parameters": ["bias", "tilt"]}
    parts.append(
        observed(
            spectrum,
            random,
            "sea_surface_height",
            longitude,
            SOUTH + SIDE * along,
            0,
            0.03,
            offset,
            **options,
        )
    )
    for quantity, sigma in (("potential", 0.02), ("potential_rr", 0.001)):
        parts.append(observed(spectrum, random, quantity, *scattered(random, 400, 2), 250e3, sigma))
    return Observations.concatenate(parts)


def band_limited(degree):
    return Spectrum(SPECTRUM.variances[: degree + 1])


def grid(nodes):
    """The inner 3° by 3°."""
    return np.meshgrid(
        np.linspace(WEST + 1, WEST + 4, nodes), np.linspace(SOUTH + 1, SOUTH + 4, nodes)
    )
