"""The functions of a program, as assignments of plain SymPy expressions to safe names."""

import itertools
import re
import unicodedata
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus.overflow import without_overflow

_LONGEST_NAME = 48  # MATLAB keeps 63 characters, and a name may still gain a suffix.
_LEAST_SHARED_WORK = 3  # A repeated part with fewer operations reads better where it stands.


def call(name: str, *args: sp.Basic | int) -> sp.Expr:
    """A call of a function of the program. A name that starts with _ is a piece of syntax."""
    return sp.Function(name, real=True)(*args)


def word(name: str) -> sp.Symbol:
    """One of the program's own names."""
    return sp.Symbol(name, real=True)


def identifier(text: str) -> str:
    """A name in ASCII letters, digits and underscores, which every language takes."""
    spelled = "".join(
        letter if letter.isascii() else unicodedata.name(letter, "x").split()[-1].lower()
        for letter in unicodedata.normalize("NFKD", text)
        if not unicodedata.combining(letter)
    )
    name = re.sub(r"[^A-Za-z0-9]+", "_", spelled).strip("_")[:_LONGEST_NAME]
    return name if name[:1].isalpha() else f"v{name}"


class Names:
    """Gives each thing a name of its own, which is none of the `reserved` ones."""

    def __init__(self, reserved: Collection[str]) -> None:
        self.taken = set(reserved)
        self._given: dict[Hashable, sp.Symbol] = {}

    def of(self, key: Hashable, wish: str) -> sp.Symbol:
        """The name of `key`, which is `wish` if that is safe and free."""
        if key not in self._given:
            self._given[key] = self.new(wish)
        return self._given[key]

    def new(self, wish: str) -> sp.Symbol:
        """A name that nothing else has."""
        stem = name = identifier(wish)
        count = 1
        while name in self.taken:
            name = f"{stem}_{count}" if count > 1 else f"{stem}_"
            count += 1
        self.taken.add(name)
        return word(name)


class Scope:
    """The local quantities of one function. Their names are none of the program's `names`."""

    def __init__(self, names: Names) -> None:
        self.values: dict[sp.Symbol, sp.Expr] = {}
        self._names = names
        self._own: dict[sp.Expr, sp.Symbol] = {}

    def bind(self, name: sp.Symbol, value: sp.Expr) -> sp.Symbol:
        """Give `name` a value in this function."""
        self.values[name] = value
        return name

    def define(self, wish: str, value: sp.Expr) -> sp.Symbol:
        """A name for `value`. It keeps the one that it has."""
        if value not in self._own:
            self._own[value] = self.bind(self._unused(wish), value)
        return self._own[value]

    def lines(self, results: Sequence[sp.Expr]) -> list[tuple[sp.Symbol, sp.Expr]]:
        """The assignments that `results` need, in order, with long repeated parts named."""
        needed = self._ordered(results)
        values = [without_overflow(self.values[name]) for name in needed]
        shared, reduced = sp.cse(values, sp.numbered_symbols(cls=sp.Dummy), order="none")
        whole = dict(zip(reduced[::-1], needed[::-1], strict=True))
        written: dict[sp.Expr, sp.Expr] = {}
        for dummy, value in shared:
            value = value.xreplace(written)
            is_long = sp.count_ops(value) >= _LEAST_SHARED_WORK or _calls_a_helper(value)
            if is_long and isinstance(value, sp.Expr):
                value = self.bind(whole.get(dummy) or self._unused("part"), value)
            written[dummy] = value
        for name, value in zip(needed, reduced, strict=True):
            if written.get(value) != name:
                self.values[name] = value.xreplace(written)
        return [(name, self.values[name]) for name in self._ordered(results)]

    def _unused(self, wish: str) -> sp.Symbol:
        """The first of wish, wish_2, ... that has no value here. Other functions may use it too."""
        wishes = (f"{wish}_{k}" if k > 1 else wish for k in itertools.count(1))
        names = (self._names.of(("local", each), each) for each in wishes)
        return next(name for name in names if name not in self.values)

    def _ordered(self, results: Sequence[sp.Expr]) -> list[sp.Symbol]:
        """Each name after those that it needs. The parts of the arguments come first."""
        found: dict[sp.Symbol, None] = {}
        places = {name: place for place, name in enumerate(self.values)}

        def visit(expr: sp.Expr) -> None:
            for name in sorted(expr.free_symbols & places.keys(), key=places.__getitem__):
                if name not in found:
                    visit(self.values[name])
                    found[name] = None

        for result in results:
            visit(result)

        def is_derived(name: sp.Symbol) -> bool:
            value = self.values[name]
            is_entry = type(value).__name__ in ("_entry", "_first", "_item")
            return not is_entry or bool(value.free_symbols & places.keys())

        entries = sorted((name for name in found if not is_derived(name)), key=self._entry_key)
        return entries + [name for name in found if is_derived(name)]

    def _entry_key(self, name: sp.Symbol) -> tuple[int, int]:
        array, index = self.values[name].args[:2]
        order = {"x": 0, "state": 0, "p": 1, "costate": 1}
        return order.get(str(array), 2), int(index)


@dataclass(frozen=True)
class Routine:
    """A function that carries out `lines`, and returns each expression in `results` by its name."""

    name: str
    arguments: Sequence[sp.Symbol]
    summary: str
    lines: Sequence[tuple[sp.Symbol, sp.Expr]]
    results: dict[str, sp.Expr]


def _calls_a_helper(value: sp.Basic) -> bool:
    return any(not type(node).__name__.startswith("_") for node in value.atoms(AppliedUndef))
