"""The response to a plane wave, with the auxiliary fields solved for numerically at each draw."""

from collections.abc import Mapping, Sequence

import numpy as np

from bridge_theory.checking.analyses.fourier import PlaneWaves
from bridge_theory.checking.analyses.pontryagin import Pontryagin
from bridge_theory.checking.analyses.values import Values
from bridge_theory.checking.reference import Node, UndecidedError

# A coefficient is zero below this fraction of its terms.
_CANCELLED = 1e-13


def plane_waves(
    principle: Pontryagin,
    draws: Sequence[Values],
    vectors: np.ndarray,
    is_unbounded: bool,
    is_optimal: bool = False,
) -> PlaneWaves:
    """Waves in which the auxiliary fields follow, and if it `is_optimal` their multipliers too."""
    if not principle.problem.auxiliary:
        return PlaneWaves(principle.problem, draws, vectors, is_unbounded)
    return _Solving(principle, draws, vectors, is_unbounded, is_optimal)


class _Solving(PlaneWaves):
    """`unknowns` are not given, but solve the `equations`."""

    def __init__(
        self,
        principle: Pontryagin,
        draws: Sequence[Values],
        vectors: np.ndarray,
        is_unbounded: bool,
        is_optimal: bool,
    ) -> None:
        super().__init__(problem := principle.problem, draws, vectors, is_unbounded)
        if any(len(problem.determining(field)) > 1 for field in problem.auxiliary):
            raise UndecidedError("an auxiliary field has a wall of its own")
        self.unknowns = [*problem.auxiliary, *problem.multipliers * is_optimal]
        self.equations = principle.instantaneous if is_optimal else problem.equations
        self._given = PlaneWaves(problem, draws, vectors, is_unbounded)
        self._mean = PlaneWaves(problem, draws, 0 * vectors, is_unbounded)

    def response(
        self, roots: Sequence[Node], leaves: Sequence[Node], uniform: Mapping[Node, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The Schur complement."""
        levels, floats = self._levels(uniform)
        every = self._given.response([*roots, *self.equations], [*leaves, *self.unknowns], levels)
        rows, columns = len(roots), len(leaves)
        value, size = every
        is_mean = np.reshape(~self.vectors.any(axis=1), (-1, 1, 1))
        inverse = _inverse(value[..., rows:, columns:], floats & is_mean)
        moved = inverse @ value[..., rows:, :columns]
        error = abs(inverse) @ (
            size[..., rows:, :columns] + size[..., rows:, columns:] @ abs(moved)
        )
        return (
            value[..., :rows, :columns] - value[..., :rows, columns:] @ moved,
            size[..., :rows, :columns] + size[..., :rows, columns:] @ error,
        )

    def values(
        self, roots: Sequence[Node], uniform: Mapping[Node, np.ndarray], wave: Node | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """At the uniform solution of the auxiliary equations."""
        return self._given.values(roots, self._levels(uniform)[0], wave)

    def _levels(
        self, uniform: Mapping[Node, np.ndarray]
    ) -> tuple[dict[Node, np.ndarray], np.ndarray]:
        """That solution, and by draw and point which unknowns it leaves open, to be zero."""
        problem, count = self.problem, len(self.problem.auxiliary)
        at_zero = {**uniform, **dict.fromkeys(self.unknowns, np.zeros(1))}
        slopes, sizes = self._mean.response(self.equations, self.unknowns, at_zero)
        is_felt, floats = abs(slopes) > _CANCELLED * sizes, []
        for column, field in enumerate(problem.auxiliary):
            rows = [problem.auxiliary.index(x) for x in problem.needed_by([field])]
            floats.append(~is_felt[..., rows, column].any(axis=-1))
        is_open = np.stack(floats * (len(self.unknowns) // count), axis=-1)
        sources, sizes = self._mean.values(self.equations, at_zero)
        if (abs(sources - sources[:, :1]) > _CANCELLED * sizes).any():
            raise UndecidedError("an auxiliary field has a source that varies with the place")
        found = -(_inverse(slopes, is_open) @ sources[..., None])[:, 0, :, 0].real
        return {**uniform, **dict(zip(self.unknowns, found.T, strict=True))}, is_open


def _inverse(matrices: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    """The inverse without the rows and columns that are open. It is NaN where there is none."""
    is_used, unit = ~(is_open[..., None] | is_open[..., None, :]), np.eye(matrices.shape[-1])
    matrices = np.where(is_used, matrices, unit)
    is_regular = (np.isfinite(scale := np.linalg.det(matrices)) & (scale != 0))[..., None, None]
    return np.where(
        is_regular, np.linalg.inv(np.where(is_regular, matrices, unit)) * is_used, np.nan
    )
