"""A path is judged by what its control achieves. Every answer here is in closed form."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import bridge_numerics as bn
from bridge_numerics.verification.evidence import excess, settling
from tests.grid.problems import posed
from tests.verification.marks import deep

T = np.linspace(0, 1, 41)
TURN = np.linspace(0, 2 * np.pi, 201)


def failed(result):
    return {check.name for check in result.checks if not check.passed}


def oscillator(gain, t=TURN):
    """One turn, in which the amplitude is to grow by `gain`: the problem, optimum and coasting."""
    problem = {
        "model": {"kind": "landscape", "coordinates": ["q", "v"], "drift": ["v", "-q + u"]},
        "inputs": {"u": {}},
        "control": {"horizon": "2*pi"},
        "states": {"initial": [1, 0], "target": [1 + gain, 0]},
    }
    a, coasting = gain / np.pi, np.c_[np.cos(t), -np.sin(t)]
    state = coasting + a / 2 * np.c_[t * np.cos(t) - np.sin(t), -t * np.sin(t)]
    return problem, {"t": t, "state": state, "u": -a * np.sin(t)}, coasting


@pytest.mark.parametrize("gain", deep([0.015, 1e-3, 1e-5], 1e-3, 1e-5))
def test_a_small_manoeuvre_passes_and_coasting_does_not(gain):
    problem, right, coasting = oscillator(gain)
    assert bn.verify(problem, right).verdict == "pass"
    result = bn.verify(problem, (TURN, coasting))
    assert (result.verdict, result.worst.distance) == ("fail", pytest.approx(1, abs=0.02))
    assert bn.verify(problem, right | {"u": -right["u"]}).verdict == "fail"


def test_coasting_passes_where_it_is_optimal():
    problem, right, coasting = oscillator(0.0)
    assert bn.verify(problem, right).verdict == "pass"
    assert bn.verify(problem, (TURN, coasting.round(4))).verdict == "pass"
    assert bn.verify(problem, (TURN, coasting * [1, 1.05])).verdict == "fail"


def test_coasting_never_passes_for_a_soft_target_or_long_steps():
    for t in (TURN, TURN[::10]):
        problem, _, coasting = oscillator(2e-3, t)
        problem["control"]["terminal_weight"] = 10
        assert bn.verify(problem, (t, coasting)).verdict != "pass"


@pytest.mark.parametrize(("waves", "verdict"), [(4, "pass"), (30, "fail")])
def test_a_ripple_within_rtol_fails_by_its_cost(waves, verdict):
    """δq = ε(cos 2t − cos nt) needs δu = δq̈ + δq, and moves v by about nε."""
    gain, t = 0.015, np.linspace(0, 2 * np.pi, 601)
    (problem, right, _), size = oscillator(gain, t), 0.008 * 0.75 * gain / (waves + 2)
    ripple = np.c_[np.cos(2 * t) - np.cos(waves * t), waves * np.sin(waves * t) - 2 * np.sin(2 * t)]
    ripple *= size * (2 if waves > 4 else 1)
    extra = np.trapezoid((np.gradient(ripple[:, 1], t) + ripple[:, 0]) ** 2, t) / (gain**2 / np.pi)
    result = bn.verify(problem, (t, right["state"] + ripple), rtol=0.02 if waves > 4 else 0.01)
    assert result.verdict == verdict, str(result)
    assert failed(result) == ({"excess cost"} if verdict == "fail" else set())
    # The regularisation takes a tenth off the bound, and the differences up to 5% more.
    (check,) = (each for each in result.checks if each.name == "excess cost")
    assert 0.8 * extra < check.value <= extra


@pytest.mark.deep
def test_a_ripple_in_space_fails_by_its_cost():
    """A uniform field rises to 1. A wave of size ε needs the source κk²ε against diffusion."""
    model = {"controls": ["reaction"], "reaction": ["0.3*laplacian(phi)"]}
    problem = posed(model, [64], "periodic", ("0", "1"), horizon=1.0)
    ripple = 0.008 * np.outer(np.sin(np.pi * T), np.cos(8 * np.pi * problem.domain.axes()[0]))
    assert bn.verify(problem, (T, T[:, None] + ripple / 100)).verdict == "pass"
    result = bn.verify(problem, (T, T[:, None] + ripple))
    assert (result.verdict, "excess cost" in failed(result)) == ("fail", True)
    assert result.worst.distance < 0.01


def test_a_cost_that_only_a_coarse_reference_excuses_is_no_pass(monkeypatch):
    problem, right, _ = oscillator(0.3)
    zigzag = np.outer(np.r_[0, (-1) ** np.arange(199), 0], [0, 0.002])
    monkeypatch.setattr(excess._Effort, "of_the_reference", lambda _: 100.0)
    monkeypatch.setattr(settling, "is_excess_settled", lambda *_: True)
    result = bn.verify(problem, (TURN, right["state"] + zigzag))
    assert (result.verdict, "too coarse to tell" in result.worst.reason) == ("inconclusive", True)


@pytest.mark.deep
def test_a_small_source_beside_a_large_decay_is_judged_by_itself():
    model = {"controls": ["reaction"], "reaction": ["-phi"]}
    ends = ("cos(2*pi*x)", "exp(-1)*cos(2*pi*x) + 0.002")
    problem = posed(model, [8], "periodic", ends, horizon=1.0)
    decay = np.outer(np.exp(-T), problem.initial)
    rise = 0.002 * np.sinh(T[:, None]) / np.sinh(1)
    assert bn.verify(problem, (T, decay + rise)).verdict == "pass"
    assert bn.verify(problem, (T, decay)).verdict == "fail"
    assert bn.verify(problem, (T, decay + 0.002 * T[:, None] ** 2)).verdict == "fail"


@pytest.mark.parametrize("small", [0.2, 1e-7])
def test_a_small_variable_that_is_steered_the_wrong_way_fails(small):
    problem = {
        "model": {"kind": "landscape", "coordinates": ["T", "c"], "drift": ["0", "0"]},
        "control": {"horizon": 1, "terminal_weight": 5},
        "states": {"initial": [300, small], "target": [380, 2 * small]},
    }
    for sign, verdict in ((1, "pass"), (-1, "fail")):
        control = np.array([80, sign * small]) * 5 / 6 + 0 * T[:, None]
        state = [300, small] + T[:, None] * control
        assert bn.verify(problem, (T, state)).verdict == verdict
        assert bn.verify(problem, (T, state, control)).verdict == verdict


def test_a_variable_at_rest_bears_a_solver_s_noise():
    problem = {
        "model": {"kind": "landscape", "coordinates": ["x", "y"], "potential": "y**2"},
        "control": {"horizon": 1},
        "states": {"initial": [0, 0], "target": [1, 0]},
    }
    noise = np.random.default_rng(0).normal(0, 1e-7, (len(T), 2))
    assert bn.verify(problem, (T, np.c_[T, 0 * T] + noise, np.add([1, 0], noise))).verdict == "pass"
    assert bn.verify(problem, (T, np.c_[T, 0.1 * np.sin(np.pi * T)])).verdict == "fail"


@pytest.mark.parametrize("samples", [3, 5, 9, 201])
def test_the_wrong_sign_fails_whatever_the_steps(samples):
    problem, right, _ = oscillator(0.3, np.linspace(0, 2 * np.pi, samples + 1))
    result = bn.verify(problem, right | {"u": -right["u"]})
    assert (result.verdict, "wrong sign" in result.worst.reason) == ("fail", True)
    assert bn.verify(problem, right).verdict != "fail"


@pytest.mark.deep
def test_bounds_are_tested_on_the_user_s_own_nodes():
    """With no physics, the source at each place is constant: half the target, clipped."""
    problem = {
        "model": {"kind": "field", "fields": ["c"], "reaction": ["f"]},
        "inputs": {"f": {"bounds": [0, 0.25]}},
        "domain": {"coordinates": ["x"], "bounds": [[0, 1]], "shape": [96]},
        "control": {"horizon": 1, "terminal_weight": 1},
        "states": {"initial": "0", "target": "0.8*cos(pi*x)"},
    }
    x = np.linspace(0, 1, 97)
    source = np.clip(0.4 * np.cos(np.pi * x), 0, 0.25) + 0 * T[:, None]
    right = {"t": T, "x": x, "c": T[:, None] * source, "f": source}
    result = bn.verify(problem, right)
    assert result.verdict == "pass", str(result)
    assert next(each.value for each in result.checks if each.name == "bounds") == 0
    source[20, 3] = 0.27
    result = bn.verify(problem, right)
    assert (result.verdict, "bounds" in failed(result)) == ("fail", True)


def heated_wall(nodes, wall=1.0):
    """A rod at 0 whose wall is at 1, by its sine series, and with no cost but the control's."""
    x, k = np.linspace(0, 1, nodes), np.pi * (np.arange(400) + 0.5)
    state = 1 - (2 / k * np.exp(-0.2 * k**2 * T[:, None])) @ np.sin(np.outer(k, x))
    state[0, 1:] = 0
    return {"t": T, "x": x, "c": wall * state}


@pytest.mark.deep
def test_a_corner_singularity_does_not_defeat_the_norm():
    problem = {
        "model": {"kind": "field", "fields": ["c"], "reaction": ["0.2*laplacian(c) + f"]},
        "inputs": {"f": {}},
        "walls": {"c": {"x_low": {"value": 1}}},
        "domain": {"coordinates": ["x"], "bounds": [[0, 1]], "shape": [48]},
        "control": {"horizon": 1, "terminal_cost": 0},
        "states": {"initial": "0"},
    }
    assert bn.verify(problem, heated_wall(49)).verdict == "pass"
    assert bn.verify(problem, heated_wall(49, wall=0.9)).verdict == "fail"


@cache
def in_other_units(length, speed, force, time, cost, fault):
    """A damped oscillator with a soft target, and its path by the matrix exponential."""
    k = 1.3 * {"stiffness": 1.1, "slight": 1.001}.get(fault, 1)
    flow = np.array([[0, 1, 0, 0], [-k, -0.3, 0, -1], [0, 0, 0, k], [0, 0, -1, 0.3]])
    last = np.c_[-4 * np.eye(2), np.eye(2)] @ expm(2 * flow)
    first = np.r_[1, 0, np.linalg.solve(last[:, 2:], -4 * np.array([0.2, 0.5]) - last[:, 0])]
    z = np.array([expm(2 * s * flow) @ (first * [1, 1, *[fault != "coasting"] * 2]) for s in T])
    problem = {
        "model": {
            "kind": "landscape",
            "coordinates": ["q", "v"],
            "drift": ["L/V*v/tau", "V*(-1.3*q/L - 0.3*v/V + u/F)/tau"],
        },
        "parameters": {"L": length, "V": speed, "F": force, "tau": time, "C": cost},
        "inputs": {"u": {"weight": "C/F**2/tau"}},
        "control": {"horizon": 2 * time, "terminal_cost": "2*C*((q/L - 0.2)**2 + (v/V - 0.5)**2)"},
        "states": {"initial": [length, 0]},
    }
    control = -force * z[:, 3] * {"sign": -1, "gain": 1.2}.get(fault, 1)
    return bn.verify(
        problem, {"t": 2 * time * T, "state": z[:, :2] * [length, speed], "u": control}
    )


UNIT = st.floats(-9, 9).map(lambda power: 10.0**power)
FAULTS = {"": "pass", "slight": "pass"} | dict.fromkeys(
    ["stiffness", "coasting", "sign", "gain"], "fail"
)


@given(st.tuples(*[UNIT] * 5), st.sampled_from(list(FAULTS)))
@settings(max_examples=max(6, settings().max_examples // 16))
def test_no_verdict_changes_with_the_units(units, fault):
    own, other = in_other_units(*[1.0] * 5, fault), in_other_units(*units, fault)
    assert own.verdict == other.verdict == FAULTS[fault], str(other)
    unknown = own.worst.uncertainty + other.worst.uncertainty + 1e-3 * own.worst.distance
    assert other.worst.distance == pytest.approx(own.worst.distance, abs=unknown + 1e-9)
