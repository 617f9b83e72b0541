"""The passages of a field's derivation on its walls, once for walls that are alike."""

from collections.abc import Callable, Sequence

import sympy as sp

from bridge_theory.calculus.operators import Div, Variation, named
from bridge_theory.calculus.variation import ByParts
from bridge_theory.derivation.narration.display import Display, Group
from bridge_theory.derivation.narration.normals import Ends, Normals
from bridge_theory.derivation.results import Statement
from bridge_theory.derivation.system import OptimalitySystem
from bridge_theory.derivation.walls import Side, Terms, WeakForm
from bridge_theory.latex.notation import OMEGA, subscripted
from bridge_theory.latex.prose import inline
from bridge_theory.latex.text import Row


def _wall_of(statement: Statement) -> str:
    return statement.unknown.partition(":")[0]


class WallText:
    """`frame` writes what holds on a wall: along its outward normal, or on a line along x."""

    def __init__(self, system: OptimalitySystem, weak: WeakForm) -> None:
        self.system, self.weak, self.physics, self.tex = system, weak, weak.physics, system.tex
        self.frame = (Ends if len(system.space.coordinates) == 1 else Normals)(weak)

    def introduce(self, out: Display) -> None:
        """The normal, and the fluxes that the walls stop."""
        if self.weak.sides:
            out.text.say(self.frame.introduction())
        if fluxes := [(self.flux(k), self.flux(k).value) for k in self._closed]:
            count = len(self.system.notation.gathered(flux for flux, _ in fluxes))
            out.text.say("The total fluxes are" if count > 1 else "The total flux is")
            out.show(fluxes, "flux")

    def of_the_state(self) -> list[Group]:
        """The state's conditions."""
        if "state_boundary" in self.system.withdrawn:
            return []
        return self._by_wall(self._state_rows, "walls") + self._on_the_axis(
            self.system.state_boundary, "walls"
        )

    def shown(self, name: str) -> list[sp.Expr]:
        """The displayed conditions of the equation `name`, in the box's coordinates again."""
        if name != "state_boundary":
            return self.read_back(self.system.statements(name))
        return [
            self.frame.inward(left, side) - (0 if right == "0" else right)
            for side in self.weak.sides
            for left, right in self._state_rows(side)
        ] + self._of_the_axis(self.system.state_boundary)

    def read_back(self, statements: Sequence[Statement]) -> list[sp.Expr]:
        """The same for any conditions, each of which names its wall."""
        sides = {side.name: side for side in self.weak.sides}
        pairs = ((sides[_wall_of(x)], x.right) for x in statements if _wall_of(x) in sides)
        walls = [self.frame.inward(self._on_wall(x, side), side) for side, x in pairs]
        return walls + self._of_the_axis(statements)

    def vanishing(self, statements: Sequence[Statement], name: str) -> list[Group]:
        """Such conditions, under the label `name`."""

        def rows(side: Side) -> list[Row]:
            own = (x.right for x in statements if _wall_of(x) == side.name)
            found = (self._on_wall(condition, side) for condition in own)
            return [(-x if x.could_extract_minus_sign() else x, "0") for x in found]

        label = name.replace("_", "-")
        return self._by_wall(rows, label) + self._on_the_axis(statements, label)

    def divergences(self) -> list[Row]:
        """The steps that move each divergence in the dynamics onto the costate."""
        space, steps = self.system.space, []
        for k, costate in enumerate(self.weak.duals):
            parts: dict[sp.Expr, sp.Expr] = {}
            for factor, flux in [(sp.S.One, -self._moved(k)), *self.weak.balances[k][0]]:
                parts[factor] = parts.get(factor, 0) + flux
            for factor, flux in parts.items():
                flux = space.merged(-flux if flux.could_extract_minus_sign() else flux)
                if len(parts) == 1 and k in self._closed:
                    flux = self.flux(k)
                if flux != 0:
                    steps.append(self.frame.step(ByParts(Div(flux), factor * costate), lambda x: x))
        return steps

    def variations(self) -> list[Row]:
        """The steps that move each derivative off a variation."""
        steps = dict.fromkeys(step for each in self.weak.steps.values() for step in each)
        return [self.frame.step(step, Variation) for step in steps]

    def total_term(self) -> str:
        """The LaTeX of all the walls' terms in the first variation."""
        return self.frame.total(self._letter) if self.weak.sides else ""

    def show_terms(self, out: Display) -> None:
        """What is left on the walls once the state's conditions are used."""
        text, name, sides = out.text, self._letter, self.weak.sides
        if not any(side.terms for side in sides):
            text.say(f"With the state's conditions, the terms on the walls add up to ${name} = 0$.")
            return
        text.say(f"Here ${name}$ gathers the terms on the walls.")
        fields = dict.fromkeys(field for side in sides for field in side.wall_costates)
        if etas := [self.weak.wall_costates[field] for field in fields]:
            text.say(
                f"""The equation of {inline(text, fields)} has no derivative across a wall, and so
                holds on the wall too, where that field's variation is then not free. Adjoin it
                there with the multiplier {inline(text, etas)}, which is the part of the costate
                that is concentrated on the wall."""
            )
        if formulas := self._by_wall(self._multiplier_rows, "wall-costate"):
            text.say("One of its conditions is algebraic:")
            out.show_together(formulas)
        terms = sp.Tuple(*(self._term(side, side.terms) for side in sides))
        text.say(self.frame.along_the_walls(terms))
        text.say("For variations that keep the state's conditions,")
        out.show_together(self._by_wall(lambda x: [(name, self._term(x, x.terms))], ""))

    def remark(self, out: Display) -> None:
        """What the costate's conditions assume, and what the walls add at the end."""
        text, system, sides = out.text, self.system, self.weak.sides
        if self.weak.failure:
            return
        if held := self._by_wall(lambda side: [(Variation(x), "0") for x in side.held], "held"):
            text.say(
                """A control's value on a wall costs nothing, so the optimum would act through it
                without limit. It is taken as given there, and its law holds only inside:"""
            )
            out.show_together(held)
        if system.boundary and any(side.state.is_odd for side in sides):
            text.say(
                """The wall conditions are formal. Physics of odd order, such as advection, takes
                more conditions on one wall than on the opposite one, and the state's are not
                checked for that."""
            )
        if any(side.state.is_overdetermined for side in sides):
            text.say(
                """On some wall the state has more conditions than the order of its equations takes.
                Unless they agree with each other, a field piles up there in a layer of vanishing
                width, and the costate's conditions are formal."""
            )
        if any(x.state.stops_the_control(k) for x in sides for k in range(len(system.unknowns))):
            text.say(
                """The flux control may not cross a wall with a stated gradient. Where its law
                says otherwise, it falls to zero in a layer of vanishing width."""
            )
        if ending := self._by_wall(self._final_multiplier_rows, "wall-costate-end"):
            text.say("The multiplier on the wall has the final value")
            out.show_together(ending)
        if any(map(self._final_layer, sides)):
            text.say(
                """Varying the terminal cost also leaves terms on the walls, which the final
                costate holds as a layer of vanishing width:"""
            )
            name = subscripted(self._letter, system.own("T"))
            out.show_together(
                self._by_wall(
                    lambda x: [(name, self._term(x, self._final_layer(x)))], "final-walls"
                )
            )

    @property
    def _letter(self) -> str:
        return self.system.notation.letter("terms on the walls", "B", r"\Gamma")

    @property
    def _closed(self) -> list[int]:
        """The fields whose flux some wall stops."""
        moving = (k for k in range(len(self.system.costates)) if self.weak.flux(k) != 0)
        return [k for k in moving if any(side.state.is_closed(k) for side in self.weak.sides)]

    def _moved(self, index: int) -> sp.Expr:
        weak = self.weak
        motion = weak.velocities[index] + weak.pushes[index]
        return self.physics.tidied(weak.mobilities[index] * motion)

    def flux(self, index: int) -> sp.Expr:
        """J of one field, under its label."""
        letter = self.physics.measure.vector_letter("J")
        diffusive = sp.Add(*(g * flux for g, flux in self.weak.balances[index][0]))
        value = self.system.space.merged(self._moved(index) - diffusive)
        return named(self.physics.letter(letter, self.system.unknowns[index]), value)

    def _state_rows(self, side: Side) -> list[Row]:
        rows: list[Row] = []
        for k, field in enumerate(self.weak.fields):
            for order, value in sorted(side.state.prescribed(k).items()):
                rows.append(self.frame.prescribed(field, order, value, side))
            if side.state.is_closed(k) and k in self._closed:
                rows.append((self.frame.crossing(self.flux(k)), "0"))
            if side.state.is_closed(k) and field not in self.system.unknowns:
                flux = self.system.space.along(self.weak.flux(k), side.face.axis)
                crossing = self._on_wall(side.face.sign * flux, side)
                rows.append((-crossing if crossing.could_extract_minus_sign() else crossing, "0"))
            if side.state.stops_the_control(k):
                rows.append((self.frame.crossing(self.physics.fluxes[k]), "0"))
        return rows

    def _multiplier_rows(self, side: Side) -> list[Row]:
        """The formulas of those that are eliminated."""
        pairs = ((self.weak.wall_costates[field], x) for field, x in side.wall_costates.items())
        return [(eta, self._on_wall(value, side)) for eta, value in pairs if value != eta]

    def _final_multiplier_rows(self, side: Side) -> list[Row]:
        """η takes up the terminal cost's term on the wall. An exact target leaves it free."""
        system, end, rows = self.system, self.system.own("T"), list[Row]()
        final = system.final_wall_terms.get(side.name, {})
        for field in side.wall_costates:
            if field in system.unknowns and not system.is_held(system.unknowns.index(field)):
                value = self._on_wall(final.get((field, 0), sp.S.Zero), side)
                rows.append((f"{self.tex(self.weak.wall_costates[field])}({end})", value))
        return rows

    def _final_layer(self, side: Side) -> Terms:
        """The rest of the terminal cost's term on a wall."""
        final = self.system.final_wall_terms.get(side.name, {})
        taken_up = [(field, 0) for field in side.wall_costates]
        return {trace: x for trace, x in final.items() if trace not in taken_up}

    def _by_wall(self, rows: Callable[[Side], Sequence[Row]], name: str) -> list[Group]:
        alike: dict[str, list[Side]] = {}
        for side in self.weak.sides:
            printed = [
                [x if isinstance(x, str) else self.tex(x) for x in row] for row in rows(side)
            ]
            alike.setdefault(repr(printed), []).append(side)
        groups = []
        for sides in (sides for sides in alike.values() if rows(sides[0])):
            places: dict[sp.Symbol, list[str]] = {}
            for side in sides:
                places.setdefault(side.face.x, []).append(self.tex(side.face.position))
            walls = (f"{self.tex(x)} = {', '.join(ends)}" for x, ends in places.items())
            where = r" \text{ and } ".join(walls)
            if len(alike) == 1 and len(places) == len(self.system.space.coordinates) > 1:
                where = rf"\partial {self.system.own(OMEGA)}"
            groups.append(
                Group(name, list(dict.fromkeys(rows(sides[0]))), rf"\text{{on }} {where}")
            )
        return groups

    def _of_the_axis(self, statements: Sequence[Statement]) -> list[sp.Expr]:
        """Its conditions come after those of the walls."""
        axis = self.weak.axis
        return [x.right for x in statements if axis and x.unknown == axis.name]

    def _on_the_axis(self, statements: Sequence[Statement], name: str) -> list[Group]:
        rows: list[Row] = [(x, "0") for x in self._of_the_axis(statements)]
        where = rf"\text{{at }} {self.tex(self.system.space.coordinates[0])} = 0"
        return [Group(name, rows, where)] if rows else []

    def _on_wall(self, expr: sp.Expr, side: Side) -> sp.Expr:
        return self.frame.outward(self.physics.relabelled(expr), side)

    def _term(self, side: Side, terms: Terms) -> sp.Expr:
        parts = (
            self._on_wall(coefficient, side) * self.frame.trace(unknown, order, side)
            for (unknown, order), coefficient in terms.items()
        )
        return sp.Add(*parts)
