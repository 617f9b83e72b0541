"""The checks of general problems on grids and on bodies, again on runs from closed forms."""

from dataclasses import replace

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics import Run
from bridge_numerics.discretise.build import task_of
from bridge_numerics.evidence import findings
from bridge_numerics.evidence.bodies import BodyDynamics
from bridge_numerics.evidence.equations import dynamics_at_rest
from bridge_numerics.evidence.examining import Tolerances, examine
from bridge_numerics.evidence.fields import GridDynamics
from bridge_numerics.evidence.replay import Floors
from bridge_numerics.runs.multipliers import accumulated_multipliers, multiplier_details
from tests.bridge.extremals import with_multipliers
from tests.support import case

CELLS = 32
TIMES = np.linspace(0, 1, 33)
WAVE = np.cos(2 * np.pi * (np.arange(CELLS) + 0.5) / CELLS)
# The rate at which the wave decays under the three-point Laplacian.
DECAY = (CELLS / np.pi * np.sin(np.pi / CELLS)) ** 2


def ring(model, control, target=None, **tables):
    domain = {
        "coordinates": ["x"],
        "bounds": [[0, "2*pi"]],
        "shape": [CELLS],
        "boundary": "periodic",
    }
    states = {"initial": "0"} | ({"target": target} if target else {})
    model = {"kind": "field", "fields": ["c"], **model}
    control = {"horizon": 1, **control}
    return bn.load_problem(
        {"model": model, "domain": domain, "control": control, "states": states, **tables}
    )


def run_of(problem, t, state, control, costate, cost, **multipliers):
    details, problem = multiplier_details(problem, t, multipliers), problem.at_horizon(t[-1])
    return Run(problem, "bridge", t, state, control, costate, 0 * t, cost, True, details=details)


def failures(run, suspicion=None):
    if run.problem.on_grid:
        dynamics = GridDynamics(run, task_of(run.problem).on(run.t), run.state)
    else:
        dynamics = BodyDynamics(run)
    floors, tolerances = Floors(np.ones(run.state[0].size), 0.0), Tolerances(0.01, 0.01, 0.02, 0.02)
    checks = examine(dynamics, floors, tolerances, suspicion=suspicion).checks
    return {check.name for check in checks if not check.passed}


def rising_floor(channel):
    """A field that would sink is held on a rising floor. At the end the multiplier has an atom."""
    model, tables = {"reaction": ["laplacian(c) + f"]}, {"inputs": {"f": {}}}
    if channel:
        model, tables = {"reaction": ["laplacian(c)"], "controls": ["reaction"]}, {}
    floor = {"floor": {"path": "c >= t*(2 + cos(x))"}}
    problem = ring(model, {"running_cost": "2*c", "terminal_cost": 0}, constraints=floor, **tables)
    t = TIMES[:, None]
    f = 2 + (1 + DECAY * t) * WAVE
    eta, costate = 2 * t + DECAY**2 * t**2 / 2 * WAVE, -f
    eta[-1], costate[-1] = eta[-1] + f[-1], 0
    cost = np.pi * (8 + (1 + DECAY + DECAY**2 / 3) / 2)
    return run_of(problem, TIMES, t * (2 + WAVE), f, costate, cost, floor=eta)


def heated_wave(f, costate, price, **settings):
    """The amplitude obeys a′ = -DECAY a + f. `f` is (A, r) of A exp(r t), and `costate` is Λ(0)."""
    (size, rate), t = f, TIMES
    state = size * (np.exp(rate * t) - np.exp(-DECAY * t)) / (rate + DECAY)
    problem = ring(
        {"reaction": ["laplacian(c) + f"]}, {}, f"{float(state[-1])}*cos(x)", inputs={"f": settings}
    )
    cost = np.pi * price * size**2 * (np.expm1(2 * rate) / (2 * rate) if rate else 1) / 2
    arrays = (state, size * np.exp(rate * t), costate * np.exp(DECAY * t))
    return run_of(problem, t, *(np.outer(each, WAVE) for each in arrays), cost)


@pytest.mark.deep
@pytest.mark.parametrize("channel", [False, True])
def test_a_field_on_a_floor(channel, monkeypatch):
    run = rising_floor(channel)
    eta = accumulated_multipliers(run)["floor"]
    assert not failures(run)
    assert failures(with_multipliers(run, floor=0.8 * eta)) == {findings.COSTATE_EQUATION}
    assert "multiplier of floor" in failures(with_multipliers(run, floor=-eta))
    law = findings.CONTROL_LAW if channel else findings.MINIMUM_PRINCIPLE
    assert law in failures(replace(run, control=1.2 * run.control))
    assert findings.TRANSVERSALITY in failures(replace(run, costate=run.costate + 0.3))

    monkeypatch.setattr("bridge_numerics.evidence.replay._SAMPLED_NUMBERS", 0)
    monkeypatch.setattr("bridge_numerics.evidence.replay._LARGEST_KEPT", 0)
    dented = run.state.copy()
    dented[13, 5] -= 0.02
    assert not failures(run, np.diff(TIMES))
    assert failures(replace(run, state=dented), np.diff(TIMES)) == {"constraint floor"}


@pytest.mark.deep
@pytest.mark.parametrize("weight", [1, 0])
def test_a_smooth_input_must_pay_for_its_gradient(weight):
    settings, both = {"weight": weight, "gradient_weight": 1}, weight + DECAY
    assert not failures(heated_wave((1, DECAY), -both, both, **settings))
    wrong = heated_wave((1, DECAY), -0.8 * both, both, **settings)
    assert failures(wrong) == {findings.MINIMUM_PRINCIPLE}


@pytest.mark.deep
def test_a_mask_obeys_the_integrated_condition():
    costate = -DECAY / np.expm1(DECAY)
    assert not failures(heated_wave((1, 0), costate, 1, static=True))
    assert failures(heated_wave((1, 0), 0.9 * costate, 1, static=True)) == {findings.STATIC_INPUTS}
    assert failures(heated_wave((1, 0), costate, 1, bounds=[-2, 2], sparsity=1e-9)) == {
        findings.MINIMUM_PRINCIPLE
    }


@pytest.mark.deep
def test_a_grid_sees_a_wrong_branch_in_some_cells_and_a_wrong_horizon():
    """H = (f² - 1)² + Λf + charge has wells near ±1. With Λ = -0.924 they lie at 1.1 and -0.856."""
    costate = -4 * 1.1 * (1.1**2 - 1)
    charge = -((1.1**2 - 1) ** 2) - 1.1 * costate

    def run(f, charge):
        control = {"running_cost": f"(f^2 - 1)^2 + {charge}", "terminal_cost": f"{costate}*c"}
        problem = ring(
            {"reaction": ["f"]}, control | {"horizon": [0.5, 2]}, inputs={"f": {"weight": 0}}
        )
        cost = 2 * np.pi * np.mean((f**2 - 1) ** 2 + charge + costate * f)
        ones = np.ones((len(TIMES), CELLS))
        return run_of(problem, TIMES, np.outer(TIMES, f), ones * f, ones * costate, cost)

    best, other = np.full(CELLS, 1.1), np.roots([4, 0, -4, costate]).min()
    assert not failures(run(best, charge))
    assert failures(run(best, 1.1 * charge)) == {findings.HORIZON}
    assert findings.MINIMUM_PRINCIPLE in failures(run(np.where(WAVE > 0.9, other, best), charge))


def test_bodies_with_their_own_and_a_shared_input_under_a_total():
    """Three bodies want to go far. Their own pushes share a budget, and a wind is static."""
    tables = {
        "model": {"kind": "particles", "coordinates": ["x"], "velocity": ["push + wind"]},
        "particles": {"count": 3},
        "inputs": {"push": {"weight": 0}, "wind": {"uniform": True, "static": True}},
        "constraints": {"fuel": {"total": "push^2 <= 0.75"}, "wall": {"final": "x <= 9"}},
        "control": {"horizon": 1, "terminal_cost": "-x"},
        "states": {"initial": [[0], [1], [2]]},
    }
    problem, ones = bn.load_problem(tables), np.ones((len(TIMES), 3, 1))

    def run(pushes, wind, wall=(0, 0, 0)):
        state = problem.initial + TIMES[:, None, None] * (np.array(pushes)[:, None] + wind)
        control = ones * np.column_stack([pushes, [wind] * 3])
        cost = wind**2 / 2 - state[-1].sum()
        return run_of(problem, TIMES, state, control, -ones, cost, fuel=1, wall=wall)

    assert not failures(run([0.5] * 3, 3))
    assert failures(run([0.5] * 3, 2.5)) == {findings.STATIC_INPUTS}
    assert failures(run([0.1, 0.5, 0.7], 3)) == {findings.MINIMUM_PRINCIPLE}
    assert "constraint fuel" in failures(run([0.51] * 3, 3))
    assert "multiplier of wall" in failures(run([0.5] * 3, 3, wall=(0, 0.1, 0)))


@pytest.mark.deep
def test_a_limit_on_a_slope_feels_the_wall():
    """A flat field at 1 beside a wall at 0 falls by 2 over the two cells about its last centre."""
    tables = {"constraints.steep.path": "diff(c, x) >= -5", "domain.shape": [CELLS]}
    problem = case("wall-input").replace(tables)
    dynamics = dynamics_at_rest(problem, task_of(problem))
    values = dynamics.constraints(np.zeros(1), np.ones((1, CELLS)), np.zeros((1, 1)))["steep"][0]
    np.testing.assert_allclose(values, [-5] * (CELLS - 1) + [CELLS - 5])
