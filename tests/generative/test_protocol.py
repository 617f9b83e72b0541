"""The generative protocol, against the closed form for quadratic costs and against fresh solves.

For the wave number k the controls respond by a = m k²/γ_u + 1/γ_v. With τ = T − t and the cost
δ(x − g)²/2, the first value function is (x − g₁)²/2(1/δ + aτ). Its physics carries x − g₁ to the
horizon shrunk by Φ = 1/(1 + δaτ), with the Gramian aτΦ, which gives the second.
"""

import warnings
from functools import cache

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.generative import learn
from tests.grid.problems import posed, tables

CELLS, STEPS, WEIGHT, GOALS = 12, 40, 3.0, (1.0, 1.2)
WAVE = np.cos(np.pi * (np.arange(CELLS) + 0.5) / CELLS)
RESPONSE = 0.05 * (2 * CELLS * np.sin(np.pi / 2 / CELLS)) ** 2 / 2 + 1 / 1.5
# The physics changes at the rate δa, so the midpoint rule errs by under (δaΔt)².
TOLERANCE = (WEIGHT * RESPONSE / STEPS) ** 2


def line(model, **control):
    return posed(model, [CELLS], "no-flux", ("0.1*cos(pi*x)", "0"), horizon=1.0, **control)


@cache
def quadratic():
    control = {"steps": STEPS, "terminal_weight": WEIGHT, "gamma_u": 2.0, "gamma_v": 1.5}
    waypoints = [{"target": f"{goal}*cos(pi*x)"} for goal in GOALS]
    return learn(line({"mobility": "0.05"}, **control), waypoints)


def value(stage, t, x):
    """F over the mean square of the wave, and its slope."""
    shrink = 1 / (1 + WEIGHT * RESPONSE * (1 - t))
    if stage == 0:
        return WEIGHT * shrink * (x - GOALS[0]) ** 2 / 2, WEIGHT * shrink * (x - GOALS[0])
    miss = GOALS[0] + shrink * (x - GOALS[0]) - GOALS[1]
    stiffness = 1 / (1 / WEIGHT + RESPONSE * (1 - t) * shrink)
    return stiffness * miss**2 / 2, stiffness * miss * shrink


@pytest.mark.filterwarnings("error::bridge_numerics.SolveWarning")
@pytest.mark.deep
def test_quadratic_costs_meet_the_closed_form():
    for index, stage in enumerate(quadratic()):
        assert stage.taught.cost == pytest.approx(value(index, 0, 0.1)[0] / 2, rel=TOLERANCE)
        alone = (0.1 - GOALS[index]) ** 2 / (1 / WEIGHT + RESPONSE) / 4
        assert stage.untaught.cost == pytest.approx(alone, rel=1e-9)
        for t, x in [(0.0, 0.1), (0.37, -2.0), (1.0, 3.0)]:
            exact = value(index, t, x)[1] * WAVE
            # A line continued past its last midpoint errs by 3f″Δt²/8, and f″/f is up to 14(δa)².
            found = stage.value_gradient(t, x * WAVE)
            np.testing.assert_allclose(found, exact, rtol=3 * 14 / 8 * TOLERANCE)
    assert stage.taught.cost < 0.5 * stage.untaught.cost


@pytest.mark.deep
def test_the_learned_system_forms_its_pattern_with_no_control():
    for stage in quadratic():
        assert not stage.learned.control.any()
        np.testing.assert_allclose(stage.learned.state, stage.taught.state, atol=TOLERANCE)
    end = GOALS[0] + (-2 - GOALS[0]) / (1 + WEIGHT * RESPONSE)
    released = quadratic()[0].release(-2 * WAVE)
    np.testing.assert_allclose(released.state[-1], end * WAVE, atol=TOLERANCE)


@pytest.mark.deep
def test_off_its_path_a_nonlinear_gradient_errs_by_the_square_of_the_distance():
    model = {"controls": ["reaction"], "reaction": ["0.1*grad(phi)**2 + 0.2*diff(phi, x) - phi**3"]}
    problem = line(model, steps=STEPS, terminal_weight=1.0)
    (stage,) = learn(problem, ["(phi - 1)**2 + phi**4/4 + 0.01*grad(phi)**2"])

    def gradients(shift):
        start = problem.initial + shift * (1 + WAVE)
        # The gradient is that of one branch of minima, and this coarse grid has a cheaper one.
        states = {"states.initial": start.tolist(), "states.guess": stage.taught.state}
        fresh = bn.solve(stage.taught.problem.replace(states))
        return fresh.costate[0] - stage.value_gradient(0.0, start)

    # The error of the steps in time is common to all three, and cancels.
    at_rest, near, far = map(gradients, (0.0, 0.04, 0.08))
    ratio = np.linalg.norm(far - at_rest) / np.linalg.norm(near - at_rest)
    assert np.log2(ratio) == pytest.approx(2, abs=0.2)


@pytest.mark.deep
def test_steps_too_long_for_the_value_gradient_are_reported():
    problem = line({"mobility": "0.05"}, steps=2, terminal_weight=100.0)
    with pytest.warns(bn.SolveWarning, match="misses its pattern"):
        learn(problem, [{}])


@pytest.mark.parametrize(
    ("waypoints", "words"),
    [
        ("phi**2", "must be a list"),
        ([{"target": "x"}], r"waypoints\[0\]: an exact target"),
        (["phi**2", {"targets": "x"}], r"waypoints\[1\]: unknown key 'targets'"),
        (["psi**2"], r"waypoints\[0\].*psi"),
    ],
)
def test_bad_waypoints_are_refused(waypoints, words):
    with pytest.raises(bn.InputError, match=words):
        learn(line({}, steps=4), waypoints)


def test_learning_has_the_guards_of_solving():
    def line(reaction, **control):
        model = {"controls": ["reaction"], "reaction": [reaction]}
        return posed(model, [4], "no-flux", ("-1", "1"), horizon=1.0, steps=8, **control)

    with pytest.raises(bn.SolveError, match="crosses a jump"):
        learn(line("0.1*Heaviside(phi)"), ["50*(phi - 1)**2"])
    with pytest.raises(bn.InputError, match=r"control\.tolerance.*control\.steps"):
        learn(line("0", tolerance=1e-3), ["(phi - 1)**2"])
    stated = tables({"reaction": ["u"]}, [4], "no-flux", ("0", "1"), horizon=1.0)
    with pytest.raises(bn.InputError, match=r"inputs\.u\.bounds"):
        learn(bn.load_problem(stated | {"inputs": {"u": {"bounds": [0, 1]}}}), ["phi**2"])
    with warnings.catch_warnings(action="error"):
        with pytest.raises(bn.UnusedKeyWarning, match=r"control\.noise"):
            learn(line("0", noise=0.1), ["phi**2"])
        with pytest.raises(bn.SolveWarning, match=r"near t = 0\.3, between"):
            learn(line("Heaviside(t - 0.3)"), ["phi**2"])
