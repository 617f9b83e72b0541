"""The result of a search: a path of least action, or the reason why there is none."""

from dataclasses import dataclass, field, replace

import numpy as np

from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.action import Action, Slope
from bridge_numerics.optimise.nodes import Adjoined
from bridge_numerics.status import Status

OUT_OF_TIME = (
    "the time limit came before the search had ended, so this is only the best path so far. "
    "Raise the limit, or resume from the checkpoint."
)


@dataclass(frozen=True)
class Bridge:
    """A minimum of `action`: `path` and `costate`, (copies, steps + 1, d), and each copy's cost.

    Unless `status` says that it converged, `failure` tells the user why. `saddles` counts those
    left on the way. `nonconvex` records that the cost was seen to curve down somewhere. `rivals`
    are the more expensive minima that were found. A general task's controls and multipliers are
    `adjoined`.
    """

    action: Action
    path: np.ndarray
    costate: np.ndarray
    costs: np.ndarray
    status: Status = Status.CONVERGED
    failure: str = ""
    saddles: int = 0
    nonconvex: bool = False
    rivals: tuple["Bridge", ...] = ()
    details: dict[str, float] = field(default_factory=dict)
    adjoined: Adjoined | None = None

    @property
    def cost(self) -> float:
        """The total over the copies."""
        return float(self.costs.sum())

    @property
    def converged(self) -> bool:
        """Whether this is a minimum."""
        return self.status == Status.CONVERGED

    @property
    def misses_target(self) -> bool:
        """Whether a target or a constraint is missed, so that the cost is only a penalty."""
        return self.status in (Status.UNREACHABLE, Status.TARGET_MISSED, Status.INFEASIBLE)

    @property
    def is_out_of_time(self) -> bool:
        """Whether the time limit cut the search short."""
        return self.status == Status.TIME_LIMIT

    def failed(self, status: Status, failure: str) -> "Bridge":
        """This bridge, marked as not converged."""
        return replace(self, status=status, failure=failure)

    def cut_short(self) -> "Bridge":
        """This bridge, as the best that was found before the time limit."""
        return self.failed(Status.TIME_LIMIT, OUT_OF_TIME)


def costate_on_nodes(task: Task, path: np.ndarray, slope: Slope) -> np.ndarray:
    """The costate at the nodes, by the discrete Legendre transform.

    Where mass is conserved the controls leave a constant open on each step. The costate equation
    fixes all but one, and the terminal condition or a zero mean at T the last.
    """
    middle, half, region = (
        slope.costate,
        np.diff(task.times)[:, None] / 2 * slope.force,
        task.region,
    )
    nodes = np.concatenate([middle + half, (middle - half)[:, -1:]], axis=1)
    if region.conserved.any():
        # Weighted by the room, since in a vacuum the costate equation is only an inequality.
        parts, gradient = region.parts(nodes[0]), region.parts(slope.gradient[0])
        jumps = np.sum(region.mass_weights(path[0]) * gradient, axis=2)[1:]
        jumps[-1] -= parts[-1].mean(axis=1) * (1 - region.parts(task.free)[-1, :, 0])
        shifts = region.conserved * np.cumsum(jumps[::-1], axis=0)[::-1]
        parts += np.concatenate([shifts, shifts[-1:]])[:, :, None] * region.volumes
    return nodes
