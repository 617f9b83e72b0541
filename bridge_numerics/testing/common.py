"""What the checks of a solver's parts share: reading their arguments, and voicing doubts."""

import warnings
from collections.abc import Collection, Iterable, Mapping
from os import PathLike
from typing import Any

import numpy as np

from bridge_numerics.problem import Problem, load_problem
from bridge_theory.errors import InputError

Source = Problem | str | PathLike[str] | Mapping[str, Any]


class InconclusiveWarning(UserWarning):
    """A check found no fault, but there is a fault that it could not have found."""


def problem_of(source: Source, check: str, takes: Collection[str] = ()) -> Problem:
    """The problem that `source` states, if the `check` of that name can take it.

    Of the features of a general problem, it `takes` only those whose keys match these patterns.
    """
    if not isinstance(source, Problem | str | PathLike | Mapping):
        raise InputError(
            f"{check}: the problem is a {type(source).__name__}. "
            "Give a Problem, a path or a mapping first, and then your function."
        )
    problem = source if isinstance(source, Problem) else load_problem(source)
    if problem.smoothing is not None:
        raise problem.error("particles", f"{check} takes fields on the grid. Remove the table.")
    problem.require_standard(check, "Judge a whole solution with `verify` instead.", takes)
    return problem


def require_callable(function: object, name: str) -> None:
    """Refuse a `function` that cannot be called."""
    if not callable(function):
        raise InputError(f"{name}: is a {type(function).__name__}. Give a function.")


def real_array(values: Any) -> np.ndarray:
    """`values` as floats. Complex ones raise TypeError, where NumPy would drop a part."""
    if np.iscomplexobj(values):
        raise TypeError("the values are complex. Give the real and imaginary parts as components")
    return np.array(values, dtype=float)


def precision_of(*results: Any) -> float:
    """The machine epsilon of `results`. Single precision may have been cast to double since."""
    for values in map(np.asarray, results):
        if values.dtype == np.float32:
            return float(np.finfo(np.float32).eps)
        with np.errstate(over="ignore"):
            fits_single = (values.astype(np.float32) == values).all()
            if fits_single and (values.astype(np.float16) != values).any():
                return float(np.finfo(np.float32).eps)
    return float(np.finfo(float).eps)


def warn_of(doubts: Iterable[str]) -> None:
    """Warn of each doubt, at the line that called the check."""
    for doubt in doubts:
        warnings.warn(doubt, InconclusiveWarning, stacklevel=3)
