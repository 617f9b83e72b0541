"""Fields on a grid of cells: each operator becomes a stencil, with its operand's wall conditions.

A divergence of a gradient keeps its conservative form. So fourth-order physics is two stencils in
turn, and the inner result takes the condition that the model's imply for it.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus.derivatives import Call, derivative, regular_value, substitute
from bridge_theory.calculus.geometry import Geometry
from bridge_theory.calculus.operators import (
    Convolve,
    Div,
    DomainIntegral,
    Dot,
    Laplacian,
    Named,
    Operator,
    Partial,
    Total,
    WallIntegral,
    summand,
)
from bridge_theory.derivation.walls import WeakForm
from bridge_theory.deriving import Derivation
from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, name_of
from bridge_theory.programs.auxiliary import AuxiliaryLayout
from bridge_theory.programs.layouts import Layout, Slot
from bridge_theory.programs.numbers import Numbers
from bridge_theory.programs.routines import Names, Scope, call, word
from bridge_theory.programs.terms import is_stencil, slope_terms, vector_terms
from bridge_theory.programs.walls import Key, WallConditions, parity

GRID = word("GRID")
_VALUE, _SLOPE, _UNCONDITIONED = (word(f"_{x}") for x in ("value", "derivative", "curvature"))
_HOMOGENEOUS = {
    (_VALUE,): "zero_on_walls",
    (_SLOPE,): "no_slope",
    (_UNCONDITIONED,): "extrapolated",
}


class Grid(Layout):
    """Each field is an array of its values at the centres of the cells."""

    kind = "field"
    state, costate, controls = word("state"), word("costate"), word("controls")
    model: FieldModel

    def __init__(self, derivation: Derivation, numbers: Numbers, names: Names) -> None:
        super().__init__(derivation, numbers, names)
        weak = derivation.edge
        assert isinstance(weak, WeakForm)
        if weak.failure:
            raise InputError(
                f"--code: the costate's wall conditions were not found: {weak.failure}"
            )
        if weak.axis and not weak.axis.is_smooth:
            raise InputError(
                "--code: the physics is singular on the axis, where the program takes every field "
                "to be smooth. Start the radius above 0, or take the equations from --json."
            )
        self.auxiliary = AuxiliaryLayout(weak)
        self._places |= self.auxiliary.places
        self.has_sharp_coefficient = False
        self._weak, self.space = weak, weak.space
        self.axes, self.box = weak.space.coordinates, weak.space.box
        self._flux_controls = [() if u == 0 else u.value.args for u in weak.physics.fluxes]
        self._opaque: dict[sp.Expr, sp.Expr] = {}
        self._used: dict[str, set[Key]] = {side.name: set() for side in weak.sides}
        self._wall: WallConditions | None = None
        self._displaced: dict[sp.Symbol, sp.Expr] = {}
        self._sets = {
            name: self._walls(derivation, name) for name in ("boundary", "adjoint_boundary")
        }
        self.walls = self._sets["adjoint_boundary"]

    @contextmanager
    def function(self, optimal: bool = False) -> Iterator[Scope]:
        """The wall conditions hold the controls, or their laws if they are `optimal`."""
        self.walls = self._sets["boundary" if optimal else "adjoint_boundary"]
        with super().function() as scope:
            for array, solution in self.auxiliary.solutions.items():
                scope.bind(array, solution)
            yield scope

    @property
    def has_free_wall_control(self) -> bool:
        """Whether the value of a control on a wall acts, though it costs nothing there."""
        return any(side.held for side in self._weak.sides)

    def require_imposed(self, unknowns: Sequence[sp.Expr]) -> None:
        """Refuse a wall condition on the `unknowns` that no stencil has taken up so far."""
        functions = {unknown.func for unknown in unknowns}
        for wall in self._sets["adjoint_boundary"].values():
            left = wall.required - self._used[wall.name]
            missed = sorted((f.__name__, k) for f, k in left if f in functions)
            for name, order in missed:
                raise wall.refusal(f"the derivative of {name} of order {order} is prescribed")

    def total(self, density: sp.Expr) -> sp.Expr:
        """The integral over the domain."""
        return density if density == 0 else call("domain_integral", GRID, density)

    def own(self, expr: sp.Expr) -> sp.Expr:
        """With its operators in normal form."""
        return self.space.compact(expr)

    def channel_cost(self) -> sp.Expr:
        """γ_u m |u|²/2 + γ_v w S²/2 of each field."""
        model, terms = self.model, []
        for field, mobility, flux in zip(
            model.fields, model.mobility, self._flux_controls, strict=True
        ):
            if field not in model.advected:
                terms.append(GAMMA_U * mobility * sp.Add(*(part**2 for part in flux)) / 2)
        sources = [x.variable for x in self.slots[len(model.inputs) :] if x.component is None]
        pairs = zip(model.reaction_weight, model.channels, strict=True)
        weights = [weight for weight, channels in pairs if "reaction" in channels]
        terms += [GAMMA_V * w * source**2 / 2 for w, source in zip(weights, sources, strict=True)]
        return self.own(sp.Add(*terms))

    def saved_name(self, slot: Slot) -> str:
        """A flux is u_x, or u_x_FIELD if the fields have their own."""
        if slot.component is None:
            return super().saved_name(slot)
        name = f"u_{self.axes[slot.component]}"
        if self.model.shared_flux or len(self.unknowns) == 1:
            return name
        pairs = zip(self.unknowns, self._flux_controls, strict=True)
        return next(f"{name}_{name_of(field)}" for field, flux in pairs if slot.variable in flux)

    def _unknowns(self) -> tuple[sp.Expr, ...]:
        return self.model.fields

    def _walls(self, derivation: Derivation, name: str) -> dict[tuple[int, int], WallConditions]:
        stated = []
        if name in derivation.components:
            equation = derivation.components[name]
            stated = list(zip(equation.unknowns, equation.compact, strict=True))
        laws, controls = {}, derivation.components["control"].compact
        for slot in self.slots:
            if name == "boundary" and slot.component is not None:
                laws[slot.variable] = self.space.along(controls[slot.number], slot.component)
        return {
            (side.face.axis, side.face.end): WallConditions(
                side, [x for wall, x in stated if wall == side.name], laws, self._opaque
            )
            for side in self._weak.sides
        }

    def _symbol(self, symbol: sp.Symbol) -> sp.Expr:
        if symbol not in self.axes:
            return super()._symbol(symbol)
        axis, name = self.axes.index(symbol), self.names.of(symbol.name, symbol.name)
        if self._displaced:
            return self._displaced[symbol]
        if self._wall is None:
            return name
        if axis == self._wall.axis:
            return self.lower(sp.S(self._wall.position))
        return self._on_wall(name, self._wall, 0)

    def _named(self, node: Named) -> sp.Expr:
        value = self.lower(node.value)
        if not node.value.has(Operator) or value.is_Atom:
            return value
        letters = re.sub(r"\\(math[a-z]+|text|tilde|operatorname)", "", node.label)
        return self.scope.define(letters, value)

    def _function(self, found: Call) -> sp.Expr:
        wall, plain = self._wall, found._replace(orders=(0,) * len(found.orders))
        stands_for = {x.func: node for node, x in self._opaque.items()}.get(found.function)
        if wall is not None and (stands_for is not None or found.arguments[1:] == self.axes):
            across = wall.across(found) if found.arguments[1:] else 0
            if sum(found.orders) > across:
                raise wall.refusal("a condition holds a derivative along the wall or in time")
            self._wall = None
            inside = self._function(plain) if stands_for is None else self.lower(stands_for)
            self._wall = wall
            if across == 1 and wall.known.get((found.function, 0)) == 0:
                return call("slope_to_zero", GRID, inside, call("_axis", wall.axis), wall.sign)
            return self._on_wall(inside, wall, across) if found.arguments[1:] else inside
        if found.arguments[1:] == self.axes and any(found.orders[1:]):
            inner = found.function(*found.arguments)
            for x, order in zip(self.axes, found.orders[1:], strict=True):
                for _ in range(order):
                    inner = Partial(inner, x)
            return self.lower(inner)
        return super()._function(found)

    def _on_wall(self, values: sp.Expr, wall: WallConditions, order: int) -> sp.Expr:
        return call("on_wall", GRID, values, call("_axis", wall.axis), wall.sign, order)

    def _operator(self, node: Operator) -> sp.Expr:
        if isinstance(node, DomainIntegral):
            return self.total(self.lower(node.integrand))
        if isinstance(node, Total) and len(node.args[3:]) == len(self.axes):
            return self.total(self.lower(summand(node)))
        if isinstance(node, Convolve):
            return call("convolve", GRID, self._kernel(node.kernel), self.lower(node.integrand))
        if isinstance(node, WallIntegral):
            return self._wall_integral(node)
        if isinstance(node, Dot):
            pairs = [(a, b) for a in vector_terms(node.args[0]) for b in vector_terms(node.args[1])]
            return sp.Add(*(self.lower(c * d) * self._dot(a, b) for (c, a), (d, b) in pairs))
        if not node.has(AppliedUndef) and not node.has(DomainIntegral, Convolve, WallIntegral):
            return self.lower(self.space.explicit(node))
        if isinstance(node, Div | Laplacian) and (flux := self._even_flux(node)) is not None:
            return self._partial(flux, self.axes[0]) + self.lower(self.space.curvature * flux)
        if isinstance(node, Laplacian):
            return call("laplacian", GRID, *self._operand(node.args[0], 2))
        if isinstance(node, Div):
            return sp.Add(*(self._divergence(*term) for term in vector_terms(node.args[0])))
        if isinstance(node, Partial) and node.args[1] in self.axes:
            return self._partial(*node.args)
        return super()._operator(node)

    def _even_flux(self, node: Div | Laplacian) -> sp.Expr | None:
        """The flux of a vector's radial component in a ball, which does not vanish at the centre.

        Its 2F/r must cancel a term in 1/r², and so is taken at the same place, and not on faces.
        """
        axis = self._weak.axis
        if axis is None or self.space.geometry is not Geometry.SPHERICAL:
            return None
        flux = self.space.along(node.flux(self.space), 0)
        return flux if parity(flux, self.space, axis.odd) == 1 else None

    def _dot(self, first: sp.Expr, second: sp.Expr) -> sp.Expr:
        if is_stencil(first) and is_stencil(second):
            one, other = sp.ordered((first.args[0], second.args[0]))
            operands = (*self._operand(one, 1), *self._operand(other, 1))
            return call("grad_dot_grad", GRID, *operands)
        along = self.space.along
        return self.lower(
            sp.Add(*(along(first, k) * along(second, k) for k in range(len(self.axes))))
        )

    def _divergence(self, factor: sp.Expr, direction: sp.Expr) -> sp.Expr:
        if not is_stencil(direction):
            parts = [factor * self.space.along(direction, k) for k in range(len(self.axes))]
            pairs = zip(parts, self.axes, strict=True)
            return sp.Add(*(self._partial(*each, is_divergence=True) for each in pairs))
        constant, varying = self.space.split(factor)
        if varying == 1:
            return self.lower(constant * Laplacian(direction.args[0]))
        operands = (self._coefficient(varying), *self._operand(direction.args[0], 2))
        return self.lower(constant) * call("div_grad", GRID, *operands)

    def _coefficient(self, factor: sp.Expr) -> sp.Expr:
        """The factor of a diffusive flux, of which the faces take the arithmetic mean."""
        plain = self.space.compact(factor)
        plain = substitute(plain, dict.fromkeys(plain.atoms(AppliedUndef), sp.Dummy()))
        jumps = plain.atoms(sp.Piecewise, sp.Heaviside, sp.sign)
        if factor.has(*self.model.data) or sp.Tuple(*jumps).has(*self.axes):
            self.has_sharp_coefficient = True
        return self.lower(factor)

    def _partial(self, operand: sp.Expr, x: sp.Symbol, is_divergence: bool = False) -> sp.Expr:
        """The terms c ∂f take the narrow stencil, which sees a zigzag between cells.

        Along a radius, a term that `is_divergence` has the areas of the faces.
        """
        axis, narrow, rest = self.axes.index(x), [], []
        is_radial = is_divergence and self.space.is_radius(x)
        names = (
            ("radial_diffusion", "radial_divergence") if is_radial else ("diffusion", "derivative")
        )
        along = () if is_radial else (call("_axis", axis),)
        for factor, inner in slope_terms(operand, x):
            if inner is None:
                rest.append(factor)
            else:
                operands = self._operand(inner, 2, axis)
                narrow.append(call(names[0], GRID, self._coefficient(factor), *operands, *along))
        other = sp.Add(*rest) if narrow else operand
        spreading = self.space.curvature * other if is_radial else sp.S.Zero
        if not self.space.varies(other):
            return sp.Add(*narrow, self.lower(spreading))
        if not other.has(Operator) and not any(
            x.args[1:] == self.axes for x in other.atoms(AppliedUndef)
        ):
            return sp.Add(*narrow, self.lower(derivative(other, x) + spreading))
        operands = self._operand(other, 1, axis)
        return sp.Add(*narrow, call(names[1], GRID, *operands, *along))

    def _kernel(self, kernel: sp.Expr, shifts: Mapping[sp.Symbol, sp.Expr] = {}) -> sp.Expr:
        """A kernel's values at the displacements between cells, to which `shifts` are added."""
        kernel = self.space.explicit(kernel)
        if regular_value(kernel, dict.fromkeys(self.axes, sp.S.Zero)) is None:
            raise InputError(
                "--code: the kernel of a convolve is singular at the origin, where the program "
                "would sample it. Smooth it, as in 1/sqrt(x^2 + 0.01)."
            )
        self._displaced = {
            x: self.scope.define(
                f"d{x}", call("displacements", GRID, call("_axis", k)) + shifts.get(x, 0)
            )
            for k, x in enumerate(self.axes)
        }
        values = self.lower(kernel)
        self._displaced = {}
        return self.scope.define("kernel", values)

    def _wall_integral(self, node: WallIntegral) -> sp.Expr:
        ((x, position),) = node.held.items()
        axis = self.axes.index(x)
        wall = self.walls[axis, int(position != self.box[axis].low)]
        density = wall.reduced(wall.written_out(node.integrand))
        values = self._lower_on(wall, self.space.weight * density)
        across = call("_axis", axis)
        if not node.kernel.has(*self.axes):
            return self.lower(node.kernel) * call("wall_integral", GRID, values, across)
        kernel = self._kernel(node.kernel, {x: -wall.sign * call("cell_width", GRID, across) / 2})
        return call("convolve", GRID, kernel, call("wall_source", GRID, values, across, wall.sign))

    def _lower_on(self, wall: WallConditions, expr: sp.Expr) -> sp.Expr:
        outer, self._wall = self._wall, wall
        lowered = self.lower(expr)
        self._wall = outer
        return lowered

    def _operand(self, operand: sp.Expr, order: int, axis: int | None = None) -> list[sp.Expr]:
        """The array and its wall conditions, for a stencil of some `order` along `axis` or all."""
        values = self.lower(operand)
        if not values.is_Atom:
            values = self.scope.define("inner", values)
        conditions: list[sp.Expr] = []
        if self._weak.axis:
            sign = parity(operand, self.space, self._weak.axis.odd) if axis in (None, 0) else 0
            conditions += [{1: _SLOPE, -1: _VALUE, 0: _UNCONDITIONED}[sign], sp.S.Zero]
        for (across, _), wall in self.walls.items():
            if axis in (None, across):
                conditions += self._condition(wall, operand, order)
            else:
                conditions += [_UNCONDITIONED, sp.S.Zero]
        wish, kinds = f"{values}_walls", set(conditions[::2])
        if all(value == 0 for value in conditions[1::2]):
            wish = _HOMOGENEOUS.get(tuple(kinds), "walls")
        return [values, self.scope.define(wish, call("_walls", *conditions))]

    def _is_at_hand(self, found: Call) -> bool:
        """Whether it is a plain value. The law of the controls cannot use the controls."""
        is_control = any(slot.variable.func == found.function for slot in self.slots)
        return not any(found.orders) and not (is_control and self.walls is self._sets["boundary"])

    def _condition(self, wall: WallConditions, operand: sp.Expr, order: int) -> list[sp.Expr]:
        """The operand's value if that is given, or else its slope.

        Where neither is given, a first difference takes the value from the cells inside, as the
        condition on a flux does. So the two cancel, and mass is kept.
        """
        plain = wall.written_out(operand)
        by_value: set[Key] = set()
        by_slope: set[Key] = set()
        value = wall.reduced(plain, by_value)
        kind, found, used = _VALUE, value, by_value
        is_stated = isinstance(operand, AppliedUndef) and bool(by_value)  # As in ψ = c.
        if not (is_stated or self._is_given(wall, value)):
            slope = wall.reduced(wall.sign * derivative(plain, wall.x), by_slope)
            if order == 2 or self._is_given(wall, slope):
                kind, found, used = _SLOPE, slope, by_slope
            elif not all(map(self._is_at_hand, wall.jets(value).values())):
                return [_UNCONDITIONED, sp.S.Zero]
        self._used[wall.name] |= used
        return [kind, self._lower_on(wall, found)]

    def _is_given(self, wall: WallConditions, expr: sp.Expr) -> bool:
        data = {datum.func for datum in self.model.data}
        return all(x.function in data and not any(x.orders) for x in wall.jets(expr).values())
