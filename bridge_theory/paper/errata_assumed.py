"""The paper's statements that hold under an assumption which it does not always meet."""

import numpy as np
import sympy as sp

from bridge_theory.calculus.operators import Dot, Grad, Named
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME, real
from bridge_theory.paper import (
    action,
    bending,
    interpolation,
    morphogenesis,
    smoothing,
    stochastic,
    transport,
    witnesses,
)
from bridge_theory.paper.forms import (
    AXES,
    DOMAIN,
    HORIZON,
    Antiderivative,
    Between,
    Exponential,
    OrderedExponential,
    Over,
    Variation,
    at,
    diff,
    replaced,
    value,
)
from bridge_theory.paper.morphogenesis import RHO
from bridge_theory.paper.proofs import require
from bridge_theory.paper.section import Erratum, figure
from bridge_theory.paper.symbols import (
    COSTATE,
    END,
    MOBILITY,
    PHI,
    SITE,
    START,
    X,
    Y,
    function,
)


def constant_control() -> Erratum:
    """(8) is optimal only for a given R."""
    reaction = -((1 - SITE**2) ** 2).diff(SITE)
    excess = [
        witnesses.constant_cost(reaction, time) / witnesses.optimal_cost(reaction, time) - 1
        for time in (0.01, 1, 3)
    ]
    series = interpolation.departure().results["excess"]
    cubic = sp.Poly(reaction.subs(SITE, 2 * X - 1), X).all_coeffs()[::-1]
    case = {real("T"): 0.01, interpolation.JUMP: 2} | {
        real(f"r_{k}"): x for k, x in enumerate(cubic)
    }
    predicted = at(value(series.right), case)
    # The next term of the series is smaller by a factor of order T.
    require(abs(excess[0] / predicted - 1) < 0.01, "the series matches the quadrature")
    results = interpolation.given_reaction().results
    short, middle, long = (figure(100 * x, 3 if x > 1 else 2) for x in excess)
    return Erratum(
        "The Allen-Cahn interpolant, (8)",
        "The costate is constant, and so",
        [results["interpolant"]],
        r"""The costate evolves, and (8) costs more than the optimum. The excess is given for one
        site, with $a = \phi^* - \phi_0$ and a bar for the mean between those two states:""",
        [results["allen-cahn"], series],
        "if $R$ is a given function of time and place.",
        rf"""Steer one site from $-1$ to $1$ in $U = (1 - \phi^2)^2$. The path (8) costs too much by
        {short}\% at $T = 0.01$, by {middle}\% at $T = 1$ and by {long}\% at $T = 3$. The series
        gives {figure(100 * predicted, 2)}\% for the first.""",
    )


def varied_physics() -> Erratum:
    """The costate equation varies v[φ] and R[φ]."""
    right = action.gradient_flow().results["costate"]
    # The same letter v, but standing for this model's velocity.
    (velocity,) = (x for x in right.right.atoms(Named) if x.label == r"\mathbf{v}")
    given = action.hamilton().results["costate"].right
    wrong = right.misprint(given.xreplace(dict.fromkeys(given.atoms(Named), velocity)))
    case = {
        MOBILITY: 1,
        function("U_1")(PHI): (1 - PHI**2) ** 2,
        real("eps_1"): sp.Rational(1, 1000),
    }
    case |= {real("beta_1"): 1, real("beta_2"): 0, real("D"): 0, PHI: 1, COSTATE: sp.cos(X)}
    rates = [at(replaced(value(law.right), case), {X: 0}) for law in (wrong, right)]
    require(rates[0] == 0 != rates[1], "the physics drives the costate")
    return Erratum(
        "The costate equation, (3)",
        r"$H$ is varied with $\mathbf{v}$ and $R$ as known fields, which gives",
        [wrong],
        r"For the physics of (6), with $L_k = U_k''(\phi) - \varepsilon_k\Delta$,",
        [right],
        r"if $\mathbf{v}$ and $R$ do not depend on $\phi$.",
        rf"""For Cahn-Hilliard with $m = 1$, $U = (1 - \phi^2)^2$ and $\varepsilon = 10^{{-3}}$, at
        $\phi = 1$, the costate $\cos x$ grows at the rate {figure(rates[1], 4)}. With
        $\mathbf{{v}}$ held fixed the rate is {figure(rates[0])}.""",
    )


def dual() -> Erratum:
    """The dual needs a homogeneous Hamiltonian."""
    right = action.dual().results["dual"]
    wrong = right.misprint(sp.Add(*(x for x in right.right.args if not isinstance(x, Between))))
    ends = {START: 0, END: 1, HORIZON: 1, GAMMA_V: 1}
    costate = interpolation.given_reaction().results["costate"].right.subs(ends)
    case = {PHI: TIME, COSTATE: costate, action.REACTION: 0, DOMAIN: 1, **ends}
    case |= dict.fromkeys(value(action.VELOCITY), 0)
    printed, derived = (
        replaced(value(law.right), case).replace(Antiderivative, lambda rate, time: rate * time)
        for law in (wrong, right)
    )
    cost = costate**2 / 2
    require(derived == cost != printed, "only the derived dual equals the cost")
    return Erratum(
        "The dual problem, (5)",
        r"On a solution of Hamilton's equations, with $\langle\cdot,\cdot\rangle$ an integral,",
        [wrong],
        "A term remains:",
        [right],
        r"if $H$ is homogeneous of degree one in $\phi$, as for pure transport with $m = \phi$.",
        rf"""Steering one free site from $0$ to $1$ with $\gamma_v = T = 1$ costs {figure(cost)}.
        The printed expression is {figure(printed)} and the derived one {figure(derived)}.""",
    )


def ordering() -> Erratum:
    """The exponential in (10) is time-ordered."""
    actual, plain = witnesses.propagated(X**2 * Y, (1, 0, 0, 1), 0.5)
    commuting = witnesses.propagated(X**2 + X * Y, (1, 0, 0, 1), 0.5)
    require(
        np.allclose(commuting[0], commuting[1], rtol=1e-8), "constant Hessians need no ordering"
    )
    require(not np.allclose(actual, plain, rtol=1e-2), "the ordering matters")
    right = transport.propagator().results["ordered"]
    wrong = right.misprint(right.right.replace(OrderedExponential, Exponential))
    first, second = (", ".join(figure(x).strip("$") for x in p) for p in (actual, plain))
    return Erratum(
        "The exponential in (10)",
        r"With $\mathbf{p} = \nabla\Lambda$ and $B = \nabla^2 U$ along the path,",
        [wrong],
        r"The solution of $\dot{\mathbf{p}} = B\mathbf{p}$ is ordered in time:",
        [right],
        r"if the Hessians along the path commute, as in one dimension or for a quadratic $U$.",
        rf"""Take $U = x^2 y$, $\gamma_u = 1$, $\mathbf{{x}}(0) = (1, 0)$ and $\mathbf{{p}}_0 =
        (0, 1)$. Then $\mathbf{{p}}(1/2) = ({first})$, while the plain exponential gives
        $({second})$.""",
    )


def effective_potential() -> Erratum:
    """What V_eff needs."""
    results = bending.effective_potential().results
    force, spiral, coupled = results["weighted"].right, (-X / 2 - 2 * Y, 2 * X - Y / 2), (-Y, -X)
    sideways = []
    for drift, weight in ((spiral, 1), (coupled, 1), (coupled, 2)):
        case = dict(
            zip((*value(bending.DRIFT), *value(bending.MOMENTUM)), (*drift, -1, 0), strict=True)
        )
        pull = replaced(value(force)[1], {**case, GAMMA_U: 1, GAMMA_V: weight})
        sideways.append(at(pull, dict.fromkeys(AXES, 0)) / weight)
    pull = value(transport.geodesics().results["acceleration"].right)[1]
    pull = replaced(pull, {MOBILITY: PHI**3, function("n")(PHI): PHI**2})
    bent = at(replaced(pull, {PHI: 1 + Y, COSTATE: X, GAMMA_U: 1}), {Y: 0})
    require(sideways[1] == 0 and 0 not in (sideways[0], sideways[2], bent), "each case bends")
    return Erratum(
        "Transport paths and the effective potential, (9) and (10)",
        "Paths are straight without physics, and with it they obey",
        [results["newton"], results["potential"]],
        r"""This holds for particles too, in their whole configuration space. For any static drift
        $\mathbf{b}$ with Jacobian $J$, and then for a diagonal matrix $\Gamma$ of unequal
        weights,""",
        [results["drift"], results["weighted"]],
        r"""if $m = \phi$, $U$ is a static function of place, and the weights are equal. In
        Cahn-Hilliard, $m$ is constant and $U = \delta E/\delta\phi$ moves with the field.""",
        rf"""At the origin with velocity $(1, 0)$, where $\mathbf{{b}} = 0$, the printed law gives
        no force. The drift $(-x/2 - 2y, 2x - y/2)$ has $\ddot y =$ {figure(sideways[0])}. The
        gradient flow of $xy$ has {figure(sideways[1])} with equal weights, and
        {figure(sideways[2])} with the weights $1$ and $2$. With no physics, $m = \phi^3$,
        $\phi = 1 + y$, $\Lambda = x$ and $\gamma_u = 1$, a parcel there has
        $\ddot y =$ {figure(bent)}.""",
    )


def matched_noise() -> Erratum:
    """APIC needs noise matched to the cost."""
    exact, conditions = witnesses.riccati_control(0), stochastic.cole_hopf().results
    sampled = stochastic.adjoint().results
    matched, biased = (witnesses.path_integral_control(0, noise) for noise in (0.5, 1))
    require(abs(matched - exact) < 1e-8 < abs(biased - exact), "only matched noise is unbiased")
    return Erratum(
        "The path-integral control, S4",
        r"""The control is a Boltzmann-weighted sample mean. No relation between the weights
        $\gamma$ and the noises $D$ is stated.""",
        [],
        "The HJB equation becomes linear at one temperature, and the weights are normalised:",
        [conditions["u"], conditions["v"], sampled["control"], sampled["weight"]],
        r"if $\gamma_u D_\xi = \gamma_v D_\eta > 0$. Otherwise the estimate is biased.",
        rf"""Take a free body at $x = \phi = 1$ with $\Psi = (x^2 + \phi^2)/2$ and $T = \gamma_u =
        \gamma_v = 1$. Both optimal controls are {figure(exact)} at any noise. With $D_\xi = 1/2$,
        $D_\eta = 1$ and $\theta = 1$, the estimates tend to {figure(matched)} and
        {figure(biased)}.""",
    )


def particle_descent() -> Erratum:
    """Descent on the particles is not the PDE."""
    results, rates, mobilities = smoothing.descent().results, [], []
    gram, mass = (results[name].right.subs(smoothing.SIGMA, 0.4) for name in ("gram", "mass"))
    for spacing in (0.4, 0.2):
        case = {smoothing.MASS: mass, smoothing.COUNT: spacing**-2, smoothing.MOBILITY: 1, SITE: 1}
        reaction = replaced(value(results["reaction"].right), {**case, smoothing.POTENTIAL: -1})
        flux = replaced(value(results["flux"].right)[0], {**case, smoothing.POTENTIAL: -X})
        rate, mobility = witnesses.lattice_response(gram, spacing)
        # By Poisson summation a lattice sum is its integral to 4 exp(−2π²σ²/h²) ≈ 1e-8. The second
        # moment of G″ multiplies that by (2πσ/h)⁴/2 ≈ 800.
        require(abs(rate / reaction - 1) < 1e-4, "the reaction is as derived")
        require(abs(mobility / flux - 1) < 1e-4, "the mobility is as derived")
        rates.append(figure(rate))
        mobilities.append(figure(mobility))
    return Erratum(
        "Gradient descent on the particles, S4",
        r"""The PDE is discretised by letting the particles descend the energy: $\dot{\mathbf{x}}_i
        = -\partial E/\partial\mathbf{x}_i$ and $\dot a_i = -\partial E/\partial a_i$.""",
        [],
        r"""With $n$ bodies per unit area, $k = \int K$ and the paper's particle mobility $M = 1$,
        the limit has the reaction and flux""",
        [results["reaction"], results["flux"]],
        r"""in the reaction if $n k^2 = 1$, and in the flux if $m = \phi^2/n$. A consistent closure
        needs the inverse Gram matrix. As a model of its own, the descent needs no assumption.""",
        rf"""Under $E = \int\phi^2/2$ with $m = 1$, a uniform field $\phi = 1$ relaxes at the rate
        $1$, and a long ripple on it diffuses with the coefficient $1$. For kernels of width $0.4$
        on a lattice of spacing $0.4$ these are {rates[0]} and {mobilities[0]}. At the spacing
        $0.2$ they are {rates[1]} and {mobilities[1]}.""",
    )


def cell_energy() -> Erratum:
    """(12) can raise its own energy."""
    right = morphogenesis.cell_continuum().results["rate"]
    energy, state = Over(Dot(Grad(PHI), Grad(PHI)) / sp.sqrt(RHO)), {RHO: 1, PHI: sp.sin(5 * X)}
    slopes = {morphogenesis.PRESSURE: RHO, morphogenesis.DRIVE: PHI}
    case = {value(mu): value(Variation(energy, x)) for mu, x in slopes.items()}
    density = replaced(diff(value(right.right), DOMAIN), case | state)
    # A trigonometric polynomial of degree 20 has its exact mean on more than 20 even points.
    mean = sp.lambdify(X, density)(np.linspace(0, 2 * np.pi, 32, endpoint=False)).mean()
    require(mean > 0, "the energy rises")
    return Erratum(
        "The continuum model of cell fate, (12)",
        r"""The passive dynamics are counted among the gradient flows (6), and the reaction cost of
        the general theory is $\gamma_v S^2/2$.""",
        [],
        r"""The cost in (12) is $\gamma_v\rho S^2/2$, so $S = -\Lambda_\phi/\gamma_v\rho$. With
        $\mu$ for each variation of $E$, the passive dynamics give""",
        [right],
        r"""where $\mu_\phi\nabla\phi$ vanishes, and for the cost where $\rho = 1$. The particle
        model of S7 is a gradient flow.""",
        rf"""With $f = 0$, $g = \rho^{{-1/2}}$, $\rho = 1$ and $\phi = \sin 5x$, the energy rises at
        the rate {figure(mean)} per unit area.""",
    )


ENTRIES = (
    *(constant_control, varied_physics, dual, ordering, effective_potential, matched_noise),
    *(particle_descent, cell_energy),
)
