"""The optimality conditions on a record, each as parts that sum to zero.

They are the state equation, the costate equation, the control law, the final condition, and the
conditions on each wall. The parts lie on the steps, by the trapezoid rule, and are integrated
against smooth test functions in time and space. In that weak form, rounding averages out.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from bridge_numerics.verification.arrays import column, middles
from bridge_numerics.verification.diagnosis.mistakes import ADJOINT, END, TRANSPOSED, Factors, Slip
from bridge_numerics.verification.diagnosis.residuals.operands import (
    BACKWARDS,
    COSTATE,
    LAGGED,
    LAW,
    STATE,
    Completion,
    Operands,
    is_unclipped,
)
from bridge_numerics.verification.diagnosis.residuals.places import Evaluate, Mesh, along, bumps
from bridge_numerics.verification.diagnosis.residuals.walls import Wall, walls_of
from bridge_theory.derivation.terms import typed
from bridge_theory.hamilton import depth

FINAL, STATE_WALL, COSTATE_WALL = "final", "state's wall", "costate's wall"
# The key of the part ẋ, ṗ, u or p(T).
LEFT = "left"

_TESTS_IN_TIME = 12
# Over this fraction of a step, a change is linear.
NUDGE = 1e-4


class Condition(NamedTuple):
    """The condition of one `kind` on an `unknown`. `terms` are its parts, by their factors."""

    kind: str
    unknown: sp.Expr
    terms: tuple[tuple[str, sp.Expr], ...] = ()
    wall: Wall | None = None

    def __str__(self) -> str:
        name = typed(self.unknown)
        if self.wall:
            return f"the condition on {name} at {self.wall.name}"
        if self.kind in (STATE, COSTATE):
            return f"the {self.kind} equation of {name}"
        return f"the control law of {name}" if self.kind == LAW else f"the final value of {name}"


def conditions_of(completion: Completion) -> Iterator[Condition]:
    """Every condition, whether or not the record holds enough to test it."""
    plain, rows, record = completion.plain, completion.equations.terms.rows, completion.record
    for kind, unknowns in ((STATE, plain.variables), (COSTATE, plain.costates)):
        for unknown, row in zip(unknowns, rows[kind], strict=True):
            yield Condition(kind, unknown, tuple(row.items()))
    yield from (Condition(LAW, a, (("", completion.laws[a]),)) for a in record.control)
    yield from (Condition(FINAL, p) for p in record.slope)
    if isinstance(record.places, Mesh):
        for wall in walls_of(plain):
            kind = STATE_WALL if wall.unknown in plain.variables else COSTATE_WALL
            yield Condition(kind, wall.unknown, wall=wall)


class Hypothesis:
    """The conditions' parts under some `factors` and a `slip`."""

    def __init__(self, completion: Completion, factors: Factors, slip: Slip | None = None) -> None:
        self.completion, self.factors, self.slip = completion, factors, slip
        self.record, self.values = completion.record, completion.equations.values(factors)
        self._evaluations: dict[tuple[bool, bool], Evaluate] = {}

    @cached_property
    def operands(self) -> Operands:
        """The arrays that the terms hold."""
        return self.completion.operands(self.values, self.slip)

    @cached_property
    def split_steps(self) -> list["Hypothesis"]:
        """The state, and then the costate, moved `NUDGE` of a step by their derivative terms alone.

        A scheme that splits a step, or treats those terms implicitly, takes the others there.
        """
        own, plain, found = self.operands, self.completion.plain, []
        rows = self.completion.equations.terms.rows
        for kind, unknowns in ((STATE, plain.variables), (COSTATE, plain.costates)):
            evaluate, shifts = self._evaluation(kind, slips=False), {}
            for x, row in zip(unknowns, rows[kind], strict=True):
                terms = self.terms(Condition(kind, x, tuple(row.items())))
                rate = sum(factor * evaluate(expr) for _, factor, expr in terms if depth(expr))
                shifts[x] = NUDGE * column(self.record.steps, own.state[plain.variables[0]]) * rate
            names = [STATE] if kind == STATE else [COSTATE, "driving"]
            moved = {k: {x: getattr(own, k)[x] + shifts[x] for x in unknowns} for k in names}
            found.append(Hypothesis(self.completion, self.factors, self.slip))
            found[-1].operands = own._replace(**moved)
        return found

    def terms(self, condition: Condition) -> Iterator[tuple[str, Any, Any]]:
        """The name, the factor and the expression of each part."""
        if condition.wall:
            yield from condition.wall.terms(self.factors, self.slip)
            return
        yield LEFT, 1.0, condition.unknown
        adjoint = self.completion.equations.terms.adjoint
        for name, expr in condition.terms:
            scale = self.factors.get(ADJOINT, 1.0) if name in adjoint else 1.0
            yield name, -scale * self.values.get(name, 1.0), expr
        if condition.kind == FINAL:
            yield END, -self.factors.get(END, 1.0), sp.S.One
        if condition.kind == COSTATE and TRANSPOSED in self.factors:
            row = self.completion.plain.costates.index(condition.unknown)
            for n, expr in enumerate(self.completion.equations.terms.untransposed[row]):
                yield f"{TRANSPOSED} {n}", 1.0, expr

    def parts(self, condition: Condition) -> dict[str, np.ndarray]:
        """The parts over the whole domain, on the steps, or for the final condition at the end."""
        return {
            name: factor * self.part(condition, name, expr)
            for name, factor, expr in self.terms(condition)
        }

    def part(self, condition: Condition, name: str, expr: Any) -> np.ndarray:
        """One part, without its factor."""
        record, kind = self.record, condition.kind
        if name == END:
            return record.slope[condition.unknown]
        if name == LEFT and kind == LAW:
            values = record.control[expr]
        elif kind == LAW:
            values = self._law(condition.unknown, expr)
        else:
            values = self._evaluation(kind, self.slips(condition, name))(expr)
        values = np.broadcast_to(values, (len(record.t), *record.places.shape))
        if kind == FINAL:
            return values[-1:]
        if name == LEFT and kind != LAW:
            return np.diff(values, axis=0) / column(np.diff(record.t), values)
        return middles(values)

    def slips(self, condition: Condition, name: str) -> bool:
        """Whether this part takes some operand at other times."""
        slip = self.slip
        if slip is None or slip.kind not in (LAGGED, BACKWARDS) or name == LEFT:
            return False
        return slip.equation in ("", condition.kind) and (not slip.terms or name in slip.terms)

    def key(self, condition: Condition, name: str, expr: Any) -> tuple[Any, ...]:
        """All that one part depends on."""
        names = self.completion.symbols | {x.name for x in expr.free_symbols}
        values = [np.asarray(x).tobytes() for k, x in self.values.items() if k in names]
        slip = self.slip
        everywhere = slip is not None and (slip.equation == LAW or is_unclipped(slip))
        return expr, slip if everywhere or self.slips(condition, name) else None, *values

    def _evaluation(self, kind: str, slips: bool) -> Evaluate:
        drives = kind in (STATE, STATE_WALL)
        if (drives, slips) not in self._evaluations:
            own = self.operands
            if slips and self.slip:
                own = self.completion.slipped(own, self.slip)
            self._evaluations[drives, slips] = self._of(own, own.driving if drives else own.costate)
        return self._evaluations[drives, slips]

    def _of(self, own: Operands, costate: Mapping[sp.Expr, np.ndarray]) -> Evaluate:
        given = own.constants | own.data | own.state | own.control | dict(costate)
        return self.record.places.evaluation(given)

    def _law(self, control: sp.Expr, law: sp.Expr) -> np.ndarray:
        """Where a bound hides the costate, it is taken to press the control against that bound."""
        own, completion, slip = self.operands, self.completion, self.slip
        steps = slip.steps if slip and slip.equation == LAW else 0
        costate = {p: completion.moved(x, steps) for p, x in own.costate.items()}
        found = self._of(own, costate)(law)
        if self.record.costate or control not in completion.flat:
            return found
        given, (low, high) = self.record.control[control], completion.bounds(control, self.values)
        limit = np.where(given > (given.min() + given.max()) / 2, high, low)
        # With no bound at all, the law would be far from any plateau.
        limit = np.clip(limit, given.min() - np.ptp(given), given.max() + np.ptp(given))
        return np.where(completion.flat[control], limit, found)


class WeakForm:
    """Integrals of a condition's parts against the test functions, where `known` is true."""

    def __init__(self, condition: Condition, completion: Completion) -> None:
        self.condition, self.places = condition, completion.record.places
        t = completion.record.t
        self.known: Any = True
        self._tests = bumps(middles(t), np.diff(t), _TESTS_IN_TIME)
        recovered = not completion.record.costate and condition.kind in (COSTATE, FINAL)
        self._mean_free = recovered and condition.unknown in completion.up_to_a_constant
        self._moments: dict[Any, np.ndarray] = {}

    def restricted(self, values: np.ndarray) -> np.ndarray:
        """`values` where the condition holds, which may be on a wall."""
        if (wall := self.condition.wall) and isinstance(self.places, Mesh):
            return self.places.trace(values, wall.axis, wall.side)
        return values

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The integrals, as a vector."""
        values = np.where(self.known, self.restricted(values), 0.0)
        found = self.places.tested(along(self._tests, values, 0) if len(values) > 1 else values)
        found = found.reshape(len(found), -1)
        return (found - found.mean(axis=1, keepdims=True) if self._mean_free else found).ravel()

    def residual(self, hypothesis: Hypothesis) -> np.ndarray:
        """The sum of the parts' integrals. Those that a hypothesis leaves alone are kept."""
        total: Any = 0.0
        for name, factor, expr in hypothesis.terms(self.condition):
            if np.ndim(factor):
                total = total + self(factor * hypothesis.part(self.condition, name, expr))
            elif factor != 0:
                key = (name, *hypothesis.key(self.condition, name, expr))
                if key not in self._moments:
                    self._moments[key] = self(hypothesis.part(self.condition, name, expr))
                total = total + factor * self._moments[key]
        return total
