"""Faults drawn at random, seeded in SciPy's collocation on equations that SymPy differentiates."""

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_bvp

import bridge_numerics as bn

X, Y, P, Q = sp.symbols("x y p_x p_y")
# Each drift is a list of terms, and holds the parameters a and b.
DRIFTS = {
    "pendulum": (["y"], ["-a*sin(x)", "-b*y"]),
    "Duffing": (["y", "-b*x"], ["x", "-a*x**3"]),
    "predator and prey": (["a*x", "-x*y"], ["x*y/2", "-b*y"]),
    "Brusselator": (["a", "-2*x", "x**2*y"], ["b*x", "-x**2*y"]),
}
KINDS = ("parameter", "model term", "costate term", "gamma")


def drawn_fault(seed):
    """A problem, a faulty solver's answer, and the words that must be in its diagnosis."""
    draw = np.random.default_rng(seed)
    rows = [list(map(sp.sympify, row)) for row in DRIFTS[draw.choice(list(DRIFTS))]]
    values = dict(zip("ab", draw.uniform(0.4, 1.5, 2).round(2).tolist(), strict=True))
    first, last, gamma = draw.uniform(0.2, 1.2, 2), draw.uniform(-1, 2, 2), 2.0
    problem = {
        "model": {
            "kind": "landscape",
            "coordinates": ["x", "y"],
            "drift": [str(sum(x)) for x in rows],
        },
        "parameters": dict(values),
        "control": {"horizon": 1.5, "gamma_u": gamma, "terminal_weight": 10},
        "states": {"initial": first.tolist(), "target": last.tolist()},
    }
    kind, row = draw.choice(KINDS), draw.integers(2)
    factor = float(draw.choice([0, -1, 2, 0.5, round(draw.uniform(1.3, 3), 1)]))
    if kind == "gamma":
        gamma *= abs(factor) if factor not in (0, -1) else 3
        words = [f"`gamma_u` = {gamma:.3g}"]
    elif kind == "parameter":
        values["ab"[row]] *= factor
        words = [f"`{'ab'[row]}` = "]
    elif kind == "model term":
        term = rows[row][index := draw.integers(len(rows[row]))]
        rows[row][index] *= factor
        words = [
            f"`{term}` of `drift` for {'xy'[row]}",
            *(f"`{x}` = " for x in term.free_symbols - {X, Y}),
        ]
    hamiltonian = P * sum(rows[0]) + Q * sum(rows[1])
    forces = [list(sp.Add.make_args(sp.expand(-hamiltonian.diff(z)))) for z in (X, Y)]
    if kind == "costate term":
        term = forces[row][index := draw.integers(len(forces[row]))]
        forces[row][index] *= factor
        words = [f"`{term}` of dp_{'xy'[row]}/dt"]
    exprs = [sum(rows[0]) - P / gamma, sum(rows[1]) - Q / gamma, *map(sum, forces)]
    rates = sp.lambdify([X, Y, P, Q], [x.subs(values) for x in exprs])
    t = np.linspace(0, 1.5, 61)
    found = solve_bvp(
        lambda t, z: np.array([x + 0 * t for x in rates(*z)]),
        lambda a, b: np.r_[a[:2] - first, b[2:] - 10 * (b[:2] - last)],
        t,
        np.r_[np.linspace(first, last, 61).T, np.zeros((2, 61))],
        tol=1e-5,
    )
    return problem, (t, found.sol(t)[:2].T.round(4)) if found.success else None, words


def outcomes(count):
    """Of the first `count` faults that fail: how many are named rightly, not at all, or wrongly."""
    tally, seed = {"right": [], "none": [], "wrong": [], "one of several": []}, 0
    while sum(map(len, list(tally.values())[:3])) < count:
        problem, answer, words = drawn_fault(seed := seed + 1)
        if answer is not None and (result := bn.verify(problem, answer)).verdict == "fail":
            said = " ".join(result.diagnosis.values())
            right = any(word in said for word in words)
            tally["right" if right else "wrong" if said else "none"].append((seed, words, said))
            tally["one of several"] += [seed] * (len(result.diagnosis) > 1 or "; or" in said)
    return tally


def test_a_wrong_parameter_is_named_with_its_value():
    model = {"kind": "landscape", "coordinates": ["x", "y"], "drift": ["y", "-x - drag*y"]}
    states = {"initial": [0, 0], "target": [1, 0]}
    problem = {
        "model": model,
        "parameters": {"drag": 0.4},
        "control": {"horizon": 3},
        "states": states,
    }
    matrix = np.array([[0, 1, -1, 0], [-1, -1.1, 0, -1], [0, 0, 0, 1], [0, 0, -1, 1.1]])
    t = np.linspace(0, 3, 41)
    found = solve_bvp(
        lambda t, z: matrix @ z, lambda a, b: [*a[:2], b[0] - 1, b[1]], t, np.zeros((4, 41))
    )
    result = bn.verify(problem, (t, found.sol(t)[:2].T.round(4)))
    assert result.diagnosis == {
        "wrong parameter": "the path is the optimum for `drag` = 1.1, not 0.4"
    }


@pytest.mark.deep
def test_no_drawn_fault_gets_a_wrong_name():
    tally = outcomes(100)
    print({name: len(each) for name, each in tally.items()}, tally["none"])
    assert not tally["wrong"]
    assert len(tally["right"]) >= 90
