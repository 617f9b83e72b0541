"""The bridge of a landscape or of a few bodies, by collocation. It needs no JAX."""

from dataclasses import replace
from typing import Any

import numpy as np

from bridge_numerics.bridge import messages
from bridge_numerics.bridge.answer import Answer
from bridge_numerics.collocation.bodies import Bodies
from bridge_numerics.collocation.certifying import Candidate, Certifier
from bridge_numerics.collocation.extremal import Extremal
from bridge_numerics.collocation.posing import Posing
from bridge_numerics.collocation.programme import Programme
from bridge_numerics.collocation.search import Search
from bridge_numerics.collocation.sensitivity import sensitivities
from bridge_numerics.collocation.settings import Settings
from bridge_numerics.collocation.starts import coarse_steps
from bridge_numerics.collocation.units import units_of
from bridge_numerics.discretise.body_targets import bodies_at_site
from bridge_numerics.evidence.bodies import BodyDynamics
from bridge_numerics.evidence.dynamics import Dynamics
from bridge_numerics.evidence.examining import Tolerances, examine, miss_between
from bridge_numerics.evidence.findings import Evidence
from bridge_numerics.evidence.refinement import with_times
from bridge_numerics.evidence.replay import Floors
from bridge_numerics.monitor import Monitor
from bridge_numerics.problem import Problem
from bridge_numerics.problem.jumps import jump_on
from bridge_numerics.problem.switching import breakpoints
from bridge_numerics.runs import Run
from bridge_numerics.runs.substeps import interpolated, without_substeps
from bridge_numerics.status import Status


class CollocationBridge:
    """Poses `problem` for the collocation solver, and packages what that finds.

    The misses of all the steps may add up to 0.1% of a variable's range, where a step that jumps a
    barrier has over 30%. The costate's change the cost only at second order, so they may be ten
    times as large. The cost is held to the tolerance. At the nodes a linear control is further from
    its law than on average, so there it may cost 0.1% more.
    """

    posing_kind: type[Posing] = Bodies
    defaults = Settings()
    tolerances = Tolerances(path=1e-3, cost=0.0, costate=1e-2, control=1e-3)

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self.problem, self.monitor, self.posing = problem, monitor, self.posing_kind(problem)
        self.settings = self.defaults
        if problem.tolerance is not None:
            self.settings = replace(self.settings, tolerance=problem.tolerance)
        self.tolerance = self.settings.tolerance
        self.even = np.linspace(0, problem.horizon, problem.steps + 1)
        self.breaks = breakpoints(problem, adaptive=False)

    def solve(self) -> Answer:
        """The cheapest minimum that passes its checks, or a run that says why there is none."""
        posed, steps = self.posing.control_problem(), self.problem.steps
        coarse = coarse_steps(posed, self.settings)
        programme = Programme(posed, self._mesh(coarse), units_of(posed), self.settings)
        # The steps that a file asks for are cut evenly, if the physics needs more. If they
        # are very many, only the cheapest minimum is solved on them.
        fine = steps * -(-coarse // steps) if coarse > self.settings.coarse_steps else steps
        compared = min(fine, max(coarse, self.settings.most_compared_steps))
        certifier = Certifier(self._mesh(compared), self._examined, self.settings, self.monitor)
        search = Search(programme, certifier)
        with np.errstate(all="ignore"):
            best, *rivals = search.minima()
            best = certifier.with_nodes(best, self._mesh(steps))
            extremal, evidence = best.extremal, best.evidence
            run = self._run(extremal, extremal.path.control)
            if best.status == Status.CONVERGED:
                run, evidence = self._with_law(best, run)
            details: dict[str, Any] = {
                "cost_error": best.cost_error,
                "saddles_left": best.saddles,
                "newton_steps": certifier.iterations,
            }
            if rivals:
                details["rival_costs"] = [rival.extremal.cost for rival in rivals]
            if best.status == Status.CONVERGED:
                details |= self._estimates(extremal)
            details = {**run.details, **{name: np.asarray(x) for name, x in details.items()}}
            run = replace(run, details=details, checks=evidence.checks if evidence else ())
            run, doubts = self._shown(self._judged(run, best), extremal)
            if run.converged and (cheaper := search.cheaper_than(best)) is not None:
                doubts += (messages.cheaper_path(best.extremal.cost - cheaper),)
            return Answer(run, doubts)

    def _mesh(self, steps: int) -> np.ndarray:
        """Even steps, with a node wherever the model switches."""
        return with_times(np.linspace(0, self.problem.horizon, steps + 1), self.breaks)

    def _run(self, extremal: Extremal, control: np.ndarray) -> Run:
        problem, posing, path = self.problem, self.posing, extremal.path
        details, state = posing.shown_controls(control), posing.shown(path.state)
        if problem.end is not None and problem.end.form == "sites":
            details["bodies_at_site"] = bodies_at_site(state[-1], problem.end.values)
        return Run(
            problem,
            "bridge",
            path.times,
            state,
            details.pop("control"),
            posing.shown(extremal.costate) / posing.volume,
            posing.squared_errors(path.state) * (np.nan if problem.end is None else 1),
            extremal.cost,
            converged=True,
            details=details,
            cost_parts=extremal.cost_parts,
        )

    def _floors(self, extremal: Extremal) -> Floors:
        return Floors(extremal.programme.units.state, extremal.negligible_cost)

    def _examined(self, extremal: Extremal, control: np.ndarray | None = None) -> Evidence:
        run = self._run(extremal, extremal.path.control if control is None else control)
        allowed = max(self.tolerances.control, self.tolerance)
        tolerances = replace(self.tolerances, cost=self.tolerance, control=allowed)
        return examine(self._dynamics(run), self._floors(extremal), tolerances, extremal.step_costs)

    def _dynamics(self, run: Run) -> Dynamics:
        return BodyDynamics(run)

    def _with_law(self, best: Candidate, run: Run) -> tuple[Run, Evidence | None]:
        """The run with the control law's own values at the nodes, if they pass the checks too.

        They are accurate to fourth order, where the best linear control's are only to second.
        But with a small weight they magnify the costate's error, and at a corner they cut it.
        """
        control = best.extremal.law_at_nodes
        evidence = self._examined(best.extremal, control)
        return (
            (self._run(best.extremal, control), evidence)
            if evidence.passed
            else (run, best.evidence)
        )

    def _judged(self, run: Run, best: Candidate) -> Run:
        """`run`, with the status and the message of its search."""
        status = best.status
        if status != Status.TIME_LIMIT and (jump := jump_on(self.problem, run.t, run.state)):
            return run.failed(Status.DISCONTINUOUS, jump)
        if status == Status.CONVERGED:
            return run
        if status in (Status.UNREACHABLE, Status.TARGET_MISSED):
            run = replace(run, cost=np.nan, cost_parts=dict.fromkeys(run.cost_parts, np.nan))
            return run.failed(status, messages.missed_target(self.problem, status, best.miss))
        if status == Status.UNRESOLVED and best.evidence and not best.evidence.passed:
            return run.failed(status, messages.failed_check(best.evidence, status))
        if status == Status.UNRESOLVED:
            return run.failed(status, messages.missed_tolerance(len(run.t) - 1, self.tolerance))
        if status == Status.NOT_FINITE:
            values = best.extremal.expansions[0].values.reshape(len(run.t) - 1, -1)
            return run.failed(status, messages.not_finite(run.t, np.isfinite(values).all(axis=1)))
        return run.failed(status, messages.BY_STATUS[status])

    def _shown(self, run: Run, extremal: Extremal) -> Answer:
        """`run` at the times that the file asks for. The other nodes go into its details."""
        problem = self.problem
        asked = self.even if problem.steps_stated else self._mesh(problem.steps)
        if problem.tolerance is not None or np.array_equal(asked, run.t):
            return Answer(run)
        if not run.converged:
            return Answer(interpolated(run, asked))
        shown = without_substeps(run, asked)
        miss = miss_between(
            asked, self._dynamics(run), self._floors(extremal), self.tolerances.path
        )
        if not problem.steps_stated:
            return Answer(shown if miss <= self.tolerances.path else run)
        return Answer(shown, messages.hidden_control(problem, miss, self.tolerances.path))

    def _estimates(self, extremal: Extremal) -> dict[str, Any]:
        """What else a converged run holds in its details."""
        if not self.problem.parameters:
            return {}
        return {"sensitivity": sensitivities(self.posing, extremal)}
