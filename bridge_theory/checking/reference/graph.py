"""A computational graph of real scalars, with a dozen kinds of node.

Nothing is ever simplified in it, but for sums with 0 and products with 0 or 1. Equal nodes are one
object. A field depends on numbered axes: 0 is the time, and 1 to 3 are the coordinates.
"""

import enum
import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

TIME_AXIS, RADIAL_AXIS = 0, 1
DIVERGENCE, SCALAR_PRODUCT, CALL = "divergence", "scalar product", "call"  # Tags of sums.


class UndecidedError(Exception):
    """The reference cannot give a value. The message is a plain clause that says why."""


class Op(enum.Enum):
    """What a node does with its arguments, and what its `detail` is."""

    CONSTANT = enum.auto()  # The number.
    LEAF = enum.auto()  # The name of a parameter, a variable or a field.
    COORDINATE = enum.auto()  # The axis.
    ADD = enum.auto()  # None, or a tag that says how the sum was written.
    MULTIPLY = enum.auto()
    SMOOTH = enum.auto()  # A function of one variable, and how often it is differentiated.
    FLAT = enum.auto()  # A NumPy function whose derivative is zero, such as a comparison.
    SELECT = enum.auto()  # Of a condition and two branches.
    PARTIAL = enum.auto()  # The axis.
    INTEGRAL = enum.auto()  # The wall, or None for the domain.
    CONVOLVE = enum.auto()  # Of a kernel and a field: the wall or None, and the kernel's sense.
    AT = enum.auto()  # Of a field, and the coordinates of another place.


class Side(NamedTuple):
    """A wall: its axis, counted from 1, and 0 for the low end or 1 for the high one."""

    axis: int
    end: int

    @property
    def sign(self) -> int:
        """The outward normal's component along the axis."""
        return 2 * self.end - 1


class Radius(int):
    """The first axis of a round domain, whose measure has the radius to the power `angles`.

    Every field on such an axis carries the measure, so no variation can leave it out.
    """

    angles: int

    def __new__(cls, angles: int) -> "Radius":
        found = super().__new__(cls, RADIAL_AXIS)
        found.angles = angles
        return found


class Node:
    """One scalar. It varies along `axes`. Arithmetic on nodes and numbers gives nodes.

    `angles` is that of the `Radius` of the fields in it, and 0 if there is none.
    """

    __slots__ = ("__weakref__", "angles", "args", "axes", "detail", "op")

    def __init__(self, op: Op, args: tuple["Node", ...], detail: Any, axes: frozenset[int]) -> None:
        self.op, self.args, self.detail, self.axes = op, args, detail, axes
        self.angles: int = max([arg.angles for arg in args]) if args else _angles_of(axes)

    def __add__(self, other: "Node | float") -> "Node":
        return add([self, as_node(other)])

    def __mul__(self, other: "Node | float") -> "Node":
        return multiply(self, as_node(other))

    def __neg__(self) -> "Node":
        return self * -1

    def __sub__(self, other: "Node | float") -> "Node":
        return self + -as_node(other)

    def __rsub__(self, other: float) -> "Node":
        return -self + other

    def __truediv__(self, other: "Node | float") -> "Node":
        return self * as_node(other) ** -1

    def __pow__(self, exponent: float) -> "Node":
        if exponent in (1, 2):
            return self if exponent == 1 else self * self
        return smooth(float(exponent), self)

    __radd__, __rmul__ = __add__, __mul__


_NODES: weakref.WeakValueDictionary[Hashable, Node] = weakref.WeakValueDictionary()
_NOWHERE: frozenset[int] = frozenset()


def _angles_of(axes: Iterable[int]) -> int:
    return max((axis.angles for axis in axes if isinstance(axis, Radius)), default=0)


def _node(
    op: Op, args: tuple[Node, ...], detail: Any = None, axes: frozenset[int] | None = None
) -> Node:
    key = (op.value, args, detail, axes, _angles_of(axes) if axes else 0)
    found = _NODES.get(key)
    if found is None:
        if axes is None:
            axes = _NOWHERE.union(*[arg.axes for arg in args])
        found = _NODES[key] = Node(op, args, detail, axes)
    return found


def constant(value: complex) -> Node:
    """A number."""
    return _node(Op.CONSTANT, (), value if isinstance(value, complex) else float(value))


ZERO, ONE = constant(0), constant(1)


def as_node(value: Node | float) -> Node:
    """`value`, as a node."""
    return value if isinstance(value, Node) else constant(value)


def leaf(name: Hashable, axes: Iterable[int] = ()) -> Node:
    """A quantity whose value is given, or drawn, when the graph is evaluated."""
    return _node(Op.LEAF, (), name, frozenset(axes))


def coordinate(axis: int) -> Node:
    """The time or a coordinate of a field's domain."""
    return _node(Op.COORDINATE, (), int(axis), frozenset([int(axis)]))


def add(terms: Iterable[Node]) -> Node:
    """A sum. Constants stay apart in it, so that their cancellation shows as round-off."""
    kept = tuple(term for term in terms if term is not ZERO)
    if len(kept) > 1:
        return _node(Op.ADD, kept)
    return kept[0] if kept else ZERO


def tagged(tag: Hashable, terms: Iterable[Node]) -> Node:
    """A sum that can be told from an equal one, even if it has a single term."""
    kept = tuple(term for term in terms if term is not ZERO)
    return _node(Op.ADD, kept, tag) if kept else ZERO


def multiply(first: Node, second: Node) -> Node:
    """A product."""
    if first is ZERO or second is ZERO:
        return ZERO
    if first is ONE or second is ONE:
        return second if first is ONE else first
    if first.op is second.op is Op.CONSTANT:
        return constant(first.detail * second.detail)
    return _node(Op.MULTIPLY, (first, second))


def dot(first: Sequence[Node], second: Sequence[Node]) -> Node:
    """The sum of the products of two lists."""
    return add(a * b for a, b in zip(first, second, strict=True))


def smooth(function: Hashable, argument: Node, order: int = 0) -> Node:
    """A derivative of a function that `elementary` knows. A number stands for that power."""
    if isinstance(function, float) and function.is_integer() and 0 <= function < order:
        return ZERO
    return _node(Op.SMOOTH, (argument,), (function, order))


def flat(function: Callable[..., Any], *args: Node) -> Node:
    """A function of the arguments' values, which is held fixed in every derivative."""
    return _node(Op.FLAT, args, function)


def select(condition: Node, chosen: Node, other: Node) -> Node:
    """`chosen` where `condition` is not zero, and otherwise `other`."""
    return chosen if chosen is other else _node(Op.SELECT, (condition, chosen, other))


def clipped(value: Node, low: Node, high: Node) -> Node:
    """The point between two bounds that is nearest to `value`. Either may be infinite."""
    for bound, beyond in ((low, np.less), (high, np.greater)):
        if bound.op is not Op.CONSTANT or np.isfinite(bound.detail):
            value = select(flat(beyond, value, bound), bound, value)
    return value


def partial(field: Node, *axes: int) -> Node:
    """The derivative of `field` along each of `axes` in turn."""
    for axis in axes:
        field = _node(Op.PARTIAL, (field,), axis) if axis in field.axes else ZERO
    return field


def weighted_partial(field: Node, axis: int, angles: int) -> Node:
    """∂(w f)/w under the weight w = r to the power `angles`. It is minus the transpose of ∂."""
    if axis != RADIAL_AXIS or not angles:
        return partial(field, axis)
    weight = coordinate(axis) ** angles
    return partial(weight * field, axis) / weight


def integral(density: Node, side: Side | None = None) -> Node:
    """The integral over the domain, or over one wall."""
    if density is ZERO:
        return ZERO
    return _node(Op.INTEGRAL, (density,), side, density.axes & {TIME_AXIS})


def convolve(
    kernel: Node, field: Node, axes: Iterable[int], side: Side | None = None, sense: int = 1
) -> Node:
    """∫ K(sense (x − x′)) f(x′) over the domain or one wall, as a function of `axes`."""
    if kernel is ZERO or field is ZERO:
        return ZERO
    return _node(Op.CONVOLVE, (kernel, field), (side, sense), frozenset(axes))


def at(field: Node, place: Sequence[Node]) -> Node:
    """The value of `field` at another place. It cannot be differentiated in space."""
    return _node(Op.AT, (field, *place))


def with_args(node: Node, args: Sequence[Node]) -> Node:
    """The same operation on other arguments."""
    match node.op:
        case Op.ADD:
            return add(args)
        case Op.MULTIPLY:
            return multiply(*args)
        case Op.SELECT:
            return select(*args)
        case Op.PARTIAL:
            return partial(args[0], node.detail)
        case Op.INTEGRAL:
            return integral(args[0], node.detail)
        case Op.CONVOLVE:
            return convolve(args[0], args[1], node.axes, *node.detail)
    return _node(node.op, tuple(args), node.detail) if args else node


def ordered(roots: Iterable[Node], kernels: bool = True) -> list[Node]:
    """Every node under `roots`, each after its arguments. The `kernels` may be left out."""
    found, seen = [], set()
    stack = [(root, False) for root in roots]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            found.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            args = node.args if kernels or node.op is not Op.CONVOLVE else node.args[1:]
            stack += [(arg, False) for arg in args if arg not in seen]
    return found


def remote(roots: Iterable[Node]) -> list[Node]:
    """The nodes under `roots` that take values from other places."""
    return [node for node in ordered(roots) if node.op in (Op.INTEGRAL, Op.CONVOLVE, Op.AT)]


def replaced(roots: Sequence[Node], values: Mapping[Node, Node]) -> list[Node]:
    """`roots`, with some nodes replaced all at once."""
    done = dict(values)
    for node in ordered(roots):
        if node not in done and any(arg in done for arg in node.args):
            done[node] = with_args(node, [done.get(arg, arg) for arg in node.args])
    return [done.get(root, root) for root in roots]


def holders(nodes: Sequence[Node], held: Iterable[Node]) -> set[Node]:
    """Those of the ordered `nodes` that depend on any of `held`, and `held` themselves."""
    found = set(held)
    for node in nodes:
        if not found.isdisjoint(node.args):
            found.add(node)
    return found
