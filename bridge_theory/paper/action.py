"""The action, Hamilton's equations and the dual (S2), and the field HJB equation (S8)."""

from functools import cache

import sympy as sp

from bridge_theory.calculus.operators import (
    Div,
    Dot,
    Grad,
    Laplacian,
    Partial,
    Vector,
    named,
)
from bridge_theory.models.symbols import CHANNELS, GAMMA_U, GAMMA_V, TIME, real
from bridge_theory.paper.forms import (
    HORIZON,
    Between,
    Determinant,
    Hessian,
    Image,
    Inner,
    Least,
    Over,
    Variation,
    at,
    diff,
    letter,
    replaced,
    root,
    value,
)
from bridge_theory.paper.optimum import FieldOptimum, one_field
from bridge_theory.paper.proofs import differentiating, same, solving, under
from bridge_theory.paper.section import Section
from bridge_theory.paper.symbols import (
    COSTATE,
    FLUX,
    MOBILITY,
    PHI,
    PLANE,
    SITE,
    SOURCE,
    X,
    field,
    function,
)

VELOCITY, REACTION = Vector(field("w_1"), field("w_2")), field("r")
VALUE, VALUE_SLOPE = (
    function("value")(TIME),
    letter(r"\frac{\delta \mathcal{F}}{\delta \phi}", COSTATE),
)


def energy_density(index: str) -> sp.Expr:
    """The paper's (7)."""
    return function(f"U{index}")(PHI) + real(f"eps{index}") / 2 * Dot(Grad(PHI), Grad(PHI))


@cache
def given_physics() -> FieldOptimum:
    """The paper's (1), with v and R as arbitrary functions of time and place."""
    return one_field(CHANNELS, MOBILITY, VELOCITY, REACTION)


@cache
def hamilton() -> Section:
    """Vary the action in each of its four arguments."""
    section = Section("Action and Hamilton's equations (S2)")
    section.say(
        r"""Assume that $m > 0$, and for now that $\mathbf{v}$ and $R$ are given functions of time
        and place. The field must go from $\phi_0$ to $\phi^*$ in the time $T$, subject to"""
    )
    velocity, reaction = named(r"\mathbf{v}", VELOCITY), named("R", REACTION)
    law = section.assume(Partial(PHI, TIME) + Div(MOBILITY * (velocity + FLUX)), reaction + SOURCE)
    optimum = one_field(CHANNELS, MOBILITY, VELOCITY, REACTION, law.left - law.right)
    section.say(r"Adjoining this to the cost with a multiplier $\Lambda$ gives the action")
    action = section.define(r"\mathcal{A}", Between(Over(optimum.lagrangian), TIME, 0, HORIZON))
    section.say("Its variations with respect to the controls are")
    for control in optimum.controls:
        section.prove(Variation(action, control), PLANE.vary(optimum.lagrangian, control))
    section.say("and they vanish at")
    optimum.show_controls(section)
    section.say("Substituting these, and integrating the flux by parts, leaves the Hamiltonian")
    section.prove(optimum.hamiltonian, Over(optimum.density), name="hamiltonian")
    section.say(r"The variations with respect to $\Lambda$ and $\phi$ are Hamilton's equations:")
    state, costate = optimum.rates
    hamiltonian, proof = optimum.hamiltonian, optimum.proof
    section.prove(Partial(PHI, TIME), Variation(hamiltonian, COSTATE), state, by=proof)
    section.prove(
        Partial(COSTATE, TIME), -Variation(hamiltonian, PHI), costate, by=proof, name="costate"
    )
    _convexity(section)
    return section


def _convexity(section: Section) -> None:
    current, mobility = real("j"), function("m")(SITE)
    section.say(
        r"""They are necessary conditions. They suffice if the problem is convex. In terms of the
        current $j = m u$ in one dimension, the flux cost is $\gamma_u$ times"""
    )
    cost = section.define("c", current**2 / (2 * mobility))
    same(at(cost.value, {current: mobility * real("u")}), mobility * real("u") ** 2 / 2)
    section.say("whose Hessian has the determinant")
    determinant = -(current**2) * diff(mobility, SITE, SITE) / (2 * mobility**3)
    section.prove(Determinant(Hessian(cost, SITE, current)), determinant, name="convexity")
    section.say(
        r"""So convexity needs a concave mobility, and also a constraint that is linear in $\phi$
        and $j$. Neither $m = \phi^3$ nor a nonlinear passive physics meets this."""
    )


@cache
def gradient_flow() -> Section:
    """The costate of the paper's (6), with v[φ] and R[φ] varied."""
    section = Section("Physics that depends on the field (the paper's (6))")
    first, second, noise = real("beta_1"), real("beta_2"), real("D")
    section.say("Now let the passive physics descend two energies,")
    energies = [section.define(f"E_{{{k}}}", Over(energy_density(f"_{k}"))) for k in (1, 2)]
    section.say("so that")
    slopes = [Variation(energy, PHI) for energy in energies]
    velocity = section.define(r"\mathbf{v}", -first * Grad(slopes[0]))
    reaction = section.define("R", noise * Laplacian(PHI) - second * slopes[1])
    compact = {x: PLANE.vary(x.args[0].value.args[0], PHI) for x in slopes}
    physics = (x.value.xreplace(compact) for x in (velocity, reaction))
    optimum = one_field(CHANNELS, MOBILITY, *physics)
    section.say(
        r"""The controls, the Hamiltonian and the state equation keep their form. The variation of
        $H$ now passes through $\mathbf{v}$ and $R$ as well:"""
    )
    section.prove(Partial(COSTATE, TIME), optimum.rates[1], by=optimum.proof)
    section.say("The second variations of the energies are the operators")
    test, operators = field("test"), []
    for k, slope in enumerate(slopes, 1):
        formula = diff(function(f"U_{k}")(PHI), PHI, PHI) * test - real(f"eps_{k}") * Laplacian(
            test
        )
        operators.append((real(f"L_{k}"), test, formula))
        second_variation = Variation(Over(slope * test), PHI)
        left = Image(test, real(f"L_{k}"), test, second_variation)
        section.prove(left, formula)
    section.say("and with them this is")
    bending, slope = diff(MOBILITY, PHI), Grad(COSTATE)
    rate = (
        second * Image(COSTATE, *operators[1])
        - first * Image(Div(MOBILITY * slope), *operators[0])
        - noise * Laplacian(COSTATE)
        - bending * Dot(slope, velocity)
        + bending * Dot(slope, slope) / (2 * GAMMA_U)
    )
    section.prove(Partial(COSTATE, TIME), rate, by=optimum.proof, name="costate")
    section.say(r"The terms in $m'$ are all that remain if $\mathbf{v}$ and $R$ are held fixed.")
    return section


@cache
def dual() -> Section:
    """The action on a solution of Hamilton's equations."""
    section, optimum = Section("The dual problem (S2)"), given_physics()
    action = letter(r"\mathcal{A}", Between(Over(optimum.lagrangian), TIME, 0, HORIZON))
    hamiltonian = optimum.hamiltonian
    section.say(
        r"""Write $\langle\cdot,\cdot\rangle$ for the integral of a product over $\Omega$. At the
        optimal controls the action is"""
    )
    phase = Between(hamiltonian - Inner(COSTATE, Partial(PHI, TIME)), TIME, 0, HORIZON)
    section.prove(action, phase, by=differentiating(HORIZON, 0, optimum.optimal))
    section.say("Integrate by parts in time. On a solution of Hamilton's equations, the cost is")
    first, last = (
        Inner(letter(a, at(COSTATE, {TIME: time})), letter(b, at(PHI, {TIME: time})))
        for a, b, time in ((r"\Lambda_{0}", r"\phi_{0}", 0), (r"\Lambda_{T}", r"\phi^{*}", HORIZON))
    )
    rest = hamiltonian - Inner(PHI, Variation(hamiltonian, PHI))
    whole = first - last + Between(rest, TIME, 0, HORIZON)
    section.prove(action, whole, by=differentiating(HORIZON, 0, optimum.rules), name="dual")
    density = optimum.density
    remainder = sp.collect(
        sp.expand(density + PHI * optimum.rates[1]), sorted(density.atoms(Dot), key=str), sp.factor
    )
    section.say(r"For given $\mathbf{v}$ and $R$ the last integrand is")
    section.prove(rest, Over(remainder))
    linear = one_field(("flux",), PHI, VELOCITY).hamiltonian
    same(linear, Inner(PHI, Variation(linear, PHI)))
    section.say(
        r"""It vanishes if $H$ is homogeneous of degree one in $\phi$, as for pure transport with
        $m = \phi$. Then the two end terms remain, as in the paper's (5).
        Now start from $\phi_0$ and any $\Lambda_0$, so that the field may miss $\phi^*$. The
        action is still stationary in the field and the controls. If the problem is convex, that
        point is its minimum, and so $\mathcal{A}$ above is a lower bound on the least cost. The
        dual problem is to maximise it over $\Lambda_0$."""
    )
    return section


@cache
def field_hjb() -> Section:
    """Dynamic programming over patterns."""
    section, optimum = Section("The field HJB equation (S8)"), one_field(CHANNELS, MOBILITY)
    section.say(
        r"""Assume that there is no passive physics, and that the least cost to go,
        $\mathcal{F}(t, \phi)$, is differentiable. By Bellman's principle it equals the cost paid
        over a short time plus its own later value. To first order in that time,"""
    )
    cost = GAMMA_U * MOBILITY * Dot(FLUX, FLUX) / 2 + GAMMA_V * SOURCE**2 / 2
    least = Least(Over(cost + VALUE_SLOPE * (SOURCE - Div(MOBILITY * FLUX))), FLUX, SOURCE)
    rate = diff(VALUE, TIME)
    bellman = section.quote(rate + least, 0)
    section.say("The minimum is at")
    for control, law in zip(optimum.controls, optimum.system.control, strict=True):
        section.prove(control, at(law.right, {COSTATE: VALUE_SLOPE}), by=under(least.minimisers()))
    section.say("Both quadratic terms then carry a minus sign:")
    density = at(optimum.density, {COSTATE: VALUE_SLOPE})
    proof = under({rate: root(bellman.residual, rate)})
    section.prove(rate + Over(density), 0, by=proof, name="hjb")
    section.say(
        r"""At $t = T$, $\mathcal{F}$ is the terminal cost. Passive physics adds the terms of $H$
        in $\mathbf{v}$ and $R$, with $\Lambda = \delta\mathcal{F}/\delta\phi$. For example, with
        $m = 1$ and the terminal cost $\int\phi^2/2$, the mode $\phi = a\cos kx$ has per unit
        area"""
    )
    wave, amplitude = real("k"), real("a")
    mode, squares = sp.cos(wave * X), (sp.cos(wave * X) ** 2, sp.sin(wave * X) ** 2)

    def conditions(found: sp.Expr) -> list[sp.Expr]:
        slope = 2 * diff(found, amplitude) * mode  # The mode's mean square is a²/2.
        local = sp.expand(replaced(value(density), {MOBILITY: 1, COSTATE: slope}))
        mean = local.xreplace(dict.fromkeys(squares, sp.S.Half))
        return [diff(found, TIME) + mean, at(found, {TIME: HORIZON}) - amplitude**2 / 4]

    spread = 1 + (HORIZON - TIME) * (wave**2 / GAMMA_U + 1 / GAMMA_V)
    section.prove(VALUE, amplitude**2 / (4 * spread), by=solving(VALUE, conditions))
    return section
