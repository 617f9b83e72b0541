"""Quantities that Hamilton's equations conserve, by Noether's theorem.

Each search takes a short list of candidates, and finds the combinations with rational coefficients
whose rate of change cancels term by term. So it may miss an invariant, but reports no false one.
"""

import itertools
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property

import sympy as sp

from bridge_theory.analysis.common import TIMED, Study
from bridge_theory.analysis.phase import rotations
from bridge_theory.calculus.derivatives import Operator, derivative, size, substitute
from bridge_theory.calculus.operators import Convolve, DomainIntegral, Partial
from bridge_theory.calculus.tidy import even_signs, expanded
from bridge_theory.derivation.narration import Display
from bridge_theory.derivation.results import Statement

_MOST_ROTATED, _MOST_COORDINATES, _MOST_TERMS, _LONGEST_MODEL = 4, 32, 600, 1500


class Symmetries(Study):
    """`conserved`: H if the problem is autonomous, then momenta and masses."""

    NAMES = ("conserved",)

    @cached_property
    def conserved(self) -> list[Statement]:
        """Each is constant along an optimal path. For a field, each is an integral."""
        system, found = self.system, []
        if not self._energy_change:
            found.append(
                Statement("H", self.own("H"), system.measure.whole(system.whole_hamiltonian))
            )
        others = self.invariants()
        marked = enumerate(others, 1)
        return found + [Statement(f"Q{k}", self._letter(k), x) for k, x in marked]

    @abstractmethod
    def invariants(self) -> list[sp.Expr]:
        """The constants other than H."""

    def assumption(self, name: str) -> str:
        """Noise breaks every one of them."""
        return self.without_noise()

    def omission(self, name: str) -> str:
        """Why not even H is constant."""
        return f"{self._energy_change}, and no symmetry was found"

    def narrate(self, out: Display) -> None:
        """H is named, and the rest are displayed."""
        if not self.standing("conserved"):
            return
        out.text.heading("Conserved quantities")
        self.say_what_is_left_out(out)
        if not self._energy_change:
            out.text.say(
                f"""Nothing depends on the time itself, so ${self.own("H")}$ is constant along an
                optimal path."""
            )
        lead = "The model's symmetries and conservation laws give the constants"
        self.show(out, lead, "conserved", [x for x in self.conserved if x.unknown != "H"])

    def _letter(self, count: int) -> str:
        return self.letter("invariant", "Q", "I", index=str(count))

    @cached_property
    def _energy_change(self) -> str:
        """Why H may change, or is not known in full."""
        if self.is_timed:
            return TIMED
        return (
            "the Hamiltonian's terms on the walls were not found"
            if self.system.edge.failure
            else ""
        )


class PointSymmetries(Symmetries):
    """Momenta, and the generators of linear maps."""

    def invariants(self) -> list[sp.Expr]:
        """Products of other constants are left out."""
        system = self.system
        x, p = system.unknowns, system.costates
        rates = [system.space.explicit(law.right) for law in system.state + system.costate]
        if len(x) > _MOST_COORDINATES or size(sp.Tuple(*rates)) > _LONGEST_MODEL:
            return []
        candidates = _candidates(x, p)
        changes = [[_rate(q, (*x, *p), rates)] for q in candidates]
        found = _combinations(candidates, changes)
        products = {sp.expand(a * b) for a, b in itertools.combinations(found, 2)}
        return [each for each in found if each not in products]


class BodySymmetries(Symmetries):
    """The same, summed over the bodies."""

    def invariants(self) -> list[sp.Expr]:
        """A sum over bodies is conserved if it is so for one body's H and for one pair's."""
        system, bodies = self.system, self.system.measure
        x, p = system.unknowns, system.costates
        idle = [each for each in system.form.controls if not each.labelled]
        own, pairs = bodies.parts(system.laws.minimised(system.integrand.density, idle))
        own, pair = bodies.written_out(own), bodies.written_out(sp.Add(*pairs))
        other = {bodies.i: bodies.j, bodies.j: bodies.i}
        pair = even_signs(pair + substitute(pair, other))
        if size(own + pair) > _LONGEST_MODEL:
            return []
        both = [[*x, *p], [substitute(y, other) for y in (*x, *p)]]

        def flow(hamiltonian: sp.Expr, body: Sequence[sp.Expr]) -> list[sp.Expr]:
            slopes = [derivative(hamiltonian, y) for y in body]
            return slopes[len(x) :] + [-y for y in slopes[: len(x)]]

        alone, paired = flow(own, both[0]), [flow(pair, y) for y in both]
        candidates = _candidates(x, p)
        changes = [
            [
                _rate(q, both[0], alone),
                _rate(q, both[0], paired[0]) + _rate(substitute(q, other), both[1], paired[1]),
            ]
            for q in candidates
        ]
        return [bodies.total(q) for q in _combinations(candidates, changes)]


class FieldSymmetries(Symmetries):
    """Integrals over the domain."""

    def invariants(self) -> list[sp.Expr]:
        """Masses, the costates of fields that may be shifted, momenta, and phases' charges.

        Of the symmetries that change an auxiliary field, only the rotations of a phase are found.
        """
        system, model, space = self.system, self.model, self.system.space
        density = space.compact(system.edge.density)
        if size(density) > _LONGEST_MODEL:
            return []
        closed = [
            k
            for k in range(len(model.fields))
            if all(x.state.is_closed(k) for x in system.edge.sides)
        ]
        masses = _combinations(
            [model.fields[k] for k in closed],
            [self._shifted(density, system.costates[k]) for k in closed],
        )
        # A costate that lives on a wall would have its own part in a shift's or a momentum's total.
        free = [] if model.all_walls or system.wall_costate else range(len(model.fields))
        shifts = _combinations(
            [system.costates[k] for k in free],
            [self._shifted(density, model.fields[k]) for k in free],
        )
        momenta = []
        parts = sp.Tuple(density, *(wall.expr for wall in model.all_walls))
        parts = parts.replace(Convolve, lambda _, body: DomainIntegral(body))
        unknowns = [*model.fields, *system.costates, *(each.variable for each in model.inputs)]
        unknowns += [x for y in system.physics.fluxes if y != 0 for x in y.value.args]
        parts = parts.xreplace(
            dict.fromkeys([*unknowns, *filter(None, system.physics.sources)], sp.Dummy())
        )
        parts = parts.replace(Partial, lambda body, _: DomainIntegral(body))
        for axis, x in enumerate(model.coordinates):
            if model.is_periodic(axis) and not parts.has(x) and not system.wall_costate:
                pairs = zip(system.costates, model.fields, strict=True)
                momenta.append(sp.Add(*(p * Partial(field, x) for p, field in pairs)))
        return [system.measure.total(x) for x in masses + shifts + momenta + self._charges]

    @cached_property
    def _charges(self) -> list[sp.Expr]:
        """A rotation of inputs or auxiliary fields alone has no charge."""
        turns = rotations(self.system)
        found = _combinations([x.charge for x in turns], [x.changes for x in turns])
        return [charge for charge in found if charge != 0]

    @cached_property
    def _energy_change(self) -> str:
        """A control that is given on a wall does work there."""
        reason = super()._energy_change
        if not reason and any(side.held for side in self.system.edge.sides):
            return "a control is given on a wall, as a function of time"
        return reason

    def _shifted(self, density: sp.Expr, unknown: sp.Expr) -> list[sp.Expr]:
        """What must vanish if adding a constant to `unknown` is to leave ∫ `density` as it is."""
        space = self.system.space
        change = space.change(density, {unknown: sp.S.One})
        if not change.has(Operator) or (self.system.edge.sides and not _is_mean(change)):
            return [change, *[sp.S.Zero] * len(self._varied)]
        # Its integral vanishes for all fields if its variations do, and it does at uniform ones.
        volume = {DomainIntegral(1): space.explicit(DomainIntegral(1)).doit()}
        uniform = space.compact(
            substitute(change, {x: sp.Symbol(str(x), real=True) for x in self._varied})
        )
        return [
            substitute(x, volume) for x in (uniform, *(space.vary(change, x) for x in self._varied))
        ]

    @cached_property
    def _varied(self) -> list[sp.Expr]:
        physics = self.system.physics
        controls = [x for y in physics.fluxes if y != 0 for x in y.value.args]
        controls += [x for x in physics.sources if x != 0] + [a.variable for a in self.model.inputs]
        return list(dict.fromkeys([*self.model.all_fields, *self.system.edge.duals, *controls]))


def _is_mean(expr: sp.Expr) -> bool:
    """Whether the only operators are integrals over the domain, which no wall disturbs."""
    return all(isinstance(x, DomainIntegral) for x in expr.atoms(Operator))


def _candidates(x: Sequence[sp.Expr], p: Sequence[sp.Expr]) -> list[sp.Expr]:
    """The generators of translations, the state, and those of linear maps if they are few."""
    products = [a * b for a, b in itertools.product(x, p)] if len(x) <= _MOST_ROTATED else []
    return [*p, *x, *products]


def _rate(quantity: sp.Expr, variables: Sequence[sp.Expr], rates: Sequence[sp.Expr]) -> sp.Expr:
    held = [(x, rate) for x, rate in zip(variables, rates, strict=True) if quantity.has(x)]
    return sp.Add(*(derivative(quantity, x) * rate for x, rate in held))


def _combinations(
    candidates: Sequence[sp.Expr], changes: Sequence[Sequence[sp.Expr]]
) -> list[sp.Expr]:
    """A basis of the sums of `candidates` for which all their `changes` cancel."""
    kept, columns = [], []
    for candidate, parts in zip(candidates, changes, strict=True):
        flat = [expanded(part, _MOST_TERMS) for part in parts]
        if None not in flat:
            terms = [
                (k, *x.as_coeff_Mul(rational=True))
                for k, y in enumerate(flat)
                for x in sp.Add.make_args(y)
            ]
            kept.append(candidate)
            columns.append({(k, rest): number for k, number, rest in terms if number != 0})
    rows = list(dict.fromkeys(key for column in columns for key in column))
    if not kept or not rows:
        return kept
    matrix = sp.Matrix([[column.get(row, 0) for column in columns] for row in rows])
    basis = matrix.to_DM().to_field().nullspace().rref()[0].to_Matrix().tolist()
    return [sp.Add(*map(sp.Mul, vector, kept)).primitive()[1] for vector in basis]
