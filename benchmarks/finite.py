"""The experiments of Arabelos and Tscherning in closed loop, with simulated data: python -m benchmarks.finite"""

import numpy as np

from tilegeo import Collocation, Observations, Spectrum
from tilegeo.covariance.prior import Removed, prior_spectrum
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.points import Points
from tilegeo.field.quantities import quantity_named
from tilegeo.field.synthesis import Synthesis
from tilegeo.simulation.truth import random_model


def grid(west, east, south, north, minutes, height=0.0):
    axes = (np.arange(low, high + 1e-9, minutes / 60) for low, high in ((west, east), (south, north)))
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
    "upward: T_rr from gravity": (360, "gravity_anomaly", grid(-53, -37, 63, 70, 10), 5.0, "potential_rr", ORBIT),
    "downward: gravity from T_rr": (36, "potential_rr", ORBIT, 0.01, "gravity_anomaly", GROUND),
    "downward: geoid from T_rr": (36, "potential_rr", ORBIT, 0.01, "height_anomaly", GROUND),
    "global: geoid from gravity": (72, "gravity_anomaly", MEANS, 0.5, "height_anomaly", NODES),
    "global: gravity from geoid": (72, "height_anomaly", MEANS, 0.05, "gravity_anomaly", NODES),
}


def true_values(model, quantity, place):
    points = Points.of(quantity, *place)
    synthesis = Synthesis(model, points.longitude, points.latitude, EARTH_RADIUS + points.height)
    return (
        synthesis.potential(quantity_named(quantity).degree_factor(np.arange(model.max_degree + 1.0))) * points.factor
    )


def experiment(removed, known, places, sigma, wanted, targets):
    """The rms of: the signal, dense less the truth, finite less dense, finite less the truth, sparse less dense."""
    random = np.random.default_rng(0)
    spectrum = Spectrum(prior_spectrum(Removed(removed), 0.4).variances[:2161])
    model = random_model("residual", spectrum.variances, random)
    value, truth = true_values(model, known, places), true_values(model, wanted, targets)
    flat = [array.ravel() for array in np.broadcast_arrays(*places)]
    data = Observations.of(known, *flat, value=value + random.normal(0, sigma, value.size), sigma=sigma)
    dense, finite, sparse = (
        Collocation(spectrum, solver=solver).fit(data).predict(wanted, *targets)[0].ravel()
        for solver in ("dense", "finite", "sparse")
    )
    return [np.sqrt(np.mean(one**2)) for one in (truth, dense - truth, finite - dense, finite - truth, sparse - dense)]


if __name__ == "__main__":
    print("| Experiment | Signal | dense − truth | finite − dense | finite − truth | sparse − dense |")
    for name, settings in EXPERIMENTS.items():
        figures = " | ".join(f"{figure:.2g}" for figure in experiment(*settings))
        print(f"| {name} ({quantity_named(settings[4]).unit}) | {figures} |", flush=True)
