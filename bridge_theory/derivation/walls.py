"""The terms that integration by parts leaves on the walls, and the conditions that remove them.

The dynamics are written as φ_t + ∇·J = s. Moving the divergence onto Λ leaves −Λ J·n, which is zero
on a closed wall. Varying what remains leaves multiples of δφ and of its normal derivatives. The
state's conditions fix some of these, and each of the others must have a zero coefficient.
"""

from collections.abc import Iterable
from functools import cached_property

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus.balance import conservation_form, is_closed, order_along
from bridge_theory.calculus.derivatives import (
    Operator,
    as_call,
    derivative,
    operands,
    rebuild,
    size,
    substitute,
)
from bridge_theory.calculus.operators import (
    Convolve,
    Div,
    DomainIntegral,
    Dot,
    Grad,
    Laplacian,
    Partial,
    Vector,
    WallIntegral,
    is_vector,
    named,
    wall_integral,
)
from bridge_theory.calculus.tidy import collected, common_factor, expanded, is_zero, tidy
from bridge_theory.calculus.variation import ByParts, leaves
from bridge_theory.derivation.field_physics import FieldPhysics
from bridge_theory.errors import InputError
from bridge_theory.models.inputs import is_affine
from bridge_theory.models.symbols import TIME
from bridge_theory.models.walls import SIDES

Jet = tuple[sp.Expr, int]  # What is varied, and how often it is differentiated across the wall.
Form = dict[Jet, sp.Expr]  # The coefficient of each variation.
_MOST_ELIMINATIONS = 12
_LONG_MULTIPLIER = 150  # Nodes.


class WeakForm:
    """The cost plus Σ Λ φ_t with every divergence moved onto Λ, and its integrations by parts."""

    def __init__(self, physics: FieldPhysics) -> None:
        self.physics, self.space, self.model = physics, physics.space, physics.model
        self.inputs = [each.variable for each in self.model.inputs]
        self._labels: dict[sp.Expr, sp.Expr] = {}
        self.balances = [
            conservation_form(reaction, field, self.space)
            for reaction, field in zip(physics.reactions, self.model.fields, strict=True)
        ]

    @cached_property
    def density(self) -> sp.Expr:
        """J·∇Λ + Λ s for each field, and the cost but for that of the uniform inputs."""
        physics, space, paired = self.physics, self.space, []
        for costate, reaction, (fluxes, source) in zip(
            physics.costates, physics.reactions, self.balances, strict=True
        ):
            moved = (space.dot(flux, space.grad(g * costate)) for g, flux in fluxes)
            paired.append(costate * (source if fluxes else reaction) - sp.Add(*moved))
        pairing = physics.pairing(physics.fluxes, physics.sources, reacting=False)
        return physics.unlabelled(physics.cost + pairing + sp.Add(*paired))

    @cached_property
    def steps(self) -> dict[sp.Expr, list[ByParts]]:
        """The integrations by parts in the variation along each field and each input."""
        return {unknown: steps for unknown, (steps, _) in self._variations.items()}

    @property
    def multipliers(self) -> list[sp.Expr]:
        """The multipliers in `steps` that are long enough to stand under labels."""
        return list(self._labels.values()) if self.steps else []

    def variation(self, field: sp.Expr) -> sp.Expr:
        """δ/δφ of the integral of `density`, in terms of `multipliers`."""
        return self._variations[field][1] + self.from_walls(field)

    @cached_property
    def sides(self) -> list["Side"]:
        """Every wall of the box."""
        axes = [k for k in range(len(self.model.coordinates)) if not self.model.is_periodic(k)]
        return [Side(self, axis, end) for axis in axes for end in (0, 1)]

    @cached_property
    def failure(self) -> str:
        """Why the costate's wall conditions cannot be found, or nothing."""
        try:
            for side in self.sides:
                _ = side.conditions
        except InputError as error:
            return str(error)
        return ""

    @property
    def is_crossed(self) -> bool:
        """Whether a divergence in some reaction carries anything through a wall."""
        moving = [k for k, (fluxes, _) in enumerate(self.balances) if fluxes]
        return any(not side.is_closed(k) for side in self.sides for k in moving)

    def flux(self, index: int, controlled: bool = True) -> sp.Expr:
        """J of one field."""
        physics = self.physics
        motion = physics.velocities[index] + (physics.fluxes[index] if controlled else 0)
        moved = physics.unlabelled(physics.mobilities[index] * motion)
        return self.space.merged(moved - sp.Add(*(g * flux for g, flux in self.balances[index][0])))

    def from_walls(self, unknown: sp.Expr) -> sp.Expr:
        """What the walls add to the variation along `unknown`, through a nonlocal term."""
        if not self.density.has(Convolve, DomainIntegral):
            return sp.S.Zero
        spread = sp.Add(*(side.nonlocal_density for side in self.sides))
        return self.space.vary(spread, unknown, spread.atoms(WallIntegral))

    @cached_property
    def _variations(self) -> dict[sp.Expr, tuple[list[ByParts], sp.Expr]]:
        unknowns = (*self.model.fields, *self.inputs)
        return {each: self.space.by_parts(self.density, each, self._named) for each in unknowns}

    def _named(self, multiplier: sp.Expr) -> sp.Expr:
        """A long multiplier under a label, as a combination of the costate's derivatives."""
        space, axes = self.space, range(len(self.space.coordinates))
        if size(multiplier) < _LONG_MULTIPLIER:
            return multiplier
        if is_vector(multiplier):
            return Vector(*(self._named(space.along(multiplier, axis)) for axis in axes))
        if multiplier not in self._labels:
            value, costates = space.compact(multiplier, keep=lambda _: True), self.physics.costates
            products = {
                dot: sp.Add(*(sp.Mul(*(space.along(v, axis) for v in dot.args)) for axis in axes))
                for dot in leaves(value)
                if isinstance(dot, Dot) and dot.has(*costates)
            }
            opened = substitute(value, products)
            slopes = {x: tidy(derivative(opened, x)) for x in leaves(opened) if x.has(*costates)}
            if is_affine([opened], slopes):
                value = substitute(opened, dict.fromkeys(slopes, sp.S.Zero))
                value += sp.Add(*(x * slope for x, slope in slopes.items()))
            label = self.physics.notation.own("M", str(len(self._labels) + 1))
            self._labels[multiplier] = named(label, value)
        return self._labels[multiplier]


class Side:
    """One wall. An expression "on the wall" holds derivatives across it as `Partial` along `x`."""

    def __init__(self, weak: WeakForm, axis: int, end: int) -> None:
        self.weak, self.space, self.model = weak, weak.space, weak.model
        self.axis, self.sign, self.x = axis, 2 * end - 1, weak.model.coordinates[axis]
        self.name, self.position = f"{self.x.name}_{SIDES[end]}", sp.S(self.space.box[axis][end])
        self.stated = {w.field: w for w in self.model.walls if (w.axis, w.side) == (axis, end)}
        self.costates = weak.physics.costates

    def is_closed(self, index: int) -> bool:
        """Whether J·n = 0 for one field. That is the second condition of fourth-order physics."""
        fields, physics = self.model.fields, self.weak.physics
        speed = self.space.along(physics.velocities[index], self.axis)
        moved = speed != 0 and not physics.carried[index]
        stated = [fields[k] for k in self.stated]
        return is_closed(self._passive_fluxes[index], moved, fields[index], self.x, stated)

    def prescribed(self, index: int) -> dict[int, sp.Expr]:
        """The derivatives of one field along the outward normal that are given, by their order.

        Physics of order 2n takes n conditions, of which one may be that a flux stops. The rest say
        that the field is odd about a given value, and otherwise even, as on the grid.
        """
        order, in_closed_flux = self._highest(index)
        wall, count = self.stated.get(index), order // 2 - in_closed_flux
        first = 0 if wall and wall.kind == "value" else 1
        found = {first + 2 * k: sp.S.Zero for k in range(count)}
        return found | ({first: wall.expr} if wall else {})

    @property
    def is_odd(self) -> bool:
        """Whether some field's own physics is of odd order, and no flux control smooths it."""
        for k, field in enumerate(self.model.fields):
            order = max(self._order(k), order_along(self.weak.balances[k][1], field, self.x), 0)
            if order % 2 and order == self._highest(k)[0] and self.weak.physics.fluxes[k] == 0:
                return True
        return False

    @cached_property
    def form(self) -> Form:
        """The wall's term in the first variation, in the variations that are free there."""
        terms = [
            (coefficient, operand, unknown)
            for unknown, steps in self.weak.steps.items()
            for step in steps
            for coefficient, operand in self._left_by(step)
        ]
        for index, costate in enumerate(self.costates):
            if not self.is_closed(index):
                flux = self.space.along(self._crossing(index), self.axis)
                terms += [(-self.sign * costate, flux, each) for each in self._unknowns]
        return self._admissible(terms)

    @cached_property
    def conditions(self) -> list[sp.Expr]:
        """What must vanish on this wall for the Lagrangian to be stationary."""
        return self._solved[0]

    def force(self, variable: sp.Expr) -> sp.Expr:
        """What this wall adds to the derivative of the Lagrangian by a uniform input."""
        coefficient = self._on_wall(self.form.get((variable, 0), sp.S.Zero), self._solved[1])
        return wall_integral(sp.S.One, coefficient, self.x, self.position)

    def left_by(self, density: sp.Expr, fields: Iterable[sp.Expr]) -> Form:
        """The term that varying `fields` in ∫ `density` leaves on this wall."""
        return self._admissible(
            (coefficient, operand, field)
            for field in fields
            for step in self.space.by_parts(density, field)[0]
            for coefficient, operand in self._left_by(step)
        )

    @cached_property
    def nonlocal_density(self) -> sp.Expr:
        """The wall's terms in δ(K ∗ f) and δ∫f, as densities in f, which varies in the interior."""
        terms = []
        for (node, order), coefficient in self.form.items():
            if isinstance(node, Convolve | DomainIntegral):
                kernel = node.args[0] if isinstance(node, Convolve) else sp.S.One
                kernel = self.space.reflected(derivative(kernel, *[self.x] * order))
                weight = self._on_wall(coefficient, self._solved[1])
                terms.append(wall_integral(kernel, weight, self.x, self.position) * node.args[-1])
        return sp.Add(*terms)

    @cached_property
    def _passive_fluxes(self) -> list[sp.Expr]:
        fluxes = (self.weak.flux(k, controlled=False) for k in range(len(self.costates)))
        return [self.space.along(flux, self.axis) for flux in fluxes]

    def _order(self, index: int) -> float:
        return 1 + order_along(self._passive_fluxes[index], self.model.fields[index], self.x)

    def _highest(self, index: int) -> tuple[int, bool]:
        """The order of all the physics in one field, and whether a closed flux has that order."""
        field = self.model.fields[index]
        fluxes = [
            (1 + order_along(flux, field, self.x), self.is_closed(k))
            for k, flux in enumerate(self._passive_fluxes)
        ]
        sources = [(order_along(source, field, self.x), False) for _, source in self.weak.balances]
        order, closed = max(fluxes + sources)
        return int(max(order, 0)), fluxes[index][1] if fluxes[index][0] == order else closed

    def _crossing(self, index: int) -> sp.Expr:
        """The flux through an open wall. The control crosses it only where the value is given."""
        return self.weak.flux(index, controlled=0 in self.prescribed(index))

    @cached_property
    def _unknowns(self) -> list[sp.Expr]:
        controls = (self.space.along(u, self.axis) for u in self.weak.physics.fluxes if u != 0)
        return [*self.model.fields, *self.weak.inputs, *dict.fromkeys(controls)]

    def _left_by(self, step: ByParts) -> list[tuple[sp.Expr, sp.Expr]]:
        """The boundary term of one step, as pairs (c, g) for c δg."""
        space, x, inner, outward = self.space, self.x, step.operator.args[0], self.sign
        weight = outward * step.multiplier
        if isinstance(step.operator, Laplacian):
            return [(weight, space.partial(inner, x)), (-space.partial(weight, x), inner)]
        if isinstance(step.operator, Div):
            return [(weight, space.along(inner, self.axis))]
        if isinstance(step.operator, Grad):
            return [(outward * space.along(step.multiplier, self.axis), inner)]
        return [(weight, inner)] if step.operator.args[1] == x else []

    def _varied(self, coefficient: sp.Expr, expr: sp.Expr, unknown: sp.Expr) -> Form:
        """`coefficient` · δ`expr`, with derivatives along the wall moved onto the coefficient."""
        if coefficient == 0 or not expr.has(unknown):
            return {}
        space, axes = self.space, self.space.coordinates
        found: Form = {}
        whole = {
            node: sp.Function(f"nonlocal {k}", real=True)(TIME, *axes * isinstance(node, Convolve))
            for k, node in enumerate(sp.ordered(expr.atoms(Convolve, DomainIntegral)))
        }
        plain, back = space.explicit(substitute(expr, whole)), {v: k for k, v in whole.items()}
        calls = {}
        for node in sp.ordered(plain.atoms(AppliedUndef, sp.Derivative)):
            call = as_call(node)
            if call and call.arguments[0] == TIME and set(call.arguments[1:]) <= set(axes):
                base = call.function(*call.arguments)
                calls[node] = back.get(base, base), getattr(node, "variables", ())
        compact = {node: self._along(*call) for node, call in calls.items()}
        for node, (base, variables) in calls.items():
            # A nonlocal term is varied once, with the first unknown that it holds.
            if next((each for each in self._unknowns if base.has(each)), None) == unknown:
                term = coefficient * substitute(derivative(plain, node), compact)
                tangents = [y for y in variables if y != self.x]
                term = (-1) ** len(tangents) * self._along(term, tangents)
                _add(found, {(base, variables.count(self.x)): term})
        return found

    def _along(self, expr: sp.Expr, axes: Iterable[sp.Symbol]) -> sp.Expr:
        for axis in axes:
            expr = self.space.partial(expr, axis)
        return expr

    def _admissible(self, terms: Iterable[tuple[sp.Expr, sp.Expr, sp.Expr]]) -> Form:
        """Σ c δg, without the variations that the state's conditions determine."""
        form: Form = {}
        for term in terms:
            _add(form, self._varied(*term))
        for _ in range(_MOST_ELIMINATIONS):
            form = {jet: self._on_wall(c, self._state_identities) for jet, c in form.items()}
            form = {jet: c for jet, c in form.items() if c != 0}
            if not (tied := [jet for jet in form if jet in self._constraints]):
                return form
            order = max(order for _, order in tied)
            jets = [jet for jet in self._constraints if jet[1] == order]
            constraints = [self._constraints[jet] for jet in jets]
            slopes = [[self._varied(1, c, jet[0]).get(jet, 0) for c in constraints] for jet in jets]
            if is_zero(sp.Matrix(slopes).det("berkowitz")):
                break
            # Subtract the multiples of δ(constraint) = 0 that remove these variations.
            multiples = sp.Matrix(slopes).LUsolve(-sp.Matrix([form.get(jet, 0) for jet in jets]))
            for multiple, constraint in zip(multiples, constraints, strict=True):
                for unknown in self._unknowns:
                    _add(form, self._varied(multiple, constraint, unknown))
            form = {jet: c for jet, c in form.items() if jet not in jets}
        raise InputError(
            "the state's conditions do not determine the fields' slopes on a wall. State a value "
            "or a gradient for each field under [walls]."
        )

    @cached_property
    def _constraints(self) -> dict[Jet, sp.Expr]:
        """The state's conditions as expressions that vanish, by the variation that each fixes."""
        found = {}
        for index, field in enumerate(self.model.fields):
            if self.is_closed(index) and self._order(index) > 1:
                flux = self.space.along(self.weak.flux(index), self.axis)
                found[field, int(self._order(index)) - 1] = flux
            for order, value in self.prescribed(index).items():
                found[field, order] = (
                    self._along(field, [self.x] * order) - self.sign**order * value
                )
        return found

    @cached_property
    def _state_identities(self) -> dict[sp.Expr, sp.Expr]:
        """Replacements that the state's conditions allow on this wall."""
        known = {self.x: self.position} if self.position.is_number else {}
        physics, fluxes = self.weak.physics, []
        for index, field in enumerate(self.model.fields):
            for order, value in self.prescribed(index).items():
                if not value.has(*self.weak.inputs):
                    known[self._along(field, [self.x] * order)] = self.sign**order * value
            control = self.space.along(physics.fluxes[index], self.axis)
            if self.is_closed(index):
                fluxes.append((self.space.along(self.weak.flux(index), self.axis), control))
            elif control != 0 and 0 not in self.prescribed(index) and not physics.carried[index]:
                known[control] = sp.S.Zero
        for flux, control in fluxes:
            flux = self._on_wall(flux, known)
            slopes = [x for x in leaves(flux) if isinstance(x, Partial) and x.args[1] == self.x]
            steered = control != 0 and flux.has(control)
            for leaf in [control] if steered else slopes[:1] * (len(set(slopes)) == 1):
                slope = derivative(flux, leaf)
                if slope != 0 and not slope.has(leaf):
                    known[leaf] = -substitute(flux, {leaf: sp.S.Zero}) / slope
        return known

    @cached_property
    def _solved(self) -> tuple[list[sp.Expr], dict[sp.Expr, sp.Expr]]:
        """The costate's conditions, and every replacement that they and the state's allow."""
        pending = [
            coefficient
            for (unknown, _), coefficient in sorted(self.form.items(), key=lambda x: -x[0][1])
            if isinstance(unknown, AppliedUndef) and len(unknown.args) > 1
        ]
        known = dict(self._state_identities)
        found: list[sp.Expr] = []
        while True:
            pending = [x for each in pending if (x := self._reduced(each, known)) != 0]
            if not (zeros := [x for x in pending if _is_leaf(x)][:1] or self._all_zero(pending)):
                return found + list(dict.fromkeys(pending)), known
            found += zeros
            known |= dict.fromkeys(zeros, sp.S.Zero)

    def _all_zero(self, conditions: list[sp.Expr]) -> list[sp.Expr]:
        """The costate's values or slopes, if as many homogeneous `conditions` determine them."""
        held = [frozenset(x for x in leaves(each) if x.has(*self.costates)) for each in conditions]
        for group in sorted(set(held), key=lambda group: sp.default_sort_key(sp.FiniteSet(*group))):
            rows = [each for each, own in zip(conditions, held, strict=True) if own <= group]
            unknowns, zero = list(sp.ordered(group)), dict.fromkeys(group, sp.S.Zero)
            if 1 < len(rows) == len(group) <= 4 and all(substitute(x, zero) == 0 for x in rows):
                matrix = sp.Matrix([[derivative(row, x) for x in unknowns] for row in rows])
                if not matrix.has(*self.costates) and not is_zero(matrix.det("berkowitz")):
                    return unknowns
        return []

    def _reduced(self, condition: sp.Expr, known: dict[sp.Expr, sp.Expr]) -> sp.Expr:
        """A condition without any factor that is free of the costate."""
        condition = self._on_wall(condition, known)
        if not condition.has(*self.costates):
            return condition
        factors = sp.Mul.make_args(sp.Mul(*common_factor(condition), evaluate=False))
        kept = (x for part in factors for x in sp.Mul.make_args(part) if x.has(*self.costates))
        return sp.Mul(*kept)

    def _on_wall(self, expr: sp.Expr, known: dict[sp.Expr, sp.Expr]) -> sp.Expr:
        """Use identities that hold on the wall: they may be differentiated along it, not across."""

        def visit(node: sp.Expr) -> sp.Expr:
            inner, axes = node, list[sp.Symbol]()
            while isinstance(inner, Partial):
                inner, axes = inner.args[0], [*axes, inner.args[1]]
            tangents = [y for y in axes if y != self.x]
            if tangents:
                across = self._along(inner, [self.x] * axes.count(self.x))
                return self._along(visit(across), tangents)
            if node in known:
                return known[node]
            if isinstance(node, Operator) or (as_call(node) and self.x in operands(node)):
                return node
            return rebuild(node, [visit(arg) for arg in operands(node)])

        found = visit(expr)
        if found.has(sp.zoo, sp.nan):  # A singular coefficient, as on the axis of a cylinder.
            found = expr
        forms = (x for x in (expanded(found), found) if x is not None)
        return min(
            (collected(x, lambda factor: factor.has(*self.costates)) for x in forms), key=size
        )


def _add(form: Form, more: Form) -> None:
    for jet, coefficient in more.items():
        form[jet] = form.get(jet, sp.S.Zero) + coefficient


def _is_leaf(expr: sp.Expr) -> bool:
    return isinstance(expr, Operator | AppliedUndef)
