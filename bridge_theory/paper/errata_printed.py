"""The paper's statements that a derivation corrects."""

import sympy as sp

from bridge_theory.calculus.derivatives import derivative, substitute
from bridge_theory.derivation.laws import channel_control, channel_hamiltonian
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME, real
from bridge_theory.paper import (
    action,
    bending,
    interpolation,
    morphogenesis,
    stochastic,
    thin_film,
    transport,
    witnesses,
)
from bridge_theory.paper.chain import (
    HORIZON,
    PHI,
    PLANE,
    Erratum,
    figure,
    function,
    require,
    root,
    same,
)
from bridge_theory.paper.interpolation import END, SITE, START

X, Y = PLANE.coordinates


def initial_costate() -> Erratum:
    """The sign and the scale of Λ₀."""
    chain, case = interpolation.given_reaction(), {START: 0, END: 1, HORIZON: 1, GAMMA_V: 1}
    printed, derived = (
        (START + HORIZON * channel_control()(0, 1, GAMMA_V, costate)).subs(case)
        for costate in (END - START, chain.values["costate"])
    )
    require(derived == 1 != printed, "only the derived costate reaches the target")
    return Erratum(
        "The initial costate, before (8)",
        "Without a reaction,",
        [(r"\Lambda_0", r"\phi^* - \phi_0")],
        r"The control is $-\Lambda/\gamma_v$ and acts for the time $T$, so",
        chain.results["costate"],
        r"only if $\phi^* = \phi_0$. The straight path itself is unaffected.",
        rf"""With $\gamma_v = T = 1$ and the target $1$, the printed value steers $0$ to
        {figure(printed)}, and the derived one to {figure(derived)}.""",
    )


def field_hjb() -> Erratum:
    """The signs of (14)."""
    value = SITE**2 / (2 * (2 - TIME))
    term = channel_hamiltonian()(0, 1, 1, value.diff(SITE))
    same(value.diff(TIME) + term, 0)
    printed = (value.diff(TIME) - term).subs({TIME: 0, SITE: 1})
    require(printed != 0, "the printed equation fails")
    ((derived, zero),) = action.field_hjb().results["hjb"]
    slope = r"\frac{\delta\mathcal{F}}{\delta\phi}"
    terms = (
        rf"\frac{{m(\phi)}}{{2\gamma_u}}\biggl\lVert\nabla{slope}\biggr\rVert^2 + "
        rf"\frac{{1}}{{2\gamma_v}}\biggl({slope}\biggr)^2"
    )
    integral = rf"\int_\Omega\biggl[{terms}\biggr]\,\mathrm{{d}}x\,\mathrm{{d}}y"
    return Erratum(
        "The field HJB equation, (14) and S8",
        "Both quadratic terms are added:",
        [(rf"\partial_t\mathcal{{F}} + {integral}", "0")],
        "Substituting the optimal controls subtracts them:",
        [(derived, zero)],
        "only where the optimal control vanishes, or if $t$ is read as the time to go.",
        rf"""At one site with $\gamma_v = T = 1$ and the terminal cost $\phi^2/2$, the value is
        $\phi^2/(2(2 - t))$. It solves the derived equation. In the printed one it leaves
        {figure(printed)} at $t = 0$, $\phi = 1$.""",
    )


def terminal_value() -> Erratum:
    """The sign of the particle HJB equation's terminal condition."""
    chain, penalty = stochastic.particle_hjb(), (X - 1) ** 2 / 2
    printed, derived = (
        channel_control()(0, 1, 1, value.diff(X)).subs(X, 0)
        for value in (-penalty, chain.values["terminal"](penalty))
    )
    require(printed < 0 < derived, "only the derived control points at the target")
    return Erratum(
        "The terminal condition of the particle HJB equation, S4",
        r"With the control $u = -\partial_x F/\gamma_u$, and $P$ for the density,",
        [("F(T)", r"-\frac{\delta\mathcal{D}}{\delta P}")],
        "The multiplier that gives this control and the printed HJB equation has",
        chain.results["terminal"],
        "only if the penalty does not depend on the final density.",
        rf"""For the terminal cost $(x - 1)^2/2$ and $\gamma_u = 1$, the final control at $x = 0$ is
        {figure(derived)}. The printed condition gives {figure(printed)}, away from the target.""",
    )


def adjoint_sign() -> Erratum:
    """The sign of the APIC adjoint."""
    derived, printed = (witnesses.path_integral_control(1, 0.5, sign) for sign in (1, -1))
    exact, results = witnesses.riccati_control(1), stochastic.adjoint().results
    require(abs(derived - exact) < 1e-8 < abs(printed - exact), "only the derived sign is optimal")
    return Erratum(
        "The adjoint equation, in the APIC caption of S4",
        r"For the drift $-\nabla V$,",
        [(r"\dot{\boldsymbol{\lambda}}", r"-\nabla^2 V\,\boldsymbol{\lambda}")],
        r"For any drift with Jacobian $J$, and then for $-\nabla V$,",
        results["adjoint"] + results["descent"],
        "if the Hessian vanishes, or if the dot is read as a derivative in reversed time.",
        rf"""Take $V = \Psi = x^2/2$, $D = 1/2$ and $x = T = \gamma = 1$. The Riccati equation gives
        the control {figure(exact)}. The path integral gives {figure(derived)} with the derived
        sign and {figure(printed)} with the printed one.""",
    )


def monge_ampere() -> Erratum:
    """The equation for Λ₀ is the first order of Monge-Ampère."""
    chain = transport.monge_ampere()
    normal = sp.Lambda((X, Y, SITE), sp.exp(-(X**2 + Y**2) / (2 * SITE)) / (2 * sp.pi * SITE))
    actual = sp.log(sp.simplify(normal(2 * X, 2 * Y, 4) / normal(X, Y, 1)))
    curve = root(1 + channel_control()(0, 1, 1, SITE) - 2, SITE)
    same(chain.values["gain"](curve, 0, curve), actual)
    require(actual != 2 * curve, "the printed equation fails")
    return Erratum(
        r"The equation for $\Lambda_0$, S3.2",
        r"$\Delta\Lambda$ is taken as constant along a characteristic:",
        chain.results["printed"],
        "The Hessian evolves along it, which gives",
        chain.results["equation"],
        r"to first order in $T\nabla^2\Lambda_0/\gamma_u$.",
        rf"""The map $\mathbf{{x}} \to 2\mathbf{{x}}$ takes the normal density $N(0, I)$ in the
        plane to $N(0, 4I)$. The left side and the derived right side are {figure(actual, 4)}. The
        printed right side is {figure(2 * curve)}.""",
    )


def bending_order() -> Erratum:
    """Bending is of second order."""
    results = bending.perturbation().results
    large, small = (witnesses.deflection(X**2 * Y / n) for n in (10, 20))
    require(abs(large / small - 4) < 0.05, "halving the potential quarters the deflection")
    return Erratum(
        "The perturbation expansion, S3.2",
        r"""The first-order term is read as a bending by the Hessian. With the gradient restored on
        the printed $\Lambda_0'$, and $\mathbf{p} = \nabla\Lambda$, it is""",
        results["printed"],
        "Its dependence on time cancels, and bending starts at the next order:",
        results["constant"] + results["second"],
        "as formulas, once that gradient is restored. Neither bends the path at first order.",
        rf"""In the potential $\varepsilon x^2 y$, the optimal path from $(0, 0)$ to $(1, 1)$ with
        $T = 1$ is {figure(large)} from its chord at $t = 1/2$ for $\varepsilon = 0.1$. Halving
        $\varepsilon$ divides that by {figure(large / small)}.""",
    )


def film_signs() -> Erratum:
    """The signs of the thin film's pressure and flux."""
    chain = thin_film.lubrication()
    rate = thin_film.growth_rate(chain.values["rate"])
    derived = rate.subs(dict.fromkeys(rate.free_symbols, 1))
    require(
        rate.subs({x: sp.Dummy(positive=True) for x in rate.free_symbols}).is_negative,
        "ripples decay",
    )
    printed = thin_film.growth_rate(-chain.values["rate"]).subs(dict.fromkeys(rate.free_symbols, 1))
    return Erratum(
        "The thin-film equation, S5",
        "The hydrostatic pressure, the flow rate and the equation are",
        [
            ("p", r"-\gamma\Delta\phi - \rho g(\phi - z)"),
            (r"\mathbf{q}", r"\frac{\phi^3}{3\mu}\nabla(\rho g\phi - \gamma\Delta\phi)"),
            (
                r"\partial_t\phi",
                r"-\nabla\cdot\biggl(\frac{\phi^3}{3\mu}\nabla\frac{\delta E}{\delta\phi}\biggr)",
            ),
        ],
        "Pressure rises with depth, and the liquid flows down its gradient:",
        chain.results["pressure"] + chain.results["flow"] + chain.results["film"][:1],
        "only for a film in equilibrium. The paper's (6) has the derived sign.",
        f"""With all constants, the thickness and the wave number equal to $1$, a ripple has the
        growth rate {figure(derived)}. In the printed equation it has {figure(printed)}, and every
        other mode grows too.""",
    )


def cubic_kinetics() -> Erratum:
    """A general M is no gradient flow."""
    fields, energy = morphogenesis.SPECIES, morphogenesis.cubic_energy()
    case = dict.fromkeys(energy.free_symbols - set(PHI.args), 0) | {real("M_122"): 1}
    printed = [rate.subs(case) for rate in morphogenesis.printed_kinetics()]
    derived = [-PLANE.vary(substitute(energy, case), field) for field in fields]
    curl = derivative(printed[0], fields[1]) - derivative(printed[1], fields[0])
    require(curl != 0 and printed != derived, "the printed kinetics are no gradient")
    chain = morphogenesis.reaction_diffusion()
    first, second = (", ".join(map(chain.tex, rates)) for rates in (printed, derived))
    return Erratum(
        "The reaction-diffusion energy, before (11)",
        "For a tensor $M$ with no symmetry,",
        [(r"-\frac{\delta E}{\delta\phi_i}", r"D_i\Delta\phi_i + M_{ijk}\phi_j\phi_k")],
        "Each of the three factors of the cubic term is varied:",
        chain.results["kinetics"],
        "if $M$ is fully symmetric and the cubic term of the energy is divided by $3$.",
        rf"""With $M_{{122}} = 1$ alone, the printed kinetics are $({first})$ and the energy gives
        $({second})$. The former have the curl ${chain.tex(curl)}$, so no energy gives them.""",
    )


def convexity() -> Erratum:
    """Hamilton's equations are only necessary."""
    chain = action.hamilton()
    determinant = chain.values["determinant"].subs(function("m")(SITE), SITE**3).doit()
    determinant = determinant.subs({SITE: 1, real("j"): 1})
    drift = (X - X**3 - 10 * X * Y**2, -(1 + X**2) * Y)
    straight, bowed = (witnesses.least_cost(drift, 10, bow) for bow in (0, 0.3))
    require(determinant < 0 and bowed < 0.9 * straight, "a stationary path need not be optimal")
    return Erratum(
        "Convexity of the action, S2",
        "The action is convex in the state and the controls, so that (3) gives the optimum.",
        [],
        r"(3) is only necessary. Even in terms of the current $j = mu$, the cost $c = j^2/2m$ has",
        chain.results["convexity"],
        r"if $m$ is concave and the dynamics are linear in $\phi$ and the current.",
        rf"""For $m = \phi^3$ the determinant is {figure(determinant)} at $\phi = j = 1$. For the
        Maier-Stein drift $(x - x^3 - 10xy^2, -(1 + x^2)y)$, from $(-1, 0)$ to $(1, 0)$ with
        $T = 10$, the stationary path on the axis costs {figure(straight, 2)} and one off it costs
        {figure(bowed, 2)} (midpoint rule, 60 steps).""",
    )


def channel_off() -> Erratum:
    """A zero weight makes a channel free."""
    control = channel_control()(0, 1, GAMMA_V, 1)
    off, free = sp.limit(control, GAMMA_V, sp.oo), sp.limit(abs(control), GAMMA_V, 0)
    cost = sp.limit(
        interpolation.linear().values["cost"].subs({START: 0, END: 1, HORIZON: 1}), real("k"), 0
    )
    require(off == 0 and free == sp.oo, "only an infinite weight switches a channel off")
    return Erratum(
        "Switching a channel off, S0",
        r"The experiments set $\gamma_u = 0$ or $\gamma_v = 0$ for an unused channel.",
        [],
        "A zero weight makes the channel free. The Hamiltonian (4) divides by it:",
        action.hamilton().results["hamiltonian"],
        r"if that zero is read as $1/\gamma = 0$.",
        rf"""Steering one free site from $0$ to $1$ in unit time costs
        ${action.hamilton().tex(cost.subs(GAMMA_U, GAMMA_V))}$, which is nothing at $\gamma_v = 0$.
        For a unit costate the control tends to {figure(off)} as $\gamma_v \to \infty$, and is
        unbounded as $\gamma_v \to 0$.""",
    )


def well_depth() -> Erratum:
    """Three prefactors of the double well."""
    depth = real("c")
    well = depth * (1 - SITE**2) ** 2
    implied = root(sp.cancel(-well.diff(SITE) / (SITE - SITE**3)) - 1, depth)
    rates = [well.diff(SITE, 2).subs({SITE: 1, depth: c}) for c in (1, sp.S.Half, implied)]
    require(len(set(rates)) == 3, "the three wells differ")
    reaction = action.hamilton().tex(-well.diff(SITE))
    return Erratum(
        "The depth of the double well",
        rf"""In $U = c(1 - \phi^2)^2$, the text after (7) has $c = 1/2$, the captions and S0 have
        $c = 1$, and the equation $\phi_t = \phi - \phi^3 + \Delta\phi$ implies $c = {implied}$.""",
        [],
        "The experiments use $c = 1$, as do the built-in problems. At one site",
        [("R", reaction)],
        r"after time and $\varepsilon$ are rescaled by $c$.",
        rf"""A well relaxes at the rate $U''(1)$, which is {", ".join(map(figure, rates))} for
        $c = 1$, $1/2$, ${implied}$.""",
    )


ENTRIES = (
    *(initial_costate, field_hjb, terminal_value, adjoint_sign, monge_ampere, bending_order),
    *(film_signs, cubic_kinetics, convexity, channel_off, well_depth),
)
