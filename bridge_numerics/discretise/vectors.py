"""From a run back to the vectors that its solver held."""

import numpy as np

from bridge_numerics.discretise.build import observe, task_of
from bridge_numerics.discretise.task import Task
from bridge_numerics.runs import RunData


def vectors_of(run: RunData, task: Task) -> tuple[np.ndarray, np.ndarray]:
    """The control and the costate of a bridge as vectors of `task`: (nodes, copies, size)."""
    costate = task.layout.volume * run.costate.reshape(len(run.t), *task.initial.shape)
    vectors = task.layout.vectors({"control": run.control, **run.details}, len(task.initial))
    if vectors is None:
        solved = task_of(run.problem, steered=False).on(run.t)
        if not solved.system.quadratic:
            run.problem.require_standard(
                "a replay of a flux", "The run does not keep it on the faces. Give an array."
            )
        shape = (len(costate), len(solved.initial), -1)
        nodes = (x.reshape(shape).swapaxes(0, 1) for x in (run.state, costate))
        vectors = observe(solved, *nodes)[0].swapaxes(0, 1)
    return vectors.reshape(*costate.shape[:2], -1), costate
