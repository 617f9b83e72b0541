"""The optimality system of N identical bodies, written for body i with sums over j."""

from functools import cached_property

import sympy as sp
from sympy.core.symbol import Str

from bridge_theory.calculus.derivatives import derivative, gradient, substitute
from bridge_theory.calculus.operators import Named, named, total
from bridge_theory.calculus.tidy import collected, even_signs, is_zero, tidy
from bridge_theory.derivation.abbreviation import labelled_if_long
from bridge_theory.derivation.laws import channel_control, channel_hamiltonian
from bridge_theory.derivation.system import OptimalitySystem, Statement, dotted, name_of
from bridge_theory.latex.notation import subscripted
from bridge_theory.models import ParticleModel, StatedProblem
from bridge_theory.models.particles import distance
from bridge_theory.models.symbols import BODY_COUNT, GAMMA_U, GAMMA_V, TIME


class ParticleSystem(OptimalitySystem):
    """Pontryagin's conditions and the HJB equation. A body's variable x is the function x(i)."""

    NAMES = (
        *("hamiltonian", "control", "state", "costate", "terminal", "hjb"),
        *("transversality", "effective_potential"),
    )

    def __init__(self, model: ParticleModel, stated: StatedProblem | None = None) -> None:
        super().__init__(model, stated=stated)
        self.model, notation = model, self.notation
        self.i, self.j, self.k, self.n = map(self._integer, "ijkn")
        self.count = BODY_COUNT if self.declared.get("N") == BODY_COUNT else self._integer("N")
        notation.bare.update(x.name for x in model.variables)
        self.variables = [sp.Function(x.name, real=True)(self.i) for x in model.variables]
        self.unknowns = self.variables
        self.input_variables = [
            a.variable if a.uniform else sp.Function(a.name, real=True)(self.i) for a in self.inputs
        ]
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
        old += tuple(each.variable for each in self.inputs)
        new = self.variables * 2 + others + self.input_variables
        return substitute(expr, dict(zip(old, new, strict=True)))

    def summed(self, index: sp.Symbol, body: sp.Expr) -> sp.Expr:
        """Σ over all bodies."""
        return total(rf"\sum_{{{self.tex(index)}}}", body, "", (index, 1, self.count))

    def over_others(
        self, body: sp.Expr, i: sp.Symbol | None = None, j: sp.Symbol | None = None
    ) -> sp.Expr:
        """Σ over j ≠ i."""
        i, j = i or self.i, j or self.j
        apart = sp.Piecewise((body, sp.Ne(i, j)), (0, True), evaluate=False) if body != 0 else body
        return total(rf"\sum_{{{self.tex(j)}\ne {self.tex(i)}}}", apart, "", (j, 1, self.count))

    def exchanged(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with the bodies i and j in each other's places."""
        return even_signs(self._at(expr, self.j, self.i))

    def paired(self, p: sp.Expr, force: sp.Expr) -> sp.Expr:
        """pᵢ f(i, j) + pⱼ f(j, i), which is (pᵢ − pⱼ) f(i, j) where action equals reaction."""
        forth, back, other = even_signs(force), self.exchanged(force), p.func(self.j)
        return (p - other) * forth if is_zero(forth + back) else p * forth + other * back

    @cached_property
    def own_drift(self) -> list[sp.Expr]:
        """The drift of body i alone. Long components stand under labels."""
        stated, own = not self.model.self_energy().has(*self.model.variables), self.notation.own
        drift = [self.on_bodies(b if stated else tidy(b)) for b in self.model.self_drift()]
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
            for x, f in zip(self.model.variables, self.model.neighbour_drift(), strict=True)
        ]

    @cached_property
    def optimal(self) -> dict[sp.Expr, sp.Expr]:
        """Each input's minimiser under the input's own name, on body i and on body j."""
        found = {}
        for body in (self.i, self.j):
            for each, a in zip(self.inputs, self.input_variables, strict=True):
                owner = self.n if each.uniform else body
                gains = self._gains(a, owner, self.k)
                force = sp.Add(
                    *(p.func(owner) * g for p, g in zip(self.costates, gains, strict=True))
                )
                force = self.summed(owner, force) if each.uniform else force
                weight, variable = (self._at(x, body) for x in (self.on_bodies(each.weight), a))
                found[variable] = Named(
                    Str(self.tex(variable)), self.best_input(each, weight, force)
                )
        return found

    @cached_property
    def hamiltonian(self) -> list[Statement]:
        """Σᵢ of each body's least cost plus p·drift, and the cost of the uniform inputs."""
        value = self.summed(self.i, self._summand) + self.uniform_cost
        return [Statement("H", self.notation.own("H"), substitute(value, self.optimal))]

    @cached_property
    def own_cost(self) -> sp.Expr:
        """What body i pays per unit time for its state and its inputs."""
        inputs = (a.weight * a.variable**2 / 2 for a in self.inputs if not a.uniform)
        return self.on_bodies(sp.Add(self.model.running_cost, *inputs))

    @cached_property
    def control(self) -> list[Statement]:
        """u for each coordinate and S for each state, where that channel is on, then the inputs."""
        found = []
        for k, x in enumerate(self.model.variables):
            letter = "u" if self.moves[k] else "S"
            left = subscripted(self.notation.own(letter, self.tex(x)), self.tex(self.i))
            value = channel_control()(0, self.gains[k], self.weights[k], self.costates[k])
            found += [Statement(f"{letter}_{x.name}", left, value)] * self.gains[k]
        laws = {name_of(a): self.optimal[a] for a in self.input_variables}
        return found + [Statement(name, law.label, law.value) for name, law in laws.items()]

    @cached_property
    def state(self) -> list[Statement]:
        """∂H/∂pᵢ. The inputs are held fixed, since they minimise H over a fixed set."""
        return [
            self._rate(x, derivative(self._alone, p) + self.over_others(f))
            for x, p, f in zip(self.variables, self.costates, self.pair_drift, strict=True)
        ]

    @cached_property
    def costate(self) -> list[Statement]:
        """−∂H/∂xᵢ, likewise. Body i stands in both places of a pair."""
        momenta = {*self.costates, *(p.func(self.j) for p in self.costates)}

        def slope(expr: sp.Expr, x: sp.Expr) -> sp.Expr:
            found = -derivative(expr, x)
            found = substitute(found, dict.fromkeys(self._contacts(found), sp.S.Zero))
            signs = (x for x in found.atoms(sp.sign) if abs(x.args[0]) == self._distance)
            found = substitute(found, {sign**2: sp.S.One for sign in signs})
            return collected(found, lambda factor: factor.has(*momenta))

        alone = self.written_out(self._alone)
        return [
            self._rate(p, slope(alone, x) + self.over_others(slope(self._exchange, x)))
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
        spreading = sp.S.Zero
        for k, (slope, x) in enumerate(zip(slopes, self.variables, strict=True)):
            noisy = self.gains[k] and self.has_noise("flux" if self.moves[k] else "reaction")
            spreading += self.noises[k] * derivative(slope, x) if noisy else 0
        for each, a in zip(self.inputs, self.input_variables, strict=True):
            spreading += (
                self.noises[0] * self._spreading(a, each.uniform) if self.has_noise() else 0
            )
        gradients = {
            p.func(body): self._at(slope, body)
            for p, slope in zip(self.costates, slopes, strict=True)
            for body in (self.i, self.j, self.n)
        }
        least = self.summed(self.i, self._summand + spreading) + self.uniform_cost
        least = substitute(substitute(least, self.optimal), gradients)
        return [Statement("F", "", derivative(self.value(TIME), TIME) + least)]

    @cached_property
    def effective_potential(self) -> list[Statement]:
        """−|∇E|²/2 over the whole configuration space, for a static gradient flow."""
        model = self.model
        given = (model.velocity, model.reaction, model.pair_velocity, model.pair_reaction)
        driven = self.inputs or any(part != 0 for parts in given for part in parts or ())
        if driven or not all(self.gains) or (model.energy + model.pair_energy).has(TIME):
            return []
        drifts = zip(self.own_drift, self.pair_drift, strict=True)
        squares = sp.Add(*((b + self.over_others(f)) ** 2 for b, f in drifts))
        running = self.summed(self.i, self.on_bodies(model.running_cost))
        value = -self.summed(self.i, squares) / 2 - running / GAMMA_U
        return [Statement("V_eff", self.notation.own("V", r"\mathrm{eff}"), value)]

    def assumption(self, name: str) -> str:
        """Unequal weights add a force that depends on the velocity."""
        if name == "costate" and self._contacts(derivative(self._exchange, self.variables[0])):
            return "no two bodies meet"
        unequal = name == "effective_potential" and self.model.states
        return "gamma_u = gamma_v" if unequal else super().assumption(name)

    @cached_property
    def _alone(self) -> sp.Expr:
        parts = map(channel_hamiltonian(), self.own_drift, self.gains, self.weights, self.costates)
        return sp.Add(*parts, self.own_cost)

    @cached_property
    def _summand(self) -> sp.Expr:
        pairs = sp.Add(*(p * f for p, f in zip(self.costates, self.pair_drift, strict=True)))
        return self._alone + self.over_others(pairs)

    @cached_property
    def _exchange(self) -> sp.Expr:
        """The terms of H that hold both of the bodies i and j."""
        forces = (self.on_bodies(tidy(f)) for f in self.model.neighbour_drift())
        return sp.Add(*map(self.paired, self.costates, forces))

    def _at(self, expr: sp.Expr, first: sp.Symbol, second: sp.Symbol | None = None) -> sp.Expr:
        """`expr` for other bodies in the places of i and j."""
        return substitute(expr, {self.i: first, self.j: second or self.j})

    def _gains(self, a: sp.Expr, body: sp.Symbol, other: sp.Symbol) -> list[sp.Expr]:
        """The derivative of each of one body's rates by the input a."""
        found = []
        for parts in zip(self.own_drift, self.pair_drift, strict=True):
            own, pair = (
                self._at(tidy(derivative(self.written_out(x), a)), body, other) for x in parts
            )
            found.append(own + self.over_others(pair, body, other))
        return found

    def _spreading(self, a: sp.Expr, uniform: bool) -> sp.Expr:
        """Body i's part of Gᵀ ∇²F G, for the gain G of one input."""
        other = self.n if uniform else self.i
        places = list(
            dict.fromkeys(x.func(body) for body in (self.i, other) for x in self.variables)
        )
        value, pairs = self.value(TIME, *places), []
        for x, g in zip(self.variables, self._gains(a, self.i, self.k), strict=True):
            for y, h in zip(self.variables, self._gains(a, other, self.k), strict=True):
                pairs.append(g * h * derivative(value, x, y.func(other)))
        return self.summed(other, sp.Add(*pairs)) if uniform else sp.Add(*pairs)

    def _contacts(self, expr: sp.Expr) -> list[sp.Expr]:
        """The delta functions in `expr` that act only where two bodies on a line meet."""
        return [x for x in expr.atoms(sp.DiracDelta) if abs(x.args[0]) == self._distance]

    @cached_property
    def _distance(self) -> sp.Expr:
        return self.on_bodies(distance(self.model.coordinates))

    def _rate(self, unknown: sp.Expr, value: sp.Expr) -> Statement:
        value = substitute(value, self.optimal)
        return Statement(name_of(unknown), dotted(self.tex(unknown)), value)

    def _integer(self, letter: str) -> sp.Symbol:
        name = self.notation.symbol(letter, self.notation.own(letter)).name
        return sp.Symbol(name, positive=True, integer=True)
