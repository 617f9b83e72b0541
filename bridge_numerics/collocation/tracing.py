"""A JAX function as CasADi expressions, by reading its trace.

A grid's stencils are written once, in JAX. This lets IPOPT solve those very equations.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import casadi
import jax
import numpy as np
from jax.extend.core import Literal

_SAME_NAME = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh"),
    *("acosh", "atanh", "exp", "expm1", "log", "log1p", "sqrt", "sign", "erf"),
)
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(casadi, name) for name in _SAME_NAME},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow")},
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
    "add_any": operator.add,
    "div": operator.truediv,
    "abs": casadi.fabs,
    "max": casadi.fmax,
    "min": casadi.fmin,
    "square": lambda x: x**2,
    "rsqrt": lambda x: x**-0.5,
    "erfc": lambda x: 1 - casadi.erf(x),
    "select_n": lambda which, no, yes: casadi.if_else(which, yes, no),
}
# These only move entries about, so they can be applied to the entries' numbers.
_REARRANGING = (
    *("broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze"),
    *("stack", "tile", "transpose", "unstack"),
)
# The second operand of these holds indices.
_INDEXED = ("gather", "scatter", "scatter-add")
_IDENTITIES = ("convert_element_type", "copy", "optimization_barrier", "stop_gradient")


class UntraceableError(NotImplementedError):
    """The function uses an operation that has no counterpart here, such as a Fourier transform."""


class _Symbolic(NamedTuple):
    """An array whose `entries` are a CasADi column, in row-major order."""

    entries: casadi.SX
    shape: tuple[int, ...]


def traced(function: Callable[..., Any], *arguments: casadi.SX) -> list[casadi.SX]:
    """The flat results of `function`. Each argument is a vector."""
    inputs = [_Symbolic(each, (each.numel(),)) for each in arguments]
    trace = jax.make_jaxpr(function)(*(np.zeros(each.shape) for each in inputs))
    return [_symbolic(result).entries for result in _evaluated(trace, inputs)]


def _evaluated(closed: Any, inputs: Sequence[Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))

    def value(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        results = _applied(equation, list(map(value, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(value, jaxpr.outvars))


def _applied(equation: Any, operands: list[Any]) -> Sequence[Any]:
    name, options = equation.primitive.name, equation.params
    if name in ("jit", "pjit", "custom_jvp_call"):
        return _evaluated(options.get("jaxpr") or options["call_jaxpr"], operands)
    if not any(isinstance(each, _Symbolic) for each in operands):
        return _bound(equation, operands)
    if name in _IDENTITIES:
        return operands
    indices = [operands.pop(1)] if name in _INDEXED else []
    if any(isinstance(each, _Symbolic) for each in indices):
        raise UntraceableError(name)
    arrays, shape = list(map(_symbolic, operands)), equation.outvars[0].aval.shape
    if name == "scatter-add":
        return [_scatter_added(equation, *arrays, *indices)]
    if name in (*_REARRANGING, *_INDEXED):
        entries, counts = (
            casadi.vertcat(*(x.entries for x in arrays)),
            [x.entries.numel() for x in arrays],
        )
        numbers = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        first, *others = (each.reshape(x.shape) for each, x in zip(numbers, arrays, strict=True))
        moved = _bound(equation, [first, *indices, *others])
        return [_taken(entries, np.asarray(each)) for each in moved]
    if name == "reduce_sum":
        axes = list(options["axes"])
        summed = np.moveaxis(_numbers(arrays[0]), axes, range(len(axes))).reshape(-1, *shape)
        terms = (_taken(arrays[0].entries, each).entries for each in summed)
        return [_Symbolic(reduce(operator.add, terms), shape)]
    columns = [_taken(x.entries, np.broadcast_to(_numbers(x), shape)).entries for x in arrays]
    if name == "integer_pow":
        return [_Symbolic(columns[0] ** options["y"], shape)]
    if name not in _ELEMENTWISE:
        raise UntraceableError(name)
    return [_Symbolic(_ELEMENTWISE[name](*columns), shape)]


def _scatter_added(equation: Any, base: _Symbolic, terms: _Symbolic, indices: Any) -> _Symbolic:
    """The transpose of the operation tells to which entry each of the `terms` is added."""

    def added(values: Any) -> Any:
        return _bound(equation, [np.zeros(base.shape), indices, values])[0]

    (targets,) = jax.vjp(added, np.zeros(terms.shape))[1](1.0 * _numbers(base))
    count, rows = terms.entries.numel(), np.ravel(targets).astype(int).tolist()
    pattern = casadi.Sparsity.triplet(base.entries.numel(), count, rows, list(range(count)))
    return _Symbolic(base.entries + casadi.DM(pattern, 1.0) @ terms.entries, base.shape)


def _bound(equation: Any, operands: list[Any]) -> Sequence[Any]:
    """The operation itself, on numbers."""
    results = equation.primitive.bind(*operands, **equation.params)
    return results if equation.primitive.multiple_results else [results]


def _symbolic(value: Any) -> _Symbolic:
    if isinstance(value, _Symbolic):
        return value
    return _Symbolic(casadi.SX(casadi.DM(np.asarray(value, float).ravel())), np.shape(value))


def _numbers(array: _Symbolic) -> np.ndarray:
    return np.arange(array.entries.numel()).reshape(array.shape)


def _taken(entries: casadi.SX, numbers: np.ndarray) -> _Symbolic:
    return _Symbolic(entries[numbers.ravel().tolist(), 0], numbers.shape)
