"""Package a trajectory on the grid as a `Run`."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled_stencil
from bridge_numerics.discretise.grid.equation import Control, Equation
from bridge_numerics.problem import Problem
from bridge_numerics.runs import Run


def grid_run(
    problem: Problem,
    equation: Equation,
    method: str,
    trajectory: tuple[np.ndarray, np.ndarray],
    cost: float,
    failure: str,
    details: Mapping[str, Any],
    applied: tuple[Any, Any] | None = None,
) -> Run:
    """Package the path and the costate, each (steps + 1, fields, *grid).

    The controls are `applied`, as from `at_centres`, or else those that the costate implies.
    `details` gains `reaction_control` (S, shaped as the state) and `flux_control` (u at the cell
    centres, components last). `control` is S if there is any, and otherwise u.
    """
    path, costate = trajectory
    times = np.linspace(0, problem.horizon, len(path))
    flux, source = applied or centred_controls(equation, times, path, costate)
    controls = {"flux_control": flux, "reaction_control": source}
    controls = {name: _shown(value) for name, value in controls.items() if value is not None}
    control = list(controls.values())[-1]
    error = np.full(len(path), np.nan)
    if problem.end is not None:
        misses = ((path - problem.end.values) ** 2).reshape(len(path), -1)
        error = np.prod(equation.mesh.spacing) * misses.sum(axis=1)
    if not failure and not (np.isfinite(cost) and np.isfinite(control).all()):
        failure = "the cost or the control is not finite. Check the model along the path."
    return Run(
        problem,
        method,
        times,
        _shown(path),
        control,
        _shown(costate),
        error,
        float(cost),
        not failure,
        failure,
        {name: np.asarray(value) for name, value in details.items()} | controls,
    )


def _shown(values: Any) -> np.ndarray:
    """`values` without its axis of fields, if there is only one."""
    return np.array(values[:, 0] if values.shape[1] == 1 else values)


def centred_controls(equation: Equation, times: Any, path: Any, costate: Any) -> Any:
    """u and S at the cell centres, each None if its channel is off."""
    return jax.tree.map(np.asarray, _centred(equation, times, path, costate))


def at_centres(equation: Equation, control: Control) -> tuple[Any, Any]:
    """u, with its components last, and S. Each is None if `control` lacks it."""
    parts = [equation.mesh.average(part, axis) for axis, part in enumerate(control.flux)]
    return jnp.stack(parts, axis=-1) if parts else None, control.source


@compiled_stencil
@partial(jax.vmap, in_axes=(None, 0, 0, 0))
def _centred(equation: Equation, t: Array, state: Array, costate: Array) -> Any:
    return at_centres(equation, equation.control(t, state, costate))
