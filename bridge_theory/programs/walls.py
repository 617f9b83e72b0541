"""What the wall conditions of the state and of the costate say about any expression on a wall.

Each condition is solved for its highest derivative across the wall. Substituting these into an
operand, or into its slope, gives the value or the derivative that a stencil's ghost cell takes.
"""

from collections.abc import Collection, Mapping, Sequence

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus.derivatives import Call, as_call, derivative, operands, substitute
from bridge_theory.calculus.operators import Nonlocal
from bridge_theory.calculus.tidy import is_zero
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.derivation.walls import Side
from bridge_theory.errors import InputError
from bridge_theory.models.symbols import TIME, name_of

Key = tuple[sp.FunctionClass, int]  # A function, and how often it is differentiated across.


class WallConditions:
    """The conditions on one `side` of the box, of which each of `costate_conditions` vanishes.

    `known` has the derivatives across it that they fix, and `required` those that a program must
    impose. `laws` stand for the components of the flux controls, unless those are left free.
    `opaque` collects a function for each nonlocal term.
    """

    def __init__(
        self,
        side: Side,
        costate_conditions: Sequence[sp.Expr],
        laws: Mapping[sp.Expr, sp.Expr],
        opaque: dict[sp.Expr, sp.Expr],
    ) -> None:
        face, weak = side.face, side.weak
        self.space, self.model, self.opaque = weak.space, weak.model, opaque
        self.axis, self.sign, self.x = face.axis, face.sign, face.x
        self.name, self.position = face.name, face.position
        self.known: dict[Key, sp.Expr] = {}
        self.required: set[Key] = set()
        if any(eta == weak.wall_costates[field] for field, eta in side.wall_costates.items()):
            raise self.refusal("a costate of its own lives on that wall")
        fluxes = self._state_conditions(side, laws)
        for condition in sorted(map(self.written_out, costate_conditions), key=self._order):
            self._solve(condition, weak.duals, "the costate's condition")
        for flux in fluxes:
            subject = "the condition that stops the control's flux"
            self._solve(flux, weak.physics.costates, subject, least=1)

    def written_out(self, expr: sp.Expr) -> sp.Expr:
        """`expr` in partial derivatives, with each nonlocal term as a function of its own."""
        for node in sp.ordered(expr.atoms(Nonlocal)):
            place = self.model.coordinates if self.space.varies(node) else ()
            function = sp.Function(f"nonlocal {len(self.opaque)}", real=True)
            self.opaque.setdefault(node, function(TIME, *place))
        return self.space.explicit(substitute(expr, self.opaque))

    def reduced(self, expr: sp.Expr, used: set[Key] | None = None) -> sp.Expr:
        """A written-out `expr` under the conditions. Those that it needed are added to `used`."""
        values = {}
        for node, found in self.jets(expr).items():
            key = (found.function, self.across(found))
            if key in self.known:
                along = [x for x in self._variables(found) if x != self.x]
                values[node] = self.reduced(derivative(self.known[key], *along), used)
                if used is not None:
                    used.add(key)
        if not values:
            return expr
        result = substitute(expr, values)
        has_derivatives = any(any(found.orders) for found in self.jets(result).values())
        return _cancelled(result) if has_derivatives else result

    def jets(self, expr: sp.Basic) -> dict[sp.Expr, Call]:
        """The functions of time and place in `expr`, and their derivatives."""
        found = as_call(expr)
        if found and found.arguments == (TIME, *self.model.coordinates):
            return {expr: found}
        return {node: each for arg in operands(expr) for node, each in self.jets(arg).items()}

    def across(self, found: Call) -> int:
        """The order of a derivative across the wall."""
        return found.orders[1 + self.axis]

    def refusal(self, cause: str) -> InputError:
        """The error for a wall that a ghost cell cannot express."""
        return InputError(
            f"--code: on the wall {self.name}, {cause}. The program's stencils cannot impose that. "
            "State another condition there or make that axis periodic, or take the equations "
            "from --json."
        )

    def _state_conditions(self, side: Side, laws: Mapping[sp.Expr, sp.Expr]) -> list[sp.Expr]:
        """Solve them, and return the controlled fluxes that the costate's conditions must stop.

        A closed wall stops the sum of the passive and the controlled flux. The control crosses an
        open one only where the value is given. A field with no condition has no slope.
        """
        fields, state, weak = side.weak.fields, side.state, side.weak
        stopped: list[tuple[sp.Expr, sp.Expr, sp.Expr]] = []
        crossing: dict[sp.Expr, set[bool]] = {}
        for k, field in enumerate(fields):
            prescribed = state.prescribed(k)
            for order, value in prescribed.items():
                self.known[field.func, order] = self.sign**order * self.written_out(value)
                if order == 0 and self.known[field.func, 0].has(*self._valued(side)):
                    raise self.refusal(f"the value of {name_of(field)} holds a value on that wall")
            if k in state.stated:
                self.required.add((field.func, min(prescribed)))
            control = self.space.along(weak.pushes[k], self.axis)
            if state.is_closed(k):
                flux = self.written_out(self.space.along(weak.flux(k), self.axis))
                stopped.append((flux, field, control))
            elif control != 0 and not weak.carried[k]:
                crossing.setdefault(control, set()).add(0 in prescribed)
        if any(len(crosses) > 1 for crosses in crossing.values()):
            raise self.refusal("one flux moves a field that may cross and one that may not")
        stopped += [(u, u, u) for u, crosses in crossing.items() if crosses == {False}]
        optimal = {control: self.written_out(law) for control, law in laws.items()}
        left, functions = [], {field.func for field in fields}
        for flux, field, control in sorted(stopped, key=lambda entry: self._order(entry[0])):
            subject = f"the condition that no {name_of(field)} crosses"
            diffuses = any(
                x.function in functions and self.across(x) for x in self.jets(flux).values()
            )
            if diffuses or control == 0:
                self._solve(substitute(flux, optimal), [field, *fields], subject, least=1)
            elif laws:
                left.append(substitute(flux, optimal))
            else:
                self._solve(flux, [control], subject)
        for field in fields:
            if not any(function == field.func for function, _ in self.known):
                self.known[field.func, 1] = sp.S.Zero
        return left

    def _valued(self, side: Side) -> list[sp.Expr]:
        """The fields whose value holds an integral, and so may hold that value itself."""
        walls = (x for x in side.state.stated.values() if x.kind == "value")
        return [side.weak.fields[x.field] for x in walls if x.expr.has(Nonlocal)]

    def _solve(
        self, condition: sp.Expr, unknowns: Sequence[sp.Expr], subject: str, least: int = 0
    ) -> None:
        """Solve `condition` = 0 for its highest derivative, which is of order `least` or more."""
        condition = self.reduced(condition)
        if self._vanishes_here(condition):
            return
        jets, functions = self.jets(condition), [unknown.func for unknown in unknowns]
        if any(found.orders[0] for found in jets.values()):
            raise self.refusal(f"{subject} holds a time derivative")
        normal = [
            (-self.across(found), functions.index(found.function), node)
            for node, found in jets.items()
            if found.function in functions and sum(found.orders) == self.across(found) >= least
        ]
        if not normal:
            raise self.refusal(f"{subject} leaves no derivative free to meet it")
        order, index, node = min(normal, key=lambda entry: entry[:2])
        unknown = sp.Dummy(real=True)
        plain = substitute(condition, {node: unknown})
        slope, rest = derivative(plain, unknown), substitute(plain, {unknown: sp.S.Zero})
        if rest != 0 and slope.has(unknown):
            raise self.refusal(f"{subject} is not linear in its highest derivative")
        key = (functions[index], -order)
        if any((each.function, self.across(each)) == key for each in self.jets(rest).values()):
            raise self.refusal(f"{subject} is a differential equation along the wall")
        self.known[key] = sp.S.Zero if rest == 0 else _cancelled(-rest / slope)
        self.required.add(key)

    def _vanishes_here(self, expr: sp.Expr) -> bool:
        plain = substitute(expr, {node: sp.Dummy(real=True) for node in self.jets(expr)})
        return sp.expand_mul(substitute(plain, {self.x: self.position})) == 0

    def _order(self, expr: sp.Expr) -> int:
        return max(map(self.across, self.jets(expr).values()), default=0)

    def _variables(self, found: Call) -> list[sp.Expr]:
        pairs = zip(found.arguments, found.orders, strict=True)
        return [x for x, order in pairs for _ in range(order)]


def parity(operand: sp.Expr, space: VectorCalculus, odd: Collection[sp.Expr]) -> int:
    """1 if `operand` is even in the radius, −1 if it is odd, and 0 if neither was shown.

    The `odd` functions are so, and all others are even.
    """
    r = space.coordinates[0]
    plain = space.explicit(substitute(operand, {x: sp.Dummy() for x in operand.atoms(Nonlocal)}))
    own, mirrored = {}, {r: -r}
    for node in plain.atoms(AppliedUndef, sp.Derivative):
        if (function := getattr(node, "expr", node)).args[1:] == space.coordinates:
            own[node] = sp.Dummy(real=True)
            turns = getattr(node, "variables", ()).count(r) + (function in odd)
            mirrored[own[node]] = (-1) ** turns * own[node]
    plain = substitute(plain, own)
    return next((x for x in (1, -1) if is_zero(substitute(plain, mirrored) - x * plain)), 0)


def _cancelled(expr: sp.Expr) -> sp.Expr:
    """`expr` with the terms that cancel left out. Functions of the jets stay whole."""
    whole = {x: sp.Dummy(real=True) for x in expr.atoms(sp.Function, sp.Derivative, sp.Subs)}
    plain = sp.factor_terms(sp.cancel(expr.xreplace(whole)))
    return substitute(plain, {dummy: node for node, dummy in whole.items()})
