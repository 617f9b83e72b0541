"""The Fourier symbol of a field model's equations, linearised about a uniform state."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property

import sympy as sp

from bridge_theory.analysis.common import Study
from bridge_theory.analysis.conditions import Conditions, hold, positive
from bridge_theory.analysis.digits import NoClosedFormError
from bridge_theory.analysis.elimination import Symbol, complement, joined, solve
from bridge_theory.calculus.derivatives import Operator, derivative, operands, rebuild, substitute
from bridge_theory.calculus.geometry import Geometry
from bridge_theory.calculus.operators import Nonlocal, Partial, Wave
from bridge_theory.calculus.tidy import is_zero, tidy
from bridge_theory.derivation.auxiliary import FLOATS_AS_STATED
from bridge_theory.derivation.system import OptimalitySystem
from bridge_theory.latex.notation import subscripted
from bridge_theory.models.symbols import TIME, name_of

MEAN = sp.Symbol("is the mean mode")  # 1 at k = 0, where an integral over the domain acts, else 0.
# A kernel with less of its weight outside the box is taken on the whole line.
KERNEL_TAIL = sp.Rational(1, 10**5)
KINKS = (sp.Abs, sp.sign, sp.Heaviside, sp.Max, sp.Min, sp.Piecewise)
NONLINEAR = "Hamilton's equations are not linear"
VARYING = "a coefficient varies with time or place"
_WALL = sp.Symbol("on a wall")
_ON_WALLS = "no wave was shown to fit the walls of the auxiliary fields, which act from afar"


class Linearisation:
    """What multiplies a small wave exp(i k·x) in each field and each costate.

    With `exact`, a kernel's transform is always the integral over the stated box. The operators are
    written out as in a box, which in a ball is right only for the Laplacian of exp(i k r)/r.
    Auxiliary fields and their multipliers are solved for, and so are no unknowns.
    """

    def __init__(self, study: Study, exact: bool = False) -> None:
        self.study, self.exact = study, exact
        self.space = dataclasses.replace(study.system.space, geometry=Geometry.CARTESIAN)
        self.model, self.axes = study.model, study.model.coordinates
        self.unknowns = (*self.model.fields, *study.system.costates)
        self.k = [sp.Symbol(f"wave {x.name}", real=True) for x in self.axes]
        self.bars = [sp.Symbol(f"uniform {name_of(x)}", real=True) for x in self.model.fields]
        self._solved = (*self.model.auxiliary_fields, *study.system.measure.multipliers)
        self._levels = {
            x: sp.Symbol(f"uniform {name_of(x)}", real=True) for x in self.model.auxiliary_fields
        }
        self.transforms: dict[sp.Symbol, sp.Expr] = {}
        self.tails: Conditions = []  # Under these, the kernels' transforms hold.
        self.is_truncated = False  # A kernel's tail beyond the box is counted.
        self.is_cut_off = False  # Between walls, a kernel counts only up to half the box.

    @cached_property
    def _wave(self) -> Wave:
        volume = sp.Mul(*(x.high - x.low for x in self.space.box))
        return Wave(dict(zip(self.axes, self.k, strict=True)), MEAN, volume, self._transform)

    @cached_property
    def system(self) -> OptimalitySystem:
        """The optimality system without the inputs' bounds."""
        if not self.study.is_bounded:
            return self.study.system
        free = [dataclasses.replace(x, bounds=(-sp.oo, sp.oo)) for x in self.model.inputs]
        model = dataclasses.replace(self.model, inputs=tuple(free))
        return OptimalitySystem.of(model, stated=self.study.system.stated)

    @property
    def walls_cut_a_kernel(self) -> bool:
        """Whether a convolution was met between walls, where no wave is one of its modes."""
        return bool(self.transforms and self.study.system.edge.sides)

    def has_no_mean(self, symbol: Symbol) -> bool:
        """Whether the waves that fit the walls are cosines, whose integrals vanish."""
        if any(x.kind != "gradient" or x.expr.has(*self.model.fields) for x in self.model.walls):
            return False
        walled = [k for k in range(len(self.axes)) if not self.model.is_periodic(k)]
        odd = (part for parity, part in symbol.items() if any(parity[k] for k in walled))
        return all(x == 0 for part in odd for x in part)

    def local(self, expr: sp.Expr) -> sp.Expr:
        """`expr` in partial derivatives, with nonlocal terms as factors, right to first order."""

        def visit(node: sp.Expr) -> sp.Expr:
            if not node.has(Nonlocal):
                return node
            if not isinstance(node, Nonlocal):
                return rebuild(node, [visit(arg) for arg in operands(node)])
            body = self.space.explicit(visit(node.integrand))
            if (factor := node.fourier_symbol(self._wave)) is None:
                return _WALL * body
            if (rest := self._flattened(body)).has(*self.axes):
                raise NoClosedFormError(VARYING)
            no_wave = dict.fromkeys(self.k, sp.S.Zero) | {MEAN: sp.S.One}
            mean = substitute(factor.xreplace(self.transforms), no_wave)
            return mean * rest + factor * (body - rest)

        plain = self.space.explicit(visit(self.space.compact(expr)))
        if any(kink.has(sp.Derivative) for kink in plain.atoms(*KINKS)):
            raise NoClosedFormError("the equations have a kink where a slope vanishes")
        return plain

    def uniform(self, plain: sp.Expr) -> sp.Expr:
        """A local expression at the uniform state, with no costate."""
        return substitute(self._flattened(plain), self._auxiliary_state)

    def at_rest(self, plain: sp.Expr) -> sp.Expr:
        """A local expression where every field and every costate is zero."""
        zeros = dict.fromkeys([*self.bars, *self._levels.values()], sp.S.Zero)
        return substitute(self._flattened(plain), zeros)

    @cached_property
    def instantaneous(self) -> dict[sp.Expr, sp.Expr]:
        """The equation of each auxiliary field and of each multiplier, as a local expression."""
        system, solves = self.system, self.system.solves
        if solves.floats_as_stated:
            raise NoClosedFormError(FLOATS_AS_STATED)
        if self._solved and (self.model.all_walls or self.model.geometry.is_round):
            raise NoClosedFormError(_ON_WALLS)
        rows = (*solves.auxiliary, *solves.auxiliary_adjoint)
        plains = (self.local(system.laws.at_optimum(each.right)) for each in rows)
        return dict(zip(self._solved, plains, strict=True))

    @cached_property
    def _auxiliary_state(self) -> dict[sp.Expr, sp.Expr]:
        """The uniform value of each auxiliary field. One that floats is zero."""
        equations = {x: self._flattened(self.instantaneous[x]) for x in self._levels}
        equations = {x: tidy(y.xreplace(self.transforms)) for x, y in equations.items()}
        if sp.Tuple(*equations.values()).has(*self.axes):
            raise NoClosedFormError(VARYING)
        zeros = dict.fromkeys(self._levels.values(), sp.S.Zero)
        if not (fixed := [x for x in equations if x not in self.system.solves.floating]):
            return zeros
        levels = [self._levels[x] for x in fixed]
        slopes = sp.Matrix([[derivative(equations[x], y) for y in levels] for x in fixed])
        values, scale = solve(slopes, -sp.Matrix([substitute(equations[x], zeros) for x in fixed]))
        return zeros | {x: sp.cancel(y / scale) for x, y in zip(levels, values, strict=True)}

    def _flattened(self, plain: sp.Expr) -> sp.Expr:
        values = dict.fromkeys([*self._jets(plain), *self.unknowns, *self._solved], sp.S.Zero)
        values |= dict(zip(self.model.fields, self.bars, strict=True))
        found = substitute(plain, values | self._levels)
        if found.has(sp.nan, sp.zoo, sp.oo):
            raise NoClosedFormError("the equations are singular at a uniform state")
        return found

    def symbol(
        self, plains: Sequence[sp.Expr], unknowns: Sequence[sp.Expr], linear: bool = False
    ) -> Symbol:
        """One row for each local expression, and a column for each of the `unknowns`.

        The coefficients must be constant. If `linear`, they must be so at every state.
        """
        solved = self.solved_in(plains)
        if not solved:
            return self._coefficients(plains, unknowns, linear)
        equations = [self.instantaneous[x] for x in solved]
        found = self._coefficients([*plains, *equations], [*unknowns, *solved], linear)
        self._require_cosines(found, len(solved))
        centred = sp.Tuple(*(each.right for each in self.system.solves.auxiliary_mean))
        zero = [k for k, x in enumerate(solved) if centred.has(x)]
        at_rest = dict.fromkeys(self.k, sp.S.Zero) | {MEAN: sp.S.One}
        waves = complement(found, len(solved), {MEAN: sp.S.Zero})
        return joined(waves, complement(found, len(solved), at_rest, zero), self.k, sp.Eq(MEAN, 1))

    def solved_in(self, plains: Sequence[sp.Expr]) -> list[sp.Expr]:
        """The auxiliary fields and the multipliers on which some local expressions depend."""
        held, found = sp.Tuple(*plains), list[sp.Expr]()
        while more := [x for x in self._solved if x not in found and held.has(x)]:
            found += more
            held += tuple(self.instantaneous[x] for x in more)
        return found

    def _require_cosines(self, symbol: Symbol, count: int) -> None:
        """Between walls, the last `count` equations must be solved by each wave's mirror image."""
        edge = self.study.system.edge
        for side in edge.sides:
            odd = (part[-count:, :] for parity, part in symbol.items() if parity[side.face.axis])
            fluxes = (edge.flux(k) for k in range(len(self.bars), len(side.fields)))
            across = (self.local(self.space.along(x, side.face.axis)) for x in fluxes)
            at_rest = {a.variable: sp.S.Zero for a in self.model.inputs}
            stopped = (substitute(self.uniform(x), at_rest) for x in across)
            if any(x != 0 for x in (*stopped, *(y for part in odd for y in part))):
                raise NoClosedFormError(_ON_WALLS)

    def _coefficients(
        self, plains: Sequence[sp.Expr], unknowns: Sequence[sp.Expr], linear: bool
    ) -> Symbol:
        found = {(0,) * len(self.axes): sp.zeros(len(plains), len(unknowns))}
        for row, plain in enumerate(plains):
            for jet in (*self._jets(plain), *unknowns):
                unknown, along = getattr(jet, "expr", jet), getattr(jet, "variables", ())
                if unknown not in unknowns:
                    continue
                slope = derivative(plain, jet)
                if linear and slope.has(*self.unknowns, *self._solved):
                    raise NoClosedFormError(NONLINEAR)
                slope = tidy(self.uniform(slope))
                if slope.has(TIME, _WALL, *self.axes):
                    raise NoClosedFormError(VARYING)
                parity = tuple(along.count(x) % 2 for x in self.axes)
                factor = sp.Mul(*(Partial(unknown, x).fourier_symbol(self._wave) for x in along))
                factor /= sp.I ** sum(parity)
                part = found.setdefault(parity, sp.zeros(len(plains), len(unknowns)))
                part[row, unknowns.index(unknown)] += factor * slope
        return {parity: part.xreplace(self.transforms) for parity, part in found.items()}

    def _jets(self, plain: sp.Expr) -> list[sp.Expr]:
        varying = (*self.unknowns, *self._solved)
        return [x for x in sp.ordered(plain.atoms(sp.Derivative)) if x.expr in varying]

    def _transform(self, kernel: sp.Expr) -> sp.Symbol:
        """A letter for the cosine transform of a kernel, which must be even along each axis."""
        kernel = self.space.explicit(kernel)
        letter = sp.Symbol(f"transform {kernel}", real=True)
        if letter in self.transforms:
            return letter
        # Each absolute value is built again, which takes the sign out of |−x|.
        gaps = (kernel - substitute(kernel, {x: -x}) for x in self.axes)
        if not all(is_zero(gap.replace(sp.Abs, sp.Abs)) for gap in gaps):
            raise NoClosedFormError("a kernel was not shown to be even")
        halves = [(x.high - x.low) / 2 for x in self.space.box]
        stated = self.study.stated.box is not None
        try:
            terms = [self._on_the_line(x, halves if stated else None) for x in _terms(kernel)]
            self.transforms[letter], self.is_truncated = sp.Add(*(x for x, _ in terms)), True
            self.tails += [each for _, needs in terms for each in needs]
        except NoClosedFormError:
            body = kernel * sp.Mul(*(sp.cos(k * x) for k, x in zip(self.k, self.axes, strict=True)))
            for x, half in zip(self.axes, halves, strict=True):
                shift = self.study.symbol(
                    f"{x.name}_shift", subscripted(self.study.tex(x), r"\mathrm{s}")
                )
                end = half if stated else sp.oo
                body = self.study.integral(substitute(body, {x: shift}), shift, 0, end)
            self.transforms[letter] = 2 ** len(self.axes) * body
            self.is_cut_off |= stated and bool(self.study.system.edge.sides)
        return letter

    def _on_the_line(
        self, term: sp.Expr, halves: Sequence[sp.Expr] | None
    ) -> tuple[sp.Expr, Conditions]:
        """The transform of a Gaussian, or in one dimension of exp(−a|x|), over all of space.

        It holds if the kernel decays, and little of it lies beyond the `halves` of the box.
        """
        constant, shape = term.as_independent(*self.axes, as_Add=False)
        shape, tail = sp.powsimp(shape), sp.S.Zero
        if self.exact or not isinstance(shape, sp.exp):
            raise NoClosedFormError("a kernel is no Gaussian and no exponential")
        exponent = sp.expand(shape.args[0])
        rates: list[sp.Expr] = []
        for axis, (x, k) in enumerate(zip(self.axes, self.k, strict=True)):
            form = abs(x) if exponent.has(abs(x)) else x**2
            rate, half = -exponent.coeff(form), halves[axis] if halves else sp.S.Zero
            exponent, rates = exponent + rate * form, [*rates, rate]
            if form == x**2:
                constant *= sp.sqrt(sp.pi / rate) * sp.exp(-(k**2) / (4 * rate))
                tail += sp.erfc(sp.sqrt(rate) * half)
            else:
                constant, tail = constant * 2 * rate / (rate**2 + k**2), tail + sp.exp(-rate * half)
        if exponent.has(*self.axes) or any(x == 0 or x.has(*self.axes) for x in rates):
            raise NoClosedFormError("a kernel is no Gaussian and no exponential")
        needs = [each for rate in rates for each in positive(rate)]
        small = [sp.Lt(tail, KERNEL_TAIL, evaluate=False)] if halves else []
        if sp.false in needs or (small and not hold(small, self.study.numbers)):
            raise NoClosedFormError("a kernel reaches beyond half the box")
        if tail.free_symbols:
            needs += small
        return constant * sp.exp(exponent), needs


def whole(symbol: Symbol) -> tuple[sp.Matrix, sp.Matrix]:
    """The real and imaginary parts of a symbol."""
    zero = 0 * next(iter(symbol.values()))
    real, imaginary = (
        sum(((-1) ** (sum(p) // 2) * x for p, x in symbol.items() if sum(p) % 2 == odd), zero)
        for odd in (0, 1)
    )
    return real, imaginary


def each_entry(matrix: sp.Matrix, values: Mapping[sp.Expr, sp.Expr]) -> sp.Matrix:
    """`matrix` with subexpressions replaced, inside operators too."""
    return matrix.applyfunc(lambda x: substitute(x, values))


def has_operator(expr: sp.Expr | None) -> bool:
    """Whether a cost or an energy holds a derivative or an integral."""
    return expr is not None and expr.has(Operator)


def _terms(kernel: sp.Expr) -> tuple[sp.Expr, ...]:
    return sp.Add.make_args(sp.expand_mul(kernel, deep=False))
