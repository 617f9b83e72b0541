"""Test a user's costate equation against the derived one, before anything is optimised."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bridge_numerics.problem import Problem
from bridge_numerics.problem.problem import checked_seed
from bridge_numerics.runtime import with_runtime
from bridge_numerics.testing.adjoint.choosing import Pool, visibility
from bridge_numerics.testing.adjoint.jumps import wrong_jump
from bridge_numerics.testing.adjoint.naming import (
    UNEXPLAINED,
    Differences,
    wall_in_words,
    wrong_walls,
)
from bridge_numerics.testing.adjoint.rates import CostateEquation, FieldEquation, Rates
from bridge_numerics.testing.common import (
    Source,
    precision_of,
    problem_of,
    require_callable,
    warn_of,
)
from bridge_numerics.verification.verifier import checked_rtol
from bridge_theory.errors import InputError

Adjoint = Callable[[float, np.ndarray, np.ndarray], Any]

# A term is unseen if an error of this fraction of it could have passed.
_UNSEEN = 0.25
# A function imposes no condition on a wall if it feels a broken one by under this fraction of ours.
_UNFELT = 0.05
# A message abridges an array with more values than this.
_MOST_SHOWN = 12


@dataclass(frozen=True, repr=False)
class AdjointCheck:
    """What `check_adjoint` could see.

    `resolution` gives, for each term, the least error that would have failed, as a fraction of it.
    `unseen` says which terms and walls went unchecked. Each was also a warning.
    """

    resolution: Mapping[str, float]
    unseen: tuple[str, ...]

    def __repr__(self) -> str:
        rows = (f"{error:11.2g}  {term}" for term, error in self.resolution.items())
        return "\n".join(["least error  term", *rows, *self.unseen])


def check_adjoint(
    problem: Source, function: Adjoint, *, examples: int = 24, rtol: float = 1e-6, seed: int = 0
) -> AdjointCheck:
    """Raise AssertionError, naming the term or wall that differs, unless `function` gives −∂H/∂x.

    `function`(t, x, p) takes and returns arrays in the shape of `problem.initial`. It is called at
    `examples` times, states and costates near the problem's paths, and at a few more that expose
    each term. A field is smooth, lies at the cell centres, and meets its conditions on the walls.
    Any stencil of second order passes. What could not be seen is an `InconclusiveWarning`.
    """
    __tracebackhide__ = True
    rtol, problem = checked_rtol(rtol), problem_of(problem, "check_adjoint")
    require_callable(function, "function")
    if isinstance(examples, bool) or not isinstance(examples, int) or examples < 4:
        raise InputError(f"examples: {examples!r} is too few to tell terms apart. Give 4 or more.")
    pool = _pool(problem, examples, rtol, checked_seed(seed))
    equation = pool.equation
    first = _called(problem, function, *(values[0] for values in pool.rates[:3]))
    rates = pool.chosen(precision_of(first))
    given = _given(equation, function, *rates[:3])
    if (np.abs(given - rates.right) > rates.allowed).any():
        with np.errstate(all="ignore"):
            raise AssertionError(_fault(equation, rates, given))
    with np.errstate(divide="ignore"):
        errors = 1 / visibility(equation, rates).max(axis=0)
    resolution = {term.words: float(x) for term, x in zip(equation.terms, errors, strict=True)}
    unseen = [_unseen_term(problem, *each) for each in resolution.items() if each[1] > _UNSEEN]
    if isinstance(equation, FieldEquation):
        usual = rates.taken(slice(examples))
        if found := wrong_jump(equation, usual, given[:examples]):
            raise AssertionError(found)
        unseen += _unseen_walls(equation, function, usual)
    warn_of(unseen)
    return AdjointCheck(resolution, tuple(unseen))


@with_runtime
def _pool(problem: Problem, examples: int, rtol: float, seed: int) -> Pool:
    with np.errstate(all="ignore"):
        equation = (FieldEquation if problem.on_grid else CostateEquation)(problem, rtol)
        return Pool(equation, examples, seed)


def _called(
    problem: Problem, function: Adjoint, t: float, x: np.ndarray, p: np.ndarray
) -> np.ndarray:
    shape = problem.initial.shape
    rate = np.asarray(function(float(t), x.reshape(shape).copy(), p.reshape(shape).copy()))
    fits = rate.squeeze().shape == np.empty(shape).squeeze().shape
    if not (fits and rate.dtype.kind in "fiu" and np.isfinite(rate).all()):
        with np.printoptions(threshold=_MOST_SHOWN):
            found = f"At t = {t:g} and x = {x.reshape(shape)} the function returns {rate}"
        raise AssertionError(
            f"{found}. It must be real and finite, and in the shape of the state, {list(shape)}."
        )
    return rate.ravel().copy()


def _given(
    equation: CostateEquation, function: Adjoint, t: np.ndarray, x: np.ndarray, p: np.ndarray
) -> np.ndarray:
    flat = [_called(equation.problem, function, *each) for each in zip(t, x, p, strict=True)]
    return equation.by_unknown(np.array(flat, float))


def _fault(equation: CostateEquation, rates: Rates, given: np.ndarray) -> str:
    excess = np.abs(given - rates.right) / rates.allowed
    draw, row, _ = np.unravel_index(excess.argmax(), excess.shape)
    ours, theirs = rates.right[draw, row], given[draw, row]
    size = np.abs(theirs - ours).max() / np.abs([ours, theirs]).max()
    found = list(wrong_walls(equation, rates, given)) if isinstance(equation, FieldEquation) else []
    if (excess * equation.inner).max() > 1:
        terms = list(Differences(equation, rates, given).said())
        # A spectral method spreads a wall's error over the whole grid.
        found += [x for x in terms if not (found and x == UNEXPLAINED)]
    where = f"t = {rates.t[draw]:.4g}"
    if equation.inner.shape[1] == 1:
        x, p = (", ".join(f"{value:.4g}" for value in each[draw]) for each in rates[1:3])
        where += f", x = [{x}] and p = [{p}]"
    return (
        f"The costate equation of {equation.names[row]} is not the derived one. At {where} the "
        f"difference is {size:.2g} of the rate. "
        f"Diagnosis: {'; and '.join(found) or 'it differs only in the cells near a wall'}."
    )


def _unseen_term(problem: Problem, words: str, error: float) -> str:
    if np.isinf(error):
        return f"The term {words} was not checked: it is zero in every state that was drawn."
    remedy = "Use a finer grid, or check" if problem.on_grid else "Check"
    return (
        f"The term {words} is hidden by larger ones: it may be wrong by {error:.2g} of itself. "
        f"{remedy} again with parameters that make it larger."
    )


def _unseen_walls(equation: FieldEquation, function: Adjoint, rates: Rates) -> Iterator[str]:
    """Break each condition. Our rate must then leave the allowance, and the user's must move."""
    t, x, p = rates.t, equation.on_grid(rates.x), equation.on_grid(rates.p)

    @with_runtime
    def ours(costate: np.ndarray) -> np.ndarray:
        return equation.discretised(equation.coarse_system, t, x, costate)[1]

    for side in equation.sides:
        size, wall = equation.sizes[1, side.field], wall_in_words(equation, side)
        jumps = size * np.abs(side.response(ours, p, size)[1])
        seen = (jumps / side.inward(equation.on_grid(rates.allowed))[0]).reshape(len(t), -1)
        if not jumps.any():
            continue
        if seen.max() < 1 / _UNSEEN:
            yield f"The wall condition of {wall} is hidden by the grid's error. Use more cells."
            continue
        k = seen.max(axis=1).argmax()
        pair = np.concatenate([p[[k]], side.shifted(p[[k]], size)])
        theirs = equation.on_grid(_given(equation, function, t[[k, k]], x[[k, k]], pair))
        if np.abs(np.diff(side.jump(theirs), axis=0)).max() < _UNFELT * jumps[k].max():
            yield f"The function imposes no condition on the costate of {wall}. None was checked."
