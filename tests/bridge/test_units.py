"""`solve` in other units of time, of each state, of each input and of the cost.

Each model is written in its natural variables, with the units as parameters. The result in
those variables, its status and its warnings must not change, nor with a constant in the cost.
"""

import re
import warnings
from functools import cache

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import bridge_numerics as bn

UNITS = ("tau", "X", "Y", "U", "V", "J")
NATURAL = dict.fromkeys(UNITS, 1.0) | {"C": 0.0}


def pendulum(k):
    """A bounded push and a free pull, with a running cost."""
    drift = ["X/tau*(y/Y + v/V*cos(x/X))", "Y/tau*(u/U - sin(x/X))"]
    return {
        "model": {"kind": "landscape", "coordinates": ["x", "y"], "drift": drift},
        "inputs": {
            "u": {"weight": "J/tau/U^2", "bounds": ["-U/2", "U/2"]},
            "v": {"weight": "9*J/tau/V^2"},
        },
        "control": {"horizon": 3 * k["tau"], "running_cost": "J/tau*(C + (y/Y)^2/4)"},
        "states": {"initial": [0, 0], "target": ["X", 0]},
    }


def tracker(k):
    """It starts at zero and has no target, so only the cost sets a scale. It warns of its steps."""
    drift = ["X/tau*y/Y", "Y/tau*(u/U + v/V)"]
    running = "J/tau*(C + (x/X - 1)^2)"
    return {
        "model": {"kind": "landscape", "coordinates": ["x", "y"], "drift": drift},
        "inputs": {"u": {"weight": "1e-3*J/tau/U^2"}, "v": {"weight": "J/tau/V^2"}},
        "control": {
            "horizon": 3 * k["tau"],
            "steps": 8,
            "running_cost": running,
            "terminal_cost": 0,
        },
        "states": {"initial": [0, 0]},
    }


def out_of_reach(k):
    tables = pendulum(k)
    tables["model"]["drift"] = ["X/tau*y/Y", "Y/tau*u/U"]
    del tables["inputs"]["v"]
    return tables | {"states": {"initial": [0, 0], "target": ["2*X", 0]}}


def bodies(k, pull=1.0):
    """Three bodies with an internal state. Without a `pull` they are a batch."""
    model = {
        "kind": "particles",
        "coordinates": ["x"],
        "states": ["y"],
        "velocity": ["X/tau*(u/U + y/Y)"],
        "reaction": ["Y/tau*(v/V - (x/X)^3)"],
    }
    if pull:
        model["pair_velocity"] = ["X/tau*tanh((x_j - x_i)/X)"]
    sizes = np.array([k["X"], k["Y"]])
    return {
        "model": model,
        "inputs": {"u": {"weight": "J/tau/U^2"}, "v": {"weight": "2*J/tau/V^2"}},
        "control": {"horizon": k["tau"], "running_cost": "J/tau*C"},
        "states": {
            "initial": (sizes * [[-1, 0], [0, 0.5], [1, 0]]).tolist(),
            "target": (sizes * [[0, 1], [0.5, 0], [-1, 0]]).tolist(),
        },
    }


def batch(k):
    return bodies(k, pull=0.0)


def grid(k):
    """Two fields with an input each. The grid is coarse enough to be warned of."""
    reaction = [
        "X/tau*(0.1*laplacian(a)/X - (a/X)^3 + b/Y + u/U)",
        "Y/tau*(0.2*laplacian(b)/Y - a/X + v/V)",
    ]
    return {
        "model": {"kind": "field", "fields": ["a", "b"], "reaction": reaction},
        "inputs": {"u": {"weight": "J/tau/U^2"}, "v": {"weight": "2*J/tau/V^2"}},
        "domain": {"coordinates": ["x"], "bounds": [[0, 1]], "shape": [8]},
        "control": {"horizon": k["tau"] / 2, "steps": 24, "running_cost": "J/tau*C"},
        "states": {"initial": ["0", "Y*cos(pi*x)"], "target": ["X*cos(3*pi*x)", "0"]},
    }


def in_natural_units(model, k):
    problem = bn.load_problem(model(k) | {"parameters": k})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = bn.solve(problem)
    said = [str(each.message) for each in caught if each.category is bn.SolveWarning]
    axis = 1 if problem.on_grid else -1
    state, control, costate = (
        np.moveaxis(x, axis, -1) for x in (run.state, run.control, run.costate)
    )
    sizes = np.array([k["X"], k["Y"]])
    arrays = {
        "t": run.t / k["tau"],
        "state": state / sizes,
        "control": control / [k["U"], k["V"]][: control.shape[-1]],
        "costate": costate * sizes / k["J"],
    }
    constant = k["C"] * problem.horizon / k["tau"] * (problem.count or 1)
    words = [re.sub(r"-?\d[\d.e+-]*", "#", text) for text in said]
    return run.status, words, run.cost / k["J"], constant, arrays


@cache
def reference(model):
    return in_natural_units(model, NATURAL)


@pytest.mark.parametrize(
    ("model", "status", "warned"),
    [
        (pendulum, "converged", 0),
        (tracker, "converged", 1),
        (out_of_reach, "unreachable", 1),
        (bodies, "converged", 0),
        (batch, "converged", 0),
        (grid, "converged", 1),
    ],
)
@pytest.mark.parametrize("examples", [2, pytest.param(None, marks=pytest.mark.deep, id="deep")])
def test_nothing_depends_on_the_units(model, status, warned, examples):
    @settings(max_examples=examples or settings().max_examples)
    @given(st.lists(st.floats(-9, 9), min_size=6, max_size=6), st.floats(-1e9, 1e9))
    @example([9, -9, 9, -9, 9, -9], 1e9)
    @example([-9, 9, -9, 9, -9, 9], -3.0)
    def holds(exponents, constant):
        k = {name: 10.0**power for name, power in zip(UNITS, exponents, strict=True)}
        ended, words, cost, added, arrays = in_natural_units(model, k | {"C": constant})
        _, natural_words, natural_cost, _, natural = reference(model)
        assert (ended, words) == (status, natural_words) and len(words) == warned
        if status == "converged":
            # The searches stop within 1e-10 of the cost, which is 1e-5 of a path.
            assert cost - added == pytest.approx(natural_cost, rel=1e-8, abs=1e-15 * abs(added))
            for name, values in arrays.items():
                np.testing.assert_allclose(
                    values, natural[name], atol=1e-4 * np.abs(natural[name]).max()
                )

    holds()
