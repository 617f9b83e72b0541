"""The paths of a landscape or of bodies, in NumPy alone. A landscape is a single body."""

from typing import Any

import numpy as np
import sympy as sp

from bridge_numerics.discretise.body_targets import body_targets
from bridge_numerics.evidence.bodies import BodyDynamics
from bridge_numerics.problem import Problem, layouts
from bridge_numerics.runs import RunData
from bridge_numerics.verification.arrays import middles, spread_rows
from bridge_numerics.verification.subject.space import UNDERACTUATED, Minimum, PathSpace
from bridge_theory.models import LandscapeModel, ParticleModel

# The derivation is compared with the stated model at so many nodes.
_COMPARED_NODES = 7
# A central difference over this fraction of each range errs by about 1e-10, and rounds by 1e-11.
_DIFFERENCE_STEP = 1e-5
# The two may differ by this fraction of their terms. A kink within the difference takes less.
_AGREEMENT = 1e-3


class BodyPaths(PathSpace):
    """`last` is the user's final state. It decides which body takes which row of a layout."""

    def __init__(self, problem: Problem, last: np.ndarray | None) -> None:
        model = problem.model
        assert isinstance(model, LandscapeModel | ParticleModel)
        self.problem, self.model = problem, model
        self.costate_shape = problem.start.values.shape
        self.variables = model.variables if isinstance(model, ParticleModel) else model.coordinates
        self.rows = problem.start.values.reshape(-1, len(self.variables))
        moves = np.arange(len(self.variables)) < len(model.coordinates)
        self.driven = np.where(moves, "flux" in model.controls, "reaction" in model.controls)
        self.held = np.ones(self.rows.shape, bool)
        if problem.end is not None and not problem.constrained.all():
            self.held = problem.constrained.reshape(self.rows.shape)
        gammas = np.where(moves, problem.gamma_u, problem.gamma_v)
        goal, (end, *_) = body_targets(problem, self.rows, gammas * self.held[0])
        self.reordered = None
        if last is not None and problem.end is not None and problem.end.form == "layout":
            self.reordered = layouts.assigned(last, problem.end.values, np.ones(len(last.T)))
            goal = end = self.reordered
        self.sites = goal.reshape(len(self.rows), -1, len(self.variables))
        self.end = np.where(self.held, end, self.rows)
        paired = isinstance(model, ParticleModel) and any(model.neighbour_drift())
        shared = any(each.uniform for each in model.inputs) or (self.held != self.held[0]).any()
        self.copies = 1 if paired or shared else len(self.rows)
        if model.inputs or not self.driven.all():
            self.why_no_costate = UNDERACTUATED

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        return self.rows.reshape(self.costate_shape), self.end.reshape(self.costate_shape)

    @property
    def pinned(self) -> np.ndarray:
        return (self.held & self.problem.exact_target).reshape(self.copies, -1)

    def cost(self, path: np.ndarray) -> float:
        """The cost per unit time is H − p·ẋ."""
        t, x, velocity = self.steps_of(path)
        costate = self.derived.costate_for(t, x, velocity)
        rates = self.derived.hamiltonian(t, x, costate) - np.sum(costate * velocity, axis=-1)
        running = np.sum(rates @ np.diff(self.times(len(path) - 1)))
        return float(running + self.terminal_cost(self.packed(path)[:, -1]))

    def terminal_cost(self, x: np.ndarray) -> float:
        """Ψ at the vectors `x`, (copies, d)."""
        stated = self._at_the_end([self.model.terminal_cost or sp.S.Zero], x).sum()
        return float(
            stated + (self.problem.terminal_weight or 0) * np.sum(self._misses(x) ** 2) / 2
        )

    def terminal_slope(self, x: np.ndarray) -> np.ndarray:
        slope = (self.problem.terminal_weight or 0) * self._misses(x).reshape(x.shape)
        if (stated := self.model.terminal_cost) is None:
            return slope
        return slope + self._at_the_end([sp.diff(stated, each) for each in self.variables], x)

    def controls(self, path: np.ndarray, costate: np.ndarray, t: Any = None) -> list[np.ndarray]:
        law = self.derived.control(self.times_of(path, t), self.packed(path), self.flat(costate))
        law = law.swapaxes(0, 1).reshape(len(path), len(self.rows), -1)
        pushes, inputs = np.split(law, [self.driven.sum()], axis=2)
        direct = np.zeros((len(path), *self.rows.shape))
        direct[..., self.driven] = pushes
        forms = [direct.reshape(path.shape)] if self.driven.any() else []
        if not self.model.inputs:
            return [direct.reshape(path.shape)]
        if isinstance(self.model, LandscapeModel) or all(x.uniform for x in self.model.inputs):
            inputs = inputs[:, 0]
        return [inputs, *forms]

    def forcing(self, path: np.ndarray, control: np.ndarray, t: Any = None) -> np.ndarray | None:
        if not self.model.inputs:
            return control * self.driven
        return None if self.driven.any() else self._of_inputs(path, control, t)

    def uncontrolled(self, path: np.ndarray) -> np.ndarray:
        idle = np.broadcast_to(~self.driven, path.shape[1:])
        if not self.model.inputs:
            return idle
        inputs = np.random.default_rng(0).uniform(1, 2, (len(path), len(self.model.inputs)))
        return idle & ~self._of_inputs(path, inputs, None).any(axis=0)

    def misderivation(self, found: Minimum) -> float:
        """The rates are compared, and ṗ with a central difference of H along a drawn direction."""
        rows = spread_rows(found.steps, _COMPARED_NODES)
        t, path, costate = (middles(each)[rows] for each in found[:3])
        control, *direct = self.controls(path, costate, t)
        details = {"direct_control": direct[0]} if direct else {}
        run = RunData(
            self.problem, "", t, path, control, costate, 0 * t, found.cost, True, "", details, {}
        )
        stated = BodyDynamics(run)
        x, p, u = stated.state, stated.costate, stated.control
        ranges = np.ptp(found.path, axis=0).ravel() + _DIFFERENCE_STEP * np.abs(x).max(axis=0)
        shift = _DIFFERENCE_STEP * ranges * np.random.default_rng(0).uniform(-1, 1, x.shape)

        def hamiltonian(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rate, effort, running = stated.terms(t, x, u)
            terms = np.column_stack([p * rate, effort, running])
            return terms.sum(axis=1), np.abs(terms).sum(axis=1)

        (after, size), (before, _) = hamiltonian(x + shift), hamiltonian(x - shift)
        rate, force = self.derived.state(t, x, p), self.derived.costate(t, x, p)
        change = np.sum(force * shift, axis=1) + (after - before) / 2
        unit = np.abs(force * shift).sum(axis=1) + _DIFFERENCE_STEP * _AGREEMENT * size
        speeds = np.abs(rate) + np.abs(rate - self.derived.drift(t, x)) + ranges / found.t[-1]
        gaps = (
            np.abs(rate - stated.terms(t, x, u).rate) / speeds.max(axis=0),
            np.abs(change) / unit.max(),
        )
        # A median passes over a node that lies on a kink.
        return max(float(np.nan_to_num(np.median(x, axis=0)).max()) for x in gaps) / _AGREEMENT

    def _of_inputs(self, path: np.ndarray, control: np.ndarray, t: Any) -> np.ndarray:
        """What these values of the inputs add to the rates."""
        t, x, count = self.times_of(path, t), path.reshape(len(path), -1), len(self.model.inputs)
        inputs = control.reshape(len(t), -1, count) + np.zeros((len(self.rows), 1))
        rates = [self.derived.state_under(t, x, each) for each in (inputs, 0 * inputs)]
        return (rates[0] - rates[1]).reshape(path.shape)

    def _misses(self, x: np.ndarray) -> np.ndarray:
        """Each body's displacement from the nearest of its sites, in the entries that count."""
        misses = self.held[:, None] * (x.reshape(len(self.rows), 1, -1) - self.sites)
        nearest = np.sum(misses**2, axis=2).argmin(axis=1)
        return misses[np.arange(len(misses)), nearest] * (self.problem.end is not None)

    def _at_the_end(self, exprs: list[sp.Expr], x: np.ndarray) -> np.ndarray:
        """Expressions in the variables of one body, for each body of the vectors `x`."""
        names = dict(zip(self.variables, self.derived.symbolic.variables, strict=True))
        return self.derived.values([e.xreplace(names) for e in exprs], self.problem.horizon, x, 0.0)
