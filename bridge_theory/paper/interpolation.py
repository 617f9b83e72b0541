"""Reaction control and the Allen-Cahn interpolant (S3.1)."""

from functools import cache

import sympy as sp

from bridge_theory.calculus.derivatives import derivative, substitute
from bridge_theory.calculus.operators import named
from bridge_theory.derivation.field import FieldSystem
from bridge_theory.derivation.landscape import LandscapeSystem
from bridge_theory.derivation.laws import channel_control, interpolant
from bridge_theory.derivation.system import rows
from bridge_theory.models import FieldModel, LandscapeModel
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME, real
from bridge_theory.paper.action import energy_density
from bridge_theory.paper.chain import HORIZON, PHI, PLANE, Chain, function, root, same

SITE, START, END = real("phi"), real("phi_0"), real("phi_star")
REACTION = function("R")


def site(reaction: sp.Expr) -> LandscapeSystem:
    """One site with dφ/dt = R(φ) + S. Its weight γ_u stands for γ_v."""
    system = LandscapeSystem(LandscapeModel((SITE,), drift=(reaction,)))
    system.notation.glyphs |= {"gamma_u": r"\gamma_{v}", "p_phi": r"\Lambda", END.name: r"\phi^{*}"}
    return system


@cache
def given_reaction() -> Chain:
    """The paper's (8), and the costate that produces it."""
    given = function("r")(*PHI.args)
    system = FieldSystem(FieldModel((PHI,), PLANE.coordinates, ("reaction",), reaction=(given,)))
    chain = Chain("The interpolant for a given reaction (S3.1)", system)
    system.notation.glyphs[END.name] = r"\phi^{*}"
    chain.say(r"Assume reaction control alone, with $R$ a given function of time and place. Then")
    same(system.costate[0].right, 0)
    chain.show(*rows(system.control + system.state + system.costate))
    gain = function("I")
    gains = [named(rf"\int_0^{x} R\,\mathrm{{d}}\tau", gain(x)) for x in (TIME, HORIZON)]
    path = interpolant()(TIME, HORIZON, START, END, *gains)
    plain = PLANE.explicit(path)
    same(plain.subs(TIME, 0).subs(gain(0), 0), START)
    same(plain.subs(TIME, HORIZON), END)
    chain.say("So the control is constant, and the two end states fix it. This is the paper's (8):")
    chain.result("interpolant", (PHI, path))
    control = derivative(path, TIME)  # A label is constant here, so this is φ_t − R.
    costate = root(channel_control()(0, 1, GAMMA_V, real("p")) - real("S"), real("p"))
    chain.values["costate"] = costate.subs(real("S"), substitute(control, {gains[1]: 0}))
    chain.say("Without a reaction the path is a straight line, and its costate is")
    chain.result("costate", (r"\Lambda_0", chain.values["costate"]))
    system = FieldSystem(
        FieldModel((PHI,), PLANE.coordinates, ("reaction",), reaction_energy=energy_density(""))
    )
    chain.use(system)
    chain.say(
        "In the Allen-Cahn equation $R$ depends on the field, and the costate is not constant:"
    )
    reaction = system.physics.reactions[0]
    chain.result("allen-cahn", (reaction, reaction.value), *rows(system.costate))
    return chain


@cache
def linear() -> Chain:
    """The optimum for R = −kφ."""
    k = real("k")
    system = site(-k * SITE)
    chain = Chain("The exact interpolant for a linear reaction (S3.1)", system)
    chain.say(
        r"""Assume $R = -k\phi$ with $k \ne 0$. This holds for each Fourier mode of the Allen-Cahn
        equation linearised about a uniform equilibrium, with $k = U'' + \varepsilon q^2$ at wave
        number $q$. Then"""
    )
    chain.show(*rows(system.state + system.costate + system.acceleration))
    basis = [sp.sinh(k * (HORIZON - TIME)), sp.sinh(k * TIME)]
    path = START * basis[0] / basis[0].subs(TIME, 0) + END * basis[1] / basis[1].subs(TIME, HORIZON)
    same(path.diff(TIME, 2), system.acceleration[0].right.subs(SITE, path))
    chain.say("The solution through the two end states is")
    chain.values["path"] = path
    chain.show((SITE, sp.together(path)))
    control = (path.diff(TIME) + k * path).rewrite(sp.exp)
    final = control.subs(TIME, HORIZON)
    shape = sp.exp(k * (TIME - HORIZON))
    same(control, final * shape)
    primitive = shape**2 / (2 * k)
    same(primitive.diff(TIME), shape**2)
    spent = GAMMA_U / 2 * final**2 * (primitive.subs(TIME, HORIZON) - primitive.subs(TIME, 0))
    cost = GAMMA_U * k * (END - START * sp.exp(-k * HORIZON)) ** 2 / (1 - sp.exp(-2 * k * HORIZON))
    same(spent, cost)
    chain.say(f"Its control is proportional to ${chain.tex(shape)}$, and costs")
    chain.values["cost"] = cost
    chain.show((r"\mathcal{C}", cost))
    return chain


@cache
def first_integral() -> Chain:
    """Quadratures for any R(φ) at one site."""
    system = site(REACTION(SITE))
    chain = Chain("The first integral for a nonlinear reaction (S3.1)", system)
    (costate,), (speed,), level = system.costates, system.velocities, real("C")
    chain.say(r"Assume that $R$ depends on the local value of $\phi$ alone. At each site")
    chain.show(*rows(system.hamiltonian + system.state + system.costate + system.acceleration))
    momentum = root(system.state[0].right - speed, costate)
    conserved = sp.expand(-2 * system.hamiltonian[0].right.subs(costate, momentum) / GAMMA_U)
    same(conserved.diff(SITE) * speed + conserved.diff(speed) * system.acceleration[0].right, 0)
    chain.say(r"The Hamiltonian is conserved. In terms of the velocity, with $C = -2H/\gamma_v$,")
    chain.show((conserved, level))
    rising = sp.sqrt(root(conserved - level, speed**2))
    duration = 1 / rising
    cost = GAMMA_U / 2 * (rising - REACTION(SITE)) ** 2 / rising
    chain.values |= {"duration": duration, "cost": cost}
    chain.say("On a rising path the horizon therefore fixes $C$, and $C$ fixes the cost:")
    integral = r"\int_{{\phi_0}}^{{\phi^*}} {}\,\mathrm{{d}}\phi".format
    chain.show(("T", integral(chain.tex(duration))), (r"\mathcal{C}", integral(chain.tex(cost))))
    return chain


@cache
def departure() -> Chain:
    """The order in T at which (8) leaves the optimum."""
    system = site(REACTION(SITE))
    chain = Chain("The order at which the interpolant departs from the optimum (S3.1)", system)
    s, jump, short = real("s"), real("a"), real("T")
    bend = function("f")(s)
    line = START + jump * s
    path = line + short * bend
    reaction = REACTION(path)

    def order(expr: sp.Expr, power: int) -> sp.Expr:
        return substitute(derivative(expr, *[short] * power), {short: sp.S.Zero}) / sp.factorial(
            power
        )

    chain.say(
        r"""Keep $R(\phi)$, hold $a = \phi^* - \phi_0 \ne 0$ fixed, and let $T \to 0$. With
        $s = t/T$, write a path as $\phi = \phi_0 + a s + T f(s) + O(T^2)$, where $f$ vanishes at
        both ends. The optimum obeys the equation for $\ddot\phi$ above, while the paper's (8) has
        a constant control $\dot\phi - R$. At first order these give"""
    )
    force = substitute(system.acceleration[0].right, {SITE: path})
    optimal = order(derivative(path, s, s) - short**2 * force, 1)
    control = derivative(path, s) - short * reaction
    constant = order(derivative(control, s), 1)
    second = derivative(bend, s, s)
    chain.show((r"f_{\mathrm{opt}}''", root(optimal, second)), (r"f_{(8)}''", second - constant))
    excess = order(control**2, 2)
    excess -= substitute(excess, {derivative(bend, s): sp.S.Zero, bend: sp.S.Zero})
    boundary = -2 * bend * REACTION(line)
    same(excess, derivative(bend, s) ** 2 + derivative(boundary, s))
    same(order(control**2, 0), jump**2)
    slope = REACTION(line) - real("mean")
    same(derivative(slope, s), second - constant)
    chain.say(
        r"""So the two paths differ at order $T$, and $f_{(8)}' = R - \bar R$, where a bar is the
        mean along the straight line. In the cost, $f$ first enters at relative order $T^2$, through
        $f'^2$ and a total derivative. Hence"""
    )
    ratio = short**2 * named(r"\overline{(R - \bar R)^2}", real("variance")) / order(control**2, 0)
    chain.values["excess"] = PLANE.explicit(ratio)
    left = r"\frac{\mathcal{C}_{(8)}}{\mathcal{C}_{\mathrm{opt}}} - 1"
    chain.result("excess", (left, f"{chain.tex(ratio)} + O(T^3)"))
    return chain
