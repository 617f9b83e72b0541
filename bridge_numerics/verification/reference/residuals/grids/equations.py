"""Hamilton's equations on a grid as a fixed point z = G(z), by the method of Lyapunov and Perron.

G(z) solves the model problem of each mode, with all that the model leaves out as a source along z.
So G(z) − z is the residual of the state equation, the costate equation, the control law and the
ends together, measured by how far it moves the path. The derivative G′ smooths.
"""

from collections.abc import Callable, Iterable

import numpy as np

from bridge_numerics.discretise.task import Task
from bridge_numerics.monitor import Monitor
from bridge_numerics.verification.reference.residuals.estimate import Undecided
from bridge_numerics.verification.reference.residuals.grids.dichotomy import Dichotomy
from bridge_numerics.verification.reference.residuals.grids.modes import Modes
from bridge_numerics.verification.reference.residuals.grids.symbols import symbols_of

LinearMap = Callable[[np.ndarray], np.ndarray]


class Equations:
    """The equations of `task`, with a model that is fitted about the `states` at the times `t`."""

    def __init__(self, task: Task, t: np.ndarray, states: np.ndarray, monitor: Monitor) -> None:
        self.modes, self.monitor = Modes(task), monitor
        self.units = task.unit[:: self.modes.size // self.modes.shape[0]]  # One for each field.
        self.model = Dichotomy(self.modes, symbols_of(self.modes, t, states))

    def sources(self, t: np.ndarray, path: np.ndarray) -> np.ndarray:
        """What the model leaves out of the rates along `path`."""
        self._require_time()
        return self.model.sources(path, self.modes.rates(t, path))

    def residual(self, t: np.ndarray, path: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """G(z) − z, which is written over the `sources` of the `path` z."""
        modes, model, end = self.modes, self.model, path[-1, 0]
        free = modes.terminal(end, end)[0] - model.terminal * end
        last = np.where(model.pinned, modes.goal, free * ~modes.pinned)
        image = model.solved(t, sources, modes.initial, last)
        image -= path
        return image

    def derivative(self, t: np.ndarray, path: np.ndarray, gain: float = 1.0) -> LinearMap:
        """G′ at `path`, if the control's response were `gain` times what it is."""
        modes, model = self.modes, self.model
        values, end = modes.values(path), path[-1, 0].copy()

        def along(change: np.ndarray) -> np.ndarray:
            self._require_time()
            sources = model.sources(change, modes.changes(t, values, change, gain))
            free = modes.terminal(end, change[-1, 0])[1] - model.terminal * change[-1, 0]
            return model.solved(t, sources, 0.0, free * ~modes.pinned)

        return along

    def norm(self, change: Iterable[np.ndarray]) -> float:
        """The Euclidean norm of `change` in the units of the state."""
        return float(np.sqrt(sum(np.sum((self.model.weights * row) ** 2) for row in change)))

    def _require_time(self) -> None:
        if self.monitor.expired:
            raise Undecided("the time limit came first")
