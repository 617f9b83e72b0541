"""The passages of a field's derivation on its walls and on integration by parts."""

from collections.abc import Callable, Sequence

import sympy as sp

from bridge_theory.calculus.derivatives import Operator, as_call, operands, rebuild
from bridge_theory.calculus.operators import (
    Div,
    Dot,
    Grad,
    Laplacian,
    Partial,
    Variation,
    Vector,
    named,
    total,
)
from bridge_theory.calculus.tidy import common_factor
from bridge_theory.calculus.variation import ByParts
from bridge_theory.derivation.display import Display
from bridge_theory.derivation.field import FieldSystem
from bridge_theory.derivation.problem_text import inline
from bridge_theory.derivation.walls import Form, Side
from bridge_theory.latex.text import Row


class WallText:
    """Shows what holds on each wall, in terms of its outward normal, and once for alike walls."""

    def __init__(self, system: FieldSystem) -> None:
        self.system, self.weak, self.own = system, system.weak, system.notation.own
        self.normal = named(self.own(r"\mathbf{n}"), Vector(sp.Dummy()))
        self.across, self.along = (self._coordinate(letter) for letter in ("n", r"\tau"))

    def show_conditions(self, out: Display) -> None:
        """The domain, and the state's conditions on it."""
        text, model = out.text, self.system.model
        wrapped = [x for k, x in enumerate(model.coordinates) if model.is_periodic(k)]
        if wrapped:
            text.say(f"The domain is periodic along {inline(text, wrapped)}.")
        if not any(map(self._state_rows, self.weak.sides)):
            return
        text.say(rf"On the walls, with the outward normal ${text.tex(self.normal)}$,")
        closed = [(self._flux(k), self._flux(k).value) for k in self._closed]
        self._by_wall(out, self._state_rows, "walls", "," if closed else ".")
        if closed:
            text.say(f"for the total flux{'es' * (len(closed) > 1)}")
            out.show(closed, "flux")

    def divergences(self) -> list[Row]:
        """The steps that move each divergence in the dynamics onto the costate."""
        physics, space, steps = self.system.physics, self.system.space, []
        for k, costate in enumerate(physics.costates):
            parts: dict[sp.Expr, sp.Expr] = {}
            motion = physics.unlabelled(
                physics.mobilities[k] * (physics.velocities[k] + physics.fluxes[k])
            )
            for factor, flux in [(sp.S.One, -motion), *self.weak.balances[k][0]]:
                parts[factor] = parts.get(factor, 0) + flux
            for factor, flux in parts.items():
                flux = space.merged(-flux if flux.could_extract_minus_sign() else flux)
                if len(parts) == 1 and k in self._closed:
                    flux = self._flux(k)
                step = ByParts(Div(flux), factor * costate)
                steps += [self._step(step, lambda x: x)] * (flux != 0)
        return steps

    def variations(self) -> list[Row]:
        """The steps that move each derivative off a variation."""
        steps = dict.fromkeys(step for each in self.weak.steps.values() for step in each)
        return [self._step(step, Variation) for step in steps]

    def show_terms(self, out: Display) -> None:
        """What is left on the walls once the state's conditions are used."""
        name = self.own("B")
        if not any(side.form for side in self.weak.sides):
            out.text.say(
                f"With the state's conditions, the terms on the walls add up to ${name} = 0$."
            )
            return
        out.text.say(f"Here ${name}$ gathers the terms on the walls.")
        terms = sp.Tuple(*(self._term(side, side.form) for side in self.weak.sides))
        if terms.has(self.along):
            tau = out.text.tex(self.along)
            out.text.say(f"Integrate by parts along each wall, whose coordinate is ${tau}$.")
        out.text.say("For variations that keep the state's conditions,")
        self._by_wall(out, lambda side: [(name, self._term(side, side.form))], "")

    def show_costate(self, out: Display) -> None:
        """The costate's conditions."""
        system = self.system
        if not system.boundary:
            return

        def rows(side: Side) -> list[Row]:
            found = (
                self._outward(x.right, side) for x in system.boundary if x.unknown == side.name
            )
            return [(-x if x.could_extract_minus_sign() else x, "0") for x in found]

        out.text.say(
            f"Each variation in ${self.own('B')}$ is free, so the costate's wall conditions are"
        )
        self._by_wall(out, rows, "boundary")
        if system.assumption("boundary"):
            out.text.say(
                """These are formal. Physics of odd order, such as advection, takes more conditions
                on one wall than on the opposite one, and the state's are not checked for that."""
            )
        layered = [
            side
            for side in self.weak.sides
            for k, flux in enumerate(system.physics.fluxes)
            if flux != 0 and not side.is_closed(k) and 0 not in side.prescribed(k)
        ]
        if layered:
            out.text.say(
                """The flux control may not cross a wall with a stated gradient. Where its law
                says otherwise, it falls to zero in a layer of vanishing width."""
            )

    def show_final_terms(self, out: Display) -> None:
        """What a terminal cost that holds derivatives leaves on the walls."""
        forms = self.system.terminal_on_walls
        if any(forms.values()):
            out.text.say(
                """Varying the terminal cost also leaves terms on the walls, which the final
                costate holds as a layer of vanishing width:"""
            )
            name = self.own("B", self.own("T"))
            self._by_wall(out, lambda side: [(name, self._term(side, forms[side]))], "final-walls")

    @property
    def _closed(self) -> list[int]:
        """The fields whose flux some wall stops."""
        moving = (k for k in range(len(self.system.costates)) if self.weak.flux(k) != 0)
        return [k for k in moving if any(side.is_closed(k) for side in self.weak.sides)]

    def _flux(self, index: int) -> sp.Expr:
        label = self.system.physics.letter(r"\mathbf{J}", self.system.model.fields[index])
        return named(label, self.weak.flux(index))

    def _state_rows(self, side: Side) -> list[Row]:
        rows: list[Row] = []
        for k, field in enumerate(self.system.model.fields):
            for order, value in sorted(side.prescribed(k).items()):
                slope = field
                for _ in range(order):
                    slope = Partial(slope, self.across)
                rows.append((slope, value))
            control = self.system.physics.fluxes[k]
            if side.is_closed(k):
                rows += [(Dot(self.normal, self._flux(k)), "0")] if k in self._closed else []
            elif control != 0 and 0 not in side.prescribed(k):
                rows.append((Dot(self.normal, control), "0"))
        return rows

    def _by_wall(
        self, out: Display, rows: Callable[[Side], Sequence[Row]], name: str, end: str = "."
    ) -> None:
        groups: dict[str, list[Side]] = {}
        tex = out.text.tex
        for side in self.weak.sides:
            printed = [[x if isinstance(x, str) else tex(x) for x in row] for row in rows(side)]
            groups.setdefault(repr(printed), []).append(side)
        shown = [sides for sides in groups.values() if rows(sides[0])]
        for k, sides in enumerate(shown, 1):
            places: dict[sp.Symbol, list[str]] = {}
            for side in sides:
                places.setdefault(side.x, []).append(tex(side.position))
            walls = (f"{tex(x)} = {', '.join(ends)}" for x, ends in places.items())
            note = r"\text{on } " + r" \text{ and } ".join(walls) if len(groups) > 1 else ""
            found = list(dict.fromkeys(rows(sides[0])))
            out.show(found, name, end if k == len(shown) else ";", note)

    def _step(self, step: ByParts, varied: Callable[[sp.Expr], sp.Expr]) -> Row:
        """One integration by parts, with its term on the walls."""
        node, space = step.operator, self.system.space
        factors = sp.Mul.make_args(step.multiplier)
        weight = sp.Mul(*(part for factor in factors for part in common_factor(factor)))
        weight = -weight if weight.could_extract_minus_sign() else weight
        inner, moved = varied(node.args[0]), space.adjoint(node, weight)
        outer = node.func(inner, *node.args[1:])
        if isinstance(node, Laplacian):
            wall = weight * Partial(inner, self.across) - Partial(weight, self.across) * inner
        elif isinstance(node, Div):
            wall = weight * Dot(self.normal, inner)
        elif isinstance(node, Grad):
            wall = space.dot(self.normal, weight) * inner
        else:
            periodic = self.system.model.is_periodic(space.coordinates.index(node.args[1]))
            component = self.system.placeholder(self.own("n", self.system.tex(node.args[1])))
            wall = sp.S.Zero if periodic else component * weight * inner
        left = space.dot(weight, outer) if isinstance(node, Grad) else weight * outer
        right = space.dot(moved, inner) if isinstance(node, Div) else moved * inner
        domain = self.own(r"\Omega")
        on_walls = _signed(rf"\oint_{{\partial {domain}}}", wall) if self.weak.sides else 0
        return _signed(rf"\int_{{{domain}}}", left), _signed(
            rf"\int_{{{domain}}}", right
        ) + on_walls

    def _term(self, side: Side, form: Form) -> sp.Expr:
        terms = []
        for (unknown, order), coefficient in form.items():
            varied = Variation(self._outward(unknown, side))
            for _ in range(order):
                varied = Partial(varied, self.across)
            terms.append(side.sign**order * self._outward(coefficient, side) * varied)
        return sp.Add(*terms)

    def _outward(self, expr: sp.Expr, side: Side) -> sp.Expr:
        """`expr` with derivatives along the outward normal, and in the plane along the wall."""
        space = self.system.space
        for control in self.system.physics.fluxes:
            if control != 0 and expr == space.along(control, side.axis):
                return side.sign * Dot(self.normal, control)
        if isinstance(expr, Partial) and (expr.args[1] == side.x or len(space.coordinates) == 2):
            sign, inner = self._outward(expr.args[0], side).as_coeff_Mul()
            if expr.args[1] == side.x:
                return sign * side.sign * Partial(inner, self.across)
            if isinstance(inner, Partial) and inner.args[1] == self.across:
                return sign * Partial(_tangent(inner.args[0], self.along, self.across), self.across)
            return sign * Partial(inner, self.along)
        if isinstance(expr, Operator | sp.atan2) or as_call(expr):
            return expr
        return rebuild(expr, [self._outward(arg, side) for arg in operands(expr)])

    def _coordinate(self, letter: str) -> sp.Symbol:
        symbol = sp.Symbol(f"coordinate {letter}", real=True)
        self.system.notation.glyphs[symbol.name] = self.own(letter)
        return symbol


def _tangent(expr: sp.Expr, along: sp.Symbol, across: sp.Symbol) -> sp.Expr:
    """∂`expr`/∂τ, under any derivatives across the wall, so that every wall has one order."""
    if isinstance(expr, Partial) and expr.args[1] == across:
        return Partial(_tangent(expr.args[0], along, across), across)
    return Partial(expr, along)


def _signed(sign: str, body: sp.Expr) -> sp.Expr:
    number, rest = body.as_coeff_Mul()
    return number * total(sign, rest, "")
