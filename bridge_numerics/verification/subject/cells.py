"""What is special about the paths of a field on its grid: walls, faces and vacuum."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.task import Task
from bridge_numerics.problem import Problem
from bridge_numerics.verification.subject.space import PathSpace
from bridge_theory.models import FieldModel

MOST_VALUES, _LARGEST_PADDED = 5e6, 1024


class GridPaths(PathSpace):
    """A path has the shape of a run's `state`."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, None)
        self.first_steps, self.finest_share = 16, 3e-3
        self.most_steps = max(64, min(1024, int(MOST_VALUES / problem.initial.size)))
        self.has_flux = "flux" in problem.model.controls
        if self.has_flux and not self.task.system.basis.diagonalises_response:
            # Each step factorises a matrix.
            self.most_steps, self.finest_share, self.bounded = min(self.most_steps, 128), 0.15, True
        self.padding = 4 * self.first_steps + 1
        self.grid_axes = tuple(range(-len(problem.model.coordinates), 0))
        self.inside = self.derived.inside.reshape(problem.initial.shape)

    @property
    def positions(self) -> int:
        return 0

    def _padded(self, task: Task) -> Task:
        """A small grid's first three solves share one program, where idle steps are allowed."""
        plain = not (task.underactuated or task.system.bounds or task.region.bounds)
        if plain and task.initial.size <= _LARGEST_PADDED and task.steps < self.padding:
            return task.padded(self.padding)
        return task

    def drift(self, path: np.ndarray) -> np.ndarray:
        if self.inside.all():
            return super().drift(path)
        return np.where(self.inside, super().drift(path), self._unpacked(self._rates(path)[0]))

    def forcing(self, path: np.ndarray, control: np.ndarray) -> np.ndarray | None:
        return None if self.has_flux else super().forcing(path, control)

    def controls(self, path: np.ndarray, costate: np.ndarray) -> list[np.ndarray]:
        shown = self._shown_controls(path, costate)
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
        return self._unpacked(self._needed(path)[1][0]) / self.task.layout.volume

    def costate_defect(self, path: np.ndarray) -> np.ndarray:
        """Where a wall's own condition acts on the costate, its equation is not judged."""
        return self.inside * super().costate_defect(path)

    def visible(self, role: str, t: np.ndarray, path: np.ndarray) -> Callable[[Any], np.ndarray]:
        """Under flux control alone, nothing counts in a vacuum, nor does a constant in Λ."""
        model, system = self.problem.model, self.task.system
        assert isinstance(model, FieldModel)
        if model.controls != ("flux",) or model.shared_flux or model.inputs:
            return np.asarray
        faces = np.asarray(_weights(system, t, self.packed(path)[0]))
        weights = self.task.layout.controls(faces[:, None])["control"].mean(axis=-1).clip(0)
        weights = weights / weights.max()
        if role == "control":
            return lambda values: weights[..., None] * values
        total = partial(np.sum, axis=self.grid_axes, keepdims=True)
        return lambda x: weights * np.nan_to_num(x - total(weights * x) / total(weights))


_weights = compiled(jax.vmap(lambda system, t, x: system.actuation(t, x).weights, (None, 0, 0)))
