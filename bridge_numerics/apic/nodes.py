"""The nodes of the sampler's steps: those that a file asks for, and those that its model needs."""

import numpy as np

from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.mesh import with_nodes
from bridge_numerics.problem import Problem
from bridge_numerics.problem.switching import breakpoints

# Noise that is held over a step gives a mode too little variance, by (λΔt)²/12, or 2% at this λΔt.
_RESOLVED = 0.5


def sampled_task(problem: Problem, task: Task) -> Task:
    """`task` with nodes where the model switches, and with shorter steps at a stiff grid's ends.

    A stiff mode ends where the control and the noise of the last instant leave it, and its first
    value acts on the others only in the first instant. A whole step misses both.
    """
    widths = layer_widths(task)
    ends = np.append(task.start + widths, task.horizon - widths)
    times = np.union1d(breakpoints(problem, adaptive=False), ends)
    times = times[np.diff(times, prepend=-np.inf) > 1e-13 * task.horizon]
    return with_nodes(task, times[(times > task.start) & (times < task.horizon)])


def layer_widths(task: Task) -> np.ndarray:
    """Durations that fall in the ratio √2, until they resolve a grid's fastest mode."""
    ends = np.concatenate([task.initial, task.ends[0]])
    rates = task.space.fast_modes(task.system, task.start, ends, task.unit)[0]
    stiffness = np.nan_to_num(rates, posinf=0).max() * task.dt / _RESOLVED
    if stiffness <= 1:
        return np.zeros(0)
    return task.dt * 2 ** -np.arange(-1.5, np.log2(stiffness) + 0.5, 0.5)
