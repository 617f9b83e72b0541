"""How a model's unknowns lie in arrays, and its expressions as arithmetic on those arrays."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import sympy as sp

from bridge_theory.calculus.derivatives import Call, as_call, operands, rebuild, substitute
from bridge_theory.calculus.operators import Named, Operator, Total, excluded, summand
from bridge_theory.deriving import Derivation
from bridge_theory.errors import InputError
from bridge_theory.models import ParticleModel
from bridge_theory.models.symbols import BODY_COUNT, GAMMA_U, GAMMA_V, TIME, name_of
from bridge_theory.programs.numbers import Numbers
from bridge_theory.programs.routines import Names, Scope, call, word

HORIZON = word("HORIZON")


class Slot(NamedTuple):
    """One entry of a program's controls: a `component` of the control of that `number`."""

    variable: sp.Expr
    number: int
    component: int | None
    uniform: bool


class Layout:
    """A landscape: the state, the costate and the controls are vectors.

    `lower` turns an expression into arithmetic, with its definitions in the present `scope`. It
    records the `constants` and the unknown `functions` that it meets, and whether it has left out
    an `impulse`.
    """

    kind = "landscape"
    state, costate, controls = word("x"), word("p"), word("u")

    def __init__(self, derivation: Derivation, numbers: Numbers, names: Names) -> None:
        self.model, self.numbers, self.names = derivation.model, numbers, names
        self.costates = tuple(derivation.costates)
        self.unknowns = self._unknowns()
        self.slots = self._slots(derivation.controls)
        self.constants: dict[sp.Symbol, sp.Symbol] = {}
        self.functions: dict[sp.Symbol, tuple[str, int]] = {}
        self.impulse = False
        self.scope = Scope(names)
        self._places = {
            name_of(variable): (array, index)
            for array, variables in (
                (self.state, self.unknowns),
                (self.costate, self.costates),
                (self.controls, [slot.variable for slot in self.slots]),
            )
            for index, variable in enumerate(variables)
        }
        self._data = {name_of(datum) for datum in self.model.data}

    @property
    def all_uniform(self) -> bool:
        """Whether the controls are a plain vector."""
        return self.kind == "landscape" or all(slot.uniform for slot in self.slots)

    @contextmanager
    def function(self, optimal: bool = False) -> Iterator[Scope]:
        """Start the body of another function, in which the controls may be `optimal`."""
        self.scope = Scope(self.names)
        yield self.scope

    def lower(self, expr: sp.Basic) -> sp.Expr:
        """`expr` in the program's names and functions."""
        if isinstance(expr, sp.Symbol):
            return self._symbol(expr)
        if isinstance(expr, Named):
            return self._named(expr)
        if isinstance(expr, Operator):
            return self._operator(expr)
        if isinstance(expr, sp.DiracDelta):
            self.impulse = True
            return sp.S.Zero
        if found := as_call(expr):
            return self._function(found)
        return rebuild(expr, [self.lower(arg) for arg in operands(expr)])

    def pack(self, entries: Sequence[sp.Expr]) -> sp.Expr:
        """An array that is laid out as the state is."""
        return call("_pack", call("_list", *entries), self.state)

    def pack_controls(self, entries: Sequence[sp.Expr]) -> sp.Expr:
        """An array that is laid out as the controls are."""
        if self.all_uniform and self.kind != "landscape":
            return call("_vector", call("_list", *entries))
        return self.pack(entries)

    def total(self, density: sp.Expr) -> sp.Expr:
        """The total of a lowered density."""
        return density

    def own(self, expr: sp.Expr) -> sp.Expr:
        """One of the model's expressions, in the derivation's unknowns."""
        return expr

    def channel_cost(self) -> sp.Expr:
        """The density of the cost of the built-in controls."""
        channels = self.slots[len(self.model.inputs) :]
        return GAMMA_U * sp.Add(*(slot.variable**2 for slot in channels)) / 2

    def saved_name(self, slot: Slot) -> str:
        """The name under which `verify` looks for a built-in control."""
        return name_of(slot.variable).rstrip("_")

    def entry(self, name: str) -> sp.Expr:
        """The unknown, the costate or the control of that name."""
        array, index = self._places[name]
        value = call("_entry", array, index)
        if array == self.controls and self.all_uniform:
            value = call("_item", array, index)
        elif array == self.controls and self.slots[index].uniform:
            value = call("_first", array, index)
        return self.scope.bind(self.names.of(name, name), value)

    def _unknowns(self) -> tuple[sp.Expr, ...]:
        return self.model.coordinates

    def _slots(self, controls: Sequence[sp.Expr]) -> list[Slot]:
        """The inputs come first, so that they have the columns of a run's control."""
        channels = len(controls) - len(self.model.inputs)
        slots = [
            Slot(controls[index], index, None, each.uniform)
            for index, each in enumerate(self.model.inputs, channels)
        ]
        for index, control in enumerate(controls[:channels]):
            if isinstance(control, sp.Tuple):
                slots += [Slot(part, index, k, False) for k, part in enumerate(control)]
            else:
                slots.append(Slot(control, index, None, False))
        return slots

    def _symbol(self, symbol: sp.Symbol) -> sp.Expr:
        if symbol == TIME:
            return TIME
        if symbol.name in self._places:
            return self.entry(symbol.name)
        return self.constants.setdefault(symbol, self.names.of(symbol.name, symbol.name))

    def _named(self, node: Named) -> sp.Expr:
        return self.lower(node.value)

    def _operator(self, node: Operator) -> sp.Expr:
        raise InputError(
            f"--code: the equations hold a term ({type(node).__name__}) for which the program has "
            "no rule. Take the equations from --json."
        )

    def _function(self, found: Call) -> sp.Expr:
        name = found.function.__name__
        if name in self._places and not any(found.orders):
            return self.entry(name)
        if name in self._data and name in self.numbers.data and not any(found.orders):
            if len(self.numbers.data[name]) == 1:
                return self.names.of(name, name)
            rows = self.names.of((name, "data"), f"{name}_data")
            fraction = TIME / HORIZON
            if name in self.numbers.data_times:
                times = self.names.of((name, "times"), f"{name}_times")
                fraction = call("fraction_of_rows", times, TIME)
            return self.scope.bind(self.names.of(name, name), call("at_time", rows, fraction))
        return self._unknown_function(found)

    def _unknown_function(self, found: Call) -> sp.Expr:
        """A function that the user is to write, or one of its derivatives."""
        name, arguments = found.function.__name__, [self.lower(x) for x in found.arguments]
        meaning, suffix = name, ""
        if any(found.orders):
            suffix = "_d" + "".join(map(str, found.orders))
            orders = ", ".join(map(str, found.orders))
            meaning = f"the derivative of {name}, of order {orders} in its argument(s)"
        symbol = self.names.of((name, found.orders), name + suffix)
        self.functions[symbol] = (meaning, len(arguments))
        return call(symbol.name, *arguments)


class Bodies(Layout):
    """Each body has a row. Body i is a column of values and body j a row, so a pair is a matrix."""

    kind = "bodies"
    _across: sp.Expr | None = None  # The index that runs along a row.

    def total(self, density: sp.Expr) -> sp.Expr:
        """The sum over the bodies."""
        return density if density == 0 else call("sum_all", density, self.state)

    def own(self, expr: sp.Expr) -> sp.Expr:
        """The model writes x where the derivation writes x(i)."""
        assert isinstance(self.model, ParticleModel)
        written = (*self.model.variables, *(each.variable for each in self.model.inputs))
        inputs = [slot.variable for slot in self.slots[: len(self.model.inputs)]]
        return substitute(expr, dict(zip(written, (*self.unknowns, *inputs), strict=True)))

    def channel_cost(self) -> sp.Expr:
        """The controls of the position come before those of the internal states."""
        moving = len(self.model.coordinates) if "flux" in self.model.controls else 0
        channels = enumerate(self.slots[len(self.model.inputs) :])
        return sp.Add(
            *((GAMMA_U if k < moving else GAMMA_V) * x.variable**2 / 2 for k, x in channels)
        )

    def _unknowns(self) -> tuple[sp.Expr, ...]:
        assert isinstance(self.model, ParticleModel)
        body = self.costates[0].args
        return tuple(sp.Function(x.name, real=True)(*body) for x in self.model.variables)

    def _symbol(self, symbol: sp.Symbol) -> sp.Expr:
        if symbol.is_integer and symbol.name.rstrip("_") == BODY_COUNT.name:
            count = self.names.of("count of bodies", symbol.name)
            return self.scope.bind(count, call("_count", self.state))
        return super()._symbol(symbol)

    def _function(self, found: Call) -> sp.Expr:
        name = found.function.__name__
        if name not in self._places:
            return super()._function(found)
        column = self.names.of((name, "i"), f"{name}_i")
        self.scope.bind(column, call("_entry", *self._places[name]))
        if found.arguments != (self._across,):
            return column
        return self.scope.bind(self.names.of((name, "j"), f"{name}_j"), call("_transpose", column))

    def _operator(self, node: Operator) -> sp.Expr:
        if not isinstance(node, Total):
            return super()._operator(node)
        outer, apart = self._across, excluded(node)
        self._across = None if apart is None else node.args[3][0]
        body = self.lower(summand(node))
        self._across = outer
        if apart is None:
            if _bodies_in(summand(node)) - {node.args[3][0]}:
                return super()._operator(node)
            return self.total(body)
        if _bodies_in(summand(node)) - {apart, node.args[3][0]}:
            return super()._operator(node)
        sums = call("sum_others", self.scope.define("pairs", body), self.state)
        return call("_transpose", sums) if apart == outer else sums


def _bodies_in(expr: sp.Basic) -> set[sp.Basic]:
    """The indices of bodies in `expr` that no sum in it binds."""
    if isinstance(expr, Total):
        return (_bodies_in(summand(expr)) | {excluded(expr)}) - {None, expr.args[3][0]}
    found = as_call(expr)
    if found and all(x.is_Symbol and x.is_integer and x != BODY_COUNT for x in found.arguments):
        return set(found.arguments)
    return set().union(*map(_bodies_in, operands(expr)))
