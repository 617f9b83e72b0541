"""The distance of a path from the optimum, beside all that leaves it uncertain."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bridge_numerics.io.grids import resampled
from bridge_numerics.io.shapes import unknown_names
from bridge_numerics.verification.arrays import column, interpolated, middles, spread_rows
from bridge_numerics.verification.evidence.findings import Evidence, percent
from bridge_numerics.verification.reference.gauge import GAUGE
from bridge_numerics.verification.reference.reference import Reference
from bridge_numerics.verification.subject.flow import uncontrolled_path
from bridge_numerics.verification.subject.space import Minimum

# Another right scheme, in space or in time, may well err this many times as much as ours.
OTHER_SCHEME = 2.0
# A manoeuvre is small if it changes under this fraction of a variable's range.
SMALL_MANOEUVRE = 0.1
# A path is the uncontrolled one if it is nearer to that than to the optimum by this factor,
# at so many of its times.
_UNCONTROLLED, _TIMES_COMPARED = 0.1, 17
# In local means, over so many cells, the error of a grid is known to this factor.
_CELLS_IN_A_MEAN, _OTHER_SCHEME_IN_A_MEAN = 2.0, 5.0
# The optimum's speed and the error of the user's steps are taken on at most so many values.
_MOST_VALUES = 2**21


class _Allowance(NamedTuple):
    """Something that may have moved the path by `size`, and what to tell the user if it did."""

    size: float
    remedy: str


class Distance:
    """The path against `reference`. `other_grid` is the same optimum in another discretisation."""

    def __init__(self, reference: Reference, other_grid: Minimum | None, rtol: float) -> None:
        self.reference, self.other_grid, self.rtol = reference, other_grid, rtol
        self.subject, self.gauge = reference.subject, reference.gauge
        self.t, self.value = reference.subject.trajectory.t, reference.distance

    @cached_property
    def interpolation(self) -> float:
        """How far carrying values between the two grids may have moved them."""
        reference, subject = self.reference, self.subject
        t = self.t[spread_rows(len(self.t), max(9, _MOST_VALUES // subject.state[0].size))]
        error = subject.trajectory.interpolation
        if subject.resampled and not reference.closed_form:
            error = error + subject.space.interpolation_error(interpolated(*reference.best[:2], t))
        return self.gauge.norm(t, np.broadcast_to(error, (len(t), *subject.state[0].shape)))

    @cached_property
    def rounding(self) -> np.ndarray:
        """How far the rounding of the values and of the times may have moved each variable."""
        reference, subject = self.reference, self.subject
        if not subject.trajectory.jitter:
            return subject.rounding
        velocity = np.diff(reference.seen, axis=0) / column(
            np.diff(reference.best.t), reference.seen
        )
        return subject.rounding + subject.trajectory.jitter * subject.by_variable(velocity)

    @property
    def uncertainty(self) -> float:
        """What the reference, the interpolation and the rounding leave unknown."""
        return self.reference.error + self.interpolation + self.gauge.of_each(self.rounding)

    @property
    def is_near(self) -> bool:
        """Whether the path is shown to be within rtol."""
        return self.value + self.reference.error + self.interpolation <= self.rtol

    @property
    def of_the_grid(self) -> float:
        """About how far the user's grid moves a right solver's path."""
        return self.reference.grid_error * self.subject.coarsening**2

    def is_far(self, further: np.ndarray | float = 0.0) -> bool:
        """Whether it is shown to be beyond rtol, even if each variable may be `further` off."""
        reference = self.reference
        slack = self.rounding + self._of_the_steps + further
        beyond = self.gauge.norm(self.t, np.maximum(np.abs(reference.gap) - slack, 0))
        unknown = self.rtol + self.interpolation + reference.time_error
        if beyond > unknown + reference.space_error + OTHER_SCHEME * self.of_the_grid:
            return True
        return beyond > unknown and self._in_local_means() > unknown + self.gauge.of_each(slack)

    def evidence(self) -> Evidence:
        """Support if the path is near, a fault if it is far, and otherwise a doubt."""
        evidence = Evidence()
        evidence.add("distance", self.value, self.rtol)
        if self.is_near:
            shown = percent(max(self.value, self.rtol / 1e4))
            evidence.support.append(f"The path is within {shown} of a local optimum.")
            return evidence
        far = f"The path is {percent(self.value)} from the nearest optimum found"
        if self.is_far():
            evidence.faults.append(f"{far}, and furthest {self._worst_place()}.")
        elif self.value > self.rtol + self.uncertainty and self._is_a_passive_field():
            evidence.faults.append(f"{far}, and is the path that the field takes with no control.")
        else:
            evidence.doubts.append(f"{far}, but {max(self._allowances()).remedy}")
        return evidence

    def other_reading(self) -> str:
        """The end states may leave open where the values lie, or which axis is which."""
        reference, domain = self.reference, self.subject.space.problem.domain
        near = (
            self.rtol + reference.error + self.interpolation + OTHER_SCHEME * reference.grid_error
        )
        for rival in self.subject.trajectory.rivals if self.subject.has_path else ():
            optimum = interpolated(*reference.best[:2], self.t)
            if rival.points and domain:
                optimum = resampled(optimum, domain.axes(), rival.points, domain)[0]
            if rival.state.shape != optimum.shape:
                continue
            if (gap := self.gauge.of_each(rival.state - optimum)) <= min(near, self.value / 2):
                return (
                    f"It is within {percent(gap)} if it is read {rival.said or 'as it stands'}. "
                    "Save it with time first and with its coordinates, or use --grid."
                )
        return ""

    def _is_a_passive_field(self) -> bool:
        if not self.subject.space.problem.on_grid:
            return False
        from bridge_numerics.verification.reference.passive import is_uncontrolled  # It uses JAX.

        return is_uncontrolled(self.reference)

    def _allowances(self) -> list[_Allowance]:
        reference, gauge = self.reference, self.gauge
        stopped = f" It stopped {reference.failure}" if reference.failure else ""
        rounding, steps = gauge.of_each(self.rounding), gauge.of_each(self._of_the_steps)
        return [
            _Allowance(
                reference.error,
                f"the reference itself is known only to {percent(reference.error)}. "
                f"Raise rtol, or refine the problem's grid if it has one.{stopped}",
            ),
            _Allowance(
                self.interpolation,
                f"the optimum is known at the file's points only to {percent(self.interpolation)}. "
                "Refine domain.shape, or your own mesh if it is the coarser.",
            ),
            _Allowance(
                rounding, f"rounding alone may account for {percent(rounding)}. Save more digits."
            ),
            _Allowance(
                OTHER_SCHEME * self.of_the_grid,
                "this grid is too coarse to tell: it moves a right solver's path by about "
                f"{percent(self.of_the_grid)}. Refine domain.shape, and your own grid with it.",
            ),
            _Allowance(
                steps,
                "the control changes the path so little that steps as long as yours may account "
                f"for {percent(steps)} of that change. Use more steps, and save them all.",
            ),
        ]

    @cached_property
    def _of_the_steps(self) -> np.ndarray:
        """The error of a second-order rule on the user's steps, where the control does little.

        It is at most what the smaller unit takes away from rtol times the variable's range.
        """
        gauge, reference, t = self.gauge, self.reference, self.t
        room = self.rtol * (gauge.span - gauge.unit) * (gauge.unit < SMALL_MANOEUVRE * gauge.span)
        if not room.any() or self._is_uncontrolled():
            return 0 * room
        every = max(1, len(t) * self.subject.state[0].size // _MOST_VALUES)
        cells: Any = (..., *[slice(None, None, every)] * len(self.subject.like_axes))
        seen, steps = reference.seen[cells], np.diff(t)
        # The trapezoid rule errs by Δt³x‴/12, and this difference is Δt³x‴/32.
        quarters = [
            interpolated(reference.best.t, seen, middles(t) + s * steps / 4) for s in (-1, 1)
        ]
        whole = np.diff(interpolated(reference.best.t, seen, t), axis=0)
        errors = 8 / 3 * (whole - 2 * (quarters[1] - quarters[0]))
        return np.minimum(room, OTHER_SCHEME * self.subject.by_variable(np.cumsum(errors, axis=0)))

    def _is_uncontrolled(self) -> bool:
        """Whether it follows the passive path so closely that its steps cannot be to blame."""
        subject, gauge = self.subject, self.gauge
        if subject.is_field or not subject.whole or self.value <= self.rtol:
            return False
        rows = spread_rows(len(self.t), _TIMES_COMPARED)
        accuracy = GAUGE.first_accuracy * float(np.min(gauge.unit / gauge.span))
        passive = uncontrolled_path(subject.space, self.t[rows], accuracy)
        gap = subject.state[rows] - subject.space.observed(passive)
        optimum = gauge.norm(self.t[rows], self.reference.gap[rows])
        return bool(np.isfinite(gap).all()) and gauge.of_each(gap) < _UNCONTROLLED * optimum

    def _in_local_means(self) -> float:
        """Schemes differ at the scale of a cell. A local mean removes that, and adds nothing."""
        from scipy.ndimage import gaussian_filter

        reference, subject = self.reference, self.subject
        if self.other_grid is None or (domain := subject.space.problem.domain) is None:
            return 0.0
        modes = ["wrap" if periodic else "reflect" for periodic in domain.periodic]

        def size(t: np.ndarray, values: np.ndarray) -> float:
            width = _CELLS_IN_A_MEAN * subject.coarsening
            return reference.size(
                t, gaussian_filter(values, width, mode=modes, axes=subject.like_axes)
            )

        scheme = size(reference.best.t, self.other_grid.path - reference.best.path)
        own = size(self.t, subject.trajectory.on_centres(reference.gap))
        return own - _OTHER_SCHEME_IN_A_MEAN * scheme * subject.coarsening**2

    def _worst_place(self) -> str:
        subject, gap = self.subject, self.reference.gap
        row = int(self.gauge.by_time(gap).argmax())
        if self.gauge.by_time(gap[row : row + 1])[0] < self.value:
            return "beside a wall"
        names, worst = unknown_names(subject.space.problem), self.gauge.relative(gap[row])
        by_variable = worst.max(axis=subject.like_axes).ravel()
        if len(names) == len(by_variable) > 1:
            return f"in {names[by_variable.argmax()]} at t = {self.t[row]:.4g}"
        return f"at t = {self.t[row]:.4g}"
