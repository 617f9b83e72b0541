"""The optimality system of a point on a landscape."""

from collections.abc import Sequence
from functools import cached_property

import sympy as sp

from bridge_theory.calculus.derivatives import derivative, gradient, size, substitute
from bridge_theory.calculus.operators import named
from bridge_theory.calculus.tidy import collected, is_zero, spread, tidy
from bridge_theory.derivation.laws import channel_control, channel_hamiltonian
from bridge_theory.derivation.system import Statement, System, rows
from bridge_theory.latex.text import Text
from bridge_theory.models import LandscapeModel
from bridge_theory.models.symbols import GAMMA_U, TIME

_SHORT = 1500  # Nodes in a costate equation. The acceleration is several times longer.


class LandscapeSystem(System):
    """Pontryagin's conditions and the HJB equation for dx = (b + u) dt + √(2D) dW."""

    NAMES = (
        *("hamiltonian", "control", "state", "costate", "terminal", "hjb"),
        *("acceleration", "effective_potential"),
    )

    def __init__(self, model: LandscapeModel) -> None:
        super().__init__(model)
        self.model, self.x = model, model.coordinates
        own, symbol = self.notation.own, self.notation.symbol
        self.costates = tuple(symbol(f"p_{x.name}", own("p", self.tex(x))) for x in self.x)
        self.velocities = tuple(symbol(f"{x.name}_dot", dotted(self.tex(x))) for x in self.x)
        self.value = self.notation.function("F", own("F"))(TIME, *self.x)
        self.noise = symbol("D", own("D"))

    @cached_property
    def drift(self) -> list[sp.Expr]:
        """b."""
        given = self.model.drift
        return list(given) if given is not None else list(map(tidy, self.model.passive_drift()))

    @cached_property
    def hamiltonian(self) -> list[Statement]:
        """min over u of γ|u|²/2 + p·(b + u), plus the running cost."""
        law = channel_hamiltonian()
        parts = [law(b, 1, GAMMA_U, p) for b, p in zip(self.drift, self.costates, strict=True)]
        return [Statement("H", self.notation.own("H"), sp.Add(*parts, self.model.running_cost))]

    @cached_property
    def control(self) -> list[Statement]:
        """The minimiser."""
        law, own = channel_control(), self.notation.own
        return [
            Statement(f"u_{x.name}", own("u", self.tex(x)), law(0, 1, GAMMA_U, p))
            for x, p in zip(self.x, self.costates, strict=True)
        ]

    @cached_property
    def state(self) -> list[Statement]:
        """ẋ = ∂H/∂p."""
        return self._rates(self.x, gradient(self.hamiltonian[0].right, self.costates))

    @cached_property
    def costate(self) -> list[Statement]:
        """ṗ = −∂H/∂x."""
        slopes, momenta = gradient(self.hamiltonian[0].right, self.x), set(self.costates)
        return self._rates(self.costates, [collected(-x, momenta.__contains__) for x in slopes])

    @cached_property
    def terminal(self) -> list[Statement]:
        """p(T) = ∇Ψ."""
        if self.model.terminal_cost is None:
            return []
        end, slopes = self.notation.own("T"), gradient(self.model.terminal_cost, self.x)
        return [
            Statement(p.name, f"{self.tex(p)}({end})", tidy(slope))
            for p, slope in zip(self.costates, slopes, strict=True)
        ]

    @cached_property
    def hjb(self) -> list[Statement]:
        """∂ₜF + H(x, ∇F) + DΔF."""
        slopes = gradient(self.value, self.x)
        inside = substitute(
            self.hamiltonian[0].right, dict(zip(self.costates, slopes, strict=True))
        )
        spreading = self.noise * sp.Add(*map(derivative, slopes, self.x))
        return [Statement("F", "", derivative(self.value, TIME) + inside + spreading)]

    @cached_property
    def acceleration(self) -> list[Statement]:
        """The time derivative of the state equation, with p eliminated in favour of ẋ."""
        flow = zip(self.costates, self.drift, self.velocities, strict=True)
        momenta = {p: GAMMA_U * (b - v) for p, b, v in flow}
        found = []
        for x, b, force in zip(self.x, self.drift, self.costate, strict=True):
            slopes = zip(self.velocities, gradient(b, self.x), strict=True)
            carried = sp.Add(*(spread(v, slope) for v, slope in slopes if slope != 0))
            pushed = substitute(spread(-1 / GAMMA_U, force.right), momenta)
            rate = derivative(b, TIME) + carried + pushed
            moving = rate.free_symbols.intersection(self.velocities)
            turning = [v * tidy(k) for v in moving if not is_zero(k := derivative(rate, v))]
            rest = tidy(substitute(rate, dict.fromkeys(moving, sp.S.Zero)))
            found.append(Statement(x.name, dotted(self.tex(x), "ddot"), sp.Add(rest, *turning)))
        return found

    @cached_property
    def effective_potential(self) -> list[Statement]:
        """V with ẍ = −∇V, which exists if the drift is a gradient."""
        potential = self.model.potential
        if potential is None and not is_static_gradient(self.drift, self.x):
            return []
        value = -sp.Add(*(b**2 / 2 for b in self.drift)) - self.model.running_cost / GAMMA_U
        value += 0 if potential is None else derivative(potential, TIME)
        return [Statement("V_eff", self.notation.own("V", r"\mathrm{eff}"), value)]

    def narrate(self, text: Text) -> None:
        """The problem, Hamilton's equations, the characteristics and the HJB equation."""
        self._narrate_problem(text)
        own = self.notation.own
        p, b, u, z = (own(rf"\mathbf{{{letter}}}") for letter in "pbuq")
        text.heading("Optimality system")
        text.say(
            rf"""The control minimises $\gamma_u \lVert {u}\rVert^2/2 + {p}\cdot({b} + {u})$, where
            ${p}$ is the costate:"""
        )
        text.show(*rows(self.control))
        text.say("The least value, with any running cost, is the Hamiltonian")
        text.show(*rows(self.hamiltonian))
        text.say(
            rf"""Without noise, an optimal path obeys Hamilton's equations $\dot{{{z}}} = \partial
            {own("H")}/\partial {p}$ and $\dot{{{p}}} = -\partial {own("H")}/\partial {z}$:"""
        )
        text.show(*rows(self.state + self.costate))
        text.say("These conditions are necessary. A solution may still be a saddle of the cost.")
        if self.terminal:
            text.say("The terminal cost fixes the final costate:")
            text.show(*rows(self.terminal))
        text.heading("Characteristics")
        if max(size(law.right) for law in self.costate) < _SHORT:
            text.say("Differentiating the state equation and eliminating the costate gives")
            text.show(*rows(self.acceleration))
        else:
            text.say(
                """Differentiating the state equation and eliminating the costate gives the
                acceleration, which for this model is too long to print."""
            )
        if self.effective_potential:
            text.say("The drift is a gradient, so the point moves as a unit mass in the potential")
            text.show(*rows(self.effective_potential))
        text.heading("Hamilton-Jacobi-Bellman equation")
        value = self.tex(self.value)
        text.say(
            rf"""The least expected cost to go, ${value}(t, {z})$, equals the terminal cost at the
            end. With ${p} = \nabla {value}$ it obeys"""
        )
        text.show(*rows(self.hjb))

    def _narrate_problem(self, text: Text) -> None:
        own, model = self.notation.own, self.model
        b, u, z, w = (own(rf"\mathbf{{{letter}}}") for letter in "buqW")
        text.heading("Problem")
        text.say(rf"A point ${z}$ follows a drift ${b}$, a control ${u}$ and noise,")
        noise = rf"\sqrt{{2{self.tex(self.noise)}}}\, \mathrm{{d}}{w}"
        text.show((rf"\mathrm{{d}}{z}", rf"({b} + {u})\, \mathrm{{d}}t + {noise}"))
        if model.potential is not None:
            text.say(rf"The drift is ${b} = -\nabla {own('U')}$ for the potential")
            text.show((own("U"), model.potential))
        text.say("In each coordinate the drift is")
        text.show(*((own("b", self.tex(x)), b) for x, b in zip(self.x, self.drift, strict=True)))
        text.say(f"The control is to minimise, over the horizon ${own('T')}$, the mean of")
        running = GAMMA_U * named(rf"\lVert {u}\rVert", sp.S.One) ** 2 / 2 + model.running_cost
        self.show_cost(text, running, model.terminal_cost)

    def _rates(self, unknowns: Sequence[sp.Symbol], rates: Sequence[sp.Expr]) -> list[Statement]:
        return [
            Statement(unknown.name, dotted(self.tex(unknown)), rate)
            for unknown, rate in zip(unknowns, rates, strict=True)
        ]


def dotted(glyph: str, accent: str = "dot") -> str:
    """A time derivative, with the dot over the letter and not over its subscript."""
    letter, mark, index = glyph.partition("_{")
    return rf"\{accent}{{{letter}}}{mark}{index}"


def is_static_gradient(vector: Sequence[sp.Expr], coordinates: Sequence[sp.Symbol]) -> bool:
    """Whether `vector` is provably free of both curl and time."""
    if any(component.has(TIME) for component in vector):
        return False
    slopes = [gradient(component, coordinates) for component in vector]
    return all(is_zero(row[j] - slopes[j][i]) for i, row in enumerate(slopes) for j in range(i))
