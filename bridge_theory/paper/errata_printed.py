"""The paper's statements that a derivation corrects."""

import sympy as sp

from bridge_theory.calculus.operators import Div, Dot, Grad, Laplacian
from bridge_theory.derivation.laws import channel_control
from bridge_theory.models import FieldModel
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
from bridge_theory.paper.forms import (
    DOMAIN,
    FREE_INDEX,
    HORIZON,
    Hessian,
    Over,
    Variation,
    at,
    diff,
    letter,
    replaced,
    root,
    value,
)
from bridge_theory.paper.proofs import Equation, require, same, under
from bridge_theory.paper.section import Erratum, FormPrinter, figure
from bridge_theory.paper.symbols import (
    COSTATE,
    END,
    MOBILITY,
    PHI,
    SITE,
    START,
    J,
    K,
    X,
    Y,
    function,
)
from bridge_theory.reading.document import BUILT_IN_FOLDER, read_document
from bridge_theory.reading.model import read_model

_TEX = FormPrinter()


def initial_costate() -> Erratum:
    """The sign and the scale of Λ₀."""
    right = interpolation.given_reaction().results["costate"]
    wrong, case = right.misprint(END - START), {START: 0, END: 1, HORIZON: 1, GAMMA_V: 1}
    printed, derived = (
        (START + HORIZON * channel_control()(0, 1, GAMMA_V, law.right)).subs(case)
        for law in (wrong, right)
    )
    require(derived == 1 != printed, "only the derived costate reaches the target")
    return Erratum(
        "The initial costate, before (8)",
        "Without a reaction,",
        [wrong],
        r"The control is $-\Lambda/\gamma_v$ and acts for the time $T$, so",
        [right],
        r"only if $\phi^* = \phi_0$. The straight path itself is unaffected.",
        rf"""With $\gamma_v = T = 1$ and the target $1$, the printed value steers $0$ to
        {figure(printed)}, and the derived one to {figure(derived)}.""",
    )


def field_hjb() -> Erratum:
    """The signs of (14)."""
    right, slope = action.field_hjb().results["hjb"], action.VALUE_SLOPE
    squares = MOBILITY * Dot(Grad(slope), Grad(slope)) / (2 * GAMMA_U) + slope**2 / (2 * GAMMA_V)
    wrong = right.misprint(diff(action.VALUE, TIME) + Over(squares), 0)
    to_go = SITE**2 / (2 * (2 - TIME))
    case = {action.VALUE: to_go, COSTATE: diff(to_go, SITE), DOMAIN: 1, GAMMA_V: 1}
    same(replaced(right.residual, case), 0)
    printed = at(replaced(wrong.residual, case), {TIME: 0, SITE: 1})
    require(printed != 0, "the printed equation fails")
    return Erratum(
        "The field HJB equation, (14) and S8",
        "Both quadratic terms are added:",
        [wrong],
        "Substituting the optimal controls subtracts them:",
        [right],
        "only where the optimal control vanishes, or if $t$ is read as the time to go.",
        rf"""At one site with $\gamma_v = T = 1$ and the terminal cost $\phi^2/2$, the value is
        $\phi^2/(2(2 - t))$. It solves the derived equation. In the printed one it leaves
        {figure(printed)} at $t = 0$, $\phi = 1$.""",
    )


def terminal_value() -> Erratum:
    """The sign of the particle HJB equation's terminal condition."""
    right, density = stochastic.particle_hjb().results["terminal"], stochastic.DENSITY
    wrong, case = right.misprint(-right.right), {function("d")(density): density * (X - 1) ** 2 / 2}
    printed, derived = (
        channel_control()(0, 1, 1, diff(replaced(value(law.right), case), X)).subs(X, 0)
        for law in (wrong, right)
    )
    require(printed < 0 < derived, "only the derived control points at the target")
    return Erratum(
        "The terminal condition of the particle HJB equation, S4",
        r"With the control $u = -\partial_x F/\gamma_u$ and $P$ for the density, at the time $T$",
        [wrong],
        "The multiplier that gives this control and the printed HJB equation has",
        [right],
        "only if the penalty does not depend on the final density.",
        rf"""For the terminal cost $(x - 1)^2/2$ and $\gamma_u = 1$, the final control at $x = 0$ is
        {figure(derived)}. The printed condition gives {figure(printed)}, away from the target.""",
    )


def adjoint_sign() -> Erratum:
    """The sign of the APIC adjoint."""
    results, exact = stochastic.adjoint().results, witnesses.riccati_control(1)
    right = results["descent"]
    wrong = right.misprint(-Hessian(stochastic.LANDSCAPE) * stochastic.ADJOINT)
    derived, printed = (witnesses.path_integral_control(1, 0.5, law) for law in (right, wrong))
    require(abs(derived - exact) < 1e-8 < abs(printed - exact), "only the derived sign is optimal")
    return Erratum(
        "The adjoint equation, in the APIC caption of S4",
        r"For the drift $-\nabla V$,",
        [wrong],
        r"For any drift with Jacobian $J$, and then for $-\nabla V$,",
        [results["adjoint"], right],
        "if the Hessian vanishes, or if the dot is read as a derivative in reversed time.",
        rf"""Take $V = \Psi = x^2/2$, $D = 1/2$ and $x = T = \gamma = 1$. The Riccati equation gives
        the control {figure(exact)}. The path integral gives {figure(derived)} with the derived
        sign and {figure(printed)} with the printed one.""",
    )


def monge_ampere() -> Erratum:
    """The equation for Λ₀ is the first order of Monge-Ampère."""
    right, first = transport.monge_ampere().results["equation"], transport.FIRST_COSTATE
    wrong = right.misprint(HORIZON * Laplacian(first) / GAMMA_U)
    same(HORIZON * at(diff(value(right.right), HORIZON), {HORIZON: 0}), wrong.right)
    normal = sp.Lambda((X, Y, SITE), sp.exp(-(X**2 + Y**2) / (2 * SITE)) / (2 * sp.pi * SITE))
    actual = sp.log(sp.simplify(normal(2 * X, 2 * Y, 4) / normal(X, Y, 1)))
    curve = root(1 + channel_control()(0, 1, 1, SITE) - 2, SITE)
    case = {first: curve * (X**2 + Y**2) / 2, HORIZON: 1, GAMMA_U: 1}
    printed, derived = (replaced(value(law.right), case) for law in (wrong, right))
    same(derived, actual)
    require(printed != actual, "the printed equation fails")
    return Erratum(
        r"The equation for $\Lambda_0$, S3.2",
        r"$\Delta\Lambda$ is taken as constant along a characteristic:",
        [wrong],
        "The Hessian evolves along it, which gives",
        [right],
        r"to first order in $T\nabla^2\Lambda_0/\gamma_u$.",
        rf"""The map $\mathbf{{x}} \to 2\mathbf{{x}}$ takes the normal density $N(0, I)$ in the
        plane to $N(0, 4I)$. The left side and the derived right side are {figure(actual, 4)}. The
        printed right side is {figure(printed)}.""",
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
        [results["printed"]],
        "Its dependence on time cancels, and bending starts at the next order:",
        [results["constant"], results["second"]],
        "as formulas, once that gradient is restored. Neither bends the path at first order.",
        rf"""In the potential $\varepsilon x^2 y$, the optimal path from $(0, 0)$ to $(1, 1)$ with
        $T = 1$ is {figure(large)} from its chord at $t = 1/2$ for $\varepsilon = 0.1$. Halving
        $\varepsilon$ divides that by {figure(large / small)}.""",
    )


def film_signs() -> Erratum:
    """The signs of the thin film's pressure and flux."""
    right = [thin_film.lubrication().results[name] for name in ("pressure", "flow", "film")]
    tension, weight, mobility = thin_film.TENSION, thin_film.WEIGHT, PHI**3 / (3 * real("mu"))
    (slope,) = right[2].right.atoms(Variation)
    wrong = [
        right[0].misprint(-tension * Laplacian(PHI) - weight * (PHI - thin_film.HEIGHT)),
        right[1]
        ._replace(proof=under({thin_film.PRESSURE: value(right[0].right)}))
        .misprint(mobility * Grad(weight * PHI - tension * Laplacian(PHI))),
        right[2].misprint(-Div(mobility * Grad(slope))),
    ]
    rates = [thin_film.growth_rate(laws[2].right) for laws in (wrong, right)]
    signs = [x.subs({y: sp.Dummy(positive=True) for y in x.free_symbols}) for x in rates]
    require(signs[0].is_positive and signs[1].is_negative, "only the derived ripples decay")
    printed, derived = (rate.subs(dict.fromkeys(rate.free_symbols, 1)) for rate in rates)
    return Erratum(
        "The thin-film equation, S5",
        "The hydrostatic pressure, the flow rate and the equation are",
        wrong,
        "Pressure rises with depth, and the liquid flows down its gradient:",
        right,
        "only for a film in equilibrium. The paper's (6) has the derived sign.",
        f"""With all constants, the thickness and the wave number equal to $1$, a ripple has the
        growth rate {figure(derived)}. In the printed equation it has {figure(printed)}, and every
        other mode grows too.""",
    )


def cubic_kinetics() -> Erratum:
    """A general M is no gradient flow."""
    right = morphogenesis.reaction_diffusion().results["kinetics"]
    wrong = right.misprint(morphogenesis.kinetics(morphogenesis.coupling(FREE_INDEX, J, K)))
    amounts = sp.symbols("phi_1:4", real=True)

    def rates(law: Equation) -> list[sp.Expr]:
        """The kinetics of each species in turn, which stands in the place of the free index."""
        found, plain = [], value(law.right)
        for order in ((1, 2, 3), (2, 1, 3), (3, 2, 1)):
            number = dict(zip((FREE_INDEX, 2, 3), order, strict=True))
            case = dict.fromkeys(plain.atoms(function("D")), 0)
            for x in plain.atoms(function("M")):
                case[x] = int([number[k] for k in x.args] == [1, 2, 2])
            for x in plain.atoms(function("species")):
                case[x] = amounts[number[x.args[0]] - 1]
            found.append(at(plain, case))
        return found

    printed, derived = rates(wrong), rates(right)
    curl, none = (diff(x[0], amounts[1]) - diff(x[1], amounts[0]) for x in (printed, derived))
    require(curl != 0 == none, "only the derived kinetics are a gradient")
    first, second = (", ".join(map(_TEX, x)) for x in (printed, derived))
    return Erratum(
        "The reaction-diffusion energy, before (11)",
        "For a tensor $M$ with no symmetry,",
        [wrong],
        "Each of the three factors of the cubic term is varied:",
        [right],
        "if $M$ is fully symmetric and the cubic term of the energy is divided by $3$.",
        rf"""With $M_{{122}} = 1$ alone, the printed kinetics are $({first})$ and the energy gives
        $({second})$. The former have the curl ${_TEX(curl)}$, so no energy gives them.""",
    )


def convexity() -> Erratum:
    """Hamilton's equations are only necessary."""
    right = action.hamilton().results["convexity"]
    determinant = at(replaced(right.right, {function("m")(SITE): SITE**3}), {SITE: 1, real("j"): 1})
    drift = (X - X**3 - 10 * X * Y**2, -(1 + X**2) * Y)
    straight, bowed = (witnesses.least_cost(drift, 10, bow) for bow in (0, 0.3))
    require(determinant < 0 and bowed < 0.9 * straight, "a stationary path need not be optimal")
    return Erratum(
        "Convexity of the action, S2",
        "The action is convex in the state and the controls, so that (3) gives the optimum.",
        [],
        r"(3) is only necessary. Even in terms of the current $j = mu$, the cost $c = j^2/2m$ has",
        [right],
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
    spent = interpolation.linear().results["cost"].right.subs({START: 0, END: 1, HORIZON: 1})
    cost = sp.limit(spent, interpolation.DECAY, 0)
    require(cost.subs(GAMMA_V, 0) == 0, "a channel of zero weight steers at no cost")
    require(off == 0 and free == sp.oo, "only an infinite weight switches a channel off")
    return Erratum(
        "Switching a channel off, S0",
        r"The experiments set $\gamma_u = 0$ or $\gamma_v = 0$ for an unused channel.",
        [],
        "A zero weight makes the channel free. The Hamiltonian (4) divides by it:",
        [action.hamilton().results["hamiltonian"]],
        r"if that zero is read as $1/\gamma = 0$.",
        rf"""Steering one free site from $0$ to $1$ in unit time costs
        ${_TEX(cost)}$, which is nothing at $\gamma_v = 0$.
        For a unit costate the control tends to {figure(off)} as $\gamma_v \to \infty$, and is
        unbounded as $\gamma_v \to 0$.""",
    )


def well_depth() -> Erratum:
    """Three prefactors of the double well."""
    depth = real("c")
    well = depth * (1 - SITE**2) ** 2
    implied = root(sp.cancel(-well.diff(SITE) / (SITE - SITE**3)) - 1, depth)
    rates = [well.diff(SITE, 2).subs({SITE: 1, depth: c}) for c in (1, sp.S.Half, implied)]
    document = read_document(BUILT_IN_FOLDER / "allen-cahn.toml")
    model = read_model(document.root)
    assert isinstance(model, FieldModel) and model.reaction_energy is not None
    uniform = replaced(value(model.reaction_energy), {model.fields[0]: SITE})
    same(uniform, well.subs(depth, 1))
    reaction = Equation((letter("R", -well.diff(SITE)), 4 * depth * SITE * (1 - SITE**2)))
    return Erratum(
        "The depth of the double well",
        rf"""In $U = c(1 - \phi^2)^2$, the text after (7) has $c = 1/2$, the captions and S0 have
        $c = 1$, and the equation $\phi_t = \phi - \phi^3 + \Delta\phi$ implies $c = {implied}$.""",
        [],
        "The experiments use $c = 1$, as do the built-in problems. At one site",
        [reaction],
        r"after time and $\varepsilon$ are rescaled by $c$.",
        rf"""A well relaxes at the rate $U''(1)$, which is {", ".join(map(figure, rates))} for
        $c = 1$, $1/2$, ${implied}$.""",
    )


ENTRIES = (
    *(initial_costate, field_hjb, terminal_value, adjoint_sign, monge_ampere, bending_order),
    *(film_signs, cubic_kinetics, convexity, channel_off, well_depth),
)
