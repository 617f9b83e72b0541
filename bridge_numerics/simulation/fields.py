"""Simulate a field on its grid."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled_stencil
from bridge_numerics.discretise.grid.equation import Control, Equation, equation_of
from bridge_numerics.discretise.grid.results import at_centres, grid_run
from bridge_numerics.errors import SolveWarning
from bridge_numerics.monitor import Monitor
from bridge_numerics.problem import Problem
from bridge_numerics.runs import Run
from bridge_numerics.simulation.flows import GridFlow
from bridge_numerics.simulation.marching import Integrator

_NOTABLY_NEGATIVE = 1e-3


def simulate_field(
    problem: Problem,
    equation: Equation,
    control: Run | np.ndarray | None,
    integrator: Integrator,
    monitor: Monitor,
) -> Run:
    """Follow `equation` from the problem's initial state. `control` is given at every node."""
    start, times = problem.start.values, np.linspace(0, problem.horizon, problem.steps + 1)
    costate, controls = np.zeros((len(times), *start.shape)), None
    if isinstance(control, Run):
        costate, path = control.costate.reshape(costate.shape), control.state.reshape(costate.shape)
        controls = jax.tree.map(
            np.asarray, _implied(equation_of(control.problem), times, path, costate)
        )
    elif control is not None:
        controls = _from_centres(equation, control)
    marched = integrator.march(GridFlow(equation), times, start, controls, monitor)
    goal = start if problem.end is None else problem.end.values
    terminal, least, most = _outcome(equation, times, marched.path, goal)
    if least < -_NOTABLY_NEGATIVE * most:
        warnings.warn(
            f"the mobility falls to {least:.3g} on the way, where the model has no meaning. "
            "Refine domain.shape, or keep the field further from where the mobility vanishes.",
            SolveWarning,
            stacklevel=4,
        )
    details = {"explicit_steps": marched.explicit_steps, "stiff_steps": marched.stiff_steps}
    return grid_run(
        problem,
        equation,
        "simulation",
        (marched.path, costate),
        marched.cost + float(terminal),
        "",
        details,
        None if controls is None else at_centres(equation, controls),
    )


def control_shape(problem: Problem, equation: Equation) -> tuple[int, ...]:
    """The shape of an array that holds the whole control, S or u."""
    terms, grid = equation.terms, equation.mesh.shape
    if terms.reaction_control and terms.flux_control:
        raise problem.error(
            "model.controls",
            "lists two channels, and one array cannot hold both. Replay the Run itself, or list "
            "only the channel that the array is for.",
        )
    if terms.reaction_control:
        return (problem.steps + 1, *problem.initial.shape)
    return (problem.steps + 1, *(grid if terms.shared else problem.initial.shape), len(grid))


def _from_centres(equation: Equation, values: np.ndarray) -> Control:
    mesh = equation.mesh
    if equation.terms.reaction_control:
        return Control((), values.reshape(len(values), -1, *mesh.shape))
    parts = np.moveaxis(values, -1, 0).reshape(len(mesh.shape), len(values), -1, *mesh.shape)
    faces = (mesh.average(mesh.padded(part, axis), axis) for axis, part in enumerate(parts))
    return Control(tuple(map(np.asarray, faces)), None)


_implied = compiled_stencil(jax.vmap(Equation.control, in_axes=(None, 0, 0, 0)))


@compiled_stencil
def _outcome(equation: Equation, times: Array, path: Array, goal: Array) -> tuple[Any, ...]:
    """Ψ, and the least and the greatest mobility along the path, if anything moves."""
    terms = equation.terms
    terminal = jnp.prod(equation.mesh.spacing) * equation.terminal_cost(times[-1], path[-1], goal)
    if not (terms.flux_control or any(velocity != 0 for velocity in terms.velocity)):
        return terminal, 0.0, 0.0
    faces = jnp.concatenate([m.ravel() for m in jax.vmap(equation.gains)(times, path).mobility])
    return terminal, faces.min(), faces.max()
