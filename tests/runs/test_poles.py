"""Cells and results at the poles."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tilegeo
from tests import small, textbook, toy_earth
from tilegeo.field.points import Points
from tilegeo.model.bells import nodes_around, under_bells
from tilegeo.workflow.sections import Region
from tilegeo.workflow.tiling import Tiling, area_of

R = 6_371_000.0


def vectors(longitude, latitude):
    east, north = np.radians(np.broadcast_arrays(longitude, latitude))
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


def around_pole(count, radius, sign=1, seed=0):
    random = np.random.default_rng(seed)
    latitude = sign * (90 - radius * np.sqrt(random.random(count)))
    return pd.DataFrame({"longitude": random.uniform(-180, 180, count), "latitude": latitude})


def waves(longitude, latitude):
    """Plane waves across the pole: their gravity in mGal, and their height anomaly in metres."""
    x, y, _ = np.moveaxis(vectors(longitude, latitude), -1, 0)
    parts = [(12, 210, np.sin(210 * x + 1)), (9, 300, np.cos(180 * x + 240 * y))]
    gravity = sum(size * wave for size, _, wave in parts)
    return gravity, sum(size * wave * R / degree for size, degree, wave in parts) / 983_200


def test_cells_have_about_equal_areas_and_stay_as_documented_below_60_degrees():
    tiling = Tiling(Region(bounds=(-180, 180, -90, 90)), 0.5)
    assert len(tiling.rows[0]) == len(tiling.rows[-1]) == 1
    for row in tiling.rows[1:10] + tiling.rows[-10:-1]:
        assert area_of(row[0].box) == pytest.approx(9, rel=0.1)
    assert {len(row) for row in tiling.rows[10:-10]} == {120}
    assert {one.name: one.box for one in tiling.cells}["r11c3"] == (-174, -171, 57, 60)
    assert tiling.around(tiling.rows[0][0]) == tiling.rows[1]
    assert tiling.rows[30][-1] in tiling.around(tiling.rows[30][0])


@given(st.integers(-180, 100), st.sampled_from([7, 90, 360]), st.floats(2, 11), st.floats(0, 0.25))
def test_each_place_has_one_owner_and_the_weights_at_a_pole_are_alike(west, width, side, share):
    tiling = Tiling(Region(bounds=(west, west + width, -90, -50), cell=side), share * side)
    places = around_pole(200, 40, sign=-1)
    longitude = west + (places["longitude"].to_numpy() + 180) * width / 360
    latitude = places["latitude"].to_numpy()
    assert (sum(tiling.owns(cell, longitude, latitude) for cell in tiling.cells) == 1).all()
    assert sum(tiling.weight(cell, longitude, latitude) for cell in tiling.cells).min() > 0.24
    for cell in tiling.cells:
        assert np.ptp(tiling.weight(cell, longitude, np.full(200, -90.0))) == 0


@pytest.mark.parametrize("latitude", [0, 50, 75, 88, 90, -90])
def test_bells_are_round_on_the_sphere(latitude):
    random = np.random.default_rng(0)
    cloud = vectors(179, latitude) + random.normal(0, 0.012, (3000, 3))
    east = np.degrees(np.arctan2(cloud[:, 1], cloud[:, 0]))
    north = np.degrees(np.arcsin(cloud[:, 2] / np.linalg.norm(cloud, axis=1)))
    points = Points.of("geoid", east, north)
    nodes = nodes_around(points, 0.35)
    found = under_bells(nodes, points, np.ones(east.size), 0.35)
    row = np.abs(nodes.latitude - latitude).argmin()
    cosine = vectors(nodes.longitude, nodes.latitude[row]) @ vectors(east, north).T
    direct = np.exp((cosine - 1) / np.radians(0.35) ** 2).sum(axis=1)
    np.testing.assert_allclose(found[row], direct, atol=0.03 * direct.max())


def test_slopes_and_gradients_at_the_pole_are_those_of_the_textbook_solution(run, tmp_path):
    table = around_pole(300, 2.5).assign(quantity="gravity_anomaly", height=0.0, sigma=1.0)
    table["value"], _ = waves(table["longitude"], table["latitude"])
    job = small.textbook_workflow(tmp_path, table, bounds=(-180, 180, 88, 90))
    job["region"] |= {"cell": 3, "spacing": 1}
    job["output"]["quantities"] = [
        "height_anomaly",
        "deflection_north",
        "deflection_east",
        "potential_nn",
        "potential_ee",
    ]
    pole = run(job).sel(latitude=90, longitude=[-180, -35, 0, 100])
    step = 0.01

    def potential(turn):
        """One step from the pole, down the meridians that lie `turn` degrees further east."""
        latitude = 90 if turn is None else 90 - step
        places = {"longitude": pole["longitude"] + (turn or 0), "latitude": latitude, "height": 0.0}
        targets = pd.DataFrame(places | {"quantity": "potential"})
        return textbook.collocate(small.VARIANCES, table, np.zeros((len(table), 0)), targets)[0]

    gamma, metres = 9.832186, np.radians(step) * R
    south, east, north, west, middle = map(potential, (0, 90, 180, 270, None))
    np.testing.assert_allclose(pole["height_anomaly"], middle / gamma, atol=1e-4)
    in_seconds = -206_264.8 / (2 * metres * gamma)
    np.testing.assert_allclose(pole["deflection_north"], (north - south) * in_seconds, atol=5e-3)
    np.testing.assert_allclose(pole["deflection_east"], (east - west) * in_seconds, atol=5e-3)
    difference = 1e9 * (north + south - east - west) / metres**2
    assert np.abs(difference).max() > 1
    np.testing.assert_allclose(pole["potential_nn"] - pole["potential_ee"], difference, atol=0.02)


@pytest.mark.parametrize("sign", [1, -1])
def test_with_all_defaults_the_pole_has_one_true_value(run, tmp_path, sign):
    table = around_pole(2500, 5.5, sign)
    place = table["longitude"], table["latitude"]
    noise = np.random.default_rng(1).normal(0, 1, len(table))
    table["value"] = waves(*place)[0] + toy_earth.long_waves(*place)[1] + noise
    data = [toy_earth.entry(tmp_path, "gravity", table, "gravity_anomaly")]
    bounds = [-180, 180, *sorted([85.5 * sign, 90 * sign])]
    job = toy_earth.workflow(tmp_path, bounds, data, ["geoid", "deflection_east"])
    job["region"]["spacing"] = 0.5
    assert len(tilegeo.plan(job).cells) < 12
    result = run(job)
    pole = result.sel(latitude=90 * sign)
    assert np.ptp(pole["geoid"].to_numpy()) < 1e-6
    assert np.ptp(pole["geoid_sigma"].to_numpy()) < 1e-6
    nodes = toy_earth.nodes(result)
    error = result["geoid"] - waves(*nodes)[1] - toy_earth.long_waves(*nodes)[0]
    assert toy_earth.rms(error) < 0.03
    # One slope, seen along each meridian in turn.
    angle = np.radians(pole["longitude"].to_numpy())
    turning = np.column_stack([np.cos(angle), np.sin(angle)])
    slope = pole["deflection_east"].to_numpy()
    np.testing.assert_allclose(turning @ np.linalg.lstsq(turning, slope)[0], slope, atol=5e-3)
    assert np.ptp(slope) > 1
