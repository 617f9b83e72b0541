"""The paper's statements that hold under an assumption which it does not always meet."""

import numpy as np
import sympy as sp

from bridge_theory.calculus.derivatives import substitute
from bridge_theory.calculus.operators import Dot, Grad
from bridge_theory.derivation.field import FieldSystem
from bridge_theory.derivation.laws import channel_hamiltonian
from bridge_theory.models import FieldModel
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, real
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
from bridge_theory.paper.chain import HORIZON, PHI, PLANE, Erratum, figure, require
from bridge_theory.paper.interpolation import END, SITE, START
from bridge_theory.paper.morphogenesis import RHO

X, Y = PLANE.coordinates


def constant_control() -> Erratum:
    """(8) is optimal only for a given R."""
    reaction = -((1 - SITE**2) ** 2).diff(SITE)
    excess = [
        witnesses.constant_cost(reaction, time) / witnesses.optimal_cost(reaction, time) - 1
        for time in (0.01, 1, 3)
    ]
    variance = sp.integrate(sp.expand(reaction**2), (SITE, -1, 1)) / 2
    departure = interpolation.departure()
    case = {real("T"): 0.01, real("a"): 2, real("variance"): variance}
    predicted = departure.values["excess"].subs(case)
    # The next term of the series is smaller by a factor of order T.
    require(abs(excess[0] / predicted - 1) < 0.01, "the series matches the quadrature")
    results = interpolation.given_reaction().results
    short, middle, long = (figure(100 * x, 3 if x > 1 else 2) for x in excess)
    return Erratum(
        "The Allen-Cahn interpolant, (8)",
        "The costate is constant, and so",
        results["interpolant"],
        r"""The costate evolves, and (8) costs more than the optimum. The excess is given for one
        site, with $a = \phi^* - \phi_0$ and a bar for the mean between those two states:""",
        results["allen-cahn"][1:] + departure.results["excess"],
        "if $R$ is a given function of time and place.",
        rf"""Steer one site from $-1$ to $1$ in $U = (1 - \phi^2)^2$. The path (8) costs too much by
        {short}\% at $T = 0.01$, by {middle}\% at $T = 1$ and by {long}\% at $T = 3$. The series
        gives {figure(100 * predicted, 2)}\% for the first.""",
    )


def varied_physics() -> Erratum:
    """The costate equation varies v[φ] and R[φ]."""
    energy = (1 - PHI**2) ** 2 + Dot(Grad(PHI), Grad(PHI)) / 2000
    model = FieldModel((PHI,), PLANE.coordinates, ("flux",), transport_energy=energy)
    rates = []
    for system in (FieldSystem(model, given_physics=True), FieldSystem(model)):
        case = {PHI: sp.S.One, system.costates[0]: sp.cos(X)}
        rates.append(PLANE.explicit(substitute(system.costate[0].right, case)).subs(X, 0))
    require(rates[0] == 0 != rates[1], "the physics drives the costate")
    return Erratum(
        "The costate equation, (3)",
        r"$H$ is varied with $\mathbf{v}$ and $R$ as known fields, which gives",
        action.hamilton().results["costate"],
        r"For the physics of (6), with $L_k = U_k''(\phi) - \varepsilon_k\Delta$,",
        action.gradient_flow().results["costate"],
        r"if $\mathbf{v}$ and $R$ do not depend on $\phi$.",
        rf"""For Cahn-Hilliard with $m = 1$, $U = (1 - \phi^2)^2$ and $\varepsilon = 10^{{-3}}$, at
        $\phi = 1$, the costate $\cos x$ grows at the rate {figure(rates[1], 4)}. With
        $\mathbf{{v}}$ held fixed the rate is {figure(rates[0])}.""",
    )


def dual() -> Erratum:
    """The dual needs a homogeneous Hamiltonian."""
    case = {START: 0, END: 1, HORIZON: 1, GAMMA_V: 1}
    costate = interpolation.given_reaction().values["costate"].subs(case)
    printed, cost = costate * (START - END).subs(case), costate**2 / 2
    derived = printed + channel_hamiltonian()(0, 1, 1, costate)
    require(derived == cost != printed, "only the derived dual equals the cost")
    results = action.dual().results
    return Erratum(
        "The dual problem, (5)",
        r"On a solution of Hamilton's equations, with $\langle\cdot,\cdot\rangle$ an integral,",
        results["printed"],
        "A term remains:",
        results["dual"],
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
    first, second = (", ".join(figure(x).strip("$") for x in p) for p in (actual, plain))
    return Erratum(
        "The exponential in (10)",
        r"With $\mathbf{p} = \nabla\Lambda$ and $B = \nabla^2 U$ along the path,",
        [(r"\mathbf{p}(t)", r"\exp\biggl(\int_0^t B\,\mathrm{d}\tau\biggr)\,\mathbf{p}(0)")],
        r"The solution of $\dot{\mathbf{p}} = B\mathbf{p}$ is ordered in time:",
        transport.propagator().results["ordered"],
        r"if the Hessians along the path commute, as in one dimension or for a quadratic $U$.",
        rf"""Take $U = x^2 y$, $\gamma_u = 1$, $\mathbf{{x}}(0) = (1, 0)$ and $\mathbf{{p}}(0) =
        (0, 1)$. Then $\mathbf{{p}}(1/2) = ({first})$, while the plain exponential gives
        $({second})$.""",
    )


def effective_potential() -> Erratum:
    """What V_eff needs."""
    results, moving = bending.effective_potential().results, sp.Matrix([1, 0])
    spiral, coupled = sp.Matrix([-X / 2 - 2 * Y, 2 * X - Y / 2]), sp.Matrix([-Y, -X])
    sideways = [
        bending.weighted_force(drift, moving, sp.Matrix(weights))[1].subs({X: 0, Y: 0}) / weights[1]
        for drift, weights in ((spiral, (1, 1)), (coupled, (1, 1)), (coupled, (1, 2)))
    ]
    system = transport.density_system(PHI**3)
    pull = transport.following_vector(system, transport.parcel_velocity(system))
    case = {PHI: 1 + Y, system.costates[0]: X}
    bent = PLANE.explicit(pull)[1].subs(case).doit().subs({Y: 0, GAMMA_U: 1})
    require(sideways[1] == 0 and 0 not in (sideways[0], sideways[2], bent), "each case bends")
    return Erratum(
        "Transport paths and the effective potential, (9) and (10)",
        "Paths are straight without physics, and with it they obey",
        results["newton"],
        r"""This holds for particles too, in their whole configuration space. For any static drift
        $\mathbf{b}$ with Jacobian $J$, and then for a diagonal matrix $\Gamma$ of unequal
        weights,""",
        results["drift"] + results["weighted"],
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
    exact = witnesses.riccati_control(0)
    matched, biased = (witnesses.path_integral_control(0, noise) for noise in (0.5, 1))
    require(abs(matched - exact) < 1e-8 < abs(biased - exact), "only matched noise is unbiased")
    return Erratum(
        "The path-integral control, S4",
        r"""The control is a Boltzmann-weighted sample mean. No relation between the weights
        $\gamma$ and the noises $D$ is stated.""",
        [],
        "The HJB equation becomes linear at one temperature, and the weights are normalised:",
        stochastic.cole_hopf().results["condition"] + stochastic.adjoint().results["control"],
        r"if $\gamma_u D_\xi = \gamma_v D_\eta > 0$. Otherwise the estimate is biased.",
        rf"""Take a free body at $x = \phi = 1$ with $\Psi = (x^2 + \phi^2)/2$ and $T = \gamma_u =
        \gamma_v = 1$. Both optimal controls are {figure(exact)} at any noise. With $D_\xi = 1/2$,
        $D_\eta = 1$ and $\theta = 1$, the estimates tend to {figure(matched)} and
        {figure(biased)}.""",
    )


def particle_descent() -> Erratum:
    """Descent on the particles is not the PDE."""
    chain, rates, mobilities = smoothing.descent(), [], []
    gram = chain.values["gram"].subs(smoothing.SIGMA, 0.4)
    for spacing in (0.4, 0.2):
        case = {smoothing.SIGMA: 0.4, real("n"): spacing**-2, real("M"): 1, SITE: 1}
        rate, mobility = witnesses.lattice_response(gram, spacing)
        # By Poisson summation a lattice sum is its integral to 4 exp(−2π²σ²/h²) ≈ 1e-8. The second
        # moment of G″ multiplies that by (2πσ/h)⁴/2 ≈ 800.
        for found, name in ((rate, "scale"), (mobility, "mobility")):
            require(
                abs(found / chain.values[name].subs(case) - 1) < 1e-4, f"the {name} is as derived"
            )
        rates.append(figure(rate))
        mobilities.append(figure(mobility))
    return Erratum(
        "Gradient descent on the particles, S4",
        r"""The PDE is discretised by letting the particles descend the energy: $\dot{\mathbf{x}}_i
        = -\partial E/\partial\mathbf{x}_i$ and $\dot a_i = -\partial E/\partial a_i$.""",
        [],
        r"""With $n$ bodies per unit area, $k = \int K$ and the paper's particle mobility $M = 1$,
        the limit has the reaction and flux""",
        chain.results["limit"],
        r"""in the reaction if $n k^2 = 1$, and in the flux if $m = \phi^2/n$. A consistent closure
        needs the inverse Gram matrix. As a model of its own, the descent needs no assumption.""",
        rf"""Under $E = \int\phi^2/2$ with $m = 1$, a uniform field $\phi = 1$ relaxes at the rate
        $1$, and a long ripple on it diffuses with the coefficient $1$. For kernels of width $0.4$
        on a lattice of spacing $0.4$ these are {rates[0]} and {mobilities[0]}. At the spacing
        $0.2$ they are {rates[1]} and {mobilities[1]}.""",
    )


def cell_energy() -> Erratum:
    """(12) can raise its own energy."""
    rate = morphogenesis.energy_rate(Dot(Grad(PHI), Grad(PHI)) / sp.sqrt(RHO))
    density = PLANE.explicit(substitute(rate, {RHO: sp.S.One, PHI: sp.sin(5 * X)}))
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
        morphogenesis.cell_continuum().results["rate"],
        r"""where $\mu_\phi\nabla\phi$ vanishes, and for the cost where $\rho = 1$. The particle
        model of S7 is a gradient flow.""",
        rf"""With $f = 0$, $g = \rho^{{-1/2}}$, $\rho = 1$ and $\phi = \sin 5x$, the energy rises at
        the rate {figure(mean)} per unit area.""",
    )


ENTRIES = (
    *(constant_control, varied_physics, dual, ordering, effective_potential, matched_noise),
    *(particle_descent, cell_energy),
)
