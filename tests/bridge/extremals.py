"""Runs of general problems, built from closed forms with no solver."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

import bridge_numerics as bn
from bridge_numerics import Run
from bridge_numerics.runs.multipliers import multiplier_details


def stated(drift, inputs, control, initial, target=None, **constraints):
    names = ["x", "v"][: len(drift)]
    tables = {
        "model": {"kind": "landscape", "coordinates": names, "drift": drift},
        "inputs": inputs,
        "control": control,
        "states": {"initial": initial} | ({} if target is None else {"target": target}),
    }
    return bn.load_problem(tables | ({"constraints": constraints} if constraints else {}))


def run_of(problem, t, state, control, costate, cost, **multipliers):
    """Each array is a list of columns, and a column may be a number."""
    x, u, p = (np.transpose([c + 0 * t for c in each]) for each in (state, control, costate))
    problem = problem.at_horizon(t[-1])
    details = multiplier_details(problem, t, multipliers)
    return Run(problem, "bridge", t, x, u, p, 0 * t, cost, True, details=details)


def with_multipliers(run, **values):
    return replace(run, details=multiplier_details(run.problem, run.t, values))


def bryson_denham(limit=1 / 9, steps=90, length=1.0):
    """x'' = u turns round under a ceiling, which it follows from 3 limit to 1 - 3 limit."""
    ceiling = {"path": f"x <= {limit * length!r}"}
    inputs = {"u": {"weight": length**-2}}
    problem = stated(["v", "u"], inputs, {"horizon": 1}, [0, length], [0, -length], ceiling=ceiling)
    t = np.linspace(0, 1, steps + 1)
    side, rest = np.sign(0.5 - t), np.maximum(1 - np.minimum(t, 1 - t) / (3 * limit), 0)
    state = [length * limit * (1 - rest**3), length * side * rest**2]
    u, atom = -2 / (3 * limit) * rest, 2 / (9 * limit**2) / length
    eta = atom * (1.0 * (t > 3 * limit + 1e-9) + (t > 1 - 3 * limit + 1e-9))
    costate = [atom - eta, -u / length]
    return run_of(problem, t, state, [length * u], costate, 4 / (9 * limit), ceiling=eta)


def minimum_time(switch=1.0, horizon=(0.1, 10)):
    """Full thrust and then full braking. It is optimal if the switch is at 1, where p_v = 0."""
    inputs = {"u": {"weight": 0, "bounds": [-1, 1]}}
    control = {"horizon": list(horizon), "running_cost": "1"}
    t = np.append(np.linspace(0, switch - 1e-8, 21), np.linspace(switch + 1e-8, 2, 21))
    late = np.maximum(t - switch, 0)
    x, v = t**2 / 2 - late**2, t - 2 * late
    problem = stated(["v", "u"], inputs, control, [0, 0], [x[-1], v[-1]])
    return run_of(problem, t, [x, v], [np.sign(switch - t)], [-1, t - 1], 2.0)


def moving_trap(speed=1 / 3):
    """The bead moves at a constant speed, which is best at 1/3."""
    control = {"horizon": 1, "running_cost": "(u - x)^2", "terminal_cost": "(1 - x)^2/2"}
    problem, t = stated(["u - x"], {"u": {"weight": 0}}, control, [0]), np.linspace(0, 1, 21)
    cost = speed**2 + (1 - speed) ** 2 / 2
    return run_of(problem, t, [speed * t], [speed * (t + 1)], [-2 * speed], cost)


def timed_push(horizon=1.0, limits=(0.1, 10), charge="0.5", cost=None):
    """Cover a unit of length, at the cost 1/2T and a charge for the time."""
    control = {"horizon": list(limits), "running_cost": charge}
    problem, t = stated(["u"], {"u": {}}, control, [0], [1]), np.linspace(0, horizon, 21)
    cost = 1 / (2 * horizon) + (horizon / 2 if cost is None else cost)
    return run_of(problem, t, [t / horizon], [1 / horizon], [-1 / horizon], cost)


def soft_threshold(sparsity=0.5, stated_sparsity=0.5):
    """x'' = u reaches 1 under the costate p_v = t - 1, so u = max(1 - t - sparsity, 0)."""
    t, on = np.linspace(0, 1, 41), 1 - sparsity
    u = np.maximum(on - t, 0)
    x, v = on**2 * t / 2 - (on**3 - u**3) / 6, (on**2 - u**2) / 2
    inputs = {"u": {"sparsity": stated_sparsity}}
    problem = stated(["v", "u"], inputs, {"horizon": 1}, [0, 0], [x[-1], "free"])
    return run_of(problem, t, [x, v], [u], [-1, t - 1], on**3 / 6 + stated_sparsity * on**2 / 2)


def singular_arc(turn=1.0):
    """x falls at full speed until `turn` and then rests. That is best at x = 0, with u = 0."""
    control = {"horizon": 2, "running_cost": "x^2/2", "terminal_cost": 0}
    problem = stated(["u"], {"u": {"weight": 0, "bounds": [-1, 1]}}, control, [1])
    t = np.append(np.linspace(0, turn - 1e-8, 21), np.linspace(turn + 1e-8, 2, 21))
    x, rest = 1 - np.minimum(t, turn), 1 - turn
    p = (x**2 - rest**2) / 2 + rest * (2 - np.maximum(t, turn))
    cost = (1 - rest**3) / 6 + rest**2 * (2 - turn) / 2
    return run_of(problem, t, [x], [-1.0 * (t < turn)], [p], cost)


def branch(near):
    """A stationary constant input under H = (u² - 1)² + u/10. The well near -1 is the deeper."""
    u = brentq(lambda u: 4 * u * (u**2 - 1) + 0.1, near - 0.3, near + 0.3)
    control = {"horizon": 1, "running_cost": "(u^2 - 1)^2", "terminal_cost": "x/10"}
    problem, t = stated(["u"], {"u": {"weight": 0}}, control, [0]), np.linspace(0, 1, 11)
    return run_of(problem, t, [u * t], [u], [0.1], (u**2 - 1) ** 2 + u / 10)


def fitted_slope(slope=0.6):
    """A static speed k at the cost k²/2 + ∫ (x - t)² 3/2 dt + (k - 0.8)²/2. It is best at 0.6."""
    control = {"horizon": 1, "running_cost": "3*(x - t)^2/2", "terminal_cost": "(k - 0.8)^2/2"}
    problem, t = stated(["k"], {"k": {"static": True}}, control, [0]), np.linspace(0, 1, 21)
    cost = (slope**2 + (slope - 1) ** 2 + (slope - 0.8) ** 2) / 2
    return run_of(problem, t, [slope * t], [slope], [1.5 * (slope - 1) * (1 - t**2)], cost)


def budget(speed=0.5):
    """Go as far as ∫ u² dt <= 1/4 allows."""
    control, limit = {"horizon": 1, "terminal_cost": "-x"}, {"total": "u^2 <= 0.25"}
    problem = stated(["u"], {"u": {"weight": 0}}, control, [0], fuel=limit)
    t = np.linspace(0, 1, 11)
    return run_of(problem, t, [speed * t], [speed], [-1], -speed, fuel=1 / (2 * speed))


def fence(end=1.0):
    """A free start is drawn to 0 by its own cost, and the end must pass 1. So x = cosh t/cosh 1."""
    control = {"horizon": 1, "running_cost": "x^2/2", "terminal_cost": 0}
    problem = stated(["u"], {"u": {}}, control, ["free"], past={"final": "x >= 1"})
    t = np.linspace(0, 1, 201)
    x, u = end * np.cosh(t) / np.cosh(1), end * np.sinh(t) / np.cosh(1)
    return run_of(problem, t, [x], [u], [-u], end**2 * np.tanh(1) / 2, past=u[-1])


def capped_growth():
    """x grows as fast as u <= x allows. H is linear in u, and μ = -p is a function."""
    control = {"horizon": 1, "terminal_cost": "-x"}
    problem = stated(["u"], {"u": {"weight": 0}}, control, [1], cap={"path": "u <= x"})
    t = np.linspace(0, 1, 201)
    p = -np.exp(1 - t)
    return run_of(problem, t, [np.exp(t)], [np.exp(t)], [p], -np.e, cap=p - p[0])
