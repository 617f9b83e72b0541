"""The auxiliary fields of given states, as the solvers find them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import Array

from bridge_numerics.compiling import compiled_by_size
from bridge_numerics.discretise.grid.equation import equation_of
from bridge_numerics.discretise.grid.mesh import Mesh
from bridge_numerics.discretise.grid.stencil import Stencil
from bridge_numerics.problem import Problem
from bridge_numerics.runs import RunData
from bridge_numerics.runs.data import AUXILIARY
from bridge_numerics.runs.inputs import input_values
from bridge_numerics.runtime import with_runtime
from bridge_theory.models import FieldModel
from bridge_theory.models.auxiliary_structure import auxiliary_structure
from bridge_theory.models.symbols import name_of


class _Formulas(eqx.Module):
    mesh: Mesh
    exprs: tuple[sp.Expr, ...] = eqx.field(static=True)


def with_auxiliary(run: RunData) -> RunData:
    """`run` with the auxiliary fields of its states and inputs."""
    if not getattr(run.problem.model, "auxiliary", ()):
        return run
    found = auxiliary_values(run.problem, run.t, run.state, list(input_values(run).values()))
    return replace(run, details={**run.details, **{AUXILIARY + k: x for k, x in found.items()}})


@with_runtime
def auxiliary_values(
    problem: Problem, t: np.ndarray, states: np.ndarray, inputs: Sequence[np.ndarray] = ()
) -> dict[str, np.ndarray]:
    """Each auxiliary component by its name, (times, *grid), for `states` with time first.

    Each of the `inputs` is (times,) if it is uniform, and otherwise (times, *grid). With none they
    are zero.
    """
    model = problem.model
    if not (isinstance(model, FieldModel) and model.auxiliary):
        return {}
    explicit, fields = auxiliary_structure(model).explicit, model.auxiliary_fields
    exprs = tuple(model.space.compact(explicit.get(field, field)) for field in fields)
    states = np.reshape(states, (len(t), *problem.start.values.shape))
    given = (np.asarray(t, float), states.astype(float), [np.asarray(x, float) for x in inputs])
    values = np.array(_values(_Formulas(equation_of(problem).mesh, exprs), *given))
    return {name_of(field): values[:, k] for k, field in enumerate(fields)}


@compiled_by_size
def _values(formulas: _Formulas, t: Array, states: Array, inputs: list[Array]) -> Array:
    def at(row: Any) -> Array:
        time, state, values = row
        sample = Stencil(formulas.mesh, time, state, values, imposed=1.0)
        return jnp.stack([sample(expr, formulas.mesh.centres) for expr in formulas.exprs])

    return jax.lax.map(at, (t, states, inputs))
