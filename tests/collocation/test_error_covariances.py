"""Error covariances of results and of data, and means, against explicit inverses and sums."""

import numpy as np
import pandas as pd
import pytest

from tests import small, textbook
from tilegeo import Collocation, InputError, Observations, Spectrum
from tilegeo.covariance.model import SpectralCovariance

SPECTRUM = Spectrum(small.VARIANCES)


@pytest.fixture(scope="module")
def textbook_errors():
    random = np.random.default_rng(0)
    gravity = textbook.scatter(random, "gravity_anomaly", 700, (0, 2000), sigma=1.0)
    heights = textbook.scatter(random, "geoid", 200, sigma=0.03, track=np.arange(200) % 4)
    table, targets = (
        pd.concat([gravity, heights]).assign(value=0.0),
        textbook.scatter(random, "height_anomaly", 25),
    )
    bias = (table["track"].to_numpy()[:, None] == np.arange(4)).astype(float)
    bordered = np.block(
        [
            [
                textbook.covariance(small.VARIANCES, table, table) + np.diag(table["sigma"] ** 2),
                bias,
            ],
            [bias.T, np.zeros((4, 4))],
        ]
    )
    cross = np.vstack([textbook.covariance(small.VARIANCES, table, targets), np.zeros((4, 25))])
    exact = (
        textbook.covariance(small.VARIANCES, targets, targets)
        - cross.T @ np.linalg.inv(bordered) @ cross
    )
    tracked = Observations.of(
        "geoid",
        heights["longitude"],
        heights["latitude"],
        value=0,
        sigma=0.03,
        track=heights["track"],
        parameters=["bias"],
    )
    return (
        Observations.concatenate([tracked, textbook.observations(gravity.assign(value=0))]),
        targets,
        exact,
    )


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_error_covariance_equals_a_textbook_inverse(textbook_errors, solver):
    data, targets, exact = textbook_errors
    model = Collocation(SPECTRUM, solver=solver).fit(data)
    found, size = (
        model.error_covariance("height_anomaly", targets["longitude"], targets["latitude"]),
        np.sqrt(np.diag(exact)),
    )
    assert np.abs((found - exact) / np.outer(size, size)).max() < 0.01
    of_differences = [np.add.outer(np.diag(one), np.diag(one)) - 2 * one for one in (found, exact)]
    np.testing.assert_allclose(*of_differences, rtol=0.01)


def test_errors_shared_by_two_data_sets_through_a_workflow(run, tmp_path):
    """As of T and T_rr from one solution: the errors are themselves a field."""
    random = np.random.default_rng(1)
    tables = [
        textbook.scatter(random, name, 60, (250e3, 250e3)) for name in ("potential", "potential_rr")
    ]
    table = pd.concat(tables)
    signal = textbook.covariance(small.VARIANCES, table, table)
    errors = 0.1 * signal + 1e-3 * np.diag(np.diag(signal))
    values = np.linalg.cholesky(signal + errors) @ random.standard_normal(120)
    np.save(tmp_path / "errors.npy", errors)
    workflow = small.textbook_workflow(
        tmp_path, region={"bounds": [10, 12, 40, 42], "spacing": 0.5}
    )
    workflow["data"] = []
    for own, first in zip(tables, (0, 60), strict=True):
        name = own["quantity"][0]
        own.drop(columns="quantity").assign(value=values[first : first + 60]).to_csv(
            tmp_path / f"{name}.csv", index=False
        )
        workflow["data"].append(
            {
                "path": tmp_path / f"{name}.csv",
                "quantity": name,
                "error_covariance": tmp_path / "errors.npy",
                "error_offset": first,
            }
        )
    result = (
        run(workflow)["height_anomaly"]
        .to_dataframe()
        .reset_index()
        .assign(quantity="height_anomaly", height=0.0)
    )
    cross = textbook.covariance(small.VARIANCES, result, table)
    exact = cross @ np.linalg.solve(signal + errors, values)
    apart = cross @ np.linalg.solve(signal + errors * np.kron(np.eye(2), np.ones((60, 60))), values)
    assert np.abs(result["height_anomaly"] - exact).max() < 0.01 * np.abs(apart - exact).max()
    workflow["data"][1]["error_offset"] = 59
    with pytest.raises(InputError, match="claim the same rows"):
        run(workflow, overwrite=True)
    workflow["data"][1]["error_offset"] = 61
    with pytest.raises(InputError, match="only 59 after the first 61"):
        run(workflow, overwrite=True)


@pytest.mark.parametrize(("latitude", "tolerance"), [(0, 0.01), (40, 0.04)])
def test_means_have_the_averages_of_point_covariances(latitude, tolerance):
    """A cap stands for the block, which suits an oblong one less well."""
    variances, side = (
        Spectrum.tscherning_rapp(max_degree=1200).variances * (np.arange(1201) > 180),
        0.25,
    )
    east, north = np.array([[0, 0.25, 0, 0.25, 0.75], [0, 0, 0.25, 0.25, 0]]) + np.array(
        [[10], [latitude]]
    )
    nodes, weights = np.polynomial.legendre.leggauss(5)
    across, along = (side / 2 * one.ravel() for one in np.meshgrid(nodes, nodes))
    inside = pd.DataFrame(
        {
            "longitude": np.add.outer(east, across).ravel(),
            "latitude": np.add.outer(north, along).ravel(),
        }
    )
    points = pd.DataFrame({"quantity": "geoid", "longitude": east + 0.1, "latitude": north - 0.05})
    table = pd.concat([inside.assign(quantity="gravity_anomaly"), points]).assign(height=0.0)
    averaging = np.zeros((10, len(table)))
    averaging[:5, :-5], averaging[5:, -5:] = (
        np.kron(np.eye(5), np.outer(weights, weights).ravel() / 4),
        np.eye(5),
    )
    exact = averaging @ textbook.covariance(variances, table, table) @ averaging.T
    means = Observations.of("gravity_anomaly", east, north, value=0, sigma=1, mean_over=side)
    both = Observations.concatenate(
        [means, textbook.observations(points.assign(height=0, value=0, sigma=1))]
    ).points
    found, size = (
        SpectralCovariance(Spectrum(variances)).between(both, both).block(slice(None), slice(None)),
        np.sqrt(np.diag(exact)),
    )
    assert np.abs((found - exact) / np.outer(size, size)).max() < tolerance
    # So the test can fail.
    assert exact[0, 0] < 0.75 * textbook.covariance(variances, table[:1], table[:1])[0, 0]
