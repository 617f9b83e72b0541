"""Which draws to call the user's function at, so that every term shows on both sides of each kink.

A term's visibility in a draw is its size over the allowance. An error of the inverse of that, as
a fraction of the term, is the least that the draw can show.
"""

import numpy as np

from bridge_numerics.problem.switching import switches
from bridge_numerics.testing.adjoint.draws import Draws, FieldDrawer, PointDrawer
from bridge_numerics.testing.adjoint.rates import CostateEquation, FieldEquation, Rates, joined

# A draw that shows an error of 0.1% in a term cannot be bettered. A near one need show only 1%.
_AMPLE, _ENOUGH = 1e3, 1e2
# So many numbers are drawn in all, and at once. The count of draws lies between the last two.
_VALUES, _VALUES_AT_ONCE, _FEWEST, _MOST = 1e6, 2**19, 24, 2000
_MOST_FIELDS = 600
_CLIMBS, _TRIES = 6, 100
_USUAL_STATES = 3


class Pool:
    """The derived rates at many draws, of which the first `near` lie about the paths."""

    def __init__(self, equation: CostateEquation, examples: int, seed: int) -> None:
        self.equation, self.examples = equation, examples
        problem, generator = equation.problem, np.random.default_rng(seed)
        self.drawer: PointDrawer | FieldDrawer
        if isinstance(equation, FieldEquation):
            self.drawer = FieldDrawer(problem, equation.fine, generator)
            equation.sizes = np.array([self.drawer.span, self.drawer.costate_size])
            size, most = equation.fine.initial.size, _MOST_FIELDS
        else:
            self.drawer = PointDrawer(problem, generator)
            size, most = problem.initial.size * (problem.count or 1), _MOST
        self.batch = int(np.clip(_VALUES_AT_ONCE // size, 1, most // 2))
        self.usual = self.drawer.draw(_USUAL_STATES, far=False).x
        count = int(np.clip(_VALUES // size, _FEWEST, most))
        self.batch = min(self.batch, count)
        near = self._drawn(max(examples, count // 2), far=False)
        self.near = len(near.t)
        if self.near < 4:
            raise problem.error("states", "the model is not finite near the paths from these.")
        self.rates = joined([near, self._drawn(count, far=True)])
        if isinstance(self.drawer, PointDrawer):
            self._climb(self.drawer)
        # Of the far draws that serve, the one nearest to the paths will be taken.
        spread = np.ptp(near.x, axis=0) + np.finfo(float).eps * np.abs(near.x).max()
        distances = (np.abs(self.rates.x[self.near :] - near.x.mean(axis=0)) / spread).max(axis=1)
        self.rates = self.rates.taken([*range(self.near), *(self.near + distances.argsort())])

    def _drawn(self, count: int, far: bool) -> Rates:
        """In batches of one size, which share compiled code."""
        batches = (self.drawer.draw(self.batch, far) for _ in range(-(-count // self.batch)))
        return joined([self.equation.rates(draws, self.usual) for draws in batches])

    def _climb(self, drawer: PointDrawer) -> None:
        """Search about the best draws of any term that is still faint, such as a narrow well."""
        for _ in range(_CLIMBS):
            seen = self._by_branch(self.rates)
            faint = seen.max(axis=0) < _AMPLE
            if not faint.any():
                return
            best = Draws(*self.rates.taken(np.unique(seen.argmax(axis=0)[faint]))[:3])
            more = self.equation.rates(drawer.around(best, min(_TRIES, self.batch)), self.usual)
            self.rates = joined([self.rates, more])

    def chosen(self, epsilon: float) -> Rates:
        """The first near draws, and the best for each term, for a function of this precision."""
        rates, index = self.rates.in_precision(epsilon), list(range(min(self.examples, self.near)))
        for scores in self._by_branch(rates).T:
            near, best = scores[: self.near], scores.max()
            if near.max() >= min(_ENOUGH, best):
                index.append(int(near.argmax()))
            else:
                index.append(int((scores >= min(_AMPLE, best)).argmax()))
        return rates.taken(np.unique(index))

    def _by_branch(self, rates: Rates) -> np.ndarray:
        """A column for each term's visibility, and one for each side of each of its switches.

        A draw on the other side has the value −1.
        """
        equation, seen = self.equation, visibility(self.equation, rates)
        columns = [seen]
        for k, term in enumerate(equation.terms):
            own = [n for n, zero in enumerate(equation.switches) if zero in switches(term.expr)]
            sides = rates.switches[:, own].reshape(len(seen), -1)
            columns.append(np.where(sides, seen[:, [k]], -1.0))
        return np.hstack(columns)


def visibility(equation: CostateEquation, rates: Rates) -> np.ndarray:
    """(draws, terms)."""
    allowed = rates.allowed[:, [term.row for term in equation.terms]]
    return (np.abs(rates.terms) / allowed * equation.inner[0]).max(axis=2)
