"""First paths for a search, each (copies, nodes, d). They are the same on every call."""

import numpy as np

from bridge_numerics.discretise.task import Task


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


def further(task: Task, line: np.ndarray, found: np.ndarray) -> list[np.ndarray]:
    """Paths that may lead to other minima than `found`, to which the straight `line` led.

    They stray as far as either of those travels, or else as far as the state is from zero.
    """
    travels = np.fmax(np.ptp(line, axis=1), np.ptp(found, axis=1))
    reach, size = (np.linalg.norm(x / task.unit, axis=1) for x in (travels, task.initial))
    reach = np.where(reach > 0, reach, size)[:, None, None] * task.unit
    arch = np.sin(np.pi * task.elapsed / (1 + task.free[-1])) * task.free
    return task.space.further_starts(line, task.elapsed, reach * arch)
