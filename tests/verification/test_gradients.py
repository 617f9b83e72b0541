"""`check_gradient`, on costs and gradients that are written out by hand."""

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.testing import InconclusiveWarning, check_gradient
from tests.verification.objectives import ALLEN_CAHN, PENDULUM, allen_cahn, changed, pendulum

ROUGH = np.random.default_rng(1).normal(size=(21, 2))
FIELD = 0.3 * np.random.default_rng(1).normal(size=(24, 32))
deep = pytest.mark.deep


def test_a_discrete_adjoint_has_a_remainder_of_second_order():
    found = check_gradient(PENDULUM, pendulum("euler"), ROUGH)
    assert found.exact and not found.doubts
    assert found.table.orders[-1] == pytest.approx([1, 2], abs=0.02)
    assert "order" in str(found)


def test_the_error_of_a_continuous_adjoint_falls_with_the_step():
    found = check_gradient(PENDULUM, pendulum("continuous euler"), 0 * ROUGH)
    assert not found.exact and not found.doubts
    assert "continuous adjoint" in str(found)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (changed(pendulum("euler"), np.s_[:], -1), "the sign is wrong"),
        (changed(pendulum("continuous"), np.s_[:], 10), "time step, 0.1, is missing"),
        (changed(pendulum("euler"), np.s_[:, 1], 1.02), "control of w is 1.02 times"),
        (changed(pendulum("rk4"), -1, 1.02), "wrong in the last row"),
        (changed(pendulum("euler", dtype=np.float32), 0, 0.9), "the first row"),
        (changed(pendulum("continuous"), -1, 0), "In the last row"),
        (pendulum("continuous euler", transposed=False), "does not fall with the time step"),
        pytest.param(pendulum("continuous", gamma=0.515), "weight .* about 1.03", marks=deep),
    ],
)
def test_a_bug_is_named_beside_the_table(function, message):
    with pytest.raises(AssertionError, match=f"(?s){message}.*step h"):
        check_gradient(PENDULUM, function, ROUGH)


@deep
@pytest.mark.parametrize("scheme", ["symplectic", "continuous euler"])
def test_a_fixed_step_of_first_order_passes_with_what_it_may_hide(scheme):
    with pytest.warns(InconclusiveWarning, match="cannot be told from the error of the time step"):
        check_gradient(PENDULUM, pendulum(scheme, fixed=20), ROUGH)


@deep
def test_a_fixed_step_that_resolves_a_wrong_parameter_names_it():
    with pytest.raises(AssertionError, match=r"`drag` multiplied by about 1\.1"):
        check_gradient(PENDULUM, pendulum("rk4", fixed=40, drag=0.44), np.ones((41, 2)))


@deep
def test_a_spectral_solver_passes_unless_it_forgets_the_cell_volume():
    assert check_gradient(ALLEN_CAHN, allen_cahn(), FIELD).exact
    with pytest.raises(AssertionError, match="cell volume is missing"):
        check_gradient(ALLEN_CAHN, allen_cahn(volume=1), FIELD)


@deep
def test_an_exact_target_is_taken_as_the_penalty_that_fits():
    problem = bn.load_problem(PENDULUM, overrides={"control.terminal_weight": None})
    assert "δ = 7 " in str(check_gradient(problem, pendulum("euler", delta=7), ROUGH))


@pytest.mark.parametrize("control", [ROUGH.T, ROUGH[:1], np.nan * ROUGH, "zero"])
def test_a_control_of_the_wrong_form_is_refused(control):
    with pytest.raises(bn.InputError, match=r"rows of shape \[2\]"):
        check_gradient(PENDULUM, pendulum("euler"), control)


def lagging(u):
    """Euler's cost for x' = u − x, and a costate that is one step late."""
    dt = 1 / len(u)
    decay = (1 - dt) ** np.arange(len(u))[::-1]
    miss = dt * decay @ u - 1
    return 1e-6 * dt * u @ u / 2 + miss**2 / 2, dt * (1e-6 * u + miss * decay * (1 - dt))


@deep
def test_a_lag_that_looks_like_a_factor_is_no_bug():
    problem = {
        "model": {"kind": "landscape", "coordinates": ["x"], "drift": ["-x"]},
        "control": {"horizon": 1, "gamma_u": 1e-6, "terminal_weight": 1},
        "states": {"initial": [0], "target": [1]},
    }
    assert "falls with the step" in str(check_gradient(problem, lagging, np.full(20, 0.5)))
