"""The end states { steady = GUESS } and { relax = START } of a problem.

The physics is frozen at t = 0 for the initial state and at t = T for the target. Each input rests
at the value within its bounds that is nearest to zero.
"""

from dataclasses import replace

import numpy as np

from bridge_numerics.problem.problem import Problem, holds_time, physics_of
from bridge_numerics.problem.states import EndState
from bridge_numerics.problem.steady.bodies import body_flow
from bridge_numerics.problem.steady.flow import Flow, NoSteadyStateError
from bridge_numerics.problem.steady.newton import conserved_totals, steady_state
from bridge_numerics.problem.steady.stability import Stability, stability
from bridge_numerics.runtime import one_thread
from bridge_theory.models import FieldModel
from bridge_theory.models.symbols import BODY_COUNT, HORIZON, TIME
from bridge_theory.reading.stated import steady_ends

# A small change of a parameter that moves a state by this fraction of its size has made it jump.
_JUMP = 1e-2


def passive_flow(problem: Problem, time: float = 0.0) -> Flow:
    """The physics of `problem` at this time, with no control. Only a field needs JAX."""
    model = problem.model
    numbers = dict(zip(problem.parameter_symbols, problem.parameters.values(), strict=True))
    numbers |= {BODY_COUNT: problem.count or 1, TIME: time}
    idle = {}
    for each in model.inputs:
        low, high = (float(end.xreplace(numbers)) for end in each.bounds)
        idle[each.variable] = min(max(low, 0.0), high)
    if isinstance(model, FieldModel):
        # The one import from a higher layer: a state must be steady on the solvers' own grid.
        from bridge_numerics.discretise.grid.flow import grid_flow

        return grid_flow(problem, time, list(idle.values()))
    values = map(float, problem.data_at(time).values())
    data = dict(zip(model.data, values, strict=True))
    return body_flow(model, problem.count or 1, data | numbers | idle)


def nearest_steady_state(
    problem: Problem, guess: np.ndarray, time: float = 0.0
) -> tuple[np.ndarray, Stability]:
    """The steady state that Newton's method finds from `guess`, in its shape, and its stability.

    It has the guess's conserved masses. If there is none, `NoSteadyStateError` is raised.
    """
    flow = passive_flow(problem, time)
    with one_thread(), np.errstate(all="ignore"):
        state = steady_state(flow, np.ravel(guess))
        return state.reshape(np.shape(guess)), stability(flow, state)


def with_steady_ends(
    problem: Problem, near: Problem | None = None, are_close: bool = False
) -> Problem:
    """`problem` with each guess replaced by its steady state.

    The states of a problem that is `near`, as in a finite difference, are followed to this one.
    Guesses that `are_close` need only Newton's method.
    """
    found = {}
    for key, method in steady_ends(problem.document.root.table("states")).items():
        guess, time = _end(problem, key)
        _require_steady_physics(problem, key, guess)
        flow, values = passive_flow(problem, time), guess.values.ravel()
        try:
            with one_thread(), np.errstate(all="ignore"):
                if near is None:
                    values = _found(flow, "steady" if are_close else method, values)
                else:
                    values = _followed(flow, method, values, near, key)
        except NoSteadyStateError as error:
            raise problem.error(f"states.{key}.{method}", str(error)) from None
        found[key] = guess._replace(values=values.reshape(guess.values.shape))
    return replace(
        problem, start=found.get("initial", problem.start), end=found.get("target", problem.end)
    )


def stability_details(problem: Problem) -> dict[str, np.ndarray]:
    """What a run says of each steady end state. The time is given if the physics depends on it."""
    details: dict[str, object] = {}
    for key in steady_ends(problem.document.root.table("states")):
        state, time = _end(problem, key)
        with one_thread(), np.errstate(all="ignore"):
            modes = stability(passive_flow(problem, time), state.values.ravel())
        details[f"{key}_stability"] = modes.verdict
        for name in ("growth_rate", "unstable_modes", "neutral_modes"):
            details[f"{key}_{name}"] = getattr(modes, name)
        if _changes_in_time(problem):
            details[f"{key}_steady_at"] = time
    return {name: np.asarray(value) for name, value in details.items()}


def _end(problem: Problem, key: str) -> tuple[EndState, float]:
    if key == "initial":
        return problem.start, 0.0
    assert problem.end is not None
    return problem.end, problem.horizon


def _found(flow: Flow, method: str, guess: np.ndarray) -> np.ndarray:
    if method == "steady":
        return steady_state(flow, guess)
    from bridge_numerics.problem.steady.relaxation import relaxed_state  # It is slow to import.

    return relaxed_state(flow, guess)


def _followed(flow: Flow, method: str, guess: np.ndarray, near: Problem, key: str) -> np.ndarray:
    """An isolated state is continued. Only the search itself can choose from a family of them."""
    state, time = _end(near, key)
    old, old_flow = state.values.ravel(), passive_flow(near, time)
    if stability(old_flow, old).neutral_modes <= len(conserved_totals(old_flow, old)):
        return steady_state(flow, old, guess)
    new = _found(flow, method, guess)
    sizes = flow.sizes(np.abs(old) + np.abs(guess), flow.jacobian(old))
    if (np.abs(new - old) > _JUMP * sizes).any():
        raise NoSteadyStateError("the steady state jumps. Give a closer guess.")
    return new


def _changes_in_time(problem: Problem) -> bool:
    pairs = zip(problem.model.data, problem.data.values(), strict=True)
    physics = physics_of(problem.model)
    return holds_time(physics) or physics.has(*(datum for datum, x in pairs if len(x) > 1))


def _require_steady_physics(problem: Problem, key: str, guess: EndState) -> None:
    if isinstance(problem.model, FieldModel) and guess.form != "field":
        raise problem.error(
            f"states.{key}", "places smoothed particles. Give the guess as a field, by a formula."
        )
    if problem.horizon_limits is None and not problem.infinite_horizon:
        return
    holds_horizon = problem.names_horizon and physics_of(problem.model).has(HORIZON)
    if holds_horizon or (key == "target" and _changes_in_time(problem)):
        raise problem.error(
            f"states.{key}",
            "is steady under physics that depends on the horizon, which is not fixed. Fix the "
            "horizon, or state the condition as a final constraint.",
        )
