"""The names that a model declares, and the attribute at which an error is placed."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from bridge_theory.calculus.geometry import Geometry
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.errors import (
    InputError,
    ModelError,
    suggestion,
)
from bridge_theory.models.field_types import TypedField, declared, is_list
from bridge_theory.models.symbols import CHANNELS, GAMMA_U, GAMMA_V, TIME, name_of, real

NAMED = (AppliedUndef, UndefinedFunction, sp.Symbol, str)
_SHARED = {symbol.name: symbol for symbol in (TIME, GAMMA_U, GAMMA_V)}


class Declarations:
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
        self.typed: dict[str, TypedField] = {}  # The fields and auxiliary fields with a type.
        self.key = ""

    def error(self, message: str, key: str = "") -> InputError:
        """An error about `key`, or else about the attribute in hand."""
        return ModelError(type(self.model).__name__, key or self.key, message)

    @contextmanager
    def placing(self) -> Iterator[None]:
        """Place an error that names no key at the attribute in hand."""
        try:
            yield
        except ModelError:
            raise
        except InputError as error:
            raise self.error(str(error)) from None

    @property
    def declared(self) -> tuple[TypedField, ...]:
        """The fields as they were declared."""
        return declared(self.typed.values(), self.fields.values())

    def convert(self, key: str, rule: Callable[[Any], Any], *, optional: bool = False) -> Any:
        """Replace one attribute by `rule` of it."""
        self.key, value = key, getattr(self.model, key)
        if value is not None or not optional:
            value = rule(value)
            object.__setattr__(self.model, key, value)
        return value

    @property
    def space(self) -> VectorCalculus:
        """The operators on the coordinates that have been declared."""
        return VectorCalculus(self.axes, geometry=self.geometry)

    def declare(self, name: str, value: sp.Expr) -> sp.Expr:
        """Make `name` mean `value`."""
        if name in self.known or name in self.reserved:
            raise self.error(f"'{name}' is already in use. Rename it.")
        self.known[name] = value
        return value

    def reserve(self, names: Iterable[str]) -> None:
        """Keep `names` out of every expression from here on."""
        self.reserved.update(names)
        if taken := self.reserved & self.known.keys():
            raise self.error(f"'{min(taken)}' has another meaning in this model. Rename it.")

    def symbols(self, value: Any, least: int = 1) -> tuple[sp.Symbol, ...]:
        """Distinct symbols, given as such or by name."""
        entries = listed(value)
        if len(entries) < least or not all(isinstance(x, sp.Symbol | str) for x in entries):
            raise self.error("must list symbols, as sympy.symbols('x y') gives.")
        return tuple(self.declare(str(x), real(str(x))) for x in entries)

    def function(self, name: str, axes: Sequence[sp.Symbol]) -> sp.Expr:
        """Declare a function of (t, *axes)."""
        self.functions[name] = self.declare(name, sp.Function(name, real=True)(TIME, *axes))
        return self.functions[name]

    def data(self, value: Any) -> tuple[sp.Expr, ...]:
        """Given functions of time and, in a field model, of the place."""
        if not all(isinstance(entry, NAMED) for entry in listed(value)):
            raise self.error("must list functions, as sympy.Function('a')(t, x, y) gives.")
        return tuple(self.function(name_of(entry), self.axes) for entry in listed(value))

    def channels(self, value: Any) -> tuple[str, ...]:
        """The control channels, in their standard order."""
        for entry in listed(value):
            if entry not in CHANNELS:
                raise self.error(f"'{entry}' is no channel. {suggestion(str(entry), CHANNELS)}")
        return tuple(channel for channel in CHANNELS if channel in listed(value))

    def _free(self, name: str, called: bool) -> str:
        clash = name in self.known or self.called.setdefault(name, called) != called
        if clash or name in self.reserved:
            raise self.error(f"'{name}' has another meaning in this model. Rename it.")
        return name


def listed(value: Any) -> list[Any]:
    """The entries of a sequence, or a single value as one entry."""
    return list(value) if is_list(value) or isinstance(value, dict) else [value]
