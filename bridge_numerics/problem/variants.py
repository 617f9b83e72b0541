"""Problems that differ a little from a given one, for the estimates that compare the two."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from bridge_numerics.problem.loading import reread
from bridge_numerics.problem.problem import Problem, physics_of, stated_expressions
from bridge_numerics.problem.states import EndState
from bridge_numerics.problem.switching import switching_times
from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel
from bridge_theory.models.symbols import real
from bridge_theory.reading.mentions import names_under
from bridge_theory.reading.stated import NUMBER_KEYS, read_stated, steady_ends
from bridge_theory.reading.text import spelled

_ENDS = ("initial", "target")
# An edge is placed among so many samples of the whole domain, which take a few milliseconds.
_SAMPLES_OF_AN_EDGE = 2**18
# Two times this close, as a fraction of the horizon, differ only by round-off.
_SAME_TIME = 1e-11


def in_numbers(problem: Problem, name: str) -> bool:
    """Whether the horizon, the box or a weight under [control] was computed from a parameter."""
    return any(name in names_under(problem.document.root, key) for key in NUMBER_KEYS)


def acts_beyond_the_model(problem: Problem, name: str) -> bool:
    """Whether a parameter acts other than through the model's formulas, which hold it by name."""
    root = problem.document.root
    keys = [f"states.{key}" for key in _ENDS] + ["particles"]
    keys += [f"inputs.{key}.bounds" for key in root.table("inputs").values]
    stated = any(name in names_under(root, key) for key in keys)
    return stated or in_numbers(problem, name) or _moves_steady_ends(problem, name)


def with_parameter(problem: Problem, name: str, value: float) -> Problem | None:
    """`problem` with one parameter changed, and all that was computed from it.

    It is None where that does not follow smoothly: the parameter is drawn at random, or smoothed
    particles are fitted anew. It is None too for the horizon T, which is no parameter of the file.
    """
    root, parameters = problem.document.root, {**problem.parameters, name: value}
    if problem.names_horizon and name == "T":
        return None
    if value == problem.parameters[name] or not acts_beyond_the_model(problem, name):
        return replace(problem, parameters=parameters)
    if problem.smoothing is not None or name not in map(spelled, root.values["parameters"]):
        return None
    counts = {
        "control.steps": problem.steps,
        "domain.shape": problem.domain and list(problem.domain.shape),
        "particles.count": problem.count,
        "apic.paths": problem.sampling.paths,
    }
    held = {key: count for key, count in counts.items() if names_under(root, key)}
    other = reread(problem, held | {f"parameters.{name}": value}, problem.seed, nearby=True)
    return _posed_as(problem, other)


def _posed_as(problem: Problem, other: Problem) -> Problem:
    """`other`, which was read anew, with the model and any horizon that `problem` has in hand."""
    other = other.at_horizon(problem.horizon)
    kept = ("model", "horizon_limits", "infinite_horizon", "names_horizon")
    # A key that was set may have been the only one to name T.
    parameters = {name: other.parameters.get(name, other.horizon) for name in problem.parameters}
    return replace(other, parameters=parameters, **{name: getattr(problem, name) for name in kept})


def _moves_steady_ends(problem: Problem, name: str) -> bool:
    if not steady_ends(problem.document.root.table("states")):
        return False
    return physics_of(problem.model).has(real(name))


def parameters_of_edges(problem: Problem) -> set[str]:
    """The parameters that place a jump in space, or a threshold on data.

    Such a jump passes one sample at a time, so a small difference in them cannot see it. Those of
    the box move the samples past every jump.
    """
    exprs = [*stated_expressions(problem.model), *_end_formulas(problem)]
    if not (edges := _edges(problem, exprs)):
        return set()
    names = {x.name for x in sp.Tuple(*edges).free_symbols}
    names |= names_under(problem.document.root, "domain.bounds")
    if problem.names_horizon and "T" in names:
        names |= names_under(problem.document.root, "control.horizon")
    return names & problem.parameters.keys()


def following_switches(problem: Problem, other: Problem, times: np.ndarray) -> np.ndarray | None:
    """The nodes `times` of `problem`, stretched to the horizon and the switches of `other`.

    A difference between the two then sees the jump in H at a switch that moves. It is None if a
    switch appears or vanishes, or if one moves that is not on a node.
    """
    before, after = (np.r_[0, switching_times(x), x.horizon] for x in (problem, other))
    if len(before) != len(after):
        return None
    if np.array_equal(before, after):
        return times
    moving = before[np.abs(before / before[-1] - after / after[-1]) > _SAME_TIME]
    if (np.abs(times[:, None] - moving).min(axis=0) > _SAME_TIME * problem.horizon).any():
        return None
    return times + np.interp(times, before, after - before)


def on_another_grid(
    problem: Problem, shape: tuple[int, ...], interpolated: Callable[[np.ndarray], np.ndarray]
) -> Problem:
    """`problem` on a grid of this `shape`, without its guess.

    Formulas are evaluated again. An array, an image or noise stands for its interpolant, which
    `interpolated` gives for values (fields, *grid). A steady state is found again from that.
    """
    keys: dict[str, Any] = {"domain.shape": list(shape), "states.guess": None}
    if has_formulas_as_ends(problem):
        return _posed_as(problem, problem.replace(keys))

    def moved(state: EndState) -> EndState:
        return state._replace(values=interpolated(state.values))

    stated, zeros = problem.document.root.table("states"), ["0"] * len(problem.start.values)
    other = problem.replace(keys | {f"states.{key}": zeros for key in _ENDS if key in stated})
    end = None if problem.end is None else moved(problem.end)
    ends: dict[str, Any] = {"start": moved(problem.start), "end": end}
    other = replace(_posed_as(problem, other), document=problem.document, **ends)
    if not steady_ends(stated):
        return other
    from bridge_numerics.problem.steady.ends import with_steady_ends  # It is slow to import.

    return with_steady_ends(other, are_close=True)


def has_edges_in_its_ends(problem: Problem) -> bool:
    """Whether the end states of a field are formulas, of which one jumps in space."""
    return has_formulas_as_ends(problem) and bool(_edges(problem, _end_formulas(problem)))


def has_edges(problem: Problem) -> bool:
    """Whether a formula of the model or of an end state jumps in space."""
    return bool(_edges(problem, stated_expressions(problem.model))) or has_edges_in_its_ends(
        problem
    )


def with_cell_means(problem: Problem) -> tuple[Problem, float]:
    """`problem` with the cell means of its formulas as end states, and the cost that those hide.

    Values at the cell centres move an edge to the nearest face, and a grid of half the spacing
    may well move it to the same one. The hidden cost is that of a soft target's variance.
    """
    domain = problem.domain
    assert domain is not None
    frames = max((len(values) for values in problem.data.values()), default=1)
    per_cell = _SAMPLES_OF_AN_EDGE / (frames * math.prod(domain.shape))
    samples = max(2, int(per_cell ** (1 / len(domain.shape))))
    keys = {"domain.shape": [samples * cells for cells in domain.shape], "control.steps": 2}
    sampled = problem.replace(keys | {"states.guess": None})
    blocks = [length for cells in domain.shape for length in (cells, samples)]
    within = tuple(range(2, 1 + len(blocks), 2))

    assert sampled.domain is not None
    volumes = sampled.domain.volumes.reshape(1, *blocks)

    def in_cells(values: np.ndarray) -> np.ndarray:
        return np.sum(volumes * values.reshape(-1, *blocks), within) / volumes.sum(within)

    def means(state: EndState) -> EndState:
        return state._replace(values=in_cells(state.values))

    if sampled.end is None:
        return replace(problem, start=means(sampled.start)), 0.0
    target = sampled.end.values.reshape(-1, *blocks)
    variances = in_cells((target - np.expand_dims(in_cells(target), within)) ** 2)
    spread = domain.integral(variances * problem.terminal_weights).sum()
    averaged = replace(problem, start=means(sampled.start), end=means(sampled.end))
    return averaged, float(spread) / 2


def has_formulas_as_ends(problem: Problem) -> bool:
    """Whether each field of both end states is an expression or one number."""
    stated = problem.document.root.table("states").values
    ends = [stated[key] for key in _ENDS if key in stated]
    lists = [end if isinstance(end, list) else [end] for end in ends]
    return all(
        len(entries) == len(problem.start.values)
        and all(isinstance(entry, str | int | float) for entry in entries)
        for entries in lists
    )


def _end_formulas(problem: Problem) -> list[sp.Expr]:
    """The entries of a field's end states that are expressions."""
    if not isinstance(problem.model, FieldModel):
        return []
    try:
        stated = read_stated(problem.document.root, problem.model)
    except InputError:  # An end state may use what only the solver reads, such as a list of cells.
        return []
    entries = () if stated is None else (*(stated.initial or ()), *(stated.target or ()))
    return [entry for entry in entries if entry is not None]


def _edges(problem: Problem, exprs: list[sp.Expr]) -> list[sp.Expr]:
    """The functions of a field's coordinates, or of data, at whose zeros `exprs` may jump."""
    model, whole = problem.model, sp.Tuple(*exprs)
    zeros = [step.args[0] for step in whole.atoms(sp.Heaviside, sp.sign)]
    zeros += [test.lhs - test.rhs for test in whole.atoms(sp.Rel)]
    # A field holds the coordinates as its arguments, but a switch on its value is no edge.
    fields, places = (
        (model.all_fields, model.coordinates) if isinstance(model, FieldModel) else ((), ())
    )
    hidden = {field: sp.Dummy() for field in fields}
    return [zero for zero in zeros if zero.xreplace(hidden).has(*places, *model.data)]
