"""What an operator states about itself, so that no other code needs to know which one it is.

A new operator is a subclass in `calculus.operators` and a stencil on the grid. The variation, the
normal form, the linearisation, the parser and the printer find the rest here.
"""

from collections.abc import Callable, Mapping, Sequence
from enum import Enum, auto
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol

import sympy as sp

if TYPE_CHECKING:
    from bridge_theory.calculus.variation import VectorCalculus

WallTerms = list[tuple[sp.Expr, sp.Expr]]  # Pairs (c, g), each for c δg.

TIME = sp.Symbol("t", real=True)


class Shape(Enum):
    """What an argument or a result is."""

    SCALAR = auto()
    VECTOR = auto()
    EITHER = auto()  # The result is a vector if this operand is one.
    KERNEL = auto()  # A scalar formula in the displacement, which holds no field.
    COORDINATE = auto()
    OTHER = auto()  # A label, a limit or a position.


class Axis(NamedTuple):
    """The ends of the domain along one coordinate."""

    low: sp.Expr
    high: sp.Expr
    periodic: bool = False

    @classmethod
    def unstated(cls, coordinate: sp.Symbol, periodic: bool = False) -> "Axis":
        """An axis whose ends are the symbols x_low and x_high."""
        low, high = (sp.Symbol(f"{coordinate.name}_{end}", real=True) for end in ("low", "high"))
        return cls(low, high, periodic)


class Wave(NamedTuple):
    """A plane wave exp(i k·x) in a box."""

    k: dict[sp.Symbol, sp.Expr]  # The wave number along each coordinate.
    mean: sp.Expr  # Its average over the box: 1 if k = 0, and otherwise 0.
    volume: sp.Expr
    transform: Callable[[sp.Expr], sp.Expr]  # From a kernel K to ∫ K(x) exp(−i k·x) dx.


class Typesetter(Protocol):
    """What the printer offers an operator. Each method returns LaTeX."""

    def __call__(self, expr: sp.Basic) -> str:
        """Any expression."""

    def operand(self, expr: sp.Expr) -> str:
        """`expr` after a sign such as ∇, in brackets unless it is one factor."""

    def summand(self, expr: sp.Expr) -> str:
        """`expr` after a sign such as ∫, in brackets if it is a sum or negative."""

    def applied(self, head: str, arguments: Sequence[sp.Basic]) -> str:
        """A function's name and its arguments."""

    def power(self, base: sp.Expr, exponent: sp.Expr) -> str:
        """A power. That of a·a is one of the norm."""

    def series(self, coefficients: Mapping[sp.Expr, sp.Expr], symbol: sp.Expr) -> str:
        """A sum of powers of `symbol`, from the coefficient of each exponent."""

    def enclosed(self, text: str, pair: str = "") -> str:
        """`text` in a `pair` of brackets, or in whichever pair suits it."""

    def domain(self) -> str:
        """The letter of the domain."""

    def element(self, across: str = "") -> str:
        """The element of volume, or of area on the wall `across` one coordinate."""

    def weight(self) -> str:
        """The factor that a round geometry puts in an integrand, or nothing."""


class Operator(sp.Expr):
    """An unevaluated, real, commuting operator."""

    is_commutative = True
    is_real = True
    is_number = False

    keyword: ClassVar[str] = ""  # Its name in a problem file, if it has one.
    operand_shapes: ClassVar[tuple[Shape, ...]] = (Shape.SCALAR,)  # The last one may repeat.
    result_shape: ClassVar[Shape] = Shape.SCALAR
    linear_slots: ClassVar[tuple[int, ...]] = ()  # It is linear in each, with the others held.
    differential_order: ClassVar[int] = 0
    is_nonlocal: ClassVar[bool] = False

    # How its LaTeX binds to its neighbours.
    is_enclosed: ClassVar[bool] = False  # It has brackets of its own.
    is_loose: ClassVar[bool] = False  # It needs brackets as another operator's operand.
    has_terms: ClassVar[bool] = False  # It needs brackets wherever a sum does.
    has_dot: ClassVar[bool] = False  # It needs brackets before another factor.
    stands_last: ClassVar[bool] = False  # It would seem to act on any factor after it.

    def __new__(cls, *args: sp.Basic | float) -> "Operator":
        return super().__new__(cls, *(sp.sympify(arg, strict=True) for arg in args))

    @classmethod
    def arity(cls, dimension: int) -> int:
        """How many arguments it takes in a space of this `dimension`."""
        return len(cls.operand_shapes)

    @classmethod
    def shape_of(cls, slot: int) -> Shape:
        """The shape of one argument."""
        return cls.operand_shapes[min(slot, len(cls.operand_shapes) - 1)]

    @classmethod
    def normal_form(cls, space: "VectorCalculus", *args: sp.Expr) -> sp.Expr:
        """The operator on `args`, with constants taken out and without what vanishes."""
        return cls(*args)

    def order_along(self, x: sp.Symbol) -> int:
        """How many derivatives it takes along `x`."""
        return self.differential_order

    def varies(self, space: "VectorCalculus") -> bool:
        """Whether its value depends on the place."""
        return any(map(space.varies, self.args))

    def written_out(self, space: "VectorCalculus") -> sp.Expr | None:
        """A scalar result in SymPy's derivatives, sums and integrals, if it has such a form."""
        return None

    def components(self, space: "VectorCalculus") -> tuple[sp.Expr, ...]:
        """The same for a vector result."""
        raise self._lacks("components")

    def along(self, space: "VectorCalculus", axis: int) -> sp.Expr:
        """One component of a vector result, in operators."""
        raise self._lacks("components")

    def change(self, change_of: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
        """Its first-order change by the product rule, given that of any argument."""
        if not self.linear_slots:
            raise self._lacks("rule for its change")
        changes = {slot: change_of(self.args[slot]) for slot in self.linear_slots}
        return sp.Add(*(self.with_operand(slot, x) for slot, x in changes.items() if x != 0))

    def adjoints(self, space: "VectorCalculus", multiplier: sp.Expr) -> dict[int, sp.Expr]:
        """What multiplies the variation of each operand in ∫ multiplier · δself, by its slot.

        A differential operator leaves its `wall_terms` as well.
        """
        raise self._lacks("adjoint")

    def wall_terms(self, space: "VectorCalculus", multiplier: sp.Expr, axis: int) -> WallTerms:
        """What ∫ multiplier · δself leaves on a wall whose outward normal points along +`axis`."""
        return []

    def fourier_symbol(self, wave: Wave) -> sp.Expr | None:
        """The factor by which it multiplies a `wave`, or None if it has none.

        It is a `Tuple` of components if the operand or the result is a vector.
        """
        return None

    def on_a_line(self, x: sp.Symbol) -> sp.Expr:
        """The same value where `x` is the only coordinate, with each vector as its component."""
        return self

    def latex(self, tex: Typesetter) -> str:
        """Its LaTeX."""
        raise self._lacks("LaTeX")

    def with_operand(self, slot: int, operand: sp.Expr) -> sp.Expr:
        """The same operator with one argument replaced."""
        return self.func(*self.args[:slot], operand, *self.args[slot + 1 :])

    def _lacks(self, what: str) -> NotImplementedError:
        return NotImplementedError(f"{type(self).__name__} has no {what}.")
