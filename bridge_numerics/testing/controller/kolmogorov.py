"""The feedback of a noisy landscape of one or two coordinates, by the Cole-Hopf transform.

With the value −θ log ψ, the HJB equation is the linear backward Kolmogorov equation

    ψ_t + b·∇ψ + D Δψ − V ψ/θ = 0,      ψ(T) = exp(−Ψ/θ),      u = 2D ∇log ψ

It is solved by central differences and explicit steps, which keep the digits of a tiny ψ.
"""

from typing import Any

import jax
import numpy as np
from scipy.interpolate import RegularGridInterpolator

from bridge_numerics.apic.scheme import temperature
from bridge_numerics.problem.problem import depends_on_time
from bridge_numerics.problem.switching import breakpoints
from bridge_numerics.testing.dynamics import Dynamics
from bridge_theory.models import LandscapeModel

# Cells along each axis of the coarse grid, by its dimensions. The fine one has twice these.
_CELLS = {1: 150, 2: 64}
# Each box reaches this many deviations of the noise beyond the states. The second is wider, so
# that the difference between the two shows the walls' effect too.
_DEVIATIONS = (3.5, 4.0)
_FEWEST_STEPS, _MOST_STEPS = 200, 20_000


def applies(dynamics: Dynamics) -> bool:
    """Whether it is a landscape with so few coordinates, and with the built-in controls."""
    model = dynamics.problem.model
    return isinstance(model, LandscapeModel) and len(model.coordinates) <= 2 and not model.inputs


def controls(dynamics: Dynamics, t: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
    """The controls at these times and states, on a coarse grid and on a fine one."""
    problem = dynamics.problem
    spread = np.sqrt(2 * problem.noise * problem.horizon)
    places = np.vstack([x, dynamics.initial, dynamics.task.ends[0]])
    found = []
    for refinement, deviations in enumerate(_DEVIATIONS, 1):
        low, high = places.min(0) - deviations * spread, places.max(0) + deviations * spread
        axes = np.linspace(low, high, refinement * _CELLS[len(low)] + 1).T
        found.append(2 * problem.noise * _log_slopes(dynamics, axes, t, x))
    return found


@jax.jit
def _terms(system: Any, goal: Any, t: Any, points: Any) -> Any:
    """b, V and Ψ at each point."""

    def at(x: Any) -> Any:
        return system.drift(t, x), system.running_cost(t, x), system.terminal_cost(t, x, goal)

    return jax.vmap(at)(points)


def _log_slopes(dynamics: Dynamics, axes: np.ndarray, t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """∇log ψ at each time and state, or NaN. Midpoint steps alternate with the decay by V."""
    problem, task, spacing = dynamics.problem, dynamics.task, axes[:, 1] - axes[:, 0]
    mesh, theta = np.stack(np.meshgrid(*axes, indexing="ij"), -1), temperature(problem)

    def terms(time: float) -> list[np.ndarray]:
        values = _terms(task.system, task.goal[0], time, mesh.reshape(-1, len(axes)))
        return [np.array(x).reshape(*mesh.shape[:-1], *x.shape[1:]) for x in values]

    def generator(drift: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """The rates of a jump up and down along each axis. None is negative."""
        flow = np.moveaxis(drift / (2 * spacing), -1, 0)
        spreads = (
            np.maximum(problem.noise / h**2, np.abs(v)) for h, v in zip(spacing, flow, strict=True)
        )
        return [(s + v, s - v) for s, v in zip(spreads, flow, strict=True)]

    def rate(psi: np.ndarray) -> np.ndarray:
        total = np.zeros_like(psi)
        for axis, (up, down) in enumerate(jumps):
            lower, upper = ((slice(None),) * axis + (s,) for s in (slice(-1), slice(1, None)))
            change = psi[upper] - psi[lower]
            total[lower] += up[lower] * change
            total[upper] -= down[upper] * change
        return total

    now, slopes, varies = problem.horizon, np.nan * x, depends_on_time(problem.model)
    drift, running, final = terms(now)
    psi, jumps = np.exp((final.min() - final) / theta), generator(drift)
    for stop in np.unique([*t, *breakpoints(problem)])[::-1]:
        while now > max(stop, t.min()):
            fastest = np.max(sum(up + down for up, down in jumps))
            if not fastest * problem.horizon < _MOST_STEPS:
                return slopes
            h = min(0.9 / fastest, problem.horizon / _FEWEST_STEPS, now - stop)
            if varies:
                drift, running, _ = terms(now - h / 2)
                jumps = generator(drift)
            decay = np.exp(h * (running.min() - running) / (2 * theta))
            psi = decay * psi
            psi = decay * (psi + h * rate(psi + h / 2 * rate(psi)))
            psi, now = psi / psi.max(), stop if h == now - stop else now - h
        gradient = np.reshape(np.gradient(np.log(psi), *spacing), (len(axes), *psi.shape))
        interpolated = RegularGridInterpolator(tuple(axes), np.moveaxis(gradient, 0, -1))
        slopes[t == stop] = interpolated(x[t == stop])
    return slopes
