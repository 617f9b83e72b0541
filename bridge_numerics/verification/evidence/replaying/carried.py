"""The replay of smoothed particles, whose file may hold their rows, their field, or both."""

from dataclasses import replace

import numpy as np

from bridge_numerics.io import Trajectory
from bridge_numerics.io.shapes import state_shape
from bridge_numerics.verification.arrays import largest
from bridge_numerics.verification.evidence.findings import Evidence, percent
from bridge_numerics.verification.evidence.replaying.site import Site
from bridge_numerics.verification.subject.flow import dynamics_of
from bridge_numerics.verification.subject.particles import (
    CoefficientPaths,
    ParticlePaths,
    particle_rows,
)

FIELD = "field"


class Carried:
    """The `site` of the particles. Where only their field was given, they are `fitted` to it."""

    def __init__(self, trajectory: Trajectory) -> None:
        problem = trajectory.problem
        assert problem.smoothing is not None
        unsteered = replace(problem, terminal_weight=problem.terminal_weight or 0.0)
        is_field = trajectory.state.shape[1:] == state_shape(problem) or bool(trajectory.points)
        self.given = trajectory.on_centres(trajectory.state) if is_field else None
        self.space: CoefficientPaths | ParticlePaths
        if problem.smoothing.closure == "consistent":
            self.space, self.fitted = CoefficientPaths(unsteered), False
            self.rows = self.space.coefficients(trajectory.on_centres(trajectory.state))
        else:
            self.space, rows = (
                ParticlePaths(unsteered, None, True),
                particle_rows(problem, trajectory),
            )
            self.fitted = rows is None
            self.rows = (
                self.space.tracked(trajectory.t, np.asarray(self.given)) if rows is None else rows
            )
        self.site = Site(trajectory, dynamics_of(self.space), self.space.packed(self.rows)[0])

    def completed(self, evidence: Evidence, rtol: float) -> Evidence:
        """The `evidence` of the replay, with that of all in the file that was not replayed."""
        replayed = self.space.shown(self.site.path[None])
        # The whole rows hold columns that the model keeps at rest.
        fields = self.space.observed(replayed)
        others = [self.space.observed(self.rows), *([] if self.given is None else [self.given])]
        span = largest(np.ptp(fields, axis=0)) + rtol * largest(fields)
        off = max(largest(each - fields) for each in others) / (span or 1.0)
        if self.fitted and off > rtol**3:
            evidence.doubts += [
                f"{fault} But the particles were fitted to the field. Save them too."
                for fault in evidence.faults
            ]
            evidence.faults.clear()
        if not evidence.add(FIELD, off, rtol).passed:
            found = (
                f"The field is {percent(off)} of its range from the one that its particles carry"
            )
            if self.fitted or isinstance(self.space, CoefficientPaths):
                evidence.doubts.append(f"{found}. Save the field as the particles make it.")
            else:
                evidence.faults.append(f"{found}.")
        return evidence
