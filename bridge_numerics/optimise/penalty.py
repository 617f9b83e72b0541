"""A task's constraints, as an augmented Lagrangian on the path and the controls on its steps.

It serves any step solver. After each round the multipliers are updated, and the weights ρ of a
constraint rise unless its violation fell quickly.

A path constraint is imposed at the nodes, or in the middle of each step if it is mixed. Each of its
multipliers is then an atom of a measure in time.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled_by_size
from bridge_numerics.discretise.descriptions import Condition
from bridge_numerics.discretise.system import System
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.action import midpoints
from bridge_numerics.optimise.multipliers import Multipliers
from bridge_numerics.optimise.nodes import Adjoined, accumulated, edges
from bridge_numerics.optimise.scale import Scale


@dataclass(frozen=True)
class PenaltySettings:
    """A violation is a fraction of the change of a constraint over the range of the path."""

    # A violation of 1 first costs this multiple of the scale. Less takes more rounds, and more
    # makes the first of them hard.
    first_weight: float = 30.0
    # The violation at which the search ends. It is two digits under the error of the steps.
    tolerance: float = 1e-6
    # It grows as the square of the iterations times the unknowns, once those take about a second.
    long_work: float = 5e6
    # It grows up to this, which is still under the error of a grid. Each further digit of a
    # constraint in every cell would take ten times the iterations.
    long_tolerance: float = 3e-4
    # The violation in a search that only yields a start.
    loose_tolerance: float = 1e-3
    # The weights rise unless a round leaves at most this fraction of the violation.
    enough_progress: float = 0.25
    # They rise by this factor, which a few Newton steps can follow.
    tightening: float = 10.0
    # A round that leaves this fraction has hardly felt the weights, and they rise twice as far.
    no_progress: float = 0.9
    # Past this multiple of the first weights, the rest of the cost is lost in round-off.
    most_tightening: float = 1e9
    # A search on other nodes starts with at most this multiple, as its multipliers are inexact.
    resumed_tightening: float = 100.0
    # A variable that hardly moves is given this fraction of the greatest range of any.
    least_range: float = 0.1
    # A constraint is probed at this fraction of the ranges, to stay where it is defined.
    probe_length: float = 0.1
    # The random probes. Their mean square is right to a factor of about two.
    probes: int = 4


PENALTY = PenaltySettings()


@dataclass
class Progress:
    """For each constraint: its size, its last miss, and its weights over the first ones.

    It is `stuck` if the last round made no progress.
    """

    sizes: np.ndarray
    misses: np.ndarray
    tightening: np.ndarray
    stuck: bool = False


class Expansion(NamedTuple):
    """The penalty to second order about a point, where c is `values`. `weights` is 0 if slack."""

    system: System
    times: Any
    point: tuple[Any, Any]
    values: Any
    estimates: Any
    weights: Any

    def gradient(self, path: Array, controls: Array | None) -> tuple[Array, Any]:
        """Its gradient in the path and the controls."""

        def value(path: Array, controls: Array | None) -> Array:
            change = _values(self.system, self.times, path, controls) - self.values
            return jnp.sum(change * (self.estimates + self.weights * change / 2))

        return jax.grad(value, (0, 1))(path, controls)

    def product(self, path: Array, controls: Array | None = None) -> tuple[Array, Any]:
        """Its Hessian times these changes. None is no change."""
        if controls is None:
            controls = jax.tree.map(jnp.zeros_like, self.point[1])
        return jax.jvp(self.gradient, self.point, (path, controls))[1]


class Penalty:
    """The penalty on the constraints of a task with one copy. `controls` may be None if unused."""

    def __init__(self, task: Task) -> None:
        self.task, self.conditions = task, task.system.constraints
        controls = np.zeros((task.steps, len(task.system.weights)))
        blocks = jax.eval_shape(_blocks, task.system, task.times, task.free, controls)
        self.shapes, counts = [x.shape for x in blocks], [x.size for x in blocks]
        self.starts = np.cumsum([0, *counts[:-1]])
        self.owner = np.repeat(range(len(counts)), counts)
        least = np.where([x.is_equality for x in self.conditions], -np.inf, 0.0)[self.owner]
        zeros, ones = np.zeros(len(self.owner)), np.ones(len(counts))
        self.multipliers = Multipliers(zeros, zeros, least)
        self.state = Progress(ones, np.inf * ones, ones)
        # The fraction of ρ that the Hessian holds.
        self.stiffness = 1.0

    def resume(self, known: Adjoined) -> None:
        """Take the multipliers of a minimum on other nodes."""
        blocks = list(known.multipliers)
        for index, each in enumerate(self.conditions):
            if each.kind == "path":
                sums = accumulated(each, known.times, blocks[index], edges(each, self.task.times))
                blocks[index] = np.diff(sums, axis=0)
        # A much weaker penalty could let the path leave that minimum.
        eased = np.minimum(known.tightening, PENALTY.resumed_tightening)
        self.state.tightening = self.state.tightening * eased
        self.multipliers.values = np.concatenate([block.ravel() for block in blocks])

    def values(self, path: np.ndarray, controls: np.ndarray | None) -> np.ndarray:
        """c, as one vector."""
        return np.asarray(_evaluated(self.task.system, self.task.times, path, controls))

    def about(self, path: np.ndarray, controls: np.ndarray | None, values: np.ndarray) -> Expansion:
        """The expansion at this point, where the constraints have these `values`."""
        task, estimates = self.task, self.multipliers.estimates(values)
        weights = self.stiffness * self.multipliers.curvature(values)
        return Expansion(task.system, task.times, (path, controls), values, estimates, weights)

    def diagonal(self, expansion: Expansion) -> np.ndarray:
        """The size of the local constraints' Hessian at each entry of the path, by one probe."""
        local = np.array([each.local for each in self.conditions])[self.owner]
        weights = local * np.asarray(expansion.weights)
        own = expansion._replace(weights=weights, estimates=0 * local * 1.0)
        unit, shape = self.task.unit, self.task.free.shape
        probe = unit * np.random.default_rng(0).choice([-1.0, 1.0], shape)
        return np.abs(product(own, probe, None)[0]) / unit

    def weigh(self, path: np.ndarray, controls: np.ndarray | None, scale: Scale) -> None:
        """Set ρ from how much each constraint changes as the path and the controls do.

        A constraint that is linear, with the path's travel as the scale, gets ρ = κ/(∇c)² in the
        task's metric, where κ is `first_weight`.
        """
        task, state, generator = self.task, self.state, np.random.default_rng(0)
        ranges, count = task.space.ranges(path[None])[0], task.initial.size
        cost = 1.0 if scale.nominal[0] else scale.size[0]
        reach = np.max(ranges / task.unit) or np.max(np.abs(path) / task.unit)
        reach = reach or np.sqrt(cost * task.duration / count)
        changes = [np.maximum(ranges, PENALTY.least_range * reach * task.unit)]
        if controls is not None:
            least = PENALTY.least_range * reach / (task.duration * np.sqrt(task.system.weights))
            greatest = np.zeros(task.control_channels.max() + 1)
            np.maximum.at(greatest, task.control_channels, np.abs(controls).max(axis=0))
            changes.append(np.maximum(greatest[task.control_channels], least))
        here, squares = self.values(path, controls), np.zeros(len(self.owner))
        for _ in range(PENALTY.probes):
            steps = [PENALTY.probe_length * x * generator.choice([-1, 1], len(x)) for x in changes]
            moved = None if controls is None else controls + steps[1]
            slopes = (self.values(path + steps[0], moved) - here) / PENALTY.probe_length
            squares += np.nan_to_num(slopes, posinf=0, neginf=0) ** 2 / PENALTY.probes
        sizes = np.sqrt(np.bincount(self.owner, squares) / np.bincount(self.owner))
        # Where nothing changes a constraint, its own value is all that gives it a size.
        own = np.maximum.reduceat(np.nan_to_num(np.abs(here)), self.starts)
        state.sizes = np.where(sizes > 0, sizes, np.where(own > 0, own, 1.0))
        each = max(reach**2 / task.duration, scale.size[0] / count)
        weights = PENALTY.first_weight * state.tightening * each / state.sizes**2
        blocks = zip(self.conditions, self.shapes, strict=True)
        fractions = [
            np.outer(_fractions(x, task.times), _volumes(x, task, shape[1])).ravel()
            for x, shape in blocks
        ]
        self.multipliers.weights = weights[self.owner] * np.concatenate(fractions)

    def violations(self, values: np.ndarray) -> np.ndarray:
        """How far each constraint is broken, or is slack where it has a multiplier."""
        misses = np.abs(self.multipliers.misses(values))
        return np.maximum.reduceat(misses, self.starts) / self.state.sizes

    def update(self, values: np.ndarray, tolerance: float) -> bool:
        """End a round. It returns False if no weight that is left to try would help."""
        state, violations = self.state, self.violations(values)
        left = np.where(violations > tolerance, violations * state.sizes / state.misses, 0.0)
        stuck = left > PENALTY.no_progress
        self.multipliers.update(values)
        state.misses, state.stuck = (
            np.maximum(violations, tolerance) * state.sizes,
            bool(stuck.any()),
        )
        far = stuck & (violations > PENALTY.loose_tolerance)
        return self.tighten(PENALTY.tightening ** (1.0 * (left > PENALTY.enough_progress) + far))

    def tighten(self, factors: Any) -> bool:
        """Raise the weights at the next `weigh`, and say whether they are still of use."""
        self.state.tightening = self.state.tightening * factors
        return bool(self.state.tightening.max() <= PENALTY.most_tightening)

    def split(self, vector: np.ndarray) -> tuple[np.ndarray, ...]:
        """The part of `vector` for each constraint, as (times, places)."""
        return tuple(map(np.reshape, np.split(vector, self.starts[1:]), self.shapes))

    def jumps(self, expansion: Expansion) -> np.ndarray:
        """How far the costate drops at each node, but for the final constraints."""
        on_the_way = np.array([each.kind != "final" for each in self.conditions])[self.owner]
        return gradient(expansion._replace(estimates=on_the_way * expansion.estimates))[0]


def allowed_violation(work: float, loose: bool) -> float:
    """What a search allows after this `work`, which is its iterations times its unknowns."""
    if loose:
        return PENALTY.loose_tolerance
    growth = max(1.0, work / PENALTY.long_work) ** 2
    return min(PENALTY.tolerance * growth, PENALTY.long_tolerance)


def gradient(expansion: Expansion) -> tuple[np.ndarray, Any]:
    """The penalty's gradient in the path and the controls."""
    return jax.device_get(_gradient(expansion, *expansion.point))


def product(expansion: Expansion, path: np.ndarray, controls: Any) -> tuple[np.ndarray, Any]:
    """Its Hessian times these changes."""
    return jax.device_get(_product(expansion, path, controls))


def _fractions(condition: Condition, times: np.ndarray) -> np.ndarray:
    """The fraction of the horizon for which each row of a constraint's values stands."""
    if condition.kind != "path":
        return np.ones(1)
    return np.diff(edges(condition, times)) / np.ptp(times)


def _volumes(condition: Condition, task: Task, places: int) -> np.ndarray:
    """The volume for which each column of them stands, over the mean."""
    in_cells = condition.local and task.space.stiff
    return task.relative_volumes[:places] if in_cells else np.ones(places)


def _blocks(system: System, times: Array, path: Array, controls: Array | None) -> list[Array]:
    """c for each constraint, as (times, places)."""
    static = None if controls is None else controls[0]
    at_nodes = jax.vmap(system.constraint_values, (0, 0, None))(times, path, static)
    on_steps = jax.vmap(system.constraint_values)(midpoints(times), midpoints(path), controls)
    blocks = []
    for index, limit in enumerate(system.constraint_limits()):
        condition = system.constraints[index]
        if condition.kind == "total":
            blocks.append(jnp.diff(times)[None] @ on_steps[index] - limit)
        elif condition.kind == "final":
            blocks.append(at_nodes[index][-1:])
        else:
            blocks.append(on_steps[index] if condition.mixed else at_nodes[index])
    return blocks


def _values(system: System, times: Array, path: Array, controls: Array | None) -> Array:
    return jnp.concatenate([block.ravel() for block in _blocks(system, times, path, controls)])


_evaluated = compiled_by_size(_values)
_gradient, _product = map(compiled_by_size, (Expansion.gradient, Expansion.product))
