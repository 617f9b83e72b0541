"""Constraints along the path, at the end, and on a total over time."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus.derivatives import Operator
from bridge_theory.calculus.operators import DomainIntegral
from bridge_theory.errors import suggestion
from bridge_theory.models.adoption import Adoption
from bridge_theory.models.declarations import listed
from bridge_theory.models.symbols import HORIZON, TIME

KINDS = ("path", "final", "total")
RELATIONS = ("<=", ">=", "==")


@dataclass(frozen=True)
class Constraint:
    """`left` `relation` `right`, as in Constraint("ceiling", "path", c, "<=", 1).

    A "path" constraint holds at all times, and a "final" one at the end, at every place or body.
    In a "total" one `left` is integrated over time, and over the domain or the bodies, and `right`
    is a constant.
    """

    name: str
    kind: str
    left: sp.Expr
    relation: str
    right: sp.Expr

    @property
    def is_equality(self) -> bool:
        """Whether the relation is "=="."""
        return self.relation == "=="

    @property
    def sign(self) -> int:
        """The factor that turns the relation into "<=" or "=="."""
        return -1 if self.relation == ">=" else 1

    @property
    def expr(self) -> sp.Expr:
        """What may not exceed `limit`, or must equal it. For a total it is the integrand."""
        return self.sign * (self.left if self.kind == "total" else self.left - self.right)

    @property
    def limit(self) -> sp.Expr:
        """The signed right side of a total, and otherwise 0."""
        return self.sign * self.right if self.kind == "total" else sp.S.Zero

    @property
    def key(self) -> str:
        """The dotted key that states it in a problem file."""
        return f"constraints.{self.name}.{self.kind}"


def is_local(constraint: Constraint, model: Any) -> bool:
    """Whether `constraint` is one for each cell or body, and not a single one."""
    if constraint.kind == "total":
        return False
    if hasattr(model, "fields"):
        return _varies_in_space(constraint.expr, model.coordinates)
    if hasattr(model, "variables"):
        own = [each.variable for each in model.inputs if not each.uniform]
        return constraint.expr.has(*model.variables, *own)
    return False


def adopt_constraints(adopt: Adoption, state: Sequence[sp.Expr]) -> None:
    """Convert the model's `constraints`, after its inputs and definitions."""

    def convert(value: Any) -> tuple[Constraint, ...]:
        given = listed(value)
        if not all(isinstance(each, Constraint) for each in given):
            raise adopt.error('must list constraints, such as Constraint("c", "path", x, "<=", 1).')
        names = [each.name for each in given]
        for name in names:
            if not (isinstance(name, str) and name.isidentifier()):
                raise adopt.error(f"{name!r} is not a name. Use letters, digits and underscores.")
            if names.count(name) > 1:
                raise adopt.error(f"'{name}' names two constraints. Rename one.")
        return tuple(_adopted(adopt, each, state) for each in given)

    adopt.convert("constraints", convert)


def _adopted(adopt: Adoption, given: Constraint, state: Sequence[sp.Expr]) -> Constraint:
    adopt.key = given.key
    for word, options in ((given.kind, KINDS), (given.relation, RELATIONS)):
        if word not in options:
            raise adopt.error(f"unknown value {word!r}. {suggestion(str(word), options)}")
    left, right = adopt.scalar(given.left), adopt.scalar(given.right)
    found, inputs = (
        Constraint(given.name, given.kind, left, given.relation, right),
        adopt.model.inputs,
    )
    unknowns = [*state, *(each.variable for each in inputs)]
    if found.kind == "total" and right.has(*unknowns, TIME, *adopt.axes, Operator):
        raise adopt.error(
            "the right side of a total is a constant. Move all that is integrated to the left."
        )
    if not found.expr.has(*unknowns):
        remedy = "Remove it."
        if found.expr.has(TIME, HORIZON):
            remedy = "To limit the horizon, write horizon = [low, high] under [control]."
        raise adopt.error(f"holds neither the state nor an input, so it limits nothing. {remedy}")
    for each in inputs:
        if found.kind == "final" and found.expr.has(each.variable) and not each.static:
            raise adopt.error(
                f"holds the input '{each.name}', whose value at one instant has no effect. "
                "Constrain the state, or make the input static."
            )
    return found


def _varies_in_space(expr: sp.Basic, axes: Collection[sp.Symbol]) -> bool:
    if isinstance(expr, DomainIntegral):
        return False
    if isinstance(expr, sp.Symbol | AppliedUndef):
        return expr.has(*axes)
    return any(_varies_in_space(arg, axes) for arg in expr.args)
