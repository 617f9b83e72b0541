"""The paths of a field on its grid."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.discretise.grid.admissible import region_of
from bridge_numerics.discretise.grid.equation import equation_of
from bridge_numerics.discretise.grid.results import centred_controls
from bridge_numerics.errors import SolveError, SolveWarning
from bridge_numerics.grid import solve_on_grid
from bridge_numerics.grid.action import Action, Physics
from bridge_numerics.grid.metric import Metric
from bridge_numerics.problem import Problem
from bridge_numerics.verification.space import (
    RIGHT,
    Minimum,
    PathSpace,
    Terms,
    Variant,
    accumulated,
    column,
    middles,
)

MOST_VALUES = 5e6
# A vacuum is given this share of the largest mobility, or rounding there would cost without limit.
_VACUUM = 1e-3


class GridPaths(PathSpace):
    """A path has the shape of a run's `state`."""

    first_steps = 16

    def __init__(self, problem: Problem) -> None:
        self.problem, self.equation = problem, equation_of(problem)
        self.terms, self.derived = self.equation.terms, DerivedEquations(problem)
        self.region = region_of(problem, self.terms)
        self.most_steps = max(64, min(1024, int(MOST_VALUES / problem.initial.size)))
        self.finest_share = 3e-3
        if self.terms.flux_control and not self.terms.uniform:  # Each step factorises a matrix.
            self.most_steps, self.finest_share = min(self.most_steps, 128), 0.15
            self.bounded = True
        self.grid_axes = tuple(range(-len(problem.model.coordinates), 0))
        flux_alone = not self.terms.reaction_control
        if flux_alone and (self.terms.shared or not self.region.conserved.all()):
            self.why_no_costate = (
                "flux control cannot set every rate, so a path does not reveal its costate"
            )

    def polish(self, start: np.ndarray) -> Minimum:
        return self._solve(len(start) - 1, start)

    def explore(self, steps: int) -> list[Minimum]:
        return [self._solve(steps, None)]

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        initial, target = self.problem.initial, self.problem.target
        return initial, initial if target is None else target

    def admissible(self, path: np.ndarray) -> np.ndarray:
        share = np.linspace(0, 1, len(path))
        arch = 4 * share * (1 - share) if self.problem.exact_target else share
        inside = self.region.inside(self._whole(path).copy(), 1e-9 * arch)
        return self.region.with_mass(inside, self.problem.start.values).reshape(path.shape)

    def cost(self, path: np.ndarray) -> float:
        action = self._action(len(path) - 1, RIGHT)
        physics, rates, costate = self._implied(action, path, RIGHT)
        end = action.terminal(self._whole(path)[-1], self._whole(path)[-1])[0]
        return action.unit * float(
            np.sum(costate * (physics.drift - rates)) / 2 + physics.running + end
        )

    def drift(self, path: np.ndarray) -> np.ndarray:
        if self.derived.inside.all():
            return super().drift(path)
        near_walls = self._on_nodes(path, RIGHT).drift.reshape(path.shape)
        return np.where(self.derived.inside.reshape(path[0].shape), super().drift(path), near_walls)

    def state_residual(self, path: np.ndarray, control: np.ndarray | None) -> np.ndarray | None:
        if control is None or self.terms.flux_control:
            return None
        rates = middles(self.drift(path) + control)
        return path - path[0] - accumulated(self.times(len(path) - 1), rates)

    def controls(self, path: np.ndarray, costate: np.ndarray) -> list[np.ndarray]:
        nodes = (self.times(len(path) - 1), self._whole(path), self._whole(costate))
        flux, source = centred_controls(self.equation, *nodes)
        found = [] if source is None else [source]
        if flux is not None:  # A staggered scheme holds u on each cell's upper or lower faces.
            parts = list(zip(np.moveaxis(flux, -1, 0), self.grid_axes, strict=True))
            for shift in (0, -1, 1):
                faces = [(part + np.roll(part, shift, axis)) / 2 for part, axis in parts]
                found.append(np.stack(faces, axis=-1))
        return [each[:, 0] if each.shape[1] == 1 else each for each in found]

    def implied(self, path: np.ndarray, variant: Variant) -> tuple[np.ndarray, np.ndarray]:
        action, last = self._action(len(path) - 1, variant), self._whole(path)[-1]
        costate, slope = self._implied(action, path, variant)[2], action.terminal(last, last)[1]
        return costate.reshape(path[1:].shape), action.dt * np.reshape(slope, path[0].shape)

    def motion(self, path: np.ndarray, variant: Variant) -> Terms:
        """Where a wall's own condition acts on the costate, its equation is not judged."""
        found, inside = super().motion(path, variant), self.derived.inside.reshape(path[0].shape)
        own = np.gradient(found.costate, self.times(len(path) - 1)[1], axis=0)
        return found._replace(
            force=np.where(inside, found.force, own),
            adjoint=inside * found.adjoint,
            untransposed=inside * found.untransposed,
        )

    def effect(self, path: np.ndarray, costate: np.ndarray, variant: Variant) -> np.ndarray:
        return self._on_nodes(path, variant).metric.apply(self._whole(costate)).reshape(path.shape)

    def visible(self, name: str, path: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Under flux control alone, nothing counts in a vacuum, nor does a constant in Λ."""
        if self.terms.reaction_control or self.terms.shared:
            return values
        metric = self._on_nodes(path, RIGHT).metric
        weights = np.maximum(np.broadcast_to(metric.conductances, self._whole(path).shape), 0)
        weights = weights.reshape(path.shape) / weights.max()
        if name == "control":
            return weights[..., None] * values
        total = partial(np.sum, axis=self.grid_axes, keepdims=True)
        return weights * (values - total(weights * values) / total(weights))

    def _solve(self, steps: int, guess: np.ndarray | None) -> Minimum:
        problem = replace(self.problem, steps=steps)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SolveWarning)  # The step's error is measured here.
                run = solve_on_grid(problem, guess=guess)
        except SolveError as error:
            nothing = column(np.full(steps + 1, np.nan), problem.initial[None]) * problem.initial
            return Minimum(self.times(steps), nothing, nothing, np.nan, str(error))
        saddles = int(run.details["saddles_left"])
        failure = "" if run.converged else run.message
        return Minimum(run.t, run.state, run.costate, run.cost, failure, saddles, saddles > 0)

    def _flat(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(1, len(values), -1)

    def _unpacked(self, vectors: Any) -> np.ndarray:
        return vectors.reshape(-1, *self.problem.initial.shape)

    def _whole(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), *self.problem.start.values.shape)

    def _action(self, steps: int, variant: Variant) -> Action:
        own, goal = self.equation, self._whole(self.ends()[1][None])[0]
        weights = {
            "gamma_u": own.gamma_u * variant.gamma_u,
            "gamma_v": own.gamma_v * variant.gamma_v,
        }
        exact = self.problem.exact_target
        return Action(replace(own, **weights), self.times(steps), goal, exact, np.zeros(len(goal)))

    def _on_nodes(self, path: np.ndarray, variant: Variant) -> Physics:
        action = self._action(len(path) - 1, variant)
        return action.physics(action.times, self._whole(path))

    def _implied(
        self, action: Action, path: np.ndarray, variant: Variant
    ) -> tuple[Physics, np.ndarray, np.ndarray]:
        """The model, the rate and the costate that gives that rate, on each step."""
        physics = action.physics(middles(action.times), self._whole(middles(path)))
        rates = np.diff(self._whole(path), axis=0) / action.dt
        unmet = variant.physics * physics.drift - rates
        return physics, rates, self._regularised(physics.metric).solve(unmet)

    def _regularised(self, metric: Metric) -> Metric:
        """`metric` with no vacuum and a faint source, so that noise has a finite cost."""
        if self.terms.uniform or self.terms.reaction_control:
            return metric
        weights = metric.symbol()
        weakest = np.min(weights, where=weights > 0, initial=np.abs(weights).max())
        least = _VACUUM * max(np.max(m) for m in metric.gains.mobility)
        # A wall, where the mobility is exactly zero at all times, stays shut.
        raised = (np.maximum(m, least * m.any(axis=0)) for m in metric.gains.mobility)
        gains = metric.gains._replace(mobility=tuple(raised))
        return Metric(metric.equation, gains, metric.slack + _VACUUM * weakest, metric.steps)
