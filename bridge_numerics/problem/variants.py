"""Problems that differ a little from a given one, for the estimates that compare the two."""

import re
from dataclasses import replace

from bridge_numerics.problem.problem import Problem
from bridge_theory.reading.text import spelled


def in_ends_or_bounds(problem: Problem, name: str) -> bool:
    """Whether the parameter `name` stands in an end state or in the bounds of an input."""
    tables = problem.document.root.values
    ends = [tables.get("states", {}).get(key) for key in ("initial", "target")]
    bounds = [entry.get("bounds") for entry in tables.get("inputs", {}).values()]
    return bool(re.search(rf"\b{name}\b", spelled(repr(ends + bounds))))


def with_parameter(problem: Problem, name: str, value: float) -> Problem | None:
    """`problem` with one parameter changed, and its end states read again if they hold it.

    It is None where they do not follow smoothly: the parameter is drawn at random, or smoothed
    particles are fitted to them.
    """
    parameters = {**problem.parameters, name: value}
    if not in_ends_or_bounds(problem, name):
        return replace(problem, parameters=parameters)
    stated = map(spelled, problem.document.root.values["parameters"])
    if problem.smoothing is not None or name not in stated:
        return None
    other = problem.replace({f"parameters.{name}": value})
    return replace(other, model=problem.model, parameters=parameters)
