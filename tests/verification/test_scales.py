"""Verdicts where a fast time, a small size or a coarse grid could mislead."""

import numpy as np
import pytest
from scipy.special import erf

import bridge_numerics as bn
from tests.grid.problems import posed
from tests.support import case
from tests.verification.marks import deep

T = np.linspace(0, 1, 801)
AREA = 0.3 * np.sqrt(np.pi)
FORCINGS = {
    "100*exp(-((t - 0.5)/0.003)**2)": AREA * ((1 + erf((T - 0.5) / 0.003)) / 2 - T),
    "5*cos(64*pi*t)": 5 * np.sin(64 * np.pi * T) / (64 * np.pi),
}


def point(potential, initial, target):
    return {
        "model": {"kind": "landscape", "coordinates": ["x", "y"], "potential": potential},
        "control": {"horizon": 1.0},
        "states": {"initial": initial, "target": target},
    }


def relaxing(rate, first, last):
    return (first * np.sinh(rate * (1 - T)) + last * np.sinh(rate * T)) / np.sinh(rate)


@pytest.mark.parametrize("forcing", deep(FORCINGS, "5*cos(64*pi*t)"))
@pytest.mark.deep
def test_a_forcing_that_coarse_steps_miss_still_counts(forcing):
    model = {"controls": ["reaction"], "reaction": [forcing]}
    problem = posed(model, [2], "no-flux", ("0", "1"), horizon=1.0)
    assert bn.verify(problem, (T, np.outer(T + FORCINGS[forcing], [1, 1]))).verdict == "pass"
    assert bn.verify(problem, (T, np.outer(T, [1, 1]))).verdict == "fail"


@pytest.mark.parametrize(
    ("boundary", "waves"), [pytest.param("periodic", 6, marks=pytest.mark.deep), ("no-flux", 5)]
)
@pytest.mark.deep
def test_a_spectral_solver_passes_with_end_states_from_arrays(boundary, waves, tmp_path):
    mode = np.cos(waves * np.pi * (np.arange(16) + 0.5) / 16)
    for size in (1, 2):
        np.save(tmp_path / f"{size}.npy", size * mode)
    ends = [{"file": str(tmp_path / f"{size}.npy")} for size in (1, 2)]
    model = {"controls": ["reaction"], "reaction": ["0.01*laplacian(phi)"]}
    problem, rate = posed(model, [16], boundary, ends, horizon=1.0), 0.01 * (waves * np.pi) ** 2
    assert bn.verify(problem, (T, np.outer(relaxing(rate, 1, 2), mode))).verdict == "pass"
    assert bn.verify(problem, (T, np.outer(1 + T, mode))).verdict == "fail"


def test_very_small_units_are_not_mistaken_for_rest():
    problem = point("2*y**2", [0, 1e-13], [0, 3e-13])
    assert bn.verify(problem, (T, 1e-13 * np.c_[0 * T, relaxing(4, 1, 3)])).verdict == "pass"
    assert bn.verify(problem, (T, 1e-13 * np.c_[0 * T, 1 + 2 * T])).verdict == "fail"


def test_a_small_variable_counts_on_its_own_scale():
    problem = point("2*y**2", [0, 1], [500, 2])
    assert bn.verify(problem, (T, np.c_[500 * T, relaxing(4, 1, 2)].round(4))).verdict == "pass"
    result = bn.verify(problem, (T, np.c_[500 * T, 1 + T]))
    assert (result.verdict, "furthest in y" in result.worst.reason) == ("fail", True)


def test_a_control_that_chatters_fails():
    problem, state = point("2*y**2", [0, 0], [1, 0]), np.c_[T, 0 * T]
    assert bn.verify(problem, (T, state, np.c_[1 + 0 * T, 0 * T])).verdict == "pass"
    assert bn.verify(problem, (T, state, np.c_[1 + 0 * T, 3 * np.sin(250 * T)])).verdict == "fail"


@pytest.mark.deep
def test_an_equilibrium_that_only_the_grid_moves_is_measured_by_its_size():
    problem, t = case("drift-at-a-wall"), np.linspace(0, 1, 21)
    held = np.tile(np.exp(-(problem.domain.axes()[0] ** 2) / 2), (len(t), 1))
    assert bn.verify(problem, {"t": t, "state": held, "control": 0 * held}).verdict == "pass"
    assert bn.verify(problem, {"t": t, "state": held, "control": held / 10}).verdict == "fail"
    assert bn.verify(problem, (t, held + 0.05 * np.sin(np.pi * t)[:, None])).verdict == "fail"
