"""Kantorovich's test and the damped Newton method, on equations whose roots are known."""

import numpy as np
import pytest

from bridge_numerics.verification.reference.residuals.contraction import Linearisation, Newton
from bridge_numerics.verification.reference.residuals.estimate import Undecided


def norm(z):
    return float(np.abs(z).max())


def square_less(constant, z, scale=1.0):
    """F = z² − constant, for which θ = |e|/(2z)."""

    def residual(z):
        return scale * (z**2 - constant)

    z = np.array([z])
    return Linearisation(residual, lambda r: r / (2 * scale * z), norm, z, residual(z))


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_the_contraction_factor_is_that_of_a_parabola_however_it_is_scaled(scale):
    assert square_less(2, 1.5, scale).contraction(np.array([0.3])) == pytest.approx(0.1)


def test_a_ball_with_two_roots_is_not_nearly_linear():
    near = square_less(0.01, 0.1)
    assert near.is_nearly_linear(0.04, [np.ones(1)])
    assert not near.is_nearly_linear(0.2, [np.ones(1)])


def test_a_residual_that_is_not_finite_is_not_nearly_linear():
    assert not square_less(np.nan, 1.0).is_nearly_linear(1e-3, [np.ones(1)])


def test_damping_finds_a_root_from_which_full_steps_diverge():
    root = Newton().root(np.arctan, lambda z: lambda r: r * (1 + z**2), norm, np.array([9.0]), 1e-9)
    assert norm(root.z) < 1e-9


def test_an_equation_without_a_root_is_undecided():
    with pytest.raises(Undecided, match="too far"):
        Newton().root(
            lambda z: z**2 + 1, lambda z: lambda r: r / (2 * z), norm, np.ones(1) / 3, 1e-9
        )
