"""Jobs on land with all defaults, against fields that are known in closed form."""

import numpy as np
import pytest
import xarray as xr

import tilegeo
from tests import toy_earth as toy
from tests.toy_earth import PLATE, rms
from tilegeo.formats.icgem import write_icgem
from tilegeo.simulation.truth import random_model

BOUNDS = (19.5, 20.5, -0.5, 0.5)
"""In the middle of Africa, where the toy Earth's geoid lies 47 m above the ellipsoid."""
DEGREES = np.geomspace(400, 1500, 12)


def hills(longitude, latitude):
    """The height, and the height anomaly and gravity anomaly there.

    Hills this gentle act as a thin sheet does.
    """
    zeta, anomaly = toy.waves(longitude, latitude, 3.0, DEGREES)
    height = 1000 + anomaly / PLATE
    long_zeta, long_anomaly = toy.long_waves(longitude, latitude, height)
    return height, long_zeta + zeta, long_anomaly + anomaly


def stations_as(form, folder):
    table = toy.scattered(BOUNDS, 1500)
    height, zeta, anomaly = hills(table["longitude"], table["latitude"])
    gravity = toy.observed_gravity(table["latitude"], height, anomaly)
    disturbance = (
        anomaly + toy.gamma(table["latitude"], height) - toy.gamma(table["latitude"], height + zeta)
    )
    columns, quantity, keys = {
        "ellipsoidal": (
            {"height": height + zeta, "value": gravity},
            "gravity",
            {"ellipsoidal_heights": True},
        ),
        "disturbance": ({"height": height + zeta, "value": disturbance}, "gravity_disturbance", {}),
        "no heights": ({"value": anomaly}, "gravity_anomaly", {}),
    }[form]
    return toy.entry(folder, "stations", table.assign(**columns), quantity, **keys)


@pytest.mark.parametrize("form", ["ellipsoidal", "disturbance", "no heights"])
def test_gravity_in_any_form_gives_the_geoid_of_the_hills(run, tmp_path, form):
    terrain = toy.dem(tmp_path, BOUNDS, lambda *place: hills(*place)[0])
    data = [stations_as(form, tmp_path)]
    result = run(
        toy.workflow(tmp_path, BOUNDS, data, ["height_anomaly", "gravity_anomaly"], terrain=terrain)
    )
    _, zeta, anomaly = hills(*toy.nodes(result))
    assert rms(result["height_anomaly"] - zeta) < 0.01
    assert rms(result["gravity_anomaly"] - anomaly) < 0.3
    assert "Warning" not in result.attrs["notes"]


def test_disturbances_whose_heights_are_above_sea_level_after_all_are_refused(tmp_path):
    table = toy.scattered(BOUNDS, 300)
    height, zeta, anomaly = hills(table["longitude"], table["latitude"])
    table = table.assign(height=height, value=anomaly + 0.3086 * zeta)
    terrain = toy.dem(tmp_path, BOUNDS, lambda *place: hills(*place)[0])
    job = toy.workflow(
        tmp_path, BOUNDS, [toy.entry(tmp_path, "a", table, "gravity_disturbance")], ["geoid"]
    )
    with pytest.raises(tilegeo.InputError, match="the heights were above sea level"):
        tilegeo.plan(job | {"terrain": terrain})
    toy.entry(
        tmp_path, "a", table.rename(columns={"height": "height_above_sea"}), "gravity_disturbance"
    )
    assert not [one for one in tilegeo.plan(job | {"terrain": terrain}).findings if one.is_warning]


def test_the_geoid_under_ice_takes_the_density_that_was_estimated(run, tmp_path):
    ice = 917 / toy.ROCK

    def sheet(longitude, latitude):
        anomaly = toy.waves(longitude, latitude, 2.0, DEGREES)[1]
        return 3000 + anomaly / (ice * PLATE), anomaly + toy.long_waves(longitude, latitude, 3000)[
            1
        ]

    table = toy.scattered(BOUNDS, 1500)
    height, anomaly = sheet(table["longitude"], table["latitude"])
    data = [
        toy.entry(
            tmp_path, "stations", table.assign(height=height, value=anomaly), "gravity_anomaly"
        )
    ]
    terrain = toy.dem(tmp_path, BOUNDS, lambda *place: sheet(*place)[0])
    marks = table[:40]
    zeta = toy.long_waves(*marks.T.values, 3000)[0] + toy.waves(*marks.T.values, 2.0, DEGREES)[0]
    geoid = zeta + (anomaly[:40] - ice * PLATE * height[:40]) * height[:40] / 978_000
    data.append(toy.entry(tmp_path, "marks", marks.assign(value=geoid), "geoid", sigma=0.01))
    result = run(toy.workflow(tmp_path, BOUNDS, data, ["height_anomaly", "geoid"], terrain=terrain))
    height, anomaly = sheet(*toy.nodes(result))
    bouguer_separation = (anomaly - ice * PLATE * height) * height / 978_000
    # Rock would add 0.68 m.
    assert rms(result["geoid"] - result["height_anomaly"] - bouguer_separation) < 0.02
    reductions = (
        xr.open_zarr(tmp_path / "result.zarr", group="reductions").to_dataframe().set_index("data")
    )
    assert abs(reductions.loc["marks", "less_terrain_mean"]) < 0.02


def test_geoid_heights_under_a_plateau_count_with_their_separation(run, tmp_path):
    def plateau(longitude, latitude):
        (long_zeta, long_anomaly), (zeta, anomaly) = (
            toy.long_waves(longitude, latitude, 4000),
            toy.waves(longitude, latitude, 4.0, DEGREES),
        )
        anomaly = long_anomaly + anomaly
        return long_zeta + zeta + (anomaly - PLATE * 4000) * 4000 / toy.gamma(
            latitude, 2000
        ), anomaly

    stations, marks = toy.scattered(BOUNDS, 1200), toy.scattered(BOUNDS, 150, margin=0.2, seed=1)
    data = [
        toy.entry(
            tmp_path,
            "g",
            stations.assign(value=plateau(*stations.T.values)[1]),
            "gravity_anomaly",
            sigma=0.2,
        ),
        toy.entry(
            tmp_path, "n", marks.assign(value=plateau(*marks.T.values)[0]), "geoid", sigma=0.002
        ),
    ]
    terrain = toy.dem(tmp_path, BOUNDS, lambda longitude, _: np.full(longitude.shape, 4000.0))
    result = run(toy.workflow(tmp_path, BOUNDS, data, ["geoid"], terrain=terrain))
    # The residual Δg H/γ is 0.04 m.
    assert rms(result["geoid"] - plateau(*toy.nodes(result))[0]) < 0.004


@pytest.mark.parametrize("share_of_hills", [1.0, 0.0])
def test_stations_in_a_gap_are_predicted_better_than_by_the_model(run, tmp_path, share_of_hills):
    """The model's short waves are hills, or else geology under a plain.

    Shorter hills come on top.
    """
    variances = np.where(np.arange(721) > 150, 1.0, 0.0) * 2e7 / np.arange(721).clip(1) ** 4 * 400
    model = random_model("toy", variances, np.random.default_rng(0))
    model.cosine[:181, :181] += tilegeo.read_icgem(toy.model(tmp_path)["model"]).cosine
    write_icgem(model, tmp_path / "fine.gfc")
    table = toy.scattered((19, 21, -1, 1), 2500, margin=0.3)
    known = tilegeo.ReferenceField(model).evaluate(
        "gravity_anomaly", table["longitude"], table["latitude"], 2000
    )
    unknown = toy.waves(table["longitude"], table["latitude"], 2.0, np.geomspace(800, 2500, 20))[1]
    table = table.assign(
        height=2000 + (share_of_hills * known + unknown) / PLATE, value=known + unknown
    )
    in_gap = table["longitude"].between(19.3, 20.7) & table["latitude"].between(-0.7, 0.7)
    job = toy.workflow(
        tmp_path,
        (19, 21, -1, 1),
        [toy.entry(tmp_path, "a", table[~in_gap], "gravity_anomaly")],
        ["geoid"],
    )
    points = [toy.entry(tmp_path, "gap", table[in_gap], "gravity_anomaly")]
    run(job | {"reference": {"model": tmp_path / "fine.gfc"}, "points": points})
    found = xr.open_zarr(tmp_path / "result.zarr", group="points/gap")
    assert known.std() > 3 * unknown.std()
    assert rms(found["predicted"] - found["observed"]) < 0.8 * rms(unknown[in_gap])
    # "The reference alone" is the model, without our terrain.
    np.testing.assert_allclose(found["reference"], known[in_gap], atol=0.1 * known.std())


def test_a_changed_value_in_a_corner_is_an_update_of_one_cell(run, tmp_path):
    table = toy.scattered(BOUNDS, 900, margin=0.5)
    height, _, anomaly = hills(table["longitude"], table["latitude"])
    table = table.assign(
        height=height, value=anomaly + toy.waves(*table.T.values, 1.0, DEGREES, seed=1)[1]
    )
    job = toy.workflow(
        tmp_path, BOUNDS, [toy.entry(tmp_path, "a", table, "gravity_anomaly", sigma=0.5)], ["geoid"]
    )
    job["region"]["cell"] = 0.5
    run(job)
    before = xr.open_zarr(tmp_path / "result.zarr", group="cells")["solved_at"].to_numpy()
    table.loc[(table["longitude"] + table["latitude"]).idxmax(), "value"] += 1
    toy.entry(tmp_path, "a", table, "gravity_anomaly")
    run(job, update=True)
    assert (
        xr.open_zarr(tmp_path / "result.zarr", group="cells")["solved_at"].to_numpy() != before
    ).sum() == 1
