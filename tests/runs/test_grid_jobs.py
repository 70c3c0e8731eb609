"""Whole jobs on gridded data."""

import numpy as np

from tests import small


def test_spectral_in_the_pipeline(run, tmp_path):
    table = small.gridded_gravity()[1].assign(sigma=2.0)
    one_cell = {"region": {"bounds": [10, 12, 40, 42], "spacing": 0.25}}
    dense = run(small.textbook_workflow(tmp_path / "dense", table, **one_cell))
    workflow = small.textbook_workflow(
        tmp_path, table.drop(columns="sigma"), solver={"method": "spectral"}, **one_cell
    )
    degree = np.arange(1800)
    np.savetxt(tmp_path / "noise.txt", np.column_stack([degree, 4 * (2 * degree + 1) / 1800**2]))
    workflow["data"][0]["noise_spectrum"] = tmp_path / "noise.txt"
    assert (
        abs(run(workflow)["height_anomaly"] - dense["height_anomaly"])
        < 0.05 * dense["height_anomaly_sigma"]
    ).all()
