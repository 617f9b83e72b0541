"""First paths for a search, each (copies, nodes, d). They are the same on every call."""

import numpy as np

from bridge_numerics.discretise.stiffness import jacobian_sizes
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise import sweeps
from bridge_numerics.optimise.action import action_of, first_copy


def lines(task: Task) -> list[np.ndarray]:
    """A straight line to each of the task's end points."""
    elapsed = task.elapsed
    return [(1 - elapsed) * task.initial[:, None] + elapsed * end[:, None] for end in task.ends]


def between_ends(task: Task, paths: np.ndarray) -> np.ndarray:
    """`paths`, sheared so that they start at the initial state and meet any exact target."""
    elapsed, held = task.elapsed, 1 - task.free[-1]
    paths = np.concatenate([paths[:, task.first, None]] * task.first + [paths[:, task.first :]], 1)
    paths = paths + (1 - elapsed) * (task.initial[:, None] - paths[:, :1])
    return paths + elapsed * held * (task.ends[0][:, None] - paths[:, -1:])


def uncontrolled(task: Task) -> np.ndarray:
    """The path of one copy under no control. It may be NaN."""
    sizes = jacobian_sizes(task.system, task.start, task.initial, task.unit)[0]
    idle = np.zeros((task.steps, len(task.system.weights)))
    if task.system.inputs is not None:
        idle += task.system.inputs.rest
    shot = sweeps.Shot(first_copy(action_of(task)), sizes, idle)
    return np.asarray(sweeps.forward(shot, task.initial[0])[0])[None]


def further(task: Task, line: np.ndarray, found: np.ndarray) -> list[np.ndarray]:
    """Paths that may lead to other minima than `found`, to which the straight `line` led.

    They stray as far as either of those travels, or else as far as the state is from zero.
    """
    travels = np.fmax(np.ptp(line, axis=1), np.ptp(found, axis=1))
    reach, size = (np.linalg.norm(x / task.unit, axis=1) for x in (travels, task.initial))
    reach = np.where(reach > 0, reach, size)[:, None, None] * task.unit
    arch = np.sin(np.pi * task.elapsed / (1 + task.free[-1])) * task.free
    return task.space.further_starts(line, task.elapsed, reach * arch)
