"""The error in space that `simulate` estimates, over the true one."""

import warnings
from collections.abc import Callable
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from scipy.special import erfc

import bridge_numerics as bn
from bridge_numerics.simulation import space_error


class Case(NamedTuple):
    """A field c on the unit interval, and its `exact` state at t = 1."""

    name: str
    cells: int
    reaction: str
    initial: str
    exact: Callable[[np.ndarray], np.ndarray]
    boundary: str = "no-flux"
    advection: str = "central"


def bump(x: np.ndarray) -> np.ndarray:
    """A Gaussian, which returns after one turn."""
    return np.exp(-(((x - 0.5) / 0.1) ** 2))


def front(x: np.ndarray) -> np.ndarray:
    """Nagumo's front, which has moved by 0.24."""
    return 1 / (1 + np.exp((x - 0.54) / 0.02))


BUMP, PULSE = "exp(-((x - 0.5)/0.1)**2)", "where(0.3 < x < 0.6, 1, 0)"
NAGUMO = ("0.008*laplacian(c) + 40*c*(1 - c)*(c - 0.2)", "1/(1 + exp((x - 0.3)/0.02))", front)
CASES = [
    Case("mode", 16, "laplacian(c)/pi**2", "cos(pi*x)", lambda x: np.cos(np.pi * x) / np.e),
    Case("bump", 64, "-diff(c, x)", BUMP, bump, "periodic"),
    Case("bump", 200, "-diff(c, x)", BUMP, bump, "periodic"),
    Case("limited bump", 100, "-diff(c, x)", BUMP, bump, "periodic", "limited"),
    Case("front", 32, *NAGUMO),
    Case("front", 64, *NAGUMO),
    Case(
        "step",
        50,
        "0.002*laplacian(c)",
        "where(x < 0.503, 1, 0)",
        lambda x: erfc((x - 0.503) / np.sqrt(0.008)) / 2,
    ),
    Case("pulse", 100, "-diff(c, x)", PULSE, lambda x: abs(x - 0.45) < 0.15, "periodic", "limited"),
]


def measured(case: Case, settings: space_error.Settings) -> tuple[float, float]:
    """The true error as a fraction of the range, and the estimate over it."""
    grid = {"shape": [case.cells], "boundary": case.boundary, "advection": case.advection}
    stated = {
        "model": {"kind": "field", "fields": ["c"], "reaction": [case.reaction]},
        "domain": {"coordinates": ["x"], "bounds": [[0, 1]], **grid},
        "control": {"horizon": 1, "steps": 4, "terminal_cost": 0},
        "states": {"initial": case.initial},
    }
    with patch.object(space_error, "SETTINGS", settings), warnings.catch_warnings(action="ignore"):
        run = bn.simulate(bn.load_problem(stated))
    final, centres = run.state[-1], (np.arange(case.cells) + 0.5) / case.cells
    error = np.abs(final - case.exact(centres)).max() / np.ptp(final)
    return error, float(run.details["space_error"] / error)


if __name__ == "__main__":
    for each in CASES:
        error, by_finer = measured(each, space_error.Settings())
        _, by_coarser = measured(each, space_error.Settings(affordable=0))
        print(f"{each.name:13} {each.cells:4} {error:8.2g} {by_finer:5.2f} {by_coarser:5.2f}")
