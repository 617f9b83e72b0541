"""The state's conditions on a wall, as the manual defines them under "Walls".

The dynamics are φ_t + ∇·J = s, where J is m (v + u) and every divergence in the reaction.
"""

import math
import zlib
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from bridge_theory.checking.reference import Interval, Points, Sample, evaluate, graph, jets
from bridge_theory.checking.reference.fields import FieldProblem
from bridge_theory.checking.reference.graph import ONE, RADIAL_AXIS, TIME_AXIS, ZERO, Node, Op, Side
from bridge_theory.models.walls import SIDES

_SAME = 1e-9  # Two values of one product differ by far less than this fraction.
_NONLOCAL = (Op.INTEGRAL, Op.CONVOLVE)
_WHOLE = (graph.DIVERGENCE, graph.SCALAR_PRODUCT, graph.CALL)  # Sums that are one term.


def order_along(expr: Node, field: Node, axis: int) -> float:
    """The most derivatives of `field` along `axis` that `expr` takes, or −∞ if it holds none."""
    orders = {field: 0.0}
    for node in graph.ordered([expr]):
        held = [orders[arg] for arg in node.args if arg in orders]
        if held and node.op not in _NONLOCAL:
            orders[node] = max(held) + (node.op is Op.PARTIAL and node.detail == axis)
    return orders.get(expr, -math.inf)


def holds(expr: Node, leaves: Sequence[Node]) -> bool:
    """Whether `expr` depends on any of `leaves`."""
    return not set(leaves).isdisjoint(graph.ordered([expr]))


class Balance:
    """One field's reaction as Σ g ∂F/∂x + `source`, where `divergences` lists each (g, axis, F).

    The manual does not say which axes carry a mixed derivative of the third order or more. If there
    is one, `is_ambiguous`.
    """

    def __init__(self, reaction: Node, field: Node) -> None:
        self.field, self.is_ambiguous = field, False
        nodes = graph.ordered([reaction])
        self._derived = graph.holders(nodes, (x for x in nodes if x.op is Op.PARTIAL))
        self.divergences: list[tuple[Node, int, Node]] = []
        sources = []
        self._products = list(self._terms(reaction, ONE))
        for factor, term in self._products:
            if not self._is_divergence(factor, term):
                sources.append(factor * term)
            elif term.op is Op.PARTIAL:
                self.divergences += [(factor, *each) for each in self._shared(term)]
            else:
                self.divergences += [(factor, each.detail, each.args[0]) for each in term.args]
        self.source = graph.add(sources)

    def flux(self, axis: int) -> Node:
        """What the reaction adds to one component of J."""
        return -graph.add(g * flux for g, along, flux in self.divergences if along == axis)

    def _terms(self, node: Node, factor: Node) -> Iterator[tuple[Node, Node]]:
        """`node` as a sum of products, multiplied out as far as that lays a derivative bare."""
        holders = [x for x in node.args if x in self._derived and x.op not in _NONLOCAL]
        if node.op is Op.ADD and node.detail not in _WHOLE and holders:
            for term in node.args:
                yield from self._terms(term, factor)
        elif node.op is Op.MULTIPLY and len(holders) == 1:
            other = node.args[1 - node.args.index(holders[0])]
            yield from self._terms(holders[0], factor * other)
        else:
            yield factor, node

    def _is_divergence(self, factor: Node, term: Node) -> bool:
        if term.op is not Op.PARTIAL and (term.op, term.detail) != (Op.ADD, graph.DIVERGENCE):
            return False
        angles = self.field.angles
        if angles and term.op is Op.PARTIAL and term.detail == RADIAL_AXIS:
            return self._is_radial_divergence(factor, term.args[0])
        if _is_uniform(factor) or (term.op is Op.ADD and _is_a_power(factor, -angles)):
            return True
        if term.op is Op.ADD:
            return order_along(term, self.field, TIME_AXIS) == 0
        order = order_along(term.args[0], self.field, term.detail)
        if order == 0:
            return _names_the_place(term.args[0]) and not holds(factor, [self.field])
        return order > 0 and order % 2 == 1

    def _is_radial_divergence(self, factor: Node, flux: Node) -> bool:
        """g ∂ᵣF is one if it is ∂ᵣ(rᵃ ·)/rᵃ, if F is diffusive, or if a g F/r stands beside it."""
        angles, order = self.field.angles, order_along(flux, self.field, RADIAL_AXIS)
        if _power_of_radius(flux) > 0 and _power_of_radius(factor) == -angles:
            return order >= 0 or _is_a_power(factor, -angles)
        if order > 0 and order % 2 == 1:
            return True
        bent = [x * factor * angles / graph.coordinate(RADIAL_AXIS) for x in _summands(flux)]
        present = [g * x for g, term in self._products for x in _summands(term)]
        return _are_among(bent, present) and (order >= 0 or _is_uniform(factor))

    def _shared(self, derivative: Node) -> Iterator[tuple[int, Node]]:
        """In a box, the two axes of a mixed derivative carry half of it each."""
        axis = derivative.detail
        for factor, inner in self._terms(derivative.args[0], ONE):
            chain = [axis, *self._axes_of(inner)] if _is_uniform(factor) else [axis]
            self.is_ambiguous |= len(chain) > 2 and len(set(chain)) > 1
            if len(chain) > 1 and chain[1] != axis and not self.field.angles:
                yield axis, factor * inner * 0.5
                yield chain[1], factor * graph.partial(inner.args[0], axis) * 0.5
            else:
                yield axis, factor * inner

    def _axes_of(self, node: Node) -> list[int]:
        if node.op is not Op.PARTIAL:
            return []
        inner = (x for factor, x in self._terms(node.args[0], ONE) if _is_uniform(factor))
        return [node.detail, *max(map(self._axes_of, inner), key=len, default=[])]


def _is_uniform(node: Node) -> bool:
    return node.axes <= {TIME_AXIS}


def _power_of_radius(node: Node) -> float:
    """The power of the radius that is a factor of every term of `node`."""
    if node.op is Op.COORDINATE:
        return float(node.detail == RADIAL_AXIS)
    if node.op is Op.SMOOTH and isinstance(node.detail[0], float):
        return (node.detail[0] - node.detail[1]) * _power_of_radius(node.args[0])
    if node.op is Op.ADD and node.detail not in _WHOLE:
        return min(map(_power_of_radius, node.args))
    return sum(map(_power_of_radius, node.args)) if node.op is Op.MULTIPLY else 0.0


def _is_a_power(node: Node, power: int) -> bool:
    """Whether `node` is that power of the radius, times what is constant in space."""
    return power != 0 and _power_of_radius(node) == power and _is_a_monomial(node)


def _is_a_monomial(node: Node) -> bool:
    """Whether it is a product of powers of the radius and of what is constant in space."""
    if node.op is Op.MULTIPLY or (node.op is Op.SMOOTH and isinstance(node.detail[0], float)):
        return all(map(_is_a_monomial, node.args))
    return _is_uniform(node) or node is graph.coordinate(RADIAL_AXIS)


def _summands(node: Node) -> Sequence[Node]:
    return node.args if node.op is Op.ADD and node.detail not in _WHOLE else [node]


def _are_among(nodes: Sequence[Node], others: Sequence[Node]) -> bool:
    """Whether each of `nodes` has the value of one of the `others`, at drawn values."""

    def source(leaf: Node, axes: tuple[int, ...], order: int) -> np.ndarray:
        generator = np.random.default_rng(zlib.crc32(repr(leaf.detail).encode()))
        return generator.uniform(
            0.3, 0.9, (jets.count(len(axes), order) if leaf.axes else 1, 1, 1, 1)
        )

    points = Points([Interval(1.0, 2.0, periodic=True)] * 2, [1, 1])
    values = evaluate([*nodes, *others], Sample(source, points)).ravel()
    own, known = values[: len(nodes), None], values[len(nodes) :]
    return bool(np.isclose(own, known, rtol=_SAME, atol=0).any(axis=1).all())


def _names_the_place(node: Node) -> bool:
    """Whether a coordinate stands in `node`, outside every operator and undefined function."""
    if node.op in (Op.PARTIAL, *_NONLOCAL) or (node.op is Op.ADD and node.detail in _WHOLE):
        return False
    if node.op is Op.COORDINATE:
        return node.detail != TIME_AXIS
    return any(_names_the_place(arg) for arg in node.args if not _is_uniform(arg))


class StateOnWall:
    """What the fields of a problem must meet on one `side`."""

    def __init__(self, problem: FieldProblem, balances: Sequence[Balance], side: Side) -> None:
        self.problem, self.balances, self.side = problem, balances, side
        self.name = f"{problem.model.coordinates[side.axis - 1].name}_{SIDES[side.end]}"
        self.fields, self.indices = problem.fields, range(len(problem.fields))
        walls = (x for x in problem.model.all_walls if (x.axis + 1, x.side) == side)
        self.stated = {wall.field: wall for wall in walls}
        idle = [ZERO] * len(problem.auxiliary)
        self.pushes = [*(flux[side.axis - 1] for flux in problem.fluxes), *idle]
        self._speeds = [*(velocity[side.axis - 1] for velocity in problem.velocities), *idle]
        self._mobilities = [*problem.mobilities, *idle]
        self._carried = [*problem.carried, *[False] * len(idle)]
        self._passive = [
            mobility * speed + balance.flux(side.axis)
            for mobility, speed, balance in zip(
                self._mobilities, self._speeds, balances, strict=True
            )
        ]
        self.closed = [self._is_closed(index) for index in self.indices]

    def flux(self, index: int) -> Node:
        """The component of one field's J across the wall."""
        push = self.stopped.get(self.pushes[index], self.pushes[index])
        return self._passive[index] + self._mobilities[index] * push

    @cached_property
    def stopped(self) -> dict[Node, Node]:
        """Zero for each flux control that does not cross an open wall, as it does at a value."""
        valued = [index for index, wall in self.stated.items() if wall.kind == "value"]
        opened = (k for k in self.indices if not self.closed[k] and not self._carried[k])
        return {self.pushes[k]: ZERO for k in opened if k not in valued}

    @cached_property
    def rates(self) -> list[Node]:
        """The rates on the wall, where a field's own flux control vanishes but at a value."""
        valued = [index for index, wall in self.stated.items() if wall.kind == "value"]
        pushes = (push for k, push in enumerate(self.pushes) if k not in valued)
        idle = {} if self.problem.model.shared_flux else dict.fromkeys(pushes, ZERO)
        return graph.replaced([*self.problem.rates, *self.problem.equations], idle)

    @cached_property
    def conditions(self) -> list[Node]:
        """Everything that vanishes on the wall."""
        return list(dict.fromkeys(x for index in self.indices for x in self.conditions_of(index)))

    def conditions_of(self, index: int) -> list[Node]:
        """What vanishes on the wall for one field."""
        field, found = self.fields[index], []
        wall, push = self.stated.get(index), self.pushes[index]
        is_pushed = self.stopped.get(push, push) is not ZERO and not self._carried[index]
        has_value = wall is not None and wall.kind == "value"
        if self.closed[index]:
            slopes = (self._order(self._passive[index], each) for each in self.fields)
            if is_pushed or max(slopes) > 0:
                found.append(self.flux(index))
        # The field is odd about a stated value, and otherwise even.
        order, is_in_closed_flux = self._highest(index)
        count = max(order // 2 - is_in_closed_flux, wall is not None)
        for k in range(count):
            across = 2 * k + (not has_value)
            trace = graph.partial(field, *[self.side.axis] * across) * self.side.sign**across
            found.append(trace - self.problem.lower(wall.expr) if wall and k == 0 else trace)
        return found

    @cached_property
    def fixed_pushes(self) -> list[Node]:
        """The flux controls that a closed wall determines, for want of a slope to determine."""
        closed = [k for k in self.indices if self.closed[k] and not self._carried[k]]
        sloped = [k for k in closed if self._order(self._passive[k], self.fields[k]) > 0]
        return [self.pushes[k] for k in closed if k not in sloped]

    @cached_property
    def odd(self) -> list[int]:
        """The fields whose own physics is of odd order, with no flux control to smooth it."""
        found = []
        for index, field in enumerate(self.problem.state):
            in_flux = 1 + self._order(self._passive[index], field)
            own = max(in_flux, self._order(self.balances[index].source, field), 0)
            if own % 2 and own == self._highest(index)[0] and self.pushes[index] is ZERO:
                found.append(index)
        return found

    @cached_property
    def is_overdetermined(self) -> bool:
        """Whether there are more conditions than the fields' orders and the pushes can meet."""
        by_fields = sum(self._highest(index)[0] // 2 for index in self.indices)
        rates = (*self.problem.rates, *self.problem.equations)
        orders = (max(self._order(rate, x) for x in self.fields) for rate in rates)
        room = min(by_fields, sum(int(max(order, 0)) // 2 for order in orders))
        return len(self.conditions) > room + len(self.odd) + len(set(self.fixed_pushes) - {ZERO})

    def _order(self, expr: Node, field: Node) -> float:
        return order_along(expr, field, self.side.axis)

    def _is_closed(self, index: int) -> bool:
        """Whether J·n = 0. That is the default, and the second condition at fourth order."""
        flux, field = self._passive[index], self.fields[index]
        if index in self.stated:
            return self._order(flux, field) >= 3
        if field in self.problem.auxiliary:
            return self._order(flux, field) >= 1
        is_moved = self._speeds[index] is not ZERO and not self._carried[index]
        follows_others = holds(flux, [self.fields[k] for k in self.stated])
        return is_moved or holds(flux, [field]) or not follows_others

    def _highest(self, index: int) -> tuple[int, bool]:
        """The order of all the physics in one field, and whether a closed flux has that order."""
        field = self.fields[index]
        in_fluxes = [1 + self._order(flux, field) for flux in self._passive]
        order = max(0, *in_fluxes, *(self._order(each.source, field) for each in self.balances))
        carriers = [k for k in self.indices if in_fluxes[k] == order]
        if index in carriers:
            return int(order), self.closed[index]
        return int(order), any(self.closed[k] for k in carriers)
