"""The cost of a path on the grid, by the midpoint rule, and its first two derivatives.

On each step the path fixes the rate r = Δφ/Δt − b that the controls must supply, and with it the
costate Λ = −A⁻¹r. Stationary paths solve Hamilton's equations by the implicit midpoint rule,
which is symplectic and of second order. Values are sums over cells and steps, without Δt Δz.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled_stencil
from bridge_numerics.discretise.grid.equation import Equation, Gains
from bridge_numerics.grid.metric import Metric


class Physics(NamedTuple):
    """b, the summed running cost and its gradient, and A, in one state for each step."""

    drift: np.ndarray
    running: float
    toll: np.ndarray | float
    metric: Metric


@dataclass(frozen=True)
class Action:
    """The cost as a function of the path, (steps + 1, fields, *grid).

    What only `slack` can supply is driven to zero through `multipliers`, the last costates.
    """

    equation: Equation
    times: np.ndarray
    goal: np.ndarray
    exact: bool
    slack: np.ndarray
    multipliers: np.ndarray | float = 0.0

    @property
    def dt(self) -> float:
        """The step."""
        return float(self.times[1] - self.times[0])

    @property
    def unit(self) -> float:
        """Δt Δz, which turns a value into a cost."""
        return self.dt * float(np.prod(self.equation.mesh.spacing))

    @property
    def free(self) -> slice:
        """The nodes that may move."""
        return slice(1, -1 if self.exact else None)

    def physics(self, times: np.ndarray, states: np.ndarray) -> Physics:
        """The model in one state for each step."""
        drift, running, gains = _host(_passive(self.equation, times, states))
        values, toll = running or (0.0, 0.0)
        metric = Metric(self.equation, gains, self.slack, len(times))
        return Physics(drift, float(np.sum(values)), toll, metric)

    def hamiltonian(self, times: np.ndarray, states: np.ndarray, costates: np.ndarray) -> float:
        """H, summed over the steps."""
        drift, running, _, metric = self.physics(times, states)
        return dot(costates, drift - metric.apply(costates) / 2) + running

    def terminal(self, state: np.ndarray, direction: np.ndarray) -> tuple[Any, Any, Any]:
        """Ψ, its gradient, and its Hessian times `direction`, each over Δt."""
        if self.equation.terms.terminal_cost == 0:
            weight, miss = self.equation.terminal_weight / self.dt, state - self.goal
            return weight / 2 * np.sum(miss**2), weight * miss, weight * direction
        parts = _host(_terminal(self.equation, self.times[-1], state, self.goal, direction))
        return parts[0] / self.dt, parts[1] / self.dt, parts[2] / self.dt


class Point:
    """One path, with its value. Derivatives are taken in the free nodes, when first asked for."""

    def __init__(self, action: Action, path: np.ndarray) -> None:
        self.action, self.path = action, path
        self.times, self.middles = midpoints(action.times), midpoints(path)
        drift, running, self._toll, self.metric = action.physics(self.times, self.middles)
        self.rate = np.diff(path, axis=0) / action.dt - drift
        self.value = self.cost = np.inf
        if not (np.isfinite(self.rate).all() and self.metric.is_valid):
            return
        slack = action.slack.reshape(self.metric.column)
        remembered = slack * action.multipliers
        self.costate = self.metric.solve(remembered - self.rate)
        self.slip = slack * self.costate - remembered
        stated = running + action.terminal(path[-1], path[-1])[0]
        effort = dot(self.costate, remembered - self.rate) / 2
        if np.isfinite(effort + stated):
            self.value = effort + stated - np.sum(remembered * action.multipliers) / 2
            self.cost = action.unit * (
                effort + stated - dot(slack * self.costate, self.costate) / 2
            )

    @cached_property
    def force(self) -> np.ndarray:
        """∂H/∂φ on each step. H is quadratic in Λ, so its slope at Λ/2 carries it from 0 to Λ."""
        *state, costate = self._operands
        return self._toll + np.asarray(_pull(*state, self.costate / 2, costate))

    @cached_property
    def gradient(self) -> np.ndarray:
        """The derivative of the value."""
        end = self.action.terminal(self.path[-1], self.path[-1])[1]
        return self._on_nodes(self.force, self.costate, end)

    def curvature(self, direction: np.ndarray) -> np.ndarray:
        """The Hessian times `direction`."""
        change = np.zeros_like(self.path)
        change[self.action.free] = direction
        force, drift = self.linearised(midpoints(change))
        unmet = change[:-1] - change[1:]
        unmet /= self.action.dt
        unmet += drift
        costate = self.metric.solve(unmet)
        force = force + np.asarray(_pull(*self._operands, costate))
        end = 0.0 if self.action.exact else self.action.terminal(self.path[-1], change[-1])[2]
        return self._on_nodes(force, costate, end)

    def linearised(self, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The changes in ∂H/∂φ and ∂H/∂Λ when the midpoints change, at a fixed costate."""
        return _host(_push(*self._operands, change))

    def state_cost_curvature(self, change: np.ndarray) -> np.ndarray:
        """The Hessian of the running cost times `change`, on each step."""
        return np.asarray(_push(*self._operands[:3], np.zeros_like(change), change)[0])

    @cached_property
    def _operands(self) -> tuple[Any, ...]:
        return (self.action.equation, *jax.device_put((self.times, self.middles, self.costate)))

    def _on_nodes(self, force: np.ndarray, costate: np.ndarray, end: Any) -> np.ndarray:
        half, momentum = force / 2, costate / self.action.dt
        nodes = half - momentum
        nodes[:-1] += half[1:]
        nodes[:-1] += momentum[1:]
        nodes[-1] += end
        return nodes[:-1] if self.action.exact else nodes


def midpoints(nodes: np.ndarray) -> np.ndarray:
    """The mean of each pair of neighbours along the first axis."""
    return (nodes[1:] + nodes[:-1]) / 2


def dot(left: np.ndarray, right: np.ndarray) -> float:
    """The sum of products, on one thread: waking BLAS's pool costs more than the sum."""
    return float(np.einsum("i,i", left.ravel(), right.ravel()))


def _host(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


@compiled_stencil
def _passive(equation: Equation, times: Array, states: Array) -> tuple[Array, Any, Gains]:
    """b, the running cost with its gradient, and the gains: of one step if they never change."""
    uniform, costed = equation.terms.uniform, equation.terms.running_cost != 0

    def step(t: Array, state: Array) -> Any:
        running = jax.value_and_grad(equation.running_cost, 1)(t, state) if costed else None
        return equation.rate(t, state), running, None if uniform else equation.gains(t, state)

    drift, running, gains = _each_step(step, times, states)
    return drift, running, jax.vmap(equation.gains)(times[:1], states[:1]) if uniform else gains


@compiled_stencil
def _push(equation: Equation, *arrays: Array) -> tuple[Array, Array]:
    def step(t: Array, state: Array, costate: Array, change: Array) -> Any:
        return jax.jvp(lambda x: equation.flow(t, x, costate), (state,), (change,))[1]

    return _each_step(step, *arrays)


@compiled_stencil
def _pull(equation: Equation, *arrays: Array) -> Array:
    def step(t: Array, state: Array, costate: Array, change: Array) -> Array:
        return jax.jvp(lambda p: equation.flow(t, state, p)[0], (costate,), (change,))[1]

    return _each_step(step, *arrays)


@compiled_stencil
def _terminal(equation: Equation, t: Array, state: Array, goal: Array, direction: Array) -> Any:
    slope = jax.value_and_grad(lambda x: equation.terminal_cost(t, x, goal))
    (value, gradient), (_, curvature) = jax.jvp(slope, (state,), (direction,))
    return value, gradient, curvature


def _each_step(function: Callable[..., Any], *arrays: Array) -> Any:
    """Map over the first axis in turn. A step stays in the cache, which `vmap` would overflow."""
    return jax.lax.map(lambda step: function(*step), arrays)
