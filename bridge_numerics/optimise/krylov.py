"""Newton steps for large states, by preconditioned conjugate gradients with Steihaug's rule.

The norm of the trust region is the preconditioner's. A barrier keeps any bounds on the state.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from bridge_numerics.compiling import compiled_for_newton_steps
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise import conjugate_gradients as cg
from bridge_numerics.optimise import penalty, preconditioners
from bridge_numerics.optimise.action import Slope, first_copy, slope
from bridge_numerics.optimise.barrier import Barrier
from bridge_numerics.optimise.descent import BEFORE_KRYLOV, descend, has_expensive_hessian
from bridge_numerics.optimise.graded import graded, needs_grades, suits_grades
from bridge_numerics.optimise.hessian import Assembled, Point, linearised
from bridge_numerics.optimise.pointwise import Frozen, is_bottomless
from bridge_numerics.optimise.step_solver import (
    Effort,
    Iterate,
    LowestCurvature,
    Request,
    Step,
    StepSolver,
    Watch,
)


@dataclass(frozen=True)
class KrylovSettings:
    """How closely to solve for a step, and when to change the preconditioner."""

    # CG cuts the residual at least by this factor, which is enough far from the minimum.
    coarsest_accuracy: float = 0.3
    # Nearer, by the fourth root of the excess cost, down to this. Each step then gains 3 digits.
    finest_accuracy: float = 0.02
    # The same once steps are expensive. Relinearising is then cheaper than more iterations.
    finest_expensive_accuracy: float = 0.1
    # The iterations in one step. An unfinished step still goes downhill.
    most_iterations: int = 1000
    # A step is expensive if it takes more iterations than this.
    expensive_iterations: int = 100
    # The least gain that is worth an expensive step. It is far under the error of any grid.
    expensive_resolution: float = 1e-7
    # A search is long if its path has this many unknowns, and it has passed `long_iterations`.
    long_unknowns: int = 50_000
    # These take some seconds at that size.
    long_iterations: int = 300
    # The least gain that is worth a step of a long search. A grid errs by a hundred times more.
    long_resolution: float = 1e-5
    # A rejected step is shortened down to this fraction. Past it, another direction is needed.
    shortest_fraction: float = 0.05
    # The iterations in a correction. The first few remove the stiffest part of the gradient.
    correction_iterations: int = 4
    # The rise of the penalties of a separable task. A saturating input puts a corner in the action
    # that sharpens as they rise, and a tenfold rise leaves hundreds of short steps around it.
    separable_rise: float = 3.0
    # After this many steps it ends if pulses would be cheaper, or if shooting would be quicker.
    patient_steps: int = 50
    # A factorisation in space and time takes as long as at least this many iterations.
    least_factoring_work: float = 60.0
    # It takes as long as this many, times the square of the size of the separator.
    factoring_work_per_separator: float = 1 / 400
    # The most unknowns times that square. Beyond it the factors take gigabytes.
    largest_factorisation: float = 3e9


KRYLOV = KrylovSettings()

_slope = compiled_for_newton_steps(slope)


@dataclass
class Preconditioning:
    """What earlier steps showed: how far the stencil reaches, or −1, and what CG needs."""

    radius: int
    factoring: bool = False
    graded: bool = False
    expensive: bool = False


class Krylov(StepSolver):
    """It solves for one copy. The unknowns are the path."""

    # The last step that was solved for, and the model that gave it.
    _full: Step
    _model: tuple[cg.Model, Any]

    def __init__(self, task: Task, effort: Effort) -> None:
        super().__init__(task, effort)
        stencil = task.space.stencil
        self.learned = Preconditioning(
            -1 if not stencil or stencil.radius is None else stencil.radius
        )
        self.barrier = Barrier(task) if task.region.bounds else None
        self.free = task.free

    @property
    def controls(self) -> np.ndarray | None:
        """No constraint holds an input here, so any will do."""
        inputs = self.task.system.inputs
        return None if inputs is None else np.broadcast_to(inputs.rest, self.free[1:].shape)

    @property
    def rise_of_penalties(self) -> float:
        return KRYLOV.separable_rise if self.task.separable else super().rise_of_penalties

    def step_controls(self) -> np.ndarray:
        if self.task.separable:
            return np.asarray(self.now.detail[0].inverse.control)
        return super().step_controls()

    def rehearse(self, paths: np.ndarray) -> None:
        super().rehearse(paths)
        if self.barrier:
            self.barrier.first_stage(paths[0], 1.0, self.effort.warm)
            # J is not known yet. Physics of the fourth order with a mobility mostly needs grades.
            self.learned.graded = self.learned.radius == 2
        self._model = self._linearised()
        self._solve(self._gradient(self.now), 1.0, 1.0, 1.0)

    def begin(self, unknowns: np.ndarray, watch: Watch) -> None:
        if has_expensive_hessian(self.task):
            unknowns = descend(self.task, self.action, unknowns, BEFORE_KRYLOV, watch)[0]
        self.stand_at(unknowns)
        if self.barrier and not self.barrier.state.weight and np.isfinite(self.now.merit[0]):
            scale = self.scale.size[0]
            self.stage.tolerance = self.barrier.first_stage(unknowns[0], scale, self.effort.warm)
            self._reweigh()

    def next_stage(self) -> bool:
        barrier, stage = self.barrier, self.stage
        if barrier is None or barrier.state.is_last:
            return False
        path, scale = self.now.path[0], self.scale.size[0]
        tolerance = barrier.next_stage(path, scale, stage.iterations, self.learned.factoring)
        if barrier.state.is_last or self.effort.loose:
            tolerance = max(tolerance, self.tolerance)
        if barrier.state.is_last and tolerance >= stage.tolerance:
            return False
        stage.tolerance = tolerance
        self._reweigh()
        return True

    def evaluate(self, unknowns: np.ndarray, wanted: np.ndarray) -> Iterate:
        action, path = first_copy(self.action), unknowns[0]
        found, inverse = _slope(action, path)
        point, found = Point(action, path, found.costate, inverse), Slope(*map(np.asarray, found))
        values = None
        if self.penalty:
            values = self.penalty.values(path, self.controls)
            pushed = penalty.gradient(self.penalty.about(path, self.controls, values))[0]
            found = found._replace(
                cost=found.cost + self.penalty.multipliers.cost(values),
                gradient=found.gradient + self.free * pushed,
            )
        cost = found.cost[None]
        merit = cost + self.barrier.value(path) if self.barrier else cost
        return Iterate(unknowns, unknowns, merit, cost, found.effort[None], (point, found), values)

    def moved(self, unknowns: np.ndarray, change: np.ndarray) -> np.ndarray:
        return np.where(self.free, self.task.region.moved(unknowns[0], change[0]), unknowns)

    def accept(self, trial: Iterate) -> None:
        if self.barrier:
            self.barrier.follow(self.now.path[0], trial.path[0])
        self.now = trial

    def step(self, request: Request) -> Step:
        gradient, learned = self._gradient(self.now), self.learned
        if not np.isfinite(gradient).all():
            return Step(0 * self.now.path, np.nan, np.full(1, np.nan), np.False_)
        # A bound on an input puts a corner in the action, while shooting projects its steps.
        cornered = self.task.system.bounds is not None and not self.penalty
        if self.stage.steps > KRYLOV.patient_steps and (cornered or self.favours_pulses()):
            self.stage.most_steps = 0
        if request.retry[0] and not self.effort.patient:
            self.stage.most_steps = 0
        if request.retry[0] and self.barrier:
            # Near a bound the spectral norm misjudges which steps are short, and the search jams.
            learned.factoring |= bool(self._factoring_work() <= KRYLOV.least_factoring_work)
        if request.retry[0] and request.radius[0] >= KRYLOV.shortest_fraction * self._full.length:
            return self._shortened(gradient, request.radius[0] / self._full.length)

        slow = learned.expensive or self._is_long
        finest = KRYLOV.finest_expensive_accuracy if slow else KRYLOV.finest_accuracy
        accuracy = np.clip(request.excess[0] ** 0.25, finest, KRYLOV.coarsest_accuracy)
        self._model = self._linearised()
        worth = self._factoring_work()
        found = self._solve(
            gradient, request.radius[0], accuracy, min(worth, KRYLOV.most_iterations)
        )
        learned.factoring |= bool(worth < np.inf and found.outcome == cg.UNFINISHED)
        learned.expensive = bool(found.iterations > KRYLOV.expensive_iterations)
        self.stage.nonconvex |= bool(found.outcome == cg.CONCAVE)
        resolution = KRYLOV.expensive_resolution if learned.expensive else 0.0
        resolution = KRYLOV.long_resolution if self._is_long else resolution
        # A gain that is left over errs the multipliers by the root of its product with the weights.
        self._full = _step_of(found, 0.0 if self.penalty else resolution)
        return self._full

    def correction(self, trial: Iterate, radius: np.ndarray, wanted: np.ndarray) -> Step:
        stop = (radius[0], KRYLOV.coarsest_accuracy, KRYLOV.correction_iterations)
        return _step_of(self._solve(self._gradient(trial), *stop))

    def lowest_curvature(self, flat: float, accuracy: float, seed: int) -> LowestCurvature:
        signs = np.random.default_rng(seed).standard_normal(self.free.shape)
        force = self.free * signs * np.sqrt(self.task.metric)
        direction, decided, work = cg.lowest_curvature(*self._linearised(), force, -flat, accuracy)
        self.stage.iterations += work
        return LowestCurvature(None if direction is None else direction[None], decided)

    def favours_pulses(self) -> bool:
        if not self.task.separable:
            return False
        point = self.now.detail[0]
        return bool(is_bottomless(self.task.system, *point.steps, point.inverse.control))

    def result(self, converged: bool) -> tuple[np.ndarray, Slope]:
        found = self.now.detail[1]._replace(gradient=self._gradient(self.now))
        return self.now.path, jax.tree.map(lambda x: x[None], found)

    def records(self) -> list[Any]:
        return [self.stage, self.learned, *([self.barrier.state] if self.barrier else [])]

    def details(self) -> dict[str, float]:
        gap = {"barrier_gap": self.barrier.duality_gap} if self.barrier else {}
        return super().details() | gap

    def _reweigh(self) -> None:
        """Bring the merit up to date with the barrier's weight."""
        assert self.barrier is not None
        self.now = self.now._replace(merit=self.now.cost + self.barrier.value(self.now.path[0]))

    def _gradient(self, iterate: Iterate) -> np.ndarray:
        gradient = iterate.detail[1].gradient
        return gradient + self.barrier.gradient(iterate.path[0]) if self.barrier else gradient

    def _solve(
        self, gradient: np.ndarray, radius: float, accuracy: float, most: float
    ) -> cg.Progress:
        found = cg.solve(*self._model, -gradient, cg.Stop(radius, accuracy, most))
        self.stage.iterations += int(found.iterations)
        return found

    def _shortened(self, gradient: np.ndarray, fraction: float) -> Step:
        """A fraction of the last step that was solved for, which costs no iterations."""
        full = self._full
        descent = -np.sum(gradient * full.change[0])
        gain = fraction * descent + fraction**2 * (full.gain - descent)
        return Step(fraction * full.change, fraction * full.length, gain, np.False_)

    def _linearised(self) -> tuple[cg.Model, Any]:
        """The quadratic model about the present path, and its preconditioner."""
        region, point, learned = self.task.region, self.now.detail[0], self.learned
        stiffening = self.barrier.curvature(point.path) if self.barrier else None
        weights = None
        if region.conserved.any():
            weights = region.mass_weights(point.path) * region.parts(self.free)
        if self.task.separable:
            action = point.action
            own = {"times": action.times, "responses": point.inverse, "inputs": None}
            frozen = Frozen.of(action.system, bounds=None, **own)
            point = point._replace(action=action._replace(system=frozen, slack=0 * action.slack))
        hessian = linearised(point, self._stencil)
        expansion, diagonal = None, stiffening
        if self.penalty:
            expansion = jax.device_put(self.expansion())
            diagonal = self.penalty.diagonal(expansion) + (0 if stiffening is None else stiffening)
        assembled = hessian.jacobian.sparsity.radius if isinstance(hessian, Assembled) else None
        learned.radius = -1 if assembled is None else assembled
        gradable = suits_grades(self.task, point.path)
        if gradable and isinstance(hessian, Assembled) and not learned.graded:
            learned.graded = needs_grades(point, hessian)
        if learned.factoring and isinstance(hessian, Assembled):
            inverse: Any = preconditioners.factored(point, hessian, diagonal)
        elif gradable and learned.graded and isinstance(hessian, Assembled):
            inverse = graded(point, hessian, diagonal)
        else:
            inverse = preconditioners.spectral(point, hessian, diagonal)
        return cg.Model(hessian, stiffening, weights, expansion, region.volumes), inverse

    @property
    def _stencil(self) -> Any:
        stencil, radius = self.task.space.stencil, self.learned.radius
        return None if stencil is None or radius < 0 else replace(stencil, radius=radius)

    def _factoring_work(self) -> float:
        """A sparse factorisation, in CG iterations. It is infinite if in use or unaffordable."""
        stencil, steps = self._stencil, self.task.steps
        if self.learned.factoring or stencil is None:
            return np.inf
        unknowns = steps * self.task.initial.size
        separator = unknowns / max(steps, *stencil.shape)
        if separator**2 * unknowns > KRYLOV.largest_factorisation:
            return np.inf
        work = KRYLOV.factoring_work_per_separator * (separator * stencil.radius) ** 2
        return max(KRYLOV.least_factoring_work, work)

    @property
    def _is_long(self) -> bool:
        large = self.now.path.size >= KRYLOV.long_unknowns
        return large and self.stage.iterations > KRYLOV.long_iterations


def _step_of(found: cg.Progress, resolution: float = 0.0) -> Step:
    gain = np.nan if found.outcome == cg.BROKEN and not found.gain > 0 else found.gain
    whole = found.outcome == cg.SOLVED
    length = np.sqrt(found.length2)[None]
    return Step(found.change[None], length, np.full(1, gain), whole, resolution=resolution)
