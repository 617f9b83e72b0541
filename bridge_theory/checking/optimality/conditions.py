"""Move the drawn parameters until they meet the equations under which a result is claimed."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from bridge_theory.checking.optimality.examination import Examination
from bridge_theory.checking.reference import Sample, UndecidedError, evaluate, gradient, graph

# Newton steps. An equation between two products is linear in the logarithms, and needs one.
_MOST_STEPS = 20
# The two sides are equal when their ratio is 1 to round-off.
_MET = 1e-14


def meeting(exam: Examination, conditions: Sequence[sp.Basic]) -> Sample:
    """A sample in which each equation between positive quantities holds, by Newton's method."""
    sample, lower = exam.sample, exam.problem.lower
    if not conditions:
        return sample
    if not all(isinstance(each, sp.Eq) for each in conditions):
        raise UndecidedError("no values were found that meet its conditions")
    gaps = [graph.smooth("log", (lower(x.lhs) / lower(x.rhs)) ** 2) for x in conditions]
    leaves = [node for node in graph.ordered(gaps) if node.op is graph.Op.LEAF]
    slopes = [
        slope * x for gap in gaps for slope, x in zip(gradient(gap, leaves), leaves, strict=True)
    ]
    values = abs(evaluate(leaves, sample)[..., 0])
    values *= np.array([[np.sign(exam.problem.ends.parameters.get(x.detail) or 1)] for x in leaves])
    for _ in range(_MOST_STEPS):
        sample = sample.given(dict(zip(leaves, values, strict=True)))
        found = evaluate([*gaps, *slopes], sample)[..., 0].T
        if not np.isfinite(found).all():
            break
        residual, matrix = found[:, : len(gaps), None], found[:, len(gaps) :]
        if abs(residual).max() < _MET:
            return sample
        inverse = np.linalg.pinv(matrix.reshape(len(found), len(gaps), len(leaves)))
        values = values * np.exp(-(inverse @ residual)[..., 0].T)
    raise UndecidedError("no values were found that meet its conditions")
