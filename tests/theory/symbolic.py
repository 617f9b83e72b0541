"""Problem tables for the tests, and a comparison of expressions at random values."""

import random

import sympy as sp
from sympy.core.function import AppliedUndef


def field(axes="xy", parameters=(), control=None, **model):
    return {
        "model": {"kind": "field", "fields": ["phi"]} | model,
        "domain": {"coordinates": list(axes)},
        "parameters": dict.fromkeys(parameters, 1.0),
        "control": control or {},
    }


def finite(kind, axes="xy", parameters=(), control=None, **model):
    return {
        "model": {"kind": kind, "coordinates": list(axes)} | model,
        "parameters": dict.fromkeys(parameters, 1.0),
        "control": control or {},
    }


def values_at_random(*exprs, seed=0):
    """Each expression, with every symbol, function and derivative as an independent number."""

    def number(node):
        return sp.Float(random.Random(f"{seed} {node}").uniform(0.3, 0.9), 30)

    kinds = (sp.Symbol, AppliedUndef, sp.Derivative, sp.Subs)
    exprs = [sp.sympify(expr) for expr in exprs]
    return [float(x.xreplace({node: number(node) for node in x.atoms(*kinds)})) for x in exprs]


def equal(first, second):
    """At 30 digits, only the 15 digits of a printed decimal separate equal expressions."""
    pairs = (values_at_random(first, second, seed=seed) for seed in range(2))
    return all(abs(a - b) <= 1e-11 * (1 + abs(a)) for a, b in pairs)
