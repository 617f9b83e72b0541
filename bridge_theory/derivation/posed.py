"""A problem as it is posed, before anything is varied: its costs, its ends and its horizon."""

import math
from collections.abc import Iterable
from functools import cached_property

import sympy as sp
from sympy.core.symbol import Str

from bridge_theory.calculus.derivatives import substitute
from bridge_theory.calculus.operators import Named, named
from bridge_theory.derivation.controls import own_cost
from bridge_theory.derivation.form import Constraint, Form
from bridge_theory.derivation.lowering import Physics
from bridge_theory.derivation.measures import Split
from bridge_theory.derivation.vocabulary import expressions_in
from bridge_theory.latex.notation import starred, subscripted
from bridge_theory.models import Model
from bridge_theory.models.generality import admits_noise, general_features
from bridge_theory.models.stated import unstated
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME, name_of


class PosedProblem:
    """The parts of a `form`, which `physics` lowers to, with the constraints adjoined."""

    def __init__(self, physics: Physics, form: Form, typed_model: Model | None = None) -> None:
        self.typed_model = typed_model or physics.model
        self.physics, self.form, self.measure = physics, form, form.measure
        self.model, self.stated, self.words = physics.model, physics.stated, physics.words
        self.notation, self.tex, self.own = physics.notation, physics.tex, physics.own
        self.unknowns, self.costates = self.measure.unknowns, self.measure.costates
        self.space, self.given_physics = self.measure.space, form.given is not None
        self.is_general = bool(general_features(self.model, self.stated))
        self.ends = self.stated or unstated(self.model)
        self.exact = self.ends.holds_target or (
            self.ends.terminal_weight is None and form.terminal_cost is None
        )
        if self.ends.terminal_weights is not None:
            self.exact = math.inf in self.ends.terminal_weights

    @cached_property
    def controls(self) -> tuple[sp.Expr, ...]:
        """Each free control in plain SymPy. A vector is a `Tuple` of its components."""
        return tuple(self.space.explicit(each.variable) for each in self.form.controls)

    @cached_property
    def control_cost(self) -> Split:
        """What the controls cost by themselves."""
        costs: dict[bool, list[sp.Expr]] = {False: [], True: []}
        for each in self.form.controls:
            costs[each.uniform].append(own_cost(each, self.space))
        return Split(sp.Add(*costs[False]), sp.Add(*costs[True]))

    @cached_property
    def running_cost(self) -> sp.Expr:
        """ℓ, with the constraints along the path and in total adjoined."""
        return self.form.running_cost + self.adjoined("path", "total").density

    @cached_property
    def terminal_weight(self) -> sp.Expr:
        """The weight of a soft target under its label, or 0 if the problem has none."""
        value = sp.Rational(repr(float(self.ends.terminal_weight or 0)))
        return named(self.own(r"\kappa"), value)

    @cached_property
    def terminal_weights(self) -> list[sp.Expr]:
        """The same for each unknown. It is 0 for one that is held."""
        if self.ends.terminal_weights is None:
            return [self.terminal_weight] * len(self.unknowns)
        weights, found = dict(zip(self.unknowns, self.ends.terminal_weights, strict=True)), []
        fields = {x: self.words.marks[x][0] for x in weights if x in self.words.marks}
        for x, weight in weights.items():
            # The components of a field share its label, unless their weights differ.
            others = {weights[y] for y, field in fields.items() if field == fields.get(x)}
            glyph = fields[x] if len(others) == 1 else self.notation.glyph(name_of(x))
            value = sp.Rational(repr(float(weight))) if weight < math.inf else 0
            found.append(named(subscripted(self.own(r"\kappa"), glyph), value))
        return found

    @cached_property
    def stated_final_cost(self) -> sp.Expr:
        """The density of Ψ: the model's own terminal cost, and that of missing a soft target."""
        squares = [self.miss(index) ** 2 for index in range(len(self.unknowns))]
        penalty = self.terminal_weight * sp.Add(*squares) / 2
        if self.ends.terminal_weights is not None:
            pairs = zip(self.terminal_weights, squares, strict=True)
            penalty = sp.Add(*(weight * square / 2 for weight, square in pairs))
        return (self.form.terminal_cost or 0) + penalty

    @property
    def has_final_cost(self) -> bool:
        """Whether anything is paid at the end."""
        return any(self.terminal_weights) or self.form.terminal_cost not in (None, 0)

    @property
    def has_free_horizon(self) -> bool:
        """Whether the horizon is chosen, between limits or among all."""
        return self.ends.horizon_limits is not None or self.ends.infinite_horizon

    @cached_property
    def is_stationary(self) -> bool:
        """Whether the horizon is infinite, and nothing depends on the time. Data are constant."""
        if not self.ends.infinite_horizon or self.ends.names_horizon:
            return False
        model = self.model
        known = [*self.unknowns, *model.data, *(each.variable for each in model.inputs)]
        known += self.form.solved_for
        typed = sp.Tuple(*expressions_in((model, self.ends.target)))
        return not substitute(typed, {x: sp.Dummy(real=True) for x in known}).has(TIME)

    @cached_property
    def final_cost(self) -> Split:
        """The model's own terminal cost, with the final constraints adjoined."""
        density, outside = self.adjoined("final")
        return Split(density + self.terminal_cost, outside)

    @cached_property
    def terminal_cost(self) -> sp.Expr:
        """Ψ, with the equations adjoined of the auxiliary fields that the end holds."""
        final = (x for x in self.form.auxiliary if x.final_multiplier is not None)
        adjoined = (each.final_multiplier * each.equation for each in final)
        return sp.Add(self.form.terminal_cost or 0, *adjoined)

    def adjoined(self, *kinds: str) -> Split:
        """The constraints of those `kinds`, adjoined."""
        return self.adjoin(each for each in self.form.constraints if each.kind in kinds)

    def adjoin(self, constraints: Iterable[Constraint]) -> Split:
        """The sum of each constraint times its multiplier."""
        parts = [
            self.measure.split(each.multiplier * each.expr)
            if each.is_single
            else Split(each.multiplier * each.expr)
            for each in constraints
        ]
        return Split(sp.Add(*(x.density for x in parts)), sp.Add(*(x.outside for x in parts)))

    @property
    def noisy(self) -> bool:
        """Whether the stated problem has noise in any of its controls."""
        return self.stated is not None and any(each.noise != 0 for each in self.form.controls)

    @cached_property
    def stated_values(self) -> dict[sp.Symbol, float]:
        """The stated weights, and the stated values of the parameters that the problem holds."""
        ends, declared = self.ends, self.words.declared
        given = {declared[name]: x for name, x in ends.parameters.items() if name in declared}
        return given | {GAMMA_U: ends.gamma_u, GAMMA_V: ends.gamma_v}

    def miss(self, index: int) -> sp.Expr:
        """How far one unknown ends from its target, or 0 if it is free."""
        unknown = self.unknowns[index]
        if self.ends.is_free(index):
            return sp.S.Zero
        if (targets := self.ends.target) is not None and targets[index] is not None:
            return unknown - Named(Str(starred(self.tex(unknown))), targets[index])
        return unknown - self.words.target_of(unknown)

    def is_held(self, index: int) -> bool:
        """Whether one unknown must meet its target exactly."""
        weights = self.ends.terminal_weights
        is_exact = self.exact if weights is None else weights[index] == math.inf
        return is_exact and not self.ends.is_free(index)

    @property
    def leaves_out_noise(self) -> bool:
        """Whether the problem states a noise that no result here accounts for."""
        is_stated = self.ends.noise > 0 or self.ends.noise_on("reaction") > 0
        return is_stated and not admits_noise(self.model, self.stated)
