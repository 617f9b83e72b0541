"""What is special about the paths of a field on its grid: walls, faces and vacuum."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.interpolate import make_interp_spline

from bridge_numerics.checks.fields import weak_norms
from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.grid.resolution import coarseness
from bridge_numerics.io.grids import Points, resampled
from bridge_numerics.problem import Problem
from bridge_numerics.problem.components import shared_by_components
from bridge_numerics.verification.subject.discretised import DiscretisedPaths
from bridge_theory.models import FieldModel

# A cubic is two orders above the grid, and overshoots little where it is continued to a wall.
_DEGREE = 3


class GridPaths(DiscretisedPaths):
    """A path has the shape of a run's `state`. It is observed at the user's `points`, if any."""

    def __init__(self, problem: Problem, points: Points = ()) -> None:
        super().__init__(problem)
        self.points, self.has_flux = points, "flux" in problem.model.controls
        self.bounded = self.has_flux and not self.task.system.basis.diagonalises_response
        self.grid_axes = tuple(range(-len(problem.model.coordinates), 0))
        self.stated_axes = {wall.axis for wall in getattr(problem.model, "walls", ())}

    @property
    def inside(self) -> np.ndarray:
        """The cells in which the derived equations hold."""
        return self.derived.inside.reshape(self.problem.initial.shape)

    @property
    def positions(self) -> int:
        return 0

    def observed(self, path: np.ndarray) -> np.ndarray:
        return self._at_points(path, _DEGREE)[0] if self.points else path

    def interpolation_error(self, path: np.ndarray) -> np.ndarray | float:
        """Beside a stated wall the error may be far above the rest, so it is kept pointwise."""
        domain = self.problem.domain
        if not (self.points and domain):
            return 0.0
        fields = path.reshape(len(path), -1, *domain.shape).swapaxes(0, 1)
        errors = [self._at_points(each, _DEGREE)[1] for each in fields]
        error = np.reshape(errors, (-1, *[1] * len(domain.shape)))
        if not self.stated_axes:
            return error
        return error + np.abs(self.observed(path) - self._at_points(path, _DEGREE + 2)[0])

    def _at_points(self, path: np.ndarray, degree: int) -> tuple[np.ndarray, float]:
        """A field has a slope at a stated wall, so a spline of this `degree` runs up to one.

        The error that is returned is that along the other axes.
        """
        domain = self.problem.domain
        assert domain is not None
        source = list(domain.axes())
        for axis in self.stated_axes:
            old, source[axis] = source[axis], self.points[axis]
            spline = make_interp_spline(old, np.eye(len(old)), min(degree, len(old) - 1))
            lines = np.moveaxis(path, self.grid_axes[axis], -1)
            path = np.moveaxis(lines @ spline(source[axis]).T, -1, self.grid_axes[axis])
        return resampled(path, source, self.points, domain)

    def drift(self, path: np.ndarray, t: Any = None) -> np.ndarray:
        if self.inside.all():
            return super().drift(path, t)
        return np.where(self.inside, super().drift(path, t), self.unflat(self._rates(path, t)[0]))

    def forcing(self, path: np.ndarray, control: np.ndarray, t: Any = None) -> np.ndarray | None:
        return None if self.has_flux else super().forcing(path, control, t)

    def controls(self, path: np.ndarray, costate: np.ndarray, t: Any = None) -> list[np.ndarray]:
        shown = self._shown_controls(path, costate, t)
        found = list({id(each): each for each in shown.values()}.values())
        if self.has_flux:  # A staggered scheme holds u on each cell's upper or lower faces.
            parts = list(
                zip(np.moveaxis(shown["flux_control"], -1, 0), self.grid_axes, strict=True)
            )
            for shift in (-1, 1):
                faces = [(part + np.roll(part, shift, axis)) / 2 for part, axis in parts]
                found.append(np.stack(faces, axis=-1))
        return found

    def implied(self, path: np.ndarray) -> np.ndarray:
        return self.as_costate(self._needed(path)[1][0])

    def visible(self, role: str, t: np.ndarray, path: np.ndarray) -> Callable[[Any], np.ndarray]:
        """Under flux control alone, nothing counts in a vacuum, nor does a constant in Λ."""
        model, system = self.problem.model, self.task.system
        assert isinstance(model, FieldModel)
        if model.controls != ("flux",) or model.shared_flux or model.inputs:
            return np.asarray
        faces = np.asarray(_weights(system, t, self.packed(path)[0]))
        weights = self.task.layout.controls(faces[:, None])["control"].mean(axis=-1).clip(0)
        weights = weights / self.volume
        weights = weights / weights.max()
        if role == "control":
            return lambda values: weights[..., None] * values
        total = partial(np.sum, axis=self.grid_axes, keepdims=True)
        return lambda x: weights * np.nan_to_num(x - total(weights * x) / total(weights))

    def _tested(self, vectors: np.ndarray) -> np.ndarray:
        """Each field's longest waves, in the cells where the derived equations hold."""
        fields = self.inside.ravel() * self.task.relative_volumes * vectors
        sizes = weak_norms(fields.reshape(-1, *self.problem.start.values.shape)).max(axis=0)
        return shared_by_components(self.problem.model, sizes, 0)

    def _scheme_allowance(self, path: np.ndarray) -> float:
        fields = path.reshape(-1, *self.problem.start.values.shape)
        return max(map(coarseness, fields.swapaxes(0, 1)))


_weights = compiled(jax.vmap(lambda system, t, x: system.actuation(t, x).weights, (None, 0, 0)))
