"""What a coarse grid shows of the user's path: the minimum that it leads to."""

from functools import cached_property

import numpy as np

from bridge_numerics.discretise.grid.task import grid_task
from bridge_numerics.monitor import Monitor
from bridge_numerics.problem import Domain
from bridge_numerics.problem.problem import depends_on_time
from bridge_numerics.verification.arrays import joined
from bridge_numerics.verification.reference.residuals.estimate import Undecided
from bridge_numerics.verification.reference.residuals.grids import cells, nodes
from bridge_numerics.verification.reference.residuals.grids.equations import Equations
from bridge_numerics.verification.reference.residuals.grids.extremal import Newton
from bridge_numerics.verification.reference.residuals.grids.settings import SETTINGS
from bridge_numerics.verification.reference.residuals.grids.two_grid import TooCoarse, TwoGrid
from bridge_numerics.verification.subject.cells import GridPaths
from bridge_numerics.verification.subject.other_grids import on_other_grid
from bridge_numerics.verification.subject.subject import Subject
from bridge_theory.errors import InputError

# The model of each mode is fitted at these fractions of the horizon.
_FITTED_AT = np.array([1, 3, 5]) / 6


class Given:
    """The user's `states` on a few nodes `t`, and the problem's equations on any grid."""

    def __init__(self, subject: Subject, monitor: Monitor) -> None:
        self.subject, self.monitor, self.problem = subject, monitor, subject.space.problem
        assert isinstance(subject.space, GridPaths) and self.problem.domain is not None
        self.domain, self.task = self.problem.domain, subject.space.task
        horizon, steps = self.problem.horizon, SETTINGS.coarse_steps
        even = np.linspace(0, horizon, steps + 1)
        self.t = nodes.as_fine_as(nodes.thinned(subject.t, horizon, steps), even)
        self.states = self.at(self.t, self.domain)
        self.units = self.task.unit[:: int(np.prod(self.domain.shape))]
        self.spans = cells.spans_of(self.states, self.units)

    def at(self, t: np.ndarray, domain: Domain) -> np.ndarray:
        """The user's states at the times `t`, on the cells of `domain`."""
        path = self.subject.path.reshape(len(self.subject.t), -1)
        return cells.moved(joined(self.subject.t, path, t), self.domain, domain)

    @cached_property
    def own(self) -> Equations:
        """The equations on the problem's grid."""
        t = self.problem.horizon * _FITTED_AT
        return Equations(self.task, t, self.at(t, self.domain), self.monitor)

    def equations(self, domain: Domain) -> Equations:
        """The equations on `domain`."""
        if domain.shape == self.domain.shape:
            return self.own
        try:
            task = grid_task(on_other_grid(self.problem, domain), checked=False)
        except InputError as error:
            raise TooCoarse(f"on another grid, {error}") from error
        t = self.problem.horizon * _FITTED_AT
        return Equations(task, t, self.at(t, domain), self.monitor)


class Analysis:
    """The minimum that is `found` on the nodes `t` and the cells of `domain`.

    It raises `Undecided` unless the user's path leads to one. It is `alone` if no other extremal
    is within `rtol` of that path.
    """

    def __init__(self, given: Given, domain: Domain, rtol: float) -> None:
        self.domain, self.equations = domain, given.equations(domain)
        self._first = newton = Newton(self.equations, given.t)
        self._start = newton.held(given.at(given.t, domain))
        start, step = self._start
        tolerance = SETTINGS.algebraic_fraction * SETTINGS.coarse_error
        path, t = newton.extremal(start, tolerance, step), given.t
        if depends_on_time(given.problem.model):
            t = nodes.seeing_forcing(self.equations, t, path[len(t) // 2], rtol)
        while True:
            if t.size * self.equations.modes.size > SETTINGS.most_coarse_values:
                raise Undecided("the path has too much detail in both space and time")
            if t is not newton.t:
                newton, start = Newton(self.equations, t), joined(newton.t, path, t)
                path = newton.extremal(start, tolerance)
            self.two_grid = TwoGrid(newton, path)
            found = self.two_grid.extremal(self.equations, t, path, SETTINGS.coarse_error)
            if found.relative_error <= SETTINGS.coarse_error:
                break
            t = nodes.refined(t, found.by_step)
        self.t, self.found = t, found
        self._is_convex = newton.is_convex(path)
        self.alone = self.is_only_candidate(rtol)
        if not newton.is_minimum(path):
            raise Undecided("the nearest extremal is not shown to be a minimum")

    def is_only_candidate(self, radius: float) -> bool:
        """Whether no other extremal lies within `radius` of the user's path."""
        return self._is_convex or self._first.is_only_candidate(
            *self._start, self.found.spans, radius
        )
