"""Hamilton's equations split into terms, each with a free factor, and the groups of those terms
that one mistake changes together. This part is symbolic, and depends on the model alone.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, lru_cache
from itertools import product
from typing import Any, NamedTuple

import sympy as sp

from bridge_numerics.verification.diagnosis.mistakes import (
    IN_COSTATE,
    IN_MODEL,
    IN_STATE,
    Cause,
    scaled,
)
from bridge_theory.calculus.derivatives import substitute
from bridge_theory.calculus.operators import Convolve, DomainIntegral, Dot, Total, excluded
from bridge_theory.calculus.operators.convolution import reflected
from bridge_theory.derivation.terms import (
    ModelTerm,
    additive_terms,
    factor_symbol,
    typed,
    with_factors,
)
from bridge_theory.hamilton import HamiltonEquations, hamilton_equations
from bridge_theory.models import FieldModel, Input, Model
from bridge_theory.models.field_types import FieldType
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME

# At 1 the costate equation holds the reflected kernel K(−x), and at 0 the state's own K(x).
FLIPPED = factor_symbol("flipped", 0)
Row = dict[str, sp.Expr]


class InputFactors(NamedTuple):
    """The factors on an input's gain and on its two bounds, and by which each bound gives way."""

    gain: sp.Symbol
    bounds: tuple[sp.Symbol, ...]
    slack: tuple[sp.Symbol, ...]

    @classmethod
    def of(cls, index: int) -> "InputFactors":
        """Those of the input with this index."""
        names = ("gain", "low", "high", "below", "above")
        gain, *rest = (factor_symbol(name, index) for name in names)
        return cls(gain, tuple(rest[:2]), tuple(rest[2:]))

    def on(self, each: Input) -> Input:
        """The input with these factors."""
        low, high = (
            end if end.is_infinite else scaled(factor, end) + side * (slack - 1)
            for end, factor, slack, side in zip(
                each.bounds, self.bounds, self.slack, (-1, 1), strict=True
            )
        )
        return replace(each, weight=each.weight / self.gain, bounds=(low, high))


class Terms:
    """`rows` holds, for each variable's state and costate equation, its terms by their factors.

    There the inputs are free. In `equations` the terms are summed, and each input follows its law.
    """

    def __init__(self, model: Model, smoothed: bool) -> None:
        factored, own = with_factors(model)
        self.inputs = [InputFactors.of(n) for n in range(len(model.inputs))]
        inputs = tuple(x.on(each) for x, each in zip(self.inputs, model.inputs, strict=True))
        self.model = model
        self.plain = plain = hamilton_equations(replace(factored, inputs=inputs), smoothed)
        symbols = [*(x.factor for x in own), *sp.flatten(self.inputs), FLIPPED]
        self.ones = dict.fromkeys(symbols, sp.S.One)
        self.names, self.causes = [x.name for x in self.ones], list[Cause]()
        driven = [each.variable for each in model.inputs]
        self.physics = tuple(x.factor.name for x in own if x.is_physics and not x.expr.has(*driven))
        self._group_model(own)
        self.rows = {"costate": self._split("costate"), "state": self._split("state")}
        self.costate = tuple(name for row in self.rows["costate"] for name in row)
        self._group_costate()
        self.rows["costate"] = [
            {name: x.replace(Convolve, self._either_kernel) for name, x in row.items()}
            for row in self.rows["costate"]
        ]
        sides = {name: list(map(self._closed, rows)) for name, rows in self.rows.items()}
        stated = [wall.expr for wall in getattr(model, "all_walls", ())]
        stated += [each.equation for each in getattr(model, "auxiliary", ())]
        every = sp.Tuple(*sides["state"], *sides["costate"], *stated, *plain.right_sides("control"))
        self.symbols = {x.name for x in every.free_symbols}
        self.equations = copy.copy(plain)
        self.equations.right_sides = cache(lambda name: sides.get(name) or plain.right_sides(name))

    @cached_property
    def untransposed(self) -> list[list[sp.Expr]]:
        """For each variable, the terms of J p: the drift's derivative along the costate."""
        plain, system = self.plain, self.plain.system
        along = system.measure.everywhere(dict(zip(plain.variables, plain.costates, strict=True)))
        return [
            [system.space.change(x, along) for x in row.values() if not self.has_costate(x)]
            for row in self.rows["state"]
        ]

    def shown(self, expr: sp.Expr) -> str:
        """`expr` without its factors, as a user would type it."""
        return f"`{typed(expr.xreplace(self.ones))}`"

    def has_costate(self, expr: sp.Expr) -> bool:
        """Whether `expr` holds the costate of any variable or body, or a field's multiplier."""
        duals = (*self.plain.costates, *(x.multiplier for x in self.plain.system.form.auxiliary))
        return expr.has(*(p.func if p.args else p for p in duals))

    def _add(self, kind: str, what: str, names: Sequence[str], summed: bool = False) -> None:
        if names and all(set(cause.groups[0]) != set(names) for cause in self.causes):
            self.causes.append(Cause(kind, what, (tuple(names),), summed=summed))

    def _group_model(self, own: Sequence[ModelTerm]) -> None:
        model = self.model
        unknowns = getattr(model, "fields", getattr(model, "variables", model.coordinates))
        groups: dict[str, list[ModelTerm]] = {}
        wholes: dict[str, list[ModelTerm]] = {}
        for term in own:
            whole = f"`{term.key}`"
            if term.entry is not None:  # The reactions of bodies belong to their last variables.
                count = len(getattr(model, term.key)) if term.key.endswith("reaction") else 0
                whole += f" for {typed(unknowns[term.entry - count])}"
            groups[f"the term `{typed(term.expr)}` of {whole}"] = [term]
            wholes.setdefault(whole, []).append(term)
        groups |= wholes
        groups["the passive physics"] = [x for x in own if x.factor.name in self.physics]
        groups |= _imaginary_parts(model, own)
        groups["every sum in the physics"] = [x for x in own if x.is_physics and _is_summed(x)]
        for what, terms in groups.items():
            self._add(IN_MODEL, what, [x.factor.name for x in terms], all(map(_is_summed, terms)))

    def _split(self, name: str) -> list[Row]:
        plain = self.plain
        kind = IN_COSTATE if name == "costate" else IN_STATE
        unknowns = plain.costates if name == "costate" else plain.variables
        sides = zip(unknowns, plain.with_inputs_free(name), strict=True)
        return [self._row(name, kind, f" of d{typed(x)}/dt", side) for x, side in sides]

    def _row(self, name: str, kind: str, where: str, side: sp.Expr) -> Row:
        """One equation's terms, by their factors. Like terms share one."""
        alike: dict[sp.Expr, str] = {}
        found: Row = {}
        wholes: dict[sp.Expr, list[str]] = {}
        carriers: dict[sp.Expr, dict[sp.Expr, list[str]]] = {}
        for whole in sp.Add.make_args(side):
            for part in _products(_without_self(whole, self.plain)):
                carrier = sp.Mul(*filter(self.has_costate, sp.Mul.make_args(part)))
                for term in additive_terms(part, self.plain.costates):
                    shape = term.xreplace(self.ones).as_coeff_Mul()[1]
                    if shape not in alike:
                        alike[shape] = factor_symbol(name, len(self.names)).name
                        self.names.append(alike[shape])
                    factor = alike[shape]
                    found[factor] = found.get(factor, sp.S.Zero) + term
                    wholes.setdefault(whole, []).append(factor)
                    carriers.setdefault(carrier, {}).setdefault(part, []).append(factor)
        groups = [(term, [factor]) for factor, term in found.items()] + list(wholes.items())
        for carrier, parts in carriers.items():
            if carrier != 1:
                groups.append((sp.Add(*parts), [x for names in parts.values() for x in names]))
        for term, factors in groups:
            what = f"the term {self.shown(term)}{where}"
            if kind == IN_COSTATE and all(self._holds_m_prime(found[x]) for x in factors):
                what += ", which holds the mobility's derivative m′,"
            self._add(kind, what, factors, all(_has_sum(found[x]) for x in factors))
        if kind == IN_COSTATE and len(self.plain.costates) > 1:
            self._add(kind, f"the whole right side{where}", list(found))
        return found

    def _holds_m_prime(self, term: sp.Expr) -> bool:
        """A mobility m(φ) leaves m′ v·∇Λ and m′|∇Λ|²/2γ. A velocity v(φ) leaves the like."""
        fields = getattr(self.model, "fields", ())
        mobility, velocity = (
            sp.Tuple(*sp.flatten([getattr(self.model, key, None) or 0]))
            for key in ("mobility", "velocity")
        )
        if not mobility.has(*fields) or (velocity.has(*fields) and not term.has(GAMMA_U)):
            return False
        return any(isinstance(x, Dot) and self.has_costate(x) for x in sp.Mul.make_args(term))

    def _group_costate(self) -> None:
        plain, rows = self.plain, self.rows["costate"]
        terms = {name: x for row in rows for name, x in row.items()}
        own = {name: p for row, p in zip(rows, plain.costates, strict=True) for name in row}
        driven = [name for name, x in terms.items() if self.has_costate(x)]
        self.running = tuple(name for name in terms if name not in driven)
        self.adjoint = tuple(name for name in driven if not terms[name].has(GAMMA_U, GAMMA_V))
        m_prime = [name for name in driven if self._holds_m_prime(terms[name])]
        groups = {
            "every cross term, in another variable's or body's costate,": [
                name for name in driven if not terms[name].has(own[name])
            ],
            "every term in another body's costate": [
                name for name in driven if not terms[name].has(*plain.costates)
            ],
            "the running cost's gradient": list(self.running),
            "every term in the mobility's derivative m′": m_prime,
            "the term m′ v·∇Λ, in the mobility's derivative,": [
                name for name in m_prime if name in self.adjoint
            ],
            "every sum": [name for name, x in terms.items() if _has_sum(x)],
        }
        places = {*plain.system.space.coordinates, *plain.variables, *plain.costates, TIME}
        places |= {*plain.indices, *self.ones}
        for symbol in sorted(sp.Tuple(*terms.values()).free_symbols - places, key=str):
            groups[f"every term with `{symbol}`"] = [k for k, x in terms.items() if x.has(symbol)]
        for what, names in groups.items():
            summed = all(name in self.running or _has_sum(terms[name]) for name in names)
            self._add(IN_COSTATE, what, names, summed)

    def _either_kernel(self, kernel: sp.Expr, values: sp.Expr) -> sp.Expr:
        mirror = reflected(kernel, self.plain.system.space.coordinates)
        if mirror == kernel or not self.has_costate(values):
            return Convolve(kernel, values)
        return FLIPPED * Convolve(kernel, values) + (1 - FLIPPED) * Convolve(mirror, values)

    def _closed(self, row: Mapping[str, sp.Expr]) -> sp.Expr:
        side = sp.Add(*(sp.Symbol(name, real=True) * term for name, term in row.items()))
        return substitute(side, self.plain.system.laws.labels) if self.inputs else side


def _imaginary_parts(model: Model, own: Sequence[ModelTerm]) -> dict[str, list[ModelTerm]]:
    """For each complex field, the terms whose sign tells its equation from the conjugate one.

    Those are odd in ψ_im in the rate of ψ_re, and even in it in its own.
    """
    found: dict[str, list[ModelTerm]] = {}
    if not isinstance(model, FieldModel):
        return found

    def vanishes(expr: sp.Expr) -> bool:
        return bool(sp.expand(model.space.explicit(expr).doit()) == 0)

    for field in (x for x in model.declared(model.fields) if x.type is FieldType.COMPLEX):
        real, imaginary = map(model.fields.index, field.components)
        mirror, signs = {field.components[1]: -field.components[1]}, {real: -1, imaginary: 1}
        found[f"the imaginary part of every coefficient of `{field.name}`'s rate"] = [
            term
            for term in own
            if term.key == "reaction" and term.entry in signs
            if vanishes(substitute(term.expr, mirror) - signs[term.entry] * term.expr)
        ]
    return found


def _has_sum(expr: sp.Expr) -> bool:
    return expr.has(Total, DomainIntegral, Convolve)


def _is_summed(term: ModelTerm) -> bool:
    return term.key.startswith("pair") or term.key == "running_cost" or _has_sum(term.expr)


def _products(expr: sp.Expr) -> Iterator[sp.Expr]:
    """`expr` multiplied out, but for what stands inside a function or an operator."""
    for term in sp.Add.make_args(expr):
        if isinstance(term, sp.Mul) and any(x.is_Add for x in term.args):
            choices: Any = product(*(list(_products(x)) for x in term.args))
            yield from (sp.Mul(*choice) for choice in choices)
        else:
            yield term


def _without_self(term: sp.Expr, plain: HamiltonEquations) -> sp.Expr:
    """A sum over all bodies j as one over j ≠ i and a rest, so that p_j is another body's."""
    if not (plain.indices and isinstance(term, Total) and excluded(term) is None):
        return term
    (i, j, *_), (before, body, *rest) = plain.indices, term.args
    others = Total(before, sp.Piecewise((body, sp.Ne(i, j)), (0, True)), *rest)
    return others + body.xreplace({j: i})


terms_of = lru_cache(maxsize=16)(Terms)
