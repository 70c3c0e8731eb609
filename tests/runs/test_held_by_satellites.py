"""Whole runs on a simulated Earth, with a combined and a satellite-only model."""

import tomllib

import numpy as np
import pytest

import tilegeo
from benchmarks.satellites import PATCH, errors_of, random_earth, simulated_job
from tests.runs.test_model_jobs import solved_residuals
from tilegeo.store.result import open_table

TRUTH = random_earth(400)


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    workflow = simulated_job(tmp_path_factory.mktemp("held"), TRUTH, has_faults=True, stations=1200)
    workflow["region"]["cell"] = 6
    return workflow


def test_unnamed_patch_stays_out_of_the_geoid_and_is_named(run, job):
    combined, _ = job["reference"]["model"]
    alone = run(job | {"reference": {"model": combined}})
    assert "No satellite-only model" in alone.attrs["notes"]
    error_alone, _ = errors_of(alone, TRUTH)

    result = run(job, overwrite=True, report=True)
    error, ratio = errors_of(result, TRUTH)
    assert error < error_alone / 3
    assert 0.6 < ratio < 1.3
    store = job["output"]["path"]
    blocks = open_table(str(store), "ground_errors")
    worst = blocks.loc[blocks["error"].abs().idxmax()]
    assert worst["error"] == pytest.approx(6, abs=2)
    assert (worst["longitude"], worst["latitude"]) == pytest.approx(PATCH, abs=0.75)
    assert f"off by {worst['error']:+.1f} mGal at longitude" in result.attrs["notes"]
    assert "No satellite-only model" not in result.attrs["notes"]
    assert "Map of the ground data" in (store / "report.html").read_text(encoding="utf-8")

    solution = tilegeo.Collocation(tilegeo.read_model(store)).fit(tilegeo.cell_observations(job))
    nodes = np.meshgrid(result["longitude"], result["latitude"])
    expected = solved_residuals(store, "height_anomaly")
    np.testing.assert_allclose(solution.predict("height_anomaly", *nodes), expected, atol=1e-5)


def test_init_takes_both_models(job):
    models = job["reference"]["model"]
    stations = job["data"][0]["path"]
    workflow = tomllib.loads(tilegeo.starter_workflow([stations, *models], stations.parent))
    assert workflow["reference"]["model"] == ["combined.gfc", "satellite.gfc"]
    with pytest.raises(tilegeo.TilegeoError, match="which of several models"):
        tilegeo.plan(job | {"reference": {"model": models, "radius": 6_378_137}})
