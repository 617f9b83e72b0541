"""How passive physics bends a path: V_eff, curvature and the perturbation series (S3.2)."""

from functools import cache

import sympy as sp

from bridge_theory.calculus.operators import Dot, Grad
from bridge_theory.derivation.laws import curvature
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME, real
from bridge_theory.paper.forms import (
    AXES,
    At,
    Between,
    Flow,
    Gradient,
    Hessian,
    Least,
    Transposed,
    at,
    column,
    diff,
    letter,
    taylor,
    value,
)
from bridge_theory.paper.optimum import hamiltonian_flow
from bridge_theory.paper.proofs import differentiating, same, under
from bridge_theory.paper.section import Section
from bridge_theory.paper.symbols import PHI, PLANE, POSITION, POTENTIAL, function, vector
from bridge_theory.paper.transport import parcels

MOMENTUM = vector(r"\mathbf{p}", "p")
DRIFT = letter(r"\mathbf{b}", column(*(function(f"b_{x}")(*AXES) for x in AXES)))
JACOBIAN = letter("J", value(DRIFT).jacobian(AXES))
WEIGHTS = letter(r"\Gamma", sp.ImmutableMatrix.diag(GAMMA_U, GAMMA_V))


def point_flow(drift: sp.Expr, weights: sp.Expr = GAMMA_U) -> Flow:
    """Hamilton's equations for ẋ = drift + u in the plane, at the cost u · weights u/2."""
    control = vector(r"\mathbf{u}", "u")
    least = Least(Dot(control, weights * control) / 2 + Dot(MOMENTUM, drift + control), control)
    return hamiltonian_flow(least, [POSITION], [MOMENTUM])


@cache
def effective_potential() -> Section:
    """Newton's law for the characteristics, and their curvature."""
    section = Section("The effective potential and the curvature of paths (S3.2)")
    optimum, flow = parcels(PHI, -Grad(POTENTIAL))
    section.say(r"Assume $m = \phi$ and a static $U$, and let")
    derived = PLANE.compact(optimum.system.effective_potential[0].right)
    potential = section.define(r"V_{\mathrm{eff}}", derived, name="potential")
    section.say("Differentiating the velocity once more eliminates the costate:")
    section.prove(flow(flow(POSITION)), -Grad(potential), by=optimum.proof, name="newton")
    flow = point_flow(-Grad(POTENTIAL))
    same(flow(flow(POSITION)), -Grad(potential))
    section.say(
        r"""The same holds for particles with $\dot{\mathbf{x}} = -\nabla E + \mathbf{u}$, in their
        whole configuration space and with $E$ for $U$."""
    )
    _any_drift(section)
    _curvature(section)
    return section


def _any_drift(section: Section) -> None:
    transposed, flow = Transposed(JACOBIAN), point_flow(DRIFT)
    section.say(r"For any static drift $\mathbf{b}$ with Jacobian $J$, Hamilton's equations give")
    force = (JACOBIAN - transposed) * flow(POSITION) + transposed * DRIFT
    section.prove(flow(flow(POSITION)), force, name="drift")
    section.say(
        r"""The term in $\dot{\mathbf{x}}$ acts as a magnetic force, and vanishes for a gradient.
        If the controls have unequal weights, collected in a diagonal matrix $\Gamma$, then"""
    )
    flow, turning = point_flow(DRIFT, WEIGHTS), WEIGHTS * JACOBIAN - transposed * WEIGHTS
    force = turning * flow(POSITION) + transposed * WEIGHTS * DRIFT
    section.prove(WEIGHTS * flow(flow(POSITION)), force, name="weighted")
    section.say(
        r"""The term in $\mathbf{b}$ is the gradient of the weighted norm $\mathbf{b}\cdot\Gamma
        \mathbf{b}/2$. But the magnetic term now survives even for a gradient flow, unless $J$
        commutes with $\Gamma$."""
    )


def _curvature(section: Section) -> None:
    path = letter(r"\mathbf{x}", column(*(function(f"path_{x}")(TIME) for x in AXES)))
    velocity = Flow()(path)
    acceleration, square = Flow()(velocity), Dot(velocity, velocity)
    turning = Flow()(velocity / sp.sqrt(square))
    kappa = letter(r"\kappa", sp.sqrt(value(Dot(turning, turning) / square)))
    section.say(r"The unit tangent turns, per unit length, by the curvature $\kappa$, with")
    law = curvature()(square, Dot(acceleration, acceleration), Dot(velocity, acceleration))
    section.prove(kappa**2, law**2)
    section.say(r"So a path bends where $\nabla V_{\mathrm{eff}}$ has a component across it.")


@cache
def perturbation() -> Section:
    """A weak potential εU bends paths only at second order."""
    section, small, rate = Section("A weak potential (S3.2)"), real("eps"), Flow()
    start, push = vector(r"\mathbf{x}_{0}", "start"), vector(r"\mathbf{p}^{(0)}", "push")
    line = letter(r"\mathbf{x}^{(0)}", start - TIME * push / GAMMA_U)

    def terms(name: str, lowest: sp.Expr) -> list[sp.Expr]:
        parts = (column(*(function(f"{name}{k}_{x}")(TIME) for x in AXES)) for k in (1, 2))
        return [
            lowest,
            *(letter(rf"\mathbf{{{name}}}^{{({k})}}", x) for k, x in enumerate(parts, 1)),
        ]

    x, p = terms("x", line), terms("p", push)
    series = [part for one in (x, p) for part in value(one[0] + small * one[1] + small**2 * one[2])]
    flow = point_flow(-small * Grad(POTENTIAL))
    rules: dict[sp.Expr, sp.Expr] = {}
    for unknown, law in zip(series, flow.rates, strict=True):
        law = at(law, dict(zip(flow.variables, series, strict=True)))
        same(taylor(diff(unknown, TIME) - law, small, 0), 0)
        rules |= {diff(taylor(unknown, small, k), TIME): taylor(law, small, k) for k in (1, 2)}
    section.say(
        r"""Assume the potential $\varepsilon U$, and expand $\mathbf{x} = \mathbf{x}^{(0)} +
        \varepsilon\mathbf{x}^{(1)} + \varepsilon^2\mathbf{x}^{(2)}$, and $\mathbf{p}$ likewise.
        The path $\mathbf{x}^{(0)}$ is straight, and the propagator gives"""
    )
    slope, hessian = (At(form(POTENTIAL), line, sp.Tuple(*AXES)) for form in (Gradient, Hessian))
    shift, proof = At(p[1], 0, sp.Tuple(TIME)), differentiating(TIME, 0, rules)
    first = -slope - shift / GAMMA_U - Between(hessian * push, TIME, 0, TIME) / GAMMA_U
    section.prove(rate(x[1]), first, by=proof, name="printed")
    section.say("On that path the integrand is a time derivative,")
    section.prove(hessian * push, -GAMMA_U * rate(slope))
    section.say("so the integral cancels the time dependence, and leaves")
    constant = -At(Gradient(POTENTIAL), start, sp.Tuple(*AXES)) - shift / GAMMA_U
    section.prove(rate(x[1]), constant, by=proof, name="constant")
    section.say(
        r"""So the path is still straight at first order, and with both ends fixed
        $\mathbf{x}^{(1)} = 0$. Bending starts at second order:"""
    )
    section.prove(rate(rate(x[2])), hessian * slope, by=under(rules), name="second")
    return section
