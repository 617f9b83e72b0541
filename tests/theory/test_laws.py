"""Closed forms satisfy their equations at random parameters."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize

from bridge_theory.derivation import laws
from bridge_theory.paper import interpolation, transport, witnesses
from bridge_theory.paper.forms import AXES, replaced, value

numbers, positive = st.floats(-2, 2), st.floats(0.2, 2)
vectors = st.tuples(positive, numbers, numbers).map(np.array)
few = settings(max_examples=15)


@few
@given(numbers, numbers, positive, numbers)
def test_the_channel_laws_are_the_minimum(b, g, gamma, p):
    found = optimize.minimize_scalar(lambda u: gamma * u**2 / 2 + p * (b + g * u), tol=1e-12)
    # A minimiser is found to the square root of the round-off in the value.
    assert float(laws.channel_control()(b, g, gamma, p)) == pytest.approx(found.x, abs=1e-6)
    assert float(laws.channel_hamiltonian()(b, g, gamma, p)) == pytest.approx(found.fun, abs=1e-12)


@few
@given(positive, numbers, numbers, numbers)
def test_the_interpolant_has_a_constant_control_and_meets_both_ends(horizon, start, end, k):
    t = sp.Symbol("t")
    gain = sp.sin(k * t) + t**3
    path = laws.interpolant()(t, horizon, start, end, gain, gain.subs(t, horizon))
    assert [float(path.subs(t, x)) for x in (0, horizon)] == pytest.approx([start, end], abs=1e-12)
    assert float((path - gain).diff(t, 2).subs(t, horizon / 3)) == pytest.approx(0, abs=1e-12)


@few
@given(vectors, vectors)
def test_curvature_matches_the_cross_product(v, a):
    square = complex(laws.curvature()(v @ v, a @ a, v @ a) ** 2).real
    # The difference |v|²|a|² − (v·a)² loses 1e-16 · |a|²/|v|⁴ < 1e-11.
    assert square == pytest.approx(np.sum(np.cross(v, a) ** 2) / (v @ v) ** 3, abs=1e-10)


def test_the_kernel_and_its_scale():
    assert laws.gaussian_kernel()(3, 3) == sp.exp(-1)
    assert [laws.kernel_width()(s, 2, 8) for s in (0, sp.S.Half, 1)] == [2, 4, 8]


@few
@given(positive, st.sampled_from([-1, 1]), positive, numbers, numbers, positive)
def test_the_linear_optimum_matches_the_gramian(size, sign, horizon, start, end, gamma):
    k, results = sign * size, interpolation.linear().results
    case = {"k": k, "T": horizon, "phi_0": start, "phi_star": end, "gamma_v": gamma}

    def at(name, time):
        shown = results[name].right
        return float(shown.subs({x: case.get(x.name, time) for x in shown.free_symbols}))

    gramian = integrate.quad(lambda t: np.exp(-2 * k * t), 0, horizon)[0]
    push = (end - start * np.exp(-k * horizon)) / gramian
    assert at("cost", 0) == pytest.approx(gamma * push**2 * gramian / 2, abs=1e-9)
    driven = integrate.quad(lambda t: np.exp(k * (2 * t - 1.5 * horizon)), 0, horizon / 2)[0]
    middle = start * np.exp(-k * horizon / 2) + push * driven
    assert at("path", horizon / 2) == pytest.approx(middle, abs=1e-9)


@settings(max_examples=5)
@given(st.floats(0.3, 1), st.floats(0.2, 1))
def test_the_first_integral_matches_collocation(depth, horizon):
    def rates(_, z):
        return np.array(
            [4 * depth * z[0] * (1 - z[0] ** 2) - z[1], 4 * depth * (3 * z[0] ** 2 - 1) * z[1]]
        )

    times = np.linspace(0, horizon, 50)
    guess = np.array([2 * times / horizon - 1, 0 * times - 2 / horizon])
    found = integrate.solve_bvp(
        rates, lambda a, b: [a[0] + 1, b[0] - 1], times, guess, tol=1e-7, max_nodes=5000
    )
    cost = integrate.quad(lambda t: found.sol(t)[1] ** 2 / 2, 0, horizon)[0]
    site = interpolation.SITE
    # Collocation is good to its residual tolerance.
    assert witnesses.optimal_cost(4 * depth * site * (1 - site**2), horizon) == pytest.approx(
        cost, rel=1e-6
    )


@few
@given(positive, positive, st.floats(-0.15, 0.15))
def test_monge_ampere_holds_between_gaussians(first, second, shear):
    stretch = np.array([[first, shear], [shear, second]])
    spread = stretch @ stretch.T
    hessian = np.eye(2) - stretch
    shown, place = value(transport.monge_ampere().results["equation"].right), np.array(AXES)
    gain = replaced(shown, {transport.FIRST_COSTATE: place @ hessian @ place / 2})
    gain = gain.subs(dict.fromkeys(gain.free_symbols, 1))
    assert float(gain) == pytest.approx(-np.log(np.linalg.det(spread)) / 2, abs=1e-11)


@few
@given(st.floats(0, 2))
def test_the_path_integral_matches_the_riccati_equation(stiffness):
    # Both are converged to 1e-10.
    assert witnesses.path_integral_control(stiffness, 0.5) == pytest.approx(
        witnesses.riccati_control(stiffness), abs=1e-8
    )
