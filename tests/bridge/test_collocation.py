"""The collocation solver: the general problem, saddles, reach, sensitivities and long solves."""

import json

import casadi
import numpy as np
import pytest
from scipy.linalg import expm

import bridge_numerics as bn
from bridge_numerics.bridge.grid_by_collocation import GridCollocationBridge
from bridge_numerics.cli import main
from bridge_numerics.collocation import ipopt
from bridge_numerics.collocation.bodies import Bodies
from bridge_numerics.collocation.control_problem import ControlProblem, Equations, Interval
from bridge_numerics.collocation.curvature import SecondVariation
from bridge_numerics.collocation.extremal import Extremal
from bridge_numerics.collocation.programme import Programme
from bridge_numerics.collocation.settings import Settings
from bridge_numerics.collocation.starts import Starts
from bridge_numerics.collocation.units import units_of
from bridge_numerics.monitor import Monitor
from bridge_numerics.status import Status
from tests.bridge.test_cases import first_integral_cost
from tests.support import CASES, case, fitted_order, landscape, python


def extremal_of(posed, steps):
    times = np.linspace(0, posed.horizon, steps + 1)
    programme = Programme(posed, times, units_of(posed), Settings())
    found = Extremal(
        programme, programme.solve(Starts(programme).lines()[0], False, 200, Monitor())
    )
    assert found.is_stationary
    return found


def pushed(drift, initial, target, inputs, **control):
    names = ["x", "y", "z"][: len(drift)]
    return bn.load_problem(
        {
            "model": {"kind": "landscape", "coordinates": names, "drift": drift},
            "inputs": inputs,
            "control": {"horizon": 1, **control},
            "states": {"initial": initial, "target": target},
        }
    )


def test_the_cost_is_of_fourth_order_and_the_excess_estimates_its_error():
    posed, steps = Bodies(case("double-well")).control_problem(), [20, 40, 80]
    found = [extremal_of(posed, count) for count in steps]
    errors = [each.cost - first_integral_cost(1) for each in found]
    assert fitted_order(steps, errors) == pytest.approx(4, abs=0.2)
    assert found[-1].excess.sum() == pytest.approx(errors[-1], rel=0.05)


def general(states, terms, initial, end, **bounds):
    t, x, u = casadi.SX.sym("t"), casadi.SX.sym("x", states), casadi.SX.sym("u")
    none, zero = casadi.SX(0, 1), casadi.SX(0)
    equations = Equations(t, x, u, none, none, running_cost=zero, terminal_cost=zero, **terms(x, u))
    end, free = np.array(end), Interval(np.array([-np.inf]), np.array([np.inf]))
    groups = np.arange(states), np.zeros(1, int)
    return ControlProblem(
        equations,
        1.0,
        np.array(initial),
        (end,),
        free,
        *groups,
        final_bounds=Interval(end, end),
        **bounds,
    )


def test_a_limit_on_the_state_meets_bryson_and_denham():
    """A mass turns round within the distance l, at the cost 4/(9 l)."""

    def terms(x, u):
        rate = casadi.vertcat(x[1], u)
        return {
            "rate": rate,
            "control_cost": u**2 / 2,
            "path_constraints": x[0],
            "final_constraints": x,
        }

    limit = Interval(np.array([-np.inf]), np.array([1 / 9]))
    found = extremal_of(general(2, terms, [0.0, 1.0], [0.0, -1.0], path_bounds=limit), 60)
    # The optimal control is linear between these nodes, so only IPOPT's tolerance is left.
    assert found.cost == pytest.approx(4, rel=1e-6)
    assert SecondVariation(found).descent() is None


def test_a_control_may_enter_nonlinearly_and_cost_any_amount():
    """ẋ = sinh u at the cost u⁴. The control is constant, by Jensen's inequality."""

    def terms(x, u):
        return {"rate": casadi.sinh(u), "control_cost": u**4, "final_constraints": x}

    assert extremal_of(general(1, terms, [0.0], [0.5]), 10).cost == pytest.approx(
        np.arcsinh(0.5) ** 4
    )


@pytest.mark.parametrize(("horizon", "minimum"), [(3.1, True), (3.2, False)])
def test_the_curvature_test_finds_the_conjugate_point(horizon, minimum):
    """Rest is stationary for ∫ (ẋ² − x²)/2 between held ends, and a minimum only until T = π."""
    problem = landscape([0], [0], potential="0", running_cost="x^4 - x^2/2", horizon=horizon)
    resting = extremal_of(Bodies(problem).control_problem(), 50)
    assert resting.cost == 0 and (SecondVariation(resting).descent() is None) is minimum
    run = bn.solve(problem.replace({"states.guess": ["0"]}))
    assert run.converged and (run.cost == 0) is minimum
    assert run.details["saddles_left"] == (not minimum)


def test_a_saddle_that_cannot_be_left_is_no_success(monkeypatch):
    monkeypatch.setattr(SecondVariation, "exceeds", lambda self, curvature: False)
    monkeypatch.setattr(SecondVariation, "descent", lambda self: self.extremal.path)
    monkeypatch.setattr("bridge_numerics.bridge.methods._FINAL", tuple(Status))
    with pytest.warns(bn.SolveWarning, match="curves down"):
        assert bn.solve(case("relaxation")).status == "saddle"


def test_the_uncontrolled_path_is_a_start():
    """The flow makes one whole turn. From the straight line, which rests, the search resists it."""
    drift = ["-2*pi*y + 30*x*(1 - x^2 - y^2)", "2*pi*x + 30*y*(1 - x^2 - y^2)"]
    run = bn.solve(landscape([1, 0], [1, 0], drift=drift))
    assert run.converged and run.cost < 1e-10 and run.state[:, 0].min() < -0.99


def test_a_conserved_quantity_does_not_defeat_an_exact_target():
    """Two turns keep a spin's length, so one final constraint is redundant. The cost is π²/8."""
    problem = pushed(["b*z", "-a*z", "a*y - b*x"], [0, 0, 1], [0.6, 0.8, 0], {"a": {}, "b": {}})
    run = bn.solve(problem)
    assert run.converged and run.cost == pytest.approx(np.pi**2 / 8, rel=1e-5)


@pytest.mark.parametrize(
    ("drift", "bounds", "status", "words"),
    [
        (["u", "-y"], [-np.inf, np.inf], "unreachable", "cannot reach"),
        (["y", "u"], [-1, 1], "unreachable", "cannot reach"),
        (["sin(y)/2", "u"], [-1, 1], "target_missed", "no search reached"),
    ],
)
def test_unreachable_is_said_only_where_it_is_shown(drift, bounds, status, words, monkeypatch):
    monkeypatch.setattr("bridge_numerics.bridge.methods._FINAL", tuple(Status))
    with pytest.warns(bn.SolveWarning, match=words):
        run = bn.solve(pushed(drift, [0, 0], [1, 1], {"u": {"bounds": bounds}}))
    assert run.status == status and np.isnan(run.cost)


def test_the_sensitivity_follows_a_switching_time_and_a_parameter_at_zero():
    """A drift c from t₀ on leaves the way 2 − c(1 − t₀) − b to go."""
    numbers = {"c": 0.5, "t0": 0.31, "b": 0.0}
    run = bn.solve(landscape(["b"], [2], numbers, drift=["c*Heaviside(t - t0)"]))
    way = 2 - 0.5 * 0.69
    assert run.sensitivity == pytest.approx(
        {"c": -0.69 * way, "t0": 0.5 * way, "b": -way}, rel=1e-6
    )


def test_data_in_time_and_a_push_beside_an_input_replay_at_their_cost():
    """ẋ = f + u + a with equal weights: each control does half of what the data f leaves."""
    tables = {
        "model": {
            "kind": "landscape",
            "coordinates": ["x"],
            "drift": ["f + a"],
            "controls": ["flux"],
        },
        "parameters": {"f": np.array([0.0, 3.0, 0.0, 0.0])},
        "inputs": {"a": {}},
        "control": {"horizon": 1},
        "states": {"initial": [0], "target": [3]},
    }
    run = bn.solve(bn.load_problem(tables))
    assert run.cost == pytest.approx(1) and run.details["direct_control"] == pytest.approx(1)
    assert bn.simulate(run.problem, run).state[-1] == pytest.approx([3])


def test_a_small_grid_with_a_bounded_input_meets_its_gramian():
    """The bounds are not reached, and the wave is a mode of the discrete Laplacian."""
    tables = {
        "model": {"kind": "field", "fields": ["c"], "reaction": ["D*laplacian(c) + f"]},
        "parameters": {"D": 0.1},
        "inputs": {"f": {"bounds": [-50, 50]}},
        "domain": {"coordinates": ["x"], "bounds": [[0, 1]], "shape": [12]},
        "control": {"horizon": 1, "steps": 20},
        "states": {"initial": "0", "target": "cos(pi*x)"},
    }

    def exact(diffusivity):
        rate = diffusivity * (24 * np.sin(np.pi / 24)) ** 2
        blocks = expm(np.array([[rate, 1], [0, -rate]]))
        return 1 / (4 * blocks[1, 1] * blocks[0, 1])

    run = GridCollocationBridge(bn.load_problem(tables), Monitor()).solve().run
    assert run.converged and run.cost == pytest.approx(exact(0.1), rel=1e-7)
    assert run.sensitivity["D"] == pytest.approx((exact(0.1001) - exact(0.0999)) / 2e-4, rel=1e-5)
    continuum = exact(0.1 * (np.pi / 24 / np.sin(np.pi / 24)) ** 2)
    assert run.details["space_error"] == pytest.approx(run.cost - continuum, rel=0.1)


@pytest.mark.parametrize("name", ["bent-path", "log-gas"])
def test_a_small_solve_does_not_import_jax(name, tmp_path):
    arguments = ["solve", str(CASES / f"{name}.toml"), "--out", str(tmp_path / "run.npz")]
    code = "import sys; from bridge_numerics.cli import main\n"
    code += f"print(main({arguments}), 'jax' in sys.modules)"
    assert python(code).endswith("0 False")


def test_the_command_reports_the_evidence_and_a_file_keeps_it(capsys, tmp_path):
    problem, out = str(CASES / "van-der-pol-bounded.toml"), str(tmp_path / "run.npz")
    assert main(["solve", problem, "--json", "--out", out]) == 0
    said, run = json.loads(capsys.readouterr().out), bn.load_run(out)
    assert said["status"] == run.status == "converged" and said["horizon"] == run.problem.horizon
    assert said["checks"] == [check.as_dict() for check in run.checks] and len(run.checks) == 4
    assert said["cost_parts"] == run.cost_parts and sum(run.cost_parts.values()) == pytest.approx(
        run.cost
    )
    # The control is linear between its nodes, so Simpson's rule is exact for its cost.
    first, last = run.control[:-1, 0], run.control[1:, 0]
    effort = np.diff(run.t) @ (first**2 + first * last + last**2) / 3
    weight = float(run.problem.model.inputs[0].weight)
    assert run.cost_parts["control"] == pytest.approx(weight * effort / 2, rel=1e-3)


def test_a_time_limit_returns_the_best_path_so_far(capsys):
    assert main(["solve", str(CASES / "maier-stein.toml"), "--json", "--time-limit", "1e-3"]) == 1
    said = json.loads(capsys.readouterr().out)
    assert said["status"] == "time_limit" and not said["converged"] and said["cost"] > 0.344
    assert main(["solve", str(CASES / "maier-stein.toml"), "--time-limit", "0"]) == 2
    assert "--time-limit: is 0.0" in capsys.readouterr().err


def test_progress_is_printed_off_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr("bridge_numerics.monitor.SECONDS_BETWEEN_LINES", 0)
    bn.solve(case("relaxation"))
    assert not capsys.readouterr().err
    bn.solve(case("relaxation"), progress=True)
    assert "cost 1.156518, residual" in capsys.readouterr().err


def test_a_resumed_solve_gives_what_an_uninterrupted_one_does(monkeypatch, tmp_path):
    hill = landscape([-2, 0.1], [2, 0.1], potential="0", running_cost="20*exp(-x^2 - y^2)")
    whole, checkpoint, begun = bn.solve(hill), tmp_path / "checkpoint", []
    begin = ipopt._Watcher.begin

    def interrupted(self, *arguments):
        begun.append(1)
        if len(begun) == 5:
            raise KeyboardInterrupt
        begin(self, *arguments)

    monkeypatch.setattr(ipopt._Watcher, "begin", interrupted)
    with pytest.raises(KeyboardInterrupt, match="resume"):
        bn.solve(hill, checkpoint=checkpoint)
    resumed, runs = bn.solve(hill, checkpoint=checkpoint), len(begun) - 5
    np.testing.assert_array_equal(resumed.state, whole.state)
    assert resumed.details["rival_costs"] == whole.details["rival_costs"]
    bn.solve(hill)
    assert len(begun) - 5 - runs == runs + 4  # The four finished solves were not repeated.


def test_bounds_that_round_off_can_hardly_tell_apart_are_one_value():
    inputs = {"u": {}, "v": {"bounds": [1, 1 + 1e-13]}}
    assert bn.solve(pushed(["u + v"], [0], [3], inputs)).cost == pytest.approx(2.5)
