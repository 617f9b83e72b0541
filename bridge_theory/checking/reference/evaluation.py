"""Evaluate a graph in Taylor arithmetic, and estimate the round-off of the result.

Every array has four indices: the coefficient of the jet, a copy, the draw and the point. Any of the
last three may have length 1. Each node is computed only to the order that its users need.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bridge_theory.checking.reference import elementary, graph, jets
from bridge_theory.checking.reference.graph import TIME_AXIS, Node, Op, UndecidedError
from bridge_theory.checking.reference.points import Points

# The relative noise on each operation: far above round-off, and small enough to act linearly.
_NOISE = 1e-12
# Noisy copies. With three, their spread is 1000 times too small once in 1e9 comparisons.
_COPIES = 3
# Multiplications in one evaluation, which bounds its time to a few seconds.
_MOST_WORK = 4e8


@dataclass(frozen=True)
class Sample:
    """The values at which a graph is evaluated.

    `source(leaf, axes, order)` gives a leaf's jet in the variables `axes`, and `tables` overrides
    its first coefficients. `axes` are found from the graph unless they are stated, and then nothing
    varies along any other. `sizes` holds the size of a table's entries before they cancelled.
    """

    source: Callable[[Node, tuple[int, ...], int], np.ndarray]
    points: Points = field(default_factory=Points)
    axes: tuple[int, ...] | None = None
    tables: Mapping[Node, np.ndarray] = field(default_factory=dict)
    sizes: Mapping[Node, np.ndarray] = field(default_factory=dict)

    def given(self, values: Mapping[Node, Any]) -> "Sample":
        """The same with other values for some leaves: each a number, or one for each draw."""
        tables = {leaf: np.reshape(x, (1, 1, -1, 1)) * 1.0 for leaf, x in values.items()}
        return replace(self, tables={**self.tables, **tables})


def evaluate(roots: Sequence[Node], sample: Sample) -> np.ndarray:
    """The value of each root, by root, draw and point."""
    return _stacked(_Run(sample).jets(dict.fromkeys(roots, 0)), roots, sample)[:, 0]


def measure_jets(
    orders: Mapping[Node, int], sample: Sample
) -> dict[Node, tuple[np.ndarray, np.ndarray]]:
    """`measure` for the jet of each root to its own order, in the sample's stated `axes`."""
    found = _Run(sample, np.random.default_rng(0)).jets(orders)
    sizes = {root: jets.count(len(sample.axes or ()), order) for root, order in orders.items()}
    return {root: _with_scale(jets.padded(found[root], sizes[root])) for root in orders}


def measure(roots: Sequence[Node], sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The values as `evaluate` gives them, and the scale to which their round-off is proportional.

    That is the size of the terms that made a value, however they cancelled. It is found by Monte
    Carlo arithmetic (Parker): copies of the computation have noise on every operation.
    """
    found = _Run(sample, np.random.default_rng(0)).jets(dict.fromkeys(roots, 0))
    return _with_scale(_stacked(found, roots, sample))


def _with_scale(copies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(all="ignore"):
        spread = abs(copies - copies[:, :1]).max(axis=1) / _NOISE
    return copies[:, 0], spread + abs(copies[:, 0])


def needed_orders(orders: Mapping[Node, int], kernels: bool = True) -> dict[Node, int]:
    """The order to which each node under the roots is needed, each after its arguments."""
    nodes = graph.ordered(orders, kernels)
    needed = dict.fromkeys(nodes, 0) | dict(orders)
    for node in reversed(nodes):
        if node.op is Op.FLAT:
            continue
        order = needed[node] + (node.op is Op.PARTIAL)
        for arg in node.args[:1] if node.op is Op.AT else node.args:
            if arg in needed and needed[arg] < order:
                needed[arg] = order
    return needed


def _stacked(found: Mapping[Node, np.ndarray], roots: Sequence[Node], sample: Sample) -> np.ndarray:
    blank = np.zeros((1, 1, len(sample.points)))
    return np.array(np.broadcast_arrays(blank, *(found[root][0] for root in roots))[1:])


class _Run:
    def __init__(self, sample: Sample, noise: np.random.Generator | None = None) -> None:
        self.sample, self.noise, self.points = sample, noise, sample.points
        self.places = sample.points.places
        self.axes: tuple[int, ...] = ()
        self.moving: dict[int, float] = {}
        self.work = 0

    def jets(self, orders: Mapping[Node, int]) -> dict[Node, np.ndarray]:
        used = {x.detail for x in graph.ordered(orders) if x.op is Op.PARTIAL}
        self.axes = tuple(sorted(used)) if self.sample.axes is None else self.sample.axes
        self.moving = dict.fromkeys(self.axes, 1.0)
        with np.errstate(all="ignore"):
            return self._all(orders)

    def _all(self, orders: Mapping[Node, int]) -> dict[Node, np.ndarray]:
        done: dict[Node, np.ndarray] = {}
        variables = len(self.axes)
        for node, order in needed_orders(orders, kernels=False).items():
            size = jets.count(variables, order + (node.op is Op.PARTIAL))
            args = node.args[1:] if node.op is Op.CONVOLVE else node.args
            value = self._one(node, [done[arg][:size] for arg in args], order)
            self.work += value.size
            if self.work > _MOST_WORK:
                raise UndecidedError("it is too long to evaluate")
            is_exact = node.op is Op.FLAT or self.noise is None
            done[node] = value if is_exact else self._shaken(node, value)
        return {root: done[root][: jets.count(variables, orders[root])] for root in orders}

    def _shaken(self, node: Node, value: np.ndarray) -> np.ndarray:
        assert self.noise is not None
        noise = self.noise.random((len(value), 1 + _COPIES, *value.shape[2:]))
        noise -= 0.5
        noise[:, 0] = 0
        size = value
        if node in self.sample.sizes:
            size = abs(value) + jets.padded(self.sample.sizes[node][: len(value)], len(value))
        return value + noise * (2 * _NOISE * size)

    def _one(self, node: Node, args: list[np.ndarray], order: int) -> np.ndarray:
        variables = len(self.axes)
        match node.op:
            case Op.MULTIPLY:
                if min(map(len, args)) > 1:
                    self.work += max(x[0].size for x in args) * jets.work(variables, order)
                return jets.product(args[0], args[1], variables, order)
            case Op.ADD:
                return jets.total(args)
            case Op.CONSTANT:
                return np.full((1, 1, 1, 1), node.detail)
            case Op.LEAF:
                return self._leaf(node, order)
            case Op.COORDINATE:
                return self._coordinate(node, order)
            case Op.PARTIAL:
                if node.detail not in self.axes:
                    return np.zeros((1, 1, 1, 1))
                slope = jets.derivative(args[0], variables, order, self.axes.index(node.detail))
                return slope * self.moving.get(node.detail, math.nan)
            case Op.SMOOTH:
                (function, first), x = node.detail, args[0]
                count = 1 if len(x) == 1 else order + 1
                slopes = [elementary.derivative(function, first + k, x[:1]) for k in range(count)]
                return jets.composed(slopes, x, variables, order)
            case Op.FLAT:
                values = [arg[:1] for arg in args]
                is_undefined = sum(np.isnan(value) for value in values)
                return np.where(is_undefined, np.nan, node.detail(*values))
            case Op.SELECT:
                size, condition = max(map(len, args[1:])), args[0][:1]
                branches = (jets.padded(arg, size) for arg in args[1:])
                return np.where(condition != 0, *branches) + 0.0 * condition
            case Op.INTEGRAL:
                density = self._frozen(args[0], order, self.axes)
                return self._weighted(density, node.detail).sum(axis=-1, keepdims=True)
            case Op.CONVOLVE:
                return self._convolve(node, args[0], order)
        return self._at(args, order)

    def _leaf(self, node: Node, order: int) -> np.ndarray:
        table, size = self.sample.tables.get(node), jets.count(len(self.axes), order)
        if table is None:
            return self.sample.source(node, self.axes, order)
        if len(table) == 1 or len(table) >= size:
            return table[:size]
        rest = self.sample.source(node, self.axes, order)[len(table) :]
        return np.concatenate([table, np.broadcast_to(rest, (len(rest), *table.shape[1:]))])

    def _coordinate(self, node: Node, order: int) -> np.ndarray:
        axis = node.detail
        value = (
            self._leaf(node, 0) if axis == TIME_AXIS else self.places[axis - 1][None, None, None]
        )
        if not order or axis not in self.moving:
            return value
        found = jets.padded(value, jets.count(len(self.axes), order))
        found[1 + self.axes.index(axis)] = self.moving[axis]
        return found

    def _frozen(self, jet: np.ndarray, order: int, axes: Sequence[int]) -> np.ndarray:
        held = [k for k, axis in enumerate(self.axes) if axis in axes and axis != TIME_AXIS]
        return jets.frozen(jet, len(self.axes), order, held)

    def _weighted(self, jet: np.ndarray, side: graph.Side | None) -> np.ndarray:
        region = self.points.regions[side]
        return (jet if jet.shape[-1] == 1 else jet[..., region]) * self.points.weights[region]

    def _convolve(self, node: Node, density: np.ndarray, order: int) -> np.ndarray:
        """Between walls the kernel is differentiated, and along a periodic axis the field is."""
        (side, sense), kernel = node.detail, node.args[0]
        walled = [each.axis for each in self.points.sides]
        gaps = self.points.displacements(side)
        outer = self.places, self.moving
        self.places = sense * gaps.reshape(len(gaps), -1)
        self.moving = {axis: sense for axis in self.axes if axis in walled} | {TIME_AXIS: 1.0}
        self.moving = {axis: rate for axis, rate in self.moving.items() if axis in self.axes}
        values = self._all({kernel: order})[kernel]
        self.places, self.moving = outer
        values = (values + np.zeros(gaps[0].size)).reshape(*values.shape[:3], *gaps.shape[1:])
        # A kernel may be singular at the origin. That one point is then left out of the measure.
        values = np.where(np.isfinite(values) | gaps.any(axis=0), values, 0.0)
        sources = self._weighted(self._frozen(density, order, walled), side)[..., None, :]
        self.work += values[0].size * jets.work(len(self.axes), order)
        return jets.product(values, sources, len(self.axes), order).sum(axis=-1)

    def _at(self, args: list[np.ndarray], order: int) -> np.ndarray:
        if order:
            raise UndecidedError("it differentiates a value that is taken at another place")
        place = np.stack(np.broadcast_arrays(*(arg[0, 0, 0] for arg in args[1:])), axis=-1)
        index, is_there = self.points.nearest(place)
        return np.where(is_there, (args[0] + np.zeros(len(self.points)))[..., index], np.nan)
