"""Faults drawn at random, seeded in SciPy's collocation on equations that SymPy differentiates."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_bvp, solve_ivp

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


def drawn_fault(seed, faulty=True):
    """A problem, a solver's answer, and the words that must be in the diagnosis of a fault."""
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
    kind, words = kind if faulty else "", []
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


def true_distance(seed):
    """How far the fault moves the path, in the manual's norm, or None if a solver gave up."""
    (problem, wrong, _), (_, right, _) = drawn_fault(seed), drawn_fault(seed, faulty=False)
    if wrong is None or right is None:
        return None
    (t, state), exprs = right, sp.sympify(problem["model"]["drift"])
    drift = sp.lambdify([X, Y], [each.subs(problem["parameters"]) for each in exprs])
    passive = solve_ivp(lambda _, z: drift(*z), t[[0, -1]], state[0], t_eval=t, rtol=1e-8).y.T
    change = np.abs(state - passive).max(axis=0) if len(passive) == len(t) else np.inf
    return np.max(np.abs(wrong[1] - state) / np.minimum(np.ptp(state, axis=0), change))


def judged(seed):
    """The verdict on a drawn fault. It may pass only if it leaves the path within rtol."""
    if (distance := true_distance(seed)) is None:
        return None
    problem, answer, words = drawn_fault(seed)
    result = bn.verify(problem, answer)
    # Both paths are rounded to four decimals, which may hide a fifth of rtol.
    assert result.verdict != "pass" or distance < 0.012, f"seed {seed}: {result}"
    return result, words


def outcomes(count):
    """Of the first `count` faults that fail: how many are named rightly, not at all, or wrongly."""
    tally, seed = {"right": [], "none": [], "wrong": [], "one of several": []}, 0
    while sum(map(len, list(tally.values())[:3])) < count:
        result, words = judged(seed := seed + 1) or (None, [])
        if result is not None and result.verdict == "fail":
            said = " ".join(result.diagnosis.values())
            right = any(word in said for word in words)
            tally["right" if right else "wrong" if said else "none"].append((seed, words, said))
            tally["one of several"] += [seed] * (len(result.diagnosis) > 1 or "; or" in said)
    return tally


@given(st.integers(0, 2**32))
@settings(max_examples=max(4, settings().max_examples // 25))
def test_no_drawn_fault_passes_and_the_right_solver_never_fails(seed):
    assume(judged(seed) is not None)
    problem, answer, _ = drawn_fault(seed, faulty=False)
    result = bn.verify(problem, answer)
    assert result.verdict != "fail" or "saddle" in result.diagnosis, str(result)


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
