"""The kernels' own elementary functions, against the C library's."""

import math

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from tilegeo.covariance.model import TOLERANCE
from tilegeo.numerics.elementary import arctangent, decay, inverse_sinh, logarithm

LENGTHS = st.floats(-1e12, 1e12).filter(lambda x: abs(x) > 1e-12)


def test_decay_is_as_exact_as_the_tables_of_covariances():
    for x in np.random.default_rng(0).exponential(3, 5000).astype(np.float32):
        assert abs(float(decay(x)) - math.exp(-x)) < TOLERANCE
        assert math.isclose(decay(x), math.exp(-x), rel_tol=1e-6)
    assert decay(np.float32(0)) == 1
    assert 0 < decay(np.float32(1e9)) == decay(np.float32(math.inf)) < 1e-25


@given(st.floats(0, 1e9))
def test_inverse_sinh(x):
    assert math.isclose(inverse_sinh(x), math.asinh(x), rel_tol=2e-15, abs_tol=1e-15)


@given(st.floats(1e-300, 1e300) | st.floats(0.5, 2))
def test_logarithm(x):
    assert math.isclose(logarithm(x), math.log(x), rel_tol=2e-15)


@given(LENGTHS, LENGTHS)
@example(1.0, 1.0)
@example(math.sqrt(2) - 1, -1.0)
def test_arctangent(top, bottom):
    assert math.isclose(arctangent(top, bottom), math.atan(top / bottom), rel_tol=1e-13)
    assert arctangent(0.0, bottom) == arctangent(0.0, 0.0) == 0
    assert abs(arctangent(top, 0.0)) == math.pi / 2
