"""Named inputs, bounds, walls and nonlocal terms, against published answers and other methods."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bridge_numerics as bn
from tests.bridge import with_casadi
from tests.bridge.oscillator import oscillator, oscillator_cost
from tests.support import case

FEW = settings(max_examples=max(3, settings().max_examples // 30))


@cache
def solved(name):
    run = bn.solve(case(name))
    assert run.converged
    return run


@pytest.mark.parametrize(
    ("name", "cost", "within"),
    [
        ("van-der-pol-bounded", 2.86726, 1e-4),
        ("free-speed", 1.5, 1e-4),
        ("log-gas", 6.254694, 1e-4),
        ("wall-input", 5.3444, 1e-3),
        ("nonlocal-mode", 0.122978, 1e-3),
        ("one-species", 1.21331, 1e-3),
        pytest.param("local-heater", 4.2062, 1e-3, marks=pytest.mark.deep),
    ],
)
def test_a_case_meets_its_cost(name, cost, within):
    assert solved(name).cost == pytest.approx(cost, rel=within)


def test_the_error_in_space_is_what_separates_the_grid_from_the_continuum():
    run = solved("wall-input")
    limit = run.cost - run.details["space_error"] - run.details["cost_error"]
    assert abs(run.cost - 5.3444) > 1e-4 > 2 * abs(limit - 5.3444)  # The answer has five digits.


def test_bounds_are_met_exactly_and_a_free_entry_has_no_costate():
    control = solved("van-der-pol-bounded").control
    assert control.min() == -0.3 and control.max() <= 1
    run = solved("free-speed")
    np.testing.assert_allclose(run.control[:, 0], 3 * (1 - run.t), atol=1e-4)
    assert run.costate[-1] == pytest.approx([-3, 0], abs=1e-4)


def test_a_target_beyond_the_bounds_is_named_as_unreachable():
    """A push of at most 1 covers half of the way. At 2.2 it rests on its bound at first."""
    with pytest.warns(bn.SolveWarning, match="cannot reach this exact target.*terminal_weight"):
        run = bn.solve(case("free-speed").replace({"inputs.push.bounds": [-1, 1]}))
    assert not run.converged and np.isnan(run.cost)
    run = bn.solve(case("free-speed").replace({"inputs.push.bounds": [-2.2, 2.2]}))
    ramp = np.sqrt(6 * (1 / 2 - 1 / 2.2))
    assert run.cost == pytest.approx(2.2**2 / 2 * (1 - 2 * ramp / 3), rel=1e-5)


@FEW
@given(st.floats(-0.5, 1), st.floats(0.5, 2), st.floats(0.05, 0.5), st.floats(0.3, 1.2))
@pytest.mark.deep
def test_drawn_oscillators_agree_with_shooting(damping, gain, limit, start):
    run = bn.solve(oscillator(damping, gain, limit, start))
    assert run.converged
    assert run.cost == pytest.approx(oscillator_cost(damping, gain, limit, start), rel=1e-5)


@FEW
@given(st.floats(0.5, 2), st.floats(0.3, 1.5))
@pytest.mark.filterwarnings("ignore:the grid does not resolve")
@pytest.mark.deep
def test_a_bounded_field_that_tracks_a_pattern_agrees_with_ipopt(growth, limit):
    run = bn.solve(with_casadi.tracking(8, 10, growth, limit))
    # Both solve one discrete problem, on the steps that ours needed.
    # IPOPT widens each bound by 1e-8.
    assert run.converged
    times = np.union1d(run.t, run.details.get("substep_t", run.t))
    assert run.cost == pytest.approx(with_casadi.tracking_cost(8, times, growth, limit), rel=1e-6)
    assert run.control.min() == -limit and run.control.max() == limit


@pytest.mark.deep
def test_the_iterations_stay_level_as_the_grid_is_refined():
    coarse, fine = (bn.solve(with_casadi.tracking(cells, 32)) for cells in (16, 64))
    assert fine.converged
    assert fine.details["inner_iterations"] < 1.5 * coarse.details["inner_iterations"]


@pytest.mark.deep
def test_a_field_that_its_input_cannot_reach_is_named_as_unreachable():
    problem = case("wall-input", terminal_weight=None, tolerance=None)
    with pytest.warns(bn.SolveWarning, match="cannot reach this exact target"):
        assert not bn.solve(problem.replace({"inputs.feed.bounds": [0, 2]})).converged


def test_sensitivity_is_the_slope_of_the_cost():
    problem = oscillator(0.3, 1.0, 0.2, 1.0)
    # The parameter now stands in the drift, in a bound and in the initial state.
    problem = problem.replace(
        {"states.initial": ["gain", 0], "inputs.push.bounds": ["-gain/5", "gain/5"]}
    )
    slopes = bn.solve(problem).sensitivity
    assert slopes.keys() == {"damping", "gain"}
    for name, (more, less) in {
        "damping": ((0.31, 1, 0.2, 1), (0.29, 1, 0.2, 1)),
        "gain": ((0.3, 1.01, 0.202, 1.01), (0.3, 0.99, 0.198, 0.99)),
    }.items():
        rise = oscillator_cost(*more) - oscillator_cost(*less)
        # The difference errs by 0.01² times a ratio of derivatives.
        assert slopes[name] == pytest.approx(rise / 0.02, rel=1e-3)
