"""Reaction control and the Allen-Cahn interpolant (S3.1)."""

from functools import cache

import sympy as sp

from bridge_theory.calculus.operators import Partial
from bridge_theory.derivation.laws import channel_hamiltonian, interpolant
from bridge_theory.models.symbols import GAMMA_V, TIME, real
from bridge_theory.paper.action import energy_density
from bridge_theory.paper.forms import (
    BOUND,
    HORIZON,
    Antiderivative,
    Average,
    Between,
    Flow,
    Least,
    Over,
    Remainder,
    Variation,
    at,
    diff,
    letter,
    replaced,
    root,
    taylor,
    value,
)
from bridge_theory.paper.optimum import hamiltonian_flow, one_field
from bridge_theory.paper.proofs import differentiating, solving, zero_of
from bridge_theory.paper.section import Section
from bridge_theory.paper.symbols import (
    COSTATE,
    END,
    PHI,
    PLANE,
    SITE,
    SOURCE,
    START,
    field,
    function,
)

REACTION, MOMENTUM, CONTROL = function("R")(SITE), real("Lambda"), real("S")
JUMP, LEVEL, FIRST_COSTATE = real("a"), real("C"), real("Lambda_0")
DECAY = sp.Symbol("k", real=True, nonzero=True)


def site(reaction: sp.Expr) -> tuple[sp.Expr, Flow]:
    """H and Hamilton's equations for one site with dφ/dt = R(φ) + S."""
    least = Least(GAMMA_V * CONTROL**2 / 2 + MOMENTUM * (reaction + CONTROL), CONTROL)
    return letter("H", least), hamiltonian_flow(least, [SITE], [MOMENTUM])


def _show_motion(section: Section, flow: Flow) -> None:
    for rate in (flow(SITE), flow(MOMENTUM), flow(flow(SITE))):
        section.prove(rate, sp.expand(value(rate)))


def _ends(path: sp.Expr) -> list[sp.Expr]:
    return [at(path, {TIME: 0}) - START, at(path, {TIME: HORIZON}) - END]


@cache
def given_reaction() -> Section:
    """The paper's (8), and the costate that produces it."""
    section, given = Section("The interpolant for a given reaction (S3.1)"), field("r")
    optimum = one_field(("reaction",), reaction=given)
    section.say(r"Assume reaction control alone, with $R$ a given function of time and place. Then")
    optimum.show_controls(section)
    optimum.show_rates(section)
    section.say("So the control is constant, and the end states fix it. This is the paper's (8):")
    gains = (Between(letter("R", given), TIME, 0, time) for time in (TIME, HORIZON))
    section.prove(
        PHI,
        interpolant()(TIME, HORIZON, START, END, *gains),
        by=solving(PHI, lambda path: [*_ends(path), diff(diff(path, TIME) - given, TIME)]),
        name="interpolant",
    )
    section.say("Without a reaction the path is a straight line, and its costate is")
    control = optimum.optimal[SOURCE]
    proof = solving(FIRST_COSTATE, lambda x: _ends(START + TIME * at(control, {COSTATE: x})))
    section.prove(FIRST_COSTATE, GAMMA_V * (START - END) / HORIZON, by=proof, name="costate")
    section.say(
        r"""In the Allen-Cahn equation, $R$ descends an energy of the form $E_k$ above. It depends
        on the field, and the costate is not constant:"""
    )
    reaction = -PLANE.vary(energy_density(""), PHI)
    section.prove(letter("R", -Variation(Over(energy_density("")), PHI)), reaction)
    optimum = one_field(("reaction",), reaction=reaction)
    section.prove(Partial(COSTATE, TIME), optimum.rates[1], by=optimum.proof, name="allen-cahn")
    return section


@cache
def linear() -> Section:
    """The optimum for R = −kφ."""
    section, k = Section("The exact interpolant for a linear reaction (S3.1)"), DECAY
    reaction = -k * SITE
    section.say(
        rf"""Assume $R = {section.tex(reaction)}$ with $k \ne 0$. This holds for each Fourier mode
        of the Allen-Cahn equation linearised about a uniform equilibrium, with $k = U'' +
        \varepsilon q^2$ at wave number $q$. Then"""
    )
    _, flow = site(reaction)
    _show_motion(section, flow)
    force = sp.expand(value(flow(flow(SITE))))
    section.say("The solution through the two end states is")
    path = (START * sp.sinh(k * (HORIZON - TIME)) + END * sp.sinh(k * TIME)) / sp.sinh(k * HORIZON)
    proof = solving(SITE, lambda x: [*_ends(x), diff(x, TIME, TIME) - at(force, {SITE: x})])
    section.prove(SITE, path, by=proof, name="path")
    section.say("Its control, and the cost of that control, are")
    miss, settled = END - START * sp.exp(-k * HORIZON), 1 - sp.exp(-2 * k * HORIZON)
    control = 2 * k * miss * sp.exp(k * (TIME - HORIZON)) / settled
    section.prove(letter("S", diff(path, TIME) - at(reaction, {SITE: path})), control)
    cost = letter(r"\mathcal{C}", Between(GAMMA_V * control**2 / 2, TIME, 0, HORIZON))
    section.prove(cost, GAMMA_V * k * miss**2 / settled, by=_integrating, name="cost")
    return section


def _integrating(residual: sp.Expr) -> list[sp.Expr]:
    def closed(integrand: sp.Expr, limit: sp.Expr) -> sp.Expr:
        constant, rest = sp.expand_power_exp(integrand).as_independent(BOUND)
        return constant * sp.integrate(rest, BOUND).subs(BOUND, limit)

    return [residual.replace(Antiderivative, closed)]


@cache
def first_integral() -> Section:
    """Quadratures for any R(φ) at one site."""
    section = Section("The first integral for a nonlinear reaction (S3.1)")
    hamiltonian, flow = site(REACTION)
    section.say(r"Assume that $R$ depends on the local value of $\phi$ alone. At each site")
    section.prove(hamiltonian, channel_hamiltonian()(REACTION, 1, GAMMA_V, MOMENTUM))
    _show_motion(section, flow)
    section.say(r"The Hamiltonian is conserved, and so is its multiple")
    level = section.define("C", -2 * hamiltonian / GAMMA_V)
    section.say("which in terms of the velocity is")
    section.prove(level, flow(SITE) ** 2 - REACTION**2)
    section.say("On a rising path the horizon therefore fixes $C$, and $C$ fixes the cost:")
    speed = sp.Symbol("speed", positive=True)
    moving = at(value(level), {MOMENTUM: root(value(flow(SITE)) - speed, MOMENTUM)})
    rising = sp.sqrt(root(sp.expand(moving) - LEVEL, speed**2))
    spent = GAMMA_V * (rising - REACTION) ** 2 / 2
    shown = sp.sqrt(REACTION**2 + LEVEL)
    for glyph, name, per_time, per_length in (
        ("T", "duration", sp.S.One, 1 / shown),
        (r"\mathcal{C}", "cost", spent, GAMMA_V * (shown - REACTION) ** 2 / (2 * shown)),
    ):
        left = letter(glyph, Between(per_time / rising, SITE, START, END))
        right = Between(per_length, SITE, START, END)
        section.prove(left, right, by=differentiating(END, START, {}), name=name)
    return section


@cache
def departure() -> Section:
    """The order in T at which (8) leaves the optimum."""
    section = Section(
        "The order at which the interpolant departs from the optimum (S3.1)",
        {"f_opt": r"f_{\mathrm{opt}}", "f_paper": "f_{(8)}"},
    )
    s, short = real("s"), real("T")
    line, bend, further = START + JUMP * s, function("f")(s), function("g")(s)
    section.say(
        r"""Keep $R(\phi)$, hold $a = \phi^* - \phi_0 \ne 0$ fixed, and let $T \to 0$. With
        $s = t/T$, and functions $f$ and $g$ that vanish at both ends, write a path as"""
    )
    path = value(section.define(r"\phi", line + short * bend + short**2 * further))
    section.say(
        r"""The optimum obeys the equation for $\ddot\phi$ above, while the paper's (8) has a
        constant control $\dot\phi - R$. At first order these give"""
    )
    _, flow = site(REACTION)
    force = sp.expand(value(flow(flow(SITE))))
    control = diff(path, s) - short * at(REACTION, {SITE: path})  # This is T S.
    newton = diff(path, s, s) - short**2 * at(force, {SITE: path})
    slope, second = at(diff(REACTION, SITE), {SITE: line}), diff(bend, s, s)
    curves = []
    for name, law, shown in (("f_opt", newton, 0), ("f_paper", diff(control, s), JUMP * slope)):
        unknown = diff(function(name)(s), s, s)
        proof = zero_of(at(taylor(law, short, 1), {second: unknown}), unknown)
        curves.append(section.prove(unknown, shown, by=proof).right)
    section.say(r"So the two paths differ at order $T$. On any path, with $R$ taken on the line,")
    reaction = letter("R", at(REACTION, {SITE: line}))
    exact = Partial(JUMP * further - bend * reaction, s)
    section.prove(
        short**2 * letter("S", control / short) ** 2,
        JUMP**2
        + 2 * JUMP * short * (diff(bend, s) - reaction)
        + short**2 * (diff(bend, s) ** 2 + reaction**2 + 2 * exact)
        + Remainder(short, 3),
        by=lambda residual: [sp.expand(residual)],
    )
    section.say(
        r"""In the cost, therefore, $f$ first enters at relative order $T^2$, through $f'^2$. Let a
        bar be the mean along the line. The following is checked for a general cubic $R$:"""
    )
    cubic = {REACTION: sp.Add(*(real(f"r_{k}") * ((SITE - START) / JUMP) ** k for k in range(4)))}
    squares = [taylor(control**2, short, k) for k in range(3)]
    costs = []
    for glyph, curve in zip((r"\mathrm{opt}", "(8)"), curves, strict=True):
        twice = value(Between(Between(replaced(curve, cubic), s, 0, s), s, 0, s))
        rules = {**cubic, bend: twice - s * at(twice, {s: 1}), further: sp.S.Zero}
        series = (short**k * value(Average(replaced(x, rules), s)) for k, x in enumerate(squares))
        costs.append(letter(rf"\mathcal{{C}}_{{{glyph}}}", sp.Add(*series)))
    reaction = letter("R", replaced(value(reaction), cubic))
    excess = short**2 * Average((reaction - Average(reaction, s)) ** 2, s) / JUMP**2
    section.prove(costs[1] / costs[0] - 1, excess + Remainder(short, 3), name="excess")
    return section
