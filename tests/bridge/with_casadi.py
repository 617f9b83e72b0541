"""A bounded field, which we solve by shooting, and a separate transcription of it for IPOPT."""

import casadi
import numpy as np

import bridge_numerics as bn

_QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}


def tracking(cells, steps, growth=1.0, limit=1.0):
    """A bistable medium follows a moving pattern, under a bounded source that covers a disc."""
    reaction = "0.01*laplacian(c) + growth*(c - c^3) + where((x-0.5)^2 + (y-0.5)^2 < 0.16, u, 0)"
    running = "5*(c - sin(pi*x)*sin(2*pi*y)*sin(2*t))^2"
    return bn.load_problem(
        {
            "model": {"kind": "field", "fields": ["c"], "reaction": [reaction]},
            "parameters": {"growth": growth},
            "inputs": {"u": {"weight": 0.05, "bounds": [-limit, limit]}},
            "domain": {"coordinates": ["x", "y"], "bounds": [[0, 1]] * 2, "shape": [cells] * 2},
            "control": {"horizon": 1, "steps": steps, "running_cost": running, "terminal_cost": 0},
            "states": {"initial": "0.2*cos(pi*x)"},
        }
    )


def tracking_cost(cells, steps, growth=1.0, limit=1.0):
    """Direct transcription with the five-point Laplacian and the midpoint rule.

    `steps` is their number, or the nodes of uneven ones.
    """
    times = steps if np.ndim(steps) else np.linspace(0, 1, steps + 1)
    steps, durations = len(times) - 1, casadi.diag(np.diff(times))
    x, y = (a.ravel() for a in (np.indices((cells, cells)) + 0.5) / cells)
    slopes = casadi.sparsify(casadi.DM(np.diff(np.eye(cells), axis=0) * cells))
    line, same = -slopes.T @ slopes, casadi.DM.eye(cells)
    laplacian = casadi.kron(line, same) + casadi.kron(same, line)
    disc = np.flatnonzero((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.16)
    spread = casadi.DM.eye(cells**2)[:, disc.tolist()]
    opti = casadi.Opti()
    later, source = opti.variable(cells**2, steps), opti.variable(len(disc), steps)
    path = casadi.horzcat(casadi.DM(0.2 * np.cos(np.pi * x)), later)
    c, t = (path[:, 1:] + path[:, :-1]) / 2, (times[1:] + times[:-1]) / 2
    rate = 0.01 * laplacian @ c + growth * (c - c**3) + spread @ source
    wanted = np.outer(np.sin(np.pi * x) * np.sin(2 * np.pi * y), np.sin(2 * t))
    costs = 5 * casadi.sum1((c - wanted) ** 2) + 0.025 * casadi.sum1(source**2)
    opti.minimize(steps * costs @ np.diff(times))
    opti.subject_to(steps * (path[:, 1:] - path[:, :-1] - rate @ durations) == 0)
    opti.subject_to(opti.bounded(-limit, casadi.vec(source), limit))
    opti.solver("ipopt", _QUIET | {"detect_simple_bounds": True})
    return opti.solve().value(opti.f) / (steps * cells**2)
