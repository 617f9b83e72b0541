"""Ever more accurate estimates of the minimum that lies nearest to a field's path.

On coarse cells and steps, Newton's method goes from the path to an extremal, which is shown to be
the only candidate and a minimum. A few sweeps then carry it to the problem's grid. The difference
between two grids gives the grid's own error.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.integrate import simpson, trapezoid

from bridge_numerics.discretise.grid.system import Grid
from bridge_numerics.monitor import Monitor
from bridge_numerics.problem import Domain
from bridge_numerics.verification.arrays import interpolated
from bridge_numerics.verification.reference.residuals.estimate import Estimate, Undecided
from bridge_numerics.verification.reference.residuals.grids import cells, nodes
from bridge_numerics.verification.reference.residuals.grids.analysis import Analysis, Given
from bridge_numerics.verification.reference.residuals.grids.equations import Equations
from bridge_numerics.verification.reference.residuals.grids.settings import SETTINGS
from bridge_numerics.verification.reference.residuals.grids.two_grid import Extremal, TooCoarse
from bridge_numerics.verification.subject.cells import GridPaths
from bridge_numerics.verification.subject.other_grids import has_smooth_ends
from bridge_numerics.verification.subject.resolution import wall_layer
from bridge_numerics.verification.subject.space import Minimum
from bridge_numerics.verification.subject.subject import Subject


def estimates(subject: Subject, rtol: float, monitor: Monitor) -> Iterator[Estimate]:
    """Estimates of the minimum nearest to the path of `subject`. It ends by raising `Undecided`."""
    _require_suitable(subject)
    given = Given(subject, monitor)
    reason = Undecided("the grid is too large for a path with such fine detail")
    for domain in cells.coarser(given.domain, given.states, given.spans):
        if np.prod(domain.shape) * len(given.spans) * len(given.t) > SETTINGS.most_coarse_values:
            break
        try:
            yield from _Refinement(given, Analysis(given, domain, rtol), rtol).estimates()
        except TooCoarse as error:
            reason = Undecided(str(error))
    raise reason


def _require_suitable(subject: Subject) -> None:
    assert isinstance(subject.space, GridPaths)
    task, domain = subject.space.task, subject.space.problem.domain
    assert isinstance(task.system, Grid)
    terms, free = task.system.equation.terms, task.free[-1].reshape(len(task.system.singular), -1)
    if domain is not None and domain.geometry.is_round:
        raise Undecided("they are bounded in the waves of a box, and this grid is round")
    if not subject.whole:
        raise Undecided("the path does not run from 0 to the horizon")
    if (terms.flux_control and not terms.uniform) or task.region.bounds:
        raise Undecided("the mobility varies, or the state has bounds")
    if (free != free[:, :1]).any():
        raise Undecided("the target is exact on a part of a field")
    if not free.all() and (task.underactuated or (terms.flux_control and task.slack.any())):
        raise Undecided("the target is exact, and the controls cannot set every rate")


class _Refinement:
    """Carries the minimum of an `analysis` to the problem's grid, on ever more steps."""

    def __init__(self, given: Given, analysis: Analysis, rtol: float) -> None:
        self.given, self.analysis, self.rtol = given, analysis, rtol
        self.is_own = analysis.domain.shape == given.domain.shape

    def estimates(self) -> Iterator[Estimate]:
        given, analysis = self.given, self.analysis
        distance = self._distance(analysis.found, analysis.domain)
        accuracy = max(SETTINGS.first_accuracy * self.rtol, SETTINGS.far_accuracy * distance)
        affordable = 1 + int(SETTINGS.most_given_values / given.problem.initial.size)
        steps = min(SETTINGS.most_given_steps, affordable)
        times = nodes.thinned(given.subject.t, given.problem.horizon, steps)
        t = nodes.as_fine_as(nodes.with_layers(times, given.subject.t), analysis.t)
        coarse = analysis.found
        # The error is greatest beside a stated wall, where it counts only by its mean over time.
        # So the steps are refined for it only if the first estimate does not settle the verdict.
        enough = SETTINGS.coarse_error if wall_layer(given.problem).any() else 0.0
        while True:
            coarse, enough = self._converged(t, coarse, accuracy, enough), 0.0
            t = coarse.t
            estimate, error, by_step = self._estimate(coarse, accuracy)
            yield estimate
            del estimate
            accuracy = min(accuracy, error) / SETTINGS.gain
            if not accuracy > SETTINGS.finest_accuracy:
                raise Undecided("the optimum is already known to round-off")
            if error > 2 * coarse.relative_error:  # Layers are thinner on the problem's grid.
                t = nodes.refined(t, by_step)

    def _converged(
        self, t: np.ndarray, found: Extremal, accuracy: float, enough: float
    ) -> Extremal:
        """The coarse grid's minimum, on `t` and as many more nodes as `accuracy` takes.

        A greater error in time will do if it is small `enough`.
        """
        while True:
            if t.size * self.given.own.modes.size > SETTINGS.most_values:
                raise Undecided("more accuracy would take too much memory")
            start = interpolated(found.t, found.path, t)
            found = self.analysis.two_grid.extremal(self.analysis.equations, t, start, accuracy)
            if found.relative_error <= max(accuracy, enough):
                return found
            t = nodes.refined(t, found.by_step)

    def _estimate(self, coarse: Extremal, accuracy: float) -> tuple[Estimate, float, np.ndarray]:
        """The estimate, its relative error, and each step's part in that."""
        own, found = self.given.own, coarse
        if not self.is_own:
            found = self._carried(coarse, own, accuracy)
        self._require_near(found, coarse)
        t, error, by_step = found.t, found.relative_error, found.by_step
        values, others = found.values, found.values + found.error
        del found  # It holds two more paths.
        cost, quadrature = _cost(own, t, values)
        best = self._minimum(t, values, cost)
        lesser = self._minimum(t, others, cost + abs(_cost(own, t, others)[0] - cost) + quadrature)
        limit = self._continuum(best, coarse, accuracy)
        return Estimate(best, lesser, limit, alone=self.analysis.alone), error, by_step

    def _carried(self, coarse: Extremal, fine: Equations, accuracy: float) -> Extremal:
        modes = self.analysis.equations.modes
        start = np.zeros((len(coarse.t), 2, fine.modes.size))
        start[..., fine.modes.shared_with(modes)] = coarse.path * np.sqrt(
            fine.modes.size / modes.size
        )
        return self.analysis.two_grid.extremal(fine, coarse.t, start, accuracy)

    def _require_near(self, found: Extremal, coarse: Extremal) -> None:
        """The analysis must be of nearly the same minimum, and exclude others by that much more."""
        given, analysis = self.given, self.analysis
        states = cells.moved(
            interpolated(found.t, found.values, analysis.t)[:, 0], given.domain, analysis.domain
        )
        gap = cells.relative(states - analysis.found.values[:, 0], found.spans)
        if not gap <= SETTINGS.coarse_gap:
            raise TooCoarse("the minimum changes too much from one grid to another")
        far = analysis.alone and self._distance(found, given.domain) > self.rtol
        if far and not analysis.is_only_candidate(self.rtol + gap + analysis.found.relative_error):
            raise TooCoarse("another extremal may lie nearer to the path")

    def _distance(self, found: Extremal, domain: Domain) -> float:
        """From the user's path, at a few of its own times."""
        t = nodes.thinned(self.given.subject.t, found.t[-1], SETTINGS.coarse_steps)
        states = interpolated(found.t, found.values, t)[:, 0]
        return cells.relative(states - self.given.at(t, domain), found.spans)

    @cached_property
    def _doubled(self) -> tuple[Domain, Equations]:
        domain = replace(self.given.domain, shape=tuple(2 * n for n in self.given.domain.shape))
        return domain, self.given.equations(domain)

    def _continuum(self, best: Minimum, coarse: Extremal, accuracy: float) -> Minimum | None:
        """`best` less the grid's error, by Richardson's rule with the minimum on a second grid."""
        given, own = self.given, self.given.domain
        if not has_smooth_ends(given.problem):
            return None
        if not self.is_own:
            domain, equations, other = self.analysis.domain, self.analysis.equations, coarse
            # This is exact at second order for half the cells. For fewer it errs on the large side,
            # since an edge that crosses the cells leaves an error of first order.
            ratio = min(n / few for n, few in zip(own.shape, domain.shape, strict=True) if n > few)
            factor = -1 / (3 * (ratio - 1))
        elif best.path.size * 2 ** len(own.shape) <= SETTINGS.most_given_values:
            try:
                domain, equations = self._doubled
                other, factor = self._carried(coarse, equations, accuracy), 4 / 3
            except TooCoarse:
                return None
        else:
            return None
        common = own if self.is_own else domain
        limits = []
        for values, theirs in zip(
            (best.path, best.costate), other.values.swapaxes(0, 1), strict=True
        ):
            ours = cells.moved(values.reshape(len(values), -1), own, common)
            change = cells.moved(factor * (cells.moved(theirs, domain, common) - ours), common, own)
            limits.append(values + change.reshape(values.shape))
        # The given ends are exact on every grid, so a difference there is the interpolation's.
        path, pinned = limits[0], given.own.modes.pinned.reshape(best.path.shape[1:])
        path[0], path[-1] = best.path[0], np.where(pinned, best.path[-1], path[-1])
        dearer = _cost(equations, other.t, other.values)[0] - best.cost
        return Minimum(best.t, path, limits[1], best.cost + factor * dearer)

    def _minimum(self, t: np.ndarray, values: np.ndarray, cost: float) -> Minimum:
        path, costate = values.swapaxes(0, 1).reshape(2, len(t), *self.given.subject.path.shape[1:])
        return Minimum(t, path, costate, cost)


def _cost(equations: Equations, t: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """The cost of a path, and a bound on the error of its quadrature."""
    running, end = equations.modes.running_cost(t, values), values[-1, 0]
    cost = float(simpson(running, x=t))
    error = abs(float(trapezoid(running, t)) - cost)
    return cost + equations.modes.terminal_in_cells(end, end)[0], error
