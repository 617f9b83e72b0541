"""The bridge of an infinite horizon: the infimum of the cost over all horizons, and its path."""

import math
from dataclasses import replace

import numpy as np

from bridge_numerics.bridge import messages
from bridge_numerics.bridge.answer import Answer
from bridge_numerics.bridge.by_newton import checked_answer
from bridge_numerics.discretise.build import task_of
from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise.bridging import plain_run
from bridge_numerics.optimise.starts import lines
from bridge_numerics.problem import Problem
from bridge_numerics.problem.problem import holds_time, stated_expressions
from bridge_numerics.quasipotential.curve import has_metric, natural_horizon
from bridge_numerics.quasipotential.finite import FiniteSearch, Method, with_fixed_horizon
from bridge_numerics.quasipotential.geometric import GeometricSearch, TimedPath
from bridge_numerics.quasipotential.horizons import Infimum, Trend
from bridge_numerics.quasipotential.settings import GEOMETRIC
from bridge_numerics.quasipotential.transition_state import transition_state
from bridge_numerics.quasipotential.waiting import can_wait_at_a_gain, rewarded_states
from bridge_numerics.runs import RunData
from bridge_numerics.runs.substeps import with_substeps
from bridge_numerics.status import Status

_FINITE = "Give control.horizon a number, or limits [low, high]."
_REWARDED = (
    "control.running_cost is negative at some states. If a path can wait or circle there at a "
    "gain, the infimum over all horizons is -inf, and this is only a local minimum. Add a "
    "constant that keeps it from being negative, or give control.horizon limits [low, high]."
)
_NO_PASS = (
    "the path crosses a steady state with more than one unstable mode, beside which there is "
    "usually a lower pass. Give a first path with less symmetry as states.guess."
)
_FAILURES = {
    Trend.UNBOUNDED: (
        Status.UNBOUNDED,
        "the cost falls without a lower bound as the horizon grows, so its infimum is -inf. Keep "
        f"control.running_cost from being negative, and the terminal cost bounded below. {_FINITE}",
    ),
    Trend.NO_LIMITING_PATH: (
        Status.NOT_ATTAINED,
        "no path attains the infimum: the cost keeps falling as the whole path slows down, as it "
        "does where there is no drift. It is {cost:.6g} at the horizon {horizon:.3g}, and this is "
        f"the path there. Add a positive control.running_cost as a price on time. {_FINITE}",
    ),
    Trend.INSTANT: (
        Status.NOT_ATTAINED,
        "no path attains the infimum: the cost keeps falling as the horizon shrinks to zero. It is "
        f"{{cost:.6g}} at the horizon {{horizon:.3g}}, and this is the path there. {_FINITE}",
    ),
    Trend.UNDECIDED: (
        Status.STALLED,
        "the cost is {cost:.6g} at the horizon {horizon:.3g} and had not levelled off, but a "
        "solve at another horizon failed. So this is only an upper bound. Raise control.tolerance, "
        "or give a first path as states.guess.",
    ),
}


def solve_infinite_horizon(problem: Problem, monitor: Monitor, finite: Method) -> Answer:
    """By the geometric action if the control gives a metric, and otherwise by `finite` solves."""
    _require_timeless(problem)
    small = problem.start.values.size <= GEOMETRIC.few_variables
    default = GEOMETRIC.small_tolerance if small else GEOMETRIC.tolerance
    tolerance = min(problem.tolerance or default, GEOMETRIC.tolerance)
    fixed = with_fixed_horizon(problem, problem.horizon)
    task = task_of(fixed, steered=not fixed.features)
    horizon = natural_horizon(task, lines(task)[0])
    is_geometric = not fixed.features and has_metric(task, lines(task)[0])
    if is_geometric:
        steps = GEOMETRIC.small_steps if small else GEOMETRIC.steps
        found, answer = _geometric(problem, horizon, steps, tolerance, monitor)
    else:
        found = FiniteSearch(problem, finite, tolerance, monitor).run(horizon)
        answer = Answer(*found.best.solution)
    run, doubts = answer
    if run.converged and problem.model.running_cost != 0:
        path = run.state.reshape(len(run.t), len(task.initial), -1)[:, 0]
        if len(rewarded := rewarded_states(task, path)):
            doubts += (_REWARDED,)
            if is_geometric and can_wait_at_a_gain(task, rewarded):
                found = Infimum(Trend.UNBOUNDED, found.best)
    run = replace(_as_infimum(run, found, monitor), problem=problem.at_horizon(run.t[-1]))
    if not run.converged:
        return Answer(run)
    if (saddle := transition_state(with_substeps(run))) is not None:
        run = replace(run, details={**run.details, "transition_state": saddle.state})
        if problem.on_grid and saddle.unstable_modes > 1:
            doubts += (_NO_PASS,)
    return Answer(run, doubts)


def _geometric(
    problem: Problem, horizon: float, steps: int, tolerance: float, monitor: Monitor
) -> tuple[Infimum, Answer]:
    """Stated steps with no tolerance are what the run shows. The search may use a multiple."""
    shows_steps = problem.steps_stated and problem.tolerance is None
    if shows_steps:
        steps = problem.steps * math.ceil(steps / problem.steps)
    task = replace(task_of(with_fixed_horizon(problem, horizon)), steps=steps)
    if not problem.on_grid:  # Inputs set every rate, so a slack would only hide a small gain.
        task = replace(task, slack=0 * task.slack)
    with np.errstate(all="ignore"):  # A first path may leave the range of the model.
        found = GeometricSearch(task, tolerance, monitor).run()
    path: TimedPath = found.best.solution
    task, problem = path.task, problem.at_horizon(path.task.horizon)
    if found.trend not in (Trend.LEVELS_OFF, Trend.HAS_MINIMUM):
        return found, Answer(plain_run(problem, task, path.bridge))
    shown = task.times[:: task.steps // problem.steps] if shows_steps else None
    run, doubts = checked_answer(problem, task, path.bridge, shown, monitor)
    if run.converged and problem.tolerance is not None and path.step_error > tolerance / 2:
        run = run.failed(Status.UNRESOLVED, messages.missed_tolerance(task.steps, tolerance))
    return found, Answer(run, doubts)


def _as_infimum(run: RunData, found: Infimum, monitor: Monitor) -> RunData:
    """`run`, with what a longer horizon would gain in its error, or else why it is no infimum."""
    error = run.details.get("cost_error", 0.0) + found.excess
    run = replace(run, details={**run.details, "cost_error": np.asarray(error)})
    if found.trend not in _FAILURES:
        return run
    run = replace(run, details={k: v for k, v in run.details.items() if k != "sensitivity"})
    if found.trend == Trend.UNDECIDED and monitor.expired:
        return run.failed(Status.TIME_LIMIT, messages.BY_STATUS[Status.TIME_LIMIT])
    if found.trend == Trend.UNDECIDED and not run.converged:
        return run
    status, message = _FAILURES[found.trend]
    return run.failed(status, message.format(cost=run.cost, horizon=run.t[-1]))


def _require_timeless(problem: Problem) -> None:
    """With no fixed horizon, neither t nor T has a meaning."""
    if problem.names_horizon:
        raise problem.error(
            "control.horizon", f"is infinite, so no expression may hold the horizon T. {_FINITE}"
        )
    in_time = any(len(values) > 1 for values in problem.data.values())
    if in_time or any(map(holds_time, stated_expressions(problem.model))):
        raise problem.error(
            "control.horizon",
            "is infinite, but the model, a cost or a constraint depends on the time t. A "
            f"quasipotential needs them to be the same at all times. {_FINITE}",
        )
