"""Judge the conditions that are claimed on the axis of a round domain.

Conditions are enough if the equations, and all that they differentiate, have no pole at r = 0 for
fields that meet them. A condition is one too many unless a pole appears without it, or it holds for
every smooth field. The fields are polynomials in r, and a pole is found by Cauchy's integral
round a small circle about r = 0 in the complex plane.
"""

import copy
import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from bridge_theory.checking.reference import ZERO, Draws, Sample, evaluate, gradient, graph, measure
from bridge_theory.checking.reference.fields import FieldProblem
from bridge_theory.checking.reference.graph import RADIAL_AXIS, Node, Op, UndecidedError
from bridge_theory.checking.walls.fitting import MET, equations, singly
from bridge_theory.checking.walls.judging import Verdict
from bridge_theory.checking.walls.traces import Traces, depth

# The circle's radius, as a fraction of the domain's. On the first, a simple pole shows among terms
# that cancel from the eighth order. The others are for a coefficient that varies too fast on it.
_REACHES = (0.1, 0.01, 0.001)
# Points on the circle. The last quarter of their spectrum has the negative powers, and the quarter
# before it must be empty.
_POINTS = 64
# A pole is round-off below this fraction of its terms, which is that to which conditions are met.
TOLERANCE = 10 * MET
_AXES = (RADIAL_AXIS,)


def judge_axis(
    problem: FieldProblem,
    claimed: Sequence[Node],
    adjoint: Sequence[Node] | None,
    is_state_smooth: bool = False,
) -> Verdict:
    """Whether the `claimed` conditions are those that keep the rates bounded.

    With the costate's rates, the `adjoint`, the state's must be so under the optimal flux too. If
    the state's conditions are not among those claimed, it `is_state_smooth`.
    """
    pushes = [flux[0] for flux in problem.fluxes if flux[0] is not ZERO]
    bounded = [*problem.rates, *problem.equations]
    unknowns = problem.duals if is_state_smooth else [*problem.fields, *problem.duals, *pushes]
    if adjoint is not None:
        forces = gradient(problem.pairing, pushes)
        bounded += gradient(problem.cost + problem.pairing, problem.auxiliary)
        bounded += [*adjoint, *(force / graph.coordinate(RADIAL_AXIS) for force in forces)]
    vectors = (x for x in problem.model.types if x.type == "vector")
    radial = [problem.lower(vector.components[0]) for vector in vectors]
    odd = {*pushes, *radial, *(problem.like(x, f"Lambda_{x.detail}") for x in radial)}
    odd |= {problem.like(x, problem.own(f"S_{x.detail}")) for x in radial}
    trial = _Trial(bounded, claimed, unknowns, odd, next(singly(Draws(problem))))
    if (defect := trial.pole(trial.meeting(trial.claimed))) > TOLERANCE:
        if not claimed:
            raise UndecidedError("it gives no condition on the axis")
        return Verdict(math.inf, "a condition is wrong or missing")
    smooth = trial.smooth()
    is_regular = trial.pole(smooth) <= TOLERANCE
    for index, condition in enumerate(trial.claimed):
        if is_regular and smooth.defect(equations([condition])) <= TOLERANCE:
            continue
        others = trial.meeting([*trial.claimed[:index], *trial.claimed[index + 1 :]])
        is_broken = others.defect(equations([condition])) > TOLERANCE
        if is_broken and trial.pole(others) <= TOLERANCE:
            return Verdict(math.inf, "a condition is one too many")
    return Verdict(defect, "")


class _Trial:
    """One draw, in which nothing varies along the axis and each integral is a constant.

    The `odd` leaves are the radial components of vectors. Any other smooth field is even.
    """

    def __init__(
        self,
        bounded: Sequence[Node],
        claimed: Sequence[Node],
        unknowns: Sequence[Node],
        odd: Collection[Node],
        draw: Draws,
    ) -> None:
        self.draw, self.unknowns, self.odd = draw, unknowns, odd
        constants = dict.fromkeys(graph.remote([*bounded, *claimed]), graph.ONE)
        self.claimed, roots = (graph.replaced(x, constants) for x in (claimed, bounded))
        nodes = graph.ordered(roots)
        slopes = (x for x in nodes if x.op is Op.PARTIAL and x.detail == RADIAL_AXIS)
        self.roots = [*roots, *(x.args[0] for x in slopes)]
        every = graph.ordered([*roots, *self.claimed])
        self.leaves = [x for x in every if x.op is Op.LEAF and RADIAL_AXIS in x.axes]
        self.order = depth([*roots, *self.claimed], self.leaves) + 1
        self.whole = self._at(np.zeros(1), replace(draw.sample, axes=_AXES))

    def smooth(self, free: Collection[Node] = ()) -> Traces:
        """The jets on the axis of fields that are smooth, but for the `free` ones."""
        traces = Traces(self.draw, self.whole, 0, RADIAL_AXIS, self.leaves, self.order, _AXES)
        for leaf in set(self.leaves).difference(free):
            traces.tables[leaf][int(leaf not in self.odd) :: 2] = 0
        return traces

    def meeting(self, conditions: Sequence[Node]) -> Traces:
        """Jets of the unknowns that meet the `conditions`, and are otherwise generic."""
        traces = self.smooth(free=self.unknowns)
        if traces.solve(equations(conditions), self.unknowns, order=0) > MET:
            raise UndecidedError("no fields were found that meet the conditions on the axis")
        return traces

    def pole(self, traces: Traces) -> float:
        """The largest term with a negative power on the circle, relative to the terms there."""
        turns = np.exp(2j * np.pi * np.arange(_POINTS) / _POINTS)
        for reach in _REACHES:
            radius = reach * self.draw.points.box[0].length
            switches = [x for x in graph.ordered(self.roots) if x.op is Op.FLAT]
            held = evaluate([ZERO, *switches], self._beside(traces, np.array([radius])))[1:, 0, 0]
            constants = dict(zip(switches, map(graph.constant, held), strict=True))
            roots = graph.replaced(self.roots, constants)
            values, scales = measure(roots, self._beside(traces, radius * turns))
            sizes = abs(scales[:, 0]).max(axis=1, keepdims=True) + np.finfo(float).tiny
            with np.errstate(invalid="ignore"):  # Where the model has no value, the circle shrinks.
                series = abs(np.fft.fft(values[:, 0] / sizes, norm="forward"))
            _, tail, negative = np.split(series, [_POINTS // 2, 3 * _POINTS // 4], axis=1)
            if tail.max() <= TOLERANCE:
                return float(negative.max())
        raise UndecidedError("a coefficient is not smooth beside the axis")

    def _beside(self, traces: Traces, radii: np.ndarray) -> Sample:
        tables = {leaf: _shifted(jet, radii) for leaf, jet in traces.tables.items()}
        return replace(self._at(radii, self.whole), tables=tables)

    def _at(self, radii: np.ndarray, sample: Sample) -> Sample:
        """The same values at some `radii`, and at the first point's height."""
        points = copy.copy(self.draw.points)
        points.places = points.places[:, :1] + 0 * radii
        points.places[0], points.weights, points.regions = radii, np.ones(len(radii)), {}
        return replace(sample, points=points)


def _shifted(jet: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """The jets at some `radii` of the polynomial that has this `jet` on the axis."""
    polynomial = np.polynomial.Polynomial(jet.ravel())
    rows = [polynomial.deriv(k)(radii) / math.factorial(k) for k in range(len(jet))]
    return np.array(rows)[:, None, None, :]
