"""How the controls act on small waves, ȧ = A(k) a − G(k) λ, and which waves they cannot reach.

A wave is out of reach where Kalman's matrix (G, AG, A²G, …) loses its rank.
"""

import itertools
from functools import cached_property
from typing import NamedTuple

import sympy as sp

from bridge_theory.analysis.common import Result, result
from bridge_theory.analysis.conditions import (
    Conditions,
    Values,
    nonzero,
    pinned,
    positive,
    pruned,
    sufficient,
)
from bridge_theory.analysis.digits import NoClosedFormError
from bridge_theory.analysis.fourier import MEAN, each_entry
from bridge_theory.analysis.growth import Complex, Growth
from bridge_theory.analysis.sizes import is_small
from bridge_theory.calculus.derivatives import derivative, size, substitute
from bridge_theory.calculus.operators import Convolve, DomainIntegral, Operator
from bridge_theory.derivation.narration import Display
from bridge_theory.derivation.results import Statement
from bridge_theory.models.symbols import GAMMA_V, TIME

_MOST_MINORS = 40  # Of Kalman's matrix. Each is factored.
_LONGEST_MINOR = 600  # Nodes.
_UNDECIDED = "the rank condition is too long to decide"


class Reach(NamedTuple):
    """The `factors` that vanish at some wave out of reach, which are [0] if all waves are.

    Under the `conditions` there are no others.
    """

    factors: list[sp.Expr]
    conditions: Conditions


class ControlledWaves(Growth):
    """`control_matrix` and `unsteerable` too."""

    SECONDARY = (*Growth.SECONDARY, "control_matrix")

    @result
    def control_matrix(self) -> Result:
        """G, row by row."""
        return Result(self.entries(self.gain_letter, self.gain), self.needs_with_control(self.gain))

    @result
    def unsteerable(self) -> Result:
        """Where one of these vanishes, some wave is out of reach (Kalman's rank condition)."""
        reach = self._reach
        needs = [
            x for x in self.needs_with_control(self.drift, self.gain) if x not in self.has_a_wave
        ]
        needs += reach.conditions
        if reach.factors and not self._walls_reflect:
            raise NoClosedFormError("the walls couple the waves to each other")
        if self.is_never_reached:
            return Result([Statement("every", "", sp.S.Zero)], needs)
        found = [self.public(x) for x in reach.factors]
        if self._is_mass_an_amplitude and self._mean_reach.factors == [0]:
            length = sp.Add(*(k**2 for k in self.wave_numbers))
            found.insert(0, length.base if length.is_Pow else length)
        elif not (found or self._is_mass_an_amplitude):
            raise NoClosedFormError("mass can pass the walls, so the mean is no wave of its own")
        return Result([Statement("k", "", x) for x in dict.fromkeys(found)], needs)

    def matrices(self) -> list[Complex]:
        """G too, if there is one."""
        try:
            return [self.drift, self.gain]
        except NoClosedFormError:
            return [self.drift]

    @cached_property
    def gain(self) -> Complex:
        """G, if the controls act alike everywhere, and small ones are within their bounds."""
        inputs, _ = self.model.inputs, self.drift
        if any(wall.expr.has(a.variable) for wall in self.model.walls for a in inputs):
            raise NoClosedFormError("an input acts at a wall")
        if any(a.uniform for a in inputs) and not self._walls_reflect:
            raise NoClosedFormError("the walls let a uniform input act on every wave")
        for each in inputs:
            low, high = (substitute(x, self.numbers) for x in each.bounds)
            if not (low.is_extended_negative and high.is_extended_positive):
                raise NoClosedFormError("zero is not strictly within an input's bounds")
        real, imaginary = self.about_a_uniform_state(self.system.costates)
        return -real, -imaginary

    def narrate_reach(self, out: Display) -> None:
        """Which waves can be steered, if that is known."""
        text, found = out.text, self.standing("unsteerable")
        what = "the wave" if self.count == 1 else "some combination of the fields"
        if found and self.is_never_reached:
            claim = f"{what} cannot be steered, at any wave number"
        elif found:
            places = " or ".join(f"${self.tex(x.right)} = 0$" for x in found)
            claim = f"{what} cannot be steered where {places}"
        elif not (self.withdrawn or self.omission("unsteerable")):
            claim = "every wave can be steered, and so can the mean"
        else:
            return
        needs = [x for x in self.results["unsteerable"].conditions if x not in self.said]
        if not found:
            needs += [x for x in pruned(self._mean_reach.conditions) if x not in needs + self.said]
        text.say(f"To first order, {claim}{',' if needs else '.'}")
        if needs:
            self.show_conditions(out, "unsteerable", needs)

    def needs_with_control(self, *matrices: Complex) -> Conditions:
        """What a result needs if it rests on G: small controls are allowed, and have a cost."""
        found = self.needs(*matrices)
        for weight in self.weights:
            if not (value := self.linear.uniform(weight)).has(TIME, *self.model.coordinates):
                found += positive(self.public(value))
        for low, high in (each.bounds for each in self.model.inputs):
            found += [x for end in (-low, high) if end.free_symbols for x in positive(end)]
        try:
            return pruned(found)
        except NoClosedFormError:
            raise NoClosedFormError("no steady uniform state gives the controls a cost") from None

    @property
    def gain_letter(self) -> str:
        """G."""
        return self.letter("control matrix", "G", r"\Gamma")

    # The walls.

    @cached_property
    def _is_mass_an_amplitude(self) -> bool:
        """Whether the mean obeys the equation of k = 0: nothing enters or is made at a wall."""
        edge = self.system.edge
        sources = sp.Tuple(*(self.system.space.compact(source) for _, source in edge.balances))
        is_local = all(isinstance(x, DomainIntegral) for x in sources.atoms(Operator))
        moving = (k for k in range(self.count) if edge.flux(k) != 0)
        is_closed = all(side.state.is_closed(k) for k in moving for side in edge.sides)
        return not edge.sides or (is_local and is_closed)

    @cached_property
    def _walls_reflect(self) -> bool:
        """Whether each cosine fits the walls, and a uniform state or input leaves no flux there."""
        if not self.system.edge.sides:
            return True
        if self.model.walls or not self._is_mass_an_amplitude or not self.drift[1].is_zero_matrix:
            return False
        edge, space = self.system.edge, self.system.space
        if edge.density.has(Convolve):
            return False
        everywhere = {a.variable: sp.S.Zero for a in self.model.inputs if not a.uniform}
        fluxes = (
            space.along(edge.flux(k, controlled=False), side.face.axis)
            for side in edge.sides
            for k in range(self.count)
        )
        plains = (self.linear.local(substitute(x, everywhere)) for x in fluxes)
        return all(self.linear.uniform(x) == 0 for x in plains)

    # Kalman's rank condition.

    @cached_property
    def _reach(self) -> Reach:
        return self._common_factors({MEAN: sp.S.Zero})

    @cached_property
    def _mean_reach(self) -> Reach:
        return self._common_factors(dict.fromkeys(self.linear.k, sp.S.Zero) | {MEAN: sp.S.One})

    @property
    def is_never_reached(self) -> bool:
        """Whether something is out of reach at every wave number."""
        try:
            return self._reach.factors == [0]
        except NoClosedFormError:
            return False

    def _common_factors(self, values: Values) -> Reach:
        """Those of all the largest minors of (G, AG, ...). A parameter that is zero is put in."""
        a, g = (each_entry(x + sp.I * y, values) for x, y in (self.drift, self.gain))
        if _has_own_sources(g, self.numbers | self._signs):
            return Reach([], [])
        zeros = {x: y for x, y in self.numbers.items() if y == 0 and (a.has(x) or g.has(x))}
        needs = pinned(zeros, self.numbers)
        if self.is_isotropic:
            zeros |= dict.fromkeys(self.linear.k[1:], sp.S.Zero)
        a, g = (each_entry(x, zeros) for x in (a, g))
        opaque = {x: sp.Dummy() for x in sp.Tuple(*a, *g).atoms(Operator)}
        a, g, back = a.xreplace(opaque), g.xreplace(opaque), {y: x for x, y in opaque.items()}
        reach = sp.Matrix.hstack(*(a**k * g for k in range(self.count)))
        columns = [k for k in range(reach.cols) if any(x != 0 for x in reach[:, k])]
        found = None
        for count, chosen in enumerate(itertools.combinations(columns, self.count)):
            part = reach.extract(range(self.count), list(chosen))
            if count == _MOST_MINORS or size(sp.Tuple(*part)) > _LONGEST_MINOR:
                raise NoClosedFormError(_UNDECIDED)
            if (minor := _numerator_of_determinant(part)) == 0:
                continue
            factors = []
            for factor in sp.Mul.make_args(sp.factor(minor)):
                factor = factor.as_base_exp()[0].xreplace(back)
                if (apart := self._never_zero(factor)) is None:
                    factors.append(factor)
                else:
                    needs += apart
            found = factors if found is None else [x for x in found if x in factors]
            if not found:
                break
        return Reach([sp.S.Zero] if found is None else found, needs)

    def _never_zero(self, factor: sp.Expr) -> Conditions | None:
        """Conditions under which a factor vanishes at no wave, or None if it may."""
        if not factor.has(*self.linear.k):
            return nonzero(self.public(factor))
        try:
            signed = substitute(factor, self._signs)
            return sufficient(lambda x: x.is_zero is False, signed, self.numbers, _UNDECIDED)
        except NoClosedFormError:
            return None

    @cached_property
    def _signs(self) -> dict[sp.Expr, sp.Expr]:
        """A wave number that is not zero, and densities that are positive."""
        found = self.linear.k[:1] if self.is_isotropic else []
        weights = (*self.model.mobility, *self.model.reaction_weight)
        for field, bar in zip(self.model.fields, self.linear.bars, strict=True):
            if any(x.as_base_exp()[0] == field for x in weights):
                found.append(bar)
        return {x: sp.Dummy(positive=True) for x in found}


def _numerator_of_determinant(matrix: sp.Matrix) -> sp.Expr:
    letters = sp.Matrix(matrix.rows, matrix.cols, lambda *_: sp.Dummy())
    found = letters.det("laplace").xreplace(dict(zip(letters, matrix, strict=True)))
    if not is_small(found):
        raise NoClosedFormError(_UNDECIDED)
    return sp.numer(sp.cancel(found))


def _has_own_sources(gain: sp.Matrix, signs: Values) -> bool:
    """G is a sum of positive semidefinite parts. It is invertible if its part in γ_v alone is."""
    part = gain.applyfunc(lambda x: -derivative(x, GAMMA_V))
    return bool(part.is_diagonal()) and all(x.xreplace(signs).is_positive for x in part.diagonal())
