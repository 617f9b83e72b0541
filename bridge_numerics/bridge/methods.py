"""Choose the methods that suit a problem, and return the first answer that passes its checks."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import sympy as sp

from bridge_numerics.bridge import messages
from bridge_numerics.bridge.answer import Answer
from bridge_numerics.bridge.constant_cost import split_constant
from bridge_numerics.errors import SolveError, SolveWarning
from bridge_numerics.monitor import Monitor
from bridge_numerics.problem import Problem
from bridge_numerics.problem.problem import stated_expressions
from bridge_numerics.runs import RunData
from bridge_numerics.runtime import one_thread, with_runtime
from bridge_numerics.status import Status
from bridge_theory.calculus.operators import Convolve
from bridge_theory.models import FieldModel, ParticleModel

Method = Callable[[Problem, Monitor], Answer]

# Up to this many variables, collocation is as quick as compiling the Newton loop. Its work grows as
# their cube if they all act on each other.
_FEW_VARIABLES = 32
# Up to this many, it is still worth trying where the Newton loop has failed.
_MOST_VARIABLES = 64
# Another method cannot change these.
_FINAL = (
    *(Status.CONVERGED, Status.TIME_LIMIT, Status.UNREACHABLE, Status.DISCONTINUOUS),
    *(Status.INFEASIBLE, Status.UNBOUNDED, Status.NOT_ATTAINED, Status.HORIZON_AT_LIMIT),
)
# A target that is not enforced counts as missed beyond this fraction of the initial distance.
_NOTABLE_MISS = 0.01


def solve_bridge(problem: Problem, monitor: Monitor) -> RunData:
    """The noise-free optimum of `problem`. It warns of any doubt about a run that converged."""
    method = _by_quasipotential if problem.infinite_horizon else _by_first_that_passes
    run, found = method(problem, monitor)
    doubts = list(found)
    if not problem.target_enforced and not run.error_ratio <= _NOTABLE_MISS**2:
        if run.converged:
            doubts.append(messages.unenforced_target(np.sqrt(run.error_ratio)))
        else:
            run = replace(run, message=f"{run.message} Also, {messages.unenforced_target(np.nan)}")
    for doubt in doubts:
        warnings.warn(doubt, SolveWarning, stacklevel=5)
    return run


def _by_first_that_passes(problem: Problem, monitor: Monitor) -> Answer:
    varying, constant = split_constant(problem)
    first, *others = _methods(varying)
    answer = first(varying, monitor)
    for method in others:
        if answer.run.status in _FINAL:
            break
        try:
            again = method(varying, monitor)
        except SolveError:  # The first method's account of the failure stands.
            continue
        if again.run.status in (Status.CONVERGED, Status.UNREACHABLE):
            answer = again
        elif monitor.expired:
            late = messages.BY_STATUS[Status.TIME_LIMIT]
            answer = Answer(answer.run.failed(Status.TIME_LIMIT, late))
    return answer._replace(run=constant.restored(answer.run))


@with_runtime
def _by_quasipotential(problem: Problem, monitor: Monitor) -> Answer:
    from bridge_numerics.bridge.by_quasipotential import solve_infinite_horizon

    return solve_infinite_horizon(problem, monitor, _by_first_that_passes)


def _methods(problem: Problem) -> list[Method]:
    """Best first. Independent bodies are a batch, in which each finds its own cheapest minimum."""
    model, size = problem.model, problem.start.values.size
    if size > _MOST_VARIABLES or problem.smoothing is not None:
        return [_by_newton]
    if isinstance(model, FieldModel):
        return _grid_methods(problem, model)
    if problem.features:
        return [_by_collocation]
    batch = False
    if isinstance(model, ParticleModel) and len(problem.start.values) > 1:
        shared = any(each.uniform for each in model.inputs)
        batch = not shared and all(force == sp.S.Zero for force in model.neighbour_drift())
    if batch or size > _FEW_VARIABLES:
        return [_by_newton, _by_collocation]
    return [_by_collocation, _by_newton]


def _grid_methods(problem: Problem, model: FieldModel) -> list[Method]:
    """On a small grid the Newton loop is quicker, unless it must refine steps under bounded inputs.

    Collocation is not posed for a flux control, whose costate has a free constant, nor for data in
    time, a convolution or an auxiliary equation whose matrix changes, which it cannot trace.
    """
    from bridge_numerics.discretise.grid.auxiliary.equations import auxiliary_terms  # It needs JAX.

    auxiliary, is_large = auxiliary_terms(problem), problem.start.values.size > _FEW_VARIABLES
    # An auxiliary field couples all the cells, which makes collocation slow on any grid.
    if not auxiliary.constant or (auxiliary.balance and is_large):
        return [_by_newton]
    in_time = any(len(values) > 1 for values in problem.data.values())
    if "flux" in model.controls or in_time or sp.Tuple(*stated_expressions(model)).has(Convolve):
        return [_by_newton]
    # Only collocation puts the jumps of an input with no weight on the mesh.
    weighted = problem.horizon_limits is None and all(each.weight != 0 for each in model.inputs)
    if problem.features and weighted and (is_large or auxiliary.balance):
        return [_by_newton, _grid_by_collocation]
    if problem.features:
        return [_grid_by_collocation, _by_newton]
    if len(model.coordinates) == 1 and any(each.bounded for each in model.inputs):
        return [partial(_by_newton, refine=False), _grid_by_collocation, _by_newton]
    return [_by_newton, _grid_by_collocation]


@with_runtime
def _grid_by_collocation(problem: Problem, monitor: Monitor) -> Answer:
    from bridge_numerics.bridge.grid_by_collocation import GridCollocationBridge
    from bridge_numerics.collocation.tracing import UntraceableError

    try:
        return GridCollocationBridge(problem, monitor).solve()
    except UntraceableError as error:
        raise SolveError(f"collocation cannot trace the operation {error}.") from None


def _by_collocation(problem: Problem, monitor: Monitor) -> Answer:
    from bridge_numerics.bridge.by_collocation import CollocationBridge

    with one_thread():
        return CollocationBridge(problem, monitor).solve()


@with_runtime
def _by_newton(problem: Problem, monitor: Monitor, refine: bool = True) -> Answer:
    from bridge_numerics.bridge.by_newton import solve_by_newton

    return solve_by_newton(problem, monitor, refine)
