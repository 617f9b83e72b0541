"""Sensitivities and the error of the grid, where parameters vanish and where expressions jump."""

import math

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.discretise.build import task_of
from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise.bridging import meshed_bridge
from bridge_numerics.optimise.perturbation import sensitivities
from bridge_numerics.problem.difference_step import difference_step
from tests.analysis.stating import field, point


def slopes(tables):
    """By the Newton solver's own estimate, whichever solver `solve` would choose."""
    problem = bn.load_problem(tables)
    task, bridge, _ = meshed_bridge(problem, task_of(problem), Monitor())
    assert bridge.converged
    return dict(zip(problem.parameters, sensitivities(problem, task, bridge), strict=True))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("value", [0, 1e-14])
def test_the_step_at_zero_takes_its_size_from_the_cost(unit, value):
    def terms(a):
        return np.array([3 + np.sin(a / unit), np.exp(2 * a / unit)])

    at = value * unit
    step = difference_step(terms, at)
    slope = np.sum(terms(at + step) - terms(at - step)) / (2 * step)
    assert slope * unit == pytest.approx(3, rel=1e-6)


def test_the_step_stops_short_of_an_inactive_bound_and_of_an_effect_that_levels_off():
    assert 0 < difference_step(lambda a: np.array([1 + max(0, -a - 1e-9)]), 0.0) < 1e-7
    assert difference_step(lambda a: np.array([1 + 1e9 * max(0, -a - 1e-9)]), 0.0) < 1e-9
    assert math.isnan(difference_step(lambda a: np.array([1 + 1e-10 * np.tanh(a)]), 0.0))


def test_a_parameter_at_zero_has_its_slope_in_any_unit():
    """The cost is (1 − b − sin a)²/2 for the drift sin a and the start b."""
    for unit in (1e-9, 1e9):
        parameters = {"a": 0, "b": 0, "unit": unit}
        found = slopes(point(["b/unit"], [1], drift=["sin(a/unit)"], parameters=parameters))
        assert [found["a"] * unit, found["b"] * unit, found["unit"]] == pytest.approx([-1, -1, 0])


@pytest.mark.parametrize("keys", [{"steps": 50}, {"tolerance": 1e-6}])
def test_a_parameter_that_sets_a_switching_time_has_its_slope(keys):
    """The drift carries x by 2 (1 − t0), so the cost is (1 + 2 t0)²/2."""
    switched = {"drift": ["2*Heaviside(t - t0)"], **keys}
    for t0, slope in [(0.37, 2 * 1.74), (0.5, 4), (7, 0), (0, math.nan), (1, math.nan)]:
        found = slopes(point([0], [3], parameters={"t0": t0}, **switched))
        assert found["t0"] == pytest.approx(slope, nan_ok=True)


def test_a_held_target_that_moves_takes_the_terminal_cost_with_it():
    """The cost is r²/2 for x, and r²/3 for y."""
    keys = {"terminal_cost": "(y - x)**2", "terminal_weight": math.inf}
    found = slopes(point([0, 0], ["r", "free"], drift=[0, 0], parameters={"r": 1.0}, **keys))
    assert found["r"] == pytest.approx(5 / 3)


def heat(initial, target, **keys):
    keys = {"controls": ["reaction"], "reaction": ["laplacian(c)/10"], "steps": 64} | keys
    return field(initial, target, "no-flux", terminal_weight=10.0, **keys)


def cosine_cost(initial, target):
    """The continuum's cost of `heat`, by its cosine modes. Each end is a step up at some place."""
    k = np.pi * np.arange(1, 10**5)
    rates, (first, last) = k**2 / 10, (-np.sqrt(2) * np.sin(k * x) / k for x in (initial, target))
    misses, gramians = last - first * np.exp(-rates), -np.expm1(-2 * rates) / (2 * rates)
    return (np.sum(misses**2 / (gramians + 0.1)) + (initial - target) ** 2 / 1.1) / 2


@pytest.mark.parametrize(("initial", "target"), [(0.37, 0.5), (0.25, 0.63), (0.5, 0.75)])
@pytest.mark.deep
def test_the_error_of_the_grid_allows_for_an_edge_between_two_faces(initial, target):
    places = {"a": initial, "b": target}
    run = bn.solve(bn.load_problem(heat("Heaviside(x - a)", "Heaviside(x - b)", parameters=places)))
    error = run.cost - run.details["cost_error"] - cosine_cost(initial, target)
    # An edge holds the shortest waves, so the allowance for the next order nears the first.
    assert 1 < run.details["space_error"] / error < 2
    assert np.isnan(list(run.sensitivity.values())).all()
