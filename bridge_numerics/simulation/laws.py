"""Feedback laws as compiled code calls them: (t, states) → control, (copies, m).

Our own law is traced. Any other function stays in Python, and is reached by a callback.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.discretise.task import Task
from bridge_numerics.errors import SolveError
from bridge_numerics.feedback.law import Law, fits, real_array
from bridge_numerics.problem import Problem
from bridge_numerics.simulation.arguments import packed, shown_shape
from bridge_theory.errors import InputError

# The stiff solver gets a function's Jacobian for up to so many unknowns, each of which costs a call
# in every step. It keeps its order without, but then resolves the feedback's own rate.
_MOST_DIFFERENCED = 64
_DIFFERENCE = np.finfo(float).eps ** 0.5


class Traced(eqx.Module):
    """A `law` of our own."""

    law: Law

    def __call__(self, t: Array, states: Array) -> Array:
        return self.law(t, states, jnp)


@dataclass
class _Caller:
    """Calls a user's function, and keeps what it raises, since that cannot pass compiled code."""

    function: Callable[[float, np.ndarray], Any]
    problem: Problem
    task: Task
    shape: tuple[int, ...]
    error: BaseException | None = None
    not_finite_at: float | None = None

    def control(self, t: float, states: np.ndarray) -> np.ndarray:
        values = real_array(self.function(t, states.reshape(self.task.layout.shape).copy()))
        if values is None or not fits(values, self.shape):
            found = "no real numbers" if values is None else f"shape {list(values.shape)}"
            raise InputError(
                f"control: the function returns {found} at t = {t:.4g}. Let it return numbers of "
                f"shape {list(self.shape)}, as run.control[k] has."
            )
        if not np.isfinite(values).all():
            raise OverflowError
        return packed(self.problem, self.task, values.reshape(1, *self.shape))[0]

    def guarded(self, row: np.ndarray) -> np.ndarray:
        """The control for the row (t, states). NaN makes the solver try a shorter step."""
        if self.error is None and np.isfinite(row).all():
            try:
                return self.control(float(row[0]), row[1:]).ravel()
            except OverflowError:
                self.not_finite_at = row[0]
            except BaseException as error:
                self.error = error
        return np.full(len(self.task.initial) * len(self.task.system.weights), np.nan)


_callers: dict[int, _Caller] = {}
_keys = count()


class Called(eqx.Module):
    """The function that has this `key`. As that is a number, all functions share compiled code."""

    key: Any
    shape: tuple[int, int] = eqx.field(static=True)

    def __call__(self, t: Array, states: Array) -> Array:
        t, x = jax.lax.stop_gradient((t, states.ravel()))
        control = self._called(t, x)
        if x.size > _MOST_DIFFERENCED:
            return control

        @jax.custom_jvp
        def with_slope(key: Array, t: Array, control: Array, x: Array) -> Array:
            return control

        @with_slope.defjvp
        def slope(point: Any, tangents: Any) -> tuple[Array, Array]:
            key, t, control, x = point
            steps = _DIFFERENCE * jnp.where(x != 0, abs(x), jnp.where(x.any(), abs(x).max(), 1))
            moved = jax.vmap(Called(key, self.shape)._called, (None, 0))(t, x + jnp.diag(steps))
            return control, jnp.tensordot(tangents[3] / steps, jnp.nan_to_num(moved - control), 1)

        return with_slope(self.key, t, control, states.ravel())

    def _called(self, t: Array, x: Array) -> Array:
        # Doubles travel as bits, since the callback's thread may be in single precision.
        bits = jax.lax.bitcast_convert_type(jnp.append(t, x), jnp.uint32)
        result = jax.ShapeDtypeStruct((self.shape[0] * self.shape[1], 2), jnp.uint32)
        bits = jax.pure_callback(_call, result, self.key, bits, vmap_method="expand_dims")
        return jax.lax.bitcast_convert_type(bits, jnp.float64).reshape(self.shape)


def _call(key: Array, bits: Array) -> np.ndarray:
    caller, rows = _callers[np.asarray(key).item()], np.array(bits).view(float)[..., 0]
    return np.apply_along_axis(caller.guarded, -1, rows)[..., None].copy().view(np.uint32)


@contextmanager
def called(function: Callable[..., Any], problem: Problem, task: Task) -> Iterator[Called]:
    """`function` as a law. Whatever it has raised is raised again when the block ends."""
    key, caller = next(_keys), _Caller(function, problem, task, shown_shape(problem, task))
    _callers[key] = caller
    try:
        if np.isfinite(caller.guarded(np.append(0.0, task.initial))).all():
            yield Called(np.uint32(key), (len(task.initial), len(task.system.weights)))
        else:
            raise SolveError("the control is undefined at the start.")
    except SolveError as failure:
        if caller.error is None:
            hint = (
                "A function that switches back and forth stalls it too: smooth it, or raise rtol."
            )
            if caller.not_finite_at is not None:
                hint = f"The function's value is not finite at t = {caller.not_finite_at:.4g}."
            raise SolveError(f"{failure} {hint}") from None
    finally:
        del _callers[key]
    if caller.error is not None:
        raise caller.error
