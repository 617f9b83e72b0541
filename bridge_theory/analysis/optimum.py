"""The optimal path and the least cost of the stated problem, where they have a closed form."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from bridge_theory.analysis import modes
from bridge_theory.analysis.common import LONGEST_RESULT, NO_NOISE, Study
from bridge_theory.analysis.digits import NoClosedFormError, along, number
from bridge_theory.analysis.fourier import KERNEL_TAIL, Linearisation
from bridge_theory.analysis.linear import GRAMIAN, MOST_BLOCKS, solve_linear
from bridge_theory.analysis.quadrature import FirstIntegral
from bridge_theory.analysis.signals import Signal
from bridge_theory.calculus.derivatives import size, substitute
from bridge_theory.calculus.operators.labels import labelled
from bridge_theory.derivation.measures import Domain
from bridge_theory.derivation.narration import Display
from bridge_theory.derivation.results import Statement
from bridge_theory.derivation.system import OptimalitySystem
from bridge_theory.models import FieldModel, LandscapeModel, Model, StatedProblem
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME, name_of

_MOST_LABELLED_BLOCKS = 3


class Term(NamedTuple):
    """What one amplitude adds to an unknown and its costate: a function of t times a shape."""

    owner: int
    shape: sp.Expr
    state: sp.Expr
    costate: sp.Expr


class Formulas(NamedTuple):
    """A linear problem's optimum. It holds only at the stated values of the `pinned` symbols."""

    terms: list[Term]
    cost: sp.Expr
    methods: list[str]
    pinned: list[sp.Symbol]


class Optimum(Study):
    """`least_cost`, `path` and `costate_path` of a linear problem, and `quadrature` on a line."""

    NAMES = ("least_cost", "path", "costate_path", "quadrature")
    SINGLE = ("least_cost",)

    def __init__(
        self, system: OptimalitySystem, smoothed: bool = False, exact: bool = False
    ) -> None:
        super().__init__(system, smoothed)
        self.linear = Linearisation(self, exact) if isinstance(system.measure, Domain) else None

    @cached_property
    def formulas(self) -> Formulas | None:
        """Keep as many parameters as symbols as the stated values allow.

        The general formula is 0/0 where, say, a rate vanishes or two rates are equal.
        """
        if self.smoothed or self.is_bounded or self.horizon not in self.numbers:
            return None
        always = modes.wave_parameters(self) if self.linear else set()
        parameters = self.numbers.keys() - {self.horizon, GAMMA_U, GAMMA_V}
        zero = {x for x in parameters if self.numbers[x] == 0}
        trials = (always, always | zero, parameters, parameters | {GAMMA_U, GAMMA_V})
        for pinned in dict.fromkeys(map(frozenset, trials)):
            values = {x: self.numbers[x] for x in pinned}
            try:
                parts = self._decomposed(values)
            except NoClosedFormError:
                return None
            try:
                return self._solved(parts, sorted(pinned, key=str))
            except NoClosedFormError:
                continue
        return None

    @cached_property
    def least_cost(self) -> list[Statement]:
        """The running cost plus the terminal cost."""
        found = self.formulas
        return [Statement("cost", self.own(r"\mathcal{C}"), found.cost)] if found else []

    @cached_property
    def path(self) -> list[Statement]:
        """Each unknown as a function of time."""
        return self._along(self.system.unknowns, lambda term: term.state)

    @cached_property
    def costate_path(self) -> list[Statement]:
        """Each costate as a function of time."""
        return self._along(self.system.costates, lambda term: term.costate)

    @cached_property
    def first_integral(self) -> FirstIntegral | None:
        """The quadratures of a nonlinear problem on a line, if they give its global optimum."""
        if self.linear or self.formulas or self.horizon not in self.numbers:
            return None
        try:
            found = FirstIntegral(self)
            return found if found.solved else None
        except NoClosedFormError:
            return None

    @cached_property
    def quadrature(self) -> list[Statement]:
        """The horizon and the cost in terms of H, and the condition on a soft target's end."""
        if not (line := self.first_integral):
            return []
        level, x, end = self.letter("H", self.own("H")), line.x, line.target
        if line.weight is not None:
            end = self.letter(f"{x.name}_final", f"{self.tex(x)}({self.tex(self.horizon)})")
        velocity = labelled(self.own("v"), line.direction * line.speed(level))
        costate = (line.drift - velocity) / line.gain
        cost = level * self.horizon + self.integral(-costate, x, line.start, end)
        found = [
            Statement("T", self.tex(self.horizon), self.integral(1 / velocity, x, line.start, end))
        ]
        if line.weight is None:
            return [*found, Statement("cost", self.own(r"\mathcal{C}"), cost)]
        cost += line.weight * (end - line.target) ** 2 / 2
        final = substitute(self.system.space.explicit(costate), {x: end})
        return [
            *found,
            Statement("cost", self.own(r"\mathcal{C}"), cost),
            Statement(end.name, "", final - line.weight * (end - line.target)),
        ]

    def assumption(self, name: str) -> str:
        """Where the formulas hold."""
        needs = [NO_NOISE] * self.is_noisy
        if name == "quadrature":
            return "; ".join([*needs, "H < 0 solves the equation for T, as at the stated values"])
        if self.formulas and self.formulas.pinned:
            needs.append(f"{', '.join(map(str, self.formulas.pinned))} as stated")
        if self.linear and self.linear.is_truncated:
            needs.append(
                f"under {KERNEL_TAIL:g} of each kernel lies beyond half the box, as stated"
            )
        return "; ".join([*needs, "the cost is convex and no denominator vanishes, as stated"])

    def narrate(self, out: Display) -> None:
        """The formulas, and their value for the stated problem."""
        text = out.text
        quiet = " The noise is left out." * self.is_noisy
        if found := self.formulas:
            text.heading("The optimum in closed form")
            modal = " in finitely many modes" * bool(self.linear)
            pinned = ", ".join(f"${self.tex(x)}$" for x in found.pinned)
            pinned = f" The stated values are put in for {pinned}." * bool(pinned)
            if self.linear and self.linear.is_truncated:
                pinned += r" Each kernel is taken over all of space, which adds under $10^{-5}$."
            text.say(
                f"""Hamilton's equations are linear{modal} and the cost is convex, so their solution
                is the global optimum.{quiet}{pinned} By {" and ".join(found.methods or [GRAMIAN])},
                the answer is"""
            )
            whole = self.least_cost + self.path + self.costate_path
            self.show_first(
                out, [whole, self.least_cost + self.path, self.least_cost], "least_cost"
            )
            cost = self.figure(number(found.cost, self.numbers))
            text.say(f"At {self.values_in(self.least_cost)}, the least cost is ${cost}$.")
        elif line := self.first_integral:
            text.heading("The optimum by quadrature")
            level, _, cost = map(self.figure, line.solved)
            text.say(
                f"""The Hamiltonian is conserved, and gives the velocity as a function of place.
                {quiet} The horizon fixes its value, and that fixes the cost:"""
            )
            self.show(out, self.quadrature, "quadrature")
            text.say(
                f"""At {self.values_in(self.quadrature)}, the least cost is ${cost}$, with
                ${self.own("H")} = {level}$. Since that is negative, no path that turns round is
                cheaper."""
            )

    def _decomposed(self, values: modes.Values) -> modes.Decomposition:
        return (
            modes.of_field(self.linear, values) if self.linear else modes.of_landscape(self, values)
        )

    def _solved(self, parts: modes.Decomposition, pinned: list[sp.Symbol]) -> Formulas:
        blocks = [
            (part, rows, block)
            for part in parts.parts
            for rows, block in part.problem.blocks()
            if not block.is_idle
        ]
        if len(blocks) > MOST_BLOCKS:
            raise NoClosedFormError
        terms: list[Term] = []
        methods: list[str] = []
        cost = parts.final + Signal.of(parts.running, TIME).integral().at(self.horizon)
        for count, (part, rows, block) in enumerate(blocks, 1):

            def glyph(letter: str, index: str, count: int = count) -> str:
                marks = ",".join(filter(None, (str(count) * (len(blocks) > 1), index)))
                return self.own(letter, marks) * (len(blocks) <= _MOST_LABELLED_BLOCKS)

            found = solve_linear(block, self.horizon, self.numbers, glyph)
            cost, methods = cost + part.norm * found.cost, [*methods, found.method]
            for k, state, costate in zip(rows, found.state, found.costate, strict=True):
                terms.append(Term(part.owners[k], part.shapes[k], state, costate))
        if size(cost) > LONGEST_RESULT:
            raise NoClosedFormError
        number(cost, self.numbers)
        return Formulas(terms, cost, sorted(set(methods)), pinned)

    def _along(
        self, unknowns: tuple[sp.Expr, ...], part: Callable[[Term], sp.Expr]
    ) -> list[Statement]:
        if not self.formulas:
            return []
        sums = [
            sp.Add(*(part(term) * term.shape for term in self.formulas.terms if term.owner == k))
            for k in range(len(unknowns))
        ]
        found = [Statement(name_of(x), self.tex(x), y) for x, y in zip(unknowns, sums, strict=True)]
        return found if size(sp.Tuple(*sums)) <= LONGEST_RESULT else []


class ClosedForm(NamedTuple):
    """The global optimum of a stated problem without its noise, as numbers.

    `state(t, *axes)` and `costate(t, *axes)` have the shape (times, unknowns, *grid), where `axes`
    hold the points along each coordinate of a field.
    """

    cost: float
    method: str
    state: Callable[..., np.ndarray]
    costate: Callable[..., np.ndarray]


def closed_form(model: Model, stated: StatedProblem | None) -> ClosedForm | None:
    """The optimum of a linear problem, or of one on a line, or None if no closed form is found."""
    if stated is None or not isinstance(model, LandscapeModel | FieldModel):
        return None
    study = Optimum(OptimalitySystem.of(model, stated), exact=True)
    if line := study.first_integral:

        def part(which: int) -> Callable[[ArrayLike], np.ndarray]:
            return lambda t: line.path(np.asarray(t, float))[which][:, None]

        return ClosedForm(line.solved.cost, "quadrature of the first integral", part(0), part(1))
    if not (found := study.formulas):
        return None
    cost, method = number(found.cost, study.numbers), " and ".join(found.methods or [GRAMIAN])
    paths = (partial(_evaluated, study, found.terms, part) for part in ("state", "costate"))
    return ClosedForm(float(cost), method, *paths)


def _evaluated(
    study: Optimum, terms: list[Term], part: str, t: ArrayLike, *points: ArrayLike
) -> np.ndarray:
    """The sum of each amplitude times its shape."""
    times, grid = np.asarray(t, float), np.meshgrid(*points, indexing="ij")
    axes = study.system.space.coordinates if study.linear else ()
    found = np.zeros((len(times), len(study.system.unknowns), *map(np.size, points)))
    for term in terms:
        end = study.numbers[study.horizon]
        amplitude = along(getattr(term, part), study.numbers, TIME, end, times)
        shape = np.broadcast_to(sp.lambdify(axes, term.shape, "numpy")(*grid), found.shape[2:])
        found[:, term.owner] += np.multiply.outer(amplitude, shape)
    return found
