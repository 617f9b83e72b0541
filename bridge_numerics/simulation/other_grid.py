"""Repeat a simulation on another grid, under the same control."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.discretise.build import task_of
from bridge_numerics.discretise.grid.equation import Control
from bridge_numerics.discretise.grid.task import GridLayout
from bridge_numerics.discretise.grid.transfer import Transfer, transfer
from bridge_numerics.discretise.task import Task
from bridge_numerics.monitor import Monitor
from bridge_numerics.problem import Problem
from bridge_numerics.problem.switching import breakpoints
from bridge_numerics.simulation.flows import Flow
from bridge_numerics.simulation.marching import Integrator


class TransferredLaw(eqx.Module):
    """A feedback `law` of one grid, which steers fields of this `shape` on another."""

    law: Any
    like: Control
    inward: Transfer
    outward: Transfer
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, t: Array, state: Array) -> Array:
        seen = self.inward(state.reshape(self.shape))
        return self.outward.control(self.law(t, seen.reshape(1, -1)), self.like, jnp)


def path_on_other_grid(
    problem: Problem,
    task: Task,
    integrator: Integrator,
    monitor: Monitor,
    controls: np.ndarray | None,
    law: Any,
    other: Problem,
) -> np.ndarray:
    """The states of `other` under the `controls` or the feedback `law` of `problem`."""
    assert problem.domain is not None and other.domain is not None
    assert isinstance(task.layout, GridLayout)
    outward, like = transfer(problem.domain, other.domain), task.layout.parts
    start = other.start.values
    if law is not None:
        law = TransferredLaw(
            law, like, transfer(other.domain, problem.domain), outward, start.shape
        )
    elif controls is not None:
        controls = outward.control(controls, like)
    system = task_of(other, steered=False).system
    flow, rows = Flow(system, start.size, law), start.reshape(len(start), -1)
    stops, owners = breakpoints(problem), task.space.owners
    return integrator.march(flow, task.times, rows, controls, monitor, stops, owners=owners).path
