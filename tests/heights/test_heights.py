import boule
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tilegeo
from benchmarks import heights
from tilegeo import InputError, orthometric_heights
from tilegeo.heights.planar import MODELS, PlanarCovariance

ON_THE_PLANE = {
    "exponential": lambda s: np.exp(-(s**2) / 2),
    "reilly": lambda s: (1 - s**2 / 2) * np.exp(-(s**2) / 2),
    "moritz": lambda s: (2 - s**2) / (2 * (s**2 + 1) ** 2.5),
    "poisson": lambda s: (6 - 9 * s**2) / (6 * (s**2 + 1) ** 3.5),
}


@pytest.mark.parametrize("model", MODELS)
def test_anomaly_covariance_is_the_second_vertical_derivative_of_the_potentials(model):
    covariance, distance, step = PlanarCovariance(model, 4e-8, 10e3), np.linspace(0, 40e3, 30), 30.0
    np.testing.assert_allclose(
        covariance(distance, 0.0, 2), 4e-8 * ON_THE_PLANE[model](distance / 10e3), atol=1e-13
    )
    for height in (0.0, 1500.0):
        below, at, above = covariance(distance, height + step * np.array([[-1], [0], [1]]), 0)
        np.testing.assert_allclose(
            (below - 2 * at + above) / step**2, covariance(distance, height, 2), atol=4e-12
        )
        np.testing.assert_allclose(
            (below - above) / (2 * step), covariance(distance, height, 1), atol=4e-8
        )


def survey(count, seed=0):
    """Simulated stations over point masses 12 km down; `geoid` lacks them and has a tilt."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame(
        {"longitude": random.uniform(10, 10.6, count), "latitude": random.uniform(45, 45.4, count)}
    )
    table["H"] = 400 + 200 * np.sin(20 * table["longitude"]) + random.uniform(0, 50, count)
    masses, strength = random.uniform(-60e3, 110e3, (2, 1500, 1)), random.normal(0, 3500, (1500, 1))
    up = table["H"].to_numpy() + 12e3
    distance = np.sqrt(
        (masses[0] - (table["longitude"].to_numpy() - 10) * 78.4e3) ** 2
        + (masses[1] - (table["latitude"].to_numpy() - 45) * 111.2e3) ** 2
        + up**2
    )
    table["N"] = 45 + (strength / distance).sum(axis=0) / 9.805
    table["anomaly"] = 1e5 * (strength * up / distance**3).sum(axis=0)
    return table.assign(
        name=[f"P{number}" for number in range(count)], h=table["H"] + table["N"]
    ), random


def test_network_with_every_kind_of_observation_is_recovered_within_its_errors():
    ratios = []
    for seed in range(3):
        table, random = survey(90, seed)
        longitude, latitude, h = (
            np.radians(table["longitude"]),
            np.radians(table["latitude"]),
            table["h"],
        )
        prime = boule.GRS80.prime_vertical_radius(np.sin(latitude))
        xyz = np.column_stack(
            [
                (prime + h) * np.cos(latitude) * np.cos(longitude),
                (prime + h) * np.cos(latitude) * np.sin(longitude),
                (prime * (1 - 0.00669438002290) + h) * np.sin(latitude),
            ]
        )
        place = (None, table["latitude"].to_numpy(), table["H"].to_numpy())
        potential = boule.GRS80.normal_gravity_potential(place)
        truth = {
            "coordinates": (range(20, 35), None, xyz, 0.02),
            "baseline": (range(35, 55), 20, xyz, 0.01),
            "height_difference": (range(55, 70), 50, table["H"].to_numpy(), 0.003),
            "potential_difference": (range(70, 90), 45, potential, 0.03),
            "geoid_height": (range(0, 90, 6), None, table["N"].to_numpy() + 0.4, 0.03),
            "gravity": (
                range(90),
                None,
                boule.GRS80.normal_gravity(place) + table["anomaly"].to_numpy(),
                0.3,
            ),
        }
        rows = []
        for kind, (stations, back, values, sigma) in truth.items():
            for end in stations:
                value = (
                    values[end]
                    - (0 if back is None else values[end - back])
                    + random.normal(0, sigma, values[end].shape)
                )
                figures = dict(zip("xyz", value, strict=True)) if value.shape else {"value": value}
                rows.append(
                    {
                        "kind": kind,
                        "from": f"P{end - (back or 0)}",
                        "to": f"P{end}",
                        "sigma": sigma,
                        **figures,
                    }
                )
        given = table[["name", "longitude", "latitude"]].assign(
            h=table["h"].where(table.index < 20) + random.normal(0, 0.02, 90)
        )
        benchmarks = given[:6].assign(H=table["H"][:6] + random.normal(0, 0.01, 6))
        found = orthometric_heights(
            benchmarks, given[6:], method="integrated", observations=pd.DataFrame(rows)
        ).points
        assert found["orthometric_height_sigma"].max() < 0.08
        ratios.append(
            (found["orthometric_height"] - table["H"][6:]) / found["orthometric_height_sigma"]
        )
    assert 0.6 < np.sqrt(np.mean(np.square(ratios))) < 1.4
    with pytest.raises(InputError, match=r"no datum.*P\d"):
        orthometric_heights(
            benchmarks.assign(H=np.nan),
            given[6:],
            method="integrated",
            observations=pd.DataFrame(rows),
        )


def benchmarks_and_geoid(count=200):
    table, random = survey(count)
    axes = {"latitude": np.linspace(44.9, 45.5, 7), "longitude": np.linspace(9.9, 10.7, 9)}
    geoid = xr.DataArray(44 + 0.3 * np.ones((7, 1)) * (axes["longitude"] - 10), axes)
    return table.assign(h=table["h"] + random.normal(0, 0.015, count)).drop(
        columns=["N", "anomaly"]
    ), geoid


@pytest.mark.parametrize("method", ["hybrid", "polynomial", "spectral", "integrated"])
def test_each_scheme_predicts_within_its_errors_and_names_a_suspect(method):
    table, geoid = benchmarks_and_geoid()
    options = {"method": method} | ({} if method == "integrated" else {"geoid": geoid})
    found = orthometric_heights(table[:120], table[120:], **options).points
    error = found["orthometric_height"] - table["H"][120:]
    assert found["name"].tolist() == table["name"][120:].tolist()
    assert error.std() < 0.04
    assert 0.6 < np.sqrt(np.mean((error / found["orthometric_height_sigma"]) ** 2)) < 1.4
    table.loc[7, "H"] += 0.4
    checked = orthometric_heights(table[:120], table[120:], **options).benchmarks
    assert checked.query("suspect")["name"].tolist() == ["P7"]
    assert checked["residual"][7] == pytest.approx(0.4, abs=0.1)


def test_variance_components_tell_kinds_apart_whose_sigmas_vary():
    table, random = survey(280)
    table["sigma_h"], table["sigma_H"] = random.choice([0.005, 0.05], (2, 280))
    table["h"] += 2 * table["sigma_h"] * random.standard_normal(280)
    table["H"] += 0.5 * table["sigma_H"] * random.standard_normal(280)
    found = orthometric_heights(table, table[:1]).statistics
    assert found["ellipsoidal_sigma"] == pytest.approx(2 * 0.0355, rel=0.25)
    assert found["orthometric_sigma"] == pytest.approx(0.5 * 0.0355, rel=0.4)


def test_grid_equals_the_points_and_bad_geometry_is_named():
    table, geoid = benchmarks_and_geoid(40)
    points = pd.DataFrame(
        {"longitude": [10.3, 10.69], "latitude": 45.2, "ellipsoidal_height": 500.0}
    )
    found = orthometric_heights(table, points, geoid=geoid, corrector="four")
    np.testing.assert_allclose(
        500 - found.grid([10.3, 10.69], [45.2])["geoid"][0], found.points["orthometric_height"]
    )
    assert found.points["extrapolated"].tolist() == [False, True]
    for benchmarks, places, message in (
        (table[:4], points, "too few"),
        (table.assign(latitude=45.2), points, "collinear"),
        (table, points.assign(latitude=[45.2, 47]), "line 1: it lies outside the grid"),
    ):
        with pytest.raises(InputError, match=message):
            orthometric_heights(benchmarks, places, geoid=geoid, corrector="plane")


def test_norway(data):
    found = heights.norway()
    assert found["rms"] <= 0.043
    assert 0.8 <= found["error/sigma"] <= 1.25
    file = data / "norway_gnss_levelling/gps_levelling_data.txt"
    assert len(tilegeo.orthometric_heights(file, file, method="polynomial").points) == 2329


def test_polynomial_needs_no_points():
    east, north = np.random.default_rng(0).uniform(0, 1, (2, 12))
    marks = pd.DataFrame({"lon": east, "lat": north, "h": 140 + 0.1 * east, "HN (m)": 100.0})
    grid = tilegeo.orthometric_heights(marks, method="polynomial", order=1).grid([0.5], [0.5])
    assert grid["geoid"].item() == pytest.approx(40.05, abs=1e-4)
