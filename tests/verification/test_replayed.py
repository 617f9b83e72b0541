"""The checks of `solve` on a user's arrays, with a reference and without one."""

import numpy as np
import pytest
from scipy.integrate import solve_bvp, solve_ivp

import bridge_numerics as bn
from bridge_numerics.evidence.findings import CONTROL_LAW, COSTATE_EQUATION, REPLAYED_PATH
from bridge_numerics.io import read_trajectory
from bridge_numerics.monitor import Monitor
from bridge_numerics.runtime import with_runtime
from bridge_numerics.verification.evidence.replayed import residual_evidence
from bridge_numerics.verification.subject.subject import subject_of

BENT = {
    "model": {"kind": "landscape", "coordinates": ["x", "y"], "potential": "x**2*y"},
    "control": {"horizon": 1},
    "states": {"initial": [1, 0], "target": [1, 1]},
}


@with_runtime
def unreferenced(problem, arrays):
    subject = subject_of(read_trajectory(bn.load_problem(problem), arrays))
    return residual_evidence(subject, None, 1e-2, Monitor())


def failed(checks):
    return {check.name for check in checks if not check.passed}


def bent(times=41, coupling=1.0, drift=1.0, gain=1.0):
    def rates(_, z):
        x, y, p, q = z
        state = [-2 * x * y - gain * p, -drift * x**2 - gain * q]
        return [*state, 2 * y * p + coupling * 2 * x * q, 2 * x * p]

    def ends(first, last):
        return [*(first[:2] - [1, 0]), *(last[:2] - [1, 1])]

    t = np.linspace(0, 1, times)
    z = solve_bvp(rates, ends, t, np.array([1 + 0 * t, t, 0 * t, 0 * t]), tol=1e-7).sol(t).T
    return {"t": t, "state": z[:, :2], "control": -gain * z[:, 2:], "costate": z[:, 2:]}


def only(arrays, *names):
    return {name: arrays[name] for name in ("t", "state", *names)}


GIVEN = [(), ("control",), ("costate",), ("control", "costate")]


@pytest.mark.parametrize("names", GIVEN)
def test_without_a_reference_a_wrong_adjoint_is_refuted_and_a_right_one_is_not(names):
    wrong = unreferenced(BENT, only(bent(coupling=0), *names))
    assert failed(wrong.checks.values()) == {COSTATE_EQUATION} and wrong.faults
    right = unreferenced(BENT, only(bent(), *names))
    assert right.checks[COSTATE_EQUATION].passed and not right.faults
    for times, digits in ((6, 8), (201, 2)):
        arrays = {name: x.round(digits + 6 * (name == "t")) for name, x in bent(times).items()}
        assert not unreferenced(BENT, only(arrays, *names)).faults


def test_each_fault_fails_its_own_check():
    for fault, name in (({"drift": 0.8}, REPLAYED_PATH), ({"gain": 2.0}, CONTROL_LAW)):
        found = unreferenced(BENT, bent(**fault))
        assert failed(found.checks.values()) == {name} and found.faults


def test_a_variable_without_a_control_is_replayed_beside_the_others():
    problem = {
        "model": {"kind": "landscape", "coordinates": ["q", "v"], "drift": ["v", "f"]},
        "inputs": {"f": {}},
        "control": {"horizon": 1},
        "states": {"initial": [0, 0], "target": [1, 0]},
    }
    t = np.linspace(0, 1, 21)
    state = np.c_[3 * t**2 - 2 * t**3, 6 * t - 6 * t**2]
    assert unreferenced(problem, (t, state)).checks[REPLAYED_PATH].passed
    assert unreferenced(problem, (t, state * [1, 0.9])).faults


@pytest.mark.deep
@pytest.mark.parametrize("names", GIVEN[::3])
def test_with_a_reference_they_explain_the_verdict(names):
    rounded = {name: x.round(3) for name, x in bent(11).items()}
    right, wrong = (bn.verify(BENT, only(x, *names)) for x in (rounded, bent(coupling=0)))
    assert right.verdict == "pass" and COSTATE_EQUATION in {x.name for x in right.checks}
    assert not failed(right.checks)
    assert failed(wrong.checks) & {REPLAYED_PATH, COSTATE_EQUATION, CONTROL_LAW} == {
        COSTATE_EQUATION
    }


def transport(kinetic):
    """A density on a ring under ρ_t = (ρΛ_x)_x and Λ_t = `kinetic` Λ_x²/2, from a known start."""
    t, x, ik = np.linspace(0, 1, 129), (np.arange(48) + 0.5) / 48, 2j * np.pi * np.arange(25)

    def slope(values):
        return np.fft.irfft(ik * np.fft.rfft(values))

    def rates(_, z):
        density, costate = np.split(z, 2)
        return np.r_[slope(density * slope(costate)), kinetic * slope(costate) ** 2 / 2]

    start = np.r_[1 + 0.3 * np.sin(2 * np.pi * x), 0.012 * np.cos(2 * np.pi * x)]
    density, costate = np.split(solve_ivp(rates, (0, 1), start, t_eval=t, rtol=1e-9).y.T, 2, axis=1)
    problem = {
        "model": {"kind": "field", "fields": ["rho"], "controls": ["flux"], "mobility": "rho"},
        "domain": {"coordinates": ["x"], "bounds": [[0, 1]], "shape": [48], "boundary": "periodic"},
        "control": {"horizon": 1},
        "states": {"initial": density[0].tolist(), "target": density[-1].tolist()},
    }
    return problem, {"t": t, "state": density, "costate": costate}


@pytest.mark.deep
@pytest.mark.parametrize("names", GIVEN[::2])
def test_the_costate_equation_is_checked_under_a_varying_mobility(names):
    problem, arrays = transport(1.0)
    assert unreferenced(problem, only(arrays, *names)).checks[COSTATE_EQUATION].passed
    problem, arrays = transport(-2.0)
    assert unreferenced(problem, only(arrays, *names)).faults
