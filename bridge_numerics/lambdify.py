"""The one place where SymPy expressions become array functions, or CasADi expressions."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache, reduce
from typing import Any

import numpy as np
import sympy as sp

from bridge_theory.calculus.overflow import without_overflow

_WHERE, _GATE, _LESS, _LESS_EQUAL, _MAXIMUM, _MINIMUM, _STEP, _ERF, _ERFC = sp.symbols(
    "where_ gate_ less_ less_equal_ maximum_ minimum_ step_ erf_ erfc_", cls=sp.Function
)


class Formula:
    """Expressions as a function of groups of symbols. Build one with `lambdify`.

    Each argument is an array for a lone symbol, and a sequence of arrays for a group. The results
    are broadcast against the arguments and stacked along a new first axis.
    """

    def __init__(self, exprs: tuple[sp.Expr, ...], groups: tuple[Any, ...], backend: str) -> None:
        self._grouped = [isinstance(group, tuple) for group in groups]
        symbols = [symbol for group in groups for symbol in _members(group)]
        # Users' names never reach the generated source.
        safe = {symbol: sp.Symbol(f"a{index}", real=True) for index, symbol in enumerate(symbols)}
        bodies = [_evaluable(renamed(sp.sympify(expr, strict=True), safe)) for expr in exprs]
        if unbound := sp.Tuple(*bodies).free_symbols - set(safe.values()):
            raise ValueError(f"no argument is given for {sorted(map(str, unbound))}")
        self._xp, namespace = _backend(backend)
        self._function = sp.lambdify(
            list(safe.values()), bodies, [namespace, backend], cse=True, docstring_limit=0
        )

    def __call__(self, *groups: Any) -> Any:
        results, shape = self._evaluate(groups)
        return self._xp.stack(results) if results else self._xp.zeros((0, *shape))

    def each(self, *groups: Any) -> list[Any]:
        """The results, not stacked. XLA vectorises a loop only if nothing in it is stacked."""
        return self._evaluate(groups)[0]

    def _evaluate(self, groups: tuple[Any, ...]) -> tuple[list[Any], tuple[int, ...]]:
        xp = self._xp
        values = [
            xp.asarray(value, dtype=float)
            for group, grouped in zip(groups, self._grouped, strict=True)
            for value in (group if grouped else (group,))
        ]
        shape = np.broadcast_shapes(*(value.shape for value in values))
        results = [xp.asarray(result, dtype=float) for result in self._function(*values)]
        return [xp.broadcast_to(result, shape) for result in results], shape


def lambdify(exprs: Sequence[sp.Expr], *groups: Any, backend: str = "jax") -> Formula:
    """Compile `exprs` for "jax" or "numpy". Each group is a symbol or a sequence of symbols.

    Equal expressions give the identical `Formula`, so JAX reuses what it has compiled for them.
    """
    frozen = tuple(group if isinstance(group, sp.Basic) else tuple(group) for group in groups)
    return _cached(tuple(exprs), frozen, backend)


def lambdify_law(law: sp.Lambda, backend: str = "jax") -> Callable[..., Any]:
    """A scalar `sympy.Lambda` as a function of arrays."""
    formula = lambdify([law.expr], *law.variables, backend=backend)
    return lambda *values: formula(*values)[0]


def renamed(expr: sp.Expr, names: Mapping[Any, sp.Expr]) -> sp.Expr:
    """`expr.xreplace`(names), without SymPy's slow search for the order of an extremum's terms."""

    @cache
    def rebuilt(node: sp.Basic) -> sp.Basic:
        if node in names or not node.has(sp.Max, sp.Min):
            return node.xreplace(names)
        options = {"evaluate": False} if isinstance(node, sp.Max | sp.Min) else {}
        return node.func(*map(rebuilt, node.args), **options)

    return rebuilt(expr)


def to_casadi(exprs: Sequence[sp.Expr], values: Mapping[sp.Expr, Any]) -> Any:
    """`exprs` as a CasADi column. `values` has a CasADi scalar for each symbol in them."""
    import casadi

    functions = _casadi_functions()

    @cache
    def translated(node: sp.Expr) -> Any:
        if node in values:
            return casadi.SX(values[node])
        if not node.args:
            return casadi.SX(float(node))
        arguments = map(translated, node.args)
        if node.is_Add or node.is_Mul:
            return reduce(operator.add if node.is_Add else operator.mul, arguments)
        return functions[type(node).__name__](*arguments)

    return casadi.vertcat(casadi.SX(0, 1), *(translated(_evaluable(expr)) for expr in exprs))


_cached = lru_cache(maxsize=1024)(Formula)


def _members(group: Any) -> tuple[sp.Symbol, ...]:
    return group if isinstance(group, tuple) else (group,)


def _evaluable(expr: sp.Expr) -> sp.Expr:
    return _array_safe(without_overflow(expr))


def _array_safe(expr: sp.Basic) -> sp.Expr:
    """Rewrite what SymPy's printers translate wrongly, or with NaN gradients."""
    if expr.is_Rational and max(abs(expr.p), expr.q) >= 2**31:
        return sp.Float(expr, 17)
    if not expr.args:
        return expr
    if isinstance(expr, sp.DiracDelta):  # Zero almost everywhere.
        return sp.S.Zero
    if isinstance(expr, sp.Derivative) and isinstance(expr.expr, sp.sign):
        return sp.S.Zero
    if isinstance(expr, sp.Piecewise):
        return _piecewise(expr.args)
    args = [_array_safe(arg) for arg in expr.args]
    if isinstance(expr, sp.Max | sp.Min):
        return reduce(_MAXIMUM if isinstance(expr, sp.Max) else _MINIMUM, args)
    special = {sp.Heaviside: _STEP, sp.erf: _ERF, sp.erfc: _ERFC}
    return special.get(type(expr), expr.func)(*args)


def _piecewise(pieces: Sequence[Any]) -> sp.Expr:
    """Nested selections. A branch sees gated inputs, which carry no gradient where it is unused."""
    if not pieces:
        return sp.nan
    value, condition = pieces[0]
    if condition is sp.true:
        return _array_safe(value)
    chosen = _indicator(condition)

    def gated(branch: sp.Expr, active: sp.Expr) -> sp.Expr:
        return branch.xreplace({symbol: _GATE(active, symbol) for symbol in branch.free_symbols})

    return _WHERE(
        chosen, gated(_array_safe(value), chosen), gated(_piecewise(pieces[1:]), 1 - chosen)
    )


def _indicator(condition: sp.Basic) -> sp.Expr:
    """1 where `condition` holds and 0 elsewhere."""
    if condition in (sp.true, sp.false):
        return sp.Integer(int(bool(condition)))
    if isinstance(condition, sp.Eq | sp.Ne):
        left, right = map(_array_safe, condition.args)
        differ = _LESS(left, right) + _LESS(right, left)
        return differ if isinstance(condition, sp.Ne) else 1 - differ
    if isinstance(condition, sp.Rel):
        compare = _LESS if isinstance(condition, sp.Lt | sp.Gt) else _LESS_EQUAL
        return compare(_array_safe(condition.lts), _array_safe(condition.gts))
    parts = [_indicator(arg) for arg in condition.args]
    if isinstance(condition, sp.Not):
        return 1 - parts[0]
    if isinstance(condition, sp.ITE):
        return _WHERE(*parts)
    return reduce(_MINIMUM if isinstance(condition, sp.And) else _MAXIMUM, parts)


def _backend(name: str) -> tuple[Any, dict[str, Callable[..., Any]]]:
    xp: Any
    if name == "jax":
        import jax.numpy as xp
        from jax.lax import stop_gradient
        from jax.scipy import special

        def gate(active: Any, value: Any) -> Any:
            return xp.where(active > 0, value, stop_gradient(value))
    else:
        from scipy import special  # type: ignore[no-redef]

        xp = np

        def gate(active: Any, value: Any) -> Any:
            return value

    return xp, {
        "where_": lambda chosen, value, otherwise: xp.where(chosen > 0, value, otherwise),
        "gate_": gate,
        "less_": lambda left, right: xp.where(left < right, 1.0, 0.0),
        "less_equal_": lambda left, right: xp.where(left <= right, 1.0, 0.0),
        "maximum_": xp.maximum,
        "minimum_": xp.minimum,
        "step_": lambda x, at_zero: xp.where(x > 0, 1.0, xp.where(x < 0, 0.0, at_zero)),
        "erf_": lambda x: special.erf(1.0 * x),
        "erfc_": lambda x: special.erfc(1.0 * x),
    }


@cache
def _casadi_functions() -> dict[str, Callable[..., Any]]:
    import casadi

    same = ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "exp", "log", "sign")
    same_hyperbolic = ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
    return {name: getattr(casadi, name) for name in (*same, *same_hyperbolic)} | {
        "Pow": operator.pow,
        "Abs": casadi.fabs,
        "cot": lambda x: 1 / casadi.tan(x),
        "sec": lambda x: 1 / casadi.cos(x),
        "csc": lambda x: 1 / casadi.sin(x),
        "where_": casadi.if_else,
        "gate_": lambda active, value: casadi.if_else(active, value, 0),
        "less_": operator.lt,
        "less_equal_": operator.le,
        "maximum_": casadi.fmax,
        "minimum_": casadi.fmin,
        "step_": lambda x, at_zero: (x > 0) + at_zero * (x == 0),
        "erf_": casadi.erf,
        "erfc_": lambda x: 1 - casadi.erf(x),
    }
