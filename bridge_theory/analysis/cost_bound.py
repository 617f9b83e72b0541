"""The bound 2γ ΔE on the cost of steering a gradient flow.

If the passive motion is −∇E in the metric of the controls' cost, that cost is a square plus 2γ
times the rise of E.
"""

from abc import abstractmethod

import sympy as sp

from bridge_theory.analysis.common import SMOOTHED, TIMED, Result, Study, result
from bridge_theory.analysis.digits import NoClosedFormError
from bridge_theory.calculus.derivatives import Operator
from bridge_theory.calculus.operators import Convolve, DomainIntegral, Dot, Grad, Laplacian
from bridge_theory.derivation.narration import Display
from bridge_theory.derivation.results import Statement
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V

_NO_GRADIENT = "the passive motion is not stated as the descent of one energy"
_OTHER_METRIC = "the controls do not act through the mobility with which the energy falls"


class CostBound(Study):
    """`cost_bound`."""

    NAMES = SINGLE = ("cost_bound",)
    ENERGY = "E"

    @abstractmethod
    def weight(self) -> sp.Expr:
        """γ, if the motion is such a gradient flow."""

    @result
    def cost_bound(self) -> Result:
        """2γ ΔE, in the energies at the two ends. The controls cost no less, at any horizon."""
        if self.model.inputs:
            raise NoClosedFormError("the model has inputs")
        if self.is_timed:
            raise NoClosedFormError(TIMED)
        weight = self.weight()
        first, last = (
            self.symbol(f"energy_{name}", self.own(self.ENERGY, rf"\mathrm{{{name}}}"))
            for name in ("initial", "final")
        )
        bound = Statement(
            "cost", self.own(r"\mathcal{C}", r"\mathrm{bound}"), 2 * weight * (last - first)
        )
        return Result([bound], self.positive_weights)

    def assumption(self, name: str) -> str:
        """It is no equation for the least cost."""
        return self.without_noise("this bounds the controls' cost from below")

    def narrate(self, out: Display) -> None:
        """The bound, and when it is met."""
        if not self.standing("cost_bound"):
            return
        out.text.heading("A bound on the cost")
        self.say_what_is_left_out(out)
        out.text.say("The passive dynamics descend an energy, in the metric of the controls' cost.")
        lead = "That cost is a square plus a multiple of the energy's rise, so it is at least"
        self.show(out, lead, "cost_bound")
        out.text.say(
            """The square vanishes on a reversed passive path. So the controls cost this much in the
            limit of long horizons, from a minimum to a state in that minimum's basin, if nothing
            else has a cost."""
        )


class PointBound(CostBound):
    """The energy is the potential."""

    ENERGY = "U"

    def weight(self) -> sp.Expr:
        """A drift that is given as such is not searched for a potential."""
        if self.model.potential in (None, 0):
            raise NoClosedFormError(_NO_GRADIENT)
        return GAMMA_U


class BodyBound(CostBound):
    """The energy is that of the bodies and of their pairs."""

    def weight(self) -> sp.Expr:
        """Every coordinate must be pushed, and there must be no inner state."""
        model = self.model
        if _has_other_motion(model) or model.energy + model.pair_energy == 0:
            raise NoClosedFormError(_NO_GRADIENT)
        if model.states or not all(self.system.physics.pushes):
            raise NoClosedFormError(_OTHER_METRIC)
        return GAMMA_U


class FieldBound(CostBound):
    """The energy drives either a flux or a reaction, and the control is of the same kind."""

    def weight(self) -> sp.Expr:
        """No energy may pass the walls."""
        model = self.model
        energies = [x for x in (model.transport_energy, model.reaction_energy) if x is not None]
        if _has_other_motion(model) or len(energies) != 1:
            raise NoClosedFormError(_NO_GRADIENT)
        if self.smoothed:
            raise NoClosedFormError(SMOOTHED)
        operators = energies[0].atoms(Operator)
        local = [x for x in operators if not isinstance(x, Dot | Convolve | DomainIntegral)]
        isotropic = all(
            isinstance(x, Grad | Laplacian) and x.args[0] in model.fields for x in local
        )
        # At sixth order a wall has ∂ᵣ³φ = 0, but it takes ∂ᵣΔφ = 0 to keep the energy in.
        is_curved = model.geometry.is_round and sp.S(model.transport_energy or 0).has(Laplacian)
        if model.walls or is_curved or (self.system.edge.sides and not isotropic):
            raise NoClosedFormError("energy may pass through the walls")
        channels = set(model.channels)
        if model.transport_energy is not None:
            if channels == {("flux",)} and not model.shared_flux:
                return GAMMA_U
        elif channels == {("reaction",)} and all(x == 1 for x in model.reaction_weight):
            return GAMMA_V
        raise NoClosedFormError(_OTHER_METRIC)


def _has_other_motion(model: object) -> bool:
    keys = ("velocity", "reaction", "pair_velocity", "pair_reaction")
    return any(x != 0 for key in keys for x in getattr(model, key, None) or ())
