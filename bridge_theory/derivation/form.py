"""The one form to which every model is lowered, and from which everything is derived:

    minimise ∫ ⟨ℓ(t, q, c) + Σ (w |c|²/2 + s |c| + g |∇c|²/2)⟩ dt + ⟨Ψ(q(T))⟩,
    where dq/dt = f(t, q, c), under any constraints.

⟨·⟩ is the total of a density under the form's measure: its value at a point, its sum over the
bodies, or its integral over the domain. The cost of a uniform control stands outside the total.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import sympy as sp

from bridge_theory.calculus.operators import Named
from bridge_theory.derivation.measures import Measure
from bridge_theory.models import Input

UNBOUNDED = (-sp.oo, sp.oo)


@dataclass(frozen=True)
class Control:
    """A control c, at the cost `weight` |c|²/2. A vector is a labelled `Vector` of components.

    `channel` is "flux", "reaction" or "input". White noise of the diffusion constant `noise` is
    added to it. If it is `labelled`, the equations name it and do not spell out its law. An
    input may also cost `sparsity` |c| and `gradient_weight` |∇c|²/2, and may be `static`.
    """

    name: str
    variable: sp.Expr
    weight: sp.Expr
    channel: str
    noise: sp.Expr = sp.S.Zero
    bounds: tuple[sp.Expr, sp.Expr] = UNBOUNDED
    uniform: bool = False
    labelled: bool = False
    sparsity: sp.Expr = sp.S.Zero
    gradient_weight: sp.Expr = sp.S.Zero
    static: bool = False

    @classmethod
    def of_input(
        cls, given: Input, written: Callable[[sp.Expr], sp.Expr], noise: sp.Expr, uniform: bool
    ) -> "Control":
        """The control for one of a model's inputs, whose expressions are `written` for the form."""
        return cls(
            name=given.name,
            variable=written(given.variable),
            weight=written(given.weight),
            channel="input",
            noise=noise,
            bounds=given.bounds,
            uniform=uniform,
            labelled=True,
            sparsity=written(given.sparsity),
            gradient_weight=written(given.gradient_weight),
            static=given.static,
        )

    @property
    def bounded(self) -> bool:
        """Whether either bound is finite."""
        return tuple(self.bounds) != UNBOUNDED

    @property
    def components(self) -> tuple[sp.Expr, ...]:
        """The free symbols or functions of which it consists."""
        return self.variable.value.args if isinstance(self.variable, Named) else (self.variable,)

    @property
    def kink(self) -> sp.Expr:
        """s sgn c, the slope of the cost s|c| where c is not zero."""
        return self.sparsity * sp.sign(self.variable) if self.sparsity != 0 else sp.S.Zero

    def is_in(self, expr: sp.Basic) -> bool:
        """Whether `expr` holds it, on any body."""
        return expr.has(*(x.func if x.args else x for x in self.components))


class Constraint(NamedTuple):
    """`expr` ≤ `limit` or `expr` = `limit`, adjoined to the cost as `multiplier` times `expr`.

    On the "path" it holds at all times, and its multiplier varies with time. A "final" one holds
    at the end. A "total" one holds for the integral over time, so its multiplier is constant,
    and only its `limit` may differ from zero. `expr` is a density, unless it `is_single`.
    """

    kind: Literal["path", "final", "total"]
    expr: sp.Expr
    multiplier: sp.Expr
    name: str = ""
    limit: sp.Expr = sp.S.Zero
    is_equality: bool = False
    is_single: bool = False


class AuxiliaryEquation(NamedTuple):
    """`equation` = 0 determines an auxiliary `field`, and is adjoined with its `multiplier`.

    If the cost at the end depends on the field, it is adjoined there with `final_multiplier`.
    """

    field: sp.Expr
    equation: sp.Expr
    multiplier: sp.Expr
    final_multiplier: sp.Expr | None


class GradientFlow(NamedTuple):
    """A mass that descends a potential U, and is pushed by a control of the weight γ_u.

    `drift` lists the parts of −∇U, and `rate` is ∂ₜU. `cost` is what the mass pays for its place.
    `total` adds up over the bodies of which the mass consists.
    """

    drift: tuple[sp.Expr, ...]
    cost: sp.Expr
    rate: sp.Expr = sp.S.Zero
    total: Callable[[sp.Expr], sp.Expr] = lambda density: density
    conditions: tuple[sp.Basic, ...] = ()


@dataclass(frozen=True)
class Form:
    """A control problem. The `measure` holds its unknowns q and their costates p.

    `rates` are f, and `pairing` is the density of ⟨p·f⟩, apart from terms on any walls. The
    densities `running_cost` (ℓ) and `terminal_cost` (Ψ) may be any expressions, and ℓ may hold the
    controls. The `energy` is a total. `flow` describes the passive motion if that is a gradient
    flow, and otherwise says why it is none. The labels in `given`, unless that is None, are taken
    as given and are not varied with the state. Without `seeks_laws`, the inputs of a general
    problem stay free. `pairing` has the `auxiliary` equations adjoined.
    """

    measure: Measure
    rates: tuple[sp.Expr, ...]
    pairing: sp.Expr
    controls: tuple[Control, ...]
    running_cost: sp.Expr
    terminal_cost: sp.Expr | None
    energy: sp.Expr
    flow: Callable[[], GradientFlow | str]
    constraints: tuple[Constraint, ...] = ()
    given: tuple[sp.Expr, ...] | None = None
    seeks_laws: bool = True
    auxiliary: tuple[AuxiliaryEquation, ...] = ()

    @property
    def solved_for(self) -> list[sp.Expr]:
        """The auxiliary fields and their multipliers, none of which has a rate."""
        parts = ((x.field, x.multiplier, x.final_multiplier) for x in self.auxiliary)
        return [x for each in parts for x in each if x is not None]
