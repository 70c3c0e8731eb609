"""A result's checksums are those of the bytes that were read."""

import json
from pathlib import Path

import pytest
import xarray as xr

import tilegeo
from tests import small
from tests.stages.test_dem import write
from tilegeo import InputError, StoreError
from tilegeo.runs import running

VRT = """<VRTDataset rasterXSize="51" rasterYSize="51"><SRS>EPSG:4326</SRS>
<GeoTransform>8.45, 0.1, 0, 43.55, 0, -0.1</GeoTransform>
<VRTRasterBand dataType="Float32" band="1"><SimpleSource>
<SourceFilename relativeToVRT="1">tile.tif</SourceFilename><SourceBand>1</SourceBand>
</SimpleSource></VRTRasterBand></VRTDataset>"""


def test_file_that_changes_after_its_checksum_stops_the_run_and_leaves_no_trace(
    tmp_path, monkeypatch
):
    workflow = small.textbook_workflow(tmp_path, bounds=(10, 11, 40, 41))
    expected = tilegeo.run(workflow | {"output": {"path": tmp_path / "other.zarr"}}, report=False)
    path = Path(workflow["data"][0]["path"])
    original, claim = path.read_bytes(), running.claim

    def claim_and_change(*arguments, **options):
        claim(*arguments, **options)
        small.gravity(seed=1).to_csv(path, index=False)

    with (
        monkeypatch.context() as patch,
        pytest.raises(InputError, match=r"gravity\.csv changed while"),
    ):
        patch.setattr(running, "claim", claim_and_change)
        tilegeo.run(workflow)
    path.write_bytes(original)
    xr.testing.assert_equal(tilegeo.run(workflow, update=True, report=False), expected)


def test_tile_behind_a_vrt_and_a_sidecar_are_inputs_too(tmp_path):
    box = (8.5, 13.5, 38.5, 43.5)
    write(tmp_path / "tile.tif", box, 10)
    (tmp_path / "dem.vrt").write_text(VRT)
    terrain = {"dem": tmp_path / "dem.vrt"}
    workflow = small.textbook_workflow(tmp_path, bounds=(10, 11, 40, 41), terrain=terrain)
    first = tilegeo.run(workflow, report=False).load()
    assert any(name.endswith("tile.tif") for name in json.loads(first.attrs["input_checksums"]))
    (tmp_path / "tile.tif.aux.xml").write_text("<PAMDataset/>")
    with pytest.raises(StoreError, match=r"tile\.tif\.aux\.xml"):
        tilegeo.run(workflow)
    write(tmp_path / "tile.tif", box, 10, lambda east, north: 0 * east + 300)
    assert (tilegeo.run(workflow, update=True, report=False)["surface_height"] == 300).all()


def test_update_names_only_the_changed_key_and_says_how_far_the_result_moved(tmp_path, caplog):
    workflow = small.textbook_workflow(tmp_path, bounds=(10, 11, 40, 41))
    before = tilegeo.run(workflow, report=False)["height_anomaly"].load()
    workflow["data"][0]["corrections"] = ["atmosphere"]
    moved = tilegeo.run(workflow, update=True, report=False)["height_anomaly"].load() - before
    assert "Changed since the last run: data.gravity.corrections." in caplog.text
    assert f"from {moved.min().item():+.2g} to {moved.max().item():+.2g}." in caplog.text
