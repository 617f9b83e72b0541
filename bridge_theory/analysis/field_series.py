"""Two terms of a field's least cost in a short horizon.

Both are taken on the limiting path and costate. If either breaks a wall's condition, a boundary
layer forms, and the series goes on in fractional powers of T. So they must fit the walls.
"""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.analysis.common import SMOOTHED, TIMED
from bridge_theory.analysis.conditions import Conditions, Values, defined, pinned, unlabelled
from bridge_theory.analysis.digits import NoClosedFormError
from bridge_theory.analysis.fourier import KINKS
from bridge_theory.analysis.short_horizon import Coefficients, ShortHorizon
from bridge_theory.calculus.derivatives import Operator, derivative, operands, size, substitute
from bridge_theory.calculus.operators import Convolve, Nonlocal, Partial, named
from bridge_theory.calculus.tidy import is_zero, tidy
from bridge_theory.derivation.measures import Split
from bridge_theory.derivation.narration import Display
from bridge_theory.derivation.walls.side import Side
from bridge_theory.latex.layout import bracketed
from bridge_theory.latex.notation import starred, subscripted
from bridge_theory.models.radius import radial_components
from bridge_theory.models.symbols import GAMMA_V

# Fractions of the box at which a stated end state is sampled. No simple wave vanishes at them all.
_SAMPLES = (sp.Rational(13, 97), sp.Rational(47, 97), sp.Rational(71, 97))
# A mismatch at a wall, relative to the values inside, that is put down to rounding or to a tail.
_NEGLIGIBLE = 1e-5
# Points along each axis, and along the path, at which a singularity is sought. Both ends count.
_SEARCHED = 25
_MISFIT = "the stated end states do not fit the walls, so a boundary layer forms"

OnAWall = tuple[Side, sp.Expr]


class FieldSeries(ShortHorizon):
    """For a soft target, and for an exact one if every field has a source and no flux control."""

    TERMS = 2

    def series(self) -> tuple[Coefficients, Conditions]:
        """In the functions NAME_initial and NAME_target."""
        system, model = self.system, self.model
        if system.stated is None:
            raise NoClosedFormError("no problem is stated")
        if self.smoothed or self.is_timed:
            raise NoClosedFormError(SMOOTHED if self.smoothed else TIMED)
        if model.inputs or model.walls:
            raise NoClosedFormError("it is not derived with inputs or with stated wall conditions")
        if system.edge.failure or system.wall_costate:
            raise NoClosedFormError("the costate's wall conditions are not those of a closed wall")
        if any(side.state.is_odd for side in system.edge.sides):
            raise NoClosedFormError("physics of odd order piles the field up at a wall")
        if system.space.reaches_axis and (
            radial_components(model) or not system.edge.axis.is_smooth
        ):
            raise NoClosedFormError("it needs scalar fields whose physics is smooth on the axis")
        smooth = self._smoothness()
        starts = [system.words.initial_of(x) for x in model.fields]
        aims = [
            None if self.stated.is_free(k) else system.words.target_of(x)
            for k, x in enumerate(model.fields)
        ]
        terms, fitting = (self._along_the_chord if system.exact else self._at_rest)(starts, aims)
        regular = defined(sp.Tuple(*terms.values()), model.coordinates)
        regular += self._regular_path(starts, aims)
        return terms, self.positive_weights + smooth + regular + fitting

    def assumption(self, name: str) -> str:
        """Smoothness is no relation."""
        needs = [super().assumption(name), "the end states are smooth and fit the walls"]
        if self._singularities:
            path = " along the straight path, 0 <= s <= 1" if self.system.exact else ""
            needs.append(f"each inequality in the end states holds everywhere{path}")
        return "; ".join(needs)

    def introduce(self, out: Display) -> None:
        """The marks of the two ends."""
        out.text.say(r"The start ($\circ$) and the target ($*$) must be smooth.")
        if self.system.exact:
            place = self.tex(self.fraction)
            out.text.say(
                f"Along that path ${place} = t/{self.tex(self.horizon)}$ runs from 0 to 1."
            )
        if self._singularities:
            out.text.say("The physics must be smooth at every place and time on the way.")

    def _at_rest(
        self, starts: list[sp.Expr], aims: list[sp.Expr | None]
    ) -> tuple[Coefficients, Conditions]:
        """The terminal cost at the start, plus T times H where the costate is that cost's slope."""
        system, model = self.system, self.model
        if model.terminal_cost is not None:
            raise NoClosedFormError("the field has a terminal cost of its own")
        misses = [sp.S.Zero if b is None else a - b for a, b in zip(starts, aims, strict=True)]
        slopes = [system.terminal_weight * miss for miss in misses]
        values = dict(zip((*model.fields, *system.costates), (*starts, *slopes), strict=True))
        rate = Split(*(self._put_in(x, values, r"\circ") for x in system.whole_hamiltonian))
        final = sp.Add(*(a * b / 2 for a, b in zip(slopes, misses, strict=True)))
        walls = self._put_on(self._state_walls(), values)
        # Under a source and physics of second order, the costate's layer adds only to the order T².
        orders = (order for side in system.edge.sides for _, order in side.state.constraints)
        if "flux" in model.controls or max(orders, default=0) > 1:
            walls += self._put_on(self._costate_walls(), values)
        return {0: system.measure.total(final), 1: system.measure.whole(rate)}, self._fitting(walls)

    def _along_the_chord(
        self, starts: list[sp.Expr], aims: list[sp.Expr | None]
    ) -> tuple[Coefficients, Conditions]:
        """The cost of the straight path, on which the costate is −γ w (target − start)/T."""
        system, model, s = self.system, self.model, self.fraction
        weights = [GAMMA_V * x for x in model.reaction_weight]
        if set(model.channels) != {("reaction",)} or sp.Tuple(*weights).has(*model.fields):
            raise NoClosedFormError(
                "an exact target needs a source of fixed weight on each field, and no flux control"
            )
        if None in aims or system.has_final_cost:
            raise NoClosedFormError("an exact target must hold every field, with no terminal cost")
        jumps = [b - a for a, b in zip(starts, aims, strict=True)]
        pulls = list(map(sp.Mul, weights, jumps))
        chord = {x: a + s * d for x, a, d in zip(model.fields, starts, jumps, strict=True)}
        letter = self.letter("chord", r"\psi", r"\varphi")
        labels = {
            x: named(subscripted(letter, self.tex(x) if len(chord) > 1 else ""), y)
            for x, y in chord.items()
        }
        idle = dict.fromkeys(system.costates, sp.S.Zero)
        drift = [substitute(self._put_in(x.right, idle, self.tex(s)), labels) for x in system.state]
        first, push = (sp.Add(*map(sp.Mul, pulls, x)) for x in (jumps, drift))
        terms = {
            -1: system.measure.total(first / 2),
            0: -self.integral(system.measure.total(push), s, 0, 1),
        }
        values = chord | {p: -pull for p, pull in zip(system.costates, pulls, strict=True)}
        walls = list[OnAWall]()
        for side, condition in self._state_walls():
            plain = system.space.explicit(substitute(condition, chord))
            if not is_zero(derivative(plain, s, s)):
                raise NoClosedFormError("the walls' conditions are not linear, so a layer forms")
            for ends in (starts, aims):
                walls += self._put_on([(side, condition)], dict(zip(chord, ends, strict=True)))
        for end in (sp.S.Zero, sp.S.One):
            there = {x: substitute(y, {s: end}) for x, y in values.items()}
            walls += self._put_on(self._costate_walls(), there)
        return terms, self._fitting(walls)

    def _put_in(self, expr: sp.Expr, values: Values, mark: str) -> sp.Expr:
        """`expr` at some `values`. A named mobility keeps its name, and a `mark` if it varies."""
        mobilities, fields = self.system.physics.named_mobilities, self.model.fields
        expr = self.system.space.compact(expr, keep=lambda label: label in mobilities)
        marked = {
            m: named(starred(m.label, mark), substitute(m.value, values))
            for m in mobilities
            if m.has(*fields)
        }
        return self.system.measure.normal_form(substitute(expr, {**values, **marked}))

    # The physics along the path.

    @cached_property
    def _singularities(self) -> list[tuple[type, sp.Expr]]:
        """Each expression in the fields that must be positive, or not zero, with that relation."""
        space, found = self.system.space, []
        physics = (*(x.right for x in self.system.state), self.model.running_cost)
        whole = sp.Tuple(*(unlabelled(space.compact(x)) for x in physics))
        for node in sp.ordered(whole.atoms(sp.Pow, sp.log, sp.tan)):
            base = sp.cos(node.args[0]) if isinstance(node, sp.tan) else node.args[0]
            is_whole = node.is_Pow and node.exp.is_integer
            if not base.has(*self.model.fields) or (is_whole and node.exp.is_nonnegative):
                continue
            plain = space.explicit(base)
            reals = {x: sp.Dummy(real=True) for x in plain.atoms(sp.Derivative, AppliedUndef)}
            if not (base.has(*self.system.costates) or plain.xreplace(reals).is_positive):
                found.append((sp.Ne if is_whole or isinstance(node, sp.tan) else sp.Gt, base))
        return [x for x in dict.fromkeys(found) if x[0] is sp.Gt or (sp.Gt, x[1]) not in found]

    def _regular_path(self, starts: list[sp.Expr], aims: list[sp.Expr | None]) -> Conditions:
        """The limiting path meets no pole and no branch point. For a soft target it is at rest."""
        path, found = dict(zip(self.model.fields, starts, strict=True)), Conditions()
        if self.system.exact:
            for x, aim in zip(self.model.fields, aims, strict=True):
                path[x] += self.fraction * (aim - path[x])
        for relation, base in self._singularities:
            along = self.system.measure.normal_form(substitute(base, path))
            values = self._on_the_path(self.system.space.explicit(along))
            if not ((values > 0).all() or (relation is sp.Ne and (values < 0).all())):
                raise NoClosedFormError("the physics is not smooth all along the limiting path")
            found.append(relation(along, 0, evaluate=False))
        return found

    def _on_the_path(self, plain: sp.Expr) -> np.ndarray:
        """Its values for the stated end states, or none if they do not make it a formula."""
        stated, variables = self._as_stated(plain), (self.fraction, *self.model.coordinates)
        if stated is None or stated.has(sp.Integral, sp.Derivative):
            return np.empty(0)
        stated = substitute(stated, self.numbers)
        ranges = sp.Tuple((0, 1), *((x.low, x.high) for x in self.system.space.box))
        if ranges.free_symbols or stated.free_symbols - set(variables):
            return np.empty(0)
        axes = (np.linspace(float(low), float(high), _SEARCHED) for low, high in ranges)
        with np.errstate(all="ignore"):
            formula = sp.lambdify(variables, stated, ["scipy", "numpy"])
            return np.asarray(formula(*np.meshgrid(*axes, sparse=True)))

    # The walls.

    def _state_walls(self) -> list[OnAWall]:
        """What vanishes on each wall for the state, with no flux through a closed one."""
        system, found = self.system, []
        for side in system.edge.sides:
            closed = (k for k in range(len(system.unknowns)) if side.state.is_closed(k))
            fluxes = (system.space.along(system.edge.flux(k), side.face.axis) for k in closed)
            for condition in dict.fromkeys((*side.state.constraints.values(), *fluxes)):
                found.append((side, system.space.compact(system.laws.at_optimum(condition))))
        return found

    def _costate_walls(self) -> list[OnAWall]:
        system, sides = self.system, {side.name: side for side in self.system.edge.sides}
        rows = (x for x in system.boundary if x.unknown in sides)  # Even fields fit the axis.
        return [(sides[x.unknown], system.space.compact(x.right)) for x in rows]

    def _put_on(self, walls: Sequence[OnAWall], values: Values) -> list[OnAWall]:
        if any(condition.has(Nonlocal) for _, condition in walls):
            raise NoClosedFormError("a wall's condition is not local")
        normal_form = self.system.measure.normal_form
        return [(side, normal_form(substitute(condition, values))) for side, condition in walls]

    def _fitting(self, walls: Sequence[OnAWall]) -> Conditions:
        """Each expression vanishes on its wall, as it must for the stated end states.

        A slope that one of them sets to zero is left out of the longer ones.
        """
        axes, found = self.model.coordinates, Conditions()
        for side in self.system.edge.sides:
            x, place, zeros = side.face.x, side.face.position, dict[sp.Expr, sp.Expr]()
            for condition in sorted((y for wall, y in walls if wall is side), key=size):
                if (condition := tidy(side.face.simplified(condition, zeros))) == 0:
                    continue
                if condition.has(*axes):
                    condition = condition.as_independent(*axes, as_Add=False)[1]
                if isinstance(condition, Partial):
                    zeros[condition] = sp.S.Zero
                plain = self.system.space.explicit(condition)
                stated = self._as_stated(plain)
                if stated is not None and not self._vanishes(
                    substitute(stated, {x: place}), stated
                ):
                    raise NoClosedFormError(_MISFIT)
                label = rf"{bracketed(self.tex(condition))}_{{{self.tex(x)} = {self.tex(place)}}}"
                found.append(sp.Eq(named(label, substitute(plain, {x: place})), 0, evaluate=False))
        return found

    def _smoothness(self) -> Conditions:
        """No stated end state and no coefficient has a kink, or a jump round a periodic axis."""
        form, axes, found = self.system.form, self.model.coordinates, Conditions()
        profiles = dict.fromkeys(self._formulas.values(), "an end state")
        for expr in (*form.rates, form.running_cost, *self.weights):
            profiles |= dict.fromkeys(self._coefficients(expr), "a coefficient")
        for profile, what in profiles.items():
            if any(kink.has(*axes) for kink in profile.atoms(*KINKS)):
                raise NoClosedFormError(f"{what} has a kink or a jump")
            if self.system.space.reaches_axis and not is_zero(
                profile - profile.subs(axes[0], -axes[0])
            ):
                raise NoClosedFormError(f"{what} was not shown to be smooth on the axis")
            for x, axis in zip(axes, self.system.space.box, strict=True):
                for each in (profile, derivative(profile, x)) if axis.periodic else ():
                    jump = substitute(each, {x: axis.high}) - substitute(each, {x: axis.low})
                    if not self._vanishes(jump, each):
                        raise NoClosedFormError(f"{what} does not join itself round the box")
                    if not is_zero(jump):
                        found += pinned(jump.free_symbols, self.numbers)
        return found

    def _coefficients(self, expr: sp.Basic) -> Iterator[sp.Expr]:
        """The largest parts that are given functions of place. A kernel is none."""
        if isinstance(expr, AppliedUndef) or not expr.has(*self.model.coordinates):
            return
        if isinstance(expr, sp.Expr) and not expr.has(AppliedUndef, Operator):
            yield expr
            return
        for part in expr.args[:1] if isinstance(expr, Partial) else operands(expr):
            if not (isinstance(expr, Convolve) and part is expr.args[0]):
                yield from self._coefficients(part)

    @cached_property
    def _formulas(self) -> dict[sp.Expr, sp.Expr]:
        """The formula of each end state that is stated as one."""
        words, fields, stated = self.system.words, self.model.fields, self.stated
        pairs = [
            *zip(map(words.initial_of, fields), stated.initial or (), strict=False),
            *zip(map(words.target_of, fields), stated.target or (), strict=False),
        ]
        return {name: sp.S(x) for name, x in pairs if x is not None}

    def _as_stated(self, plain: sp.Expr) -> sp.Expr | None:
        """`plain` for the stated end states, or None if one of them is no formula."""
        values = dict(self._formulas)
        for slope in plain.atoms(sp.Derivative):
            if slope.expr in self._formulas:
                values[slope] = derivative(self._formulas[slope.expr], *slope.variables)
        found = substitute(plain, values)
        return None if found.has(AppliedUndef) else found

    def _vanishes(self, on_the_wall: sp.Expr, inside: sp.Expr) -> bool:
        """Whether a mismatch is negligible beside the terms of what it is taken from."""
        if is_zero(on_the_wall):
            return True
        scale = max(y for term in sp.Add.make_args(inside) for y in self._magnitudes(term))
        return max(self._magnitudes(on_the_wall)) <= _NEGLIGIBLE * scale

    def _magnitudes(self, expr: sp.Expr) -> Iterator[float]:
        box = zip(self.model.coordinates, self.system.space.box, strict=True)
        axes = {x: [a.low + y * (a.high - a.low) for y in _SAMPLES] for x, a in box if expr.has(x)}
        for point in itertools.product(*axes.values()):
            values = self.numbers | dict(zip(axes, point, strict=True))
            value = substitute(expr, values).evalf()
            if not value.is_real or not value.is_number:
                raise NoClosedFormError("an end state cannot be evaluated throughout the domain")
            yield abs(float(value))
