"""The numbers of a problem file, as `derive --code` writes them into a program."""

from collections.abc import Iterator

import numpy as np

from bridge_numerics.problem import layouts
from bridge_numerics.problem.domain import read_domain
from bridge_numerics.problem.loading import build_problem
from bridge_numerics.problem.problem import Problem
from bridge_theory.deriving import Derivation
from bridge_theory.models import FieldModel, ParticleModel
from bridge_theory.programs import Numbers
from bridge_theory.reading.document import Document
from bridge_theory.reading.parameters import Normal, read_parameters

_SEED = 0  # That of `solve` and `verify`, unless they are given another.
_GUESS_TIMES = 17  # A guess need only tell one branch of paths from another.


def read_numbers(document: Document, derivation: Derivation) -> Numbers:
    """All the numbers of a problem that can be solved, and otherwise those that the file has."""
    root, stated = document.root, derivation.stated
    if root.table("model").values.get("functions"):
        return _of_a_model(document, derivation, "the model has abstract functions")
    states = root.table("states")
    has_goal = "target" in states or derivation.model.terminal_cost is not None
    if not (stated and stated.horizon and "initial" in states and has_goal):
        return _of_a_model(document, derivation, "the problem states no horizon, start or goal")
    if isinstance(derivation.model, FieldModel) and not _has_grid(document):
        return _of_a_model(document, derivation, "the problem states no grid")
    problem = build_problem(document, _SEED)
    if isinstance(problem.model, FieldModel) and not all(
        end is None or end.form == "field" for end in (problem.start, problem.end)
    ):
        return _of_a_model(
            document, derivation, "an end state is given as particles, not as a field"
        )
    target = steered = None
    if problem.end is not None and problem.target_enforced:
        target = _target(problem)
        steered = problem.constrained.reshape(target.shape)
    times = np.linspace(0, problem.horizon, _GUESS_TIMES)
    return Numbers(
        parameters=problem.parameters,
        shape=problem.domain.shape if problem.domain else None,
        steps=problem.steps,
        initial=problem.start.values,
        target=target,
        steered=steered,
        guess=None if problem.guess is None else problem.guess(times),
        data=problem.data,
        data_times=problem.data_times,
        notes=list(_departures(problem)),
    )


def _of_a_model(document: Document, derivation: Derivation, reason: str) -> Numbers:
    given, domain = (
        read_parameters(document.root.table("parameters")),
        document.root.table("domain"),
    )
    shape = None
    if isinstance(derivation.model, FieldModel) and _has_grid(document):
        shape = read_domain(domain, len(derivation.model.coordinates), gridded=True).shape
    return Numbers(
        parameters={name: x for name, x in given.items() if not isinstance(x, Normal)},
        shape=shape,
        notes=[f"The program has the equations but no solver, since {reason}."],
    )


def _has_grid(document: Document) -> bool:
    return {"shape", "bounds"} <= document.root.table("domain").values.keys()


def _target(problem: Problem) -> np.ndarray:
    """Bodies in any order are matched to the places that cost least to reach in a straight line."""
    assert problem.end is not None
    form, values = problem.end
    if form == "sites":
        raise problem.error(
            "states.target",
            "--code cannot choose the nearest site. Give each body its own row, or state the "
            "choice as a smooth terminal_cost.",
        )
    if form != "layout":
        return values
    assert isinstance(problem.model, ParticleModel)
    counts = len(problem.model.coordinates), len(problem.model.states)
    weights = np.repeat([problem.gamma_u, problem.gamma_v], counts) * problem.constrained[0]
    assigned = layouts.assigned(problem.start.values, values, weights)
    return np.where(problem.constrained, assigned, problem.start.values)


def _departures(problem: Problem) -> Iterator[str]:
    root = problem.document.root
    if "random" in repr([root.table(name).values for name in ("states", "parameters")]):
        yield f"Whatever is random was drawn with the seed {_SEED}."
    if problem.smoothing is not None:
        yield "The program solves the PDE on its grid, and not on the smoothed particles."
    if problem.end is not None and problem.end.form == "layout" and problem.target_enforced:
        yield "TARGET has the bodies' places in the order of their optimal assignment."
    if problem.tolerance is not None:
        yield "The solver limits how far each step bends, and does not use control.tolerance."
    if problem.weight_floor or root.table("control").values.get("flux_averaging"):
        yield "The program has the problem's own equations, with no weight_floor or flux_averaging."
