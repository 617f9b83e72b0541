"""The Newton loop gives the same answer in any units.

Each problem is stated with its units as parameters, so that it compiles once. T multiplies times,
X and Y the two variables or fields, U the input, L lengths, and C the cost.
"""

import re
from functools import cache

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import bridge_numerics as bn
from bridge_numerics.status import Status
from tests.bridge.newton_support import with_warnings
from tests.support import landscape

NAMES = "TXYULC"


def stated(units, model, control, states, **tables):
    problem = {"model": model, "control": control, "states": states, "parameters": units}
    if model["kind"] == "field":
        problem["domain"] = {"coordinates": ["x"], "bounds": [[0, units["L"]]], "shape": [16]}
    control["horizon"] *= units["T"]
    return bn.load_problem(problem | tables)


def pendulum(units, bound=5, drift="-sin(x/X)"):
    """The angle has no control of its own, so multipliers hold it to its drift."""
    X = units["X"]
    model = {"kind": "landscape", "coordinates": ["x", "v"]}
    model["drift"] = ["X/T*v/Y", f"Y/T*({drift} + u/U)"]
    inputs = {"u": {"weight": "C/(T*U^2)", "bounds": [f"-{bound}*U", f"{bound}*U"]}}
    states = {"initial": [0, 0], "target": [2 * X, 0]}
    return stated(units, model, {"horizon": 3, "steps": 40}, states, inputs=inputs)


def weak_push(units):
    """The bounded input cannot reach the target."""
    return pendulum(units, 0.1, "0")


def hill(units):
    """The path rests at zero, which is a saddle that the problem gives no size to."""
    T, X, *_, C = units.values()
    model = {"kind": "landscape", "coordinates": ["x"], "drift": ["0"]}
    control = {"horizon": 4, "gamma_u": C * T / X**2, "tolerance": 1e-4}
    control["running_cost"] = "C/T*((x/X)^4 - 2*(x/X)^2)"
    return stated(units, model, control, {"initial": [0], "target": [0]})


def bodies(units, count=3, pair="0"):
    """A batch of independent bodies, whose few steps earn a warning."""
    T, X, Y, *_, C = units.values()
    model = {"kind": "particles", "coordinates": ["x"], "states": ["a"]}
    model |= {"controls": ["flux", "reaction"], "pair_velocity": [pair]}
    model |= {"velocity": ["X/T*(x/X - (x/X)^3 + a/Y)"], "reaction": ["-a/T"]}
    control = {"horizon": 4, "steps": 8, "gamma_u": C * T / X**2, "gamma_v": C * T / Y**2}
    ends = np.column_stack([np.linspace(0.5, 1.5, count), np.zeros(count)]) * [X, Y]
    return stated(units, model, control, {"initial": (-ends).tolist(), "target": ends.tolist()})


def crowd(units):
    """So many bodies interact that L-BFGS goes first, and the Hessian is differenced."""
    return bodies(units, 16, "X/T*sin((x_j - x_i)/X)/50")


def two_fields(units, controls=("reaction",)):
    """CG steers both fields."""
    T, X, *_, L, C = units.values()
    model = {"kind": "field", "fields": ["a", "b"], "controls": controls}
    model["reaction_weight"] = ["1", "(X/Y)^2"]
    model["reaction"] = [
        "(0.01*L^2*laplacian(a) + a - a^3/X^2 - X*b/Y)/T",
        "(0.2*L^2*laplacian(b) + 3*Y*a/X - 2*b)/T",
    ]
    control = {"horizon": 2, "steps": 16, "gamma_v": C * T / (X**2 * L)}
    states = {"initial": ["0", "0"], "target": ["X*cos(pi*x/L)/9", "Y*cos(pi*x/L)/9"]}
    return stated(units, model, control, states)


def heated_field(units):
    """Shooting steers one field through the other, by one bounded input."""
    model = {"kind": "field", "fields": ["a", "b"]}
    model["reaction"] = [
        "(0.01*L^2*laplacian(a) - a^3/X^2 + X*b/Y)/T",
        "(0.1*L^2*laplacian(b) + Y*u/U*cos(pi*x/L))/T",
    ]
    inputs = {"u": {"uniform": True, "weight": "C/(T*U^2)", "bounds": ["-2*U", "2*U"]}}
    control = {"horizon": 2, "steps": 16, "terminal_cost": "50*C/L*(a/X - cos(pi*x/L))^2"}
    return stated(units, model, control, {"initial": ["0", "0"]}, inputs=inputs)


def density(units):
    """A barrier keeps it positive, and its mass is conserved."""
    T, X, *_, L, C = units.values()
    model = {"kind": "field", "fields": ["rho"], "controls": ["flux"], "mobility": "rho"}
    control = {"horizon": 1, "steps": 12, "gamma_u": C * T / (X * L**3)}
    states = {"initial": "X*(1 + cos(pi*x/L))", "target": "X*(1 - cos(pi*x/L))"}
    return stated(units, model, control, states)


def solved(problem, powers):
    """The run's status, its warnings without their numbers, and its values in the first units."""
    units = dict(zip(NAMES, 10.0 ** np.array(powers), strict=True))
    run, said = with_warnings(problem({name: float(value) for name, value in units.items()}))
    state = (
        np.moveaxis(run.state, 1, -1) if run.problem.on_grid and run.state.ndim > 2 else run.state
    )
    variables = [units["X"], units["Y"]] if state.shape[-1] == 2 else units["X"]
    words = [re.sub(r"\d[\d.e+-]*", "", text) for text in (run.message, *said)]
    return run.status, words, run.cost / units["C"], run.t / units["T"], state / variables


@cache
def in_plain_units(problem):
    return solved(problem, [0] * len(NAMES))


@pytest.mark.parametrize(
    "problem",
    [
        pendulum,
        hill,
        bodies,
        two_fields,
        *(
            pytest.param(x, marks=pytest.mark.deep)
            for x in (weak_push, crowd, heated_field, density)
        ),
    ],
)
@settings(max_examples=max(2, settings().max_examples // 25))
@given(st.lists(st.floats(-9, 9), min_size=len(NAMES), max_size=len(NAMES)))
@example([9, -9, 9, -9, 9, -9])
@example([-9, 9, -9, -9, -9, 9])
@example([-9, 9, 9, 9, 9, -9])
def test_the_result_transforms_with_the_units(problem, powers):
    status, words, cost, t, state = solved(problem, powers)
    plain = in_plain_units(problem)
    assert status == (Status.UNREACHABLE if problem is weak_push else Status.CONVERGED)
    assert words == plain[1]
    assert cost == pytest.approx(plain[2], rel=1e-7, nan_ok=True)
    np.testing.assert_allclose(t, plain[3], atol=1e-5)
    if problem is hill:  # Its two minima are mirror images.
        state = state * np.sign(np.sum(state * plain[4]))
    np.testing.assert_allclose(state, plain[4], atol=1e-5)


def test_a_small_manoeuvre_far_from_zero_meets_its_tolerance():
    problem = landscape([1e7], [1e7 + 1], drift=["-3*(x - 1e7)"], tolerance=1e-5)
    run, said = with_warnings(problem)
    assert run.converged and not said
    assert run.cost == pytest.approx(3 / (1 - np.exp(-6)), rel=1e-5)


def test_a_weight_that_turns_negative_is_seen_beside_a_far_greater_one():
    model = {"kind": "landscape", "coordinates": ["x"], "drift": ["u + 1e9*v"]}
    inputs = {"u": {"weight": "1 - 1.5*t"}, "v": {"weight": 1e18}}
    ends = {"initial": [0], "target": [1]}
    tables = {"model": model, "inputs": inputs, "control": {"horizon": 1}, "states": ends}
    assert with_warnings(bn.load_problem(tables))[0].status == Status.NOT_FINITE
