"""What all solvers must do alike, and the choice between them."""

import numpy as np
import pytest

from benchmarks.finite import true_values
from tests import small, textbook
from tilegeo import Collocation, Observations, Spectrum
from tilegeo.collocation.solvers import choose
from tilegeo.field.points import Points
from tilegeo.simulation.truth import random_model

ROUGH = Spectrum.tscherning_rapp(max_degree=1500).variances * (np.arange(1501) > 100)


@pytest.mark.parametrize("solver", ["dense", "sparse", "finite"])
def test_deflections_in_and_out(solver):
    random = np.random.default_rng(0)
    model, step = random_model("truth", ROUGH, random), 1e-3
    longitude, latitude = random.uniform(10, 12, 1300), random.uniform(40, 42, 1300)

    def slope(east, north):
        ends = [
            true_values(model, "height_anomaly", (longitude + s * east, latitude + s * north))
            for s in (step, -step)
        ]
        return -206_265 * (ends[0] - ends[1]) / (np.radians(2 * step) * textbook.R)

    truth = {
        "deflection_north": slope(0, 1),
        "deflection_east": slope(1 / np.cos(np.radians(latitude)), 0),
    }
    known = longitude[100:], latitude[100:]
    parts = [
        Observations.of(name, *known, value=one[100:] + random.normal(0, 0.3, 1200), sigma=0.3)
        for name, one in truth.items()
    ]
    fitted = Collocation(Spectrum(ROUGH), solver=solver).fit(Observations.concatenate(parts))
    truth["gravity_anomaly"] = true_values(model, "gravity_anomaly", (longitude, latitude))
    for name in ("gravity_anomaly", "deflection_east"):
        value, sigma = fitted.predict(name, longitude[:100], latitude[:100])
        assert np.std(value - truth[name][:100]) < 0.25 * truth[name].std()
    # The anomalies' errors are one common offset above all, so only the deflections' can be judged
    # from one field.
    assert (
        (0.3 if solver == "finite" else 0.6)
        < np.sqrt(np.mean(((value - truth[name][:100]) / sigma) ** 2))
        < 1.4
    )
    assert fitted.details["solver"] == solver


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("given", ["along tracks", "as a matrix"])
def test_correlated_errors_equal_the_textbook(solver, given):
    table, targets = small.gravity(400).assign(track=np.arange(400) % 5), small.gravity(20, seed=1)
    vectors = Points.of("geoid", table["longitude"], table["latitude"]).vectors
    distance, track = (
        np.linalg.norm(vectors[:, :, None] - vectors[:, None], axis=0) * 6371,
        table["track"].to_numpy(),
    )
    errors = 4 * np.eye(400) + 25 * np.exp(-distance / 80) * (track[:, None] == track)
    noise = (
        {"sigma": 2, "correlated_sigma": 5, "correlation_length": 80}
        if given == "along tracks"
        else {"error_covariance": errors}
    )
    data = Observations.of(
        "gravity_anomaly",
        table["longitude"],
        table["latitude"],
        value=table["value"],
        track=track,
        **noise,
    )
    model = Collocation(Spectrum(small.VARIANCES), solver=solver).fit(data)
    gain = np.linalg.solve(
        textbook.covariance(small.VARIANCES, table, table) + errors,
        textbook.covariance(small.VARIANCES, table, targets),
    )
    np.testing.assert_allclose(
        model.predict("gravity_anomaly", targets["longitude"], targets["latitude"])[0],
        table["value"] @ gain,
        atol=0.01,
    )


def test_auto_weighs_time_and_memory():
    assert choose(2000, 500, 1e10) == "dense"
    assert choose(8000, 50_000, 1e10) == "sparse"
    assert choose(60_000, 1, 1e12) == "sparse"
