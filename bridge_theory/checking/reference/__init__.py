"""A numerical interpreter for a stated problem, and for what is claimed of it.

Expressions are lowered to a graph (`graph`, `lowering`), which is differentiated algorithmically
(`differentiation`) and evaluated in Taylor arithmetic (`jets`, `evaluation`) at drawn values
(`draws`). A field has a jet at each of a few `points`, and there are three bodies.

    problem = read(model, stated)          # state, costate, controls, rates, cost, terminal_cost
    sample = Draws(problem).sample         # about ten draws inside the model's domain
    claimed = problem.entries(expr)        # any entry of a claim, compact or explicit
    values = evaluate(claimed, sample)     # by entry, draw and point
    values, scales = measure(claimed, sample)   # round-off is about 1e-16 times the scale

A symbol is the leaf `problem.lower(symbol)`, and every leaf is drawn unless it is given:

    sample.given({problem.state[0]: [0.1, 0.2], problem.lower(a): 3.0})

Give all draws or one value. To use your own values alone, start from `Sample(source)`.

`tangent(problem.rates, {leaf: ONE})` is a column of the Jacobian, and `gradient(value, leaves)`
the derivatives of a function, or the variational derivatives of a density's integral. To evaluate
a field model on a field of your own, put that in the leaf's place, and for true integrals read the
model on Gauss points:

    problem = read(model, stated, Points(box, counts, gauss=True))
    rates = replaced(problem.rates, {problem.state[0]: problem.lower(1 + cos(k*x))})

An undefined function of the user's is a fixed, smooth, positive function. A delta function is zero.
Outside an expression's domain its value is NaN. `UndecidedError` says what cannot be done.
"""

from bridge_theory.checking.reference.differentiation import gradient, tangent
from bridge_theory.checking.reference.draws import Draws
from bridge_theory.checking.reference.evaluation import Sample, evaluate, measure
from bridge_theory.checking.reference.fields import FieldProblem
from bridge_theory.checking.reference.graph import ONE, ZERO, Node, UndecidedError, replaced
from bridge_theory.checking.reference.points import Interval, Points
from bridge_theory.checking.reference.problem import BodiesProblem, PointProblem, Problem
from bridge_theory.models import FieldModel, LandscapeModel, Model, StatedProblem

__all__ = [
    "ONE",
    "ZERO",
    "Draws",
    "Interval",
    "Node",
    "Points",
    "Problem",
    "Sample",
    "UndecidedError",
    "evaluate",
    "gradient",
    "measure",
    "read",
    "replaced",
    "tangent",
]


def read(model: Model, stated: StatedProblem | None, points: Points | None = None) -> Problem:
    """The stated problem as graphs. Fields stand on `points`, or else on a few of their own."""
    if isinstance(model, FieldModel):
        return FieldProblem(model, stated, points)
    if isinstance(model, LandscapeModel):
        return PointProblem(model, stated)
    return BodiesProblem(model, stated)
