"""APIC with named inputs, gains, free targets and forcing between steps."""

import numpy as np
import pytest
from scipy.linalg import expm

import bridge_numerics as bn
from tests.apic.linear import optimum, relative, second_difference
from tests.support import case, landscape

NOISY = {"tolerance": None, "steps": 50, "noise": 0.01}


def pushed(drift, inputs):
    return bn.load_problem(
        {
            "model": {"kind": "landscape", "coordinates": ["x"], "drift": [drift]},
            "inputs": inputs,
            "control": {"horizon": 0.5, "steps": 50, "noise": 0.2, "terminal_weight": 5.0},
            "states": {"initial": [0.0], "target": [1.0]},
        }
    )


@pytest.mark.deep
def test_one_input_and_a_free_target():
    ends = (np.zeros(2), np.array([1.0, 0.0]))
    slope, value = optimum(np.eye(2, k=1), np.diag([0.0, 1.0]), [10, 0], *ends, 1.0, 0.02)
    step = bn.apic_control(case("free-speed", terminal_weight=10.0, **NOISY), 16)
    assert step.control == pytest.approx(-slope[1:], rel=50**-2)
    assert step.value == pytest.approx(value, rel=50**-2)


@pytest.mark.deep
def test_a_gain_that_depends_on_the_state_carries_itos_noise():
    (x, h), same = np.linspace(-3, 3, 301, retstep=True), np.eye(301)
    up, down, gain = np.eye(301, k=1), np.eye(301, k=-1), 1 + np.sin(2 * x) / 2

    def control(drift):
        generator = drift[:, None] * (up - down) / (2 * h)
        generator += 0.2 * gain[:, None] ** 2 * (up + down - 2 * same) / h**2
        value = -0.8 * np.log((expm(generator / 2) @ np.exp(-2.5 * (x - 1) ** 2 / 0.8))[149:152])
        return -(value[2] - value[0]) / (2 * h) / 2

    ito, stratonovich = control(-x), control(-x + 0.2 * gain * np.cos(2 * x))
    step = bn.apic_control(pushed("(1 + sin(2*x)/2)*u - x", {"u": {"weight": 2.0}}), 16384)
    # The rates are about 3, so the steps in time and the reference's in space each leave 1e-3.
    assert abs(step.control - ito) < 4 * step.standard_error + 2e-3 * ito < abs(stratonovich - ito)


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        ({"u": {"bounds": [-1, 1]}, "v": {}}, r"inputs\.u\.bounds.*cancel any noise.*bridge"),
        ({"u": {}, "v": {"weight": 2}}, r"inputs\.v\.weight.*Set weight = 1"),
        ({"u": {"weight": "1 + x**2"}, "v": {}}, r"inputs\.u\.weight.*varies"),
    ],
)
def test_inputs_with_no_path_integral_are_refused(inputs, words):
    for call in (bn.apic_control, lambda problem: bn.solve(problem, "apic")):
        with pytest.raises(bn.InputError, match=words):
            call(pushed("u + v", inputs))


@pytest.mark.parametrize(
    ("forcing", "tolerance"),
    [
        ("100*Heaviside(t - 0.512)*Heaviside(0.517 - t)", 1e-9),
        # Nodes at sinh(0.1 k) give the trapezoid rule an error of 0.1²/6, and the cost twice that.
        pytest.param("500*exp(-((t - 0.512)/0.001)**2)/sqrt(pi)", 0.004, marks=pytest.mark.deep),
    ],
)
def test_a_dose_between_two_steps_is_felt(forcing, tolerance):
    """It moves the point by ½, and the control makes up the rest."""
    keys = {"drift": [forcing], "steps": 10, "noise": 0.2, "terminal_weight": 5.0}
    problem = landscape([0.0], [1.0], apic={"paths": 8, "plant_noise": False}, **keys)
    assert bn.apic_control(problem).control == pytest.approx([0.5 / 1.2], rel=tolerance)
    run = bn.solve(problem, "apic")
    assert run.cost == pytest.approx(0.5**2 / 2.4, rel=tolerance) and len(run.t) == 11


@pytest.mark.deep
@pytest.mark.parametrize("name", ["local-heater", "wall-input"])
def test_a_rod_with_few_inputs(name):
    problem, x = case(name, **NOISY), (np.arange(100) + 0.5) / 100
    if name == "local-heater":
        drift, gain = 0.1 * second_difference(100, -1, -1), np.diag(1.0 * (abs(x - 0.3) < 0.1))
    else:
        drift, gain = 0.2 * second_difference(100, 1, -1), 20 * np.eye(100, 1)
    best = -gain.T * gain.shape[1]  # An input that varies in space costs in proportion to a cell.
    slope, value = optimum(drift, -gain @ best, 1.0, problem.initial, problem.target, 1.0, 0.02)
    step = bn.apic_control(problem)
    assert relative(step.control, best @ slope) < (2 / 50) ** 2
    assert step.value == pytest.approx(value, rel=(2 / 50) ** 2)
