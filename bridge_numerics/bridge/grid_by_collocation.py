"""The bridge of a field on a small grid, by collocation."""

from typing import Any, NamedTuple

import numpy as np

from bridge_numerics.bridge.answer import Answer
from bridge_numerics.bridge.by_collocation import CollocationBridge
from bridge_numerics.collocation.cells import Cells
from bridge_numerics.collocation.extremal import Extremal
from bridge_numerics.collocation.settings import Settings
from bridge_numerics.evidence.dynamics import Dynamics
from bridge_numerics.evidence.examining import Tolerances
from bridge_numerics.evidence.fields import GridDynamics
from bridge_numerics.optimise.bridging import doubts_of_the_grid
from bridge_numerics.optimise.perturbation import space_error
from bridge_numerics.problem.regularisation import regularisation_details
from bridge_numerics.runs import Run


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

    def _dynamics(self, run: Run) -> Dynamics:
        return GridDynamics(run, self.posing.task.on(run.t), run.state.reshape(len(run.t), -1))

    def _estimates(self, extremal: Extremal) -> dict[str, Any]:
        task = self.posing.task.on(extremal.path.times)
        nodes = _Nodes(extremal.path.state[None], extremal.costate[None])
        found = {"space_error": space_error(self.problem, task, nodes)}
        return super()._estimates(extremal) | found | regularisation_details(self.problem)
