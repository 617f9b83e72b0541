"""Compare two ways of writing the same result, at drawn values of everything that they hold."""

from collections.abc import Sequence
from functools import cached_property

import sympy as sp

from bridge_theory.checking import reference
from bridge_theory.checking.claims import Finding
from bridge_theory.checking.optimality.comparison import difference, report
from bridge_theory.checking.reference import ZERO, Draws, Problem, Sample, UndecidedError
from bridge_theory.errors import InputError
from bridge_theory.models import Model, StatedProblem

METHOD = "its real components, against the checked ones, at drawn states"
# Factors on the costate. Under the smaller, a bounded law is met within its bounds as well.
_COSTATE_SCALES = (1.0, 1e-3)


class Agreement:
    """Tests results in the user's notation, once they are lowered, against those in components."""

    def __init__(self, model: Model, stated: StatedProblem | None) -> None:
        self._model, self._stated = model, stated

    def finding(self, name: str, pairs: Sequence[tuple[sp.Expr, sp.Expr]]) -> Finding:
        """How far the two sides of each pair are apart. A side may be a vector."""
        try:
            claimed, expected = [], []
            for pair in pairs:
                sides = [self._problem.entries(side) for side in pair]
                count = max(map(len, sides))
                first, second = (x * count if x == [ZERO] else x for x in sides)
                claimed += first
                expected += second
            defect = max(difference(claimed, expected, sample) for sample in self._samples)
        except (UndecidedError, InputError) as error:
            return Finding.not_checked(name, str(error))
        return report(name, METHOD, defect, "the result in components")

    @cached_property
    def _problem(self) -> Problem:
        return reference.read(self._model, self._stated)

    @cached_property
    def _samples(self) -> list[Sample]:
        draws = Draws(self._problem)
        return [draws.scaled(self._problem.costate, x).sample for x in _COSTATE_SCALES]
