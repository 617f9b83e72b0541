"""Typed access to one TOML table. Every refusal names the file, the line and the key."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import sympy as sp

from bridge_theory.errors import InputError, suggestion
from bridge_theory.reading.expressions import NUMBERS, Scope, parse
from bridge_theory.reading.text import spelled

if TYPE_CHECKING:
    from bridge_theory.reading.constants import Constants

# A count such as 100*T may miss a whole number by this fraction, through round-off in T.
_WHOLE = 1e-12


def as_text(value: Any) -> str:
    """The formula that a value stands for. A list is a vector, and a list of lists a tensor."""
    return f"vector({', '.join(map(as_text, value))})" if isinstance(value, list) else str(value)


@dataclass(frozen=True)
class Table:
    """The `values` found at the dotted `path` of the file `source`, whose content is `text`.

    A number may be a formula in the file's `constants`.
    """

    values: Mapping[str, Any]
    source: str
    path: tuple[str, ...] = ()
    text: str = ""
    constants: "Constants | None" = field(default=None, repr=False, compare=False)

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def error(self, key: str, message: str) -> InputError:
        """An error placed at `key`. The message gives the cause and then the remedy."""
        path = (*self.path, key) if key else self.path
        line = self.line(path)
        place = f"{self.source}, line {line}" if line else self.source
        return InputError(f"{place}: {'.'.join(path)}: {message}")

    def line(self, path: tuple[str, ...]) -> int | None:
        """The line of `text` on which the key at `path` is set."""
        section: tuple[str, ...] = ()
        for number, line in enumerate(self.text.split("\n"), 1):
            if header := re.match(r"\s*\[\s*([\w.]+)\s*\]\s*(#|$)", line):
                section = tuple(header[1].split("."))
                if path == section[: len(path)]:
                    return number
            elif (entry := re.match(r"""\s*["']?([\w-]+)["']?\s*=""", line)) and (
                path[: len(section) + 1] == (*section, entry[1])
            ):
                return number
        return None

    def only(self, *keys: str) -> None:
        """Refuse any key but these."""
        for key in self.values:
            if key not in keys:
                raise self.error(key, f"unknown key. {suggestion(spelled(key), keys)}")

    def get(self, key: str, example: str, default: Any = None) -> Any:
        """The raw value. Without a default, the key is required."""
        if key in self.values:
            return self.values[key]
        if default is None:
            raise self.error(key, f"missing. Add it, as in {key} = {example}.")
        return default

    def table(self, key: str) -> "Table":
        """A nested table, empty if it is absent."""
        values = self.values.get(key, {})
        if not isinstance(values, Mapping):
            header = ".".join((*self.path, key))
            raise self.error(key, f"must be a table. Start it with a line [{header}].")
        return replace(self, values=values, path=(*self.path, key))

    def scope(self, names: Mapping[str, sp.Expr] | None = None) -> Scope:
        """The file's constants, and these further `names`."""
        own = self.constants.scope if self.constants else Scope({})
        return replace(own, names={**own.names, **(names or {})})

    def as_constant(self, key: str, value: Any) -> sp.Expr:
        """`value`, found under `key`, as an exact number such as 2π."""
        if self.constants is None or self.path[:1] == ("parameters",):
            return self.as_expression(key, value, NUMBERS)
        expr = self.as_expression(key, value, self.scope())
        try:
            return self.constants.evaluated(expr, (*self.path, key) == ("control", "horizon"))
        except InputError as error:
            raise self.error(key, f"in {value!r}: {error}") from None

    def as_number(self, key: str, value: Any) -> float:
        """`value`, found under `key`, as a finite float. A constant expression will do."""
        if isinstance(value, str):
            value = float(self.as_constant(key, value))
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise self.error(key, f"{value!r} is not a number. Write one, such as 0.5.")
        if abs(value) > 1.7e308 or not math.isfinite(value):
            raise self.error(key, "is not finite in float64. Write a finite number.")
        return float(value)

    def number(self, key: str, default: float | None = None) -> float:
        """Any finite number."""
        return self.as_number(key, self.get(key, "1.0", default))

    def positive(self, key: str, default: float | None = None, remedy: str = "") -> float:
        """A number above zero."""
        value = self.number(key, default)
        if value <= 0:
            raise self.error(key, f"must be positive, not {value:.12g}. {remedy or 'Raise it.'}")
        return value

    def weight(self, key: str) -> float:
        """The weight of a built-in channel, which is 1 by default."""
        if (value := self.number(key, 1.0)) <= 0:
            raise self.error(
                key,
                f"must be positive, not {value:.12g}. To switch a channel off, drop it from "
                "model.controls. For a control that is free of cost, declare an input of weight 0.",
            )
        return value

    def as_count(self, key: str, value: Any, least: int, most: int) -> int:
        """`value`, found under `key`, as a whole number within limits."""
        number = self.as_number(key, value)
        if abs(number - round(number)) > _WHOLE * abs(number) or not least <= round(number) <= most:
            raise self.error(
                key, f"{number:.12g} is out of range. Use a whole number from {least} to {most:,}."
            )
        return round(number)

    def flag(self, key: str, default: bool) -> bool:
        """true or false."""
        value = self.values.get(key, default)
        if not isinstance(value, bool):
            raise self.error(key, f"{value!r} is not a switch. Write true or false, unquoted.")
        return value

    def as_choice(self, key: str, value: Any, options: Iterable[str]) -> str:
        """`value`, found under `key`, as one of `options`."""
        options = tuple(options)
        word = str(value).strip().lower().replace("_", "-")
        if word not in options:
            raise self.error(key, f"unknown value {value!r}. {suggestion(word, options)}")
        return word

    def choice(self, key: str, options: tuple[str, ...], default: str | None = None) -> str:
        """One of `options`."""
        example = " or ".join(f'"{option}"' for option in options)
        return self.as_choice(key, self.get(key, example, default), options)

    def as_list(self, key: str, value: Any, count: int, each: str) -> list[Any]:
        """`value`, found under `key`, as `count` entries. One entry needs no brackets."""
        entries = list(value) if isinstance(value, list | tuple) else [value]
        if len(entries) != count:
            raise self.error(
                key, f"has {len(entries)} entries but needs {count}. Give one for each {each}."
            )
        return entries

    def as_name(self, key: str, value: Any) -> str:
        """`value`, found under `key`, as a name that expressions can use."""
        name = spelled(value.strip()) if isinstance(value, str) else ""
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,63}", name):
            raise self.error(
                key,
                f"{value!r} is not a name. Start with a Latin or Greek letter, "
                "and go on with up to 63 letters, digits and underscores.",
            )
        return name

    def names(self, key: str, default: tuple[str, ...] | None = None) -> tuple[str, ...]:
        """A list of names."""
        value = self.get(key, '["phi"]' if key == "fields" else '["x", "y"]', default)
        entries = value if isinstance(value, list | tuple) else [value]
        if not entries and default != ():
            raise self.error(key, "is empty. List at least one name.")
        return tuple(self.as_name(key, entry) for entry in entries)

    def as_expression(self, key: str, value: Any, scope: Scope, rank: int | None = 0) -> sp.Expr:
        """`value`, found under `key`, parsed as mathematics of this `rank`, or of any."""
        if rank is None and isinstance(value, list) and scope.coordinates:
            value = as_text(value)
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise self.error(key, f'{value!r} is not an expression. Quote one, as in "x**2/2".')
        text = value if isinstance(value, str) else repr(self.as_number(key, value))
        try:
            return parse(text, scope, rank=rank)
        except InputError as error:
            shown = text if len(text) <= 70 else text[:67] + "..."
            raise self.error(key, f"in {shown!r}: {error}") from None

    def expression(self, key: str, scope: Scope) -> sp.Expr | None:
        """An optional expression."""
        return self.as_expression(key, self.values[key], scope) if key in self else None

    def expressions(
        self, key: str, scope: Scope, count: int, each: str
    ) -> tuple[sp.Expr, ...] | None:
        """An optional list of `count` expressions."""
        if key not in self:
            return None
        entries = self.as_list(key, self.values[key], count, each)
        return tuple(self.as_expression(key, entry, scope) for entry in entries)
