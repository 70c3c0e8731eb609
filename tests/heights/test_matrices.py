"""Full covariance matrices of the heights' errors, and the adjusted heights."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

from tests.heights.test_heights import survey
from tilegeo import InputError, orthometric_heights
from tilegeo.field.points import unit_vectors
from tilegeo.heights.correctors import Plane, corrector_design
from tilegeo.heights.hybrid import Signal

BENCHMARKS = 40


def network(seed):
    """GNSS in three sessions that each share an error, and levelling whose errors add up along a
    line.
    """
    table, random = survey(60, seed)
    session, line = np.arange(60) % 3, np.arange(1.0, BENCHMARKS + 1)
    places = table[["longitude", "latitude"]].to_numpy()
    matrices = {
        "ellipsoidal_height": 0.05**2 * (session[:, None] == session) + 0.005**2 * np.eye(60),
        "orthometric_height": 0.003**2 * np.minimum.outer(line, line),
        "geoid": 0.01**2 * np.exp(-cdist(places, places) / 0.2),
    }
    h, levelled, wrong = (
        np.linalg.cholesky(one) @ random.standard_normal(len(one)) for one in matrices.values()
    )
    observed = table[["longitude", "latitude"]].assign(h=table["H"] + 45 + h)
    geoid = xr.DataArray(
        np.full((60, 60), 45.0), {name: np.sort(table[name]) for name in ("latitude", "longitude")}
    )
    geoid.loc[observed[["longitude", "latitude"]].to_xarray()] += wrong
    known = observed[:BENCHMARKS].assign(H=table["H"][:BENCHMARKS] + levelled)
    return known, observed[BENCHMARKS:], geoid.rename("geoid"), matrices, table["H"].to_numpy()


def test_hybrid_equals_the_adjustment_by_explicit_inverses():
    known, wanted, geoid, matrices, _ = network(0)
    found = orthometric_heights(known, wanted, geoid=geoid, error_covariances=matrices)
    figures, vectors = (
        found.statistics,
        unit_vectors(*pd.concat([known, wanted])[["longitude", "latitude"]].to_numpy().T),
    )
    q_h, q_levelled, q_geoid = (
        matrix * figures[f"{name}_sigma"] ** 2 / np.diag(matrix)[:BENCHMARKS].mean()
        for name, matrix in zip(
            ("ellipsoidal", "orthometric", "geoid"), matrices.values(), strict=True
        )
    )
    signal = found._fitted.surface._scale * Signal(
        *(figures[name] for name in Signal._fields)
    ).covariance(6371e3 * cdist(vectors.T, vectors.T))
    shared, design = (
        signal + q_h + q_geoid,
        corrector_design("plane", Plane.among(vectors[:, :BENCHMARKS]), vectors),
    )
    own, given = (
        slice(BENCHMARKS),
        geoid.sel(pd.concat([known, wanted])[["longitude", "latitude"]].to_xarray()).to_numpy(),
    )
    inverse = np.linalg.inv(
        np.block([[shared[own, own] + q_levelled, design[own]], [design[own].T, np.zeros((3, 3))]])
    )
    weights = inverse[:, own] @ (known["h"] - known["H"] - given[own])
    cross = np.hstack([shared[BENCHMARKS:, own], design[BENCHMARKS:]])
    np.testing.assert_allclose(
        found.points["orthometric_height"],
        wanted["h"] - given[BENCHMARKS:] - cross @ weights,
        atol=1e-6,
    )
    variance = np.diag(shared[BENCHMARKS:, BENCHMARKS:] - cross @ inverse @ cross.T)
    np.testing.assert_allclose(found.points["orthometric_height_sigma"] ** 2, variance, rtol=1e-4)
    for name, column, matrix in (
        ("orthometric", "H", -q_levelled),
        ("ellipsoidal", "h", q_h[own, own]),
    ):
        np.testing.assert_allclose(
            found.benchmarks[f"adjusted_{name}_height"],
            known[column] - matrix @ weights[own],
            atol=1e-6,
        )
        variance = np.diag(np.abs(matrix) - matrix @ inverse[own, own] @ matrix)
        np.testing.assert_allclose(
            found.benchmarks[f"adjusted_{name}_height_sigma"] ** 2, variance, rtol=1e-4
        )


@pytest.mark.parametrize("method", ["hybrid", "integrated"])
def test_matrices_take_the_sessions_errors_out(method):
    errors, ratios = {"with": [], "without": []}, []
    for seed in range(10):  # the points of one draw share most of their error
        known, wanted, geoid, matrices, true = network(seed)
        for name, given in (("without", None), ("with", matrices))[seed > 2 :]:
            found = orthometric_heights(
                known, wanted, geoid=geoid, method=method, error_covariances=given
            )
            errors[name].append(found.points["orthometric_height"] - true[BENCHMARKS:])
        ratios.append(errors["with"][-1] / found.points["orthometric_height_sigma"])
    assert np.mean(np.square(errors["with"])) < np.mean(np.square(errors["without"])) / 4
    assert 0.6 < np.sqrt(np.mean(np.square(ratios))) < 1.4


def test_diagonal_matrices_are_sigmas_and_rows_follow_the_file(tmp_path):
    known, wanted, geoid, _, _ = network(1)
    known.loc[3, "H"], sigma = np.nan, np.linspace(0.005, 0.05, BENCHMARKS)
    np.savetxt(tmp_path / "levelling.txt", np.diag(sigma**2))
    by_matrix = orthometric_heights(
        known,
        wanted,
        geoid=geoid,
        error_covariances={"orthometric_height": tmp_path / "levelling.txt"},
    )
    by_sigma = orthometric_heights(known.assign(sigma_H=sigma), wanted, geoid=geoid)
    for table in ("points", "benchmarks"):
        pd.testing.assert_frame_equal(
            getattr(by_matrix, table), getattr(by_sigma, table), atol=1e-5
        )
    with pytest.raises(
        InputError, match=r"has 39 rows\. It needs one for each of the 40 benchmarks"
    ):
        orthometric_heights(known, wanted, geoid=geoid, error_covariances={"geoid": np.eye(39)})
    with pytest.raises(InputError, match="positive semi-definite"):
        orthometric_heights(known, wanted, geoid=geoid, error_covariances={"geoid": 2 - np.eye(40)})
