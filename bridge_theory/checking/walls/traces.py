"""Make the jets at one point of a wall meet equations, by the Gauss-Newton method.

An equation holds all along the wall and at all times, so its derivatives in those directions vanish
too. They are imposed as far as the unknown jets reach. Each step is the least that meets them, so
whatever the equations leave free stays as generic as it was drawn.
"""

import copy
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bridge_theory.checking.reference import graph, jets
from bridge_theory.checking.reference.differentiation import tangent
from bridge_theory.checking.reference.draws import Draws
from bridge_theory.checking.reference.evaluation import Sample, measure_jets, needed_orders
from bridge_theory.checking.reference.graph import TIME_AXIS, Node, Op, Side, UndecidedError

# A residual is round-off below this fraction of its terms.
_SOLVED = 1e-13
# An entry of the Jacobian is an exact zero below this fraction of its terms.
_CANCELLED = 1e-11
# A singular value below this fraction of the largest is zero.
_RANK = 1e-10
# The rank is in doubt if a singular value lies within this factor of that threshold.
_GAP = 1e3
# Steps, which are enough to reach round-off even if the Jacobian is kept throughout.
_MOST_STEPS = 20
# The Jacobian is kept while each step cuts the residual by this factor.
_FAST = 0.05
# Nodes times columns times the work of a product, for a Jacobian that takes about 0.05 s.
_AMPLE_WORK = 3e7
# The same for one that takes about a second.
_MOST_WORK = 3e9
# The first step moves no coefficient by more than this times its size. Each step squares it.
_RADIUS = 3.0
# A value moves this much less than its slopes, which keeps a field in the model's domain and an
# input near its law.
_RELUCTANCE = 1e-2


class Equation(NamedTuple):
    """What vanishes on the wall: always, or with `is_initial` only at the present time."""

    node: Node
    is_initial: bool = False


def depth(nodes: Sequence[Node], unknowns: Collection[Node]) -> int:
    """The most derivatives that `nodes` take of any of `unknowns`."""
    needed = needed_orders(dict.fromkeys(nodes, 0))
    return max((needed[each] for each in unknowns if each in needed), default=0)


def affordable_axes(
    nodes: Sequence[Node], unknowns: Sequence[Node], axes: Sequence[int], side: Side, order: int
) -> tuple[int, ...]:
    """As many of `axes` as the jets can have. One can go if no given function varies along it."""
    every = graph.ordered(nodes)
    given = (x for x in every if x.op is Op.CONVOLVE or (not x.args and x not in unknowns))
    needed = {side.axis, TIME_AXIS}.union(*(x.axes for x in given))
    spare = [x for x in axes if x not in needed][
        :: side.sign
    ]  # Opposite walls keep different ones.

    def work() -> int:
        return (
            len(every) * len(unknowns) * jets.count(len(axes), order) * jets.work(len(axes), order)
        )

    while spare and work() > _AMPLE_WORK:
        axes = [x for x in axes if x != spare[-1]]
        spare.pop()
    if work() > _MOST_WORK:
        raise UndecidedError("the conditions on a wall are too long to solve")
    return tuple(axes)


class Traces:
    """The jets of `unknowns` at the point `index` of `whole`, on a wall across `axis`.

    `draws` holds one draw. Integrals and convolutions keep the values that they have in `whole`.
    The jets vary along `axes` alone.
    """

    def __init__(
        self,
        draws: Draws,
        whole: Sample,
        index: int,
        axis: int,
        unknowns: Sequence[Node],
        order: int,
        axes: tuple[int, ...],
    ) -> None:
        assert whole.axes is not None
        self.whole, self.index, self.order, self.axes = whole, index, order, axes
        self.unknowns, self.axis = unknowns, axis
        self._remote: dict[tuple[Node, int], np.ndarray] = {}
        self._local = Sample(self._source, whole.points.alone(index), self.axes)
        size = jets.count(len(self.axes), order)
        self.tables = {x: jets.padded(self._source(x, self.axes, order), size) for x in unknowns}
        sizes = whole.sizes or {x: draws.size(x, whole.axes, order) for x in unknowns}
        self.sizes = {x: self._here(sizes[x], order) for x in unknowns}
        self.fields, self.costates = draws.problem.fields, draws.problem.duals
        self.rank, self.is_doubtful = 0, False

    @property
    def sample(self) -> Sample:
        """The present values at this point."""
        return replace(self._local, tables=dict(self.tables), sizes=dict(self.sizes))

    def copy(self) -> "Traces":
        """The same jets, to be moved apart from these."""
        found = copy.copy(self)
        found.is_doubtful = False
        found.tables, found.sizes = (
            {leaf: jet.copy() for leaf, jet in each.items()} for each in (self.tables, self.sizes)
        )
        return found

    def write_back(self) -> None:
        """Put the jets into the tables of `whole`."""
        kept = self._monomials(self.order)
        for leaf in self.unknowns:
            self.whole.tables[leaf][..., self.index] = 0
            self.whole.tables[leaf][kept, 0, 0, self.index] = self.tables[leaf].ravel()
            self.whole.sizes[leaf][kept, 0, 0, self.index] = self.sizes[leaf].ravel()

    def grow_like(self, other: "Traces") -> None:
        """Give each coefficient the size that a linear solve has given it in `other`."""
        for leaf, sizes in self.sizes.items():
            self.tables[leaf] *= other.sizes[leaf] / np.where(sizes > 0, sizes, 1.0)
            self.sizes[leaf] = other.sizes[leaf].copy()

    def shake(self, leaf: Node) -> None:
        """Add a generic jet to that of one unknown."""
        sizes = self.sizes[leaf]
        self.tables[leaf] += sizes * np.random.default_rng(0).uniform(0.5, 1.5, sizes.shape)

    def flatten(self) -> None:
        """Give every field no slope across the wall, as a start for `solve`."""
        across = jets.powers(len(self.axes), self.order)[:, self.axes.index(self.axis)]
        for leaf in self.fields:
            self.tables[leaf][across == 1] = 0

    def defect(self, equations: Sequence[Equation], order: int = 0) -> float:
        """The largest residual relative to its terms, with jets up to `order` or in none."""
        return _relative(*self._residuals(self._prolonged(equations, order)))

    def solve(
        self,
        equations: Sequence[Equation],
        unknowns: Sequence[Node],
        is_linear: bool = False,
        order: int | None = None,
    ) -> float:
        """Move `unknowns` to meet the equations as well as they can, and return the defect.

        Where the equations are linear, the unknowns first take the sizes at which they all matter.
        """
        rows = self._prolonged(equations, self.order if order is None else order)
        needed = needed_orders({each.node: reach for each, reach in rows})
        counts = {x: jets.count(len(self.axes), needed[x]) for x in unknowns if x in needed}
        inverse, before, radius = None, np.inf, _RADIUS
        for step in range(_MOST_STEPS):
            residual, scale = self._residuals(rows)
            defect = _relative(residual, scale)
            if not counts or (defect < _SOLVED and (step or not is_linear)):
                break
            if is_linear and step > 1 and defect > before / 2:
                break
            if inverse is None or (not is_linear and defect > _FAST * before):
                inverse = self._inverse(rows, counts, scale if is_linear else None)
                if is_linear:
                    residual, _ = self._residuals(rows)
            before = defect
            with np.errstate(all="ignore"):
                changes = inverse @ residual
                if not is_linear:
                    sizes = np.concatenate([self.sizes[x][:n].ravel() for x, n in counts.items()])
                    changes /= max(1.0, np.nanmax(abs(changes) / sizes) / radius)
                    radius *= radius
                for leaf, change in _split(changes, counts):
                    self.tables[leaf][: len(change)] -= change
        return defect

    def _source(self, leaf: Node, axes: tuple[int, ...], order: int) -> np.ndarray:
        if isinstance(node := leaf.detail, Node):
            if (node, order) not in self._remote:
                self._remote[node, order] = measure_jets({node: order}, self.whole)[node][0]
            found = self._remote[node, order][:, None]
        elif leaf in self.whole.tables:
            found = self.whole.tables[leaf]
        else:
            found = self.whole.source(leaf, self.whole.axes or (), order)
        return self._here(found, order)

    def _here(self, jet: np.ndarray, order: int) -> np.ndarray:
        """A jet of `whole` at this point, and in these axes."""
        kept = self._monomials(order) if len(jet) > 1 else slice(None)
        return jet[kept][..., [min(self.index, jet.shape[-1] - 1)]]

    def _monomials(self, order: int) -> np.ndarray:
        """Where the coefficients in these axes stand among those of `whole`."""
        others = ~np.isin(self.whole.axes or (), self.axes)
        return np.flatnonzero(~jets.powers(len(others), order)[:, others].any(axis=1))

    def _prolonged(self, equations: Sequence[Equation], order: int) -> list[tuple[Equation, int]]:
        """Each equation in local terms, with how often it is differentiated along the wall."""
        nodes = [each.node for each in equations]
        nodes = graph.replaced(nodes, {x: graph.leaf(x, x.axes) for x in graph.remote(nodes)})
        return [
            (each._replace(node=node), max(0, order - depth([node], self.unknowns)))
            for each, node in zip(equations, nodes, strict=True)
        ]

    def _measured(
        self, rows: Sequence[tuple[Equation, int]], sample: Sample, columns: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        orders: dict[Node, int] = {}
        for each, reach in rows:
            orders[each.node] = max(reach, orders.get(each.node, 0))
        found, parts = measure_jets(orders, sample), [np.zeros((2, 0, columns))]
        for each, reach in rows:
            held = [self.axis, TIME_AXIS] if each.is_initial else [self.axis]
            powers = jets.powers(len(self.axes), reach)
            kept = np.flatnonzero(~powers[:, np.isin(self.axes, held)].any(axis=1))
            parts.append(np.array(found[each.node])[..., 0][:, kept] + np.zeros(columns))
        values, scales = np.concatenate(parts, axis=1)
        if not np.isfinite(scales).all():
            raise UndecidedError("the model is singular on a wall")
        return values, scales

    def _residuals(self, rows: Sequence[tuple[Equation, int]]) -> tuple[np.ndarray, np.ndarray]:
        values, scales = self._measured(rows, self.sample)
        return values[:, 0], scales[:, 0]

    def _jacobian(self, rows: Sequence[tuple[Equation, int]], leaf: Node, count: int) -> np.ndarray:
        """The columns of one unknown, and their scales. They take the place of the draws."""
        seed = graph.leaf("seed", leaf.axes)
        slopes = tangent([each.node for each, _ in rows], {leaf: seed})
        moved = [(x._replace(node=y), reach) for (x, reach), y in zip(rows, slopes, strict=True)]
        sample = self.sample
        tables = {**sample.tables, seed: np.eye(count)[:, None, :, None]}
        values, scales = self._measured(moved, replace(sample, tables=tables), count)
        return np.array([np.where(abs(values) > _CANCELLED * scales, values, 0.0), scales])

    def _inverse(
        self,
        rows: Sequence[tuple[Equation, int]],
        counts: dict[Node, int],
        scale: np.ndarray | None,
    ) -> np.ndarray:
        """The pseudo-inverse of the Jacobian, after its rows are equilibrated.

        Linear equations give the `scale` of each row's terms, so that none is trusted beyond its
        round-off. Their columns are then equilibrated too, by enlarging the unknowns.
        """
        weights = []
        for leaf, count in counts.items():
            weights.append(self.sizes[leaf][:count].flatten())
            if leaf in self.fields or (leaf in self.costates and scale is None):
                weights[-1][0] *= _RELUCTANCE
        columns = np.concatenate(weights)
        matrix, terms = np.dstack([self._jacobian(rows, *each) for each in counts.items()])
        matrix = matrix * columns
        lengths = _largest(matrix if scale is None else np.c_[matrix, scale], axis=1)[:, None]
        matrix = matrix / lengths
        if scale is not None:
            growth = 1 / _largest(matrix, axis=0)
            matrix, columns = matrix * growth, columns * growth
            for leaf, factor in _split(growth, counts):
                self.tables[leaf][: len(factor)] *= factor
                self.sizes[leaf][: len(factor)] *= factor
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        threshold = _RANK * values.max(initial=0.0)
        kept = values > threshold
        self.rank = int(kept.sum())
        self.is_doubtful |= bool(((values > threshold / _GAP) & (values < threshold * _GAP)).any())
        # So it is if an entry's round-off matters, or if a tiny entry may break a dependence.
        self.is_doubtful |= bool((terms * columns / lengths > 1 / (_RANK * _GAP)).any())
        is_deficient = self.rank < min(matrix.any(axis=0).sum(), matrix.any(axis=1).sum())
        self.is_doubtful |= bool(is_deficient and (abs(matrix[matrix != 0]) < _RANK * _GAP).any())
        return (columns[:, None] * right[kept].T / values[kept]) @ (left[:, kept] / lengths).T


def _largest(matrix: np.ndarray, axis: int) -> np.ndarray:
    found = abs(matrix).max(axis=axis, initial=0.0)
    return np.where(found > 0, found, 1.0)


def _split(vector: np.ndarray, counts: dict[Node, int]) -> list[tuple[Node, np.ndarray]]:
    parts = np.split(vector.reshape(-1, 1, 1, 1), np.cumsum(list(counts.values()))[:-1])
    return list(zip(counts, parts, strict=True))


def _relative(residual: np.ndarray, scale: np.ndarray) -> float:
    return float(np.max(abs(residual) / np.where(scale > 0, scale, 1.0), initial=0.0))
