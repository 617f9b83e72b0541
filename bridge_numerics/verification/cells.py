"""What is special about the paths of a field on its grid: walls, faces and vacuum."""

from functools import partial

import numpy as np

from bridge_numerics.discretise.build import observe
from bridge_numerics.problem import Problem
from bridge_numerics.verification.space import PathSpace, Terms, Variant
from bridge_theory.models import FieldModel

MOST_VALUES = 5e6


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
        self.grid_axes = tuple(range(-len(problem.model.coordinates), 0))
        self.inside = self.derived.inside.reshape(problem.initial.shape)

    @property
    def positions(self) -> int:
        return 0

    def drift(self, path: np.ndarray) -> np.ndarray:
        if self.inside.all():
            return super().drift(path)
        return np.where(self.inside, super().drift(path), self._unpacked(self._rates(path)[0]))

    def state_residual(self, path: np.ndarray, control: np.ndarray | None) -> np.ndarray | None:
        return None if self.has_flux else super().state_residual(path, control)

    def controls(self, path: np.ndarray, costate: np.ndarray) -> list[np.ndarray]:
        shown = self.task.layout.controls(self._optimal(path, costate).swapaxes(0, 1))
        found = [shown[name] for name in ("reaction_control",) if name in shown]
        if self.has_flux:  # A staggered scheme holds u on each cell's upper or lower faces.
            parts = list(
                zip(np.moveaxis(shown["flux_control"], -1, 0), self.grid_axes, strict=True)
            )
            for shift in (0, -1, 1):
                faces = [(part + np.roll(part, shift, axis)) / 2 for part, axis in parts]
                found.append(np.stack(faces, axis=-1))
        return found

    def implied(self, path: np.ndarray, variant: Variant) -> tuple[np.ndarray, np.ndarray]:
        (costate, _, _, end), volume = self._needed(path, variant)[1], self.task.layout.volume
        return self._unpacked(costate) / volume, self.task.unpack(end) / volume

    def motion(self, path: np.ndarray, variant: Variant) -> Terms:
        """Where a wall's own condition acts on the costate, its equation is not judged."""
        found, inside = super().motion(path, variant), self.inside
        own = np.gradient(found.costate, self.times(len(path) - 1)[1], axis=0)
        return found._replace(
            force=np.where(inside, found.force, own),
            adjoint=inside * found.adjoint,
            untransposed=inside * found.untransposed,
        )

    def visible(self, name: str, path: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Under flux control alone, nothing counts in a vacuum, nor does a constant in Λ."""
        model, system = self.problem.model, self.task.system
        assert isinstance(model, FieldModel)
        if model.controls != ("flux",) or model.shared_flux:
            return values
        t, x = self.times(len(path) - 1), self.packed(path)[0]
        faces = np.stack([system.actuation(*node).weights for node in zip(t, x, strict=True)])
        weights = self.task.layout.controls(faces[:, None])["control"].mean(axis=-1).clip(0)
        weights = weights / weights.max()
        if name == "control":
            return weights[..., None] * values
        total = partial(np.sum, axis=self.grid_axes, keepdims=True)
        return weights * (values - total(weights * values) / total(weights))

    def _optimal(self, path: np.ndarray, costate: np.ndarray) -> np.ndarray:
        task = self.task.on(self.times(len(path) - 1))
        return observe(task, self.packed(path), task.layout.volume * self._flat(costate))[0]
