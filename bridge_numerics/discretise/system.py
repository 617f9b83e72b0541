"""The controlled system that every discretisation presents, and a task posed on one."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array


class System(eqx.Module):
    """dx = b dt + G(x)(u dt + √(θ/γ) dW), at the cost ∫ (Σ γ u²/2 + V) dt + Ψ, for a flat x.

    Numbers are array leaves and formulas are static, so new values reuse compiled code.
    `weights` holds γ for each component of u. `driven` is 1 for a component that is controlled
    and 0 for one that is not. `physics` multiplies b: 0 switches the physics off.
    """

    weights: Any
    driven: Any
    terminal_weight: Any
    physics: Any

    @abstractmethod
    def passive_drift(self, t: Array, x: Array) -> Array:
        """The drift of the model."""

    @abstractmethod
    def running_cost(self, t: Array, x: Array) -> Array:
        """V."""

    @abstractmethod
    def stated_terminal_cost(self, t: Array, x: Array) -> Array:
        """The model's own part of Ψ."""

    @abstractmethod
    def squared_error(self, x: Array, goal: Array) -> Array:
        """The squared distance of the pattern from `goal`."""

    def gain(self, t: Array, x: Array) -> Array:
        """The diagonal of G. A system whose G is not diagonal overrides `actuate` and `steer`."""
        return jnp.ones_like(x)

    def drift(self, t: Array, x: Array) -> Array:
        """b."""
        return self.physics * self.passive_drift(t, x)

    def actuate(self, t: Array, x: Array, control: Array) -> Array:
        """G u."""
        return self.driven * self.gain(t, x) * control

    def steer(self, t: Array, x: Array, velocity: Array) -> Array:
        """The cheapest u that adds `velocity`, were every component controlled."""
        return velocity / self.gain(t, x)

    def rate(self, t: Array, x: Array, forcing: Array) -> Array:
        """ẋ = b + G f."""
        return self.drift(t, x) + self.actuate(t, x, forcing)

    def effort(self, t: Array, x: Array, velocity: Array) -> Array:
        """The control under which the state x has this velocity."""
        return self.steer(t, x, velocity - self.drift(t, x))

    def terminal_cost(self, t: Array, x: Array, goal: Array) -> Array:
        """Ψ."""
        mismatch = self.terminal_weight / 2 * self.squared_error(x, goal)
        return mismatch + self.stated_terminal_cost(t, x)


@dataclass(frozen=True)
class Task:
    """Steer copies of `system` from `initial`, over `steps` steps from `start` to `horizon`.

    The first axis of `initial`, `goal` and each of `ends` runs over copies that do not interact:
    one, unless the bodies are independent. `ends` are end points worth trying; an `exact` target
    is the only one. `unpack` gives vectors (..., copies, d) the shape that users see.
    The steps before node `first` are past: `initial` is the state at that node.
    """

    system: System
    initial: np.ndarray
    goal: np.ndarray
    ends: tuple[np.ndarray, ...]
    exact: bool
    start: float
    horizon: float
    steps: int
    unpack: Callable[[np.ndarray], np.ndarray]
    first: int = 0

    @property
    def times(self) -> np.ndarray:
        """The nodes."""
        return np.linspace(self.start, self.horizon, self.steps + 1)

    @property
    def dt(self) -> float:
        """The step."""
        return (self.horizon - self.start) / self.steps

    def padded(self, steps: int) -> "Task":
        """The same task behind idle steps, `steps` in all. Equal totals share compiled code."""
        idle = steps - self.steps
        return replace(
            self, start=self.start - idle * self.dt, steps=steps, first=self.first + idle
        )

    def without_physics(self) -> "Task":
        """The same task with no passive drift. It shares this one's compiled code."""
        return replace(self, system=eqx.tree_at(lambda s: s.physics, self.system, np.float64(0)))
