"""Test a user's cost and gradient against each other, and against the stated problem's."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bridge_numerics.errors import SolveError
from bridge_numerics.problem import Problem
from bridge_numerics.problem.problem import checked_seed
from bridge_numerics.runtime import with_runtime
from bridge_numerics.testing.common import Source, problem_of, real_array, require_callable, warn_of
from bridge_numerics.testing.controls import ControlLayout
from bridge_numerics.testing.dynamics import Dynamics, Factors
from bridge_numerics.testing.gradient.comparison import Comparison
from bridge_numerics.testing.gradient.consistency import consistency, factor_in_words
from bridge_numerics.testing.gradient.probe import Probe
from bridge_numerics.testing.gradient.refining import Observed, converges, limit, observed, refined
from bridge_numerics.testing.gradient.stated import Stated
from bridge_numerics.testing.gradient.taylor import (
    LONGEST_STEP,
    Function,
    Objective,
    Point,
    TaylorTable,
)
from bridge_numerics.verification.verifier import checked_rtol
from bridge_theory.errors import InputError

# A difference or an uncertainty of over this many `rtol` could be a bug that matters.
_NOTABLE = 5
# A cost is a plain multiple of the stated one if that leaves this fraction of its numbers.
_PLAIN = 0.1
# With these features the cost is still a smooth function of the control's rows, and of no more.
_SMOOTH_FEATURES = (
    "model.*",
    "walls.*",
    "inputs.*.weight",
    "inputs.*.gradient_weight",
    "control.running_cost",
)


@dataclass(frozen=True, repr=False)
class GradientCheck:
    """What `check_gradient` found. Print it for the Taylor `table` and the `notes`.

    `exact` says that the gradient is that of the user's own cost, as a discrete adjoint's is.
    `doubts` lists what could not be told, each of which was also a warning.
    """

    table: TaylorTable
    exact: bool
    notes: tuple[str, ...]
    doubts: tuple[str, ...]

    def __repr__(self) -> str:
        return "\n".join([str(self.table), *self.notes, *self.doubts])


def check_gradient(
    problem: Source, function: Function, control: ArrayLike, *, rtol: float = 2e-3, seed: int = 0
) -> GradientCheck:
    """Raise AssertionError unless `function` gives the problem's cost and that cost's gradient.

    `function`(control) returns the cost, and its derivative in each entry of that array. `control`
    is shaped as `run.control`, with a row for each of any number of even times or steps. Both
    results may differ from the stated problem's by `rtol`, and by what the step and the grid
    explain. So a continuous adjoint passes. `seed` draws the smooth control at which they are
    compared. What cannot be told is an `InconclusiveWarning`.
    """
    __tracebackhide__ = True
    rtol, problem = checked_rtol(rtol), problem_of(problem, "check_gradient", _SMOOTH_FEATURES)
    require_callable(function, "function")
    layout = with_runtime(lambda: ControlLayout(Dynamics(problem)))()
    objective, rows = _read(function, layout, control)
    unit = _units(objective, rows)
    margin = LONGEST_STEP * unit
    inside = rows.clip(layout.low + margin, layout.high - margin)
    notes, probe = [], Probe(layout, inside, unit, checked_seed(seed))
    if (inside != rows).any():
        notes.append("The control was moved just inside its bounds, to leave room for differences.")
    if layout.partial:
        notes.append("The controls that `run.control` does not hold were taken as zero.")
    given, smooth = (Point(objective, x, unit) for x in (inside, probe.rows(len(rows))))
    table, own = given.table(), consistency(given, smooth, rtol)
    fault, doubts = own.fault, list(own.doubts)
    if not fault:
        try:
            fault = _against_stated(problem, probe, smooth, own.exact, rtol, notes, doubts)
        except SolveError as error:
            raise InputError(
                f"control: the stated problem cannot be integrated near it, since {error} "
                "Give a smaller control."
            ) from None
    if fault:
        raise AssertionError("\n".join([f"{fault}.", str(table), *notes]))
    warn_of(doubts)
    return GradientCheck(table, own.exact, tuple(notes), tuple(doubts))


def _read(
    function: Function, layout: ControlLayout, control: ArrayLike
) -> tuple[Objective, np.ndarray]:
    wanted = f"Give two or more rows of shape {list(layout.shape)}, as in run.control."
    try:
        values = real_array(control)
    except (TypeError, ValueError):
        raise InputError(f"control: is not an array of real numbers. {wanted}") from None
    sides = [[n for n in shape if n != 1] for shape in (values.shape[1:], layout.shape)]
    if values.ndim == 0 or len(values) < 2 or sides[0] != sides[1]:
        raise InputError(f"control: has shape {list(values.shape)}. {wanted}")
    if not np.isfinite(values).all():
        raise InputError(f"control: is not finite. {wanted}")
    return Objective(function, layout, values.shape[1:]), layout.split(values)


def _units(objective: Objective, rows: np.ndarray) -> np.ndarray:
    """Each component's size. For one that is zero, it is what would change the cost by itself."""
    layout, (cost, gradient) = objective.layout, objective(rows)
    weights = np.tile(layout.task.system.weights, len(layout.task.initial))
    each = layout.vectors(np.eye(layout.count)[:, :, None] * np.ones(layout.places))
    with np.errstate(all="ignore"):
        by_weight = np.sqrt((abs(cost) or 1.0) / (layout.problem.horizon * each**2 @ weights))
        by_slope = (abs(cost) or np.inf) / np.abs(gradient).sum(axis=(0, 2))
    sizes = np.sqrt(np.mean(rows**2, axis=(0, 2)))
    natural = np.fmin(by_weight, by_slope)
    # An optimum may leave a component at round-off, which is no size.
    unit = np.where(sizes > 1e-9 * natural, sizes, natural)[:, None]
    return np.minimum(unit, (layout.high - layout.low) / 2)


def _against_stated(
    problem: Problem,
    probe: Probe,
    point: Point,
    exact: bool,
    rtol: float,
    notes: list[str],
    doubts: list[str],
) -> str:
    """The fault, if there is one. It adds to the `notes` and the `doubts`."""
    rows, first = len(point.rows), observed(probe, point, exact)
    levels = refined(probe, point.objective, rows, first, exact)

    @with_runtime
    def compared() -> tuple[Comparison, str]:
        stated = Stated(problem, probe, Factors(), rtol)
        sizes = np.maximum(stated.scale, np.abs(first.numbers))
        settles = levels is not None and converges(levels, sizes, rtol)
        found = limit(levels) if levels and settles else first
        if problem.exact_target:
            weight = _penalty(stated, found)
            stated = Stated(problem, probe, Factors(penalty=weight), rtol)
            notes.append(
                "An exact target has no cost, so it was taken as a penalty δ/2 |x − target|², "
                f"with δ = {weight:.3g} to fit your function. To check δ, set terminal_weight."
            )
        comparison = Comparison(stated, found, None if settles else rows, rtol)
        fault = comparison.gap_fault() or _multiple(point, stated, first) or comparison.fault()
        return comparison, fault

    comparison, fault = compared()
    stated, has_limit = comparison.stated, comparison.rows is None
    scales = np.array([stated.scale[x.start] for x in probe.groups.moments])
    sizes = [np.abs(x.gaps / scales).max() for x in (levels if levels and has_limit else [first])]
    gaps = [f"{size:.2g}" for size in sizes]
    if exact:
        notes.append("The gradient is exactly that of your own cost.")
    elif has_limit:
        notes.append(
            f"As the step is halved, the gradient differs from its own cost's by {', '.join(gaps)}."
        )
    else:
        notes.append(f"The gradient differs from its own cost's by {gaps[0]}.")
    if fault:
        return fault
    if not exact and sizes[-1] < sizes[0] / 2:
        notes.append("That is the error of a continuous adjoint, which falls with the step.")
    elif not exact:
        notes.append(
            f"That is within rtol, or a continuous adjoint's error from the {comparison.excuses}."
        )
    size = np.abs(comparison.misfit[: probe.groups.moments[-1].stop]).max()
    where = "As the step falls to zero" if has_limit else "At your fixed step"
    notes.append(f"{where}, the cost and gradient differ from the stated problem's by {size:.2g}.")
    size = max(size, np.abs(comparison.found.gaps / scales).max())
    size = max(size, comparison.unsure[: probe.groups.moments[-1].stop].max())
    if size > _NOTABLE * rtol:
        remedy = "Use more steps, or let the function take its step from the number of rows"
        remedy = "Use more steps" if has_limit else remedy
        doubts.append(
            f"A bug that changes the cost or the gradient by {size:.1%} or less cannot be told "
            f"from the error of the {comparison.excuses}. {remedy}"
            f"{', or use a finer grid' if problem.on_grid else ''}."
        )
    return ""


def _penalty(stated: Stated, found: Observed) -> float:
    """The weight on an exact target's miss that fits best. The numbers are linear in it."""
    task = stated.dynamics.task
    trial = float(np.median(task.metric / task.layout.volume)) / stated.problem.horizon
    slope = (stated.with_factors(penalty=trial) - stated.numbers) / trial
    sizes = np.full(len(slope), np.inf)
    for group in (stated.probe.groups.cost, *stated.probe.groups.moments):
        sizes[group] = max(np.abs(found.numbers[group]).max(), stated.scale[group.start])
    fit = np.linalg.lstsq((slope / sizes)[:, None], (found.numbers - stated.numbers) / sizes)
    return max(float(fit[0][0]), 0.0)


def _multiple(point: Point, stated: Stated, found: Observed) -> str:
    """A cost and a gradient that both lack the step or the cell volume, or have the wrong sign."""
    end = stated.probe.groups.moments[-1].stop
    ours, theirs = ((x / stated.scale)[:end] for x in (stated.numbers, found.numbers))
    factor = float(ours @ theirs / (ours @ ours or 1.0))
    left = np.abs(theirs - factor * ours).max() / (np.abs(theirs).max() or 1.0)
    if left > _PLAIN or abs(factor - 1) < 4 * _PLAIN:
        return ""
    words = factor_in_words(point, factor, _PLAIN)
    if not words:
        return ""
    return f"The cost and the gradient are {factor:.3g} times the stated problem's{words}"
