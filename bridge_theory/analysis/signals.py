"""Sums of terms c tⁿ eᵃᵗ cos ωt and c tⁿ eᵃᵗ sin ωt, and the matrix exponential as such a sum.

They are closed under products and integration, so linear problems need no general integrator,
and the work is bounded by the number of terms.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import sympy as sp

from bridge_theory.analysis.digits import NoClosedFormError
from bridge_theory.analysis.sizes import LONGEST_RESULT, is_small
from bridge_theory.calculus.derivatives import derivative, size, substitute

MOST_TERMS = 48  # A product of two signals takes the square of this many steps.
_SLACK = 1.2  # So much longer may a formula grow for the sake of cosh and sinh.
_LONGEST_FRACTION = 400  # Nodes. A longer one is not brought over one denominator.
ZERO = sp.S.Zero


class Wave(NamedTuple):
    """tⁿ eᵃᵗ cos ωt, or the same with a sine."""

    power: int = 0
    rate: sp.Expr = ZERO
    frequency: sp.Expr = ZERO
    sine: bool = False

    def at(self, t: sp.Expr) -> sp.Expr:
        """Its value."""
        turn = (sp.sin if self.sine else sp.cos)(self.frequency * t)
        return t**self.power * sp.exp(self.rate * t) * turn


class Signal:
    """A sum of waves, whose coefficients are scalars or matrices."""

    def __init__(self, terms: Iterable[tuple[Wave, Any]]) -> None:
        found: dict[Wave, Any] = {}
        for (power, rate, frequency, sine), coefficient in terms:
            rate, frequency = sp.expand(rate), sp.expand(frequency)
            if frequency.could_extract_minus_sign():
                frequency, coefficient = -frequency, -coefficient if sine else coefficient
            if frequency != 0 or not sine:
                wave = Wave(power, rate, frequency, sine)
                found[wave] = found[wave] + coefficient if wave in found else coefficient
        self.terms = {wave: x for wave, x in found.items() if any(y != 0 for y in sp.flatten([x]))}
        if (
            len(self.terms) > MOST_TERMS
            or size(sp.Tuple(*sp.flatten(found.values()))) > LONGEST_RESULT
        ):
            raise NoClosedFormError("the formula would be too long")

    @classmethod
    def constant(cls, value: Any) -> "Signal":
        """A signal that does not change."""
        return cls([(Wave(), value)])

    @classmethod
    def of(cls, expr: sp.Expr, t: sp.Symbol) -> "Signal":
        """Read a scalar or a column as a function of `t`."""
        if expr.is_Matrix:
            units = sp.eye(expr.rows)
            parts = (cls.of(x, t) * cls.constant(units[:, k]) for k, x in enumerate(expr))
            return sum(parts, cls([]))
        if not expr.has(t):
            return cls.constant(expr)
        if expr == t:
            return cls([(Wave(power=1), sp.S.One)])
        if expr.is_Add or expr.is_Mul:
            parts = (cls.of(arg, t) for arg in expr.args)
            return reduce(cls.__add__ if expr.is_Add else cls.__mul__, parts)
        if expr.is_Pow and expr.exp.is_Integer and 1 < expr.exp <= 8:
            return reduce(cls.__mul__, [cls.of(expr.base, t)] * int(expr.exp))
        if isinstance(expr, sp.sinh | sp.cosh):
            return cls.of(expr.rewrite(sp.exp), t)
        if isinstance(expr, sp.exp | sp.sin | sp.cos):
            slope, phase = derivative(expr.args[0], t), substitute(expr.args[0], {t: ZERO})
            if isinstance(expr, sp.exp) and not slope.has(t):
                return cls([(Wave(rate=slope), sp.exp(phase))])
            if not slope.has(t):
                cosine, sine = Wave(frequency=slope), Wave(frequency=slope, sine=True)
                return cls([(cosine, expr.func(phase)), (sine, expr.func(phase + sp.pi / 2))])
        raise NoClosedFormError(
            "a forcing or an end state is no finite sum of powers, exponentials and sines"
        )

    def __add__(self, other: "Signal") -> "Signal":
        return Signal([*self.terms.items(), *other.terms.items()])

    def __mul__(self, other: "Signal") -> "Signal":
        return Signal(
            (wave, share * a * b)
            for first, a in self.terms.items()
            for second, b in other.terms.items()
            for wave, share in _product(first, second)
        )

    def map(self, function: Callable[[Any], Any]) -> "Signal":
        """Apply a function to each coefficient."""
        return Signal((wave, function(x)) for wave, x in self.terms.items())

    def reversed(self) -> "Signal":
        """The same at −t."""
        return Signal(
            (Wave(n, -a, -w, sine), (-1) ** n * x) for (n, a, w, sine), x in self.terms.items()
        )

    def integral(self) -> "Signal":
        """The integral from 0 to t."""
        terms = [(y, share * x) for wave, x in self.terms.items() for y, share in _primitive(wave)]
        start = [(Wave(), -x) for wave, x in terms if not (wave.power or wave.sine)]
        return Signal(terms + start)

    def at(self, t: sp.Expr, zero: Any = ZERO) -> Any:
        """Its value. `zero` gives the shape of a sum with no terms."""
        return sum((x * wave.at(t) for wave, x in self.terms.items()), zero)

    def hyperbolic(self, t: sp.Expr, zero: Any, shortened: Callable[[sp.Expr], sp.Expr]) -> Any:
        """The value of a matrix, with cosh and sinh for each pair of rates c ± r.

        The centre c is 0, or else the pair is all that there is. A pair stays as it is if its
        coefficients, once they are `shortened`, would be much longer.
        """
        terms, found = dict(self.terms), zero
        while terms:
            wave, first = terms.popitem()
            twin = wave._replace(rate=sp.expand(-wave.rate))
            if len(self.terms) == 2 and terms and wave.rate.is_Add:
                twin = wave._replace(rate=next(iter(terms)).rate)
            if twin in terms:
                centre, half = (wave.rate + twin.rate) / 2, (wave.rate - twin.rate) / 2
                even, odd = ((first + x * terms[twin]).applyfunc(shortened) for x in (1, -1))
                if size(sp.Tuple(*even, *odd)) <= _SLACK * size(sp.Tuple(*first, *terms[twin])):
                    pair = even * sp.cosh(half * t) + odd * sp.sinh(half * t)
                    found += pair * wave._replace(rate=centre).at(t)
                    del terms[twin]
                    continue
            found += first * wave.at(t)
        return found


def _product(first: Wave, second: Wave) -> Iterator[tuple[Wave, sp.Expr]]:
    """The product-to-sum formulas."""
    power, rate = first.power + second.power, first.rate + second.rate
    for sign in (1, -1):
        share = sp.S.Half * (sign if second.sine else 1) * (-1 if first.sine and second.sine else 1)
        frequency = first.frequency + sign * second.frequency
        yield Wave(power, rate, frequency, first.sine != second.sine), share


def _primitive(wave: Wave) -> Iterator[tuple[Wave, sp.Expr]]:
    """An antiderivative, by parts."""
    power, rate, frequency, sine = wave
    if rate == frequency == 0:
        yield wave._replace(power=power + 1), sp.Rational(1, power + 1)
        return
    for kind, top in ((sine, rate), (not sine, -frequency if sine else frequency)):
        share = top / (rate**2 + frequency**2)
        if share != 0:
            yield wave._replace(sine=kind), share
            for lower, rest in _primitive(Wave(power - 1, rate, frequency, kind)) if power else ():
                yield lower, -power * share * rest


class Radicals:
    """Letters for the square roots in eigenvalues, so that all the algebra stays rational.

    `sign` gives the sign of an expression in the letters so far, or 1 where that is unknown.
    """

    def __init__(self, sign: Callable[[sp.Expr], int]) -> None:
        self._sign = sign
        self.squares: dict[sp.Symbol, sp.Expr] = {}

    @property
    def are_nested(self) -> bool:
        """Whether there are several roots, in which case little cancels."""
        return len(self.squares) > 1

    def is_positive(self, expr: sp.Expr) -> bool:
        """Whether `expr` is positive. At zero the general formula does not hold."""
        if (sign := self._sign(self.written_out(expr))) == 0:
            raise NoClosedFormError("two rates are equal at the stated values")
        return sign > 0

    def root(self, square: sp.Expr) -> sp.Expr:
        """A letter for √square, unless that is a fraction."""
        square = sp.factor(square)
        if square.is_Rational and sp.sqrt(square).is_Rational:
            return sp.sqrt(square)
        letter = sp.Symbol(f"root {len(self.squares)}", positive=True)
        self.squares[letter] = square
        return letter

    def written_out(self, expr: sp.Expr) -> sp.Expr:
        """`expr` without the letters."""
        for letter, square in reversed(self.squares.items()):
            expr = expr.xreplace({letter: sp.sqrt(square)})
        return expr

    def reduced(self, expr: sp.Expr) -> sp.Expr:
        """The shortest of `expr`, its factors, and those with each letter's square replaced."""
        forms = [expr]
        for letter, square in [(None, None), *(() if self.are_nested else self.squares.items())]:
            powers = {x for x in forms[-1].atoms(sp.Pow) if x.base == letter}
            lower = {x: square ** (x.exp // 2) * letter ** (x.exp % 2) for x in powers}
            if (lower or letter is None) and is_small(trial := forms[-1].xreplace(lower)):
                forms.append(sp.cancel(trial))
        return min([*map(sp.factor, forms[1:]), expr], key=size)


def with_coth(expr: sp.Expr, radicals: Radicals) -> sp.Expr:
    """A fraction in one cosh and its sinh, by cosh² = 1 + sinh², in coth or tanh if it has them."""
    if len(cosines := expr.atoms(sp.cosh)) != 1 or size(expr) > _LONGEST_FRACTION:
        return expr
    (cosh,) = cosines
    angle = cosh.args[0]
    sinh, (top, bottom) = sp.sinh(angle), sp.fraction(sp.together(expr))
    if not (is_small(top) and is_small(bottom)):
        return expr
    top, bottom = sp.fraction(sp.cancel(top / bottom))
    top = sp.expand(sp.expand(top).xreplace({cosh**2: 1 + sinh**2}))
    for below, other, ratio in ((sinh, cosh, sp.coth(angle)), (cosh, sinh, sp.tanh(angle))):
        if not (rest := sp.cancel(bottom / below)).has(cosh, sinh):
            parts = sp.collect(top, [cosh, sinh], evaluate=False).items()
            return sp.Add(
                *(
                    radicals.reduced(x / rest) * (ratio if y == other else y / below)
                    for y, x in parts
                )
            )
    return min(radicals.reduced(top / bottom), expr, key=size)


def exponential(matrix: sp.Matrix, radicals: Radicals) -> Signal:
    """exp(matrix · t), if the eigenvalues need only square roots.

    It is Σ fⱼ(t) Mⱼ over the solutions fⱼ of the characteristic equation. Its derivatives at t = 0
    are the powers of the matrix, and that determines the Mⱼ.
    """
    z, t = sp.Dummy("z"), sp.Dummy("t")
    polynomial = sp.numer(sp.together((z * sp.eye(matrix.rows) - matrix).det("berkowitz")))
    waves = [
        wave._replace(power=power)
        for factor, count in sp.factor_list(polynomial)[1]
        if factor.has(z)
        for wave in _solutions(sp.Poly(factor, z).monic().all_coeffs()[1:], radicals)
        for power in range(count)
    ]
    # Letters for the rates keep the inverse small.
    parts = dict.fromkeys(x for wave in waves for x in wave[1:3] if not x.is_Rational)
    letters = {x: sp.Dummy(real=True) for x in parts}
    short = [Wave(n, letters.get(a, a), letters.get(w, w), sine) for n, a, w, sine in waves]
    orders, back = range(matrix.rows), {letter: x for x, letter in letters.items()}
    wronskian = sp.Matrix([[x.at(t).diff(t, k).subs(t, 0) for x in short] for k in orders])
    shares = wronskian.to_DM().to_field().inv().to_Matrix().applyfunc(sp.factor).xreplace(back)
    powers = [matrix**k for k in orders]
    found = Signal((wave, shares[j, k] * powers[k]) for j, wave in enumerate(waves) for k in orders)
    return found.map(lambda x: x.applyfunc(radicals.reduced))


def _solutions(coefficients: list[sp.Expr], radicals: Radicals) -> list[Wave]:
    """The waves that belong to one irreducible factor zⁿ + c₁ zⁿ⁻¹ + ... ."""

    def pair(centre: sp.Expr, square: sp.Expr) -> list[Wave]:
        if radicals.is_positive(square):
            root = radicals.root(square)
            return [Wave(rate=centre + root), Wave(rate=centre - root)]
        root = radicals.root(-square)
        return [Wave(0, centre, root, sine) for sine in (False, True)]

    match coefficients:
        case [c]:
            return [Wave(rate=-c)]
        case [b, c]:
            return pair(-b / 2, b**2 / 4 - c)
        case [0, b, 0, c] if radicals.is_positive(b**2 / 4 - c):
            root = radicals.root(b**2 / 4 - c)
            return pair(ZERO, -b / 2 + root) + pair(ZERO, -b / 2 - root)
        case [0, b, 0, c]:
            modulus = radicals.root(c)
            rate, frequency = (radicals.root(modulus / 2 + x * b / 4) for x in (-1, 1))
            return [Wave(0, a, frequency, sine) for a in (rate, -rate) for sine in (False, True)]
    raise NoClosedFormError("the rates are roots of a polynomial that square roots do not solve")
