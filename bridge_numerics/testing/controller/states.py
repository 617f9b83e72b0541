"""Times and states at which a controller will be asked for its control."""

import numpy as np

from bridge_numerics.testing.dynamics import Dynamics
from bridge_numerics.testing.paths import at_times, paths_of

# Near the end, the optimal control grows as one over the time that is left.
_LATEST = 0.8
# A controller must also correct a disturbance of this fraction of each variable's span.
_DISTURBANCE = 0.15


def drawn_states(dynamics: Dynamics, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The initial state, and others about the optimal path. The times fill the horizon evenly."""
    problem, generator = dynamics.problem, np.random.default_rng(seed)
    paths = paths_of(problem)
    fractions = (
        _LATEST * (np.arange(count) + generator.uniform(-1, 0, count)).clip(0) / max(count - 1, 1)
    )
    x, passive = (at_times(path, fractions) for path in (paths.state, paths.passive))
    if problem.on_grid:  # More or less of what the control has done keeps masses and walls.
        change = _DISTURBANCE * generator.uniform(-1, 1, (count, 1)) * (passive - x)
    else:
        reach = _DISTURBANCE * paths.span * generator.uniform(-1, 1, x.shape)
        change = reach + _noise(dynamics, fractions, x) * generator.standard_normal(x.shape)
    return fractions * problem.horizon, x + (fractions[:, None] > 0) * change


def _noise(dynamics: Dynamics, fractions: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The deviation of a Brownian bridge, or of each variable's well if that is less."""
    problem, rows = dynamics.problem, []
    idle, impulses = 0 * dynamics.weights, np.eye(len(dynamics.weights))
    for fraction, state in zip(fractions, x, strict=True):
        t = fraction * problem.horizon
        gains = np.array([dynamics.rate(t, state, u) for u in impulses]) - dynamics.rate(
            t, state, idle
        )
        decay = np.maximum(-dynamics.jacobian(t, state, idle).diagonal(), 0)
        time = t * (1 - fraction)
        rows.append(
            np.sqrt(2 * problem.noise * (gains**2).sum(axis=0) * time / (1 + 2 * decay * time))
        )
    return np.array(rows)
