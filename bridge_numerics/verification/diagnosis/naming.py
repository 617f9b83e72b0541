"""From the causes that fit to the mistakes that are named, however the fits were made."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from bridge_numerics.verification.diagnosis.mistakes import MASS, MEAN, Cause, Mistake

# A fit ties with the best if its misfit is within this factor.
_TIE = 3.0
# More ties than this say nothing.
_MOST_TIED = 4
# A round value is taken in place of the fitted one if its misfit is within this factor.
_AS_GOOD = 1.5
# Two free values always fit better than one, so they must do so by this further factor.
_FAR_BETTER = 10.0


class Fit(NamedTuple):
    """The `values` of a cause's factors and their `misfit`, with any `solution` that gave it."""

    misfit: float
    cause: Cause
    values: tuple[float, ...]
    solution: Any = None

    def rounded(self, judged: Callable[["Fit"], "Fit"], slack: float) -> "Fit":
        """The fit at a round value, if that is `judged` to do about as well."""
        values = self.cause.round_values(self.values[0]) if self.cause.has_one_free_value else []
        for value in reversed(values):
            other = judged(self._replace(values=(value,)))
            if other.misfit <= _AS_GOOD * self.misfit + slack:
                return other
        return self


def named(fits: Sequence[Fit], same: Callable[[Fit, Fit], bool], slack: float) -> list[Mistake]:
    """One mistake for each distinct set of equations among the best `fits`, or none.

    Of fits that are the `same`, the first gives the name. Misfits within `slack` are equal.
    """
    groups: list[list[Fit]] = []
    for fit in _best(fits, slack):
        if group := next((each for each in groups if same(each[0], fit)), None):
            group.append(fit)
        else:
            groups.append([fit])
    if len(groups) > _MOST_TIED:
        return []
    found: dict[str, list[str]] = {}
    for first, *others in groups:
        name, evidence = first.cause.mistake(first.values)
        for other in others:
            if other.cause.stated and min(other.values) >= 0:
                evidence += f", or equally for {other.cause.assignments(other.values)}"
        found.setdefault(name, []).append(evidence)
    return [Mistake(name, "; or ".join(evidence)) for name, evidence in found.items()]


def _best(fits: Sequence[Fit], slack: float) -> list[Fit]:
    """Those that tie with the best. A factor that has a meaning comes before a mere number."""

    def tied(some: Sequence[Fit]) -> float:
        return _TIE * min((x.misfit for x in some), default=0.0) + slack

    singles = [x for x in fits if len(x.values) <= 1]
    if any(x.misfit <= _FAR_BETTER * tied(fits) for x in singles):
        fits = singles
    best = [x for x in fits if x.misfit <= tied(fits)]
    return sorted(best, key=lambda x: x.cause.name not in (MASS, MEAN))
