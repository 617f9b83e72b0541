"""A round problem that was solved as if it were a slab, or a ball as if it were a cylinder."""

from dataclasses import replace

import numpy as np

from bridge_numerics.monitor import Monitor
from bridge_numerics.verification.arrays import interpolated
from bridge_numerics.verification.diagnosis.mistakes import GEOMETRY, Mistake
from bridge_numerics.verification.reference.departure import Departure
from bridge_numerics.verification.subject.subject import subject_of
from bridge_theory.calculus.geometry import Geometry
from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel

_STEPS = 64
# A solve on more values than this takes longer than the verdict did.
_MOST_VALUES = 1024
# The other geometry's optimum must leave under this fraction of the departure.
_UNEXPLAINED = 0.1


def other_geometry(departure: Departure, monitor: Monitor) -> list[Mistake]:
    """The mistake, if the path is the optimum of the same problem in another geometry."""
    subject, reference, problem = departure.subject, departure.reference, departure.space.problem
    model, domain = problem.model, problem.domain
    if not (isinstance(model, FieldModel) and domain and model.geometry.is_round):
        return []
    if problem.initial.size > _MOST_VALUES:
        return []
    from bridge_numerics.verification.reference.solving.optimiser import Optimiser  # It needs JAX.

    start = subject.start(np.linspace(0, problem.horizon, _STEPS + 1))
    for other in (each for each in Geometry if each is not model.geometry):
        try:
            posed = replace(
                problem,
                model=replace(model, geometry=other),
                domain=replace(domain, geometry=other),
            )
            space = subject_of(replace(subject.trajectory, problem=posed)).space
        except InputError:  # It has too many coordinates, or its ends differ in mass there.
            continue
        found = Optimiser(space, monitor).polish(start)
        gap = subject.state - space.observed(interpolated(found.t, found.path, subject.t))
        left = reference.gauge.norm(subject.t, gap)
        if not found.failure and left < _UNEXPLAINED * reference.distance:
            evidence = f"the path is the optimum in {other} geometry, not in {model.geometry}"
            return [Mistake(GEOMETRY, evidence)]
    return []
