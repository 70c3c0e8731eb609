"""Programs written against a release keep working, and its stores keep opening."""

import tarfile

import numpy as np
import pytest

import tilegeo
from tests import promises
from tilegeo.store.result import FORMAT_VERSION, TABLES, open_result, open_table


def test_nothing_released_has_gone_and_nothing_new_is_unrecorded():
    recorded, present = promises.recorded_surface(), promises.surface()
    assert recorded - present == set(), "programs that use these would break"
    unrecorded = {line for line in present - recorded if f"{line}, optional" not in recorded}
    assert unrecorded == set(), (
        "if these are meant to be public for good, run: python -m tests.promises"
    )


def unpacked(name, folder):
    with tarfile.open(promises.RELEASED / f"{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return str(folder / "result.zarr")


def test_released_result_is_returned_for_its_own_workflow_and_not_computed_again(tmp_path, run):
    before = open_result(unpacked("format_1", tmp_path)).attrs["history"]
    assert run(tmp_path / "workflow.toml").attrs["history"] == before


def test_run_that_a_release_left_unfinished_starts_again_and_says_so(tmp_path, run, caplog):
    store = unpacked("unfinished", tmp_path)
    assert tilegeo.status(store).state == "stopped"
    run(tmp_path / "workflow.toml")
    assert "starts again from the beginning" in caplog.text
    assert (tilegeo.status(store).state, tilegeo.status(store).done) == ("finished", 2)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_store_of_each_format_opens_whole(version, tmp_path):
    store = unpacked(f"format_{version}", tmp_path)
    assert tilegeo.status(store).state == "finished"
    grids, tables = (
        open_result(store),
        {name: open_table(store, name) for name in ("cells", "points/check", *TABLES)},
    )
    assert {name for name, table in tables.items() if not len(table)} == {
        "surveys",
        "cruises",
        "reductions",
        "model_terms",
        "model_groups",
        "model_strength",
        "ground_errors",
    }  # these came later
    assert tables["outliers"]["line"].tolist() == [9]
    # The waves of `small.gravity`, which the store was made from.
    east, north = grids["longitude"] - 9.5, grids["latitude"] - 39.5
    truth = 20 * np.sin(4 * east) * np.cos(5 * north) + 9 * np.sin(3 * east + 6 * north)
    assert abs(grids["gravity_anomaly"] - truth).max() < 3
    tilegeo.export(store, tmp_path / "geoid.nc", quantity="geoid")
    np.testing.assert_allclose(
        tilegeo.read_grid(tmp_path / "geoid.nc", variable="geoid"), grids["geoid"], atol=1e-6
    )
    tilegeo.write_report(store, tmp_path / "report.html")
    assert "r1c2" in (tmp_path / "report.html").read_text(encoding="utf-8")
