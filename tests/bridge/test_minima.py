"""Saddles, rival minima and first paths, and the verdict of `verify` on what `solve` returns."""

import numpy as np
import pytest

import bridge_numerics as bn
from tests.grid.problems import posed
from tests.support import CASES, case, landscape

SLOW = {"allen-cahn-grid", "gaussian-transport", "switching", "free-25", "noisy-wells-10"}
SLOW |= {"local-heater", "one-species", "wall-input", "drift-at-a-wall", "log-gas", "robertson"}
SLOW |= {"nonlocal-mode", "spiral", "van-der-pol-bounded", "linear-mode"}
SLOW |= {"capped-heat", "nucleation", "smooth-input", "static-mask", "complex-mode"}
SLOW |= {"poisson-mode", "stokes-mode", "sphere"}


@pytest.mark.parametrize(("horizon", "most"), [(40, 2.52), (20, 3.43)])
@pytest.mark.deep
def test_a_bistable_medium_is_switched_by_a_moving_wall(horizon, most):
    """The uniform flip costs twice the barrier over the whole length, which is 5."""
    run = bn.solve(case("switching", horizon=horizon))
    assert run.converged and run.cost <= most
    assert np.ptp(run.state, axis=1).max() > 1.8
    assert (run.details["rival_costs"] > run.cost).all()


def test_a_guess_chooses_the_minimum():
    problem = case("switching", horizon=20)
    left, right = (
        bn.solve(problem.replace({"states.guess": f"tanh(t/2 - {place})"}))
        for place in ("x", "(10 - x)")
    )
    assert left.state[100, 0] > 0.9 > -0.9 > right.state[100, 0]
    assert left.cost == pytest.approx(right.cost, rel=1e-6)

    hill = landscape([-2, 0.1], [2, 0.1], potential="0", running_cost="20*exp(-x^2 - y^2)")
    best, below = (
        bn.solve(hill.replace({"states.guess": x})) for x in (None, ["0", "-2*sin(pi*t)"])
    )
    assert best.state[50, 1] > 0 > below.state[50, 1]
    assert best.details["rival_costs"] == pytest.approx([below.cost])


def test_a_guess_of_the_wrong_shape_is_refused(tmp_path):
    np.save(tmp_path / "path.npy", np.ones((5, 7)))
    with pytest.raises(bn.InputError, match=r"has shape \[5, 7\]"):
        case("switching").replace({"states.guess": {"file": str(tmp_path / "path.npy")}})


def test_an_optimum_that_the_grid_does_not_resolve_warns():
    model = {"controls": ["reaction"], "reaction": ["0.1*laplacian(phi)"]}
    problem = posed(model, [8], "no-flux", ("0", "cos(3*pi*x)"), horizon=0.2, steps=100)
    with pytest.warns(bn.SolveWarning, match="grid does not resolve.*domain.shape"):
        run = bn.solve(problem)
    rate = 0.1 * (3 * np.pi) ** 2
    exact = rate / (1 - np.exp(-0.4 * rate)) / 2
    # The first term is within 20%: it is linear in an error of 11%, and omits (kh)²/30 = 5% of it.
    # The allowance for the next term adds sin²(kh/2), and must make the sum cover the error.
    assert 1 < run.details["space_error"] / (run.cost - exact) < 1.2 + np.sin(3 * np.pi / 16) ** 2


def test_a_key_that_the_bridge_does_not_use_is_named():
    with pytest.warns(UserWarning, match=r"not used: control\.noise"):
        bn.solve(landscape([0], [1], potential="0", noise=0.1))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(path.stem, marks=[pytest.mark.deep] * (path.stem in SLOW))
        for path in sorted(CASES.glob("*.toml"))
        if not path.stem.startswith("pde-") and path.stem != "robertson"
    ],
)
@pytest.mark.filterwarnings("ignore:.*not used")
def test_what_solve_calls_converged_passes_verify(name):
    run = bn.solve(case(name))
    assert run.converged
    assert bn.verify(run.problem, run).verdict == "pass"


@pytest.mark.deep
def test_a_run_whose_times_miss_the_layer_of_a_small_species_is_inconclusive():
    """b rises through its whole range by t = 0.003, and the run's first step ends at t = 1."""
    run = bn.solve(case("robertson"))
    assert run.converged
    result = bn.verify(run.problem, run)
    assert (result.verdict, "too coarse" in result.worst.reason) == ("inconclusive", True)
