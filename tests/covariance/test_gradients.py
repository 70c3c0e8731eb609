"""The gradient tensor, against finite differences in Cartesian axes."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from benchmarks import windows
from tests import textbook
from tilegeo import Collocation, Observations, ResidualTerrain, Spectrum
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.field.points import Points, unit_vectors
from tilegeo.field.surface import Surface
from tilegeo.field.synthesis import Synthesis
from tilegeo.simulation.truth import random_model

AXES = ("ee", "nn", "rr", "en", "er", "nr")
VARIANCES = Spectrum.tscherning_rapp(max_degree=60).variances


def stencil(table, step):
    """Each row as a weighted sum of four rows.

    A gradient becomes differences of the potential, `step` metres wide.
    """
    east, north, height = table[["longitude", "latitude", "height"]].to_numpy().T
    axes = {
        "e": unit_vectors(east + 90, 0 * north),
        "n": unit_vectors(east, north + 90),
        "r": unit_vectors(east, north),
    }
    is_gradient = table["quantity"].str.startswith("potential_").to_numpy()
    pairs = [
        name[-2:] if own else "rr" for name, own in zip(table["quantity"], is_gradient, strict=True)
    ]
    first, second = (
        np.array([axes[pair[k]][:, row] for row, pair in enumerate(pairs)]).T for k in (0, 1)
    )
    for one, other in product((1, -1), repeat=2):
        x, y, z = moved = (
            axes["r"] * (textbook.R + height)
            + step / 2 * (one * first + other * second) * is_gradient
        )
        place = (
            np.degrees(np.arctan2(y, x)),
            np.degrees(np.arctan2(z, np.hypot(x, y))),
            np.linalg.norm(moved, axis=0),
        )
        names = np.where(is_gradient, "potential", table["quantity"])
        rows = pd.DataFrame(
            {
                "quantity": names,
                "longitude": place[0],
                "latitude": place[1],
                "height": place[2] - textbook.R,
            }
        )
        yield rows, np.where(is_gradient, 1e9 * one * other / step**2, 0.25)


@pytest.mark.parametrize("box", [(10, 16, 40, 46), (-180, 180, -90, 90)])
def test_covariances_equal_finite_differences(box):
    random, names = (
        np.random.default_rng(0),
        [*(f"potential_{axes}" for axes in AXES), "gravity_anomaly", "potential"],
    )
    table = pd.concat(
        [textbook.scatter(random, name, 6, (9e3, 20e3), box) for name in names], ignore_index=True
    )
    table.iloc[::6, 1:] = table.iloc[0, 1:]  # all quantities at one place
    table.iloc[19, 1:3] = table["longitude"][0] + 180, -table["latitude"][0]  # and at its antipode
    parts = list(stencil(table, 4e3))
    exact = sum(
        np.outer(a, b) * textbook.covariance(VARIANCES, one, other)
        for one, a in parts
        for other, b in parts
    )
    points, covariance = (
        textbook.observations(table.assign(value=0, sigma=1)).points,
        SpectralCovariance(Spectrum(VARIANCES)),
    )
    size = np.sqrt(np.diag(exact))
    for columns in (points, points[np.arange(len(points))]):
        found = covariance.between(points, columns).block(slice(None), slice(None))
        assert np.abs((found - exact) / np.outer(size, size)).max() < 1e-3
    np.testing.assert_allclose(covariance.variance(points), np.diag(found), rtol=1e-6)


def test_predicted_tensor_has_no_trace_and_sparse_equals_dense():
    random, parts = np.random.default_rng(1), []
    for axes in ("ee", "en", "nr"):
        east, north = random.uniform(0, 0.6, (2, 500)) + np.array([[10], [40]])
        parts.append(
            Observations.of(
                f"potential_{axes}", east, north, 500, value=np.sin(30 * east + 20 * north), sigma=1
            )
        )
    dense, sparse = (
        Collocation(windows.SPECTRUM, solver=one).fit(Observations.concatenate(parts))
        for one in ("dense", "sparse")
    )
    place = *random.uniform(0.1, 0.5, (2, 50)) + np.array([[10], [40]]), 500
    diagonal = np.array([dense.predict(f"potential_{axes}", *place)[0] for axes in AXES[:3]])
    assert np.abs(diagonal.sum(axis=0)).max() < 1e-4 * diagonal.std()
    (exact, exact_sigma), (found, sigma) = (
        one.predict("potential_nn", *place) for one in (dense, sparse)
    )
    assert np.abs((found - exact) / exact_sigma).max() < 0.02
    np.testing.assert_allclose(sigma, exact_sigma, rtol=0.05)


def test_tensor_of_a_model_equals_finite_differences_of_its_potential():
    random = np.random.default_rng(2)
    model, table = (
        random_model("random", VARIANCES, random),
        textbook.scatter(random, "", 20, (0, 3e5), (0, 360, -90, 90)),
    )
    table.loc[0, "latitude"] = 90

    def at(rows):
        return Synthesis(
            model,
            *rows[["longitude", "latitude"]].to_numpy().T,
            textbook.R + rows["height"].to_numpy(),
        )

    tensor = 1e9 * at(table).tensor()
    for axes in AXES:
        exact = sum(
            weight * at(rows).potential()
            for rows, weight in stencil(table.assign(quantity=f"potential_{axes}"), 2e3)
        )
        np.testing.assert_allclose(
            tensor["enr".index(axes[0]), "enr".index(axes[1])], exact, atol=1e-3 * exact.std()
        )


def test_tensor_of_the_terrain_is_that_of_a_wavy_sheet():
    """A sheet of density ρ h cos(k·x) has T = 2πGρh cos(k·x) exp(−kz)/k."""
    axis, (along_east, along_north), height = (
        np.linspace(-1, 1, 401),
        2 * np.pi / np.array([0.2, 0.3]),
        3000.0,
    )
    dem = Surface(
        "waves", axis, axis, 500 + 50 * np.cos(along_east * axis + along_north * axis[:, None])
    )
    east, north = np.random.default_rng(3).uniform(-0.1, 0.1, (2, 30))
    wavenumber = np.array([along_east, along_north]) / np.radians(textbook.R)
    size = np.linalg.norm(wavenumber)
    potential = (
        2
        * np.pi
        * 6.6743e-11
        * 2670
        * 50
        / size
        * np.exp(1j * (along_east * east + along_north * north) - size * (height - 500))
    )
    factor, effect_on = (
        dict(zip("enr", [*(1j * wavenumber), -size], strict=True)),
        ResidualTerrain(dem, 180).at(east, north, height),
    )
    for axes in AXES:
        exact = 1e9 * (factor[axes[0]] * factor[axes[1]] * potential).real
        np.testing.assert_allclose(
            effect_on(f"potential_{axes}"), exact, atol=0.03 * 1e9 * size**2 * abs(potential[0])
        )


def test_slopes_of_a_shear_are_its_covariances_with_deflections():
    covariance, step = SpectralCovariance(windows.SPECTRUM), 1e-4
    shears = Points.concatenate(
        [Points.of(f"potential_{axes}", [10, 10.02, 10.3], 40, 2e3) for axes in AXES]
    )

    def with_shears(quantity, north):
        return covariance.between(Points.of(quantity, 10.03, north, 2e3), shears).block(
            slice(None), slice(None)
        )

    slope = (
        with_shears("height_anomaly", 40.02 + step) - with_shears("height_anomaly", 40.02 - step)
    ) / 2
    exact = -206_264.806 * slope / (np.radians(step) * (textbook.R + 2e3))
    np.testing.assert_allclose(
        with_shears("deflection_north", 40.02), exact, atol=1e-3 * exact.std()
    )
