"""Riccati feedback that holds a system near a bridge: u = u*(t) + K(t) (x − x*(t))."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.apic.planning import plan
from bridge_numerics.apic.scheme import Scheme, scheme_for
from bridge_numerics.discretise.build import task_of
from bridge_numerics.discretise.placement import pack
from bridge_numerics.discretise.smoothed import Smoothed
from bridge_numerics.runs import RunData

# An exact target is tracked as if a terminal cost left this share of any deviation.
_EXACT = 1e-4


class Tracking(eqx.Module):
    """The feedback of APIC's `guide`, about the `path` at these `times`."""

    scheme: Scheme
    guide: Any
    times: Any
    path: Any

    def __call__(self, t: Array, states: Array, control: Array) -> Array:
        """`control`, (copies, m), corrected for the deviation of `states`, within any bounds."""
        k = jnp.clip(jnp.searchsorted(self.times, t, "right") - 1, 0, len(self.times) - 2)
        start, dt, system = self.times[k], self.times[k + 1] - self.times[k], self.scheme.system

        def correction(guide: Any, path: Array, x: Array) -> Array:
            moved = (t - start) / dt * (path[k + 1] - path[k])
            change = guide.on_step(k, self.scheme, start, dt).mean(x - moved) - guide.forcing[k]
            return self.scheme.scale(system.actuation(t, x)) * change

        changes = jax.vmap(correction)(self.guide, self.path, states.reshape(len(self.path), -1))
        total = control.reshape(changes.shape) + changes
        total = total if system.bounds is None else jnp.clip(total, *system.bounds)
        return total.reshape(control.shape)


def tracking(bridge: RunData) -> Tracking:
    """The feedback about `bridge`, for the model that it was solved with."""
    bridge.problem.require_standard(
        "Riccati feedback",
        "It expands a quadratic cost about a path with no constraints. Replay the run without it.",
    )
    problem, task = bridge.problem, task_of(bridge.problem, steered=False).on(bridge.t)
    if problem.exact_target:
        weight = np.max(task.metric / task.layout.volume) / (_EXACT * problem.horizon)
        task = replace(task, system=replace(task.system, terminal_weight=np.float64(weight)))
    path, costate = (
        values.reshape(len(bridge.t), len(task.initial), -1).swapaxes(0, 1)
        for values in (_states(bridge, task), bridge.costate)
    )
    costate = task.layout.volume * costate
    scheme = replace(scheme_for(problem, task, 0 * task.system.weights), probes=None)
    scheme, guide, _ = plan(task, scheme, path, costate)
    return jax.device_put(Tracking(scheme, guide, task.times, path))


def _states(bridge: RunData, task: Any) -> np.ndarray:
    """The state vectors. A field on particles shows the field, and keeps the particles apart."""
    if bridge.problem.smoothing is None:
        return bridge.state
    rows, system = bridge.details["particles"], task.system
    if isinstance(system, Smoothed):
        return np.stack([pack(system, each) for each in rows])
    return np.linalg.solve(system.mixing, rows[..., system.positions.shape[1] :])
