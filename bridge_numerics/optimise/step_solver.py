"""What the Newton loop asks of a linear solver: one step, and the lowest curvature.

Arrays have the independent copies of a task along their first axis. Each solver measures steps in a
norm of its own, whose square is a cost, so that one trust region serves them all.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.action import Action, Slope, action_of, step_controls
from bridge_numerics.optimise.nodes import Adjoined
from bridge_numerics.optimise.penalty import Expansion, Penalty
from bridge_numerics.optimise.scale import Scale, scale_of
from bridge_numerics.optimise.settings import NEWTON, SEARCH

# Called with the cost and the estimated excess over the minimum. It returns whether to stop.
Watch = Callable[[float, float], bool]


class Effort(NamedTuple):
    """How hard to search: in `most` Newton steps, and from a start that is `warm` or a mere guess.

    A `loose` minimum is only good enough to start another search from. Without `newton`, a task
    whose Hessian is expensive stops where L-BFGS converges. That spares compiling the Hessian, and
    does not tell a minimum from a saddle. A search by CG that is not `patient` gives up once a
    step is rejected, which shows that the task is far from linear.
    """

    most: int = NEWTON.most_steps
    warm: bool = True
    loose: bool = False
    newton: bool = True
    patient: bool = True


class Iterate(NamedTuple):
    """A solver's `unknowns`, and the `path` that they give.

    The search lowers `merit`, which is the `cost` plus any barrier or penalty on the bounds.
    `effort` is the controls' part of the cost. `detail` is the solver's own. The cost includes the
    penalty on any constraints, whose values are in `constraints`.
    """

    unknowns: np.ndarray
    path: np.ndarray
    merit: np.ndarray
    cost: np.ndarray
    effort: np.ndarray
    detail: Any = None
    constraints: Any = None


class Request(NamedTuple):
    """The loop asks for a step within `radius`, for each copy that is `wanted`.

    A gain under `enough` would end the search. `excess` is the last step's gain over the scale,
    which says how closely this one is worth solving. `retry` says that the last was rejected.
    """

    wanted: np.ndarray
    radius: np.ndarray
    enough: np.ndarray
    excess: np.ndarray
    retry: np.ndarray


class Step(NamedTuple):
    """A `change` of the unknowns, its `length`, and the `gain` that the quadratic model predicts.

    The gain is NaN if there is no step. A `whole` step would be no longer in a wider trust region,
    so its gain estimates the excess cost. A `concave` one was damped because the cost curves down.
    A `cut` one crosses a bound. `resolution` is the least gain, as a fraction of the scale, that
    the solver finds worth its work, if that is more than the tolerance.
    """

    change: np.ndarray
    length: Any
    gain: Any
    whole: Any
    concave: Any = np.False_
    cut: Any = np.False_
    resolution: Any = 0.0


class LowestCurvature(NamedTuple):
    """A `direction` of unit length in which the cost curves down, if the test found one.

    It is zero for a copy that has none. Finding none proves a minimum only if the test `decided`.
    """

    direction: np.ndarray | None
    decided: bool = True


@dataclass
class Stage:
    """The subproblem in hand, and the work so far.

    The augmented Lagrangian has these `multipliers`, and penalties `tightening` times the first.
    The loop ends at `tolerance` or any greater `looseness`, or after `most_steps`. The search goes
    on from a `provisional` stage even if it did not converge.
    """

    multipliers: np.ndarray
    tolerance: float
    most_steps: int
    tightening: float = 1.0
    looseness: float = 0.0
    provisional: bool = False
    nonconvex: bool = False
    steps: int = 0
    iterations: int = 0


class StepSolver(ABC):
    """The linear algebra of one search, about the iterate `now`."""

    now: Iterate
    # The first radius of the trust region, over the root of the scale.
    first_radius = NEWTON.first_radius
    most_idle_steps = NEWTON.most_idle_steps

    def __init__(self, task: Task, effort: Effort) -> None:
        self.task, self.effort, self._first_action = task, effort, action_of(task)
        # The tolerance of the last stage.
        self.tolerance = NEWTON.loose_tolerance if effort.loose else NEWTON.tolerance
        self.stage = Stage(self._first_action.multipliers, self.tolerance, effort.most)
        self.penalty = Penalty(task) if task.system.constraints else None
        if self.penalty or task.separable:
            self.stage.looseness = SEARCH.first_looseness

    @property
    def action(self) -> Action:
        """The action of this stage."""
        slack = self.task.slack / self.stage.tightening
        return self._first_action._replace(slack=slack, multipliers=self.stage.multipliers)

    @property
    def scale(self) -> Scale:
        """The size against which a change of each copy's cost is judged."""
        return scale_of(self.task, self.now.path, np.abs(self.now.cost) + self.now.effort)

    @property
    def least_gain(self) -> float:
        """The fraction of the scale at which this stage ends."""
        return max(self.stage.tolerance, self.stage.looseness)

    @property
    def controls(self) -> np.ndarray | None:
        """The controls on the steps at `now`, if they are among the unknowns."""
        return None

    @property
    def has_multipliers(self) -> bool:
        """Whether a penalty stands in for some equation, so that `tighten` can help."""
        return bool(self.task.slack.any())

    @property
    def rise_of_penalties(self) -> float:
        """The factor by which they rise whenever an update cuts the residual by less."""
        return SEARCH.tightening

    @abstractmethod
    def evaluate(self, unknowns: np.ndarray, wanted: np.ndarray) -> Iterate:
        """The iterate at `unknowns`. Its merit is infinite or NaN where they are not admissible."""

    @abstractmethod
    def step(self, request: Request) -> Step:
        """The step from `now` that minimises the quadratic model within the trust region."""

    @abstractmethod
    def lowest_curvature(self, flat: float, accuracy: float, seed: int) -> LowestCurvature:
        """Test whether the Hessian at `now` has an eigenvalue under −`flat`.

        An iterative test must find each eigenvector that holds `accuracy` of its random start.
        """

    @abstractmethod
    def result(self, converged: bool) -> tuple[np.ndarray, Slope]:
        """The path at `now`, and the action's derivatives there."""

    def start(
        self, paths: np.ndarray, costate: np.ndarray | None, known: Adjoined | None
    ) -> np.ndarray:
        """The unknowns from which to search, given first paths and what else is known of them."""
        if self.penalty and known:
            self.penalty.resume(known)
        if costate is not None:
            self.stage.multipliers = (costate[:, 1:] + costate[:, :-1]) / 2
        return paths

    def rehearse(self, paths: np.ndarray) -> None:
        """Call each compiled program of a step once, in a `rehearsal`. The solver is then spent."""
        self.stand_at(self.start(paths, None, None))

    def begin(self, unknowns: np.ndarray, watch: Watch) -> None:
        """Pose the first stage at the present multipliers."""
        self.stand_at(unknowns)

    def stand_at(self, unknowns: np.ndarray) -> None:
        """Make `unknowns` the present iterate of the present stage."""
        self.now = self.evaluate(unknowns, np.ones(len(unknowns), bool))

    def weigh_constraints(self, unknowns: np.ndarray) -> None:
        """Set the weights of the penalty that suit the path of `unknowns`."""
        if self.penalty:
            self.stand_at(unknowns)
            now = self.now
            magnitude = (
                np.abs(now.cost - self.penalty.multipliers.cost(now.constraints)) + now.effort
            )
            self.penalty.weigh(now.path[0], self.controls, scale_of(self.task, now.path, magnitude))

    def expansion(self) -> Expansion:
        """The penalty about `now`."""
        assert self.penalty is not None
        return self.penalty.about(self.now.path[0], self.controls, self.now.constraints)

    def step_controls(self) -> np.ndarray:
        """The controls on the steps at `now`, for a task with one copy."""
        return np.asarray(step_controls(self.action, self.now.path))[0]

    def recedes(self) -> bool:
        """Whether the cost goes on falling as some unknown with no cost grows without a limit."""
        return False

    def favours_pulses(self) -> bool:
        """Whether the effect of an input outgrows its cost, so that H has no least value."""
        return False

    def next_stage(self) -> bool:
        """After a stage has ended, pose the next, if the bounds on the state need one."""
        return False

    def tighten(self, slope: Slope, factor: float) -> None:
        """Update the multipliers from `slope`, and raise the penalties by `factor`."""
        self.stage.multipliers = slope.costate
        self.stage.tightening *= factor

    def moved(self, unknowns: np.ndarray, change: np.ndarray) -> np.ndarray:
        """`unknowns` after `change`, kept admissible."""
        return unknowns + change

    def correction(self, trial: Iterate, radius: np.ndarray, wanted: np.ndarray) -> Step | None:
        """A cheap step from `trial` in the directions of high curvature, if there is one."""
        return None

    def accept(self, trial: Iterate) -> None:
        """Move to `trial`."""
        self.now = trial

    def records(self) -> list[Any]:
        """The dataclasses that, with the unknowns, hold all that the search remembers."""
        return [self.stage]

    def details(self) -> dict[str, float]:
        """Counts that a run reports."""
        return {"newton_steps": self.stage.steps, "inner_iterations": self.stage.iterations}


def chosen(mask: np.ndarray, new: Iterate, old: Iterate) -> Iterate:
    """`new` for the copies in `mask`, and `old` for the others."""
    if mask.all() or not mask.any():
        return new if mask.all() else old

    def rows(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        merged = second.copy()
        merged[mask] = first[mask]
        return merged

    return Iterate._make([*map(rows, new[:-2], old[:-2]), None, None])
