"""The unknowns of shooting: the controls on each step, the static ones, and any free start.

Each is scaled so that its square is twice a cost. A cost g‖∇a‖²/2 would still make the Hessian as
stiff as a Laplacian, so steps are smoothed by its inverse root on each mode.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled_by_size
from bridge_numerics.discretise.system import Basis, System
from bridge_numerics.discretise.task import Task

# The random probes of a Hessian's size on each mode. One is exact if the modes diagonalise it.
_PROBES = 3
# Up to this many static unknowns, probing their Hessian costs more than the iterations it saves.
_FEW_STATIC = 30


class Unknowns:
    """A vector holds the varying controls step by step, then the static ones, then the start."""

    def __init__(self, task: Task) -> None:
        system, self.task, dt = task.system, task, np.diff(task.times)[:, None]
        inputs, none = system.inputs, np.zeros(len(system.weights), bool)
        self.static = none if inputs is None else inputs.static
        self.free = np.zeros(task.initial.size, bool)
        if task.free_initial is not None:
            self.free = task.free_initial
        self.unit = np.sqrt(self.summed(dt * system.weights, task.metric / task.duration))
        low, high = system.bounds or (-np.inf, np.inf)
        lower, upper = (np.repeat(x, len(self.free) // len(x)) for x in self._region)
        self.limits = self.scaled(low, lower), self.scaled(high, upper)
        self.rest = self.scaled(0.0 if inputs is None else inputs.rest, task.initial[0])
        self.unweighted = self.spread(none if inputs is None else inputs.unweighted, 1) > 0
        self.smooth = none if inputs is None else inputs.smooth

    def summed(self, on_steps: Any, at_start: Any) -> np.ndarray:
        """A vector from values for each control on each step, and for each initial entry.

        Those of a static control are summed, so this is the transpose of `parts`.
        """
        on_steps = np.broadcast_to(on_steps, (self.task.steps, len(self.static)))
        at_start = np.broadcast_to(at_start, self.free.shape)
        if not (self.static.any() or self.free.any()):
            return on_steps.ravel()
        varying, static = on_steps[:, ~self.static].ravel(), on_steps[:, self.static].sum(axis=0)
        return np.concatenate([varying, static, at_start[self.free]])

    def spread(self, on_steps: Any, at_start: Any) -> np.ndarray:
        """The same, with the mean over the steps for a static control."""
        return self.summed(on_steps / np.where(self.static, self.task.steps, 1.0), at_start)

    def scaled(self, controls: Any, initial: Any) -> np.ndarray:
        """The unknowns for these controls and this start."""
        return self.unit * self.spread(controls, initial)

    def parts(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The controls on each step, and a state that is zero but for its free entries."""
        steps, static, initial = self.task.steps, self.static, np.zeros(len(self.free))
        first = steps * np.sum(~static)
        varying, constant, initial[self.free] = np.split(vector, [first, first + static.sum()])
        if not static.any():
            return varying.reshape(steps, -1), initial
        controls = np.empty((steps, len(static)))
        controls[:, ~static], controls[:, static] = varying.reshape(steps, first // steps), constant
        return controls, initial

    def point(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The controls and the initial state. A control on its bound is exactly there."""
        (controls, initial), bounds = self.parts(unknowns / self.unit), self.task.system.bounds
        if bounds is not None and not self.task.system.quadratic:
            sides = self.parts(1.0 * (unknowns >= self.limits[1]) - (unknowns <= self.limits[0]))[0]
            controls = np.select([sides < 0, sides > 0], bounds, controls)
        return controls, np.where(self.free, initial, self.task.initial[0])

    def smoothing(
        self, state: np.ndarray, hessian: Callable[[np.ndarray], np.ndarray]
    ) -> Callable[[np.ndarray], np.ndarray]:
        """A symmetric map S for which S `hessian` S is not stiff.

        A static field has no modes in time, so its whole Hessian is nearly diagonal in space.
        """
        system, many = self.task.system, self.static.sum() > _FEW_STATIC
        varying, static = self.smooth & ~self.static, self.static & many
        if not (varying.any() or static.any()):
            return lambda vector: vector

        def of_static(change: np.ndarray) -> np.ndarray:
            return self.parts(hessian(self.spread(change, 0.0)))[0][0]

        middle = self.task.times.mean()
        of_varying = partial(_gradient_stiffness, system, middle, state)
        factors = sum(
            _factors(system.basis, chosen, product)
            for chosen, product in ((varying, of_varying), (static, of_static))
            if chosen.any()
        )

        def smoothed(vector: np.ndarray) -> np.ndarray:
            rows = self.parts(vector)[0][: None if varying.any() else 1]
            change = _filtered(system.basis, factors, rows * (varying | static))
            return vector + self.spread((varying | static) * np.asarray(change), 0.0)

        return smoothed

    @property
    def _region(self) -> tuple[np.ndarray, np.ndarray]:
        return self.task.region.lower, self.task.region.upper


def _factors(basis: Basis, chosen: np.ndarray, product: Callable[..., Any]) -> np.ndarray:
    """(size of `product`)^(−½) − 1 on each mode of the `chosen` controls. No size is under 1."""
    generator, squares = np.random.default_rng(0), 0.0
    shape = jax.eval_shape(basis.forward_control, 1.0 * chosen).shape
    for _ in range(_PROBES):
        change = np.asarray(_backward(basis, generator.choice([-1.0, 1.0], shape)))
        change = chosen * np.pad(change, (0, len(chosen) - len(change)))
        response = chosen * np.asarray(product(change))
        squares += np.asarray(_forward(basis, response)) ** 2 / _PROBES
    return np.fmax(squares, 1.0) ** -0.25 - 1


_forward = compiled_by_size(lambda basis, control: basis.forward_control(control))
_backward = compiled_by_size(lambda basis, amplitudes: basis.backward_control(amplitudes))


@compiled_by_size
@partial(jax.vmap, in_axes=(None, None, 0))
def _filtered(basis: Basis, factors: Array, control: Array) -> Array:
    result = basis.backward_control(factors * basis.forward_control(control))
    return jnp.pad(result, (0, len(control) - len(result)))  # A free horizon has no mode.


@compiled_by_size
def _gradient_stiffness(system: System, t: Array, x: Array, change: Array) -> Array:
    assert system.inputs is not None
    slope = jax.grad(partial(system.smooth_cost, t, x))
    return jax.jvp(slope, (system.inputs.rest,), (change,))[1] / system.weights
