"""Symbols and building blocks that several solutions share."""

from typing import Any

import sympy as sp

from bridge_theory.catalogue.solution import Range
from bridge_theory.models.symbols import TIME

t = TIME
x, y, T, gamma = sp.symbols("x y T gamma", real=True)

COST_RANGES = {"T": Range(1.0, 0.5, 2.0), "gamma": Range(1.0, 0.25, 4.0)}
WAVE = sp.cos(2 * sp.pi * x)


def unit_interval(boundary: str = "periodic") -> dict[str, Any]:
    """The [domain] from 0 to 1. If it is periodic, `WAVE` is its longest mode."""
    return {"coordinates": ["x"], "bounds": [[0.0, 1.0]], "shape": [64], "boundary": boundary}


def unit_square() -> dict[str, Any]:
    """The periodic [domain] from 0 to 1 in x and y."""
    bounds = [[0.0, 1.0], [0.0, 1.0]]
    return {"coordinates": ["x", "y"], "bounds": bounds, "shape": [32, 32], "boundary": "periodic"}


def relaxing(rate: sp.Expr, start: sp.Expr, end: sp.Expr) -> sp.Expr:
    """The solution of ä = rate² a with a(0) = start and a(T) = end.

    It is the cheapest path of ȧ = −rate·a + u, whatever the cost of u.
    """
    return (start * sp.sinh(rate * (T - t)) + end * sp.sinh(rate * t)) / sp.sinh(rate * T)


def effort(path: sp.Expr, drift: sp.Expr) -> sp.Expr:
    """The control under which `path` is followed in spite of `drift`."""
    return path.diff(t) - drift


def in_turn(*parts: Any) -> sp.Expr:
    """The first value until the first time, then the next value until the next time, and so on."""
    arcs = [(value, t < end) for value, end in zip(parts[:-1:2], parts[1::2], strict=True)]
    return sp.Piecewise(*arcs, (parts[-1], True))


def gaussian_flow(mean: sp.Expr, width: sp.Expr, drift: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """The density N(mean, width²) and its costate, under a passive velocity `drift` linear in x.

    The total velocity is affine, and Λ = −γ∫u dx. The constant of integration is set by the
    Hamilton-Jacobi equation along the mean: dΛ/dt = −γu²/2.
    """
    density = sp.exp(-((x - mean) ** 2) / (2 * width**2)) / (sp.sqrt(2 * sp.pi) * width)
    push = effort(mean, drift.subs(x, mean))
    stretch = width.diff(t) / width - drift.diff(x)
    # The push is constant or one exponential, so its square integrates by inspection of its rate.
    growth = -drift.diff(x)
    spent = push**2 * t if growth == 0 else push**2 / (2 * growth)
    return density, -gamma * (spent / 2 + push * (x - mean) + stretch * (x - mean) ** 2 / 2)
