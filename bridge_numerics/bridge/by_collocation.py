"""The bridge of a landscape or of a few bodies, by collocation. It needs no JAX."""

from dataclasses import replace
from typing import Any

import numpy as np

from bridge_numerics.bridge import messages
from bridge_numerics.bridge.answer import Answer
from bridge_numerics.collocation import existence, switching
from bridge_numerics.collocation.bodies import Bodies
from bridge_numerics.collocation.certifying import Candidate, Certifier
from bridge_numerics.collocation.extremal import Extremal
from bridge_numerics.collocation.horizons import Choice, Scout, horizon_of, is_on_its_edge
from bridge_numerics.collocation.posing import Posing
from bridge_numerics.collocation.programme import Programme
from bridge_numerics.collocation.rewrites import as_posed, rewritten
from bridge_numerics.collocation.search import Search
from bridge_numerics.collocation.sensitivity import sensitivities
from bridge_numerics.collocation.settings import Settings
from bridge_numerics.collocation.starts import coarse_steps
from bridge_numerics.discretise.body_targets import bodies_at_site
from bridge_numerics.discretise.jumps import jump_on
from bridge_numerics.evidence.bodies import BodyDynamics
from bridge_numerics.evidence.dynamics import Dynamics
from bridge_numerics.evidence.examining import Tolerances, examine, miss_between
from bridge_numerics.evidence.findings import Evidence
from bridge_numerics.evidence.refinement import with_times
from bridge_numerics.evidence.replay import Floors
from bridge_numerics.monitor import Monitor
from bridge_numerics.problem import Problem
from bridge_numerics.runs import RunData
from bridge_numerics.runs.inputs import input_values
from bridge_numerics.runs.multipliers import multiplier_details
from bridge_numerics.runs.substeps import interpolated, without_substeps
from bridge_numerics.status import Status

# A run with one of these has no cost to report.
_WITHOUT_COST = (Status.UNREACHABLE, Status.TARGET_MISSED, Status.INFEASIBLE, Status.UNBOUNDED)
# A constraint is named as unmet if its miss is this fraction of the greatest. Less may be the
# barrier's doing.
_NAMED = 1e-2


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
        if problem.features:
            near = np.clip(
                self.tolerance, self.settings.at_bound, self.settings.at_bound_beside_a_switch
            )
            self.settings = replace(self.settings, general=True, at_bound=float(near))

    def solve(self) -> Answer:
        """The cheapest minimum that passes its checks, or a run that says why there is none."""
        certifier = Certifier(np.zeros(0), self._examined, self.settings, self.monitor)
        with np.errstate(all="ignore"):
            (best, *rivals), cheaper = self._minima(certifier)
            extremal, evidence = best.extremal, best.evidence
            run = self._run(extremal, extremal.path.control)
            if best.status == Status.CONVERGED:
                run, evidence = self._with_law(best, run)
                best = self._within_limits(best)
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
            if run.status in (Status.STALLED, Status.UNRESOLVED):
                run = replace(run, message=run.message + messages.restatements(self.problem))
            if run.converged and cheaper is not None:
                doubts += (messages.cheaper_path(best.extremal.cost - cheaper),)
            return Answer(run, doubts)

    def _minima(self, certifier: Certifier) -> tuple[list[Candidate], float | None]:
        """What the search returns, and the cost of any path that undercuts its best minimum."""
        problem, settings, start, window = self.problem, self.settings, None, None
        if problem.horizon_limits is not None:
            choice = self._horizon(problem.horizon_limits, certifier)
            if choice.endless:
                unbounded = existence.falls_without_bound(choice.endless)
                status = Status.UNBOUNDED if unbounded else Status.HORIZON_AT_LIMIT
                return [Candidate(choice.endless[-1], status)], None
            self.posing = self.posing.at_horizon(choice.horizon)
            start, window = choice.start, choice.window
        programme, steps = self._programme(self.posing, window), problem.steps
        coarse = coarse_steps(self.posing.stated, settings)
        # The steps that a file asks for are cut evenly, if the physics needs more. If they
        # are very many, only the cheapest minimum is solved on them.
        fine = steps * -(-coarse // steps) if coarse > settings.coarse_steps else steps
        certifier.times = self.posing.mesh(min(fine, max(coarse, settings.most_compared_steps)))
        search = Search(programme, certifier)
        best, *rivals = search.minima(start)
        best = certifier.with_nodes(best, self.posing.mesh(steps))
        return [best, *rivals], search.cheaper_than(best)

    def _horizon(self, limits: tuple[float, float], certifier: Certifier) -> Choice:
        def posed(horizon: float, window: tuple[float, float]) -> Programme:
            return self._programme(self.posing.at_horizon(horizon), window)

        return Scout(limits, posed, certifier.scouted, self.settings).choice(self.problem.horizon)

    def _programme(self, posing: Posing, window: tuple[float, float] | None) -> Programme:
        """On the coarse mesh, with a free horizon kept within the `window`."""
        posed, units = rewritten(replace(posing.stated, horizon_limits=window), posing.units)
        times = posing.mesh(coarse_steps(posing.stated, self.settings))
        return Programme(posed, times, units, self.settings)

    def _within_limits(self, best: Candidate) -> Candidate:
        """A minimum, with another status if its horizon rests on a limit or on its window."""
        if not is_on_its_edge(best.extremal):
            return best
        at_limit = horizon_of(best.extremal) in (self.problem.horizon_limits or ())
        return replace(best, status=Status.HORIZON_AT_LIMIT if at_limit else Status.STALLED)

    def _run(self, extremal: Extremal, control: np.ndarray) -> RunData:
        """The run of the problem as it was stated, under this `control` of its rewrite."""
        posing, horizon = self.posing, horizon_of(extremal)
        problem, own = self.problem.at_horizon(horizon), slice(self.problem.start.values.size)
        times, inputs = as_posed(
            extremal.programme.problem, extremal.path._replace(control=control)
        )
        times, states = np.append(times[:-1], horizon), extremal.path.state[:, own]
        details, state = posing.shown_controls(inputs), posing.shown(states)
        if problem.features:
            values = extremal.measure.accumulated, extremal.final_multipliers
            details |= multiplier_details(problem, times, posing.shown_multipliers(*values))
            details["switching_times"] = times[switching.switching_nodes(extremal, control)]
        if problem.end is not None and problem.end.form == "sites":
            details["bodies_at_site"] = bodies_at_site(state[-1], problem.end.values)
        return RunData(
            problem,
            "bridge",
            times,
            state,
            details.pop("control"),
            posing.shown(extremal.costate[:, own]) / posing.volumes,
            posing.squared_errors(states) * (np.nan if problem.end is None else 1),
            extremal.cost,
            converged=True,
            details=details,
            cost_parts=extremal.cost_parts,
        )

    def _floors(self, extremal: Extremal) -> Floors:
        sizes = extremal.programme.units.state[: self.problem.start.values.size]
        return Floors(sizes, extremal.least_cost)

    def _examined(self, extremal: Extremal, control: np.ndarray | None = None) -> Evidence:
        run = self._run(extremal, extremal.path.control if control is None else control)
        allowed = max(self.tolerances.control, self.tolerance)
        tolerances = replace(self.tolerances, cost=self.tolerance, control=allowed)
        return examine(self._dynamics(run), self._floors(extremal), tolerances, extremal.step_costs)

    def _dynamics(self, run: RunData) -> Dynamics:
        return BodyDynamics(run)

    def _with_law(self, best: Candidate, run: RunData) -> tuple[RunData, Evidence | None]:
        """The run with the control law's own values at the nodes, if they pass the checks too.

        They are accurate to fourth order, where the best linear control's are only to second.
        But with a small weight they magnify the costate's error, and at a corner they cut it.
        """
        extremal = best.extremal
        # The law would take no account of a constraint.
        controls = [] if self.problem.model.constraints else [extremal.law_at_nodes]
        if self.settings.general:
            controls = [
                switching.on_its_corners(extremal, x) for x in (*controls, extremal.path.control)
            ]
        for control in controls:
            if np.array_equal(control, extremal.path.control):
                break
            if (evidence := self._examined(extremal, control)).passed:
                return self._run(extremal, control), evidence
        return run, best.evidence

    def _judged(self, run: RunData, best: Candidate) -> RunData:
        """`run`, with the status and the message of its search."""
        status, inputs = best.status, input_values(run).values()
        if status != Status.TIME_LIMIT and (jump := jump_on(run.problem, run.t, run.state, inputs)):
            return run.failed(Status.DISCONTINUOUS, jump)
        if status == Status.CONVERGED:
            return run
        if status in _WITHOUT_COST:
            run = replace(run, cost=np.nan, cost_parts=dict.fromkeys(run.cost_parts, np.nan))
        if best.misses is not None:
            return run.failed(*self._unmet(best, best.misses))
        if status == Status.HORIZON_AT_LIMIT:
            return run.failed(status, messages.horizon_at_limit(run.problem))
        if best.cause is not None:
            return run.failed(status, messages.NOT_ATTAINED[best.cause])
        if status == Status.UNRESOLVED and best.evidence and not best.evidence.passed:
            return run.failed(status, messages.failed_check(best.evidence, status))
        if status == Status.UNRESOLVED:
            return run.failed(status, messages.missed_tolerance(len(run.t) - 1, self.tolerance))
        if status == Status.NOT_FINITE:
            values = best.extremal.expansions[0].values.reshape(len(run.t) - 1, -1)
            return run.failed(status, messages.not_finite(run.t, np.isfinite(values).all(axis=1)))
        return run.failed(status, messages.BY_STATUS[status])

    def _unmet(self, best: Candidate, misses: np.ndarray) -> tuple[Status, str]:
        """The constraints that the nearest path breaks, or else the target that it misses."""
        rows: list[Any] = self.posing.row_constraints("path")
        if best.status == Status.INFEASIBLE:
            end, row = np.unravel_index(misses.argmax(), misses.shape)
            return best.status, messages.broken_at_an_end(rows[row], bool(end))
        rows += [None] * self.problem.pinned.sum() + self.posing.row_constraints("final", "total")
        broken = dict.fromkeys(
            rows[k] for k in np.argsort(-misses) if misses[k] > _NAMED * misses.max()
        )
        if constraints := [each for each in broken if each is not None]:
            return Status.INFEASIBLE, messages.infeasible(constraints, None in broken, best.miss)
        return best.status, messages.missed_target(self.problem, best.status, best.miss)

    def _shown(self, run: RunData, extremal: Extremal) -> Answer:
        """`run` at the times that the file asks for. The other nodes go into its details."""
        problem = run.problem
        asked = np.linspace(0, problem.horizon, problem.steps + 1)
        if not problem.steps_stated:
            asked = run.t if problem.features else self.posing.mesh(problem.steps)
        if problem.tolerance is not None or np.array_equal(asked, run.t):
            return Answer(run)
        if not run.converged and run.status != Status.HORIZON_AT_LIMIT:
            return Answer(interpolated(run, asked))
        if len(times := with_times(run.t, asked)) > len(run.t):
            states = extremal.path._replace(times=run.t).state_at(times)
            state = self.posing.shown(states[:, : problem.start.values.size])
            run = replace(interpolated(run, times), state=state)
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
