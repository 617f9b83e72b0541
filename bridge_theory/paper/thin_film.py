"""The thin-film equation from the lubrication balance (S5)."""

from functools import cache

import sympy as sp

from bridge_theory.calculus.operators import Div, Dot, Grad, Laplacian, Partial
from bridge_theory.models.symbols import TIME, real
from bridge_theory.paper.forms import (
    Between,
    Over,
    Variation,
    at,
    diff,
    letter,
    replaced,
    taylor,
    value,
)
from bridge_theory.paper.optimum import one_field
from bridge_theory.paper.proofs import same, solving, under
from bridge_theory.paper.section import Section
from bridge_theory.paper.symbols import COSTATE, PHI, PLANE, X, field, function, vector

VISCOSITY, TENSION, WEIGHT = real("mu"), real("gamma"), real("liquid") * real("g")
PRESSURE, HEIGHT = field("p"), real("z")


def growth_rate(rate: sp.Expr) -> sp.Expr:
    """The growth rate of a ripple cos kx on a film of thickness h, under φ_t = `rate`."""
    ripple, wave = real("a"), sp.cos(real("k") * X)
    rippled = replaced(value(rate), {PHI: real("h") + ripple * wave})
    return sp.factor(taylor(rippled, ripple, 1) / wave)


@cache
def lubrication() -> Section:
    """Integrate the pressure, the velocity and the mass across the film."""
    section, z = Section("The thin-film equation (S5)"), HEIGHT
    section.say(
        r"""Assume an incompressible Newtonian film $0 \le z \le \phi$ with small slopes and no
        inertia, of viscosity $\mu$, density $\rho$ and surface tension $\gamma$. The pressure obeys
        $\partial_z p = -\rho g$, and at the surface it is $-\gamma\Delta\phi$. So"""
    )
    surface = value(-TENSION * Laplacian(PHI))
    proof = solving(PRESSURE, lambda p: [diff(p, z) + WEIGHT, at(p, {z: PHI}) - surface])
    pressure = WEIGHT * (PHI - z) - TENSION * Laplacian(PHI)
    section.prove(PRESSURE, pressure, by=proof, name="pressure")
    section.say(
        r"""The horizontal balance is $\mu\,\partial_z^2\mathbf{u} = \nabla p$, with no slip at the
        substrate and no stress at the surface. Integrating twice gives"""
    )

    def balance(u: sp.Expr) -> list[sp.Expr]:
        stress = VISCOSITY * diff(u, z)
        return [diff(stress, z) - value(Grad(PRESSURE)), at(u, {z: 0}), at(stress, {z: PHI})]

    unknown, profile = (
        vector(r"\mathbf{u}", "u"),
        z * (z - 2 * PHI) / (2 * VISCOSITY) * Grad(PRESSURE),
    )
    section.prove(unknown, profile, by=solving(unknown, balance))
    section.say("and integrating across the film gives the flow rate")
    flow = letter(r"\mathbf{q}", Between(profile, z, 0, PHI))
    section.prove(flow, -(PHI**3) / (3 * VISCOSITY) * Grad(PRESSURE), name="flow")
    section.say(
        """Incompressibility and the kinematic condition give the mass balance, with no need to
        neglect the velocity at the surface:"""
    )
    rising = value(Between(-Div(profile), z, 0, PHI))
    rules = {diff(PHI, TIME): rising - at(value(Dot(profile, Grad(PHI))), {z: PHI})}
    section.prove(Partial(PHI, TIME), -Div(flow), by=under(rules))
    section.say("The pressure has the same horizontal gradient as the variation of")
    energy = section.define(
        "E", Over(TENSION / 2 * Dot(Grad(PHI), Grad(PHI)) + WEIGHT / 2 * PHI**2)
    )
    section.say("and therefore")
    rate = Div(PHI**3 * Grad(Variation(energy, PHI))) / (3 * VISCOSITY)
    proof = under({**rules, PRESSURE: value(pressure)})
    section.prove(Partial(PHI, TIME), rate, by=proof, name="film")
    section.say(
        r"A ripple of wave number $k$ on a film of thickness $h$ decays, at the growth rate"
    )
    wave = real("k")
    decay = real("h") ** 3 * wave**2 * (TENSION * wave**2 + WEIGHT) / (3 * VISCOSITY)
    section.prove(letter(r"\omega", growth_rate(rate)), -decay)
    density = function("U")(PHI) + TENSION / 2 * Dot(Grad(PHI), Grad(PHI))
    optimum = one_field(("flux",), PHI**3, -PLANE.grad(PLANE.vary(density, PHI)))
    film = {function("U")(PHI): WEIGHT / 2 * PHI**2, COSTATE: 0}
    same(replaced(value(optimum.rates[0]), film), 3 * VISCOSITY * rate)
    section.say(r"With time rescaled so that $m = \phi^3$, any $U(\phi)$ and flux control,")
    optimum.show_rates(section, list(map(PLANE.compact, optimum.rates)))
    return section
