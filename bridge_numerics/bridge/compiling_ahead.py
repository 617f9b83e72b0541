"""Compile the programs of a grid's search, checks and estimates side by side.

On a small grid, compiling takes far longer than solving. One program after another would leave all
cores but one idle. Nothing here changes a result.
"""

from contextlib import suppress

import numpy as np

from bridge_numerics.compiling import needs_rehearsal, rehearsal
from bridge_numerics.discretise.build import observe
from bridge_numerics.discretise.task import Task
from bridge_numerics.evidence.fields import rehearse_replay
from bridge_numerics.optimise.accuracy import functional
from bridge_numerics.optimise.action import action_of
from bridge_numerics.optimise.local import compile_search
from bridge_numerics.optimise.perturbation import finer_task
from bridge_numerics.optimise.starts import lines
from bridge_numerics.problem import Problem
from bridge_theory.errors import InputError

# A path of more numbers takes longer to solve for than to compile, so its checks can wait.
_MOST_VALUES = 500_000


def compile_ahead(problem: Problem, task: Task) -> None:
    """Start to compile what a solve of `task` will call, in the order in which it will."""
    if task.space.stencil is None or task.is_general or task.free.size > _MOST_VALUES:
        return
    if not needs_rehearsal("checks", action_of(task)):
        return
    path = lines(task)[0]
    compile_search(task, path)
    with rehearsal():
        functional(task, path, path)
        observe(task, path, path)
        rehearse_replay(task)
    # Posing auxiliary equations on the finer grid is too much work to do twice.
    if not getattr(problem.model, "auxiliary", ()):
        with suppress(InputError):  # Then there will be no estimate of the grid's error.
            finer = finer_task(problem, task)
            with rehearsal():
                functional(finer, *np.zeros((2, 1, *finer.free.shape)))
