"""The conditions on the axis of a cylinder, or at the centre of a ball.

The axis is no wall. Its area is zero, so integration by parts leaves nothing there. But the
equations hold powers of 1/r, and a solution that is smooth up to r = 0 must cancel each of them.
So the conditions are the coefficients of the negative powers in the equations' Laurent series.

Usually they all vanish for fields that are even in r, with odd radial components of vectors, and
the conditions are then given as ∂ᵣφ = 0, ∂ᵣ³φ = 0 and so on. Physics that is singular on the axis,
such as −φ/r² or a radial flow that does not vanish there, gives conditions of its own.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus.derivatives import derivative, regular_value, substitute
from bridge_theory.calculus.operators import Nonlocal, Series
from bridge_theory.calculus.tidy import common_factor, expanded, is_zero, tidy
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.models.radius import radial_components
from bridge_theory.models.symbols import TIME

if TYPE_CHECKING:
    from bridge_theory.derivation.walls.weak_form import WeakForm

Trace = tuple[sp.Expr, int]  # A function, and how often it is differentiated along the radius.

_MOST_TERMS = 2000  # A coefficient with more is not multiplied out.


class _SingularError(Exception):
    """An equation has no Laurent series about the axis."""


class AxisConditions:
    """What vanishes at r = 0 for the `state`, and for the `costate`.

    `equations` and `adjoint` map each unknown and each costate to an expression that must be
    bounded. The `odd` functions are the radial components of vectors. The `pushes` map that of each
    flux control to the functions whose slopes stand in its law.
    """

    def __init__(
        self,
        space: VectorCalculus,
        equations: Mapping[sp.Expr, sp.Expr],
        adjoint: Mapping[sp.Expr, sp.Expr],
        odd: Collection[sp.Expr],
        pushes: Mapping[sp.Expr, Sequence[sp.Expr]],
    ) -> None:
        self.space, self.x, self.name = space, space.coordinates[0], f"{space.coordinates[0]}_low"
        self.unknowns, self.costates = [*equations, *pushes], list(adjoint)
        self.odd, self.pushes = {*odd, *pushes}, pushes
        self._jets: dict[sp.Symbol, sp.Expr] = {}
        self._whole: dict[sp.Expr, sp.Symbol] = {}
        self._equations = [list(map(self._plain, each.values())) for each in (equations, adjoint)]

    @classmethod
    def of(cls, weak: "WeakForm") -> "AxisConditions":
        """Those of a problem whose domain reaches its axis."""
        model, physics, space = weak.model, weak.physics, weak.space
        rates = (*physics.rates, *(each.equation for each in model.auxiliary))
        equations = dict(zip(model.all_fields, rates, strict=True))
        duals = dict(zip(model.all_fields, weak.duals, strict=True))
        adjoint = {dual: space.vary(weak.density, field) for field, dual in duals.items()}
        radial = radial_components(model)
        sources = (
            x for field, x in zip(model.fields, physics.sources, strict=True) if field in radial
        )
        pushes: dict[sp.Expr, list[sp.Expr]] = {}
        for field, flux in zip(model.fields, physics.fluxes, strict=True):
            if flux != 0:
                sloped = field if field in model.advected else duals[field]
                pushes.setdefault(space.along(flux, 0), []).append(sloped)
        return cls(space, equations, adjoint, [*radial, *map(duals.get, radial), *sources], pushes)

    @property
    def state(self) -> list[sp.Expr]:
        """The conditions under any control."""
        return self._conditions[0]

    @property
    def costate(self) -> list[sp.Expr]:
        """The further conditions that the adjoint equation and the controls' laws need."""
        return self._conditions[1]

    @cached_property
    def is_smooth(self) -> bool:
        """Whether the equations are bounded for all fields that are smooth in space."""
        if self._poles is None:
            return False
        poles = (x for each in self._poles for x in each)
        return all(self._without(x, self._breaking(x)) == 0 for x in poles)

    @cached_property
    def is_derived(self) -> bool:
        """Whether the conditions are known. There may be none."""
        return self.is_smooth or self._of_singular_physics is not None

    @property
    def assumption(self) -> str:
        """What is assumed of physics that is not smooth."""
        if self.is_derived:
            return "the solution has a Taylor series on the axis, where the physics is singular"
        return "the physics is too singular on the axis for the conditions there to be derived"

    @cached_property
    def _conditions(self) -> list[list[sp.Expr]]:
        if not self.is_smooth:
            return self._of_singular_physics or [[], []]
        assert self._poles is not None
        state, costate = ({y for x in each for y in self._breaking(x)} for each in self._poles)
        costate |= {(x, 1) for each in self.pushes.values() for x in each if x not in self.odd}
        first, both = self._with_lower(state), self._with_lower(state | costate)
        traces = first, [trace for trace in both if trace not in first]
        return [[self._compact(*trace) for trace in each] for each in traces]

    def _with_lower(self, traces: Collection[Trace]) -> list[Trace]:
        """Those of the unknowns, in order, with each lower one of the same parity."""
        return [
            (function, order)
            for function in (*self.unknowns, *self.costates)
            for order in range(
                function not in self.odd,
                1 + max((k for x, k in traces if x == function), default=-1),
                2,
            )
        ]

    @cached_property
    def _of_singular_physics(self) -> list[list[sp.Expr]] | None:
        """The coefficients themselves, where the second derivatives are those of a Laplacian.

        Any other radial drift in 1/r makes the solution go as a fractional power of r.
        """
        if self._poles is None or not all(map(self._has_laplacians_alone, self._equations[0])):
            return None
        own = {*self.unknowns, *self.costates}
        zeros: set[Trace] = {(push, 0) for push in self.pushes}
        found: list[list[sp.Expr]] = [list(self.pushes), []]
        for conditions, poles in zip(found, self._poles, strict=True):
            for pole in poles:
                given = {trace for trace in self._breaking(pole) if trace[0] not in own}
                if (pole := self._without(pole, zeros | given)) == 0:
                    continue
                factors = (x for part in common_factor(pole) for x in sp.Mul.make_args(part))
                # A factor such as 1 − n² vanishes for some parameters, and so must stay.
                pole = sp.Mul(*(x for x in factors if x.is_Add or x.has(*self._jets)))
                if pole in self._jets:
                    zeros.add(self._trace(pole))
                conditions.append(self._restored(pole))
        steering = (x for each in self.pushes.values() for x in each)
        return found if all((costate, 1) in zeros for costate in steering) else None

    def _has_laplacians_alone(self, equation: sp.Expr) -> bool:
        r, slopes = self.x, equation.atoms(sp.Derivative)
        if any(slope.variables.count(r) > 2 for slope in slopes):
            return False
        for field in self.unknowns:
            first, second = (derivative(equation, field.diff(r, k)) for k in (1, 2))
            drift = self._in_jets(first - self.space.curvature * second)
            if any(k < 0 and not is_zero(x) for k, x in Series(drift, r).coefficients.items()):
                return False
        return True

    @cached_property
    def _poles(self) -> list[list[sp.Expr]] | None:
        """The coefficients of the negative powers in the state's equations, and the costate's."""
        try:
            return [[x for y in each for x in self._principal_part(y)] for each in self._equations]
        except _SingularError:
            return None

    def _principal_part(self, equation: sp.Expr) -> list[sp.Expr]:
        """From the most singular power up, as expressions in the jets at r = 0."""
        r, found = self.x, dict[int, sp.Expr]()
        for power, part in Series(self._in_jets(equation), r).coefficients.items():
            if power < 0 and not power.is_Integer:
                raise _SingularError
            self._on_the_axis(part)
            for k in range(max(0, -math.ceil(power))):
                slope = self._in_jets(derivative(substitute(part, self._jets), *[r] * k))
                term = self._on_the_axis(slope) / math.factorial(k)
                found[int(power) + k] = found.get(int(power) + k, sp.S.Zero) + term
        return [self._without(found[power], ()) for power in sorted(found)]

    def _on_the_axis(self, expr: sp.Expr) -> sp.Expr:
        if (value := regular_value(expr, {self.x: sp.S.Zero})) is None:
            raise _SingularError
        return value

    # Jets: a plain symbol for each derivative of each function of the place.

    def _plain(self, equation: sp.Expr) -> sp.Expr:
        """Written out, with each integral as a constant."""
        equation = self.space.compact(equation)
        for node in sp.ordered(equation.atoms(Nonlocal)):
            self._whole.setdefault(node, sp.Dummy(real=True))
        return self.space.explicit(substitute(equation, self._whole))

    def _in_jets(self, plain: sp.Expr) -> sp.Expr:
        arguments = (TIME, *self.space.coordinates)
        nodes = plain.atoms(AppliedUndef, sp.Derivative)
        symbols = {
            node: sp.Symbol(f"jet {node}", real=True)
            for node in nodes
            if getattr(node, "expr", node).args == arguments
        }
        self._jets |= {symbol: node for node, symbol in symbols.items()}
        return substitute(plain, symbols)

    def _trace(self, jet: sp.Symbol) -> Trace:
        node = self._jets[jet]
        return getattr(node, "expr", node), getattr(node, "variables", ()).count(self.x)

    def _breaking(self, expr: sp.Expr) -> set[Trace]:
        """The traces in `expr` that vanish for a smooth field."""
        traces = map(self._trace, expr.free_symbols & self._jets.keys())
        return {(x, order) for x, order in traces if (order % 2 == 1) != (x in self.odd)}

    def _without(self, expr: sp.Expr, zeros: Collection[Trace]) -> sp.Expr:
        """`expr` where some traces vanish, and with them their derivatives along the axis."""
        jets = (x for x in expr.free_symbols & self._jets.keys() if self._trace(x) in zeros)
        found = substitute(expr, dict.fromkeys(jets, sp.S.Zero))
        flat = expanded(found, _MOST_TERMS)
        return tidy(found if flat is None else flat)

    def _compact(self, function: sp.Expr, order: int) -> sp.Expr:
        for _ in range(order):
            function = self.space.partial(function, self.x)
        return function

    def _restored(self, expr: sp.Expr) -> sp.Expr:
        """An expression in the jets, in operators again."""
        values = {symbol: node for node, symbol in self._whole.items()}
        for jet in expr.free_symbols & self._jets.keys():
            values[jet] = self._trace(jet)[0]
            for x in getattr(self._jets[jet], "variables", ()):
                values[jet] = self.space.partial(values[jet], x)
        return substitute(expr, values)
