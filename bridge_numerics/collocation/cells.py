"""The control problem of a field on a small grid. It is the grid's own system, traced."""

from dataclasses import replace
from typing import Any

import casadi
import equinox as eqx
import numpy as np
from jax import Array

from bridge_numerics.collocation.control_problem import ControlProblem, Equations, Interval
from bridge_numerics.collocation.posing import Posing
from bridge_numerics.collocation.tracing import traced
from bridge_numerics.discretise.build import task_of
from bridge_numerics.discretise.grid.auxiliary.solving import Dense
from bridge_numerics.discretise.grid.system import Grid
from bridge_numerics.problem import Problem


class Cells(Posing):
    """The parameters of the control problem are those of the file, and then the target."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.task = problem, task_of(problem)
        self.pinned = np.flatnonzero(problem.pinned)
        assert problem.domain is not None
        self.volumes, self.places = problem.domain.volumes, problem.domain.shape

    def numbers(self) -> dict[str, Any]:
        task, size = self.task, len(self.task.system.weights)
        target = task.ends[0][0, self.pinned]
        bounds = task.system.bounds or (np.full(size, -np.inf), np.full(size, np.inf))
        return self._shared_numbers(target) | {
            "initial": task.initial[0],
            "parameters": np.append(self.problem.parameter_values, task.goal),
            "control_bounds": Interval(*bounds),
        }

    def control_problem(self) -> ControlProblem:
        task, numbers, count = self.task, self.numbers(), len(self.problem.parameters)
        assert isinstance(task.system, Grid)
        mesh = task.system.equation.mesh
        solver = mesh.solver and Dense.of(mesh.solver, mesh.shape)

        def terms(t: Array, x: Array, u: Array, parameters: Array) -> tuple[Array, ...]:
            own = replace(mesh, parameters=parameters[:count], solver=solver)
            system = eqx.tree_at(lambda s: s.equation.mesh, task.system, own)
            if system.quadratic:
                drift, actuation = system.dynamics(t[0], x)
                rate, effort = drift + actuation.apply(u), actuation.cost(u)
            else:
                rate, effort = system.rate(t[0], x, u), system.smooth_cost(t[0], x, u)
            return (
                rate,
                effort,
                system.running_cost(t[0], x, u),
                system.terminal_cost(t[0], x, parameters[count:], u),
                system.sparsity(t[0], x),
                *system.constraint_values(t[0], x, u),
                *system.constraint_limits(),
            )

        sizes = {"t": 1, "x": task.initial.size, "u": len(task.system.weights)}
        symbols = [casadi.SX.sym(name, size) for name, size in sizes.items()]
        symbols.append(casadi.SX.sym("parameters", len(numbers["parameters"])))
        t, x, u, parameters = symbols
        rate, effort, running, terminal, sparsity, *constraints = traced(terms, *symbols)
        stated, inputs = self.problem.model.constraints, task.system.inputs
        rows, limits = (
            dict(zip(stated, part, strict=True))
            for part in (constraints[: len(stated)], constraints[len(stated) :])
        )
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
                sparsity=sparsity,
                static=() if inputs is None else tuple(np.flatnonzero(inputs.static).tolist()),
                **self._shared_equations(x, rows.__getitem__, limits.__getitem__),
            ),
            ends=(task.ends[0][0],),
            state_groups=np.take(
                task.space.owners or range(task.space.fields), task.space.variables
            ),
            control_groups=np.asarray(task.channels),
            **numbers,
        )

    def shown(self, states: np.ndarray) -> np.ndarray:
        return self.task.unpack(states[:, None])

    def shown_controls(self, controls: np.ndarray) -> dict[str, np.ndarray]:
        return self.task.layout.controls(controls[:, None])

    def squared_errors(self, states: np.ndarray) -> np.ndarray:
        misses = (states - self.task.goal) * self.problem.constrained.ravel()
        return np.sum(self.task.layout.volume * misses**2, axis=1)
