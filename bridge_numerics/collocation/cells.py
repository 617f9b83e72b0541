"""The control problem of a field on a small grid. It is the grid's own system, traced."""

from typing import Any

import casadi
import equinox as eqx
import jax
import numpy as np
from jax import Array

from bridge_numerics.collocation.control_problem import ControlProblem, Equations, Interval
from bridge_numerics.collocation.posing import Posing
from bridge_numerics.collocation.tracing import traced
from bridge_numerics.discretise.build import task_of
from bridge_numerics.problem import Problem


class Cells(Posing):
    """The parameters of the control problem are those of the file, and then the target."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.task = problem, task_of(problem)
        self.pinned = np.flatnonzero(self.task.free[-1] == 0)
        self.volume = self.task.layout.volume

    def numbers(self) -> dict[str, Any]:
        task, size = self.task, len(self.task.system.weights)
        target = task.ends[0][0, self.pinned]
        bounds = task.system.bounds or (np.full(size, -np.inf), np.full(size, np.inf))
        return {
            "initial": task.initial[0],
            "parameters": np.append(self.problem.parameter_values, task.goal),
            "control_bounds": Interval(*bounds),
            "final_bounds": Interval(target, target),
        }

    def control_problem(self) -> ControlProblem:
        task, numbers, count = self.task, self.numbers(), len(self.problem.parameters)

        def terms(t: Array, x: Array, u: Array, parameters: Array) -> tuple[Array, ...]:
            system = eqx.tree_at(
                lambda s: s.equation.mesh.parameters, task.system, parameters[:count]
            )
            drift, actuation = system.dynamics(t[0], x)
            costs = actuation.cost(u), system.running_cost(t[0], x)
            return (
                drift + actuation.apply(u),
                *costs,
                system.terminal_cost(t[0], x, parameters[count:]),
            )

        sizes = {"t": 1, "x": task.initial.size, "u": len(task.system.weights)}
        symbols = [casadi.SX.sym(name, size) for name, size in sizes.items()]
        symbols.append(casadi.SX.sym("parameters", len(numbers["parameters"])))
        ends = symbols[1][self.pinned.tolist(), 0]
        # Each input, and each field's source, has a unit of its own.
        parts = jax.tree.leaves(task.layout.parts)  # type: ignore[attr-defined]
        cells = task.initial.size // task.space.fields
        lengths = [min(part.size, cells) for part in parts for _ in range(-(-part.size // cells))]
        t, x, u, parameters = symbols
        rate, effort, running, terminal = traced(terms, *symbols)
        no_data = casadi.SX(0, 1)
        return ControlProblem(
            Equations(
                t,
                x,
                u,
                parameters,
                no_data,
                rate,
                effort,
                running,
                terminal,
                final_constraints=ends,
            ),
            task.horizon,
            ends=(task.ends[0][0],),
            state_groups=task.space.variables,
            control_groups=np.repeat(np.arange(len(lengths)), lengths),
            guess=self._guess(),
            **numbers,
        )

    def shown(self, states: np.ndarray) -> np.ndarray:
        return self.task.unpack(states[:, None])

    def shown_controls(self, controls: np.ndarray) -> dict[str, np.ndarray]:
        return self.task.layout.controls(controls[:, None])

    def squared_errors(self, states: np.ndarray) -> np.ndarray:
        misses = (states - self.task.goal) * self.problem.constrained.ravel()
        return self.volume * np.sum(misses**2, axis=1)
