"""The two-point problem between a path's own ends, with each variable in its own unit."""

from functools import cached_property

import numpy as np

from bridge_numerics.verification.arrays import interpolated, largest, middles, spread_rows
from bridge_numerics.verification.diagnosis.causes import FactoredEquations
from bridge_numerics.verification.diagnosis.mistakes import Factors
from bridge_numerics.verification.diagnosis.two_point import TwoPointProblem, principal_components
from bridge_numerics.verification.reference.departure import Departure

# A state of more values than this is solved in its leading principal components.
LARGEST_UNREDUCED, MOST_COMPONENTS = 12, 32
# The user's path is matched at so many of its times.
_MOST_SAMPLES = 129
# The steps for a state of at most so many values.
_STEPS = ((LARGEST_UNREDUCED, 128), (1024, 64), (np.inf, 32))
# The basis holds what so many of the model's terms add to the rates.
_MOST_TERMS = 8
_STEP = 1e-6


def steps_for(size: int) -> int:
    """How many steps are taken for a state of `size` values."""
    return next(steps for most, steps in _STEPS if size <= most)


class Posed:
    """Vectors are x/`unit` and p·`unit`, so that nothing depends on the user's units.

    Copies that do not interact are one state here.
    """

    def __init__(
        self, departure: Departure, factored: FactoredEquations | None, unit: np.ndarray
    ) -> None:
        self.departure, self.factored, self.space = departure, factored, departure.space
        self.copies = len(self.space.packed(departure.subject.path[:1]))
        self.unit = unit
        nodes, steps = departure.t, steps_for(departure.subject.path[0].size)
        self.t = np.interp(np.linspace(0, len(nodes) - 1, steps + 1), np.arange(len(nodes)), nodes)

    def states(self, path: np.ndarray) -> np.ndarray:
        """`path` as a vector for each time."""
        return self.space.packed(path).swapaxes(0, 1).reshape(len(path), -1) / self.unit

    def rates(self, factors: Factors, t: np.ndarray, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        """ẋ and ṗ, stacked."""
        shape, derived, t = (*x.shape[:-1], self.copies, -1), self.space.derived, t[:, None]
        x, p = (x * self.unit).reshape(shape), (p / self.unit).reshape(shape)
        if factors and self.factored:
            speed, force = self.factored.rates(factors, t, x, p)
        else:
            speed, force = derived.state(t, x, p), derived.costate(t, x, p)
        flat = (*shape[:-2], -1)
        return np.stack([speed.reshape(flat) / self.unit, force.reshape(flat) * self.unit])

    @cached_property
    def optimum(self) -> tuple[np.ndarray, np.ndarray]:
        """The reference's states and costates on the nodes."""
        best = self.departure.reference.best
        path, costate = (interpolated(best.t, x, self.t) for x in (best.path, best.costate))
        return self.states(path), self._costates(self.space.flat(costate))

    @cached_property
    def guess(self) -> tuple[np.ndarray, np.ndarray]:
        """The path on the nodes, and the costate that it implies, or else the optimum's."""
        departure, space = self.departure, self.space
        path, costate = interpolated(departure.t, departure.path, self.t), self.optimum[1]
        if not space.why_no_costate:
            implied = space.implied(departure.path)
            if np.isfinite(implied).all():
                on_steps = self._costates(space.flat(implied))
                costate = interpolated(middles(departure.t), on_steps, self.t)
        return self.states(path), costate

    @cached_property
    def problem(self) -> TwoPointProblem:
        """The problem between the path's own ends. The optimum solves its steps exactly."""
        subject, best = self.departure.subject, self.departure.reference.best
        (x, p), (own, costate) = self.guess, self.optimum
        rows = spread_rows(len(subject.t), _MOST_SAMPLES)
        at, given, pinned = (
            subject.t[rows],
            self.states(subject.path[rows]),
            self.space.pinned.ravel(),
        )
        basis = self._basis(pinned, [x - x[0], own - x[0], p, costate])
        units = np.array([1.0, max(largest(p), largest(costate)) or 1.0])
        slope, *moved = (
            self._terminal_slope(given[-1] + _STEP * shift) @ basis / units[1]
            for shift in (0 * x[0], *basis.T)
        )
        found = TwoPointProblem(
            rates=self.rates,
            t=self.t,
            basis=basis,
            origin=x[0],
            units=units,
            at=at,
            given=given,
            bias=self.states(interpolated(best.t, best.path, at)) - interpolated(self.t, own, at),
            pinned=np.linalg.norm(basis[pinned], axis=0) > 0.5,
            slope=slope,
            curvature=np.transpose(moved - slope) / _STEP,
        )
        return found.exact_for(found.reduced(own, costate))

    def _costates(self, vectors: np.ndarray) -> np.ndarray:
        return vectors.swapaxes(0, 1).reshape(vectors.shape[1], -1) * self.unit

    def _terminal_slope(self, x: np.ndarray) -> np.ndarray:
        problem = self.space.problem
        if problem.exact_target and problem.model.terminal_cost is None:
            return 0 * x
        return (
            self.space.terminal_slope((x * self.unit).reshape(self.copies, -1)).ravel() * self.unit
        )

    def _basis(self, pinned: np.ndarray, snapshots: list[np.ndarray]) -> np.ndarray:
        """The paths, their costates, and what each term of the model adds to their rates."""
        if len(pinned) <= LARGEST_UNREDUCED:
            return np.eye(len(pinned))
        t, x, p = (each[::4] for each in (self.t, *self.guess))
        plain = self.rates({}, t, x, p)
        for name in self.factored.terms.physics[:_MOST_TERMS] if self.factored else ():
            snapshots += list(self.rates({name: 2.0}, t, x, p) - plain)
        parts = [[x * where for x in snapshots] for where in (pinned, ~pinned) if where.any()]
        return np.hstack([principal_components(each, MOST_COMPONENTS) for each in parts])
