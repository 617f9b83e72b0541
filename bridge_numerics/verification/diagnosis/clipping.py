"""A control that was optimised without its bounds, clipped, and then run again.

The state that it was optimised for is in no file, so the residuals cannot show this. The problem
is solved without its bounds instead.
"""

from dataclasses import replace

import numpy as np
import sympy as sp

from bridge_numerics.io.controls import control_at
from bridge_numerics.io.names import COSTATE
from bridge_numerics.monitor import Monitor
from bridge_numerics.verification.arrays import interpolated
from bridge_numerics.verification.diagnosis.mistakes import BOUND, CLIPPED, Mistake
from bridge_numerics.verification.reference.departure import Departure
from bridge_numerics.verification.subject.subject import Subject, subject_of

_STEPS = 32
# A solve on more values than this takes longer than the verdict did.
_MOST_VALUES = 1024
# The clipped control must leave under this fraction of the departure from the optimum's.
_UNEXPLAINED = 0.15


def clipped_afterwards(departure: Departure, monitor: Monitor) -> list[Mistake]:
    """The mistake, if a field's control is the unbounded optimum's, clipped."""
    subject, space, best = departure.subject, departure.space, departure.reference.best
    problem, inputs = space.problem, space.problem.model.inputs
    if not (problem.on_grid and any(x.bounded for x in inputs)) or best.path[0].size > _MOST_VALUES:
        return []
    t = np.linspace(0, problem.horizon, _STEPS + 1)
    path, costate = (interpolated(best.t, x, t) for x in (best.path, best.costate))
    right = space.controls(path, costate, t)[0]
    given = _control(subject, t, right.shape[1:])
    if given is None:
        return []
    from bridge_numerics.verification.reference.solving.optimiser import Optimiser  # It needs JAX.

    model = replace(problem.model, inputs=tuple(replace(x, bounds=(-sp.oo, sp.oo)) for x in inputs))
    free = subject_of(replace(subject.trajectory, problem=replace(problem, model=model)))
    found = Optimiser(free.space, monitor).polish(path, costate)
    if found.failure:
        return []
    clipped = space.controls(found.path, found.costate, t)[0]  # The bounded law clips it.
    left, whole = (np.linalg.norm((given - x)[1:-1]) for x in (clipped, right))
    return [Mistake(BOUND, CLIPPED)] if left < _UNEXPLAINED * whole else []


def _control(subject: Subject, t: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
    """The file's control on the problem's grid, or else the one that its costate gives."""
    trajectory = subject.trajectory
    if (control := control_at(trajectory, t, shape)) is not None:
        return control
    for given in (each for each in trajectory.optional if each.role == COSTATE):
        for values in trajectory.readings(given, subject.path.shape[1:]):
            if len(values) == len(subject.t):
                path = interpolated(subject.t, subject.path, t)
                costate = interpolated(subject.t, trajectory.on_centres(values), t)
                return subject.space.controls(path, costate, t)[0]
    return None
