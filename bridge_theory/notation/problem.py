"""The stated problem in typed expressions: its dynamics, its controls and its costs."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import sympy as sp

from bridge_theory.calculus.operators import DomainIntegral, Named
from bridge_theory.calculus.typed import nodes
from bridge_theory.calculus.typed.complexes import conjugate, squared_norm
from bridge_theory.calculus.typed.derived import Labelled, NoTypedFormError, labelled
from bridge_theory.calculus.typed.nodes import FieldType
from bridge_theory.derivation.form import Control
from bridge_theory.models.field_types import TypedField
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V
from bridge_theory.notation.quantities import Quantities, Quantity
from bridge_theory.notation.source import Source


class TypedControl(NamedTuple):
    """A control at the cost `weight` |`value`|²/2. The engine has its `first` component."""

    name: str
    type: FieldType
    value: sp.Expr
    weight: sp.Expr
    first: Control


class TypedProblem:
    """It follows `FieldPhysics`, and each table has an entry for each declared field."""

    def __init__(self, quantities: Quantities) -> None:
        self.quantities, self.system, self.model = quantities, quantities.system, quantities.model
        self.physics, self.typed = quantities.physics, Source(quantities)
        self.calculus = self.typed.calculus
        self.fields = self.model.declared(self.model.fields)
        self.auxiliary = self.model.declared(self.system.model.auxiliary_fields)

    def dual(self, field: TypedField) -> sp.Expr:
        """Its costate, or the multiplier of its equation."""
        return self.whole(field, self.quantities.duals)

    def whole(self, field: TypedField, table: dict[sp.Expr, sp.Expr]) -> sp.Expr:
        """What a `table` has for the components of a field, as one value."""
        if not any(map(table.get, field.components)):
            return sp.S.Zero
        if (found := self.quantities.beside(field, table)) is None:
            raise NoTypedFormError(f"the components of {field.name} are not treated alike")
        return found.value

    # The passive physics.

    @cached_property
    def energies(self) -> list[sp.Expr]:
        """The densities of E₁ and E₂."""
        stated = self.model.transport_energy, self.model.reaction_energy
        return [sp.S.Zero if x is None else self.typed([x]) for x in stated]

    @cached_property
    def potentials(self) -> dict[TypedField, sp.Expr]:
        """μ."""
        moving = (x for x in self.fields if not self._is_carried(x))
        return {x: self._label(r"\mu", x, self._slope(self.energies[0], x)) for x in moving}

    @cached_property
    def given_reactions(self) -> dict[TypedField, sp.Expr]:
        """The part of R that was typed."""
        return {x: self.typed(self._own(self.model.reaction, x), x.type) for x in self.fields}

    @cached_property
    def reactions(self) -> dict[TypedField, sp.Expr]:
        """R."""
        pairs = self.given_reactions.items()
        return {x: self._label("R", x, r - self._slope(self.energies[1], x)) for x, r in pairs}

    @cached_property
    def velocities(self) -> dict[TypedField, sp.Expr]:
        """v, under a label if a part of it was typed. A field's components share that part."""
        letter, found = self.physics.measure.vector_letter("v"), {}
        for field, potential in self.potentials.items():
            given, descent = self._shared(self.model.velocity, field), self.calculus.grad(potential)
            if given != 0 and descent != 0 and field.type is not FieldType.SCALAR:
                raise NoTypedFormError(f"the components of {field.name} flow each on its own")
            found[field] = self._label(letter, field, given - descent) if given != 0 else -descent
        return found

    @cached_property
    def mobilities(self) -> dict[TypedField, sp.Expr]:
        """m, which is a real scalar or has the type of its field."""
        found = {}
        for field in self.potentials:
            parts, (label, *_) = (
                self._own(x, field) for x in (self.model.mobility, self.physics.mobilities)
            )
            is_scalar = len(set(parts)) == 1
            found[field] = self.typed(parts[:1]) if is_scalar else self.typed(parts, field.type)
            if label in self.physics.named_mobilities:
                glyph = self.quantities.glyph(field, label.label, is_scalar)
                found[field] = labelled(glyph, found[field])
        return found

    # The dynamics.

    def rate(self, field: TypedField) -> sp.Expr:
        """φ_t, with the controls free."""
        return self._local_rate(field) - self.calculus.div(self._flux(field))

    def pairing(self, is_weak: bool = False) -> sp.Expr:
        """⟨Λ, φ_t⟩ and the adjoined equations. The weak form has no divergence in R either."""
        calculus, terms = self.calculus, []
        pair = self._by_parts if is_weak else calculus.pair
        for x in self.fields:
            terms.append(calculus.pair(calculus.grad(self.dual(x)), self._flux(x), x.type))
            terms += [pair(self.dual(x), y, x.type) for y in sp.Add.make_args(self._local_rate(x))]
        return sp.Add(*terms, self.adjoined_equations(is_weak))

    def adjoined_equations(self, is_weak: bool = False) -> sp.Expr:
        """Each auxiliary equation times its multiplier."""
        pair = self._by_parts if is_weak else self.calculus.pair
        return sp.Add(*(pair(self.dual(x), self.typed.equation(x), x.type) for x in self.auxiliary))

    # The costs.

    @cached_property
    def controls(self) -> dict[str, TypedControl]:
        """By name."""
        first, found = {x.variable: x for x in self.system.form.controls}, []
        for x in self.fields:
            if not self._is_carried(x) and (push := self._push(x)) != 0:
                moved = (m for y, m in self.mobilities.items() if self._push(y) == push)
                found.append((x, self.quantities.fluxes, GAMMA_U * sp.Add(*moved)))
            if self.whole(x, self.quantities.sources) != 0:
                weight = GAMMA_V * self._shared(self.model.reaction_weight, x)
                found.append((x, self.quantities.sources, weight))
        controls = []
        for field, table, weight in found:
            name, _, value, parts, _ = self.quantities.of(
                field, [table[x] for x in field.components]
            )
            controls.append(TypedControl(name, field.type, value, weight, first[parts[0]]))
        for each in self.model.inputs:
            weight, a = self.typed([each.weight]), each.variable
            controls.append(TypedControl(each.name, FieldType.SCALAR, a, weight, first[a]))
        return {each.name: each for each in controls}

    def own_cost(self, control: TypedControl) -> sp.Expr:
        """w|c|²/2 + s|c|."""
        cost = control.weight * self.calculus.pair(control.value, control.value, control.type) / 2
        sparsity = self._of_an_input(control, "sparsity")
        return cost + sparsity * sp.Abs(control.value) if sparsity != 0 else cost

    @cached_property
    def running_cost(self) -> sp.Expr:
        """ℓ, with the density of what the controls cost by themselves."""
        terms = [self.typed([self.model.running_cost])]
        for each in (each for each in self.controls.values() if not each.first.uniform):
            terms.append(self.own_cost(each))
            if (weight := self._of_an_input(each, "gradient_weight")) != 0:
                terms.append(weight * squared_norm(self.calculus.grad(each.value)) / 2)
        return sp.Add(*terms)

    @cached_property
    def terminal_cost(self) -> sp.Expr:
        """The model's own."""
        return self.typed([self.model.terminal_cost or sp.S.Zero])

    @cached_property
    def constraints(self) -> list[sp.Expr]:
        """What may not exceed its limit, or must equal it."""
        found = []
        for each in self.model.constraints:
            right = 0 if each.kind == "total" else self.typed([each.right])
            found.append(each.sign * (self.typed([each.left]) - right))
        return found

    def adjoined(self, *kinds: str) -> sp.Expr:
        """The density of the constraints of those `kinds`, each times its multiplier."""
        pairs = zip(self.system.form.constraints, self.constraints, strict=True)
        return sp.Add(
            *(
                each.multiplier * (self._as_a_density(expr) if each.is_single else expr)
                for each, expr in pairs
                if each.kind in kinds
            )
        )

    def miss(self, field: TypedField) -> tuple[sp.Expr, sp.Expr]:
        """The weight of one field's target, and how far the field ends from it."""
        weights = set(self._own(self.system.terminal_weights, field))
        misses = [self.system.miss(self.model.fields.index(x)) for x in field.components]
        if not any(weights) or not any(misses):
            return sp.S.Zero, sp.S.Zero
        targets = [x - miss for x, miss in zip(field.components, misses, strict=True)]
        if len(weights) > 1 or 0 in misses or len({isinstance(x, Named) for x in targets}) > 1:
            raise NoTypedFormError(f"the components of {field.name} have unlike targets")
        target: Quantity = self.quantities.of(field, targets)
        return weights.pop(), field.value - target.value

    def _local_rate(self, field: TypedField) -> sp.Expr:
        """R + S, less the advection of a field that the first one carries."""
        calculus, first = self.calculus, self.fields[0]
        rate = self.reactions[field] + self.whole(field, self.quantities.sources)
        if not self._is_carried(field):
            return rate
        if first.type is not FieldType.SCALAR:
            raise NoTypedFormError(f"one component of {first.name} carries {field.name}")
        motion = self.velocities[first] + self._push(first)
        return rate - calculus.dot(motion, calculus.grad(field.value))

    def _flux(self, field: TypedField) -> sp.Expr:
        """m (v + u), whose first index is the direction of the flow."""
        if self._is_carried(field):
            return sp.S.Zero
        mobility, velocity, push = self.mobilities[field], self.velocities[field], self._push(field)
        is_scalar = len(set(self._own(self.model.mobility, field))) == 1
        is_shared = isinstance(velocity, Labelled)
        if field.type is FieldType.SCALAR or (is_scalar and not is_shared):
            return mobility * (velocity + push)
        if is_scalar or push != 0 or not (is_shared or velocity == 0):
            raise NoTypedFormError(f"the components of {field.name} flow each on its own")
        return self.calculus.outer(velocity, mobility)

    def _push(self, field: TypedField) -> sp.Expr:
        return self.whole(field, self.quantities.fluxes)

    def _is_carried(self, field: TypedField) -> bool:
        return field.components[0] in self.model.advected

    def _of_an_input(self, control: TypedControl, key: str) -> sp.Expr:
        inputs = (each for each in self.model.inputs if each.variable == control.value)
        return sp.Add(*(self.typed([getattr(each, key)]) for each in inputs))

    def _own(self, entries: Sequence[sp.Expr] | None, field: TypedField) -> list[sp.Expr]:
        """Those of `entries`, which has one for each component of the state, that are a field's."""
        indices = map(self.model.fields.index, field.components)
        return [entries[k] if entries else sp.S.Zero for k in indices]

    def _shared(self, entries: Sequence[sp.Expr] | None, field: TypedField) -> sp.Expr:
        if len(parts := set(self._own(entries, field))) > 1:
            raise NoTypedFormError(f"the components of {field.name} are not treated alike")
        return self.typed(list(parts))

    def _slope(self, density: sp.Expr, field: TypedField) -> sp.Expr:
        return self.calculus.vary(density, field.value, field.type)

    def _label(self, letter: str, field: TypedField, value: sp.Expr) -> sp.Expr:
        first = self.physics.letter(letter, field.components[0])
        return labelled(self.quantities.glyph(field, first), value)

    def _by_parts(self, dual: sp.Expr, term: sp.Expr, kind: FieldType) -> sp.Expr:
        """⟨Λ, term⟩, with any divergence in the term moved onto Λ."""
        calculus = self.calculus
        for factor in sp.Mul.make_args(term):
            rest, value = term / factor, factor.value if isinstance(factor, Labelled) else factor
            if nodes.rank(rest) or not factor.has(nodes.Divergence, nodes.Laplace, nodes.Gradient):
                continue
            constant, varying = calculus.split(rest)
            if value.is_Add or value != factor:
                parts = (rest * x for x in sp.Add.make_args(value))
                return sp.Add(*(self._by_parts(dual, x, kind) for x in parts))
            if isinstance(factor, nodes.Divergence | nodes.Laplace):
                (flux,) = factor.args
                flux = calculus.grad(flux) if isinstance(factor, nodes.Laplace) else flux
                slope = calculus.grad(conjugate(varying) * dual)
                return -calculus.pair(slope, constant * flux, kind)
            if isinstance(factor, nodes.Gradient) and kind is FieldType.VECTOR and varying == 1:
                return constant * self._gradient_by_parts(dual, factor.args[0])
        return calculus.pair(dual, term, kind)

    def _gradient_by_parts(self, dual: sp.Expr, scalar: sp.Expr) -> sp.Expr:
        """Λ·∇f. In a box, the two axes of a mixed derivative in ∇(∇·w) share it evenly."""
        calculus = self.calculus
        moved = -scalar * calculus.div(dual)
        if not isinstance(scalar, nodes.Divergence) or self.system.space.geometry.is_round:
            return moved
        turned = calculus.transpose(calculus.grad(scalar.args[0]))
        return (moved - calculus.inner(calculus.grad(dual), turned)) / 2

    def _as_a_density(self, single: sp.Expr) -> sp.Expr:
        """A multiple of one integral is a total. Any other term with one is spread evenly."""
        found = []
        for term in sp.Add.make_args(self.calculus.multiplied_out(single)):
            factor, rest = term.as_independent(nodes.Integrated, as_Add=False)
            if isinstance(rest, nodes.Integrated):
                found.append(factor * rest.args[0])
            elif rest.has(nodes.Integrated):
                found.append(term / DomainIntegral(1))
        return sp.Add(*found)
