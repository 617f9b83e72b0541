"""Feedback for so many interacting bodies or particles that a matrix of gains would not fit.

APIC's guide takes its place. Its work is linear in their number, but it calls the model, so it
serves a simulation and cannot leave the toolkit as a `Controller` does.
"""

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
from bridge_numerics.discretise.task import Task
from bridge_numerics.feedback.design import points_of
from bridge_numerics.feedback.law import Table
from bridge_numerics.optimise.local import LOCAL
from bridge_numerics.runs import RunData
from bridge_numerics.runs.substeps import with_substeps

# An exact target is tracked as if a terminal cost left this fraction of any deviation.
_EXACT_MISS = 1e-4


class Guided(eqx.Module):
    """A bridge's `control`, with the feedback of APIC's `guide` about its `path`."""

    scheme: Scheme
    guide: Any
    path: Table
    control: Table

    def __call__(self, t: Array, states: Array) -> Array:
        times, system = self.path.times, self.scheme.system
        k = jnp.clip(jnp.searchsorted(times, t, "right") - 1, 0, len(times) - 2)

        def correction(guide: Any, x: Array, moved: Array) -> Array:
            step = guide.on_step(k, self.scheme, times[k], times[k + 1] - times[k])
            change = step.mean(x - moved) - guide.forcing[k]
            return self.scheme.scale(system.actuation(t, x)) * change

        moved = self.path.at(t, jnp) - self.path.values[k]
        changes = jax.vmap(correction)(self.guide, states.reshape(moved.shape), moved)
        total = self.control.at(t, jnp) + changes
        return total if system.bounds is None else jnp.clip(total, *system.bounds)


def needs_guide(task: Task) -> bool:
    """Whether `task` is too large for full matrices, and has no grid whose modes could serve."""
    is_large = task.initial.shape[1] > LOCAL.largest_dense
    return is_large and task.space.stencil is None and not task.is_general


def guided(bridge: RunData) -> Guided:
    """The feedback about `bridge`, for the model that it was solved with."""
    problem, bridge = bridge.problem, with_substeps(bridge)
    task = task_of(problem, steered=False).on(bridge.t)
    if problem.exact_target:
        weight = np.max(task.metric / task.layout.volume) / (_EXACT_MISS * problem.horizon)
        task = replace(task, system=replace(task.system, terminal_weight=np.float64(weight)))
    path, control, costate = points_of(bridge, task)
    scheme = replace(scheme_for(problem, task, 0 * task.system.weights), probes=None)
    scheme, guide, _ = plan(task, scheme, path.values.swapaxes(0, 1), costate.values.swapaxes(0, 1))
    return jax.device_put(Guided(scheme, guide, path, control))
