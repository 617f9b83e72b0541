"""The results that are integrals over the domain, each by its typed density."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import sympy as sp

from bridge_theory.analysis.sensitivity import Sensitivity
from bridge_theory.calculus.operators import Total
from bridge_theory.calculus.typed import nodes
from bridge_theory.calculus.typed.complexes import conjugate, imaginary_part
from bridge_theory.calculus.typed.derived import labelled
from bridge_theory.calculus.typed.lowering import components
from bridge_theory.calculus.typed.nodes import FieldType
from bridge_theory.derivation.results import Results, Statement
from bridge_theory.models.symbols import real
from bridge_theory.notation.equations import Forms, TypedEquations
from bridge_theory.notation.quantities import Entry


class TypedTotals:
    """Each name in `NAMES` is a method, which gives the forms of one entry's `density`."""

    NAMES = ("hamiltonian", "hjb", "conserved", "sensitivity")

    def __init__(self, equations: TypedEquations, sources: Mapping[str, Results]) -> None:
        self.equations, self.problem, self._sources = equations, equations.problem, sources
        self.system, self.calculus = equations.system, equations.calculus
        self.slopes: set[sp.Expr] = set()  # The labels for derivatives of the value function.

    def density(self, name: str, statement: Statement) -> sp.Expr:
        """The engine's density in one of its statements."""
        if name == "hamiltonian":
            return self.system.least.density
        if isinstance(study := self._sources[name], Sensitivity):
            return study.slopes[real(statement.unknown)].density
        totals = (x for x in sp.Add.make_args(statement.right) if isinstance(x, Total))
        return sp.Add(*(total.args[1] for total in totals))

    @cached_property
    def stated_integrand(self) -> sp.Expr:
        """The engine's density of h, with no integration by parts."""
        system, form = self.system, self.system.form
        rates = map(sp.Mul, system.costates, form.rates)
        adjoined = (each.multiplier * each.equation for each in form.auxiliary)
        return sp.Add(system.running_cost, system.control_cost.density, *rates, *adjoined)

    def costs(self) -> Iterator[tuple[sp.Expr, sp.Expr]]:
        """The costs and other densities that only a document shows: the engine's, and the typed."""
        system, problem, written = self.system, self.problem, self.system.physics.written
        model, calculus = system.model, self.calculus
        paid, penalty = system.control_cost.density, []
        for field in problem.fields:
            weight, miss = problem.miss(field)
            penalty.append(weight * calculus.pair(miss, miss, field.type) / 2)
        yield paid + system.form.running_cost, problem.running_cost
        yield system.form.running_cost, problem.typed([problem.model.running_cost])
        yield system.stated_final_cost, sp.Add(problem.terminal_cost, *penalty)
        rates = (calculus.pair(problem.dual(x), problem.rate(x), x.type) for x in problem.fields)
        yield (
            self.stated_integrand,
            sp.Add(self.equations.cost, *rates, problem.adjoined_equations()),
        )
        energies = (
            written(x or sp.S.Zero) for x in (model.transport_energy, model.reaction_energy)
        )
        yield from zip(energies, problem.energies, strict=True)
        yield from self._passive_drift()
        yield from zip((x.expr for x in system.form.constraints), problem.constraints, strict=True)
        for lowered, stated in zip(model.constraints, problem.model.constraints, strict=True):
            yield written(lowered.left), problem.typed([stated.left])
            yield written(lowered.right), problem.typed([stated.right])

    def hamiltonian(self, entry: Entry) -> Forms:
        """h at the optimum."""
        yield self.equations.at_optimum(self.equations.integrand)

    def hjb(self, entry: Entry) -> Forms:
        """The same with the derivatives of the value function for the costates."""
        problem, quantities = self.problem, self.problem.quantities
        values = self._slopes_of(self.system.value.function)
        for field in problem.auxiliary:
            if not entry.parts[0].right.has(*map(quantities.duals.get, field.components)):
                values[problem.dual(field)] = sp.S.Zero
        return (self.equations.put(x, values) for x in self.hamiltonian(entry))

    def conserved(self, entry: Entry) -> Forms:
        """H, or a sum of momenta and charges. Any other term stays as it is."""
        if entry.unknown == "H":
            yield from self.hamiltonian(entry)
            return
        rest, found = self.density("conserved", entry.parts[0]), []
        for whole in self._invariants():
            (parts,) = components(whole, FieldType.SCALAR, self.system.space)
            number, term = sp.Add.make_args(parts)[0].as_coeff_Mul()
            share = rest.as_coefficients_dict().get(term, 0) / number
            if all(share * x in sp.Add.make_args(rest) for x in sp.Add.make_args(parts)):
                found.append(share * whole)
                rest -= share * parts
        yield sp.Add(rest, *found)

    def sensitivity(self, entry: Entry) -> Forms:
        """∂h/∂θ at the optimum."""
        equations = self.equations
        for density in (equations.weak_integrand, equations.integrand):
            slope = self.calculus.slope(density, real(entry.unknown))
            yield self.calculus.tidied(equations.at_optimum(slope))

    def _slopes_of(self, function: sp.Expr) -> dict[sp.Expr, sp.Expr]:
        """Each costate as the derivative of a functional that it stands for."""
        problem, quantities, found = self.problem, self.problem.quantities, {}
        for field in problem.fields:
            whole = quantities.of(field, field.components)
            factor, label = quantities.fraction(self.system.tex(function), whole)
            self.slopes.add(slope := labelled(label, problem.dual(field) / factor))
            found[problem.dual(field)] = factor * slope
        return found

    def _passive_drift(self) -> Iterator[tuple[sp.Expr, sp.Expr]]:
        """The density in the equation for the desirability, where no input changes what R means."""
        value, problem = self.system.value, self.problem
        if value.obstacle or problem.model.inputs:
            return
        idle = [
            *(x.value for x in problem.controls.values()),
            *map(problem.dual, problem.auxiliary),
        ]
        values = dict.fromkeys(idle, sp.S.Zero) | self._slopes_of(value.desirability)
        for term in sp.Add.make_args(value.linear_equation):
            if isinstance(term, Total):
                yield term.args[1], self.equations.put(problem.pairing(), values)

    def _invariants(self) -> Iterator[sp.Expr]:
        for field in self.problem.fields:
            dual = self.problem.dual(field)
            if field.type is FieldType.COMPLEX:
                yield imaginary_part(conjugate(dual) * field.value)
            for x in self.system.space.coordinates:
                yield self.calculus.pair(dual, nodes.PartialDerivative(field.value, x), field.type)
