"""The bridge of a field on a small grid, by collocation."""

from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from bridge_numerics.bridge.answer import Answer
from bridge_numerics.bridge.by_collocation import CollocationBridge
from bridge_numerics.collocation.cells import Cells
from bridge_numerics.collocation.extremal import Extremal
from bridge_numerics.collocation.rewrites import as_posed
from bridge_numerics.collocation.settings import Settings
from bridge_numerics.evidence.dynamics import Dynamics
from bridge_numerics.evidence.examining import Tolerances
from bridge_numerics.evidence.fields import GridDynamics
from bridge_numerics.optimise.action import midpoints
from bridge_numerics.optimise.bridging import doubts_of_the_grid
from bridge_numerics.optimise.nodes import Adjoined, edges
from bridge_numerics.optimise.perturbation import space_error
from bridge_numerics.problem.regularisation import regularisation_details
from bridge_numerics.runs import RunData


class _Nodes(NamedTuple):
    """A path and its costate, (1, nodes, d)."""

    path: np.ndarray
    costate: np.ndarray


class GridCollocationBridge(CollocationBridge):
    """The error of a small grid is seldom under 0.1%, so by default the steps need be no better.

    Its derived equations are compared by the midpoint rule, and are allowed as much as any grid's.
    """

    posing_kind = Cells
    defaults = Settings(tolerance=1e-3, detour_pairs=1, most_minima=2)
    tolerances = Tolerances(path=1e-2, cost=0.0, costate=0.05, control=0.05)
    posing: Cells

    def solve(self) -> Answer:
        run, doubts = super().solve()
        if run.converged:
            task, path = self.posing.task, run.state.reshape(1, len(run.t), -1)
            doubts += tuple(doubts_of_the_grid(task, path, run, abs(run.cost)))
        return Answer(run, doubts)

    def _dynamics(self, run: RunData) -> Dynamics:
        return GridDynamics(run, self.posing.task.on(run.t), run.state.reshape(len(run.t), -1))

    def _estimates(self, extremal: Extremal) -> dict[str, Any]:
        times, controls = as_posed(extremal.programme.problem, extremal.path)
        task, own = self.posing.task.on(times), slice(self.problem.start.values.size)
        nodes = _Nodes(extremal.path.state[None, :, own], extremal.costate[None, :, own])
        adjoined = None
        if task.is_general:
            adjoined = Adjoined(times, midpoints(controls), self._atoms(extremal, times))
        found = {"space_error": space_error(self.posing.problem, task, nodes, adjoined)}
        return super()._estimates(extremal) | found | regularisation_details(self.problem)

    def _atoms(self, extremal: Extremal, times: np.ndarray) -> tuple[np.ndarray, ...]:
        """The multiplier of each constraint, as `Adjoined` holds it."""
        values = extremal.measure.accumulated, extremal.final_multipliers
        shown, found = self.posing.shown_multipliers(*values), []
        for each in self.posing.task.system.constraints:
            measure = shown[each.name] * (self.posing.volumes if each.local else 1.0)
            if each.kind == "path":
                accumulated = make_interp_spline(times, measure.reshape(len(times), -1), 1)
                found.append(np.diff(accumulated(edges(each, times)), axis=0))
            else:
                found.append(np.reshape(measure, (1, -1)))
        return tuple(found)
