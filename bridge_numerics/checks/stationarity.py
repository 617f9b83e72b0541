"""Whether a path's cost rises when its control is disturbed."""

import numpy as np

from bridge_numerics.checks.geometry import ratio
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.action import action_of
from bridge_numerics.optimise.descent import slopes

_SIZE = 0.02
_RANDOM_MODES = (0.5, 1, 1, 2, 3)


def greatest_saving(task: Task, path: np.ndarray) -> float:
    """The largest share of the cost that a disturbance of 2% saves. It is negative at a minimum.

    `path` is (copies, steps + 1, d), and fixes its control. Among many unknowns a random
    disturbance is nearly orthogonal to any saving, so the steepest ones are tried too, with the
    end held and with it free.
    """
    action, share = action_of(task), task.elapsed
    weights, active = task.system.weights, action.active[:, None]

    def size(change: np.ndarray) -> float:
        return float(np.sqrt(np.sum(active * weights * np.diff(change, axis=1) ** 2)))

    here = slopes(action, path)
    pulls = active * np.cumsum(np.asarray(here.gradient)[:, :0:-1], axis=1)[:, ::-1] / weights
    steepest = np.pad(np.cumsum(pulls, axis=1), ((0, 0), (1, 0), (0, 0)))
    generator = np.random.default_rng(0)
    directions = [steepest, steepest - share * steepest[:, -1:]] + [
        np.sin(mode * np.pi * share) * generator.standard_normal(path[:, :1].shape)
        for mode in _RANDOM_MODES
    ]
    changes = [action.free * direction for direction in directions]
    costs = [
        np.sum(slopes(action, path + sign * _SIZE * size(path) / size(change) * change).cost)
        for change in changes
        for sign in (1, -1)
        if size(change) != 0
    ]
    cost = float(np.sum(here.cost))
    return ratio(cost - np.min(costs), abs(cost))
