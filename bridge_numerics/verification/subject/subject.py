"""A trajectory together with the paths among which its optimum is sought."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bridge_numerics.io import Trajectory
from bridge_numerics.io.shapes import rounding_of_each, state_shape
from bridge_numerics.problem.components import shared_by_components
from bridge_numerics.problem.states import EndState
from bridge_numerics.verification.arrays import joined, spread_rows
from bridge_numerics.verification.subject.bodies import BodyPaths
from bridge_numerics.verification.subject.flow import uncontrolled_path
from bridge_numerics.verification.subject.space import PathSpace

# Particles that are known only by their field are fitted to it at so many times.
_MOST_FIELDS_TRACKED = 17
# A path that reaches this fraction of the horizon shows which body takes which row of a layout.
_NEARLY_WHOLE = 0.9
# So many values are enough to show to how many digits a file is rounded.
_VALUES_THAT_SHOW_ROUNDING = 2**18
# The uncontrolled path is kept at these fractions of the horizon. They are uneven, so that no
# oscillation keeps step with them.
_PASSIVE_TIMES = np.linspace(0, 1, 17) ** 1.1


@dataclass(frozen=True, eq=False)
class Subject:
    """`state` is what is judged, at the trajectory's times. `path` at `t` is its form in `space`.

    The two differ for a field on another grid, and for particles that are known by their field.
    `is_field` says that `state` is a field, and not the rows of bodies or particles.
    """

    trajectory: Trajectory
    space: PathSpace
    state: np.ndarray
    t: np.ndarray
    path: np.ndarray
    is_field: bool = False
    _passive: dict[float, np.ndarray] = field(default_factory=dict, repr=False)

    @property
    def whole(self) -> bool:
        """Whether the times run from 0 to the horizon."""
        return bool(self.t[0] == 0 and self.t[-1] == self.space.problem.horizon)

    @property
    def resampled(self) -> bool:
        """Whether `state` lies on a grid of the user's own."""
        return self.space.problem.on_grid and bool(self.trajectory.points)

    @property
    def has_path(self) -> bool:
        """Whether the user's states fix the path, as a field does not fix its particles."""
        return self.state is self.path or self.resampled

    @property
    def like_axes(self) -> tuple[int, ...]:
        """The axes of one state along which the values belong to one variable, from the last."""
        if self.is_field:
            return tuple(range(-len(self.space.problem.model.coordinates), 0))
        return tuple(range(1 - self.state.ndim, -1))

    @property
    def fixed_end(self) -> np.ndarray:
        """Which entries of the last `state` the problem fixes."""
        fixed = self.space.fixed_end
        return np.asarray(fixed.any(self.like_axes, keepdims=True)) if self.resampled else fixed

    @property
    def fixed_start(self) -> np.ndarray:
        """The same for the first `state`."""
        problem = self.space.problem
        if not problem.free_initial.any():
            return np.asarray(True)
        fixed = ~problem.free_initial.reshape(problem.initial.shape)
        return np.asarray(fixed.any(self.like_axes, keepdims=True)) if self.resampled else fixed

    @cached_property
    def coarsening(self) -> float:
        """How many times wider the user's cells are than the problem's, if they are wider."""
        domain = self.space.problem.domain
        pairs = zip(self.trajectory.points, domain.spacing if domain else (), strict=False)
        return max([1.0, *(np.diff(x).mean() / step for x, step in pairs)])

    @cached_property
    def rounding(self) -> np.ndarray:
        """How far rounding may have moved each variable."""
        count = max(4, _VALUES_THAT_SHOW_ROUNDING // self.state[0].size)
        values = self.state[spread_rows(len(self.state), count)]
        found = rounding_of_each(values, 2)
        is_single = np.array_equal(values, values.astype(np.float32))
        if is_single and not np.array_equal(values, values.astype(np.float16)):
            found = np.maximum(found, np.spacing(np.abs(values).astype(np.float32)) / 2)
        return self.by_variable(found)

    @property
    def uncertainty(self) -> np.ndarray:
        """How far rounding, and reading scattered points onto a grid, may have moved a state."""
        return self.rounding + self.trajectory.interpolation

    def by_variable(self, values: np.ndarray) -> np.ndarray:
        """The greatest magnitude of each variable among rows of states. It broadcasts to one.

        The components of one field count as one variable.
        """
        found = np.fmax.reduce(np.abs(values), axis=(0, *self.like_axes), keepdims=True)[0]
        return shared_by_components(self.space.problem.model, found, 0) if self.is_field else found

    def passive(self, accuracy: float) -> tuple[np.ndarray, np.ndarray]:
        """A few times, and the uncontrolled path at them. It is NaN once it has blown up."""
        t = _PASSIVE_TIMES * self.space.problem.horizon
        if accuracy not in self._passive:
            self._passive[accuracy] = uncontrolled_path(self.space, t, accuracy)
        return t, self._passive[accuracy]

    def start(self, nodes: np.ndarray) -> np.ndarray:
        """The path at `nodes`, joined to the problem's ends where it stops short of them."""
        problem, (first, last) = self.space.problem, self.space.ends()
        t, path = self.t, self.path
        if t[0] > 0:
            t, path = np.append(0, t), np.concatenate([first[None], path])
        if t[-1] < problem.horizon:
            last = np.where(self.space.fixed_end, last, path[-1])
            t, path = np.append(t, problem.horizon), np.concatenate([path, last[None]])
        return joined(t, path, nodes)


def subject_of(trajectory: Trajectory) -> Subject:
    """Choose the space, and what in the trajectory is judged. Only a field's space loads JAX."""
    problem, t, state = trajectory.problem, trajectory.t, trajectory.state
    if problem.on_grid:
        from bridge_numerics.verification.subject.cells import GridPaths

        space = GridPaths(problem, trajectory.points)
        return Subject(trajectory, space, state, t, trajectory.on_centres(state), is_field=True)
    if problem.smoothing is None:
        bodies = BodyPaths(problem, _last(trajectory, state))
        if problem.features and bodies.reordered is not None and problem.constrained.all():
            # Its reference comes from `solve`, which must keep the user's choice of rows.
            bodies = BodyPaths(replace(problem, end=EndState("rows", bodies.reordered)), None)
        return Subject(trajectory, bodies, state, t, state)
    return _smoothed(trajectory)


def _smoothed(trajectory: Trajectory) -> Subject:
    from bridge_numerics.verification.subject import particles

    problem, t, fields = trajectory.problem, trajectory.t, trajectory.on_centres(trajectory.state)
    assert problem.smoothing is not None
    space: Any
    if problem.smoothing.closure == "consistent":
        space = particles.CoefficientPaths(problem)
        return Subject(trajectory, space, fields, t, space.coefficients(fields), is_field=True)
    if (rows := particles.particle_rows(problem, trajectory)) is not None:
        space = particles.ParticlePaths(problem, _last(trajectory, rows), False)
        return Subject(trajectory, space, rows, t, rows)
    assert fields.shape[1:] == state_shape(problem)
    some = spread_rows(len(t), _MOST_FIELDS_TRACKED)
    rows = particles.ParticlePaths(problem, None, True).tracked(t[some], fields[some])
    space = particles.ParticlePaths(problem, _last(trajectory, rows), True)
    return Subject(trajectory, space, fields, t[some], rows, is_field=True)


def _last(trajectory: Trajectory, rows: np.ndarray) -> np.ndarray | None:
    """The final rows, if the path goes far enough for them to show where each body ends."""
    return rows[-1] if trajectory.t[-1] >= _NEARLY_WHOLE * trajectory.problem.horizon else None
