"""The hard inputs that lie beside the real data, and all real sets, which are sound."""

import shutil
import tomllib

import numpy as np
import pytest

import tilegeo
from tilegeo import InputError
from tilegeo.reduction.background import Background
from tilegeo.stages.partition import batches_of, count
from tilegeo.workflow.job import load_job

MODEL = "ggm/EGM2008_to360.gfc.gz"


@pytest.fixture(scope="module")
def cases(data):
    if not (data.parent / "cases").is_dir():
        pytest.skip("there is no folder `cases` beside the real data")
    return data.parent / "cases"


def started(*files):
    return tomllib.loads(tilegeo.starter_workflow(files))


def as_read(workflow):
    """Of the first data set. The check's sample holds all rows of so small a file."""
    job = load_job(workflow)
    tally = count(job, batches_of(job)[0], Background.read(job))
    return tally.sample.sort_values(["longitude", "latitude"])[
        ["longitude", "latitude", "height", "value"]
    ].to_numpy(), tally.notes


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("height_name_dropped/stations.csv", 120),
        ("height_name_dropped/feet.csv", 120),
        ("observed_gravity_swapped/stations.txt", 120),
        ("fill_999/height_fill.csv", 112),
    ],
)
def test_observed_gravity_is_the_clean_survey(cases, name, rows):
    clean, found = (
        as_read(started(cases / one))[0] for one in ("height_name_dropped/control.csv", name)
    )
    assert len(found) == rows
    np.testing.assert_allclose(
        found,
        clean[np.isin(clean[:, 0] + 1j * clean[:, 1], found[:, 0] + 1j * found[:, 1])],
        atol=0.06,
        rtol=0,
    )


def test_tables(cases):
    def first(name):
        return tilegeo.read_table(cases / name).iloc[0][["latitude", "longitude"]].tolist()

    assert first("dms/split.csv") == pytest.approx([45.5775, 24.5868], abs=1e-4)
    assert first("dms/symbols.csv") == pytest.approx([-28.9372, 24.6126], abs=1e-4)
    sizes = {
        "mgd77_fixed/cruise.mgd77": 20,
        "gdr_groups/pass.nc": 40,
        "hash_names/grav.csv": 600,
        "hash_names/pt_hash.csv": 5,
    }
    sizes |= {"fill_999/stations.csv": 112, "rads/passes.asc": 160}
    assert {name: len(tilegeo.read_table(cases / name).dropna()) for name in sizes} == sizes
    assert tilegeo.read_table(cases / "rads/ssh.nc").attrs["ellipsoid"] == "TOPEX"
    assert tilegeo.read_table(cases / "many_text_columns/manytext.csv")["value"].iloc[0] == 10.5
    with pytest.raises(InputError, match=r"projected.*`crs`"):
        tilegeo.read_table(cases / "utm_table/stations.csv")
    with pytest.raises(InputError, match="Bouguer"):
        started(cases / "bouguer_as_free_air/stations.csv")


def test_grids(cases):
    for path in (cases / "dem_units/dem_ft.tif", *(cases / "grid_formats").glob("dem_[egs]*")):
        height = tilegeo.read_dem(path).height
        assert (*height.shape, height.min(), height.max()) == pytest.approx(
            (41, 41, 601.0, 1399.4), abs=0.06
        ), path
    for path in (cases / "grid_formats").glob("geoid*"):
        grid = tilegeo.read_grid(path)
        assert (grid.min(), grid.max(), grid["longitude"][0]) == pytest.approx(
            (29.65, 31.05, 23.5), abs=0.006
        ), path
    assert tilegeo.read_dem(cases / "grid_formats/S29E024.hgt.gz").height.shape == (1201, 1201)
    assert tilegeo.read_dem(cases / "gdf_dem/topo.gdf").height.shape == (11, 11)
    assert tilegeo.read_grid(cases / "isg_rounded_step/geoid.isg")["longitude"][
        [0, -1]
    ].values == pytest.approx([10, 25], abs=1e-3)
    for name in ("dem.xyz", "dem_declared.tif", "dem_undeclared.tif"):
        assert np.isnan(tilegeo.read_dem(cases / "dem_void_9999" / name).height).sum() == 9


def test_init(cases):
    near, around = (
        started(cases / "dateline/dateline.csv", cases / "dateline" / dem)
        for dem in ("dem.nc", "dem_global.nc")
    )
    assert around["region"] == near["region"]
    with_grid = started(*sorted((cases / "gmt_gravity_grid_as_dem").iterdir()))
    assert [data["quantity"] for data in with_grid["data"]] == ["gravity_anomaly"] * 2
    flights = started(cases / "airborne_lines/block.txt")["data"][0]
    assert flights["columns"] == ["track", "id", "latitude", "longitude", "height", "value"]


@pytest.mark.parametrize(
    ("name", "named"), [("init_swapped", "swapped"), ("station_heights_feet", "heights were ft")]
)
def test_slips_in_real_stations_are_named(cases, data, tmp_path, name, named):
    workflow = tomllib.loads((cases / name / "workflow.toml").read_text())
    workflow["reference"]["model"], workflow["data"][0]["path"] = (
        data / MODEL,
        cases / name / "grav.csv",
    )
    if "terrain" in workflow:
        workflow["terrain"]["dem"] = shutil.copy(cases / name / "dem.nc", tmp_path)
    with pytest.raises(InputError, match=named):
        tilegeo.plan(workflow)


@pytest.mark.parametrize(
    "name", ["dms/symbols.csv", "dms/split.csv", "dateline/dateline.csv", "rads/ssh.nc"]
)
def test_smooth_made_up_values_that_the_model_does_not_know_still_run(cases, data, name):
    assert tilegeo.plan(started(cases / name, data / MODEL)).cells["observations"].any()
