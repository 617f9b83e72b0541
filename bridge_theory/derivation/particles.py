"""The optimality system of N identical bodies, written for body i with sums over j."""

from functools import cached_property

import sympy as sp

from bridge_theory.calculus.derivatives import derivative, gradient, substitute
from bridge_theory.calculus.operators import named, total
from bridge_theory.calculus.tidy import collected, even_signs, is_zero, tidy
from bridge_theory.derivation.abbreviation import labelled_if_long
from bridge_theory.derivation.laws import channel_control, channel_hamiltonian
from bridge_theory.derivation.system import OptimalitySystem, Statement, dotted, name_of
from bridge_theory.latex.notation import subscripted
from bridge_theory.models import ParticleModel, StatedProblem
from bridge_theory.models.symbols import BODY_COUNT, GAMMA_U, GAMMA_V, TIME


class ParticleSystem(OptimalitySystem):
    """Pontryagin's conditions and the HJB equation. A body's variable x is the function x(i)."""

    NAMES = ("hamiltonian", "control", "state", "costate", "terminal", "hjb", "effective_potential")

    def __init__(self, model: ParticleModel, stated: StatedProblem | None = None) -> None:
        super().__init__(model, stated=stated)
        self.model, notation = model, self.notation
        self.i, self.j = (self._integer(name) for name in "ij")
        self.count = BODY_COUNT if self.declared.get("N") == BODY_COUNT else self._integer("N")
        notation.bare.update(x.name for x in model.variables)
        self.variables = [sp.Function(x.name, real=True)(self.i) for x in model.variables]
        self.costates = tuple(
            notation.function(f"p_{x.name}", notation.own("p", self.tex(x)))(self.i)
            for x in model.variables
        )
        self.value = notation.function("F", notation.own("F"))
        noises = [notation.symbol(f"D_{x}", notation.own("D", f"\\{x}")) for x in ("xi", "eta")]
        self.moves = [x in model.coordinates for x in model.variables]
        self.noises = [noises[not moves] for moves in self.moves]
        self.weights = [GAMMA_U if moves else GAMMA_V for moves in self.moves]
        self.gains = [int(("flux" if x else "reaction") in model.controls) for x in self.moves]

    def on_bodies(self, expr: sp.Expr) -> sp.Expr:
        """A model's expression with x and x_i as x(i), and x_j as x(j)."""
        model, others = self.model, [x.func(self.j) for x in self.variables]
        old = model.variables + model.pair_variables("i") + model.pair_variables("j")
        return substitute(expr, dict(zip(old, self.variables * 2 + others, strict=True)))

    def summed(self, index: sp.Symbol, body: sp.Expr) -> sp.Expr:
        """Σ over all bodies."""
        return total(rf"\sum_{{{self.tex(index)}}}", body, "", (index, 1, self.count))

    @cached_property
    def own_drift(self) -> list[sp.Expr]:
        """The drift of body i alone. Long components stand under labels."""
        stated, own = self.model.energy == 0, self.notation.own
        drift = [self.on_bodies(b if stated else tidy(b)) for b in self.model.own_drift()]
        labels = [
            subscripted(own("b", self.tex(x)), self.tex(self.i)) for x in self.model.variables
        ]
        return labelled_if_long(labels, drift)

    @cached_property
    def pair_drift(self) -> list[sp.Expr]:
        """The drift that body j adds to body i, under a label."""
        pair = f"{self.tex(self.i)}{self.tex(self.j)}"
        return [
            named(subscripted(self.notation.own("f", self.tex(x)), pair), self.on_bodies(tidy(f)))
            for x, f in zip(self.model.variables, self.model.pair_drift(), strict=True)
        ]

    @cached_property
    def hamiltonian(self) -> list[Statement]:
        """Σᵢ of each body's least cost plus p·drift."""
        return [Statement("H", self.notation.own("H"), self.summed(self.i, self._summand))]

    @cached_property
    def control(self) -> list[Statement]:
        """u for each coordinate and S for each state, where that channel is on."""
        found = []
        for k, x in enumerate(self.model.variables):
            letter = "u" if self.moves[k] else "S"
            left = subscripted(self.notation.own(letter, self.tex(x)), self.tex(self.i))
            value = channel_control()(0, self.gains[k], self.weights[k], self.costates[k])
            found += [Statement(f"{letter}_{x.name}", left, value)] * self.gains[k]
        return found

    @cached_property
    def state(self) -> list[Statement]:
        """∂H/∂pᵢ."""
        return [
            self._rate(x, derivative(self._alone, p) + self.summed(self.j, f))
            for x, p, f in zip(self.variables, self.costates, self.pair_drift, strict=True)
        ]

    @cached_property
    def costate(self) -> list[Statement]:
        """−∂H/∂xᵢ. Body i stands in both places of a pair."""
        momenta = {*self.costates, *(p.func(self.j) for p in self.costates)}

        def holds_costate(factor: sp.Expr) -> bool:
            return factor.has(*momenta)

        alone = self.written_out(self._alone)
        return [
            self._rate(
                p,
                collected(-derivative(alone, x), holds_costate)
                + self.summed(self.j, collected(-derivative(self._exchange, x), holds_costate)),
            )
            for x, p in zip(self.variables, self.costates, strict=True)
        ]

    @cached_property
    def terminal(self) -> list[Statement]:
        """pᵢ(T) = ∂Ψ/∂xᵢ."""
        if self.model.terminal_cost is None:
            return []
        slopes, end = (
            gradient(self.model.terminal_cost, self.model.variables),
            self.notation.own("T"),
        )
        return [
            Statement(name_of(p), f"{self.tex(p)}({end})", self.on_bodies(tidy(slope)))
            for p, slope in zip(self.costates, slopes, strict=True)
        ]

    @cached_property
    def hjb(self) -> list[Statement]:
        """∂ₜF + H(x, ∇F) + Σ D ∂²F. F shows only the body along which it is differentiated."""
        slopes = [derivative(self.value(TIME, *self.variables), x) for x in self.variables]
        inside = substitute(self._summand, dict(zip(self.costates, slopes, strict=True)))
        for noise, slope, x in zip(self.noises, slopes, self.variables, strict=True):
            inside += noise * derivative(slope, x)
        return [
            Statement("F", "", derivative(self.value(TIME), TIME) + self.summed(self.i, inside))
        ]

    @cached_property
    def effective_potential(self) -> list[Statement]:
        """−|∇E|²/2 over the whole configuration space, for a static gradient flow."""
        model = self.model
        driven = any(part != 0 for part in (*(model.velocity or ()), *(model.reaction or ())))
        if driven or not all(self.gains) or (model.energy + model.pair_energy).has(TIME):
            return []
        drifts = zip(self.own_drift, self.pair_drift, strict=True)
        squares = sp.Add(*((b + self.summed(self.j, f)) ** 2 for b, f in drifts))
        toll = self.summed(self.i, self.on_bodies(model.running_cost))
        value = -self.summed(self.i, squares) / 2 - toll / GAMMA_U
        return [Statement("V_eff", self.notation.own("V", r"\mathrm{eff}"), value)]

    def assumption(self, name: str) -> str:
        """Unequal weights add a force that depends on the velocity."""
        unequal = name == "effective_potential" and self.model.states
        return "gamma_u = gamma_v" if unequal else super().assumption(name)

    @cached_property
    def _alone(self) -> sp.Expr:
        parts = map(channel_hamiltonian(), self.own_drift, self.gains, self.weights, self.costates)
        return sp.Add(*parts, self.on_bodies(self.model.running_cost))

    @cached_property
    def _summand(self) -> sp.Expr:
        pairs = sp.Add(*(p * f for p, f in zip(self.costates, self.pair_drift, strict=True)))
        return self._alone + self.summed(self.j, pairs)

    @cached_property
    def _exchange(self) -> sp.Expr:
        """pᵢ·f(i, j) + pⱼ·f(j, i), which is (pᵢ − pⱼ)·f(i, j) where action equals reaction."""
        terms = []
        for p, f in zip(self.costates, self.model.pair_drift(), strict=True):
            forth, back, other = even_signs(f), self.model.swapped(f), p.func(self.j)
            if is_zero(forth + back):
                terms.append((p - other) * self.on_bodies(tidy(forth)))
            else:
                terms += [p * self.on_bodies(tidy(forth)), other * self.on_bodies(tidy(back))]
        return sp.Add(*terms)

    def _rate(self, unknown: sp.Expr, value: sp.Expr) -> Statement:
        return Statement(name_of(unknown), dotted(self.tex(unknown)), value)

    def _integer(self, letter: str) -> sp.Symbol:
        name = self.notation.symbol(letter, self.notation.own(letter)).name
        return sp.Symbol(name, positive=True, integer=True)
