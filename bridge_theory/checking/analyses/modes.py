"""A linear field problem as one small problem for each plane wave in its data.

Between walls the data are continued by the method of images: a field is odd about a wall on which
it vanishes, and even about one that is closed. In a ball the waves are those of r φ.
"""

import math
from collections.abc import Sequence

import numpy as np

from bridge_theory.checking.analyses import collocation
from bridge_theory.checking.analyses.auxiliary import plane_waves
from bridge_theory.checking.analyses.collocation import Extremals
from bridge_theory.checking.analyses.fourier import on_grid, spreading_of
from bridge_theory.checking.analyses.pontryagin import Pontryagin
from bridge_theory.checking.analyses.quadrature import gauss_rule
from bridge_theory.checking.analyses.trials import relative
from bridge_theory.checking.analyses.values import Values, sample_of
from bridge_theory.checking.reference import (
    ZERO,
    Node,
    Points,
    UndecidedError,
    evaluate,
    measure,
    replaced,
)
from bridge_theory.checking.reference.fields import FieldProblem
from bridge_theory.checking.reference.graph import TIME_AXIS
from bridge_theory.checking.walls.lagrangian import Lagrangian

# By the dimension, the cells along an axis of two grids. A wave that is too short for them is
# mistaken for a different one on each.
CELLS = {1: (127, 160), 2: (23, 28), 3: (9, 10)}
# A wave is in the data if its amplitude is this fraction of their size, far above round-off.
_PRESENT = 1e-11
# Plane waves in all: eight wave numbers, in each quadrant of three dimensions.
_MOST_WAVES = 64
# Fractions of the horizon at which a forcing is searched for waves.
_INSTANTS = np.array([0.13, 0.58, 0.91])


class ModalSystem:
    """The amplitudes of each wave at each of `draws`, as `collocation` takes them."""

    def __init__(
        self, principle: Pontryagin, draws: Sequence[Values], cells: int, is_unbounded: bool
    ) -> None:
        self.principle, self.draws, self.cells = principle, draws, cells
        problem = self.problem = principle.problem
        assert isinstance(problem, FieldProblem)
        if problem.terminal_cost is not ZERO:
            raise UndecidedError("the field has a terminal cost")
        self.box, self.count = problem.space.points.box, len(problem.state)
        self.images = [_images(problem, axis) for axis in range(len(self.box))]
        middles = (np.arange(cells) + 0.5) / cells
        rules = [(x.low + x.length * middles, np.full(cells, x.length / cells)) for x in self.box]
        self.grid = on_grid(problem.space.points, rules)
        at_rest = dict.fromkeys([*problem.fields, *problem.duals], ZERO)
        *self.forcing, self.idle_cost = replaced([*principle.flow, principle.cost], at_rest)
        self.own_horizons = np.array([each[principle.parameters.horizon] for each in draws])
        initial, target = principle.end_states
        data = self._spectra(
            [*initial, *target, *self.forcing], np.outer(self.own_horizons, _INSTANTS)
        )
        self.indices = self._present(data)
        lengths = [x.length * len(signs) for x, signs in zip(self.box, self.images, strict=True)]
        orders = [
            np.fft.fftfreq(size, 1 / size)[k]
            for size, k in zip(data.shape[3:], self.indices, strict=True)
        ]
        self.vectors = 2 * np.pi * np.transpose(orders) / lengths
        ends = self._by_wave(data)[:, 0]
        self.initial, self.target = ends[:, : self.count], ends[:, self.count : 2 * self.count]
        self.horizons = np.repeat(self.own_horizons, len(self.vectors))
        self.matrices = self._matrices(is_unbounded)
        self._forced: dict[tuple[int, ...], np.ndarray] = {}
        self._require_idle_walls(problem)

    def flow(self, times: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates and their Jacobian."""
        slopes = np.broadcast_to(self.matrices[:, None], (*z.shape, z.shape[-1]))
        return (slopes @ z[..., None])[..., 0] + self._forcing(times), slopes

    def final(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The final conditions and their Jacobian."""
        is_held = np.array(self.principle.is_held)
        on_state = np.where(is_held, 1.0, -self._final_weights)
        slopes = np.hstack([np.diag(on_state), np.diag(1.0 * ~is_held)])
        return z @ slopes.T - on_state * self.target, np.tile(slopes, (len(z), 1, 1))

    def chord(self, edges: np.ndarray) -> np.ndarray:
        """A first guess, which stays at the start."""
        start = np.hstack([self.initial, np.zeros_like(self.initial)])
        return np.repeat(start[:, None], len(edges), axis=1)

    def fastest_rates(self) -> np.ndarray:
        """For each draw."""
        return collocation.fastest_rate(self.matrices).reshape(len(self.draws), -1).max(axis=1)

    def costs(self, found: Extremals) -> tuple[np.ndarray, np.ndarray]:
        """The whole cost at each draw by Parseval's theorem, and the size of its terms."""
        count, z = self.count, found.at_times
        state, costate = z[..., :count], z[..., count:]
        pushed = costate @ np.swapaxes(self.matrices[:, :count, count:], 1, 2)
        pulled = state @ np.swapaxes(self.matrices[:, count:, :count], 1, 2)
        parts = [costate.conj() * pushed / 2, state.conj() * pulled / 2]
        parts.append(state.conj() * self._forcing(found.times)[..., count:])
        terms = [-x.real * found.weights[..., None] for x in parts]
        terms.append(
            self._final_weights * abs(found.at_edges[:, -1, :count] - self.target) ** 2 / 2
        )
        volume, waves = math.prod(x.length for x in self.box), len(self.vectors)
        volume *= self.box[0].unit_area if self.box[0].angles else 1.0
        terms = [volume * x.reshape(len(self.draws), -1) for x in terms]
        edges = [np.linspace(x.low, x.high, 2 + self.cells // 16) for x in self.box]
        grid = on_grid(self.grid, [gauss_rule(each, 16) for each in edges])
        idle = self._on([self.idle_cost], found.times[::waves], grid)[:, :, 0] @ grid.weights
        whole = np.hstack([*terms, idle * found.weights[::waves]])
        return whole.sum(axis=1), abs(whole).sum(axis=1)

    def at(self, z: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The fields and the costates by draw, time, place and unknown, from their amplitudes."""
        phases = np.exp(1j * self.vectors @ (places - self.grid.places[:, :1]))
        phases /= places[0] if self.box[0].angles else 1.0
        amplitudes = z.reshape(len(self.draws), len(self.vectors), *z.shape[1:])
        return np.einsum("dwtu,wp->dtpu", amplitudes, phases).real

    @property
    def _final_weights(self) -> np.ndarray:
        weight = 0.0 if self.problem.is_exact else self.problem.ends.terminal_weight or 0.0
        return weight * np.array(self.principle.is_aimed)

    def _on(self, nodes: Sequence[Node], times: np.ndarray, grid: Points) -> np.ndarray:
        """By draw, time, node and point. There is one time if nothing depends on it."""
        if not any(TIME_AXIS in node.axes for node in nodes):
            times = times[:, :1]
        sample = sample_of(self.draws, times.shape[1], points=grid)
        found = evaluate(nodes, sample.given({self.problem.space.time: times}))
        found = np.broadcast_to(found, (len(nodes), times.size, len(grid)))
        return np.moveaxis(found, 0, 1).reshape(*times.shape, len(nodes), -1)

    def _spectra(self, nodes: Sequence[Node], times: np.ndarray) -> np.ndarray:
        """By draw, time, node and the index of a wave along each axis."""
        found = self._on([x * spreading_of(self.problem) for x in nodes], times, self.grid)
        found = found.reshape(*found.shape[:3], *[self.cells] * len(self.box))
        for axis, signs in enumerate(self.images, 3):
            copies = [
                sign * (np.flip(found, axis) if k % 2 else found) for k, sign in enumerate(signs)
            ]
            found = np.fft.fft(np.concatenate(copies, axis), axis=axis, norm="forward")
        return found

    def _present(self, spectra: np.ndarray) -> tuple[np.ndarray, ...]:
        sizes = np.nan_to_num(abs(spectra)).max(axis=1)
        largest = sizes.max(axis=tuple(range(2, sizes.ndim)), keepdims=True)
        is_present = (sizes > _PRESENT * largest).any(axis=(0, 1))
        if is_present.sum() > _MOST_WAVES:
            raise UndecidedError("the data are not a short sum of waves that fit the walls")
        is_present.flat[0] |= not is_present.any()
        return np.nonzero(is_present)

    def _by_wave(self, spectra: np.ndarray) -> np.ndarray:
        """By draw and wave together, by time and by node."""
        chosen = np.ravel_multi_index(self.indices, spectra.shape[3:])
        found = np.moveaxis(spectra.reshape(*spectra.shape[:3], -1)[..., chosen], -1, 1)
        return found.reshape(-1, *found.shape[2:])

    def _forcing(self, times: np.ndarray) -> np.ndarray:
        if times.shape not in self._forced:
            spectra = self._spectra(self.forcing, times[:: len(self.vectors)])
            self._forced[times.shape] = self._by_wave(spectra)
        return self._forced[times.shape]

    def _matrices(self, is_unbounded: bool) -> np.ndarray:
        """The response of Hamilton's equations, which must be linear, and alike everywhere."""
        flow, unknowns = self.principle.flow, self.principle.unknowns
        draws = [each for each in self.draws for _ in self.vectors]
        vectors = np.tile(self.vectors, (len(self.draws), 1))
        waves = plane_waves(self.principle, draws, vectors, is_unbounded, is_optimal=True)
        solved = [*self.problem.auxiliary, *self.problem.multipliers]
        if solved and waves.values(solved, dict.fromkeys(unknowns, np.zeros(1)))[0].any():
            raise UndecidedError("an auxiliary equation has a source of its own")
        found, size = waves.response(flow, unknowns, dict.fromkeys(unknowns, np.zeros(1)))
        others = [waves.response(flow, unknowns, dict.fromkeys(unknowns, np.full(1, math.e)))]
        for axis in (k for k, x in enumerate(self.box) if not x.periodic):
            mirrored = vectors * np.where(np.arange(len(self.box)) == axis, -1, 1)
            waves = plane_waves(self.principle, draws, mirrored, is_unbounded, is_optimal=True)
            others.append(waves.response(flow, unknowns, dict.fromkeys(unknowns, np.zeros(1))))
        for other, other_size in others:
            if relative(np.nan_to_num(other - found[:, :1]), size + other_size) > _PRESENT:
                raise UndecidedError("the problem does not fall apart into waves")
        return found[:, 0]

    def _require_idle_walls(self, problem: FieldProblem) -> None:
        """Images stand for the walls only if a field that vanishes meets their conditions."""
        at_rest = dict.fromkeys([*problem.fields, *self.principle.controls], ZERO)
        points = problem.space.points
        sample = sample_of(self.draws, points=points).given({problem.space.time: self.own_horizons})
        for wall in Lagrangian(problem).walls:
            found = measure([ZERO, *replaced(wall.state.conditions, at_rest)], sample)
            values, sizes = (x[..., points.regions[wall.side]] for x in found)
            if relative(values, sizes.max(axis=-1, keepdims=True) + found[1].max()) > _PRESENT:
                raise UndecidedError("a flux is stopped by a wall, so the field is no sum of waves")


def _images(problem: FieldProblem, axis: int) -> list[int]:
    """The sign of each copy of the box in one period along an axis. Every other one is mirrored."""
    model = problem.model
    if model.is_periodic(axis):
        return [1]
    signs = []
    for side in (0, 1):
        walls = {x.field: x for x in model.walls if (x.axis, x.side) == (axis, side)}
        is_odd = {k in walls and walls[k].kind == "value" for k in range(len(model.fields))}
        if side == 0 and problem.space.points.box[axis].reaches_axis:
            is_odd = {True}
        if problem.space.angles:  # r φ is not even about a closed wall.
            is_odd.add(True)
        if len(is_odd) > 1 or any(x.expr != 0 for x in walls.values()):
            raise UndecidedError("the walls have no images")
        signs.append(-1 if is_odd.pop() else 1)
    low, high = signs
    return [1, high] if low == high else [1, high, -1, -high]
