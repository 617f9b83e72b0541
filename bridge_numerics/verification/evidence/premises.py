"""Reasons why a path that is far from the reference may yet be right."""

import numpy as np

from bridge_numerics.discretise.jumps import jump_on
from bridge_numerics.io import Trajectory
from bridge_numerics.io.shapes import state_shape
from bridge_numerics.verification.evidence.findings import Evidence
from bridge_numerics.verification.reference.reference import Nearest, Reference


def reading_evidence(trajectory: Trajectory, other_reading: str) -> Evidence:
    """A misgiving if the file may have been misread, or if it fits under an `other_reading`."""
    doubt = trajectory.doubt
    found = doubt[0].upper() + doubt[1:] if doubt else other_reading
    return Evidence(misgivings=[found] if found else [])


def jump(reference: Reference) -> str:
    """The search for an optimum is blind to a jump of the model, on the path or on its own."""
    subject, problem = reference.subject, reference.space.problem
    for t, state in ((subject.trajectory.t, subject.state), (reference.best.t, reference.seen)):
        fits = len(t) > 1 and state.shape[1:] == state_shape(problem)
        if fits and (found := jump_on(problem, t, state)):
            return found
    return ""


def other_optimum(nearest: Nearest, rtol: float, too_coarse: bool) -> str:
    """Why the path might lie on an optimum that was not found, if it might."""
    assert nearest.reference is not None
    subject, gauge = nearest.reference.subject, nearest.reference.gauge
    if nearest.failure:
        return f"The search from the path itself did not converge: {nearest.failure}"
    if nearest.several and too_coarse:
        return "The cost has several minima."
    if not subject.has_path and subject.space.positions > 0:
        fields = subject.state[np.searchsorted(subject.trajectory.t, subject.t)]
        if gauge.of_each(subject.space.observed(subject.path) - fields) > rtol:
            return "Its particles cannot be recovered from the field. Save them as particles."
    return ""
