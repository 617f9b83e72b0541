"""Constraints, general inputs, horizons and lists of weights, from Python and in run files."""

import numpy as np
import pytest
import sympy as sp

import bridge_numerics as bn
from bridge_numerics.discretise.jumps import jump_on
from bridge_numerics.problem.fingerprint import fingerprint
from bridge_theory.models import Constraint, FieldModel, Input, LandscapeModel

x, v, u, a, T = sp.symbols("x v u a T")
MASS = {
    "model": {"kind": "landscape", "coordinates": ["x", "v"], "drift": ["v", "u - x"]},
    "inputs": {"u": {}},
    "control": {"horizon": 1},
    "states": {"initial": [0, 0], "target": [1, 0]},
}


def reopened(problem, path):
    states = np.stack([problem.initial] * 2)
    times = np.array([0, problem.horizon])
    bn.Run(problem, "bridge", times, states, states, states, times, 1.0, True).save(path / "a.npz")
    return bn.load_run(path / "a.npz").problem


def test_a_sympy_landscape_goes_through_a_run_file(tmp_path):
    model = LandscapeModel(
        [x, v],
        drift=[v, sp.tanh(u) - x],
        inputs=[Input(u, weight=0, bounds=(-a, sp.oo), sparsity=a / T, static=True)],
        constraints=[Constraint("e", "total", u**2, "==", T), Constraint("f", "final", 1, ">=", v)],
    )
    problem = bn.load_problem(
        model,
        parameters={a: 2},
        control={"horizon": (a / 2, sp.oo), "terminal_weight": [sp.oo, a]},
        states={"initial": {"steady": np.array([0.1, 0])}, "target": [1, 0]},
    ).at_horizon(3)
    again = reopened(problem, tmp_path)
    assert again.model == model
    assert fingerprint(problem) != fingerprint(problem.at_horizon(4))
    assert (again.horizon_limits, again.parameters) == ((1, np.inf), {"a": 2, "T": 3})
    assert (again.pinned.tolist(), again.terminal_weights.tolist()) == ([True, False], [0, 2])
    assert all(x in again._repr_html_() for x in ("from 1 to inf", "inf, 2", "constraints.e"))


def test_a_sympy_field_with_relations_and_a_weight_for_each_field(tmp_path):
    b, c = sp.symbols("b c")
    inputs = [Input(u, gradient_weight=a)]
    problem = bn.load_problem(
        FieldModel(fields=[b, c], coordinates=[x], reaction=[u, b], inputs=inputs),
        parameters={a: 2},
        constraints={"cap": {"path": c <= a}, "end": {"final": sp.Eq(b, c)}},
        domain={"bounds": [0, a], "shape": 4},
        control={"horizon": 1, "terminal_weight": [0, 5]},
        states={"initial": "free", "target": [0, x]},
    )
    again = reopened(problem, tmp_path)
    assert again.model == problem.model
    assert [each.relation for each in again.model.constraints] == ["<=", "=="]
    assert again.terminal_weights.tolist() == [[0] * 4, [5] * 4]
    assert again.free_initial.all()


@pytest.mark.parametrize(
    "key, value",
    [
        ("constraints.zone.total", "Heaviside(x - 1/2) <= 1"),
        ("inputs.u.sparsity", "1 + sign(2*x - 1)"),
    ],
)
def test_a_jump_in_anything_that_is_integrated_is_seen(key, value):
    problem, times = bn.load_problem(MASS, overrides={key: value}), np.array([0, 1])
    assert "jump" in jump_on(problem, times, np.array([[0, 0], [1, 0]]))
    assert not jump_on(problem, times, np.array([[0, 0], [0.4, 0]]))


@pytest.mark.parametrize(
    "overrides, words",
    [
        ({"constraints.c.path": "x <= 1 and v <= 1"}, "c.path: .*table of its own"),
        ({"constraints.c.path": x < 1}, "c.path: .*not allowed"),
        ({"control.terminal_weight": [1]}, "terminal_weight: .*one for each"),
        ({"control.terminal_weight": [1, -1]}, "terminal_weight: .*may be 0"),
        ({"inputs.u.weight": "-T"}, "weight: is negative"),
        ({"inputs.u.bounds": ["T", 0]}, "bounds: leave no room"),
        ({"inputs.u.bounds": [0, "T"], "control.horizon": [1, 2]}, "bounds: .*as a constraint"),
    ],
)
def test_refusals(overrides, words):
    with pytest.raises(bn.InputError, match=words):
        bn.load_problem(MASS, overrides=overrides)
