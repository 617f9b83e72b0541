"""Stand-ins for a control that a file does not hold: that of its costate, or the path's own."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bridge_numerics.evidence.dynamics import Dynamics, Residual, Terms
from bridge_numerics.io.names import COSTATE
from bridge_numerics.verification.evidence.replaying.applied import Applied
from bridge_numerics.verification.evidence.replaying.site import Site
from bridge_numerics.verification.evidence.replaying.timing import at_the_times


@dataclass(frozen=True, eq=False)
class OfTheCostate(Applied):
    """The control that the law gives the user's costate, which is the one entry of `arrays`."""

    def vectors(self, site: Site, form: tuple[int, str]) -> np.ndarray:
        costate = costate_vectors(site, self.arrays[COSTATE][form[0]])
        return site.dynamics.control_for(site.trajectory.t, site.state, costate)


def costate_vectors(site: Site, given: np.ndarray) -> np.ndarray:
    """A user's costate at each of the times, as the gradient in each entry of the state."""
    rows = site.on_cells(given) * (site.domain.volumes if site.domain else 1.0)
    return at_the_times(site.trajectory.t, rows.reshape(len(given), -1))


@dataclass(frozen=True, eq=False)
class OfThePath(Applied):
    """Variables that a control moves follow their samples. Only the `idle` ones are replayed."""

    idle: tuple[bool, ...] = ()

    def acting_on(self, site: Site) -> Dynamics:
        return _Prescribed(site.dynamics, np.array(self.idle), site.state[0])

    def forms(self, site: Site) -> list[tuple[int, str]]:
        return [(0, "")]

    def vectors(self, site: Site, form: tuple[int, str]) -> np.ndarray:
        return site.state - site.state[0]


class _Prescribed(Dynamics):
    """The dynamics of the `idle` variables. Its control is the others' change from `start`."""

    def __init__(self, whole: Dynamics, idle: np.ndarray, start: np.ndarray) -> None:
        self.whole, self.idle, self.start = whole, idle[whole.variables], start
        self.problem, self.variables, self.work = whole.problem, whole.variables, whole.work

    def terms(self, t: np.ndarray, x: np.ndarray, u: np.ndarray) -> Terms:
        none = np.zeros((len(t), self.whole.control.shape[1]))
        found = self.whole.terms(t, np.where(self.idle, x, self.start + u), none)
        return found._replace(rate=np.where(self.idle, found.rate, 0.0))

    @property
    def parts(self) -> np.ndarray:
        return self.whole.parts

    def norms(self, misses: np.ndarray) -> np.ndarray:
        return self.whole.norms(self.idle * misses)

    def modes(self, t: float, x: np.ndarray, u: np.ndarray, unit: np.ndarray) -> Any:
        modes = self.whole.modes(t, x, self.whole.control[0], unit)
        return modes and modes._replace(rates=self.idle * modes.rates)

    def pattern(self) -> Any:
        return self.whole.pattern()

    def terminal_cost(self, x: np.ndarray) -> float:
        return self.whole.terminal_cost(x)

    def control_for(self, t: np.ndarray, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        return x - self.start

    def costate_for(self, t: np.ndarray, x: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        return self.whole.costate_for(t, x, velocity)

    def optimality(self, replay: Any) -> dict[str, Residual]:
        return {}
