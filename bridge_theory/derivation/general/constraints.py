"""Constraints by direct adjoining: complementarity, their order, and the jumps that they cause.

The multiplier of a constraint g ≤ 0 on the state alone is a measure. Where it has an atom η, the
costate jumps by −η δg/δq and the Hamiltonian by η ∂g/∂t (Jacobson, Lele and Speyer).
"""

from functools import cached_property
from typing import ClassVar

import sympy as sp

from bridge_theory.calculus.operators import Differential
from bridge_theory.calculus.tidy import tidy
from bridge_theory.derivation.form import Constraint
from bridge_theory.derivation.general.conditions import Conditions
from bridge_theory.derivation.measures import Split
from bridge_theory.derivation.results import Statement
from bridge_theory.latex.notation import upright
from bridge_theory.models.symbols import name_of

_HIGHEST_ORDER = 4  # Of a constraint. A beam that is pushed through two lags has this one.
_AT_A_JUMP = "each jump_NAME is zero unless its constraint is active, and for an inequality is >= 0"


class ConstraintConditions(Conditions):
    """The `unknown` of an entry names its constraint, and that of a jump what jumps."""

    NAMES = (
        *("complementarity", "constraint_order", "boundary_arc"),
        *("costate_jump", "hamiltonian_jump"),
    )
    SINGLE = ("hamiltonian_jump",)
    ASSUMPTIONS: ClassVar[dict[str, str]] = {
        "complementarity": (
            "a final constraint is taken at t = T, and an integrand along the path; no multiplier "
            "of an inequality is negative"
        ),
        "boundary_arc": "on an open set where the constraint is active",
        "costate_jump": _AT_A_JUMP,
        "hamiltonian_jump": _AT_A_JUMP,
    }

    @cached_property
    def inequalities(self) -> list[Constraint]:
        """The constraints that may be slack."""
        return [each for each in self.form.constraints if not each.is_equality]

    @cached_property
    def complementarity(self) -> list[Statement]:
        """Each inequality is active, or its multiplier is zero."""
        found = []
        for each in self.inequalities:
            excess = each.expr
            if each.kind == "total":
                excess = self.over_time(self.measure.total(each.expr)) - each.limit
            found.append(Statement(each.name, "", each.multiplier * excess))
        return found

    def conditions(self, name: str) -> list[sp.Basic]:
        """The signs of the multipliers."""
        signed = self.inequalities if name == "complementarity" else []
        return [sp.Ge(each.multiplier, 0, evaluate=False) for each in signed]

    @cached_property
    def constraint_order(self) -> list[Statement]:
        """How often a constraint along the path is differentiated before a control appears."""
        return [
            Statement(x.name, self._order(x), sp.Integer(n)) for x, (n, _) in self._arcs.items()
        ]

    @cached_property
    def boundary_arc(self) -> list[Statement]:
        """That derivative, which the controls keep at zero while the constraint is active."""
        return [Statement(x.name, "", rate) for x, (order, rate) in self._arcs.items() if order]

    @cached_property
    def atoms(self) -> dict[Constraint, sp.Expr]:
        """η for each path constraint that holds the state or t, and no varying control."""
        system, found = self.system, dict[Constraint, sp.Expr]()
        path = [each for each in self.form.constraints if each.kind == "path"]
        if any(each.expr.has(*self.form.solved_for) for each in path):
            self.leave_out("costate_jump", "a constraint holds an auxiliary field")
            return found
        for each in path:
            is_moving = each.expr.has(*system.unknowns) or self.explicit_rate(each.expr) != 0
            if is_moving and not self._is_controlled(each.expr):
                glyph = upright(system.notation.letter("atom", r"\eta", r"\zeta"), each.name)
                name, local = f"jump_{each.name}", not each.is_single
                found[each] = system.words.like(system.unknowns[0], name, glyph, local=local)
        return found

    @cached_property
    def costate_jump(self) -> list[Statement]:
        """p(τ+) − p(τ−)."""
        if not self.atoms:
            return []
        slopes = self.measure.vary(-self._adjoined.density, self.system.unknowns)
        return [
            Statement(name_of(p), self._jump(self.tex(p)), tidy(slope))
            for p, slope in zip(self.system.costates, slopes, strict=True)
        ]

    @cached_property
    def hamiltonian_jump(self) -> list[Statement]:
        """H(τ+) − H(τ−)."""
        if not self.atoms:
            return []
        rate = Split(*(tidy(self.explicit_rate(part)) for part in self._adjoined))
        return [Statement("H", self._jump(self.own("H")), self.measure.whole(rate))]

    @property
    def instant(self) -> str:
        """The letter for the time of a jump."""
        return self.system.notation.letter("time of a jump", r"\tau", "s")

    def _jump(self, glyph: str) -> str:
        return f"{glyph}({self.instant}^{{+}}) - {glyph}({self.instant}^{{-}})"

    def _order(self, constraint: Constraint) -> str:
        return upright(self.system.notation.letter("order", "q", "n", "r"), constraint.name)

    @cached_property
    def _adjoined(self) -> Split:
        return self.system.adjoin([x._replace(multiplier=eta) for x, eta in self.atoms.items()])

    @cached_property
    def _on_the_path(self) -> list[Constraint]:
        """All but those on static inputs alone."""
        on_the_path = (each for each in self.form.constraints if each.kind == "path")
        state = (*self.system.unknowns, *self.form.solved_for)
        return [x for x in on_the_path if x.expr.has(*state) or self._is_controlled(x.expr)]

    def _is_controlled(self, expr: sp.Expr) -> bool:
        return any(each.is_in(expr) for each in self.form.controls if not each.static)

    @cached_property
    def _arcs(self) -> dict[Constraint, tuple[int, sp.Expr]]:
        rates = map(self.measure.space.compact, self.form.rates)
        flow, found = dict(zip(self.system.unknowns, rates, strict=True)), {}
        for each in self._on_the_path:
            rate: sp.Expr | None = each.expr
            for order in range(_HIGHEST_ORDER + 1):
                if rate is None or self._is_controlled(rate):
                    break
                rate = self.rate(rate, flow) if order < _HIGHEST_ORDER else None
            # Under an integral, a control may cancel by parts, or act through a wall.
            if rate is None or (order and each.is_single and rate.has(Differential)):
                self.leave_out("constraint_order", f"no control was shown to act on {each.name}")
            else:
                found[each] = order, rate
        return found
