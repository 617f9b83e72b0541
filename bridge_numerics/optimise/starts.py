"""First paths for a search, each (copies, nodes, d). They are the same on every call."""

import numpy as np

from bridge_numerics.discretise.task import Task


def lines(task: Task) -> list[np.ndarray]:
    """A straight line to each of the task's end points."""
    share = task.elapsed
    return [(1 - share) * task.initial[:, None] + share * end[:, None] for end in task.ends]


def between_ends(task: Task, paths: np.ndarray) -> np.ndarray:
    """`paths`, sheared so that they start at the initial state and meet any exact target."""
    share, held = task.elapsed, 1 - task.free[-1]
    paths = np.concatenate([paths[:, task.first, None]] * task.first + [paths[:, task.first :]], 1)
    paths = paths + (1 - share) * (task.initial[:, None] - paths[:, :1])
    return paths + share * held * (task.ends[0][:, None] - paths[:, -1:])


def further(task: Task, line: np.ndarray) -> list[np.ndarray]:
    """Paths that may lead to other minima than the straight `line` does."""
    arch = np.sin(np.pi * task.elapsed / (1 + task.free[-1])) * task.free
    span = np.linalg.norm(line[:, -1] - line[:, 0], axis=1)
    span = np.where(span > 0, span, 2.0)[:, None, None]
    return task.space.further_starts(line, task.elapsed, span * arch)
