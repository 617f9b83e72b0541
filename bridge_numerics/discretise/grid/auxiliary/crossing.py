"""Find where a path takes its auxiliary equations through a singular matrix.

The solution has a pole there, which a time step can pass unseen. The determinant changes its sign.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled_by_size
from bridge_numerics.discretise.grid.auxiliary.equations import auxiliary_terms
from bridge_numerics.discretise.grid.auxiliary.factors import determinant_sign
from bridge_numerics.discretise.grid.auxiliary.solving import Matrix, linearised
from bridge_numerics.discretise.grid.equation import equation_of
from bridge_numerics.discretise.grid.mesh import Mesh
from bridge_numerics.discretise.grid.stencil import Stencil
from bridge_numerics.runs import RunData
from bridge_numerics.runs.inputs import input_values
from bridge_numerics.runtime import with_runtime

# Each node takes one factorisation. A run of so many steps has taken several times as many.
_MOST_NODES = 101


@with_runtime
def singular_crossing(run: RunData) -> str | None:
    """A message, if the matrix is singular between two nodes of `run`."""
    problem = run.problem
    if not getattr(problem.model, "auxiliary", ()) or auxiliary_terms(problem).constant:
        return None
    mesh = equation_of(problem).mesh
    if mesh.solver is None:
        return None
    nodes = np.unique(np.linspace(0, len(run.t) - 1, _MOST_NODES).astype(int))
    t, states = run.t[nodes], run.state[nodes].reshape(len(nodes), *problem.start.values.shape)
    inputs = [np.asarray(each[nodes], float) for each in input_values(run).values()]
    signs = [
        determinant_sign(mesh.solver.sparsity, values, mesh.solver.border)
        for values in np.asarray(_entries(mesh, t, states, inputs))
    ]
    if not len(changes := np.flatnonzero(np.diff(signs))):
        return None
    return (
        f"the auxiliary equations have no unique solution at some time between t = "
        f"{t[changes[0]]:.4g} and {t[changes[0] + 1]:.4g}, where their matrix is singular. A "
        "coefficient passes through zero, or the equation through a resonance. Change the "
        "coefficient, or end the run before then."
    )


@compiled_by_size
def _entries(mesh: Mesh, t: Array, states: Array, inputs: list[Array]) -> Array:
    def at(row: Any) -> Array:
        time, state, values = row
        _, operator = linearised(mesh.solver.terms, Stencil(mesh, time, state, values, 1.0))
        matrix: Matrix = mesh.solver.inverse(operator, mesh.parameters)
        return matrix.values

    return jax.lax.map(at, (t, states, inputs))
