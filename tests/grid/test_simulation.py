"""Forward simulation, against exact solutions, py-pde and SciPy."""

import json

import numpy as np
import pytest
import tomli_w
from scipy.integrate import solve_ivp

import bridge_numerics as bn
from bridge_numerics.cli import main
from bridge_numerics.discretise.build import task_of
from bridge_numerics.monitor import Monitor
from bridge_numerics.simulation import simulate
from bridge_numerics.simulation.flows import Flow
from bridge_numerics.simulation.marching import Integrator
from tests.grid.pfhub import pfhub
from tests.grid.problems import order, posed, tables
from tests.support import case

FILM = {"controls": ["flux"], "mobility": "phi**3", "transport_energy": "0.005*grad(phi)**2"}
DROP = "0.2 + exp(-40*(x - 0.4)**2)"


@pytest.mark.deep
def test_pfhub_7_converges_at_second_order():
    # The coarser grid has over four cells in the front's width √(2κ).
    errors = [
        np.sqrt(simulate(pfhub(cells, walled=True), rtol=1e-5, space_error=False).error[-1])
        for cells in (80, 100)
    ]
    assert order(errors) / np.log2(100 / 80) == pytest.approx(2, abs=0.2)


def test_cahn_hilliard_agrees_with_py_pde():
    import pde

    model = {"controls": ["flux"], "transport_energy": "(1 - phi**2)**2/4 + 0.001*grad(phi)**2"}
    ends = ({"random": "normal", "range": [0, 0.3]}, "0")
    problem = posed(model, [16, 16], "no-flux", ends, horizon=0.02, steps=4)
    ours = simulate(problem, rtol=1e-8, stiff=True, space_error=False)

    class CahnHilliard(pde.PDEBase):
        def evolution_rate(self, state, t=0):
            options = {"bc": {"derivative": 0}, "backend": "scipy"}
            return (state**3 - state - 0.002 * state.laplace(**options)).laplace(**options)

    start = pde.ScalarField(pde.CartesianGrid([[0, 1]] * 2, 16), problem.initial)
    solver = {"solver": "scipy", "backend": "numpy", "rtol": 1e-9, "atol": 1e-9}
    theirs = CahnHilliard().solve(start, 0.02, tracker=None, **solver).data
    assert np.abs(theirs - problem.initial).max() > 0.5
    # Both use the same stencil. Some 2,000 steps err by 1e-8 each, and the pattern amplifies that.
    np.testing.assert_allclose(ours.state[-1], theirs, atol=1e-4)


@pytest.mark.deep
def test_a_stiff_film_takes_few_steps_and_keeps_its_mass():
    problem = posed(FILM, [64], "periodic", (DROP, "0"), horizon=0.5, steps=4)
    run = simulate(problem, space_error=False)
    # Stability alone would ask an explicit method for over 500,000 steps.
    assert run.details["explicit_steps"] == 0 and run.details["stiff_steps"] < 2000
    assert np.ptp(run.state.sum(axis=1)) < 1e-12 * run.state[0].sum()
    system = task_of(problem, steered=False).system
    reference = solve_ivp(
        lambda t, y: system.drift(t, y),
        (0, 0.5),
        problem.initial,
        "Radau",
        run.t,
        rtol=1e-8,
        atol=1e-8,
    )
    np.testing.assert_allclose(run.state, reference.y.T, atol=1e-6 * run.details["stiff_steps"])
    with pytest.raises(bn.SolveError, match=r"on step 0.*Allow the stiff solver"):
        simulate(problem, stiff=False)


def test_the_stiff_solver_is_of_third_order():
    model = {"reaction": ["0.001*laplacian(phi) - 2*t*phi**2"]}
    problem = posed(model, [4], "periodic", ("1", "0"), horizon=1.0, steps=2)
    flow, times = Flow(task_of(problem).system, 4), np.linspace(0, 1, 3)
    ends = [
        Integrator(1e-10, True, count).march(flow, times, problem.start.values, None, Monitor())
        for count in (16, 32)
    ]
    errors = [np.abs(end.path[-1] - 1 / 2).max() for end in ends]
    assert order(errors) == pytest.approx(3, abs=0.2)


def test_replaying_a_landscape_bridge_reaches_its_target():
    problem = case("relaxation")
    times = np.linspace(0, 1, 201)[:, None]
    start, end = problem.initial, problem.target
    control = (end - start / np.e) * np.exp(times) / np.sinh(1)
    run = simulate(problem, control, space_error=False)
    # Joining the control's nodes by lines errs by Δt²/12 = 2e-6.
    np.testing.assert_allclose(run.state[-1], end, atol=1e-5)
    assert run.cost == pytest.approx(1.15651764, rel=1e-5)


def test_a_blow_up_names_its_step():
    problem = posed({"reaction": ["phi**2"]}, [4], "periodic", ("1", "0"), horizon=1.5, steps=5)
    with pytest.raises(bn.SolveError, match=r"on step 3, between t = 0\.9 and 1\.2"):
        simulate(problem)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"control": np.ones((5, 8))}, r"Give it shape \[5, 8, 1\]"),
        ({"control": np.full((5, 8, 1), np.nan)}, "finite numbers"),
        ({"control": "run.npz"}, "neither a Run nor an array"),
        ({"rtol": 0}, "rtol: is 0"),
        ({"paths": 1}, "paths: is 1"),
        ({"paths": 10}, r"control\.noise: is 0"),
    ],
)
def test_misuse_is_refused(options, words):
    with pytest.raises(bn.InputError, match=words):
        simulate(posed(FILM, [8], "periodic", ("1", "1"), horizon=1.0, steps=4), **options)


def test_the_command_replays_a_saved_bridge(tmp_path, capsys):
    model, ends = {"reaction": ["-phi"]}, ({"random": "normal"}, "cos(pi*x)")
    problem, bridge = tmp_path / "decay.toml", str(tmp_path / "bridge.npz")
    problem.write_text(tomli_w.dumps(tables(model, [8], "no-flux", ends, horizon=1, steps=32)))
    run = bn.solve(bn.load_problem(problem, seed=3))
    run.save(bridge)
    command, out = ["simulate", str(problem), "--control", bridge], tmp_path / "replay.npz"

    assert main([*command, "--json", "--out", str(out), "--set", "states.target="]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["seed"] == 3 and summary["error_ratio"] is None
    assert summary["cost"] == pytest.approx(run.cost, rel=1e-3)
    np.testing.assert_allclose(bn.load_run(out).state[-1], run.problem.target, atol=1e-3)

    assert main([*command, "--set", "control.horizon=2"]) == 2
    assert "solved with the horizon 1" in capsys.readouterr().err
    assert main([*command, "--out", bridge]) == 2
    with pytest.raises(bn.InputError, match="one array cannot hold both"):
        simulate(run.problem, run.control)
