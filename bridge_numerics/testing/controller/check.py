"""Test a user's controller against the optimal feedback, on their problem or on the catalogue's."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from bridge_numerics.problem import Problem
from bridge_numerics.problem.problem import checked_seed
from bridge_numerics.runtime import with_runtime
from bridge_numerics.testing.cases import Case, ProblemCase
from bridge_numerics.testing.common import Source, problem_of, require_callable, warn_of
from bridge_numerics.testing.controller.judging import FIRST_CALLS, fault, shown
from bridge_numerics.testing.controller.references import methods
from bridge_numerics.testing.controller.states import drawn_states
from bridge_numerics.testing.controls import ControlLayout
from bridge_numerics.testing.drawing import (
    Selection,
    chosen,
    for_all,
    names_a_selection,
    require_examples,
)
from bridge_numerics.testing.dynamics import Dynamics
from bridge_numerics.verification.verifier import checked_rtol
from bridge_theory.catalogue.solution import Range
from bridge_theory.errors import InputError

Controller = Callable[..., Any]

_PLACES = {"fraction": Range(0.0, 0.0, 0.8), "offset": Range(0.0, -1.0, 1.0)}
# A state is judged if the reference's error is under this fraction of the tolerance there.
_PRECISE = 0.5
# The speed of the noise counts as a control's size, up to this multiple of its true size.
_MOST_FOR_NOISE = 4.0


def check_controller(
    controller: Controller | Source,
    problems: Selection | Source | Controller = "landscape",
    *,
    examples: int = 10,
    rtol: float = 5e-2,
    most_calls: int = 1024,
    seed: int = 0,
) -> None:
    """Raise AssertionError unless the mean of `controller` is the optimal control.

    `problems` is your own problem, as a Problem, a path or a mapping, or else a selection from the
    catalogue. The two arguments may come in either order. `controller`(case, t, x, generator)
    returns one row of a run's control, and draws any noise from the NumPy `generator`. It may also
    take (t, x, generator) or (t, x). In each of `examples` states, each component of its mean must
    be within `rtol` of the optimal one, or of that component's usual size where that is larger.
    """
    __tracebackhide__ = True
    rtol, (function, source) = checked_rtol(rtol), _in_order(controller, problems)
    if isinstance(most_calls, bool) or not isinstance(most_calls, int) or most_calls < FIRST_CALLS:
        raise InputError(f"most_calls: {most_calls!r} is too few. Allow {FIRST_CALLS} or more.")
    require_examples(examples)
    call = _with_four_arguments(function)
    is_own = isinstance(source, Problem | PathLike | Mapping)
    if not (is_own or (isinstance(source, str) and not names_a_selection(source))):
        for_all(
            chosen(source, noisy=True), examples, partial(_holds, call, rtol, most_calls), _PLACES
        )
        return
    problem = problem_of(source, "check_controller")
    case, judged = (
        ProblemCase(problem, problem.parameters),
        _references(problem, examples, rtol, checked_seed(seed)),
    )
    for t, x, exact, tolerance, method in judged:
        if found := fault(partial(call, case, t, x), exact, tolerance, most_calls):
            raise AssertionError(
                f"At t = {t:g} and x = {shown(x)}, {found} The reference is {method}."
            )
    if len(judged) < examples:
        warn_of(
            [
                f"Only {len(judged)} of {examples} states were judged. In the others, the "
                "optimal control was not found precisely enough."
            ]
        )


def _in_order(first: Any, second: Any) -> tuple[Controller, Any]:
    function, source = (second, first) if callable(second) else (first, second)
    require_callable(function, "controller")
    if callable(source):
        raise InputError("problems: is a function. Give a problem, and one controller.")
    return function, source


def _with_four_arguments(controller: Controller) -> Controller:
    """It gets (case, t, x, generator) unless it needs only two or three arguments."""
    try:
        parameters = list(inspect.signature(controller).parameters.values())
    except ValueError:
        parameters = []
    positional = [x for x in parameters if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD)]
    names, needed = [x.name for x in positional], sum(x.default is x.empty for x in positional)
    if not parameters or any(x.kind == x.VAR_POSITIONAL for x in parameters):
        taken = slice(4)
    elif names[:1] == ["case"] or needed == 4:
        taken = slice(min(len(names), 4))
    elif needed in (2, 3):
        taken = slice(1, 4 if names[2:3] in (["generator"], ["rng"]) else 1 + needed)
    else:
        raise InputError(
            f"controller: takes ({', '.join(names)}). "
            "Let it take (t, x), (t, x, generator) or (case, t, x, generator)."
        )
    return lambda case, t, x, generator: controller(*(case, t, x.copy(), generator)[taken])


def _holds(
    call: Controller, rtol: float, most_calls: int, case: Case, place: Mapping[str, float]
) -> None:
    problem = case.problem
    t, x = place["fraction"] * problem.horizon, problem.initial + place["offset"]
    exact = case.feedback(t, x)
    tolerance = rtol * np.maximum(np.abs(exact), np.sqrt(2 * problem.noise / problem.horizon))
    if found := fault(partial(call, case, t, x), exact, tolerance, most_calls):
        raise AssertionError(f"On {case!r} at t = {t:g} and x = {shown(x)}, {found}")


@with_runtime
def _references(problem: Problem, count: int, rtol: float, seed: int) -> list[tuple[Any, ...]]:
    """For each state that can be judged: t, x, the control, its tolerance, and the method's name.

    Each method is tried on the states that those before it have left too uncertain.
    """
    dynamics = Dynamics(problem)
    layout, (t, x) = ControlLayout(dynamics), drawn_states(dynamics, count, seed)
    control, error = np.full((2, count, layout.count, layout.places), np.nan)
    names, unsure = np.full(count, "", object), np.ones(count, bool)
    for name, method in methods(dynamics):
        with np.errstate(all="ignore"):
            control[unsure], error[unsure] = map(layout.split, method(t[unsure], x[unsure]))
        names[unsure], tolerance = name, rtol * _sizes(layout, control)
        if not (unsure := ~(error <= _PRECISE * tolerance).all(axis=(1, 2))).any():
            break
    if unsure.sum() > count / 2:
        raise problem.error(
            "control",
            f"the optimal control was found to within rtol in only {count - unsure.sum()} of "
            f"{count} states, so a controller cannot be judged. Raise rtol, or check with "
            "hbridge solve that the problem has an optimum.",
        )
    states = x.reshape(count, *problem.initial.shape)
    rows = zip(
        t.tolist(),
        states,
        layout.joined(control),
        layout.joined(tolerance + error),
        names,
        strict=True,
    )
    return [row for row, skipped in zip(rows, unsure, strict=True) if not skipped]


def _sizes(layout: ControlLayout, control: np.ndarray) -> np.ndarray:
    """What each entry is judged against: its component's size in that state, or its usual size."""
    problem, own = layout.problem, np.abs(control).max(axis=2, keepdims=True)
    known = own[np.isfinite(own).all(axis=(1, 2))]
    if not len(known):
        return control
    usual, noise = np.median(known, axis=0), np.sqrt(2 * problem.noise / problem.horizon)
    usual = np.where(usual > 1e-6 * known.max(axis=0), usual, known.max(axis=0))
    # A component that the optimum leaves at rest is judged by what the others cost.
    weights = np.tile(layout.task.system.weights, len(layout.task.initial))
    roots = np.sqrt(np.abs(layout.of_vectors(weights[None])[0]).max(axis=1, keepdims=True))
    borrowed = (usual * roots).max() / roots
    usual = np.where(usual > 1e-9 * borrowed, usual, 1e-3 * borrowed)
    return np.maximum(own, np.clip(noise, usual, _MOST_FOR_NOISE * usual)) + 0 * control
