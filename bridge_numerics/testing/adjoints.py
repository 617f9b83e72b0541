"""Test a user's costate equation against the derived one, before anything is optimised."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.io.shapes import unknown_names
from bridge_numerics.problem import Problem, load_problem
from bridge_numerics.problem.rasters import regridded
from bridge_numerics.verification.diagnosis import causes
from bridge_numerics.verification.diagnosis.causes import Cause, FactoredEquations
from bridge_numerics.verification.verifier import checked_rtol
from bridge_theory.errors import InputError

Adjoint = Callable[[float, np.ndarray, np.ndarray], Any]

_MODES, _WALL_CELLS = 3, 2


def check_adjoint(
    problem: Problem | str | PathLike[str] | Mapping[str, Any],
    function: Adjoint,
    *,
    examples: int = 24,
    rtol: float = 1e-6,
    seed: int = 0,
) -> None:
    """Raise AssertionError, naming the term that differs, unless `function` gives ṗ = −∂H/∂x.

    `function`(t, x, p) takes and returns arrays in the shape of `problem.initial`. It is called at
    `examples` drawn times, states and costates. A field is smooth, and lies at the cell centres.
    Its stencil may differ from ours by twice the error of ours, which a finer grid measures.
    """
    __tracebackhide__ = True
    rtol, problem = (
        checked_rtol(rtol),
        problem if isinstance(problem, Problem) else load_problem(problem),
    )
    if isinstance(examples, bool) or not isinstance(examples, int) or examples < 4:
        raise InputError(f"examples: {examples!r} is too few to tell terms apart. Give 4 or more.")
    if problem.smoothing is not None:
        raise problem.error(
            "particles", "check_adjoint takes fields on the grid. Remove the table."
        )
    trial = _Samples(problem, function, examples, rtol, seed)
    if (error := trial.error(trial.right)).max() > 1:
        name = unknown_names(problem)[int(error.argmax())]
        size = np.abs(trial.given - trial.right).max() / (np.abs(trial.right).max() or 1)
        raise AssertionError(
            f"The costate equation of {name} is not the derived one. The largest difference is "
            f"{size:.2g} of the largest rate. Diagnosis: {'; and '.join(_differences(trial))}."
        )


class _Samples:
    """The user's rates and the derived ones at drawn points: (examples, unknowns, places)."""

    def __init__(
        self, problem: Problem, function: Adjoint, count: int, rtol: float, seed: int
    ) -> None:
        self.problem, self.derived = problem, DerivedEquations(problem)
        t, x, p = _drawn(problem, count, seed)
        self.counted = np.ones(problem.initial.shape, bool)
        if problem.on_grid:
            self.counted &= self.derived.inside.reshape(problem.initial.shape)
            for wall in problem.model.walls:  # type: ignore[union-attr]
                along = np.moveaxis(self.counted, wall.axis - len(problem.model.coordinates), 0)
                along[:: -1 if wall.side else 1][:_WALL_CELLS] = False
        right = self.derived.costate(t, x, p)
        if (valid := np.isfinite(right).all(axis=1)).sum() < 4 or not self.counted.any():
            raise problem.error(
                "states", "the model is not finite near these, or the grid is all wall."
            )
        self.at, self.right = (t[valid], x[valid], p[valid]), self.rows(right[valid])
        self.given = self.rows(
            np.array([_called(problem, function, *x) for x in zip(*self.at, strict=True)])
        )
        sizes = np.abs(self.right).max(axis=(0, 2))
        self.allowed = rtol * np.maximum(sizes, 1e-6 * sizes.max() or 1.0)
        if problem.on_grid:
            finer = self.rows(_on_finer_grid(problem, count, seed)[valid])
            self.allowed += 2.25 * np.nan_to_num(np.abs(finer - self.right)).max(axis=(0, 2))

    def rows(self, rates: np.ndarray) -> np.ndarray:
        """Flat rates with the unknowns on their own axis, and 0 where they are not judged."""
        rates, count = np.where(self.counted.ravel(), rates, 0.0), len(unknown_names(self.problem))
        if self.problem.on_grid:
            return rates.reshape(len(rates), count, -1)
        return rates.reshape(len(rates), -1, count).swapaxes(1, 2)

    def residual(self, rates: np.ndarray) -> np.ndarray:
        """The user's rates less these, in units of what is allowed."""
        return np.nan_to_num((self.given - rates) / self.allowed[:, None], nan=1e30)

    def error(self, rates: np.ndarray) -> np.ndarray:
        """The largest residual of each unknown."""
        return np.abs(self.residual(rates)).max(axis=(0, 2))


def _called(
    problem: Problem, function: Adjoint, t: float, x: np.ndarray, p: np.ndarray
) -> np.ndarray:
    shape = problem.initial.shape
    rate = np.asarray(function(float(t), x.reshape(shape).copy(), p.reshape(shape).copy()), float)
    if rate.squeeze().shape != np.empty(shape).squeeze().shape or not np.isfinite(rate).all():
        raise AssertionError(
            f"At t = {t:g} the function returns {rate}. "
            f"It must be finite, and in the shape of the state, {list(shape)}."
        )
    return rate.ravel()


def _drawn(problem: Problem, count: int, seed: int, places: Any = None) -> tuple[np.ndarray, ...]:
    """Times, and flat states near the end states, with costates. A field is drawn at `places`."""
    generator, start, domain = np.random.default_rng(seed), problem.start.values, problem.domain
    usable = problem.end is not None and problem.end.values.shape == start.shape
    end = problem.end.values if usable and problem.end else start
    t = generator.uniform(0, problem.horizon, count)
    if not problem.on_grid or domain is None:
        share = generator.random((count, *[1] * start.ndim))
        reach = np.maximum(np.abs(end - start), 0.1 * (np.ptp([start, end]) or 1.0))
        x = (
            start
            + share * (end - start)
            + reach * generator.uniform(-0.4, 0.4, (count, *start.shape))
        )
        return t, x.reshape(count, -1), generator.standard_normal((count, start.size))
    shapes = np.ones((2, count, len(start), *[1] * len(domain.shape)))
    for axis, along in enumerate(
        np.meshgrid(*(places or domain.axes()), indexing="ij", sparse=True)
    ):
        angle = (
            np.pi
            * (1 + domain.periodic[axis])
            * (along - domain.lower[axis])
            / domain.lengths[axis]
        )
        sizes, phases = generator.uniform(-1, 1, (2, _MODES, *shapes.shape[:3], *[1] * along.ndim))
        waves = (
            np.cos(k * angle + np.pi * phases[k] * domain.periodic[axis]) for k in range(_MODES)
        )
        shapes = shapes * (1 + sum(x * wave for x, wave in zip(sizes, waves, strict=True)) / _MODES)
    shapes, grid = shapes / 2 ** len(domain.shape), tuple(range(1, start.ndim))
    low = np.minimum(start, end).min(grid, keepdims=True)
    width = np.maximum(start, end).max(grid, keepdims=True) - low
    x = low + np.where(width > 0, width, 0.5) * (0.05 + 0.9 * shapes[0])
    return t, x.reshape(count, -1), (4 * shapes[1] - 1).reshape(count, -1)


def _on_finer_grid(problem: Problem, count: int, seed: int) -> np.ndarray:
    """The derived rates at the same fields on a grid of thirds, whose cells keep every centre."""
    assert problem.domain is not None
    domain = replace(problem.domain, shape=tuple(3 * n for n in problem.domain.shape))
    data = {name: regridded(values, domain.shape) for name, values in problem.data.items()}
    start = problem.start._replace(values=regridded(problem.start.values, domain.shape))
    derived = DerivedEquations(replace(problem, domain=domain, data=data, start=start))
    centres: Any = (..., *[slice(1, None, 3)] * len(domain.shape))
    points = zip(*_drawn(problem, count, seed, domain.axes()), strict=True)
    return np.array(
        [derived.costate(*x).reshape(-1, *domain.shape)[centres].ravel() for x in points]
    )


def _differences(trial: _Samples) -> Iterator[str]:
    """The one cause that accounts for the difference, or else every term whose factor is not 1."""
    equations = FactoredEquations(trial.derived)

    def rates(cause: Cause, values: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            return trial.rows(equations.costate(cause.factors(values), *trial.at))

    def said(cause: Cause, values: Any) -> str:
        rounded = cause.round_values(values[0])[::-1] if cause.fixed is None else []
        best = next(([x] for x in rounded if trial.error(rates(cause, [x])).max() <= 1), values)
        return cause.mistake(best, of_a_path=False).evidence

    own, fits = {*equations.terms.costate, causes.ADJOINT, *equations.stated}, []
    for cause in (x for x in equations.causes if len(x.groups) == 1 and x.groups[0][0] in own):
        values = [cause.fixed]
        if cause.fixed is None:
            values = least_squares(
                lambda x, c=cause: trial.residual(rates(c, x)).ravel(), [1.0], method="lm"
            ).x
        fits.append((trial.error(rates(cause, values)).max(), cause, values))
    if (least := min(x[0] for x in fits)) <= 1:
        yield said(*next(x[1:] for x in fits if x[0] <= min(1, 1.5 * least + 0.1)))
        return
    terms = [x for x in equations.causes if x.name == causes.IN_COSTATE and len(x.groups[0]) == 1]
    terms = [x for x in terms if x.groups[0][0] in equations.terms.costate]
    columns = np.array([rates(x, [2.0]) - trial.right for x in terms]).reshape(
        -1, *trial.right.shape
    )
    matrix = (columns / trial.allowed[:, None]).reshape(len(terms), trial.right.size).T
    changes = np.linalg.lstsq(matrix, trial.residual(trial.right).ravel())[0]
    if trial.error(trial.right + np.tensordot(changes, columns, 1)).max() > 1:
        yield "no factors on the derived terms account for it, so it holds a term of its own"
        return
    for term, change, column in zip(terms, changes, matrix.T, strict=True):
        if np.abs(change * column).max() > 0.5:
            yield term.mistake([round(1 + change, 3)], of_a_path=False).evidence
