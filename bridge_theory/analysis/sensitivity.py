"""How the least cost changes with each parameter θ.

The optimum is stationary, so only the explicit dependence counts (the envelope theorem):
dC/dθ = ∫ ∂H/∂θ dt, plus a term at each end if the end states or the terminal cost hold θ.
What θ does through the horizon, the box, a weight under [control] or a steady state is left out,
and the result says so.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import sympy as sp

from bridge_theory.analysis.common import Study
from bridge_theory.calculus.derivatives import derivative
from bridge_theory.calculus.tidy import tidy
from bridge_theory.derivation.auxiliary import FLOATS_AS_STATED
from bridge_theory.derivation.measures import Split
from bridge_theory.derivation.narration import Display
from bridge_theory.derivation.results import Statement
from bridge_theory.latex.notation import escaped
from bridge_theory.latex.prose import listing
from bridge_theory.models.symbols import BODY_COUNT, HORIZON, TIME, name_of, real

_MOST_PARAMETERS = 64  # H is differentiated once for each.
_FEW = 4  # So many are shown if all would be too long.

Slopes = dict[sp.Symbol, Split]


class Sensitivity(Study):
    """`sensitivity` is ∂H/∂θ. `initial_sensitivity` and `final_sensitivity` are the ends' terms."""

    NAMES = ("sensitivity", "initial_sensitivity", "final_sensitivity")
    SECONDARY = NAMES[1:]
    OVER = "time"

    @property
    def variables(self) -> set[sp.Expr]:
        """The symbols that are no parameters."""
        return {TIME, BODY_COUNT, *self.model.coordinates, *(x.variable for x in self.model.inputs)}

    @cached_property
    def parameters(self) -> list[sp.Symbol]:
        """Every other symbol of the problem, unless there are too many or the walls are unknown."""
        if self._obstacle:
            return []
        return self._declared if len(self._declared) <= _MOST_PARAMETERS else []

    @cached_property
    def sensitivity(self) -> list[Statement]:
        """∂H/∂θ. For a field it is a density, over which the walls' part is spread evenly."""
        measure = self.system.measure
        return self._along(measure.entry_letter, measure.as_entry)

    @cached_property
    def initial_sensitivity(self) -> list[Statement]:
        """p·∂x(0)/∂θ, at t = 0."""
        return self._at_an_end("0", self._initial, self.system.measure.as_entry)

    @cached_property
    def final_sensitivity(self) -> list[Statement]:
        """∂Ψ/∂θ, less the pull of the target times ∂target/∂θ, at t = T."""
        return self._at_an_end(self.tex(self.horizon), self._final, self.system.measure.as_entry)

    def on_the_walls(self, shifts: Sequence[sp.Expr]) -> sp.Expr:
        """What a change of each unknown at one end adds, beyond its product with the costate."""
        return sp.S.Zero

    def assumption(self, name: str) -> str:
        """How the entries add up to the derivative of the cost."""
        needs = [
            f"d cost/d parameter is the integral of sensitivity over {self.OVER} along the "
            "optimum, plus initial_sensitivity at t = 0 and final_sensitivity at t = T, where "
            "those exist"
        ]
        if self.is_noisy:
            needs.append(self.without_noise())
        if self._ends_unknown:
            needs.append("the end states hold no parameter")
        return "; ".join(needs + self._left_out(str, str))

    def omission(self, name: str) -> str:
        """There are no parameters, or too many."""
        if name in self.SECONDARY:
            return ""
        if self._declared and self._obstacle:
            return self._obstacle
        if self._declared:
            return f"there are more than {_MOST_PARAMETERS} parameters"
        return "; ".join(["the model has no parameters", *self._left_out(str, str)])

    def narrate(self, out: Display) -> None:
        """The envelope theorem, and each slope that is not zero. A sum needs all its parts."""
        whole = self.system.measure.whole
        ends = self._at_an_end("0", self._initial, whole)
        ends += self._at_an_end(self.tex(self.horizon), self._final, whole)
        shown = [x for x in out.indices.general(self._along("H", whole)) + ends if x.right != 0]
        if not shown or self.withdrawn:
            return
        out.text.heading("Sensitivity to the parameters")
        self.say_what_is_left_out(out)
        if self._ends_unknown:
            out.text.say("The end states are held fixed.")
        for words in self._left_out(lambda x: f"${self.tex(real(x))}$", escaped):
            out.text.say(f"Here {words}.")
        more = f", plus the terms ${self._end_letter()}$ at the two ends" if ends else ""
        out.text.say(
            f"""The optimum is stationary, so the derivative of the least cost by a parameter is
            the Hamiltonian's, integrated over time along the optimum{more}."""
        )
        is_whole = self.fits(out, shown)
        if (
            self.show(out, "Thus", "sensitivity", shown if is_whole else shown[:_FEW])
            and not is_whole
        ):
            self.refer(out, *filter(self.standing, self.NAMES))

    def _left_out(self, name: Callable[[str], str], key: Callable[[str], str]) -> list[str]:
        """The terms that the formulas lack, with each name and each dotted key written so."""
        found, in_numbers = [], self.stated.in_numbers
        for dotted, names in in_numbers.items():
            if self.stated.names_horizon:  # What acts through T is named under the horizon.
                names = tuple(x for x in names if x != "T")
            if names:
                shown = listing(map(name, names))
                found.append(f"the effect of {shown} through {key(dotted)} is left out")
        if self.stated.steady_ends:
            found.append("the shift of a steady end state with the parameters is left out")
        return found

    @property
    def _obstacle(self) -> str:
        system, solves = self.system, self.system.solves
        aims = sp.Tuple(*(x for x in self.stated.target or () if x is not None and system.exact))
        moved = [*self._declared, *(system.unknowns if aims.has(*self._declared) else ())]
        if system.edge.failure:
            return "the terms on the walls were not found"
        if solves.obstacle or solves.on_final_walls.has(*moved):
            return "the end holds an auxiliary field whose walls move with a parameter"
        return FLOATS_AS_STATED if solves.floats_as_stated else ""

    @cached_property
    def _declared(self) -> list[sp.Symbol]:
        symbols = (x for x in self.system.words.declared.values() if isinstance(x, sp.Symbol))
        variables = self.variables | ({HORIZON} if self.stated.names_horizon else set())
        variables |= {name for name, _ in self.model.definitions}
        return [x for x in symbols if x not in variables]

    @property
    def _ends_unknown(self) -> bool:
        """Whether an end state is no formula here, so that its parameters cannot be seen."""
        aims = [x for k, x in enumerate(self.stated.target or ()) if not self.stated.is_free(k)]
        return None in (*(self.stated.initial or [None]), *aims)

    @cached_property
    def slopes(self) -> Slopes:
        """∂H/∂θ for each parameter."""
        return {x: Split(*map(tidy, self.system.slope(x))) for x in self.parameters}

    @cached_property
    def _initial(self) -> Slopes:
        found, starts = {}, self.stated.initial or ()
        for x in self.parameters:
            shifts = [derivative(start or sp.S.Zero, x) for start in starts]
            density = sp.Add(*map(sp.Mul, self.system.costates, shifts))
            found[x] = Split(tidy(density), self.on_the_walls(shifts))
        return found

    @cached_property
    def _final(self) -> Slopes:
        """An exact target takes the final state with it, which changes the terminal cost too."""
        system, found = self.system, {}
        final = system.terminal_cost
        aims = [
            None if self.stated.is_free(k) else x for k, x in enumerate(self.stated.target or ())
        ]
        for x in self.parameters:
            shifts = [derivative(aim or sp.S.Zero, x) for aim in aims]
            density = system.space.change(final, {x: sp.S.One})
            for k, shift in enumerate(shifts):
                unknown = system.unknowns[k]
                if shift != 0 and system.exact:
                    density += (
                        system.space.change(final, {unknown: shift}) - system.costates[k] * shift
                    )
                elif shift != 0:
                    density -= system.terminal_weight * (unknown - aims[k]) * shift
            found[x] = Split(tidy(density), -self.on_the_walls(shifts if system.exact else ()))
        return found

    def _along(self, letter: str, form: Callable[[Split], sp.Expr]) -> list[Statement]:
        found = []
        for parameter, parts in self.slopes.items():
            left = rf"\frac{{\partial {self.own(letter)}}}{{\partial {self.tex(parameter)}}}"
            found.append(Statement(parameter.name, left, form(parts)))
        return found

    def _at_an_end(
        self, time: str, slopes: Slopes, form: Callable[[Split], sp.Expr]
    ) -> list[Statement]:
        return [
            Statement(x.name, f"{self._end_letter(self.tex(x))}({time})", form(parts))
            for x, parts in slopes.items()
            if any(part != 0 for part in parts)
        ]

    def _end_letter(self, index: str = "") -> str:
        return self.letter("sensitivity at an end", "B", "Y", index=index)


class BodySensitivity(Sensitivity):
    """Bodies have inner states, and a pair has symbols of its own."""

    @property
    def variables(self) -> set[sp.Expr]:
        """Those too are no parameters."""
        model = self.model
        pairs = (*model.pair_variables("i"), *model.pair_variables("j"))
        return super().variables | {*model.states, *pairs}


class FieldSensitivity(Sensitivity):
    """A field whose equation is adjoined on a wall has a second costate there."""

    OVER = "time and the domain"

    def on_the_walls(self, shifts: Sequence[sp.Expr]) -> sp.Expr:
        """η times the change of its field, on each wall."""
        changes = dict(zip(map(name_of, self.model.fields), shifts, strict=False))
        terms = []
        for costate in self.system.wall_costate:
            wall, _, field = costate.unknown.partition(":")
            terms.append(self.system.edge.total(wall, costate.right * changes.get(field, 0)))
        return sp.Add(*terms)
