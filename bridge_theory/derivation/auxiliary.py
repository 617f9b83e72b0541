"""The equations of the auxiliary fields ψ, and those of their multipliers.

With h extended by Σ Λ_ψ E_ψ for the equations E_ψ = 0, the adjoint equation is δ⟨h⟩/δψ = 0. If ψ is
fixed only up to a constant, E_ψ equals an unknown constant and ∫ψ = 0. Varying that constant gives
∫Λ_ψ = 0, and the multiplier of ∫ψ = 0 removes the mean from the adjoint equation. Each mean is the
change of the Lagrangian when 1 is added to Λ_ψ or to ψ, which holds no divergence.

A cost at the end that holds ψ adjoins the equations at t = T, with multipliers of their own.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import sympy as sp

from bridge_theory.calculus.derivatives import substitute
from bridge_theory.calculus.operators import Differential, DomainIntegral, Nonlocal
from bridge_theory.derivation.results import Results, Statement
from bridge_theory.derivation.terms import additive_terms
from bridge_theory.derivation.walls import Terms, WeakForm
from bridge_theory.models import FieldModel
from bridge_theory.models.auxiliary_structure import (
    auxiliary_structure,
    final_problem,
    underlying,
)
from bridge_theory.models.symbols import name_of

if TYPE_CHECKING:
    from bridge_theory.derivation.system import OptimalitySystem

FLOATS_AS_STATED = "an auxiliary field has mean zero only because a parameter is zero"


class AuxiliaryEquations(Results):
    """Every entry vanishes, but for those of `auxiliary_formula`.

    `auxiliary` and `auxiliary_adjoint` hold for any control. `auxiliary_state` and
    `auxiliary_costate` have the optimal one put in, and exist only if that changes them.
    """

    NAMES = (
        *("auxiliary_formula", "auxiliary", "auxiliary_adjoint", "auxiliary_mean"),
        *("auxiliary_state", "auxiliary_costate", "terminal_adjoint", "terminal_boundary"),
    )

    def __init__(self, system: "OptimalitySystem") -> None:
        self.system, self.space, self.equations = system, system.space, system.form.auxiliary
        self.final = [each for each in self.equations if each.final_multiplier is not None]

    @cached_property
    def floating(self) -> tuple[sp.Expr, ...]:
        """The fields that are fixed only up to a constant, at the stated parameters."""
        if not self.equations:
            return ()
        return auxiliary_structure(self.system.model, self.system.ends.parameters).floating

    @property
    def floats_as_stated(self) -> bool:
        """Whether a field floats that would not at other values of the parameters."""
        return (
            bool(self.floating) and self.floating != auxiliary_structure(self.system.model).floating
        )

    @cached_property
    def auxiliary_formula(self) -> list[Statement]:
        """Between walls, each field that its equation gives explicitly has no multiplier."""
        system = self.system
        if system.typed_model is system.model or not isinstance(system.typed_model, FieldModel):
            return []
        return [
            Statement(name_of(field), system.notation.glyph(name_of(field)), self.space.compact(x))
            for field, x in auxiliary_structure(system.typed_model).explicit.items()
        ]

    @cached_property
    def auxiliary(self) -> list[Statement]:
        """E_ψ, less its mean if ψ floats."""
        found = []
        for each in self.equations:
            total = self._weak.total_of(each.multiplier) if each.field in self.floating else 0
            found.append(self._vanishing(each.field, each.equation, total))
        return found

    @cached_property
    def auxiliary_adjoint(self) -> list[Statement]:
        """δ⟨h⟩/δψ, less its mean if ψ floats."""
        if not self.equations:
            return []
        system, found = self.system, []
        slopes = system.slopes(system.integrand.density, [each.field for each in self.equations])
        for each, slope in zip(self.equations, slopes, strict=True):
            total = sp.S.Zero
            if each.field in self.floating:
                inside = self.space.change(self._weak.density, {each.field: sp.S.One})
                total = self._integral(inside) + self._weak.slope(each.field, sp.S.One)
            found.append(self._vanishing(each.multiplier, slope, total))
        return found

    @cached_property
    def auxiliary_mean(self) -> list[Statement]:
        """The integral of each field that floats, and those of its multipliers."""
        return [
            Statement(name_of(x), "", DomainIntegral(x))
            for each in self.equations
            if each.field in self.floating
            for x in (each.field, each.multiplier, each.final_multiplier)
            if x is not None
        ]

    @cached_property
    def auxiliary_state(self) -> list[Statement]:
        """`auxiliary` at the optimum."""
        return self._at_optimum(self.auxiliary)

    @cached_property
    def auxiliary_costate(self) -> list[Statement]:
        """`auxiliary_adjoint` at the optimum."""
        return self._at_optimum(self.auxiliary_adjoint)

    @cached_property
    def terminal_adjoint(self) -> list[Statement]:
        """The adjoint equations at t = T, whose source is the slope of the cost at the end."""
        if not self.final or self.obstacle:
            return []
        return [
            Statement(name_of(each.final_multiplier), "", self._renamed(row.right))
            for each, row in zip(self.final, self._end.statements("auxiliary_adjoint"), strict=True)
        ]

    @cached_property
    def terminal_boundary(self) -> list[Statement]:
        """Their conditions. `unknown` names the wall."""
        if not self.final or self.obstacle:
            return []
        return [row._replace(right=self._renamed(row.right)) for row in self._end.adjoint_boundary]

    @cached_property
    def obstacle(self) -> str:
        """Why the final costate cannot be given, or nothing."""
        if not self.final:
            return ""
        if sp.Tuple(*self.on_final_walls.atoms(Nonlocal)).has(*self.system.unknowns):
            return "the end holds an auxiliary field whose wall holds an integral of the state"
        if self._end.edge.failure or self._end.edge.costates():
            return (
                "the wall conditions of the auxiliary fields' multipliers at the end were not found"
            )
        return ""

    @cached_property
    def on_final_walls(self) -> sp.Tuple:
        """The conditions on the walls of the auxiliary fields that the end holds.

        The cost at the end does not adjoin them, so it has no derivative by what they hold.
        """
        if not self.final:
            return sp.Tuple()
        return sp.Tuple(*(x for _, x in self._end.edge.state_conditions()))

    def left_at_the_end(self, varying: Sequence[sp.Expr]) -> dict[str, Terms]:
        """What varying the state in the cost at the end leaves on each wall that has any."""
        end, own = self._end.edge, {}
        assert isinstance(end, WeakForm)
        for side in end.sides if not end.failure else ():
            own[side.name] = [tuple(map(self._renamed, pair)) for pair in side.products]
        # The problem at the end has only the constraints that hold an auxiliary field.
        system = self.system
        local = (x for x in system.form.constraints if x.kind == "final")
        others = system.adjoin(x for x in local if not x.expr.has(*system.model.auxiliary_fields))
        return self._weak.left_by(self._renamed(end.density) + others.density, varying, own)

    def drives(self, control: sp.Expr) -> bool:
        """Whether a control stands in an auxiliary equation, or in one of their walls."""
        return underlying(self.system.model, *(x.field for x in self.equations)).has(control)

    def assumption(self, name: str) -> str:
        """What the equation `name` needs because of the auxiliary fields."""
        if not self.equations:
            return ""
        if name.startswith("auxiliary") and self.floats_as_stated:
            return FLOATS_AS_STATED
        if name in ("terminal_adjoint", "terminal_boundary"):
            return "it holds at t = T"
        if name in ("terminal", "transversality") and self.final:
            return "each Lambda_NAME_final solves terminal_adjoint"
        if name in ("hamiltonian", "hjb"):
            costate = ", with the gradient of F for the costate" if name == "hjb" else ""
            return f"the auxiliary fields and their multipliers solve their equations{costate}"
        return ""

    def omission(self, name: str) -> str:
        """Only the results at the end can be missing."""
        return self.obstacle if name in ("terminal_adjoint", "transversality") else ""

    @property
    def _weak(self) -> WeakForm:
        assert isinstance(self.system.edge, WeakForm)
        return self.system.edge

    @cached_property
    def _end(self) -> "OptimalitySystem":
        return type(self.system).of(*final_problem(self.system.model, self.system.stated))

    @cached_property
    def _renamed(self) -> Callable[[sp.Expr], sp.Expr]:
        """From the names of the problem at the end to those of this one."""
        names = {each.multiplier: each.final_multiplier for each in self.final}
        multipliers = {each.name: each.multiplier for each in self.system.form.constraints}
        names |= {x.multiplier: multipliers[x.name] for x in self._end.form.constraints}
        return lambda expr: self.space.compact(substitute(self.space.compact(expr), names))

    def _integral(self, density: sp.Expr) -> sp.Expr:
        """∫ density, without its derivatives along periodic axes."""
        model, kept = self.system.model, []
        walled = [x for axis, x in enumerate(model.coordinates) if not model.is_periodic(axis)]
        for term in additive_terms(density):
            rest = self.space.split(term)[1]
            if not isinstance(rest, Differential) or any(map(rest.order_along, walled)):
                kept.append(term)
        return self.space.integral(sp.Add(*kept))

    def _vanishing(self, unknown: sp.Expr, expr: sp.Expr, total: sp.Expr) -> Statement:
        whole = expr - total / DomainIntegral(1)
        return Statement(name_of(unknown), "", self.system.laws.plain(whole))

    def _at_optimum(self, statements: list[Statement]) -> list[Statement]:
        found = [
            each._replace(right=self.system.laws.at_optimum(each.right)) for each in statements
        ]
        return [] if found == statements else found
