"""The optimality system of a point on a landscape."""

from collections.abc import Sequence
from functools import cached_property

import sympy as sp
from sympy.core.symbol import Str

from bridge_theory.calculus.derivatives import derivative, gradient, substitute
from bridge_theory.calculus.operators import Dot, Grad, Laplacian, Named
from bridge_theory.calculus.tidy import collected, is_zero, spread, tidy
from bridge_theory.derivation.abbreviation import labelled_if_long
from bridge_theory.derivation.laws import channel_control, channel_hamiltonian
from bridge_theory.derivation.system import OptimalitySystem, Statement, dotted
from bridge_theory.models import LandscapeModel, StatedProblem
from bridge_theory.models.symbols import GAMMA_U, TIME


class LandscapeSystem(OptimalitySystem):
    """Pontryagin's conditions and the HJB equation for dx = b dt + G (u dt + √(2D) dW).

    The columns of G are the identity's, if the built-in control is on, and the inputs' gains.
    """

    NAMES = (
        *("hamiltonian", "control", "state", "costate", "terminal", "hjb"),
        *("transversality", "acceleration", "effective_potential"),
    )

    def __init__(self, model: LandscapeModel, stated: StatedProblem | None = None) -> None:
        super().__init__(model, model.coordinates, stated)
        self.model, self.x = model, model.coordinates
        self.unknowns, self.steered = self.x, int("flux" in model.controls)
        own, symbol = self.notation.own, self.notation.symbol
        self.costates = tuple(symbol(f"p_{x.name}", own("p", self.tex(x))) for x in self.x)
        self.velocities = tuple(symbol(f"{x.name}_dot", dotted(self.tex(x))) for x in self.x)
        self.value = self.notation.function("F", own("F"))(TIME, *self.x)
        self.noise = symbol("D", own("D"))
        self.noises = [self.noise]

    @cached_property
    def drift(self) -> list[sp.Expr]:
        """b, with the inputs at zero. Long components stand under labels."""
        return labelled_if_long(
            [self.notation.own("b", self.tex(x)) for x in self.x], self._formulas
        )

    @cached_property
    def gains(self) -> list[list[sp.Expr]]:
        """∂ẋ/∂a for each input a."""
        rates = self.model.passive_drift()
        return [[tidy(derivative(b, each.variable)) for b in rates] for each in self.inputs]

    @cached_property
    def optimal(self) -> dict[sp.Expr, sp.Expr]:
        """Each input's minimiser, under the input's own name."""
        return {
            a.variable: Named(Str(self.tex(a.variable)), self.best_input(a, a.weight, force))
            for a, force in zip(self.inputs, self._forces, strict=True)
        }

    @cached_property
    def hamiltonian(self) -> list[Statement]:
        """The least value, over the controls, of their cost plus p·ẋ, plus the running cost."""
        value = self._least(self.drift) + self._least_by_inputs
        return [Statement("H", self.notation.own("H"), value)]

    @cached_property
    def control(self) -> list[Statement]:
        """The minimiser: u for each coordinate, if it is on, and then each input."""
        law, own = channel_control(), self.notation.own
        pushes = [
            Statement(f"u_{x.name}", own("u", self.tex(x)), law(0, 1, GAMMA_U, p))
            for x, p in zip(self.x, self.costates, strict=True)
        ]
        inputs = [Statement(a.name, best.label, best.value) for a, best in self.optimal.items()]
        return pushes * self.steered + inputs

    @cached_property
    def state(self) -> list[Statement]:
        """ẋ = ∂H/∂p. The inputs are held fixed, since they minimise H over a fixed set."""
        rates = gradient(self._least(self.drift) + self._by_inputs, self.costates)
        return self._rates(self.x, rates)

    @cached_property
    def costate(self) -> list[Statement]:
        """ṗ = −∂H/∂x, likewise."""
        slopes = gradient(self._least(self._formulas) + self._by_inputs, self.x)
        momenta = set(self.costates)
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
        """∂ₜF + H(x, ∇F) + D tr(Gᵀ ∇²F G)."""
        value, slopes = self.value, gradient(self.value, self.x)
        square, spreading = Dot(Grad(value), Grad(value)), Laplacian(value)
        if len(self.x) == 1:
            square, spreading = slopes[0] ** 2, derivative(slopes[0], *self.x)
        carried = sp.Add(*(b * slope for b, slope in zip(self.drift, slopes, strict=True)))
        least = carried + channel_hamiltonian()(0, self.steered, GAMMA_U, 1) * square
        least += substitute(self._least_by_inputs, dict(zip(self.costates, slopes, strict=True)))
        spreading = sp.Mul(self.steered, spreading)
        for gain in self.gains:
            acting = [(x, g) for x, g in zip(self.x, gain, strict=True) if g != 0]
            spreading += sp.Add(
                *(g * h * derivative(value, x, y) for x, g in acting for y, h in acting)
            )
        least += self.model.running_cost + int(self.has_noise()) * self.noise * spreading
        return [Statement("F", "", derivative(value, TIME) + least)]

    @cached_property
    def acceleration(self) -> list[Statement]:
        """The time derivative of the state equation, with p eliminated in favour of ẋ."""
        if self.inputs:
            return []
        flow = zip(self.costates, self._formulas, self.velocities, strict=True)
        momenta = {p: GAMMA_U * (b - v) for p, b, v in flow}
        found = []
        for x, b, force in zip(self.x, self._formulas, self.costate, strict=True):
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
        if self.inputs or (potential is None and not is_static_gradient(self._formulas, self.x)):
            return []
        rate = sp.S.Zero if potential is None else derivative(potential, TIME)
        value = self.potential_of(sp.Add(*(b**2 for b in self.drift)), rate)
        return [Statement("V_eff", self.notation.own("V", r"\mathrm{eff}"), value)]

    def potential_of(self, square: sp.Expr, rate: sp.Expr) -> sp.Expr:
        """V_eff from |b|² and ∂ₜU: minus the Lagrangian at rest over γ, with dU/dt taken out."""
        return rate - spread(sp.S.Half, square) - self.model.running_cost / GAMMA_U

    @cached_property
    def _formulas(self) -> list[sp.Expr]:
        idle = {each.variable: sp.S.Zero for each in self.inputs}
        drift = [substitute(b, idle) for b in self.model.passive_drift()]
        return drift if self.model.drift is not None else list(map(tidy, drift))

    @cached_property
    def _forces(self) -> list[sp.Expr]:
        """p·∂ẋ/∂a for each input."""
        return [sp.Add(*map(sp.Mul, self.costates, gain)) for gain in self.gains]

    @cached_property
    def _by_inputs(self) -> sp.Expr:
        """The inputs' terms in H, with each at its optimum."""
        terms = zip(self.inputs, self.optimal.values(), self._forces, strict=True)
        return sp.Add(*(each.weight * a**2 / 2 + spread(a, force) for each, a, force in terms))

    @cached_property
    def _least_by_inputs(self) -> sp.Expr:
        """The same, with the square completed for each input that has no bounds."""
        terms = zip(self.inputs, self.optimal.values(), self._forces, strict=True)
        return sp.Add(
            *(
                each.weight * a**2 / 2 + a * force
                if each.bounded
                else channel_hamiltonian()(0, 1, each.weight, force)
                for each, a, force in terms
            )
        )

    def _least(self, drift: Sequence[sp.Expr]) -> sp.Expr:
        law = channel_hamiltonian()
        parts = [
            law(b, self.steered, GAMMA_U, p) for b, p in zip(drift, self.costates, strict=True)
        ]
        return sp.Add(*parts, self.model.running_cost)

    def _rates(self, unknowns: Sequence[sp.Symbol], rates: Sequence[sp.Expr]) -> list[Statement]:
        return [
            Statement(unknown.name, dotted(self.tex(unknown)), rate)
            for unknown, rate in zip(unknowns, rates, strict=True)
        ]


def is_static_gradient(vector: Sequence[sp.Expr], coordinates: Sequence[sp.Symbol]) -> bool:
    """Whether `vector` is provably free of both curl and time."""
    if any(component.has(TIME) for component in vector):
        return False
    slopes = [gradient(component, coordinates) for component in vector]
    return all(is_zero(row[j] - slopes[j][i]) for i, row in enumerate(slopes) for j in range(i))
