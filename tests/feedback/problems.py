"""Problems with feedback, and Riccati's equation integrated by SciPy as their reference."""

from functools import cache

import numpy as np
from scipy.integrate import solve_ivp

import bridge_numerics as bn


def landscape(drift, initial, target, inputs=None, **control):
    names = ["x", "y"][: len(drift)]
    return {
        "model": {"kind": "landscape", "coordinates": names, "drift": drift},
        "control": {"horizon": 1.0} | control,
        "states": {"initial": initial, "target": target},
    } | ({"inputs": inputs} if inputs else {})


def field(shape, reaction, initial, target, boundary="no-flux", controls=("reaction",), **control):
    axes, names = ["x", "y"][: len(shape)], ["a", "b"][: len(reaction)]
    return {
        "model": {"kind": "field", "fields": names, "reaction": reaction, "controls": [*controls]},
        "domain": {
            "coordinates": axes,
            "bounds": [[0, 1]] * len(shape),
            "shape": shape,
            "boundary": boundary,
        },
        "control": {"horizon": 1.0, "steps": 32, "terminal_weight": 10.0} | control,
        "states": {"initial": initial, "target": target},
    }


def solved(tables):
    run = bn.solve(bn.load_problem(tables))
    assert run.converged
    return run, run.controller()


@cache
def unstable():
    """ẋ = 2x + u, towards a soft target."""
    return solved(landscape(["2*x"], [0.5], [1.0], terminal_weight=20.0))


@cache
def bounded():
    """An unstable point with two coordinates, whose one input rests at each bound for a while."""
    inputs = {"u": {"bounds": [-2.5, 2.5]}}
    return solved(landscape(["y", "sin(x) + u"], [0, 0], [1, 0], inputs, terminal_weight=60.0))


def riccati(a, b, q, r, final, times, horizon=1.0):
    """K at each of the rising `times`. `a` may be a function of time."""
    size, gain = len(b), np.linalg.solve(r, b.T)

    def rate(t, flat):
        p, now = flat.reshape(size, size), a(t) if callable(a) else a
        return -(q + now.T @ p + p @ now - p @ b @ gain @ p).ravel()

    span = (horizon, times[0])
    found = solve_ivp(rate, span, final.ravel(), "DOP853", times[::-1], rtol=1e-9, atol=1e-12)
    return -gain @ found.y.T[::-1].reshape(-1, size, size)


def laplacian(cells, periodic=False):
    """On the unit interval."""
    steps = np.diff(np.eye(cells), axis=0, append=np.eye(1, cells, 0 if periodic else cells - 1))
    return -(steps.T @ steps) * cells**2


def response(run, law, t, change):
    """What the law adds for this `change` of the state, at the node nearest to `t`."""
    k = np.abs(run.t - t).argmin()
    return run.t[k], law(run.t[k], run.state[k] + change) - run.control[k]
