"""The thin-film equation from the lubrication balance (S5)."""

from functools import cache

import sympy as sp

from bridge_theory.calculus.derivatives import derivative, substitute
from bridge_theory.calculus.operators import Dot, Grad, Laplacian, Partial, named, total
from bridge_theory.derivation.field import FieldSystem
from bridge_theory.models import FieldModel
from bridge_theory.models.symbols import TIME, real
from bridge_theory.paper.chain import PHI, PLANE, Chain, function, same

VISCOSITY, TENSION, WEIGHT = real("mu"), real("gamma"), real("rho") * real("g")


def growth_rate(rate: sp.Expr) -> sp.Expr:
    """The growth rate of a ripple cos kx on a film of thickness h, under φ_t = `rate`."""
    ripple, wave = real("a"), sp.cos(real("k") * PLANE.coordinates[0])
    rippled = PLANE.explicit(substitute(rate, {PHI: real("h") + ripple * wave}))
    return sp.factor(substitute(derivative(rippled, ripple), {ripple: sp.S.Zero}) / wave)


@cache
def lubrication() -> Chain:
    """Integrate the pressure, the velocity and the mass across the film."""
    chain, z, height = Chain("The thin-film equation (S5)"), real("z"), real("phi")
    chain.say(
        r"""Assume an incompressible Newtonian film $0 \le z \le \phi$ with small slopes and no
        inertia, of viscosity $\mu$, density $\rho$ and surface tension $\gamma$. The pressure obeys
        $\partial_z p = -\rho g$, and at the surface it is $-\gamma\Delta\phi$. So"""
    )
    primitive = sp.integrate(-WEIGHT, z)
    pressure = -TENSION * Laplacian(PHI) + sp.factor(primitive - primitive.subs(z, PHI))
    chain.result("pressure", ("p", pressure))
    first, second = sp.symbols("c_1 c_2")
    general = sp.integrate(1 / VISCOSITY, z, z) + first * z + second
    walls = sp.solve([general.subs(z, 0), general.diff(z).subs(z, height)], [first, second])
    profile, push = sp.factor(general.subs(walls)), chain.factor(r"\nabla p")
    chain.say(
        r"""The horizontal balance is $\mu\,\partial_z^2\mathbf{u} = \nabla p$, with no slip at the
        substrate and no stress at the surface. Integrating twice gives"""
    )
    mobility = -sp.integrate(sp.expand(profile), (z, 0, height))
    chain.show((r"\mathbf{u}", profile * push), end=",")
    chain.say("and integrating across the film gives the flow rate")
    chain.result("flow", (r"\mathbf{q}", -mobility * push))
    _mass_balance(profile.subs(height, PHI), mobility.subs(height, PHI))
    energy = TENSION / 2 * Dot(Grad(PHI), Grad(PHI)) + WEIGHT / 2 * PHI**2
    potential = PLANE.vary(energy, PHI)
    same(Grad(pressure), Grad(potential))
    mobility = mobility.subs(height, PHI)
    rate = PLANE.div(mobility * Grad(named(r"\frac{\delta E}{\delta\phi}", potential)))
    chain.values["rate"] = rate
    chain.say(
        r"""Incompressibility and the kinematic condition give $\partial_t\phi + \nabla\cdot
        \mathbf{q} = 0$, with no need to neglect the velocity at the surface. The pressure gradient
        is that of $\delta E/\delta\phi$, and therefore"""
    )
    integral = total(r"\int", energy, r"\,\mathrm{d}x\,\mathrm{d}y")
    chain.result("film", (Partial(PHI, TIME), rate), ("E", integral))
    chain.say(r"A ripple of wave number $k$ on a film of thickness $h$ decays, at the growth rate")
    chain.show((r"\omega", growth_rate(rate)))
    energy = function("U")(PHI) + TENSION / 2 * Dot(Grad(PHI), Grad(PHI))
    system = FieldSystem(FieldModel((PHI,), PLANE.coordinates, ("flux",), (PHI**3,), energy))
    chain.use(system)
    chain.say(r"With time rescaled so that $m = \phi^3$, any $U(\phi)$ and flux control,")
    chain.show(*((x.left, system.written_out(x.right)) for x in system.state + system.costate))
    return chain


def _mass_balance(profile: sp.Expr, mobility: sp.Expr) -> None:
    """The kinematic condition, with w from incompressibility, is φ_t = −∇·q."""
    z, height = real("z"), real("phi")
    pressure = function("p")(*PHI.args)
    spreading = PLANE.explicit(PLANE.div(profile * Grad(pressure)))
    rising = -sp.Poly(spreading, z).integrate().as_expr().subs(z, height).subs(height, PHI)
    sliding = PLANE.dot(profile.subs(z, PHI) * Grad(pressure), Grad(PHI))
    same(rising - sliding, PLANE.div(mobility * Grad(pressure)))
