"""Take what a user writes in plain SymPy, and bring it into the form that problem files give.

Symbols and functions become real, `Derivative` becomes an operator, and lists become tuples.
Doing so a second time changes nothing.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from bridge_theory.calculus.derivatives import (
    Call,
    Operator,
    as_call,
    derivative,
    from_call,
    rebuild,
)
from bridge_theory.calculus.geometry import Geometry
from bridge_theory.calculus.operators import (
    KEYWORDS,
    Dot,
    Nonlocal,
    Partial,
    Shape,
    Vector,
    is_vector,
)
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.errors import (
    COMPLEX,
    InputError,
    ModelError,
    suggestion,
)
from bridge_theory.models.symbols import CHANNELS, GAMMA_U, GAMMA_V, TIME, name_of, real

NAMED = (AppliedUndef, UndefinedFunction, sp.Symbol, str)
_SHARED = {symbol.name: symbol for symbol in (TIME, GAMMA_U, GAMMA_V)}
_ALGEBRA = (sp.Add, sp.Mul, sp.Pow, sp.Function, sp.Max, sp.Min, sp.logic.boolalg.Boolean, sp.Tuple)
_ALLOWED: Any = (*_ALGEBRA, *KEYWORDS.values(), Vector)


class Adoption:
    """Converts the attributes of one frozen model in place, and names them in its errors."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.known: dict[str, sp.Expr] = dict(_SHARED)
        self.fields: dict[str, sp.Expr] = {}
        self.functions: dict[str, sp.Expr] = {}  # Fields, data and inputs.
        self.axes: tuple[sp.Symbol, ...] = ()
        self.geometry = Geometry.CARTESIAN
        self.reserved: set[str] = set()
        self.called: dict[str, bool] = {}
        self.aliases: dict[str, sp.Expr] = {}  # Meanings that a real symbol of that name overrides.
        self.key = ""
        self._done: dict[sp.Basic, sp.Basic] = {}

    def error(self, message: str, key: str = "") -> InputError:
        """An error about `key`, or else about the attribute in hand."""
        return ModelError(type(self.model).__name__, key or self.key, message)

    def convert(self, key: str, rule: Callable[[Any], Any], *, optional: bool = False) -> Any:
        """Replace one attribute by `rule` of it."""
        self.key, value = key, getattr(self.model, key)
        if value is not None or not optional:
            value = rule(value)
            object.__setattr__(self.model, key, value)
        return value

    def reserve(self, names: Iterable[str]) -> None:
        """Keep `names` out of every expression from here on."""
        self.reserved.update(names)
        self._done.clear()
        if taken := self.reserved & self.known.keys():
            raise self.error(f"'{min(taken)}' has another meaning in this model. Rename it.")

    def symbols(self, value: Any, least: int = 1) -> tuple[sp.Symbol, ...]:
        """Distinct symbols, given as such or by name."""
        entries = listed(value)
        if len(entries) < least or not all(isinstance(x, sp.Symbol | str) for x in entries):
            raise self.error("must list symbols, as sympy.symbols('x y') gives.")
        return tuple(self.declare(str(x), real(str(x))) for x in entries)

    def unknowns(self, value: Any) -> tuple[sp.Expr, ...]:
        """Fields of (t, *axes), each given as a function, a symbol or a name."""
        for entry in listed(value) or [None]:
            if not isinstance(entry, NAMED):
                raise self.error("must list functions, as sympy.Function('phi')(t, x, y) gives.")
            name = name_of(entry)
            self.fields[name] = self.function(name, self.axes)
            self.reserve([f"Lambda_{name}"])
        return tuple(self.scalar(self.fields.get(str(x), x)) for x in listed(value))

    def function(self, name: str, axes: Sequence[sp.Symbol]) -> sp.Expr:
        """Declare a function of (t, *axes)."""
        self.functions[name] = self.declare(name, sp.Function(name, real=True)(TIME, *axes))
        return self.functions[name]

    def data(self, value: Any) -> tuple[sp.Expr, ...]:
        """Given functions of time and, in a field model, of the place."""
        if not all(isinstance(entry, NAMED) for entry in listed(value)):
            raise self.error("must list functions, as sympy.Function('a')(t, x, y) gives.")
        return tuple(self.function(name_of(entry), self.axes) for entry in listed(value))

    def definitions(self, value: Any) -> tuple[tuple[sp.Symbol, sp.Expr], ...]:
        """Names for parts of the model. Each stands for its value in what is adopted after it."""
        found = []
        for symbol, expr in dict(value).items():
            self.key = f"definitions.{(name := name_of(symbol))}"
            expr = self.scalar(expr)
            if name in self.called:
                raise self.error(
                    f"'{name}' is used before it is defined. Move it up, or rename it."
                )
            found.append((real(name), self.declare(name, expr)))
        return tuple(found)

    def channels(self, value: Any) -> tuple[str, ...]:
        """The control channels, in their standard order."""
        for entry in listed(value):
            if entry not in CHANNELS:
                raise self.error(f"'{entry}' is no channel. {suggestion(str(entry), CHANNELS)}")
        return tuple(channel for channel in CHANNELS if channel in listed(value))

    def scalar(self, value: Any) -> sp.Expr:
        """One scalar expression."""
        return self._directed(self._expression(value), False)

    def scalars(self, value: Any, count: int, *, repeat: bool = False) -> tuple[sp.Expr, ...]:
        """`count` scalars. With `repeat`, one may stand for all."""
        entries = listed(value)
        if len(entries) != count and not (repeat and len(entries) == 1):
            raise self.error(
                f"has {len(entries)} entries where {count} belong. Add or remove some."
            )
        found = tuple(map(self.scalar, entries))
        return found if len(found) == count else found * count

    def vectors(self, value: Any) -> tuple[sp.Expr, ...]:
        """One vector for each field, or one for all. A vector may be a list of components."""
        entries, count = listed(value), len(self.fields)
        nested = any(_is_list(x) or is_vector(self._expression(x)) for x in entries)
        if not nested and not (len(entries) == count and all(x == 0 for x in entries)):
            entries = [entries]
        if len(entries) not in (1, count):
            raise self.error(f"has {len(entries)} vectors. Give one, or one for each field.")
        found = tuple(
            Vector(*self.scalars(x, len(self.axes)))
            if _is_list(x)
            else self._directed(self._expression(x), True)
            for x in entries
        )
        return found * (count // len(found))

    def declare(self, name: str, value: sp.Expr) -> sp.Expr:
        """Make `name` mean `value`."""
        if name in self.known or name in self.reserved:
            raise self.error(f"'{name}' is already in use. Rename it.")
        self.known[name] = value
        return value

    def _expression(self, value: Any) -> sp.Expr:
        if isinstance(value, UndefinedFunction) and value.__name__ in self.functions:
            return self.functions[value.__name__]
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
        if parts := expr.atoms(sp.im) - {each.expr for each in expr.atoms(sp.Derivative)}:
            raise self.error(f"holds {parts.pop()}, which is for complex values. {COMPLEX}")
        return self._visit(expr)

    def _visit(self, node: sp.Basic) -> sp.Basic:
        if node not in self._done:
            self._done[node] = self._adopt(node)
        return self._done[node]

    def _adopt(self, node: sp.Basic) -> sp.Basic:
        imaginary = node.is_Symbol and node.is_real is False
        if imaginary or isinstance(node, sp.conjugate | sp.adjoint | sp.arg):
            raise self.error(f"holds {node}, which is for complex values. {COMPLEX}")
        if isinstance(node, sp.Symbol):
            if node.name in self.known:
                return self.known[node.name]
            if node.name in self.aliases and node != real(node.name):
                return self.aliases[node.name]
            return real(self._free(node.name, called=False))
        if node in (sp.I, sp.nan, sp.zoo, sp.oo, -sp.oo):
            raise self.error(f"holds {node}. A model is real and finite.")
        if node.is_Atom:
            return node
        call = as_call(node)
        if call and (call.function.__name__ not in self.functions or not any(call.orders)):
            return self._call(call)
        if isinstance(node, sp.Derivative):
            return self._derivative(self._visit(node.expr), map(self._visit, node.variables))
        if not isinstance(node, _ALLOWED):
            raise self.error(f"holds a {type(node).__name__}. Evaluate it first, with .doit().")
        args = [self._visit(arg) for arg in node.args]
        if isinstance(node, Operator):
            return self._operator(node, args)
        if is_vector(args[0]) and (isinstance(node, sp.Abs) or (node.is_Pow and args[1].is_even)):
            return Dot(args[0], args[0]) ** (args[1] / 2 if node.is_Pow else sp.S.Half)
        allowed = (0, len(args)) if node.is_Add else (0, 1) if node.is_Mul else (0,)
        if sum(map(is_vector, args)) not in allowed:
            raise self.error("uses a vector as a scalar. Write grad(f)**2 or dot(a, b).")
        return rebuild(node, args)

    def _call(self, call: Call) -> sp.Expr:
        name, arguments = call.function.__name__, tuple(map(self.scalar, call.arguments))
        if name not in self.functions:
            function = sp.Function(self._free(name, called=True), real=True)
            return from_call(Call(function, call.orders, arguments))
        if [x for x in arguments if x != TIME] != list(self.functions[name].args[1:]):
            role = "a field" if name in self.fields else "it"
            raise self.error(f"has {name}{arguments}. Write {role} as {self.functions[name]}.")
        return self.functions[name]

    def _derivative(self, expr: sp.Expr, variables: Iterable[sp.Expr]) -> sp.Expr:
        for variable in variables:
            if variable in self.axes:
                expr = Partial(self._directed(expr, False), variable)
            elif expr.has(Operator) or (variable == TIME and expr.has(*self.functions.values())):
                raise self.error(f"differentiates a field along {variable}. Use the coordinates.")
            else:
                expr = derivative(expr, variable)
        return expr

    def _operator(self, node: Operator, args: Sequence[sp.Expr]) -> sp.Expr:
        if not self.axes:
            raise self.error("holds an operator, which needs a field model. Use sympy.diff.")
        if len(args) != (count := node.arity(len(self.axes))):
            raise self.error(f"gives {type(node).__name__} {len(args)} values, not {count}.")
        return node.func(*(self._operand(arg, node.shape_of(k)) for k, arg in enumerate(args)))

    def _operand(self, expr: sp.Expr, shape: Shape) -> sp.Expr:
        expr = self._directed(expr, shape is Shape.VECTOR)
        if shape is not Shape.KERNEL:
            return expr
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
        return VectorCalculus(self.axes).explicit(expr)

    def _directed(self, expr: sp.Expr, vector: bool) -> sp.Expr:
        if expr != 0 and is_vector(expr) != vector:
            found, wanted = ("scalar", "vector") if vector else ("vector", "scalar")
            raise self.error(f"has a {found} where a {wanted} belongs. Check grad and dot.")
        return expr

    def _free(self, name: str, called: bool) -> str:
        clash = name in self.known or self.called.setdefault(name, called) != called
        if clash or name in self.reserved:
            raise self.error(f"'{name}' has another meaning in this model. Rename it.")
        return name


def listed(value: Any) -> list[Any]:
    """The entries of a sequence, or a single value as one entry."""
    return list(value) if _is_list(value) else [value]


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable | sp.MatrixBase) and not isinstance(value, str | type)
