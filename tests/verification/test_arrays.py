"""The spline of the verifier against SciPy's."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from bridge_numerics.verification.arrays import interpolated


@pytest.mark.parametrize("shape", [(), (2,), (5, 7)])
@pytest.mark.parametrize("count", [2, 3, 4, 11])
def test_the_spline_is_the_not_a_knot_one(count, shape):
    draw = np.random.default_rng(0)
    t, values = np.cumsum(draw.uniform(0.1, 1, count)), draw.normal(size=(count, *shape))
    at = np.r_[t, draw.uniform(t[0], t[-1], 20)]
    np.testing.assert_allclose(interpolated(t, values, at), CubicSpline(t, values)(at), atol=1e-12)
