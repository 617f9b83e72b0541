"""Boundary conditions on the sides of a box."""

from dataclasses import dataclass

import sympy as sp

SIDES = ("low", "high")
KINDS = ("value", "gradient")


@dataclass(frozen=True)
class Wall:
    """φ = `expr` (kind "value") or ∂φ/∂n = `expr` (kind "gradient"), along the outward normal n.

    `field` and `axis` count the model's fields and coordinates, and `side` is 0 for the low end
    and 1 for the high one. A model also takes them as φ, x and "low", and converts them.
    `expr` may hold integrals over the domain. Outside them, a field stands for its value on the
    wall.
    """

    field: int
    axis: int
    side: int
    kind: str
    expr: sp.Expr = sp.S.Zero
