"""From Langevin dynamics to the path-integral control law (S4)."""

from collections.abc import Sequence
from functools import cache

import sympy as sp
from sympy.core.symbol import Str

from bridge_theory.calculus.operators import Dot, Grad, Partial
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.derivation.laws import channel_control, channel_hamiltonian
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME, real
from bridge_theory.paper.bending import DRIFT, JACOBIAN
from bridge_theory.paper.forms import (
    AXES,
    OUTCOME,
    Expectation,
    Flow,
    Hessian,
    Least,
    OrderedLetter,
    Over,
    SquareRoot,
    Transposed,
    Variation,
    at,
    diff,
    euler,
    letter,
    replaced,
    root,
    taylor,
    value,
)
from bridge_theory.paper.proofs import Proof, same, solving, under, zero_of
from bridge_theory.paper.section import Section
from bridge_theory.paper.symbols import POSITION, SITE, X, function, vector

BODY = (X, SITE)
NOISES, KICKS = (real("D_xi"), real("D_eta")), (real("xi"), real("eta"))
WEIGHTS = GAMMA_U, GAMMA_V
THETA, GAMMA = sp.symbols("theta gamma", positive=True)
MU, NU, U, V, DENSITY, VALUE, PARTITION, TEST = (
    function(name)(TIME, *BODY) for name in ("mu", "nu", "u", "v", "P", "F", "Z", "test")
)
# The terminal cost on one sample path, as a function of the present state.
PENALTY = function("Psi")(OUTCOME, *AXES)
ADJOINT, LANDSCAPE = vector(r"\boldsymbol{\lambda}", "lambda"), function("V")(*AXES)


def _last(symbol: sp.Symbol, glyph: str = "") -> sp.Expr:
    """A noise or a differential, which is printed after its coefficient."""
    return OrderedLetter(Str(glyph or f"\\{symbol.name}"), symbol)


def generator(
    test: sp.Expr, variables: Sequence[sp.Expr], rates: Sequence[sp.Expr], kicks: Sequence[sp.Expr]
) -> sp.Expr:
    """The mean rate of change of `test`, from one Euler-Maruyama step of length h².

    Each variable's rate is linear in its own white noise, which such a step replaces by kick/h.
    """
    terms = []
    for x, rate, kick in zip(variables, rates, kicks, strict=True):
        h = sp.Dummy("h", positive=True)
        step = h**2 * at(rate, {kick: kick / h})
        change = sp.expand(diff(test, x) * step + diff(test, x, x) * step**2 / 2)
        terms.append(change.coeff(h, 2).xreplace({kick**2: 1}))
    return sp.Add(*terms)


@cache
def fokker_planck() -> Section:
    """The forward equation is the adjoint of the generator."""
    section = Section("Langevin and Fokker-Planck equations (S4)")
    section.say(
        r"""Assume additive, independent white noises. We write one position $x$ and one state
        $\phi$; for $N$ bodies, each term below is summed over all their components."""
    )
    flow, drifts = Flow(BODY, (real("x_dot"), real("phi_dot"))), (MU + U, NU + V)
    rates = [
        value(
            section.assume(flow(x), drift + SquareRoot(2 * noise) * _last(kick), name=x.name).right
        )
        for x, drift, noise, kick in zip(BODY, drifts, NOISES, KICKS, strict=True)
    ]
    section.say("Expanding a function $f$ over a short step, and averaging, gives the generator")
    averaged = letter(r"\mathcal{L}f", generator(TEST, BODY, rates, KICKS))
    formula = sp.Add(
        *(
            drift * Partial(TEST, x) + noise * Partial(Partial(TEST, x), x)
            for x, drift, noise in zip(BODY, drifts, NOISES, strict=True)
        )
    )
    section.prove(averaged, formula, name="generator")
    section.say(
        "Moving it by parts onto the probability density $P$ gives the Fokker-Planck equation"
    )
    proof = under({diff(DENSITY, TIME): euler(DENSITY * value(averaged), TEST)})
    forward = VectorCalculus(BODY).vary(DENSITY * formula, TEST)
    section.prove(Partial(DENSITY, TIME), forward, by=proof, name="forward")
    return section


@cache
def particle_hjb() -> Section:
    """Vary the action of the Fokker-Planck control problem."""
    section, cost = (
        Section("The particle HJB equation (S4)"),
        GAMMA_U * U**2 / 2 + GAMMA_V * V**2 / 2,
    )
    action = DENSITY * cost - VALUE * fokker_planck().results["forward"].residual
    section.say(
        rf"""Minimise the mean of ${section.tex(cost)}$ over time, plus a penalty $\mathcal{{D}}$ on
        the final density. Adjoin the Fokker-Planck equation with the multiplier $-F$. Where
        $P > 0$, the variations with respect to the controls vanish at"""
    )
    optimal, rate = Least(action, U, V).minimisers(), diff(VALUE, TIME)
    equation = rate
    for control, drift, weight, noise, x in zip(
        (U, V), (MU, NU), WEIGHTS, NOISES, BODY, strict=True
    ):
        section.prove(control, channel_control()(0, 1, weight, diff(VALUE, x)), by=under(optimal))
        equation += channel_hamiltonian()(drift, 1, weight, diff(VALUE, x))
        equation += noise * diff(VALUE, x, x)
    section.say("The variation with respect to $P$ is then the Hamilton-Jacobi-Bellman equation")
    stationary = sp.expand(replaced(euler(action, DENSITY), optimal))
    section.prove(equation, 0, by=under({rate: root(stationary, rate)}), name="hjb")
    boundary = diff(action, diff(DENSITY, TIME)) * DENSITY
    section.say(
        rf"Integration by parts in time leaves ${section.tex(boundary)}$ at $T$. So at that time"
    )
    penalty = letter(r"\mathcal{D}", Over(function("d")(DENSITY)))
    final = value(Variation(penalty + Over(boundary), DENSITY))
    section.prove(VALUE, Variation(penalty, DENSITY), by=zero_of(final, VALUE), name="terminal")
    section.say(r"For a penalty $\mathcal{D} = \int P\Psi$, this is the terminal cost $\Psi$.")
    return section


@cache
def cole_hopf() -> Section:
    """The logarithm that makes the HJB equation linear, and its condition."""
    section, rate = Section("The Cole-Hopf transformation (S4)"), diff(PARTITION, TIME)
    section.say(r"For a constant $\theta > 0$, put")
    logarithm = section.define("F", -THETA * sp.log(PARTITION), name="logarithm")
    hjb = replaced(particle_hjb().results["hjb"].residual, {VALUE: value(logarithm)})
    backward = sp.expand(root(sp.expand(hjb), rate))
    uncontrolled = at(fokker_planck().results["generator"].right, {U: 0, V: 0, TEST: PARTITION})
    squares = [diff(PARTITION, x) ** 2 for x in BODY]
    nonlinear = sp.Add(
        *(
            (THETA / (2 * weight) - noise) * square / PARTITION
            for weight, noise, square in zip(WEIGHTS, NOISES, squares, strict=True)
        )
    )
    section.say("The HJB equation becomes")
    section.prove(rate + uncontrolled + nonlinear, 0, by=under({rate: backward}))
    section.say("Both nonlinear terms vanish only if the noise is matched to the cost:")
    for name, weight, noise, square in zip("uv", WEIGHTS, NOISES, squares, strict=True):
        proof = zero_of(backward.coeff(square), THETA)
        section.prove(THETA, 2 * weight * noise, by=proof, name=name)
    section.say(
        r"""What remains is the backward equation of the uncontrolled process. By the Feynman-Kac
        formula its solution is a mean over uncontrolled paths from the present state:"""
    )
    section.quote(PARTITION, Expectation(sp.exp(-PENALTY / THETA)), name="mean")
    return section


def _keeping_the_product(drift: sp.Expr) -> tuple[Flow, Proof]:
    """The motion of a shift and of λ, and the proof that a law for λ keeps their product."""
    shift, unknown, size = vector(r"\delta\mathbf{x}", "shift"), vector("r", "rate"), real("size")
    shifted = dict(zip(AXES, value(POSITION + size * shift), strict=True))
    moving = taylor(at(value(drift), shifted), size, 1)
    flow = Flow((*value(shift), *value(ADJOINT)), (*moving, *value(unknown)))
    change = value(flow(Dot(ADJOINT, shift)))
    return flow, solving(unknown, lambda x: [at(change, dict(zip(value(unknown), x, strict=True)))])


@cache
def adjoint() -> Section:
    """The gradient of the path integral, and a change of measure that guides it."""
    section = Section("The adjoint of the path integral (S4)")
    section.say(
        r"""Keep that condition, and write $\mathbf{x}$ for all the variables and $J$ for the
        Jacobian of their drift. The noise is additive, so on each path a shift of the present state
        evolves by"""
    )
    (flow, proof), shift = _keeping_the_product(DRIFT), vector(r"\delta\mathbf{x}", "shift")
    section.prove(flow(shift), JACOBIAN * shift)
    section.say(
        r"""The product $\boldsymbol{\lambda}\cdot\delta\mathbf{x}$ is constant, and equals the
        change in $\Psi$, if $\boldsymbol{\lambda}(T) = \nabla\Psi$ and"""
    )
    section.prove(flow(ADJOINT), -Transposed(JACOBIAN) * ADJOINT, by=proof, name="adjoint")
    section.say(r"For the drift $-\nabla V$ this is")
    flow, proof = _keeping_the_product(-Grad(LANDSCAPE))
    section.prove(flow(ADJOINT), Hessian(LANDSCAPE) * ADJOINT, by=proof, name="descent")
    section.say(
        r"""So $\boldsymbol{\lambda}(t)$ is the gradient of a path's $\Psi$ with respect to the
        present state. Give each path the weight"""
    )
    weight = section.define("w", sp.exp(-PENALTY / THETA), name="weight")
    results = cole_hopf().results
    section.say("Its mean is")
    section.prove(letter("Z", results["mean"].right), Expectation(weight))
    section.say("Differentiating $F$ then gives the control as a normalised mean,")
    to_go = results["logarithm"].right.xreplace({PARTITION: results["mean"].right})
    control = letter(r"\mathbf{u}", channel_control()(0, 1, GAMMA, 1) * Grad(to_go))
    slope = letter(ADJOINT.label, Grad(PENALTY))
    mean = Expectation(weight * slope) / Expectation(weight)
    section.prove(control, -mean / GAMMA, name="control")
    _guide(section)
    return section


def _guide(section: Section) -> None:
    """Girsanov's weight, from the two Gaussian densities of one step."""
    guide, spread = real("g"), SquareRoot(THETA / GAMMA)
    step, kick = (_last(real(f"d{x}"), rf"\mathrm{{d}}{x}") for x in "tW")
    section.say(r"Paths may instead be drawn under a guide $g$. Beyond the drift, a step is then")
    moved = value(section.define(r"\mathrm{d}x", guide * step + spread * kick))
    variance = value(spread**2 * step)
    free, guided = (-((moved - mean) ** 2) / (2 * variance) for mean in (0, guide * value(step)))
    same(guided, -value(kick**2) / (2 * value(step)))
    section.say(
        r"""Its Gaussian density without the guide, over that with the guide, is
        $\exp(-\mathrm{d}\Sigma/\theta)$, where"""
    )
    section.prove(
        letter(r"\mathrm{d}\Sigma", -THETA * (free - guided)),
        GAMMA * guide**2 / 2 * step + guide * SquareRoot(THETA * GAMMA) * kick,
    )
    section.say(r"Adding $\Sigma$ to $\Psi$ keeps $Z$ as it is. A guide changes only the variance.")
