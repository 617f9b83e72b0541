"""Inputs, bounds, free targets, walls, nonlocal terms, pairs and graded times."""

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.io.writing import write_dataset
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
    assert {"control", "dynamics"} <= {check.name for check in result.checks}
    assert bn.verify(CART, right | {"push": 0.8 * right["push"]}).verdict == "fail"
    assert bn.verify(CART, cart(np.inf)).verdict == "fail"


def test_a_control_just_beyond_its_bound_is_no_pass():
    right = cart(2.0)
    result = bn.verify(CART, right | {"push": right["push"] + 0.04 * (right["push"] == 2)})
    assert (result.verdict, "bounds" in result.worst.reason) == ("fail", True)


@pytest.mark.deep
@pytest.mark.parametrize(
    "name",
    [
        *("van-der-pol-bounded", "free-speed", "hypersensitive", "log-gas", "local-heater"),
        *("wall-input", "one-species", "nonlocal-mode"),
    ],
)
def test_our_own_runs_pass_and_altered_ones_fail(name, tmp_path):
    run = bn.solve(problem := case(name))
    write_dataset(run.to_xarray(), tmp_path / "run.csv")
    for form in (run, tmp_path / "run.csv"):
        assert (result := bn.verify(problem, form)).verdict == "pass", str(result)
    assert bn.verify(problem, (run.t, run.state, 1.2 * run.control)).verdict == "fail"
    arch = 0.1 * np.ptp(run.state, axis=0).max() * np.sin(np.linspace(0, np.pi, len(run.t)))
    assert bn.verify(problem, (run.t, (run.state.T + arch).T)).verdict == "fail"
