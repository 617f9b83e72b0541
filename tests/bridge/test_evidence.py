"""Each check of a run passes a right one, and fails when a fault is planted."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.bridge import by_newton
from bridge_numerics.collocation import bodies
from bridge_numerics.discretise.build import task_of
from bridge_numerics.evidence import findings
from bridge_numerics.evidence.bodies import BodyDynamics
from bridge_numerics.evidence.examining import Tolerances, examine
from bridge_numerics.evidence.fields import GridDynamics
from bridge_numerics.evidence.replay import Floors
from bridge_numerics.evidence.steps import integrate_steps
from bridge_numerics.monitor import Monitor
from bridge_numerics.runs.substeps import with_substeps
from bridge_numerics.status import Status
from tests.checks.faults import dropped_term
from tests.grid.problems import posed
from tests.support import case, landscape

MEDIUM = {"controls": ["reaction"], "reaction": ["0.02*laplacian(phi) + phi - phi^3"]}


@cache
def right(name):
    if name == "medium":
        ends = ("cos(pi*x)", "0.5 - cos(pi*x)/2")
        return with_substeps(bn.solve(posed(MEDIUM, [24], "no-flux", ends, horizon=1, steps=32)))
    return with_substeps(bn.solve(case(name)))


def evidence(run):
    dynamics = BodyDynamics
    if run.problem.on_grid:

        def dynamics(run):
            return GridDynamics(run, task_of(run.problem).on(run.t), run.state)

    floors = Floors(np.ones(run.state[0].size), 0.0)
    return examine(dynamics(run), floors, Tolerances(0.01, 0.01, 0.02, 0.01))


def failures(run):
    return {check.name for check in evidence(run).checks if not check.passed}


@pytest.mark.parametrize("name", ["bent-path", "van-der-pol-bounded", "log-gas", "medium"])
def test_each_check_catches_its_own_fault(name):
    run = right(name)
    assert [check.passed for check in run.checks] == [True] * 4 and not failures(run)
    assert failures(replace(run, cost=1.05 * run.cost)) == {findings.REPLAYED_COST}
    assert findings.CONTROL_LAW in failures(replace(run, control=0.7 * run.control))
    tilt = (1 + 0.5 * run.t / run.t[-1]) * run.costate.T
    assert findings.COSTATE_EQUATION in failures(replace(run, costate=tilt.T))
    jumped = run.state + 0.1 * np.ptp(run.state) * (run.t > run.t[20] + 0 * run.state.T).T
    found = evidence(replace(run, state=jumped))
    assert "miss their nodes" in found.complaint()
    assert f"between t = {run.t[20]:.6g} and {run.t[21]:.6g}" in found.complaint()


def test_a_chattering_control_fails_although_its_mean_is_right():
    run = right("bent-path")
    chatter = 2.0 * (-1.0) ** np.arange(len(run.t))[:, None]
    assert findings.REPLAYED_COST in failures(replace(run, control=run.control + chatter))


def test_a_path_on_which_the_model_is_undefined_fails():
    run = right("bent-path")
    rooted = run.problem.replace({"model.potential": "sqrt(-1 - x^2)"})
    assert len(failures(replace(run, problem=rooted))) == 4


@pytest.mark.deep
def test_a_fault_in_the_solvers_model_is_no_success(monkeypatch):
    translate = bodies.to_casadi
    monkeypatch.setattr(bodies, "to_casadi", lambda *arguments: 0.9 * translate(*arguments))
    monkeypatch.setattr("bridge_numerics.bridge.methods._FINAL", tuple(Status))
    with pytest.warns(bn.SolveWarning, match="miss their nodes.*most between t ="):
        run = bn.solve(case("relaxation", steps=20))
    assert not run.converged and not run.checks[0].passed


@pytest.mark.deep
def test_a_fault_in_the_derivation_is_no_success():
    problem = right("medium").problem
    with dropped_term(), pytest.warns(bn.SolveWarning, match="costate misses its derived equation"):
        run = bn.solve(problem)
    assert run.status == "check_failed"


@pytest.mark.deep
def test_the_newton_loop_refines_a_step_that_jumps_a_barrier():
    """On 20 steps the midpoint rule crosses in one, for far less than twice the barrier."""
    problem = landscape([-1], [1], potential="(1 - x^2)^2", horizon=10, steps=20)
    run = by_newton.solve_by_newton(problem, Monitor()).run
    np.testing.assert_array_equal(run.t, np.linspace(0, 10, 21))
    assert run.converged and run.cost == pytest.approx(2, rel=0.02)
    assert (run.details.get("rival_costs", np.array([2])) > 2 * 0.98).all()


def test_a_sample_of_the_steps_sees_a_fault_that_they_all_share(monkeypatch):
    monkeypatch.setattr("bridge_numerics.evidence.replay._SAMPLED_NUMBERS", 0)
    run, tolerances = right("bent-path"), Tolerances(0.01, 0.01, 0.02, 0.01)
    for control, passed in ((run.control, True), (1.03 * run.control, False)):
        dynamics, suspicion = BodyDynamics(replace(run, control=control)), np.diff(run.t)
        found = examine(dynamics, Floors(np.ones(2), 0.0), tolerances, suspicion=suspicion)
        assert found.passed is passed
        assert np.count_nonzero(found.by_step[0]) == (6 if passed else len(run.t) - 1)


@pytest.mark.parametrize("fastest", [3.0, 1e7])
def test_the_integrator_meets_a_closed_form_on_mild_and_stiff_steps(fastest):
    """y′ = k (sin s − y), with a row for each rate k."""
    k = np.array([[0.5], [fastest]])

    def exact(s):
        return k * (k * np.sin(s) - np.cos(s) + np.exp(-k * s)) / (1 + k**2)

    ends, between = integrate_steps(
        lambda s, y: k * (np.sin(s) - y), k.shape, lambda: np.ones((1, 1)), 1e-10, dense=True
    )
    assert ends == pytest.approx(exact(1.0), abs=1e-8)
    assert between(0.37) == pytest.approx(exact(0.37), abs=1e-6)
