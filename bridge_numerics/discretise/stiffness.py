"""The size of the drift's Jacobian on each mode, from its response to random signs."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled_for_few_calls
from bridge_numerics.discretise.system import System

_PROBES = 16


def jacobian_sizes(
    system: System, t: float, states: np.ndarray, unit: np.ndarray | None = None
) -> np.ndarray:
    """The root mean square of each row of ∂b/∂x, in the system's modes, for each of `states`.

    A row mixes the variables, each of which is measured in its `unit`.
    """
    unit = np.ones(states.shape[1]) if unit is None else unit
    return np.nan_to_num(probed(system, t, states, unit)[0], posinf=0)


def probed(system: System, t: float, states: np.ndarray, unit: np.ndarray) -> list[np.ndarray]:
    """Those sizes, and the amplitudes of `states` in the same modes."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, states.shape[1]))
    return list(map(np.asarray, _probed(system, np.float64(t), states, signs, unit)))


@compiled_for_few_calls
@partial(jax.vmap, in_axes=(None, None, 0, None, None))
def _probed(system: System, t: Array, x: Array, signs: Array, unit: Array) -> tuple[Array, Array]:
    basis, jacobian = system.basis, jax.linearize(partial(system.drift, t), x)[1]

    def response(sign: Array) -> Array:
        return basis.forward(jacobian(unit * basis.backward(sign)) / unit)

    return jnp.sqrt(jnp.mean(jax.lax.map(response, signs) ** 2, axis=0)), basis.forward(x)
