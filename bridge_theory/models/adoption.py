"""Take what a user writes in plain SymPy, and bring it into the form that problem files give.

Symbols and functions become real, `Derivative` becomes an operator, and lists become tuples.
A typed expression is lowered to real components. Doing so a second time changes nothing.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import sympy as sp
from sympy.core.function import UndefinedFunction

from bridge_theory.calculus.derivatives import (
    Call,
    Operator,
    as_call,
    derivative,
    from_call,
)
from bridge_theory.calculus.operators import (
    KEYWORDS,
    Nonlocal,
    Vector,
)
from bridge_theory.calculus.typed.building import applied, matrix_power, norm, rebuilt, squared
from bridge_theory.calculus.typed.fitting import fitted, require_real
from bridge_theory.calculus.typed.lowering import lowered
from bridge_theory.calculus.typed.nodes import (
    FieldValue,
    SquaredNorm,
    Stack,
    TraceOf,
    Typed,
    is_typed,
    noun,
    rank,
    require_one_direction,
)
from bridge_theory.errors import (
    COMPLEX,
    InputError,
)
from bridge_theory.models.declarations import Declarations, listed
from bridge_theory.models.field_types import FieldType, TypedField, is_list
from bridge_theory.models.symbols import TIME, name_of, real

_ALGEBRA = (sp.Add, sp.Mul, sp.Pow, sp.Function, sp.Max, sp.Min, sp.logic.boolalg.Boolean, sp.Tuple)
_ALLOWED: Any = (*_ALGEBRA, *KEYWORDS.values(), Vector, Typed)


class Adoption(Declarations):
    """Converts expressions, in the names that have been declared so far."""

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.vanishing: list[sp.Expr] = []  # What the auxiliary equations make zero.
        # Each typed expression, under its type and the components to which it was lowered.
        self.originals: dict[tuple[FieldType, tuple[sp.Expr, ...]], sp.Expr] = {}
        self._done: dict[sp.Basic, sp.Basic] = {}

    def reserve(self, names: Iterable[str]) -> None:
        """An expression that was accepted before may hold one of these `names`."""
        self._done.clear()
        super().reserve(names)

    def definitions(
        self, value: Any, rule: Callable[[Any], sp.Expr] | None = None
    ) -> tuple[tuple[sp.Symbol, sp.Expr], ...]:
        """Names for parts of the model. Each stands for its value in what is adopted after it."""
        found = []
        for symbol, expr in dict(value).items():
            self.key = f"definitions.{(name := name_of(symbol))}"
            expr = (rule or self.scalar)(expr)
            if name in self.called:
                raise self.error(
                    f"'{name}' is used before it is defined. Move it up, or rename it."
                )
            found.append((real(name), self.declare(name, expr)))
        return tuple(found)

    def scalar(self, value: Any) -> sp.Expr:
        """One real scalar expression."""
        return self._real(self.value(value), 0)

    def vector(self, value: Any) -> sp.Expr:
        """One real vector expression."""
        return self._real(self.value(value), 1)

    def components(self, value: Any, field: TypedField) -> tuple[sp.Expr, ...]:
        """The real components of a value of the type of `field`."""
        expr = self.value(value)
        if (len(field.components) == 1 and rank(expr) == 0) or field.type is FieldType.SCALAR:
            return (self._real(expr, 0),)
        try:
            expr, parts = fitted(expr, field.type, self.space, self.vanishing)
        except InputError as error:
            raise self.error(f"the entry of '{field.name}' {error}") from None
        self.originals[field.type, (parts := tuple(map(self._visit, parts)))] = expr
        return parts

    def scalars(self, value: Any, count: int, *, repeat: bool = False) -> tuple[sp.Expr, ...]:
        """`count` scalars. With `repeat`, one may stand for all."""
        entries = listed(value)
        if len(entries) != count and not (repeat and len(entries) == 1):
            raise self.error(
                f"has {len(entries)} entries where {count} belong. Add or remove some."
            )
        found = tuple(map(self.scalar, entries))
        return found if len(found) == count else found * count

    def value(self, value: Any) -> sp.Expr:
        """One expression of any type, not yet lowered. A list in a field model is a vector."""
        if isinstance(value, UndefinedFunction) and value.__name__ in self.known:
            return self.known[value.__name__]
        if is_list(value) and self.axes:
            is_square = isinstance(value, sp.MatrixBase) and 1 not in value.shape
            value = Stack(*map(self.value, value.tolist() if is_square else value))
        try:
            expr = None if isinstance(value, str) else sp.sympify(value, strict=True)
        except sp.SympifyError:
            expr = None
        if not isinstance(expr, sp.Expr) or expr.is_Matrix:
            raise self.error(
                f"takes a SymPy expression or a number, not a {type(value).__name__}. "
                "Expressions as text belong in a problem file."
            )
        # SymPy's own derivative of |x| brings in Im x along with its derivative.
        parts = expr.atoms(sp.im) - {each.expr for each in expr.atoms(sp.Derivative)}
        if parts and not self._has_complex_field:
            raise self.error(f"holds {parts.pop()}, which is for complex values. {COMPLEX}")
        with self.placing():
            return self._visit(expr)

    @property
    def _has_complex_field(self) -> bool:
        return any(field.type is FieldType.COMPLEX for field in self.typed.values())

    def _real(self, expr: sp.Expr, wanted: int) -> sp.Expr:
        """`expr` in the real operators. It must be real, and of the `wanted` rank."""
        if expr != 0 and rank(expr) != wanted:
            raise self.error(
                f"has {noun(rank(expr))} where {noun(wanted)} belongs. Check grad and dot."
            )
        if not is_typed(expr):
            return expr
        with self.placing():
            re, im = lowered(expr, self.space)
            require_real(im)
            self.originals[FieldType.SCALAR, (found := self._visit(re.columns[()]),)] = expr
        return found

    def _visit(self, node: sp.Basic) -> sp.Basic:
        if node not in self._done:
            self._done[node] = self._adopt(node)
        return self._done[node]

    def _adopt(self, node: sp.Basic) -> sp.Basic:
        imaginary = node.is_Symbol and node.is_real is False
        if imaginary or isinstance(node, sp.adjoint):
            raise self.error(f"holds {node}. Give its real and imaginary parts as two symbols.")
        is_complex = node is sp.I or isinstance(node, sp.conjugate | sp.arg)
        if is_complex and not self._has_complex_field:
            raise self.error(f"holds {node}, which is for complex values. {COMPLEX}")
        if isinstance(node, FieldValue):
            return self._typed_field(node.name, node)
        if isinstance(node, sp.Symbol):
            if node.name in self.typed:
                return self._typed_field(node.name, node)
            if node.name in self.known:
                return self.known[node.name]
            if node.name in self.aliases and node != real(node.name):
                return self.aliases[node.name]
            return real(self._free(node.name, called=False))
        if node in (sp.nan, sp.zoo, sp.oo, -sp.oo):
            raise self.error(f"holds {node}. Make every constant finite.")
        if node.is_Atom:
            return node
        call = as_call(node)
        if call and not (any(call.orders) and call.function.__name__ in self.known):
            return self._call(call)
        if isinstance(node, sp.Derivative):
            return self._derivative(self._visit(node.expr), map(self._visit, node.variables))
        if not isinstance(node, _ALLOWED):
            raise self.error(f"holds a {type(node).__name__}. Evaluate it first, with .doit().")
        if isinstance(node, TraceOf) and node.args[0].is_Pow:
            base, exponent = map(self._visit, node.args[0].args)
            if rank(base) == 2:
                return self._operator(node, [matrix_power(base, exponent)])
        args = [self._visit(arg) for arg in node.args]
        if isinstance(node, Operator | Typed):
            return self._operator(node, args)
        if isinstance(node, sp.Abs) and rank(args[0]):
            return norm(args[0], self.axes)
        if node.is_Pow and rank(args[0]) and args[1].is_Integer:
            half, odd = divmod(args[1], 2)  # SymPy gathers v**2 * v into v**3.
            if odd and (half < 0 or rank(args[0]) > 1):
                raise self.error(f"has an odd power of {args[0]}. Write it with dot or inner.")
            return squared(args[0], self.axes) ** half * args[0] ** odd
        if node.is_Mul:
            require_one_direction(args)
        rank(found := rebuilt(node, args))
        return found

    def _call(self, call: Call) -> sp.Expr:
        name, arguments = call.function.__name__, tuple(map(self.scalar, call.arguments))
        if name not in self.functions and name not in self.typed:
            function = sp.Function(self._free(name, called=True), real=True)
            return from_call(Call(function, call.orders, arguments))
        proper = self.functions.get(name, call.function(TIME, *self.axes))
        if [x for x in arguments if x != TIME] != list(proper.args[1:]):
            role = "a field" if name in self.fields else "it"
            raise self.error(f"has {name}{arguments}. Write {role} as {proper}.")
        return self._typed_field(name, proper) if name in self.typed else proper

    def _typed_field(self, name: str, written: sp.Expr) -> sp.Expr:
        if name not in self.typed:
            raise self.error(f"holds '{name}', which is no field of this model. Declare it.")
        if self.typed[name].type is FieldType.COMPLEX and written.is_real:
            raise self.error(
                f"'{name}' is complex, but was made real, so SymPy drops its conjugates. "
                "Create it with no assumptions."
            )
        return self.typed[name].value

    def _derivative(self, expr: sp.Expr, variables: Iterable[sp.Expr]) -> sp.Expr:
        for variable in variables:
            if variable in self.axes:
                expr = applied("diff", [expr, variable], self.axes)
            elif expr.has(Operator, Typed) or (
                variable == TIME and expr.has(*self.functions.values())
            ):
                raise self.error(f"differentiates a field along {variable}. Use the coordinates.")
            else:
                expr = derivative(expr, variable)
        return expr

    def _operator(self, node: Operator | Typed, args: Sequence[sp.Expr]) -> sp.Expr:
        if not self.axes:
            raise self.error("holds an operator, which needs a field model. Use sympy.diff.")
        if isinstance(node, Vector) and not any(map(is_typed, args)):
            return Vector(*self.scalars(args, len(self.axes)))
        if isinstance(node, SquaredNorm):
            return norm(args[0], self.axes) ** 2
        if node.keyword == "convolve" and args:
            args = [self._kernel(args[0]), *args[1:]]
        found = applied(node.keyword or Stack.keyword, args, self.axes)
        return self._visit(found) if isinstance(found, Vector) else found

    def _kernel(self, expr: sp.Expr) -> sp.Expr:
        if self.geometry.is_round:
            raise self.error(
                f"holds convolve, which a {self.geometry} domain does not have: its kernel "
                "would have to be integrated over the angles. Use a box, or an auxiliary field."
            )
        if expr.has(*self.functions.values(), Nonlocal):
            raise self.error(
                "has a kernel that is no formula in the displacement, t and the parameters. "
                "Write convolve(K, f) with the kernel first, and put the rest in f."
            )
        return expr if is_typed(expr) or rank(expr) else self.space.explicit(expr)
