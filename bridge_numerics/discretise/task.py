"""A control problem posed on a system, and how its vectors appear to users."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import equinox as eqx
import numpy as np

from bridge_numerics.discretise.layout import Layout
from bridge_numerics.discretise.region import Region
from bridge_numerics.discretise.space import Space
from bridge_numerics.discretise.system import System

# What to tell a user whose inputs miss an exact target.
INPUTS_FALL_SHORT = (
    "the inputs cannot reach this exact target: they are too few, too weak within their bounds, or "
    "act on too little of the state. Set control.terminal_weight for a soft target, mark entries "
    'of the target "free", widen the bounds, or lengthen the horizon.'
)


@dataclass(frozen=True)
class Task:
    """Steer copies of `system` from `initial`, over `steps` steps from `start` to `horizon`.

    The first axis of `initial`, `goal` and each of `ends` runs over copies that do not interact:
    one, unless the bodies are independent. `ends` are end points worth trying; an `exact` target
    is the only one. The steps before node `first` are past: `initial` is the state at that node.

    `mesh` gives the nodes as fractions of the time, unless they are even. `metric` is a constant
    diagonal stand-in for A⁻¹, by which changes of a path are measured in any units. `slack` is the
    first inverse penalty on each variable whose rate the controls cannot always set, and is 0 on
    the others. `unreachable` says why, if it is shown that such variables cannot reach the target.
    """

    system: System
    initial: np.ndarray
    goal: np.ndarray
    ends: tuple[np.ndarray, ...]
    exact: bool
    start: float
    horizon: float
    steps: int
    layout: Layout
    metric: np.ndarray
    slack: np.ndarray
    space: Space
    first: int = 0
    mesh: np.ndarray | None = None
    # The entries that are held to the target, if others have a soft one.
    pinned: np.ndarray | None = None
    # The entries of `initial` that are only a first guess, if there are any.
    free_initial: np.ndarray | None = None
    # Whether each variable has one general input, which acts on it and on nothing else.
    separable: bool = False
    region: Region = field(default_factory=Region.unbounded)
    # Whether most directions have no control of their own, so that the controls are few.
    underactuated: bool = False
    # Whether a density that may vanish carries other fields, towards a soft target.
    carrying: bool = False
    # For each component of the control, the index of its channel, if several share a unit.
    channels: np.ndarray | None = None
    # The user's first path, as a function from times to states.
    guess: Callable[[np.ndarray], np.ndarray] | None = None
    unreachable: str = (
        "the variables without a control cannot reach the target. "
        "Control them too, or set terminal_weight for a soft target."
    )

    @cached_property
    def times(self) -> np.ndarray:
        """The nodes."""
        if self.mesh is None:
            return np.linspace(self.start, self.horizon, self.steps + 1)
        return (1 - self.mesh) * self.start + self.mesh * self.horizon

    @property
    def dt(self) -> float:
        """The mean step."""
        return (self.horizon - self.start) / self.steps

    @property
    def duration(self) -> float:
        """The time that is left to steer in."""
        return float(self.horizon - self.times[self.first])

    @property
    def relative_volumes(self) -> np.ndarray:
        """For each entry, the volume of its cell over the mean. The metric holds this factor."""
        return np.broadcast_to(self.system.basis.relative_volumes, self.metric.shape)

    @property
    def unit(self) -> np.ndarray:
        """The change of each variable that has unit length in the metric, in a mean cell."""
        return (self.metric / self.relative_volumes) ** -0.5

    @property
    def control_channels(self) -> np.ndarray:
        """For each component of the control, an index that it shares with those of its unit."""
        return np.arange(len(self.system.weights)) if self.channels is None else self.channels

    def sizes(self, states: np.ndarray) -> np.ndarray:
        """For each entry, the greatest size of its variable or field among `states`, (..., d).

        One that is zero throughout takes the greatest size of any other, in the metric.
        """
        own = self.space.largest(np.abs(states))
        return np.where(own > 0, own, (np.max(own / self.unit) or 1.0) * self.unit)

    @property
    def elapsed(self) -> np.ndarray:
        """The fraction of the time that has passed at each node, as a column."""
        passed = (self.times - self.times[self.first]).clip(0)
        return passed[:, None] / passed[-1]

    @property
    def free(self) -> np.ndarray:
        """1 for each variable at each node that a search may move, and otherwise 0."""
        free = np.ones((self.steps + 1, self.initial.shape[1]))
        free[: self.first + 1], free[-1] = 0, not self.exact
        if self.system.constrained is not None:
            free[-1] = np.maximum(free[-1], 1 - self.system.constrained)
        if self.pinned is not None:
            free[-1] = ~self.pinned
        return free

    @property
    def is_general(self) -> bool:
        """Whether the action alone does not state it: it has more unknowns, or constraints."""
        more_unknowns = not self.system.quadratic or self.free_initial is not None
        return more_unknowns or bool(self.system.constraints)

    def unpack(self, vectors: np.ndarray) -> np.ndarray:
        """Vectors (..., copies, d) in the shape that users see."""
        return self.layout.unpack(vectors)

    def admissible(self, paths: np.ndarray, blend: float) -> np.ndarray:
        """`paths` with the conserved masses, and up to `blend` of the way to a flat state."""
        region, elapsed = self.region, self.elapsed
        if not (region.bounds or region.conserved.any()):
            return paths
        arch = 4 * elapsed * (1 - elapsed) if self.exact else elapsed
        inside = region.inside(paths[0], blend * arch, self.sizes(paths))
        return region.with_mass(inside, self.initial[0])[None]

    def on(self, times: np.ndarray) -> "Task":
        """The same task on other nodes."""
        mesh = (times - times[0]) / (times[-1] - times[0])
        return replace(self, start=float(times[0]), steps=len(times) - 1, first=0, mesh=mesh)

    def padded(self, steps: int) -> "Task":
        """The same task behind idle steps, `steps` in all. Equal totals share compiled code."""
        idle = steps - self.steps
        task = replace(self, start=self.start - idle * self.dt, steps=steps)
        if self.mesh is not None:
            task = self.on(np.append(self.start - self.dt * np.arange(idle, 0, -1), self.times))
        return replace(task, first=self.first + idle)

    def without_physics(self) -> "Task":
        """The same task with no passive drift. It shares this one's compiled code."""
        return replace(self, system=eqx.tree_at(lambda s: s.physics, self.system, np.float64(0)))
