"""A run of a landscape or of bodies, judged in NumPy by the stated model and its derivation."""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.discretise.body_targets import body_targets
from bridge_numerics.evidence.dynamics import Dynamics, Points, Residual, Terms
from bridge_numerics.evidence.findings import CONTROL_LAW, COSTATE_EQUATION
from bridge_numerics.evidence.hamiltonian import Hamiltonian
from bridge_numerics.evidence.replay import Replay
from bridge_numerics.evidence.steps import gauss_rule, inside_steps, integrate_steps
from bridge_numerics.lambdify import Formula, lambdify
from bridge_numerics.runs import RunData
from bridge_theory.calculus.derivatives import substitute
from bridge_theory.models import LandscapeModel, ParticleModel
from bridge_theory.models.symbols import BODY_COUNT, TIME

# The costate is integrated to this accuracy, which is a tenth of the strictest check on it.
_COSTATE_ACCURACY = 1e-3
# The conditions on the inputs are integrated by a rule of a higher order than any solver's.
_GAUSS_POINTS = 3


class BodyDynamics(Dynamics):
    """The control has, for each body, a push on each variable and then the value of each input."""

    needs_dense_replay = True

    def __init__(self, run: RunData) -> None:
        super().__init__(run)
        problem, model = run.problem, run.problem.model
        assert isinstance(model, LandscapeModel | ParticleModel)
        self.model, self.derived = model, DerivedEquations(problem)
        names = model.variables if isinstance(model, ParticleModel) else model.coordinates
        self.width, nodes = len(names), len(run.t)
        self.state, self.costate = run.state.reshape(nodes, -1), run.costate.reshape(nodes, -1)
        self.count = self.state.shape[1] // self.width
        self.variables = np.tile(np.arange(self.width), self.count)
        moves = np.arange(self.width) < len(model.coordinates)
        self.gammas = np.where(moves, problem.gamma_u, problem.gamma_v)
        self.driven = np.where(moves, "flux" in model.controls, "reaction" in model.controls)
        self.control = self._controls(run)
        entries = np.arange(self.control.shape[1]).reshape(self.count, -1)
        self.input_entries = entries[:, self.width :].T

        drift = model.self_drift() if isinstance(model, ParticleModel) else model.passive_drift()
        costs = [each.cost / (self.count if each.uniform else 1) for each in model.inputs]
        self._own = self._formula([*drift, sp.Add(*costs), model.running_cost], names)
        self._terminal = self._formula([model.terminal_cost or sp.S.Zero], names)
        self._pair = None
        if isinstance(model, ParticleModel) and self.count > 1 and any(model.neighbour_drift()):
            both = model.pair_variables("i") + model.pair_variables("j")
            self._pair = self._formula(model.neighbour_drift(), both)
        self.work = self.state.shape[1] * (self.count if self._pair else 1)

    def terms(self, t: np.ndarray, x: np.ndarray, u: np.ndarray) -> Terms:
        states, controls = (np.moveaxis(a.reshape(len(t), self.count, -1), 2, 0) for a in (x, u))
        pushes, inputs = controls[: self.width], controls[self.width :]
        own = self._own(states, inputs, *self._given(t, 1))
        rate = own[: self.width] + pushes
        if self._pair is not None:
            both = [*states[..., None], *states[:, :, None]]
            forces = self._pair(both, inputs[..., None], *self._given(t, 2))
            rate += np.where(np.eye(self.count, dtype=bool), 0.0, forces).sum(axis=3)
        effort = own[-2] + np.tensordot(self.gammas, pushes**2, 1) / 2
        return Terms(np.moveaxis(rate, 0, 2).reshape(x.shape), effort.sum(1), own[-1].sum(1))

    def control_for(self, t: np.ndarray, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        acting = np.append(self.driven, np.ones(len(self.model.inputs), bool))
        best = np.zeros((len(t), self.count, len(acting)))
        best[..., acting] = self.derived.control(t, x, p).reshape(len(t), self.count, -1)
        return best.reshape(len(t), -1)

    def costate_for(self, t: np.ndarray, x: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        passive = self.terms(t, x, np.zeros((len(t), self.control.shape[1]))).rate
        return np.tile(self.gammas, self.count) * (passive - velocity)

    def terminal_cost(self, x: np.ndarray) -> float:
        states, inputs = x.reshape(self.count, -1).T, self.control[-1, self.input_entries]
        cost = self._terminal(states[:, None], inputs, *self._given(self.times[-1:], 1)).sum()
        if (weights := self.problem.terminal_weights.ravel()).any():
            cost += weights @ (x - self.aim(x)) ** 2 / 2
        return float(cost)

    def aim(self, x: np.ndarray) -> np.ndarray:
        """Each body's own target, its nearest site, or the row of a layout that suits it."""
        problem, rows = self.problem, x.reshape(self.count, 1, -1)
        if problem.end is None:
            return x
        form, aims = problem.end
        if form == "sites":
            weights = problem.terminal_weights.reshape(rows.shape)
            return aims[np.sum(weights * (rows - aims) ** 2, axis=2).argmin(axis=1)].ravel()
        starts = problem.start.values.reshape(self.count, -1)
        held = problem.constrained.reshape(starts.shape)
        return body_targets(problem, starts, self.gammas * held[0])[0].ravel()

    def pattern(self) -> Any:
        from scipy import sparse

        size = self.width * (self.count if self._pair else 1)
        return sparse.kron(sparse.eye_array(len(self.variables) // size), np.ones((size, size)))

    def optimality(self, replay: Replay) -> dict[str, Residual]:
        def force(at: Points) -> np.ndarray:
            inputs = at.u.reshape(len(at.t), self.count, -1)[..., self.width :]
            return self.derived.costate_under(at.t, at.x, at.p, inputs)

        misses, _ = self._swept(replay, force, dense=False)
        return {COSTATE_EQUATION: replay.summed(misses), CONTROL_LAW: self._excess(replay)}

    def costate_check(self, replay: Replay, hamiltonian: Hamiltonian) -> tuple[Residual, Points]:
        """The points are Gauss's, with the replayed state and the integrated costate."""
        misses, along = self._swept(replay, hamiltonian.force, dense=True)
        leeway = hamiltonian.leeway(along(0.0), along(1.0)) / replay.costate_scales
        rule = zip(*gauss_rule(_GAUSS_POINTS), strict=True)
        parts = [along(s)._replace(weights=weight * along(s).weights) for s, weight in rule]
        inside = Points(*map(np.concatenate, zip(*parts, strict=True)))
        return replay.summed(np.maximum(np.abs(misses) - leeway, 0)), inside

    def channel_check(self, replay: Replay, hamiltonian: Hamiltonian, at: Points) -> Residual:
        """The gap in H of the pushes, whose law is −p/γ."""
        pushes = at.u.reshape(len(at.t), self.count, -1)[..., : self.width].reshape(at.x.shape)
        gammas, driven = np.tile(self.gammas, self.count), np.tile(self.driven, self.count)
        doubt = sum(np.abs(jump) for jump in hamiltonian.jumps(at))
        slopes = np.maximum(np.abs(gammas * pushes + driven * at.p) - doubt, 0)
        return replay.integral(at, np.sum(slopes**2 / gammas, axis=1) / (2 * replay.cost_size))

    def _swept(
        self, replay: Replay, force: Callable[[Points], np.ndarray], dense: bool
    ) -> tuple[np.ndarray, Callable[[float], Points]]:
        """Integrate ṗ = `force` back over each step, along the replayed path.

        The results are the relative misses and, if `dense`, the points at a fraction of each step.
        """
        steps, scales = replay.sample.steps, replay.costate_scales
        ends, durations = self.costate[steps + 1], replay.durations[steps]

        def points(s: float, y: np.ndarray) -> Points:
            (t, u), weights = replay.inputs(s), replay.sample.weights * durations
            return Points(t, replay.state(s), ends + scales * y, u, steps, s + 0 * t, weights)

        def rates(s: float, y: np.ndarray) -> np.ndarray:
            return -durations[:, None] * force(points(1 - s, y)) / scales

        tolerance = replay.tolerance(_COSTATE_ACCURACY)
        changes, between = integrate_steps(rates, ends.shape, self.pattern, tolerance, dense)
        misses = changes + (ends - self.costate[steps]) / scales
        return misses, lambda s: points(s, between(1 - s))

    def _excess(self, replay: Replay) -> Residual:
        """The trapezoid rule for ∫ |H(u) − H(u*)| dt over the cost's size, with the derived u*."""
        steps, gaps = replay.sample.steps, 0.0
        for nodes in (steps, steps + 1):
            t = inside_steps(self.times, self.times[nodes], steps)
            x, p, u = self.state[nodes], self.costate[nodes], self.control[nodes]
            own, least = self.terms(t, x, u), self.terms(t, x, self.control_for(t, x, p))
            gaps += np.abs(own.effort - least.effort + np.sum(p * (own.rate - least.rate), axis=1))
        by_step = replay.sample.weights * replay.durations[steps] * gaps / (2 * replay.cost_size)
        return Residual(float(by_step.sum()), by_step)

    def _controls(self, run: RunData) -> np.ndarray:
        nodes, inputs = len(run.t), len(self.model.inputs)
        if not inputs:
            return run.control.reshape(nodes, -1)
        pushes = run.details.get("direct_control", 0 * run.state).reshape(nodes, self.count, -1)
        values = np.broadcast_to(
            run.control.reshape(nodes, -1, inputs), (nodes, self.count, inputs)
        )
        return np.concatenate([pushes, values], axis=2).reshape(nodes, -1)

    def _formula(self, exprs: Any, variables: tuple[sp.Symbol, ...]) -> Formula:
        """`exprs` as a function of the variables, inputs, time, parameters and data."""
        data = {
            datum: sp.Symbol(f"datum {k}", real=True) for k, datum in enumerate(self.model.data)
        }
        plain = [substitute(expr, data) if data else expr for expr in exprs]
        inputs = [each.variable for each in self.model.inputs]
        numbers = (*self.problem.parameter_symbols, BODY_COUNT)
        return lambdify(plain, variables, inputs, TIME, numbers, data.values(), backend="numpy")

    def _given(self, t: np.ndarray, axes: int) -> tuple[Any, ...]:
        """The last three arguments of a formula, for arrays with this many axes after the time."""
        problem, column = self.problem, (len(t), *[1] * axes)
        data = [x.reshape(column) for x in problem.data_at(t).values()]
        return t.reshape(column), [*problem.parameters.values(), self.count], data
