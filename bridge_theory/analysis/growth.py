"""The growth of small waves on a uniform state. The amplitudes of exp(i k·x) obey ȧ = A(k) a."""

import itertools
from functools import cached_property

import sympy as sp

from bridge_theory.analysis.common import IMAGINARY_UNIT, Result, Study, result
from bridge_theory.analysis.conditions import Conditions, defined, nonzero, vanishing
from bridge_theory.analysis.digits import NoClosedFormError
from bridge_theory.analysis.elimination import shortest
from bridge_theory.analysis.fourier import KERNEL_TAIL, MEAN, Linearisation, each_entry, whole
from bridge_theory.analysis.kinks import is_forced_to_zero
from bridge_theory.analysis.sizes import is_small
from bridge_theory.calculus.derivatives import derivative, substitute
from bridge_theory.calculus.operators import Operator
from bridge_theory.calculus.switches import switches
from bridge_theory.calculus.tidy import collected, is_zero, tidy
from bridge_theory.derivation.narration import Display
from bridge_theory.derivation.results import Statement
from bridge_theory.derivation.system import OptimalitySystem
from bridge_theory.latex.notation import subscripted
from bridge_theory.models.field_types import FieldType
from bridge_theory.models.symbols import name_of

_MOST_FIELDS = 4  # A has the square of this many entries.
_FAR_FROM_WALLS = "it holds only far from the walls, which cut each kernel off"

Complex = tuple[sp.Matrix, sp.Matrix]  # The real and imaginary parts.


class Growth(Study):
    """`growth_rate` and `frequency`, the matrix A behind them, and the `uniform_state`."""

    NAMES: tuple[str, ...] = ("uniform_state", "growth_rate", "frequency", "growth_matrix")
    SECONDARY: tuple[str, ...] = ("uniform_state", "frequency", "growth_matrix")

    def __init__(self, system: OptimalitySystem, smoothed: bool = False) -> None:
        super().__init__(system, smoothed)
        self.linear, self.count = Linearisation(self), len(system.model.fields)
        self.said: Conditions = []  # The conditions that the section has already stated.
        if self.count == 1:
            self.SINGLE = (*self.SINGLE, "growth_rate", "frequency")

    @result
    def uniform_state(self) -> Result:
        """What must vanish for the uniform state to be steady, if a matrix depends on it."""
        if not self.holds_the_state(*self.matrices()):
            return Result([])
        rates = zip(self.model.fields, self._steady, strict=True)
        found = [Statement(name_of(x), "", self.public(y)) for x, y in rates if y != 0]
        return Result(found, self.linear.tails)

    @result
    def growth_rate(self) -> Result:
        """For one field the real part of A, and for several its eigenvalues."""
        if self.count == 1:
            rates = [self.public(self.drift[0][0])]
        else:
            rates = [
                self._complex(*centre) + substitute(sign * sp.sqrt(square), {sp.I: IMAGINARY_UNIT})
                for centre, sign, square in self._eigenvalues
            ]
        return self._for_each_mode("sigma", self.rate_letter, rates)

    @result
    def frequency(self) -> Result:
        """ω in exp(i k·x − iωt), if a wave is carried along or surely oscillates."""
        modes = self._eigenvalues
        oscillates = any(square.is_nonpositive and square != 0 for _, _, square in modes)
        if self.drift[1].is_zero_matrix and not oscillates:
            return Result([])
        if any(square.has(sp.I) for _, _, square in modes):
            raise NoClosedFormError("the eigenvalues hold the root of a complex number")
        found = [
            -self.public(centre[1]) - sign * sp.sqrt(_positive_part(-square))
            for centre, sign, square in modes
        ]
        if all(x == 0 for x in found):
            return Result([])
        return self._for_each_mode("omega", self._frequency_letter, found)

    @result
    def growth_matrix(self) -> Result:
        """A, row by row, for several fields. Derivatives of odd order make it complex."""
        if self.count == 1:
            return Result([])
        return Result(self.entries(self.drift_letter, self.drift), self.needs(self.drift))

    def assumption(self, name: str) -> str:
        """Where the linearisation holds."""
        if name == "uniform_state":
            return _FAR_FROM_WALLS if self.linear.walls_cut_a_kernel else ""
        needs = [] if name == "unsteerable" else ["the wave is small, and k is not 0"]
        if self.uniform_state:
            needs.append("the uniform state is steady")
        if self.linear.walls_cut_a_kernel:
            needs.append(_FAR_FROM_WALLS)
        elif self.system.edge.sides:
            far = "" if self.model.auxiliary else ", or is far from them"
            needs.append(f"the wave fits the walls{far}")
        if self.linear.is_truncated:
            needs.append(f"under {float(KERNEL_TAIL):g} of each kernel lies beyond half the box")
        if self.linear.is_cut_off:
            needs.append("each kernel is negligible beyond half the box")
        if name == "growth_rate" and self.count > 1:
            needs.append("where an entry is complex, its real part is the rate")
        if name == "steering_cost":
            needs.append("only the controls' cost is counted")
        if name == "steering_cost" and self.count > 1:
            needs.append("a root may be imaginary, and the cost is then still real")
        return "; ".join(needs)

    def narrate(self, out: Display) -> None:
        """The dispersion relation."""
        text = out.text
        if not any(map(self.standing, self.NAMES)):
            return
        text.heading("Waves on a uniform state")
        self.say_what_is_left_out(out)
        letter, axes = self._wave_letter, self.model.coordinates
        wave = rf"number ${letter} \ne 0$"
        if len(self.wave_numbers) > 1:
            wave = rf"vector $({', '.join(map(self.tex, self.wave_numbers))}) \ne 0$"
        phase = " + ".join(
            f"{self.tex(k)} {self.tex(x)}" for k, x in zip(self.wave_numbers, axes, strict=False)
        )
        if len(self.wave_numbers) > 1:
            phase = f"({phase})"
        state = ", ".join(map(self.tex, self.bars))
        if self.count > 1:
            state = f"({state})"
        text.say(
            rf"""Add a small wave $\mathrm{{e}}^{{\mathrm{{i}} {phase}}}$, of wave {wave}, to the
            uniform state ${state}$."""
        )
        if self.model.auxiliary:
            text.say("The auxiliary fields are solved for, in that state and in the wave.")
        if self.linear.walls_cut_a_kernel:
            text.say("The walls cut each kernel off, so what follows holds only far from them.")
        elif self.system.edge.sides:
            far = "" if self.model.auxiliary else ", or be far from them"
            text.say(f"The wave must fit the walls{far}.")
        if self.linear.is_truncated:
            text.say("Each kernel is taken over all of space.")
        if self.linear.is_cut_off:
            text.say("Each kernel must be negligible beyond half the box.")
        self.said = list(self.has_a_wave)
        if self.show(out, "That state must be steady, which it is if", "uniform_state"):
            self.said += self._steadiness + self.linear.tails
        lead = f"Without control the amplitudes change by a matrix ${self.drift_letter}$, with"
        self.show_next(out, f"{lead} the entries", "growth_matrix")
        if self.count == 1:
            self.show_next(out, "Without control the wave grows at the rate", "growth_rate")
        else:
            lead = "The waves grow at the real parts of the eigenvalues"
            self.show_next(out, lead, "growth_rate")
        if self.standing("frequency"):
            turning = rf"$\mathrm{{e}}^{{-\mathrm{{i}} {self._frequency_letter} t}}$"
            lead = "Its phase turns" if self.count == 1 else "Their phases turn"
            self.show_next(out, f"{lead} as {turning}, with", "frequency")

    def show_next(self, out: Display, lead: str, name: str) -> None:
        """Show a result without its zero entries, or the conditions that were already `said`."""
        statements = self.standing(name)
        if name.endswith("matrix"):
            statements = [x for x in statements if x.right != 0]
        if self.show(out, lead, name, statements, given=self.said):
            self.said += self.results[name].conditions

    # The linearised equations.

    @cached_property
    def rates(self) -> list[sp.Expr]:
        """The state's rates at the optimum, as local expressions."""
        return [self.linear.local(law.right) for law in self.linear.system.state]

    @cached_property
    def drift(self) -> Complex:
        """A."""
        if self.count > _MOST_FIELDS:
            raise NoClosedFormError(f"there are more than {_MOST_FIELDS} fields")
        return self.about_a_uniform_state(self.model.fields)

    def about_a_uniform_state(self, unknowns: tuple[sp.Expr, ...]) -> Complex:
        """What multiplies the amplitudes of `unknowns` in the state's rates."""
        symbol = self.linear.symbol(self.rates, unknowns)
        if any(x.has(MEAN) for x in symbol.values()) and not self.linear.has_no_mean(symbol):
            raise NoClosedFormError(
                "an integral acts on the waves that fit the walls, whose mean need not be zero"
            )
        parts = whole(symbol)
        if sp.Tuple(*self._steady).has(*self.model.fields[0].args) and self.holds_the_state(parts):
            raise NoClosedFormError("a forcing that varies leaves no steady uniform state")
        return parts

    def matrices(self) -> list[Complex]:
        """All that were found."""
        return [self.drift]

    def holds_the_state(self, *matrices: Complex) -> bool:
        """Whether any entry depends on the uniform state, at a wave number that is not zero."""
        if self._switches:
            return True
        entries = sp.Tuple(*(x for pair in matrices for part in pair for x in part))
        return substitute(entries, {MEAN: sp.S.Zero}).has(*self.linear.bars)

    def needs(self, *matrices: Complex) -> Conditions:
        """The conditions of a result that rests on these `matrices`."""
        found = self.has_a_wave + self.linear.tails
        entries = [self.public(x) for pair in matrices for part in pair for x in part]
        found += defined(sp.Tuple(*entries), self.wave_numbers)
        if not self.holds_the_state(*matrices):
            return found
        if sp.false in self._steadiness:
            raise NoClosedFormError("no uniform state is steady")
        rates = [self.public(x) for x in self._steady]
        for switch in map(self.public, self._switches):
            if is_forced_to_zero(switch, rates, self.numbers):
                raise NoClosedFormError("a term is not smooth at the steady uniform state")
            found += nonzero(switch)
        return found + self._steadiness

    # Notation.

    @cached_property
    def bars(self) -> list[sp.Symbol]:
        """The uniform state, as the user sees it."""
        return [self.marked(x, "bar") for x in self.model.fields]

    @cached_property
    def wave_numbers(self) -> list[sp.Expr]:
        """One if the model is isotropic, and otherwise one for each axis."""
        if self.is_isotropic:
            return [self.symbol("k", self._wave_letter)]
        return [
            self.symbol(f"k_{x.name}", self.letter("wave number", "k", index=self.tex(x)))
            for x in self.model.coordinates
        ]

    @cached_property
    def is_isotropic(self) -> bool:
        """Whether every matrix depends on the length of the wave vector alone."""
        parts = (part for pair in self.matrices() for part in pair)
        entries = [x for part in parts for x in each_entry(part, {MEAN: sp.S.Zero})]
        first, *others = self.linear.k
        if others and any(x.has(Operator) for x in entries):
            return False
        turns = (
            k * derivative(x, first) - first * derivative(x, k) for k in others for x in entries
        )
        return all(map(is_zero, turns))

    @property
    def rate_letter(self) -> str:
        """σ."""
        return self.letter("growth rate", r"\sigma", "s")

    @property
    def drift_letter(self) -> str:
        """A."""
        return self.letter("growth matrix", "A", "M")

    def marked(self, field: sp.Expr, accent: str) -> sp.Symbol:
        """A field's letter under an accent. Beside a complex field, a bar is the conjugate."""
        if accent == "bar" and any(x.type is FieldType.COMPLEX for x in self.model.types):
            return self.symbol(f"{name_of(field)}_bar", subscripted(self.tex(field), "0"))
        letter, mark, index = self.tex(field).partition("_{")
        return self.symbol(f"{name_of(field)}_{accent}", rf"\{accent}{{{letter}}}{mark}{index}")

    def public(self, expr: sp.Expr) -> sp.Expr:
        """`expr` away from k = 0, in the names that the user sees."""
        k, bars = self.linear.k, self.linear.bars
        expr = substitute(expr, dict.fromkeys([MEAN, *k[len(self.wave_numbers) :]], sp.S.Zero))
        names = dict(zip((*bars, *k), (*self.bars, *self.wave_numbers), strict=False))
        return substitute(tidy(collected(expr, lambda x: x.has(*k))), names)

    def entries(self, letter: str, parts: Complex) -> list[Statement]:
        """A matrix, row by row."""
        found, fields = [], self.model.fields
        for i, j in itertools.product(range(self.count), repeat=2):
            index = f"{self.tex(fields[i])},{self.tex(fields[j])}" if self.count > 1 else ""
            name = f"{name_of(fields[i])},{name_of(fields[j])}"
            value = self._complex(parts[0][i, j], parts[1][i, j])
            found.append(Statement(name, subscripted(letter, index), value))
        return found

    @property
    def _frequency_letter(self) -> str:
        return self.letter("frequency", r"\omega", r"\varpi")

    @property
    def _wave_letter(self) -> str:
        return self.letter("wave number", "k")

    @cached_property
    def has_a_wave(self) -> Conditions:
        """k ≠ 0."""
        return nonzero(sp.Add(*(k**2 for k in self.wave_numbers)))

    @cached_property
    def _steady(self) -> list[sp.Expr]:
        return [tidy(self.linear.uniform(x).xreplace(self.linear.transforms)) for x in self.rates]

    @cached_property
    def _switches(self) -> list[sp.Expr]:
        """The uniform state lies on a kink where one of these vanishes."""
        equations = (self.linear.instantaneous[x] for x in self.linear.solved_in(self.rates))
        found = switches(sp.Tuple(*self.rates, *equations))
        found = [x for x in found if x.has(*self.model.all_fields)]
        return [self.linear.uniform(x).xreplace(self.linear.transforms) for x in found]

    @cached_property
    def _steadiness(self) -> Conditions:
        return [each for rate in self._steady for each in vanishing(self.public(rate))]

    @cached_property
    def _eigenvalues(self) -> list[tuple[tuple[sp.Expr, sp.Expr], int, sp.Expr]]:
        """Each is a complex centre, plus a sign times the root of a square in public names."""
        real, imaginary = (each_entry(x, {MEAN: sp.S.Zero}) for x in self.drift)
        found = []
        for rows in (real + sp.I * imaginary).strongly_connected_components():
            if len(rows) > 2:
                raise NoClosedFormError("more than two fields are coupled to each other")
            a, b = real.extract(rows, rows), imaginary.extract(rows, rows)
            centre = a.trace() / len(rows), b.trace() / len(rows)
            if len(rows) == 1:
                found.append((centre, 1, sp.S.Zero))
                continue
            x, y = (self.public((part[0, 0] - part[1, 1]) / 2) for part in (a, b))
            a, b = a.applyfunc(self.public), b.applyfunc(self.public)
            square = x**2 - y**2 + a[0, 1] * a[1, 0] - b[0, 1] * b[1, 0]
            is_rotation = x == 0 and b.is_zero_matrix and is_zero(a[0, 1] + a[1, 0])
            if is_rotation and self.model.types:  # Its root is then seen to be imaginary.
                square = -(a[1, 0] ** 2)
            square += sp.I * tidy(2 * x * y + a[0, 1] * b[1, 0] + b[0, 1] * a[1, 0])
            if self.model.auxiliary and (root := _rational_root(square)) is not None:
                rates = (shortest(self.public(centre[0]) + sign * root) for sign in (1, -1))
                found += [((rate, centre[1]), 1, sp.S.Zero) for rate in rates]
            else:
                found += [(centre, sign, square) for sign in (1, -1)]
        return found

    def _complex(self, real: sp.Expr, imaginary: sp.Expr) -> sp.Expr:
        return self.public(real) + IMAGINARY_UNIT * self.public(imaginary)

    def _for_each_mode(self, name: str, letter: str, values: list[sp.Expr]) -> Result:
        marks = [str(k + 1) for k in range(self.count)] if self.count > 1 else [""]
        found = [
            Statement(name + mark, subscripted(letter, mark), value)
            for mark, value in zip(marks, values, strict=True)
        ]
        return Result(found, self.needs(self.drift))


def _rational_root(square: sp.Expr) -> sp.Expr | None:
    """The root of a perfect square, as a projector on the transverse waves leaves one."""
    square = sp.together(square)
    if square.has(sp.I, Operator) or not is_small(sp.numer(square)):
        return None
    number, rest = sp.factor(square).as_coeff_Mul()
    powers = [factor.as_base_exp() for factor in sp.Mul.make_args(rest) if factor != 1]
    if number < 0 or not all(power.is_even for _, power in powers):
        return None
    return sp.sqrt(number) * sp.Mul(*(base ** (power / 2) for base, power in powers))


def _positive_part(expr: sp.Expr) -> sp.Expr:
    if expr.is_nonnegative or expr.is_nonpositive:
        return expr if expr.is_nonnegative else sp.S.Zero
    return sp.Max(0, expr, evaluate=False)
