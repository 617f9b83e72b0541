"""The Lagrangian of a field problem, with a multiplier for each condition on each wall.

It is ∫ (cost + J·∇Λ + Λ s), and on each wall −Λ J·n where J crosses it, μ times each of the state's
conditions, and η (rate − φ_t) for each field whose equation has no derivative across that wall.
A costate fits a wall just if there are multipliers for which the variation on the wall vanishes.
An auxiliary equation is taken as the rate of a field with no φ_t, which nothing transports.
"""

from collections.abc import Sequence
from functools import cached_property

from bridge_theory.checking.reference import graph
from bridge_theory.checking.reference.differentiation import (
    Term,
    WallVariation,
    variation,
    wall_variation,
)
from bridge_theory.checking.reference.fields import FieldProblem
from bridge_theory.checking.reference.graph import ONE, TIME_AXIS, ZERO, Node, Side
from bridge_theory.checking.walls.conventions import Balance, StateOnWall, holds, order_along


class Lagrangian:
    """The interior's `density` in its weak form, and the `walls`."""

    def __init__(self, problem: FieldProblem) -> None:
        self.problem = problem
        self.balances = list(map(Balance, [*problem.reactions, *problem.equations], problem.fields))
        self.local_controls = [x for c in problem.controls if not c.is_uniform for x in c.leaves]
        self.unknowns = [*problem.fields, *self.local_controls]
        slopes = [x for x in graph.ordered([problem.cost]) if x.op is graph.Op.PARTIAL]
        inputs = (c.leaves[0] for c in problem.controls if c.input and not c.is_uniform)
        # An input whose derivatives have a cost has conditions of its own on the walls.
        self.smooth_inputs = [x for x in inputs if any(holds(slope, [x]) for slope in slopes)]

    @cached_property
    def walls(self) -> list["Wall"]:
        """Every wall of the box."""
        return [Wall(self, side) for side in self.problem.space.points.sides]

    @cached_property
    def density(self) -> Node:
        """The cost plus Σ J·∇Λ + Λ s."""
        reactions = []
        for costate, balance in zip(self.problem.duals, self.balances, strict=True):
            moved = (
                -flux * graph.weighted_partial(g * costate, axis, costate.angles)
                for g, axis, flux in balance.divergences
            )
            reactions += [costate * balance.source, *moved]
        return self._without_reactions + graph.add(reactions)

    @cached_property
    def hamiltonian(self) -> Node:
        """The density of H, in which the transport alone is integrated by parts."""
        problem = self.problem
        made = graph.dot(problem.duals, [*problem.reactions, *problem.equations])
        return self._without_reactions + made

    @cached_property
    def fluxes(self) -> dict[int, list[Term]]:
        """What varying `density` leaves on the walls across each axis."""
        return variation([(ONE, self.density)], self.unknowns).fluxes

    def from_walls(self, unknowns: Sequence[Node]) -> list[Node]:
        """What integrals and convolutions on the walls add to the variation in the interior."""
        terms = [term for wall in self.walls for term in wall.variation.inside]
        return variation(terms, unknowns).slopes

    @cached_property
    def _without_reactions(self) -> Node:
        problem, terms = self.problem, [self.problem.cost]
        for index, costate in enumerate(problem.costate):
            terms.append(graph.dot(problem.transported(index), problem.space.grad(costate)))
            terms.append(costate * (problem.sources[index] - problem.advection(index)))
        return graph.add(terms)


class Wall:
    """One wall. `multipliers` are the μ, and `costates` maps the index of a field to its η."""

    def __init__(self, lagrangian: Lagrangian, side: Side) -> None:
        self.lagrangian, self.problem, self.side = lagrangian, lagrangian.problem, side
        self.state = StateOnWall(self.problem, lagrangian.balances, side)
        self.name = self.state.name
        axes = set(self.problem.space.axes) - {side.axis}
        count = len(self.state.conditions)
        self.multipliers = [graph.leaf(("multiplier", k), axes) for k in range(count)]

    @cached_property
    def costates(self) -> dict[int, Node]:
        """η is needed only if the trace of some field with a local equation is varied."""
        problem = self.problem
        local = [k for k, rate in enumerate(self.state.rates) if not self._differentiates(rate)]
        if not local:
            return {}
        varied = {unknown for unknown, _ in self._varied(self._plain_density).slopes}
        if varied.isdisjoint(problem.fields[k] for k in local):
            return {}
        names = {k: problem.own(f"eta_{problem.fields[k].detail}") for k in local}
        return {k: problem.like(problem.fields[k], name) for k, name in names.items()}

    @cached_property
    def state_equations(self) -> list[Node]:
        """The state's conditions, and the equations that hold on the wall as they do inside."""
        return [*self.state.conditions, *map(self._residual, self.costates)]

    @cached_property
    def density(self) -> Node:
        """The wall's part of the Lagrangian."""
        adjoined = (eta * self._residual(index) for index, eta in self.costates.items())
        return graph.add([self._plain_density, *adjoined])

    @cached_property
    def hamiltonian(self) -> Node:
        """The wall's part of H. A closed wall stops the transport if that is all of J."""
        problem, terms = self.problem, []
        for index, costate in enumerate(problem.costate):
            has_more = self.lagrangian.balances[index].flux(self.side.axis) is not ZERO
            if has_more or not self.state.closed[index]:
                moved = problem.transported(index)[self.side.axis - 1]
                terms.append(costate * moved * -self.side.sign)
        terms += [eta * self.state.rates[k] for k, eta in self.costates.items()]
        return graph.replaced([graph.add(terms)], self.state.stopped)[0]

    @cached_property
    def variation(self) -> WallVariation:
        """The first variation on this wall."""
        return self._varied(self.density)

    @cached_property
    def equations(self) -> list[Node]:
        """The coefficients of the fields' traces, and of each flux control that a wall fixes."""
        return self._coefficients([*self.problem.fields, *self.state.fixed_pushes])

    @cached_property
    def on_costates(self) -> list[Node]:
        """The coefficients of the other controls' traces that hold a costate or a multiplier.

        A control's value on a wall costs nothing. It is varied only if that constrains no costate
        which already has a condition there, and is otherwise taken as given.
        """
        duals = [*self.problem.duals, *self.multipliers]
        return [each for each in self._of_controls if holds(each, duals)]

    @cached_property
    def on_etas(self) -> list[Node]:
        """Those that hold an η, which may be varied if the η meet no costate in any equation.

        That is so when a cost of ∇φ is the wall's only term.
        """
        etas, duals = list(self.costates.values()), [*self.problem.duals, *self.multipliers]
        if any(holds(each, etas) and holds(each, duals) for each in self.equations):
            return []
        return [each for each in self._of_controls if not holds(each, duals)]

    @property
    def _of_controls(self) -> list[Node]:
        fixed = [*self.state.fixed_pushes, *self.lagrangian.smooth_inputs]
        return self._coefficients([x for x in self.lagrangian.local_controls if x not in fixed])

    def _coefficients(self, unknowns: Sequence[Node]) -> list[Node]:
        varied = set(unknowns).difference(self.state.stopped)
        found = [x for (unknown, _), x in self.variation.slopes.items() if unknown in varied]
        return graph.replaced(found, self.state.stopped)

    @cached_property
    def _plain_density(self) -> Node:
        crossing = (
            costate * self.state.flux(index) * -self.side.sign
            for index, costate in enumerate(self.problem.duals)
            if not self.state.closed[index]
        )
        return graph.add([*crossing, graph.dot(self.multipliers, self.state.conditions)])

    def _varied(self, density: Node) -> WallVariation:
        left = self.lagrangian.fluxes.get(self.side.axis, [])
        terms = [(weight * self.side.sign, operand) for weight, operand in left]
        if density is not ZERO:
            terms.append((ONE, density))
        return wall_variation(terms, self.lagrangian.unknowns, self.side)

    def _residual(self, index: int) -> Node:
        if index >= len(self.problem.state):
            return self.state.rates[index]
        return self.state.rates[index] - graph.partial(self.problem.state[index], TIME_AXIS)

    def _differentiates(self, rate: Node) -> bool:
        unknowns = self.lagrangian.unknowns
        return any(order_along(rate, each, self.side.axis) > 0 for each in unknowns)
