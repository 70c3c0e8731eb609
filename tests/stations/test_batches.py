"""The algebra on many small matrices, against NumPy's on each."""

import numpy as np
import pytest
from tilegeo.stations.batches import contrasts_of, products, whitened


@pytest.mark.parametrize(("size", "count"), [(2, 1), (13, 37), (25, 8)])
def test_each_matrix_gets_what_it_would_get_alone(size, count):
    random = np.random.default_rng(size)
    roots, vectors = (
        random.normal(size=(count, size, 2 * size)),
        random.normal(size=(3, size, count)),
    )
    matrices, scale = roots @ roots.transpose(0, 2, 1), random.random(count)
    packed = np.ascontiguousarray(matrices[:, *np.tril_indices(size)].T)
    np.testing.assert_allclose(
        products(packed[None], vectors[0])[0], np.einsum("cij,jc->ic", matrices, vectors[0])
    )

    last_row = np.linalg.inv(matrices)[:, -1]
    np.testing.assert_allclose(
        contrasts_of(packed, size).T, last_row / last_row[:, -1:], atol=1e-12
    )
    expected = (
        np.linalg.solve(np.linalg.cholesky(matrices[:, :-1, :-1]), vectors[:, :-1].T).T * scale
    )
    np.testing.assert_allclose(whitened(packed, vectors, scale), expected, atol=1e-12)
