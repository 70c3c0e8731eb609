"""The experiments of Arabelos and Tscherning in closed loop, with simulated data: python -m
benchmarks.finite
"""

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.spatial.distance import cdist

from tilegeo import Collocation, Observations, Spectrum
from tilegeo.covariance.finite import HALF_LENGTH, sanso_schuh
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.covariance.prior import Removed, prior_spectrum
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.points import Points
from tilegeo.field.quantities import quantity_named
from tilegeo.field.synthesis import Synthesis
from tilegeo.simulation.truth import random_model


def grid(west, east, south, north, minutes, height=0.0):
    axes = (
        np.arange(low, high + 1e-9, minutes / 60) for low, high in ((west, east), (south, north))
    )
    return (*np.meshgrid(*axes), height)


def globe(count, height):
    """Points of equal area, on a Fibonacci spiral."""
    index = np.arange(count)
    return index * 137.50776405 % 360, np.degrees(np.arcsin((2 * index + 1) / count - 1)), height


SEA, INNER_SEA = grid(16, 20, 33, 37, 5), grid(16.5, 19.5, 33.5, 36.5, 5)
ORBIT, GROUND = grid(-50, -40, 64, 69, 20, 200e3), grid(-48, -42, 65, 68, 10)
# 5° means at sea level behave like point values at this height.
MEANS, NODES = globe(4098, 98_450.0), grid(0, 355, -85, 85, 300, 98_450.0)
EXPERIMENTS = {
    # The degree removed; the data, their places and sigma; what is predicted, and where.
    "geoid from gravity": (360, "gravity_anomaly", SEA, 5.0, "height_anomaly", INNER_SEA),
    "gravity from altimetry": (360, "height_anomaly", SEA, 0.1, "gravity_anomaly", INNER_SEA),
    "gravity from gravity": (360, "gravity_anomaly", SEA, 5.0, "gravity_anomaly", INNER_SEA),
    "upward: T_rr from gravity": (
        360,
        "gravity_anomaly",
        grid(-53, -37, 63, 70, 10),
        5.0,
        "potential_rr",
        ORBIT,
    ),
    "downward: gravity from T_rr": (36, "potential_rr", ORBIT, 0.01, "gravity_anomaly", GROUND),
    "downward: geoid from T_rr": (36, "potential_rr", ORBIT, 0.01, "height_anomaly", GROUND),
    "global: geoid from gravity": (72, "gravity_anomaly", MEANS, 0.5, "height_anomaly", NODES),
    "global: gravity from geoid": (72, "height_anomaly", MEANS, 0.05, "gravity_anomaly", NODES),
}


def true_values(model, quantity, place):
    points = Points.of(quantity, *place)
    synthesis = Synthesis(model, points.longitude, points.latitude, EARTH_RADIUS + points.height)
    return (
        synthesis.potential(
            quantity_named(quantity).degree_factor(np.arange(model.max_degree + 1.0))
        )
        * points.factor
    )


def substituted(spectrum, rows, columns):
    """The paper's method: the finite function with the covariance's own variance and half length.

    And its support.
    """
    quantity, height = columns.groups[0].quantity.name, columns.height[0]
    line = Points.of(quantity, 0.0, degrees := np.append(0, np.geomspace(1e-3, 90, 2000)), height)
    origin = Points.of(rows.groups[0].quantity.name, 0.0, 0.0, rows.height[0])
    curve = (
        SpectralCovariance(spectrum).between(origin, line).block(slice(None), slice(None))[0]
        / line.factor
    )
    curve /= origin.factor
    half = brentq(
        lambda x: np.interp(x, degrees, curve) - curve[0] / 2,
        0,
        degrees[np.argmax(curve < curve[0] / 2)],
    )
    shares = np.linspace(0, 1, 4001)
    distance = np.degrees(cdist(rows.vectors.T, columns.vectors.T)) / (half / HALF_LENGTH)
    correlation = np.interp(distance, shares, [sanso_schuh(x) for x in shares])
    return curve[0] * np.outer(rows.factor, columns.factor) * correlation, half / HALF_LENGTH


def experiment(removed, known, places, sigma, wanted, targets):
    """The rms error of each method, with each finite one's support and the filled share of its
    matrix.
    """
    random = np.random.default_rng(0)
    spectrum = Spectrum(prior_spectrum(Removed(removed), 0.4).variances[:2161])
    model = random_model("residual", spectrum.variances, random)
    value, truth = true_values(model, known, places), true_values(model, wanted, targets)
    flat = [array.ravel() for array in np.broadcast_arrays(*places)]
    data = Observations.of(
        known, *flat, value=value + random.normal(0, sigma, value.size), sigma=sigma
    )
    solvers = {
        name: Collocation(spectrum, solver=name).fit(data) for name in ("dense", "finite", "sparse")
    }
    found = {name: one.predict(wanted, *targets)[0].ravel() for name, one in solvers.items()}

    nodes = Points.of(wanted, *targets)
    (matrix, support), (cross, _) = (
        substituted(spectrum, data.points, one) for one in (data.points, nodes)
    )
    gains = np.linalg.solve(matrix + sigma**2 * np.eye(len(matrix)), cross)
    found["paper"] = data.value @ gains
    is_valid = (gains * cross).sum(axis=0) <= SpectralCovariance(spectrum).variance(nodes)
    own_support, chords = (
        solvers["finite"].details["support"],
        cdist(data.points.vectors.T, data.points.vectors.T),
    )
    errors = {"signal": truth} | {name: one - truth for name, one in found.items()}
    errors["sparse − dense"] = found["sparse"] - found["dense"]
    return {name: np.sqrt(np.mean(one**2)) for name, one in errors.items()} | {
        "paper's support": support,
        "paper's fill %": 100 * (matrix != 0).mean(),
        "negative variances %": 100 * (~is_valid).mean(),
        "finite's support": own_support,
        "finite's fill %": 100 * (chords < 2 * np.sin(np.radians(own_support) / 2)).mean(),
    }


if __name__ == "__main__":
    rows = {
        f"{name} ({quantity_named(one[4]).unit})": experiment(*one)
        for name, one in EXPERIMENTS.items()
    }
    print(pd.DataFrame(rows).T.to_string(float_format="{:.3g}".format))
