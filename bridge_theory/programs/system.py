"""The functions of a program, from the checked equations of a derivation."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import sympy as sp

from bridge_theory.calculus.derivatives import substitute
from bridge_theory.calculus.operators import Named
from bridge_theory.deriving import Derivation
from bridge_theory.errors import InputError
from bridge_theory.models import StatedProblem
from bridge_theory.models.inputs import is_affine
from bridge_theory.models.symbols import TIME, name_of
from bridge_theory.programs.auxiliary import AUXILIARY, EQUATIONS
from bridge_theory.programs.layouts import Layout
from bridge_theory.programs.reach import Reach, furthest, reach
from bridge_theory.programs.routines import Routine, call, word
from bridge_theory.programs.stencils import GRID, Grid

TARGET, STEERED, TERMINAL_WEIGHT = word("TARGET"), word("STEERED"), word("TERMINAL_WEIGHT")
FUNCTIONS = (
    "state_rate",
    "costate_rate",
    "control",
    "gradient",
    "optimal_rates",
    "running_cost",
    "terminal_cost",
    "final_costate",
    "final_condition",
)
OUTPUTS = ("result", "state_dot", "costate_dot")


class System:
    """A `Routine` for each of `FUNCTIONS`.

    `sources` names the equations that they use. `reach` is how many cells away the optimal rates
    and the final condition look, and `switches` has the times at which an expression jumps.
    """

    def __init__(self, derivation: Derivation, layout: Layout) -> None:
        self.layout, self.model, self._equations = layout, derivation.model, derivation.components
        self.ends = derivation.stated or StatedProblem(has_target=self.model.terminal_cost is None)
        self.sources: dict[str, None] = {}
        self.switches: set[sp.Expr] = set()
        self._reaches: dict[str, Reach] = {}
        solvers = list(self._auxiliary_solvers())
        self.routines = [
            self._control(),  # It comes first, since the reach of the rates includes its own.
            self._state_rate(),
            self._costate_rate(),
            self._gradient(),
            self._optimal_rates(),
            self._running_cost(),
            self._terminal_cost(),
            self._final_costate(),
            self._final_condition(),
        ]
        self.routines.sort(key=lambda routine: FUNCTIONS.index(routine.name))
        self.routines += solvers
        if isinstance(layout, Grid):
            layout.require_imposed(
                [*layout.unknowns, *layout.costates, *(x.variable for x in layout.slots)]
            )
            walls = ("boundary", "adjoint_boundary")
            self.sources |= dict.fromkeys(name for name in walls if name in self._equations)

    @property
    def exact(self) -> bool:
        """Whether the target is a constraint."""
        unpaid = self.ends.terminal_weight is None and self.model.terminal_cost is None
        return self.ends.holds_target or unpaid

    @cached_property
    def steered(self) -> list[bool | None]:
        """Whether the target draws each variable. None stands for only on some of the bodies."""
        flags = self.layout.numbers.steered
        if not self.exact and self.ends.terminal_weight is None:
            return [False] * len(self.layout.unknowns)
        if flags is None or self.layout.kind != "bodies":
            return [not self.ends.is_free(k) for k in range(len(self.layout.unknowns))]
        return [None if column.any() != column.all() else bool(column[0]) for column in flags.T]

    @property
    def reach(self) -> Reach:
        """Off a grid, every entry may depend on every other."""
        parts = ["optimal_rates", "final_costate"]
        if not self._has_flux:
            parts += ["state_rate", "costate_rate"]
        return furthest(self._reaches.get(name, Reach(is_nonlocal=True)) for name in parts)

    @property
    def is_linear(self) -> bool:
        """Whether the optimal rates have one Jacobian at all times and on every path."""
        rates = [
            _unlabelled(x) for name in ("state", "costate") for x in self._equations[name].compact
        ]
        laws = [_unlabelled(x) for x in self._equations["control"].compact]
        walls = [wall.expr for wall in getattr(self.model, "all_walls", ())]
        variables = [*self.layout.unknowns, *self.layout.costates]
        if isinstance(self.layout, Grid) and self.layout.model.auxiliary:
            for array, unknowns in self.layout.auxiliary.unknowns.items():
                rates += map(_unlabelled, self._equations[EQUATIONS[array][0]].compact)
                variables += unknowns
        variables += [slot.variable for slot in self.layout.slots]
        still = dict.fromkeys(variables, sp.Dummy())
        timed = any(x.xreplace(still).has(TIME) for x in (*rates, *laws, *walls))
        affine = is_affine([*rates, *laws, *walls], variables)
        return self.layout.kind == "field" and affine and not timed

    @property
    def _has_flux(self) -> bool:
        return any(slot.component is not None for slot in self.layout.slots)

    def _auxiliary_solvers(self) -> Iterator[Routine]:
        """For each array, a function that vanishes and one that solves it.

        Both take only what the equations hold, so that an explicit control law stays explicit.
        """
        layout = self.layout
        if not isinstance(layout, Grid) or not layout.model.auxiliary:
            return
        means = self._equations.get("auxiliary_mean")
        for number, (array, unknowns) in enumerate(layout.auxiliary.unknowns.items(), 1):
            equation, defect, solver = EQUATIONS[array]
            what = "auxiliary fields" if array == AUXILIARY else "auxiliary equations' multipliers"
            names = ", ".join(map(name_of, unknowns))
            with layout.function() as scope:
                scope.values.clear()  # Both arrays are arguments here.
                entries = [layout.lower(x) for x in self._entries(equation)]
                packed = layout.pack(self._named(unknowns, "{}_defect", entries))
                routine = self._routine(defect, (), f"What vanishes for the {what}.", packed)
            layout.require_imposed(unknowns)
            held = sp.Tuple(*dict(routine.lines).values())
            optional = (layout.costate, layout.controls, AUXILIARY)
            given = (TIME, layout.state, *(x for x in optional if x != array and held.has(x)))
            yield replace(routine, arguments=(*given, array))
            floating = [int(means is not None and name_of(x) in means.unknowns) for x in unknowns]
            solution = call(
                "solve_linear",
                GRID,
                call("_closure", array, call(defect, *given, array)),
                call("_vector", call("_list", *floating)),
                number,
            )
            yield Routine(solver, given, f"The {what} {names}.", [], {OUTPUTS[0]: solution})
            layout.auxiliary.solutions[array] = call(solver, *given)

    def _state_rate(self) -> Routine:
        layout = self.layout
        summary = "The rate of the state under any controls."
        with layout.function():
            rates = self._rates("dynamics", layout.unknowns)
            return self._routine(
                "state_rate", (TIME, layout.state, layout.controls), summary, rates
            )

    def _costate_rate(self) -> Routine:
        layout = self.layout
        summary = "The rate of the costate under any controls: the adjoint equation."
        with layout.function():
            rates = self._rates("adjoint", layout.costates)
            return self._routine("costate_rate", self._everything, summary, rates)

    def _control(self) -> Routine:
        layout = self.layout
        summary = "The optimal controls, within their bounds."
        with layout.function(optimal=True) as scope:
            laws = self._by_control("control", "{}_best")
            routine = self._routine("control", self._everything[:3], summary, laws)
        if any(scope.values[name].has(layout.controls) for name, _ in routine.lines):
            raise InputError(
                "--code: a control's law needs an auxiliary field, or the slope on a wall, that "
                "depends on a control, so it is implicit. Take the equations from --json."
            )
        return routine

    def _gradient(self) -> Routine:
        summary = "The derivative of the cost in each control, per unit time, optimal or not."
        with self.layout.function():
            slopes = self._by_control("gradient", "by_{}")
            return self._routine("gradient", self._everything, summary, slopes)

    def _optimal_rates(self) -> Routine:
        """With a flux it uses the closed equations, in which that control acts on the faces."""
        layout = self.layout
        t, x, p, u = self._everything
        summary = "The rates of the state and of the costate under the optimal controls."
        with layout.function(optimal=True) as scope:
            scope.bind(u, call("control", t, x, p))
            if self._has_flux:
                summary += " The flux is taken on the cells' faces."
                rates = (
                    scope.define("forwards", self._rates("state", layout.unknowns)),
                    scope.define("backwards", self._rates("costate", layout.costates)),
                )
            else:
                rates = call("state_rate", t, x, u), call("costate_rate", t, x, p, u)
            return self._routine("optimal_rates", (t, x, p), summary, *rates)

    def _running_cost(self) -> Routine:
        layout, inputs = self.layout, self.model.inputs
        summary = "The cost per unit time, with that of the controls."
        with layout.function() as scope:
            uniform, spread = (
                layout.own(
                    sp.Add(*(a.weight * a.variable**2 / 2 for a in inputs if a.uniform == flag))
                )
                for flag in (True, False)
            )
            density = layout.own(self.model.running_cost) + layout.channel_cost() + spread
            cost = self._total(density) + layout.lower(uniform)
            arguments = (TIME, layout.state, layout.controls)
            return self._routine("running_cost", arguments, summary, scope.define("cost", cost))

    def _terminal_cost(self) -> Routine:
        layout = self.layout
        with layout.function() as scope:
            scope.bind(TIME, word("HORIZON"))
            density = layout.lower(layout.own(self.model.terminal_cost or sp.S.Zero))
            if not self.exact:
                density += TERMINAL_WEIGHT * sp.Add(*(miss**2 for miss in self._misses())) / 2
            cost = scope.define("cost", layout.total(density))
            return self._routine("terminal_cost", (layout.state,), "The cost at the end.", cost)

    def _final_costate(self) -> Routine:
        layout = self.layout
        summary = "The derivative of the terminal cost. An exact target adds its multiplier to it."
        with layout.function() as scope:
            scope.bind(TIME, word("HORIZON"))
            slopes = [sp.S.Zero] * len(layout.unknowns)
            if self.model.terminal_cost not in (None, 0):
                slopes = [layout.lower(slope) for slope in self._entries("terminal")]
            if not self.exact:
                pairs = zip(slopes, self._misses(), strict=True)
                slopes = [slope + TERMINAL_WEIGHT * miss for slope, miss in pairs]
            packed = layout.pack(self._named(layout.costates, "{}_end", slopes))
            return self._routine("final_costate", (layout.state,), summary, packed)

    def _final_condition(self) -> Routine:
        layout = self.layout
        summary = (
            "What vanishes at the end: the miss of an exact target, or else the transversality."
        )
        with layout.function() as scope:
            wanted = scope.define("wanted", call("final_costate", layout.state))
            entries = []
            for k, miss in enumerate(self._misses()):
                free = layout.lower(layout.costates[k]) - call("_entry", wanted, k)
                entries.append(miss + (1 - self._flag(k)) * free if self.exact else free)
            result = layout.pack(self._named(layout.unknowns, "{}_defect", entries))
            return self._routine("final_condition", (layout.state, layout.costate), summary, result)

    @property
    def _everything(self) -> tuple[sp.Symbol, ...]:
        return (TIME, self.layout.state, self.layout.costate, self.layout.controls)

    def _entries(self, name: str) -> list[sp.Expr]:
        self.sources[name] = None
        return self._equations[name].compact

    def _rates(self, name: str, unknowns: Sequence[sp.Expr]) -> sp.Expr:
        """A label on a whole term would only rename it."""
        rates = [
            sp.Add(*(self.layout.lower(x.value if isinstance(x, Named) else x) for x in terms))
            for terms in map(sp.Add.make_args, self._entries(name))
        ]
        return self.layout.pack(self._named(unknowns, "{}_dot", rates))

    def _by_control(self, name: str, pattern: str) -> sp.Expr:
        layout, entries, values = self.layout, self._entries(name), []
        for slot in layout.slots:
            entry = entries[slot.number]
            if isinstance(layout, Grid) and slot.component is not None:
                entry = layout.space.along(entry, slot.component)
            values.append(layout.lower(entry))
        return layout.pack_controls(
            self._named([x.variable for x in layout.slots], pattern, values)
        )

    def _named(
        self, variables: Sequence[sp.Expr], pattern: str, values: Sequence[sp.Expr]
    ) -> list[sp.Expr]:
        wishes = [pattern.format(name_of(variable)) for variable in variables]
        names = [self.layout.names.of((pattern, wish), wish) for wish in wishes]
        return list(map(self.layout.scope.bind, names, values))

    def _total(self, density: sp.Expr) -> sp.Expr:
        return self.layout.total(self.layout.lower(density))

    def _flag(self, index: int) -> sp.Expr:
        flag = self.steered[index]
        return call("_entry", STEERED, index) if flag is None else sp.Integer(int(flag))

    def _misses(self) -> list[sp.Expr]:
        return [
            self._flag(k) * (self.layout.lower(unknown) - call("_entry", TARGET, k))
            for k, unknown in enumerate(self.layout.unknowns)
        ]

    def _routine(
        self, name: str, arguments: Sequence[sp.Symbol], summary: str, *results: sp.Expr
    ) -> Routine:
        layout = self.layout
        if isinstance(layout, Grid):
            given = {layout.controls: self._reaches.get("control", Reach())}
            self._reaches[name] = reach(sp.Tuple(*results), layout.scope.values, given)
        lines = layout.scope.lines(results)
        for _, value in lines:
            self.switches |= _switches(value)
        outputs = OUTPUTS[:1] if len(results) == 1 else OUTPUTS[1:]
        return Routine(name, arguments, summary, lines, dict(zip(outputs, results, strict=True)))


def _unlabelled(expr: sp.Expr) -> sp.Expr:
    while labels := expr.atoms(Named):
        expr = substitute(expr, {label: label.value for label in labels})
    return expr


def _switches(expr: sp.Expr) -> set[sp.Expr]:
    """The roots of the conditions in `expr` that are linear in time."""
    sides = [each.lhs - each.rhs for each in expr.atoms(sp.Rel)]
    sides += [each.args[0] for each in expr.atoms(sp.Heaviside, sp.sign)]
    return {
        -substitute(side, {TIME: sp.S.Zero}) / side.diff(TIME)
        for side in sides
        if side.has(TIME) and is_affine([side], [TIME])
    }
