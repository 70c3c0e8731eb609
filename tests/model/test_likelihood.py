"""The one likelihood, against SciPy's densities and a general optimiser."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from tests.model import simulated
from tests.model.simulated import ANOMALY_VARIANCES, DEGREE, SPECTRUM
from tilegeo import Spectrum
from tilegeo.model import likelihood
from tilegeo.model.fitting import fitted
from tilegeo.model.gravity import refined, with_short_waves
from tilegeo.model.likelihood import BlockPrecision, Matrices, Part, Prior, blocks_of, most_probable
from tilegeo.model.patches import Patches


def restricted_cost(matrix, values, design):
    """−2 ln of the density of the combinations from which the parameters drop out."""
    basis = null_space(design.T)
    density = multivariate_normal(cov=basis.T @ matrix @ basis).logpdf(values @ basis)
    return -2 * density - basis.shape[1] * np.log(2 * np.pi)


@pytest.mark.parametrize("seed", range(3))
def test_maximum_is_that_of_a_general_optimiser(seed, monkeypatch):
    monkeypatch.setattr(likelihood, "_SETTLED", 1e-4)
    random = np.random.default_rng(seed)
    along = np.sort(random.random((3, 60)))
    is_second = np.arange(60) % 2 == 1
    designs = [np.column_stack([np.ones(60), one]) for one in along]

    def signal(length):
        return [np.exp(-np.abs(one[:, None] - one) / (0.1 * length)) for one in along]

    def covariances(sigma, length, first, second):
        noise = np.diag(np.where(is_second, 0.3 * second, 0.3 * first) ** 2)
        return [sigma**2 * one + noise for one in signal(length)]

    values = [
        np.linalg.cholesky(one) @ random.standard_normal(60) + 7
        for one in covariances(2, 1.5, 0.5, 3)
    ]

    def cost(theta):
        each = zip(covariances(*np.exp(theta)), values, designs, strict=True)
        return sum(restricted_cost(*one) for one in each) + theta @ theta

    parts = [
        Part(lambda own: [*map(Matrices.of, signal(own["length"]))], [["sigma"]], ["length"]),
        Part.known([0.3**2 * np.eye(60)] * 3, np.tile(np.where(is_second, "second", "first"), 3)),
    ]
    priors = dict.fromkeys(["sigma", "length", "first", "second"], Prior(1.0))
    found = most_probable(blocks_of(values, designs), parts, priors)
    best = minimize(cost, np.zeros(4))
    np.testing.assert_allclose(np.log(list(found.factors.values())), best.x, atol=0.05)
    assert found.cost == pytest.approx(best.fun, abs=0.02)


def test_a_block_that_does_not_factor_says_nothing():
    blocks = blocks_of([np.ones(2), np.ones(2)], [np.empty((2, 0))] * 2)
    precision = BlockPrecision(blocks, [np.array([[1.0, 2.0], [2.0, 1.0]]), 4 * np.eye(2)])
    assert precision.weights().tolist() == [0, 0, 0.25, 0.25]
    assert precision.cost == np.inf


def test_the_fit_has_the_covariance_that_the_solvers_get():
    """With all octaves, the height scale, the fine signal and the surveys' errors apart."""
    table = simulated.scattered(100, side=0.5)
    random = np.random.default_rng(0)
    data, _ = simulated.observed(table, random.normal(0, 4, 100), random.choice(["a", "b"], 100))
    data = replace(data, points=replace(data.points, local_height=random.uniform(0, 900, 100)))
    model = with_short_waves(simulated.model(surveys="ab"), SPECTRUM, height_scale=500.0)
    patches = Patches(model.applied(data), [np.arange(100)])
    held = {name: Prior(1e-9) for term in model.terms.values() for name in term.priors()}
    (inverse,) = fitted(replace(model, threshold=99), patches, held).precision.inverses
    (matrix,) = patches.covariances(model.covariance)
    np.testing.assert_allclose(inverse @ matrix, np.eye(100), atol=2e-3)


@pytest.mark.parametrize("seed", range(2))
def test_fit_finds_the_spectrum_and_the_surveys_noise_despite_offsets_and_blunders(seed):
    table = simulated.scattered(5000, seed)
    random = np.random.default_rng(seed)
    is_old = (table["longitude"] + random.normal(0, 0.2, len(table)) > 23.4).to_numpy()
    value = simulated.field(ANOMALY_VARIANCES, seed)(table["longitude"], table["latitude"])
    value += random.normal(3 * is_old, 1 + 2 * is_old)
    value[::250] += 80
    data, _ = simulated.observed(table, value, np.where(is_old, "b", "a"))
    too_rough = Spectrum(SPECTRUM.variances * np.where(DEGREE > 360, DEGREE / 600, 1))
    start = simulated.model(too_rough, "ab")
    found = refined(start, data, start.waves.priors(), 32, {"land/a": 1.0, "land/b": 1.0})

    noise = [group.noise_factor for group in found.groups.values()]
    np.testing.assert_allclose(noise, [1, 3], rtol=0.2)
    variances = found.spectrum.variances / SPECTRUM.variances.clip(1e-30) * ANOMALY_VARIANCES
    assert variances[1000:].sum() == pytest.approx(ANOMALY_VARIANCES[1000:].sum(), rel=0.25)
