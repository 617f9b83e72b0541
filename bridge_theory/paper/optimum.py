"""Pontryagin's conditions in components, against which the displayed equations are checked."""

from collections.abc import Sequence

import sympy as sp

from bridge_theory.calculus.operators import Div, Dot, Partial
from bridge_theory.derivation.system import OptimalitySystem
from bridge_theory.models import FieldModel
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME
from bridge_theory.paper.forms import (
    AXES,
    Flow,
    Least,
    Over,
    diff,
    entries,
    euler,
    letter,
    root,
    value,
)
from bridge_theory.paper.proofs import under
from bridge_theory.paper.section import Section
from bridge_theory.paper.symbols import FLUX, PHI, SOURCE


class FieldOptimum:
    """One control problem, derived twice.

    `system` is what `hbridge derive` makes of `model`, and supplies the displayed right sides.
    `rules` come from varying ∫ cost − Σ Λ · constraint in components.
    """

    def __init__(
        self,
        model: FieldModel,
        constraints: Sequence[sp.Expr],
        cost: sp.Expr,
        controls: Sequence[sp.Expr],
    ) -> None:
        self.system, self.controls = OptimalitySystem.of(model), controls
        self.unknowns = (*model.fields, *self.system.costates)
        pairs = list(zip(self.system.costates, constraints, strict=True))
        self.lagrangian = cost - sp.Add(*(costate * law for costate, law in pairs))
        kinetic = zip(self.system.costates, model.fields, strict=True)
        paired = self.lagrangian + sp.Add(*(p * Partial(x, TIME) for p, x in kinetic))
        least = Least(Over(paired), *controls)
        self.hamiltonian, self.optimal = letter("H", least), least.minimisers()
        self.rules = dict(self.optimal)
        for varied, moving in zip(
            self.unknowns, (*self.system.costates, *model.fields), strict=True
        ):
            rate = diff(moving, TIME)
            self.rules[rate] = root(sp.expand(euler(value(self.lagrangian), varied)), rate)
        self.proof = under(self.rules)

    @property
    def density(self) -> sp.Expr:
        """The density of H, as `hbridge derive` writes it."""
        return self.system.hamiltonian[0].right

    @property
    def rates(self) -> list[sp.Expr]:
        """The right sides of the state equations, then of the costate equations."""
        return [law.right for law in self.system.state + self.system.costate]

    def show_controls(self, section: Section) -> None:
        """Display the optimal controls."""
        for control, law in zip(self.controls, self.system.control, strict=True):
            section.prove(control, law.right, by=self.proof)

    def show_rates(self, section: Section, rates: Sequence[sp.Expr] | None = None) -> None:
        """Display Hamilton's equations, with these right sides or the usual ones."""
        for unknown, rate in zip(self.unknowns, rates or self.rates, strict=True):
            section.prove(Partial(unknown, TIME), rate, by=self.proof)


def one_field(
    controls: tuple[str, ...],
    mobility: sp.Expr = sp.S.One,
    velocity: sp.Expr = sp.S.Zero,
    reaction: sp.Expr = sp.S.Zero,
    constraint: sp.Expr | None = None,
) -> FieldOptimum:
    """φ_t + ∇·(m (v + u)) = R + S, or a displayed `constraint` that must be the same."""
    flux, source = FLUX * int("flux" in controls), SOURCE * int("reaction" in controls)
    model = FieldModel(
        (PHI,),
        AXES,
        controls=controls,
        mobility=(mobility,),
        velocity=None if velocity == 0 else (velocity,),
        reaction=None if reaction == 0 else (reaction,),
    )
    if constraint is None:
        carried = 0 if velocity + flux == 0 else Div(mobility * (velocity + flux))
        constraint = Partial(PHI, TIME) + carried - reaction - source
    cost = GAMMA_V * source**2 / 2 + (0 if flux == 0 else GAMMA_U * mobility * Dot(flux, flux) / 2)
    return FieldOptimum(model, [constraint], cost, [x for x in (flux, source) if x != 0])


def hamiltonian_flow(
    hamiltonian: sp.Expr, states: Sequence[sp.Expr], costates: Sequence[sp.Expr]
) -> Flow:
    """ẋ = ∂H/∂p and ṗ = −∂H/∂x, for finitely many scalars or vectors x."""
    x, p = ([part for one in group for part in entries(value(one))] for group in (states, costates))
    plain = value(hamiltonian)
    return Flow((*x, *p), (*(diff(plain, one) for one in p), *(-diff(plain, one) for one in x)))
