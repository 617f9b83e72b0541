"""The optimal controls. Where ⟨h⟩ is a parabola w|c|²/2 + g·c in a control, its law is −g/w."""

from collections.abc import Collection, Iterable, Mapping
from functools import cached_property

import sympy as sp
from sympy.core.symbol import Str

from bridge_theory.calculus.derivatives import Operator, derivative, substitute
from bridge_theory.calculus.operators import Named, is_vector, named
from bridge_theory.calculus.tidy import tidy
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.derivation.form import Control, Form
from bridge_theory.derivation.laws import channel_control, channel_hamiltonian, projected
from bridge_theory.derivation.measures import Boundary, Split
from bridge_theory.derivation.minimisers import Law, Minimisers
from bridge_theory.latex.notation import subscripted


def squared(value: sp.Expr, space: VectorCalculus) -> sp.Expr:
    """|value|², of a scalar or a vector."""
    return space.dot(value, value) if is_vector(value) else value**2


def own_cost(control: Control, space: VectorCalculus) -> sp.Expr:
    """w|c|²/2 + s|c| + g|∇c|²/2."""
    cost = control.weight * squared(control.variable, space) / 2 + _gradient_cost(control, space)
    return cost + control.sparsity * sp.Abs(control.variable) if control.sparsity != 0 else cost


def _gradient_cost(control: Control, space: VectorCalculus) -> sp.Expr:
    if control.gradient_weight == 0:
        return sp.S.Zero
    return control.gradient_weight * squared(space.grad(control.variable), space) / 2


class ControlLaws:
    """`driven` is h without the controls' own costs, and `edge` adds the walls' terms.

    A general problem has `values`: those that it states for its parameters. `kinked` names the
    inputs in which `driven` is not smooth.
    """

    def __init__(
        self,
        form: Form,
        driven: Split,
        edge: Boundary,
        values: Mapping[sp.Symbol, float] | None,
        kinked: Collection[str],
    ) -> None:
        self._values = values
        self.kinked = [x for x in form.controls if x.channel == "input" and x.name in kinked]
        self.form, self.measure, self.space = form, form.measure, form.measure.space
        self._driven, self._edge = driven, edge

    @cached_property
    def forces(self) -> dict[Control, sp.Expr]:
        """g: the derivative by each control of ⟨h⟩, without its own w|c|²/2 + s|c|."""
        measure, edge = self.measure, self._edge
        local = [each for each in self.form.controls if not each.uniform]
        slopes = measure.vary(self._driven.density, [each.variable for each in local])
        found = dict(zip(local, slopes, strict=True))
        for each in self.form.controls:
            if each.uniform:
                found[each] = measure.vary_uniform(edge.density, each.variable)
                found[each] += edge.force(each.variable)
                found[each] += derivative(self._driven.outside, each.variable)
            elif each.channel == "input":
                found[each] += edge.interior(each.variable)
                weighted = (x for x in self.form.controls if each.is_in(x.weight))
                costs = sp.Add(*(own_cost(x, self.space) for x in weighted))
                if (costs := costs + _gradient_cost(each, self.space)) != 0:
                    found[each] += measure.vary(costs, [each.variable])[0]
        return {each: found[each] for each in self.form.controls}

    def gradient(self, control: Control) -> sp.Expr:
        """w c + g + s sgn c."""
        return control.weight * control.variable + self.forces[control] + control.kink

    @cached_property
    def slopes(self) -> dict[Control, sp.Expr]:
        """w a + g of each input, with the built-in controls at their optimal values."""
        inputs = [each for each in self.form.controls if each.channel == "input"]
        return {x: self.steered(x.weight * x.variable + self.forces[x]) for x in inputs}

    @cached_property
    def formulas(self) -> dict[Control, sp.Expr]:
        """The minimiser of each control that has one in closed form. Any other stays free."""
        found = {each: projected(x, *each.bounds) for each, x in self.vertices.items()}
        return found | {each: law.value for each, law in self._general.items()}

    @cached_property
    def minimisers(self) -> Minimisers:
        """How ⟨h⟩ depends on each input."""
        return Minimisers(self.form, self.slopes, self._values or {}, self.kinked)

    @property
    def conditions(self) -> list[sp.Basic]:
        """The inequalities under which the laws are minima."""
        return list(dict.fromkeys(x for law in self._general.values() for x in law.conditions))

    @property
    def are_mixed(self) -> bool:
        """Whether a constraint along the path holds an input that varies.

        With its multiplier in it, h is then stationary at the optimum, but need not be least.
        """
        return any(map(self.minimisers.is_constrained, self.minimisers.varying))

    @property
    def free(self) -> list[Control]:
        """The controls that have no law."""
        return [each for each in self.form.controls if each not in self.formulas]

    @cached_property
    def vertices(self) -> dict[Control, sp.Expr]:
        """−g/w, which is the law where no bound is active."""
        found = {}
        for each, (weight, force) in self._parabolas.items():
            vertex = channel_control()(0, 1, weight, 1) * force
            found[each] = tidy(vertex) if each.channel == "input" else self._normal(vertex)
        return found

    @cached_property
    def labels(self) -> dict[sp.Expr, sp.Expr]:
        """The law of each labelled control, under the control's own name, on every body."""
        laws = {
            each.variable: Named(Str(self.measure.tex(each.variable)), self.plain(law))
            for each, law in self.formulas.items()
            if each.labelled
        }
        return self.measure.everywhere(self._with_components(laws))

    @property
    def are_implicit(self) -> bool:
        """Whether a law holds an input, as it does where inputs multiply each other on a wall."""
        uniform = [each.variable for each in self.form.controls if each.uniform]
        return (
            self._values is None
            and bool(uniform)
            and sp.Tuple(*self.vertices.values()).has(*uniform)
        )

    @property
    def names_a_channel(self) -> bool:
        """Whether a built-in control stands under its label, as a shared flux does."""
        return any(each.labelled and each.channel != "input" for each in self.form.controls)

    def change(self, expr: sp.Expr, changes: Mapping[sp.Expr, sp.Expr], mark: str = "") -> sp.Expr:
        """The first-order change of an expression at the optimum.

        A bounded control changes as its vertex does, times the indicator χ that no bound is active.
        With a `mark`, the change of a label has a label of its own.
        """
        slopes: dict[sp.Expr, sp.Expr] = {}
        back: dict[sp.Expr, sp.Expr] = {}
        for control in (each for each in self.formulas if each.bounded):
            vertex, variable = self.plain(self.vertices[control]), control.variable
            vertices = self.measure.everywhere({variable: vertex})
            for there, value in vertices.items():
                law = self.labels[there]
                if expr.has(law):
                    stand_in = sp.Symbol(f"bounded {len(back)}", real=True)
                    if there.args:  # It varies wherever the control does.
                        stand_in = sp.Function(stand_in.name, real=True)(*there.args)
                    moved = self._indicator(control, there, value) * self.change(value, changes)
                    slopes[stand_in] = named(mark + law.label, moved) if mark else moved
                    back[stand_in] = law
        if not back:
            return self.space.change(expr, changes, mark=mark)
        hidden = substitute(expr, {law: stand_in for stand_in, law in back.items()})
        return substitute(self.space.change(hidden, {**changes, **slopes}, mark=mark), back)

    def minimised(self, density: sp.Expr, controls: Iterable[Control]) -> sp.Expr:
        """h with the square completed in those `controls` that act only where they are.

        The terms of a bounded one are only gathered, for its law to be put in.
        """
        idle, least = {}, []
        for each in controls:
            if each not in self._parabolas or each.uniform:
                continue
            if each.channel == "input":
                opened = self.measure.opened(density, each.variable)
                if any(node.has(each.variable) for node in opened.atoms(Operator)):
                    continue
                density = opened
            weight, force = self._parabolas[each]
            idle[each.variable] = sp.S.Zero
            if each.bounded:
                least.append(weight * each.variable**2 / 2 + force * each.variable)
            else:
                least.append(channel_hamiltonian()(0, 1, weight, 1) * squared(force, self.space))
        return self._normal(sp.Add(substitute(density, idle), *least)) if idle else density

    def through_bounds(self, parameter: sp.Symbol) -> Split:
        """What a parameter in the bounds adds to ∂H/∂θ: each bound's multiplier times its shift."""
        terms = {False: sp.S.Zero, True: sp.S.Zero}
        for each in self.form.controls:
            for bound, part in zip(each.bounds, (sp.Max, sp.Min), strict=True):
                if bound.has(parameter):
                    multiplier = part(0, self.gradient(each), evaluate=False)
                    terms[each.uniform] += multiplier * derivative(bound, parameter)
        return Split(terms[False], terms[True])

    def steered(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with the built-in controls at their optimal values."""
        found = substitute(expr, self._channels)
        return expr if found == expr else self._normal(found)

    def at_optimum(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with every control at its optimal value, unless it is given on a wall."""
        spelled = {x: law for x, law in self._channels.items() if x not in self.labels}
        found = substitute(expr, spelled)
        found = expr if found == expr else self._normal(found)
        return substitute(found, self.labels | self._edge.held())

    def plain(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with each control that is given on a wall under its own name."""
        return substitute(expr, self._edge.held())

    @cached_property
    def _parabolas(self) -> dict[Control, tuple[sp.Expr, sp.Expr]]:
        """(w, g) for each control whose g holds no other that is still free.

        The inputs of a general problem are left to `minimisers`.
        """
        found: dict[Control, tuple[sp.Expr, sp.Expr]] = {}
        solved = [x for x in self.form.controls if x.channel != "input" or self._values is None]
        variables = {x for each in solved for x in each.components}
        laws: dict[sp.Expr, sp.Expr] = {}
        for each in solved:
            weight, c, force = each.weight, each.variable, self.forces[each]
            if each.channel == "input" and laws and force.has(*laws):
                force = self._normal(substitute(force, self._with_components(laws)))
            if each.uniform and not self.form.running_cost.has(c):
                found[each] = weight, force  # Through a wall, its force may hold the inputs.
                continue
            if force.has(c) and not is_vector(c):  # The running cost has a term in c².
                if any(node.has(c) for node in force.atoms(Operator)):
                    continue
                weight, force = weight + derivative(force, c), substitute(force, {c: sp.S.Zero})
            if weight != 0 and not sp.Tuple(weight, force).has(*variables):
                found[each] = weight, force
                if each.channel != "input":
                    laws[c] = channel_control()(0, 1, weight, 1) * force
        return found

    @cached_property
    def _general(self) -> dict[Control, Law]:
        """An input stays free if the law of a built-in control holds it.

        Beside auxiliary fields H is only known to be stationary, so it must also be convex.
        """
        if self._values is None or not self.form.seeks_laws:
            return {}
        steering = sp.Tuple(*self.vertices.values())
        inputs = [x for x in self.minimisers.varying if not x.is_in(steering)]
        return self.minimisers.laws(
            [x for x in inputs if not self.form.auxiliary or self._is_convex(x)]
        )

    def _is_convex(self, control: Control) -> bool:
        curvature = self.minimisers.curvature(control)
        varying = (control.variable, *self.measure.costates, *self.measure.multipliers)
        return curvature is not None and not curvature.has(*varying) and not curvature.is_negative

    @cached_property
    def _channels(self) -> dict[sp.Expr, sp.Expr]:
        laws = {c.variable: law for c, law in self.vertices.items() if c.channel != "input"}
        return self.measure.everywhere(self._with_components(laws))

    def _indicator(self, control: Control, variable: sp.Expr, vertex: sp.Expr) -> sp.Expr:
        """χ, which is 1 where the `vertex` is strictly within the bounds, and otherwise 0."""
        low, high = control.bounds
        margins = (
            room
            for end, room in ((low, vertex - low), (high, high - vertex))
            if not end.is_infinite
        )
        inside = sp.Mul(*(sp.Heaviside(room, evaluate=False) for room in margins))
        letter = self.measure.words.notation.letter("inactive bounds", r"\chi", r"\iota")
        return named(subscripted(letter, self.measure.tex(variable)), inside)

    def _with_components(self, laws: dict[sp.Expr, sp.Expr]) -> dict[sp.Expr, sp.Expr]:
        """The laws, and those of the components of each vector."""
        found = dict(laws)
        for vector in filter(is_vector, laws):
            for axis, part in enumerate(vector.value.args):
                found[part] = self.space.along(laws[vector], axis)
        return found

    def _normal(self, expr: sp.Expr) -> sp.Expr:
        return self.measure.normal_form(expr)
