"""First paths for a search, each (copies, nodes, d). They are the same on every call."""

import numpy as np

from bridge_numerics.discretise.task import Task

_BENT_STARTS = 6
# A front takes this share of its crossing time to pass one place.
_FRONT_WIDTH = 0.3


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


def detours(task: Task, line: np.ndarray) -> list[np.ndarray]:
    """Smooth arches about `line` in random directions, in mirrored pairs."""
    generator = np.random.default_rng(0)
    arch = np.sin(np.pi * task.elapsed / (1 + task.free[-1])) * task.free
    span = np.linalg.norm(line[:, -1] - line[:, 0], axis=1)
    span = np.where(span > 0, span, 2.0)[:, None, None]
    starts = []
    for pair in range(_BENT_STARTS // 2):
        direction = generator.standard_normal(line.shape[2])
        detour = 0.4 * (pair + 1) * span * arch * direction / np.linalg.norm(direction)
        starts += [line + detour, line - detour]
    return starts


def fronts(task: Task) -> list[np.ndarray]:
    """On a grid, the target invades the initial state: as a plane front, or from a nucleus.

    A front crosses along each axis. A nucleus starts in the middle, or in a corner between walls.
    """
    sparsity, change = task.sparsity, task.ends[0] - task.initial
    axes = [(np.arange(cells) + 0.5) / cells for cells in sparsity.shape]
    places = np.meshgrid(*axes, indexing="ij")
    centred = [np.abs(x - 0.5) for x in places]
    planes = [
        np.where(wraps, *pair)
        for wraps, *pair in zip(sparsity.periodic, centred, places, strict=True)
    ]
    distances = [*planes, np.linalg.norm(centred, axis=0), np.linalg.norm(planes, axis=0)]
    starts = []
    for distance in np.unique([x.ravel() - x.min() for x in distances], axis=0).round(12):
        arrival = np.tile(distance / (distance.max() or 1), sparsity.fields)
        passed = ((task.elapsed * (1 + _FRONT_WIDTH) - arrival) / _FRONT_WIDTH).clip(0, 1)
        starts.append(task.initial[:, None] + passed**2 * (3 - 2 * passed) * change[:, None])
    return starts
