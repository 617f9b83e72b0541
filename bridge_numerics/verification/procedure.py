"""The steps of a verification: read, find the reference, gather the evidence, and explain.

Each step leaves a verdict that is sound by itself, so a time limit can end the work anywhere.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from bridge_numerics.io import Reading, Trajectory, read_trajectories, read_trajectory
from bridge_numerics.io.ensembles import Ensemble, read_ensemble
from bridge_numerics.monitor import Monitor
from bridge_numerics.problem import Problem
from bridge_numerics.problem.faithful import require_faithful
from bridge_numerics.runtime import one_thread, with_runtime
from bridge_numerics.verification.evidence.control_comparison import is_settled
from bridge_numerics.verification.evidence.premises import jump
from bridge_numerics.verification.evidence.settling import settles
from bridge_numerics.verification.reference.reference import RESIDUALS, Nearest
from bridge_numerics.verification.reference.residuals.estimate import Undecided
from bridge_numerics.verification.reference.residuals.route import by_residuals
from bridge_numerics.verification.subject.resolution import (
    cell_size,
    is_finer,
    on_its_resolution,
    with_its_cells,
)
from bridge_numerics.verification.subject.subject import Subject, subject_of
from bridge_numerics.verification.verdict.assessment import Unreferenced, assessment
from bridge_numerics.verification.verdict.judgement import (
    ENSEMBLE,
    FAIL,
    FORWARD,
    INCONCLUSIVE,
    Judgement,
    judgement_of,
)
from bridge_numerics.verification.verdict.order import observed_order
from bridge_numerics.verification.verdict.report import Order, Verification
from bridge_theory.models import FieldModel

OUT_OF_TIME = "The time limit came before a verdict. Allow more time, or use a coarser grid."


@dataclass
class Procedure:
    """The work on the `sources`. `judgements` holds what is known so far of each."""

    problem: Problem
    sources: Sequence[Any]
    reading: Reading
    rtol: float
    monitor: Monitor
    forward: bool = False
    judgements: list[Judgement] = field(default_factory=list)
    order: Order | None = None

    def __post_init__(self) -> None:
        self._explored: dict[Any, Any] = {}
        # Whether the sources differ in their resolution at all, and in that of their grids.
        self._study = self._regridded = False
        self._await(
            [
                str(each) if isinstance(each, str | PathLike) else "trajectory"
                for each in self.sources
            ]
        )

    def so_far(self) -> Verification:
        """The result. It may be asked for while `run` is at work."""
        return Verification(self.problem, self.rtol, tuple(self.judgements), self.order)

    def run(self) -> None:
        """Judge every source. Only a field needs JAX from the start."""
        is_field = isinstance(self.problem.model, FieldModel)
        with one_thread(), np.errstate(all="ignore"):
            (with_runtime(self._run) if is_field else self._run)()

    def _run(self) -> None:
        require_faithful(self.problem)
        if not self.forward:
            self.problem.require_central("a verdict on optimality")
        if (ensemble := read_ensemble(self.problem, self.sources, self.reading)) is not None:
            self.problem.require_standard(
                "the verdict on an ensemble", "Verify a single path without noise."
            )
            self._judge_ensemble(ensemble)
            return
        loaded = read_trajectories(self.problem, self.sources, self.reading)
        self._await([each.name for each in loaded])
        if self.forward:
            self._judge_dynamics(loaded)
        else:
            self._judge_optimality(loaded)

    def _judge_ensemble(self, ensemble: Ensemble) -> None:
        from bridge_numerics.verification.noise.judging import ensemble_evidence

        evidence, needed = ensemble_evidence(ensemble, self.rtol, self.monitor, self.forward)
        found = judgement_of(ensemble.first, evidence, FORWARD if self.forward else ENSEMBLE)
        self.judgements = [replace(found, paths_needed=needed)]

    def _judge_dynamics(self, loaded: list[Trajectory]) -> None:
        from bridge_numerics.verification.evidence.forward import forward_evidence

        for index, trajectory in enumerate(loaded):
            trajectory = self._on_its_resolution(index, trajectory)
            evidence = forward_evidence(trajectory, self.rtol, self.monitor)
            self.judgements[index] = judgement_of(trajectory, evidence, FORWARD)

    def _judge_optimality(self, loaded: list[Trajectory]) -> None:
        cells = [cell_size(each) for each in loaded] if self.problem.on_grid else None
        self._regridded = len(set(cells or ())) > 1
        self._study = self._regridded or len({len(each.t) for each in loaded}) > 1
        measured = []
        with self.monitor.bar("verifying", len(loaded)) as bar:
            for index, trajectory in enumerate(loaded):
                measured.append(self._judge(index, self._on_its_resolution(index, trajectory)))
                bar.update()
        if len(loaded) > 1 and not self.monitor.expired:
            self.order = observed_order(measured, cells)

    def _await(self, names: list[str]) -> None:
        self.judgements = [Judgement(name, INCONCLUSIVE, OUT_OF_TIME, (), {}) for name in names]

    def _on_its_resolution(self, index: int, trajectory: Trajectory) -> Trajectory:
        if not self.problem.on_grid:
            return trajectory
        own = on_its_resolution(trajectory, len(self.judgements) > 1, self.rtol)
        return self._read_for(own, index, trajectory)

    def _read_for(self, problem: Problem, index: int, trajectory: Trajectory) -> Trajectory:
        """`trajectory`, read again for the same `problem` on another grid."""
        if problem is trajectory.problem:
            return trajectory
        if len(self.judgements) < len(self.sources):  # They are the frames of one trajectory.
            return read_trajectories(problem, self.sources, self.reading)[0]
        return read_trajectory(problem, self.sources[index], self.reading, trajectory.name)

    def _judge(self, index: int, trajectory: Trajectory) -> Judgement:
        """Record the verdict, and return the judgement from which an order is measured."""
        subject, rtol, monitor = subject_of(trajectory), self.rtol, self.monitor
        if self.problem.features:
            return self._judge_general(index, subject)
        limited = math.isfinite(monitor.seconds_left)
        if limited:
            waiting = Unreferenced(subject, OUT_OF_TIME, rtol, monitor)
            self.judgements[index] = waiting.judgement(explain=False)
        nearest = self._nearest(index, subject)
        if monitor.expired:
            return self.judgements[index]
        found = assessment(subject, nearest, rtol, monitor)
        if limited:
            self.judgements[index] = found.judgement(explain=False)
        self.judgements[index] = found.judgement()
        if not (self._regridded and nearest.continuum is not None):
            return self.judgements[index]
        in_the_limit = replace(nearest, reference=nearest.continuum)
        return assessment(subject, in_the_limit, rtol, monitor).judgement(explain=False)

    def _judge_general(self, index: int, subject: Subject) -> Judgement:
        """The same for a general problem, to which the derived control law does not apply."""
        from bridge_numerics.verification.reference.solving.general import (
            is_quick,
            nearest_by_solving,
        )
        from bridge_numerics.verification.verdict.general import Admissibility, GeneralAssessment

        own, monitor = Admissibility(subject, self.rtol, self.monitor), self.monitor
        limited = math.isfinite(monitor.seconds_left)
        if limited or not is_quick(self.problem):
            self.judgements[index] = own.judgement(OUT_OF_TIME, explain=False)
            if self.judgements[index].verdict == FAIL and not is_quick(self.problem):
                return self.judgements[index]
        nearest = nearest_by_solving(subject, self.rtol, monitor, self._study)
        if monitor.expired:
            return self.judgements[index]
        if why := nearest.failure if nearest.reference is None else jump(nearest.reference):
            self.judgements[index] = own.judgement(f"There is no reference: {why}")
            return self.judgements[index]
        found = GeneralAssessment(own, nearest)
        if limited:
            self.judgements[index] = found.judgement(explain=False)
        self.judgements[index] = found.judgement()
        return self.judgements[index]

    def _nearest(self, index: int, subject: Subject) -> Nearest:
        """By the residuals if they can decide, and otherwise by solving."""
        why = "an order in space needs the continuum's optimum"
        decides = partial(settles, rtol=self.rtol, precise=self._study)
        for each in () if self._regridded else self._on_each_grid(index, subject):
            try:
                return by_residuals(each, self.rtol, self.monitor, decides)
            except Undecided as undecided:
                why = str(undecided).rstrip(".")
        if self.monitor.expired:
            return Nearest(None, RESIDUALS, why)
        nearest = with_runtime(self._by_solving)(subject)
        note = f"The residuals could not decide, because {why}."
        return replace(nearest, notes=(note, *nearest.notes))

    def _on_each_grid(self, index: int, subject: Subject) -> Iterator[Subject]:
        """The subject, and then the same on the user's own resolution, if that is finer."""
        yield subject
        trajectory = subject.trajectory
        if self.problem.on_grid and is_finer(trajectory):
            finer = self._read_for(with_its_cells(trajectory), index, trajectory)
            if finer is not trajectory:
                yield subject_of(finer)

    def _by_solving(self, subject: Subject) -> Nearest:
        from bridge_numerics.verification.reference.solving.search import Search

        decides = partial(is_settled, rtol=self.rtol)
        search = Search(
            subject, self.rtol, self.monitor, decides, self._study, self._regridded, self._explored
        )
        return search.nearest()
