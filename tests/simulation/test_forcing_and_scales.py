"""A simulation misses no dose or pulse, and is accurate in variables of any size."""

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import bridge_numerics as bn
from bridge_numerics.problem.switching import pulses, switching_times
from tests.support import CASES, case, landscape


def forced(forcing, horizon=28.0, **parameters):
    drift = [f"-0.1*x + {forcing}"]
    return landscape([0], [0], parameters, drift=drift, horizon=horizon, steps=4)


@pytest.mark.parametrize(
    ("forcing", "times"),
    [
        ("where(13.9 < t < 13.92, 50, 0)", [13.9, 13.92]),
        ("x*(Heaviside(t - a) - Heaviside(t - a - 1e-6))", [3, 3 + 1e-6]),
        ("where(Abs(t - a) < 1e-6 & x > 0, 1, 0)", [3 - 1e-6, 3, 3 + 1e-6]),
        ("Max(0, 1 - ((t - a)/1e-5)^2)", [3 - 1e-5, 3 + 1e-5]),
        ("where(cos(t/4) > 1 - 5e-11, 1, 0)", [4e-5, 8 * np.pi - 4e-5, 8 * np.pi + 4e-5]),
        ("Heaviside(t) + Heaviside(t - 30) + Abs(x - t)", []),
    ],
)
def test_switching_times_are_read_from_the_expressions(forcing, times):
    assert switching_times(forced(forcing, a=3)) == pytest.approx(times, abs=1e-9)


@pytest.mark.parametrize(
    ("forcing", "centres", "width"),
    [
        ("exp(-((t - a)/0.001)^2)", [3], 0.001 * np.sqrt(np.log(2))),
        ("exp(-(x^2 + (t - a)^2)/1e-6)", [3], 0.001 * np.sqrt(np.log(2))),
        ("1/(1 + 1e8*(t - a)^2)", [3], 1e-4),
        ("sech((t - a)/0.001)^2", [3], 0.001 * np.arccosh(np.sqrt(2))),
        ("tanh((t - a)/0.001) - tanh((t - 4)/0.001)", [3, 4], 0.001 * np.arctanh(0.5)),
        ("exp(-1e6*sin(t/4 - 1)^2)", [4, 4 + 4 * np.pi], 0.004 * np.sqrt(np.log(2))),
        ("sin(t/4)^2 + exp(-t/9) + (t - a)^2 + exp(t/4) + sqrt(t)", [], 0),
    ],
)
def test_narrow_pulses_are_found(forcing, centres, width):
    found = pulses(forced(forcing, a=3))
    assert [pulse.centre for pulse in found] == pytest.approx(centres)
    # Widths are tried in ratios of 2^(1/4).
    assert all(width <= pulse.width <= 1.19 * width for pulse in found)


def test_a_dose_between_two_nodes_is_taken():
    exact = 500 * (np.exp(-0.1 * 14.08) - np.exp(-0.1 * 14.1))
    assert exact == pytest.approx(0.244388, abs=1e-6)
    for stiff in (None, True):
        run = bn.simulate(case("dose"), stiff=stiff)
        assert run.state[-1, 0] == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize(("centre", "width"), [(13.91, 1e-2), (5.3, 1e-7), (14.0, 1e-4)])
def test_a_narrow_pulse_is_integrated(centre, width):
    run = bn.simulate(forced("exp(-((t - a)/w)^2)/w", a=centre, w=width))
    exact = quad(lambda s: np.exp(-(s**2) - 0.1 * (28 - centre - width * s)), -9, 9)[0]
    assert run.state[-1, 0] == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize(("horizon", "unit"), [(100, 1), (1e9, 1), (100, 1e-20)])
def test_stiff_kinetics_are_right_in_every_species(horizon, unit):
    def rates(t, state):
        a, b, c = state
        return [-0.04 * a + 1e4 * b * c, 0.04 * a - 3e7 * b**2 - 1e4 * b * c, 3e7 * b**2]

    drift = ["-0.04*a + 1e4*b*c/u", "0.04*a - (3e7*b^2 + 1e4*b*c)/u", "3e7*b^2/u"]
    stated = {"model.drift": drift, "parameters.u": unit, "states.initial": [unit, 0, 0]}
    problem = bn.load_problem(CASES / "robertson.toml", overrides=stated)
    run = bn.simulate(problem.replace({"control.horizon": horizon}))
    exact = solve_ivp(rates, (0, horizon), [1, 0, 0], "Radau", run.t, rtol=1e-10, atol=1e-22).y.T
    assert horizon > 100 or exact[-1, 0] == pytest.approx(0.617235, abs=1e-6)
    assert run.details["explicit_steps"] < 1000 and run.details["stiff_steps"] < 5000
    # Each step errs by 1e-6, and the kinetics forget all but the last hundred or so.
    np.testing.assert_allclose(run.state / unit, exact, rtol=1e-4)


@pytest.mark.deep
def test_a_variable_that_decays_and_regrows_keeps_its_accuracy():
    problem = landscape([1.0, 1e9], [0, 0], drift=["(t - 6)*x", "0"], horizon=12.0, steps=2)
    assert bn.simulate(problem).state[:, 0] == pytest.approx([1, np.exp(-18), 1], rel=1e-3)


@pytest.mark.deep
def test_a_variable_that_is_only_round_off_does_not_stall():
    drift = ["cos(t)", "-y + sin(x)^2 + cos(x)^2 - 1"]
    run = bn.simulate(landscape([0.3, 0.0], [0, 0], drift=drift, horizon=10.0))
    assert run.state[-1] == pytest.approx([0.3 + np.sin(10), 0], abs=1e-5)
    assert run.details["explicit_steps"] < 2000
