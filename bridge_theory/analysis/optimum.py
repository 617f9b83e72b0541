"""The optimal path and the least cost of a linear problem, in closed form."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import sympy as sp

from bridge_theory.analysis import modes
from bridge_theory.analysis.common import BOUNDED, SMOOTHED, Absent, Result, Study, result
from bridge_theory.analysis.conditions import Conditions, Values, defined, hold, pinned
from bridge_theory.analysis.digits import NoClosedFormError, number
from bridge_theory.analysis.fourier import KERNEL_TAIL, Linearisation
from bridge_theory.analysis.linear import GRAMIAN, MOST_BLOCKS, solve_linear
from bridge_theory.analysis.linear_problem import NOT_CONVEX
from bridge_theory.analysis.signals import Signal
from bridge_theory.analysis.sizes import LONGEST_RESULT
from bridge_theory.calculus.derivatives import size
from bridge_theory.derivation.narration import Display
from bridge_theory.derivation.results import Statement
from bridge_theory.derivation.system import OptimalitySystem
from bridge_theory.latex import prose
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME, name_of

_MOST_LABELLED_BLOCKS = 3  # More would need more labels than a reader can keep in mind.
# The letters that each label of the solver may take.
_LETTERS = {
    "drift": (r"\alpha", "a"),
    "gain": (r"\beta", "g"),
    "curvature": ("q", r"\vartheta"),
    "root": (r"\omega", r"\varpi"),
    "miss": ("d", "e"),
    "Gramian": ("W", "M"),
    "propagator": (r"\Phi", "X"),
    "initial costate": (r"\zeta", "z"),
    "final costate": (r"\lambda", "z"),
}


class Term(NamedTuple):
    """What one amplitude adds to an unknown and its costate: a function of t times a shape."""

    owner: int
    shape: sp.Expr
    state: sp.Expr
    costate: sp.Expr


class Formulas(NamedTuple):
    """A linear problem's optimum. The stated values are put in for the `pinned` symbols."""

    terms: list[Term]
    cost: sp.Expr
    methods: list[str]
    pinned: list[sp.Symbol]
    conditions: Conditions


class Optimum(Study):
    """`least_cost`, `path` and `costate_path`."""

    NAMES: tuple[str, ...] = ("least_cost", "path", "costate_path")
    SINGLE = ("least_cost",)
    SECONDARY = ("costate_path",)
    LINEAR = "Hamilton's equations are linear"

    @abstractmethod
    def decomposed(self, values: Values) -> modes.Decomposition:
        """The problem in finitely many amplitudes, with some `values` put in."""

    @property
    def always_pinned(self) -> frozenset[sp.Expr]:
        """The parameters that no formula can keep."""
        return frozenset()

    @cached_property
    def formulas(self) -> Formulas | str:
        """The optimum, or why it has no closed form."""
        try:
            return self._most_general()
        except NoClosedFormError as error:
            return str(error)

    @result
    def least_cost(self) -> Result:
        """The running cost plus the terminal cost."""
        if isinstance(found := self.formulas, str):
            raise NoClosedFormError(found)
        return Result([Statement("cost", self.own(r"\mathcal{C}"), found.cost)], found.conditions)

    @result
    def path(self) -> Result:
        """Each unknown as a function of time."""
        return self._along(self.system.unknowns, lambda term: term.state)

    @result
    def costate_path(self) -> Result:
        """Each costate as a function of time."""
        return self._along(self.system.costates, lambda term: term.costate)

    def assumption(self, name: str) -> str:
        """Where the formulas hold."""
        needs = ["the cost is convex and no denominator vanishes, as stated"]
        if not isinstance(found := self.formulas, str) and found.pinned:
            needs.insert(0, f"{', '.join(map(str, found.pinned))} as stated")
        return self.without_noise(*needs)

    def narrate(self, out: Display) -> None:
        """The formulas, and their value for the stated problem."""
        found, text = self.formulas, out.text
        names = [name for name in self.NAMES if self.standing(name)]
        if isinstance(found, str) or not names:
            return
        text.heading("The optimum in closed form")
        self.say_what_is_left_out(out)
        text.say(f"{self.LINEAR} and the cost is convex, so their solution is the global optimum.")
        shown, statements = [], list[Statement]()
        for name in names:
            if self.fits(out, more := statements + self.standing(name)):
                shown.append(name)
                statements = more
        if shown:
            lead = f"By {' and '.join(found.methods)}, the answer is"
            self.show(out, lead, shown[0], statements)
        self.refer(out, *(name for name in names if name not in shown))
        if "least_cost" in names:
            cost = self.figure(number(found.cost, self.numbers))
            text.say(f"At {self.values_in(self.least_cost)}, the least cost is ${cost}$.")

    def _most_general(self) -> Formulas:
        """Keep as many parameters as symbols as the stated values allow.

        The general formula is 0/0 where, say, a rate vanishes or two rates are equal.
        """
        if self.smoothed or self.is_bounded:
            raise NoClosedFormError(SMOOTHED if self.smoothed else BOUNDED)
        if self.horizon not in self.numbers:
            raise NoClosedFormError("no horizon is stated")
        always, parameters = self.always_pinned, self.stated_parameters
        zero = {x for x in parameters if self.numbers[x] == 0}
        trials = (always, always | zero, parameters, parameters | {GAMMA_U, GAMMA_V})
        for fixed in dict.fromkeys(trials):
            parts = self.decomposed({x: self.numbers[x] for x in fixed})
            try:
                return self._solved(parts, sorted(fixed, key=str))
            except NoClosedFormError as error:
                reason = str(error)
        raise NoClosedFormError(reason)

    def _solved(self, parts: modes.Decomposition, fixed: list[sp.Symbol]) -> Formulas:
        every = [(x, rows, block) for x in parts.parts for rows, block in x.problem.blocks()]
        blocks = [each for each in every if not each[2].is_idle]
        if len(blocks) > MOST_BLOCKS:
            raise NoClosedFormError(f"there are more than {MOST_BLOCKS} independent amplitudes")
        needs = self.positive_weights + [x for _, _, block in every for x in block.convexity()]
        if not hold(needs, self.numbers):
            raise NoClosedFormError(NOT_CONVEX)
        terms: list[Term] = []
        methods: list[str] = []
        cost = parts.final + Signal.of(parts.running, TIME).integral().at(self.horizon)
        for count, (part, rows, block) in enumerate(blocks, 1):
            glyph = partial(self._glyph, count, len(blocks))
            found = solve_linear(block, self.horizon, self.numbers, glyph)
            cost, methods = cost + part.norm * found.cost, [*methods, found.method]
            needs += found.conditions
            for k, state, costate in zip(rows, found.state, found.costate, strict=True):
                terms.append(Term(part.owners[k], part.shapes[k], state, costate))
        if size(cost) > LONGEST_RESULT:
            raise NoClosedFormError("the formula would be too long")
        number(cost, self.numbers)
        # A denominator that holds T cannot vanish, if the cost is convex and the target in reach.
        formulas = sp.Tuple(cost, *(x for term in terms for x in (term.state, term.costate)))
        needs += defined(formulas, [self.horizon, TIME, *self.model.coordinates])
        needs = [*pinned(fixed, self.numbers), *parts.conditions, *needs]
        return Formulas(terms, cost, sorted(set(methods)) or [GRAMIAN], fixed, needs)

    def _glyph(self, block: int, count: int, meaning: str, index: str) -> str:
        """The label of a quantity in one of `count` blocks."""
        if count > _MOST_LABELLED_BLOCKS:
            return ""
        if count > 1:
            index = f"{block},{index}".rstrip(",")
        return self.letter(f"closed form's {meaning}", *_LETTERS[meaning], index=index)

    def _along(self, unknowns: tuple[sp.Expr, ...], part: Callable[[Term], sp.Expr]) -> Result:
        if isinstance(found := self.formulas, str):
            raise NoClosedFormError(found)
        sums = [
            sp.Add(*(part(term) * term.shape for term in found.terms if term.owner == k))
            for k in range(len(unknowns))
        ]
        if size(sp.Tuple(*sums)) > LONGEST_RESULT:
            raise NoClosedFormError("the formula would be too long")
        rows = [Statement(name_of(x), self.tex(x), y) for x, y in zip(unknowns, sums, strict=True)]
        return Result(rows, found.conditions)


class PointOptimum(Optimum):
    """The amplitudes are the coordinates."""

    def decomposed(self, values: Values) -> modes.Decomposition:
        """The problem itself."""
        return modes.of_landscape(self, values)


class FieldOptimum(Optimum):
    """The amplitudes are those of waves. With `exact`, no kernel is taken beyond the box."""

    LINEAR = "Hamilton's equations are linear in finitely many modes"

    def __init__(
        self, system: OptimalitySystem, smoothed: bool = False, exact: bool = False
    ) -> None:
        super().__init__(system, smoothed)
        self.linear = Linearisation(self, exact)

    def decomposed(self, values: Values) -> modes.Decomposition:
        """One problem for each wave number."""
        return modes.of_field(self.linear, values)

    @property
    def always_pinned(self) -> frozenset[sp.Expr]:
        """Those in wave numbers."""
        return frozenset(modes.wave_parameters(self))

    def assumption(self, name: str) -> str:
        """A kernel may be taken beyond the box."""
        needs = super().assumption(name)
        if self.linear.is_truncated:
            needs += f"; under {float(KERNEL_TAIL):g} of each kernel lies beyond half the box"
        return needs

    def say_what_is_left_out(self, out: Display) -> None:
        """Also that the box ends."""
        super().say_what_is_left_out(out)
        if self.linear.is_truncated:
            tail = prose.number(float(KERNEL_TAIL))
            out.text.say(
                f"Each kernel is taken over all of space, which adds under ${tail}$ of it."
            )


class BodyClosedForms(Absent):
    """Bodies have neither closed forms nor series."""

    NAMES = ("least_cost", "path", "short_horizon", "long_horizon")
    REASON = "it is not derived for interacting bodies"
