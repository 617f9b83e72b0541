"""A medium that oscillates has a minimum for each count of turns, and the line has none."""

import numpy as np
import pytest

import bridge_numerics as bn

# The Stuart-Landau oscillator turns once in the horizon, so it meets its target with no control.
OSCILLATORS = {
    "model": {
        "kind": "field",
        "fields": ["a", "b"],
        "controls": ["reaction"],
        "reaction": [
            "laplacian(a) + 4*(1 - a^2 - b^2)*a - b",
            "laplacian(b) + 4*(1 - a^2 - b^2)*b + a",
        ],
    },
    "domain": {"coordinates": ["x"], "bounds": [[0, 1]], "shape": [40]},
    "control": {"horizon": "2*pi + 0.3", "steps": 160},
    "states": {"initial": ["1", "0"], "target": ["1", "0"]},
}


@pytest.mark.deep
def test_the_oscillation_is_followed_and_not_stopped():
    run = bn.solve(bn.load_problem(OSCILLATORS))
    phase = np.unwrap(np.arctan2(run.state[:, 1, 0], run.state[:, 0, 0]))
    assert run.converged and phase[-1] == pytest.approx(2 * np.pi)
    # Braking evenly on the unit circle is feasible. Standing still would cost T/2, or 3.3.
    braking = 0.3**2 / (2 * run.horizon)
    assert 0 < run.cost < braking + 2 * abs(run.details["cost_error"])
