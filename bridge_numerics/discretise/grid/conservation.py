"""Which fields keep their mass, whatever the control does."""

import numpy as np
import sympy as sp

from bridge_numerics.compiling import compiled_stencil
from bridge_numerics.discretise.grid.equation import Equation, Terms, equation_of
from bridge_numerics.problem import Problem
from bridge_theory.calculus.operators import Div, Laplacian, Named, Partial

_ROUND_OFF = 1e-10

rate_of = compiled_stencil(Equation.rate)


def conserved_fields(problem: Problem, terms: Terms) -> np.ndarray:
    """One flag for each field. A reaction that is a divergence, like diffusion, keeps the mass."""
    coordinates = problem.model.coordinates
    kept = np.array(
        [
            not (terms.reaction_control or carried) and _is_divergence(reaction, coordinates)
            for carried, reaction in zip(terms.carried, terms.reaction, strict=True)
        ]
    )
    inert = np.array([reaction == 0 for reaction in terms.reaction])
    return kept & (inert | _is_sealed(problem)) if (kept & ~inert).any() else kept


def _is_divergence(expr: sp.Expr, coordinates: tuple[sp.Symbol, ...]) -> bool:
    if isinstance(expr, Named):
        return _is_divergence(expr.args[1], coordinates)
    if isinstance(expr, sp.Add):
        return all(_is_divergence(term, coordinates) for term in expr.args)
    if isinstance(expr, sp.Mul):
        varying = [factor for factor in expr.args if factor.has(*coordinates)]
        return len(varying) == 1 and _is_divergence(varying[0], coordinates)
    return expr == 0 or isinstance(expr, Div | Laplacian | Partial)


def _is_sealed(problem: Problem) -> np.ndarray:
    """Whether the discrete rates sum to zero. A term like ∂ₓφ would carry mass through a wall."""
    equation, start = equation_of(problem), problem.start.values
    generator, axes = np.random.default_rng(0), tuple(range(1, start.ndim))
    low, high = (extreme(start, axis=axes, keepdims=True) for extreme in (np.min, np.max))
    width = np.where(high > low, high - low, 1e-2 * np.where(high == 0, 1, np.abs(high)))
    sealed = np.ones(len(start), bool)
    for t in generator.uniform(0, problem.horizon, 8):
        rate = np.asarray(rate_of(equation, t, low + width * generator.random(start.shape)))
        sealed &= np.abs(rate.sum(axis=axes)) <= _ROUND_OFF * np.abs(rate).sum(axis=axes)
    return sealed
