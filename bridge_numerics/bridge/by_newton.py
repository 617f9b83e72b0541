"""The bridge of a large problem, by the midpoint rule and the Newton loop, with its checks."""

from dataclasses import replace
from functools import partial

import numpy as np

from bridge_numerics.bridge import messages
from bridge_numerics.bridge.answer import Answer
from bridge_numerics.bridge.compiling_ahead import compile_ahead
from bridge_numerics.bridge.newton_endings import diagnosed, favours_pulses
from bridge_numerics.discretise.build import task_of
from bridge_numerics.discretise.task import Task
from bridge_numerics.evidence.bodies import BodyDynamics
from bridge_numerics.evidence.dynamics import Dynamics
from bridge_numerics.evidence.examining import Tolerances, examine, miss_between
from bridge_numerics.evidence.fields import GridDynamics, ParticleFieldDynamics
from bridge_numerics.evidence.findings import REPLAYED_COST, REPLAYED_PATH, Evidence
from bridge_numerics.evidence.refinement import subdivided
from bridge_numerics.evidence.replay import Floors
from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise.accuracy import step_errors
from bridge_numerics.optimise.bridge import Bridge
from bridge_numerics.optimise.bridging import doubts, meshed_bridge, plain_run, with_perturbations
from bridge_numerics.optimise.horizon import as_searched, as_stated, on_nodes
from bridge_numerics.optimise.scale import kinetic_cost
from bridge_numerics.problem import Problem
from bridge_numerics.problem.problem import depends_on_time
from bridge_numerics.runs import RunData
from bridge_numerics.runs.substeps import without_substeps
from bridge_numerics.status import Status
from bridge_theory.models import FieldModel

# What the checks allow a scheme of second order. The path may miss by a sixth of what a step that
# jumps a barrier does, and the cost by twice the error of which a run warns. The costate is a
# gradient, so it keeps the square root of the fraction of the cost that the search leaves.
_TOLERANCES = Tolerances(path=0.05, cost=0.02, costate=0.02, control=0.02)
# A stated tolerance is met by an estimate, so the replay confirms it within this factor.
_TOLERANCE_MARGIN = 2.0
# A cost under this fraction of that of moving the state over its range counts as zero. The
# midpoint rule leaves about as much on a passive path.
_NEGLIGIBLE_COST = 1e-5
# The order of the scheme, and the most pieces into which a step is cut at once.
_ORDER, _MOST_PIECES = 2.0, 4
# Each pass compiles the search again, and these can shorten a step a thousandfold.
_MOST_PASSES = 5
# Refinement stops before a path holds more numbers than this, which takes minutes to solve.
_MOST_VALUES = 4e6


def solve_by_newton(problem: Problem, monitor: Monitor, refine: bool = True) -> Answer:
    """Search on the file's steps, and if it may `refine`, cut those that fail until none does."""
    task = as_searched(problem, task_of(problem))
    task, bridge, shown = meshed_bridge(problem, task, monitor, partial(compile_ahead, problem))
    problem, task, bridge = as_stated(problem, task, bridge)
    bridge = diagnosed(problem, task, bridge, monitor)
    answer = checked_answer(problem, task, bridge, shown, monitor, refine)
    run = answer.run
    if run.converged and run.problem.horizon in (problem.horizon_limits or ()):
        return Answer(run.failed(Status.HORIZON_AT_LIMIT, messages.horizon_at_limit(run.problem)))
    return answer


def checked_answer(
    problem: Problem,
    task: Task,
    bridge: Bridge,
    shown: np.ndarray | None,
    monitor: Monitor,
    refine: bool = True,
) -> Answer:
    """The run of `bridge` with its checks and estimates, at the times `shown` if any are given."""
    run, evidence = _checked(problem, task, bridge, monitor)
    if evidence is not None and not evidence.passed and favours_pulses(task, bridge):
        run, evidence = run.failed(Status.NOT_ATTAINED, messages.PULSES), None
    first_nodes = len(run.t)
    for _ in range(_MOST_PASSES if refine else 0):
        if evidence is None or evidence.passed or not _may_be_the_steps(evidence, problem):
            break
        times = subdivided(run.t, evidence.step_failures, _ORDER, _MOST_PIECES)
        if len(times) * task.initial.size > _MOST_VALUES:
            break
        finer = on_nodes(problem, task, bridge, times, monitor)
        if not (finer[2].converged or monitor.expired):
            break
        problem, task, bridge = finer
        run, evidence = _checked(problem, task, bridge, monitor)
        shown = shown if problem.steps_stated else None
    if shown is not None and problem.horizon_limits is not None:
        shown = shown / shown[-1] * problem.horizon
    if evidence is not None and not evidence.passed:
        status = Status.UNRESOLVED if _may_be_the_steps(evidence, problem) else Status.CHECK_FAILED
        run = run.failed(status, messages.failed_check(evidence, status))
    if run.converged and bridge.rivals:
        run = _with_checked_rivals(run, task, bridge, monitor)
    if not monitor.expired:
        run = with_perturbations(run, task, bridge)
    warnings = tuple(doubts(problem, task, bridge, run))
    if run.converged and shown is not None and len(run.t) > first_nodes:
        miss = miss_between(shown, *_subject(run, task, bridge), _TOLERANCES.path)
        warnings += messages.hidden_control(problem, miss, _TOLERANCES.path)
    return Answer(run if shown is None else without_substeps(run, shown), warnings)


def evidence_of(run: RunData, task: Task, bridge: Bridge) -> Evidence:
    """The checks of `run`, which shows `bridge` on all the nodes of `task`."""
    problem, tolerances = run.problem, _TOLERANCES
    if problem.tolerance is not None:
        tolerances = replace(tolerances, cost=_TOLERANCE_MARGIN * problem.tolerance)
    suspicion = np.abs(step_errors(bridge, depends_on_time(problem.model)))[task.first :]
    return examine(*_subject(run, task, bridge), tolerances, suspicion=suspicion)


def _subject(run: RunData, task: Task, bridge: Bridge) -> tuple[Dynamics, Floors]:
    """What the checks read. A state's typical size is how far the path's effort would move it."""
    problem, path = run.problem, bridge.path[:, task.first :]
    dynamics: Dynamics
    if isinstance(problem.model, FieldModel):
        kind = ParticleFieldDynamics if problem.smoothing else GridDynamics
        control = bridge.adjoined and bridge.adjoined.controls_at(task.system, run.t)
        dynamics = kind(run, task.on(run.t), path[0], control)
    else:
        dynamics = BodyDynamics(run)
    kinetic = float(kinetic_cost(task, np.ptp(path, axis=1)).sum()) / 2
    effort = (
        kinetic + np.sum(np.abs(bridge.costate).max(axis=1) ** 2 / task.metric) * problem.horizon
    )
    reach = task.unit * np.sqrt(effort * problem.horizon / task.initial.size)
    return dynamics, Floors(np.tile(reach, len(path)), _NEGLIGIBLE_COST * kinetic)


def _checked(
    problem: Problem, task: Task, bridge: Bridge, monitor: Monitor
) -> tuple[RunData, Evidence | None]:
    """The run of `bridge`, with its checks if it is a minimum and there is time for them."""
    run = plain_run(problem, task, bridge)
    if not bridge.converged or run.status == Status.DISCONTINUOUS:
        return run, None
    if monitor.expired:
        return run.failed(Status.TIME_LIMIT, messages.BY_STATUS[Status.TIME_LIMIT]), None
    evidence = evidence_of(run, task, bridge)
    return replace(run, checks=evidence.checks, cost_parts=evidence.cost_parts), evidence


def _may_be_the_steps(evidence: Evidence, problem: Problem) -> bool:
    """Whether shorter steps may mend a failure. A field's derived equations hold at any step."""
    if problem.features:  # Its constraints and its inputs are judged between the nodes too.
        return True
    replayed = all(evidence.check(name).passed for name in (REPLAYED_PATH, REPLAYED_COST))
    return not (replayed and isinstance(problem.model, FieldModel))


def _with_checked_rivals(run: RunData, task: Task, bridge: Bridge, monitor: Monitor) -> RunData:
    """`run`, listing only the rival minima that pass the same checks on their own steps."""
    costs = []
    for rival in bridge.rivals:
        first = int(np.sum(rival.action.active == 0))
        own = replace(task.on(np.asarray(rival.action.times)), first=first)
        checked, evidence = _checked(run.problem, own, rival, monitor)
        if checked.converged and evidence is not None and evidence.passed:
            costs.append(rival.cost)
    details = {name: values for name, values in run.details.items() if name != "rival_costs"}
    return replace(run, details=details | ({"rival_costs": np.array(costs)} if costs else {}))
