"""The user's numbers against the stated problem's, and the cause of a difference.

The patterns of error that the step and the grid can make are fitted by bounded least squares.
What they leave may be as large as the largest of them, since a scheme may have its own pattern.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from bridge_numerics.errors import SolveError
from bridge_numerics.testing.gradient.refining import Observed, gap_weights
from bridge_numerics.testing.gradient.stated import Stated
from bridge_theory.derivation.terms import typed

# The most of each pattern that a scheme may have. A wide stencil has four times our grid's error.
_MOST_OF_A_STEP, _MOST_OF_A_GRID = 2.0, 4.0
# A cause is named if it leaves under this fraction of what was unexplained. If the step could have
# made the difference, it must leave under the second.
_NAMED, _PROVED = 0.15, 0.04
_WEIGHT = "the control's weight"
_TRIAL_FACTOR, _SECANT_STEPS, _FINALISTS = 1.05, 6, 3


class Cause(NamedTuple):
    """`numbers` are those of the stated problem, if `name` is multiplied by a factor."""

    name: str
    numbers: Callable[[float], np.ndarray]


class Comparison:
    """`rows` is None if `found` is a limit, so that the step explains nothing."""

    def __init__(self, stated: Stated, found: Observed, rows: int | None, rtol: float) -> None:
        self.stated, self.found, self.rows, self.rtol = stated, found, rows, rtol
        groups = stated.probe.groups
        self.groups = [groups.cost, *groups.moments, *groups.curvatures]
        self.unsure = self._largest(found.noise + stated.error) / stated.scale
        self.misfit = (found.numbers - stated.numbers) / stated.scale
        if rows is not None:  # Averaging neighbouring rows damps the wave, at second order.
            for curvature in groups.curvatures:
                self.unsure[curvature] += (np.pi * (stated.probe.periods + 1) / (rows - 1)) ** 2

    def _largest(self, values: np.ndarray) -> np.ndarray:
        """For each number, the largest of `values` in its group."""
        return np.concatenate([np.full(x.stop - x.start, values[x].max()) for x in self.groups])

    @cached_property
    def patterns(self) -> tuple[np.ndarray, np.ndarray]:
        """A column for each, in units of the scale, and the bounds on their multiples."""
        exact = not self.found.gaps.any()
        of_step = [] if self.rows is None else self.stated.step_errors(self.rows, exact)
        columns = np.array([self.stated.grid_error, *of_step]) / self.stated.scale
        return columns.T, np.array([_MOST_OF_A_GRID] + [_MOST_OF_A_STEP] * len(of_step))

    @cached_property
    def explicable(self) -> np.ndarray:
        """The size of the largest pattern, in each number's group."""
        sizes = np.abs(self.patterns[0])
        stated, groups = self.stated, self.stated.probe.groups
        found = 2 * self._largest(sizes[:, 0]) + self._largest(sizes[:, 1:].max(axis=1, initial=0))
        # A single number may be right by luck in every pattern, so the moments vouch for it too.
        found[0] = max(found[0], min(found[x.start] for x in groups.moments) / 2)
        for moments, curvature in zip(groups.moments, groups.curvatures, strict=True):
            fraction = np.abs(stated.through_state / stated.scale)[curvature]
            found[curvature] += fraction * found[moments.start]
        return found

    def left(self, misfit: np.ndarray, free: np.ndarray | None = None) -> tuple[np.ndarray, float]:
        """What the patterns and any multiple of `free` leave of `misfit`, and that multiple."""
        columns, bounds = self.patterns
        if free is not None:
            columns, bounds = np.column_stack([columns, free]), np.append(bounds, np.inf)
        weights = 1 / (self.rtol + self.unsure)
        fit = lsq_linear(weights[:, None] * columns, weights * misfit, (-bounds, bounds), "bvls")
        return misfit - columns @ fit.x, float(fit.x[-1])

    def _size(self, values: np.ndarray) -> float:
        """The most by which `values` exceed what is unsure."""
        return float(np.maximum(np.abs(values) - self.unsure, 0).max())

    @property
    def difference(self) -> float:
        """The largest that is sure, as a fraction of its scale."""
        return self._size(self.misfit)

    def fault(self) -> str:
        """What differs by more than the step and the grid can explain, and why. Or nothing."""
        if self.difference <= self.rtol:
            return ""
        left = self.left(self.misfit)[0]
        smaller = np.minimum(np.abs(left), self._largest(np.abs(self.misfit)))
        excess = smaller / (self.rtol + self.unsure + self.explicable)
        if self._size(left) <= self.rtol:
            return ""
        if excess.max() > 1:
            cause = self._cause(_NAMED * self._size(left), None)
        elif self._size(np.maximum(np.abs(left) - self._second_order(), 0)) <= self.rtol:
            return ""
        else:
            cause = self._cause(_PROVED * self._size(left), self.rows)
        if excess.max() <= 1 and not cause:
            return ""
        said = f"{self._what_differs(excess)}, which the {self.excuses} cannot explain"
        return f"{said}. Your results are those of the problem with {cause}" if cause else said

    def _second_order(self) -> np.ndarray | float:
        """What the patterns leave of a right scheme on N steps: about λT/N of its own error.

        A cause may fit that remainder by chance, since there are few numbers.
        """
        if self.rows is None:
            return 0.0
        fraction = max(self.stated.fastest_rate * self.stated.problem.horizon, 1) / (self.rows - 1)
        return (
            _MOST_OF_A_STEP
            * fraction
            * np.minimum(self.explicable, self._largest(np.abs(self.misfit)))
        )

    @property
    def excuses(self) -> str:
        """What may make a right answer differ."""
        return "time step and the grid" if self.stated.problem.on_grid else "time step"

    def _what_differs(self, excess: np.ndarray) -> str:
        probe, (ours, theirs) = self.stated.probe, (self.stated.numbers, self.found.numbers)
        names = [probe.layout.names[c] for c in probe.components]
        worst = int(np.argmax([excess[x].max() for x in self.groups[1:]]))
        size, name = np.abs(self.misfit[self.groups[1 + worst]]).max(), names[worst % len(names)]
        what = "gradient" if worst < len(names) else "curvature along a fast wave"
        return (
            f"At a smooth control near yours, your cost is {theirs[0]:.6g} and the stated one is "
            f"{ours[0]:.6g}. The {what} in {name} differs by {size:.1%}"
        )

    def gap_fault(self) -> str:
        """A difference between the gradient and its own cost that is no continuous adjoint's."""
        stated, found = self.stated, self.found
        for k, moments in enumerate(stated.probe.groups.moments):
            scale = stated.scale[moments.start]
            gap = (abs(found.gaps[k]) - found.gap_noise[k]) / scale
            if gap <= self.rtol:
                continue
            sizes, weights = np.abs(self.patterns[0][moments]), gap_weights(found.numbers[moments])
            allowed = _MOST_OF_A_GRID * sizes[:, 0] + _MOST_OF_A_STEP * sizes[:, 1:].max(
                axis=1, initial=0
            )
            if gap > self.rtol + np.abs(weights) @ allowed:
                name = stated.probe.layout.names[stated.probe.components[k]]
                why = f"is more than the {self.excuses} can explain"
                why = "does not fall with the time step" if self.rows is None else why
                return (
                    f"The gradient in {name} differs from its own cost's by {gap:.1%}. That {why}"
                )
        return ""

    def _cause(self, allowed: float, rows: int | None) -> str:
        """Each cause that leaves no more than `allowed`, and that these `rows` cannot mimic."""
        stated, trials = self.stated, []
        for cause in _causes(stated):
            try:
                slope = (cause.numbers(_TRIAL_FACTOR) - stated.numbers) / (_TRIAL_FACTOR - 1)
            except SolveError:
                continue
            if (np.abs(slope) > 1e-6 * stated.scale).any():
                left, change = self.left(self.misfit, slope / stated.scale)
                trials.append((self._size(left), cause, slope, 1 + change))
        found = []
        for _, cause, slope, factor in sorted(trials, key=lambda x: x[0])[:_FINALISTS]:
            try:
                factor, left = self._fitted(cause, slope, factor)
            except SolveError:
                continue
            mimicked = 0.0
            if rows is not None:
                rate = 0.0 if cause.name == _WEIGHT else stated.fastest_rate
                mimicked = max(rate * stated.problem.horizon, 1) / (rows - 1)
            if (size := self._size(left)) <= allowed and abs(factor - 1) > mimicked:
                found.append((size, f"{cause.name} multiplied by about {factor:.3g}"))
        least = min((size for size, _ in found), default=0)
        return ", or with ".join(
            words for size, words in found if size <= 2 * least + self.rtol / 10
        )

    def _fitted(self, cause: Cause, slope: np.ndarray, factor: float) -> tuple[float, np.ndarray]:
        """By the secant method."""
        scale, before = self.stated.scale, (1.0, self.stated.numbers)
        for _ in range(_SECANT_STEPS):
            numbers = cause.numbers(factor)
            if factor != before[0]:
                slope = (numbers - before[1]) / (factor - before[0])
            left, change = self.left((self.found.numbers - numbers) / scale, slope / scale)
            before, factor = (factor, numbers), factor + change
            if np.abs(change * slope / scale).max() < self.rtol:
                return factor, left
        raise SolveError("no factor fits.")


def _causes(stated: Stated) -> Iterator[Cause]:
    def part(name: str, factor: float) -> np.ndarray:
        return stated.with_factors(**{name: factor})

    def parameter(name: str, factor: float) -> np.ndarray:
        return stated.measured(stated.with_parameter(name, factor))

    yield Cause("the whole cost", lambda factor: factor * stated.numbers)
    for name, words in (
        ("control", _WEIGHT),
        ("running", "the running cost"),
        ("terminal", "the terminal cost"),
        ("physics", "the passive physics"),
        ("gain", "the control's effect on the state"),
    ):
        yield Cause(words, partial(part, name))
    for name in stated.problem.parameters:
        yield Cause(f"`{name}`", partial(parameter, name))
    for term in stated.factored[1]:
        words = f"the term `{typed(term.expr)}` of `{term.key}`"
        yield Cause(words, partial(parameter, term.factor.name))
