"""The first variation on one wall, and the costate's conditions that make it vanish.

A field whose equation has no derivative across the wall obeys that equation on the wall too, so its
trace is not free. If the conditions would be too many without it, the equation is adjoined there
with a wall costate η. For q_t = w this says that δw = ∂ₜδq.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import sympy as sp

from bridge_theory.calculus.balance import order_along
from bridge_theory.calculus.derivatives import derivative, substitute
from bridge_theory.calculus.operators import Convolve, Div, Nonlocal, Partial, wall_integral
from bridge_theory.calculus.tidy import is_zero
from bridge_theory.calculus.variation import ByParts
from bridge_theory.derivation.measures import Steering
from bridge_theory.derivation.walls.solving import is_among, reduced, solved
from bridge_theory.derivation.walls.state import StateConditions
from bridge_theory.derivation.walls.traces import Face, Terms, add
from bridge_theory.errors import InputError
from bridge_theory.models.symbols import TIME, name_of

if TYPE_CHECKING:
    from bridge_theory.derivation.walls.weak_form import WeakForm

_MOST_ELIMINATIONS = 12  # Each removes one order of derivative, and a model has at most eight.
Product = tuple[sp.Expr, sp.Expr]  # (c, g), for a term c g whose c is not varied.


class _Variation(NamedTuple):
    """The `terms` in the free traces, from the `products` that the Lagrangian has on the wall."""

    terms: Terms
    products: list[Product]
    wall_costates: dict[sp.Expr, sp.Expr]


class Side:
    """One wall: its `face`, the `state`'s conditions there, and the costate's."""

    def __init__(self, weak: "WeakForm", axis: int, end: int) -> None:
        self.weak, self.space, self.fields = weak, weak.space, weak.fields
        physics = weak.physics
        pushes = (self.space.along(u, axis) for u in physics.fluxes if u != 0)
        sources = (source for source in physics.sources if source != 0)
        self._controls = [*weak.inputs, *dict.fromkeys(pushes), *sources]
        costates = (*weak.duals, *weak.wall_costates.values())
        self.face = Face(self.space, axis, end, [*self.fields, *self._controls], costates)
        self.name, self.state = self.face.name, StateConditions(weak, self.face)

    @property
    def terms(self) -> Terms:
        """The wall's part of the first variation, in the traces that are free there."""
        return self._variation.terms

    @property
    def conditions(self) -> list[sp.Expr]:
        """What must vanish on this wall for the Lagrangian to be stationary."""
        return [substitute(condition, self.held) for condition in self._solved[0]]

    @property
    def wall_costates(self) -> dict[sp.Expr, sp.Expr]:
        """η for each field that needs one: its formula, or else a function of its own."""
        return self._variation.wall_costates

    @cached_property
    def held(self) -> dict[sp.Expr, sp.Expr]:
        """The controls that are taken as given on this wall, each with a stand-in.

        A control's value on the wall costs nothing. If it acted there, varying it would add a
        condition that the costate's equation has no room for.
        """
        return {control: self.weak.stand_ins[control] for control in self._solved[2]}

    @cached_property
    def outflow(self) -> list[Product]:
        """−Λ J·n, for each field whose flux crosses this wall."""
        face = self.face
        return [
            (-face.sign * costate, self.space.along(self.state.crossing(index), face.axis))
            for index, costate in enumerate(self.weak.duals)
            if not self.state.is_closed(index)
        ]

    @property
    def products(self) -> list[Product]:
        """The Lagrangian's terms on this wall, with the state's conditions adjoined."""
        return self._variation.products

    def inflow(self, index: int) -> sp.Expr:
        """−∮ J·n of one field, through this wall."""
        if self.state.is_closed(index):
            return sp.S.Zero
        face, flux = self.face, self.space.along(self.state.crossing(index), self.face.axis)
        return face.total(face.simplified(-face.sign * flux, self.state.identities))

    @property
    def natural(self) -> list[tuple[sp.Expr, int, sp.Expr]]:
        """Each trace of an input whose derivatives have a cost, with its coefficient."""
        terms = ((*trace, x) for trace, x in self.terms.items() if trace[0] in self.weak.smooth)
        return [(a, order, y) for a, order, x in terms if (y := self._simplified(x)) != 0]

    def force(self, control: sp.Expr) -> sp.Expr:
        """What this wall adds to the derivative of the Lagrangian by a uniform input."""
        return self.face.total(self._simplified(self.terms.get((control, 0), sp.S.Zero)))

    def slope(self, parameter: sp.Expr, change: sp.Expr) -> sp.Expr:
        """The same for a parameter, in which the interior was not integrated by parts."""
        changes = (
            coefficient * self.space.change(expr, {parameter: change})
            for coefficient, expr in self._variation.products
        )
        return self.face.total(self._simplified(sp.Add(*changes)))

    def hamiltonian(self, steer: Steering) -> sp.Expr:
        """What the Hamiltonian's density leaves out, for a state and a costate that fit the wall.

        That density has moved ∇·(m (v + u)) onto Λ, but not a divergence in the reaction.
        """
        terms = [eta * self._rates[field] for field, eta in self.wall_costates.items()]
        for index, costate in enumerate(self.weak.physics.costates):
            closed = self.state.is_closed(index)
            if self.weak.balances[index][0] or not closed:
                controlled = closed or 0 in self.state.prescribed(index)
                moved = self.space.along(self.weak.transported(index, controlled), self.face.axis)
                terms.append(-self.face.sign * costate * moved)
        return self._simplified(steer(substitute(sp.Add(*terms), self.held)))

    def left_by(
        self, density: sp.Expr, fields: Iterable[sp.Expr], products: Sequence[Product]
    ) -> Terms:
        """What varying `fields` in ∫ `density`, and in this wall's `products`, leaves here."""
        terms: Terms = {}
        for field in fields:
            add(terms, self._by_parts(self.space.by_parts(density, field)[0], field))
            for product in products:
                add(terms, self.face.varied(*product, field))
        return self._admissible(terms, [])[0]

    @cached_property
    def nonlocal_density(self) -> sp.Expr:
        """The wall's terms in δ(K ∗ f) and δ∫f, as densities in f, which varies in the interior."""
        face, terms = self.face, []
        for (node, order), coefficient in self.terms.items():
            if isinstance(node, Nonlocal):
                kernel = node.args[0] if isinstance(node, Convolve) else sp.S.One
                kernel = self.space.reflected(derivative(kernel, *[face.x] * order))
                weight = self._simplified(coefficient)
                terms.append(wall_integral(kernel, weight, face.x, face.position) * node.args[-1])
        return sp.Add(*terms)

    @cached_property
    def _variation(self) -> _Variation:
        plain = self._adjoining({})
        local = [x for x in self.fields if self._is_local(self._rates[x])]
        if not local or not plain.terms:
            return plain
        full = self._adjoining({field: self.weak.wall_costates[field] for field in local})
        coefficients = sp.Tuple(*self._of_fields(full.terms))
        room = len(coefficients) - sum(map(coefficients.has, full.wall_costates.values()))
        conditions, _ = solved(self.face, self._of_fields(plain.terms), self.state.identities)
        return plain if len(conditions) <= room else self._eliminated(full)

    def _adjoining(self, wall_costates: dict[sp.Expr, sp.Expr]) -> _Variation:
        """The variation, with η (rate − φ_t) added for each field that is given an η."""
        terms: Terms = {}
        for unknown, steps in self.weak.steps.items():
            add(terms, self._by_parts(steps, unknown))
        products = list(self.outflow)
        for field, eta in wall_costates.items():
            products.append((eta, self._rates[field]))
            if field in self.weak.model.fields:
                add(terms, {(field, 0): Partial(eta, TIME)})
        for product in products:
            add(terms, self._varied(*product))
        return _Variation(*self._admissible(terms, products), wall_costates)

    def _eliminated(self, variation: _Variation) -> _Variation:
        """Put in each η that an algebraic equation gives, and zero for each that nothing drives."""
        terms, products, etas = variation
        while (found := self._next_known(terms, etas)) is not None:

            def put_in(expr: sp.Expr, values: dict[sp.Expr, sp.Expr] = found) -> sp.Expr:
                expr = self.space.compact(substitute(expr, values), keep=lambda _: True)
                return self.face.simplified(expr, self.state.identities)

            terms = {trace: new for trace, old in terms.items() if (new := put_in(old)) != 0}
            etas = {field: new for field, old in etas.items() if (new := put_in(old)) != 0}
            products = [(put_in(coefficient), expr) for coefficient, expr in products]
        for field, eta in etas.items():
            is_open = eta == self.weak.wall_costates[field] and sp.Tuple(*terms.values()).has(eta)
            if is_open and (field, 0) in self.state.constraints:  # No equation is left for it.
                raise InputError(
                    f"on the wall {self.name}, the condition on {name_of(field)} and those of the "
                    "fields in its rate are too many. State a condition for each of them."
                )
        return _Variation(terms, products, etas)

    def _next_known(
        self, terms: Terms, etas: dict[sp.Expr, sp.Expr]
    ) -> dict[sp.Expr, sp.Expr] | None:
        unknown = {field: x for field, x in etas.items() if x == self.weak.wall_costates[field]}
        for field, eta in unknown.items():
            own = terms.get((field, 0))
            others = (x for x in self.face.costates if x != eta)
            if own is not None and not own.has(*others):
                return {eta: sp.S.Zero}
            for index, other in enumerate(self.fields):
                equation = terms.get((other, 0), sp.S.Zero)
                if other == field or self.state.is_differentiated(index) or not equation.has(eta):
                    continue
                if not any(x.has(eta) for x in equation.atoms(Partial)):
                    rest = substitute(equation, {eta: sp.S.Zero})
                    return {eta: -rest / derivative(equation, eta)}
        return None

    @cached_property
    def _solved(self) -> tuple[list[sp.Expr], dict[sp.Expr, sp.Expr], list[sp.Expr]]:
        """The conditions, every identity that they and the state's allow, and the held controls."""
        face, held = self.face, list[sp.Expr]()
        conditions, known = solved(face, self._of_fields(self.terms), self.state.identities)
        for (control, _), coefficient in self.terms.items():
            if control not in self._controls or control.args == (TIME,):
                continue
            if control in self.weak.smooth:
                continue
            needed = reduced(face, coefficient, known)
            if needed == 0 or is_among(needed, conditions):
                continue
            # The rate of an η determines that η, and is no condition on a costate.
            etas = [Partial(x, TIME) for x in self.weak.wall_costates.values() if not needed.has(x)]
            taken = sp.Tuple(*(x for x in conditions if not x.has(*etas)))
            if taken.has(*filter(needed.has, face.costates)):
                held.append(control)
            else:
                conditions, known = solved(face, [*conditions, needed], self.state.identities)
        held += [self._stopped[field] for field in self.wall_costates if field in self._stopped]
        return conditions, known, list(dict.fromkeys(held))

    def _of_fields(self, terms: Terms) -> list[sp.Expr]:
        """The coefficients of the fields' traces, from the highest derivative down."""
        ordered = sorted(terms.items(), key=lambda item: -item[0][1])
        return [coefficient for (unknown, _), coefficient in ordered if unknown in self.fields]

    def _simplified(self, expr: sp.Expr) -> sp.Expr:
        return substitute(self.face.simplified(expr, self._solved[1]), self.held)

    @cached_property
    def _rates(self) -> dict[sp.Expr, sp.Expr]:
        """The fields' rates on this wall, beside which a stopped flux control vanishes."""
        idle = dict.fromkeys(self._stopped.values(), sp.S.Zero)
        rates = (self.space.compact(rate) for rate in self.weak.rates)
        return {
            field: self.space.compact(substitute(rate, idle))
            for field, rate in zip(self.fields, rates, strict=True)
        }

    @cached_property
    def _stopped(self) -> dict[sp.Expr, sp.Expr]:
        """The component of each field's own flux control that may not cross this wall."""
        if self.weak.model.shared_flux:
            return {}
        return {
            self.fields[k]: self.space.along(flux, self.face.axis)
            for k, flux in enumerate(self.weak.physics.fluxes)
            if flux != 0 and 0 not in self.state.prescribed(k)
        }

    def _is_local(self, rate: sp.Expr) -> bool:
        """A flux that only runs along the wall has a divergence with no derivative across it."""
        space, along = self.space, {}
        for node in rate.atoms(Div):
            parts = [space.along(node.args[0], k) for k in range(len(space.coordinates))]
            if parts[self.face.axis] == 0:
                along[node] = sp.Add(*map(space.partial, parts, space.coordinates))
        rate = substitute(rate, along)
        return all(order_along(rate, each, self.face.x) <= 0 for each in self.face.varying)

    def _by_parts(self, steps: Sequence[ByParts], unknown: sp.Expr) -> Terms:
        terms: Terms = {}
        for step in steps:
            step = step._replace(multiplier=self.weak.physics.unlabelled(step.multiplier))
            for coefficient, operand in self.face.left_by(step):
                add(terms, self.face.varied(coefficient, operand, unknown))
        return terms

    def _varied(self, coefficient: sp.Expr, expr: sp.Expr) -> Terms:
        terms: Terms = {}
        for unknown in self.face.varying:
            add(terms, self.face.varied(coefficient, expr, unknown))
        return terms

    def _admissible(self, terms: Terms, products: list[Product]) -> tuple[Terms, list[Product]]:
        """Remove the traces that the state's conditions determine, by adjoining those."""
        face, fixing, products = self.face, self.state.constraints, list(products)
        for _ in range(_MOST_ELIMINATIONS):
            terms = {trace: face.simplified(c, self.state.identities) for trace, c in terms.items()}
            terms = {trace: c for trace, c in terms.items() if c != 0}
            if not (tied := [trace for trace in terms if trace in fixing]):
                return terms, products
            order = max(order for _, order in tied)
            traces = [trace for trace in fixing if trace[1] == order]
            constraints = [fixing[trace] for trace in traces]
            slopes = sp.Matrix(
                [[face.varied(1, c, x[0]).get(x, 0) for c in constraints] for x in traces]
            )
            if is_zero(slopes.det("berkowitz")):
                break
            multiples = slopes.LUsolve(-sp.Matrix([terms.get(trace, 0) for trace in traces]))
            for product in zip(multiples, constraints, strict=True):
                products.append(product)
                add(terms, self._varied(*product))
            terms = {trace: c for trace, c in terms.items() if trace not in traces}
        raise InputError(
            "the state's conditions do not determine the fields' slopes on a wall. State a value "
            "or a gradient for each field under [walls]."
        )
