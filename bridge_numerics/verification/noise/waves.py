"""A field on a grid as a process in the amplitudes of its long waves (Galerkin's method).

The waves are the Laplacian's modes under the field's own walls. Those that relax within a step or
two of the output are left out: no record shows their noise, and their costate is small.
"""

from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.actuation import ratio
from bridge_numerics.discretise.build import task_of
from bridge_numerics.discretise.grid.system import Grid, flattened
from bridge_numerics.problem import Problem
from bridge_numerics.verification.noise.process import FEWEST_WAVES, Process

# At most this many waves are followed, since the work and the paths needed grow with them.
_MOST_WAVES = 64
# A wave is resolved if its rate times the output's step is under this.
_RESOLVED = 0.5
# So many random displacements estimate the rate of every wave.
_PROBES = 16
# So many values are evaluated at once.
_BATCH = 2**18


class Waves(Process):
    """The waves that the times `t` resolve, about the states `x`, (nodes, paths, d).

    `resolved` says whether there are enough of them to judge.
    """

    def __init__(self, problem: Problem, t: np.ndarray, x: np.ndarray) -> None:
        self.problem, self.task = problem, task_of(problem, steered=False)
        assert isinstance(self.task.system, Grid)
        self.system, count, size = self.task.system, len(problem.start.values), x.shape[2]
        wavenumbers, errors = _wavenumbers(problem)
        generator = np.random.default_rng(0)
        nodes = np.linspace(0, len(t) - 1, _PROBES).astype(int)
        signs = generator.choice([-1.0, 1.0], (_PROBES, size))
        # A probe of one field at a time leaves out the coupling, whose units differ.
        own = np.repeat(np.eye(count), size // count, axis=1)
        rates = sum(
            np.asarray(_rates(self.system, t[nodes], x[nodes, 0], signs * each)) for each in own
        )
        slow = np.abs(np.mean(rates, axis=0)).reshape(count, -1) * np.diff(t).max() <= _RESOLVED
        order = np.argsort(wavenumbers, kind="stable")
        resolved = int(np.cumprod(slow.all(axis=0)[order]).sum())
        each = max(1, min(resolved, _MOST_WAVES // count))
        self.resolved = each >= FEWEST_WAVES
        chosen = (np.arange(count)[:, None] * len(order) + order[:each]).ravel()
        units = np.zeros((len(chosen), size))
        units[np.arange(len(chosen)), chosen] = 1
        self.modes = np.asarray(_modes(self.system, units))
        self.variables, self.ranks = np.divmod(np.arange(count * each), each)
        self.space_error = errors[order[self.ranks]]
        # The shorter half of the waves stands in for those that are left out.
        self.longer = (self.ranks < (each + 1) // 2) | (each == len(order))
        self.left_out = max(1.0, 2 * (resolved - each) / each)
        idle = np.zeros((1, 1, self.system.weights.size))
        shown = self.task.layout.controls(idle)["control"]
        if self.task.layout.pack_controls(shown, 1) is None:
            self.control_shapes = []
        else:
            self.control_shapes = [shown.shape[1:]]

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        return x @ self.modes.T

    def costate_of(self, given: np.ndarray) -> np.ndarray:
        return self.task.layout.volume * self.coordinates(given)

    def drift(self, t: float, x: np.ndarray) -> np.ndarray:
        return self._on_paths(_drift, t, x)

    def forcing(self, t: float, x: np.ndarray, control: np.ndarray) -> np.ndarray:
        vectors = self.task.layout.pack_controls(control, 1)
        assert vectors is not None
        return self._on_paths(_forcing, t, x, vectors[:, 0])

    def terms(self, t: float, x: np.ndarray, p: np.ndarray, coarse: bool) -> np.ndarray:
        found = self._on_paths(_terms, t, x, p).swapaxes(0, 1)
        if not coarse or self.longer.all():
            return found
        truncated = self._on_paths(_terms, t, x, p * self.longer).swapaxes(0, 1)
        return found + self.left_out * self.longer * (truncated - found)

    def terminal_slope(self, x: np.ndarray) -> np.ndarray:
        goal = np.broadcast_to(self.task.goal[0], (len(x), *self.task.goal.shape[1:]))
        return self._on_paths(_terminal_slope, self.problem.horizon, x, goal)

    def goal(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        problem = self.problem
        held = problem.constrained.reshape(len(problem.start.values), -1)[:, 0]
        target = problem.initial if problem.target is None else problem.target
        return np.broadcast_to(target.ravel(), x.shape), held[self.variables]

    def response(self, t: float, x: np.ndarray) -> np.ndarray:
        return self._on_paths(_response, t, x)

    def covariance(self, t: float, x: np.ndarray, noises: tuple[float, float]) -> np.ndarray:
        thetas = 2 * np.array(noises) * (self.problem.gamma_u, self.problem.gamma_v)
        return self._on_paths(_covariance, t, x, np.tile([*thetas, 2 * noises[0]], (len(x), 1)))

    def _on_paths(self, function: Any, t: float, *arrays: np.ndarray) -> np.ndarray:
        count = max(1, _BATCH // arrays[0].shape[1])
        batches = ([x[k : k + count] for x in arrays] for k in range(0, len(arrays[0]), count))
        return np.concatenate(
            [_mapped(function)(self.system, self.modes, np.float64(t), tuple(x)) for x in batches]
        )


def _wavenumbers(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """k² of each mode, and the error (kh)²/12 of second differences on it."""
    domain = problem.domain
    assert domain is not None
    axes = []
    for cells, length, periodic in zip(domain.shape, domain.lengths, domain.periodic, strict=True):
        index = np.arange(cells)
        halves = 2 * np.minimum(index, cells - index) if periodic else index
        axes.append(np.pi * halves / length)
    grid = np.meshgrid(*axes, indexing="ij")
    # A wall may shift a mode by up to half a wave.
    phases = [k * h + np.pi / n for k, h, n in zip(grid, domain.spacing, domain.shape, strict=True)]
    return np.sum(np.square(grid), axis=0).ravel(), np.max(np.square(phases), axis=0).ravel() / 12


@compiled
@partial(jax.vmap, in_axes=(None, 0, 0, 0))
def _rates(system: Grid, t: Array, x: Array, signs: Array) -> Array:
    """Hutchinson's estimate of the diagonal of the drift's Jacobian, in the modes."""
    change = jax.jvp(partial(system.drift, t), (x,), (system.basis.backward(signs),))[1]
    return signs * system.basis.forward(change)


@compiled
@partial(jax.vmap, in_axes=(None, 0))
def _modes(system: Grid, unit: Array) -> Array:
    return system.basis.backward(unit)


@cache
def _mapped(function: Any) -> Any:
    """`function`, compiled for a tuple of arrays that have the paths first."""

    def on_paths(system: Grid, modes: Array, t: Array, arrays: tuple[Array, ...]) -> Array:
        return jax.vmap(partial(function, system, modes, t))(*arrays)

    return jax.jit(on_paths)


def _drift(system: Grid, modes: Array, t: Array, x: Array) -> Array:
    return modes @ system.drift(t, x)


def _forcing(system: Grid, modes: Array, t: Array, x: Array, control: Array) -> Array:
    return modes @ system.actuation(t, x).apply(control)


def _terms(system: Grid, modes: Array, t: Array, x: Array, p: Array) -> Array:
    force, rate = system.flow(t, x, p @ modes)
    return jnp.stack([rate, force]) @ modes.T


def _terminal_slope(system: Grid, modes: Array, t: Array, x: Array, goal: Array) -> Array:
    return modes @ jax.grad(system.terminal_cost, 1)(t, x, goal)


def _response(system: Grid, modes: Array, t: Array, x: Array) -> Array:
    actuation = system.actuation(t, x)
    gains = jax.vmap(actuation.adjoint)(modes)
    return ratio(gains, actuation.weights) @ gains.T


def _covariance(system: Grid, modes: Array, t: Array, x: Array, strengths: Array) -> Array:
    """`strengths` has θ of the flux, θ of the reaction, and 2D of the inputs."""
    actuation = system.actuation(t, x)
    flux, source, inputs = actuation.parts
    variances = actuation.parts._replace(
        flux=tuple(ratio(strengths[0], weights) for weights in flux),
        source=None if source is None else ratio(strengths[1], source),
        inputs=tuple(strengths[2] / system.volume ** (x.ndim > 0) + 0 * x for x in inputs),
    )
    gains = jax.vmap(actuation.adjoint)(modes)
    return (gains * flattened(variances)) @ gains.T
