"""Hamilton's equations of a field on one grid, in the modes of its Laplacian.

    ẋ = ∂H/∂p,    Λ̇ = −(∂H/∂x) / volume,    p = volume · Λ

A point of phase space is (2, d): the amplitudes of x, and those of Λ. Paths have time first.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled, compiled_stencil
from bridge_numerics.discretise.grid.system import Grid
from bridge_numerics.discretise.task import Task

# A compiled program takes about this many values at a call, and a fixed number of nodes, so that
# it serves any number of steps.
_VALUES_AT_A_CALL, _MOST_NODES_AT_A_CALL = 16_384, 32


class Modes:
    """The discretised problem of `task`. Its state has the `shape` (fields, *grid)."""

    def __init__(self, task: Task) -> None:
        assert isinstance(task.system, Grid)
        self.task, self.system = task, jax.device_put(task.system)
        self.shape, self.size = task.system.spectrum.shape, task.initial.size
        self.nodes_at_a_call = int(
            np.clip(_VALUES_AT_A_CALL // self.size, 1, _MOST_NODES_AT_A_CALL)
        )
        ends = self.amplitudes(np.stack([task.initial, task.goal], axis=1))
        self.initial, self.goal = ends[0]
        self.pinned = task.free[-1] == 0

    def amplitudes(self, values: np.ndarray) -> np.ndarray:
        """A path of values in the cells, (nodes, 2, d), in modes."""
        return self._mapped(partial(_forward, self.system.spectrum), values)

    def values(self, path: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The inverse of `amplitudes`. It is written into `out`, which may be `path`."""
        return self._mapped(partial(_backward, self.system.spectrum), path, out=out)

    def rates(self, t: np.ndarray, path: np.ndarray) -> np.ndarray:
        """(ẋ, Λ̇) at each node."""
        spectrum = self.system.spectrum

        def at(t: np.ndarray, points: np.ndarray) -> Array:
            return _forward(spectrum, _flow(self.system, t, _backward(spectrum, points))[0])

        return self._mapped(at, t, path)

    def changes(
        self, t: np.ndarray, values: np.ndarray, change: np.ndarray, gain: float = 1.0
    ) -> np.ndarray:
        """The derivative of `rates` along `change`, at the `values` in the cells.

        `gain` multiplies the response of the control to the costate.
        """
        spectrum = self.system.spectrum

        def at(t: np.ndarray, values: np.ndarray, change: np.ndarray) -> Array:
            moved = _backward(spectrum, change)
            return _forward(spectrum, _tangent(self.system, np.float64(gain), t, values, moved))

        return self._mapped(at, t, values, change)

    def changes_in_cells(self, t: np.ndarray, values: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The same, for a `change` and a result that are values in the cells."""
        tangent = partial(_tangent, self.system, np.float64(1))
        return self._mapped(tangent, t, values, change)

    def running_cost(self, t: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The cost per unit time at each node, with the control's."""
        return self._mapped(lambda *rows: _flow(self.system, *rows)[1], t, values)

    def terminal(self, state: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The amplitudes of δΨ/δx at the last `state`, and of its derivative along `change`."""
        slopes = self.terminal_in_cells(*self.values(np.stack([state, change])[None])[0])[1]
        return self.amplitudes(slopes[None])[0]

    def terminal_in_cells(self, state: np.ndarray, change: np.ndarray) -> tuple[float, np.ndarray]:
        """Ψ, and those two slopes, all as values in the cells."""
        horizon, goal = np.float64(self.task.horizon), self.task.goal[0]
        cost, slopes = _terminal(self.system, horizon, state, change, goal)
        return float(cost), np.asarray(slopes)

    def wavenumbers(self, field: int) -> list[np.ndarray]:
        """The wavenumber of each mode along each axis, in half waves. It is signed if periodic."""
        found = []
        for cells, boundary in zip(
            self.shape[1:], self.system.spectrum.boundaries[field], strict=True
        ):
            index, waves = np.arange(cells), boundary.waves
            signed = np.where(2 * index > cells, index - cells, index)
            found.append(2.0 * signed if waves.period == 1 else index + waves.shift)
        return found

    def shared_with(self, coarse: "Modes") -> np.ndarray:
        """The index on this grid of each mode of a grid with no more cells."""
        places = np.arange(self.size).reshape(self.shape)
        found = []
        for field, own in enumerate(places):
            axes = zip(coarse.wavenumbers(field), coarse.shape[1:], self.shape[1:], strict=True)
            kept = [np.arange(few) + (k < 0) * (many - few) for k, few, many in axes]
            found.append(own[np.ix_(*kept)].ravel())
        return np.concatenate(found)

    def _mapped(
        self, function: Callable[..., Any], *arrays: np.ndarray, out: np.ndarray | None = None
    ) -> np.ndarray:
        count, batch = len(arrays[0]), self.nodes_at_a_call
        for first in range(0, count, batch):
            rows: Any = slice(first, first + batch)
            if first + batch > count:
                rows = np.minimum(np.arange(first, first + batch), count - 1)
            part = np.asarray(function(*(each[rows] for each in arrays)))
            if out is None:
                out = np.empty((count, *part.shape[1:]))
            out[first : first + batch] = part[: count - first]
        assert out is not None
        return out


@compiled
def _forward(spectrum: Any, values: Array) -> Array:
    return jax.vmap(jax.vmap(spectrum.forward))(values)


@compiled
def _backward(spectrum: Any, amplitudes: Array) -> Array:
    return jax.vmap(jax.vmap(spectrum.backward))(amplitudes)


@jax.jit  # Traced once, for both programs.
def _rates(system: Grid, t: Array, x: Array, costate: Array) -> tuple[Array, Array]:
    force, velocity = system.flow(t, x, system.volume * costate)
    return velocity, -force / system.volume


@compiled_stencil
@partial(jax.vmap, in_axes=(None, 0, 0))
def _flow(system: Grid, t: Array, point: Array) -> tuple[Array, Array]:
    x, costate = point
    actuation = system.actuation(t, x)
    cost = system.running_cost(t, x) + actuation.cost(actuation.optimal(system.volume * costate))
    return jnp.stack(_rates(system, t, x, costate)), cost


@compiled_stencil
@partial(jax.vmap, in_axes=(None, None, 0, 0, 0))
def _tangent(system: Grid, gain: Array, t: Array, point: Array, change: Array) -> Array:
    rates, (dx, dcostate) = partial(_rates, system, t), change
    velocity = jax.jvp(rates, tuple(point), (dx, gain * dcostate))[1][0]
    return jnp.stack([velocity, jax.jvp(rates, tuple(point), (dx, dcostate))[1][1]])


@compiled
def _terminal(system: Grid, t: Array, x: Array, change: Array, goal: Array) -> tuple[Array, Array]:
    with_slope = jax.value_and_grad(lambda x: system.terminal_cost(t, x, goal))
    (cost, slope), (_, bend) = jax.jvp(with_slope, (x,), (change,))
    return cost, jnp.stack([slope, bend]) / system.volume
