"""What a number in a problem file may name: parameters, definitions and a fixed horizon T."""

from functools import cached_property

import sympy as sp

from bridge_theory.errors import InputError
from bridge_theory.models.symbols import HORIZON, real
from bridge_theory.reading.expressions import Scope
from bridge_theory.reading.horizon import names_horizon, read_horizon
from bridge_theory.reading.parameters import Normal, read_parameters
from bridge_theory.reading.table import Table, as_text
from bridge_theory.reading.text import spelled


class Constants:
    """The constants of the file whose top table is `root`. Nothing is read until it is needed."""

    def __init__(self, root: Table) -> None:
        self._root = Table(root.values, root.source, (), root.text, self)

    @cached_property
    def scope(self) -> Scope:
        """Each as a symbol. A definition is read where it is used, since it may hold more."""
        names = {name: real(name) for name in self._parameters}
        horizon = {"T": HORIZON} if names_horizon(self._root) else {}
        texts = self._root.table("definitions").values.items()
        return Scope(names | horizon, definitions={spelled(name): as_text(x) for name, x in texts})

    def evaluated(self, expr: sp.Expr, is_horizon: bool = False) -> sp.Expr:
        """`expr` with each symbol's value, as the decimal that was written."""
        values = {x: self._value(x.name, is_horizon) for x in sp.ordered(expr.free_symbols)}
        # Floats show first whether it is finite, since an exact power might never be computed.
        rough = expr.xreplace({x: sp.Float(value) for x, value in values.items()})
        if values and not (rough.is_real and abs(rough) < sp.Float("1.7e308")):
            raise InputError("it is not a finite real number at these parameters. Change them.")
        if any(power.exp.free_symbols for power in expr.atoms(sp.Pow)):
            return sp.Rational(repr(float(rough)))
        return expr.xreplace({x: sp.Rational(repr(value)) for x, value in values.items()})

    @cached_property
    def _parameters(self) -> dict[str, float | Normal]:
        return read_parameters(self._root.table("parameters"))

    def _value(self, name: str, is_horizon: bool) -> float:
        value = self._parameters.get(name)
        if isinstance(value, Normal):
            raise InputError(f"'{name}' is drawn at random. Use a parameter with a fixed value.")
        if value is not None:
            return value
        if is_horizon:
            raise InputError("T is the horizon itself. Declare T under [parameters], or remove it.")
        if (horizon := read_horizon(self._root.table("control")).fixed) is None:
            raise InputError(
                "T is the horizon, which is not fixed, and this must be one number. Write a cost "
                "that depends on T in running_cost or terminal_cost."
            )
        return horizon
