"""Algorithmic differentiation of a graph, in forward and in reverse mode.

Each result is a graph again, so the modes nest. Reverse mode gives the variational derivative of an
integral: the transpose of a partial derivative is its negative, and leaves a term on two walls.
Under the weight w of a round domain it is −∂(w ·)/w.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from bridge_theory.checking.reference import graph
from bridge_theory.checking.reference.graph import ONE, ZERO, Node, Op, Side, UndecidedError

Term = tuple[Node, Node]  # (c, g) stands for c δg.


def tangent(roots: Sequence[Node], changes: Mapping[Node, Node]) -> list[Node]:
    """The first-order change of each root, when each key of `changes` moves by its value."""
    done = dict(changes)
    for node in graph.ordered(roots):
        if node in done or node.op is Op.FLAT:
            continue
        moved = [(k, done[arg]) for k, arg in enumerate(node.args) if arg in done]
        if moved:
            change = graph.add(_pushed(node, k, each) for k, each in moved)
            if change is not ZERO:
                done[node] = change
    return [done.get(root, ZERO) for root in roots]


def _pushed(node: Node, slot: int, change: Node) -> Node:
    """What the `change` of one argument adds to that of `node`."""
    if node.op is Op.ADD:
        return change
    if node.op is Op.SELECT:
        return _on_branch(node, slot, change)
    if node.op in (Op.MULTIPLY, Op.SMOOTH):
        return _slope(node, slot) * change
    return graph.with_args(node, [*node.args[:slot], change, *node.args[slot + 1 :]])


def _slope(node: Node, slot: int) -> Node:
    if node.op is Op.MULTIPLY:
        return node.args[1 - slot]
    function, order = node.detail
    return graph.smooth(function, node.args[0], order + 1)


def _on_branch(node: Node, slot: int, value: Node) -> Node:
    return graph.select(node.args[0], *(value if slot == k else ZERO for k in (1, 2)))


class Variation(NamedTuple):
    """δ of an integral: a density for each unknown, and for each axis the terms of a flux.

    The flux's outward component is what is left on the two walls across that axis.
    """

    slopes: list[Node]
    fluxes: dict[int, list[Term]]


def variation(
    terms: Iterable[Term], unknowns: Sequence[Node], fixed: Collection[Node] = ()
) -> Variation:
    """Write ∫ Σ c δg in the changes of `unknowns`. The `fixed` nodes do not change."""
    pending: dict[Node, list[Node]] = defaultdict(list)
    for coefficient, node in terms:
        pending[node].append(coefficient)
    nodes = graph.ordered(pending)
    varying = graph.holders(nodes, unknowns).difference(fixed)
    fluxes: dict[int, list[Term]] = defaultdict(list)
    for node in reversed(nodes):
        if node not in varying or node.op in (Op.LEAF, Op.FLAT):
            continue
        weight = graph.add(pending.pop(node, ()))
        if weight is ZERO:
            continue
        if node.op is Op.PARTIAL:
            fluxes[node.detail].append((weight, node.args[0]))
        for slot, arg in enumerate(node.args):
            if arg in varying:
                pending[arg].append(_pulled(node, slot, weight))
    return Variation([graph.add(pending.get(each, ())) for each in unknowns], fluxes)


def gradient(value: Node, unknowns: Sequence[Node]) -> list[Node]:
    """The derivatives of a function, or the variational derivatives of a density's integral."""
    return variation([(ONE, value)], unknowns).slopes


def _pulled(node: Node, slot: int, weight: Node) -> Node:
    """The coefficient of one argument's change, if `weight` is that of the change of `node`."""
    if node.op is Op.PARTIAL:
        return -graph.weighted_partial(weight, node.detail, node.angles)
    if node.op is Op.INTEGRAL and node.detail is None:
        return graph.integral(weight)
    if node.op is Op.CONVOLVE and slot == 1 and node.detail[0] is None:
        return graph.convolve(node.args[0], weight, node.axes, None, -node.detail[1])
    if node.op in (Op.INTEGRAL, Op.CONVOLVE, Op.AT):
        raise UndecidedError("a value on a wall cannot be varied inside the domain")
    return _pushed(node, slot, weight)


class WallVariation(NamedTuple):
    """δ of an integral over a wall.

    `slopes[f, k]` multiplies the k-th derivative of δf across the wall. `inside` holds the terms
    that an integral or a convolution carries from the wall into the domain.
    """

    slopes: dict[tuple[Node, int], Node]
    inside: list[Term]


def wall_variation(terms: Iterable[Term], unknowns: Sequence[Node], side: Side) -> WallVariation:
    """Write ∮ Σ c δg with no derivative of a change along the wall or in time."""
    pending: dict[Node, dict[int, list[Node]]] = defaultdict(lambda: defaultdict(list))
    for coefficient, node in terms:
        pending[node][0].append(coefficient)
    nodes = graph.ordered(pending)
    varying = graph.holders(nodes, unknowns)
    found = WallVariation({}, [])
    for node in reversed(nodes):
        if node not in varying or node.op is Op.FLAT:
            continue
        for order, parts in sorted(pending.pop(node, {}).items()):
            weight = graph.add(parts)
            if weight is ZERO or (order and side.axis not in node.axes):
                continue
            if node.op is Op.LEAF:
                found.slopes[node, order] = weight
            elif node.op is Op.INTEGRAL:
                found.inside.append((graph.integral(weight, side), node.args[0]))
            elif node.op is Op.CONVOLVE:
                sense = node.detail[1]
                kernel = graph.partial(node.args[0], *[side.axis] * order) * sense**order
                spread = graph.convolve(kernel, weight, node.axes, side, -sense)
                found.inside.append((spread, node.args[1]))
            else:
                for slot, arg in enumerate(node.args):
                    if arg in varying:
                        for lower, part in _across(node, slot, weight, order, side.axis):
                            pending[arg][lower].append(part)
    return found


def _across(
    node: Node, slot: int, weight: Node, order: int, axis: int
) -> Iterator[tuple[int, Node]]:
    """`weight` times a derivative of δ`node` across a wall, in those of one argument's change."""
    if node.op is Op.PARTIAL and node.detail == axis:
        yield order + 1, weight
    elif node.op in (Op.MULTIPLY, Op.SMOOTH):
        for k in range(order + 1):  # Leibniz's rule.
            factor = graph.partial(_slope(node, slot), *[axis] * k)
            yield order - k, weight * factor * math.comb(order, k)
    else:
        yield order, _pulled(node, slot, weight)
