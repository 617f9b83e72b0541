"""The derived equations with a free factor on every term and parameter, and what each can mean.

A cause frees one or two factors. On a term of the model, a factor changes both of Hamilton's
equations consistently. On a term of one equation, it is a mistake in that equation alone.
"""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from bridge_numerics.checks.derived import DerivedEquations
from bridge_theory.calculus.operators import Total, excluded
from bridge_theory.derivation.terms import additive_terms, factor_symbol, typed, with_factors
from bridge_theory.hamilton import HamiltonEquations, hamilton_equations
from bridge_theory.models import Input, Model
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME

IGNORED, FROZEN, SIGN = "physics ignored", "costate frozen", "adjoint sign"
TRANSPOSE, GAMMA, TWO = "Jacobian not transposed", "wrong gamma", "factor of two"
REVERSED, PARAMETER, TERMINAL = "time reversed", "wrong parameter", "wrong terminal weight"
WEIGHT, BOUND = "wrong input weight", "wrong bound"
IN_MODEL, IN_COSTATE, IN_STATE = (
    f"wrong term in the {x}" for x in ("model", "costate equation", "state equation")
)

# Factors that are no symbols: on −Jᵀp, on its transposition, and on ∇Ψ.
ADJOINT, TRANSPOSED, END = "the adjoint", "the transposition", "the end"
_ROUND_FACTORS, _UNBOUNDED = (0.0, -1.0, 2.0, 0.5), 1e30
INVERSE = (GAMMA, WEIGHT)
Factors = Mapping[str, float]


class Mistake(NamedTuple):
    """A kind of mistake, and what in the data shows it."""

    name: str
    evidence: str


class Cause(NamedTuple):
    """Each of `groups` lists factors that share one free value, unless that is `fixed`.

    `what` names them for the user. For parameters, `stated` holds the problem's values.
    """

    name: str
    what: str
    groups: tuple[tuple[str, ...], ...]
    stated: tuple[float, ...] = ()
    fixed: float | None = None
    evidence: str = ""

    def factors(self, values: Iterable[float]) -> Factors:
        """Every factor that differs from 1. That on a weight γ multiplies the gain 1/γ."""
        return {name: x for group, x in zip(self.groups, values, strict=True) for name in group}

    def value(self, factor: float, stated: float) -> float:
        """The value of a parameter under a `factor`."""
        return stated / factor if self.name in INVERSE else _scaled(factor, stated)

    def round_values(self, factor: float) -> list[float]:
        """Factors near `factor` that a person might have typed, the likeliest last."""
        stated = self.stated[0] if self.stated else 1.0
        own = self.value(factor, stated)
        short = (
            [factor * (float(f"{own:.2g}") / own) ** (-1 if self.name in INVERSE else 1)]
            if own and stated
            else []
        )
        usual = [x for x in _ROUND_FACTORS if x or self.name not in INVERSE]
        return short + [x for x in usual if abs(x - factor) < 0.1]

    def mistake(self, values: Sequence[float], of_a_path: bool = True) -> Mistake:
        """The cause in words, with its fitted `values`, as found in a path or in a function."""
        optimal = "the path is the optimum for" if of_a_path else "it is the costate equation for"
        obeys = f"{'the path obeys' if of_a_path else 'it is'} the costate equation with"
        if self.evidence:
            return Mistake(self.name, self.evidence.format(optimal=optimal, obeys=obeys))
        if self.stated:
            rows = zip(self.what.split(", "), values, self.stated, strict=True)
            said = " and ".join(
                f"`{k}` = {self.value(x, own) + 0:.3g}, not {own:g}" for k, x, own in rows
            )
            return Mistake(self.name, f"{optimal} {said}")
        (value,), place = values, self.name.removeprefix("wrong term in ")
        how = {
            0: "is missing from",
            -1: "has the wrong sign in",
            2: "is doubled in",
            0.5: "is halved in",
        }
        verb = how.get(round(value, 9), f"is multiplied by {value:.3g} in")
        return Mistake(self.name, f"{self.what} {verb} {place}")


def _scaled(factor: float, stated: float) -> float:
    """A parameter that is stated as 0 is shifted instead."""
    return factor * stated if stated != 0 else factor - 1


@dataclass(frozen=True, eq=False)
class _Stated(DerivedEquations):
    expressions: Any = None

    @property
    def symbolic(self) -> HamiltonEquations:
        return self.expressions


class FactoredEquations:
    """ẋ and ṗ for any factors, on the flat states of `derived`."""

    def __init__(self, derived: DerivedEquations) -> None:
        self.derived, problem = derived, derived.problem
        self.terms = _terms_of(problem.model, derived.symbolic.reduction is not None)
        self.stated = dict(problem.parameters) | {
            "gamma_u": problem.gamma_u,
            "gamma_v": problem.gamma_v,
        }
        self.causes = list(self._causes())

    def at(self, factors: Factors) -> DerivedEquations:
        """The equations under `factors`, apart from those that are no symbols."""
        values = dict.fromkeys(self.terms.names, 1.0) | dict(self.derived.problem.parameters)
        values |= {k: _scaled(x, values[k]) for k, x in factors.items() if k in values}
        u, v = (
            self.stated[name] / np.float64(factors.get(name, 1.0))
            for name in ("gamma_u", "gamma_v")
        )
        problem = replace(self.derived.problem, parameters=values, gamma_u=u, gamma_v=v)
        return _Stated(problem, self.derived.system, expressions=self.terms.equations)

    def costate(self, factors: Factors, t: Any, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        """ṗ. Its part that is odd in p is −Jᵀp."""
        equations, scale = self.at(factors), factors.get(ADJOINT, 1.0)
        rate = equations.costate(t, x, p)
        if scale != 1:
            rate = rate + (scale - 1) * (rate - equations.costate(t, x, -p)) / 2
        if TRANSPOSED in factors:
            h = 1e-5 * (np.abs(x).max() or 1) / (np.abs(p).max() or 1)
            rate = rate + (equations.drift(t, x - h * p) - equations.drift(t, x + h * p)) / (2 * h)
        return rate

    def rates(self, factors: Factors, t: Any, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        """ẋ and ṗ, stacked."""
        return np.stack([self.at(factors).state(t, x, p), self.costate(factors, t, x, p)])

    def _causes(self) -> Iterator[Cause]:
        """The usual mistakes come first. Of two causes that are the same, the first is named."""
        terms = self.terms
        for name, group, value, evidence in (
            (IGNORED, terms.physics, 0.0, "{optimal} no passive physics at all"),
            (TWO, terms.physics, 2.0, "{optimal} physics that is twice as strong"),
            (TWO, terms.physics, 0.5, "{optimal} physics that is half as strong"),
            (REVERSED, terms.physics, -1.0, "{optimal} a drift of the opposite sign"),
            (FROZEN, (ADJOINT,), 0.0, "the physics, −Jᵀp, is missing from the costate equation"),
            (SIGN, (ADJOINT,), -1.0, "{obeys} +Jᵀp in place of −Jᵀp"),
            (SIGN, terms.costate, -1.0, "{obeys} +∂H/∂x in place of −∂H/∂x"),
            (TRANSPOSE, (ADJOINT, TRANSPOSED), 0.0, "{obeys} J in place of Jᵀ"),
            (TWO, (ADJOINT,), 2.0, "{obeys} Jᵀp doubled"),
            (TWO, (ADJOINT,), 0.5, "{obeys} Jᵀp halved"),
            (SIGN, (END,), -1.0, "the path ends with p = −∇Ψ in place of +∇Ψ"),
        ):
            if group and not (END in group and self.derived.problem.exact_target):
                yield Cause(name, "", (group,), fixed=value, evidence=evidence)
        used = [name for name in self.stated if name in terms.symbols]
        gammas = [name for name in used if name in (GAMMA_U.name, GAMMA_V.name)]
        for names in (*([name] for name in used), *[gammas] * (len(gammas) > 1)):
            kind, stated = GAMMA if names[0] in gammas else PARAMETER, map(self.stated.get, names)
            yield Cause(kind, ", ".join(names), tuple((x,) for x in names), tuple(stated))  # type: ignore[arg-type]
        if not (problem := self.derived.problem).exact_target:
            weight = problem.terminal_weight if problem.model.terminal_cost is None else None
            yield (
                Cause(TERMINAL, "terminal_weight", ((END,),), (weight,))
                if weight
                else Cause(IN_MODEL, "the terminal cost", ((END,),))
            )
        yield from self._of_inputs()
        yield from terms.causes
        yield Cause(IN_COSTATE, "the physics, −Jᵀp,", ((ADJOINT,),))

    def _of_inputs(self) -> Iterator[Cause]:
        """A weight or a bound that holds a parameter is named by that parameter, if it can be."""
        problem = self.derived.problem
        values = dict(zip(problem.parameter_symbols, problem.parameter_values, strict=True))
        for index, each in enumerate(problem.model.inputs):
            weight, *of_bounds = ((x.name,) for x in _input_factors(index))
            key = f"inputs.{each.name}"
            if not each.weight.free_symbols:
                yield Cause(WEIGHT, f"{key}.weight", (weight,), (float(each.weight),))
            elif each.weight not in values:
                yield Cause(IN_MODEL, f"1/`{key}.weight`", (weight,))
            sides = [side for side, end in enumerate(each.bounds) if not end.is_infinite]
            dropped: dict[str, tuple[str, ...]]
            dropped = {"bounds": of_bounds[2] + of_bounds[3]} if len(sides) > 1 else {}
            dropped |= {("lower bound", "upper bound")[n]: of_bounds[2 + n] for n in sides}
            for what, group in dropped.items():
                evidence = f"{{optimal}} no {what} on `{each.name}`"
                yield Cause(BOUND, "", (group,), fixed=_UNBOUNDED, evidence=evidence)
            for n in sides:
                if (stated := each.bounds[n].subs(values)).is_number:
                    yield Cause(BOUND, f"{key}.bounds[{n}]", (of_bounds[n],), (float(stated),))


def _input_factors(index: int) -> list[sp.Symbol]:
    """Those on an input's gain, on each of its bounds, and by which each bound gives way."""
    return [factor_symbol(name, index) for name in ("gain", "low", "high", "below", "above")]


def _with_factored_inputs(model: Model) -> Model:
    def factored(each: Input, gain: sp.Symbol, *factors: Any) -> Input:
        first, last = (
            end if end.is_infinite else _scaled(factors[n], end) + side * (factors[2 + n] - 1)
            for n, (end, side) in enumerate(zip(each.bounds, (-1, 1), strict=True))
        )
        return replace(each, weight=each.weight / gain, bounds=(first, last))

    inputs = (factored(each, *_input_factors(n)) for n, each in enumerate(model.inputs))
    return replace(model, inputs=tuple(inputs))


class _Terms:
    """The symbolic part, which depends on the model alone."""

    def __init__(self, model: Model, smoothed: bool) -> None:
        factored, own = with_factors(model)
        plain = hamilton_equations(_with_factored_inputs(factored), smoothed)
        of_inputs = [x for n in range(len(model.inputs)) for x in _input_factors(n)]
        self.ones = dict.fromkeys([x.factor for x in own] + of_inputs, sp.S.One)
        self.names, self.causes = [x.name for x in self.ones], list[Cause]()
        self.physics = tuple(x.factor.name for x in own if x.is_physics)
        unknowns = [
            typed(x)
            for x in getattr(model, "fields", getattr(model, "variables", model.coordinates))
        ]
        entries: dict[str, list[str]] = {}
        for term in own:
            of = ""
            if term.entry is not None:  # The reactions of bodies belong to their last variables.
                count = len(getattr(model, term.key)) * term.key.endswith("reaction")
                of = f" for {unknowns[term.entry - count]}"
            self._add(
                IN_MODEL, f"the term `{typed(term.expr)}` of `{term.key}`{of}", [term.factor.name]
            )
            entries.setdefault(f"`{term.key}`{of}", []).append(term.factor.name)
        for what, names in (*entries.items(), ("the passive physics", list(self.physics))):
            self._add(IN_MODEL, what, names)
        sides = {"costate": self._costate(plain), "state": self._state(plain)}
        self.symbols = {x.name for x in sp.Tuple(*sides["state"], *sides["costate"]).free_symbols}
        self.equations = copy.copy(plain)
        self.equations.right_sides = cache(lambda name: sides.get(name) or plain.right_sides(name))

    def _add(self, kind: str, what: str, names: Sequence[str]) -> None:
        if names and all(set(cause.groups[0]) != set(names) for cause in self.causes):
            self.causes.append(Cause(kind, what, (tuple(names),)))

    def _split(self, kind: str, plain: HamiltonEquations, row: int) -> dict[str, sp.Expr]:
        """One equation's terms, by their factors. Like terms share one."""
        name = "costate" if kind == IN_COSTATE else "state"
        unknown = (plain.costates if kind == IN_COSTATE else plain.variables)[row]
        where, alike, found = (
            f" of d{typed(unknown)}/dt",
            dict[sp.Expr, str](),
            dict[str, sp.Expr](),
        )
        wholes: dict[sp.Expr, list[str]] = {}
        for whole in sp.Add.make_args(plain.right_sides(name)[row]):
            for term in additive_terms(_without_self(whole, plain), plain.costates):
                new = factor_symbol(name, len(self.names)).name
                factor = alike.setdefault(term.xreplace(self.ones).as_coeff_Mul()[1], new)
                self.names += [new] * (factor == new)
                found[factor] = found.get(factor, sp.S.Zero) + term
                wholes.setdefault(whole, []).append(factor)
        for factor, term in found.items():
            self._add(kind, f"the term `{typed(term.xreplace(self.ones))}`{where}", [factor])
        for whole, factors in wholes.items():
            self._add(kind, f"the term `{typed(whole.xreplace(self.ones))}`{where}", factors)
        if kind == IN_COSTATE and len(plain.costates) > 1:
            self._add(kind, f"the whole right side{where}", list(found))
        return found

    def _state(self, plain: HamiltonEquations) -> list[sp.Expr]:
        return [_summed(self._split(IN_STATE, plain, n)) for n in range(len(plain.variables))]

    def _costate(self, plain: HamiltonEquations) -> list[sp.Expr]:
        rows = [self._split(IN_COSTATE, plain, n) for n in range(len(plain.costates))]
        every = (*plain.costates, *(p.func(j) for j in plain.indices[1:] for p in plain.costates))
        terms = [
            (k, x, own)
            for row, own in zip(rows, plain.costates, strict=True)
            for k, x in row.items()
        ]
        self.costate = tuple(name for name, _, _ in terms)
        groups = {
            "every cross term, in another variable's or body's costate,": [
                name for name, x, own in terms if x.has(*every) and not x.has(own)
            ],
            "every term in another body's costate": [
                name
                for name, x, _ in terms
                if x.has(*every[len(rows) :]) and not x.has(*plain.costates)
            ],
            "the running cost's gradient": [name for name, x, _ in terms if not x.has(*every)],
        }
        places = {
            *plain.system.space.coordinates,
            *plain.variables,
            *plain.indices,
            *self.ones,
            TIME,
        }
        for symbol in sorted(sp.Tuple(*(x for _, x, _ in terms)).free_symbols - places, key=str):
            groups[f"every term with `{symbol}`"] = [name for name, x, _ in terms if x.has(symbol)]
        for what, names in groups.items():
            self._add(IN_COSTATE, what, names)
        return list(map(_summed, rows))


def _without_self(term: sp.Expr, plain: HamiltonEquations) -> sp.Expr:
    """A sum over all bodies j as one over j ≠ i and a rest, so that p_j is another body's."""
    if not (plain.indices and isinstance(term, Total) and excluded(term) is None):
        return term
    (i, j), (before, body, *rest) = plain.indices, term.args
    return Total(before, sp.Piecewise((body, sp.Ne(i, j)), (0, True)), *rest) + body.xreplace(
        {j: i}
    )


def _summed(terms: Mapping[str, sp.Expr]) -> sp.Expr:
    return sp.Add(*(sp.Symbol(name, real=True) * term for name, term in terms.items()))


_terms_of = lru_cache(maxsize=16)(_Terms)
