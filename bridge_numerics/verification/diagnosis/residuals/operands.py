"""The state, the costate and the controls under given factors, each from the others if need be.

A control that acts where it stands gives the costate there, by its law, unless it is on a bound or
has no gain. A flux u = −∇Λ/γ gives Λ up to a constant. Where nothing does, the costate is NaN.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from bridge_numerics.checks.evaluation import Evaluation
from bridge_numerics.verification.arrays import joined
from bridge_numerics.verification.diagnosis.causes import UNBOUNDED, FactoredEquations
from bridge_numerics.verification.diagnosis.mistakes import Slip
from bridge_numerics.verification.diagnosis.residuals.places import Mesh
from bridge_numerics.verification.diagnosis.residuals.record import Arrays, Record
from bridge_theory.calculus.derivatives import Operator
from bridge_theory.calculus.operators import Grad, Laplacian, Named, Partial, is_vector
from bridge_theory.models.symbols import BODY_COUNT, GAMMA_U, GAMMA_V

STATE, COSTATE, CONTROL, DATA = "state", "costate", "control", "data"
LAGGED, BACKWARDS, UNCLIPPED = "lagged", "backwards", "unclipped"
LAW = "law"

# A gain under this fraction of its greatest value would magnify every error of the control.
_WEAK_GAIN = 0.02
# A control lies on a bound if this fraction of its values inside the domain equal its extreme.
_PLATEAU = 0.02


class Operands(NamedTuple):
    """`driving` is the costate that the controls stand for, which the state equation holds."""

    constants: dict[Any, Any]
    data: Arrays
    state: Arrays
    costate: Arrays
    driving: Arrays
    control: Arrays


class Completion:
    """Fills in what the `record` lacks. `flat` marks where each input lies on a bound."""

    def __init__(
        self, record: Record, equations: FactoredEquations, flat: Arrays | None = None
    ) -> None:
        self.record, self.equations, self.plain = record, equations, equations.terms.plain
        self.problem, system = equations.derived.problem, self.plain.system
        components = [
            part
            for each in system.form.controls
            for part in (each.variable.value.args if is_vector(each.variable) else [each.variable])
        ]
        self.laws = dict(zip(components, self.plain.right_sides("control"), strict=True))
        self.unknown = np.full((1,) * (1 + len(record.places.shape)), np.nan)
        self.flat = self._plateaus() if flat is None else flat
        # The symbols on which the result depends.
        self.symbols = {x.name for law in self.laws.values() for x in law.free_symbols}

    def operands(self, values: Mapping[str, Any], slip: Slip | None = None) -> Operands:
        """Everything that a term may hold, for these `values` of the parameters and factors."""
        record, constants = self.record, self._constants(values)
        steps = slip.steps if slip and slip.equation == LAW else 0
        recovered = self._recovered(values)
        costate = {p: self.moved(x, -steps) for p, x in recovered.items()} | record.costate
        costate = dict.fromkeys(self.plain.costates, self.unknown) | costate
        driving = {p: self.moved(x, steps) for p, x in costate.items()}
        law_of = self._evaluation(
            self._unbounded(values) if is_unclipped(slip) else values, driving
        )
        saved = {} if is_unclipped(slip) and record.costate else record.control
        control = {a: saved[a] if a in saved else law_of(self.laws[a]) for a in self.plain.inputs}
        if not self.plain.inputs:
            driving |= recovered
        return Operands(constants, record.data, record.state, costate, driving, control)

    def bounds(self, control: sp.Expr, values: Mapping[str, Any]) -> list[Any]:
        """The least and the greatest value of an input."""
        own = next(x for x in self.plain.system.form.controls if x.variable == control)
        evaluate = Evaluation(self._constants(values))
        return [float(x) if x.is_infinite else evaluate(x) for x in own.bounds]

    def moved(self, values: np.ndarray, steps: int) -> np.ndarray:
        """`values` as they are so many of the user's `steps` later."""
        if not steps or len(values) == 1:
            return values
        return joined(self.record.t, values, self.record.t + steps * self.record.steps)

    def slipped(self, operands: Operands, slip: Slip) -> Operands:
        """The `operands` that `slip` names, lagged or backwards."""
        t = self.record.t

        def changed(values: np.ndarray) -> np.ndarray:
            if slip.kind == LAGGED or len(values) == 1:
                return self.moved(values, slip.steps)
            return joined(t, values, t[0] + t[-1] - t)

        names = [*slip.operands, "driving"] if COSTATE in slip.operands else slip.operands
        arrays = {
            name: {k: changed(x) for k, x in getattr(operands, name).items()} for name in names
        }
        return operands._replace(**arrays)

    @cached_property
    def up_to_a_constant(self) -> dict[sp.Expr, list[sp.Expr]]:
        """The costates that only a flux gives, with its components, if only their slopes matter."""
        if not isinstance(self.record.places, Mesh):
            return {}
        terms = sp.Tuple(*(x for row in self.equations.terms.rows[COSTATE] for x in row.values()))
        terms += tuple(each.right for each in self.plain.system.adjoint_boundary)
        found = {}
        for p in self.plain.costates:
            coordinates = self.plain.system.space.coordinates
            slopes = [Grad(p), Laplacian(p), *(Partial(p, x) for x in coordinates)]
            parts = [a for a in self.record.control if self._costates_in(self.laws[a]) == [p]]
            is_flux = len(parts) == len(coordinates) and all(
                self.laws[a].has(Partial) for a in parts
            )
            if is_flux and not terms.xreplace(dict.fromkeys(slopes, Grad(sp.Dummy()))).has(p):
                found[p] = parts
        return found

    def _constants(self, values: Mapping[str, Any]) -> dict[Any, Any]:
        symbols = (*self.problem.parameter_symbols, *self.equations.terms.ones, GAMMA_U, GAMMA_V)
        found = {x: values[x.name] for x in symbols}
        return found | {BODY_COUNT: self.problem.count}

    def _evaluation(self, values: Mapping[str, Any], costate: Mapping[sp.Expr, Any]) -> Any:
        record = self.record
        inputs = {a: record.control.get(a, self.unknown) for a in self.plain.inputs}
        given = self._constants(values) | record.data | record.state | inputs | dict(costate)
        return record.places.evaluation(given)

    def _unbounded(self, values: Mapping[str, Any]) -> dict[str, Any]:
        slack = (x.name for each in self.equations.terms.inputs for x in each.slack)
        return {**values, **dict.fromkeys(slack, UNBOUNDED)}

    def _costates_in(self, law: sp.Expr) -> list[sp.Expr]:
        return [p for p in self.plain.costates if law.has(p)]

    def _recovered(self, values: Mapping[str, Any]) -> Arrays:
        """The costates that the controls give."""
        record, found = self.record, Arrays()
        if record.costate and self.plain.inputs:
            return found
        ones = np.ones_like(self.unknown)
        idle, unit = (
            self._evaluation(self._unbounded(values), dict.fromkeys(self.plain.costates, x * ones))
            for x in (0.0, 1.0)
        )
        for name, given in record.control.items():
            law = self.laws[name]
            costates = self._costates_in(law)
            operators = (x for x in law.atoms(Operator) if not isinstance(x, Named))
            if len(costates) != 1 or any(map(self.equations.terms.has_costate, operators)):
                continue
            gain = unit(law) - idle(law)
            hidden = self.flat.get(name, False) | (np.abs(gain) <= _WEAK_GAIN * np.abs(gain).max())
            own = np.where(hidden, np.nan, (given - idle(law)) / gain)
            found[costates[0]] = np.where(np.isnan(own), found.get(costates[0], np.nan), own)
        for p, parts in self.up_to_a_constant.items():
            assert isinstance(record.places, Mesh)
            gradient = [-values[GAMMA_U.name] * record.control[a] for a in parts]
            found[p] = record.places.potential(gradient)
        return found

    def _plateaus(self) -> Arrays:
        """Where each input lies on a bound, which need not be the stated one."""
        found = {}
        for name, each in zip(self.plain.inputs, self.problem.model.inputs, strict=True):
            if each.bounded and (values := self.record.control.get(name)) is not None:
                inner = values[tuple(slice(1, -1) if n > 2 else slice(n) for n in values.shape)]
                stated = self.bounds(name, self.equations.values({}))
                levels = [x for x in (inner.min(), inner.max()) if np.mean(inner == x) > _PLATEAU]
                found[name] = np.isin(values, [*stated, *levels])
        return found


def is_unclipped(slip: Slip | None) -> bool:
    """Whether the inputs drove the state unclipped, and were clipped only to be saved."""
    return slip is not None and slip.kind == UNCLIPPED
