"""The equations of any problem, ready to judge arrays that did not come from a run."""

from typing import TYPE_CHECKING

import numpy as np

from bridge_numerics.evidence.bodies import BodyDynamics
from bridge_numerics.evidence.dynamics import Dynamics
from bridge_numerics.problem import Problem
from bridge_numerics.problem.regularisation import regularisation_details
from bridge_numerics.runs import RunData

if TYPE_CHECKING:
    from bridge_numerics.discretise.task import Task

# A compiled call takes as long to start as to evaluate this many numbers, in at most so many rows.
_NUMBERS_IN_A_CALL, _MOST_ROWS = 4096, 16


def dynamics_at_rest(problem: Problem, task: "Task | None") -> Dynamics:
    """The dynamics of a run that stays at the start, with no control. A field needs its `task`.

    `Dynamics.along` then gives it other arrays.
    """
    t = np.array([0.0, problem.horizon])
    state = np.stack([problem.initial if task is None else task.initial[0]] * 2)
    control = np.zeros((2, len(problem.model.inputs))) if problem.model.inputs else 0 * state
    details = {name: np.asarray(x) for name, x in regularisation_details(problem).items()}
    run = RunData(
        problem, "simulation", t, state, control, 0 * state, 0 * t, 0.0, True, "", details, {}
    )
    if task is None:
        return BodyDynamics(run)
    from bridge_numerics.evidence.fields import (  # These use JAX.
        GridDynamics,
        ParticleFieldDynamics,
    )

    kind = GridDynamics if problem.on_grid else ParticleFieldDynamics
    dynamics = kind(run, task, state, np.zeros((2, len(task.system.weights))))
    dynamics.batch = int(np.clip(_NUMBERS_IN_A_CALL // dynamics.work, 1, _MOST_ROWS))
    return dynamics
