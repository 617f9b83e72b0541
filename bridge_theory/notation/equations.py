"""The optimality system from the typed problem, by the same steps that the engine takes."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property

import sympy as sp

from bridge_theory.calculus.derivatives import derivative
from bridge_theory.calculus.operators import DomainIntegral, is_vector
from bridge_theory.calculus.typed.building import assembled
from bridge_theory.calculus.typed.derived import Labelled, NoTypedFormError, labelled
from bridge_theory.calculus.typed.nodes import rank
from bridge_theory.calculus.typed.variation import count_fields
from bridge_theory.derivation.laws import projected, soft_threshold
from bridge_theory.latex.notation import bold, subscripted
from bridge_theory.models.field_types import TypedField
from bridge_theory.notation.problem import TypedControl, TypedProblem
from bridge_theory.notation.quantities import Entry

# The ways to write one result, from the best. Each is derived only if those before do not serve.
Forms = Iterator[sp.Expr]

_FIELDS_IN_A_LONG_FORMULA = 3  # As in the molecular field of a nematic.


class TypedEquations:
    """Each name in `NAMES` is a method, which gives the forms of one entry of that result."""

    NAMES: tuple[str, ...] = (
        *("dynamics", "control", "gradient", "state", "adjoint", "costate", "terminal"),
        *("transversality", "stationarity", "switching_function", "auxiliary_formula"),
        *("auxiliary", "auxiliary_adjoint", "auxiliary_mean", "auxiliary_state"),
        *("auxiliary_costate", "terminal_adjoint"),
    )

    def __init__(self, problem: TypedProblem, laws: Callable[[], Mapping[str, sp.Expr]]) -> None:
        """`laws` gives the typed law of each control, by name, once that has passed its check."""
        self.problem, self.system, self.calculus = problem, problem.system, problem.calculus
        self.quantities, self.put, self._checked_laws = problem.quantities, problem.typed.put, laws
        self.multipliers: dict[sp.Expr, Labelled] = {}  # Of the user's definitions, where long.
        self._slopes: dict[TypedField, sp.Expr] = {}

    @cached_property
    def integrand(self) -> sp.Expr:
        """The density of h."""
        return self.cost + self.problem.pairing()

    @cached_property
    def weak_integrand(self) -> sp.Expr:
        """The same with every divergence moved onto the costate."""
        return self.cost + self.problem.pairing(is_weak=True)

    # For any control.

    def dynamics(self, entry: Entry) -> Forms:
        """φ_t."""
        yield self.problem.rate(self._field(entry))

    def adjoint(self, entry: Entry) -> Forms:
        """−δh/δφ."""
        yield self.calculus.tidied(-self._slope(self._field(entry)))

    def gradient(self, entry: Entry) -> Forms:
        """δh/δc."""
        control = self.problem.controls[entry.unknown]
        own = control.weight * control.value + control.first.kink
        return (own + force for force in self._forces(control))

    def terminal(self, entry: Entry) -> Forms:
        """δΨ/δφ."""
        yield self._vary(self._terminal, self._field(entry))

    def transversality(self, entry: Entry) -> Forms:
        """The slope of the whole cost at the end, or a free multiplier."""
        field = self._field(entry)
        held = {self.system.is_held(self.system.unknowns.index(x)) for x in field.components}
        if len(held) > 1:
            raise NoTypedFormError(f"only a part of {field.name} must meet its target")
        if held.pop():
            yield self.quantities.of(field, [each.right for each in entry.parts]).value
        else:
            yield self._vary(self._final, field) + sp.Mul(*self.problem.miss(field))

    def auxiliary_formula(self, entry: Entry) -> Forms:
        """The formula of a field that was solved for."""
        yield self.problem.typed.formulas[self._field(entry).value].value

    def auxiliary(self, entry: Entry) -> Forms:
        """The equation, which vanishes."""
        return self._less_its_mean(self.problem.typed.equation(self._field(entry)), entry)

    def auxiliary_adjoint(self, entry: Entry) -> Forms:
        """δh/δψ, which vanishes."""
        return self._less_its_mean(self._slope(self._field(entry)), entry)

    def terminal_adjoint(self, entry: Entry) -> Forms:
        """The same for the cost at the end."""
        return self._less_its_mean(self._vary(self._final, self._field(entry)), entry)

    def auxiliary_mean(self, entry: Entry) -> Forms:
        """The integral of a field that floats, or of its multiplier."""
        parts = [each.right.integrand for each in entry.parts]
        known = self.quantities.known.get(tuple(parts))
        yield self.calculus.integral(known.value if known else parts[0])

    # At the optimum.

    def control(self, entry: Entry) -> Forms:
        """The vertex of a parabola, moved by any cost of a magnitude, and within its bounds."""
        control = self.problem.controls[entry.unknown]
        value, first = control.value, control.first
        if first.channel != "input":
            yield self._channels[value]
            return
        for force in map(self.steered, self._forces(control)):
            weight = control.weight + self.calculus.tidied(derivative(force, value))
            if weight != 0 and not weight.has(value):
                pull = self.calculus.tidied(-self.put(force, {value: sp.S.Zero}))
                pull = soft_threshold(pull, first.sparsity) if first.sparsity != 0 else pull
                yield projected(self.calculus.tidied(pull / weight), *first.bounds)

    def state(self, entry: Entry) -> Forms:
        """δH/δΛ."""
        return map(self.at_optimum, self.dynamics(entry))

    def costate(self, entry: Entry) -> Forms:
        """−δH/δφ. The controls make h stationary, so they need not be varied."""
        return map(self.at_optimum, self.adjoint(entry))

    def auxiliary_state(self, entry: Entry) -> Forms:
        """`auxiliary` at the optimum."""
        return map(self.at_optimum, self.auxiliary(entry))

    def auxiliary_costate(self, entry: Entry) -> Forms:
        """`auxiliary_adjoint` at the optimum."""
        return map(self.at_optimum, self.auxiliary_adjoint(entry))

    def stationarity(self, entry: Entry) -> Forms:
        """δH/δa."""
        return map(self.steered, self.gradient(entry))

    def switching_function(self, entry: Entry) -> Forms:
        """The same without the slope of s|a|."""
        return map(self.steered, self._forces(self.problem.controls[entry.unknown]))

    def steered(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with the built-in controls at their optimal values."""
        if not expr.has(*self._channels):
            return expr
        return self.calculus.tidied(self.put(expr, self._channels))

    def at_optimum(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with every control at its optimal value. An input stands under its own name."""
        labels, inputs = self.system.laws.labels, {}
        for each in self.problem.controls.values():
            if each.first.channel == "input" and (label := labels.get(each.value)) is not None:
                law = self._checked_laws().get(each.name)
                inputs[each.value] = label if law is None else labelled(label.label, law)
        return self.put(self.steered(expr), inputs)

    @cached_property
    def _channels(self) -> dict[sp.Expr, sp.Expr]:
        """The law of each built-in control."""
        built_in = (x for x in self.problem.controls.values() if x.first.channel != "input")
        return {x.value: self.calculus.tidied(-next(self._forces(x)) / x.weight) for x in built_in}

    @cached_property
    def cost(self) -> sp.Expr:
        """The density of the cost per unit time, with the constraints adjoined."""
        return self.problem.running_cost + self.problem.adjoined("path", "total")

    @cached_property
    def _terminal(self) -> sp.Expr:
        """Ψ, with the equations adjoined of the auxiliary fields that the end holds."""
        problem, terms = self.problem, []
        for field in problem.auxiliary:
            dual = problem.whole(field, self.quantities.final_duals)
            terms.append(self.calculus.pair(dual, problem.typed.equation(field), field.type))
        return sp.Add(problem.terminal_cost, *terms)

    @cached_property
    def _final(self) -> sp.Expr:
        return self._terminal + self.problem.adjoined("final")

    def _field(self, entry: Entry) -> TypedField:
        """The field whose equation it is, or that of whose costate."""
        names = tuple(part.unknown for part in entry.parts)
        for each in self.quantities.known.values():
            if each.names == names and not is_vector(each.parts[0]):
                return each.field
        raise NoTypedFormError(f"{entry.unknown} has an equation apart from the other components")

    def _vary(self, density: sp.Expr, field: TypedField) -> sp.Expr:
        return self.calculus.vary(density, field.value, field.type)

    def _slope(self, field: TypedField) -> sp.Expr:
        """δh/δφ in the interior. What a nonlocal term on a wall adds stays in components."""
        if field not in self._slopes:
            problem, edge = self.problem, self.system.varied_walls
            density = self.weak_integrand if edge.is_needed_inside else self.integrand
            tables = problem.potentials, problem.velocities, problem.reactions
            fixed = [x for table in tables for x in table.values() if self.system.given_physics]
            walls = assembled(field.type, list(map(edge.interior, field.components)))
            self._slopes[field] = (
                self.calculus.vary(density, field.value, field.type, fixed, self._named) + walls
            )
        return self._slopes[field]

    def _named(self, label: Labelled, multiplier: sp.Expr) -> sp.Expr:
        """The multiplier of a long definition would be repeated in each of its terms."""
        is_long = min(map(count_fields, (label.value, multiplier))) >= _FIELDS_IN_A_LONG_FORMULA
        if not is_long or label not in self.problem.typed.definitions:
            return multiplier
        letter = self.system.notation.letter("multiplier of a definition", "M", "Y")
        glyph = subscripted(bold(letter) if rank(label) else letter, label.label)
        self.multipliers[label] = labelled(glyph, self.calculus.tidied(multiplier))
        return self.multipliers[label]

    def _forces(self, control: TypedControl) -> Forms:
        """The derivative of h by a control, without that of its own w|c|²/2 + s|c|."""
        calculus, edge, value = self.calculus, self.system.edge, control.value
        if not control.first.uniform:
            walls = edge.interior(value) if control.first.channel == "input" else 0
            driven = self.integrand - self.problem.own_cost(control)
            yield calculus.vary(driven, value, control.type) + walls
            return
        walls = edge.force(value) + derivative(self.system.adjoined("path").outside, value)
        for density in (self.weak_integrand, self.integrand):
            yield calculus.integral(calculus.vary(density, value, control.type)) + walls

    def _less_its_mean(self, expr: sp.Expr, entry: Entry) -> Forms:
        """If its field floats. A derivative has no mean, or else the engine's is taken."""
        calculus, share = self.calculus, 1 / DomainIntegral(1)
        if not set(self._field(entry).components) & set(self.system.solves.floating):
            yield expr
            return
        terms = sp.Add.make_args(calculus.tidied(expr))
        local = (x for x in terms if not getattr(calculus.split(x)[1], "differential_order", 0))
        yield expr - share * calculus.integral(sp.Add(*local))
        means = [
            sp.Add(*(x for x in sp.Add.make_args(each.right) if share in sp.Mul.make_args(x)))
            for each in entry.parts
        ]
        yield expr + assembled(entry.type, means)
