"""The action, Hamilton's equations and the dual (S2), and the field HJB equation (S8)."""

from functools import cache

import sympy as sp

from bridge_theory.calculus.derivatives import derivative, substitute
from bridge_theory.calculus.operators import Dot, Grad, Laplacian, Partial, named
from bridge_theory.derivation.field import FieldSystem
from bridge_theory.derivation.system import rows
from bridge_theory.models import FieldModel
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME, real
from bridge_theory.paper.chain import HORIZON, PHI, PLANE, Chain, function, same

MOBILITY = function("m")(PHI)


def given_system(mobility: sp.Expr = MOBILITY, reacts: bool = True) -> FieldSystem:
    """The paper's (1), with v and R as arbitrary functions of time and place."""
    first, second, reaction = (function(name)(*PHI.args) for name in ("w_1", "w_2", "r"))
    model = FieldModel(
        (PHI,),
        PLANE.coordinates,
        controls=("flux", "reaction") if reacts else ("flux",),
        mobility=(mobility,),
        velocity=((first, second),),
        reaction=(reaction,) if reacts else None,
    )
    return FieldSystem(model)


def energy_density(index: str) -> sp.Expr:
    """The paper's (7)."""
    return function(f"U{index}")(PHI) + real(f"eps{index}") / 2 * Dot(Grad(PHI), Grad(PHI))


@cache
def hamilton() -> Chain:
    """Vary the action in each of its four arguments."""
    system = given_system()
    chain, physics = Chain("Action and Hamilton's equations (S2)", system), system.physics
    (costate,), (flux,), (source,) = system.costates, physics.fluxes, physics.sources
    moved = Partial(PHI, TIME) + physics.unlabelled(physics.transport(0, flux))
    made = physics.reactions[0] + source
    action = physics.unlabelled(physics.cost) - costate * (moved - made)
    chain.say(
        r"""Assume that $m > 0$, and for now that $\mathbf{v}$ and $R$ are given functions of time
        and place. The field must go from $\phi_0$ to $\phi^*$ in the time $T$, subject to"""
    )
    chain.show((moved, made))
    chain.say(r"Adjoining this to the cost with a multiplier $\Lambda$ gives the action")
    chain.show((r"\mathcal{A}", rf"\int_0^T {chain.tex(physics.integral(action))}\,\mathrm{{d}}t"))
    slopes = {x: PLANE.vary(action, x) for x in (flux, source, costate, PHI)}
    optimum = {x: substitute(slope, system.optimal) for x, slope in slopes.items()}
    chain.say("Its variations with respect to the controls are")
    chain.show(
        *(
            (rf"\frac{{\delta\mathcal{{A}}}}{{\delta {chain.tex(x)}}}", slopes[x])
            for x in system.optimal
        ),
        end=",",
    )
    chain.say("and they vanish at")
    for control in system.optimal:
        same(optimum[control], 0)
    chain.show(*rows(system.control))
    chain.say("Substituting these, and integrating the flux by parts, leaves the Hamiltonian")
    chain.result("hamiltonian", ("H", physics.integral(system.hamiltonian[0].right)))
    same(optimum[costate], system.state[0].right - Partial(PHI, TIME))
    same(optimum[PHI], Partial(costate, TIME) - system.costate[0].right)
    chain.say(
        r"""The variations with respect to $\Lambda$ and $\phi$ are then Hamilton's equations,
        $\partial_t\phi = \delta H/\delta\Lambda$ and $\partial_t\Lambda = -\delta H/\delta\phi$:"""
    )
    chain.show(*rows(system.state + system.costate))
    chain.results["costate"] = [(system.costate[0].left, chain.tex(system.costate[0].right))]
    _convexity(chain)
    return chain


def _convexity(chain: Chain) -> None:
    current, height = real("j"), real("phi")
    cost = current**2 / (2 * function("m")(height))
    determinant = sp.simplify(sp.hessian(cost, (height, current)).det())
    chain.values["determinant"] = determinant
    chain.say(
        r"""They are necessary conditions. They suffice if the problem is convex. In terms of the
        current $j = m u$ in one dimension, the flux cost is $\gamma_u$ times $c = j^2/2m$, and"""
    )
    chain.result("convexity", (r"\det\nabla^2_{(\phi, j)} c", determinant))
    chain.say(
        r"""So convexity needs a concave mobility, and also a constraint that is linear in $\phi$
        and $j$. Neither $m = \phi^3$ nor a nonlinear passive physics meets this."""
    )


@cache
def gradient_flow() -> Chain:
    """The costate of the paper's (6), with v[φ] and R[φ] varied."""
    beta, noise = [real("beta_1"), real("beta_2")], real("D")
    energies = [energy_density("_1"), energy_density("_2")]
    potentials = [PLANE.vary(energy, PHI) for energy in energies]
    model = FieldModel(
        (PHI,),
        PLANE.coordinates,
        mobility=(MOBILITY,),
        velocity=(-beta[0] * Grad(potentials[0]),),
        reaction=(noise * Laplacian(PHI) - beta[1] * potentials[1],),
    )
    system = FieldSystem(model)
    chain, (costate,) = (
        Chain("Physics that depends on the field (the paper's (6))", system),
        system.costates,
    )
    chain.say(r"Now let the passive physics descend two energies, with $k = 1, 2$,")
    chain.show((r"E_k", system.physics.integral(energy_density("_k"))), end=",")
    chain.say("so that")
    chain.show(*((label, label.value) for label in system.physics.labels))
    chain.say(
        r"""The controls, the Hamiltonian and the state equation keep their form. The variation of
        $H$ now passes through $\mathbf{v}$ and $R$ as well:"""
    )
    chain.show(*rows(system.costate))

    def linearised(index: int, argument: sp.Expr) -> sp.Expr:
        value = PLANE.vary(potentials[index] * argument, PHI, [argument])
        return named(rf"L_{index + 1}\, {chain.tex(argument)}", value)

    carried = PLANE.div(MOBILITY * Grad(costate))
    frozen = FieldSystem(model, given_physics=True).costate[0].right
    extra = (
        -beta[0] * linearised(0, carried)
        + beta[1] * linearised(1, costate)
        - noise * Laplacian(costate)
    )
    same(system.costate[0].right, frozen + extra)
    chain.say(r"With the operators $L_k = U_k''(\phi) - \varepsilon_k\Delta$ this is")
    chain.result("costate", (system.costate[0].left, frozen + extra))
    chain.say(r"The terms in $m'$ are all that remain if $\mathbf{v}$ and $R$ are held fixed.")
    return chain


@cache
def dual() -> Chain:
    """The action on a solution of Hamilton's equations."""
    system = given_system()
    chain, physics = Chain("The dual problem (S2)", system), system.physics
    (costate,), density = system.costates, system.hamiltonian[0].right
    action = substitute(system.pairing, system.optimal) - costate * Partial(PHI, TIME)
    labelled = named(r"\mathcal{H}", density)
    by_parts = labelled + PHI * Partial(costate, TIME) - Partial(costate * PHI, TIME)
    same(action, by_parts)
    chain.say(r"At the optimal controls the density of the action is, with $H = \int\mathcal{H}$,")
    chain.show((by_parts,))
    chain.say(
        r"""Assume Hamilton's equations, and write $\langle\cdot,\cdot\rangle$ for the integral of a
        product over $\Omega$. Then the cost of their solution is"""
    )
    ends = r"\langle\Lambda_0, \phi_0\rangle - \langle\Lambda_T, \phi^*\rangle"
    rest = r"H - \Bigl\langle\phi, \frac{\delta H}{\delta\phi}\Bigr\rangle"
    chain.result(
        "dual", (r"\mathcal{A}", rf"{ends} + \int_0^T \biggl({rest}\biggr)\,\mathrm{{d}}t")
    )
    chain.results["printed"] = [(r"\mathcal{A}", ends)]
    remainder = sp.collect(
        sp.expand(density + PHI * system.costate[0].right),
        sorted(density.atoms(Dot), key=str),
        sp.factor,
    )
    chain.say(r"For given $\mathbf{v}$ and $R$ the last integrand is")
    chain.show((rest, physics.integral(remainder)))
    linear = given_system(PHI, reacts=False)
    same(linear.hamiltonian[0].right + PHI * linear.costate[0].right, 0)
    chain.say(
        r"""It vanishes if $H$ is homogeneous of degree one in $\phi$, as for pure transport with
        $m = \phi$. Then the two end terms remain, as in the paper's (5)."""
    )
    chain.say(
        r"""Now start from $\phi_0$ and any $\Lambda_0$, so that the field may miss $\phi^*$. The
        action is still stationary in the field and the controls. If the problem is convex, that
        point is its minimum, and so $\mathcal{A}$ above is a lower bound on the least cost. The
        dual problem is to maximise it over $\Lambda_0$."""
    )
    return chain


@cache
def field_hjb() -> Chain:
    """Dynamic programming over patterns."""
    system = FieldSystem(FieldModel((PHI,), PLANE.coordinates, mobility=(MOBILITY,)))
    chain, physics = Chain("The field HJB equation (S8)", system), system.physics
    chain.say(
        r"""Assume that there is no passive physics, and that the least cost to go,
        $\mathcal{F}(t, \phi)$, is differentiable. Over a short time it equals the cost paid plus
        its own later value. To first order, with the flux integrated by parts,"""
    )
    pairing = substitute(physics.unlabelled(system.pairing), system.slopes)
    least = rf"\min_{{\mathbf{{u}}, S}} {chain.tex(physics.integral(pairing))}"
    chain.show((rf"{chain.tex(derivative(system.value, TIME))} + {least}", "0"))
    chain.say("The minimum is at")
    chain.show(*((x.left, substitute(x.right, system.slopes)) for x in system.control))
    chain.say("Both quadratic terms then carry a minus sign:")
    same(substitute(system.pairing, system.optimal), system.hamiltonian[0].right)
    chain.result("hjb", *rows(system.hjb))
    wave, amplitude = real("k"), real("a")
    mode = sp.cos(wave * PLANE.coordinates[0])
    gain = 1 / (1 + (HORIZON - TIME) * (wave**2 / GAMMA_U + 1 / GAMMA_V))
    values = {MOBILITY: sp.S.One, system.costates[0]: gain * amplitude * mode}
    density = PLANE.explicit(substitute(system.hamiltonian[0].right, values))
    mean = density.subs({mode**2: sp.S.Half, sp.sin(mode.args[0]) ** 2: sp.S.Half})
    same(derivative(gain * amplitude**2 / 4, TIME) + mean, 0)
    chain.say(
        r"""At $t = T$, $\mathcal{F}$ is the terminal cost. Passive physics adds the terms of $H$
        in $\mathbf{v}$ and $R$, with $\Lambda = \delta\mathcal{F}/\delta\phi$. For example, with
        $m = 1$ and the terminal cost $\int\phi^2/2$, the mode $\phi = a\cos kx$ has per unit
        area"""
    )
    chain.show((r"\mathcal{F}", gain * amplitude**2 / 4))
    return chain
