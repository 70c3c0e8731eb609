import numpy as np

from tilegeo.field.points import principal_axes, unit_vectors


def test_principal_axes_do_not_hang_on_the_signs_that_lapack_chooses(monkeypatch):
    random = np.random.default_rng(0)
    vectors = unit_vectors(random.uniform(10, 14, 50), random.uniform(40, 41, 50))
    usual, eigh = principal_axes(vectors), np.linalg.eigh
    monkeypatch.setattr(
        np.linalg, "eigh", lambda matrix: (eigh(matrix)[0], eigh(matrix)[1] * [-1, 1, -1])
    )
    np.testing.assert_array_equal(principal_axes(vectors), usual)
