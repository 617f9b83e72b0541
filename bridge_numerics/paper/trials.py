"""APIC runs of one problem under varied settings, all on the same compiled code."""

from dataclasses import dataclass, replace
from functools import cached_property

import equinox as eqx
import numpy as np

from bridge_numerics.apic.closed_loop import apic_run
from bridge_numerics.apic.guide import guide_about, terminal_stiffness
from bridge_numerics.apic.planning import guided
from bridge_numerics.apic.sampler import Sampler
from bridge_numerics.apic.scheme import temperature
from bridge_numerics.checks import Check
from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.checks.geometry import differences
from bridge_numerics.discretise.build import task_of
from bridge_numerics.discretise.placement import pack
from bridge_numerics.discretise.smoothed import Smoothed
from bridge_numerics.discretise.task import Task
from bridge_numerics.figures.transport import Geometry
from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise.descent import has_expensive_hessian
from bridge_numerics.optimise.local import Bridge, polish
from bridge_numerics.optimise.solver import find_bridge, resampled
from bridge_numerics.optimise.starts import lines
from bridge_numerics.optimise.step_solver import Effort
from bridge_numerics.path_geometry.measuring import geometry_of
from bridge_numerics.path_geometry.solution import Solution
from bridge_numerics.path_geometry.solving import PATHS
from bridge_numerics.problem import Problem
from bridge_numerics.runs import RunData

# The laws of geometry hold as D → 0. Sampling noise in an acceleration grows as √D/Δt.
_WEAK_NOISE = 1e-8
_STEPS_PER_TIME_CONSTANT = 4
# Multiples of the median acceleration, at which an initial layer starts and ends.
_LAYER_START, _LAYER_END = 30, 3


@dataclass(frozen=True)
class Trial:
    """APIC's `run` of `task`, and the `bridge` about which its paths were drawn.

    `physics` says whether the passive drift was meant to act.
    """

    task: Task
    bridge: Bridge
    sampler: Sampler
    run: RunData
    physics: bool = True

    @cached_property
    def path(self) -> np.ndarray:
        """The state vectors, (nodes, copies, d)."""
        system, nodes = self.task.system, len(self.run.t)
        if isinstance(system, Smoothed):
            return np.stack([pack(system, rows) for rows in self.run.details["particles"]])[:, None]
        return self.run.state.reshape(nodes, *self.task.initial.shape)

    @property
    def derived(self) -> DerivedEquations:
        """The equations that judge this trial."""
        return DerivedEquations(self.run.problem, self.task.system, float(self.physics))

    @property
    def inner(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The time, the state and the measured velocity at the inner nodes."""
        return self.run.t[1:-1, None], self.path[1:-1], differences(self.run.t, self.path)[0]

    @cached_property
    def acceleration(self) -> np.ndarray:
        """What the derived equations predict there."""
        return self.derived.acceleration(*self.inner)

    @cached_property
    def layer(self) -> int:
        """How many inner nodes lie in an initial layer, in which differences in time fail.

        Particles that are drawn in a clump part in less than a step. The count is even, so that
        a trial with half the steps can share it, and it is at most a quarter of the nodes.
        """
        sizes = np.abs(self.acceleration).max(axis=(1, 2))
        if not sizes[0] > _LAYER_START * np.median(sizes) > 0:
            return 0
        count = min(int(np.argmax(sizes < _LAYER_END * np.median(sizes))), len(sizes) // 4)
        return count + count % 2

    def check(self, name: str, value: float, tolerance: float) -> Check:
        """A check at this trial's noise."""
        return Check(name, value, tolerance, self.run.problem.noise)

    def padded(self, path: np.ndarray) -> np.ndarray:
        """A path as the solvers hold it: (copies, steps + 1, d), behind the idle steps."""
        return np.pad(path.swapaxes(0, 1), ((0, 0), (self.task.first, 0), (0, 0)), mode="edge")

    def by_body(self, vectors: np.ndarray) -> np.ndarray:
        """Vectors as (nodes, bodies, variables). Bodies of one variable each count as one body."""
        rows = self.task.unpack(vectors)
        return rows if rows.ndim == 3 and rows.shape[2] > 1 else rows.reshape(len(rows), 1, -1)


def bridge_of(task: Task, near: Trial | None = None) -> Bridge:
    """The optimum about which paths are drawn, from the path of `near` if that is given.

    For many smoothed particles L-BFGS is enough, since the guide takes a Newton step of its own.
    """
    effort = Effort(newton=not (isinstance(task.system, Smoothed) and has_expensive_hessian(task)))
    if near is not None:
        known = near.bridge.path[:, near.task.first :]
        return polish(task, resampled(near.run.t, known, task.times.clip(0)), effort=effort)
    return find_bridge(task) if effort.newton else polish(task, lines(task)[0], effort=effort)


@dataclass(frozen=True)
class Experiment:
    """Runs variants of `problem` with up to `steps` steps."""

    problem: Problem
    steps: int

    def steer(self, problem: Problem, physics: bool = True, near: Trial | None = None) -> Trial:
        """Guided APIC on a variant. `near` has other steps, and a local optimum to be shared."""
        task = task_of(problem).padded(self.steps)
        task = task if physics else task.without_physics()
        sampler = Sampler(task, temperature(problem), problem.sampling.paths, problem.seed)
        bridge = bridge_of(task, near)
        return Trial(task, bridge, sampler, apic_run(problem, sampler, bridge, Monitor()), physics)

    def at_weak_noise(
        self, horizon: float, steps: int, physics: bool = True, near: Trial | None = None
    ) -> Trial:
        """Guided APIC with almost no noise, where a few paths are enough."""
        settings = {
            "control.steps": steps,
            "control.noise": _WEAK_NOISE / self.problem.gamma_u,
            "control.reaction_noise": _WEAK_NOISE / self.problem.gamma_v,
            "apic.paths": self.fewest_paths,
            "apic.plant_noise": False,
        }
        # The end states are kept. Reading them again at the new horizon would place each body anew.
        return self.steer(replace(self.problem.replace(settings), horizon=horizon), physics, near)

    def geometry(
        self, free: Trial, driven: Trial, noise: float, printed: np.ndarray | None = None
    ) -> Geometry:
        """Figure 3's curves for two trials, with APIC at this noise, and (8) if it is given."""

        def solution(trial: Trial) -> Solution:
            problem = replace(trial.run.problem, noise=noise, reaction_noise=noise)
            task, bridge, paths = trial.task, trial.bridge, self.problem.sampling.paths
            sampler = Sampler(task, temperature(problem), paths, problem.seed)
            guide = guide_about(task, sampler.scheme, bridge.path, bridge.costate)
            sampler = guided(sampler, bridge) if guide is None else sampler.following(guide)
            return Solution(problem, task, bridge, trial.physics, sampler)

        return geometry_of(solution(free), solution(driven), PATHS, printed)

    def as_printed(self, main: Trial, steps: int) -> tuple[RunData, float]:
        """The paper's unguided APIC on `main`'s problem, and the share of δ that it steered by.

        It acts as a proportional controller of gain δ, which is unstable if the step is longer
        than its time constant. So it takes more `steps`, and a δ that they resolve. The cost
        that it reports is still the problem's own.
        """
        problem = self.problem.replace({"control.steps": steps, "apic.paths": self.fewest_paths})
        plant = task_of(problem).padded(self.steps)
        weight = plant.system.terminal_weight
        quickest = _STEPS_PER_TIME_CONSTANT * plant.dt
        share = min(1.0, 1 / (quickest * terminal_stiffness(main.bridge))) if weight else 1.0
        softer = eqx.tree_at(lambda s: s.terminal_weight, plant.system, share * weight)
        sampler = replace(main.sampler, task=replace(plant, system=softer), paths=self.fewest_paths)
        sampler = sampler.unguided()
        return apic_run(problem, sampler, None, Monitor(), plant), share

    @cached_property
    def fewest_paths(self) -> int:
        """The fewest paths that share the problem's own compiled code."""
        problem = self.problem
        return Sampler(task_of(problem).padded(self.steps), 0.0, problem.sampling.paths, 0).chunk
