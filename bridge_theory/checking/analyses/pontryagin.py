"""Hamilton's equations of the stated problem, by algorithmic differentiation of what was typed."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bridge_theory.checking.analyses import collocation
from bridge_theory.checking.analyses.collocation import Extremals
from bridge_theory.checking.analyses.values import Parameters, Values, sample_of
from bridge_theory.checking.reference import (
    ONE,
    ZERO,
    Node,
    Problem,
    UndecidedError,
    evaluate,
    gradient,
    graph,
    replaced,
    tangent,
)
from bridge_theory.checking.reference.fields import FieldProblem


class Pontryagin:
    """The minimum principle for `problem`. For a field it is that of the interior."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.parameters = problem, Parameters(problem)
        self.unknowns = [*problem.state, *problem.costate]
        self.controls = [leaf for each in problem.controls for leaf in each.leaves]
        self.power = problem.pairing

    @cached_property
    def laws(self) -> dict[Node, Node]:
        """The control at which the cost plus the costate times the rates is least, if unbounded."""
        forces = dict(zip(self.controls, gradient(self.power, self.controls), strict=True))
        found = {}
        for each in self.problem.controls:
            is_total = each.is_uniform and isinstance(self.problem, FieldProblem)
            for leaf, weight in zip(each.leaves, each.weights, strict=True):
                found[leaf] = -(graph.integral(forces[leaf]) if is_total else forces[leaf]) / weight
        return found

    @cached_property
    def bounded_laws(self) -> dict[Node, Node]:
        """The same within the bounds."""
        found = dict(self.laws)
        for each in self.problem.controls:
            for bound, clip in zip(self.problem.bounds(each), (np.less, np.greater), strict=True):
                if bound.op is graph.Op.CONSTANT and math.isinf(bound.detail):
                    continue
                for leaf in each.leaves:
                    beyond = graph.flat(clip, found[leaf], bound)
                    found[leaf] = graph.select(beyond, bound, found[leaf])
        return found

    @cached_property
    def flow(self) -> list[Node]:
        """The rates of the state and then of the costate."""
        slopes = gradient(self.problem.cost + self.power, self.problem.state)
        return replaced([*self.problem.rates, *(-x for x in slopes)], self.bounded_laws)

    @cached_property
    def instantaneous(self) -> list[Node]:
        """The auxiliary equations and then their adjoints, but for any means."""
        slopes = gradient(self.problem.cost + self.power, self.problem.auxiliary)
        return replaced([*self.problem.equations, *slopes], self.bounded_laws)

    @cached_property
    def jacobian(self) -> list[Node]:
        """That of the flow of a point, column by column."""
        return [x for leaf in self.unknowns for x in tangent(self.flow, {leaf: ONE})]

    @cached_property
    def cost(self) -> Node:
        """The cost per unit time under the optimal control."""
        return replaced([self.problem.cost], self.bounded_laws)[0]

    @cached_property
    def hamiltonian(self) -> Node:
        """H, or its density."""
        return self.cost + replaced([self.power], self.bounded_laws)[0]

    @cached_property
    def is_aimed(self) -> list[bool]:
        """Whether each unknown has a target that is held or that has a weight."""
        problem, ends = self.problem, self.problem.ends
        has_target = problem.is_exact or ends.terminal_weight is not None
        return [has_target and not ends.is_free(k) for k in range(len(problem.state))]

    @cached_property
    def is_held(self) -> list[bool]:
        """Whether each unknown must end at its target."""
        return [is_aimed and self.problem.is_exact for is_aimed in self.is_aimed]

    @cached_property
    def end_states(self) -> tuple[list[Node], list[Node]]:
        """The stated initial state and target. The latter repeats the former where it is free."""
        ends, missing = self.problem.ends, [None] * len(self.problem.state)
        initial = ends.initial or missing
        entries = zip(initial, ends.target or missing, self.is_aimed, strict=True)
        target = [aim if is_aimed else start for start, aim, is_aimed in entries]
        if any(x is None for x in (*initial, *target)):
            raise UndecidedError("the end states are not formulas")
        return list(map(self.problem.lower, initial)), list(map(self.problem.lower, target))

    def final_cost(self, target: Sequence[Node]) -> Node:
        """The terminal cost, with that of missing a soft `target`."""
        problem = self.problem
        weight = 0.0 if problem.is_exact else problem.ends.terminal_weight or 0.0
        entries = zip(problem.state, target, self.is_aimed, strict=True)
        misses = graph.add((x - aim) ** 2 for x, aim, is_aimed in entries if is_aimed)
        return problem.terminal_cost + misses * (weight / 2)

    @cached_property
    def final_conditions(self) -> list[Node]:
        """What vanishes at the horizon for a point, and then its Jacobian, column by column."""
        problem, target = self.problem, self.end_states[1]
        slopes = gradient(self.final_cost(target), problem.state)
        found = [
            problem.state[k] - target[k] if is_held else problem.costate[k] - slopes[k]
            for k, is_held in enumerate(self.is_held)
        ]
        return [*found, *(x for leaf in self.unknowns for x in tangent(found, {leaf: ONE}))]


class PointSystem:
    """The problem of a point at each of `draws`, as `collocation` takes it."""

    def __init__(self, principle: Pontryagin, draws: Sequence[Values]) -> None:
        self.principle, self.draws = principle, draws
        self.horizons = np.array([each[principle.parameters.horizon] for each in draws])
        blank = np.zeros((len(draws), 1))
        self.initial, self.target = (
            evaluate(nodes, sample_of(draws))[..., 0].T + blank for nodes in principle.end_states
        )

    def values(self, nodes: Sequence[Node], times: np.ndarray, z: np.ndarray) -> np.ndarray:
        """`nodes` by draw, time and node."""
        given = {leaf: z[..., k] for k, leaf in enumerate(self.principle.unknowns)}
        given[self.principle.problem.space.time] = times
        distinct = {node: k for k, node in enumerate(dict.fromkeys([ZERO, *nodes]))}
        found = evaluate(list(distinct), sample_of(self.draws, times.shape[1]).given(given))
        found = np.broadcast_to(found[..., 0], (len(distinct), times.size)).T
        return found[:, [distinct[node] for node in nodes]].reshape(*times.shape, -1)

    def flow(self, times: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates and their Jacobian."""
        found = self.values([*self.principle.flow, *self.principle.jacobian], times, z)
        return _with_jacobian(found, z.shape[-1])

    def final(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The final conditions and their Jacobian."""
        found = self.values(self.principle.final_conditions, self.horizons[:, None], z[:, None])
        return _with_jacobian(found[:, 0], z.shape[-1] // 2)

    def chord(self, edges: np.ndarray) -> np.ndarray:
        """A straight path to the part of the target that is held, with no costate."""
        jump = (self.target - self.initial) * self.principle.is_held
        path = self.initial[:, None] + edges[:, None] * jump[:, None]
        return np.concatenate([path, np.zeros_like(path)], axis=-1)

    def fastest_rates(self) -> np.ndarray:
        """For each draw, at a few places on the chord."""
        edges = np.linspace(0, 1, 3)
        slopes = self.flow(np.outer(self.horizons, edges), self.chord(edges))[1]
        return collocation.fastest_rate(slopes).max(axis=1)

    def costs(self, found: Extremals) -> tuple[np.ndarray, np.ndarray]:
        """The whole cost of each extremal, and the size of its terms."""
        principle = self.principle
        final = principle.final_cost(principle.end_states[1])
        ending = self.values([final], self.horizons[:, None], found.at_edges[:, -1:])[..., 0]
        running = self.values([principle.cost], found.times, found.at_times)[..., 0]
        terms = np.hstack([running * found.weights, ending])
        return terms.sum(axis=1), abs(terms).sum(axis=1)


def _with_jacobian(found: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    columns = found[..., rows:].reshape(*found.shape[:-1], -1, rows)
    return found[..., :rows], np.swapaxes(columns, -1, -2)
