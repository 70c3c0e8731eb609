"""Jobs with all defaults on a sea that moves: dated currents, drifters, swaths and chosen rows."""

import tomllib
from datetime import date

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tilegeo
from tests.toy_earth import entry, rms
from tilegeo import InputError
from tilegeo.formats.coastlines import distance_from_coast
from tilegeo.reduction.fast_records import one_per_second

BOUNDS, AROUND = (-42, -40, 34, 36), (-43, -39, 33, 37)
FIRST = 23_376
"""The first of January 2014."""
TOPOGRAPHY = "absolute_dynamic_topography"
PLACE = ["longitude", "latitude"]


def mean(east, north):
    return 0.2 + 0.06 * np.sin(1.2 * north) + 0.02 * (east + 41)


def eddies(east, north, day):
    """They drift west by 3 km a day."""
    return 0.06 * np.sin(2.2 * (east + 0.03 * (day - FIRST))) * np.cos(2.6 * north)


def sea(east, north, day):
    return mean(east, north) + eddies(east, north, day)


def currents(surface, east, north, *day):
    per_slope = 9.797 / (2 * 7.292e-5 * np.sin(np.radians(north))) / 111.195
    northward = surface(east + 1e-3, north, *day) - surface(east, north, *day)
    eastward = surface(east, north, *day) - surface(east, north + 1e-3, *day)
    return per_slope * eastward, per_slope * northward / np.cos(np.radians(north))


def tracks_of(surface, days=20):
    table = tilegeo.ground_tracks("jason+saral+gfo", AROUND, (FIRST, FIRST + days))[
        [*PLACE, "time"]
    ]
    noise = np.random.default_rng(0).normal(0, 0.02, len(table))
    return table.assign(value=surface(*table.T.to_numpy()) + noise)


def job(folder, data, quantities, bounds=BOUNDS, **output):
    return {
        "region": {"bounds": bounds, "spacing": 0.125},
        "data": data,
        "output": {"path": folder / "sea.zarr", "quantities": quantities, **output},
    }


def test_a_published_mean_leaves_the_eddies_to_the_anomaly_and_currents_have_dates(run, tmp_path):
    axes = {"lat": np.arange(32, 38, 0.1), "lon": np.arange(-44, -38, 0.1)}
    prior = xr.Dataset({"mdt": (list(axes), mean(axes["lon"], axes["lat"][:, None]))}, axes)
    prior.to_netcdf(tmp_path / "prior.nc")
    quantities = [
        "mean_dynamic_topography",
        "sea_level_anomaly",
        "absolute_current_east",
        "current_anomaly_north",
    ]
    dates = {"first": date(2014, 1, 6), "last": date(2014, 1, 17), "step": 5}
    workflow = job(
        tmp_path, [entry(tmp_path, "adt", tracks_of(sea), TOPOGRAPHY)], quantities, dates=dates
    )
    result = run(workflow | {"ocean": {"prior": tmp_path / "prior.nc"}}, report=True).load()
    assert result["time"].dt.day.to_numpy().tolist() == [6, 11, 16]
    at = result["longitude"], result["latitude"], FIRST - 1 + result["time"].dt.day.astype(int)
    assert (result[quantities[0]] - mean(*at[:2])).std() < 0.006
    truths = eddies(*at), currents(sea, *at)[0], currents(eddies, *at)[1]
    for name, truth in zip(quantities[1:], truths, strict=True):
        error = result[name] - truth
        assert error.std() < 0.45 * truth.std(), name
        assert 0.4 < rms(error / result[f"{name}_sigma"]) < 1.3, name
    assert "prior.nc" in result.attrs["sea_anomaly_reference"]


def test_drifters_alone_give_the_flow_of_their_day(run, tmp_path):
    """Their velocities hold inertial circles as fast as that flow."""
    random = np.random.default_rng(0)
    place, parts = random.uniform((-42.3, 33.7), (-39.7, 36.3), (40, 2)).T, []
    phase = random.uniform(0, 2 * np.pi, 40)
    for day in FIRST + np.arange(0, 10, 1 / 12):
        flow = np.array(currents(sea, *place, day))
        phase -= 2 * 7.292e-5 * np.sin(np.radians(place[1])) * 7200
        u, v = (
            flow + 0.15 * np.array([np.cos(phase), np.sin(phase)]) + random.normal(0, 0.03, (2, 40))
        )
        time = pd.Timestamp("1950-01-01") + pd.Timedelta(hours=round(24 * day))
        parts.append(
            pd.DataFrame(
                {
                    "lon": place[0],
                    "lat": place[1],
                    "time": time,
                    "current_east": u,
                    "current_north": v,
                }
            )
        )
        place = place + 7200 * flow / 111_195 / [[0.82], [1]]
    pd.concat(parts).to_csv(tmp_path / "drifters.csv", index=False)
    data = tomllib.loads(tilegeo.starter_workflow([tmp_path / "drifters.csv"], tmp_path))["data"]
    assert [one["quantity"] for one in data] == ["current_east", "current_north"]
    data = [one | {"path": tmp_path / one["path"]} for one in data]
    result = run(job(tmp_path, data, ["absolute_current_north"], dates=[date(2014, 1, 6)]))
    truth = currents(sea, result["longitude"], result["latitude"], FIRST + 5)[1]
    error = result["absolute_current_north"] - truth
    assert rms(error) < 0.2 * rms(truth)
    assert rms(error / result["absolute_current_north_sigma"]) < 1.3
    assert "means of one inertial period" in result.attrs["notes"]


def test_a_swath_with_a_bias_and_a_roll_leaves_no_stripe(run, tmp_path):
    north, across = np.meshgrid(np.arange(33.5, 36.5, 0.02), np.arange(-60, 61, 2.0), indexing="ij")
    east = -41 + across / 111.195 / np.cos(np.radians(north))
    noise = np.random.default_rng(1).normal(0, 0.015, east.shape)
    heights = eddies(east, north, FIRST + 10) + 0.04 + 0.08 * across / 60 + noise
    axes = ("num_lines", "num_pixels")
    xr.Dataset(
        {
            "longitude": (axes, east % 360),
            "latitude": (axes, north),
            "time": (axes[0], np.full(len(east), np.datetime64("2014-01-11", "ns"))),
            "ssha_unfiltered": (axes, np.where(abs(across) < 10, np.nan, heights)),
        },
        attrs={"time_coverage_begin": "2014-01-11T00:00:00Z"},
    ).to_netcdf(tmp_path / "swath.nc")
    data = [
        {"path": tmp_path / "swath.nc", "quantity": "sea_level_anomaly"},
        entry(tmp_path, "nadir", tracks_of(eddies), "sea_level_anomaly"),
    ]
    result = run(job(tmp_path, data, ["sea_level_anomaly"], dates=[date(2014, 1, 11)]))
    error = result["sea_level_anomaly"] - eddies(
        result["longitude"], result["latitude"], FIRST + 10
    )
    assert abs(error.mean("latitude")).max() < 0.008
    found = xr.open_zarr(tmp_path / "sea.zarr", group="parameters").to_dataframe()
    found = found.set_index("parameter")["estimate"]
    assert (found["bias"], found["tilt"]) == pytest.approx((0.04, 0.08 / 0.6), abs=0.015)


def used(folder, table, quantity="sea_level_anomaly", bounds=BOUNDS, **keys):
    data = [entry(folder, "rows", table, quantity) | {"sigma": 0.02, "margin": 5} | keys]
    return tilegeo.plan(job(folder, data, ["mean_dynamic_topography"], bounds)).counts.iloc[0, 0]


def test_rows_are_chosen_by_period_and_by_flag(tmp_path):
    table = tracks_of(eddies).assign(quality=lambda rows: np.arange(len(rows)) % 4)
    table.loc[table["quality"] == 3, "value"] = 9999
    is_within = table["time"].between(FIRST + 2, FIRST + 9)
    keys = {"flag": "quality", "good_flags": [0, 1], "period": ["2014-01-03", "2014-01-09"]}
    assert used(tmp_path, table, **keys) == (is_within & (table["quality"] < 2)).sum()
    with pytest.raises(InputError, match="no column 'qual' for `flag`"):
        used(tmp_path, table, flag="qual")
    with pytest.raises(InputError, match="ends before it begins"):
        used(tmp_path, table, period=["2014-01-09", "2014-01-03"])


def test_rows_are_chosen_by_their_distance_from_the_coast(tmp_path):
    """At 44.4°N, the straight coast of the Landes lies at 1.27°W."""
    assert distance_from_coast(np.array([-1.9]), np.array([44.4])) == pytest.approx(49.5, abs=2)
    table = pd.DataFrame(
        {"longitude": np.arange(-3.02, -0.2, 0.05), "latitude": 44.4, "value": 0.1}
    )
    expected = (table["longitude"] < -1.9).sum()
    keys = {"coast_distance": 49.5, "check": False}
    assert used(tmp_path, table, "mean_dynamic_topography", (-3, -1, 44, 45), **keys) == expected


def test_a_grid_of_the_sea_is_data_at_sea_only(tmp_path):
    east, north = np.meshgrid(np.arange(-2.9, 0.5, 0.2), np.arange(44.1, 44.6, 0.1))
    table = pd.DataFrame({"longitude": east.ravel(), "latitude": north.ravel(), "value": 0.1})
    expected = (table["longitude"] < -1.2).sum()
    assert used(tmp_path, table, "sea_surface_height", (-3, 0, 44, 45)) == pytest.approx(
        expected, abs=3
    )


def test_spikes_are_left_out_before_blocks_are_averaged(run, tmp_path):
    table = tracks_of(lambda east, north, _: mean(east, north)).drop(columns="time")
    table.loc[table.index[::40], "value"] += 0.4
    data = [entry(tmp_path, "mdt", table, "mean_dynamic_topography") | {"block": 0.5}]
    result = run(job(tmp_path, data, ["mean_dynamic_topography"]))
    error = result["mean_dynamic_topography"] - mean(result["longitude"], result["latitude"])
    assert abs(error.mean()) < 0.003  # the spikes would add 0.01


@pytest.mark.parametrize(
    ("name", "first"),
    [("sla", "sea_level_anomaly"), ("adt", TOPOGRAPHY), ("ssh", "geoid")],
)
def test_init_writes_the_job_that_altimetry_is_for(tmp_path, name, first):
    tracks_of(sea, days=60).rename(columns={"value": name}).to_csv(tmp_path / "a.csv", index=False)
    (path := tmp_path / "job.toml").write_text(
        tilegeo.starter_workflow([tmp_path / "a.csv"], tmp_path)
    )
    output = tomllib.loads(path.read_text())["output"]
    assert output["quantities"][0] == first
    assert sum("current" in one for one in output["quantities"]) == 2
    assert ("mean_dynamic_topography" in output["quantities"]) == (name != "sla")
    assert output.get("dates", {"step": 2})["step"] == 2
    assert ("dates" in output) == (name != "ssh")
    assert tilegeo.plan(path).cells["observations"].all()


def test_real_heights_at_20_hz_agree_with_their_makers_means_at_1_hz(data):
    path = data / "med_altimetry/along_track/ref03_standard_measurement_S3.nc"
    slow, fast = (
        tilegeo.read_table(path, quantity="sea_surface_height", variable=name).dropna()
        for name in (None, "ssha_20_ku")
    )
    fast["time"] = (fast["time"] - pd.Timestamp("1950-01-01")) / pd.Timedelta(days=1)
    means, slow = (
        one[one["latitude"].between(32.6, 36)].sort_values("latitude")
        for one in (one_per_second(fast), slow)
    )
    assert (
        rms(
            np.interp(means["latitude"], slow["latitude"], slow["value"])[1:-1]
            - means["value"][1:-1]
        )
        < 0.03
    )
    with pytest.raises(InputError, match="one value for each of its places"):
        tilegeo.read_table(path, variable="lat_20_c")
