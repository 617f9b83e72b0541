"""The bridge on landscapes, against closed forms, quadrature and the reference cases."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import brentq

import bridge_numerics as bn
from bridge_numerics.bridge.by_newton import solve_by_newton
from bridge_numerics.monitor import Monitor
from tests.support import case, fitted_order, landscape


@pytest.mark.parametrize(
    ("name", "cost", "t", "point"),
    [
        ("relaxation", 1.15651764, 0.5, [0.44340944]),
        ("bent-path", 2.33523138, 0.5, [0.78506154, 0.37059363]),
        ("spiral", 1.66054717, 0.75, [-0.40903923, 0.44499035]),
    ],
)
def test_reference_cases(name, cost, t, point):
    run = bn.solve(case(name))
    assert run.converged
    assert run.cost == pytest.approx(cost, rel=1e-4)
    assert [np.interp(t, run.t, x) for x in run.state.T] == pytest.approx(point, abs=1e-4)
    assert run.details["cost_error"] == pytest.approx(run.cost - cost, rel=0.05, abs=1e-8)


def first_integral_cost(horizon):
    """From −1 to 1 in U = (1 − x²)², where ẋ² = U′² + c."""

    def speed(x, c):
        return np.sqrt((4 * x * (x**2 - 1)) ** 2 + c)

    c = brentq(lambda c: quad(lambda x: 1 / speed(x, c), -1, 1)[0] - horizon, 1e-4, 1e3)
    return quad(lambda x: (speed(x, c) + 4 * x * (x**2 - 1)) ** 2 / 2 / speed(x, c), -1, 1)[0]


@pytest.mark.parametrize("horizon", [0.3, 1.0, 3.0])
def test_double_well_against_its_first_integral(horizon):
    """The case allows 1e-4 at T = 1, and at a fixed number of steps the error grows as T²."""
    run = bn.solve(case("double-well", horizon=horizon))
    assert run.cost == pytest.approx(first_integral_cost(horizon), rel=1e-4 * horizon**2)


@pytest.mark.deep
def test_the_newton_loop_is_of_second_order():
    steps = [25, 50, 100]
    costs = [solve_by_newton(case("double-well", steps=k), Monitor()).run.cost for k in steps]
    assert fitted_order(steps, np.subtract(costs, first_integral_cost(1))) == pytest.approx(
        2, abs=0.05
    )


def test_maier_stein_leaves_the_saddle_on_the_axis():
    run = bn.solve(case("maier-stein"))
    assert run.converged and run.details["saddles_left"] >= 1
    assert run.cost == pytest.approx(0.34409, rel=1e-3)
    assert np.abs(run.state[:, 1]).max() > 0.1


@settings(max_examples=25)
@given(*[st.floats(0.3, 2)] * 3, st.floats(-2, 2), st.floats(0.5, 50))
def test_soft_target_against_the_gramian(k, horizon, gamma, start, weight):
    control = {"horizon": horizon, "gamma_u": gamma, "terminal_weight": weight, "steps": 200}
    run = bn.solve(landscape([start], [3.0], {"k": k}, drift=["-k*x"], **control))
    gap, gramian = 3 - start * np.exp(-k * horizon), -np.expm1(-2 * k * horizon) / (2 * k * gamma)
    pull = gap / (gramian + 1 / weight)
    error = (k * horizon / 200) ** 2 + 1e-7
    assert run.cost == pytest.approx(pull * gap / 2, rel=error)
    assert run.costate[:, 0] == pytest.approx(-pull * np.exp(k * (run.t - horizon)), rel=error)
    assert run.control == pytest.approx(-run.costate / gamma)


def test_running_cost_and_explicit_time():
    """ẍ = x + 1 for the drift t and the running cost x²/2."""
    run = bn.solve(landscape([0.0], [1.0], drift=["t"], running_cost="x^2/2"))
    exact = (2 * np.sinh(run.t) + np.sinh(1 - run.t)) / np.sinh(1) - 1
    assert run.state[:, 0] == pytest.approx(exact, abs=1e-5)


@pytest.mark.deep
def test_a_potential_with_a_corner_in_its_force():
    """The drift is −x above zero and nothing below, so ẋ² = c + x² above zero, and c below."""
    run = bn.solve(landscape([-1.0], [1.0], potential="Max(x, 0)^2/2"))
    v = brentq(lambda v: 1 / v + np.arcsinh(1 / v) - 1, 0.5, 5)
    cost = v / 2 + quad(lambda x: (np.hypot(v, x) + x) ** 2 / 2 / np.hypot(v, x), 0, 1)[0]
    assert run.converged and run.cost == pytest.approx(cost, rel=1e-4)


def test_a_variable_without_a_control():
    """ẏ = u and ẋ = y, from rest to rest, costs 6."""
    model = {"kind": "particles", "coordinates": ["x"], "states": ["y"], "velocity": ["y"]}
    tables = {
        "model": model | {"controls": ["reaction"]},
        "control": {"horizon": 1.0},
        "states": {"initial": [[0.0, 0.0]], "target": [[1.0, 0.0]]},
    }
    run = bn.solve(bn.load_problem(tables))
    assert run.converged and run.cost == pytest.approx(6, rel=2e-4)
    with pytest.warns(bn.SolveWarning):
        stuck = bn.solve(bn.load_problem(tables, overrides={"model.velocity": ["0"]}))
    assert not stuck.converged and "cannot reach" in stuck.message


def test_a_path_through_a_singularity_is_no_success():
    with pytest.warns(bn.SolveWarning, match="not finite at step"):
        assert not bn.solve(landscape([1.0], [-1.0], drift=["sqrt(x)"])).converged


def test_too_few_steps_warn():
    with pytest.warns(bn.SolveWarning, match="Raise control.steps"):
        bn.solve(case("double-well", steps=25, horizon=8.0))
