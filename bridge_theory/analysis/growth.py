"""The growth of small waves on a uniform state, and what it costs to steer them.

The amplitudes of exp(i k·x) obey ȧ = A(k) a − G(k) λ. A wave of amplitude a is raised from rest at
the cost a·W⁻¹a/4 per unit volume, where W = ∫ exp(At) G exp(Aᵀt) dt is the Gramian.
"""

import itertools
from functools import cached_property

import sympy as sp

from bridge_theory.analysis.common import Study
from bridge_theory.analysis.digits import NoClosedFormError
from bridge_theory.analysis.fourier import KERNEL_TAIL, MEAN, Linearisation, each_entry, whole
from bridge_theory.analysis.signals import Radicals, Signal, exponential, is_small
from bridge_theory.calculus.derivatives import derivative, size, substitute
from bridge_theory.calculus.operators import Operator, named
from bridge_theory.calculus.operators.labels import labelled
from bridge_theory.calculus.tidy import collected, is_zero, tidy
from bridge_theory.derivation.narration import Display
from bridge_theory.derivation.results import Statement
from bridge_theory.derivation.system import OptimalitySystem
from bridge_theory.models.symbols import GAMMA_V, name_of

_MOST_FIELDS, _MOST_MINORS, _LONGEST_MINOR = 4, 40, 600


class Growth(Study):
    """`growth_rate`, `steering_cost`, `unsteerable`, and the matrices behind them."""

    NAMES = (
        *("uniform_state", "growth_rate", "frequency", "growth_matrix", "control_matrix"),
        *("steering_cost", "unsteerable"),
    )

    def __init__(self, system: OptimalitySystem, smoothed: bool = False) -> None:
        super().__init__(system, smoothed)
        self.linear, self.count = Linearisation(self), len(system.model.fields)
        self.SINGLE = ("steering_cost", *("growth_rate", "frequency") * (self.count == 1))

    @cached_property
    def uniform_state(self) -> list[Statement]:
        """What must vanish for the uniform state to be steady, unless the physics is linear."""
        if not self._drift or not sp.Tuple(*self._drift[0], *self._drift[1]).has(*self.linear.bars):
            return []
        rates = zip(self.model.fields, self._steady, strict=True)
        return [Statement(name_of(x), "", self._public(rate)) for x, rate in rates if rate != 0]

    @cached_property
    def growth_rate(self) -> list[Statement]:
        """The eigenvalues of A, without the part that only makes a wave travel."""
        if not self._drift:
            return []
        real, imaginary = (each_entry(x, {MEAN: sp.S.Zero}) for x in self._drift)
        rates = []
        for rows in (real + sp.I * imaginary).strongly_connected_components():
            a, b = real.extract(rows, rows), imaginary.extract(rows, rows)
            if len(rows) > 2 or not all(map(is_zero, b - b[0, 0] * sp.eye(len(rows)))):
                return []
            if len(rows) == 1:
                rates.append(a[0, 0])
            else:
                centre, half = self._tidy(a.trace() / 2), self._tidy((a[0, 0] - a[1, 1]) / 2)
                root = sp.sqrt(half**2 + a[0, 1] * a[1, 0])
                rates += [centre + root, centre - root]
        marks = [str(k + 1) * (self.count > 1) for k in range(self.count)]
        return [
            Statement(f"sigma{mark}", self.own(r"\sigma", mark), self._public(rate))
            for mark, rate in zip(marks, rates, strict=True)
        ]

    @cached_property
    def frequency(self) -> list[Statement]:
        """ω in exp(i k·x − iωt), for one field that is carried along."""
        if self.count > 1 or not self._drift or self._drift[1][0] == 0:
            return []
        return [Statement("omega", self.own(r"\omega"), self._public(-self._drift[1][0]))]

    @cached_property
    def growth_matrix(self) -> list[Statement]:
        """A, row by row, for several fields. Derivatives of odd order make it complex."""
        return self._entries("A", self._drift) if self.count > 1 else []

    @cached_property
    def control_matrix(self) -> list[Statement]:
        """G, row by row."""
        return self._entries("G", self._gain)

    @cached_property
    def steering_cost(self) -> list[Statement]:
        """Per unit volume, to raise NAME_hat cos(k·x) in each of one or two fields from rest."""
        if not (self._drift and self._gain) or self.count > 2 or self._never:
            return []
        if self.count > 1 and any(x != 0 for x in (*self._drift[1], *self._gain[1])):
            return []
        letters: dict[sp.Expr, sp.Expr] = {}

        def lettered(glyph: str, matrix: sp.Matrix) -> sp.Matrix:
            values = matrix.applyfunc(self._public)
            for x in values:
                if not x.is_Rational:
                    letters.setdefault(x, sp.Symbol(f"entry {len(letters)}", real=True))
                    labels[letters[x]] = labelled(glyph, x) if self.count == 1 else x
            return values.applyfunc(lambda x: letters.get(x, x))

        labels: dict[sp.Expr, sp.Expr] = {}
        a, g = lettered(self.own(r"\sigma"), self._drift[0]), lettered(self.own("G"), self._gain[0])
        radicals = Radicals(lambda x: int(sp.sign(x)) if x.is_number else 1)
        forward = exponential(a, radicals)
        gramian = (forward * Signal.constant(g) * forward.map(lambda x: x.T)).integral()
        w = gramian.at(self.horizon, sp.zeros(self.count))
        hats = sp.Matrix([self._marked(x, "hat") for x in self.model.fields])
        if self.count == 1:
            cost = hats[0] ** 2 / (4 * sp.factor_terms(w[0]))
        else:
            cost = hats.dot(sp.Matrix([[w[3], -w[1]], [-w[1], w[0]]]) * hats)
            cost /= 4 * (w[0] * w[3] - w[1] ** 2)
        return [
            Statement(
                "cost",
                self.own(r"\mathcal{C}", self.own("k")),
                substitute(radicals.written_out(cost), labels),
            )
        ]

    @cached_property
    def unsteerable(self) -> list[Statement]:
        """Where one of these vanishes, some wave is out of reach (Kalman's rank condition)."""
        if not (self._drift and self._gain) or self._factors is None:
            return []
        if self._never:
            return [Statement("every", "", sp.S.Zero)]
        at_zero = dict.fromkeys(self.linear.k, sp.S.Zero) | {MEAN: sp.S.One}
        mean = []
        if self._common_factors(at_zero) == [0]:
            mean = [self._public(sp.Add(*(k**2 for k in self.linear.k)))]
            mean = [x.base if x.is_Pow else x for x in mean]
        found = dict.fromkeys(mean + [self._public(x) for x in self._factors])
        return [Statement("k", "", x) for x in found]

    def assumption(self, name: str) -> str:
        """Where the linearisation holds."""
        needs = ["the wave is small, and k is not 0"] if name != "unsteerable" else []
        needs += ["the uniform state is steady"] * bool(self.uniform_state)
        if self._has_walls:
            needs.append("the wave fits the walls, or is far from them")
        if self.linear.is_truncated:
            needs.append(f"under {KERNEL_TAIL:g} of each kernel lies beyond half the box")
        needs += ["each kernel is negligible beyond half the box"] * self.linear.is_cut_off
        if name == "growth_rate" and self.count > 1:
            needs.append("where an entry is complex, its real part is the rate")
        if name == "steering_cost":
            needs.append("only the controls' cost is counted")
        return "" if name == "uniform_state" else "; ".join(needs)

    def narrate(self, out: Display) -> None:
        """The dispersion relation, then the cost of steering."""
        text = out.text
        if not self._drift:
            return
        text.heading("Waves on a uniform state")
        bars = ", ".join(f"${self.tex(self._marked(x, 'bar'))}$" for x in self.model.fields)
        walls = " The wave must fit the walls, or be far from them." * self._has_walls
        tails = " Each kernel is taken over all of space." * self.linear.is_truncated
        tails += " Each kernel must be negligible beyond half the box." * self.linear.is_cut_off
        vector = self.own("k") if len(self._wave_numbers) == 1 else self.own(r"\mathbf{k}")
        text.say(
            rf"""Add a small wave, of wave number ${vector} \ne 0$, to the uniform state {bars} of
            the field equation.{walls}{tails}"""
        )
        if self.uniform_state:
            text.say("That state is steady if")
            self.show(out, self.uniform_state, "uniform_state")
        if self.count > 1:
            text.say(
                f"Without control the amplitudes change by a matrix ${self.own('A')}$, with entries"
            )
            self.show(out, _nonzero(self.growth_matrix), "growth_matrix")
        if self.growth_rate:
            rate = "It grows at the rate" if self.count == 1 else "Its eigenvalues are"
            text.say("Its rate of growth and its frequency are" if self.frequency else rate)
            self.show(out, self.growth_rate + self.frequency, "growth_rate")
        if self._gain:
            self._narrate_steering(out)

    def _narrate_steering(self, out: Display) -> None:
        text, gain, end = out.text, self.own("G"), self.tex(self.horizon)
        if _nonzero(self.control_matrix):
            text.say(f"The optimal controls add $-{gain}$ times the costate's amplitude, with")
            self.show(out, _nonzero(self.control_matrix), "control_matrix")
        if self.steering_cost and self.count == 1:
            hat = self.tex(self._marked(self.model.fields[0], "hat"))
            text.say(
                f"""To raise a wave of amplitude ${hat}$ from rest in the time ${end}$, they cost
                per unit volume"""
            )
            out.show(self.steering_cost, "steering_cost")
        elif not self._never:
            a, w, drift = self.own(r"\mathbf{a}"), self.own("W"), self.own("A")
            text.say(
                rf"""To raise the amplitudes ${a}$ from rest in the time ${end}$, they cost
                ${a}^\dagger {w}^{{-1}} {a}/4$ per unit volume, with the Gramian
                ${w} = \int_0^{{{end}}} \mathrm{{e}}^{{{drift}t}} {gain}\,
                \mathrm{{e}}^{{{drift}^\dagger t}}\,\mathrm{{d}}t$."""
            )
        what = "The wave" if self.count == 1 else "Some combination of the fields"
        if self._never:
            text.say(f"{what} cannot be steered, at any wave number.")
        elif self.unsteerable:
            conditions = " or ".join(f"${self.tex(x.right)} = 0$" for x in self.unsteerable)
            text.say(f"{what} cannot be steered where {conditions}.")
        elif self._factors is not None:
            text.say("Every wave number can be steered, and so can the mean.")

    @cached_property
    def _plains(self) -> list[sp.Expr]:
        return [self.linear.local(law.right) for law in self.linear.system.state]

    @cached_property
    def _steady(self) -> list[sp.Expr]:
        return [tidy(self.linear.uniform(x).xreplace(self.linear.transforms)) for x in self._plains]

    @cached_property
    def _drift(self) -> tuple[sp.Matrix, sp.Matrix] | None:
        """The real and imaginary parts of A. A forcing that varies leaves no uniform state."""
        if self.count > _MOST_FIELDS:
            return None
        try:
            parts = whole(self.linear.symbol(self._plains, self.model.fields))
            varies = sp.Tuple(*self._steady).has(*self.model.fields[0].args)
        except NoClosedFormError:
            return None
        return None if varies and sp.Tuple(*parts[0], *parts[1]).has(*self.linear.bars) else parts

    @cached_property
    def _gain(self) -> tuple[sp.Matrix, sp.Matrix] | None:
        """Those of G, if the controls act alike everywhere, and small ones are within bounds."""
        inputs = self.model.inputs
        at_walls = any(w.expr.has(a.variable) for w in self.model.walls for a in inputs)
        ends = [[substitute(x, self.numbers) for x in each.bounds] for each in inputs]
        inside = all(low.is_extended_negative and high.is_extended_positive for low, high in ends)
        if not self._drift or at_walls or not inside:
            return None
        try:
            real, imaginary = whole(self.linear.symbol(self._plains, self.system.costates))
        except NoClosedFormError:
            return None
        return -real, -imaginary

    @cached_property
    def _factors(self) -> list[sp.Expr] | None:
        return self._common_factors({MEAN: sp.S.Zero})

    @property
    def _never(self) -> bool:
        return self._factors == [0]

    def _common_factors(self, values: dict[sp.Expr, sp.Expr]) -> list[sp.Expr] | None:
        """The factors that all largest minors of (G, AG, ...) share, and that vanish at some k.

        That is [0] if every minor vanishes, and None if there are too many to tell.
        """
        assert self._drift and self._gain
        values = values | {x: y for x, y in self.numbers.items() if y == 0}
        a, g = (each_entry(x + sp.I * y, values) for x, y in (self._drift, self._gain))
        opaque = {x: sp.Dummy() for x in sp.Tuple(*a, *g).atoms(Operator)}
        a, g, back = a.xreplace(opaque), g.xreplace(opaque), {y: x for x, y in opaque.items()}
        if self._is_isotropic:
            a, g = (each_entry(x, dict.fromkeys(self.linear.k[1:], sp.S.Zero)) for x in (a, g))
        if _has_own_sources(g, self._signs):
            return []
        reach = sp.Matrix.hstack(*(a**k * g for k in range(self.count)))
        columns = [k for k in range(reach.cols) if any(x != 0 for x in reach[:, k])]
        found = [sp.S.Zero]
        for count, chosen in enumerate(itertools.combinations(columns, self.count)):
            part = reach.extract(range(self.count), list(chosen))
            if count == _MOST_MINORS or size(sp.Tuple(*part)) > _LONGEST_MINOR:
                return None
            letters = sp.Matrix(self.count, self.count, lambda *_: sp.Dummy())
            minor = letters.det("laplace").xreplace(dict(zip(letters, part, strict=True)))
            if not is_small(minor):
                return None
            minor = sp.numer(sp.cancel(minor))
            if minor != 0:
                factors = [x.as_base_exp()[0] for x in sp.Mul.make_args(sp.factor(minor))]
                factors = [x for x in factors if x.xreplace(back).has(*self.linear.k)]
                factors = [x for x in factors if x.xreplace(self._signs).is_zero is not False]
                found = factors if found == [0] else [x for x in found if x in factors]
            if not found:
                break
        return [x.xreplace(back) for x in found]

    @cached_property
    def _signs(self) -> dict[sp.Expr, sp.Expr]:
        """The stated numbers, a wave number that is not zero, and densities that are positive."""
        positive = self.linear.k[:1] if self._is_isotropic else []
        for field, bar in zip(self.model.fields, self.linear.bars, strict=True):
            weights = (*self.model.mobility, *self.model.reaction_weight)
            positive += [bar] * any(x.as_base_exp()[0] == field for x in weights)
        return self.numbers | {x: sp.Dummy(positive=True) for x in positive}

    @cached_property
    def _is_isotropic(self) -> bool:
        entries = [x for pair in (self._drift, self._gain) for part in pair or () for x in part]
        first, *others = self.linear.k
        if others and any(x.has(Operator) for x in entries):
            return False
        turns = (
            k * derivative(x, first) - first * derivative(x, k) for k in others for x in entries
        )
        return all(map(is_zero, turns))

    @cached_property
    def _wave_numbers(self) -> list[sp.Expr]:
        if self._is_isotropic:
            return [self.letter("k", self.own("k"))]
        return [
            self.letter(f"k_{x.name}", self.own("k", self.tex(x))) for x in self.model.coordinates
        ]

    @property
    def _has_walls(self) -> bool:
        return bool(self.system.edge.sides)

    def _marked(self, field: sp.Expr, accent: str) -> sp.Symbol:
        letter, mark, index = self.tex(field).partition("_{")
        return self.letter(f"{name_of(field)}_{accent}", rf"\{accent}{{{letter}}}{mark}{index}")

    def _tidy(self, expr: sp.Expr) -> sp.Expr:
        return collected(expr, lambda x: x.has(*self.linear.k))

    def _public(self, expr: sp.Expr) -> sp.Expr:
        """`expr` away from k = 0, in the names that the user sees."""
        k, bars = self.linear.k, [self._marked(x, "bar") for x in self.model.fields]
        expr = substitute(expr, dict.fromkeys([MEAN, *k[len(self._wave_numbers) :]], sp.S.Zero))
        names = dict(zip((*self.linear.bars, *k), (*bars, *self._wave_numbers), strict=False))
        return substitute(tidy(self._tidy(expr)), names)

    def _entries(self, letter: str, parts: tuple[sp.Matrix, sp.Matrix] | None) -> list[Statement]:
        found, fields = [], self.model.fields
        unit = named(r"\mathrm{i}", sp.I)
        for i, j in itertools.product(range(self.count), repeat=2) if parts else ():
            assert parts
            index = f"{self.tex(fields[i])},{self.tex(fields[j])}" * (self.count > 1)
            value = self._public(parts[0][i, j]) + unit * self._public(parts[1][i, j])
            name = f"{name_of(fields[i])},{name_of(fields[j])}"
            found.append(Statement(name, self.own(letter, index), value))
        return found


def _nonzero(statements: list[Statement]) -> list[Statement]:
    return [x for x in statements if x.right != 0]


def _has_own_sources(gain: sp.Matrix, signs: dict[sp.Expr, sp.Expr]) -> bool:
    """G is a sum of positive semidefinite parts. It is invertible if its part in γ_v alone is."""
    part = gain.applyfunc(lambda x: -derivative(x, GAMMA_V))
    return bool(part.is_diagonal()) and all(x.xreplace(signs).is_positive for x in part.diagonal())
