"""Each result in the user's notation, once it has been lowered and found to be the checked one."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import sympy as sp

from bridge_theory.calculus.derivatives import Operator
from bridge_theory.calculus.typed.derived import Labelled, NoTypedFormError, rewritten
from bridge_theory.calculus.typed.lowering import lowered
from bridge_theory.calculus.typed.nodes import FieldType, rank
from bridge_theory.checking import Finding, Outcome
from bridge_theory.checking.agreement import METHOD, Agreement
from bridge_theory.errors import InputError
from bridge_theory.notation.equations import Forms, TypedEquations
from bridge_theory.notation.problem import TypedProblem
from bridge_theory.notation.quantities import Entry, Quantities
from bridge_theory.notation.totals import TypedTotals
from bridge_theory.vetting import Vetting

PREFIX = "typed_"  # Of the name of each check.


class Written(NamedTuple):
    """An `entry` whose right side is `value`, or holds it in place of the engine's `density`."""

    entry: Entry
    value: sp.Expr | None = None
    density: sp.Expr | None = None


class TypedResults:
    """Nothing is derived until it is read. `in_components` says why a result has no typed form."""

    def __init__(self, vetting: Vetting) -> None:
        self.vetting, self.system = vetting, vetting.system
        self.quantities = Quantities(self.system)
        self.problem, self.typeset = TypedProblem(self.quantities), self.quantities.typeset
        self.equations = TypedEquations(self.problem, self._laws)
        self.totals = TypedTotals(self.equations, vetting.sources)
        self.in_components: dict[str, str] = {}
        self._agreement = Agreement(self.system.model, self.system.stated)
        self._written: dict[str, list[Written]] = {}
        self._findings: dict[str, Finding] = {}

    @property
    def names(self) -> list[str]:
        """The results that may have a typed form, and that passed their own checks."""
        names = (*self.equations.NAMES, *self.totals.NAMES)
        return [x for x in names if x in self.vetting.sources and self.vetting.stands(x)]

    @property
    def has_dynamics(self) -> bool:
        """Whether the model itself can be stated in this notation. Nothing else can without it."""
        stands = self.vetting.stands("dynamics")
        return stands and all(each.value is not None for each in self.written("dynamics"))

    def findings(self) -> list[Finding]:
        """Write and check everything."""
        for name in self.names:
            self.written(name)
        _ = self.costs
        return list(self._findings.values())

    def written(self, name: str) -> list[Written]:
        """The entries of any result. One with no value is known only by its components."""
        if name not in self._written:
            entries = self.quantities.entries(name, self.vetting.sources[name].statements(name))
            found = list(map(Written, entries))
            maker = self.totals if name in self.totals.NAMES else self.equations
            is_wanted = name in maker.NAMES and self.vetting.stands(name)
            if is_wanted and (name == "dynamics" or self.has_dynamics):
                found = [self._chosen(name, each, getattr(maker, name)) for each in entries]
            self._written[name] = found
        return self._written[name]

    @cached_property
    def costs(self) -> dict[sp.Expr, sp.Expr]:
        """The typed form of each cost, energy and constraint, by the engine's."""
        try:
            pairs = dict(self.totals.costs()) if self.has_dynamics else {}
        except NoTypedFormError as error:
            self.in_components["cost"] = str(error)
            return {}
        findings = {x: self._compare("cost", y, FieldType.SCALAR, [x]) for x, y in pairs.items()}
        return {x: pairs[x] for x, finding in findings.items() if self._record("cost", finding)}

    def opened(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with every label replaced that a reader must look up."""
        fluxes = (self.quantities.beside(x, self.quantities.fluxes) for x in self.problem.fields)
        kept = {x.label for x in self.totals.slopes}
        kept |= {self.quantities.letter(flux) for flux in fluxes if flux is not None}

        def rule(node: sp.Expr) -> sp.Expr:
            if isinstance(node, Labelled) and node.label not in kept:
                return node.value
            if isinstance(node, Operator):
                return self.system.measure.written_out(node)
            return self.problem.calculus.applied(node)

        return rewritten(expr, rule)

    def _laws(self) -> dict[str, sp.Expr]:
        laws = self.written("control")
        return {x.entry.unknown: x.value for x in laws if x.value is not None}

    def _chosen(self, name: str, entry: Entry, forms: Callable[[Entry], Forms]) -> Written:
        """The first form of an entry that agrees with its components."""
        parts, density = [each.right for each in entry.parts], None
        if name in self.totals.NAMES:
            parts = [density := self.totals.density(name, entry.parts[0])]
        findings = []
        try:
            for form in forms(entry):
                self.typeset(self.opened(form))
                findings.append(finding := self._compare(name, form, entry.type, parts))
                if finding.outcome is Outcome.PASSED:
                    self._record(name, finding)
                    return Written(entry, form, density)
        except (NoTypedFormError, InputError) as error:
            self.in_components[name] = str(error).partition(". ")[0].rstrip(".")
            return Written(entry)
        if findings and not self._is_a_guess(name, entry):
            self._record(name, findings[0])
        else:
            self.in_components[name] = f"no typed form was found for {entry.unknown}"
        return Written(entry)

    def _is_a_guess(self, name: str, entry: Entry) -> bool:
        """The engine may have integrated by parts in another way, or solved for no parabola."""
        if name == "control":
            return self.problem.controls[entry.unknown].first not in self.system.laws.vertices
        controls = self.system.form.controls
        is_integral = any(x.uniform and x.name == entry.unknown for x in controls)
        return name == "sensitivity" or is_integral

    def _compare(
        self, name: str, value: sp.Expr, kind: FieldType, parts: Sequence[sp.Expr]
    ) -> Finding:
        if value != 0 and rank(value) - kind.rank not in (0, 1):
            return Finding(PREFIX + name, METHOD, math.inf, reason="it has the wrong rank")
        return self._agreement.finding(PREFIX + name, list(self._beside(value, kind, parts)))

    def _beside(
        self, value: sp.Expr, kind: FieldType, parts: Sequence[sp.Expr]
    ) -> Iterator[tuple[sp.Expr, sp.Expr]]:
        """Every real entry of `value`, beside what it must be if `parts` are its components."""
        if value == 0:
            yield from ((value, part) for part in parts)
            return
        expected: dict[tuple[int, ...], sp.Expr] = {(): parts[0]}
        if kind is FieldType.VECTOR:
            expected = {(k,): part for k, part in enumerate(parts)}
        if kind is FieldType.NEMATIC:
            expected = {(0, 0): parts[0], (0, 1): parts[1], (1, 0): parts[1], (1, 1): -parts[0]}
        tensors, is_flux = lowered(value, self.system.space), rank(value) > kind.rank
        for index, part in expected.items():
            real, imaginary = (x.columns[index] if is_flux else x(*index) for x in tensors)
            yield real, part
            yield imaginary, parts[1] if kind is FieldType.COMPLEX else sp.S.Zero

    def _record(self, name: str, finding: Finding) -> bool:
        """Keep the worst finding on each result. True if this one passed."""
        if finding.outcome is not Outcome.PASSED:
            verb = "failed its check" if finding.value is not None else "could not be checked"
            self.in_components[name] = f"its typed form {verb}: {finding.reason}"
        if finding.value is not None:
            found = self._findings.get(name, finding)
            self._findings[name] = max(found, finding, key=lambda x: x.value or 0.0)
        return finding.outcome is Outcome.PASSED
