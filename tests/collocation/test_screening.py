"""Leave-one-out residuals and gross errors."""

import numpy as np
import pytest

from benchmarks import windows
from tilegeo import Collocation


@pytest.mark.parametrize("solver", ["dense", "finite"])
def test_leave_one_out_equals_leaving_one_out(solver):
    data, options = (
        windows.gravity_only(700),
        {"solver": solver, "support": 1.0 if solver == "finite" else None},
    )
    found = Collocation(windows.SPECTRUM, **options).fit(data).leave_one_out(threshold=100)
    for row in (3, 650):
        point, others = data.points[row : row + 1], data[np.delete(np.arange(700), row)]
        value, sigma = (
            Collocation(windows.SPECTRUM, **options)
            .fit(others)
            .predict("gravity_anomaly", point.longitude, point.latitude, point.height)
        )
        assert found["residual"][row] == pytest.approx(data.value[row] - value[0], abs=1e-3)
        assert found["sigma"][row] == pytest.approx(np.hypot(sigma[0], data.sigma[row]), rel=1e-4)


def test_planted_errors_are_found_by_dense_and_sparse_alike():
    data, random = windows.coast(5000), np.random.default_rng(5)
    planted = random.permutation(len(data))[:50]
    data.value[planted] += (
        10
        * Collocation(windows.SPECTRUM, solver="dense")
        .fit(data)
        .leave_one_out()["sigma"]
        .to_numpy()[planted]
    )
    dense, sparse = (
        Collocation(windows.SPECTRUM, solver=one).fit(data).leave_one_out()
        for one in ("dense", "sparse")
    )
    for found in (dense, sparse):
        assert found["outlier"][planted].mean() >= 0.95
        assert found["outlier"].drop(planted).mean() < 0.005
    assert np.quantile(np.abs(sparse["sigma"] / dense["sigma"] - 1), 0.95) < 0.05
