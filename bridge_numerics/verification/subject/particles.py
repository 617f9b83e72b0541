"""The paths of smoothed particles, given as their rows or only as the field that they carry."""

from dataclasses import replace

import jax
import numpy as np
from jax import Array
from scipy.optimize import least_squares

from bridge_numerics.discretise.consistent import Consistent
from bridge_numerics.discretise.placement import pack, rows_of
from bridge_numerics.discretise.smoothed import Smoothed
from bridge_numerics.io import Trajectory
from bridge_numerics.io.names import PARTICLES
from bridge_numerics.io.shapes import state_shape, unknown_names
from bridge_numerics.problem import Problem, layouts
from bridge_numerics.verification.subject.discretised import DiscretisedPaths
from bridge_theory.errors import InputError

_FIT_STEPS = 30


class ParticlePaths(DiscretisedPaths):
    """A path holds whole rows. With `field_only`, the user's states are compared as fields.

    `last` holds the user's final rows. It decides which particle takes which row of a layout.
    """

    def __init__(self, problem: Problem, last: np.ndarray | None, field_only: bool) -> None:
        super().__init__(problem)
        self.field_only, end = field_only, problem.end
        # A soft target is a field, which no order of the rows changes.
        if last is not None and end is not None and end.form == "layout" and self.task.exact:
            rows = layouts.assigned(last, end.values, np.ones(len(last.T)))
            self.task = replace(self.task, ends=(pack(self.system, rows)[None],))

    @property
    def system(self) -> Smoothed:
        """The particles' system."""
        assert isinstance(self.task.system, Smoothed)
        return self.task.system

    @property
    def positions(self) -> int:
        return super().positions - self.system.columns[0]

    def packed(self, path: np.ndarray) -> np.ndarray:
        return np.stack([pack(self.system, rows) for rows in path])[None]

    def shown(self, paths: np.ndarray) -> np.ndarray:
        return rows_of(self.system, paths[0])

    def observed(self, path: np.ndarray) -> np.ndarray:
        return self.field(path) if self.field_only else path

    def field(self, path: np.ndarray) -> np.ndarray:
        """The field that the particles carry at each node."""
        fields = [_field(self.system, x) for x in self.packed(path)[0]]
        return np.reshape(fields, (-1, *state_shape(self.problem)))

    def tracked(self, t: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """The rows that best carry each of `fields`, each fit starting from the last ones."""
        found, rate = [self.task.initial[0]], 0.0
        for step, field in zip(np.diff(t, prepend=0.0), fields, strict=True):
            fit = least_squares(
                lambda x, goal: np.ravel(_field(self.system, x)) - goal,
                found[-1] + step * rate,
                lambda x, _: np.reshape(_slopes(self.system, x), (-1, len(x))),
                args=(field.ravel(),),
                max_nfev=_FIT_STEPS,
            )
            rate = (fit.x - found[-1]) / step if step else 0.0
            found.append(fit.x)
        return rows_of(self.system, np.array(found[1:]))


class CoefficientPaths(DiscretisedPaths):
    """The consistent closure. A path holds coefficients, and is compared as a field."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        assert isinstance(self.task.system, Consistent) and problem.domain is not None
        self.system, self.cell_volume = self.task.system, problem.domain.cell_volume
        self.basis = np.reshape(self.system.modes, (problem.count or 0, -1))
        self.why_no_costate = "under the consistent closure only the field is judged"

    @property
    def positions(self) -> int:
        return 0

    def observed(self, path: np.ndarray) -> np.ndarray:
        fields = self.system.background + path.swapaxes(1, 2) @ self.basis
        return fields.reshape(-1, *state_shape(self.problem))

    def coefficients(self, fields: np.ndarray) -> np.ndarray:
        """The path whose field is nearest to `fields`. The basis is orthonormal."""
        excess = fields.reshape(len(fields), -1, self.basis.shape[1]) - self.system.background
        return self.cell_volume * self.basis @ excess.swapaxes(1, 2)


def particle_rows(problem: Problem, trajectory: Trajectory) -> np.ndarray | None:
    """The particles' rows at each time, if they were given."""
    assert problem.count is not None
    width = len(problem.model.coordinates) + len(unknown_names(problem))
    for given in (each for each in trajectory.optional if each.role == PARTICLES):
        found = trajectory.readings(given, (problem.count, width))
        if not found or len(found[0]) != len(trajectory.t):
            raise InputError(
                f"{trajectory.name}: {given.name} has shape {list(given.array.values.shape)}. "
                f"Save it as {[len(trajectory.t), problem.count, width]}."
            )
        return found[0]
    return None


@jax.jit
def _field(system: Smoothed, x: Array) -> Array:
    return system.field(x)


_slopes = jax.jit(jax.jacfwd(_field, 1))
