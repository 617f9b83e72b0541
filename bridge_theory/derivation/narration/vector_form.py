"""The equations of bodies in two or more dimensions, with positions and costates as vectors.

Sums of components are folded into vectors and dot products. The pair terms of the costate are
derived afresh in terms of the distance r, if every force between two bodies is central.
"""

from collections.abc import Sequence
from functools import cached_property

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus.derivatives import as_call, derivative, operands, rebuild, substitute
from bridge_theory.calculus.operators import (
    Dot,
    Named,
    Total,
    Vector,
    named,
    summand,
)
from bridge_theory.calculus.tidy import (
    collected,
    common_factor,
    even_signs,
    expanded,
    is_zero,
    spread,
    tidy,
)
from bridge_theory.derivation.lowering import BodyPhysics
from bridge_theory.derivation.measures.bodies import is_pair_sum
from bridge_theory.derivation.results import Statement
from bridge_theory.derivation.system import OptimalitySystem
from bridge_theory.latex.notation import dotted, subscripted
from bridge_theory.models.symbols import name_of


class VectorForm:
    """Folds the statements of a system of bodies. On a line it leaves them as they are."""

    def __init__(self, system: OptimalitySystem) -> None:
        assert isinstance(system.physics, BodyPhysics)
        self.physics, self.bodies = system.physics, system.physics.measure
        self.system, self.size = system, len(system.model.coordinates)
        self.i, self.j = system.tex(self.bodies.i), system.tex(self.bodies.j)
        self.known: list[Named] = []
        self.x = self.vector("x", system.unknowns)
        self.p = self.vector("p", system.costates)
        self.p_j = self.vector("p", [p.func(self.bodies.j) for p in system.costates], self.j)
        self.offset = self.vector(
            "x", [x - x.func(self.bodies.j) for x in system.unknowns], self.i + self.j
        )
        glyph = subscripted(system.notation.letter("distance", "r"), self.i + self.j)
        self.r = sp.Symbol("distance of i and j", positive=True)
        system.notation.glyphs[self.r.name] = glyph
        self.force = self.vector("f", self.physics.pair_drift, self.i + self.j)
        self.drift = self.vector("b", self.physics.own_drift)

    def vector(self, letter: str, parts: Sequence[sp.Expr], index: str = "") -> sp.Expr:
        """A bold letter for the first components of `parts`, which is then used in their place."""
        bold = rf"\boldsymbol{{{letter}}}" if letter.startswith("\\") else rf"\mathbf{{{letter}}}"
        glyph = bold if letter == "x" else self.system.notation.own(bold)
        return self.labelled(subscripted(glyph, index or self.i), parts)

    def labelled(self, label: str, parts: Sequence[sp.Expr]) -> sp.Expr:
        """As `vector`, under any label."""
        vector = named(label, Vector(*parts[: self.size]))
        if self.size > 1 and all(isinstance(x, Named) or as_call(x) for x in vector.value.args):
            self.known.append(vector)
        return vector

    def fold(self, statements: Sequence[Statement], left: str) -> list[Statement]:
        """The coordinates' statements as one, whose left side is `left`, and then the rest."""
        if self.size == 1:
            return list(statements)
        first = self.components([each.right for each in statements[: self.size]])
        rest = [each._replace(right=self.scalar(each.right)) for each in statements[self.size :]]
        return [Statement("position", left, first), *rest]

    def components(self, parts: Sequence[sp.Expr]) -> sp.Expr:
        """One vector from its components."""
        parts, terms = list(parts), []
        if all(sums := [[x for x in sp.Add.make_args(part) if is_pair_sum(x)] for part in parts]):
            terms.append(self.bodies.over_others(self.components([summand(x[0]) for x in sums])))
            parts = [part - x[0] for part, x in zip(parts, sums, strict=True)]
        for vector in self.known:
            own = vector.value.args
            factors = {tidy(derivative(part, x)) for part, x in zip(parts, own, strict=True)}
            if len(factors) == 1 and (factor := factors.pop()) != 0 and not factor.has(*own):
                left = [
                    substitute(part, {x: sp.S.Zero}) for part, x in zip(parts, own, strict=True)
                ]
                terms.append(self.scalar(factor) * vector)
                parts = left
        if len(terms) > 1 and not any(map(is_pair_sum, terms)):
            terms = [sp.Mul(*common_factor(sp.Add(*terms)))]
        return sp.Add(*terms, *[Vector(*map(self.scalar, parts))] * any(x != 0 for x in parts))

    def scalar(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with dot products for sums over components, and with r for the distance."""
        if self.size == 1 or expr.is_Atom or isinstance(expr, Named):
            return expr
        paired = isinstance(expr, sp.Expr) and expr.has(*self._others) and not expr.has(Total)
        if paired and (found := self.radial(expr)) is not None:
            expr = found
        expr = rebuild(expr, [self.scalar(arg) for arg in operands(expr)])
        held = [x for x in self.known if expr.is_Add and expr.has(x.value.args[0])]
        pairs = [(a, b) for k, a in enumerate(held) for b in held[k:]]
        for a, b in pairs:
            products = list(map(sp.Mul, a.value.args, b.value.args))
            for term in sp.Add.make_args(expr):
                factor = term / products[0]
                if not factor.has(a.value.args[0], b.value.args[0]) and all(
                    factor * x in sp.Add.make_args(expr) for x in products
                ):
                    expr += factor * Dot(a, b) - sp.Add(*(factor * x for x in products))
        return expr

    def shortened(self, expr: sp.Expr) -> sp.Expr:
        """As `scalar`, and with xᵢⱼ·pᵢ for the components of a central force times the costate."""

        def visit(node: sp.Expr) -> sp.Expr:
            if isinstance(node, Named) or not node.has(*momenta):
                return node
            if not node.is_Add or node.has(Total, Named):
                return rebuild(node, [visit(arg) for arg in operands(node)])
            moved = self._shifted(node)
            forces = [derivative(moved, p) for p in momenta]
            strength = derivative(forces[0], self._offsets[0])
            misses = (f - strength * d for f, d in zip(forces, self._offsets, strict=True))
            if strength.has(*self._offsets, *momenta) or not all(map(is_zero, misses)):
                return node
            rest = substitute(node, dict.fromkeys(momenta, sp.S.Zero))
            return tidy(strength) * Dot(self.offset, self.p) + rest

        momenta = self.p.value.args
        return expr if self.size == 1 else visit(self.scalar(expr))

    def radial(self, expr: sp.Expr) -> sp.Expr | None:
        """`expr` in terms of r, if that is all that it needs of the positions."""
        offsets, others = self._offsets, self._others
        rest = self.r**2 - sp.Add(*(d**2 for d in offsets[1:]))

        def visit(node: sp.Basic) -> sp.Basic:
            if node == offsets[0] ** 2:
                return rest
            node = rebuild(node, [visit(arg) for arg in operands(node)])
            if node.is_Add and node.has(*offsets) and (flat := expanded(node)) is not None:
                return node if flat.has(*offsets) else flat
            return node

        found = visit(self._shifted(expr))
        return None if found.has(*offsets, *others) else found

    @cached_property
    def potential(self) -> sp.Expr | None:
        """W, the whole energy of a pair, if it gives every pair term and holds only xᵢ − xⱼ."""
        system, model = self.system, self.system.model
        energy = self.physics.on_bodies(
            even_signs(model.pair_energy) + model.swapped(model.pair_energy)
        )
        given = any((*(model.pair_velocity or ()), *(model.pair_reaction or ())))
        if self.size == 1 or energy == 0 or given or energy.has(*system.unknowns[self.size :]):
            return None
        return None if self._shifted(energy).has(*self._others) else energy

    @cached_property
    def is_abstract(self) -> bool:
        """Whether W is itself one of the user's functions, of the distance."""
        energy = None if self.potential is None else self.radial(self.potential)
        return isinstance(energy, AppliedUndef) and energy.args == (self.r,)

    @cached_property
    def name(self) -> str:
        """The letter for W."""
        notation = self.system.notation
        return (
            notation.glyph(name_of(self.potential))
            if self.is_abstract
            else notation.letter("pair energy", "W")
        )

    @cached_property
    def strength(self) -> sp.Expr | None:
        """g(r), if the force of body j on body i is g (xᵢ − xⱼ)."""
        model = self.system.model
        both = self.physics.on_bodies(
            even_signs(model.pair_energy) + model.swapped(model.pair_energy)
        )
        given = map(self.physics.on_bodies, model.pair_velocity or [sp.S.Zero] * self.size)
        ratios = {
            self.radial(_divided(part, offset))
            for part, offset in zip(given, self.offset.value.args, strict=True)
        }
        if (
            self.size == 1
            or (energy := self.radial(both)) is None
            or len(ratios) > 1
            or None in ratios
        ):
            return None
        return tidy(ratios.pop() - derivative(energy, self.r) / self.r)

    @cached_property
    def slopes(self) -> list[sp.Expr]:
        """W′ and W″ under their labels, if W is a function of r."""
        energy = None if self.potential is None else self.radial(self.potential)
        if energy is None:
            return []
        name, r = self.name, self.system.tex(self.r)
        values = (derivative(energy, self.r), derivative(energy, self.r, self.r))
        return [named(name + "'" * k + f"({r})", tidy(x)) for k, x in enumerate(values, 1)]

    @cached_property
    def hessian_term(self) -> sp.Expr | None:
        """∇²W (pᵢ − pⱼ)."""
        if self.potential is None:
            return None
        momenta = map(sp.Add, self.p.value.args, (-p for p in self.p_j.value.args))
        slopes = [derivative(self.potential, x) for x in self.x.value.args]
        along = sp.Add(*map(sp.Mul, momenta, slopes))
        tex, name = self.system.tex, self.name
        offset = f"{tex(self.x)} - " + subscripted(r"\mathbf{x}", self.j)
        label = rf"\nabla^{{2}} {name}({offset})\, ({tex(self.p)} - {tex(self.p_j)})"
        return named(label, Vector(*(derivative(along, x) for x in self.x.value.args)))

    @cached_property
    def pair_terms(self) -> list[sp.Expr] | None:
        """What body j adds to ṗᵢ: a vector for the position, then a scalar for each state."""
        system, r, d = self.system, self.r, self.offset
        reactions = [
            self.radial(self.bodies.written_out(f)) for f in self.physics.pair_drift[self.size :]
        ]
        inputs = sp.Tuple(*self.physics.pair_drift).has(*self.physics.input_variables)
        if self.strength is None or None in reactions or inputs:
            return None
        forth = -self.slopes[0] / r if self.slopes else self.strength
        back = forth if self.slopes else self.bodies.exchanged(forth)
        if is_zero(forth - back):
            pushed, exchange = forth * (self.p - self.p_j), forth * Dot(d, self.p - self.p_j)
        else:
            pushed = forth * self.p - back * self.p_j
            exchange = forth * Dot(d, self.p) - back * Dot(d, self.p_j)
        for p, f in zip(system.costates[self.size :], reactions, strict=True):
            exchange += self.bodies.both_ways(p * f)
        slope = derivative(exchange, r)
        if self.slopes and self.slopes[0] != 0:
            slope += derivative(exchange, self.slopes[0]) * self.slopes[1]
        momenta = [p.func(body) for p in system.costates for body in (self.bodies.i, self.bodies.j)]

        def gathered(expr: sp.Expr) -> sp.Expr:
            return collected(expr, lambda factor: factor.has(*momenta))

        states = (gathered(-derivative(exchange, x)) for x in system.unknowns[self.size :])
        return [-pushed + gathered(spread(-1 / r, slope)) * d, *states]

    def costate(self, statements: Sequence[Statement]) -> list[Statement]:
        """The costate equations. They stay in components if the pair terms have no vector form."""
        system, pair = self.system, self.pair_terms
        if self.hessian_term is not None and not sp.Tuple(*self.physics.pair_drift).has(
            *self.physics.input_variables
        ):
            pair = [self.hessian_term, *[sp.S.Zero] * len(system.model.states)]
        if pair is None:
            return [each._replace(right=self.scalar(each.right)) for each in statements]
        alone = [
            each._replace(
                right=sp.Add(*(x for x in sp.Add.make_args(each.right) if not is_pair_sum(x)))
            )
            for each in statements
        ]
        return [
            each._replace(right=each.right + self.bodies.over_others(term))
            for each, term in zip(self.fold(alone, dotted(system.tex(self.p))), pair, strict=True)
        ]

    def unfolded(self, statement: Statement) -> list[sp.Expr]:
        """The right side in components again, with the distance written out."""
        distance = sp.sqrt(sp.Add(*(part**2 for part in self.offset.value.args)))

        def along(node: sp.Expr, axis: int) -> sp.Expr:
            if isinstance(node, Named):
                return along(node.value, axis)
            if isinstance(node, Vector):
                return along(node.args[axis], axis)
            if isinstance(node, Dot):
                first, second = node.args
                return sp.Add(*(along(first, k) * along(second, k) for k in range(self.size)))
            if isinstance(node, Total):
                return self.bodies.resummed(node, along(summand(node), axis))
            if node == self.r:
                return distance
            return rebuild(node, [along(arg, axis) for arg in operands(node)])

        count = self.size if statement.unknown == "position" else 1
        return [along(statement.right, axis) for axis in range(count)]

    def _shifted(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with xⱼ plus an offset for each component of xᵢ."""
        pairs = zip(self.x.value.args, self._offsets, strict=True)
        return substitute(expr, {x: x.func(self.bodies.j) + d for x, d in pairs})

    @cached_property
    def _others(self) -> list[sp.Expr]:
        """The position of body j."""
        return [x.func(self.bodies.j) for x in self.x.value.args]

    @cached_property
    def _offsets(self) -> list[sp.Symbol]:
        return [sp.Dummy(real=True) for _ in range(self.size)]


def _divided(expr: sp.Expr, offset: sp.Expr) -> sp.Expr:
    """`expr` over xᵢ − xⱼ, cancelled in each term that has it, or a multiple of it, as a factor."""
    terms = []
    for term in (expr,) if common_factor(expr)[1] in (offset, -offset) else sp.Add.make_args(expr):
        factors = [part for factor in sp.Mul.make_args(term) for part in common_factor(factor)]
        terms.append(
            sp.Mul(
                *(x for x in factors if x != -offset),
                *[-1, offset] * factors.count(-offset),
                1 / offset,
            )
        )
    return sp.Add(*terms)
