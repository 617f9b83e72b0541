"""The response of a field's rates to a small plane wave on a uniform state.

The wave enters the typed rates as an exact jet. A convolution multiplies it by the kernel's
transform, which is found by quadrature.
"""

import copy
import math
import zlib
from collections.abc import Mapping, Sequence

import numpy as np

from bridge_theory.checking.analyses.quadrature import (
    Rule,
    composite,
    integrated,
    legendre_rule,
    lobatto_rule,
)
from bridge_theory.checking.analyses.values import Values, sample_of
from bridge_theory.checking.reference import (
    ONE,
    Node,
    Points,
    Problem,
    Sample,
    UndecidedError,
    evaluate,
    graph,
    jets,
    measure,
    tangent,
)
from bridge_theory.checking.reference.evaluation import needed_orders
from bridge_theory.checking.reference.graph import TIME_AXIS, Op

# By the dimension: the halvings of a kernel's panels towards the origin, its equal panels on each
# side, and the Gauss points in each. On a line the panels are then halved wherever they need it.
_KERNEL_RULES = {1: (14, 8, 0), 2: (5, 4, 9), 3: (2, 2, 7)}
# A transform counts if Gauss's and Lobatto's rules agree to this fraction of the kernel's weight.
_KERNEL_ERROR = 1e-8
# The manual lets a kernel be taken over all of space if 1e-5 of each of its terms lies beyond half
# the box. The terms may partly cancel.
_KERNEL_TAIL = 1e-4
# All of space, in half boxes. The tail of such a kernel is below 1e-10 there.
_ALL_OF_SPACE = 2.0
# The same where no box is stated, for a kernel whose width is of order one.
_UNSTATED_REACH = 40.0
# The time at which the rates are taken, as a fraction of the horizon: no simple one.
_WHEN = 0.377


def on_grid(points: Points, rules: Sequence[Rule]) -> Points:
    """The box of `points` with a tensor grid of places and weights, and no walls."""
    found = copy.copy(points)
    places, weights = (np.meshgrid(*part, indexing="ij") for part in zip(*rules, strict=True))
    found.places = np.reshape(places, (len(rules), -1))
    found.weights, found.regions = np.prod(weights, axis=0).ravel(), {None: slice(None)}
    found.weights *= points.box[0].weight(found.places[0])
    return found


def has_kernel(problem: Problem) -> bool:
    """Whether the rates or the running cost hold a convolution."""
    nodes = graph.ordered([*problem.rates, *problem.equations, problem.running_cost])
    return any(x.op is Op.CONVOLVE for x in nodes)


def spreading_of(problem: Problem) -> Node:
    """What a plane wave is divided by to make a mode: r in a ball, and 1 in a box."""
    if problem.space.angles == 1:
        raise UndecidedError("the modes of a cylinder are no plane waves")
    return problem.space.coordinates[0] if problem.space.angles else ONE


class PlaneWaves:
    """One wave vector for each of `draws`. With `is_unbounded`, a narrow kernel fills all space."""

    def __init__(
        self, problem: Problem, draws: Sequence[Values], vectors: np.ndarray, is_unbounded: bool
    ) -> None:
        self.problem, self.draws, self.vectors = problem, draws, vectors
        self.is_unbounded, self.points = is_unbounded, problem.space.points
        self._parameters = sample_of(draws).source
        self._transforms: dict[tuple[Node, int], tuple[np.ndarray, np.ndarray]] = {}

    def response(
        self, roots: Sequence[Node], leaves: Sequence[Node], uniform: Mapping[Node, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """What a wave in each leaf adds to each root, and the size of its terms.

        Both are by draw, point, root and leaf. `uniform` has the leaves' values for each draw.
        """
        wave = graph.leaf(("wave",), self.problem.space.axes)
        spreading = spreading_of(self.problem)
        inverse = ONE if spreading is ONE else spreading**-1
        columns = [x * spreading for y in leaves for x in tangent(roots, {y: wave * inverse})]
        found = self.values(columns, uniform, wave)
        shape = (*found[0].shape[:2], len(leaves), len(roots))
        value, size = (np.swapaxes(x.reshape(shape), 2, 3) for x in found)
        return value, size

    def values(
        self, roots: Sequence[Node], uniform: Mapping[Node, np.ndarray], wave: Node | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The roots and the size of their terms, by draw, point and root."""
        tables = {leaf: np.reshape(value, (1, 1, -1, 1)) for leaf, value in uniform.items()}
        sizes: dict[Node, np.ndarray] = {}
        roots, axes = self._local(roots, wave, tables, sizes), self.problem.space.axes[1:]
        if wave is not None:
            powers = jets.powers(len(axes), needed_orders(dict.fromkeys(roots, 0)).get(wave, 0))
            factorials = np.vectorize(math.factorial)(powers)
            terms = (1j * self.vectors) ** powers[:, None] / factorials[:, None]
            tables[wave] = terms.prod(axis=-1)[:, None, :, None]
        sample = Sample(self._source, self.points, axes, tables, sizes)
        blank = np.zeros((len(self.draws), 1))
        found = ((x + blank)[..., self.points.regions[None]] for x in measure(roots, sample))
        value, size = (np.moveaxis(x, 0, -1) for x in found)
        return value, size

    def _source(self, leaf: Node, axes: tuple[int, ...], order: int) -> np.ndarray:
        if leaf is self.problem.space.time:
            return _WHEN * self._parameters(self.problem.horizon, axes, order)
        if not leaf.axes:
            return self._parameters(leaf, axes, order)
        generator = np.random.default_rng(zlib.crc32(repr(leaf.detail).encode()))
        count = 1 if leaf.axes == {TIME_AXIS} else jets.count(len(axes), order)
        return generator.uniform(0.3, 1.3, (count, 1, 1, 1))  # Data.

    def _local(
        self,
        roots: Sequence[Node],
        wave: Node | None,
        tables: dict[Node, np.ndarray],
        sizes: dict[Node, np.ndarray],
    ) -> list[Node]:
        """`roots` with a factor in the place of each convolution, and of each wave's integral."""
        nodes = graph.ordered(roots, kernels=False)
        waving, done = graph.holders(nodes, [wave] if wave else []), dict[Node, Node]()
        for node in nodes:
            args = [done.get(arg, arg) for arg in node.args]
            factor = graph.leaf(("factor", len(done)))
            if node.op is Op.CONVOLVE:
                value, size = self._transform(node.args[0], node.detail[1] * (node in waving))
                tables[factor], sizes[factor] = (x.reshape(1, 1, -1, 1) for x in (value, size))
                done[node] = factor * args[1]
            elif node.op is Op.INTEGRAL and node in waving:
                volume = math.prod(each.length for each in self.points.box)
                tables[factor] = (volume * ~self.vectors.any(axis=1)).reshape(1, 1, -1, 1)
                done[node] = factor * args[0]
            elif any(arg in done for arg in node.args):
                done[node] = graph.with_args(node, args)
        return [done.get(root, root) for root in roots]

    def _transform(self, kernel: Node, sense: int) -> tuple[np.ndarray, np.ndarray]:
        """∫ K exp(−i sense k·x) and ∫ |K|. A kernel on a uniform state has the sense 0."""
        if (kernel, sense) not in self._transforms:
            reach = 1.0 if self.problem.ends.box else _UNSTATED_REACH
            value, weight = self._converged(kernel, sense, reach)
            if self.is_unbounded:
                wide, whole = self._converged(kernel, sense, reach * _ALL_OF_SPACE)
                value = np.where(whole - weight > _KERNEL_TAIL * whole, value, wide)
            self._transforms[kernel, sense] = (value if sense else value.real), weight
        return self._transforms[kernel, sense]

    def _converged(self, kernel: Node, sense: int, reach: float) -> tuple[np.ndarray, np.ndarray]:
        box, count = self.points.box, len(self.draws)
        halvings, panels, order = _KERNEL_RULES[len(box)]
        half = np.unique([*np.linspace(0, 1, panels + 1), *0.5 ** np.arange(halvings + 1) / panels])
        edges, phases = np.unique([*-half, *half]) * reach / 2, -1j * sense * self.vectors.T

        def values(rules: Sequence[Rule]) -> np.ndarray:
            grid = on_grid(self.points, rules)
            found = evaluate([kernel], Sample(self._source, grid))[0] * grid.weights
            return np.broadcast_to(found, (count, len(grid)))

        def integrands(places: np.ndarray) -> np.ndarray:
            found = values([(places, np.ones_like(places))]).T
            return np.stack([found * np.exp(np.outer(places, phases[0])), abs(found)], axis=1)

        if len(box) == 1:
            value, weight = integrated(integrands, edges * box[0].length, (2, count))
            return value, weight.real
        found = []
        for rule in (lobatto_rule(order + 1), legendre_rule(order)):
            rules = [composite(edges * each.length, rule) for each in box]
            total = terms = values(rules).reshape(count, *(len(places) for places, _ in rules))
            for phase, (places, _) in zip(phases, rules, strict=True):
                total = np.einsum("da...,da->d...", total, np.exp(np.outer(phase, places)))
            found.append(total)
        weight = abs(terms).reshape(count, -1).sum(axis=1)
        is_converged = abs(found[1] - found[0]) <= _KERNEL_ERROR * weight
        return np.where(is_converged, found[1], np.nan), weight
