"""The derived equations with a free factor on every term and parameter, and the causes to try."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.verification.diagnosis.mistakes import (
    ADJOINT,
    BOUND,
    END,
    FROZEN,
    GAMMA,
    IGNORED,
    IN_COSTATE,
    IN_MODEL,
    KERNEL,
    MEAN,
    PARAMETER,
    REVERSED,
    SIGN,
    TERMINAL,
    TRANSPOSE,
    TRANSPOSED,
    TWO,
    WEIGHT,
    Cause,
    Factors,
    scaled,
)
from bridge_numerics.verification.diagnosis.terms import FLIPPED, terms_of
from bridge_theory.hamilton import HamiltonEquations
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V

_GAMMAS = (GAMMA_U.name, GAMMA_V.name)
# A bound that gives way by this much is none.
UNBOUNDED = 1e30
# A fitted factor this near to the number of bodies, or to its inverse, is tried at that value.
_NEAR_A_COUNT = 0.1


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
        self.terms = terms_of(problem.model, derived.symbolic.reduction is not None)
        self.stated = dict(problem.parameters) | {
            "gamma_u": problem.gamma_u,
            "gamma_v": problem.gamma_v,
        }
        self.causes = list(self._causes())

    def values(self, factors: Factors) -> dict[str, Any]:
        """The value of every parameter, weight and factor."""
        values = dict.fromkeys(self.terms.names, 1.0) | self.stated
        changed = {k: scaled(x, values[k]) for k, x in factors.items() if k in values}
        weights = {k: np.divide(values[k], factors.get(k, 1.0)) for k in _GAMMAS}
        return values | changed | weights

    def at(self, factors: Factors) -> DerivedEquations:
        """The equations under `factors`, apart from those that are no symbols."""
        values = self.values(factors)
        u, v = (values.pop(name) for name in _GAMMAS)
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

    @property
    def gains(self) -> tuple[str, ...]:
        """The factors on the gain of every control."""
        gammas = [name for name in _GAMMAS if name in self.terms.symbols]
        return (*gammas, *(each.gain.name for each in self.terms.inputs))

    def as_means(self, cause: Cause, value: float) -> Iterator[Cause]:
        """`cause` as a mean in place of a sum, or the reverse, if its fitted `value` is near that.

        A factor of two has likelier reasons.
        """
        problem = self.derived.problem
        if problem.on_grid and problem.domain:
            counts = {"the domain's size": float(problem.domain.volumes.sum())}
        else:
            counts = {"N": problem.count or 1, "N − 1": (problem.count or 1) - 1}
        for name, count in counts.items():
            if not cause.summed or count in (0, 0.5, 1, 2):
                continue
            for factor, verb in ((1 / count, "divided"), (count, "multiplied")):
                if abs(value / factor - 1) < _NEAR_A_COUNT:
                    evidence = f"{cause.subject} is {verb} by {name} = {count:.4g} in {cause.place}"
                    yield Cause(MEAN, "", cause.groups, fixed=factor, evidence=evidence)

    def _causes(self) -> Iterator[Cause]:
        """The usual mistakes come first. Of two causes that are the same, the first is named."""
        yield from self._usual()
        yield from self._of_parameters()
        yield from self._of_inputs()
        yield from self.terms.causes
        if self.terms.running and not self.derived.problem.exact_target:
            both = (*self.terms.running, END)
            yield Cause(IN_MODEL, "every cost of the state", (both,), summed=True)
        yield Cause(IN_COSTATE, "the physics, −Jᵀp,", ((ADJOINT,),))

    def _usual(self) -> Iterator[Cause]:
        terms = self.terms
        end = () if self.derived.problem.exact_target else (END,)
        flipped = (FLIPPED.name,) if FLIPPED.name in terms.symbols else ()
        for name, group, value, evidence in (
            (IGNORED, terms.physics, 0.0, "{optimal} no passive physics at all"),
            (TWO, terms.physics, 2.0, "{optimal} physics that is twice as strong"),
            (TWO, terms.physics, 0.5, "{optimal} physics that is half as strong"),
            (REVERSED, terms.physics, -1.0, "{optimal} a drift of the opposite sign"),
            (FROZEN, (ADJOINT,), 0.0, "the physics, −Jᵀp, is missing from the costate equation"),
            (SIGN, (ADJOINT,), -1.0, "{obeys} +Jᵀp in place of −Jᵀp"),
            (SIGN, terms.costate, -1.0, "{obeys} +∂H/∂x in place of −∂H/∂x"),
            (KERNEL, flipped, 0.0, "{obeys} the kernel K(x) in place of its reflection K(−x)"),
            (TRANSPOSE, (ADJOINT, TRANSPOSED), 0.0, "{obeys} J in place of Jᵀ"),
            (TWO, (ADJOINT,), 2.0, "{obeys} Jᵀp doubled"),
            (TWO, (ADJOINT,), 0.5, "{obeys} Jᵀp halved"),
            (SIGN, end, -1.0, "the path ends with p = −∇Ψ in place of +∇Ψ"),
            (SIGN, self.gains, -1.0, "the control law has u = +p/γ in place of −p/γ"),
        ):
            if group:
                yield Cause(name, "", (group,), fixed=value, evidence=evidence)

    def _of_parameters(self) -> Iterator[Cause]:
        problem = self.derived.problem
        used = {name: x for name, x in self.stated.items() if name in self.terms.symbols}
        for name, value in used.items():
            yield Cause(GAMMA if name in _GAMMAS else PARAMETER, name, ((name,),), (value,))
        if all(name in used for name in _GAMMAS):
            stated = (problem.gamma_u, problem.gamma_v)
            yield Cause(GAMMA, ", ".join(_GAMMAS), tuple((x,) for x in _GAMMAS), stated)
        if problem.exact_target:
            return
        if problem.terminal_weight and problem.model.terminal_cost is None:
            stated_weight = (problem.terminal_weight,)
            yield Cause(TERMINAL, "terminal_weight", ((END,),), stated_weight, summed=True)
        else:
            yield Cause(IN_MODEL, "the terminal cost", ((END,),), summed=True)

    def _of_inputs(self) -> Iterator[Cause]:
        """A weight or a bound that holds a parameter is named by that parameter, if it can be."""
        problem = self.derived.problem
        values = dict(zip(problem.parameter_symbols, problem.parameter_values, strict=True))
        for each, factors in zip(problem.model.inputs, self.terms.inputs, strict=True):
            key, gain = f"inputs.{each.name}", ((factors.gain.name,),)
            if not each.weight.free_symbols:
                weight = (float(each.weight),)
                yield Cause(WEIGHT, f"{key}.weight", gain, weight, summed=each.uniform)
            elif each.weight not in values:
                yield Cause(IN_MODEL, f"1/`{key}.weight`", gain, summed=each.uniform)
            sides = [side for side, end in enumerate(each.bounds) if not end.is_infinite]
            dropped = {"bounds": sides} if len(sides) > 1 else {}
            dropped |= {("lower bound", "upper bound")[side]: [side] for side in sides}
            for what, some in dropped.items():
                group = tuple(factors.slack[side].name for side in some)
                evidence = f"bounds ignored: {{optimal}} no {what} on `{each.name}`"
                yield Cause(BOUND, "", (group,), fixed=UNBOUNDED, evidence=evidence)
            for side in sides:
                if (stated := each.bounds[side].subs(values)).is_number:
                    group = (factors.bounds[side].name,)
                    yield Cause(BOUND, f"{key}.bounds[{side}]", (group,), (float(stated),))
