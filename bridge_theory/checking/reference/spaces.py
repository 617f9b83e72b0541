"""What symbols, calls and derivatives mean for a point, for a few bodies, and in a box."""

from collections.abc import Collection, Sequence

import numpy as np
import sympy as sp

from bridge_theory.checking.reference import graph
from bridge_theory.checking.reference.differentiation import gradient, tangent
from bridge_theory.checking.reference.evaluation import Sample, evaluate
from bridge_theory.checking.reference.graph import (
    ONE,
    TIME_AXIS,
    ZERO,
    Node,
    Op,
    Side,
    UndecidedError,
)
from bridge_theory.checking.reference.points import Points
from bridge_theory.models.symbols import BODY_COUNT, TIME

# Gauss points in an integral over any variable but a coordinate. They are exact to degree 47.
_GAUSS_POINTS = 24


class Space:
    """The space of one point, whose `coordinates` are leaves."""

    axes: tuple[int, ...] = ()
    angles = 0

    def __init__(self, coordinates: Sequence[sp.Symbol] = ()) -> None:
        self.dimension, self.points = len(coordinates), Points()
        self.time = graph.leaf(TIME.name)
        self.coordinates = [graph.leaf(x.name) for x in coordinates]
        self.symbols: dict[sp.Basic, Node] = {}

    def partial(self, value: Node, variable: Node) -> Node:
        """The derivative along the time or one coordinate."""
        return tangent([value], {variable: ONE})[0]

    def grad(self, value: Node) -> tuple[Node, ...]:
        """The derivatives along all coordinates."""
        return tuple(gradient(value, self.coordinates))

    def div(self, vector: Sequence[Node]) -> Node:
        """The divergence."""
        terms = list(map(self.partial, vector, self.coordinates))
        is_whole = all(term is ZERO or term.op is Op.PARTIAL for term in terms)
        return graph.tagged(graph.DIVERGENCE, terms) if is_whole else graph.add(terms)

    @property
    def weight(self) -> Node:
        """The factor before the coordinates' differentials in the element of volume."""
        return ONE

    def call(self, name: str, args: Sequence[Node], orders: Sequence[int]) -> Node | None:
        """A derivative of an unknown of this space, or None for an abstract function."""
        return None

    def rule(self, name: str, low: Node, high: Node) -> list[tuple[Node, Node]]:
        """The places and the weights of an integral over the variable `name`."""
        nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
        half = (high - low) * 0.5
        return [(low + half * (x + 1), half * w) for x, w in zip(nodes, weights, strict=True)]

    def side_at(self, variable: Node, position: Node) -> Side:
        """The wall on which a coordinate has that value."""
        raise UndecidedError("it holds a wall that the problem does not have")


class Bodies(Space):
    """`count` bodies. Unless it is one of the `abstract` functions, x(2) is the leaf ("x", 2)."""

    def __init__(self, count: int, abstract: Collection[str]) -> None:
        super().__init__()
        self.count, self.abstract = count, abstract
        self.symbols = {BODY_COUNT: graph.constant(count)}

    def call(self, name: str, args: Sequence[Node], orders: Sequence[int]) -> Node | None:
        """One body's value of a variable."""
        if name in self.abstract or len(args) != 1 or args[0].op is not Op.CONSTANT:
            return None
        return graph.leaf((name, round(args[0].detail)))


class Box(Space):
    """Fields on `points`. Any function but the `abstract` ones is a leaf that has a jet at each."""

    def __init__(
        self, coordinates: Sequence[sp.Symbol], points: Points, abstract: Collection[str]
    ) -> None:
        super().__init__(coordinates)
        self.points, self.abstract = points, abstract
        self._integrated: dict[Node, bool] = {}
        self.primed = [f"{x.name}_prime" for x in coordinates]
        self.angles = points.box[0].angles
        self.axes = (TIME_AXIS, graph.Radius(self.angles), *range(2, len(coordinates) + 1))
        self.time, *self.coordinates = map(graph.coordinate, self.axes)
        self.symbols = dict(zip((TIME, *coordinates), (self.time, *self.coordinates), strict=True))

    def partial(self, value: Node, variable: Node) -> Node:
        """The derivative along the time or one coordinate.

        An integral is constant in space. It is taken out, so that no variation of it is integrated
        by parts.
        """
        axis = variable.detail
        if axis == TIME_AXIS or axis not in value.axes or not self._has_integral(value):
            return graph.partial(value, axis)
        if value.op is Op.ADD:
            return graph.add(self.partial(term, variable) for term in value.args)
        outside, inside = _factored(value)
        if outside is ONE:
            return graph.partial(value, axis)
        return outside * self.partial(inside, variable)

    def div(self, vector: Sequence[Node]) -> Node:
        """The divergence, ∂(w v)/w under the weight w of a round domain."""
        if not self.angles:
            return super().div(vector)
        weight = self.coordinates[0] ** self.angles
        return super().div([weight * part for part in vector]) / weight

    @property
    def weight(self) -> Node:
        """The factor before the coordinates' differentials in the element of volume."""
        if not self.angles:
            return ONE
        return self.coordinates[0] ** self.angles * self.points.box[0].unit_area

    def _has_integral(self, node: Node) -> bool:
        if node not in self._integrated:
            self._integrated[node] = node.op is Op.INTEGRAL or any(
                map(self._has_integral, node.args)
            )
        return self._integrated[node]

    def grad(self, value: Node) -> tuple[Node, ...]:
        """The derivatives along all coordinates."""
        return tuple(self.partial(value, x) for x in self.coordinates)

    def call(self, name: str, args: Sequence[Node], orders: Sequence[int]) -> Node | None:
        """A function of the time, of the place or of both, here or at another place."""
        if name in self.abstract:
            return None
        if list(args) == [self.time]:
            axes: Sequence[int] = (TIME_AXIS,)
        elif len(args) == self.dimension:
            axes = self.axes[1:]
        elif len(args) == len(self.axes) and args[0] is self.time:
            axes = self.axes
        else:
            return None
        along = [axis for axis, order in zip(axes, orders, strict=True) for _ in range(order)]
        found = graph.partial(graph.leaf(name, axes), *along)
        place = [arg for axis, arg in zip(axes, args, strict=True) if axis != TIME_AXIS]
        return found if place in ([], self.coordinates) else graph.at(found, place)

    def rule(self, name: str, low: Node, high: Node) -> list[tuple[Node, Node]]:
        """Along x_prime these are the box's own points, or their displacements if x is periodic."""
        if name.rstrip("_") not in self.primed:
            return super().rule(name, low, high)
        axis = self.primed.index(name.rstrip("_"))
        rule = self.points.rules[axis]
        shift = rule[len(rule) // 2][0] if self.points.box[axis].periodic else 0.0
        return [(graph.constant(x - shift), graph.constant(weight)) for x, weight in rule]

    def side_at(self, variable: Node, position: Node) -> Side:
        """The wall on which a coordinate has that value."""
        from_ends = [self.points.box[variable.detail - 1][end] for end in (0, 1)]
        value = _number(position)
        side = Side(variable.detail, int(abs(value - from_ends[1]) < abs(value - from_ends[0])))
        length = from_ends[1] - from_ends[0]
        if side in self.points.sides and np.isclose((value - from_ends[side.end]) / length, 0):
            return side
        return super().side_at(variable, position)


def _factored(node: Node) -> tuple[Node, Node]:
    """The factors of `node` that are constant in space, and the others."""
    if node.axes <= {TIME_AXIS}:
        return node, ONE
    if node.op is not Op.MULTIPLY:
        return ONE, node
    first, second = map(_factored, node.args)
    return first[0] * second[0], first[1] * second[1]


def _number(node: Node) -> float:
    def refuse(*_: object) -> np.ndarray:
        raise UndecidedError("it holds a wall whose place is not known")

    return float(evaluate([node], Sample(refuse)).item())
