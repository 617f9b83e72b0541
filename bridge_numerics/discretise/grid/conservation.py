"""Which fields keep their mass, whatever the control does."""

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_numerics.discretise.grid.terms import Terms
from bridge_numerics.problem import Problem
from bridge_theory.calculus.derivatives import substitute
from bridge_theory.calculus.operators import DomainIntegral
from bridge_theory.models import FieldModel
from bridge_theory.models.auxiliary_structure import auxiliary_structure

_ROUND_OFF = 1e-12


def conserved_fields(problem: Problem, terms: Terms) -> np.ndarray:
    """One flag for each field. Behind closed walls a divergence, like diffusion, keeps the mass."""
    return np.array(
        [
            not (terms.fed[index] or terms.carried[index])
            and all(boundary.conserves for boundary in terms.boundaries[index])
            and all(factor == 1 for factor, _, _ in balance.fluxes)
            and _integrates_to_zero(problem, balance.source)
            for index, balance in enumerate(terms.balance)
        ]
    )


def _integrates_to_zero(problem: Problem, source: sp.Expr) -> bool:
    """Whether `source` does so for every state, as f − ∫f/|Ω| does.

    Each distinct integral, and each function of time, is given an unrelated value. That of an
    auxiliary field with mean zero vanishes.
    """
    assert problem.domain is not None and isinstance(problem.model, FieldModel)
    floating = auxiliary_structure(problem.model, problem.parameters).floating
    if not source.has(DomainIntegral, *floating):
        return source == 0
    space, generator = problem.model.space, np.random.default_rng(0)
    values = {sp.S.One: float(problem.domain.volumes.sum())} | dict.fromkeys(floating, 0.0)

    def integrals(expr: sp.Expr) -> list[sp.Expr]:
        inner = {node: sp.Add(*integrals(node.args[0])) for node in expr.atoms(DomainIntegral)}
        found = []
        for term in sp.Add.make_args(sp.expand(substitute(expr, inner), power_exp=False)):
            varying, constant = sp.sift(sp.Mul.make_args(term), space.varies, binary=True)
            found.append(sp.Mul(*constant) * values.setdefault(sp.Mul(*varying), draw()))
        return found

    def draw() -> float:
        return float(generator.uniform(1, 2))

    parts = sp.Tuple(*integrals(source))
    numbers = {x: draw() for x in sp.ordered(parts.atoms(sp.Symbol, AppliedUndef))}
    numbers |= zip(problem.parameter_symbols, problem.parameter_values, strict=True)
    sizes = np.array([complex(part.xreplace(numbers)) for part in parts])
    return bool(abs(sizes.sum()) <= _ROUND_OFF * np.abs(sizes).sum())
