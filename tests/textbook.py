"""Collocation as the textbooks write it, sharing no numerical code with the package."""

import boule
import numpy as np
import pandas as pd

from tilegeo import Observations

R = 6_371_000.0


def factors(quantity, degree, latitude, height):
    """Per point (rows) and degree (columns), with the attenuation (R/r)^(n+1)."""
    r, n = (R + np.asarray(height, float))[:, None], degree[None]
    gamma = boule.GRS80.normal_gravity((None, np.asarray(latitude), np.abs(height)), si_units=True)
    at_zero = boule.GRS80.normal_gravity((None, np.asarray(latitude), 0.0), si_units=True)
    gamma = np.where(np.asarray(height) < 0, at_zero**2 / gamma, gamma)[:, None]
    return (R / r) ** (n + 1) * {
        "potential": 1.0,
        "height_anomaly": 1 / gamma,
        "geoid": 1 / gamma,
        "sea_surface_height": 1 / gamma,
        "gravity_anomaly": (n - 1) / r * 1e5,
        "gravity_disturbance": (n + 1) / r * 1e5,
        "potential_rr": (n + 1) * (n + 2) / r**2 * 1e9,
    }[quantity]


def covariance(variances, first, second):
    """A direct Legendre sum between two tables of quantity, longitude, latitude and height."""
    degree = np.arange(float(variances.size))

    def prepare(table):
        lam, phi = (
            np.radians(table["longitude"].to_numpy()),
            np.radians(table["latitude"].to_numpy()),
        )
        factor = np.empty((len(table), degree.size))
        for quantity, rows in table.groupby("quantity").indices.items():
            factor[rows] = factors(
                quantity, degree, *table[["latitude", "height"]].to_numpy()[rows].T
            )
        return np.column_stack(
            [np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)]
        ), factor

    (u, left), (v, right) = prepare(first), prepare(second)
    cosine = (u @ v.T).clip(-1, 1)
    total, previous, current = np.zeros_like(cosine), np.zeros_like(cosine), np.ones_like(cosine)
    for n, variance in enumerate(variances):
        total += variance * np.outer(left[:, n], right[:, n]) * current
        previous, current = current, ((2 * n + 1) * cosine * current - n * previous) / (n + 1)
    return total


def collocate(variances, data, design, targets):
    """Prediction, its sigma, the parameters and their sigmas, by explicit inverses."""
    inverse = np.linalg.inv(covariance(variances, data, data) + np.diag(data["sigma"] ** 2))
    cross, values = covariance(variances, targets, data), data["value"].to_numpy()
    cofactor = np.linalg.inv(design.T @ inverse @ design)
    parameters = cofactor @ design.T @ inverse @ values
    gain = cross @ inverse
    error = (
        covariance(variances, targets, targets)
        - gain @ cross.T
        + gain @ design @ cofactor @ design.T @ gain.T
    )
    return (
        gain @ (values - design @ parameters),
        np.sqrt(np.diag(error)),
        parameters,
        np.sqrt(np.diag(cofactor)),
    )


def scatter(random, quantity, count, heights=(0, 0), box=(10, 12, 40, 42), **columns):
    return pd.DataFrame(
        {
            "quantity": quantity,
            "longitude": random.uniform(*box[:2], count),
            "latitude": random.uniform(*box[2:], count),
            "height": random.uniform(*heights, count),
            **columns,
        }
    )


def observations(table):
    """The package's view of a table; rows with a `track` carry a bias and a tilt."""
    parts = []
    for quantity, rows in table.groupby("quantity", sort=False):
        tracked = "track" in rows and rows["track"].notna().all()
        extra = (
            {"track": rows["track"], "time": rows["time"], "parameters": ["bias", "tilt"]}
            if tracked
            else {}
        )
        place = (rows[name] for name in ("longitude", "latitude", "height"))
        parts.append(
            Observations.of(quantity, *place, value=rows["value"], sigma=rows["sigma"], **extra)
        )
    return Observations.concatenate(parts)
