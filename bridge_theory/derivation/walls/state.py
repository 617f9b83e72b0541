"""The state's conditions on one wall: those that are stated, and the defaults for the rest."""

from functools import cached_property
from typing import TYPE_CHECKING

import sympy as sp

from bridge_theory.calculus.balance import is_closed, order_along
from bridge_theory.calculus.derivatives import derivative, substitute
from bridge_theory.calculus.operators import Partial
from bridge_theory.calculus.variation import leaves
from bridge_theory.derivation.walls.traces import Face, Trace
from bridge_theory.models.auxiliary_structure import stops_flux

if TYPE_CHECKING:
    from bridge_theory.derivation.walls.weak_form import WeakForm


class StateConditions:
    """What holds for the fields on one `face`."""

    def __init__(self, weak: "WeakForm", face: Face) -> None:
        self.weak, self.face, self.space, self.model = weak, face, weak.space, weak.model
        walls = (x for x in self.model.all_walls if (x.axis, x.side) == (face.axis, face.end))
        self.stated = {wall.field: wall for wall in walls}

    def is_differentiated(self, index: int) -> bool:
        """Whether any equation holds a derivative of one field across this wall."""
        return self._highest(index)[0] > 0

    def is_closed(self, index: int) -> bool:
        """Whether J·n = 0 for one field. That is the second condition of fourth-order physics."""
        fields, flux = self.weak.fields, self._passive_fluxes[index]
        if fields[index] in self.model.auxiliary_fields:
            return stops_flux(flux, fields[index], self.face.x, index in self.stated)
        speed = self.space.along(self.weak.velocities[index], self.face.axis)
        moved = speed != 0 and not self.weak.carried[index]
        stated = [fields[k] for k in self.stated]
        return is_closed(flux, moved, fields[index], self.face.x, stated)

    def prescribed(self, index: int) -> dict[int, sp.Expr]:
        """The derivatives of one field along the outward normal that are given, by their order.

        Physics of order 2n takes n conditions, of which one may be that a flux stops. The rest say
        that the field is odd about a given value, and otherwise even, as on the grid.
        """
        order, in_closed_flux = self._highest(index)
        wall, count = self.stated.get(index), order // 2 - in_closed_flux
        first = 0 if wall and wall.kind == "value" else 1
        found = {first + 2 * k: sp.S.Zero for k in range(count)}
        return found | ({first: wall.expr} if wall else {})

    def stops_the_control(self, index: int) -> bool:
        """Whether one field's flux control is stopped, although its passive flux crosses."""
        is_steered = self.weak.pushes[index] != 0
        return is_steered and not self.is_closed(index) and 0 not in self.prescribed(index)

    @cached_property
    def conditions(self) -> list[sp.Expr]:
        """What vanishes on this wall, field by field."""
        face, found = self.face, []
        for index, field in enumerate(self.weak.fields):
            for order, value in sorted(self.prescribed(index).items()):
                found.append(face.sign**order * face.across(field, order) - value)
            if self.is_closed(index) and (flux := self.weak.flux(index)) != 0:
                found.append(self.space.along(flux, face.axis))
            if self.stops_the_control(index):
                found.append(self.space.along(self.weak.pushes[index], face.axis))
        return found

    @property
    def is_odd(self) -> bool:
        """Whether some field's own physics is of odd order, and no flux control smooths it."""
        for k, field in enumerate(self.model.fields):
            order = max(
                self._order(k), order_along(self.weak.balances[k][1], field, self.face.x), 0
            )
            if order % 2 and order == self._highest(k)[0] and self.weak.physics.fluxes[k] == 0:
                return True
        return False

    @property
    def is_overdetermined(self) -> bool:
        """Whether the fields have more conditions than their orders take.

        That happens when a closed wall stops a flux that holds only the slopes of other fields.
        """
        fields, x, count = self.weak.fields, self.face.x, 0
        by_fields = sum(self._highest(index)[0] // 2 for index in range(len(fields)))
        by_equations = 0
        for index, flux in enumerate(self._passive_fluxes):
            in_flux = max(order_along(flux, field, x) for field in fields)
            in_source = max(order_along(self.weak.balances[index][1], field, x) for field in fields)
            by_equations += int(max(0, 1 + in_flux, in_source)) // 2
            if self.is_closed(index) and in_flux > 0:
                count += 1
            count += len(self.prescribed(index))
        # A flux control can take up one condition more.
        is_steered = "flux" in self.model.controls
        return count > min(by_fields, by_equations) and not is_steered and not self.is_odd

    @cached_property
    def _passive_fluxes(self) -> list[sp.Expr]:
        fluxes = (self.weak.flux(k, controlled=False) for k in range(len(self.weak.fields)))
        return [self.space.along(flux, self.face.axis) for flux in fluxes]

    def _order(self, index: int) -> float:
        return 1 + order_along(self._passive_fluxes[index], self.weak.fields[index], self.face.x)

    def _highest(self, index: int) -> tuple[int, bool]:
        """The order of all the physics in one field, and whether a closed flux has that order."""
        field = self.weak.fields[index]
        fluxes = [
            (1 + order_along(flux, field, self.face.x), self.is_closed(k))
            for k, flux in enumerate(self._passive_fluxes)
        ]
        sources = [
            (order_along(source, field, self.face.x), False) for _, source in self.weak.balances
        ]
        order, closed = max(fluxes + sources)
        return int(max(order, 0)), fluxes[index][1] if fluxes[index][0] == order else closed

    def crossing(self, index: int) -> sp.Expr:
        """The flux through an open wall. The control crosses it only where the value is given."""
        return self.weak.flux(index, controlled=0 in self.prescribed(index))

    @cached_property
    def constraints(self) -> dict[Trace, sp.Expr]:
        """The state's conditions as expressions that vanish, by the variation that each fixes."""
        found = {}
        for index, field in enumerate(self.weak.fields):
            if self.is_closed(index) and self._order(index) > 1:
                flux = self.space.along(self.weak.flux(index), self.face.axis)
                found[field, int(self._order(index)) - 1] = flux
            for order, value in self.prescribed(index).items():
                found[field, order] = self.face.across(field, order) - self.face.sign**order * value
        return found

    @cached_property
    def identities(self) -> dict[sp.Expr, sp.Expr]:
        """Replacements that the state's conditions allow on this wall."""
        known = {self.face.x: self.face.position} if self.face.position.is_number else {}
        weak, fluxes = self.weak, []
        for index, field in enumerate(weak.fields):
            for order, value in self.prescribed(index).items():
                if not value.has(*self.weak.inputs):
                    known[self.face.across(field, order)] = self.face.sign**order * value
            control = self.space.along(weak.pushes[index], self.face.axis)
            if self.is_closed(index):
                fluxes.append((self.space.along(self.weak.flux(index), self.face.axis), control))
            elif control != 0 and 0 not in self.prescribed(index) and not weak.carried[index]:
                known[control] = sp.S.Zero
        for flux, control in fluxes:
            flux = self.face.simplified(flux, known)
            slopes = [
                x for x in leaves(flux) if isinstance(x, Partial) and x.args[1] == self.face.x
            ]
            steered = control != 0 and flux.has(control)
            for leaf in [control] if steered else slopes[:1] * (len(set(slopes)) == 1):
                slope = derivative(flux, leaf)
                if slope != 0 and not slope.has(leaf):
                    known[leaf] = -substitute(flux, {leaf: sp.S.Zero}) / slope
        return known
