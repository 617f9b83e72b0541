"""Flux control: optimal transport, its characteristics and a nonlinear mobility (S3.2)."""

from functools import cache

import sympy as sp

from bridge_theory.calculus.operators import Div, Dot, Grad
from bridge_theory.models.symbols import GAMMA_U, TIME, real
from bridge_theory.paper.forms import (
    AXES,
    HORIZON,
    SERIES_ORDER,
    Between,
    Determinant,
    Exponential,
    Flow,
    Gradient,
    Hessian,
    OrderedExponential,
    Over,
    Remainder,
    Trace,
    at,
    diff,
    letter,
    replaced,
    taylor,
    value,
)
from bridge_theory.paper.optimum import FieldOptimum, one_field
from bridge_theory.paper.proofs import differentiating, solving, under
from bridge_theory.paper.section import Section
from bridge_theory.paper.symbols import (
    COSTATE,
    FLUX,
    MOBILITY,
    PHI,
    PLANE,
    POSITION,
    POTENTIAL,
    function,
    vector,
)

FIRST_COSTATE = function("Lambda_0")(*AXES)


@cache
def parcels(mobility: sp.Expr = PHI, velocity: sp.Expr = sp.S.Zero) -> tuple[FieldOptimum, Flow]:
    """Flux control of one density, and the motion of its material: the current over the density."""
    optimum = one_field(("flux",), mobility, velocity)
    motion = replaced(value(mobility * (velocity + FLUX) / PHI), optimum.optimal)
    return optimum, Flow(AXES, tuple(motion))


def _matrix(glyph: str, name: str) -> sp.Expr:
    return letter(glyph, sp.ImmutableMatrix(2, 2, lambda i, j: real(f"{name}_{i}{j}")))


@cache
def benamou_brenier() -> Section:
    """With m = φ and no physics, parcels move in straight lines."""
    section, (optimum, flow) = Section("Benamou-Brenier transport (S3.2)"), parcels()
    section.say(r"Assume flux control alone, $m = \phi > 0$, and no passive physics. Then")
    section.prove(optimum.hamiltonian, Over(optimum.density))
    optimum.show_rates(section)
    section.say(
        r"""These are the equations of Benamou and Brenier. Along the path $\mathbf{x}(t)$ of a
        parcel, the gradient of the last gives"""
    )
    section.prove(flow(POSITION), optimum.system.control[0].right)
    section.prove(flow(Grad(COSTATE)), 0, by=optimum.proof)
    section.say(
        r"""So the characteristics are straight, for as long as they do not cross. With
        $\mathbf{p}_0$ for $\nabla\Lambda$ at the start $\mathbf{x}_0$,"""
    )
    start, slope = vector(r"\mathbf{x}_{0}", "start"), vector(r"\mathbf{p}_{0}", "slope")
    frozen = dict(zip(value(Grad(COSTATE)), value(slope), strict=True))
    velocity = at(value(flow(POSITION)), frozen)
    proof = solving(POSITION, lambda x: [at(x, {TIME: 0}) - value(start), diff(x, TIME) - velocity])
    section.prove(POSITION, start - TIME * slope / GAMMA_U, by=proof)
    return section


@cache
def monge_ampere() -> Section:
    """Integrate the density along straight characteristics."""
    section, (optimum, flow) = Section(r"The Monge-Amp\`ere equation (S3.2)"), parcels()
    section.say("Keep those assumptions, and let")
    hessian = section.define("A", Hessian(COSTATE))
    section.say(
        """Along a characteristic, the costate equation differentiated twice and the state equation
        give"""
    )
    riccati = section.prove(flow(hessian), hessian**2 / GAMMA_U, by=optimum.proof)
    growth = section.prove(flow(sp.log(PHI)), Trace(hessian) / GAMMA_U, by=optimum.proof)
    section.say(r"With $A_0$ for $\nabla^2\Lambda_0$ at $\mathbf{x}_0$, the first has the solution")
    first, unknown = Hessian(FIRST_COSTATE), _matrix("A", "A")
    identity = letter("I", sp.ImmutableMatrix.eye(2))

    def along(expr: sp.Expr, found: sp.Expr) -> sp.Expr:
        return value(expr.xreplace({hessian: letter("A", found)}))

    def conditions(found: sp.Expr) -> list[sp.Expr]:
        return [
            at(found, {TIME: 0}) - value(first),
            diff(found, TIME) - along(riccati.right, found),
        ]

    initial = letter("A_{0}", first)
    solution = initial * (identity - TIME * initial / GAMMA_U) ** -1
    section.prove(unknown, solution, by=solving(unknown, conditions))
    section.say(
        r"""Let $\phi_0$ and $\phi^*$ be the densities at the two ends of the characteristic.
        Integrating the second equation up to $T$ gives the equation for $\Lambda_0$,"""
    )
    density = function("density")(TIME)
    rules = {diff(density, TIME): density * along(growth.right, solution)}
    ends = letter(r"\phi^{*}", density.func(HORIZON)) / letter(r"\phi_{0}", density.func(0))
    section.prove(
        sp.log(ends),
        -sp.log(Determinant(identity - HORIZON * first / GAMMA_U)),
        by=differentiating(HORIZON, 0, rules),
        name="equation",
    )
    return section


@cache
def propagator() -> Section:
    """In a potential, the costate's gradient follows a time-ordered exponential."""
    section = Section("The time-ordered propagator (S3.2)")
    optimum, flow = parcels(PHI, -Grad(POTENTIAL))
    section.say(r"Keep $m = \phi$, and add $\mathbf{v} = -\nabla U$ for a static potential. Then")
    optimum.show_rates(section, list(map(PLANE.compact, optimum.rates)))
    section.say("Along a parcel's path, let")
    momentum = section.define(r"\mathbf{p}", Gradient(COSTATE))
    hessian = section.define("B", Hessian(POTENTIAL))
    section.say(r"Then $\mathbf{p}$ obeys a linear equation:")
    section.prove(flow(POSITION), -Grad(POTENTIAL) - momentum / GAMMA_U)
    law = section.prove(flow(momentum), hessian * momentum, by=optimum.proof)
    section.say(
        r"""Iterating it from $\mathbf{p}_0$ puts later times to the left, which defines the
        ordered exponential:"""
    )
    terms = [_matrix(f"B_{{{k}}}", f"B{k}") for k in range(SERIES_ORDER)]
    varying = letter("B", sp.Add(*(term * TIME**k for k, term in enumerate(terms))))
    exponent, start = Between(varying, TIME, 0, TIME), vector(r"\mathbf{p}_{0}", "start")
    unknown = vector(r"\mathbf{p}", "p")

    def conditions(found: sp.Expr) -> list[sp.Expr]:
        rate = value(law.right.xreplace({hessian: varying, momentum: letter("p", found)}))
        miss = diff(found, TIME) - rate
        powers = (taylor(miss, TIME, k) for k in range(SERIES_ORDER))
        return [at(found, {TIME: 0}) - value(start), *powers]

    ordered = OrderedExponential(exponent)
    section.prove(unknown, ordered * start, by=solving(unknown, conditions), name="ordered")
    section.say(r"For $B = B_0 + t B_1 + O(t^2)$ it differs from the plain exponential by")
    commutator = terms[1] * terms[0] - terms[0] * terms[1]
    section.prove(ordered - Exponential(exponent), TIME**3 / 12 * commutator + Remainder(TIME, 4))
    section.say("The two coincide if the Hessians at all points of the path commute.")
    return section


@cache
def geodesics() -> Section:
    """With a nonlinear mobility, parcels accelerate even without physics."""
    section = Section("Geodesics of a nonlinear mobility (S3.2)")
    optimum, flow = parcels(MOBILITY)
    section.say(
        r"Assume flux control alone, any mobility $m(\phi) > 0$, and no passive physics. Then"
    )
    optimum.show_rates(section)
    ratio, slope = function("n")(PHI), Grad(COSTATE)
    square, rising = Dot(slope, slope), PHI * diff(ratio, PHI)
    terms = (
        rising * Div(ratio * slope) * slope
        + ratio * diff(MOBILITY, PHI, PHI) * square * Grad(PHI) / 2
        + ratio * rising * Grad(square) / 2
    )
    proof = under({**optimum.rules, MOBILITY: PHI * ratio})
    section.say(r"Write $m = \phi\, n(\phi)$. A parcel's velocity and acceleration are")
    section.prove(flow(POSITION), -ratio * slope / GAMMA_U, by=proof)
    section.prove(flow(flow(POSITION)), -terms / GAMMA_U**2, by=proof, name="acceleration")
    section.say(
        r"""The acceleration vanishes for every costate only if $n$ is constant. Otherwise it has
        terms that are not along $\nabla\Lambda$, which bend the path with no passive physics."""
    )
    return section
