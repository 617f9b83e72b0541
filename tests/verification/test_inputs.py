"""Inputs, bounds, free targets, walls, nonlocal terms, pairs and graded times."""

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.io.writing import FORMATS, write_dataset
from tests.support import case

T = np.linspace(0, 1, 41)
CART = {
    "model": {"kind": "landscape", "coordinates": ["q", "w"], "drift": ["w", "push"]},
    "inputs": {"push": {"bounds": [-2.0, 2.0]}},
    "control": {"horizon": 1},
    "states": {"initial": [0, 0], "target": [0.9, "free"]},
}


def cart(bound):
    """The push c(1 − t), cut off at the bound, where c makes the cart reach q = 0.9."""
    fine = np.linspace(0, 1, 8001)
    slopes = np.linspace(2, 5, 3001)
    reached = np.trapezoid((1 - fine) * np.minimum(slopes[::30, None] * (1 - fine), bound), fine)
    push = np.minimum(np.interp(0.9, reached, slopes[::30]) * (1 - fine), bound)
    w = np.r_[0, np.cumsum(push[1:] + push[:-1])] / 16000
    q = np.r_[0, np.cumsum(w[1:] + w[:-1])] / 16000
    return {"t": T, "q": q[::200], "w": w[::200], "push": push[::200]}


def test_a_bounded_input_and_a_free_speed():
    right = cart(2.0)
    result = bn.verify(CART, right)
    assert result.verdict == "pass", str(result)
    assert {"control", "replayed path"} <= {check.name for check in result.checks}
    assert bn.verify(CART, right | {"push": 0.8 * right["push"]}).verdict == "fail"


@pytest.mark.parametrize(
    ("bound", "words"), [(np.inf, "no bounds on `push`"), (1.9, "= 1.9, not 2")]
)
def test_a_wrong_bound_is_named_from_the_path_alone(bound, words):
    answer = cart(bound)
    result = bn.verify(CART, (T, np.c_[answer["q"], answer["w"]]))
    assert (result.verdict, words in result.diagnosis["wrong bound"]) == ("fail", True)


def test_a_wrong_weight_of_an_input_is_named():
    """The push is c(1 − t), where weight × c = δ (0.9 − c/3)."""
    problem = CART | {"control": {"horizon": 1, "terminal_weight": 2}}
    state = 1.8 / (3 + 2 / 3) * np.c_[T**2 / 2 - T**3 / 6, T - T**2 / 2]
    assert "`inputs.push.weight` = 3, not 1" in str(bn.verify(problem, (T, state)))


def fed_rod(cells=80):
    """The case wall-input by differences on nodes, and in time by the Gramian of their modes."""
    x, volumes = np.linspace(0, 1, cells + 1), np.r_[0.5, np.ones(cells - 1)] / cells
    waves = np.pi * (np.arange(cells) + 0.5)
    modes, rates = (
        np.sqrt(2) * np.cos(np.outer(waves, x)),
        -0.8 * (cells * np.sin(waves / cells / 2)) ** 2,
    )
    gains, sums = 0.2 * modes[:, 0], rates[:, None] + rates
    gramians = np.outer(gains, gains) * np.expm1(sums * T[:, None, None]) / sums
    target = modes[:, :-1] @ (volumes * np.cos(np.pi * x[:-1] / 2))
    p = -np.linalg.solve(np.eye(cells) / 100 + gramians[-1], target) * np.exp(
        np.outer(1 - T, rates)
    )
    state = -np.einsum("kij,kj->ki", gramians, p)
    return {"t": T, "x": x, "c": state @ modes, "feed": -p @ gains, "Lambda": p @ modes}


@pytest.mark.deep
def test_a_solver_with_a_node_on_the_steered_wall():
    problem, right = case("wall-input"), fed_rod()
    result = bn.verify(problem, right, rtol=5e-3)
    assert result.verdict == "pass", str(result)
    assert {"control", "costate"} <= {check.name for check in result.checks}
    for name in ("feed", "Lambda"):
        assert "adjoint sign" in bn.verify(problem, right | {name: -right[name]}).diagnosis


def test_a_control_just_beyond_its_bound_is_no_pass():
    right = cart(2.0)
    result = bn.verify(CART, right | {"push": right["push"] + 0.04 * (right["push"] == 2)})
    assert (result.verdict, "bounds" in result.worst.reason) == ("fail", True)


OTHERS = ("free-speed", "log-gas", "local-heater", "wall-input", "one-species", "nonlocal-mode")


@pytest.mark.deep
@pytest.mark.parametrize("name", ["van-der-pol-bounded", "hypersensitive", *OTHERS])
def test_our_own_runs_pass_and_altered_ones_fail(name, tmp_path):
    run = bn.solve(problem := case(name))
    files = [tmp_path / f"run{suffix}" for suffix in FORMATS]
    for file in files:
        write_dataset(run.to_xarray(), file)
    for form in (run, *files):
        assert (result := bn.verify(problem, form)).verdict == "pass", str(result)
    assert bn.verify(problem, {"t": run.t, "state": run.state, "p": -run.costate}).verdict == "fail"
    assert bn.verify(problem, (run.t, run.state, 1.2 * run.control)).verdict == "fail"
    arch = 0.1 * np.ptp(run.state, axis=0).max() * np.sin(np.linspace(0, np.pi, len(run.t)))
    assert bn.verify(problem, (run.t, (run.state.T + arch).T)).verdict == "fail"
