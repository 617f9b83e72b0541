"""The results of a derivation as a program reads them, by name."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import sympy as sp

from bridge_theory.derivation.results import Results, Statement, rows
from bridge_theory.derivation.system import OptimalitySystem
from bridge_theory.errors import suggestion
from bridge_theory.latex.text import Text
from bridge_theory.notation import spelling
from bridge_theory.notation.results import TypedResults
from bridge_theory.vetting import Vetting


class Equation:
    """One result. `sympy` and `latex` hold right-hand sides, as a list if there is one per unknown.

    A result for the whole system, such as `hamiltonian` or `hjb`, is a single expression.
    """

    def __init__(self, name: str, source: Results, system: OptimalitySystem) -> None:
        self.name = name
        self._source, self._system = source, system
        self._statements = source.statements(name)

    @property
    def unknowns(self) -> list[str]:
        """The name of what each entry determines."""
        return [statement.unknown for statement in self._statements]

    @property
    def assumption(self) -> str:
        """What this result needs beyond the model itself. Usually nothing."""
        return self._source.assumption(self.name)

    @property
    def conditions(self) -> list[sp.Basic]:
        """The equations and inequalities under which it holds, in plain SymPy."""
        return [self._system.space.explicit(x) for x in self._source.conditions(self.name)]

    @cached_property
    def sympy(self) -> Any:
        """Plain SymPy, with partial derivatives written out. A vector is a `Tuple`."""
        return self._shaped([self._system.space.explicit(x.right) for x in self._statements])

    @property
    def compact(self) -> list[sp.Expr]:
        """The entries from which `sympy` is written out, with their operators and labels."""
        return [statement.right for statement in self._statements]

    @cached_property
    def latex(self) -> Any:
        """The same in compact LaTeX, with no line breaks."""
        tex = self._system.tex
        return self._shaped([tex(x.right) + ("" if x.left else " = 0") for x in self._whole])

    @cached_property
    def display(self) -> str:
        """Both sides of every entry, aligned and broken into lines, for use in math mode."""
        text = Text("", self._system.notation)
        text.show(*rows(self._whole), end="")
        return text.markdown().replace("$$\n\n$$", r" \\ ").strip("$")

    def __repr__(self) -> str:
        return f"<Equation {self.name} for {', '.join(self.unknowns)}>"

    def _repr_latex_(self) -> str:
        return f"$${self.display}$$"

    @cached_property
    def _whole(self) -> list[Statement]:
        return [
            x._replace(right=self._system.measure.written_out(x.right)) for x in self._statements
        ]

    def _shaped(self, entries: list[Any]) -> Any:
        return entries[0] if self.name in self._source.SINGLE else entries


class _TypedEquation(Equation):
    """A result of a model with typed fields. `compact` still has one entry for each component."""

    def __init__(self, name: str, source: Results, typed: TypedResults) -> None:
        super().__init__(name, source, typed.system)
        self._typed, self._entries = typed, spelling.spelled(typed, name)

    @property
    def unknowns(self) -> list[str]:
        return [entry.shown.unknown for entry in self._entries]

    @cached_property
    def sympy(self) -> Any:
        return self._shaped([spelling.in_sympy(self._typed, entry) for entry in self._entries])

    @cached_property
    def _whole(self) -> list[Statement]:
        return [entry.shown for entry in self._entries]


class Equations(Mapping[str, Equation]):
    """The equations that exist for a model. Each is derived and checked when it is first read."""

    def __init__(self, vetting: Vetting, typed: TypedResults | None = None) -> None:
        self._vetting, self._sources, self._typed = vetting, vetting.sources, typed
        self._found: dict[str, Equation] = {}

    def __contains__(self, name: object) -> bool:
        return name in self._sources and self._vetting.stands(str(name))

    def __getitem__(self, name: str) -> Equation:
        if name not in self._sources:
            raise KeyError(f"no equation '{name}'. {suggestion(str(name), self._sources)}")
        source = self._sources[name]
        if name not in self:
            if name in source.withdrawn:
                raise KeyError(f"{name} failed its check: {source.withdrawn[name]}.")
            raise KeyError(f"this model has no {name}.")
        if name not in self._found:
            self._found[name] = (
                _TypedEquation(name, source, self._typed)
                if self._typed and spelling.is_respelled(self._typed, name)
                else Equation(name, source, self._vetting.system)
            )
        return self._found[name]

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._sources if name in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        return f"<equations: {', '.join(self)}>"
